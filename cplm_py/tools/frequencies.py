"""Observed against expected frequencies of counts, exactly and by simulation (Schei, 2009)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cplm_py._arguments import at_most, generator, number, public, whole
from cplm_py._errors import ArgumentError
from cplm_py._matrix import row_slices
from cplm_py._types import Array, Seed
from cplm_py.engines.blocks import Block
from cplm_py.families.base import Family, Rows
from cplm_py.families.jet import Jet
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.model import Model
from cplm_py.report.plotting import COLOURS, GUIDE, drawn, panels
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.report.tables import figure, format_table
from cplm_py.results.fit import Fit
from cplm_py.results.result import Analysis
from cplm_py.results.sections import call_section

T = TypeVar("T")

MOST_CLASSES = 1000
#: A default class holds this many observations, and this share of them.
_LEAST_IN_CLASS, _LEAST_SHARE = 20, 0.005


def count_model(fit: Any, caller: str) -> Model:
    """The record of a fit whose one response is a count."""
    if isinstance(fit, Fit) and fit._model.largest_count is not None:
        return fit._model
    raise ArgumentError(
        f"{caller}() needs a Poisson, negative binomial or other model of one count."
    )


def _weights(block: Block) -> Array:
    """In a count model, weights of either type multiply the log-likelihood, as repeats do."""
    return np.asarray(block.frequencies * block.rows.prior)


def _total(model: Model, function: Callable[[Block, Sequence[Jet]], T]) -> T:
    """The sum over the training rows of a function of them and their predictors."""
    training = model.rows("A table of frequencies")
    if not isinstance(model.solution, FixedSolution):
        return function(training.block, model.predictors(model.frame("A table of frequencies")))
    found = model.solution.estimate

    def on_block(block: Block) -> T:
        with np.errstate(all="ignore"):
            return function(block, found.predictors(block))

    return training.source.total(on_block)


def _tabulate(y: Array, breaks: Array, weights: Array | None = None) -> Array:
    classes = np.searchsorted(breaks, y, side="right") - 1
    return np.asarray(np.bincount(classes, weights, len(breaks)), dtype=float)


def observed_frequencies(model: Model, breaks: Array) -> Array:
    """How many counts fall in each class. `breaks` are the classes' least counts, from 0."""
    source = model.rows("A table of frequencies").source
    return source.total(lambda block: _tabulate(block.rows.y, breaks, _weights(block)))


def _class_probabilities(
    family: Family, n: int, eta: Sequence[Jet], breaks: Array
) -> Iterator[Array]:
    """Each row's probability of each class in turn. The last class has no upper end."""
    left = np.ones(n)
    for low, high in itertools.pairwise(breaks):
        rows = Rows(np.full(n, high - 1))
        within = (
            np.exp(family.loglik(rows, eta).value)
            if high == low + 1
            else left - family.tails(rows, eta)[2]
        )
        left = left - within
        yield np.maximum(within, 0.0)
    yield np.maximum(left, 0.0)


def expected_frequencies(model: Model, breaks: Array) -> Array:
    """The sum over the rows of each class's probability, given any estimated random effects."""
    family = model.family

    def sums(block: Block, eta: Sequence[Jet]) -> Array:
        weights = _weights(block)
        return np.array(
            [weights @ p for p in _class_probabilities(family, len(block), eta, breaks)]
        )

    return _total(model, sums)


def sampled_counts(model: Model) -> tuple[Array, Array]:
    """The distinct counts in the training rows, or in a sample of very many, and their shares."""
    training = model.rows("A table of frequencies")
    block = training.source.sample() if training.frame is None else training.block
    counts, codes = np.unique(block.rows.y, return_inverse=True)
    weights = _weights(block)
    return counts, np.bincount(codes, weights) / weights.sum()


def _default_breaks(model: Model) -> Array:
    """Neighbouring counts, merged until no class is rare."""
    counts, shares = sampled_counts(model)
    total = observed_frequencies(model, np.zeros(1))[0]
    least = (
        min(max(_LEAST_IN_CLASS / total, _LEAST_SHARE if len(counts) < 50 else 0.04), 0.25) - 1e-12
    )
    breaks = [0.0]
    held = 0.0
    left = 1.0
    for count, share in zip(counts, shares, strict=True):
        held = held + share
        left = left - share
        if min(held, left) >= least:
            breaks = [*breaks, count + 1]
            held = 0.0
    return np.array(breaks if len(breaks) > 1 else [0.0, counts[0] + 1])


def _read_breaks(given: Any) -> Array:
    breaks = np.array(
        [whole("Each of breaks", x) for x in at_most("breaks", given, MOST_CLASSES)], dtype=float
    )
    if len(breaks) < 2 or (np.diff(breaks) <= 0).any():
        raise ArgumentError(
            f"breaks must be the least count of each of 2 to {MOST_CLASSES:,} classes, increasing, "
            "as in [0, 1, 2]."
        )
    return np.append(0.0, breaks[1:])  # the first class takes any count below it too


def _simulated_tables(fit: Fit, breaks: Array, nsim: int, rng: np.random.Generator) -> Array:
    """A frequency table for each of `nsim` data sets drawn from the fit."""
    frame = fit._model.frame("frequency_check()")
    block = fit._model.rows("frequency_check()").block
    weights = _weights(block)
    tables = list[Array]()
    if (weights == 1).all():
        for batch in row_slices(nsim, len(block)):
            draws = fit.simulate(len(range(nsim)[batch]), rng).to_numpy().T
            tables += [_tabulate(y[~np.isnan(y)], breaks) for y in draws]
        return np.array(tables)
    if fit._model.effects or (weights != np.rint(weights)).any():
        raise ArgumentError(
            "With weights, frequency_check() needs whole numbers, and a model without random "
            "effects."
        )
    # A row of weight w stands for w independent counts.
    eta = fit._model.predictors(frame)
    shares = np.column_stack(list(_class_probabilities(fit._model.family, len(block), eta, breaks)))
    shares = shares / shares.sum(axis=1, keepdims=True)
    repeats = weights.astype(np.int64)
    return np.array(
        [rng.multinomial(repeats, shares).sum(axis=0) for _ in range(nsim)], dtype=float
    )


def _pearson(observed: Array, expected: Array) -> Array:
    """Pearson's statistic along the last axis. An empty class is expected half a time."""
    return np.asarray(np.sum((observed - expected) ** 2 / np.maximum(expected, 0.5), axis=-1))


def _labels(breaks: Array, least: float) -> list[str]:
    lows = [min(least, breaks[1] - 1), *breaks[1:]]
    closed = (
        f"{a:.0f}" if b == a + 1 else f"{a:.0f}-{b - 1:.0f}" for a, b in itertools.pairwise(lows)
    )
    return [*closed, f"{lows[-1]:.0f}+"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyCheck(Analysis):
    """The result of `frequency_check`.

    Attributes
    ----------
    table : DataFrame
        For each class: ``observed``, and the mean (``expected``) and central range (``lwr``,
        ``upr``) of the simulated frequencies.
    statistics : Series
        For each simulated data set, Pearson's statistic of the observed table against its table.
    p_value : float
        The share of all the tables that lie as far from their mean as the observed one does.
    level : float
    """

    table: pd.DataFrame
    statistics: pd.Series
    p_value: float
    level: float

    @property
    def statistic(self) -> float:
        """The mean of `statistics`, by which Schei (2009) compares models: lower is better."""
        return float(self.statistics.mean())

    def summary(self) -> Summary:
        """The table, the mean statistic and the p-value."""
        title = f"Observed, and the central {100 * self.level:g}% of {len(self.statistics)} draws:"
        sections = [
            call_section(self._call),
            Section(title, format_table(self.table.round(1))),
            Section(
                "Mean Pearson statistic against the simulated tables: "
                f"{figure(self.statistic, 4)}\nSimulated p-value: {figure(self.p_value, 3)}"
            ),
            notes_section(
                ["The model is not refitted to each simulation, so the p-value errs high."]
            ),
        ]
        return summary_of(self.table.copy(), sections)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the observed frequencies against the simulated, and each simulation's statistic."""
        return plot_check(self, ax)


def plot_check(check: FrequencyCheck, ax: Any) -> Any:
    """`FrequencyCheck.plot`: the table, and figure 6.1 of Schei (2009)."""
    left, right = axes = panels(ax, 2)
    table = check.table
    x = np.arange(len(check.table))
    # In units of the Poisson error, so that common and rare classes share one scale.
    gaps = table.sub(table["expected"], axis=0).div(
        np.sqrt(table["expected"].clip(lower=0.5)), axis=0
    )
    label = f"Central {100 * check.level:g}% of simulations"
    left.bar(x, gaps["upr"] - gaps["lwr"], 0.6, gaps["lwr"], color="0.82", label=label)
    left.plot(x, gaps["observed"], "o", color=COLOURS[1], label="Observed")
    left.axhline(0, **GUIDE)
    left.use_sticky_edges = False
    left.set_xticks(x, list(table.index), rotation=90 if len(x) > 8 else 0)
    left.set(xlabel="Count", ylabel="(Frequency - expected) / root of expected")
    order = np.arange(1, len(check.statistics) + 1)
    right.plot(order, check.statistics.to_numpy(), ".", color=COLOURS[0], label="One simulation")
    right.axhline(check.statistic, color=COLOURS[1], label=f"Mean, {check.statistic:.4g}")
    right.set(xlabel="Simulated data set", ylabel="Pearson statistic of the observed table")
    for one in axes:
        one.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return drawn(axes)


@public
def frequency_check(
    fit: Fit, nsim: int = 200, *, breaks: Any = None, level: float = 0.95, seed: Seed = None
) -> FrequencyCheck:
    """Compare the observed frequencies of counts with those of data simulated from a fit.

    This is the check of Schei (2009, section 6.2). The data come from ``fit.simulate``, so a mixed
    model draws new random effects for each set.

    Parameters
    ----------
    fit : fitted count model
    nsim : int
        How many data sets to draw.
    breaks : list of int, optional
        Each class's least count: ``[0, 1, 2]`` gives 0, 1 and 2 or more. By default, counts are
        merged until no class is rare.
    level : float
        The share of the simulated frequencies between ``lwr`` and ``upr``.
    seed : int or Generator, optional

    Returns
    -------
    FrequencyCheck

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("totadm ~ xage", cp.load_data("RandHIE"), family="poisson")
    >>> cp.frequency_check(fit, breaks=[0, 1, 2], seed=1).p_value < 0.01
    True
    """
    model = count_model(fit, "frequency_check")
    nsim = whole("nsim", nsim, 2, 100_000)
    level = number("level", level, 0, 1)
    edges = _default_breaks(model) if breaks is None else _read_breaks(breaks)
    observed = observed_frequencies(model, edges)
    tables = _simulated_tables(fit, edges, nsim, generator(seed))
    every = np.vstack([observed, tables])
    distances = _pearson(every, every.mean(axis=0))
    low, high = np.quantile(tables, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {"observed": observed, "expected": tables.mean(axis=0), "lwr": low, "upr": high}
    return FrequencyCheck(
        _call=model.call,
        table=pd.DataFrame(columns, _labels(edges, sampled_counts(model)[0][0])),
        statistics=pd.Series(_pearson(observed, tables), [f"sim_{i + 1}" for i in range(nsim)]),
        p_value=float(np.mean(distances >= distances[0])),
        level=level,
    )
