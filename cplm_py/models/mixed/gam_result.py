"""The result of `gam`, with mgcv's slots, summary and plots."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import flag, number
from cplm_py._errors import ArgumentError
from cplm_py._numbers import format_numbers
from cplm_py._types import Seed
from cplm_py.families.binomial import Quasi
from cplm_py.fitting.smoothing import SmoothingSolution
from cplm_py.inference import mixed_prediction
from cplm_py.inference.intervals import wald_table
from cplm_py.inference.probabilities import count_options, predict_any
from cplm_py.inference.smooths.curves import (
    all_curves,
    chosen_curves,
    curve_table,
    grid_of,
)
from cplm_py.inference.smooths.summary import effective_df, smooth_table, term_table
from cplm_py.inference.smooths.terms import (
    every_coefficient,
    is_parametric,
    named_terms,
    predict_terms,
    predictor_matrix,
    without_terms,
)
from cplm_py.inference.uncertainty import interval_options
from cplm_py.models.mixed import any_family
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import TitledTable, figure, format_p_values, significance_stars
from cplm_py.results.effects import EffectsFit
from cplm_py.results.fit import Fit
from cplm_py.results.mixed_sections import random_section
from cplm_py.results.sections import closing_section, table_section
from cplm_py.results.smooth_plots import check_drawable, draw_smooths, is_drawable, level_table

_PANELS = ("residuals", "qq", "lift", "zeros", "scale", "profile")


@dataclass(frozen=True, eq=False, repr=False)
class GAMSummary(Summary):
    """A summary with mgcv's slots: its two tables, the deviance explained and R-squared."""

    s_table: pd.DataFrame
    dev_expl: float
    r_sq: float

    @property
    def p_table(self) -> pd.DataFrame:
        """The parametric coefficients."""
        return self.coefficients


def _smooth_section(table: pd.DataFrame) -> Section:
    if table.empty:
        return Section()
    shown = pd.DataFrame(
        {name: format_numbers(table[name].round(3), 4) for name in table.columns[:3]}, table.index
    )
    shown["p-value"] = format_p_values(table["p-value"])
    if (table["p-value"] < 0.1).any():
        shown[""] = significance_stars(table["p-value"])
    return Section("Approximate significance of smooth terms:", shown)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAM(EffectsFit):
    """The result of `gam`.

    `loglik` is the likelihood at the fitted curves, and `aic` counts their effective degrees of
    freedom. The parts and the types of `predict` are those of `GLMM`, and mgcv's two.
    """

    _FIRST_SLOTS = ("family", "link", "method", "edf")
    _TABLE_TYPES = ("terms", "lpmatrix")

    @property
    def family(self) -> str:
        """The family's name, as in `glmm` and `glm`."""
        return any_family.name_of(self._model.family)

    @property
    def link(self) -> str:
        """The link's name."""
        return self._model.family.links[self._model.mean_name]

    @property
    def method(self) -> str:
        """The criterion: "REML" or "ML"."""
        return str(self._model.call.options.get("method", "REML"))

    @property
    def criterion(self) -> float:
        """Minus the restricted or marginal log-likelihood, at its least."""
        solution = self._model.solution
        if isinstance(solution, SmoothingSolution) and not solution.not_maximum:
            return -solution.criterion
        return -self.loglik

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom."""
        return effective_df(self._model)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters. Their units are not mgcv's, whose penalties are rescaled."""
        model = self._model
        found = {}
        for curve in all_curves(model):
            variances = [x for i in curve.blocks for x in np.diag(model.variances[i]).tolist()]
            for j, variance in enumerate(variances):
                name = f"{curve.label}{j + 1}" if len(variances) > 1 else curve.label
                found[name] = 1 / variance if variance else math.inf
        return pd.Series(found, dtype=float)

    @property
    def phi(self) -> float:
        """The dispersion: 1 if the family has none, and NaN if it varies."""
        model = self._model
        if "disp" in model.blueprint.designs:
            return math.nan
        return model.pearson or model.phi or 1.0

    @property
    def scale(self) -> float:
        """`phi`, under mgcv's name."""
        return self.phi

    @property
    def p(self) -> float:
        """The Tweedie's index; NaN for another family."""
        return self._model.number("p") if "p" in self._model.parameters else math.nan

    @property
    def null_deviance(self) -> float:
        """The deviance with only the intercept and the offset; NaN if there are several parts."""
        null = self._model.null_deviance
        return math.nan if null is None else null

    def coef(self, part: str | None = None, *, model: str | None = None) -> pd.Series:
        """The parametric coefficients, and then each smooth's. An aliased one is NaN."""
        fixed = super().coef(part, model=model)
        record = self._model
        chosen = part or (None if model == "full" else model)
        names, combination, order = every_coefficient(record, chosen)
        values = record.solution.estimate_of(record, combination)
        values[: len(fixed)] = fixed
        return pd.Series(values[order], names)

    def fixef(self, part: str | None = None) -> pd.Series:
        """The coefficients that have no penalty."""
        return self._model.coef(part)

    @property
    def coefficients(self) -> pd.Series:
        """As ``coef()``."""
        return self.coef()

    def vcov(
        self,
        part: str | None = None,
        *,
        type: str = "model",
        cluster: Any = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """The Bayesian covariance of ``coef(part)``, given the smoothing parameters: mgcv's Vp."""
        fixed = super().vcov(part, type=type, cluster=cluster, model=model)
        record = self._model
        chosen = part or (None if model == "full" else model)
        names, combination, order = every_coefficient(record, chosen)
        matrix = record.solution.covariance_of(record, combination)
        aliased = np.flatnonzero(np.isnan(np.diag(fixed)))
        matrix[aliased] = np.nan
        matrix[:, aliased] = np.nan
        matrix[: len(fixed), : len(fixed)] = fixed
        return pd.DataFrame(matrix[np.ix_(order, order)], names, names)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        exclude: Any = None,
        at: Any = None,
        re_form: Any = None,
        allow_new_levels: bool = False,
        marginal: bool = False,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        uncertainty: bool = False,
        seed: Seed = 0,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """Predictions, by default of the link.

        Parameters
        ----------
        type : str, optional
            ``"terms"`` gives a column for each term, under ``"fit"`` and ``"se"`` with `se_fit`.
            With the offset and the table's ``attrs["constant"]``, the mean's add up to the link.
            ``"lpmatrix"`` gives the columns of the mean's `coef`.
        exclude : str or list of str, optional
            Terms to set to zero, such as ``"s(site)"``. New data need not have the variables of
            an excluded random effect.
        newdata, at, re_form, allow_new_levels, marginal, se_fit, interval, level, uncertainty
            As for a mixed model, and so are `seed`, `offset`, `weights` and `chunksize`.
        """
        options = count_options(self._model, type, at, self._TABLE_TYPES)
        options.update(exclude=exclude, re_form=re_form, allow_new_levels=allow_new_levels)
        options.update(marginal=marginal, se_fit=se_fit, interval=interval, level=level)
        options.update(interval_options(self._model, interval, uncertainty, seed))
        return self._predict(newdata, chunksize, options, {"offset": offset, "weights": weights})

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        exclude = options.pop("exclude")
        if exclude is None and options["type"] not in self._TABLE_TYPES:
            return super()._predict_rows(newdata, supplied, **options)
        if flag("marginal", options.pop("marginal")):
            raise ArgumentError("marginal=True goes with neither exclude nor a table of terms.")
        excluded = [] if exclude is None else named_terms(self._model, exclude, "exclude")
        view = mixed_prediction.conditioning(self._model, options.pop("re_form"))
        view = without_terms(view, excluded)
        new = flag("allow_new_levels", options.pop("allow_new_levels"))
        replay: dict[str, Any] = {"random": view.given, "allow_new_levels": new}
        if options["type"] not in self._TABLE_TYPES:
            return predict_any(view, newdata, supplied, **options, **replay)
        if options["interval"] not in ("none", None) or any(
            x is not None for x in supplied.values()
        ):
            raise ArgumentError(f"type={options['type']!r} takes no interval, offset or weights.")
        se_fit = flag("se_fit", options["se_fit"])
        if options["type"] == "terms":
            return predict_terms(view, newdata, se_fit, excluded, replay)
        if se_fit:
            raise ArgumentError("type='lpmatrix' takes no se_fit: multiply it with vcov().")
        return predictor_matrix(view, newdata, excluded, replay)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """As mgcv's: a Wald test of each term; or, given other fits, each against the next smaller.

        The latter counts effective degrees of freedom, so its p-values are rough.
        """
        if others:
            return super().anova(*others, test=test)
        if test is not None:
            raise ArgumentError("test goes with several fits.")
        return TitledTable.of(term_table(self._model), "Wald tests of each term")

    def summary(self) -> GAMSummary:
        """The summary, laid out as mgcv prints it."""
        model = self._model
        numbers = ", ".join(
            f"{name} = {figure(model.number(name), 4)}"
            for name, parameter in model.parameters.items()
            if parameter.predictor != "disp"
        )
        family = f"{self.family} ({numbers})" if numbers else self.family
        (_, first), *others = model.formulas.items()
        formulas = [first.text, *(f"{name}: {x.text}" for name, x in others)]
        sections = [
            Section(f"Family: {family}\nLink function: {self.link}"),
            Section("\n".join(["Formula:", *formulas])),
        ]
        for part in model.parts():
            where = "" if part.predictor == model.mean_name else f" of the {part.name} part"
            own = wald_table(model, part.name)[is_parametric(model, part.name)]
            sections.append(table_section(own, f"Parametric coefficients{where}:"))
        smooths = smooth_table(model)
        sections.append(_smooth_section(smooths))
        if any(design.term for design in model.random_designs):
            sections += random_section(model, residual=False, smooths=False)
        explained = 1 - self.deviance / self.null_deviance
        r_sq = math.nan if model.r_squared is None else model.r_squared
        fit = [f"R-sq.(adj) = {figure(r_sq, 3)}"]
        if model.one_part:
            fit.append(f"Deviance explained = {figure(100 * explained, 3)}%")
        last = [] if isinstance(model.family, Quasi) else [f"-{self.method} = {self.criterion:.1f}"]
        last += [] if math.isnan(self.phi) else [f"Scale est. = {figure(self.phi)}"]
        last.append(f"n = {model.nobs:.10g}")
        sections += [Section("   ".join(fit) + "\n" + "  ".join(last)), closing_section(model)]
        table = pd.DataFrame(wald_table(model))[is_parametric(model, None)]
        shown = tuple(s for s in sections if s.text or s.table is not None)
        return GAMSummary(table, shown, smooths, explained, r_sq)

    def plot(
        self,
        which: Any = None,
        *,
        level: float = 0.95,
        n: int = 100,
        trans: Any = None,
        rug: bool = True,
        too_far: float = 0.1,
        ax: Any = None,
        seed: Seed = 0,
    ) -> Any:
        """Draw each smooth, centred as in ``predict(type="terms")``, and return the axes.

        Parameters
        ----------
        which : str, int or list, optional
            Smooths by label, covariate or position from 0; or any model's diagnostic panels, such
            as "residuals" and "qq", for which `seed` is.
        level, n, trans, rug, too_far, ax
            As in `plotF`. ``trans=np.exp`` shows a log link's relativities.
        """
        model = self._model
        curves = list(all_curves(model))
        names = [] if which is None else [which] if np.ndim(which) == 0 else list(which)
        if not curves or (names and all(name in _PANELS for name in names)):
            return super().plot(which, ax=ax, seed=seed)
        curves = chosen_curves(curves, which)
        if which is None:
            curves = list(filter(is_drawable, curves)) or curves
        level = number("level", level, 0, 1)
        tables = {}
        for curve in curves:
            check_drawable(curve)
            if curve.is_numeric:
                x = grid_of(curve.spline, n)
                tables[curve] = curve_table(
                    model, curve, x, False, level if x.shape[1] < 2 else None
                )
            else:
                tables[curve] = level_table(model, curve, level)
        far = number("too_far", too_far, 0, 1, closed=True)
        marked = flag("rug", rug)
        return draw_smooths(
            model, tables, level=level, trans=trans, rug=marked, too_far=far, centred=True, ax=ax
        )
