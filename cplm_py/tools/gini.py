"""Gini indices of the ordered Lorenz curve, for comparing scores (Frees et al., 2011)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, number, public
from cplm_py._errors import ArgumentError, DataError, listing, rows_phrase, warn
from cplm_py._types import Array
from cplm_py.fitting.call import Call, name_in_scope
from cplm_py.formula.selection import numbers_of
from cplm_py.formula.table import to_value
from cplm_py.inference.intervals import interval_columns, select
from cplm_py.inference.lorenz import Curve, shares
from cplm_py.report.charts import label
from cplm_py.report.plotting import GUIDE, drawn, legend_entry, line_style, panels
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.report.tables import TitledTable
from cplm_py.results.result import Analysis
from cplm_py.tools.scores import ScoreTable, described, name_of, named

#: The premium shares at which `Gini.lorenz` holds the curves.
GRID = np.arange(1001) / 1000
#: The joint covariance needs a number for each row and index.
MAX_TERMS = 300_000_000


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The rows behind the indices."""

    loss: Array
    scores: Mapping[str, Array]
    bases: Mapping[str, Array]
    weights: Array | None
    minimax: bool

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The base and score of each index."""
        return [(b, s) for b in self.bases for s in self.scores if not (self.minimax and b == s)]

    def curves(self, pool: bool) -> Iterator[Curve]:
        """The curve of each of `pairs`, one at a time."""
        for base, pairs in itertools.groupby(self.pairs, lambda pair: pair[0]):
            premium = self.bases[base]
            amounts = shares(premium, self.loss, self.weights)
            # Scaled as in R, whose rounding then decides the order of nearly equal ratios.
            premium = premium / float(premium.mean(dtype=np.longdouble))
            for _, score in pairs:
                yield Curve.of(self.scores[score] / premium, amounts, pool)


def _z_table(estimate: pd.Series, variance: Array, heading: str) -> pd.DataFrame:
    error = np.sqrt(np.maximum(variance, 0.0))
    z = estimate / np.where(error > 1e-9, error, np.nan)
    return pd.DataFrame(
        {
            heading: estimate,
            "Std. Error": error,
            "z value": z,
            "Pr(>|z|)": 2 * special.ndtr(-z.abs()),
        }
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Gini(Analysis):
    """The result of `gini`. Indices and their standard errors are times 100.

    Attributes
    ----------
    nobs : int
        The rows that were used.
    ties : str
    """

    nobs: int
    ties: str

    _minimax: bool
    _pairs: tuple[tuple[str, str], ...]  # the base and score of each index
    _indices: Array
    _covariance: Array
    _curves: Array  # (GRID, indices)
    _notes: tuple[str, ...] = ()
    _training: Portfolio | None = None

    @property
    def _bases(self) -> list[str]:
        return list(dict.fromkeys(base for base, _ in self._pairs))

    @property
    def _labels(self) -> list[str]:
        return [f"{score} vs {base}" if self._minimax else score for base, score in self._pairs]

    def _matrix(self, values: Array) -> pd.DataFrame:
        scores = self._bases if self._minimax else [score for _, score in self._pairs]
        found = dict(zip(self._pairs, values, strict=True))
        cells = [[found.get((base, score), 0.0) for score in scores] for base in self._bases]
        return pd.DataFrame(cells, self._bases, scores)

    @property
    def gini(self) -> pd.DataFrame:
        """The indices, with a row for each base and a column for each score."""
        return self._matrix(self._indices)

    @property
    def sd(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._matrix(np.sqrt(np.diag(self._covariance)))

    @property
    def lorenz(self) -> dict[str, pd.DataFrame]:
        """By base: the premium shares 0, 0.001, ..., 1 as ``.P.``, and each score's loss share."""
        curves = {base: {".P.": GRID} for base in self._bases}
        for (base, score), curve in zip(self._pairs, self._curves.T, strict=True):
            curves[base][score] = curve
        return {base: pd.DataFrame(columns, copy=True) for base, columns in curves.items()}

    @property
    def selected(self) -> str:
        """The score with the largest index; with no base, that whose largest rival's is least."""
        if not self._minimax:
            return self._pairs[int(self._indices.argmax())][1]
        return self._bases[int(self._indices.reshape(len(self._bases), -1).max(axis=1).argmin())]

    def coef(self) -> pd.Series:
        """The indices, by score; with no base, as ``"score vs base"`` for each pair."""
        return pd.Series(self._indices, self._labels, copy=True)

    def vcov(self) -> pd.DataFrame:
        """The joint covariance of ``coef()``."""
        return pd.DataFrame(self._covariance, self._labels, self._labels, copy=True)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for the indices named or numbered in `parm`; by default, all."""
        level = number("level", level, 0, 1)
        margin = special.ndtri((1 + level) / 2) * np.sqrt(np.diag(self._covariance))
        ends = np.column_stack([self._indices - margin, self._indices + margin])
        table = pd.DataFrame(ends, self._labels, interval_columns(level))
        return table.iloc[select(parm, self._labels)]

    def anova(self, *others: Any) -> pd.DataFrame:
        """Test the difference of each two indices that share a base, or that swap base and score.

        A lone index is tested against zero, which is the index of the base itself.
        """
        if others:
            raise ArgumentError("To compare scores, give them all to one call of gini().")
        labels = self._labels
        unit = np.eye(len(self._pairs))
        contrasts = {
            f"{labels[i]} - {labels[j]}": unit[i] - unit[j]
            for (i, first), (j, second) in itertools.combinations(enumerate(self._pairs), 2)
            if first[0] == second[0] or first == second[::-1]
        } or {f"{labels[0]} - {self._bases[0]}": unit[0]}
        rows = np.array(list(contrasts.values()))
        variance = np.einsum("ij,ij->i", rows @ self._covariance, rows)
        table = _z_table(pd.Series(rows @ self._indices, list(contrasts)), variance, "Difference")
        return TitledTable.of(table, "Differences between Gini indices")

    def predict(self, newdata: Any = None) -> pd.DataFrame:
        """The Lorenz curves: the share of the loss at each share of the premium in `newdata`.

        Shares run from 0 to 1, by default in tenths. There is a column for each of ``coef()``.
        A result that was saved without its rows interpolates `lorenz`.
        """
        given = GRID[::100] if newdata is None else newdata
        at = numbers_of(to_value(given, "newdata"), "newdata (the premium shares)")
        if (bad := (at < 0) | (at > 1)).any():
            raise ArgumentError(f"Premium shares lie between 0 and 1, unlike {listing(at[bad])}.")
        if self._training is None or newdata is None:
            columns = [np.interp(at, GRID, curve) for curve in self._curves.T]
        else:
            columns = [curve.at(at) for curve in self._training.curves(self.ties == "pool")]
        values = np.where(np.isnan(at), np.nan, columns).T
        return pd.DataFrame(values, pd.Index(at, name="premium"), self._labels)

    def summary(self) -> Summary:
        """The indices and their standard errors, laid out as R prints them."""
        sections = [
            Section(f"Call:\n{self.call}"),
            Section("Gini indices:", self.gini.map("{:.3f}".format)),
            Section("Standard errors:", self.sd.map("{:.3f}".format)),
            Section(f"The selected score is {self.selected}."),
            notes_section(self._notes),
        ]
        return summary_of(_z_table(self.coef(), np.diag(self._covariance), "Estimate"), sections)

    def plot(self, overlay: bool = True, *, ax: Any = None) -> Any:
        """Draw the curves, with a panel for each base or else for each index; return the axes."""
        return draw_lorenz(self, flag("overlay", overlay), ax)


def draw_lorenz(result: Gini, overlay: bool, ax: Any) -> Any:
    """`Gini.plot`. A score keeps its colour and dashes from panel to panel."""
    curves = result.lorenz
    indices = result.gini
    scores = list(indices.columns)
    groups = [(base, list(table.columns[1:])) for base, table in curves.items()]
    if not overlay:
        groups = [(base, [score]) for base, rivals in groups for score in rivals]
    columns = len(scores) - 1 if len(curves) > 2 and not overlay else 2 if len(groups) == 4 else 3
    axes = panels(ax, len(groups), columns, size=(4.2, 4.2))
    for one, (base, rivals) in zip(axes, groups, strict=True):
        for score in rivals:
            one.plot(
                100 * curves[base].iloc[:, 0],
                100 * curves[base][score],
                **line_style(scores.index(score)),
                label=f"{legend_entry(score)} (Gini {indices.loc[base, score]:.1f})",
            )
        one.plot([0, 100], [0, 100], **GUIDE, label="Line of equality")
        label(one, f"Base: {base}", "Premium (%)", "Loss (%)", loc="upper left")
    return drawn(axes)


def _check(rows: Portfolio, loss: str, index: pd.Index) -> list[str]:
    """Refuse rows that have no Lorenz curve, and warn of those whose curve may mislead."""
    for name, premium in rows.bases.items():
        if (bad := premium <= 0).any():
            why = " With no base, each score serves as one in turn." if rows.minimax else ""
            where = rows_phrase(index[bad])
            raise DataError(f"{described('base', name)} is not positive in {where}.{why}")
    if not rows.loss.any():
        raise DataError(f"{loss} is zero in all {len(index):,} rows, so it has no Lorenz curve.")
    notes = []
    if (negative := rows.loss < 0).any():
        message = f"{loss} is negative in {rows_phrase(index[negative])}"
        if np.average(rows.loss, weights=rows.weights) <= 0:
            raise DataError(f"{message}, and its total is not positive.")
        notes.append(warn(f"{message}, so the Lorenz curve falls in places."))
    for name, score in rows.scores.items():
        if score[0] == score[-1] and (score == score[0]).all():
            notes.append(
                warn(f"{described('score', name)} is constant, so only the base orders the rows.")
            )
    if len(rows.pairs) * len(index) > MAX_TERMS:
        raise DataError(
            f"{len(rows.pairs):,} indices on {len(index):,} rows exceed the limit of "
            f"{MAX_TERMS:,} for their product. Give a base, or fewer scores."
        )
    return notes


def _measure(rows: Portfolio, pool: bool) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `Gini` that come from its curves, and the warnings about ties."""
    n = len(rows.loss)
    pairs = rows.pairs
    terms = np.empty((len(pairs), n))
    found = []
    for curve, out in zip(rows.curves(pool), terms, strict=True):
        index = 0.0 if curve.flat else curve.index()
        curve.influence(index, out)
        pooled = index if curve.corners is None else curve.index(True)
        found.append((100 * index, 100 * pooled, curve.flat, curve.at(GRID)))
    indices, pooled_indices, flat, curves = map(np.array, zip(*found, strict=True))
    means = terms.mean(axis=1)
    covariance = 4e4 * n / (n - 1) * (terms @ terms.T - n * np.outer(means, means))
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0.0))

    notes = []
    labels = [f"{score} against {base}" for base, score in pairs]
    if flat.any():
        message = "The ratio of score to base is constant, and so the index is 0, for "
        notes.append(warn(message + listing(itertools.compress(labels, flat)) + "."))
    moved = [
        f"{labels[i]} ({indices[i]:.3f}, but {pooled_indices[i]:.3f} pooled)"
        for i in np.flatnonzero(~flat)
        if abs(indices[i] - pooled_indices[i]) > np.sqrt(covariance[i, i]) / 10 + 1e-9
    ]
    if moved:
        notes.append(
            warn(
                "Ties in score / base are taken in row order, as in R, and that order matters for "
                f'{listing(moved, 3)}. Give ties="pool" for indices that do not depend on it.'
            )
        )
    return {"_indices": indices, "_covariance": covariance, "_curves": curves.T}, notes


def _shown(given: Any, name: str) -> str:
    return f'"{given}"' if isinstance(given, str) else str(given) if np.isscalar(given) else name


def _call(
    loss: Any, scores: dict[str, Any], bases: dict[str, Any], data: Any, others: dict[str, Any]
) -> Call:
    listed = ", ".join(_shown(x, name) for name, x in scores.items())
    leading = {
        "loss": _shown(loss, name_in_scope(loss, name_of(loss, "loss"))),
        "score": f"[{listed}]" if len(scores) > 1 else listed,
    }
    for name, x in bases.items():
        leading["base"] = _shown(x, name)
    rest = {
        name: _shown(x, name_in_scope(x, f"<{type(x).__name__}>"))
        for name, x in others.items()
        if x is not None
    }
    return Call("gini", leading, "None" if data is None else name_in_scope(data, "data"), {}, rest)


@public
def gini(
    loss: Any,
    score: Any,
    base: Any = None,
    data: Any = None,
    *,
    weights: Any = None,
    ties: str = "order",
    subset: Any = None,
    na_action: str = "fail",
) -> Gini:
    """Compare scores by the Gini index of the Lorenz curve that is ordered by score / base.

    Parameters
    ----------
    loss : str or array
        The observed losses. A string is a column, or an expression over the data.
    score : str, array or fitted model, or a list, dict or table of them
        A model stands for its expected response on the rows of `data`. A model of a rate is
        multiplied by its weights if `loss` is the total, and then `base` is a total too.
    base : str, array, fitted model or number, optional
        The premium that the scores challenge; 1 orders the rows by score alone. With none, each
        score is the base in turn, and the least vulnerable is selected.
    data : table or path, optional
        By default, the rows that the models were fitted to.
    weights : str or array, optional
        Exposures, when loss and base are amounts per unit of exposure. They multiply both.
    ties : {"order", "pool"}
        Take rows with equal score / base in row order, as R does, or as one step of the curve.
    subset : str or array, optional
    na_action : {"fail", "omit"}

    Returns
    -------
    Gini

    Examples
    --------
    >>> import cplm_py as cp
    >>> people = cp.load_data("RandHIE")
    >>> age = cp.cpglm("meddol ~ xage", people)
    >>> health = cp.cpglm("meddol ~ xage + disea + physlm", people)
    >>> cp.gini("meddol", [age, health], data=people, ties="pool").selected
    'health'
    """
    ties = choice("ties", ties, ("order", "pool"))
    if loss is None or score is None:
        raise ArgumentError("gini() needs both a loss and a score.")
    scores = named(score, "score")
    bases = {} if base is None else named(base, "base")
    if len(bases) > 1:
        raise ArgumentError("Give one base; or none, to take each score as the base in turn.")
    if not bases and len(scores) < 2:
        raise ArgumentError(
            "With no base the scores are compared with each other, so two or more are needed. "
            "For one score against a flat premium, give base=1."
        )
    loss_name = name_of(loss, "loss")
    loss_key = described("loss", loss_name)
    optional = {} if weights is None else {"weights": weights}
    scored = ScoreTable.of(data, [loss, *scores.values(), *bases.values(), *optional.values()])
    arguments = {loss_key: loss, **optional}
    for role, group in (("score", scores), ("base", bases)):
        converted = scored.in_units_of(loss, group, weights is not None)[0]
        arguments |= {described(role, name): x for name, x in converted.items()}
    values, index, incomplete = scored.numbers(arguments, loss_name, subset, na_action)
    columns = {name: values[described("score", name)] for name in scores}
    premiums = {name: values[described("base", name)] for name in bases}
    rows = Portfolio(
        values[loss_key], columns, premiums or columns, values.get("weights"), not bases
    )
    warnings = _check(rows, loss_key, index)
    fields, more = _measure(rows, ties == "pool")

    given = {"weights": weights, "subset": subset, "ties": None if ties == "order" else ties}
    notes = [f"({incomplete:,} observation(s) deleted due to missingness)"] if incomplete else []
    return Gini(
        _call=_call(loss, scores, bases, data, given),
        nobs=len(index),
        ties=ties,
        _minimax=rows.minimax,
        _pairs=tuple(rows.pairs),
        _notes=(*notes, *(f"Warning: {note}" for note in warnings + more)),
        _training=rows,
        **fields,
    )
