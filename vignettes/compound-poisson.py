# %% [markdown]
# # Compound Poisson linear models
#
# This page follows the examples of the vignette of R's cplm (Zhang), from start to end. Each R call
# stands in a comment above its Python twin, and the published numbers are asserted.
#
# A compound Poisson response adds up a random number of gamma amounts, so it is exactly zero when
# that number is. Claim totals, rainfall and catches all look like this. Its variance is φ μ^p, and
# every model here estimates the index p along with the rest.

# %%
import numpy as np
from numpy.testing import assert_allclose

import cplm_py as cp

# %% [markdown]
# ## Generalised linear models
#
# The motor policies are those of Yip and Yau (2005). Three in five had no claim in five years.

# %%
# R: da <- subset(AutoClaim, IN_YY == 1)
# R: da <- transform(da, CLM_AMT5 = CLM_AMT5 / 1000, INCOME = INCOME / 10000)
da = cp.load_data("AutoClaim").query("IN_YY")
da = da.assign(CLM_AMT5=da.CLM_AMT5 / 1000, INCOME=da.INCOME / 10000)
assert_allclose([da.CLM_AMT5.mean(), (da.CLM_AMT5 == 0).mean()], [4.112, 0.6066856], atol=5e-4)

# R: P1 <- cpglm(CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS, data = da); summary(P1)
P1 = cp.cpglm("CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS", data=da)
P1.summary()

# %% [markdown]
# R stops iterating a little early, so a last digit can differ. Slots are attributes, and also
# answer to R's names.

# %%
# R: c(coef(P1), p = P1$p, phi = P1$phi)
assert_allclose(P1.coef(), [0.05648, 0.12521, -0.14730, 1.00957, 0.21683], atol=2e-5)
assert_allclose(
    np.sqrt(np.diag(P1.vcov())), [0.14710, 0.09299, 0.08985, 0.14135, 0.01738], atol=1e-5
)
assert_allclose([P1.p, P1.phi], [1.4021, 7.1348], atol=5e-5)
assert (round(P1.deviance), P1["df.residual"], round(P1.aic)) == (18332, 2807, 10804)

# %% [markdown]
# With `chunksize` the rows are read a piece at a time, and the fit is the same.

# %%
# R: cpglm(CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS, data = da, chunksize = 500)
in_chunks = P1.update(chunksize=500)
assert_allclose(in_chunks.coef(), P1.coef(), atol=1e-7)

# %% [markdown]
# ## Mixed models
#
# de Silva et al. (1999) measured the density of fine roots round eight apple trees. Cores from one
# tree are alike, so each tree gets an intercept of its own.

# %%
FineRoot = cp.load_data("FineRoot")

# R: f0 <- cpglmm(RLD ~ Stock * Zone + (1|Plant), data = FineRoot); summary(f0)
f0 = cp.cpglmm("RLD ~ Stock * Zone + (1|Plant)", data=FineRoot)
f0.summary()

# %%
# R: fixef(f0); VarCorr(f0); ranef(f0)
assert_allclose(cp.fixef(f0), [-2.09823, -0.06637, -0.46346, -0.4469, 0.02563, -1.16566], atol=5e-5)
assert_allclose(cp.VarCorr(f0)["Plant"], 0.0077274, atol=2e-6)
assert_allclose([f0.phi, f0.p], [0.3286, 1.4131], atol=5e-5)
assert_allclose([f0.aic, f0.bic, f0.loglik], [-172.5, -138.6, 94.27], atol=0.05)
assert_allclose(cp.ranef(f0)["Plant"].iloc[:3, 0], [0.024275, -0.052466, -0.043943], atol=2e-5)
cp.ranef(f0)["Plant"].transpose()

# %% [markdown]
# The zone can be a second effect, crossed with the trees or nested in them. Once it is nested, the
# trees' own variance falls to zero, and a warning says so.

# %%
# R: f1 <- cpglmm(RLD ~ Stock + Spacing + (1|Plant), data = FineRoot)
# R: f2 <- update(f1, . ~ . + (1|Zone)); anova(f1, f2)
f1 = cp.cpglmm("RLD ~ Stock + Spacing + (1|Plant)", data=FineRoot)
f2 = f1.update(". ~ . + (1|Zone)")
cp.anova(f1, f2)

# %%
# R: f3 <- update(f1, . ~ . + (1|Plant:Zone)); anova(f1, f3)
f3 = f1.update(". ~ . + (1|Plant:Zone)")
assert_allclose([f1.loglik, f2.loglik, f3.loglik], [59.893, 79.789, 80.523], atol=1e-3)
cp.anova(f1, f3)

# %% [markdown]
# Another optimiser finds the same maximum, and ten quadrature nodes hardly move it.

# %%
# R: f4 <- update(f0, optimizer = "L-BFGS-B", control = list(PQL.init = FALSE))
f4 = f0.update(optimizer="L-BFGS-B", control={"PQL.init": False})
assert_allclose(-2 * f4.loglik, -188.534323, atol=1e-4)

# R: f5 <- update(f0, nAGQ = 10)
f5 = f0.update(nAGQ=10)
print(f"Laplace {f0.loglik:.4f}, quadrature {f5.loglik:.4f}")

# %% [markdown]
# ## Additive models
#
# A penalised spline is a mixed model whose random effects are the changes of slope at the knots.
# Here it shows that the first violation points matter most (Figure 1).

# %%
# R: P2 <- cpglmm(CLM_AMT5 ~ CAR_USE + MARRIED + AREA + tp(MVR_PTS), data = da)
# R: plotF(P2, rug = FALSE)
P2 = cp.cpglmm("CLM_AMT5 ~ CAR_USE + MARRIED + AREA + tp(MVR_PTS)", data=da)
cp.plotF(P2, rug=False)

# %% [markdown]
# ## Bayesian models
#
# The reserving triangle of Peters et al. (2009) has 55 cells and 21 parameters, so p is poorly
# determined and its posterior matters. The default sampler is NUTS; `sampler="metropolis"` is R's.
# The chains agree (Figures 2 and 3).

# %%
ClaimTriangle = cp.load_data("ClaimTriangle")

# R: B1 <- bcplm(increLoss ~ factor(year) + factor(lag), data = ClaimTriangle,
# R:             n.chains = 2, bound.p = c(1.1, 1.95))
B1 = cp.bcplm(
    "increLoss ~ factor(year) + factor(lag)",
    data=ClaimTriangle,
    n_chains=2,
    n_iter=4000,
    n_thin=1,
    bound_p=(1.1, 1.95),
    n_report=0,
    seed=10,
)

# R: summary(gelman.diag(B1$sims.list)[[1]][, 1])
factors = cp.gelman_diag(B1.sims_list).psrf.iloc[:, 0]
assert factors.max() < 1.022
factors.describe()

# %%
# R: xyplot(B1$sims.list[, c(1:2, 20, 21)])
shown = ["(Intercept)", "factor(year)2", "phi", "p"]
B1.plot("trace", parm=shown)

# %%
# R: densityplot(B1$sims.list[, c(1:2, 20, 21)])
B1.plot("density", parm=shown)

# %% [markdown]
# With only eight trees, maximum likelihood understates the variance between them. Its posterior
# median is about three times as large. The published values are themselves draws, so they are
# asserted within Monte Carlo error.

# %%
# R: B2 <- bcplm(RLD ~ Stock * Zone + (1|Plant), data = FineRoot,
# R:             n.iter = 11000, n.burnin = 1000, n.thin = 10); summary(B2)
B2 = cp.bcplm(
    "RLD ~ Stock * Zone + (1|Plant)", data=FineRoot, n_iter=3000, n_thin=1, n_report=0, seed=10
)
assert_allclose(B2.coef(), [-2.08925, -0.07313, -0.47743, -0.45524, 0.03198, -1.15131], atol=0.06)
assert_allclose([B2.phi, B2.p], [0.33778, 1.4178], atol=0.005)
assert_allclose(B2.VarCorr()["Plant"], 0.024784, rtol=0.25)
B2.summary()

# %% [markdown]
# ## Zero-inflated models
#
# Drivers who guard a bonus do not report small claims, which makes more zeros than a compound
# Poisson distribution allows. The terms after `||` model the chance of such an extra zero.

# %%
# R: P3 <- zcpglm(CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS || MVR_PTS + INCOME, data = da)
P3 = cp.zcpglm("CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS || MVR_PTS + INCOME", data=da)
assert_allclose(P3.coef("zero"), [0.58817, -0.77592, 0.04602], atol=2e-5)
assert_allclose(P3.coef("tweedie"), [1.3367, 0.03984, -0.09394, 0.62814, 0.05418], atol=2e-5)
assert_allclose([P3.phi, P3.p], [4.5116, 1.4445], atol=1e-4)
P3.summary()

# %% [markdown]
# These are R's estimates. R does not say that the likelihood is higher still at p's upper bound.
#
# The zero part lets the model follow the share of zeros as the violation points rise (Figure 4).
# R builds this figure by hand.

# %%
# R: q <- predict(P3, da, type = "zero"); mut <- predict(P3, da, type = "tweedie")
# R: prob1 <- q + (1 - q) * exp(-mut^(2 - P3$p) / (P3$phi * (2 - P3$p)))
q, mut = P3.predict(da, type="zero"), P3.predict(da, type="tweedie")
prob1 = q + (1 - q) * np.exp(-(mut ** (2 - P3.p)) / (P3.phi * (2 - P3.p)))
assert_allclose(P3.predict(da, type="prob0"), prob1)
cp.zero_rates({"cpglm": P1, "zcpglm": P3}, "MVR_PTS").plot()

# %% [markdown]
# ## The Gini index
#
# Take one model's predictions as the premium, and let a rival pick the policies that it thinks are
# underpriced. The Gini index (Frees, Meyers and Cummings, 2011) measures how well the rival does.
# The model whose best rival does least well is the additive one, P2.

# %%
# R: da <- transform(da, P1 = fitted(P1), P2 = fitted(P2), P3 = fitted(P3))
# R: gg <- gini(loss = "CLM_AMT5", score = paste("P", 1:3, sep = ""), data = da)
da = da.assign(P1=P1.fitted(), P2=P2.fitted(), P3=P3.fitted())
gg = cp.gini(loss="CLM_AMT5", score=["P1", "P2", "P3"], data=da)
assert_allclose(gg.gini, [[0, 12.028, 11.88], [-1.085, 0, 3.345], [3.875, 5.977, 0]], atol=0.01)
assert_allclose(gg.sd, [[0, 2.148, 2.098], [2.191, 0, 2.295], [2.106, 2.275, 0]], atol=0.005)
assert gg.selected == "P2"
gg.summary()

# %% [markdown]
# Each index is twice the area between a Lorenz curve and the diagonal (Figure 5).

# %%
# R: plot(gg, overlay = FALSE)
gg.plot(overlay=False)
