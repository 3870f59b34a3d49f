"""Effective draws a second on the cplm vignette's Bayesian models, for both samplers.

The figure is the least bulk effective sample size of any parameter, over the wall time of the
whole call: the formula, the starting fit, tuning, burn-in and checks. Compilation is left out.
"""

import statistics
import time
import warnings

from harness import HEADER, report

import cplm_py as cp

TARGET, SEEDS = 300, (1, 2, 3)
MODELS = {
    "B1": ("increLoss ~ factor(year) + factor(lag)", "ClaimTriangle", {"bound_p": (1.1, 1.95)}),
    "B2": ("RLD ~ Stock * Zone + (1|Plant)", "FineRoot", {}),
}
#: Metropolis runs as long as in the vignette's B2: a shorter run has no measurable effective size.
METROPOLIS = {"sampler": "metropolis", "n_iter": 11_000, "n_burnin": 1000, "n_thin": 10}


def measure(formula, table, options, seeds):
    """The medians, over the seeds, of the seconds and of the effective draws a second."""
    cp.bcplm(
        formula, table, n_iter=10, tune_iter=10, sampler=options.get("sampler", "nuts"), n_report=0
    )
    seconds, rates = [], []
    for seed in seeds:
        start = time.perf_counter()
        fit = cp.bcplm(formula, table, n_report=0, seed=seed, **options)
        seconds.append(time.perf_counter() - start)
        rates.append(fit.diagnostics()["ess_bulk"].min() / seconds[-1])
    return statistics.median(seconds), statistics.median(rates)


def main():
    warnings.simplefilter("ignore", cp.ConvergenceWarning)
    print(HEADER)
    for name, (formula, data, options) in MODELS.items():
        table = cp.load_data(data)
        taken, rate = measure(formula, table, options | METROPOLIS, SEEDS[:1])
        peer = f"our Metropolis: {rate:.0f} a second, in {taken:.3g} s"
        for label, more in (("defaults", {}), ("n_thin=1", {"n_thin": 1})):
            taken, rate = measure(formula, table, options | more, SEEDS)
            figure = f"{rate:,.0f} effective draws a second"
            report(
                f"bcplm {name}, {label}", taken, peer, figure, f"at least {TARGET}", rate >= TARGET
            )


if __name__ == "__main__":
    main()
