"""A library's options for what it reports change no more of a table than they say."""

import functools

import lifelines
import linearmodels
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lsmjax as lsm
from tests.invariance.same_model import BINOMIAL, NEWTON, POISSON, STUDY, with_incomplete_rows

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

RIGHT = "a * b + x + z"
GAPPY = with_incomplete_rows(STUDY)
PANEL = STUDY.set_index(["id", "visit"])
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": STUDY.id}}
ESTIMATES, ERRORS, ALL = ["estimate"], ["estimate", "se"], ["estimate", "se", "df", "lower"]


def ols(data=STUDY, right=RIGHT, **keywords):
    return smf.ols(f"np.log(y) ~ {right}", data, **keywords)


def gls():
    return smf.gls(
        f"y ~ {RIGHT}", STUDY, sigma=0.5 ** abs(np.subtract.outer(*[STUDY.index.to_numpy()] * 2))
    )


def poisson(data=STUDY, **keywords):
    return smf.glm(f"visits ~ {RIGHT}", data, family=POISSON, **keywords)


def gee(**options):
    structure = sm.cov_struct.Exchangeable()
    return smf.gee(f"event ~ {RIGHT}", "id", STUDY, family=BINOMIAL, cov_struct=structure).fit(
        **options
    )


def mixed(data=STUDY, **keywords):
    return smf.mixedlm(f"y ~ {RIGHT}", data, groups="id", **keywords).fit(
        method="powell", xtol=1e-9, ftol=1e-12
    )


def survival(cls, alpha=0.05, **options):
    return cls(alpha=alpha).fit(STUDY, "time", "died", formula=RIGHT, **options)


def panel(**options):
    return linearmodels.PanelOLS.from_formula(f"y ~ 1 + {RIGHT} + TimeEffects", PANEL).fit(
        **options
    )


def phreg(**options):
    return smf.phreg(f"time ~ {RIGHT}", STUDY, status=STUDY.died).fit(**options)


COX = functools.partial(survival, lifelines.CoxPHFitter)
WEIBULL = functools.partial(survival, lifelines.WeibullAFTFitter)
# Each case is the plain fit, the same model under some option, and the columns that must agree.
CASES = {
    "use_t": (ols().fit, lambda: ols().fit(use_t=False), ERRORS),
    "qr": (ols().fit, lambda: ols().fit(method="qr"), ALL),
    "hasconst": (ols().fit, lambda: ols(hasconst=False).fit(), ALL),
    "implicit constant": (ols().fit, lambda: ols(right=f"0 + {RIGHT}", hasconst=True).fit(), ALL),
    "missing": (ols().fit, lambda: ols(GAPPY, missing="drop").fit(), ALL),
    "clusters": (ols().fit, lambda: ols().fit(**CLUSTERED), ESTIMATES),
    "later sandwich": (
        lambda: ols().fit(cov_type="HC1", use_t=True),
        lambda: ols().fit().get_robustcov_results("HC1"),
        ALL,
    ),
    "GLS sandwich": (lambda: gls().fit(), lambda: gls().fit(cov_type="HC0"), ESTIMATES),
    "GLM use_t": (poisson().fit, lambda: poisson().fit(use_t=True), ERRORS),
    "GLM scale": (poisson().fit, lambda: poisson().fit(scale="X2"), ESTIMATES),
    "GLM fixed scale": (poisson().fit, lambda: poisson().fit(scale=1.0), ALL),
    "GLM hasconst": (poisson().fit, lambda: poisson(hasconst=False).fit(), ALL),
    "GLM missing": (poisson().fit, lambda: poisson(GAPPY, missing="drop").fit(), ALL),
    "GLM Newton": (poisson().fit, lambda: poisson().fit(**NEWTON), ALL),
    "GLM clusters": (poisson().fit, lambda: poisson().fit(**CLUSTERED), ESTIMATES),
    "Poisson": (poisson().fit, lambda: smf.poisson(f"visits ~ {RIGHT}", STUDY).fit(**NEWTON), ALL),
    "GEE naive": (gee, lambda: gee(cov_type="naive"), ESTIMATES),
    "MixedLM missing": (mixed, lambda: mixed(GAPPY, missing="drop"), ALL),
    "PHReg groups": (phreg, lambda: phreg(groups=STUDY.id), ESTIMATES),
    "Cox alpha": (COX, lambda: COX(alpha=0.2), ALL),
    "Cox robust": (COX, lambda: COX(robust=True), ESTIMATES),
    "Weibull alpha": (WEIBULL, lambda: WEIBULL(alpha=0.2), ALL),
    "panel clusters": (panel, lambda: panel(cov_type="clustered", cluster_entity=True), ESTIMATES),
    "panel debiased": (panel, lambda: panel(debiased=False), ESTIMATES),
}
OPTIONS = [{}, {"weights": "counterfactual"}, {"weights": "cells"}, {"submodel": "~ a + x"}]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_option_changes_only_what_it_is_about(name):
    make_plain, make_other, columns = CASES[name]
    fits = make_plain(), make_other()
    data = {}
    if not type(fits[0]).__module__.startswith("statsmodels"):
        data = {"data": STUDY}
    for options in OPTIONS:
        if name == "panel clusters" and "submodel" in options:
            continue  # With a sandwich, the manual says that a submodel ignores absorbed effects.
        plain, other = (
            lsm.lsmeans(fit, "a", **options, **data).pairs(adjust="none").summary(infer=True)
            for fit in fits
        )
        assert_allclose(other[columns], plain[columns], rtol=1e-5, atol=1e-8, err_msg=str(options))


@pytest.mark.parametrize("name", ["use_t", "hasconst", "implicit constant", "missing", "clusters"])
def test_no_option_changes_an_effect_size_or_a_bias_adjustment(name):
    plain, other = (lsm.lsmeans(make(), "a") for make in CASES[name][:2])
    assert_allclose(other.effect_size().predict(), plain.effect_size().predict())
    assert_allclose(*(means.regrid(bias_adjust=True).predict() for means in (other, plain)))
