# %% [markdown]
# # Claims on a fleet of ships
#
# Schei (2009) asks which model best describes the number of claims on a marine hull policy. Its
# data are private, so this page follows its steps on a simulated fleet, whose truth is known.
#
# ## The fleet
#
# Each row is one ship in one of ten underwriting years. Some owners never claim, more often those
# of two-stroke ships. The others' accidents are negative binomial with θ = 1.5, and their rate
# moves from year to year. An accident is reported only if its lognormal cost exceeds the
# deductible.

# %%
import numpy as np
import pandas as pd

import cplm_py as cp

rng, n = np.random.default_rng(2009), 8000
size = rng.normal(size=n)
ships = pd.DataFrame(
    {
        "year": rng.integers(1995, 2005, n),
        "age": rng.integers(30, size=n),
        "tons": np.exp(size),
        "power": np.exp(0.9 * size + rng.normal(0, 0.25, n)),
        "stroke": rng.choice(["four", "two"], n),
        "cover": rng.uniform(0.3, 1, n),
        "deductible": rng.choice([25, 75, 200], n),
    }
)
year_effects = rng.normal(0, 0.2, 10)
rate = np.exp(-0.8 + 0.3 * np.log(ships.age + 2) - 0.15 * size + year_effects[ships.year - 1995])
silent = rng.random(n) < np.where(ships.stroke == "two", 0.5, 0.2)
accidents = rng.poisson(ships.cover * rate * rng.gamma(1.5, 1 / 1.5, n)) * ~silent

losses = ships.loc[ships.index.repeat(accidents)]
losses = losses.assign(cost=rng.lognormal(4.5 + 0.4 * np.log(losses.tons), 1.0))
claims = losses[losses.cost > losses.deductible]
ships["claims"] = np.bincount(claims.index, minlength=n)
claims = claims.reset_index(drop=True)
ships.claims.value_counts().sort_index().to_frame().transpose()

# %% [markdown]
# ## Counts (chapter 2)
#
# Tonnage and engine power say nearly the same thing. Their variance inflation factors show it, and
# power goes.

# %%
wide = cp.glm(
    "claims ~ log(age + 2) + log(tons) + log(power) + stroke + offset(log(cover))",
    ships,
    family="poisson",
)
inflation = cp.vif(wide)
assert np.max(inflation) > 10
inflation.round(2)

# %% [markdown]
# The quasi-Poisson model keeps the Poisson's coefficients and estimates how much more the counts
# vary. The negative binomial gives that excess a likelihood, so it can be tested.

# %%
poisson = wide.update(". ~ . - log(power)")
quasi = poisson.update(family="quasipoisson")
negbin = cp.glm_nb(poisson.formula, ships)
assert np.allclose(quasi.coef(), poisson.coef()) and 1.4 < quasi.dispersion < 1.7
assert cp.odTest(negbin).p_value < 1e-10
print(f"Dispersion {quasi.dispersion:.2f}, theta {negbin.theta:.2f}")
cp.odTest(negbin)

# %% [markdown]
# Owners who never claim are a second source of zeros. A zero-inflated model mixes them with the
# rest, and a hurdle model treats every zero apart from the positive counts.

# %%
two_parts = f"{poisson.formula} | stroke"
models = {
    "Poisson": poisson,
    "NB": negbin,
    "ZIP": cp.zeroinfl(two_parts, ships),
    "ZINB": cp.zeroinfl(two_parts, ships, dist="negbin"),
    "hurdle NB": cp.hurdle(f"{two_parts} + log(age + 2) + log(cover)", ships, dist="negbin"),
}
cp.compare(models)

# %% [markdown]
# ## Claim sizes and the deductible (chapter 3)
#
# A linear mixed model of the log cost finds no effect of the year. It also overstates the typical
# cost and understates its spread, because the small losses are missing.

# %%
naive = cp.lmer("log(cost) ~ log(tons) + (1 | year)", claims)
assert cp.ranef_test(naive, nsim=0).table.loc["F", "p_value"] > 0.05
assert naive.coef()["(Intercept)"] > 4.9 and naive.sigma < 0.85
naive.summary()

# %% [markdown]
# `sevreg` conditions each claim on exceeding its deductible, and recovers the truth: 4.5, 0.4 and
# a standard deviation of 1.

# %%
sizes = cp.sevreg("cost ~ log(tons)", claims, deductible="deductible")
assert np.allclose([*sizes.coef(), sizes.sigma], [4.5, 0.4, 1.0], atol=0.08)
sizes.summary()

# %% [markdown]
# It gives each ship's probability, rho, that a loss is reported. With its log as a second offset,
# a count model describes accidents. Every model gains, at no cost in parameters. Large ships had
# seemed to have more accidents; in truth they have fewer, which pass the deductible more often.

# %%
ships["rho"] = sizes.predict(ships, type="survival")
fixed = f"{poisson.formula} + offset(log(rho))"
adjusted = {
    "Poisson": cp.glm(fixed, ships, family="poisson"),
    "NB": cp.glm_nb(fixed, ships),
    "ZIP": cp.zeroinfl(f"{fixed} | stroke", ships),
    "ZINB": cp.zeroinfl(f"{fixed} | stroke", ships, dist="negbin"),
}
gains = pd.DataFrame(
    [(models[name].aic, fit.aic) for name, fit in adjusted.items()], adjusted, ["AIC", "with rho"]
)
assert (gains["with rho"] < gains["AIC"] - 300).all() and gains["with rho"].idxmin() == "ZINB"
assert adjusted["NB"].coef()["log(tons)"] < 0 < negbin.coef()["log(tons)"]
gains.round(1)

# %% [markdown]
# ## An effect for each year (chapter 4)
#
# With hundreds of claims in each year, Laplace's approximation, quadrature and penalised
# quasi-likelihood agree.

# %%
mixed = f"{fixed} + (1 | year)"
laplace = cp.glmer(mixed, ships)
methods = {
    "Laplace": laplace,
    "quadrature": laplace.update(nAGQ=9),
    "PQL": laplace.update(method="PQL"),
}


def estimates(fits):
    """Each fit's coefficients, with the variance between years."""
    columns = {name: fit.coef() for name, fit in fits.items()}
    variances = [fit.VarCorr()["year"].iloc[0, 0] for fit in fits.values()]
    return pd.DataFrame(columns).T.assign(variance=variances)


table = estimates(methods)
assert np.ptp(table, axis=0).max() < 0.005
table.round(4)

# %% [markdown]
# ## H-likelihood (chapter 5)
#
# The h-likelihood also allows gamma effects, for which the marginal likelihood is exact. Its
# coefficients are those of maximum likelihood, nearly. Its variance is a little larger, because it
# allows for the estimated intercept, as REML does.

# %%
hierarchical = {
    "Poisson-gamma": cp.hglm(mixed, ships, rand_family="gamma"),
    "Poisson-gamma, ML": cp.hglm(mixed, ships, rand_family="gamma", method="ML"),
    "Poisson-normal": cp.hglm(mixed, ships),
    "NB-normal, theta fixed": cp.hglm(mixed, ships, family="negbin", theta=adjusted["NB"].theta),
    "NB-normal": cp.hglm(mixed, ships, family="negbin"),
}
table = estimates(hierarchical)
assert np.allclose(hierarchical["Poisson-normal"].coef(), laplace.coef(), atol=0.002)
assert 1.05 < table.variance["Poisson-gamma"] / table.variance["Poisson-gamma, ML"] < 1.2
table.round(4)

# %% [markdown]
# The estimated factors for the years hardly depend on the model, and follow the true ones.

# %%
factors = pd.DataFrame(
    {name: np.exp(fit.ranef()["year"].iloc[:, 0]) for name, fit in hierarchical.items()}
).iloc[:, [0, 2, 4]]
factors["truth"] = np.exp(year_effects - year_effects.mean())
assert factors.corr()["truth"].min() > 0.8
factors.round(2)

# %% [markdown]
# ## Are the effects needed? (chapter 6)
#
# In the thesis the evidence for them was marginal. This fleet's years differ more, and all three
# tests reject a variance of zero. The bootstrap's p-value is the least that 19 draws can give; the
# default is 199.

# %%
test = cp.ranef_test(hierarchical["NB-normal"], nsim=19, seed=1, progress=False)
assert (test.table.p_value <= 0.05).all()
test.summary()

# %% [markdown]
# The last check draws data from each model, and compares their numbers of ships with 0, 1, 2 and
# more claims to the fleet's. As in the thesis, year effects do not mend the Poisson model, and the
# negative binomial does far better.

# %%
candidates = {
    "Poisson": adjusted["Poisson"],
    "Poisson-gamma": hierarchical["Poisson-gamma"],
    "Poisson-normal": hierarchical["Poisson-normal"],
    "NB": adjusted["NB"],
    "NB-normal": hierarchical["NB-normal"],
}
checks = {
    name: cp.frequency_check(fit, 100, breaks=[0, 1, 2, 3], seed=1)
    for name, fit in candidates.items()
}
distances = pd.Series({name: check.statistic for name, check in checks.items()})
assert distances.iloc[:3].min() > 5 * distances.iloc[3:].max()
distances.round(1).to_frame("mean Pearson statistic")

# %%
checks["Poisson-normal"].plot()

# %% [markdown]
# ## Zeros and years together
#
# The thesis leaves a zero-inflated model with random effects as future work. That is the model
# which made this fleet. It has the lowest AIC, and its estimates lie within about two standard
# errors of the truth. Those errors take rho as known, so they are a little small for tonnage.

# %%
both = cp.glmer(f"{mixed} || stroke", ships, family="negbin")
assert both.aic < min(adjusted["ZINB"].aic, hierarchical["NB-normal"].aic) - 10
truth = pd.Series([-0.8, 0.3, -0.15, 0.0, np.log(0.25), np.log(4)], both.coef().index)
assert (np.abs(both.coef() - truth) < 2.2 * np.sqrt(np.diag(both.vcov()))).all()
both.summary()

# %%
both.plot_ranef()
