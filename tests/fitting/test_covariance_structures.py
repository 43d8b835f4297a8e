"""The structures and options of `fit_gls`, against nlme, SAS's listings and dense matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from lsmjax.likelihood.derivatives import AutomaticDerivatives
from lsmjax.likelihood.repeated_derivatives import TraceDerivatives
from tests.fits import notes, same_numbers
from tests.fitting.dense import Dense, trial

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

FEV, TRIAL = lsm.datasets.load("fev"), trial(1)
FORMULA, SPATIAL = "y ~ base + arm * C(visit)", "spatial-exponential"
KENWARD_ROGER = ("kenward-roger", "kenward-roger-sas", "kenward-roger-sas-linear")
# nlme's gls of FEV1 ~ FEV1_BL + ARMCD * AVISIT with varFixed(~ 1 / WEIGHT): the log-likelihood,
# BIC, and the last coefficient with its SE, less the factor n / (n - p) that nlme adds under ML.
NLME = [
    ("unstructured", "reml", -1758.85971, 3636.8323, 0.98354, 1.88840),
    ("unstructured", "ml", -1761.20193, 3641.8378, 0.98389, 1.87325),
    ("compound-symmetry", "reml", -1817.45044, 3703.8609, 1.01585, 1.54920),
    ("compound-symmetry", "ml", -1820.89674, 3710.9394, 1.01516, 1.53647),
    ("compound-symmetry-heterogeneous", "reml", -1761.42127, 3610.6099, 1.03700, 1.89261),
    ("compound-symmetry-heterogeneous", "ml", -1763.82043, 3615.6448, 1.03691, 1.87785),
    ("ar1", "reml", -1819.80648, 3708.5730, 0.68911, 1.66754),
    ("ar1", "ml", -1823.24815, 3715.6423, 0.68913, 1.65351),
    ("ar1-heterogeneous", "reml", -1765.99847, 3619.7643, 0.63858, 2.05184),
    ("ar1-heterogeneous", "ml", -1768.45322, 3624.9104, 0.63851, 2.03559),
    ("toeplitz", "reml", -1816.88667, 3715.2716, 0.92830, 1.56587),
    ("toeplitz", "ml", -1820.32130, 3722.3606, 0.92730, 1.55306),
    ("toeplitz-heterogeneous", "reml", -1761.30108, 3622.9077, 1.02076, 1.87903),
    ("toeplitz-heterogeneous", "ml", -1763.69792, 3627.9718, 1.02173, 1.86383),
    ("spatial-exponential", "reml", -1821.17889, 3711.3178, 0.76296, 1.65118),
    ("spatial-exponential", "ml", -1824.62510, 3718.3962, 0.76295, 1.63729),
    ("diagonal", "reml", -1775.98630, 3633.4708, 0.74908, 2.08133),
    ("diagonal", "ml", -1778.54038, 3638.7987, 0.74910, 2.06479),
]
STRUCTURES = [*dict.fromkeys(row[0] for row in NLME), "ante-dependence"]


def fit_fev(right, covariance, **options):
    time = ["VISITN", "VISITN2"] if covariance == SPATIAL else "AVISIT"
    return lsm.fit_gls(f"FEV1 ~ {right}", FEV, "USUBJID", time, covariance, **options)


def fit_trial(covariance, data=TRIAL, formula=FORMULA, **options):
    time = ["day", "depth"] if covariance == SPATIAL else "visit"
    return lsm.fit_gls(formula, data, "id", time, covariance, **options)


@pytest.mark.parametrize(("covariance", "method", "log_likelihood", "bic", "last", "se"), NLME)
def test_weighted_fits_match_nlme(covariance, method, log_likelihood, bic, last, se):
    fit = fit_fev("FEV1_BL + ARMCD * AVISIT", covariance, weights="WEIGHT", method=method)
    found = fit.log_likelihood, fit.bic, fit.params.iloc[-1], fit.vcov.iloc[-1, -1] ** 0.5
    assert found == pytest.approx((log_likelihood, bic, last, se), abs=1e-4)


# SAS's numbers are from the listings in the design folder of openpharma/mmrm.
def test_an_ml_fit_by_arm_matches_sas():
    fit = fit_fev("1", "ar1-heterogeneous", covariance_by="ARMCD", method="ml")
    assert fit.log_likelihood == pytest.approx(-3724.22021102 / 2, abs=1e-5)
    assert fit.sas_criteria.round(1).tolist() == [3724.2, 3746.2, 3746.7, 3782.5]
    assert fit.phi["TRT: var(VIS4)"] == pytest.approx(219.43, rel=3e-4)
    assert fit.covariance.loc["PBO"].loc["VIS1", "VIS2"] == pytest.approx(21.6060, rel=3e-4)
    assert fit.correlation.loc["TRT"].loc["VIS2", "VIS4"] == pytest.approx(0.2101, abs=1e-4)
    row = lsm.linest(fit, [[1.0]]).summary().iloc[0]
    assert (row.estimate, row.se, round(row.df)) == pytest.approx((41.7161, 0.3713, 178), abs=1e-4)
    assert "by ML" in repr(fit)
    assert "ar1-heterogeneous, by ARMCD" in repr(fit)


def test_the_fit_statistics_and_type_3_tests_match_sas():
    fit = fit_fev("RACE + SEX + ARMCD * AVISIT", "unstructured")
    assert fit.sas_criteria.round(1).tolist() == [3386.4, 3406.4, 3406.9, 3439.4]
    tests = lsm.joint_tests(fit)
    assert tests.statistic.tolist() == pytest.approx([36.92, 0.38, 31.67, 142.11, 0.26], abs=0.02)
    assert tests.df2.round().tolist() == [166, 166, 169, 148, 148]


def check_against_dense(covariance, data, weights, by, method):
    fit = fit_trial(covariance, data, weights=weights, covariance_by=by, method=method)
    dense = Dense(fit, lsm.design(FORMULA, data).matrix.to_numpy(), data, weights, by)
    assert dense.gradient @ np.linalg.solve(dense.observed, dense.gradient) < 1e-12
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, rel=1e-11)
    means = lsm.lsmeans(fit, "arm | visit")
    steps = lsm.lsmeans(fit, "visit").contrast("consec", adjust="none")
    matrix = means.linfct.to_numpy()
    for df in ("satterthwaite", *KENWARD_ROGER * (method == "reml")):
        found = means.summary(df=df)[["estimate", "se", "df"]]
        np.testing.assert_allclose(found, dense.rows(matrix, df), rtol=1e-6)
        if df in KENWARD_ROGER:
            found = steps.update(df=df).joint_test()[["df2", "statistic"]].iloc[0]
            np.testing.assert_allclose(found, dense.joint(steps.linfct.to_numpy(), df), rtol=1e-6)
    robust = lsm.lsmeans(fit, "arm | visit", vcov="empirical").vcov()
    np.testing.assert_allclose(robust, matrix @ dense.empirical() @ matrix.T, 1e-8, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.parametrize("options", [("w", "arm", "reml"), (None, None, "ml")])
def test_every_structure_and_method_matches_dense_matrices(covariance, options):
    check_against_dense(covariance, TRIAL, *options)


@pytest.mark.slow
@settings(deadline=None, derandomize=True, max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(STRUCTURES), st.integers(3, 4), st.booleans())
def test_any_trial_matches_dense_matrices(seed, covariance, visits, weighted):
    data = trial(seed, 30, visits)
    check_against_dense(covariance, data, "w" if weighted else None, None, "reml")


def test_subjects_with_few_of_many_visits_match_dense_matrices():
    data = trial(0, 30, 16)
    data = data[(data.id < 3) | (np.random.default_rng(0).random(len(data)) < 0.2)]
    fit = fit_trial("ar1", data, "y ~ arm + base", weights="w")
    assert len(fit._fitted.variance.likelihood.patterns) > 1
    dense = Dense(fit, lsm.design("~ arm + base", data).matrix.to_numpy(), data, "w")
    found = lsm.linest(fit, np.eye(3)).summary(df="kenward-roger-sas")[["estimate", "se", "df"]]
    np.testing.assert_allclose(found, dense.rows(np.eye(3), "kenward-roger-sas"), rtol=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_traces_are_the_likelihoods_own_derivatives(method):
    variance = fit_trial("toeplitz", method=method)._fitted.variance
    point = variance.likelihood, 1.1 * variance.psi, variance.directions, variance.reml
    quick, automatic = TraceDerivatives(*point), AutomaticDerivatives(*point)
    for found, expected in zip(quick.expansion(), automatic.expansion(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(
        quick.expected_information(reml=True), automatic.expected_information(reml=True), rtol=1e-8
    )
    np.testing.assert_allclose(
        quick.vcov_curvature(np.eye(4)), automatic.vcov_curvature(), rtol=1e-7, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("covariance", STRUCTURES)
def test_units_order_and_redundant_columns_change_nothing(covariance):
    def table(data, formula):
        fit = fit_trial(covariance, data, formula, weights="w")
        return lsm.lsmeans(fit, "arm | visit", df="kenward-roger-sas").pairs().summary()

    scaled = {"y": 1e-9, "base": 1e7, "day": 1e6, "depth": 1e6, "w": 1e5}
    other = TRIAL.assign(**{name: TRIAL[name] * unit for name, unit in scaled.items()})
    found = table(other.iloc[::-1], FORMULA + " + I(2 * base)")
    found[["estimate", "se"]] *= 1e9
    same_numbers(found, table(TRIAL, FORMULA), rtol=1e-6)


def test_visits_whose_sds_differ_a_millionfold_are_fitted():
    formula, large = "y ~ C(visit) / (arm + base)", TRIAL.assign(y=TRIAL.y * 100.0**TRIAL.visit)
    plain, skewed = (fit_trial("unstructured", data, formula) for data in (TRIAL, large))
    np.testing.assert_allclose(skewed.correlation, plain.correlation, rtol=1e-6)


def test_evenly_spaced_distances_give_ar1_and_dates_are_days():
    dated = TRIAL.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * TRIAL.visit, "D"))
    spatial, ar1 = lsm.fit_gls(FORMULA, dated, "id", "date", SPATIAL), fit_trial("ar1")
    np.testing.assert_allclose(spatial.covariance, ar1.covariance, rtol=1e-7)
    assert np.exp(-7 / spatial.phi["range"]) == pytest.approx(ar1.phi["correlation"])


def test_groups_with_their_own_means_are_separate_fits():
    both = fit_trial("ante-dependence", formula="y ~ arm * C(visit)", covariance_by="arm")
    for arm, rows in TRIAL.groupby("arm"):
        alone = fit_trial("ante-dependence", rows, "y ~ C(visit)")
        np.testing.assert_allclose(both.covariance.loc[arm], alone.covariance, rtol=1e-6)


def test_a_function_takes_weights_and_groups():
    def ar1(phi, times):
        return phi[0] * phi[1] ** np.abs(np.subtract.outer(times, times))

    options = {"weights": TRIAL.w.sort_index(), "covariance_by": "arm"}
    own, built_in = fit_trial(ar1, start=[1, 0.5], **options), fit_trial("ar1", **options)
    tables = (
        lsm.lsmeans(fit, "visit", df="kenward-roger-sas").summary() for fit in (own, built_in)
    )
    same_numbers(*tables, rtol=1e-7)


def test_a_list_is_tried_in_order_and_the_fit_says_why():
    plan = ["unstructured", "toeplitz-heterogeneous", "ar1", "compound-symmetry"]
    assert (fit_trial(plan).structure, fit_trial(plan).rejected) == ("unstructured", {})
    apart = TRIAL[TRIAL.visit != np.where(TRIAL.id % 3, 0, 3)]
    fit = fit_trial(plan, apart)
    assert (fit.structure, list(fit.rejected)) == ("ar1", plan[:2])
    assert "No subject has both of the visits 0 and 3" in fit.rejected["unstructured"]
    assert "cannot determine 'corr(lag 3)'" in repr(fit)
    assert fit.log_likelihood == fit_trial("ar1", apart).log_likelihood
    for table in (lsm.lsmeans(fit, "visit").pairs().summary(), lsm.joint_tests(fit)):
        assert "is ar1, as unstructured and toeplitz-heterogeneous could not" in notes(table)
    with pytest.raises(lsm.LsmjaxError, match=r"(?s)None of.*- unstructured: No.*- toeplitz-het"):
        fit_trial(plan[:2], apart)


def test_scattered_points_may_give_way_to_compound_symmetry():
    data = TRIAL.assign(y=(TRIAL.y - 20) * (-1) ** TRIAL.visit)
    fit = lsm.fit_gls(FORMULA, data, "id", ["day", "visit"], [SPATIAL, "compound-symmetry"])
    assert "range is estimated as zero" in fit.rejected[SPATIAL]
    np.testing.assert_allclose(fit.covariance, fit_trial("compound-symmetry", data).covariance)


def test_a_fit_that_does_not_converge_gives_way():
    fit = fit_trial(["unstructured", "ar1"], TRIAL[TRIAL.id < 5], "y ~ C(visit) + arm")
    assert "did not converge" in fit.rejected["unstructured"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariance": []}, "empty list"),
        ({"covariance": ["ar1", "toeplits"]}, "Did you mean 'toeplitz'"),
        ({"covariance": "arh(1)"}, "use covariance='ar1-heterogeneous'"),
        ({"method": "mle"}, "Did you mean 'ml'"),
        ({"weights": "depth"}, "must be positive"),
        ({"weights": [1, 2]}, "one finite number for each"),
        ({"covariance_by": "visit"}, "'visit' changes within id"),
        ({"time": ["day", "depth"]}, "Several columns in time="),
        ({"covariance": SPATIAL, "time": "arm"}, "'arm' must hold finite numbers"),
        ({"covariance": SPATIAL, "time": ["base", "id"]}, "more than one row at base, id"),
        ({"covariance": "ar1", "groups": "day"}, "No subject has two rows"),
        (
            {
                "covariance_by": "arm",
                "data": TRIAL.query("arm == 'a' or visit != 1 + (base > base.median())"),
            },
            "No subject with arm 'b' has both",
        ),
        (
            {"covariance": SPATIAL, "data": TRIAL.assign(y=(TRIAL.y - 20) * (-1) ** TRIAL.visit)},
            "range is estimated as zero",
        ),
    ],
)
def test_bad_options_are_named(keywords, message):
    usual = {"formula": FORMULA, "data": TRIAL, "groups": "id", "time": "visit"}
    with pytest.raises(lsm.LsmjaxError, match=message):
        lsm.fit_gls(**usual | keywords)


@pytest.mark.parametrize("covariance", ["unstructured", "toeplitz", "ar1-heterogeneous"])
def test_an_arm_with_fewer_visits_has_the_fit_that_it_has_alone(covariance, tmp_path):
    fev = lsm.datasets.load("fev").astype({"AVISIT": str, "ARMCD": str}).dropna()
    fev = fev[(fev.ARMCD == "TRT") | (fev.VISITN < 4)]
    given = {"groups": "USUBJID", "time": "VISITN", "covariance": covariance}
    both = lsm.fit_gls("FEV1 ~ ARMCD * VISITN", fev, covariance_by="ARMCD", **given)
    alone = lsm.fit_gls("FEV1 ~ VISITN", fev[fev.ARMCD == "PBO"], **given)
    np.testing.assert_allclose(both.phi.filter(like="PBO"), alone.phi, rtol=1e-6)
    assert np.isnan(both.covariance.loc["PBO"].loc[4, 1])
    at = {"VISITN": 3}
    for df in ("kenward-roger", "kenward-roger-sas"):
        lsm.save(lsm.lsmeans(both, "ARMCD", at=at, df=df), tmp_path / "means.lsm")
        means, wanted = lsm.load(tmp_path / "means.lsm"), lsm.lsmeans(alone, at=at, df=df)
        found, wanted = (m.summary().loc[0, ["estimate", "se", "df"]] for m in (means, wanted))
        np.testing.assert_allclose(found.astype(float), wanted.astype(float), rtol=1e-6)
    again = means.evaluate(both.params, variance=(both.phi, both.phi_vcov))
    np.testing.assert_allclose(again.se[0], wanted.se, rtol=1e-6)
