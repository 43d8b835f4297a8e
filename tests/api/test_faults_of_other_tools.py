"""Faults that users have reported against other tools. The adapters' own are tested with them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import lsmjax as lsm
from tests.fits import notes, ols, random_frame, table, warp


def test_rebuilt_rows_equal_the_design_of_a_logit_fit():
    data = random_frame(0, 90, a=3, b=2).assign(y=lambda d: (d.y > d.y.median()) * 1)
    fit = smf.glm("y ~ a * b + x", data, family=sm.families.Binomial()).fit()
    rows = lsm.lsmeans(fit, at=data[["a", "b", "x"]]).linfct
    np.testing.assert_allclose(rows[fit.params.index], fit.model.exog)


def test_a_filtered_frame_with_a_missing_value():
    data = random_frame(1, g=3).query("z > 0.8").copy()
    data.iloc[3, data.columns.get_loc("x")] = np.nan
    fit = ols("y ~ np.log(x) * g", data)
    grid = pd.DataFrame({"g": ["g0", "g1", "g2"], "x": data.x.mean()})
    np.testing.assert_allclose(lsm.lsmeans(fit, "g").predict(), fit.predict(grid))


def test_a_level_without_rows_gets_no_number_and_no_penalty():
    data = random_frame(2, g=2).astype({"g": pd.CategoricalDtype(["g0", "unseen", "g1"])})
    means = lsm.lsmeans(ols("y ~ g", data), "g")
    assert list(means.summary().g) == ["g0", "g1"]
    test = stats.ttest_ind(data.y[data.g == "g0"], data.y[data.g == "g1"])
    assert means.pairs().summary().p_value.tolist() == pytest.approx([test.pvalue])


@pytest.mark.parametrize("shared_names", [False, True])
def test_nested_factors_average_the_cells_that_exist(shared_names):
    data = random_frame(3, 100, B=12)
    number = data.B.str[1:].astype(int)
    data["A"] = (number // 4).map("A{}".format)
    data["B"] = (number % 4 + number // 4).map("B{}".format) if shared_names else data.B
    fit = ols("y ~ A + A:B", data)
    expected = data.groupby(["A", "B"]).y.mean().groupby("A").mean()
    np.testing.assert_allclose(lsm.lsmeans(fit, "A").predict(), expected)
    tests = lsm.joint_tests(fit)
    assert list(tests.df1) == [2, 9]
    assert tests.statistic[1] == pytest.approx(fit.compare_f_test(ols("y ~ A", data))[0])


def test_counterfactual_means_use_each_rows_offset():
    data = table("insurance")
    family = sm.families.Poisson()
    fit = smf.glm("Claims ~ Group + Age", data, family=family, exposure=data.Holders).fit()
    groups = data.Group.cat.categories
    rates = [fit.predict(data.assign(Group=pd.Categorical([g] * 64, groups))) for g in groups]
    means = lsm.lsmeans(fit, "Group", weights="counterfactual")
    np.testing.assert_allclose(means.predict(), [(rate * data.Holders).mean() for rate in rates])
    assert "each row's own" in notes(means.summary())


def test_prediction_at_the_means_is_not_the_mean_of_predictions():
    data = random_frame(4, g=2)
    fit = ols("y ~ g + x * z", data)
    at_means, averaged = (lsm.lsmeans(fit, "g", weights=w) for w in ("equal", "counterfactual"))
    gap = fit.params["x:z"] * data.x.cov(data.z, ddof=0)
    np.testing.assert_allclose(averaged.predict() - at_means.predict(), gap)
    assert "Predictions are made at: x = " in notes(at_means.summary())
    assert "Means of the predictions" in notes(averaged.summary())


def test_the_log_of_the_mean_is_not_the_mean_of_the_log():
    data = random_frame(5, g=2).assign(logged=lambda d: np.log(d.x))
    inside, before = ols("y ~ g + np.log(x)", data), ols("y ~ g + logged", data)
    gap = before.params["logged"] * (np.log(data.x.mean()) - data.logged.mean())
    np.testing.assert_allclose(lsm.lsmeans(inside).predict() - lsm.lsmeans(before).predict(), gap)
    assert lsm.ref_grid(inside).grid.x[0] == pytest.approx(data.x.mean())


@pytest.mark.parametrize("weights", ["equal", "proportional", "outer", "counterfactual"])
def test_21_factors_never_build_the_grid(weights):
    names = {f"f{i}": 3 for i in range(21)}
    fit = ols("y ~ " + " + ".join(names), random_frame(6, 300, **names))
    with lsm.options(max_rows=100, max_entries=100_000):
        differences = lsm.lsmeans(fit, "f0", weights=weights).contrast("trt.vs.ctrl1").predict()
    np.testing.assert_allclose(differences, fit.params.iloc[1:3])


def test_pooled_pairs_give_up_tukey():
    pairs = lsm.lsmeans(warp(), "tension | wool").pairs()
    pooled, plain = pairs.summary(by=[]), pairs.summary(adjust="none")
    np.testing.assert_allclose(pooled.p_value, 1 - (1 - plain.p_value) ** 6)
    assert "sidak method for 6 tests" in notes(pooled)
    assert "tukey applies only" in notes(pooled)


def test_a_misspelt_control_lists_the_levels():
    with pytest.raises(lsm.LsmjaxError, match=r"Did you mean 'M'.*'L', 'M', 'H'"):
        lsm.lsmeans(warp(), "tension").contrast("trt.vs.ctrl", ref="m")


def test_a_dunnett_table_repeats_and_leaves_random_state_alone():
    contrasts = lsm.lsmeans(warp(), "tension").contrast("trt.vs.ctrl")
    before = np.random.get_state()[1].copy()
    assert list(contrasts.summary().p_value) == list(contrasts.summary(adjust="dunnett").p_value)
    np.testing.assert_array_equal(np.random.get_state()[1], before)


def test_tukey_with_fractional_df_below_two():
    tests = lsm.lsmeans(warp(), "tension").pairs().summary(df=1.5)
    expected = stats.studentized_range.sf(np.abs(tests.statistic) * 2**0.5, 3, 1.5)
    np.testing.assert_allclose(tests.p_value, expected, rtol=1e-6)


def test_skewed_draws_name_their_summaries_and_are_averaged_draw_by_draw():
    data = random_frame(7, g=2)
    draws = np.random.default_rng(0).normal([-1, 1, 0.5], 0.8, (1000, 3))
    model = lsm.from_draws(draws, "~ g + x", data, link="logit")
    summary = lsm.lsmeans(model, "g", weights="counterfactual").summary(interval="eti")
    each = expit(draws[:, :1] + draws[:, 2:] * data.x.to_numpy()).mean(axis=1)
    found = summary[["lower", "estimate", "upper"]].iloc[0]
    np.testing.assert_allclose(found, np.quantile(each, [0.025, 0.5, 0.975]))
    assert "posterior medians" in notes(summary)
    assert "equal-tailed" in notes(summary)


@pytest.mark.parametrize("curve", ["x + I(x**2) + I(x**3)", "bs(x, df=3)"])
def test_a_cubic_gets_three_df(curve):
    data = random_frame(8, g=3)
    fit = ols(f"y ~ g + {curve}", data)
    tests = lsm.joint_tests(fit)
    assert dict(zip(tests.term, tests.df1, strict=True)) == {"g": 2, "x": 3}
    assert tests.statistic[1] == pytest.approx(fit.compare_f_test(ols("y ~ g", data))[0])


def test_scheffe_counts_only_estimable_contrasts():
    data = table("warpbreaks").query("not (wool == 'B' and tension == 'H')")
    cells = lsm.lsmeans(ols("breaks ~ wool * tension", data), "wool * tension")
    tests = cells.pairs().summary(adjust="scheffe").dropna()
    np.testing.assert_allclose(tests.p_value, stats.f.sf(tests.statistic**2 / 4, 4, 40))
    assert "family of 5 estimates" in notes(cells.pairs().summary())
