"""Formulas as people write them, against the same model on columns that were made beforehand."""

import datetime
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import boxcox
from scipy.stats import rankdata, zscore

import lsmjax as lsm
from tests.fits import notes, ols, random_frame, same_numbers
from tests.formulas.samples import ENGINES, using

START = pd.Timestamp("2023-11-20")
ln = np.log


def _data():
    rng = np.random.default_rng(5)
    data = random_frame(3, 120, g=3, h=2)
    data["k"], data["dose"] = rng.choice([1, 2, 4, 8], 120), rng.choice([10, 20], 120)
    data["t"] = np.append(0, rng.integers(0, 150, 119))
    data["date"] = START + pd.to_timedelta(data.t, "D")
    data["stamp"] = data.date + pd.to_timedelta(rng.integers(0, 86400, 120), "s")
    data["wait"] = pd.to_timedelta(data.x * 10, "D").dt.round("s")
    data["day"], data["text"] = data.date.dt.date, data.date.dt.strftime("%Y-%m-%d")
    data["zoned"] = data.date.dt.tz_localize("Asia/Tokyo")
    data.loc[[7, 30], "y"] = np.nan
    return data


d = _data()
LOGGED, CODES, NOISE = np.log(d.x.to_numpy()), d.h.str.upper(), np.sin(np.arange(120.0))
# Each with the columns that it stands for.
PLAIN = d.assign(
    high=d.x > 2,
    band=pd.cut(d.x, [0, 1.4, 2.5, 3]),
    third=pd.qcut(d.x, 3),
    upper=d.x > d.x.median(),
    above=d.x > d.z,
    month=d.date.dt.month,
    weekday=d.date.dt.dayofweek,
    late=d.t > 100,
    days=d.wait.dt.total_seconds() / 86400,
    half=np.floor(d.x * 2),
)


@pytest.fixture(params=ENGINES)
def fit(request):
    with using(request.param), warnings.catch_warnings():
        warnings.simplefilter("error", lsm.LsmjaxWarning)
        yield lambda formula: smf.ols(formula, d).fit()


def plain(formula):
    return ols(formula, PLAIN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I(x > 2)", "high"),
        ("np.where(x > 2, 5, 1)", "high"),
        ("I((x > 2).astype(int))", "high"),
        ("pd.cut(x, [0, 1.4, 2.5, 3])", "band"),
        ("I(x > 1.4) + I(x > 2.5)", "band"),
        ("C(np.digitize(x, [1.4, 2.5]))", "band"),
        ("C(np.floor(2 * x))", "C(half)"),
        ("pd.qcut(x, 3)", "third"),
        ("I(x > x.median())", "upper"),
        ("I(x > z)", "above"),
        ("h + I((x > 2) & (h == 'h1'))", "h + I(high & (h == 'h1'))"),
        ("C(date.dt.month)", "C(month)"),
        ("C(stamp.dt.month_name())", "C(month)"),
        ("C(date.dt.strftime('%Y-%m'))", "C(month)"),
        ("C(pd.to_datetime(text).dt.month)", "C(month)"),
        ("I(date > '2024-02-28')", "late"),
        ("C(date.dt.month) + C(date.dt.dayofweek)", "C(month) + C(weekday)"),
        ("I((date - START).dt.days) + C(date.dt.dayofweek)", "t + C(weekday)"),
        ("CODES", "h"),
        ("C(d.k) + d['h']", "C(k) + h"),
        ("I(dose - dose.mean())", "dose"),
        ("I(k / k.max())", "k"),
    ],
)
def test_means_are_those_of_the_plain_model(fit, written, meant):
    found, wanted = fit(f"y ~ g + {written}"), plain(f"y ~ g + {meant}")
    for weights in ("equal", "cells"):
        tables = (lsm.lsmeans(model, "g", weights=weights).summary() for model in (found, wanted))
        same_numbers(*tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "var", "meant", "plain_var"),
    [
        ("I(x - x.mean())", "x", "x", "x"),
        ("zscore(x)", "x", "x", "x"),
        ("(I(x - x.mean()) + I((x - x.mean()) ** 2))", "x", "(x + I(x**2))", "x"),
        ("LOGGED", "x", "np.log(x)", "x"),
        ("np.log(d['x'])", "x", "np.log(x)", "x"),
        ("bs(d.x, df=4)", "x", "bs(x, df=4)", "x"),
        ("I((date - START).dt.days)", "date", "t", "t"),
        ("I((date - date.min()).dt.days ** 2)", "date", "I(t**2)", "t"),
        ("I((stamp - START).dt.days)", "stamp", "t", "t"),
        ("I((zoned - zoned.min()) / np.timedelta64(7, 'D'))", "zoned", "t", "t"),
        ("I(day.map(datetime.date.toordinal) - 738000)", "day", "t", "t"),
        ("bs((date - START).dt.days, df=4)", "date", "bs(t, df=4)", "t"),
        ("np.log(wait.dt.total_seconds())", "wait", "np.log(days)", "days"),
    ],
)
def test_means_and_trends_are_those_of_the_plain_model(fit, written, var, meant, plain_var):
    found, wanted = fit(f"y ~ g * {written}"), plain(f"y ~ g * {meant}")
    same_numbers(lsm.lsmeans(found, "g").summary(), lsm.lsmeans(wanted, "g").summary())
    trends = lsm.lstrends(found, "g", var=var), lsm.lstrends(wanted, "g", var=plain_var)
    same_numbers(*(each.summary() for each in trends))


def test_an_opaque_function_of_whole_days_has_the_slope_between_two(fit):
    model = fit("y ~ np.tanh((date - START).dt.days / 100)")
    day = np.floor(d.dropna().t.mean())
    rise = np.tanh((day + 1) / 100) - np.tanh(day / 100)
    slope = lsm.lstrends(model, var="date").predict()
    np.testing.assert_allclose(slope, model.params.iloc[1] * rise, rtol=1e-6)


def test_steps_are_labelled_and_can_be_chosen_by_label_or_by_value(fit):
    model, wanted = fit("y ~ g + I(k > 2)"), plain("y ~ g + I(k > 2)")
    table = lsm.lsmeans(model, "k").summary()
    assert list(table.k) == ["[1, 2]", "[4, 8]"]
    same_numbers(lsm.lsmeans(model, "k", at={"k": [0.5, 3]}).summary(), table)
    same_numbers(lsm.lsmeans(model, "k", at={"k": "[4, 8]"}).summary(), table[1:])
    new = pd.DataFrame({"g": ["g0", "g1", "g2"], "k": 3})
    np.testing.assert_allclose(lsm.lsmeans(model, "g", at={"k": 3}).predict(), wanted.predict(new))
    assert lsm.joint_tests(model).df1.tolist() == [2, 1]
    with pytest.raises(lsm.LsmjaxError, match="only through steps"):
        lsm.lstrends(model, var="k")
    with pytest.raises(lsm.LsmjaxError, match="Unknown level of 'k'"):
        lsm.lsmeans(model, "g", at={"k": True})


def test_a_covariate_with_a_slope_of_its_own_stays_at_its_mean(fit):
    assert "made at: x = " in notes(lsm.lsmeans(fit("y ~ g + x + I(x > 2)"), "g").summary())
    assert "made at: k = " in notes(lsm.lsmeans(fit("y ~ g + np.maximum(k, 3)"), "g").summary())


def test_a_rounded_covariate_has_no_derivative(fit):
    with pytest.raises(lsm.LsmjaxError, match="only through steps"):
        lsm.lstrends(fit("y ~ np.round(x * 50)"), var="x")
    assert lsm.lstrends(fit("y ~ np.maximum(x, 2.5)"), var="x").predict() == 0


def test_a_date_stays_one_without_a_formula_and_when_it_is_predicted():
    rows = d.dropna()
    model = sm.OLS(rows.y, sm.add_constant(rows.t.to_numpy())).fit()
    table = lsm.lsmeans(model, at={"date": "2023-11-30"}, data=rows[["y", "date"]]).predict()
    np.testing.assert_allclose(table, model.predict([1, 10]))
    model = smf.ols("y ~ g + I((date - START).dt.days)", rows).fit()
    shown = lsm.lsmeans(model, "g * date", cov_reduce="date ~ g").summary().date
    assert list(shown) == list(rows.groupby("g").date.mean().dt.round("s"))


def test_a_value_in_the_gap_between_learnt_steps_is_refused(fit):
    with pytest.raises(lsm.LsmjaxError, match="differ at 3"):
        lsm.lsmeans(fit("y ~ g + I(k > k.mean())"), "g", at={"k": 3})


def test_dates_and_durations_are_given_and_shown_as_such(fit):
    model, days = fit("y ~ I((date - START).dt.days)"), ["2023-11-30", datetime.date(2024, 1, 9)]
    table = lsm.lsmeans(model, "date", at={"date": days}).summary()
    assert list(table.date) == list(pd.to_datetime(days))
    same_numbers(table, lsm.lsmeans(plain("y ~ t"), "t", at={"t": [10, 50]}).summary())
    assert "made at: date = 2024-0" in notes(lsm.lsmeans(model).summary())
    with pytest.raises(lsm.LsmjaxError, match="must give 'date' dates"):
        lsm.lsmeans(model, at={"date": 10})
    model = fit("y ~ wait.dt.total_seconds()")
    wanted = lsm.lsmeans(plain("y ~ days"), at={"days": 15.5}).summary()
    for wait in (15.5, "15 days 12:00:00", np.timedelta64(372, "h")):
        same_numbers(lsm.lsmeans(model, at={"wait": wait}).summary(), wanted)


def test_a_month_is_chosen_by_its_number_or_by_a_date(fit):
    model = fit("y ~ g + C(date.dt.month)")
    assert list(lsm.lsmeans(model, "date").summary().date) == [1, 2, 3, 4, 11, 12]
    wanted = lsm.lsmeans(plain("y ~ g + C(month)"), "g", at={"month": 2}).summary()
    for date in (2, "2024-02-03"):
        same_numbers(lsm.lsmeans(model, "g", at={"date": date}).summary(), wanted)


@pytest.mark.parametrize(
    ("written", "tran"),
    [
        ("ln(y)", "log"),
        ("I(np.log(y) / np.log(2))", "log2"),
        ("np.log(d.y)", "log"),
        ("boxcox(y, 0.3)", lsm.make_tran("boxcox", 0.3)),
        ("I((y - y.mean()) / y.std())", "identity"),
        ("d['y']", "identity"),
    ],
)
def test_a_response_is_recognised_from_its_values(fit, written, tran):
    made = d.assign(y=d.y if tran == "identity" else lsm.extend.as_transform(tran)(d.y))
    wanted = lsm.lsmeans(ols("y ~ g + x", made), "g", tran=tran).summary(type="response")
    same_numbers(lsm.lsmeans(fit(f"{written} ~ g + x"), "g").summary(type="response"), wanted)


def test_ranks_cannot_be_undone():
    model = smf.ols("rankdata(x) ~ g", d).fit()
    with pytest.raises(lsm.LsmjaxError, match="cannot undo"):
        lsm.lsmeans(model, "g").summary(type="response")


@pytest.mark.slow
@pytest.mark.parametrize("term", ["NOISE", "x.rank()", "k.rank()", "I(x.shift(1).fillna(0))"])
def test_what_nothing_explains_is_named(fit, term):
    with pytest.raises(lsm.LsmjaxError, match=r"The term .* cannot be rebuilt on new rows"):
        lsm.lsmeans(fit(f"y ~ g + {term}"), "g")


def test_the_grid_says_what_was_found_and_a_design_is_stored(fit, tmp_path):
    assert "LOGGED = log(x)" in repr(lsm.ref_grid(fit("y ~ g + LOGGED")))
    made = lsm.design("~ zscore(z) + pd.qcut(x, 3) + I((date - START).dt.days)", d)
    lsm.save(made, tmp_path / "design.lsm")
    loaded = lsm.load(tmp_path / "design.lsm")
    pd.testing.assert_frame_equal(lsm.lsmeans(loaded, "x").linfct, lsm.lsmeans(made, "x").linfct)
    np.testing.assert_allclose(loaded.matrix["zscore(z)"], zscore(d.z), atol=1e-12)


def test_a_design_with_dates_knows_its_own_data():
    made = lsm.design("~ I((stamp - START).dt.days) + C(stamp.dt.dayofweek)", d)
    assert lsm.design(made, d).matrix.equals(made.matrix)
    with pytest.raises(lsm.LsmjaxError, match="not the data"):
        lsm.design(made, d.assign(stamp=d.stamp[::-1].to_numpy()))


@pytest.mark.parametrize(
    ("counts", "zeros", "steps"),
    [("x", "I(x > 2)", 1), ("I(x > 2)", "x", 1), ("I(x > 2)", "I(x > 1.5)", 3)],
)
def test_two_parts_of_a_model_share_a_covariates_steps(counts, zeros, steps):
    data = d.assign(n=np.random.default_rng(0).poisson(4, 120) * (d.index % 3 > 0))
    inflation = patsy.dmatrix(zeros, data, return_type="dataframe")
    model = sm.ZeroInflatedPoisson.from_formula(f"n ~ {counts}", data, exog_infl=inflation)
    grid = lsm.ref_grid(model.fit(maxiter=300, gtol=1e-7, disp=0), inflation=f"~ {zeros}").grid
    assert len(grid) == steps and (steps > 1 or grid.x[0] == pytest.approx(d.x.mean()))


def test_pooled_fits_average_over_steps():
    filled = [d.dropna().assign(x=d.x.mask(d.index < 9, value)) for value in (1.5, 2.5)]
    found = lsm.pool([ols("y ~ g + I(x > 2)", data) for data in filled])
    wanted = lsm.pool([ols("y ~ g + high", data.assign(high=data.x > 2)) for data in filled])
    for weights in ("equal", "proportional"):
        same_numbers(*(lsm.lsmeans(m, "g", weights=weights).summary() for m in (found, wanted)))


# The formulas name these.
assert boxcox and rankdata
