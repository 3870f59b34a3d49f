import numpy as np
import pandas as pd
import pytest
from support import R_VALUES, policies, standard_errors, yip_yau

import cplm_py as cp

DATA = policies()
CASES = [(name, want) for name in ("clrd", "RandHIE") for want in R_VALUES[name]]


@pytest.mark.parametrize(("name", "want"), CASES, ids=range(len(CASES)))
@pytest.mark.filterwarnings("ignore:As in R, F divides")
def test_agrees_with_r(name, want):
    data = cp.load_data(name).iloc[:3000]
    fit = cp.cpglm(want["formula"], data, link=want["link"], weights=want["weights"])
    assert (list(fit.coef().index), fit.df_residual) == (want["names"], want["df"])
    assert fit.loglik == pytest.approx(want["loglik"], abs=1e-5)
    got = {
        "p": fit.p,
        "phi": fit.phi,
        "coef": fit.coef(),
        "deviance": fit.deviance,
        "se": standard_errors(fit),
        "hc0": standard_errors(fit, type="HC0"),
        "clustered": standard_errors(fit, cluster=want["cluster"]),
        "partial": fit.residuals("partial").iloc[0],
        "response_se": fit.predict(data.iloc[:3], se_fit=True)["se"],
        "anova_f": fit.anova()["F"].iloc[1:],
        "drop1_f": cp.drop1(fit, test="F")["F value"].iloc[1:],
    }
    for key, value in got.items():
        np.testing.assert_allclose(value, want[key], rtol=2e-5, err_msg=key)
    for kind, values in want["residuals"].items():
        np.testing.assert_allclose(fit.residuals(kind).iloc[:3], values, rtol=2e-5, err_msg=kind)


def test_the_vignettes_summary():
    da = yip_yau()
    text = repr(cp.cpglm("CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS", data=da))
    for line in (
        "cpglm(formula = CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS, data = da)",
        "CAR_USECommercial  0.12521    0.09299   1.347    0.178",
        "AREAUrban          1.00958    0.14135   7.142 1.16e-12 ***",
        "Estimated dispersion parameter: 7.1348\nEstimated index parameter: 1.4021",
        "Residual deviance: 18332 on 2807 degrees of freedom\nAIC: 10804",
    ):
        assert line in text


@pytest.mark.parametrize("link", ["log", "sqrt", "inverse"])
@pytest.mark.parametrize("c", [1e6, 1e-6])
def test_rescaling_changes_only_units(c, link):
    want = cp.cpglm("y ~ z + a", DATA, link=link)
    fit = cp.cpglm("y ~ z + a", DATA.assign(y=DATA.y * c, z=DATA.z * c), link=link)
    assert fit.p == pytest.approx(want.p, abs=1e-8)
    assert fit.phi == pytest.approx(want.phi * c ** (2 - fit.p), rel=1e-7)
    np.testing.assert_allclose(fit.fitted(), want.fitted() * c, rtol=1e-7)
    t_values = (x.summary().coefficients["t value"].iloc[1:] for x in (fit, want))
    np.testing.assert_allclose(*t_values, rtol=1e-6)


def test_frequency_weights_repeat_rows():
    fit = cp.cpglm("y ~ x + a", DATA, weights=DATA.w, weight_type="frequency")
    want = cp.cpglm("y ~ x + a", DATA.loc[DATA.index.repeat(DATA.w)])
    for slot in ("p", "phi", "loglik", "bic", "deviance", "nobs", "df_residual"):
        assert fit[slot] == pytest.approx(want[slot])
    for options in ({}, {"type": "HC0"}, {"type": "observed"}, {"cluster": "g"}):
        np.testing.assert_allclose(fit.vcov(**options), want.vcov(**options), rtol=1e-6)


def test_an_offset_is_a_weight_when_p_is_fixed():
    with_offset = cp.cpglm("y ~ x", DATA, offset=np.log(DATA.z), p=1.3)
    weighted = cp.cpglm("I(y / z) ~ x", DATA, weights="z^0.7", p=1.3)
    np.testing.assert_allclose(with_offset.coef(), weighted.coef(), rtol=1e-7)
    assert (with_offset.p, with_offset.n_params) == (1.3, 3)
    assert "Fixed index parameter: 1.3" in repr(with_offset)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "L-BFGS-B"},
        {"optimizer": "bobyqa"},
        {"inits": {"beta": [3, -1], "phi": 40, "p": 1.9}},
        {"control": {"max.iter": 50, "bound.p": [1.2, 1.6]}},
    ],
)
def test_other_routes_reach_the_same_maximum(options):
    fit = cp.cpglm("y ~ x", DATA, **options)
    assert fit.converged and fit.loglik == pytest.approx(cp.cpglm("y ~ x", DATA).loglik, abs=1e-5)


def test_trace_prints(capsys):
    cp.cpglm("y ~ x", DATA, control={"trace": 1})
    assert "0: log-likelihood" in capsys.readouterr().out


def test_the_later_of_dependent_columns_is_aliased():
    table = DATA.assign(twice=2 * DATA.x + 1)
    fit, want = cp.cpglm("y ~ x + twice + a", table), cp.cpglm("y ~ x + a", table)
    pd.testing.assert_frame_equal(fit.vcov().drop(index="twice", columns="twice"), want.vcov())
    assert np.isnan(fit.coef()["twice"]) and fit.vcov()["twice"].isna().all()
    assert fit.aic == pytest.approx(want.aic) and "singularities (1): twice" in repr(fit)
    np.testing.assert_allclose(fit.predict(table, se_fit=True), want.predict(table, se_fit=True))
    with pytest.warns(cp.CplmWarning, match="does not determine the prediction for 2 rows"):
        fit.predict(table.iloc[:2].assign(twice=7.0))


def with_value(column, row, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index == row, value)})


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (with_value("y", 4, -1), {}, r"y is negative in 1 row \(4\)"),
        (with_value("y", 4, np.inf), {}, r"y is infinite in 1 row \(4\)"),
        (with_value("x", 9, -np.inf), {}, r"x is infinite in 1 row \(9\)"),
        (DATA.assign(y=3.0), {}, "constant"),
        (DATA.assign(y=0), {}, "zero in all 400 rows"),
        (DATA.assign(y=DATA.a), {}, "response y must be numeric"),
        (DATA.iloc[:40].assign(y=np.exp(DATA.x)), {}, "fits the response exactly"),
        (
            with_value("w", 2, -1),
            {"weights": "w"},
            r"weights is negative or infinite in 1 row \(2\)",
        ),
        (with_value("z", 2, 0), {"offset": "log(z)"}, "infinite in 1 row.*log of zero"),
        (DATA, {"offset": "1000 * z"}, "Did you mean its log"),
        (DATA, {"weights": [1, 2]}, "weights has 2 values"),
        (DATA, {"weights": DATA.w[::-1]}, "another order"),
        (DATA, {"subset": "x > 99"}, "No rows are left"),
        (DATA, {"subset": "w"}, "true or false"),
        (DATA.assign(x=np.nan), {}, r"missing values \(x in 400\)"),
        (DATA.iloc[:0], {}, "no rows"),
        (DATA.drop_duplicates("a"), {}, "4 columns for 3 rows"),
        (DATA.rename(columns={"x": "X"}), {}, "no column 'x'. Did you mean 'X'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data(data, options, words):
    with pytest.raises(cp.DataError, match=words):
        cp.cpglm("y ~ x + a", data, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wieghts": "w"}, "Did you mean 'weights'"),
        ({"link": "sqr"}, "Did you mean 'sqrt'"),
        ({"control": {"maxiter": 3}}, "Did you mean 'max_iter'"),
        ({"p": 2}, r"p must be a number in \(1, 2\)"),
        ({"bound_p": (1.8, 1.2)}, "must increase"),
        ({"inits": {"beta": [1]}}, "must be 4 finite"),
        ({"contrasts": {"aa": "contr.sum"}}, "Did you mean 'a'"),
        ({"contrasts": {"a": np.eye(2)}}, "row for each of the levels"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(cp.ArgumentError, match=words):
        cp.cpglm("y ~ x + a", DATA, **options)


@pytest.mark.parametrize("level", ["u", "v"])
def test_a_level_with_no_positive_response_is_named(level):
    with pytest.warns(cp.BoundaryWarning, match=f"No response is positive for a = '{level}'"):
        fit = cp.cpglm("y ~ x + a", DATA.assign(y=DATA.y * (DATA.a != level)))
    rest = cp.cpglm("y ~ x + a", DATA[DATA.a != level])
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-6)
    ends = np.sort(np.abs(fit.confint("av", method="profile").iloc[0]))
    assert 3 < ends[0] < 20 and ends[1] == np.inf


def test_separation_by_a_covariate_is_named():
    with pytest.warns(cp.BoundaryWarning, match="separation.*flag to -Inf"):
        cp.cpglm("y ~ x + flag", DATA.assign(flag=(DATA.y == 0) * (DATA.g < 5) * 1.0))


def test_p_at_a_bound_and_stopping_short_are_reported():
    with pytest.warns(cp.BoundaryWarning, match="upper bound, 1.2"):
        assert cp.cpglm("y ~ x", DATA, bound_p=(1.1, 1.2)).p == 1.2
    with pytest.warns(cp.ConvergenceWarning, match="max_iter = 1"):
        fit = cp.cpglm("y ~ x", DATA, control={"max_iter": 1})
    assert not fit.converged and "did not converge" in repr(fit)


def test_a_maximum_at_the_edge_of_the_link_is_reported():
    table = DATA.assign(y=DATA.y * (DATA.x > -1))
    with pytest.warns(cp.ConvergenceWarning, match="edge of this link's range"):
        assert cp.cpglm("y ~ x", table, link="identity").fitted().min() < 1e-4
