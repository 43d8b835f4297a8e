"""What sigma is the SD of, and what each kind of weight counts."""

import pickle

import lifelines
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.gam.api import BSplines, GLMGam

import lsmjax as lsm
from lsmjax import LsmjaxError, LsmjaxWarning
from tests.responses import DATA, quietly

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
SEEDED = settings(max_examples=4, derandomize=True, deadline=None, database=None)
D = DATA.assign(size=np.exp(DATA.y / 3), slope=np.sin(DATA.g * 7.0), plot=DATA.index // 36)[
    :72
].copy()
D["grown"] = D.y + D.slope * D.x + np.cos(5.0 * D.g + 3 * D["plot"])

FREE_OF_SIGMA = (
    lambda fit: lsm.lsmeans(fit, "a").pairs().summary(),
    lambda fit: lsm.lsmeans(fit, "a", weights="proportional").summary(),
    lambda fit: lsm.lsmeans(fit, "a", weights="cells").summary(),
    lambda fit: lsm.lsmeans(fit, "a", weights="counterfactual").summary(),
    lambda fit: lsm.lsmeans(fit, "a", cov_reduce=np.median).summary(),
    lambda fit: lsm.lsmeans(fit, "a", cov_reduce="x ~ a").summary(),
    lambda fit: lsm.lstrends(fit, "a", var="x").summary(),
    lsm.joint_tests,
)
WITH_SIGMA = (
    lambda means, **sigma: means.confint(interval="prediction", **sigma),
    lambda means, **sigma: means.summary(type="response", bias_adjust=True, **sigma),
    lambda means, **sigma: means.effect_size(**sigma).summary(),
)


def same(one, other):
    np.testing.assert_allclose(one.select_dtypes("number"), other.select_dtypes("number"), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Poisson()], ids=type)
@settings(SEEDED, max_examples=1)
@given(seed=st.integers(0, 999))
def test_a_repeated_row_is_a_frequency(family, cov_type, seed):
    data = D.assign(k=np.random.default_rng(seed).integers(cov_type != "nonrobust", 4, len(D)))
    normal = isinstance(family, sm.families.Gaussian)

    def fitted(rows, **weights):
        options = {"cov_kwds": {"groups": rows.g}} if cov_type == "cluster" else {}
        formula = f"{'np.log(size)' if normal else 'cases'} ~ a + b + x"
        model = smf.glm(formula, rows, family=family, offset=rows.z / 9, **weights)
        return quietly(model.fit)(cov_type=cov_type, **options)

    fits = fitted(data, freq_weights=data.k), fitted(data.loc[data.index.repeat(data.k)])
    for table in FREE_OF_SIGMA:
        same(*map(table, fits))
    for table in WITH_SIGMA if normal else ():
        same(*(table(lsm.lsmeans(fit, "a")) for fit in fits))


@SEEDED
@given(unit=st.sampled_from([0.1, 1 / 3, 2.5, 1e9]), seed=st.integers(0, 999))
def test_a_fractional_or_vast_frequency_counts_in_proportion(unit, seed):
    counts = np.random.default_rng(seed).integers(1, 6, len(D))
    fit = quietly(smf.glm("y ~ b + x", D, freq_weights=counts * unit).fit)()
    for reduce in (np.mean, np.median, np.min, np.std):
        wanted = reduce(np.repeat(D.x.to_numpy(), counts))
        assert lsm.ref_grid(fit, cov_reduce=reduce).grid.x.iloc[0] == pytest.approx(wanted)


FORMULA = "np.log(size) ~ a + b + x"
PRECISIONS = {
    "wls": lambda w: smf.wls(FORMULA, D, weights=w).fit(),
    "wls-hc3": lambda w: smf.wls(FORMULA, D, weights=w).fit(cov_type="HC3"),
    "gls": lambda w: smf.gls(FORMULA, D, sigma=1 / w).fit(),
    "glm": lambda w: smf.glm(FORMULA, D, var_weights=w).fit(),
    "gam": lambda w: GLMGam.from_formula(
        FORMULA, D, smoother=BSplines(D[["z"]], df=[4], degree=[3]), alpha=0.0
    ).fit(weights=w),
    "pool": lambda w: lsm.pool(
        [smf.wls(FORMULA, d, weights=w).fit() for d in (D, D.assign(x=D.z))]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PRECISIONS)
@settings(SEEDED, max_examples=2)
@given(unit=st.sampled_from([100, 1e-6]))
def test_the_unit_of_precision_weights_changes_nothing_or_warns(name, unit):
    weights = (D.w / D.w.mean()).to_numpy()
    fits = PRECISIONS[name](weights), PRECISIONS[name](weights * unit)
    for table in FREE_OF_SIGMA:
        same(*map(table, fits))
    plain, scaled = (lsm.lsmeans(fit, "a") for fit in fits)
    for table in WITH_SIGMA:
        table(plain)
        with pytest.warns(LsmjaxWarning, match="weights average .* row of weight 1.* as sigma="):
            table(scaled)
        same(table(plain, sigma=0.3), table(scaled, sigma=0.3))


def test_fractional_weights_of_a_survival_fit_need_a_sandwich():
    def table(unit, **options):
        data = D.assign(w=D.w * unit)
        fitter = quietly(lifelines.CoxPHFitter().fit)
        fit = fitter(data, "time", "died", formula="b + x", weights_col="w", **options)
        return lsm.lsmeans(fit, "b", data=data).summary()[["estimate", "se"]]

    np.testing.assert_allclose(table(1, robust=True), table(50, robust=True), rtol=1e-3)
    with pytest.warns(LsmjaxWarning, match="SEs depend on their unit"):
        table(1)


@quietly
def mixed(formula="grown ~ a + x", **options):
    return smf.mixedlm(formula, D, groups="g", **options).fit(method="bfgs", gtol=1e-6)


@pytest.mark.parametrize(
    ("options", "random"),
    [
        ({}, lambda fit, x: fit.cov_re.iloc[0, 0]),
        (
            {"re_formula": "1", "vc_formula": {"plot": "0 + C(plot)"}},
            lambda fit, x: fit.cov_re.iloc[0, 0] + fit.vcomp[0],
        ),
        (
            {"re_formula": "x"},
            lambda fit, x: np.polyval(fit.cov_re.values.flat[[3, 1, 0]] * [1, 2, 1], x),
        ),
        ({"vc_formula": {"x": "0 + x"}}, lambda fit, x: fit.vcomp[0] * x**2),
    ],
)
def test_a_mixed_model_predicts_a_new_subject(options, random):
    fit, x = mixed(**options), np.array([1.0, 2.5, 4.0])
    means = pickle.loads(pickle.dumps(lsm.lsmeans(fit, "x", at={"x": x})))
    plain, table = means.summary(), means.summary(interval="prediction")
    se = np.sqrt(plain.se**2 + fit.scale + random(fit, x))
    np.testing.assert_allclose(
        table.upper - plain.estimate, se * scipy.stats.t.ppf(0.975, plain.df)
    )
    assert "a new subject's SD" in str(table)
    np.testing.assert_allclose(means[[2, 0]].summary(interval="prediction").se, se[[2, 0]])
    batch = means.evaluate(fit.fe_params, variance=means.variance, interval="prediction")
    np.testing.assert_allclose(batch.se, se)
    joint = means.summary(interval="prediction", adjust="mvt", df=50)
    sidak = means.summary(interval="prediction", adjust="sidak", df=50)
    np.testing.assert_allclose(joint.upper, sidak.upper, rtol=5e-3)
    np.testing.assert_allclose(
        means.summary(interval="prediction", sigma=2).se, np.hypot(plain.se, 2)
    )


def test_a_random_slope_outside_the_grid_needs_sigma():
    means = lsm.lsmeans(mixed("grown ~ a", re_formula="x"), "a")
    with pytest.raises(LsmjaxError, match=r"new subject.*sigma="):
        means.summary(interval="prediction")
