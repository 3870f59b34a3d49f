"""The diagnostic panel of any fitted model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, generator
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.families.inflated import is_zero
from cplm_py.fitting.model import Model
from cplm_py.inference.bins import Bins, equal_bins, lift_chart, zero_chart, zero_probability
from cplm_py.inference.power import power_profile
from cplm_py.inference.prediction import used_rows
from cplm_py.report.charts import label, leave_room
from cplm_py.report.plotting import COLOURS, GUIDE, drawn, line_style, literal, panels

#: A panel draws at most about so many points. Its lines and bins use every row.
_POINTS = 4_000
#: So many of the lowest and of the highest residuals are always among them.
_EXTREMES = 25


class RowMethods(Protocol):
    """A result's own way to predict, and to take residuals, on its training rows."""

    def predict(self, *, type: str) -> Any: ...

    def residuals(self, type: str, *, seed: Seed = None) -> Any: ...


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What the panels of one fit share. Each piece is computed when it is first needed."""

    model: Model
    methods: RowMethods
    rng: np.random.Generator

    def _columns(self, values: Any) -> Array:
        found = np.asarray(used_rows(self.model, values), dtype=float)
        return found.reshape(len(found), -1)

    @cached_property
    def frequencies(self) -> Array:
        return self.model.rows("plot()").block.frequencies

    @cached_property
    def fitted(self) -> Array:
        return self._columns(self.methods.predict(type="response"))

    @cached_property
    def residuals(self) -> tuple[str, Array]:
        """Quantile residuals; Pearson's, standardised, if the model has no distribution."""
        try:
            return "Quantile residual", self._columns(
                self.methods.residuals("quantile", seed=self.rng)
            )
        except ArgumentError:
            pearson = (
                self._columns(self.methods.residuals("pearson"))
                / np.sqrt(self.frequencies)[:, None]
            )
            spread = np.sqrt(np.average(pearson**2, axis=0, weights=self.frequencies))
            return "Scaled Pearson residual", pearson / spread

    def name(self, response: int) -> str:
        return self.model.responses[response]

    def title(self, text: str, response: int) -> str:
        several = len(self.model.responses) > 1
        return f"{text}: {self.name(response)}" if several else text

    def bins(self, key: Array, most: int, weights: Array | None = None) -> Bins:
        """Bins of the rows by a key, with some forty rows or more in each."""
        weights = self.frequencies if weights is None else weights
        return Bins(
            equal_bins(key, weights, min(most, max(len(key) // 40, 2))), weights, self.frequencies
        )


def _quantiles(x: Array, weights: Array, levels: Any) -> Array:
    order = np.argsort(x)
    return np.interp(
        levels, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), x[order]
    )


def _scatter(ax: Any, x: Array, y: Array) -> None:
    """Points against fitted values: all, or a sample with the most extreme."""
    shown = np.arange(len(x))
    name = "Rows"
    if len(x) > _POINTS:
        ranked = np.argpartition(y, [_EXTREMES, len(y) - _EXTREMES])
        sample = np.random.default_rng(0).choice(len(x), _POINTS, replace=False)
        shown = np.unique(np.concatenate([sample, ranked[:_EXTREMES], ranked[-_EXTREMES:]]))
        name = "Sample and extremes"
    size, alpha = (14, 0.6) if len(x) < 500 else (6, 0.35)
    ax.scatter(x[shown], y[shown], size, COLOURS[5], alpha=alpha, linewidths=0, label=name)
    if x.min() > 0 and x.max() > 20 * x.min():
        from matplotlib.ticker import LogLocator

        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if x.max() < 300 * x.min() else (1,)))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.xaxis.set_major_formatter("{x:,g}")
        # A level with no positive response has fitted values far below all others.
        if x.min() < (floor := np.median(x) / 1e4):
            ax.set_xlim(x[x >= floor].min() / 1.2, x.max() * 1.2)
    leave_room(ax, 0.15)


def _against_fitted(evidence: _Evidence, ax: Any, j: int) -> None:
    (kind, residuals) = evidence.residuals
    mean = evidence.fitted[:, j]
    _scatter(ax, mean, residuals[:, j])
    bins = evidence.bins(mean, 15)
    levels = [0.25, 0.5, 0.75]
    members = (bins.codes == code for code in range(bins.codes.max() + 1))
    lines = np.array(
        [_quantiles(residuals[rows, j], bins.counts[rows], levels) for rows in members]
    )
    curves = ax.plot(bins.mean(mean), lines, color=COLOURS[1], marker="o", markersize=3)
    curves[1].set_label("Quartiles")
    quantile = kind.startswith("Quantile")
    guides = [
        ax.axhline(z, **GUIDE | {"color": "black"})
        for z in (special.ndtri(levels) if quantile else [0])
    ]
    guides[0].set_label("Expected" if quantile else "Zero")
    title = evidence.title("Residuals against fitted", j)
    label(
        ax, title, f"Fitted {evidence.name(j)}", kind, loc="upper center", ncols=3, columnspacing=1
    )


def _scale(evidence: _Evidence, ax: Any, j: int) -> None:
    (kind, residuals) = evidence.residuals
    mean = evidence.fitted[:, j]
    size = np.abs(residuals[:, j])
    bins = evidence.bins(mean, 15)
    _scatter(ax, mean, size)
    spread = np.sqrt(bins.mean(size**2))
    ax.plot(
        bins.mean(mean),
        spread,
        color=COLOURS[1],
        marker="o",
        markersize=3,
        label="Root mean square",
    )
    ax.axhline(1, **GUIDE | {"color": "black"}, label="Expected")
    title = evidence.title("Spread against fitted", j)
    up = f"Absolute {kind[0].lower()}{kind[1:]}"
    label(ax, title, f"Fitted {evidence.name(j)}", up, loc="upper center", ncols=3, columnspacing=1)


def _normal(evidence: _Evidence, ax: Any, j: int) -> None:
    kind, residuals = evidence.residuals
    n = len(residuals)
    ranks = np.arange(len(residuals))
    if n > _POINTS:  # evenly along the normal scores, which keeps every point of the far tails
        edge = special.ndtri(0.5 / n)
        ranks = np.unique((n * special.ndtr(np.linspace(edge, -edge, _POINTS // 4))).astype(int))
    levels = (ranks + 0.5) / n
    expected = special.ndtri(levels)
    if kind.startswith("Quantile"):
        # The k-th of n uniform values is beta (k, n + 1 - k); uneven weights lower n.
        counts = evidence.frequencies
        size = counts.sum() ** 2 / (counts @ counts)
        a = levels * size + 0.5
        band = (special.ndtri(special.betaincinv(a, size + 1 - a, q)) for q in (0.025, 0.975))
        ax.fill_between(expected, *band, color="0.87", linewidth=0, label="Pointwise 95% band")
    found = _quantiles(residuals[:, j], evidence.frequencies, levels)
    ax.plot(expected[[0, -1]], expected[[0, -1]], **line_style(1), linewidth=1, label="Normal")
    ax.scatter(expected, found, 9, COLOURS[0], linewidths=0, zorder=3, label="Residuals")
    label(ax, evidence.title("Normal Q-Q", j), "Normal quantile", kind, loc="upper left")


def _lift(evidence: _Evidence, ax: Any, j: int) -> None:
    rows = evidence.model.rows("plot()").block.rows
    mean = evidence.fitted[:, j]
    bins = evidence.bins(mean, 10, evidence.frequencies * rows.prior)
    lift_chart(bins, rows.y.reshape(len(mean), -1)[:, j], mean, evidence.name(j)).plot(ax)
    ax.set_title(literal(evidence.title("Lift", j)))


def _zeros(evidence: _Evidence, ax: Any, _: int) -> None:
    y = evidence.model.rows("plot()").block.rows.y
    chance = zero_probability(evidence.model)
    bins = evidence.bins(chance, 10)
    across = pd.Index(bins.mean(chance), name="Fitted probability of zero")
    zero_chart(bins, is_zero(y).astype(float), {"predicted": chance}, across).plot(ax)
    ax.set_ylabel("Share of zeros" if y.ndim == 1 else "Share with both responses zero")


def _power(evidence: _Evidence, ax: Any, _: int) -> None:
    power_profile(evidence.model).plot(ax)


PANELS: dict[str, Callable[[_Evidence, Any, int], None]] = {
    "residuals": _against_fitted,
    "qq": _normal,
    "lift": _lift,
    "zeros": _zeros,
    "scale": _scale,
    "profile": _power,
}
_OF_THE_WHOLE_FIT = ("zeros", "profile")


def _expects_zeros(model: Model) -> bool:
    try:
        return bool(model.totals.zeros and zero_probability(model).any())
    except ArgumentError:  # a quasi-likelihood or a density has no probabilities
        return False


def plot_fit(
    model: Model, methods: RowMethods, which: str | Sequence[str] | None, ax: Any, seed: Seed
) -> Any:
    """`Fit.plot`. With no `which`, as many of the usual panels are drawn as `ax` has axes."""
    model.frame("plot()")
    evidence = _Evidence(model, methods, generator(seed))
    responses = len(model.responses)
    if which is None:
        names = [
            "residuals",
            "qq",
            "lift",
        ]
        if responses == 1:
            names.append("zeros" if _expects_zeros(model) else "scale")
    else:
        given = list(which) if isinstance(which, list | tuple) and which else [which]
        names = [choice("which", name, PANELS) for name in given]
    wanted = [
        (name, j)
        for j in range(responses)
        for name in names
        if not j or name not in _OF_THE_WHOLE_FIT
    ]
    if which is None and ax is not None:
        wanted = wanted[: max(np.size(np.array(ax, dtype=object)), 1)]
    axes = panels(ax, len(wanted), 2 if len(wanted) in (2, 4) else 3)
    for (name, j), one in zip(wanted, axes, strict=True):
        PANELS[name](evidence, one, j)
    return drawn(axes)
