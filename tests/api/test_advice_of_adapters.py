"""The advice in the errors for other libraries' fits works, as does that in notes and warnings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.fits import ols, random_frame

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = random_frame(1, rows=72, a=3, b=2).assign(id=np.arange(72) // 6, event=1)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(1 + np.sin(DATA["id"]))) + 1


def refused(advice, call, *arguments, **options):
    with pytest.raises(lsm.LsmjaxError, match=advice):
        call(*arguments, **options)


def works(result):
    assert np.isfinite(result.summary()[["estimate", "se"]]).all(axis=None)


@pytest.mark.slow
def test_lifelines():
    fitter = pytest.importorskip("lifelines").CoxPHFitter()
    refused(r"Call its fit\(\) first", lsm.lsmeans, fitter, "a", data=DATA)
    fitter.fit(DATA, "y", "event", formula="a + x")
    refused("Pass them as data=", lsm.lsmeans, fitter, "a")
    works(lsm.lsmeans(fitter, "a", data=DATA).pairs())
    refused(r"use lsm\.simulate", lsm.bootstrap, fitter, 20, data=DATA)
    works(lsm.lsmeans(lsm.simulate(fitter, 50, data=DATA), "a").pairs())


@pytest.mark.slow
def test_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    several = pyfixest.feols("y + z ~ a + x | id", DATA)
    refused(r"fetch_model\(0\)", lsm.lsmeans, several, "a")
    fit = several.fetch_model(0)
    works(lsm.lsmeans(fit, "a").pairs())
    random = {"weights": "counterfactual", "covariates": "random"}
    refused(r"lsm\.simulate", lsm.lsmeans, fit, "a", **random)
    works(lsm.lsmeans(lsm.simulate(fit, 50), "a", **random).pairs())


@pytest.mark.slow
def test_linearmodels():
    model = pytest.importorskip("linearmodels").IV2SLS.from_formula("y ~ 1 + a + [x ~ z]", DATA)
    refused(r"result of its fit\(\)", lsm.lsmeans, model, "a", data=DATA)
    refused("Pass them as data=", lsm.lsmeans, model.fit(), "a")
    works(lsm.lsmeans(model.fit(), "a", data=DATA))


@pytest.mark.slow
def test_mixedlm():
    mixedlm = pytest.importorskip("mixedlm")
    fit = mixedlm.glmer("count ~ a + x + (1 | id)", DATA, family=mixedlm.families.Poisson())
    means = lsm.lsmeans(fit, "a")
    assert any("integrate=True" in note for note in means.summary(type="response").notes)
    works(lsm.lsmeans(fit, "a", integrate=True))
    refused("with sigma=", means.effect_size)
    works(means.effect_size(sigma=1))
    random = {"weights": "counterfactual", "covariates": "random"}
    refused(r"lsm\.simulate", lsm.lsmeans, fit, "a", **random)
    works(lsm.lsmeans(lsm.simulate(fit, 50), "a", **random))


def test_a_sandwich_that_statsmodels_replaces_by_hc0():
    model = smf.poisson("count ~ a + x", DATA)
    with pytest.warns(lsm.LsmjaxWarning, match="give lsmjax vcov='HC3'"):
        replaced = lsm.lsmeans(model.fit(cov_type="HC3", disp=False), "a").summary()
    corrected = lsm.lsmeans(model.fit(disp=False), "a", vcov="HC3").summary()
    assert (corrected.se > replaced.se).all()


def test_a_truncated_model_s_exposure():
    model = sm.TruncatedLFPoisson.from_formula
    wrong = model("count ~ a", DATA, exposure=DATA.x).fit(disp=False)
    refused(r"offset=np\.log\(exposure\)", lsm.lsmeans, wrong, "a")
    works(lsm.lsmeans(model("count ~ a", DATA, offset=np.log(DATA.x)).fit(disp=False), "a"))


def has_note(table, text):
    return any(text in note for note in table.notes)


def test_following_a_note_removes_it():
    means = lsm.lsmeans(ols("np.sqrt(y) ~ a + x", DATA), "a")
    assert has_note(means.summary(bias_adjust=True), "add type='response'")
    assert not has_note(means.summary(bias_adjust=True, type="response"), "bias_adjust=")
    assert has_note(means.pairs().summary(bias_adjust=True), "regrid with bias_adjust=True first")
    assert not has_note(means.regrid(bias_adjust=True).pairs().summary(), "bias_adjust=")

    fit = ols("y ~ a + x", DATA)
    assert has_note(lsm.lsmeans(fit, "x").summary(), "use at= or cov_keep=")
    for options in ({"at": {"x": [1, 2]}}, {"cov_keep": "x"}):
        assert not has_note(lsm.lsmeans(fit, "x", **options).summary(), "use at=")


@pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
def test_ordering_levels_as_a_warning_says_removes_it():
    order = ["Week 1", "Week 2", "Week 12"]
    data = DATA.assign(week=np.resize(order, 72))
    fit = ols("y ~ week", data)
    with pytest.warns(lsm.LsmjaxWarning, match="pass at=.*pd.Categorical"):
        lsm.lsmeans(fit, "week").contrast("consec")
    by_at = lsm.lsmeans(fit, "week", at={"week": order}).contrast("consec")
    refit = ols("y ~ week", data.assign(week=pd.Categorical(data.week, order)))
    np.testing.assert_allclose(
        by_at.predict(), lsm.lsmeans(refit, "week").contrast("consec").predict()
    )
