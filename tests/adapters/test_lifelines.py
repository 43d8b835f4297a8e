"""lifelines, against R's survival and emmeans on the veteran data with its ties broken."""

from pathlib import Path

import lifelines
import numpy as np
import pytest

import lsmjax as lsm
from lsmjax import LsmjaxError, LsmjaxWarning
from tests.conformance.check import load_table
from tests.responses import quietly

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
VETERAN = load_table(Path(__file__).parents[1] / "conformance", "veteran")
VETERAN = VETERAN.assign(time=VETERAN.time + VETERAN.index / 1000, site=VETERAN.index % 15)
COX = [-1.818472, -1.106156, -0.6683994, -1.499815]


@quietly
def fitted(fitter=None, data=VETERAN, formula="celltype + karno", **options):
    return (fitter or lifelines.CoxPHFitter()).fit(
        data, "time", "status", formula=formula, **options
    )


def means(fit, data=VETERAN):
    return lsm.lsmeans(fit, "celltype", data=data).summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "options", "estimate", "se"),
    [
        (
            lifelines.CoxPHFitter,
            {"strata": "trt"},
            [-1.87523, -1.060899, -0.7461073, -1.535611],
            [0.3158593, 0.4362205, 0.4357931, 0.4004464],
        ),
        (lifelines.CoxPHFitter, {"robust": True}, COX, [0.3167469, 0.4225412, 0.3741661, 0.376204]),
        (
            lifelines.CoxPHFitter,
            {"cluster_col": "site"},
            COX,
            [0.4165539, 0.596128, 0.4551218, 0.3982095],
        ),
        (
            lifelines.WeibullAFTFitter,
            {"robust": True},
            [5.190803, 4.482928, 4.083248, 4.868953],
            [0.1905196, 0.1932264, 0.1363743, 0.1441994],
        ),
        (
            lifelines.LogNormalAFTFitter,
            {},
            [4.458322, 3.921858, 3.802334, 4.568074],
            [0.1860144, 0.1571526, 0.2077258, 0.2091998],
        ),
        (
            lifelines.LogLogisticAFTFitter,
            {},
            [4.593335, 3.904105, 3.817008, 4.5651],
            [0.1899798, 0.1472833, 0.1850158, 0.1851002],
        ),
    ],
)
def test_uncentred_means_and_robust_covariances_match_r(cls, options, estimate, se):
    table = means(fitted(cls(), **options))
    # lifelines' optimisers stop about this close to the maximum.
    np.testing.assert_allclose(table.estimate, estimate, rtol=5e-4)
    np.testing.assert_allclose(table.se, se, rtol=5e-4)
    assert np.isinf(table.df).all()


def test_robust_strata_keep_the_fits_standard_errors():
    fit = fitted(strata=["trt", "prior"], cluster_col="site")
    trend = lsm.lstrends(fit, var="karno", data=VETERAN).summary()
    assert trend.se.item() == pytest.approx(fit.standard_errors_["karno"])
    assert list(lsm.ref_grid(fit, data=VETERAN).grid) == ["celltype", "karno", "weight"]
    with pytest.raises(LsmjaxError, match="could not be rebuilt"):
        lsm.ref_grid(fit, data=VETERAN.assign(site=VETERAN.site // 2))


def test_a_spline_baseline_gives_hazard_ratios():
    fitter = lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=2)
    fit = fitted(fitter, strata="trt")
    ratios = lsm.lsmeans(fit, "celltype", data=VETERAN).contrast("trt.vs.ctrl")
    wanted = np.exp(fit.params_["beta_"].filter(like="celltype"))
    np.testing.assert_allclose(ratios.predict(type="response"), wanted)


@pytest.mark.parametrize("cls", [lifelines.CoxPHFitter, lifelines.WeibullAFTFitter])
def test_columns_without_a_formula_are_matched_by_name(cls):
    data = VETERAN[["time", "status", "karno", "age"]].assign(new=VETERAN.trt == 2)
    bare = fitted(cls(), data, None)
    written = fitted(cls(), data, "karno + age + C(new)")
    one, two = (lsm.lsmeans(fit, "new", data=data).summary() for fit in (bare, written))
    np.testing.assert_allclose(one[["estimate", "se"]], two[["estimate", "se"]], rtol=1e-3)
    assert list(one.new) == [False, True]


@pytest.mark.slow
def test_case_weights_count_subjects():
    data = VETERAN.assign(n=1 + (VETERAN.karno > 60) * 2)
    repeated = data.loc[data.index.repeat(data.n)].reset_index(drop=True)
    one = means(fitted(lifelines.LogNormalAFTFitter(), data, weights_col="n"), data)
    two = means(fitted(lifelines.LogNormalAFTFitter(), repeated), repeated)
    np.testing.assert_allclose(one[["estimate", "se"]], two[["estimate", "se"]], rtol=1e-3)


def test_the_rows_used_are_found_by_label():
    older = VETERAN[VETERAN.age > 50]
    fit = fitted(data=older)
    np.testing.assert_allclose(means(fit, VETERAN).estimate, means(fit, older[::-1]).estimate)


@pytest.mark.parametrize("cls", [lifelines.CoxPHFitter, lifelines.LogNormalAFTFitter])
def test_other_data_are_refused(cls):
    fit = fitted(cls())
    with pytest.raises(LsmjaxError, match="Pass them as data="):
        lsm.ref_grid(fit)
    shifted, scaled = VETERAN.karno - 50, VETERAN.karno / 10
    for data in (VETERAN[:100], VETERAN.assign(karno=shifted), VETERAN.assign(karno=scaled)):
        with pytest.raises(LsmjaxError, match="not the data that the model was fitted to"):
            lsm.ref_grid(fit, data=data)
    with pytest.raises(LsmjaxError, match="has not been fitted"):
        lsm.ref_grid(cls(), data=VETERAN)


@pytest.mark.parametrize("formula", ["0 + celltype", "karno + arm"])
def test_terms_that_the_baseline_absorbs_are_refused(formula):
    data = VETERAN.assign(arm=VETERAN.trt / 3)
    fit = fitted(lifelines.CoxPHFitter(penalizer=0.1), data, formula, strata="trt")
    with pytest.raises(LsmjaxError, match="once the baseline hazard is allowed for"):
        lsm.ref_grid(fit, data=data)


def test_doubtful_fits_say_so():
    with pytest.warns(LsmjaxWarning, match="penalized"):
        lsm.ref_grid(fitted(lifelines.CoxPHFitter(penalizer=0.1)), data=VETERAN)
    redundant = fitted(lifelines.LogNormalAFTFitter(), formula="karno + I(2 * karno)")
    with pytest.raises(LsmjaxError, match="rank-deficient"):
        lsm.ref_grid(redundant, data=VETERAN)
    with pytest.raises(TypeError, match="no adapter for a KaplanMeierFitter"):
        lsm.ref_grid(lifelines.KaplanMeierFitter().fit(VETERAN.time))
