# %% [markdown]
# # Reserving a triangle
#
# How much will an insurer still pay for the accidents of 1988 to 1997, and how sure can it be? The
# data are commercial auto payments from the CAS Loss Reserve Database, in thousands of dollars. The
# method is that of England and Verrall (2002).
#
# ## The chain ladder, with its error
#
# The table is long, and its amounts are increments, not running totals.

# %%
import numpy as np
import pandas as pd

import cplm_py as cp

clrd = cp.load_data("clrd")
paid = clrd[clrd.GRNAME.str.startswith("Employers")]
columns = {"origin": "AccidentYear", "dev": "DevelopmentLag", "value": "IncPaid", "cum": False}

ladder = cp.glmReserve(paid, **columns)
assert round(ladder.table.loc["total", "IBNR"]) == 99_779
ladder.summary()

# %% [markdown]
# With the default variance power of 1 these are the chain ladder's reserves. The model adds `S.E`,
# which covers both the chance in the future payments and the error of the estimates. Below the
# diagonal, the completed triangle holds the increments to expect.

# %%
ladder.full_triangle.round().astype(int)

# %% [markdown]
# ## Does the model fit?
#
# The residuals should show no trend by calendar period, as a change in inflation would leave, and
# their spread should not depend on the fitted increment.

# %%
ladder.plot()

# %% [markdown]
# There is no trend. The spread is hard to judge from 55 cells, so let the likelihood do it: with
# `var_power=None`, `cpglm` estimates the power. The variance rises faster than the mean.

# %%
tweedie = cp.glmReserve(paid, var_power=None, **columns)
assert abs(tweedie.p - 1.41) < 0.01
tweedie.model.confint("p")

# %% [markdown]
# ## The whole distribution
#
# Capital is held against a high quantile. The bootstrap refits triangles that are drawn from the
# fit, here with the power held. The posterior also carries the doubt about the power. For a
# quantile as far out as 99.5%, use many more draws than these.

# %%
bootstrap = cp.glmReserve(
    paid, var_power=1.41, mse_method="bootstrap", nsim=300, seed=1, progress=False, **columns
)
bayes = cp.glmReserve(
    paid, var_power=None, mse_method="bayes", control={"adapt_delta": 0.97}, seed=1, **columns
)

methods = {"chain ladder": ladder, "Tweedie": tweedie, "bootstrap": bootstrap, "posterior": bayes}
totals = pd.DataFrame(
    {
        name: pd.concat([x.table.loc["total", ["IBNR", "S.E"]], x.quantile([0.75, 0.95]).iloc[-1]])
        for name, x in methods.items()
    }
).T
assert np.ptp(totals["IBNR"]) < 0.06 * totals["IBNR"].min()
assert totals["S.E"].idxmin() == "chain ladder"
totals.round(-2).astype(int)

# %%
bayes.plot("distribution")

# %% [markdown]
# The methods agree on the reserve within a few percent, but the chain ladder's error is the
# smallest: it takes the large payments, which make most of the reserve, to be steadier than they
# are. None allows for payments after the tenth year, or for a future unlike the past.
