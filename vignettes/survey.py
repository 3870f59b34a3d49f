# %% [markdown]
# # A survey with many zeros
#
# De Silva et al. (1999) surveyed the fine roots of eight apple trees with 511 soil cores, taken in
# an inner and an outer zone. Over a third of the cores hold no roots. Such data, like catches in a
# trawl survey, have two usual models:
#
# - The **Tweedie** has one mean, which sets both the chance of a zero and the size of the rest.
# - The **delta-gamma** has a part for each, so a tree can have roots more often without having more
#   of them.

# %%
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import cplm_py as cp

cores = cp.load_data("FineRoot")

# R: glmmTMB(RLD ~ Zone + (1 | Plant), cores, family = tweedie)
tweedie = cp.glmm("RLD ~ Zone + (1 | Plant)", cores, family="tweedie")

# R: glmmTMB(RLD ~ Zone + (1 | Plant), cores, family = ziGamma("log"), ziformula = ~ .)
delta = cp.glmm("RLD ~ Zone + (1 | Plant)", cores, family="ziGamma", link="log", ziformula="~ .")
assert_allclose(delta.loglik, 84.697, atol=1e-3)
delta.summary()

# %% [markdown]
# The zero part models the chance of a zero, so the outer zone has more empty cores, and less root
# in the others.
#
# ## Which model?
#
# Both likelihoods have a probability at zero and a density above it, so they can be compared.

# %%
assert tweedie.aic - delta.aic > 10
cp.compare(tweedie, delta)

# %% [markdown]
# The effects show why the delta-gamma wins. The trees differ much in how often a core has roots,
# and little in how much. The Tweedie has to make one effect do both.

# %%
assert cp.ranef_test(delta, "zero_Plant", nsim=0).p_value < 1e-6
delta.plot_ranef()

# %% [markdown]
# The share of empty cores for each tree, as seen and as each model expects it:

# %%
zeros = pd.DataFrame(
    {
        "seen": cores.RLD == 0,
        "tweedie": tweedie.predict(type="prob0"),
        "delta": delta.predict(type="zprob"),
    }
)
zeros.groupby(cores.Plant).mean().round(2)

# %% [markdown]
# ## The density in each zone
#
# `marginal=True` averages over the trees' effects in every part, which gives the mean for a tree
# that was not surveyed.

# %%
zones = pd.DataFrame({"Zone": ["Inner", "Outer"]}, index=["Inner", "Outer"])
means = {
    name: fit.predict(zones, type="response", marginal=True, interval="confidence")
    for name, fit in {"tweedie": tweedie, "delta": delta}.items()
}
seen = cores.groupby("Zone", observed=True).RLD.mean().to_numpy()
assert np.all((means["delta"].lwr < seen) & (seen < means["delta"].upr))
pd.concat(means).round(4)
