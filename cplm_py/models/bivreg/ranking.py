"""Many bivariate models side by side: their ranks, and their premiums."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cplm_py._arguments import flag, options, public
from cplm_py._errors import ArgumentError, CplmError, DataError, warn
from cplm_py.engines.control import Control
from cplm_py.fitting.checks import check_offset
from cplm_py.fitting.model import Model
from cplm_py.fitting.request import Request
from cplm_py.fitting.updating import quietly
from cplm_py.formula.formula import Formula
from cplm_py.formula.table import as_table
from cplm_py.models.bivreg.composition import MODELS, Composition, compose
from cplm_py.models.bivreg.fitter import fit_composition
from cplm_py.models.bivreg.result import BivReg
from cplm_py.models.bivreg.rows import SharedRows, parts_of, read_formulas
from cplm_py.models.bivreg.search import search_of, with_progress
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.results.result import Analysis

_KEYS = ("model", "dependence", "margins", "mixing", "inflate")
#: The ranking's arguments that go to every model as they are.
_COMMON = ("weights", "offset", "subset", "na_action", "contrasts", "control", "context")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BivRegRanking(Analysis):
    """The result of `bivreg_rank`.

    Attributes
    ----------
    fits : dict
        Each model that could be fitted, by name, best first.
    """

    fits: Mapping[str, BivReg]
    _failures: Mapping[str, tuple[str, str]]  # by name: the model in words, and the reason

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model, by increasing AIC. `note` has its warnings, or why it failed."""
        rows: dict[str, tuple[Any, ...]] = {
            name: (
                search_of(x._model).composition.title,
                x.n_params,
                x.loglik,
                x.aic,
                x.bic,
                x.converged,
                " ".join(x._model.notes),
            )
            for name, x in self.fits.items()
        }
        for name, (title, reason) in self._failures.items():
            rows[name] = title, *[math.nan] * 4, False, reason
        columns = ["description", "Df", "logLik", "AIC", "BIC", "converged", "note"]
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), columns)
        table.insert(4, "dAIC", table["AIC"] - table["AIC"].min())
        return table

    @property
    def best(self) -> BivReg:
        """The fit with the least AIC."""
        if not self.fits:
            raise DataError("No model could be fitted; table['note'] gives the reasons.")
        return next(iter(self.fits.values()))

    def summary(self) -> Summary:
        """The table, followed by each model's notes."""
        table = self.table
        shown = table[["Df", "logLik", "AIC", "dAIC", "BIC"]].map("{:.2f}".format)
        shown["Df"] = table["Df"].map("{:.0f}".format)
        width = table["description"].str.len().max()
        shown["Model".ljust(width)] = table["description"].str.ljust(width)
        notes = [f"{name}: {note}" for name, note in table["note"].items() if note]
        sections = [
            Section("Bivariate count models, best first by AIC", shown.replace("nan", "")),
            notes_section(notes),
        ]
        return summary_of(table, sections)


def _candidates(models: Any) -> dict[str, dict[str, Any]]:
    """The arguments of `bivreg` that choose each model, by its name in the table."""
    if not isinstance(models, Mapping):
        names = (
            MODELS if models is None else models if isinstance(models, list | tuple) else [models]
        )
        models = {str(name): name for name in names}
    if not models:
        raise ArgumentError("models is empty.")
    return {
        str(name): options(f"models[{name!r}]", x, _KEYS)
        if isinstance(x, Mapping)
        else {"model": x}
        for name, x in models.items()
    }


def _applicable(request: Request, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """A model's own arguments, and those of the ranking that apply to it."""
    found = compose(chosen)
    takes = {
        "shock": found.varying_shock or (found.dependence == "shock" and "model" not in chosen),
        "zero": bool(found.zeros),
        "constrain": found.dependence == "sarmanov",
    }
    given = request.call.options
    return {**chosen, **{name: given[name] for name in takes if takes[name] and name in given}}


def _formulas(request: Request, arguments: Mapping[str, Any]) -> dict[str, Formula]:
    optional = {"shock", "zero"} - set(arguments)
    return {name: x for name, x in request.formulas.items() if name not in optional}


def _as_called(model: Model, request: Request, arguments: Mapping[str, Any]) -> BivReg:
    """The fit, as if `bivreg` had been called for it."""
    training = model.rows("A ranking")
    call = replace(
        model.call,
        function="bivreg",
        options={**arguments, **{k: x for k, x in model.call.options.items() if k in _COMMON}},
        objects={k: x for k, x in model.call.objects.items() if k in _COMMON},
    )
    training = replace(
        training, objects={k: x for k, x in training.objects.items() if k in _COMMON}
    )
    formulas = _formulas(request, arguments)
    return BivReg(_model=replace(model, call=call, formulas=formulas, training=training))


@public
def bivreg_rank(
    first: str,
    second: str,
    data: Any,
    *,
    models: Sequence[str] | Mapping[str, Any] | None = None,
    shock: str | None = None,
    zero: str | None = None,
    constrain: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    progress: bool = False,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> BivRegRanking:
    """Fit many models of two counts to the same rows, and rank them by AIC.

    A model that cannot be fitted is a row with its reason, and a fit's warnings go to its row too.

    Parameters
    ----------
    first, second : str
        The two counts' formulas.
    data : table or path
    models : list or dict, optional
        Names that `bivreg` takes as `model`; by default all 24. A dict goes from your own label to
        such a name, or to a dict of `dependence`, `margins`, `mixing` and `inflate`.
    shock, zero, constrain
        As in `bivreg`, for the models that have a shock with covariates, a zero part, or
        Sarmanov's dependence.
    weights, offset, subset, na_action, contrasts, control, context
        As in `bivreg`.
    progress : bool
        Show a progress bar.

    Returns
    -------
    BivRegRanking

    Examples
    --------
    >>> import cplm_py as cp
    >>> claims, models = cp.load_data("guarantees"), ["DP", "BP-1", "BNB"]
    >>> ranking = cp.bivreg_rank("N1 ~ 1", "N2 ~ 1", claims, models=models, weights="policies")
    >>> ranking.table["AIC"].round().to_dict()
    {'BNB': 8162.0, 'BP-1': 8723.0, 'DP': 8888.0}
    """
    request = Request(
        bivreg_rank,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )
    if read_formulas(request, first, second, shock, zero):
        raise ArgumentError("In a ranking, give the terms of the zero parts as zero='~ z'.")
    flag("constrain", constrain)
    settings = Control.parse(control)[0]
    arguments = {name: _applicable(request, x) for name, x in _candidates(models).items()}
    for name in {"shock", "zero", "constrain"} & set(request.call.options):
        if not any(name in own for own in arguments.values()):
            raise ArgumentError(f"{name} applies to none of these models.")
    compositions = {name: compose(x) for name, x in arguments.items()}
    parts = {
        name: parts_of(x, _formulas(request, arguments[name])) for name, x in compositions.items()
    }
    rows = SharedRows.of(request, list(parts.values()))
    any_name = next(iter(parts))  # every model has the same offsets for the two counts
    check_offset(compositions[any_name].family(), rows.training_for(parts[any_name]))
    done: dict[tuple[Composition, bool], Model] = {}  # some models have two names
    fits = {}
    failures = {}
    for name in with_progress(list(compositions), "Models", flag("progress", progress)):
        composition = compositions[name]
        key = composition, "shock" in arguments[name]
        try:
            if key not in done:
                with quietly():
                    training = rows.training_for(parts[name])
                    done[key] = fit_composition(request, training, composition, settings)
            fits[name] = _as_called(done[key], request, arguments[name])
        except CplmError as error:
            failures[name] = composition.title, str(error)
    ranked = dict(sorted(fits.items(), key=lambda item: round(item[1].aic, 6)))
    if doubtful := [
        name for name, fit in ranked.items() if not fit.converged or fit._model.not_maximum
    ]:
        warn(f"The rank of {', '.join(doubtful)} is in doubt: table['note'] says why.")
    return BivRegRanking(_call=request.call, fits=ranked, _failures=failures)


def _by_name(fits: Any) -> Mapping[str, BivReg]:
    fits = fits.fits if isinstance(fits, BivRegRanking) else fits
    listed = list(
        fits.values()
        if isinstance(fits, Mapping)
        else fits
        if isinstance(fits, list | tuple)
        else [fits]
    )
    if not listed or not all(isinstance(fit, BivReg) for fit in listed):
        raise ArgumentError("fits must be results of bivreg(), or the result of bivreg_rank().")
    if isinstance(fits, Mapping):
        return fits
    names = [fit.model or search_of(fit._model).composition.title for fit in listed]
    if len(set(names)) < len(names):
        names = [f"{i}: {name}" for i, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


@public
def bivreg_premiums(fits: Any, profiles: Any, *, offset: Any = None) -> pd.DataFrame:
    """Each model's premium for each profile, with the variance of the total number of claims.

    The premium is the expected total of the two counts: the pure premium if a claim costs one.

    Parameters
    ----------
    fits : BivRegRanking, BivReg, or list or dict of BivReg
    profiles : table
        A row of covariates for each profile. Its index labels the columns.
    offset : str, number or array, optional
        In place of the fits' own `offset`; 0 prices one unit of exposure.

    Returns
    -------
    DataFrame
        A row for each model. ``table["premium"]`` and ``table["variance"]`` each have a column
        for each profile.

    Examples
    --------
    >>> import cplm_py as cp
    >>> visits, models = cp.load_data("RandHIE"), ["DP", "BNB"]
    >>> ranking = cp.bivreg_rank("mdvis ~ female", "notmdvis ~ female", visits, models=models)
    >>> cp.bivreg_premiums(ranking, {"female": [0, 1]})["premium"].round(2).loc["DP"].tolist()
    [2.98, 4.07]
    """
    named = _by_name(fits)
    table = as_table(profiles)
    blocks = {
        label: pd.DataFrame(
            {name: x.predict(table, kind, offset=offset) for name, x in named.items()}
        ).T
        for label, kind in (("premium", "total"), ("variance", "total_variance"))
    }
    return pd.concat(blocks, axis=1, names=[None, "profile"]).rename_axis(index="model")
