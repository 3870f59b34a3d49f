"""The speed of zcpglm against cpglm, and of gini against its sorts.

python benchmarks/zero.py [rows]
"""

import sys

import numpy as np
from harness import HEADER, report_ratio, seconds
from workloads import PORTFOLIO_FORMULA, portfolio

import cplm_py as cp


def with_excess_zeros(policies):
    """About three rows in ten lose their claims, more often where x1 is high and x2 is low."""
    chance = 1 / (1 + np.exp(1 - 0.8 * policies.x1 + 0.5 * policies.x2))
    kept = np.random.default_rng(2).random(len(policies)) >= chance
    return policies.assign(premium=policies.premium * kept)


def zero_inflation(policies):
    def inflated():
        formula = f"{PORTFOLIO_FORMULA} || x1 + x2"
        fit = cp.zcpglm(formula, policies, weights="exposure", weight_type="dispersion")
        assert fit.converged

    def plain():
        assert cp.cpglm(PORTFOLIO_FORMULA, policies, weights="exposure").converged

    ours, peer = seconds(inflated, plain)
    report_ratio(f"zcpglm, {len(policies):,} rows", ours, "cpglm", peer, at_most=4)


def gini(policies):
    names = ["a", "b", "c"]
    rated = policies[["premium"]].assign(
        a=np.exp(0.2 * policies.x1 + 0.1 * policies.x2),
        b=np.exp(0.2 * policies.x2 + 0.1 * policies.x3),
        c=np.exp(0.2 * policies.x3 + 0.1 * policies.x1),
        base=np.exp(0.1 * policies.x4),
    )
    for base, bases in (("base", ["base"]), (None, names)):
        ratios = [(rated[x] / rated[y]).to_numpy() for y in bases for x in names if x != y]
        ours, peer = seconds(
            lambda base=base: cp.gini("premium", names, base, rated),
            lambda ratios=ratios: [np.argsort(ratio) for ratio in ratios],
        )
        measure = f"gini, {len(rated):,} rows, three scores, {'one base' if base else 'minimax'}"
        report_ratio(measure, ours, f"{len(ratios)} calls of argsort", peer, at_most=3)


if __name__ == "__main__":
    print(HEADER)
    data = with_excess_zeros(portfolio(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
    zero_inflation(data)
    gini(data)
