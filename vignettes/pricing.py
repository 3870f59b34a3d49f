# %% [markdown]
# # From a file to a deployed tariff
#
# Prices for the Australian motor policies of de Jong and Heller (2008): read a file, fit the
# models, check them on policies that were held out, and hand over a tariff.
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
# ## A pure premium model
#
# The response is the cost for each year of cover. Exposure is its weight, since a rate from half
# a year has twice the variance. A third of the policies are held out.

# %%
policies["pure_premium"] = policies.claimcst0 / policies.exposure
held_out = np.arange(len(policies)) % 3 == 0
train, test = policies[~held_out], policies[held_out]

pure = cp.cpglm("pure_premium ~ factor(agecat) + gender + area", train, weights="exposure")
pure.summary()

# %% [markdown]
# The expected total is the actual one. But Pearson's dispersion is about nine times φ, because a
# few short policies had large claims. R's standard errors are scaled by it and are very wide, and
# on that scale no factor is proved.

# %%
cp.drop1(pure, scale="pearson")

# %% [markdown]
# ## Frequency and severity
#
# Counts are far less noisy than costs, so two models can tell more. The vehicle's value enters as
# a spline of its log.

# %%
frequency = cp.glm(
    "numclaims ~ factor(agecat) + area + ns(log1p(veh_value), 2) + offset(log(exposure))",
    train,
    family="poisson",
)
severity = cp.glm(
    "I(claimcst0 / numclaims) ~ factor(agecat) + area + gender",
    train[train.numclaims > 0],
    family="Gamma",
    link="log",
    weights="numclaims",
)
cp.drop1(frequency, scale="pearson")

# %% [markdown]
# `relativities` gives one model's factors with their intervals, and rates the spline at any values.

# %%
values = {"veh_value": [0.5, 1, 1.5, 2, 3, 4, 6, 10]}
cp.relativities(frequency, at=values, base="exposure").round(3)

# %% [markdown]
# ## The tariff
#
# `tariff` multiplies the two into one table for each variable. Each is based where it has most
# exposure, and the base rate is then set so that the prices add up to what the book cost.

# %%
rates = cp.tariff(frequency, severity, at=values, base="exposure").rebase(train)
assert np.isclose(rates.predict(train).sum(), train.claimcst0.sum())
rates.summary()

# %%
axes = rates.plot()

# %% [markdown]
# ## Held-out policies
#
# Against a flat rate for each year of cover, both prices find the policies that cost more.

# %%
scores = {"pure": pure, "tariff": rates.predict(test)}
ranking = cp.gini("claimcst0", scores, "exposure", test, ties="pool")
assert (ranking.gini > 2 * ranking.sd).all(axis=None)
ranking.summary()

# %% [markdown]
# Actual against expected shows where the tariff misses, also by a variable that it leaves out.

# %%
by_age = cp.actual_expected(rates, "veh_age", test)
by_age.round(2)

# %%
ax = by_age.plot()

# %% [markdown]
# ## Handing it over
#
# The workbook has a sheet for each table. The saved file holds no policy, and gives the same
# prices in any later release.

# %%
rates.to_excel(Path(folder.name, "tariff.xlsx"))
rates.save(Path(folder.name, "tariff.cplm"))
deployed = cp.load(Path(folder.name, "tariff.cplm"))
folder.cleanup()

renewals = {"agecat": [1, 5], "gender": ["M", "F"], "area": ["F", "A"], "veh_value": [3, 1]}
deployed.predict(renewals, per_unit=True).round(2)

# %% [markdown]
# The first of those is the base rate times one row of each table.

# %%
rows = {"agecat": "1", "gender": "M", "area": "F", "veh_value": 3}
factors = [deployed.tables[name]["relativity"][level] for name, level in rows.items()]
by_hand = deployed.base_rate * np.prod(factors)
assert np.isclose(by_hand, deployed.predict(renewals, per_unit=True)[0])
round(float(by_hand), 2)
