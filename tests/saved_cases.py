"""Results that between them hold every kind of record, and the answers that their files must give.

``python tests/saved_cases.py`` writes the files that the current format's folder in ``saved/``
lacks. It never rewrites one.
"""

import json
import warnings

import numpy as np
import pandas as pd
from catalogue import DATA, NAMES, SAVED, numbers, result

import cplm_py as cp


def _table():
    rng = np.random.default_rng(11)
    n = len(DATA)
    successes = rng.binomial(6, 1 / (1 + np.exp(-0.5 * DATA.x - rng.normal(0, 0.7, 20)[DATA.g])))
    return DATA.assign(
        h=rng.integers(6, size=n),
        s=successes,
        f=6 - successes,
        hit=successes > 3,
        grade=pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(700, size=n), "D"),
        near=DATA.x + 1e-5 * rng.normal(size=n),
        twice=2 * DATA.x,
        gap=DATA.z.mask(np.arange(n) % 40 == 7),
    )


TABLE = _table()


def _crossed(_):
    """Two factors large enough for the sparse factorisation."""
    rng = np.random.default_rng(2)
    n = 3000
    g = rng.integers(700, size=n)
    h = (g + rng.integers(3, size=n)) % 700
    x = rng.normal(size=n).round(1)
    mean = np.exp(0.3 * x + rng.normal(0, 0.5, 700)[g] + rng.normal(0, 0.5, 700)[h])
    table = pd.DataFrame({"k": rng.poisson(mean), "x": x, "g": g, "h": h})
    return cp.glmer("k ~ x + (1 | g) + (1 | h)", table)


def _coded(_):
    """Enough rows and levels for the design to keep its factors as codes."""
    rng = np.random.default_rng(3)
    n = 8000
    zone = rng.integers(26, size=n)
    table = pd.DataFrame(
        {"k": rng.poisson(1 + zone % 3), "g": zone, "a": rng.choice(list("uvw"), n)}
    )
    return cp.glm("k ~ factor(g) + a", table, family="poisson")


def _bayes(formula, d, **options):
    return cp.bcplm(formula, d, n_chains=2, n_iter=200, n_sims=60, n_report=0, seed=1, **options)


def _copreg(d, **options):
    return cp.copreg("size ~ x", "k ~ x", d, subset="k > 0", **options)


def _bivreg(d, **options):
    return cp.bivreg("kz ~ x", "m ~ x", d, progress=False, **options)


def _wide(_):
    """A factor wide enough to be eliminated."""
    rng = np.random.default_rng(4)
    g = np.arange(2100) % 420
    x = rng.normal(size=len(g)).round(1)
    table = pd.DataFrame({"k": 1 + rng.poisson(np.exp(1 + 0.3 * x)), "x": x, "g": g})
    return cp.glm("k ~ x + factor(g)", table, family="poisson")


def _field(d):
    ring = {str(i): [str((i - 1) % 20), str((i + 1) % 20)] for i in range(20)}
    formula = "k ~ s(x, bs = 'ps', k = 6) + s(g, bs = 'mrf', xt = list(nb = ring))"
    return cp.gam(formula, d.astype({"g": str}), family="nb", context={"ring": ring})


def _tariff(d):
    frequency = cp.glm("k ~ a + ns(x, 2) + offset(log(z))", d, family="poisson")
    severity = cp.glm("size ~ a + b", d, family="Gamma", link="log")
    return cp.tariff(frequency, severity).rebase(d, total=1000)


def _reserve(**options):
    paid = np.random.default_rng(6).gamma(20, 50 * 0.7 ** np.arange(6), (6, 6)).cumsum(axis=1)
    known = np.add.outer(range(6), range(6)) < 6
    return cp.glmReserve(pd.DataFrame(np.where(known, paid, np.nan), range(2019, 2025)), **options)


CASES = {
    "codings": lambda d: cp.cpglm(
        "y ~ grade + C(a, helmert) * b + bs(x, 4) + scale(z) + hit + factor(h) + "
        "(day > '2021-01-01')",
        d,
        contrasts={"b": np.array([[1.0], [-1.0]])},
    ),
    "aliased": lambda d: cp.cpglm("y ~ x + twice + gap", d, na_action="exclude", p=1.4),
    "coded": _coded,
    "collinear": lambda d: cp.cpglm("y ~ x + near", d, weights=d.w, weight_type="frequency"),
    "zcpglm_free": lambda d: cp.zcpglm("yz ~ x || z", d, zero_link="probit", dispformula="~ b"),
    "zcpglm_plain": lambda d: cp.zcpglm("yz ~ x || 1", d),
    "tp": lambda d: cp.cpglmm("curve ~ tp(x, k = 6, by = b)", d),
    "sp2d": lambda d: cp.cpglmm("curve ~ sp2d(x, z, k = 8)", d),
    "nested": lambda d: cp.cpglmm("y ~ x + (1 | g/b)", d),
    "crossed": lambda d: cp.cpglmm("y ~ x + (1 | g) + (1 | h)", d),
    "crossed_large": _crossed,
    "slopes": lambda d: cp.cpglmm("y ~ x + (x | g)", d, curvature="observed"),
    "quadrature": lambda d: cp.cpglmm("y ~ x + (1 | g)", d, nAGQ=5, p=1.4),
    "cpglmm_zero": lambda d: cp.cpglmm("yz ~ x + (1 | g) || 1", d, dispformula="~ b"),
    "bcplm_fixed": lambda d: _bayes("y ~ x", d, sampler="metropolis"),
    "bcplm_zero": lambda d: _bayes("yz ~ x + tp(z, k = 5) || 1", d, p=1.4),
    "gaussian": lambda d: cp.glm("size ~ x + a", d, weights="w"),
    "poisson": lambda d: cp.glm("k ~ x + a", d, family="poisson", offset="log(z)"),
    "quasipoisson": lambda d: cp.glm("y ~ x + a", d, family="quasipoisson"),
    "binomial": lambda d: cp.glm("cbind(s, f) ~ x + a", d, family="binomial"),
    "binomial_probit": lambda d: cp.glm("hit ~ x + a", d, family="binomial", link="probit"),
    "quasibinomial": lambda d: cp.glm("s / 6 ~ x + a", d, family="quasibinomial"),
    "glm_nb_fixed": lambda d: cp.glm_nb("k ~ x + a", d, theta=2, link="sqrt"),
    "zeroinfl_negbin": lambda d: cp.zeroinfl("kz ~ x | 1", d, dist="negbin", link="cloglog"),
    "zeroinfl_geometric": lambda d: cp.zeroinfl("kz ~ x", d, dist="geometric", weights="w"),
    "hurdle_poisson": lambda d: cp.hurdle("kz ~ x + a", d, zero_dist="poisson"),
    "hurdle_censored": lambda d: cp.hurdle("kz ~ x", d, dist="negbin", zero_dist="negbin"),
    "zerotrunc_poisson": lambda d: cp.zerotrunc("k ~ x", d, subset="k > 0"),
    "sevreg_gamma": lambda d: cp.sevreg("size ~ x + a", d, dist="gamma", deductible=1),
    "glmer_negbin": lambda d: cp.glmer("k ~ x + (1 | g)", d, family="negbin"),
    "glmer_binomial": lambda d: cp.glmer("cbind(s, f) ~ x + (1 | g)", d, family="binomial"),
    "glmer_pql": lambda d: cp.glmer("k ~ x + (1 | g)", d, method="PQL"),
    "glmer_quasi": lambda d: cp.glmer("k ~ x + (1 | g)", d, family="quasipoisson", method="PQL"),
    "glmer_zero": lambda d: cp.glmer("kz ~ x + (1 | g) || 1", d),
    "lmer_ml": lambda d: cp.lmer("log(size) ~ x + (x || g)", d, REML=False),
    "hglm_normal": lambda d: cp.hglm("k ~ x + (1 | g)", d, family="negbin"),
    "hglm_exact": lambda d: cp.hglm("k ~ x + (1 | g)", d, rand_family="gamma", method="ML"),
    "copreg_gaussian": lambda d: _copreg(d, method="mbp"),
    "copreg_clayton": lambda d: _copreg(d, copula="clayton", truncation="margin"),
    "copreg_gumbel": lambda d: _copreg(d, copula="gumbel", theta=1.2),
    "freqsev_polynomial": lambda d: cp.freqsev("k ~ x", "cost ~ x", d, id="g", J=1, restarts=2),
    "bivreg_independent": lambda d: _bivreg(d, dependence="independent", margins=("gp1", "nbp")),
    "bivreg_shock": lambda d: _bivreg(d, model="BZIP-2", method="em"),
    "bivreg_nb1": lambda d: _bivreg(d, model="CS"),
    "bivreg_gamma": lambda d: _bivreg(d, model="BNB", se="bootstrap", n_boot=5, seed=1),
    "bivreg_invgauss": lambda d: _bivreg(d, model="BIG"),
    "bivreg_lognormal": lambda d: _bivreg(d, model="BLN"),
    "bivreg_sarmanov": lambda d: _bivreg(d, model="BGPR-2"),
    "bivreg_clayton": lambda d: _bivreg(d, dependence="clayton", inflate="margins"),
    "bivreg_gumbel": lambda d: _bivreg(d, dependence="gumbel"),
    "bivreg_gaussian": lambda d: _bivreg(d, dependence="gaussian", offset="log(z)"),
    "total_loss": lambda d: _copreg(d, copula="frank").total_loss(50, seed=1),
    "frequency_check": lambda d: cp.frequency_check(cp.glm_nb("k ~ x", d), 20, seed=1),
    "log_means": lambda d: cp.log_means("k ~ a + a:b", d, exposure="z"),
    "ranking": lambda d: cp.bivreg_rank("k ~ x", "m ~ x", d, models=["DP", "BNB", "BPFR"]),
    "copreg_book": lambda d: cp.copreg("size ~ x", "k ~ x", d.assign(size=d["size"] * (d.k > 0))),
    "migrated": lambda _: cp.load(SAVED / "v1" / "zcpglm_free_with_rows.cplm"),
    "wide": _wide,
    "nbinom1": lambda d: cp.glm("k ~ x + a", d, family="nbinom1"),
    "inverse_gaussian": lambda d: cp.glm("size ~ x", d, family="inverse.gaussian", link="log"),
    "glmm_lognormal": lambda d: cp.glmm("size ~ x + (1 | g)", d, family="lognormal"),
    "glmm_dispersed": lambda d: cp.glmm("k ~ x + (1 | g)", d, family="nbinom2", dispformula="~ b"),
    "glmm_hurdle": lambda d: cp.glmm("kz ~ x", d, family="truncated_poisson", ziformula="~ z"),
    "glmm_ar1": lambda d: cp.glmm("k ~ x + ar1(0 + factor(g) | b)", d, family="poisson"),
    "gam_tensor": lambda d: cp.gam("log(size) ~ te(x, z, k = 3) + s(grade, bs = 're')", d),
    "gam_field": _field,
    "glmnet": lambda d: cp.glmnet("y ~ x + a + z", d, p=1.4, nlambda=8, alpha=0.5).at(0.02),
    "cv_glmnet": lambda d: cp.cv_glmnet(
        "k ~ x + a + m", d, family="poisson", grouped=True, nlambda=8, nfolds=3, seed=1
    ),
    "tariff": _tariff,
    "reserve": lambda _: _reserve(),
    "reserve_bootstrap": lambda _: _reserve(var_power=1.5, mse_method="bootstrap", nsim=20, seed=1),
    "emmeans": lambda d: cp.emmeans(cp.glm_nb("k ~ x + a * b", d), "~ a | b", type="response"),
    "contrasts": lambda d: cp.emmeans(cp.glm("size ~ x + a", d), "~ a").pairs(),
    "slopes_by": lambda d: cp.avg_slopes(cp.zeroinfl("kz ~ x + a | z", d), "x", by="a"),
}
#: The cases whose files are also kept without their rows.
_ALSO_WITHOUT_ROWS = (
    *("collinear", "crossed", "glmer_pql", "bivreg_gamma", "ranking"),
    *("wide", "glmm_ar1", "gam_field", "cv_glmnet", "tariff"),
)


def answers(fit):
    """What a result that was saved with its rows must still give, by name."""
    found = {"summary": fit.summary().coefficients.select_dtypes("number")}
    if isinstance(fit, cp.Tariff):
        found["premiums"] = fit.predict(TABLE.head(8))
    if isinstance(fit, cp.Fit):
        found["fitted"] = fit.fitted()[:8]
        found["residuals"] = fit.residuals()[:8]
    if isinstance(fit, cp.GLMNet):
        found["path"] = fit.beta
    elif isinstance(fit, cp.Fit):
        found["errors"] = fit.predict(type="response", se_fit=True)[:8]
        found["criteria"] = [fit.loglik, fit.n_params, fit.nobs, fit.df_residual, fit.deviance]
    return {name: np.asarray(x, dtype=float).ravel().tolist() for name, x in found.items()}


def expected(fit, with_rows):
    rows = TABLE.drop(columns="day").head(4).assign(day="2020-06-01").to_dict("list")
    found = {"class": type(fit).__name__, "rows": rows}
    if isinstance(fit, cp.Fit | cp.Gini) and "day" not in fit.call:
        found |= numbers(fit, rows)
    return found | ({"answers": answers(fit)} if with_rows else {})


def _write(folder, name, make, with_rows):
    path = folder / f"{name}{'_with_rows' if with_rows else ''}.cplm"
    if not path.exists():
        fit = make()
        fit.save(path, include_data=with_rows)
        path.with_suffix(".json").write_text(json.dumps(expected(fit, with_rows)) + "\n")


def main(folder):
    warnings.simplefilter("ignore", cp.CplmWarning)
    folder.mkdir(parents=True, exist_ok=True)
    for name in NAMES:
        _write(folder, name, lambda name=name: result(name), False)
        if name != "cpglm_chunks":
            _write(folder, name, lambda name=name: result(name), True)
    for name, case in CASES.items():
        _write(folder, name, lambda case=case: case(TABLE), True)
        if name in _ALSO_WITHOUT_ROWS:
            _write(folder, name, lambda case=case: case(TABLE), False)


if __name__ == "__main__":
    from cplm_py.results.saving import VERSION

    main(SAVED / f"v{VERSION}")
