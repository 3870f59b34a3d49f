import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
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
        ("~ .", X[["x", "a"]].to_numpy(), DATA[["y"]]),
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
