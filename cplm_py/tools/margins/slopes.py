"""Average slopes and differences: sums over the rows, with one column changed at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._errors import collected_warnings
from cplm_py._levels import label_of
from cplm_py._types import IntArray
from cplm_py.engines.likelihood import consecutive
from cplm_py.families.jet import Jet
from cplm_py.formula.frame import Frame
from cplm_py.formula.syntax import quoted
from cplm_py.formula.values import Value, as_numbers
from cplm_py.inference.functionals import Functionals, Summand, weighted_sums
from cplm_py.tools.margins.covariates import Covariates, columns_in, shown
from cplm_py.tools.margins.estimates import check_count


class _Counterfactuals:
    """The rows' frames with one column changed, and all else as it is."""

    def __init__(self, covariates: Covariates, offset: Any) -> None:
        self.covariates = covariates
        model = covariates.model
        frame = covariates.frame
        spec = model.blueprint.specification
        texts = [x for part in covariates.parts for x in spec.labels(part) if x in frame.values]
        self.supplied = {
            x: frame.extras[x] for x in covariates.quantity.arguments if x in frame.extras
        }
        for part in covariates.parts:
            extras = {x: text for x, text in spec.extras.items() if spec.offset_part(x) == part}
            if offset is not None and spec.offset_part("offset") == part:
                extras["offset"] = None
            if None not in extras.values():
                texts += filter(None, extras.values())
                continue
            # An offset that was given for each row stays with its row.
            own = sum(as_numbers(frame.values[x]) for x in spec.parts[part].offsets)
            self.supplied |= dict.fromkeys(extras, np.zeros(len(frame)))
            self.supplied[next(iter(extras))] = frame.offsets[part] - own
        self.columns = {name: covariates.column(name) for name in columns_in(model, texts)}

    def frame(self, name: str, values: Value, rows: IntArray | slice = slice(None)) -> Frame:
        """Some of the rows, with these values of a column."""
        columns = {other: x[rows] for other, x in self.columns.items()}
        supplied = {argument: x[rows] for argument, x in self.supplied.items()}
        with collected_warnings():  # the rows' own frame has given those that concern the user
            return self.covariates.changed({**columns, name: values}, supplied)

    def multiplies(self, name: str) -> bool:
        """Whether a change in a column multiplies every row's quantity by the same number."""
        covariates = self.covariates
        model = covariates.model
        part = model.mean_name
        if covariates.quantity.parts != (part,) or len(model.responses) > 1:
            return False
        points = np.array([-3.0, -0.5, 2.0])
        if not np.allclose(covariates.quantity.back(Jet(points)).value, np.exp(points), 1e-12, 0):
            return False
        terms = model.blueprint.specification.parts[part]
        others = [*covariates.offsets[part]]
        others += [x for term in terms.random for x in (*term.effects.variables, *term.group)]
        read = [columns_in(model, term) for term in terms.terms]
        alone = all(names == [name] for names in read if name in names)
        return alone and name not in columns_in(model, others)

    def is_linear(self, name: str) -> bool:
        """Whether a column enters the terms only as itself."""
        covariates = self.covariates
        labels = [x for x in covariates.labels if name in columns_in(covariates.model, [x])]
        smooths = covariates.model.blueprint.smooths
        return labels == [quoted(name)] and name not in columns_in(covariates.model, smooths)

    @cached_property
    def example(self) -> IntArray:
        """One row, with the largest offset, since an exposure of zero would give no ratio."""
        offsets = self.covariates.frame.offsets.get(self.covariates.model.mean_name, 0.0)
        return np.array([np.argmax(offsets)])


def _slope(
    changes: _Counterfactuals, name: str, sums: Summand, rows: IntArray | slice = slice(None)
) -> Iterator[Summand]:
    """A central difference on some of the rows."""
    covariates = changes.covariates
    seen = as_numbers(covariates.column(name))[rows]
    steps = covariates.steps(name, seen)
    below, above = (changes.frame(name, seen + sign * steps, rows) for sign in (-1, 1))
    covariates.check_smooth(name, below, above)
    halves = sums.weights / (2 * steps)
    yield Summand(above, sums.owners, halves)
    yield Summand(below, sums.owners, -halves)


def _at_levels(
    changes: _Counterfactuals, name: str, levels: Value, rows: Summand, count: int
) -> Iterator[Summand]:
    """Each of `count` groups' average at each level in turn."""
    for i in range(len(levels)):
        frame = changes.frame(name, levels[np.full(len(rows.owners), i)])
        yield Summand(frame, rows.owners + i * count, rows.weights)


def _one_row(changes: _Counterfactuals, name: str, levels: Value, first: int) -> Summand:
    """The example row at each of some values of a column, as sums from number `first` on."""
    frame = changes.frame(name, levels, changes.example.repeat(len(levels)))
    return Summand(frame, first + np.arange(len(levels)), np.ones(len(levels)))


def average_slopes(
    covariates: Covariates, names: Sequence[str], offset: Any, rows: Summand
) -> tuple[list[tuple[str, str]], Functionals]:
    """Each term and contrast, and its estimate in each group, with the groups running fastest.

    Where a column only multiplies the quantity, as under a log link with no interaction, one pass
    over the rows serves all its levels, or its slope: the ratios come from a single row.
    """
    changes = _Counterfactuals(covariates, offset)
    count = int(rows.owners.max()) + 1
    levels = {name: covariates.levels(name) for name in names}
    sizes = [count * (1 if x is None else len(x)) for x in levels.values()]
    n_averages = check_count(sum(sizes))
    size = n_averages  # the single rows follow the averages
    terms = []
    differences = []
    summands: list[Iterable[Summand]] = []
    ratios = [np.empty((4, 0), dtype=np.intp)]
    for (name, values), span in zip(levels.items(), consecutive(sizes), strict=True):
        own = replace(rows, owners=rows.owners + span.start)
        if values is None:
            terms.append((name, "dY/dX"))
            differences.append(np.ones((1, 1)))
            if not (changes.multiplies(name) and changes.is_linear(name)):
                summands.append(_slope(changes, name, own))
                continue
            level = _one_row(changes, name, covariates.column(name)[changes.example], size)
            slope = _slope(changes, name, replace(level, owners=level.owners + 1), changes.example)
            summands += [[own, level], slope]
            places = np.arange(span.start, span.stop)
            ratios.append(np.array([places, places, *np.full((count, 2), [size + 1, size]).T]))
            size += 2
            continue
        first, *others = map(label_of, shown(values))
        terms += [(name, f"{other} - {first}") for other in others]
        differences.append(np.column_stack([-np.ones(len(others)), np.eye(len(others))]))
        if not changes.multiplies(name):
            summands.append(_at_levels(changes, name, values, own, count))
            continue
        summands.append(_at_levels(changes, name, values[:1], own, count))
        summands.append([_one_row(changes, name, values, size)])
        places = np.arange(span.start + count, span.stop)
        codes, groups = np.divmod(places - span.start, count)
        ratios.append(
            np.array([places, span.start + groups, size + codes, np.full_like(codes, size)])
        )
        size += len(values)

    sums = weighted_sums(covariates.model, covariates.quantity, itertools.chain(*summands), size)
    stacked = sparse.block_diag([sparse.csr_array(x) for x in differences])
    weights = sparse.kron(stacked, sparse.eye_array(count), format="csr")
    weights = sparse.csr_array(weights)
    weights.eliminate_zeros()
    weights.resize(weights.shape[0], size)
    return terms, sums.rescaled(*np.hstack(ratios)).combined(weights)
