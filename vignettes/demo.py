"""Fit and print a Tweedie model of medical spending, on data that ship with the package."""

import cplm_py as cp

health = cp.load_data("RandHIE")
fit = cp.cpglm("meddol ~ factor(coins) + xage + female + disea", data=health)
print(fit.summary())
