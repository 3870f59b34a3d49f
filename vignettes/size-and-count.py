# %% [markdown]
# # Claim size and claim count, joined by a copula
#
# A premium is usually an expected count times an expected size, which is right only if the two
# are independent. Kastenmeier (2008) drops that assumption: a gamma regression for a policy's
# average claim and a Poisson one for its count are joined by a Gaussian copula. The German
# portfolio of that thesis is not public, so we follow its steps on `dataCar`, a year of
# Australian motor policies.

# %%
import numpy as np
import pandas as pd

import cplm_py as cp

cars = cp.load_data("dataCar")
cars["average"] = cars.claimcst0 / cars.numclaims
claims = cars[cars.numclaims > 0]
assert (len(cars), len(claims)) == (67_856, 4_624)
claims.groupby("numclaims").average.agg(["count", "mean", "median"]).round()

# %% [markdown]
# Policies with two claims have a lower mean size than those with one, but a higher median. Keep
# that in mind: the models below will disagree about the sign of the dependence.
#
# ## Which factors matter
#
# Both regressions have a log link, so we look at logs of means. Lines that are not parallel would
# point to an interaction.

# %%
sizes = cp.log_means("average ~ agecat + gender + agecat:gender", claims)
assert sizes.tables["agecat"].log_mean.idxmax() == "1"
axes = sizes.plot()

# %% [markdown]
# Young drivers and men have dearer claims. For the counts we allow for the exposure, and for
# seeing only positive ones. The intervals are wide, because few policies claim twice.

# %%
counts = cp.log_means("numclaims ~ agecat + area", claims, exposure="exposure", truncated=True)
axes = counts.plot()

# %% [markdown]
# ## The joint fit
#
# `copreg` takes the whole table, and fits the copula to the policies that have a claim.

# %%
severity = "average ~ gender + agecat"
frequency = "numclaims ~ agecat + offset(log(exposure))"
joint = cp.copreg(severity, frequency, cars)
assert np.isclose(joint.loglik, -40522.617, atol=0.001)
assert np.isclose(joint.theta, -0.2415, atol=0.0001)
joint.summary()

# %% [markdown]
# The thesis maximises by parts, alternating between the margins and the copula. That takes more
# steps than Newton's method, and ends in the same place.

# %%
by_parts = joint.update(method="mbp")
assert np.isclose(by_parts.loglik, joint.loglik, atol=1e-6, rtol=0)
pd.DataFrame({"newton": joint.coef(), "by parts": by_parts.coef()}).round(4)

# %% [markdown]
# ## How far to trust the dependence
#
# The test rejects independence firmly. But the thesis's model conditions the *pair* on there being
# a claim, so dependence also reshapes the distribution of the sizes that we see. With
# `truncation="margin"` the sizes stay gamma, and the copula can only describe how size and count
# move together.

# %%
fits = {
    (truncation, copula): joint.update(truncation=truncation, copula=copula)
    for truncation in ("joint", "margin")
    for copula in ("gaussian", "frank", "clayton")
}
tests = pd.concat({key: fit.independence_test() for key, fit in fits.items()}).droplevel(2)
assert tests.tau["joint", "clayton"] > 0.8
assert tests.tau["joint", "frank"] < -0.3
assert tests["Pr(>Chisq)"]["margin", "gaussian"] > 0.5
tests.round(4)

# %% [markdown]
# Under the joint truncation Kendall's tau runs from -0.35 to 0.88 with the choice of copula. Under
# the other it is small. So most of that "dependence" is repairing the gamma distribution, and the
# residuals show why it needs repair: claims here start at \$200 and have a long tail.

# %%
axes = joint.plot("qq")

# %% [markdown]
# ## Predictions
#
# For a policy that claims, we can predict its count, its average size, and their product.
# `"premium"` is the expected loss before we know whether it will claim.

# %%
drivers = pd.DataFrame({"gender": ["M", "F"], "agecat": [1, 5], "exposure": 1.0})
kinds = ["count", "size", "loss", "premium"]
table = pd.DataFrame({kind: joint.predict(drivers, kind) for kind in kinds})
table["99% of loss"] = joint.quantile(0.99, drivers)
assert (table.loss < table["count"] * table["size"]).all()  # the dependence is negative
drivers.join(table.round(2))

# %% [markdown]
# ## The portfolio's total loss
#
# As in the thesis, we draw the claiming policies again 500 times, from the joint model and from
# the two separate regressions.

# %%
total = joint.total_loss(500, seed=2008)
assert abs(total.mean - total.expected["copula"]) < 3 * total.mc_error
assert 0.97 < total.expected["copula"] / total.expected["independent"] < 0.99
total.summary()

# %%
ax = total.plot()

# %% [markdown]
# The copula lowers the expected total by about 2%, and both models cover the observed one.
#
# ## Premiums for every policy
#
# The copula sees only policies with claims, and how often they claim again would overstate the
# claim rate, since some drivers are riskier than their age suggests. So a premium takes the chance
# of a claim from the whole book, and the premiums total what the book cost.

# %%
cars["premium"] = joint.predict(cars, "premium")
excess = cars.premium.sum() / cars.claimcst0.sum()
assert 0.97 < excess < 1.03
round(float(excess), 2)

# %% [markdown]
# The Gini index ignores that level, and asks whether the premiums find risk that a flat rate per
# year of exposure misses.

# %%
index = cp.gini("claimcst0", "premium", base="exposure", data=cars, ties="pool")
assert index.gini.iloc[0, 0] > 3 * index.sd.iloc[0, 0]
index.summary()

# %% [markdown]
# The index is over three standard errors above zero, so on these policies age and gender beat the
# flat rate.
