"""bcplm's samplers: that they draw from the posterior, their arguments, and their warnings."""

import _thread
import signal
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from support import policies, upstream, yip_yau

import cplm_py as cp
from cplm_py.engines.mcmc.chains import Crew

SHORT = {"n_chains": 2, "n_iter": 700, "n_report": 0, "seed": 1}


def fit(formula="y ~ x", table=None, **options):
    return cp.bcplm(formula, policies(120) if table is None else table, **SHORT | options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)
        return fit(*arguments, **options)


def moments(found):
    """Each parameter's posterior mean, and that mean's Monte Carlo error."""
    draws = pd.concat(found.sims_list)
    return draws.mean(), draws.std() / np.sqrt(found.diagnostics()["ess_bulk"])


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_draws_match_a_posterior_found_by_quadrature(sampler):
    y = policies(12, seed=3).y.to_numpy()
    middles = (np.arange(24) + 0.5) / 24
    b, phi, p = np.meshgrid(-1 + 3.5 * middles, 2 * middles, 1.3 + 0.4 * middles, indexing="ij")
    log_mass = cp.dtweedie(y[:, None, None, None], np.exp(b), phi, p, log=True).sum(axis=0)
    mass = np.exp(log_mass - (b - 1) ** 2 / (2 * 0.2))
    priors = {"prior_beta_mean": 1, "prior_beta_var": 0.2, "bound_phi": 2, "bound_p": (1.3, 1.7)}
    found = quietly(
        "y ~ 1", {"y": y}, sampler=sampler, n_iter=9000, n_burnin=500, n_thin=1, **priors
    )
    mean, error = moments(found)
    want = np.array([np.average(x, weights=mass) for x in (b, phi, p)])
    assert (np.abs(mean - want) < 4 * error).all()
    spread = np.sqrt([np.average(x**2, weights=mass) for x in (b, phi, p)] - want**2)
    np.testing.assert_allclose(pd.concat(found.sims_list).std(), spread, rtol=0.05)


def test_the_two_samplers_agree():
    options = {"prior_covariance": (9, [[2, 0.8], [0.8, 1]]), "prior_variance": (6, 1), "n_thin": 1}
    options |= {"table": policies(60), "prior_beta_var": 0.5, "weights": "w", "n_burnin": 300}
    formula = "y ~ x + (x | a) + (1 | b) || 1"
    nuts = quietly(formula, n_iter=2000, **options)
    walk = quietly(formula, n_iter=6000, sampler="metropolis", tune_iter=1500, **options)
    (a, error_a), (b, error_b) = moments(nuts), moments(walk)
    assert (np.abs(a - b) < 4 * np.hypot(error_a, error_b)).all()
    assert walk.acceptance.between(0.4, 0.6).all()
    names = [
        "zero_(Intercept)",
        "tw_(Intercept)",
        "tw_x",
        "phi",
        "p",
        *(f"u{i}" for i in range(1, 9)),
    ]
    assert list(walk.prop_sd.index) == names and (walk.prop_sd > 0).all()
    assert list(a.index[13:]) == [
        *("Sigma1[1,1]", "Sigma1[2,1]", "Sigma1[1,2]", "Sigma1[2,2]", "Sigma2[1,1]")
    ]
    assert nuts.prop_sd is None and 0.7 < nuts.acceptance < 1
    assert "Acceptance rate: min(" in repr(walk)


def test_vignette_b2_is_rs_and_mixes_well():
    found = fit("RLD ~ Stock * Zone + (1|Plant)", upstream("FineRoot"), n_iter=2000, n_thin=1)
    assert (found.p, found.phi) == pytest.approx((1.4190, 0.3394), abs=0.006)
    assert found.VarCorr()["Plant"].iloc[0, 0] == pytest.approx(0.02668, rel=0.2)
    assert found.converged and found.diagnostics()["ess_bulk"].min() > 1000


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        (
            "cpglm",
            "y ~ a + offset(log(z))",
            {"weights": "w", "dispformula": "~ b", "subset": "x < 2"},
        ),
        ("cpglm", "y ~ a", {"link": "sqrt", "p": 1.4, "weights": "w", "weight_type": "frequency"}),
        ("zcpglm", "I(y * (g > 7)) ~ x || b", {"zero_link": "probit"}),
    ],
)
def test_with_much_data_it_is_the_likelihood_fit(fitter, formula, options):
    table = policies(800).assign(
        y=lambda d: cp.rtweedie(800, np.exp(2 + d.x / 3), 0.8, 1.4, seed=0)
    )
    found, peer = fit(formula, table, **options), getattr(cp, fitter)(formula, table, **options)
    error = np.sqrt(np.diag(peer.vcov(type="observed")))
    assert list(found.coef().index) == list(peer.coef().index)
    assert (np.abs(found.coef() - peer.coef()) < 0.35 * error).all()
    np.testing.assert_allclose(np.sqrt(np.diag(found.vcov())), error, rtol=0.2)
    assert peer.loglik - 0.5 < found.loglik < peer.loglik + 0.05
    assert found.n_params == peer.n_params


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_draws_depend_on_the_seed_alone(sampler, capsys):
    def draws(**options):
        found = quietly("y ~ (1 | a)", sampler=sampler, n_iter=60, tune_iter=100, **options)
        return np.array(found.sims_list)

    first = draws(n_cores=1)
    assert capsys.readouterr() == ("", "")
    np.testing.assert_array_equal(first, draws(n_cores=2, n_report=3))
    printed = capsys.readouterr()
    assert printed.out.count("Iteration ") == 3 and "Sampling" in printed.err
    assert not np.array_equal(first, draws(seed=2)) and not np.array_equal(*first)


def test_rs_defaults_and_thinning():
    found = cp.bcplm("y ~ 1", policies(60), n_report=0, seed=1)
    lengths = found.n_chains, found.n_iter, found.n_burnin, found["n.thin"], found["n.sims"]
    assert lengths == (3, 2000, 1000, 3, 999)
    every, thinned = (quietly(n_iter=50, n_burnin=0, n_thin=k).sims_list[1] for k in (1, 7))
    np.testing.assert_array_equal(every[6::7], thinned)


def test_chains_start_at_inits():
    start = {"beta": [3.0, -1.0], "phi": 9.0, "p": 1.8, "u": [0.1, 0.2, 0.3], "Sigma": [0.5]}
    options = {"sampler": "metropolis", "tune_iter": 0, "n_iter": 1, "n_burnin": 0}
    found = quietly("y ~ x + (1 | a)", inits=[start, {"beta": [-3, 1]}], **options)
    first, second = (chain.iloc[0].to_numpy() for chain in found.sims_list)
    np.testing.assert_allclose(first[:7], [3, -1, 9, 1.8, 0.1, 0.2, 0.3], atol=0.8)
    np.testing.assert_allclose(second[:2], [-3, 1], atol=0.8)
    far = fit(inits={"beta": [5, -3], "phi": 100, "p": 1.99})
    assert far.converged and abs(far.coef()["x"] - 0.3) < 0.25


def test_ctrl_c_stops_every_chain(monkeypatch):
    run = Crew.run

    def interrupted(crew, work):
        def signalling(chain, signals):
            if chain:
                _thread.interrupt_main()
            return work(chain, signals)

        return run(crew, signalling)

    monkeypatch.setattr(Crew, "run", interrupted)
    # A process that a shell starts in the background ignores Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(n_iter=1_000_000, n_tune=0)
    finally:
        signal.signal(signal.SIGINT, handler)
    for thread in threading.enumerate():
        if thread.name.startswith("cplm-chain"):
            thread.join(20)
            assert not thread.is_alive()


def test_dollars_press_against_bound_phi():
    table = policies(120).assign(y=lambda d: d.y * 1e5)
    with pytest.warns(cp.BoundaryWarning, match=r"pressed against bound_phi = 100.*bound_phi=1"):
        found = fit(table=table)
    assert "bound_phi" in repr(found) and pd.concat(found.sims_list)["phi"].max() <= 100
    assert fit(table=table, bound_phi=1e6).phi > 300
    with (
        pytest.warns(cp.BoundaryWarning, match=r"default prior.*\(Intercept\)"),
        pytest.warns(cp.CplmWarning, match="fitted values total"),
    ):
        fit("y ~ 1", table, bound_phi=1e9, link="identity")


@pytest.mark.filterwarnings("ignore::cplm_py.ConvergenceWarning")
@pytest.mark.parametrize(
    ("term", "argument", "prior"),
    [
        ("(0 + z | g)", "prior_variance", np.array([1, 1e-10])),
        ("(z | g)", "prior_covariance", (2, [0.1, 1e-10])),
    ],
)
def test_a_default_prior_that_decides_a_variance_is_reported(term, argument, prior):
    table = policies(120).assign(z=lambda d: d.x * 1e4)
    with pytest.warns(cp.BoundaryWarning, match=f"decides the variance of .*z in g.*{argument}"):
        held = fit(f"y ~ z + {term}", table, n_iter=400)
    free = fit(f"y ~ z + {term}", table, n_iter=400, **{argument: prior})
    assert "decides the variance" in repr(held) and "decides the variance" not in repr(free)
    assert free.Sigma[0][-1, -1] < 1e-8 < 1e-5 < held.Sigma[0][-1, -1]


def test_poor_runs_warn():
    with pytest.warns(cp.ConvergenceWarning, match="mixed poorly for"):
        assert not fit("y ~ z", sampler="metropolis", n_iter=100, tune_iter=100).converged
    with pytest.warns(cp.ConvergenceWarning, match="too few draws"):
        fit(n_iter=2)
    with pytest.warns(cp.CplmWarning) as caught:
        assert fit("y ~ 1 || 1").divergences > 0
    assert any("were divergent" in str(w.message) for w in caught)
    with pytest.warns(cp.BoundaryWarning, match="p is pressed against its lower bound, 1.7"):
        fit(bound_p=(1.7, 1.9))


def test_a_mode_that_the_chains_miss_is_reported():
    with pytest.warns(cp.ConvergenceWarning, match=r"another maximum, near p = 1\.99.* higher"):
        found = fit("CLM_AMT5 ~ MVR_PTS || MVR_PTS", yip_yau(), n_iter=400)
    assert not found.converged and found.p < 1.6


def test_a_plateau_that_the_chains_miss_is_reported():
    table = policies()
    table["y"] = cp.rtweedie(400, np.exp(2 + table.x / 3), 2, 1.4, seed=4) * (table.g > 5)
    options = {"table": table, "bound_p": (1.1, 1.6), "n_iter": 1000}
    # Whether a chain happens on the plateau turns on rounding, so take a run in which none did.
    runs = (quietly("y ~ x || 1", **options, seed=seed) for seed in range(9))
    missed = next(x for x in runs if pd.concat(x.sims_list)["zero_(Intercept)"].min() > -5)
    assert any("evidence for extra zeros is weak" in note for note in missed._model.notes)
    options |= {"prior_beta_var": {"zero_(Intercept)": 1}, "control": {"adapt_delta": 0.95}}
    assert fit("y ~ x || 1", **options | {"n_iter": 1500}).converged


def test_a_new_process_compiles_nothing():
    fit()
    code = """
import cplm_py as cp
from cplm_py.engines.mcmc import nuts, posterior, transport
from cplm_py.models.bayes.cells import compiled_loglik
cp.bcplm("y ~ 1", {"y": [0, 1.5, 2, 0.2, 7]}, n_iter=20, tune_iter=0, n_report=0)
for function in nuts.advance, posterior.log_posterior, transport.forward:
    assert function.stats.cache_hits and not function.stats.cache_misses
assert compiled_loglik().cache_hits
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_burnin": 700}, r"n_burnin \(700\) must be below n_iter"),
        ({"n_thin": 400}, "fewer than two draws"),
        ({"n_chains": 0}, "n_chains must be a whole number"),
        ({"n_iter": 1e12}, "n_iter must be a whole number"),
        ({"n_iter": 9e6, "n_thin": 1}, "The draws would hold"),
        ({"sampler": "metropolis", "tune_iter": 5, "n_tune": 6}, "exceeds the 5 iterations"),
        ({"sampler": "gibbs"}, "sampler must be one of"),
        ({"sampler": "metropolis", "control": {"adapt_delta": 0.9}}, "is for sampler='nuts'"),
        ({"control": {"adapt_delta": 1}}, "adapt_delta must be"),
        ({"prior_beta_mean": [0, 0, 0]}, "prior_beta_mean has the wrong length"),
        ({"prior_beta_var": [1]}, "prior_beta_var has the wrong length"),
        ({"prior_beta_var": [1, 0]}, "must be positive"),
        ({"prior_beta_mean": {"X": 1}}, "Did you mean 'x'"),
        ({"prior_beta_mean": "a"}, "finite numbers"),
        ({"prior_variance": (1, 1)}, "no single variance"),
        ({"prior_covariance": {"h": (3, 1)}}, "A key of prior_covariance"),
        ({"prior_covariance": (1, 1)}, "df of prior_covariance"),
        ({"prior_covariance": (3, [[1, 2], [2, 1]])}, "positive definite 2 by 2"),
        ({"prior_covariance": 3}, r"a pair \(df, scale\)"),
        ({"bound_phi": 0}, "bound_phi must be"),
        ({"bound_phi": 9, "dispformula": "~ x"}, "does not apply with a dispformula"),
        ({"bound_p": (1.5, 2.5)}, "bound_p"),
        ({"zero_link": "probit"}, "needs a zero part"),
        ({"inits": {"beta": [1]}}, "must be 2 finite number"),
        ({"inits": {"u": [1, 2]}}, "must be 40 numbers"),
        ({"inits": {"Sigma": [[1, 1], [1, 1]]}}, "positive definite"),
        ({"inits": {"phi": 101}}, "must not exceed bound_phi"),
        ({"inits": {"p": 1.995}}, r"inits\['p'\]"),
        ({"inits": [{}, {}, {}]}, "each of the 2 chains"),
        ({"inits": {"beta": [-5, 0]}, "link": "sqrt"}, "posterior is zero at inits"),
        ({"niter": 5}, "Did you mean 'n_iter'"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(cp.ArgumentError, match=words):
        fit("y ~ x + (x | g)", **options)


@pytest.mark.parametrize(
    ("formula", "words"),
    [("I(-y) ~ x", "negative"), ("I(0 * y) ~ x", "zero in all"), ("exp(x) ~ x", "exactly")],
)
def test_bad_data(formula, words):
    with pytest.raises(cp.DataError, match=words):
        fit(formula)
