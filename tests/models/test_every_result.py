"""Every generic, on every class of result."""

import dataclasses
import inspect
import pickle

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, MODELS, NAMES, numbers, result

import cplm_py as cp

IN_MEMORY = [name for name in MODELS if name != "cpglm_chunks"]
pytestmark = pytest.mark.filterwarnings("ignore:.*(chains|effective):cplm_py.ConvergenceWarning")


def test_the_catalogue_has_every_class():
    exported = (getattr(cp, name) for name in cp.__all__)
    classes = {
        x
        for x in exported
        if isinstance(x, type) and issubclass(x, cp.Fit) and not inspect.isabstract(x)
    }
    classes -= {cp.GLMNet, cp.CVGLMNet}  # which have no standard errors: see test_glmnet.py
    assert classes <= {type(result(name)) for name in NAMES}


@pytest.mark.parametrize("name", NAMES)
def test_slots_and_printing(name):
    fit = result(name)
    for slot in cp.names(fit) if name != "cpglm_chunks" else ():
        assert fit[slot] is not NotImplemented and "_" not in slot
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nobs = 0
    summary, coef, vcov = cp.summary(fit), cp.coef(fit), cp.vcov(fit)
    assert list(coef.index) == list(vcov.index) == list(vcov.columns)
    shown = coef.index[~coef.index.str.startswith("s(")]  # a smooth has a table of its own
    assert list(shown) == list(summary.coefficients.index)
    assert np.linalg.eigvalsh(vcov).min() > 0
    assert repr(fit) == str(summary) and "<table" in fit._repr_html_()
    assert "|" in summary.to_markdown() and r"\begin{tabular}" in summary.to_latex()
    ends = cp.confint(fit, coef.index[0], level=0.9)
    assert ends.iloc[0, 0] < coef.iloc[0] < ends.iloc[0, 1]


@pytest.mark.parametrize("name", IN_MEMORY)
def test_values_for_each_row(name):
    fit = result(name)
    fitted = cp.fitted(fit)
    new = DATA.loc[fitted.index]
    assert len(fitted) == fit.nobs == len(cp.model_matrix(fit)) and fit.converged in (
        True,
        name != "bcplm",
    )
    if name != "freqsev":  # whose fitted values use each policy's past
        np.testing.assert_allclose(cp.predict(fit, new, type="response"), fitted, rtol=1e-9)
    np.testing.assert_allclose(cp.residuals(fit, "response"), np.asarray(fit.y) - fitted, atol=1e-9)
    for kind in (None, "pearson", "quantile"):
        assert cp.resid(fit, kind).index.equals(fitted.index)
    assert np.nanstd(cp.resid(fit, "quantile", seed=0)) == pytest.approx(1, abs=0.25)
    pd.testing.assert_frame_equal(cp.simulate(fit, 2, seed=1), cp.simulate(fit, 2, seed=1))

    gaps = new.iloc[:3].assign(x=[0.5, np.nan, 0.1])
    assert np.isnan(np.asarray(cp.predict(fit, gaps)).reshape(3, -1)).any(axis=1).tolist() == [
        False,
        True,
        False,
    ]
    band = cp.predict(fit, gaps.dropna(), type="response", interval="confidence")
    band = band.stack(0, future_stack=True) if band.columns.nlevels > 1 else band
    assert ((band.lwr < band.fit) & (band.fit < band.upr) & (band.se > 0)).all()


@pytest.mark.parametrize("name", IN_MEMORY)
def test_refits_and_plots(name):
    fit = result(name)
    term = "b" if name in ("zcpglm", "bcplm") else "C(a, sum)" if name == "cpglm" else "a"
    smaller = cp.update(fit, f". ~ . - {term}")
    assert smaller.n_params < fit.n_params and type(smaller) is type(fit)
    assert len(cp.anova(smaller, fit)) == 2 and len(cp.anova(fit)) > 0
    assert np.isfinite([cp.logLik(fit), cp.deviance(fit)]).all()
    if not fit._model.not_maximum:
        assert cp.AIC(fit) == fit.aic < cp.BIC(fit)
        (row,) = (
            row
            for label, row in cp.drop1(fit).iterrows()
            if label.endswith(term) and abs(row.Df - round(fit.n_params - smaller.n_params)) < 1e-9
        )
        # R's drop1 keeps a GLM's dispersion as it is, and a gam's compares marginal likelihoods.
        held = name in ("glm", "glm_nb", "gam")
        assert row["AIC"] == pytest.approx(smaller.aic, abs=0.5 if held else 1e-3)
        assert len(cp.compare(fit, smaller)) == 2
    assert all(ax.get_xlabel() for ax in np.ravel(cp.plot(fit)))
    plt.close("all")


@pytest.mark.parametrize("name", NAMES)
def test_saving_and_pickling(name, tmp_path):
    fit, rows = result(name), DATA.head(5)
    fit.save(tmp_path / "model")
    joblib.dump(fit, tmp_path / "job")
    copies = (
        cp.load(tmp_path / "model"),
        pickle.loads(pickle.dumps(fit)),
        joblib.load(tmp_path / "job"),
    )
    for copy in copies:
        assert type(copy) is type(fit) and repr(copy) == repr(fit)
        if copy is not copies[0] or name != "gini":
            np.testing.assert_equal(numbers(copy, rows), numbers(fit, rows))
    if name in IN_MEMORY:
        with pytest.raises(cp.DataError, match="include_data=True"):
            copies[0].residuals()
        fit.save(tmp_path / "model", include_data=True)
        assert cp.load(tmp_path / "model").residuals().equals(fit.residuals())
