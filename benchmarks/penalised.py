"""cv_glmnet against glum's cross-validated path, and the memory of a path over 2,013 columns.

python benchmarks/penalised.py [rows [rows of the wide design]]
"""

import sys
import time

import numpy as np
from harness import HEADER, peak_megabytes, report, report_ratio, seconds
from workloads import INDEX, PORTFOLIO_FORMULA, WIDE_FORMULA, portfolio, tariff

import cplm_py as cp

PENALTIES = 50
RATIO = 1e-3
FOLDS = 5


def wide(rows):
    policies = tariff(rows)

    def path():
        assert cp.glmnet(WIDE_FORMULA, policies, p=INDEX, weights="exposure", nlambda=50).converged

    start = time.perf_counter()
    peak = peak_megabytes(path)[1]
    measure = f"glmnet, 2,013 columns, {rows:,} rows, 50 penalties"
    report(measure, time.perf_counter() - start)
    report(
        "The same: the process's peak memory", f"{peak:.0f} MB", "", "", "under 1 GB", peak < 1e3
    )


def objective(policies, x, beta, strength):
    """Half the mean deviance, plus the lasso's penalty on the columns as they are."""
    y = policies.premium.to_numpy()
    mu = np.exp(x @ beta)
    a, b = 1 - INDEX, 2 - INDEX
    half = y**b / (a * b) - y * mu**a / a + mu**b / b
    return np.average(half, weights=policies.exposure) + strength * np.abs(beta[1:]).sum()


def against_glum(rows):
    import glum

    policies = portfolio(rows)
    # glum does not standardise the columns that it penalises.
    ours = {"p": INDEX, "weights": "exposure", "standardize": False}
    theirs = {
        "family": glum.TweedieDistribution(INDEX),
        "l1_ratio": 1.0,
        "drop_first": True,
        "formula": PORTFOLIO_FORMULA,
    }
    peer = glum.GeneralizedLinearRegressorCV(
        n_alphas=PENALTIES, min_alpha_ratio=RATIO, cv=FOLDS, **theirs
    )

    def validated():
        spacing = {"nlambda": PENALTIES, "lambda_min_ratio": RATIO, "nfolds": FOLDS}
        fit = cp.cv_glmnet(PORTFOLIO_FORMULA, policies, seed=1, progress=False, **spacing, **ours)
        assert fit.converged

    taken = seconds(
        lambda: peer.fit(policies, sample_weight=policies.exposure), repeats=1, warm=False
    )
    measure = f"cv_glmnet, {rows:,} rows, {PENALTIES} penalties, {FOLDS} folds"
    report_ratio(measure, seconds(validated), "glum", taken, faster_by=10)

    penalties = np.ravel(peer.alphas_)
    whole = glum.GeneralizedLinearRegressor(alpha=list(penalties), alpha_search=True, **theirs)
    whole.fit(policies, sample_weight=policies.exposure)
    path = cp.glmnet(PORTFOLIO_FORMULA, policies, lambda_=penalties, **ours)
    x = cp.model_matrix(PORTFOLIO_FORMULA, policies).to_numpy()
    rivals = np.column_stack([whole.intercept_path_, whole.coef_path_])
    assert np.abs(rivals[-1] - path.coef(s=penalties[-1])).max() < 0.05  # the same columns
    excess = max(
        objective(policies, x, path.coef(s=s).to_numpy(), s) / objective(policies, x, rival, s) - 1
        for s, rival in zip(penalties, rivals, strict=True)
    )
    measure = "The objective at glum's penalties: largest relative excess over glum's"
    report(measure, f"{excess:.2g}", "", "", "none, to rounding", excess < 1e-13)


if __name__ == "__main__":
    sizes = [*map(int, sys.argv[1:]), *[200_000, 500_000][len(sys.argv) - 1 :]]
    print(HEADER)
    wide(sizes[1])
    against_glum(sizes[0])
