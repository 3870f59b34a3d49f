"""cpglm beside glum and statsmodels, its memory, and the time to import the package."""

import os
import subprocess
import sys
import tempfile

from harness import HEADER, peak_megabytes, report, report_ratio, seconds
from workloads import PORTFOLIO_FORMULA, portfolio

import cplm_py as cp


def ours(data):
    return cp.cpglm(PORTFOLIO_FORMULA, data, weights="exposure").vcov()


def memory():
    """Run in a process of its own, in which only the frame has been read."""
    import pandas as pd

    data = pd.read_parquet(sys.argv[2])
    before, peak = peak_megabytes(lambda: ours(data))
    used = peak - before
    report(
        "`cpglm`, 1,000,000 rows: memory above the frame",
        f"{used:.0f} MB",
        target="at most 300 MB",
        met=used <= 300,
    )


def against_glum():
    import glum

    small, large = portfolio(100_000), portfolio(1_000_000)

    def peer():
        family = glum.TweedieDistribution(1.6)
        model = glum.GeneralizedLinearRegressor(
            family=family, alpha=0, drop_first=True, formula=PORTFOLIO_FORMULA
        )
        model.fit(large, sample_weight=large.exposure)

    mine, theirs, tenth = seconds(lambda: ours(large), peer, lambda: ours(small), repeats=9)
    report_ratio("`cpglm`, 1,000,000 rows", mine, "glum, p fixed", theirs, at_most=0.35)
    report_ratio("The same, against a tenth of the rows", mine, "100,000 rows", tenth, at_most=10)
    with tempfile.TemporaryDirectory() as folder:
        large.to_parquet(f"{folder}/portfolio.parquet")
        subprocess.run(
            [sys.executable, __file__, "memory", f"{folder}/portfolio.parquet"], check=True
        )


def against_statsmodels():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    claims = cp.load_data("AutoClaim").query("IN_YY")
    claims = claims.assign(CLM_AMT5=claims.CLM_AMT5 / 1000)
    formula = "CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS"
    family = sm.families.Tweedie(var_power=1.4)
    mine, theirs = seconds(
        lambda: cp.cpglm(formula, claims).vcov(),
        lambda: smf.glm(formula, claims, family=family).fit().bse,
        repeats=41,
    )
    report_ratio(
        "`cpglm` on `AutoClaim`, the cplm vignette's first model",
        mine,
        "statsmodels, p fixed",
        theirs,
        at_most=1,
    )


def importing():
    def run(code):
        return lambda: subprocess.run([sys.executable, "-c", code], env=settings, check=True)

    # The warm-up writes bytecode for both sides, as pip would have.
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        bare, loaded, peer = seconds(
            run("import cplm_py"),
            run("from cplm_py import cpglm"),
            run("import numpy, scipy.special, pandas, formulaic"),
            repeats=7,
        )
    report_ratio(
        "`import cplm_py`", bare, "numpy, scipy.special, pandas, formulaic", peer, at_most=1.3
    )
    report_ratio("`from cplm_py import cpglm`", loaded, "the same", peer, at_most=1.3)


if __name__ == "__main__":
    if sys.argv[1:2] == ["memory"]:
        memory()
    else:
        print(HEADER, flush=True)
        against_glum()
        against_statsmodels()
        importing()
