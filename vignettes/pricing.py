# %% [markdown]
# # From a file to a rating table
#
# A pure premium model for the Australian motor policies of de Jong and Heller (2008): read a file,
# choose the terms, check them on policies that were held out, and hand over a tariff.
#
# ## The file
#
# To stand in for an export from a policy system, the data are first written as a European
# spreadsheet would save them: a title, semicolons and decimal commas.

# %%
import tempfile
from pathlib import Path

import numpy as np

import cplm_py as cp

folder = tempfile.TemporaryDirectory()
export = Path(folder.name, "policies.csv")
table = cp.load_data("dataCar").to_csv(sep=";", decimal=",", index=False, lineterminator="\n")
export.write_text(f"Motor policies, 2004 to 2005\n\n{table}", encoding="utf-8-sig")

policies = cp.read_data(export)
assert len(policies) == 67_856
policies.iloc[:3, :10]

# %% [markdown]
# ## The model
#
# The response is the cost for each year of cover. Exposure is its weight, since a rate from half
# a year has twice the variance. A third of the policies are held out.

# %%
policies["pure_premium"] = policies.claimcst0 / policies.exposure
held_out = np.arange(len(policies)) % 3 == 0
train, test = policies[~held_out], policies[held_out]

full = cp.cpglm(
    "pure_premium ~ factor(agecat) + gender + area + factor(veh_age)", train, weights="exposure"
)
cp.drop1(full, scale="pearson")

# %% [markdown]
# The tests are scaled by Pearson's dispersion, and on that scale the pure premium alone proves no
# factor. The vehicle's age adds least, so it goes.
#
# In the summary, Pearson's dispersion is about nine times φ, because a few short policies had large
# claims. R's standard errors are scaled by it and are very wide here. The rating table below uses
# the robust covariance, which does not assume one dispersion for all rows.

# %%
tariff = full.update(". ~ . - factor(veh_age)")
tariff.summary()

# %% [markdown]
# ## Held-out policies
#
# Against a flat premium, the tariff finds the policies that cost more. The lift chart shows the
# same in bands of equal exposure.

# %%
test = test.assign(flat=1.0, tariff=tariff.predict(test))
ranking = cp.gini("pure_premium", "tariff", "flat", test, weights="exposure", ties="pool")
assert ranking.gini.iloc[0, 0] > 0
ranking.summary()

# %%
cp.lift("tariff", test, loss="pure_premium", weights="exposure", bins=5).plot()

# %% [markdown]
# ## The rating table
#
# A policy's premium is the base rate times one relativity for each factor.

# %%
rates = cp.relativities(tariff, type="HC0")
rates.round(3)

# %% [markdown]
# ## Handing it over
#
# The saved model holds no policy, and gives the same premiums in any later release. From a shell,
# `cplm predict tariff.cplm renewals.csv` does the same.

# %%
tariff.save(Path(folder.name, "tariff.cplm"))
loaded = cp.load(Path(folder.name, "tariff.cplm"))
folder.cleanup()

renewals = {"agecat": [1, 5], "gender": ["M", "F"], "area": ["F", "A"]}
assert loaded.predict(renewals).equals(tariff.predict(renewals))
loaded.predict(renewals, interval="confidence").round(2)
