"""`copreg`'s chance of a claim, and `freqsev`'s limit on one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cplm_py as cp

MODEL = "size ~ 1", "n ~ g + offset(log(e))"


@pytest.fixture(scope="module")
def book():
    """Overdispersed counts, whose repeated claims imply about twice the true frequency."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": rng.choice(list("abcde"), 12_000), "e": rng.choice([0.5, 1], 12_000)})
    d["n"] = rng.poisson(0.3 * d.e * rng.gamma(1.0, 1.0, len(d)))
    return d.assign(size=np.where(d.n > 0, rng.gamma(2, 500, len(d)), np.nan))


@pytest.fixture(scope="module", params=["joint", "margin"])
def fit(book, request):
    return cp.copreg(*MODEL, book, truncation=request.param)


def test_premiums_balance_the_book(book, fit, tmp_path):
    premium = fit.predict(book, "premium")
    assert premium.sum() == pytest.approx((book.n * book["size"]).sum(), rel=0.02)
    assert fit._model.balance[0].expected == pytest.approx(premium.sum())
    total = fit.total_loss(40, seed=1, newdata=book, conditional=False)
    assert total.expected["copula"] == pytest.approx(premium.sum())
    assert total.mean == pytest.approx(premium.sum(), rel=0.02)
    fit.save(tmp_path / "fit")
    assert_allclose(cp.load(tmp_path / "fit").predict(book, "premium"), premium)


def test_the_chance_is_a_cloglog_regression_and_adds_its_error(book, fit):
    binary = cp.glm("n > 0 ~ g + offset(log(e))", book, family="binomial", link="cloglog")
    rows = book.head(5)
    chance = fit.predict(rows, "claim", interval="confidence")
    want = binary.predict(rows, type="response", se_fit=True)
    assert_allclose(chance["fit"], want["fit"], rtol=1e-6)
    assert_allclose(chance["se"], want["se"], rtol=0.01)
    loss, premium = (fit.predict(rows, x, se_fit=True) for x in ("loss", "premium"))
    assert_allclose(premium["fit"], loss["fit"] * chance["fit"])
    relative = [x["se"] / x["fit"] for x in (premium, loss, chance)]
    assert_allclose(relative[0], np.hypot(*relative[1:]))


@pytest.mark.parametrize("kind", ["loss", "count"])
def test_quantiles_of_any_policy_use_that_chance(book, fit, kind):
    row = book.head(1)
    chance = fit.predict(row, "claim").item()
    found = fit.quantile([1 - 1.01 * chance, 1 - 0.05 * chance], row, kind, conditional=False)
    assert_allclose(found.iloc[0], [0, fit.quantile(0.95, row, kind).item()], rtol=1e-6)


def test_weights_arrays_and_rows_that_cannot_be_priced(book):
    odd = pd.DataFrame({"g": ["z", "a", None], "e": [1, 0, 1], "n": 0})
    d = pd.concat([book.head(3000), odd], ignore_index=True)
    weights = 1 + (d.n == 0).to_numpy()
    with np.errstate(divide="ignore"):
        fit = cp.copreg("size ~ 1", "n ~ g", d, offset=np.log(d.e), weights=weights)
    repeated = cp.copreg(*MODEL, book.loc[np.repeat(np.arange(3000), weights[:3000])])
    assert fit._model.balance[0].expected == pytest.approx(repeated._model.balance[0].expected)


def test_without_claim_free_rows_the_chance_is_warned_of(book):
    claims = book[book.n > 0]
    fit = cp.copreg(*MODEL, claims, truncation="margin")
    for call in (
        lambda: fit.predict(claims, "premium"),
        lambda: fit.quantile(0.99, claims.head(), conditional=False),
        lambda: fit.simulate(conditional=False),
        lambda: fit.total_loss(2, conditional=False),
    ):
        with pytest.warns(cp.CplmWarning, match="from repeated claims alone"):
            call()
    with pytest.warns(cp.CplmWarning, match="Only 30 policies have no claim"):
        cp.copreg(*MODEL, pd.concat([claims, book[book.n == 0].head(30)]), truncation="margin")


def panel(alpha2):
    policy = np.arange(2400) // 3
    return cp.rfreqsev(0.5, 1, alpha=(2, alpha2), delta=1.5, id=policy, seed=1).assign(id=policy)


@pytest.mark.parametrize("alpha2", [0.6, 3])
def test_a_limited_premium_is_the_integral_of_a_claims_tail(alpha2):
    fit = cp.freqsev("count ~ 1", "cost ~ 1", panel(alpha2), id="id", J=0, limit=4)
    size = stats.betaprime(fit.delta, fit.alpha2, scale=fit.c2)
    want = fit.alpha1 / fit.c1 * integrate.quad(size.sf, 0, 4)[0]
    assert fit.predict({"id": [0]}, "premium").item() == pytest.approx(want)
    assert fit.bonus_malus()["premium"].iloc[0] == pytest.approx(want)


def test_a_limit_with_dependent_effects_and_a_history(tmp_path):
    d = panel(4)
    free = cp.freqsev("count ~ 1", "cost ~ 1", d, id="id", restarts=2)
    new = {"id": [0, 1, 2, 3]}
    options = {"history": d, "se_fit": True}
    want = free.predict(new, "cost", **options)
    assert_allclose(free.predict(new, "cost", limit=1e9, **options), want, rtol=1e-4)
    counts = free.predict(new, "count", history=d)
    assert_allclose(free.predict(new, "cost", limit=1e-6, history=d), 1e-6 * counts, rtol=1e-4)
    free.update(limit=0.5).save(tmp_path / "fit")
    fit = cp.load(tmp_path / "fit")
    assert (fit.limit, fit.loglik) == (0.5, free.loglik)
    draws = fit.simulate(40_000, seed=1, newdata={"id": [0]}).to_numpy().reshape(-1, 2)
    assert_allclose(draws.mean(axis=0), fit.predict({"id": [0]}).iloc[0], rtol=0.03)
    assert_allclose(fit.predict(new, "cost", limit=np.inf, **options), want)
    with pytest.raises(cp.ArgumentError, match="no prediction interval"):
        fit.predict(new, interval="prediction")
    with pytest.raises(cp.ArgumentError, match="no effect"):
        fit.predict(new, "count", limit=1)
    with pytest.raises(cp.ArgumentError, match="limit must be"):
        free.update(limit=-1)
