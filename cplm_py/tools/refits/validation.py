"""Cross-validation: scores of each row under a model that was fitted without it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import generator, public, whole
from cplm_py._errors import ArgumentError, CplmError, DataError, warn
from cplm_py._types import Array, BoolArray, IntArray, Seed
from cplm_py.families.base import Rows
from cplm_py.families.binomial import Quasi
from cplm_py.families.jet import Jet
from cplm_py.fitting.model import Model
from cplm_py.fitting.updating import quietly
from cplm_py.formula.frame import Frame
from cplm_py.formula.smooth_terms import Smooth
from cplm_py.formula.values import as_factor, as_numbers
from cplm_py.inference.anova import describe
from cplm_py.inference.lorenz import Curve, shares
from cplm_py.inference.mixed_prediction import normal_additions, unexplained_spreads
from cplm_py.inference.progress import bootstrap_bar
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.checks.rows import complete_value

_FOLDS = 10
_GRID = np.linspace(-8, 8, 33)[:, None]


def _assign_folds(fit: Fit, folds: Any, by: Any, seed: Seed) -> tuple[IntArray, list[Any]]:
    """Each row's fold, and the folds' labels."""
    if isinstance(folds, str) or np.ndim(folds):
        if by is not None:
            raise ArgumentError("folds gives each row's fold, so there is nothing for by to do.")
        given = as_factor(complete_value(fit, "folds", folds)).without_unused()
        if len(given.levels) < 2:
            raise DataError("folds must have at least two values.")
        return given.codes, list(given.levels)
    unit: IntArray = np.arange(len(fit._model.frame("cross_validate()")))
    if by is not None:
        unit = as_factor(complete_value(fit, "by", by)).without_unused().codes
    size = int(unit.max()) + 1
    if size < 2:
        raise DataError("by must have at least two groups.")
    count = whole("folds", min(_FOLDS, size) if folds is None else folds, 2, size)
    return generator(seed).permutation(size)[unit] % count, list(range(1, count + 1))


def _known_levels(model: Model, frame: Frame) -> BoolArray:
    """The rows of the whole fit's frame whose factors' levels a fold's model has seen."""
    known = np.ones(len(frame), dtype=bool)
    factors = dict(model.blueprint.levels)
    for smooth in model.blueprint.smooths.values():
        factors |= smooth.factors if isinstance(smooth, Smooth) else {}
    for label, levels in factors.items():
        known &= as_factor(frame.values[label]).recoded(levels).codes >= 0
    return known


def _held_out_frame(whole_fit: Model, model: Model, chosen: BoolArray) -> Frame:
    """Some of the whole fit's rows, coded as new data for a fold's model."""
    training = whole_fit.rows("cross_validate()")
    frame = whole_fit.frame("cross_validate()")
    assert training.table is not None
    positions = frame.positions[chosen]
    specification = model.blueprint.specification
    supplied = {name: x[chosen] for name, x in frame.extras.items()}
    for name, text in specification.extras.items():
        if text is None and (part := specification.offset_part(name)):
            # An offset that came as an array is what the formula's own offsets leave.
            written = (as_numbers(frame.values[x]) for x in specification.parts[part].offsets)
            supplied[name] = (frame.offsets[part] - sum(written))[chosen]
    # A variable that the formula found among the caller's names is cut up as a column is.
    table = training.table
    arrays = {name: x for name, x in training.context.items() if np.shape(x) == (len(table),)}
    table = replace(table, columns={**arrays, **table.columns})
    return model.blueprint.replay(table.take(positions), supplied=supplied, allow_new_levels=True)


def _log_density(model: Model, frame: Frame, rows: Rows, eta: list[Jet]) -> Array:
    """Each row's log-likelihood, with the effects of any new group integrated out."""
    spreads = {k: x for k, x in unexplained_spreads(model, frame).items() if x.any()}
    spread = spreads.pop(0, np.zeros(1))
    pieces = [
        _over_mean(
            model, rows, [x + added[k] if k in added else x for k, x in enumerate(eta)], spread
        )
        + math.log(weight)
        for added, weight in normal_additions(spreads)
    ]
    return np.asarray(special.logsumexp(pieces, axis=0))


def _over_mean(model: Model, rows: Rows, eta: list[Jet], spread: Array) -> Array:
    """Each row's log-likelihood, integrated over a normal addition to the mean's predictor."""
    if not spread.any():
        return np.asarray(model.family.loglik(rows, eta).value)

    def at(z: Array) -> Array:
        moved = eta[0] + model.solution.from_normal(model, z * spread)
        value = model.family.loglik(rows, [moved, *eta[1:]]).value - z**2 / 2
        return np.where(np.isnan(value), -np.inf, value)

    # One row can pin its effect down closely, so the trapezoid's grid closes in on the peak.
    centre = np.zeros(len(rows))
    scale = np.ones(len(rows))
    for _ in range(8):
        nodes = centre + _GRID * scale
        step = nodes[1] - nodes[0]
        values = np.array([at(z) for z in nodes])
        masses = np.nan_to_num(special.softmax(values, axis=0))
        centre = np.sum(masses * nodes, axis=0)
        width = np.sqrt(np.sum(masses * (nodes - centre) ** 2, axis=0))
        if (width > step).all():
            break
        scale = np.maximum(width, step / 2)
    return np.asarray(special.logsumexp(values, axis=0) + np.log(step / math.sqrt(2 * math.pi)))


def _row_scores(whole_fit: Model, model: Model, chosen: BoolArray) -> dict[str, Array]:
    """Those of the deviance, the log-likelihood and the mean that the family has."""
    frame = _held_out_frame(whole_fit, model, chosen)
    rows = whole_fit.rows("cross_validate()").block.rows.take(chosen)
    family = model.family
    eta = model.predictors(frame)
    scores = {}
    if not isinstance(family, Quasi):
        scores["log_score"] = _log_density(model, frame, rows, eta)
    if len(model.responses) > 1:
        return scores
    scores["mean"] = np.broadcast_to(family.mean(rows, eta).value, len(rows))
    # The whole fit's p or theta puts every fold's deviance on one scale.
    common = [
        x if name in model.blueprint.designs else Jet(whole_fit.values[name][0])
        for name, x in zip(model.values, eta, strict=True)
    ]
    with contextlib.suppress(ArgumentError):  # the family has no deviance
        scores["deviance"] = whole_fit.family.deviance(rows, common) * (whole_fit.phi or 1.0)
    return scores


def _gini(model: Model, mean: Array, chosen: BoolArray) -> float:
    """The index of `gini` against a flat rate: any log link's offset is an exposure."""
    block = model.rows("cross_validate()").block
    logged = model.family.links[model.mean_name] == "log"
    offset = block.offsets.get(model.mean_name, 0.0) if logged else 0.0
    exposure = np.exp(np.broadcast_to(offset, len(block))[chosen])
    weights = (block.frequencies * block.rows.prior)[chosen]
    y = block.rows.y[chosen]
    if len(y) < 2 or not weights @ y > 0:
        return math.nan
    return 100 * Curve.of(mean[chosen] / exposure, shares(exposure, y, weights), True).index()


def _summary(model: Model, scores: Mapping[str, Array], chosen: BoolArray) -> dict[str, float]:
    block = model.rows("cross_validate()").block
    counts = block.frequencies[chosen]
    row = {"n": counts.sum()}
    for name in ("deviance", "log_score"):
        if name in scores:
            row[name] = counts @ scores[name][chosen] / counts.sum()
    if "mean" in scores and model.family.support != "real":
        row["gini"] = _gini(model, scores["mean"], chosen)
    return row


@public
def cross_validate(
    fit: Fit, folds: Any = None, *, by: Any = None, seed: Seed = 0, progress: bool | None = None
) -> pd.DataFrame:
    """Refit without each fold of the rows in turn, and score the rows that were held out.

    Parameters
    ----------
    fit : fitted model
    folds : int, str or array, optional
        How many; by default 10, or one for each group if those are fewer. Or each row's fold.
    by : str or array, optional
        Groups, such as policies or sites, whose rows stay together.
    seed : int or Generator, optional
        With the default, models of the same rows get the same folds.
    progress : bool, optional
        Show a progress bar. By default, one appears if the run takes over two seconds.

    Returns
    -------
    DataFrame
        A row for each fold, and ``"all"``. ``n`` counts the rows scored. ``deviance`` (lower is
        better) and ``log_score`` (the log-likelihood: higher is better) are means for a row, and
        ``gini`` is in percent. A score that the family lacks is left out.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage + disea", cp.load_data("RandHIE").query("site == 1"))
    >>> list(cp.cross_validate(fit, 3))
    ['n', 'deviance', 'log_score', 'gini']
    """
    model = model_of(fit, "cross_validate")
    if model.solution.shrinks:  # a refit would lose the chosen penalty
        raise ArgumentError("A penalised fit is cross-validated by cv_glmnet().")
    frame = model.frame("cross_validate()")
    if model.rows("cross_validate()").table is None:
        raise DataError("cross_validate() needs the model's data, which a bootstrap's refit lacks.")
    fold, labels = _assign_folds(fit, folds, by, seed)
    scores: dict[str, Array] = {}
    scored = np.zeros(len(frame), dtype=bool)
    troubles = {}
    for i, label in enumerate(bootstrap_bar(labels, len(labels), progress, "Folds")):
        subset = np.zeros(len(frame.table_index), dtype=bool)
        subset[frame.positions[fold != i]] = True
        try:
            with quietly():
                trained = model_of(fit.update(subset=subset, **_no_starts(model)))
        except CplmError as error:
            raise DataError(f"The model cannot be fitted without fold {label}. {error}") from error
        if news := [note for note in trained.notes if note not in model.notes]:
            troubles[label] = news[0]
        chosen = (fold == i) & _known_levels(trained, frame)
        scored |= chosen
        for name, values in _row_scores(model, trained, chosen).items() if chosen.any() else ():
            scores.setdefault(name, np.full(len(frame), np.nan))[chosen] = values
    if not scored.any():
        raise DataError(
            "Every held-out row has a level that its fold's model never saw. To predict for new "
            "groups, make their factor a random effect, (1 | g)."
        )
    if not scored.all():
        warn(f"No other fold has the level of {frame.where(~scored)}, so those are not scored.")
    if troubles:
        label, note = next(iter(troubles.items()))
        warn(
            f"{len(troubles)} of {len(labels)} refits gave a warning. Without fold {label}: {note}"
        )
    rows = [_summary(model, scores, scored & (fold == i)) for i in range(len(labels))]
    table = pd.DataFrame([*rows, _summary(model, scores, scored)], [*labels, "all"])
    return TitledTable.of(
        table, f"Held-out scores in {len(labels)} folds\nModel: {describe(model)}"
    )


def _no_starts(model: Model) -> dict[str, None]:
    """Starting values are dropped, since a fold may lack some of the coefficients."""
    return dict.fromkeys({*model.call.options, *model.call.objects} & {"inits", "start"})
