"""The result of marginal means, slopes, averages and totals, and of contrasts among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cplm_py._arguments import choice, flag, number
from cplm_py._errors import ArgumentError, rows_phrase, warn
from cplm_py._levels import label_of
from cplm_py._types import Array, IntArray
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink, PowerLink
from cplm_py.formula.values import plain_number
from cplm_py.inference.functionals import Functionals
from cplm_py.inference.intervals import interval_columns, select
from cplm_py.inference.multiplicity import ADJUSTMENTS, MOST_JOINT, TestFamily
from cplm_py.inference.prediction import limits_in_range
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.report.tables import format_p_values, format_table
from cplm_py.results.result import Analysis
from cplm_py.tools.margins.contrasts import METHODS, contrasts_of
from cplm_py.tools.margins.covariates import listed
from cplm_py.tools.margins.plots import draw_estimates

MOST_ESTIMATES = 5_000
_COLUMNS = ("estimate", "se", "lwr", "upr", "statistic", "p_value")
_RATIOS = {"log": "Ratios", "logit": "Odds ratios"}


def check_count(count: int) -> int:
    """The number of estimates, if their covariance is small enough to hold."""
    if count > MOST_ESTIMATES:
        raise ArgumentError(
            f"That would be {count:,} estimates, and the limit is {MOST_ESTIMATES:,}. Ask for "
            "fewer groups or levels at a time."
        )
    return count


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Analysis):
    """Functions of a fit's parameters, with their joint uncertainty.

    Attributes
    ----------
    table : DataFrame
        The grid's columns, then ``estimate``, ``se``, ``lwr`` and ``upr``. Contrasts add
        ``statistic`` and ``p_value``.
    estimable : Series
        False where the design does not determine the estimate, which is then NaN.
    level : float
    df : float
        Of the t distribution behind intervals and tests; infinite for the normal.
    adjust : str
        The adjustment of intervals and p-values, within each group.
    """

    level: float
    df: float
    adjust: str = "none"
    _grid: pd.DataFrame
    _by: tuple[str, ...] = ()  # the grid's columns that make the groups
    _functionals: Functionals
    #: The link whose inverse is applied to the functionals, if any.
    _link: PowerLink | BinaryLink | None = None
    #: With no link, the scale on which intervals are symmetric, as in `limits_in_range`.
    _range: str = "identity"
    _title: str
    _notes: tuple[str, ...] = ()
    _method: str | None = None  # the family, if these are contrasts

    _FIRST_SLOTS = ("table",)

    def _transformed(self, values: Array, order: int = 0) -> Jet:
        x = Jet.variable(values, 0, order)
        if self._link is None:
            return x
        return (
            self._link.mean(x) if isinstance(self._link, PowerLink) else self._link.probability(x)
        )

    @cached_property
    def _gaps(self) -> Array:
        """Zero, or NaN where the design does not determine the estimate."""
        return np.where(self._functionals.estimable, 0.0, np.nan)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The functionals' estimates and covariance, before the inverse link."""
        found = self._functionals
        if found.draws is not None:
            covariance = np.atleast_2d(np.cov(found.draws, rowvar=False))
            return np.median(found.draws, axis=0) + self._gaps, covariance
        assert found.covariance is not None
        return found.values + self._gaps, found.covariance

    @property
    def _errors(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(np.diag(self._moments[1]), 0.0)) + self._gaps)

    def _groups(self, by: Sequence[str]) -> list[IntArray]:
        if not by:
            return [np.arange(len(self._grid))]
        groups = self._grid.groupby(list(by), sort=False, observed=True).indices
        return sorted(groups.values(), key=lambda rows: rows[0])

    def _families(self, adjust: str) -> list[tuple[IntArray, TestFamily]]:
        """Each group's estimates that can be tested."""
        usable = np.isfinite(self._moments[0]) & (self._errors > 0)
        groups = (rows[usable[rows]] for rows in self._groups(self._by))
        return [
            (rows, TestFamily(self._moments[1][np.ix_(rows, rows)], self.df, adjust))
            for rows in groups
            if len(rows)
        ]

    def _adjustment(self, adjust: Any) -> str:
        """The method for an `adjust` argument. As in R, Sidak's stands in for one that is unfit."""
        name = ADJUSTMENTS[choice("adjust", adjust, ADJUSTMENTS)]
        if self._functionals.draws is not None and name != "none":
            raise ArgumentError("A posterior's intervals and probabilities take no adjust=.")
        pairwise = self._method in ("pairwise", "revpairwise")
        large = max(map(len, self._groups(self._by))) > MOST_JOINT
        return "sidak" if (name == "tukey" and not pairwise) or (name == "mvt" and large) else name

    def _limits(self, level: float, adjust: str) -> Array:
        if (draws := self._functionals.draws) is not None:
            tails = [(1 - level) / 2, (1 + level) / 2]
            return np.asarray(
                np.quantile(self._transformed(draws).value, tails, axis=0) + self._gaps
            )
        centre = self._moments[0]
        margin = self._errors
        for rows, family in self._families(adjust):
            margin[rows] *= family.critical_value(level)
        if self._link is None:
            return np.array(limits_in_range(self._range, centre, margin))
        ends = self._transformed(centre + np.outer([-1, 1], margin)).value
        # An end beyond the range of a link is the limit at that range's edge.
        beyond = np.isnan(ends) & np.isfinite(self._transformed(centre).value + margin)
        return np.sort(np.where(beyond, self._transformed(np.zeros(1)).value, ends), axis=0)

    def _tests(self, null: float, adjust: str) -> dict[str, Array]:
        statistic = (self._moments[0] - null) / np.where(self._errors > 0, self._errors, np.nan)
        p = np.full(len(statistic), np.nan)
        if (draws := self._functionals.draws) is not None:
            share = np.minimum((draws > null).mean(axis=0), (draws < null).mean(axis=0))
            p = np.where(np.isnan(statistic), np.nan, 2 * share)
        else:
            for rows, family in self._families(adjust):
                p[rows] = family.p_values(statistic[rows])
        return {"statistic": statistic, "p_value": p}

    def _beside_grid(self, columns: dict[str, Any]) -> pd.DataFrame:
        grid = self._grid.rename(columns=lambda x: f"({x})" if x in _COLUMNS else x)
        return grid.assign(**columns)

    @cached_property
    def _table(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            low, high = self._limits(self.level, self.adjust)
            errors = np.sqrt(np.maximum(np.diag(self.vcov()), 0.0))
            columns = {"estimate": self.coef().to_numpy(), "se": errors, "lwr": low, "upr": high}
            tests = {} if self._method is None else self._tests(0.0, self.adjust)
        return self._beside_grid(columns | tests)

    @property
    def table(self) -> pd.DataFrame:
        """The estimates, with their standard errors and intervals."""
        return self._table.copy()

    @property
    def estimable(self) -> pd.Series:
        """Which estimates the design determines."""
        return pd.Series(self._functionals.estimable, self._labels(list(self._grid)))

    def _labels(self, names: Sequence[str], prefixed: bool = True) -> list[str]:
        """The rows' levels of some columns. As in R, a number has its variable's name in front."""
        columns = []
        for name in names:
            labels = [label_of(x) for x in self._grid[name]]
            numeric = prefixed and all(plain_number(x) is not None for x in labels)
            columns.append([f"{name}{x}" for x in labels] if numeric else labels)
        return [" ".join(row) for row in zip(*columns, strict=True)] or ["overall"]

    def coef(self) -> pd.Series:
        """The estimates, as in `table`. Those of a Bayesian fit are posterior medians."""
        return pd.Series(self._transformed(self._moments[0]).value, self._labels(list(self._grid)))

    def vcov(self) -> pd.DataFrame:
        """The covariance of ``coef()``, on its scale."""
        centre, covariance = self._moments
        slopes = 1.0 + self._gaps
        if (draws := self._functionals.draws) is not None:
            covariance = np.atleast_2d(np.cov(self._transformed(draws).value, rowvar=False))
        else:
            slopes = slopes * self._transformed(centre, 1).gradient[0]
        labels = self._labels(list(self._grid))
        return pd.DataFrame(covariance * np.outer(slopes, slopes), labels, labels)

    def confint(
        self, parm: Any = None, level: float | None = None, *, adjust: str | None = None
    ) -> pd.DataFrame:
        """Intervals for the estimates that `parm` names or numbers; by default `table`'s."""
        level = self.level if level is None else number("level", level, 0, 1)
        limits = self._limits(level, self.adjust if adjust is None else self._adjustment(adjust))
        labels = self._labels(list(self._grid))
        return pd.DataFrame(limits.T, labels, interval_columns(level)).iloc[select(parm, labels)]

    def test(self, null: float = 0.0, *, adjust: str | None = None) -> pd.DataFrame:
        """Two-sided tests that each estimate is `null`, which as in R is on the link's scale."""
        method = self.adjust if adjust is None else self._adjustment(adjust)
        columns = {name: self._table[name] for name in ("estimate", "se")}
        return self._beside_grid(columns | self._tests(number("null", null), method))

    def pairs(
        self, adjust: str | None = None, *, reverse: bool = False, by: Any = ...
    ) -> Estimates:
        """Each estimate less each later one of its group, as ``contrast("pairwise")``."""
        method = "revpairwise" if flag("reverse", reverse) else "pairwise"
        return self.contrast(method, adjust, by=by)

    def contrast(
        self, method: Any = "eff", adjust: str | None = None, *, ref: Any = None, by: Any = ...
    ) -> Estimates:
        """Contrasts within each group. After a log or logit link's inverse they are ratios.

        Parameters
        ----------
        method : str or dict
            "pairwise", "revpairwise", "trt.vs.ctrl" (each less a control), "trt.vs.ctrlk" (less
            the last), "consec" (less the one before) or "eff" (less the average). Or a dict from
            each contrast's name to its weights, which are a list, or a dict by level.
        adjust : {"tukey", "mvt", "sidak", "bonferroni", "holm", "fdr", "none"}, optional
            The default is R's for the method: Tukey's for pairs, the false discovery rate for
            "eff", none for given weights, and otherwise "mvt", the multivariate t.
        ref : str or int, optional
            The control: a level, or a position from 0. By default the first.
        by : str, list or None, optional
            The columns that make the groups, if not those after ``|``; None for one group.
        """
        given = list(self._by) if by is ... else listed("by", by)
        within = [choice("by", name, self._grid) for name in given]
        compared = [name for name in self._grid if name not in within]
        if not compared:
            raise ArgumentError("There is one estimate in each group, and so nothing to contrast.")
        labels = np.array(self._labels(compared, prefixed=False), dtype=object)
        names = np.array(self._labels(compared), dtype=object)
        groups = self._groups(within)
        if isinstance(method, str) and method.endswith("pairwise"):
            check_count(sum(math.comb(len(rows), 2) for rows in groups))
        ratio = self._link is not None and self._link.name in _RATIOS
        sign = "/" if ratio else "-"
        found = [contrasts_of(method, list(labels[x]), list(names[x]), ref, sign) for x in groups]
        check_count(sum(len(x.names) for x in found))
        stacked = sparse.block_diag([x.weights for x in found], format="csr")
        weights = sparse.csr_array(stacked[:, np.argsort(np.concatenate(groups))])
        ratio = ratio and bool((abs(weights.sum(axis=1)) <= 1e-9 * abs(weights).sum(axis=1)).all())

        firsts = np.repeat([rows[0] for rows in groups], [len(x.names) for x in found])
        grid = self._grid[within].iloc[firsts].reset_index(drop=True)
        column = "contrast"
        while column in within:
            column += "1"
        grid.insert(0, column, [name for x in found for name in x.names])
        notes = self._notes
        if self._link is not None:
            scale = f"on the {self._link.name} scale."
            notes = (*notes, f"Tests are {scale}" if ratio else f"The contrasts are {scale}")
        kind = _RATIOS[self._link.name] if ratio and self._link else "Contrasts"
        result = replace(
            self,
            _grid=grid,
            _by=tuple(within),
            _functionals=self._functionals.combined(weights),
            _link=PowerLink() if ratio else None,
            _range="identity",
            _title=f"{kind} of {self._title[0].lower()}{self._title[1:]}",
            _notes=tuple(dict.fromkeys(notes)),
            _method=method if isinstance(method, str) else "given",
        )
        if adjust is None:
            posterior = self._functionals.draws is not None
            adjust = "none" if posterior else METHODS.get(str(result._method), "none")
        return replace(result, adjust=result._adjustment(adjust))

    def summary(self) -> Summary:
        """The table, with what it is of and how it was made."""
        table = self.table
        shown = format_table(table)
        for name in table.columns[: self._grid.shape[1]]:
            if table[name].dtype.kind == "f":
                shown[name] = [f"{x:.6g}" for x in table[name]]
        if "p_value" in table:
            shown["p_value"] = [x.replace("NA", "") for x in format_p_values(table["p_value"])]
        shown["estimate"] = np.where(self._functionals.estimable, shown["estimate"], "nonEst")
        if self._functionals.draws is not None:
            how = f"Posterior medians, with {100 * self.level:g}% equal-tailed intervals."
        else:
            law = (
                "normal distribution"
                if math.isinf(self.df)
                else f"t distribution on {self.df:g} degrees of freedom"
            )
            how = f"{100 * self.level:g}% intervals, by the {law}."
        notes = [*self._notes, how]
        if self.adjust != "none" and max(map(len, self._groups(self._by))) > 1:
            stepwise = " (intervals: bonferroni)" if self.adjust in ("holm", "fdr") else ""
            groups = f", within each {' and '.join(self._by)}" if self._by else ""
            notes.append(f"Adjustment: {self.adjust}{stepwise}{groups}.")
        return summary_of(table, [Section(f"{self._title}:", shown, False), notes_section(notes)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimates with their intervals, and return the axes.

        The first column of the grid runs along the axis, and the others make the series.
        """
        null = None if self._method is None else float(self._transformed(np.zeros(1)).value[0])
        return draw_estimates(self._grid, self._table, self._title, self.level, null, ax)


def checked(estimates: Estimates) -> Estimates:
    """The estimates, after a warning of any that are NaN."""
    estimable = estimates.estimable
    if not estimable.all():
        warn(
            f"The design does not determine {rows_phrase(estimable.index[~estimable])} of the "
            "table: it has an empty cell or aliased columns. Those estimates are NaN."
        )
    if (undefined := estimable & estimates.coef().isna()).any():
        warn(
            f"The estimates are NaN in {rows_phrase(undefined.index[undefined])} of the table, "
            "which have no weight, or a linear predictor outside the link's range."
        )
    return estimates
