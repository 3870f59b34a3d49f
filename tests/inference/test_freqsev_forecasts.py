"""Forecasts of freqsev, against numerical integration and simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from freqsev_support import Integrated, dependent_fit, fit_panel, panel
from scipy import stats

import cplm_py as cp
from cplm_py.results.fit import holding

NEW = pd.DataFrame(
    {"policy": [5, 17, 230, 5, 9999], "x": [0.3, -1, 2, 0, 0], "zone": list("abcba")},
    list("vwxyz"),
).assign(exposure=0.8)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_forecasts_agree_with_numerical_integration(degree):
    fit, past = dependent_fit(degree), panel()
    exact = Integrated(fit)
    want = [exact.forecast(row, past[past.policy == row.policy]) for row in NEW.itertuples()]
    found = fit.predict(NEW, history=past)
    np.testing.assert_allclose(found, want, rtol=1e-7)
    assert (list(found.index), list(found)) == (list("vwxyz"), ["count", "cost"])
    np.testing.assert_allclose(fit.predict(NEW).loc["z"], found.loc["z"])
    np.testing.assert_allclose(fit.predict(NEW, "premium", history=past), found.cost)
    chunks = pd.concat(fit.predict(NEW, history=past, chunksize=3))
    np.testing.assert_allclose(chunks, found)


def test_the_density_is_the_one_that_was_integrated():
    fit = dependent_fit()
    exact = Integrated(fit)
    first, second = exact.u1 * 30 / 499, exact.u2 * 30 / 499
    joint = fit.density(exact.u1[:, None], exact.u2) * np.outer(first, second)
    np.testing.assert_allclose(joint, exact.prior, atol=1e-10)
    np.testing.assert_allclose(fit.density(u2=exact.u2) * second, joint.sum(axis=0), atol=1e-10)
    assert fit.density(-1.0) == 0


def test_standard_errors_are_the_delta_method_through_the_history():
    fit, past = dependent_fit(), panel().query("policy < 20")
    centre = np.concatenate(list(fit._model.values.values()))

    def at(x):
        values = {name: x[span] for name, span in fit._model.spans.items()}
        return (
            holding(fit, replace(fit._model, values=values)).predict(NEW, history=past).to_numpy()
        )

    slopes = np.array([at(centre + h) - at(centre - h) for h in 1e-6 * np.eye(len(centre))]) / 2e-6
    want = np.sqrt(np.einsum("irc,ij,jrc->rc", slopes, fit._model.covariance, slopes))
    found = fit.predict(NEW, history=past, interval="confidence")
    np.testing.assert_allclose(found.xs("se", axis=1, level=1), want, rtol=1e-5)
    np.testing.assert_allclose(
        fit.predict(NEW, "count", se_fit=True).se["z"], want[-1, 0], rtol=1e-5
    )


def test_intervals_and_means_agree_with_simulation():
    fit, new = dependent_fit(), NEW.assign(exposure=6.0)
    draws = fit.simulate(5000, seed=1, newdata=new)
    counts, costs = (draws.xs(name, axis=1, level=1).T for name in ("count", "cost"))
    found = fit.predict(new, interval="prediction", level=0.6)
    for name, table in (("count", counts), ("cost", costs)):
        assert (abs(table.mean() - found[name, "fit"]) < 4 * stats.sem(table)).all()
        for end, level in (("lwr", 0.2), ("upr", 0.8)):
            assert ((table <= found[name, end]).mean() > level - 0.02).all()
            assert ((table < found[name, end]).mean() < level + 0.02).all()
    np.testing.assert_allclose((counts == 0).mean(), fit.predict(new, "prob0"), atol=0.012)
    assert counts.v.corr(counts.y) > 0.4 > 0.05 > abs(counts.v.corr(counts.z))


def test_the_bonus_malus_table_is_the_forecast():
    fit, policy = dependent_fit(), NEW.head(1)
    table = fit.bonus_malus(policy, periods=3, claims=[0, 2], costs=[0.5, 4])
    assert table.iloc[:, :3].to_numpy().tolist() == [[0, 0, 0], [0, 0, 3], [2, 0.5, 3], [2, 4, 3]]
    past = pd.concat([policy] * 3).assign(count=[1, 0, 1], cost=[3.0, 0, 1.0])
    want = pd.concat([fit.predict(policy), fit.predict(policy, history=past)])
    np.testing.assert_allclose(table.loc[[0, 3], ["frequency", "premium"]], want)
    base = fit.bonus_malus(policy.assign(x=0.0, exposure=1.0))
    pd.testing.assert_frame_equal(fit.bonus_malus(), base)
    assert len(base) == 9
    with pytest.raises(cp.DataError, match="one policy"):
        fit.bonus_malus(NEW)


def test_premiums_feed_gini():
    fit, d = dependent_fit(), panel()
    last = d.duplicated("policy") & ~d.duplicated("policy", keep="last")
    new = d[last].assign(updated=fit.predict(d[last], "premium", history=d[~last]))
    assert cp.gini("cost", "updated", base=fit, data=new).gini.iloc[0, 0] > 10


def test_missing_inputs_and_no_exposure():
    fit, past = dependent_fit(), panel()
    new = NEW.assign(policy=[5.0, np.nan, 230, 5, 9], x=[0.3, 0, np.nan, 0, 0])
    new.loc["z", "exposure"] = 0.0
    idle = past[past.policy == 5].assign(count=0, cost=0.0, exposure=0.0)
    found = fit.predict(new, history=pd.concat([past, idle]), interval="prediction")
    assert found.isna().all(axis=1).tolist() == [False, True, True, False, False]
    assert (found.loc["z"] == 0).all()
    assert found.loc["v", ("cost", "fit")] == pytest.approx(fit.predict(NEW, history=past).cost.v)
    np.testing.assert_allclose(fit.predict(NEW, history=past.head(0)), fit.predict(NEW))


def test_bad_histories():
    fit, past = dependent_fit(), panel()
    with pytest.warns(cp.CplmWarning, match="no period of any policy"):
        fit.predict(NEW.assign(policy="other"), history=past)
    with pytest.warns(cp.CplmWarning, match=r"missing values in 1 row \(2\)"):
        fit.predict(NEW, history=past.assign(x=past.x.drop(2)))
    for changes, words in [
        ({"cost": 1.0}, "cost without a claim"),
        ({"cost": -1.0}, "negative"),
        ({"exposure": 0.0}, "claim with no exposure"),
    ]:
        with pytest.raises(cp.DataError, match=words):
            fit.predict(NEW, history=past.assign(**changes))
    with pytest.raises(cp.DataError, match="no column 'policy'"):
        fit.predict(NEW.drop(columns="policy"), history=past)
    with pytest.raises(cp.ArgumentError, match="Name it"):
        fit_panel(id=None).predict(NEW, history=past)
    with pytest.raises(cp.ArgumentError, match="array as offset"):
        fit_panel(offset=np.log(past.exposure)).predict(NEW, history=past, offset=0.0)
    with pytest.raises(cp.DataError, match="the limit is"):
        fit.predict(NEW.assign(exposure=1e7), "cost", interval="prediction")
