# %% [markdown]
# # Claim counts and costs over time
#
# Lu (2019), *Flexible (panel) regression models for bivariate count-continuous data with an
# insurance application*, gives each policy two hidden traits. U₁ multiplies its claim frequency,
# and U₂ divides the size of its claims. Their joint density is that of two gamma distributions
# times a squared polynomial of degree J, so the data decide how the traits go together, and next
# year's premium still has a closed form.
#
# We fit the paper's motor portfolio, which has one year, and then a simulated panel, on which a
# policy's past can be put to work.
#
# ## The motor portfolio
#
# The paper keeps the six commonest vehicle bodies. The counts of claims are those of its Table 1.

# %%
import numpy as np
import pandas as pd

import cplm_py as cp

cars = cp.load_data("dataCar")
cars = cars[cars.veh_body.isin(["HBACK", "SEDAN", "HDTOP", "TRUCK", "STNWG", "UTE"])]
cars = cars.assign(cost=cars.claimcst0 / 1e4)
table_1 = cars.numclaims.value_counts().sort_index()
assert table_1.tolist() == [60901, 4149, 255, 17, 2]
print(table_1)

# %% [markdown]
# Five rating factors make 19 columns in each formula. `J=0` is the paper's model M0, with two
# independent gamma traits, and `J=1` is M1.

# %%
terms = "gender + area + factor(agecat) + factor(veh_age) + veh_body"
m0 = cp.freqsev(f"numclaims ~ {terms}", f"cost ~ {terms}", cars, J=0)
m1 = m0.update(J=1)
assert len(m0.coef("rate")) == 19
assert abs(m0.loglik + 13242.18) < 0.02 and m1.loglik > -12923.5
cp.anova(m0, m1)

# %% [markdown]
# The polynomial gains over 300 in log-likelihood for three parameters. The warnings matter, too.
# With one year and hardly any second claims, little separates the spread of sizes between policies
# from the spread within one, and claims have a floor of $200, which the model meets by putting all
# the spread between policies. So δ has no finite estimate. The fit's response to a past claim's
# size should therefore not be believed. The paper's Table 6 prints other log-likelihoods, which its
# own density does not give on these rows.
#
# ## A panel
#
# We simulate 4,000 policies for two to six years. The negative coefficients make policies that
# claim often tend to claim more each time.

# %%
rng = np.random.default_rng(2019)
policy = np.repeat(np.arange(4000), rng.integers(2, 7, 4000))
book = pd.DataFrame({"policy": policy, "urban": rng.integers(2, size=4000)[policy]})
book["mileage"] = rng.normal(size=len(book))
book["exposure"] = rng.uniform(0.5, 1, len(book))
book[["claims", "cost"]] = cp.rfreqsev(
    frequency=book.exposure * np.exp(0.3 * book.urban + 0.2 * book.mileage),
    rate=np.exp(0.25 * book.urban),
    alpha=(2, 4),
    c=(5, 4000),
    delta=1.5,
    b=[[1, -1000], [-3, 1000]],
    id=book.policy,
    seed=rng,
)[["count", "cost"]]

# Each policy's last year is held back.
last = ~book.duplicated("policy", keep="last")
past, future = book[~last], book[last]
fit = cp.freqsev(
    "claims ~ urban + mileage", "cost ~ urban", past, id="policy", offset="log(exposure)", J=1
)
assert np.allclose(fit.coef(), [0.3, 0.2, 0.25], atol=0.07) and abs(fit.delta - 1.5) < 0.15
fit.summary()

# %% [markdown]
# A positive rate coefficient lowers the cost, so urban policies have more claims, but smaller ones.
# The fitted alpha, c and b are not those that we put in: quite other values give nearly the same
# distribution. Read the traits' densities instead, and the correlation, whose true value is 0.25.

# %%
fit.plot()

# %% [markdown]
# `independent=True` keeps the flexible margins and removes the dependence. The data reject that.

# %%
apart = fit.update(independent=True)
test = cp.anova(apart, fit)
assert test["Pr(>Chisq)"].iloc[1] < 1e-4 and fit.correlation > 0
print(test)

# %% [markdown]
# ## Bonus and malus
#
# As in the paper's Table 7, here is next year's premium after several pasts, for a rural policy of
# average mileage. Under dependence a year without claims also suggests smaller claims, so the bonus
# is larger; and a large claim also suggests frequent ones, so the malus is larger.

# %%
pasts = {"periods": [1, 3], "costs": [300, 2000, 5000]}
table_7 = fit.bonus_malus(**pasts).assign(independent=apart.bonus_malus(**pasts).relativity)
assert table_7.relativity[2] < table_7.independent[2] < 1
assert table_7.relativity[7] > table_7.independent[7] > 1
table_7.round(2)

# %% [markdown]
# ## Forecasts
#
# `history=` gives each policy's past to `predict`. On the years held back, the Gini index shows how
# much better the updated premium ranks the losses than the tariff for a new policy does.

# %%
future = future.assign(
    tariff=fit.predict(future, "premium"), updated=fit.predict(future, "premium", history=past)
)
index = cp.gini("cost", "updated", base="tariff", data=future)
assert index.gini.iloc[0, 0] > 3 * index.sd.iloc[0, 0]
assert abs(future.updated.sum() / future.cost.sum() - 1) < 0.1
print(index)
