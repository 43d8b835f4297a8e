"""The traps in each family of statsmodels, beyond what the shared contract covers."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.gam.api import BSplines, CyclicCubicSplines
from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM
from statsmodels.othermod.betareg import BetaModel

import lsmjax as lsm
from lsmjax import LsmjaxError, LsmjaxWarning
from tests.formulas.samples import adapt
from tests.responses import (
    DATA,
    NEWTON,
    TIGHT,
    additive,
    posterior_mode,
    quietly,
    zero_inflated,
)

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
GAPS = DATA.assign(x=DATA.x.mask(DATA.index % 17 == 0))
TWICE = DATA.assign(x2=2 * DATA.x + 1)


def overall(fit, **options):
    """The mean of the predictions for the rows used."""
    return lsm.lsmeans(fit, weights="counterfactual", **options).predict().item()


def same(result, other):
    one, two = result.summary(), other.summary()
    np.testing.assert_allclose(one[["estimate", "se", "df"]], two[["estimate", "se", "df"]], 1e-7)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: smf.poisson("cases ~ a + x", GAPS, exposure=GAPS.w, offset=GAPS.z).fit(disp=0),
        lambda: smf.logit("event ~ a + x", GAPS, offset=GAPS.w).fit(disp=0),
        lambda: smf.gee(
            "cases ~ a + x", "g", GAPS, exposure="w", family=sm.families.Poisson()
        ).fit(),
        lambda: zero_inflated(None, exposure=DATA.w),
    ],
)
def test_each_row_keeps_its_offset_and_its_exposure_is_logged_once(fit):
    fit = quietly(fit)()
    assert overall(fit) == pytest.approx(fit.predict().mean(), rel=1e-9)


def test_the_event_of_a_logit_is_no_transformation():
    fit = smf.logit("I((y > 0) * 1) ~ a", DATA).fit(disp=0)
    wanted = (DATA.y > 0).groupby(DATA.a, observed=True).mean()
    np.testing.assert_allclose(lsm.lsmeans(fit, "a").predict(type="response"), wanted)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: smf.logit("event ~ x + x2", TWICE).fit(**TIGHT),
        lambda: smf.poisson("cases ~ x + x2", TWICE).fit(**TIGHT),
        lambda: smf.mnlogit("code ~ x + x2", TWICE).fit(**TIGHT),
    ],
)
def test_a_rank_deficient_likelihood_fit_is_refused(fit):
    with pytest.raises(LsmjaxError, match=r"rank-deficient.*unusable"):
        lsm.ref_grid(quietly(fit)())


@pytest.mark.parametrize("fitter", [smf.rlm, smf.gls])
def test_an_empty_cell_is_not_estimable_where_the_fit_allows_for_it(fitter):
    fit = quietly(fitter("y ~ a * b", DATA[(DATA.a != "hi") | (DATA.b != "v")]).fit)()
    assert lsm.lsmeans(fit, "a").summary().estimate.isna().tolist() == [False, False, True]


def test_unconverged_and_separated_fits_warn():
    short = quietly(smf.negativebinomial("cases ~ a + x", DATA).fit)(
        start_params=[0.3, 0, 0, 0.2, 0.5], maxiter=3, disp=0
    )
    with pytest.warns(LsmjaxWarning, match="short of the maximum"):
        lsm.ref_grid(short)
    separated = DATA.assign(event=DATA.event.mask(DATA.a == "hi", 1))
    with pytest.warns(LsmjaxWarning, match="separation"):
        lsm.ref_grid(quietly(smf.logit("event ~ a", separated).fit)(disp=0))


class Renamed(sm.Logit):
    pass


class Cauchit(sm.Logit):
    def cdf(self, x):
        return scipy.stats.cauchy.cdf(x)


class Dispersed(sm.Poisson):
    def fit(self):
        fit = super().fit(disp=0)
        fit._results.params = np.append(fit._results.params, 1.0)
        return fit


def test_a_subclass_is_taken_only_while_it_is_the_same_model():
    plain, renamed = (c.from_formula("event ~ a", DATA).fit(disp=0) for c in (sm.Logit, Renamed))
    same(lsm.lsmeans(plain, "a"), lsm.lsmeans(renamed, "a"))
    with pytest.raises(LsmjaxError, match="do not follow the logit link"):
        lsm.ref_grid(quietly(Cauchit.from_formula("event ~ a", DATA).fit)(disp=0))
    with pytest.raises(LsmjaxError, match="4 parameters, where its formula implies 3"):
        lsm.ref_grid(Dispersed.from_formula("cases ~ a", DATA).fit())


@pytest.mark.parametrize(
    ("fit", "name"),
    [
        (lambda: smf.ordinal_gee("code ~ 0 + x", "g", DATA[:60]).fit(maxiter=2), "OrdinalGEE"),
        (
            lambda: ConditionalLogit(DATA.event, DATA[["x"]], groups=DATA.g).fit(disp=0),
            "ConditionalLogit",
        ),
    ],
)
def test_another_model_is_named_with_what_is_supported(fit, name):
    with pytest.raises(TypeError, match=f"{name}.*MNLogit.*CoxPHFitter.*from_coefs.*from_function"):
        lsm.ref_grid(quietly(fit)())


def test_gls_with_variances_is_wls():
    gls, wls = (
        smf.gls("y ~ a * b", DATA, sigma=1 / DATA.w),
        smf.wls("y ~ a * b", DATA, weights=DATA.w),
    )
    one, two = (lsm.lsmeans(model.fit(), "a", weights="cells") for model in (gls, wls))
    same(one, two)
    assert adapt(gls.fit()).sigma.value == pytest.approx(adapt(wls.fit()).sigma.value)


def test_gls_has_the_errors_own_sd_only_if_they_share_one():
    scaled = adapt(smf.gls("y ~ a", DATA, sigma=4 * np.eye(len(DATA))).fit())
    assert scaled.sigma.value == pytest.approx(np.sqrt(smf.ols("y ~ a", DATA).fit().scale))
    assert adapt(smf.gls("y ~ a", DATA, sigma=np.diag(DATA.w)).fit()).sigma is None


def test_rlm_matches_mass_and_has_no_prior_weights():
    fit = smf.rlm("breaks ~ wool + tension", lsm.datasets.load("warpbreaks")).fit()
    table = lsm.lsmeans(fit, "tension").summary()
    np.testing.assert_allclose(table.estimate, [34.56296, 26.3125, 21.41801], rtol=1e-4)
    np.testing.assert_allclose(table.se, 2.736393, rtol=2e-3)
    assert lsm.ref_grid(fit).grid.weight.tolist() == [9] * 6


def test_a_quantile_is_named():
    fit = smf.quantreg("y ~ a", DATA).fit(q=0.25)
    assert "the 0.25 quantile of y" in str(lsm.lsmeans(fit, "a"))


def test_the_covariance_of_a_gee_is_chosen_by_name():
    model = smf.gee("y ~ b + x", "g", DATA, cov_struct=sm.cov_struct.Exchangeable())
    default, reduced = model.fit(), model.fit(cov_type="bias_reduced")
    for name in (None, "robust", "naive", "bias_reduced"):
        se = lsm.lsmeans(reduced, "b", vcov=name).pairs().summary().se.item()
        assert se == pytest.approx(reduced.standard_errors(name or "bias_reduced")[1])
    with pytest.raises(LsmjaxError, match=r"Refit with fit\(cov_type='bias_reduced'\)"):
        lsm.ref_grid(default, vcov="bias_reduced")
    with pytest.raises(LsmjaxError, match="Did you mean 'naive'"):
        lsm.ref_grid(default, vcov="naiv")


def test_the_weights_of_a_gee_are_prior_weights():
    fit = smf.gee("y ~ b", "g", DATA, weights=DATA.w.to_numpy()).fit()
    np.testing.assert_allclose(lsm.ref_grid(fit).grid.weight, DATA.groupby("b").w.sum())
    with pytest.raises(LsmjaxError, match="no valid naive"):
        lsm.ref_grid(fit, vcov="naive")


def test_the_modes_of_a_zero_inflated_model():
    fit = zero_inflated(sm.add_constant(DATA[["z"]]), inflation="probit", exposure=DATA.w)
    assert overall(fit) == pytest.approx(fit.predict().mean())
    assert overall(fit, mode="count") == pytest.approx(fit.predict(which="mean-main").mean())
    assert overall(fit, mode="zero") == pytest.approx(1 - fit.predict(which="prob-main").mean())

    def mean(params):
        row = np.array([[1, 0, 0, 0, 2.0]])
        return fit.model.predict(params, row, np.array([[1, 0.5]]), exposure=1.0)

    slope = sm.tools.numdiff.approx_fprime(fit.params.to_numpy(), mean, centered=True).ravel()
    table = lsm.lsmeans(fit, at={"a": "lo", "b": "u", "x": 2, "z": 0.5}, offset=0).summary()
    assert table.se.item() == pytest.approx(np.sqrt(slope @ fit.cov_params() @ slope), rel=1e-6)


def test_an_inflation_design_is_recognised_or_asked_for():
    matrix = patsy.dmatrix("C(b, Sum) + np.exp(z / 2)", DATA, return_type="dataframe")
    kept, bare = zero_inflated(matrix), zero_inflated(matrix.to_numpy())
    same(lsm.lsmeans(kept, "b"), lsm.lsmeans(bare, "b", inflation="~ np.exp(z / 2) + b"))
    assert overall(kept) == pytest.approx(kept.predict().mean())
    with pytest.raises(LsmjaxError, match="keeps no formula for the inflation part"):
        lsm.ref_grid(bare)
    with pytest.raises(LsmjaxError, match="does not reproduce"):
        lsm.ref_grid(bare, inflation="~ b + z")
    same(lsm.lsmeans(kept, "b", mode="count"), lsm.lsmeans(bare, "b", mode="count"))


def test_an_inflation_dummy_follows_its_factor():
    fit = zero_inflated(np.column_stack([np.ones(len(DATA)), DATA.b == "v"]))
    found = lsm.lsmeans(fit, "b", mode="zero").predict()
    np.testing.assert_allclose(found, np.cumsum(fit.params.iloc[:2]))


def test_the_precision_of_a_beta_model():
    link = sm.families.links.CLogLog()
    fit = BetaModel.from_formula("share ~ a", DATA, "b + z", link=link).fit(**TIGHT)
    assert overall(fit) == pytest.approx(fit.predict().mean())
    found = overall(fit, mode="precision", precision="~ z + b")
    assert found == pytest.approx(fit.predict(which="precision").mean())


def test_a_smooth_is_a_predictor_with_a_trend():
    fit = additive(smoother=BSplines(DATA.x.to_numpy(), df=[6], degree=[3]))  # It is named x0.
    ends = lsm.lsmeans(fit, "x", at={"x": [2 - 1e-5, 2 + 1e-5]}).predict()
    trend = lsm.lstrends(fit, var="x", at={"x": 2}).predict()
    assert trend.item() == pytest.approx(np.diff(ends).item() / 2e-5, rel=1e-6)
    with pytest.raises(LsmjaxError, match=r"s\(x\) is not defined at x = 9"):
        lsm.lsmeans(fit, "a", at={"x": 9})


def test_a_cyclic_smooth_is_rebuilt():
    smoother = CyclicCubicSplines(DATA[["x"]], df=[4], constraints="center")
    fit = additive("cases ~ a", smoother=smoother, family=sm.families.Poisson(), exposure=DATA.w)
    assert overall(fit) == pytest.approx(fit.fittedvalues.mean())


def test_a_smooth_of_other_values_or_with_ignored_weights_is_caught():
    with pytest.raises(LsmjaxError, match="built from other values"):
        lsm.ref_grid(additive(smoother=BSplines(np.log(DATA[["x"]]), df=[6], degree=[3])))
    weighted = additive(var_weights=DATA.w)
    np.testing.assert_allclose(weighted.params, additive().params)
    with pytest.warns(LsmjaxWarning, match="ignored this model's weights"):
        lsm.ref_grid(weighted)


def test_cox_means_are_uncentred_and_ignore_the_form_of_time():
    fit = smf.phreg("np.sqrt(time) ~ b + x", GAPS, status="died", strata="a").fit()
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        means = lsm.lsmeans(each, "b")
        np.testing.assert_allclose(means.predict(), fit.params @ [[0, 1], [GAPS.x.mean()] * 2])
    ratio = means.pairs(reverse=True).summary(type="response")
    assert ratio.estimate.item() == pytest.approx(np.exp(fit.params[0]))
    assert "only contrasts are meaningful" in str(ratio)
    assert list(lsm.ref_grid(fit).grid) == ["b", "x", "weight"]


def test_a_bayesian_mixed_fit_without_a_sound_covariance_is_refused():
    model = BinomialBayesMixedGLM.from_formula("event ~ b + x", {"g": "0 + C(g)"}, DATA)
    size = model.k_fep + model.k_vcp + model.k_vc
    variational = quietly(model.fit_vb)(mean=np.zeros(size), sd=np.full(size, 0.5))
    with pytest.raises(LsmjaxError, match="variational"):
        lsm.ref_grid(variational)
    with pytest.raises(LsmjaxError, match="scale_fe"):
        lsm.ref_grid(posterior_mode(model, scale_fe=True))


def test_regularized_fits_are_refused():
    with pytest.raises(LsmjaxError, match="fit_regularized"):
        lsm.ref_grid(smf.logit("event ~ a", DATA).fit_regularized(alpha=1, disp=0))


def test_a_constraint_is_kept():
    fit = quietly(smf.poisson("cases ~ b + x", DATA).fit_constrained)("x = 0.2", **NEWTON)
    trend = lsm.lstrends(fit, var="x").summary()
    np.testing.assert_allclose(pd.concat([trend.estimate, trend.se]), [0.2, 0], atol=1e-12)
