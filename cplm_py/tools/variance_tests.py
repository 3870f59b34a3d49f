"""Tests that random effects have no variance (Schei, 2009, section 6.1)."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import generator, public, whole
from cplm_py._errors import ArgumentError, ConvergenceWarning, DataError, listing, suggestion, warn
from cplm_py._types import Array, Seed
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Pilot, estimate
from cplm_py.engines.mixed.estimate import conclude
from cplm_py.engines.mixed.laplace import Marginal
from cplm_py.engines.mixed.restarts import search
from cplm_py.engines.mixed.search import MarginalMaximum, off_boundary
from cplm_py.fitting.fixed import Search, warn_if_stopped
from cplm_py.fitting.laplace import LaplaceSolution, at_maximum, weights_repeat_rows
from cplm_py.fitting.maxima import refit_family, warn_if_strayed
from cplm_py.fitting.model import Model
from cplm_py.inference.group_squares import residual_squares
from cplm_py.inference.mixed_prediction import conditioning, draw_again, kept_blocks
from cplm_py.inference.overdispersion import warn_if_overstated
from cplm_py.inference.progress import bootstrap_bar
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.report.tables import figure, format_p_values
from cplm_py.results.fit import model_of
from cplm_py.results.mixed import MixedFit

_REFIT = Control(tol=1e-10)
_DEFAULT_DRAWS = 199
#: A likelihood ratio below this is the atom at zero.
_ZERO = 1e-6


class _Row(NamedTuple):
    statistic: float = math.nan
    df: float = math.nan
    df_resid: float = math.nan
    p_value: float = math.nan


@dataclass(frozen=True, eq=False, repr=False)
class RanefTest:
    """What `ranef_test` returns.

    Attributes
    ----------
    table : DataFrame
        The ``statistic``, ``df``, ``df_resid`` and ``p_value`` of the rows ``F``, ``LRT`` and
        ``bootstrap``. A test that was not made is NaN.
    terms : tuple of str
        The terms that were tested together.
    draws : Series
        The likelihood ratios of the simulated data sets.
    """

    table: pd.DataFrame
    terms: tuple[str, ...]
    draws: pd.Series
    _notes: tuple[str, ...]

    @property
    def statistic(self) -> float:
        """Twice the log-likelihood that the terms gain."""
        return float(self.table["statistic"]["LRT"])

    @property
    def p_value(self) -> float:
        """The likelihood-ratio test's, with the boundary correction."""
        return float(self.table["p_value"]["LRT"])

    def summary(self) -> Summary:
        """The tests that were made, and how."""
        made = self.table.dropna(subset="p_value")
        shown = made.iloc[:, :3].map(lambda x: "" if math.isnan(x) else figure(x))
        shown["p_value"] = [format_p_values([p], 4)[0] for p in made["p_value"]]
        title = f"Tests of no variance in {listing(self.terms, 10)}"
        return summary_of(self.table.copy(), [Section(title, shown), notes_section(self._notes)])

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _tested_blocks(model: Model, term: Any) -> list[int]:
    """The blocks of a group or of random terms. By default every grouping, or else every smooth."""
    designs = model.random_designs
    if term is None:
        return [i for i, design in enumerate(designs) if design.term] or list(range(len(designs)))
    if isinstance(term, str) and term in model.groups:
        return sorted(model.groups[term])
    if isinstance(term, str) and "|" in term:
        with contextlib.suppress(ArgumentError):
            kept = kept_blocks(designs, term if "~" in term else f"~ ({term})")
            if blocks := [i for i in kept if designs[i].term]:
                return blocks
    hint = (
        " To test one effect of a term, fit it as a term of its own: (1 | g) + (0 + x | g)."
        if isinstance(term, str) and "|" in term
        else suggestion(term, model.groups)
    )
    raise ArgumentError(
        f"term must name a group ({listing(model.groups, 10)}) or one of the model's random "
        f"terms, not {term!r}.{hint}"
    )


def _maximised(marginal: Marginal, x: Array) -> tuple[MarginalMaximum, Pilot] | None:
    pilot = Pilot(marginal.likelihood, MemorySource(marginal.block).sample())
    start = marginal.at(off_boundary(marginal, x))
    return None if start is None else (search(start, pilot, _REFIT), pilot)


class _Null:
    """The model without some blocks, fitted to the data and then to responses drawn from it."""

    def __init__(self, model: Model, tested: Sequence[int]) -> None:
        solution = model.solution_as(LaplaceSolution)
        self.full = solution.marginal(model, "ranef_test()")[0]
        size = solution.mixed.estimate.likelihood.size
        kept = [i for i in range(len(model.random_designs)) if i not in tested]
        effects = [0 * b for b in model.effects]
        variances = [0 * v for v in model.variances]
        parameters = [
            t.scaled(x, 0.0)
            for t, x in zip(self.full.terms, solution.mixed.parameters, strict=True)
        ]
        self.smaller = None
        theta = solution.mixed.x[:size]
        if kept:
            self.smaller = self.full.with_blocks(kept)
            x = np.concatenate([theta, *(solution.mixed.parameters[i] for i in kept)])
            if (reached := _maximised(self.smaller, x)) is None:
                raise DataError("The likelihood is not finite without these terms.")
            mixed = conclude(*reached, replace(solution.mixed.approximation, joint_errors=False))
            found = mixed.estimate
            self.x = mixed.x
            for j, i in enumerate(kept):
                effects[i] = mixed.effects[j]
                variances[i] = mixed.variances[j]
                parameters[i] = mixed.parameters[j]
        else:
            likelihood = replace(self.full.likelihood, family=refit_family(solution.estimate))
            found = Search().maximum(likelihood, MemorySource(self.full.block), Control(), None)
            self.x = found.maximum.x
        warn_if_stopped(found.maximum.failure)
        warn_if_strayed(solution.estimate, found.likelihood, found.maximum.x)
        self.loglik = found.maximum.value
        self.parameters = parameters
        # From a boundary, a warm start could stay on a plateau that a refit should leave.
        self.warm = None if found.drifts else self.x
        self.model = conditioning(
            replace(model, values=found.values, effects=tuple(effects), variances=tuple(variances)),
            "~ 0",
        )

    def _maximum(self, marginal: Marginal, y: Array, x: Array) -> Maximum | None:
        block = replace(marginal.block, rows=marginal.block.rows.at(y))
        reached = _maximised(replace(marginal, block=block), x)
        return None if reached is None else reached[0].maximum

    def draw(self, rng: np.random.Generator) -> float:
        """The likelihood ratio of one simulated response; NaN if a fit fails."""
        y = draw_again(self.model, rng)
        if not np.isfinite(y).all():
            return math.nan
        if (y == y[0]).all():
            return 0.0
        likelihood = self.full.likelihood
        block = self.full.block
        if self.smaller is None:
            source = MemorySource(replace(block, rows=block.rows.at(y)))
            null: Maximum | None = estimate(likelihood, source, _REFIT, warm=self.warm).maximum
        else:
            null = self._maximum(self.smaller, y, self.x)
        if null is None or null.failure:
            return math.nan
        full = self._maximum(
            self.full, y, np.concatenate([null.x[: likelihood.size], *self.parameters])
        )
        return math.nan if full is None or full.failure else _ratio(full.value, null.value)


def _ratio(full: float, null: float) -> float:
    return 2 * (full - null) if 2 * (full - null) > _ZERO else 0.0


def _boundary_test(statistic: float, df: int) -> _Row:
    """An equal mixture of chi-squares: exact for one variance (Self and Liang, 1987)."""
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0.0
    p_value = (fewer + special.chdtrc(df, statistic)) / 2 if statistic else 1.0
    return _Row(statistic, df, math.nan, float(p_value))


def _f_row(gained: float, df: float, left: float, df_resid: float) -> _Row:
    statistic = (max(gained, 0.0) / df) / (left / df_resid)
    return _Row(statistic, df, df_resid, float(special.fdtrc(df, df_resid, statistic)))


def _f_test(model: Model, full: Marginal, tested: Sequence[int], ratio: float) -> tuple[_Row, str]:
    """Schei's (6.2) for a normal response, and its analogue (6.3) in log-likelihoods for counts."""
    normal = model.family.support == "real"
    if model.family.support == "amount":
        return _Row(), "There is no F test, since it would depend on the response's units."
    if "disp" in model.blueprint.designs or any(z.part or z.times for z in full.random):
        return _Row(), "There is no F test, since it needs independent effects in the mean alone."
    x = full.matrices[0]
    block = full.block
    n = model.nobs
    assert x is not None
    rough = "F is Schei's ratio of log-likelihoods. Its p-value is rough, and often too high."
    levels, effects = model.effects[0].shape
    if not normal and len(full.random) == effects == 1 and x.width < levels < n:
        return _f_row(ratio, levels - x.width, -2 * model.loglik, n - levels), rough
    y = block.rows.y - block.offsets.get(model.mean_name, 0.0)
    kept = [z for i, z in enumerate(full.random) if i not in tested]
    large = residual_squares(x, full.random, y, block.frequencies * block.rows.prior)
    small = large and residual_squares(x, kept, y, block.frequencies * block.rows.prior)
    if not large or not small:
        return _Row(), "There is no F test, since the design is too large to find its rank."
    if not small[1] < large[1] < n:
        return _Row(), "There is no F test, since it would have no degrees of freedom."
    df = large[1] - small[1]
    df_resid = n - large[1]
    if normal:
        return _f_row(small[0] - large[0], df, large[0], df_resid), "The F test is exact."
    return _f_row(ratio, df, -2 * model.loglik, df_resid), rough


def _bootstrap(null: _Null, count: int, seed: Seed, progress: bool | None) -> Array:
    rng = generator(seed)
    turns = bootstrap_bar(range(count), count, progress)
    draws = np.array([null.draw(rng) for _ in turns])
    if failures := int(np.isnan(draws).sum()):
        warn(f"{failures:,} of {count:,} refits failed, and are left out.", ConvergenceWarning)
    return np.asarray(draws[~np.isnan(draws)])


@public
def ranef_test(
    fit: MixedFit,
    term: str | None = None,
    *,
    nsim: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> RanefTest:
    """Test that random effects have no variance: by F, by likelihood ratio and by bootstrap.

    Zero is the edge of a variance's range, so the likelihood ratio is referred to an equal mixture
    of two chi-squares. The bootstrap refers it to its values in data drawn from the model without
    the effects. The F test is that of Schei (2009, section 6.1), and is exact for `lmer`.

    Parameters
    ----------
    fit : fitted model
        From `lmer`, `glmer`, `hglm`, `cpglmm` or `glmm`. If need be, it is refitted by maximum
        likelihood.
    term : str, optional
        A group, as named in `VarCorr`, or a random term such as ``"(0 + x | g)"``. Outside the
        mean, a group has its part's prefix, as in ``"zero_g"``. By default all the groups are
        tested together; or all the smooths, if there are no groups.
    nsim : int, optional
        The bootstrap's draws; 0 for none. The default is 199, or none if weights repeat rows.
    seed : int or Generator, optional
    progress : bool, optional
        Show a progress bar. By default, one appears if the run takes over two seconds.

    Returns
    -------
    RanefTest

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glmer("mdvis ~ xage + (1 | site)", cp.load_data("RandHIE"), family="negbin")
    >>> cp.ranef_test(fit, nsim=0).p_value < 0.001
    True
    """
    if not isinstance(fit, MixedFit):
        raise ArgumentError(
            "ranef_test() needs a fit of lmer, glmer, hglm, cpglmm or glmm, not "
            f"{type(fit).__name__}."
        )
    model = model_of(fit)
    if not model.effects:
        raise ArgumentError("The model has no random effects to test.")
    tested = _tested_blocks(model, term)
    model.rows("ranef_test()")
    repeats = weights_repeat_rows(model)
    count = (
        (0 if repeats else _DEFAULT_DRAWS) if nsim is None else whole("nsim", nsim, 0, 1_000_000)
    )
    if count and repeats:
        raise DataError(
            "The weights act as repeats of rows, and a bootstrap must draw each repeat afresh. "
            "Repeat the rows in the data instead, or give nsim=0."
        )
    best = at_maximum(model)
    if not best.converged:
        warn("The fit did not converge, so these tests may mislead.", ConvergenceWarning)
    warn_if_overstated(model, 'Cap the large losses, or refit cpglmm() with phi="pearson".')
    null = _Null(best, tested)
    ratio = _ratio(best.loglik, null.loglik)
    df = sum(null.full.terms[i].size for i in tested)
    f_row, f_note = _f_test(best, null.full, tested, ratio)
    draws = _bootstrap(null, count, seed, progress)
    simulated = _Row()
    if len(draws):
        simulated = _Row(ratio, p_value=(1 + np.sum(draws >= ratio)) / (1 + len(draws)))
    notes = (
        ("The model was refitted by maximum likelihood." if best is not model else ""),
        f_note,
        f"The likelihood ratio is referred to an equal mixture of chi-squares on {df - 1} and {df} "
        f"df{', which errs high for several parameters' * (df > 1)}.",
        (f"The bootstrap has {len(draws):,} draws." if count else ""),
        ("There is no bootstrap, since the weights act as repeats of rows." if repeats else ""),
    )
    designs = [model.random_designs[i] for i in tested]
    labels = dict.fromkeys(f"{x.term or x.name}{x.where}" for x in designs)
    return RanefTest(
        pd.DataFrame([f_row, _boundary_test(ratio, df), simulated], ["F", "LRT", "bootstrap"]),
        tuple(labels),
        pd.Series(draws, dtype=float),
        tuple(filter(None, notes)),
    )
