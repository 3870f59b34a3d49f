"""The warnings that the models of two responses give in place of a misleading number."""

import numpy as np
import pandas as pd
import pytest
from bivariate_data import FORMULAS, pairs
from freqsev_support import fit_panel, panel

import cplm_py as cp

FITTERS = {
    "copreg": lambda d: cp.copreg("I(cost / count) ~ 1", "count ~ 1", d, offset="days"),
    "freqsev": lambda d: fit_panel(d, offset="days"),
    "bivreg": lambda d: cp.bivreg("count ~ 1", "other ~ offset(days)", d, model="DP"),
    "ranking": lambda d: cp.bivreg_rank("count ~ 1", "other ~ 1", d, offset="days"),
}


@pytest.mark.parametrize("fitter", FITTERS)
def test_an_exposure_given_without_its_log_is_refused(fitter):
    d = panel().assign(days=lambda d: 365 * d.exposure, other=lambda d: d.policy % 3)
    with pytest.raises(cp.DataError, match="Did you mean its log"):
        FITTERS[fitter](d)


def test_separation_is_reported_under_the_name_of_the_response():
    d = pairs().assign(z=lambda d: (d.B == 0) * (d.x > 0) * d.x)
    with pytest.warns(cp.BoundaryWarning, match="separation in the B part"):
        cp.bivreg(FORMULAS[0], "B ~ z", d, model="DP")
    with pytest.warns(cp.BoundaryWarning, match="No response B is positive"):
        cp.bivreg(FORMULAS[0], "B ~ z", d.assign(z=d.z > 0), model="DP")


def test_freqsev_warns_of_premiums_far_above_the_observed_cost():
    d = cp.rfreqsev(np.ones(1500), 1, alpha=(2, 0.95), delta=3, seed=1)
    d["cost"] = d.cost.clip(upper=d.cost.quantile(0.96))
    with pytest.warns(cp.CplmWarning, match="fitted costs total") as caught:
        fit = cp.freqsev("count ~ 1", "cost ~ 1", d, J=0)
    ratio = fit.predict(type="premium").sum() / d.cost.sum()
    assert f"total {ratio:.3g} times" in str(caught[0].message)


def test_freqsev_warns_of_a_file_of_claims_alone():
    with pytest.warns(cp.CplmWarning) as caught:
        fit_panel(panel().query("count > 0"))
    assert any("Every row has a claim" in str(x.message) for x in caught)


def test_copreg_warns_of_losses_far_above_the_observed_ones():
    rng = np.random.default_rng(0)
    fleet = np.arange(400) < 20
    size = rng.gamma(2, np.where(fleet, 1.0, 10.0))
    d = pd.DataFrame({"size": size, "n": 1 + rng.poisson(np.where(fleet, 100, 1)), "fleet": fleet})
    with pytest.warns(cp.CplmWarning, match="fitted costs total") as caught:
        fit = cp.copreg("size ~ 1", "n ~ fleet", d)
    assert f"total {fit.predict().sum() / (size @ d.n):.3g} times" in str(caught[0].message)


def test_a_whole_book_is_not_totalled_in_silence_as_if_every_policy_claimed():
    d = cp.rcopreg(300, 500, 1, 0.5, 0.3, conditional=False, seed=1).assign(x=np.arange(300) % 2)
    fit = cp.copreg("severity ~ x", "frequency ~ 1", d)
    with pytest.warns(cp.CplmWarning, match="give conditional=False"):
        warned = fit.total_loss(3, 1, newdata=d)
    assert warned.mean == fit.total_loss(3, 1, newdata=d, conditional=True).mean
    assert warned.mean == fit.total_loss(3, 1, newdata=d[["x"]]).mean


def test_freqsev_with_a_covariate_far_from_zero():
    d = panel().assign(year=lambda d: 2008 + d.x)
    raw, centred = (fit_panel(d, f"count ~ {x} + I({x}^2) + I({x}^3)") for x in ("year", "x"))
    for history in (None, d):
        found, expected = (x.predict(d[:5], history=history, se_fit=True) for x in (raw, centred))
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    with pytest.warns(cp.CplmWarning, match="covariates are all 0"):
        fit_panel(d, "count ~ year").bonus_malus()


def test_freqsev_takes_the_names_that_copreg_does():
    fit = fit_panel()
    count, frequency = (
        fit.predict(panel()[:3], x, interval="prediction") for x in ("count", "frequency")
    )
    pd.testing.assert_frame_equal(count, frequency)
    pd.testing.assert_frame_equal(fit.confint(method="wald"), fit.confint())
