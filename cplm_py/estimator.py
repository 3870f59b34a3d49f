"""A scikit-learn estimator over the formula fitters."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

import cplm_py
from cplm_py._arguments import choice
from cplm_py._columns import kind_of
from cplm_py._errors import ArgumentError, CplmError, DataError, FormulaError
from cplm_py._types import Array
from cplm_py.fitting.catalogue import ONE_FORMULA_FITTERS
from cplm_py.formula.design import MAX_DENSE_CELLS
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.formula import parse_formula
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Name, names_in, quoted
from cplm_py.formula.table import Table, as_table

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d
except ImportError:
    BaseEstimator, RegressorMixin = (type(name, (), {}) for name in ("Base", "Mixin"))
    check_is_fitted = None

#: The column that holds `y` when the formula has no response of its own to give it to.
_TARGET = ".y"


class FormulaRegressor(RegressorMixin, BaseEstimator):
    """Any fitter of one response as a scikit-learn regressor. It needs the extra ``[sklearn]``.

    Parameters
    ----------
    formula : str
        With `y` given to `fit`, that is the response, and the left-hand side may be left out.
        Otherwise the response is read from `X`. The columns of an array, dense or sparse, are
        ``x0``, ``x1``, ...
    fitter : str
        The name of the fitter. The default picks a Tweedie model to suit the formula.
    link, p, weights, offset, dispformula, family, dist : optional
        The fitter's arguments. `weights` and `offset` are expressions over `X`.
    options : dict, optional
        Any others.

    Attributes
    ----------
    model_ : Fit
        The fitted model, with all its generics.
    coef_ : Series

    Examples
    --------
    >>> import cplm_py as cp
    >>> paid = cp.load_data("clrd")
    >>> model = cp.FormulaRegressor("~ DevelopmentLag", p=1.5, weights="EarnedPremNet")
    >>> model.fit(paid, paid["IncPaid"] / paid["EarnedPremNet"]).predict(paid).shape
    (1760,)
    """

    def __init__(
        self,
        formula: str = "~ .",
        fitter: str = "cplm",
        *,
        link: str | float | None = None,
        p: float | None = None,
        weights: str | None = None,
        offset: str | None = None,
        dispformula: str | None = None,
        family: str | None = None,
        dist: str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if check_is_fitted is None:
            raise CplmError("FormulaRegressor needs scikit-learn: install the extra [sklearn].")
        self.formula = formula
        self.fitter = fitter
        self.link = link
        self.p = p
        self.weights = weights
        self.offset = offset
        self.dispformula = dispformula
        self.family = family
        self.dist = dist
        self.options = options

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the table `X`. `sample_weight` is the fitter's `weights`."""
        table = _table(X)
        if len(table) == 1:
            raise DataError("A model cannot be fitted to 1 sample.")
        fitter = getattr(cplm_py, choice("fitter", self.fitter, ONE_FORMULA_FITTERS))
        named = self.get_params(deep=False)
        arguments = {
            name: x
            for name, x in named.items()
            if x is not None and name not in ("formula", "fitter", "options")
        }
        if sample_weight is not None:
            if self.weights is not None:
                raise ArgumentError("Give weights or sample_weight, not both.")
            arguments["weights"] = np.asarray(sample_weight)
        self.n_features_in_ = len(table.names)
        if hasattr(self, "feature_names_in_"):
            delattr(self, "feature_names_in_")
        if hasattr(X, "columns"):
            self.feature_names_in_ = np.array(table.names, dtype=object)
        if y is None and parse_formula(self.formula, table.names).response is None:
            raise FormulaError(
                "A formula with no response requires y to be passed, but the target y is None."
            )
        formula, data = (self.formula, table) if y is None else _with_target(self.formula, table, y)
        self.model_ = fitter(formula, data, **{"context": {}, **arguments, **(self.options or {})})
        self.coef_ = self.model_.coef()
        return self

    def predict(self, X: Any) -> Array:
        """The expected response. A group that was not in the training rows has no effect."""
        check_is_fitted(self, "model_")
        table = _table(X)
        if _is_matrix(X):
            if len(table.names) != self.n_features_in_:
                raise DataError(
                    f"X has {len(table.names)} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input. Give it the {self.n_features_in_} "
                    "features that fit() was given."
                )
            names = getattr(self, "feature_names_in_", table.names)
            table = replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
        grouped = "allow_new_levels" in inspect.signature(self.model_.predict).parameters
        extra = {"allow_new_levels": True} if grouped else {}
        return np.asarray(self.model_.predict(table, type="response", **extra), dtype=float)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True  # such a row is left out, and its prediction is NaN
        gaussian = self.fitter in ("glm", "lmer", "hglm") and self.family in (None, "gaussian")
        tags.target_tags.positive_only = not gaussian
        return tags


def _is_matrix(X: Any) -> bool:
    """Whether the columns have no names."""
    if isinstance(X, list):
        return not all(isinstance(row, Mapping | str | os.PathLike) for row in X)
    if hasattr(X, "columns") or getattr(getattr(X, "dtype", None), "names", None):
        return False
    return sparse.issparse(X) or hasattr(X, "__array__")


def _checked(check: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """One of scikit-learn's checks, whose words its users know, with this package's error."""
    try:
        return check(*arguments, **options)
    except ValueError as error:
        raise DataError(str(error)) from None


def _table(X: Any) -> Table:
    if not _is_matrix(X):
        return as_table(X)
    if sparse.issparse(X):
        if math.prod(X.shape) > MAX_DENSE_CELLS:
            raise DataError(
                f"X is sparse, and would have over {MAX_DENSE_CELLS:,} cells when made dense. Give "
                "the categories themselves as columns of a table: the formula codes them."
            )
        X = X.toarray()
    # A list's rows may hold both numbers and text.
    matrix = np.asarray(X, dtype=object) if isinstance(X, list) else np.asarray(X)
    matrix = _checked(
        check_array, matrix, dtype=None, ensure_all_finite=False, ensure_min_samples=0
    )
    frame = pd.DataFrame(matrix).infer_objects().add_prefix("x")
    for name, column in frame.items():
        if kind_of(column) == "nested":
            raise ArgumentError(
                f"Each cell of the argument must be a string or a number, but {name} holds lists."
            )
    return as_table(frame)


def _with_target(formula: str, table: Table, y: Any) -> tuple[str, Table]:
    """The formula and table in which `y` is the response."""
    target = np.asarray(y)
    if target.shape[1:] == (1,):
        target = _checked(column_or_1d, target, warn=True)
    if target.shape != (len(table),):
        raise DataError(f"y must have one value for each of the {len(table):,} rows of X.")
    if (own := getattr(y, "name", "")) in table.columns and formula.lstrip().startswith("~"):
        formula = f"{quoted(own)} {formula}"  # so that '.' leaves out X's copy of the response
    parsed = parse_formula(formula, table.names)
    if parsed.response is None:
        name = _TARGET
        text = f"{quoted(_TARGET)} {formula}"
    elif isinstance(node := parse(parsed.response), Name):
        name = node.name
        text = formula
    else:
        # Scores compare predictions with y, so y must be the response on the model's own scale.
        stated = all(x in table.columns for x in names_in(node)) and Evaluator(
            table, Memory()
        ).variable(parsed.response)
        if not isinstance(stated, np.ndarray) or not np.allclose(stated, target, equal_nan=True):
            raise ArgumentError(
                f"The formula's response {parsed.response} is not y. Compute it as y, and leave "
                "the left-hand side empty."
            )
        return formula, table
    return text, replace(table, columns={**table.columns, name: target})
