"""The simulated distribution of a portfolio's total loss (Kastenmeier, 2008, section 6.4)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import flag, generator, whole
from cplm_py._errors import ArgumentError, CplmError, DataError, rows_phrase, warn
from cplm_py._types import Array, IntArray, Seed
from cplm_py.fitting.model import Model
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.frame import Frame
from cplm_py.formula.selection import numbers_of
from cplm_py.formula.table import Table, as_table
from cplm_py.inference.prediction import frame_for
from cplm_py.models.copreg.claim_chance import warn_if_inferred
from cplm_py.models.copreg.family import MixedCopula
from cplm_py.models.copreg.prediction import claim_chance, levels_of
from cplm_py.models.copreg.search import independent_margins
from cplm_py.report.charts import label, leave_room
from cplm_py.report.plotting import GUIDE, line_style, panels
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.report.tables import format_table
from cplm_py.results.result import Analysis
from cplm_py.rows.responses import is_fractional

#: Limits on the portfolios, on one portfolio's policies, and on their product.
_MOST_PORTFOLIOS, _MOST_POLICIES, _MOST_DRAWS = 10**7, 10**7, 10**9
#: Policies drawn at once.
_BATCH = 1 << 16
_MODELS = ("copula", "independent")


def _risk(totals: Array, level: float) -> tuple[tuple[float, float], tuple[float, float]]:
    """VaR and TVaR, each with its Monte Carlo standard error."""
    n = len(totals)
    value = float(np.quantile(totals, level, method="inverted_cdf"))
    spread = math.sqrt(level * (1 - level) / n)
    low, high = np.quantile(totals, np.clip([level - spread, level + spread], 0, 1))
    excess = np.maximum(totals - value, 0.0) / (1 - level)
    tail = value + float(excess.mean()), float(excess.std(ddof=1)) / math.sqrt(n)
    return (value, (high - low) / 2), tail


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TotalLoss(Analysis):
    """The result of `CopReg.total_loss`. It leaves out the uncertainty of the estimates.

    Attributes
    ----------
    draws : DataFrame
        The simulated totals, under the ``copula`` and under the two ``independent`` marginal fits.
    expected : Series
        The exact mean of each.
    observed : float
        The total of the rows that were fitted; NaN for any other portfolio.
    n_policies : int
    conditional : bool
        Whether every policy has a claim.
    level : tuple of float
    """

    draws: pd.DataFrame
    expected: pd.Series
    observed: float
    n_policies: int
    conditional: bool
    level: tuple[float, ...]

    @property
    def mean(self) -> float:
        """The mean of the copula model's draws."""
        return float(self.draws["copula"].mean())

    @property
    def sd(self) -> float:
        """Their standard deviation."""
        return float(self.draws["copula"].std())

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `mean`."""
        return self.sd / math.sqrt(len(self.draws))

    def _by_level(self, measure: int) -> pd.Series:
        totals = self.draws["copula"].to_numpy()
        return pd.Series([_risk(totals, q)[measure][0] for q in self.level], list(self.level))

    @property
    def VaR(self) -> pd.Series:
        """By level, the least total that at least that share of the draws do not exceed."""
        return self._by_level(0)

    @property
    def TVaR(self) -> pd.Series:
        """By level, the mean of VaR over all higher levels."""
        return self._by_level(1)

    @property
    def table(self) -> pd.DataFrame:
        """Every measure under both models, each with its Monte Carlo standard error."""
        columns = {}
        for model in _MODELS:
            totals = self.draws[model].to_numpy()
            rows = {
                "Exact mean": (self.expected[model], np.nan),
                "Mean": (totals.mean(), totals.std(ddof=1) / math.sqrt(len(totals))),
                "Std. Dev.": (totals.std(ddof=1), np.nan),
            }
            for q in self.level:
                rows[f"VaR {100 * q:g}%"], rows[f"TVaR {100 * q:g}%"] = _risk(totals, q)
            columns[model], columns[f"{model} error"] = zip(*rows.values(), strict=True)
        return pd.DataFrame(columns, list(rows))

    def summary(self) -> Summary:
        """The table, and what it is of."""
        kind = "that each have a claim" if self.conditional else "with or without claims"
        title = (
            f"Total loss of {self.n_policies:,} policies {kind}, from {len(self.draws):,} draws:"
        )
        notes = ["The errors are those of the simulation. The estimates are taken as known."]
        if len(self.draws) * (1 - max(self.level)) < 9.5:
            notes.append("Fewer than ten draws lie beyond the highest VaR: raise nsim.")
        if not math.isnan(self.observed):
            notes.insert(0, f"Observed total: {self.observed:.6g}")
        table = self.table
        shown = format_table(table.map(lambda x: float(f"{x:.6g}")), 4)
        return summary_of(table, [Section(title, shown), notes_section(notes)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the histograms under the copula and under independence, and return the axes."""
        (axes,) = panels(ax, 1, size=(6.5, 4.2))
        edges = np.histogram_bin_edges(self.draws.to_numpy(), min(len(self.draws) // 15 + 5, 60))
        top = max(self.level)
        for i, model in enumerate(_MODELS):
            totals = self.draws[model].to_numpy()
            name = model.capitalize()
            shares = 100 * np.histogram(totals, edges)[0] / len(totals)
            style = line_style(i)
            axes.stairs(shares, edges, fill=True, color=style["color"], alpha=0.15)
            axes.stairs(shares, edges, **style, linewidth=1.4, label=name)
            value = _risk(totals, top)[0][0]
            shown = f"{name}: VaR {100 * top:g}%"
            axes.axvline(
                value, ymax=0.78, **GUIDE | {"color": style["color"], "linewidth": 1.6}, label=shown
            )
        if not math.isnan(self.observed):
            axes.axvline(self.observed, ymax=0.78, color="black", linewidth=1.2, label="Observed")
        leave_room(axes, 0.28)
        axes.locator_params(axis="x", nbins=5)
        axes.xaxis.set_major_formatter("{x:,.10g}")
        title = f"Total loss of {self.n_policies:,} policies"
        label(axes, title, "Total loss", "Share of the draws (%)", loc="upper center", ncols=3)
        return axes


def _policies(frame: Frame, fitted: bool) -> IntArray:
    """The row of each policy, where a frequency weight repeats a row."""
    if not fitted and len(frame.incomplete):
        raise DataError(
            f"An input is missing in {rows_phrase(frame.table_index[frame.incomplete])}, so the "
            "total would leave those policies out. Complete or drop them."
        )
    repeats = frame.extras.get("weights", np.ones(len(frame)))
    if is_fractional(repeats).any():
        raise DataError(
            "The weights are not whole numbers of policies. Give the portfolio as newdata."
        )
    if not 0 < repeats.sum() <= _MOST_POLICIES:
        raise DataError(f"The portfolio must have from 1 to {_MOST_POLICIES:,} policies.")
    return np.repeat(np.arange(len(frame)), np.rint(repeats).astype(np.intp))


def _simulate(
    model: Model,
    frame: Frame,
    rows: IntArray,
    nsim: int,
    rng: np.random.Generator,
    conditional: bool,
) -> tuple[Array, float]:
    """Draws of the total, and its exact mean."""
    eta = model.predictors(frame)
    law = model.family_as(MixedCopula).law(eta)
    scale = np.exp(eta[0].value[rows])
    log_rate = eta[1].value[rows]
    means = np.exp(model.family_as(MixedCopula).log_moment(eta, 1, 1).value)[rows]
    chance = claim_chance(eta)[rows]
    totals = np.zeros(nsim)
    together = max(_BATCH // len(rows), 1)
    for first in range(0, nsim, together):
        batch = totals[first : first + together]
        for piece in (slice(i, i + _BATCH) for i in range(0, len(rows), _BATCH)):
            rates = np.tile(log_rate[piece], (len(batch), 1))
            size, count = law.sample_policies(rng, rates, None if conditional else chance[piece])
            batch += (size * count) @ scale[piece]
    return totals, float(np.sum(means if conditional else means * chance))


def _check_all_claim(model: Model, table: Table) -> None:
    """Warn if a portfolio that is taken to have only policies with claims shows otherwise."""
    label = model.responses[1]
    try:
        counts = numbers_of(Evaluator(table, Memory()).variable(label), label)
    except CplmError:  # a portfolio need not have the response
        return
    if claim_free := int(np.sum(counts == 0)):
        warn(
            f"The total supposes that every policy has a claim, but {label} is 0 in "
            f"{claim_free:,} row(s) of newdata. For a whole book, give conditional=False."
        )


def total_loss(
    model: Model,
    nsim: int,
    seed: Seed,
    newdata: Any,
    offset: Any,
    conditional: bool | None,
    level: Any,
) -> TotalLoss:
    """`CopReg.total_loss`."""
    nsim = whole("nsim", nsim, 2, _MOST_PORTFOLIOS)
    levels = levels_of("level", level)
    given = conditional is None or flag("conditional", conditional)
    if not given:
        warn_if_inferred(model)
    rng = generator(seed)
    if newdata is not None:
        newdata = as_table(newdata, model.blueprint.memory.labels)
        if conditional is None:
            _check_all_claim(model, newdata)
    frame = frame_for(model, newdata, None, (), {"offset": offset})
    rows = _policies(frame, newdata is None)
    if nsim * len(rows) > _MOST_DRAWS:
        raise ArgumentError(
            f"nsim times the {len(rows):,} policies may be at most {_MOST_DRAWS:,}, so nsim at "
            f"most {_MOST_DRAWS // len(rows):,}."
        )
    models = model, independent_margins(model)
    draws, means = zip(*(_simulate(x, frame, rows, nsim, rng, given) for x in models), strict=True)
    seen = newdata is None and given
    return TotalLoss(
        _call=model.call,
        draws=pd.DataFrame(np.column_stack(draws), columns=list(_MODELS)),
        expected=pd.Series(means, list(_MODELS)),
        observed=float(model.rows("This").block.rows.y.prod(axis=1)[rows].sum())
        if seen
        else math.nan,
        n_policies=len(rows),
        conditional=given,
        level=tuple(levels),
    )
