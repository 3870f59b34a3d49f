"""cpglm with a postcode of thousands of levels, beside glum; and its growth with the book."""

import subprocess
import sys
import warnings

from harness import HEADER, peak_megabytes, report, report_ratio, seconds
from workloads import WIDE_FORMULA, tariff

import cplm_py as cp


def ours(data):
    return cp.cpglm(WIDE_FORMULA, data, weights="exposure").summary()


def against_glum():
    import glum

    data = tariff(500_000)

    def peer():
        family = glum.TweedieDistribution(1.6)
        model = glum.GeneralizedLinearRegressor(
            family=family, alpha=0, drop_first=True, formula=WIDE_FORMULA
        )
        model.fit(data, sample_weight=data.exposure)

    mine, theirs = seconds(lambda: ours(data), peer, repeats=5)
    measure = "`cpglm`, 500,000 rows, 2,000 postcodes"
    report_ratio(measure, mine, "glum, p fixed", theirs, at_most=0.7)


def growth():
    """Run in a process of its own, so that the memory is this fit's."""
    small, large = tariff(500_000), tariff(5_000_000, postcodes=20_000)
    before, peak = peak_megabytes(lambda: ours(large))
    mine, tenth = seconds(lambda: ours(large), lambda: ours(small), repeats=1)
    measure = "5,000,000 rows, 20,000 postcodes"
    report_ratio(measure, mine, "a tenth of each", tenth, at_most=15)
    used = peak - before
    report("Its memory above the frame", f"{used:,.0f} MB", target="under 2 GB", met=used < 2000)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cp.BoundaryWarning)
    if sys.argv[1:] == ["growth"]:
        growth()
    else:
        print(HEADER)
        against_glum()
        subprocess.run([sys.executable, __file__, "growth"], check=True)
