import numpy as np
import pytest
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator
from support import policies

import cplm_py as cp

DATA = policies()
X = DATA.drop(columns="y")


@pytest.mark.parametrize(
    ("formula", "table", "y"),
    [
        ("~ x + a", X, DATA.y),
        ("loss ~ x + a", X, DATA.y.to_numpy()),
        ("y ~ x + a", DATA, None),
        ("I(y / 1) ~ x + a", DATA, DATA.y),
        ("~ .", X[["x", "a"]].to_numpy(), DATA.y),
    ],
)
def test_fits_the_same_model_as_the_fitter(formula, table, y):
    model = cp.FormulaRegressor(formula, "cpglm").fit(table, y, sample_weight=DATA.w)
    want = cp.cpglm("y ~ x + a", DATA, weights="w").fitted()
    np.testing.assert_allclose(model.predict(table), want)


def test_grid_search_finds_the_true_terms():
    grid = {"formula": ["~ z", "~ x + a"], "p": [1.3, 1.6]}
    search = GridSearchCV(cp.FormulaRegressor(), grid, cv=3, error_score="raise").fit(X, DATA.y)
    assert search.best_params_["formula"] == "~ x + a"
    assert search.best_estimator_.model_.p == search.best_params_["p"]


@pytest.mark.filterwarnings("ignore::cplm_py.BoundaryWarning")
def test_cross_validation_with_groups_unseen_in_training():
    table = DATA.sort_values("g")
    scores = cross_val_score(
        cp.FormulaRegressor("y ~ x + a + (1|g)"), table, table.y, cv=2, error_score="raise"
    )
    assert (scores > 0).all()


def test_a_transformed_response_must_be_y():
    with pytest.raises(cp.ArgumentError, match="is not y"):
        cp.FormulaRegressor("I(y / z) ~ x").fit(DATA, DATA.y)


def test_the_response_is_no_feature_and_arrays_keep_their_width():
    assert list(cp.FormulaRegressor().fit(DATA[["x", "y"]], DATA.y).coef_.index) == [
        "(Intercept)",
        "x",
    ]
    model = cp.FormulaRegressor("~ x0").fit(X[["x", "z"]].to_numpy(), DATA.y)
    with pytest.raises(cp.DataError, match="the 2 features"):
        model.predict(X[["z"]].to_numpy())


EXACT = "Its response is fitted exactly, which leaves no dispersion to estimate."
WIDE = "Its design has more columns than rows, and the fit has no penalty."
#: The checks that cannot pass, as docs/saved-models.md lists them.
EXCEPTIONS = {
    "check_sample_weights_shape": EXACT,
    "check_sample_weights_not_overwritten": EXACT,
    "check_sample_weight_equivalence_on_dense_data": WIDE,
    "check_sample_weight_equivalence_on_sparse_data": WIDE,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_checks_of_scikit_learn():
    results = check_estimator(cp.FormulaRegressor(), expected_failed_checks=EXCEPTIONS)
    failures = {x["check_name"]: x["exception"] for x in results if x["status"] == "xfail"}
    assert failures.keys() == EXCEPTIONS.keys()
    assert all(isinstance(error, cp.DataError) for error in failures.values())


def test_it_follows_a_one_hot_encoder():
    model = make_pipeline(OneHotEncoder(drop="first"), cp.FormulaRegressor(p=1.5))
    found = model.fit(X[["a", "b"]], DATA.y).predict(X[["a", "b"]])
    np.testing.assert_allclose(found, cp.cpglm("y ~ a + b", DATA, p=1.5).fitted(), 1e-6)


def test_an_array_takes_the_names_of_the_training_table():
    with pytest.warns(DataConversionWarning):
        model = cp.FormulaRegressor(p=1.5).fit(X[["x", "a"]], DATA[["y"]])
    np.testing.assert_array_equal(model.predict(X[["x", "a"]].to_numpy()), model.predict(X))
