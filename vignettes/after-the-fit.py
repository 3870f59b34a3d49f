# %% [markdown]
# # After the fit
#
# In R the fit is the start: a script goes on to DHARMa, lmtest, car, MuMIn, emmeans and broom. This
# page ports such a script. Each R call stands in a comment above its Python twin. The asserted
# numbers are those of R's MASS, pscl, lmtest, sandwich, car and emmeans.
#
# The data are the articles that 915 biochemists wrote in the last three years of their doctorates
# (Long, 1990), with their sex, marriage, young children, department's prestige and mentor's
# articles.
#
# ## Does the model fit?

# %%
import numpy as np
from numpy.testing import assert_allclose

import cplm_py as cp

# R: data(bioChemists); d <- bioChemists
d = cp.load_data("bioChemists")

# R: P <- glm(art ~ fem + mar + kid5 + phd + ment, poisson, d)
P = cp.glm("art ~ fem + mar + kid5 + phd + ment", d, family="poisson")

# R: r <- DHARMa::simulateResiduals(P); testResiduals(r); testZeroInflation(r)
cp.residual_tests(P, nsim=99, progress=False)

# %% [markdown]
# The counts vary far more than a Poisson's, so its standard errors are too small. Robust ones mend
# the tests, and a negative binomial mends the model.

# %%
# R: lmtest::coeftest(P, vcov = sandwich)
robust = cp.coeftest(P, type="HC0")
assert_allclose(robust["Std. Error"].iloc[[1, 5]], [0.0716622, 0.0038178], rtol=1e-4)

# R: N <- MASS::glm.nb(art ~ fem + mar + kid5 + phd + ment, d); lmtest::lrtest(P, N)
N = cp.glm_nb("art ~ fem + mar + kid5 + phd + ment", d)
test = cp.lrtest(P, N)
assert_allclose(test["Chisq"].iloc[-1], 180.2, atol=0.05)
print(test)

# %%
# R: r <- simulateResiduals(N); testResiduals(r); testZeroInflation(r)
cp.residual_tests(N, nsim=99, progress=False)

# %% [markdown]
# ## Which terms matter?

# %%
# R: car::Anova(N)
terms = cp.Anova(N)
assert_allclose(terms["LR Chisq"], [8.886, 3.363, 11.181, 0.180, 74.813], atol=2e-3)
print(terms)

# %%
# R: car::linearHypothesis(N, c("phd = 0", "marMarried = 0"))
test = cp.linearHypothesis(N, ["phd = 0", "marMarried = 0"])
assert_allclose(test["Chisq"].iloc[-1], 3.4285, atol=1e-3)
print(test)

# %%
# R: head(MuMIn::dredge(N), 4)
cp.dredge(N).head(4)[["formula", "df", "AICc", "delta", "weight"]].round(2)

# %% [markdown]
# The department's prestige adds nothing, so it goes.

# %%
# R: B <- update(N, . ~ . - phd); broom::tidy(B, conf.int = TRUE, exponentiate = TRUE)
B = N.update(". ~ . - phd")
cp.tidy(B, conf_int=True, exponentiate=True).round(3)

# %%
# R: broom::glance(B); performance::r2(B)
print(cp.r2(B))
cp.glance(B).round(1)

# %% [markdown]
# ## What does it say?
#
# Marginal means compare like with like: here both sexes have the average mentor, and are as likely
# to be married as not.

# %%
# R: e <- emmeans(B, ~ fem | kid5, at = list(kid5 = c(0, 2)), type = "response")
e = cp.emmeans(B, "~ fem | kid5", at={"kid5": [0, 2]}, type="response")
assert_allclose(e.table.estimate, [1.886681, 1.519142, 1.324752, 1.066680], rtol=1e-5)
assert_allclose(e.table.se, [0.105314, 0.080890, 0.125809, 0.115589], rtol=1e-4)
print(e)

# %%
# R: pairs(e)
assert_allclose(e.pairs().table.estimate, 1.241939, rtol=1e-5)
e.pairs()

# %% [markdown]
# Does a productive mentor help one sex more? The two slopes are nearly the same.

# %%
# R: X <- update(B, . ~ . + fem:ment); lmtest::waldtest(B, X, test = "Chisq")
X = B.update(". ~ . + fem:ment")
assert_allclose(cp.waldtest(B, X, test="Chisq")["Chisq"].iloc[-1], 0.0319, atol=1e-4)

# R: emtrends(X, ~ fem, var = "ment")
trends = cp.emtrends(X, "~ fem", var="ment")
assert_allclose(trends.coef(), [0.02980685, 0.02857868], rtol=1e-4)
print(trends)

# %% [markdown]
# Average slopes are in articles, over the students as they are.

# %%
# R: marginaleffects::avg_slopes(B)
cp.avg_slopes(B)

# %%
# R: marginaleffects::plot_predictions(B, condition = c("ment", "fem"))
curves = cp.plot_effects(B, "ment", by="fem")

# %% [markdown]
# Few mentors wrote more than 40 articles, so the right of that plot rests on the log link, and
# hardly on data.
#
# ## Would another model say otherwise?
#
# The same calls serve a zero-inflated model, whose marginal means are of the expected count.

# %%
# R: Z <- zeroinfl(art ~ fem + mar + kid5 + ment | ment, d, dist = "negbin")
Z = cp.zeroinfl("art ~ fem + mar + kid5 + ment | ment", d, dist="negbin")
assert_allclose(Z.aic, 3122.545, atol=1e-3)

# R: pairs(emmeans(Z, ~ fem))
gap = cp.emmeans(Z, "~ fem").pairs()
assert_allclose(gap.table[["estimate", "se"]], [[0.351902, 0.1192545]], rtol=1e-3)
print(gap)

# %%
# R: MuMIn::AICc(B, Z)
cp.AICc(B, Z)

# %% [markdown]
# It fits better, and the gap between the sexes stays. Last, the articles that the negative
# binomial expects of this cohort with no young children, and the spread of what it would write.

# %%
childless = d.assign(kid5=0)
draws = B.simulate(1000, seed=1, newdata=childless, uncertainty=True).sum()
print(f"Observed: {d.art.sum()}. Simulated, 95%: {np.quantile(draws, [0.025, 0.975]).round()}\n")
cp.predict_total(B, childless)
