"""How a factor's levels become columns. Every use of formulaic and patsy is in this module."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._errors import listing, suggestion
from cplm_py._levels import label_of
from cplm_py._types import Array
from cplm_py.formula.values import Columns, Unusable, match_levels

_KINDS = ("treatment", "sum", "helmert", "poly", "SAS")
#: Each spelling of a coding: R's two, then patsy's.
NAMES = {
    **{prefix + kind: kind for kind in _KINDS for prefix in ("contr.", "")},
    **{kind.capitalize(): kind for kind in ("treatment", "sum", "helmert", "poly", "diff")},
}
_MOST_DENSE_LEVELS = 2_000


@dataclass(frozen=True)
class Choice:
    """A coding that is chosen before the levels are known."""

    kind: str
    base: int | str | None = None  # a position from 0, or a level
    #: Name treatment columns by position, as R does when it is given the function itself.
    numbered: bool = False
    columns: int | None = None  # keep only so many
    #: As in patsy, a numeric `base` that is not a level is a position.
    or_position: bool = False


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of a factor: `matrix` (levels, columns), or indicators of all but `base`."""

    name: str
    suffixes: tuple[str, ...]
    matrix: Array | None = None
    base: int = 0

    def table(self) -> sparse.csr_array:
        """The matrix, sparse."""
        if self.matrix is not None:
            return sparse.csr_array(self.matrix)
        n = len(self.suffixes)
        rows = np.delete(np.arange(n + 1), self.base)
        return sparse.csr_array((np.ones(n), (rows, np.arange(n))), shape=(n + 1, n))


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(str(i + 1) for i in range(count))


def _base_position(choice: Choice, levels: tuple[str, ...], default: int) -> int:
    if isinstance(choice.base, str):
        if (place := int(match_levels([choice.base], levels)[0])) < 0:
            if choice.or_position and choice.base in map(str, range(-len(levels), len(levels))):
                return int(choice.base) % len(levels)
            hint = suggestion(choice.base, levels)
            raise Unusable(f"{choice.base!r} is not among the levels {listing(levels)}.{hint}")
        return place
    if choice.base is not None and not 0 <= choice.base < len(levels):
        raise Unusable(f"The base level's position is outside the {len(levels)} levels.")
    return default if choice.base is None else choice.base


def _chosen(choice: Choice, levels: tuple[str, ...]) -> Coding:
    n = len(levels)
    name = f"contr.{choice.kind}"
    if choice.kind in ("treatment", "SAS"):
        base = _base_position(choice, levels, 0 if choice.kind == "treatment" else n - 1)
        labels = _numbers(n) if choice.numbered else levels
        coding = Coding(name, labels[:base] + labels[base + 1 :], None, base)
    elif n > (most := 95 if choice.kind == "poly" else _MOST_DENSE_LEVELS):
        raise Unusable(f"{name} takes at most {most} levels, and there are {n}.")
    elif choice.kind == "poly":
        suffixes = (".L", ".Q", ".C", *(f"^{i}" for i in range(4, n)))[: n - 1]
        coding = Coding(name, suffixes, _formulaic("PolyContrasts", n))
    elif choice.kind == "sum":
        omitted = _base_position(choice, levels, n - 1)
        order = np.insert(np.arange(n - 1), omitted, n - 1)
        coding = Coding(name, _numbers(n - 1), _formulaic("SumContrasts", n)[order])
    else:
        coding = Coding(
            name, _numbers(n - 1), _formulaic(f"{choice.kind.capitalize()}Contrasts", n)
        )
    if choice.columns is None:
        return coding
    return Coding(
        name, coding.suffixes[: choice.columns], coding.table().toarray()[:, : choice.columns]
    )


def _formulaic(name: str, n: int) -> Array:
    from formulaic.transforms import contrasts

    return np.asarray(getattr(contrasts, name)().get_coding_matrix(list(range(n))), dtype=float)


def _foreign(spec: Any, levels: tuple[str, ...]) -> Columns:
    """The matrix of one of patsy's or formulaic's codings."""
    coding = spec() if isinstance(spec, type) else spec
    # A coding that names a numeric level must be shown the levels as numbers.
    wanted = getattr(coding, "base", getattr(coding, "reference", getattr(coding, "omit", None)))
    shown = [
        wanted if isinstance(wanted, int | float) and label_of(wanted) == x else x for x in levels
    ]
    try:
        if hasattr(coding, "get_coding_matrix"):
            frame = coding.get_coding_matrix(shown)
            matrix = np.asarray(frame, dtype=float)
            names = list(map(label_of, frame.columns))
        else:
            coded = coding.code_without_intercept(shown)
            matrix = np.asarray(coded.matrix, dtype=float)
            names = [x[3:-1] if x.startswith("[T.") else x for x in coded.column_suffixes]
    except Exception as error:
        raise Unusable(f"{type(coding).__name__} cannot code these levels: {error}") from None
    return Columns(matrix, tuple(names))


def _given(spec: Any, levels: tuple[str, ...]) -> Columns:
    try:
        matrix = np.array(spec, dtype=float)
        matrix = matrix.reshape(len(matrix), -1)
    except (TypeError, ValueError):
        raise Unusable(
            "A contrast is one of R's names, a matrix, or a patsy or formulaic coding."
        ) from None
    if not hasattr(spec, "columns"):
        return Columns.numbered(matrix)
    places = match_levels(levels, [label_of(x) for x in getattr(spec, "index", ())])
    default_index = type(getattr(spec, "index", None)).__name__ == "RangeIndex"
    matrix = matrix[places] if (places >= 0).all() and not default_index else matrix
    plain = list(spec.columns) == list(range(matrix.shape[1]))
    return Columns.numbered(matrix) if plain else Columns(matrix, tuple(map(str, spec.columns)))


def resolve(spec: Any, levels: tuple[str, ...], ordered: bool) -> Coding:
    """The coding that `spec` asks for; if it is None, R's default."""
    if spec is None:
        spec = "poly" if ordered else "treatment"
    if isinstance(spec, str):
        if spec not in NAMES:
            raise Unusable(f"There is no contrast {spec!r}.{suggestion(spec, NAMES)}")
        spec = Choice(NAMES[spec])
    if isinstance(spec, Choice):
        return _chosen(spec, levels)
    if hasattr(spec, "get_coding_matrix") or hasattr(spec, "code_without_intercept"):
        spec = _foreign(spec, levels)
    columns = spec if isinstance(spec, Columns) else _given(spec, levels)
    if len(columns) != len(levels) or not np.isfinite(columns.values).all():
        raise Unusable(
            f"The contrast matrix needs a finite row for each of the levels {listing(levels)}."
        )
    return Coding("matrix", columns.names, columns.values)
