"""What the look for other maxima adds to a large fit, against Newton's method alone.

python benchmarks/maxima.py [rows]
"""

import sys
import warnings

import numpy as np
from harness import HEADER, report_ratio, seconds

import cplm_py as cp
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import estimate
from cplm_py.engines.maxima.fixed import FixedGround


def simulated(n):
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, n))
    mu = np.exp(0.4 * x)
    kept = rng.random(n) > 1 / (1 + np.exp(0.5 - z))
    counts = rng.poisson(rng.gamma(2, mu / 2))
    return {
        "x": x,
        "z": z,
        "f": rng.integers(0, 8, n).astype(str),
        "amount": cp.rtweedie(n, mu, 2.0, 1.45, seed=rng) * kept,
        "count": counts,
        "inflated": counts * kept,
        "regular": rng.binomial(200, mu / 200),
    }


def measure(name, fitter):
    model = fitter()._model
    likelihood = model.solution.estimate.likelihood
    source = model.training.source
    whole, searched, plain = seconds(
        fitter,
        lambda: FixedGround(likelihood, source, Control()).search({}),
        lambda: estimate(likelihood, source, Control()),
    )
    report_ratio(name, whole, "Newton's method alone", whole - searched + plain, at_most=1.2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cp.BoundaryWarning)
    d = simulated(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000)
    print(HEADER)
    measure("zcpglm", lambda: cp.zcpglm("amount ~ x + f || z", d))
    measure("glm_nb", lambda: cp.glm_nb("count ~ x + f", d))
    measure("glm_nb, with theta infinite", lambda: cp.glm_nb("regular ~ x + f", d))
    measure("zeroinfl", lambda: cp.zeroinfl("inflated ~ x + f | z", d, dist="negbin"))
