"""All 24 models side by side: nesting, twins, failures and premiums."""

import numpy as np
import pandas as pd
import pytest
from bivariate_data import FORMULAS, pairs

import cplm_py as cp

#: Each model, and those that are special cases of it.
NESTED = {
    **dict.fromkeys(("BP-1", "BNB", "BIG", "BLN", "BPR", "BPFR"), ("DP",)),
    **dict.fromkeys(("BP-2", "BZIP-1", "CS"), ("BP-1",)),
    **dict.fromkeys(("BNBR", "BGPR-1", "BGPR-2", "BZIPR"), ("BPR",)),
    **dict.fromkeys(("BZIPFR", "BNBFR"), ("BPFR",)),
    "BZIP-2": ("BZIP-1", "BP-2"),
    "BGPR-P": ("BGPR-1", "BGPR-2"),
    "BZINBR-1": ("BZIPR",),
    "BZINBR-2": ("BZIPR", "BNBR"),
    "BZINBR-P": ("BZINBR-1", "BZINBR-2"),
    "BZINBFR": ("BZIPFR", "BNBFR"),
}


@pytest.fixture(scope="module")
def guarantees():
    return cp.bivreg_rank("N1 ~ 1", "N2 ~ 1", cp.load_data("guarantees"), weights="policies")


@pytest.mark.parametrize("kind", ["mixed", "inflated"])
def test_a_nested_model_never_beats_its_parent(kind):
    table = cp.bivreg_rank(*FORMULAS, pairs(kind)).table
    assert table["converged"].sum() == 24
    assert table["AIC"].round(6).is_monotonic_increasing
    for parent, children in NESTED.items():
        assert table.loc[list(children), "logLik"].max() <= table.loc[parent, "logLik"] + 1e-6


@pytest.mark.parametrize("names", [("BSPR", "BPR"), ("BSGPR", "BGPR-1")])
def test_the_pairs_that_are_one_model_agree(names):
    with pytest.warns(cp.BoundaryWarning):
        one, other = (cp.bivreg(*FORMULAS, pairs("inflated"), model=name) for name in names)
    assert one.loglik == other.loglik
    pd.testing.assert_series_equal(one.coef(), other.coef())


def test_forms_one_and_two_agree_with_no_covariates(guarantees):
    loglik = guarantees.table["logLik"]
    assert loglik["BGPR-1"] == pytest.approx(loglik["BGPR-2"], abs=1e-7)
    assert loglik["BZINBR-1"] == pytest.approx(loglik["BZINBR-2"], abs=1e-7)


def test_a_model_that_fails_is_a_row_with_its_reason(guarantees, tmp_path):
    table = guarantees.table
    assert list(table.index[-2:]) == ["BGPR-P", "BZINBR-P"]
    assert table["note"][-2:].str.contains("P is not identified").all()
    assert table["AIC"].isna().sum() == 24 - len(guarantees.fits) == 2
    assert "no more (0, 0) pairs" in table.loc["BZINBR-2", "note"]
    assert guarantees.best.model == "BNBR"
    guarantees.save(tmp_path / "ranking.cplm")
    assert repr(cp.load(tmp_path / "ranking.cplm")) == repr(guarantees)


def test_ranked_fits_are_those_of_bivreg():
    table = pairs("inflated")
    table.loc[0, "x"] = np.nan
    own = {"dependence": "gumbel", "margins": ["nb1", "gp2"], "inflate": "joint"}
    models = {"plain": "BP-1", "varying": "BZIP-2", "own": own}
    options = {"shock": "~ g", "zero": "~ x", "offset": np.log(table.e)}
    fits = cp.bivreg_rank(*FORMULAS, table, models=models, **options).fits
    assert [fits[name].n_params for name in models] == [6, 9, 10]
    direct = cp.bivreg(*FORMULAS, table, model="BZIP-2", **options)
    pd.testing.assert_series_equal(fits["varying"].coef(), direct.coef())
    for fit in fits.values():
        assert fit.update().loglik == pytest.approx(fit.loglik)


def test_a_rank_that_rests_on_a_bad_fit_is_flagged():
    with pytest.warns(cp.CplmWarning, match="The rank of BPR is in doubt"):
        cp.bivreg_rank(*FORMULAS, pairs("inflated"), models=["DP", "BPR"], constrain=False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"models": ["DP", "BNBB"]}, "Did you mean 'BNB'"),
        ({"models": []}, "models is empty"),
        ({"models": {"a": {"margin": "nb1"}}}, "Did you mean 'margins'"),
        ({"models": ["DP"], "zero": "~ x"}, "zero applies to none"),
    ],
)
def test_bad_rankings(options, words):
    with pytest.raises(cp.ArgumentError, match=words):
        cp.bivreg_rank(*FORMULAS, pairs(), **options)


def test_premiums_are_the_moments_of_the_total():
    ranking = cp.bivreg_rank(*FORMULAS, pairs(), models=["DP", "BNB", "BZIP-1", "BNBFR"])
    profiles = pd.DataFrame({"x": [-1, 1], "g": ["a", "b"]}, ["good", "bad"])
    table = cp.bivreg_premiums(ranking, profiles)
    assert list(table["premium"]) == ["good", "bad"]
    for name, fit in ranking.fits.items():
        law = fit.predict(profiles, "sum")
        k = law.columns.to_numpy()
        np.testing.assert_allclose(table["premium"].loc[name], law @ k, rtol=1e-6)
        np.testing.assert_allclose(table["variance"].loc[name], law @ k**2 - (law @ k) ** 2, 1e-5)
    pd.testing.assert_frame_equal(cp.bivreg_premiums(list(ranking.fits.values()), profiles), table)
    with pytest.raises(cp.ArgumentError, match="must be results of bivreg"):
        cp.bivreg_premiums([table], profiles)
