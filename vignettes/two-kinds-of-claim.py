# %% [markdown]
# # Two kinds of claim at once
#
# A motor policy can claim under its third-party cover (N1) and under its other guarantees (N2), and
# a driver who has one kind of claim is likelier to have the other. Panagou (2020) compares 24
# models of such a pair of counts. Each is a choice of three things: how the counts are joined, the
# distribution of each, and whether there are extra zeros. `bivreg` takes those three choices, or
# the name.
#
# ## Six thousand policies
#
# The thesis prints the joint frequencies of its portfolio but not the rating factors, so we start
# with no covariates. Each row of `guarantees` is a pair of counts, weighted by its policies.

# %%
import numpy as np
import pandas as pd

import cplm_py as cp

claims = cp.load_data("guarantees")
assert claims.policies.sum() == 6000
claims.pivot_table("policies", "N1", "N2", aggfunc="sum", fill_value=0)

# %% [markdown]
# Two independent Poisson counts, the model DP, get the means right and little else. The data have
# more policies with no claim and far more with several.

# %%
double = cp.bivreg("N1 ~ 1", "N2 ~ 1", claims, model="DP", weights="policies")
assert abs(double.loglik + 4442.08) < 0.01
double.plot("frequencies", max_count=3)

# %% [markdown]
# One call fits all 24 and ranks them, as the thesis's Table 4 does. The two models that estimate
# a power P need the mean to vary, so here they are rows with a reason.

# %%
ranking = cp.bivreg_rank("N1 ~ 1", "N2 ~ 1", claims, weights="policies")
assert ranking.best.model == "BNBR" and abs(ranking.best.loglik + 4056.94) < 0.01
assert ranking.table["AIC"].isna().sum() == 2
ranking.summary()

# %% [markdown]
# Overdispersion matters most. Extra zeros mend much of a Poisson model, but next to a negative
# binomial they add nothing. BSPR and BPR tie, as do BSGPR and BGPR-1, because each pair is one
# model under two names. The thesis has BNBR at -4092.78 with twelve more coefficients than our
# -4056.94, so that fit cannot have been at its maximum.
#
# The 24 are not all that the three choices can make. With the same margins, the Gaussian copula
# beats every one of them.

# %%
gaussian = double.update(model=None, dependence="gaussian", margins="nb2")
assert abs(gaussian.loglik + 4052.57) < 0.01 and gaussian.aic < ranking.best.aic - 8
gaussian.summary()

# %%
gaussian.plot(max_count=4)

# %% [markdown]
# ## What one count says about the other
#
# The fit gives the distribution of N2 for a policy with a known number of third-party claims. One
# such claim multiplies the expected number of others by three and a half.

# %%
policy = claims[:1]
given = {k: gaussian.predict(policy, "conditional_mean", given={"N1": k}).iloc[0] for k in range(4)}
assert 3.4 < given[1] / given[0] < 3.6
pd.Series(given, name="E[N2 | N1]").rename_axis("N1").round(3)

# %% [markdown]
# Dependence leaves the expected total alone and thickens its tail. Here is the chance of each
# total under independent Poissons and under the copula.

# %%
totals = pd.DataFrame(
    {
        name: fit.predict(policy, "sum", max_count=5).iloc[0]
        for name, fit in {"independent": double, "copula": gaussian}.items()
    }
)
assert totals.loc[4, "copula"] > 30 * totals.loc[4, "independent"]
totals.round(5)

# %% [markdown]
# ## EM and the bootstrap
#
# A common shock or a common factor is a latent variable, so those models can be fitted by EM, as
# in the thesis. It ends where Newton's method does. Bootstrap standard errors resample policies,
# and here they are close to the Hessian's.

# %%
newton = ranking.fits["BNB"]
em = newton.update(method="em", se="bootstrap", seed=1, progress=False)
assert abs(em.loglik - newton.loglik) < 1e-6
assert np.allclose(em.parameters, newton.parameters, rtol=0.2)
pd.concat({"Newton, Hessian": newton.parameters, "EM, bootstrap": em.parameters}).round(3)

# %% [markdown]
# ## With covariates: visits to doctors and to others
#
# The RAND Health Insurance Experiment counts each person's visits to a medical doctor and to other
# providers. We take its first year, with three rating factors. Identical rows are merged before
# fitting, so 5,638 people cost no more than 617.

# %%
people = cp.load_data("RandHIE").query("year == 1")
bands = pd.cut(people.xage, [0, 18, 40, 65], right=False, labels=["child", "18-39", "40+"])
people = people.assign(age=bands.cat.as_unordered(), free=people.coins.eq(0).astype(int))
terms = "age + female + free"
visits = cp.bivreg_rank(f"mdvis ~ {terms}", f"notmdvis ~ {terms}", people)
assert (
    len(people.value_counts(["mdvis", "notmdvis", "age", "female", "free"]).loc[lambda n: n > 0])
    == 617
)
assert visits.best.nobs == 5638 and visits.table["converged"].all()
assert visits.best.model == "BGPR-P" and abs(visits.best.loglik + 16226.3) < 0.1
visits.table[["Df", "logLik", "AIC", "dAIC"]].round(1)

# %% [markdown]
# The winner is the thesis's own, BGPR-P, whose generalised Poisson margins have the longest tails.
# The mixtures are far behind: one common factor must explain both the overdispersion and the
# correlation, and these counts have much of the first and little of the second.

# %%
visits.best.summary()

# %% [markdown]
# ## Premiums
#
# The thesis's Table 12 prices a few profiles under each model, with a claim costing one unit. The
# premium is the expected total, and a loading for risk would use its variance. Every model is
# within a fifth of DP on the first, and up to nine times it on the second.

# %%
profiles = pd.DataFrame(
    {"age": ["child", "18-39", "40+"], "female": [0, 0, 1], "free": [0, 1, 1]},
    index=["best", "average", "worst"],
)
table = cp.bivreg_premiums(visits, profiles).loc[["DP", "BP-1", "BZIP-1", "BNB", "BNBR", "BGPR-P"]]
assert np.allclose(table["premium"], table["premium"].loc["DP"], rtol=0.2)
assert (table["variance"].loc["BGPR-P"] > 4.5 * table["variance"].loc["DP"]).all()
table.round(2)
