"""The weights and names of the usual families of contrasts."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cplm_py._arguments import choice, whole
from cplm_py._errors import ArgumentError, listing, suggestion

#: Each family, with the adjustment that R gives it.
METHODS = {
    "pairwise": "tukey",
    "revpairwise": "tukey",
    "trt.vs.ctrl": "mvt",
    "trt.vs.ctrl1": "mvt",
    "trt.vs.ctrlk": "mvt",
    "consec": "mvt",
    "eff": "fdr",
}


class Contrasts(NamedTuple):
    """Linear combinations of the estimates of one group."""

    names: list[str]
    weights: sparse.csr_array  # (contrasts, estimates)


def _control(ref: Any, labels: Sequence[str]) -> int:
    if not isinstance(ref, str):
        return whole("ref, as a position from 0,", ref, 0, len(labels) - 1)
    if ref not in labels:
        raise ArgumentError(
            f"ref is {ref!r}, which is not among {listing(labels, 10)}.{suggestion(ref, labels)}"
        )
    return labels.index(ref)


def _given(method: Mapping[Any, Any], labels: Sequence[str]) -> Contrasts:
    weights = np.zeros((len(method), len(labels)))
    for row, (name, given) in zip(weights, method.items(), strict=True):
        places = slice(None)
        if isinstance(given, Mapping):
            places = [labels.index(choice(f"A level of {name!r}", str(x), labels)) for x in given]  # type: ignore[assignment]
            given = list(given.values())
        try:
            numbers = np.array(given, dtype=float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if (
            numbers.shape != row[places].shape
            or not np.isfinite(numbers).all()
            or not numbers.any()
        ):
            raise ArgumentError(
                f"The contrast {name!r} needs {len(labels)} finite weights, not all zero, for "
                f"{listing(labels, 10)}; or a dict of weights by those names."
            )
        row[places] = numbers
    return Contrasts(list(map(str, method)), sparse.csr_array(weights))


def _pairs(method: str, labels: Sequence[str], ref: Any) -> list[tuple[int, int]]:
    size = len(labels)
    if method == "pairwise":
        return list(itertools.combinations(range(size), 2))
    if method == "revpairwise":
        return [(i, j) for i in range(size) for j in range(i)]
    if method == "consec":
        return [(i, i - 1) for i in range(1, size)]
    control = size - 1 if method == "trt.vs.ctrlk" else _control(0 if ref is None else ref, labels)
    return [(i, control) for i in range(size) if i != control]


def contrasts_of(
    method: Any, labels: Sequence[str], names: Sequence[str], ref: Any, sign: str
) -> Contrasts:
    """A named family, or a dict of weights. Users write `labels`, and results show `names`."""
    if ref is not None and str(method) != "trt.vs.ctrl":
        raise ArgumentError('ref goes with method="trt.vs.ctrl".')
    if isinstance(method, Mapping) and method:
        return _given(method, labels)
    if not isinstance(method, str):
        raise ArgumentError(
            f"method must be one of {listing(map(repr, METHODS), 10)}, or a dict from each "
            "contrast's name to its weights."
        )
    choice("method", method, METHODS)
    size = len(labels)
    if size < 2:
        raise ArgumentError(
            "A contrast needs two estimates or more in each group, and there is one."
        )
    names = [f"({x})" if any(f" {c} " in x for c in "-+/*") else x for x in names]
    if method == "eff":
        return Contrasts([f"{x} effect" for x in names], sparse.csr_array(np.eye(size) - 1 / size))
    pairs = _pairs(method, labels, ref)
    places = np.repeat(np.arange(len(pairs)), 2), np.ravel(pairs)
    weights = sparse.csr_array((np.tile([1.0, -1.0], len(pairs)), places), (len(pairs), size))
    return Contrasts([f"{names[i]} {sign} {names[j]}" for i, j in pairs], weights)
