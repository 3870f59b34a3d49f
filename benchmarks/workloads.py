"""The simulated data on which the speed targets are stated."""

import numpy as np
import pandas as pd

INDEX = 1.6
RATING_FACTORS = {"region": 22, "brand": 11, "age_band": 8, "power_band": 9, "area": 6, "fuel": 2}
COVARIATES = ("x1", "x2", "x3", "x4")
PORTFOLIO_TERMS = " + ".join([*RATING_FACTORS, *COVARIATES])
#: 57 columns, to be fitted with weights="exposure".
PORTFOLIO_FORMULA = f"premium ~ {PORTFOLIO_TERMS}"
GROUPED_FORMULA = "y ~ x1 + x2 + zone + (1|g)"
CROSSED_FORMULA = f"{GROUPED_FORMULA} + (1|h)"
#: On `tariff`: 2,013 columns, to be fitted with weights="exposure".
WIDE_FORMULA = "premium ~ brand + age + value + x1 + postcode"
#: On `survey`, without the sites' effects.
SURVEY_FORMULA = "count ~ x1 + x2 + zone | x1"
#: The mean and the zero part, each with an effect of the site.
SURVEY_FORMULAS = "count ~ x1 + x2 + zone + (1|g)", "~ x1 + (1|g)"


def claims_and_losses(rng, log_mean, dispersion):
    """A Tweedie draw of index 1.6 for each row, with the Poisson count behind it."""
    rate = np.exp((2 - INDEX) * log_mean) / ((2 - INDEX) * dispersion)
    claims = rng.poisson(rate)
    shape = (2 - INDEX) / (INDEX - 1)
    return claims, rng.standard_gamma(claims * shape) * np.exp(log_mean) / (rate * shape)


def portfolio(rows, seed=1):
    """Motor policies with six rating factors and four covariates; about 8% have a claim.

    The tariff is the same for every seed, so that pieces can be joined into a larger portfolio.
    """
    tariff, rng = np.random.default_rng(0), np.random.default_rng(seed)
    policies, log_mean = pd.DataFrame(index=pd.RangeIndex(rows)), 5.0
    for factor, count in RATING_FACTORS.items():
        shares, relativities = tariff.dirichlet([5.0] * count), tariff.normal(0, 0.2, count)
        level = rng.choice(count, size=rows, p=shares)
        policies[factor] = pd.Categorical.from_codes(level, [f"L{k:02}" for k in range(count)])
        log_mean = log_mean + relativities[level]
    for covariate in COVARIATES:
        policies[covariate] = values = rng.standard_normal(rows)
        log_mean = log_mean + tariff.normal(0, 0.15) * values
    policies["exposure"] = exposure = rng.uniform(0.05, 1, rows)
    policies["claims"], policies["premium"] = claims_and_losses(rng, log_mean, 120 / exposure)
    return policies


def crossed(rows, seed=1):
    """Twenty rows for each level of g, crossed with 100 levels of h; about 40% are zero."""
    rng = np.random.default_rng(seed)
    sizes = {"g": rows // 20, "h": 100, "zone": 5}
    table = pd.DataFrame({name: rng.integers(size, size=rows) for name, size in sizes.items()})
    table["x1"], table["x2"] = rng.standard_normal((2, rows))
    log_mean = (0.5 + 0.3 * table.x1 - 0.2 * table.x2 + 0.1 * table.zone).to_numpy()
    for group, spread in (("g", 0.5), ("h", 0.3)):
        log_mean = log_mean + rng.normal(0, spread, sizes[group])[table[group]]
    table["zone"] = pd.Categorical.from_codes(table.zone, list("ABCDE"))
    table["y"] = claims_and_losses(rng, log_mean, 3.5)[1]
    return table


def taxa(count, seed=1):
    """100 samples, and responses t0, t1, ... of very different sizes. A tenth depend on `case`."""
    rng = np.random.default_rng(seed)
    case = np.arange(100) % 2
    age = rng.normal(size=100)
    log_mean = rng.normal(1, 1, count) + np.outer(case, np.arange(count) % 10 == 0)
    amounts = claims_and_losses(rng, log_mean + 0.1 * age[:, None], rng.uniform(1, 5, count))[1]
    table = pd.DataFrame(amounts).add_prefix("t")
    return table.join(pd.DataFrame({"case": case, "age": age}))


def survey(rows, seed=1):
    """Negative binomial counts, twenty for each site g, with extra zeros. Both vary by site."""
    rng = np.random.default_rng(seed)
    sites = rows // 20
    site = rng.integers(sites, size=rows)
    zone = rng.integers(5, size=rows)
    x1, x2 = rng.standard_normal((2, rows))
    mean_effects = rng.normal(0, 0.5, sites)
    zero_effects = rng.normal(0, 0.8, sites)
    mean = np.exp(1.2 + 0.3 * x1 - 0.2 * x2 + 0.1 * zone + mean_effects[site])
    extra_zero = rng.random(rows) <= 1 / (1 + np.exp(0.8 - 0.7 * x1 - zero_effects[site]))
    count = np.where(extra_zero, 0, rng.poisson(rng.gamma(3, mean / 3)))
    zones = pd.Categorical.from_codes(zone, list("ABCDE"))
    return pd.DataFrame({"count": count, "x1": x1, "x2": x2, "zone": zones, "g": site})


def tariff(rows, seed=1, postcodes=2000):
    """Policies with curved effects of age and value, and postcodes on a smooth map."""
    rng = np.random.default_rng(seed)
    long, lat = rng.uniform(3, 6, postcodes), rng.uniform(49.5, 51.5, postcodes)
    place, brand = rng.integers(postcodes, size=rows), rng.integers(11, size=rows)
    age, value, x1 = rng.integers(18, 91, rows), rng.lognormal(0, 0.4, rows), rng.normal(size=rows)
    log_mean = 5 + 0.04 * brand + ((age - 55) / 45) ** 2 + 0.4 * np.log(value)
    log_mean += 0.3 * (np.sin(2 * long) * np.cos(3 * lat))[place]
    policies = pd.DataFrame({"age": age, "value": value, "x1": x1})
    policies["long"], policies["lat"] = long[place], lat[place]
    policies["brand"] = pd.Categorical.from_codes(brand, [f"B{i:02}" for i in range(11)])
    policies["postcode"] = pd.Categorical.from_codes(place, [f"P{i:05}" for i in range(postcodes)])
    policies["exposure"] = exposure = rng.uniform(0.05, 1, rows)
    policies["claims"], policies["premium"] = claims_and_losses(rng, log_mean, 80 / exposure)
    return policies
