"""Calendar years and large covariates give the centred fit's tables, on every route."""

import functools
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lsmjax as lsm
from lsmjax.model.basis import accurate_product
from lsmjax.model.nullspace import null_space
from tests.fits import quietly, random_frame, same_numbers

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

CENTRED = random_frame(0, 120, a=3, b=2).assign(id=np.arange(120) // 3, visit=np.arange(120) % 3)
CENTRED["year"] = np.random.default_rng(0).integers(-3, 5, 120).astype(float)
CENTRED["y"] += np.random.default_rng(1).normal(size=40)[CENTRED.id] + CENTRED.year**2 / 10
RAW = CENTRED.assign(year=CENTRED.year + 2018, z=CENTRED.z + 1e8)
QUADRATIC = "y ~ a * year + b + I(year**2)"
CUBIC = f"{QUADRATIC} + I(year**3) + z"
TOLERANCE = 1e-5


@functools.cache
def gls_fits():
    return [lsm.fit_gls(CUBIC, rows, "id", "visit", "ar1") for rows in (RAW, CENTRED)]


@functools.cache
def ols_fits():
    return [quietly(smf.ols(QUADRATIC, rows)) for rows in (RAW, CENTRED)]


def same_tables(raw, centred, tolerance=TOLERANCE, **options):
    for table_of in (
        lambda fit: lsm.lsmeans(fit, "a", **options).summary(),
        lambda fit: lsm.lsmeans(fit, "a | b", **options).pairs().summary(),
        lambda fit: lsm.lstrends(fit, "a", var="year", **options).summary(),
        lambda fit: lsm.joint_tests(fit, **options),
        lambda fit: lsm.joint_tests(fit, submodel="type2", **options),
    ):
        same_numbers(table_of(raw), table_of(centred), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"df": "satterthwaite"},
        {"df": "kenward-roger"},
        {"df": "kenward-roger-sas"},
        {"df": "between-within"},
        {"vcov": "empirical"},
    ],
)
def test_fit_gls_serves_a_cubic_in_the_year_and_a_covariate_near_1e8(options):
    same_tables(*gls_fits(), 1e-4, **options)


def test_the_fit_still_reports_the_coefficients_of_the_users_columns():
    raw, centred = gls_fits()
    unmoved = ["b[T.b1]", "I(year ** 3)", "z"]
    assert_allclose(raw.params[unmoved], centred.params[unmoved], rtol=TOLERANCE)
    assert_allclose(raw.vcov.loc[unmoved, unmoved], centred.vcov.loc[unmoved, unmoved], rtol=1e-4)
    assert_allclose(raw.residuals, centred.residuals, atol=1e-6)
    assert raw.log_likelihood == pytest.approx(centred.log_likelihood, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC1"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
        {"cov_type": "cluster", "cov_kwds": {"groups": RAW.id, "use_correction": False}},
        {"cov_type": "fixed scale", "cov_kwds": {"scale": 2.0}},
    ],
)
def test_least_squares_serve_a_quadratic_in_the_year(options):
    same_tables(*(quietly(smf.ols(QUADRATIC, rows), **options) for rows in (RAW, CENTRED)))


def test_coefficients_given_and_returned_are_the_users_own():
    raw, _ = ols_fits()
    means = lsm.lsmeans(raw, "a", at={"year": 2020, "b": "b0"})
    rows = lsm.design(raw.model.data.orig_exog, RAW).terms.names
    assert tuple(means.linfct.columns) == rows
    assert means.linfct.iloc[0].tolist() == pytest.approx([1, 0, 0, 0, 2020, 0, 0, 2020**2])
    assert (means.linfct.iloc[0, 1:4] == 0).all()
    assert_allclose(means.function()(raw.params), means.predict(), rtol=TOLERANCE)
    assert_allclose(means.evaluate(draws=np.tile(raw.params, (4, 1))).estimate, means.predict())
    table = lsm.linest(raw, np.eye(8)).summary()
    assert_allclose(table[["estimate", "se"]], np.c_[raw.params, raw.bse], rtol=TOLERANCE)
    with pytest.raises(lsm.LsmjaxError, match="Centre and scale"):
        lsm.lsmeans(gls_fits()[0], "a", vcov=gls_fits()[0].vcov, df=9)


def test_a_covariance_with_enough_digits_is_converted():
    rows = CENTRED.assign(z=CENTRED.z + 3e4)
    raw, centred = (smf.ols("y ~ a + z", frame).fit() for frame in (rows, CENTRED))
    expected = lsm.lsmeans(centred, "a", vcov=2 * centred.cov_params()).summary()
    same_numbers(lsm.lsmeans(raw, "a", vcov=2 * raw.cov_params()).summary(), expected, TOLERANCE)
    evaluated = lsm.lsmeans(raw, "a").evaluate(raw.params, 2 * raw.cov_params())
    assert_allclose(evaluated.se, expected.se, rtol=TOLERANCE)


@pytest.mark.slow
def test_resampling_pooling_and_joining_serve_them_too():
    raw, centred = ols_fits()
    for table_of in (
        lambda fit: lsm.lsmeans(lsm.bootstrap(fit, 50), "a", weights="counterfactual"),
        lambda fit: lsm.lsmeans(fit, "a", weights="counterfactual", covariates="random"),
        lambda fit: lsm.lsmeans(fit, "a").effect_size(),
        lambda fit: lsm.concat(
            [lsm.lsmeans(fit, "a"), lsm.lsmeans(gls_fits()[0], "a")], independent=True
        ).pairs(adjust="none"),
    ):
        same_numbers(table_of(raw).summary(), table_of(centred).summary(), TOLERANCE)
    simulated = lsm.lsmeans(lsm.simulate(raw, 4000), "a").summary()
    assert_allclose(simulated.se, lsm.lsmeans(centred, "a").summary().se, rtol=0.05)

    robust = [lsm.bootstrap(quietly(smf.rlm(QUADRATIC, rows)), 10) for rows in (RAW, CENTRED)]
    same_numbers(*(lsm.lsmeans(refits, "a").summary() for refits in robust), 1e-3)

    def pooled(rows):
        frames = [rows.assign(year=rows.year + shift * (rows.id < 5)) for shift in range(3)]
        return lsm.pool([lsm.fit_gls(CUBIC, frame, "id", "visit", "ar1") for frame in frames])

    same_tables(pooled(RAW), pooled(CENTRED), 1e-4)


def test_an_empty_cell_stays_non_estimable():
    keep = (RAW.a != "a2") | (RAW.b != "b1")
    fits = [
        lsm.fit_gls("y ~ a * b + year + I(year**2)", rows[keep], "id", "visit")
        for rows in (RAW, CENTRED)
    ]
    raw, centred = (lsm.lsmeans(fit, "a").summary() for fit in fits)
    assert raw.estimate.isna().tolist() == [False, False, True]
    same_numbers(raw, centred, TOLERANCE)


def test_a_fit_that_has_lost_its_precision_is_refused():
    for call in (
        lambda: lsm.lsmeans(quietly(smf.ols(CUBIC, RAW)), "a"),
        lambda: lsm.lsmeans(quietly(smf.glm(CUBIC, RAW, family=sm.families.Gaussian())), "a"),
        lambda: lsm.fit_gls("y ~ a + z + visit + I(2 * visit)", RAW, "id", "visit"),
    ):
        with pytest.raises(lsm.LsmjaxError, match=r"[Cc]entre"):
            call()


def test_many_rows_hide_no_cubic_and_invent_no_rank():
    rng = np.random.default_rng(0)
    year = rng.integers(2019, 2023, 100_000).astype(float)
    powers = year[:, None] ** np.arange(5)
    assert null_space(powers[:, :4]).nullity == 0
    assert null_space(np.c_[powers[:, :2], np.eye(4)[year.astype(int) - 2019]]).nullity == 2


def test_the_accurate_product_is_the_exact_one_rounded():
    rng = np.random.default_rng(0)
    left = rng.normal(size=(5, 3)) + np.array([1e9, -2e9, 1e9])
    right = np.ones((3, 1)) / 3
    exact = [float(sum(Fraction(value) * Fraction(1 / 3) for value in row)) for row in left]
    assert_allclose(accurate_product(left, right)[:, 0], exact, rtol=1e-15)
