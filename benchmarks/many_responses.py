"""fit_each, with p estimated, against loops over statsmodels' Tweedie GLM with p fixed.

    python benchmarks/many_responses.py [RESPONSES]

fit_each runs once, so its time includes starting its processes. The target is stated against the
loop that takes a formula and a frame, as fit_each does. The other is given a finished design.
"""

import sys
import warnings

import statsmodels.api as sm
import statsmodels.formula.api as smf
from harness import HEADER, report_ratio, seconds
from workloads import INDEX, taxa

import cplm_py as cp


def main(count):
    warnings.simplefilter("ignore")
    data = taxa(count)
    names = [f"t{i}" for i in range(count)]
    family = sm.families.Tweedie(var_power=INDEX)
    design = sm.add_constant(data[["case", "age"]].to_numpy())

    def by_formula():
        for name in names:
            own = data[[name, "case", "age"]]  # it is slower given the whole table
            _ = smf.glm(f"{name} ~ case + age", own, family=family).fit().pvalues

    def by_arrays():
        for name in names:
            _ = sm.GLM(data[name].to_numpy(), design, family=family).fit().pvalues

    ours, formulas, arrays = seconds(
        lambda: cp.fit_each(cp.cpglm, "~ case + age", data, names, progress=False),
        by_formula,
        by_arrays,
        repeats=1,
        warm=False,
    )
    print(HEADER)
    measure = f"`fit_each`, {count:,} taxa"
    report_ratio(measure, ours, "statsmodels, by formula", formulas, at_most=0.5)
    report_ratio(measure, ours, "statsmodels, on arrays", arrays)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
