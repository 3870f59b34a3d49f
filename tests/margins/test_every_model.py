"""Each function of margins on every class of model, against that model's own `predict`."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, MODELS, result

import cplm_py as cp
from cplm_py.tools.margins.covariates import columns_in

#: For a model of two responses: what to estimate, and the type of `predict` that gives it.
TYPES = {"copreg": "loss", "freqsev": "cost", "bivreg": "total"}
every_model = pytest.mark.parametrize("name", MODELS)


def type_of(name):
    return TYPES.get(name, "response")


def predicted(fit, name, rows, **options):
    return fit.predict(rows, type_of(name), **options).to_numpy()


def without_effects(fit):
    return {"re_form": "~ 0"} if hasattr(fit, "ranef") else {}


def factor_of(fit):
    model = fit._model
    labels = model.blueprint.specification.labels(model.mean_name, grouped=False)
    return "a" if "a" in columns_in(model, labels) else "b"


def close(name):
    """A posterior median of a sum is only near the sum at the medians."""
    return {"rtol": 0.1, "atol": 0.05} if name == "bcplm" else {"rtol": 2e-6, "atol": 1e-8}


def numerical_errors(fit, function):
    """The delta method, by differences in each parameter."""
    model = fit._model
    columns = []
    for predictor, values in model.values.items():
        for step in 1e-5 * np.eye(len(values)):
            moved = ({**model.values, predictor: values + sign * step} for sign in (1, -1))
            up, down = (function(type(fit)(_model=replace(model, values=x))) for x in moved)
            columns.append((up - down) / 2e-5)
    slopes = np.array(columns).reshape(len(columns), -1).T
    covariance = model.covariance
    if model.conventions.interval_covariance == "observed":
        covariance = model.full_covariance("observed")
    return np.sqrt(np.diag(slopes @ covariance @ slopes.T))


@every_model
def test_totals_and_averages_add_up_the_predictions(name):
    fit = result(name)
    options = {"by": "a", "weights": "z", "type": type_of(name)}
    totals = cp.predict_total(fit, DATA, **options).table
    wanted = (DATA.z * predicted(fit, name, DATA)).groupby(DATA.a).sum()
    assert list(totals.a) == list(wanted.index)
    np.testing.assert_allclose(totals.estimate, wanted, **close(name))
    averages = cp.avg_predictions(fit, DATA, **options).table
    weights = DATA.z.groupby(DATA.a).sum().to_numpy()[:, None]
    np.testing.assert_allclose(averages[["estimate", "se"]] * weights, totals[["estimate", "se"]])
    assert ((totals.lwr < totals.estimate) & (totals.estimate < totals.upr)).all()


@every_model
def test_a_total_of_one_row_has_the_error_of_its_prediction(name):
    fit = result(name)
    rows = DATA[:4].assign(row=range(4))
    wanted = fit.predict(rows, type_of(name), se_fit=True)
    totals = cp.predict_total(fit, rows, by="row", type=type_of(name)).table
    np.testing.assert_allclose(totals.se, wanted.se, rtol=1e-6)


@every_model
def test_slopes_are_the_differences_of_predictions(name):
    fit = result(name)
    factor = factor_of(fit)
    options = without_effects(fit)

    def differences(fit):
        def mean(**changes):
            return predicted(fit, name, DATA.assign(**changes), **options).mean()

        first, *others = (mean(**{factor: x}) for x in sorted(set(DATA[factor])))
        slope = (mean(x=DATA.x + 1e-4) - mean(x=DATA.x - 1e-4)) / 2e-4
        return np.array([slope, *(np.array(others) - first)])

    slopes = cp.avg_slopes(fit, ["x", factor], newdata=DATA, type=type_of(name), **options).table
    np.testing.assert_allclose(slopes.estimate, differences(fit), **close(name))
    if name not in ("bcplm", "cpglmm_smooth"):  # the others' errors are those of `values` alone
        np.testing.assert_allclose(slopes.se, numerical_errors(fit, differences), rtol=1e-3)


@every_model
@pytest.mark.filterwarnings("ignore:Results may be misleading")
def test_means_and_trends_average_predictions_over_the_grid(name):
    fit = result(name)
    factor = factor_of(fit)
    grid = pd.MultiIndex.from_product([list("uvw"), ["hi", "lo"]], names=["a", "b"]).to_frame(False)
    grid = grid.assign(z=DATA.z.mean(), floor=1.0)

    def means(x):
        values = predicted(fit, name, grid.assign(x=x), **without_effects(fit))
        return pd.Series(values).groupby(grid[factor]).mean()

    at = {"x": 0.5} | ({"z": DATA.z.mean()} if name == "cpglm" else {})  # there, it is the exposure
    options = {"at": at, "mode": type_of(name), "data": DATA}
    table = cp.emmeans(fit, factor, **options).table
    np.testing.assert_allclose(table.estimate, means(0.5), **close(name))
    trends = cp.emtrends(fit, factor, "x", **options).table
    np.testing.assert_allclose(
        trends.estimate, (means(0.5001) - means(0.4999)) / 2e-4, **close(name)
    )
    assert (table.se > 0).all()
    assert (trends.se > 0).all()


@every_model
def test_plot_effects_draws_the_predictions(name):
    fit = result(name)
    typical = {x: DATA[x].mode()[0] for x in "ab"} | {"z": DATA.z.mean(), "floor": 1.0}
    at = {"z": DATA.z.mean()} if name == "cpglm" else None
    axes = plt.subplots()[1]
    table = cp.plot_effects(fit, "x", type=type_of(name), at=at, data=DATA, points=9, ax=axes).table
    plt.close("all")
    wanted = predicted(fit, name, table[["x"]].assign(**typical), **without_effects(fit))
    np.testing.assert_allclose(axes.lines[0].get_ydata(), wanted, **close(name))
    assert (table.lwr > 0).all() or name == "lmer"


@every_model
def test_estimates_are_saved_whole(name, tmp_path):
    fit = result(name)
    part = fit._model.mean_part.name
    pairs = cp.emmeans(fit, factor_of(fit), part=part, type="response", data=DATA).pairs()
    pairs.save(tmp_path / "pairs.cplm")
    loaded = cp.load(tmp_path / "pairs.cplm")
    pd.testing.assert_frame_equal(loaded.table, pairs.table)
    assert repr(loaded) == repr(pairs)


@every_model
def test_the_defaults_answer_or_say_why_not(name):
    fit = result(name)
    calls = [
        lambda: cp.emmeans(fit, factor_of(fit)),
        lambda: cp.emtrends(fit, "~ 1", "x"),
        lambda: cp.plot_effects(fit, factor_of(fit)),
        *(lambda f=f: f(fit) for f in (cp.avg_slopes, cp.avg_predictions, cp.predict_total)),
    ]
    for call in calls:
        if name in TYPES or name == "cpglm_chunks":
            with pytest.raises(cp.CplmError, match=r"two responses, so say|in chunks, so .* needs"):
                call()
        elif name == "cpglm_dispersion" and call is calls[3]:
            with pytest.raises(cp.ArgumentError, match=r"cut\(z, 2\) moves in jumps"):
                call()
        else:
            assert np.isfinite(call().table[["estimate", "se", "lwr", "upr"]]).all(axis=None)
    plt.close("all")


@every_model
def test_simulate_takes_the_uncertainty_of_the_estimates(name):
    fit = result(name)
    if name == "bcplm":  # its draws always have it
        with pytest.raises(cp.ArgumentError, match="no argument 'uncertainty'"):
            fit.simulate(uncertainty=True)
        return
    plain, widened = (fit.simulate(30, 1, newdata=DATA, uncertainty=x) for x in (False, True))
    assert widened.columns.equals(plain.columns)
    assert not widened.equals(plain)
    np.testing.assert_allclose(widened.mean(axis=None), plain.mean(axis=None), rtol=0.25)
