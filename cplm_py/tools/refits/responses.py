"""One model for each of many responses, such as genes or taxa."""

from __future__ import annotations

import inspect
import itertools
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, public, whole
from cplm_py._columns import as_series
from cplm_py._errors import (
    ArgumentError,
    CplmError,
    DataError,
    FormulaError,
    collected_warnings,
    listing,
    suggestion,
    warn,
)
from cplm_py._types import Array, IntArray
from cplm_py.fitting.call import caller_scope
from cplm_py.fitting.catalogue import ONE_FORMULA_FITTERS, fitter_named
from cplm_py.fitting.model import Model
from cplm_py.fitting.request import Inherited
from cplm_py.fitting.shared_design import Built, OneOfMany
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Operation, deparse, names_in, quoted
from cplm_py.formula.table import Table, as_table
from cplm_py.inference.progress import bootstrap_bar
from cplm_py.results.fit import model_of

#: Other processes are started only if the work that is left would take this many seconds.
_WORTH_SHARING = 5.0
#: That is judged after this many seconds of fits.
_TIMED = 0.05
#: They get it in batches of about this many seconds.
_BATCH = 0.25


class _Outcome(NamedTuple):
    """What is kept of one response's fit."""

    message: str
    terms: Sequence[str] = ()
    #: A row for each term: its estimate, its standard error, and its test's degrees of freedom.
    numbers: Array = np.empty((0, 3))
    statistics: Mapping[str, float] = {}
    error: type[Exception] | None = None


def _outcome(model: Model, terms: list[str], positions: IntArray, message: str) -> _Outcome:
    estimates = np.concatenate(list(model.values.values()))[positions]
    errors = np.sqrt(np.diag(model.covariance)[positions])
    df = np.full(len(terms), np.nan if model.solution.samples else model.test_df)
    statistics = {"nobs": model.nobs, "logLik": model.loglik}
    statistics |= {name: model.number(name) for name in model.free_parameters}
    return _Outcome(message, terms, np.array([estimates, errors, df]).T, statistics)


@dataclass(frozen=True, eq=False)
class _Job:
    """Everything but the response."""

    fitter: str
    left: str  # in which a dot is the response
    right: str
    covariates: Table
    options: Mapping[str, Any]
    built: list[Built] = field(default_factory=list)
    #: By the designs' columns, `Model.places`, which takes a tenth as long as a small fit.
    places: dict[object, tuple[list[str], IntArray]] = field(default_factory=dict)

    def coefficients(self, model: Model) -> tuple[list[str], IntArray]:
        key = tuple(design.names for design in model.blueprint.designs.values())
        if key not in self.places:
            found = model.places()
            self.places[key] = list(found.index), found.to_numpy()
        return self.places[key]

    def one(self, name: str, column: Any) -> _Outcome:
        table = self.covariates
        # A response that is also a covariate leaves the formula, so its design is its own.
        built = [] if name in table.columns else self.built
        columns = {**table.columns, name: column}
        data = OneOfMany(columns, table.index, table.repeated, table.doubts, name, built)
        left = re.sub(r"(?<![\w.])\.(?![\w.])", lambda _: quoted(name), self.left)
        try:
            with collected_warnings() as warnings:
                fit = fitter_named(self.fitter)(f"{left} ~ {self.right}", data, **self.options)
            model = model_of(fit, "fit_each")
            message = " ".join(text for text, _ in warnings)
            if not model.converged:
                return _Outcome(message)
            return _outcome(model, *self.coefficients(model), message)
        except CplmError as error:
            return _Outcome(str(error), error=type(error))
        except Exception as error:  # whatever one response does, the others are still wanted
            return _Outcome(f"{type(error).__name__}: {error}")

    def some(self, responses: Sequence[tuple[str, Any]]) -> list[_Outcome]:
        with np.errstate(all="ignore"):
            return [self.one(*response) for response in responses]


def _outcomes(
    job: _Job, responses: list[tuple[str, Any]], n_jobs: int | None
) -> Iterator[_Outcome]:
    """In order. The first are fitted here, which shows whether the rest are worth sharing out."""
    import joblib

    workers = joblib.cpu_count() if n_jobs is None else n_jobs
    yield job.one(*responses[0])  # not timed, since it also pays for imports and the design
    start = time.perf_counter()
    for done, response in enumerate(responses[1:], 1):
        yield job.one(*response)
        elapsed = time.perf_counter() - start
        left = len(responses) - done - 1
        if workers > 1 and left > 1 and elapsed > _TIMED and left * elapsed / done > _WORTH_SHARING:
            size = max(1, int(_BATCH * done / elapsed))
            batches = (responses[i : i + size] for i in range(done + 1, len(responses), size))
            run = joblib.Parallel(min(workers, left), return_as="generator", batch_size=1)
            yield from itertools.chain.from_iterable(run(map(joblib.delayed(job.some), batches)))
            return


def _sides(formula: Any) -> tuple[str, str]:
    """The left of a formula, in which a dot is the response, and its right."""
    tree = parse(formula) if isinstance(formula, str) else None
    if not isinstance(tree, Operation) or tree.operator != "~":
        raise FormulaError("formula must be a string such as '~ x', or 'log(.) ~ x'.")
    *left, right = tree.operands
    if left and "." not in names_in(left[0]):
        raise FormulaError(
            "The responses come from responses=, so write '~ x', or with a dot for each of them, "
            "'log(.) ~ x'."
        )
    return deparse(left[0]) if left else ".", deparse(right)


def _response_columns(responses: Any, table: Table) -> list[tuple[str, Any]]:
    """Columns of the data by name, or those of another table of the same rows."""
    if isinstance(responses, np.ndarray) and responses.ndim == 2:
        responses = pd.DataFrame(responses, table.index if len(responses) == len(table) else None)
    listed = isinstance(responses, str | list | tuple | pd.Index | pd.Series | np.ndarray)
    source = table if listed else as_table(responses)
    names = [str(x) for x in np.ravel(responses)] if listed else source.names
    if len(source) != len(table):
        raise DataError(
            f"responses has {len(source):,} rows and the data have {len(table):,}. It needs a "
            "column for each response, and a row for each of the data's."
        )
    if isinstance(responses, pd.DataFrame) and not source.index.equals(table.index):
        raise DataError("responses and the data have different row labels. Align them first.")
    for name in names:
        if name not in source.columns:
            raise DataError(f"There is no column {name!r}.{suggestion(name, source.names)}")
    index = pd.Index(names)
    if repeated := sorted({*index[index.duplicated()], *source.repeated.intersection(names)}):
        raise ArgumentError(f"Each response must be given once: {listing(repeated)}.")
    if not names:
        raise ArgumentError("Give at least one response.")
    columns = (as_series(source.columns[name]) for name in names)
    # Bare arrays are several times quicker to send to another process, and to read.
    return [
        (name, x.to_numpy() if isinstance(x.dtype, np.dtype) else x)
        for name, x in zip(names, columns, strict=True)
    ]


def _job(
    fitter: Any, formula: Any, table: Table, responses: set[str], options: Mapping[str, Any]
) -> _Job:
    name = choice("fitter", getattr(fitter, "__name__", fitter), ONE_FORMULA_FITTERS)
    valid = set(inspect.signature(fitter_named(name)).parameters) - {"formula", "data", "chunksize"}
    for option in options:
        if option not in valid:
            raise ArgumentError(
                f"fit_each() cannot give {name}() the argument {option!r}."
                + suggestion(option, [*valid, "n_jobs", "progress"])
            )
    left, right = _sides(formula)
    text = " ".join([formula, *(x for x in options.values() if isinstance(x, str))])
    words = {*re.findall(r"[\w.]+", text), *re.findall(r"\w+", text), *re.findall("`(.*?)`", text)}
    # Other processes cannot see the caller's names, so those that the call may use go with it.
    scope = caller_scope() if options.get("context") is None else options["context"]
    context = Inherited({x: scope[x] for x in words - set(table.names) if x in scope})
    context.data_name = "data"
    columns = {x: table.columns[x] for x in table.names if x not in responses or x in words}
    covariates = Table(columns, table.index, table.repeated, table.doubts)
    return _Job(name, left, right, covariates, {**options, "context": context})


def _q_values(p: pd.Series) -> pd.Series:
    """Benjamini and Hochberg's (1995) adjustment of the p-values that there are."""
    from scipy.stats import false_discovery_control

    known = p.dropna()
    return pd.Series(false_discovery_control(known), known.index).reindex(p.index)


def _table(names: Sequence[str], outcomes: Sequence[_Outcome]) -> pd.DataFrame:
    sizes = [len(x.terms) or 1 for x in outcomes]
    blank = np.full((1, 3), np.nan)
    estimate, error, df = np.vstack([x.numbers if x.terms else blank for x in outcomes]).T
    statistic = np.where(np.isnan(df), np.nan, estimate / error)
    table = pd.DataFrame(
        {
            "response": np.repeat(names, sizes),
            "term": [term for x in outcomes for term in x.terms or [""]],
            "estimate": estimate,
            "std.error": error,
            "statistic": statistic,
            "p.value": 2 * special.stdtr(df, -np.abs(statistic)),
        }
    )
    table["q.value"] = table.groupby("term")["p.value"].transform(_q_values)
    table["term"] = table["term"].mask(table["term"] == "")
    each = pd.DataFrame([{"nobs": np.nan, "logLik": np.nan, **x.statistics} for x in outcomes])
    each["message"] = [x.message for x in outcomes]
    return table.join(each.loc[each.index.repeat(sizes)].reset_index(drop=True))


@public
def fit_each(
    fitter: Callable[..., Any] | str,
    formula: str,
    data: Any,
    responses: Any,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit one model to each of many responses, with the design built once and on every core.

    Parameters
    ----------
    fitter : function or str
        Any fitter of one formula, such as ``cp.cpglm`` or ``"glmer"``.
    formula : str
        One-sided, as ``"~ x + (1 | id)"``; or with a dot for the response, as ``"log(.) ~ x"``.
    data : table or path
    responses : list of str, or table
        Columns of `data`, or a table or matrix with a column for each response.
    n_jobs : int, optional
        The most processes to use; by default one for each core. A short run uses only this one.
    progress : bool, optional
        Show a progress bar. By default, one appears if the run takes over two seconds.
    **options
        The fitter's other arguments, such as `family` or `offset`.

    Returns
    -------
    DataFrame
        A row for each response and coefficient: `tidy`'s columns; ``q.value``, the false discovery
        rate among the responses' tests of that term; ``nobs``, ``logLik`` and such as ``phi`` and
        ``p``; and any warnings as ``message``. A response that fails has one row, which says why.

    Examples
    --------
    >>> import cplm_py as cp
    >>> table = cp.fit_each(cp.cpglm, "~ female", cp.load_data("RandHIE"), ["drugdol", "suppdol"])
    >>> table.query("term == 'female'")["response"].tolist()
    ['drugdol', 'suppdol']
    """
    table = as_table(data)
    columns = _response_columns(responses, table)
    names = [name for name, _ in columns]
    job = _job(fitter, formula, table, set(names), options)
    workers = None if n_jobs is None else whole("n_jobs", n_jobs, 1)
    outcomes = list(bootstrap_bar(_outcomes(job, columns, workers), len(names), progress, "Fits"))
    failed = [name for name, x in zip(names, outcomes, strict=True) if not x.statistics]
    first = outcomes[0]
    alike = all(x.error is first.error for x in outcomes)
    if alike and first.error and issubclass(first.error, ArgumentError | FormulaError):
        raise first.error(first.message)  # the call is at fault, and not a response
    if failed:
        warn(
            f"{len(failed):,} of {len(names):,} responses could not be fitted ({listing(failed)}). "
            "The column message says why."
        )
    if doubted := [
        name for name, x in zip(names, outcomes, strict=True) if x.statistics and x.message
    ]:
        warn(
            f"{len(doubted):,} of {len(names):,} fits gave a warning ({listing(doubted)}). Read "
            "the column message before trusting them."
        )
    return _table(names, outcomes)
