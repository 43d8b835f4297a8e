"""A date or a duration that stands alone in a formula which lsmjax reads is a covariate in days."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lsmjax as lsm
from tests.fits import random_frame, same_numbers

ROWS = random_frame(0, arm=2).assign(id=np.arange(60) // 3, visit=np.arange(60) % 3)
ROWS["days"] = np.random.default_rng(0).integers(0, 80, 60).astype(float)
WAITS = pd.to_timedelta(ROWS.days, unit="D")
DATES = pd.Timestamp("2024-01-01") + WAITS
COLUMNS = {
    "dates": DATES,
    "zoned": DATES.dt.tz_localize("UTC"),
    "objects": DATES.dt.date,
    "periods": DATES.dt.to_period("D"),
    "durations": WAITS,
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_fit_gls_gives_the_tables_of_the_number_of_days(kind):
    rows = ROWS.assign(when=COLUMNS[kind])
    rows.loc[5, "y"] = np.nan
    timed, counted = (
        lsm.fit_gls(f"y ~ arm * {name}", rows, "id", "visit", "ar1") for name in ("when", "days")
    )
    same_numbers(lsm.lsmeans(timed, "arm").summary(), lsm.lsmeans(counted, "arm").summary(), 1e-6)
    slopes = lsm.lstrends(timed, "arm", var="when").summary()
    same_numbers(slopes, lsm.lstrends(counted, "arm", var="days").summary(), 1e-6)
    at_day = lsm.lsmeans(timed, "arm", at={"when": 31 if kind == "durations" else "2024-02-01"})
    assert_allclose(at_day.predict(), lsm.lsmeans(counted, "arm", at={"days": 31}).predict())


def test_a_bare_date_stands_beside_its_month_and_c_still_makes_a_factor():
    rows = ROWS.assign(when=DATES + pd.to_timedelta(ROWS.x, unit="h"), day=DATES)
    design = lsm.design("~ Q('when') + C(when.dt.month)", rows)
    assert list(design.rows.predictors) == ["when", "when_month"]
    assert_allclose(design.matrix.iloc[:, 1], 19723 + ROWS.days + ROWS.x / 24, rtol=1e-12)
    assert lsm.design(design, rows).rank == 4
    assert lsm.design("~ C(day)", rows).rank == DATES.nunique()
    assert lsm.design("~ day", rows.astype({"day": "category"})).rank == DATES.nunique()


def test_coefficients_and_draws_are_per_day():
    rows = ROWS.assign(wait=WAITS)
    fit = lsm.from_coefs([1.0, 0.5], np.eye(2), "~ wait", rows)
    draws = lsm.from_draws(np.tile([1.0, 0.5], (10, 1)), "~ wait", rows)
    for model in (fit, draws):
        assert_allclose(lsm.lsmeans(model).predict(), 1 + 0.5 * ROWS.days.mean())
