import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lsmjax as lsm
from tests.fits import notes, ols, random_frame, same_numbers, table, warp


def test_linfct_expressions_vcov_and_function_agree_with_the_fit():
    fit = warp()
    pairs = lsm.lsmeans(fit, "tension | wool").pairs()
    matrix = pairs.linfct.to_numpy()
    np.testing.assert_allclose(pairs.predict(), matrix @ fit.params)
    np.testing.assert_allclose(pairs.function()(fit.params), matrix @ fit.params)
    np.testing.assert_allclose(pairs.vcov(), matrix @ fit.cov_params().to_numpy() @ matrix.T)
    assert pairs.expressions().iloc[2] == "tension[T.M] - tension[T.H]"
    np.testing.assert_array_equal(pairs.coef().iloc[:, 3], [0, 0, 0, 1, -1, 0])


def test_response_scale_covariance_matches_the_standard_errors():
    means = lsm.lsmeans(warp("np.log(breaks)"), "tension")
    se = means.summary(type="response").se
    np.testing.assert_allclose(np.diag(means.vcov(type="response")), se**2)


def test_row_selection_by_position_slice_and_mask():
    means = lsm.lsmeans(warp(), "tension | wool")
    values = means.predict()
    np.testing.assert_allclose(means[[4, 0]].predict(), values[[4, 0]])
    np.testing.assert_allclose(means[-1].predict(), values[-1:])
    np.testing.assert_allclose(means[means.summary().wool == "B"].predict(), values[3:])
    assert "sidak" in notes(means.pairs()[:2].summary())
    assert "tukey method" in notes(means.pairs()[:3].summary())


def test_nulls_follow_their_rows_when_regrouped():
    means = lsm.lsmeans(warp(), "tension | wool")
    tests = means.test(null=means.predict(), by="tension")
    np.testing.assert_allclose(tests.statistic, 0, atol=1e-12)
    within = means.test(null=[10, 20, 30])
    np.testing.assert_allclose(within.statistic, (within.estimate - [10, 20, 30] * 2) / within.se)


def test_update_changes_a_copy():
    means = lsm.lsmeans(warp(), "tension | wool")
    changed = means.update(level=0.5, labels={"tension": {"L": "low"}}, names={"wool": "yarn"})
    same_numbers(changed.summary(), means.summary(level=0.5))
    assert changed.pairs().summary().iloc[0, :2].tolist() == ["low - M", "A"]
    assert list(changed.summary())[:2] == ["tension", "yarn"]
    assert "Confidence level used: 0.95" in notes(means.summary())


def test_options_hold_inside_their_block_only():
    means, pairs = lsm.lsmeans(warp(), "pairwise ~ tension")
    with lsm.options(level=0.8, adjust={"pairwise": "holm"}):
        inside = means.summary(), pairs.summary()
    same_numbers(inside[0], means.summary(level=0.8))
    same_numbers(inside[1], pairs.summary(adjust="holm"))
    assert "tukey" in notes(pairs.summary())
    with pytest.warns(lsm.LsmjaxWarning, match="changed nothing"):
        lsm.options(level=0.8)


def test_holm_intervals_become_bonferroni():
    pairs = lsm.lsmeans(warp(), "tension").pairs()
    same_numbers(pairs.confint(adjust="holm"), pairs.confint(adjust="bonferroni"))
    assert "as holm gives no intervals" in notes(pairs.confint(adjust="holm"))


def test_a_contrast_that_is_zero_by_design_gets_no_test():
    fit = ols("y ~ a + b + x", random_frame(0, a=3, b=3))
    tests = lsm.lsmeans(fit, "a * b").contrast(interaction="poly").summary()
    assert (tests.se == 0).all()
    assert tests.p_value.isna().all()


def test_a_weights_function_is_a_weighted_mean():
    fit = warp()
    given = lsm.lsmeans(fit, "wool", weights=lambda p: np.average(p, axis=0, weights=[1, 2, 5]))
    same_numbers(given.summary(), lsm.lsmeans(fit, "wool", weights=[1, 2, 5]).summary())


def test_a_users_family_carries_its_adjustment():
    def against_last(levels, sign=1):
        return {f"{level} vs last": {level: sign, levels[-1]: -sign} for level in levels[:-1]}

    against_last.adjust = "holm"
    means = lsm.lsmeans(warp(), "tension | wool")
    expected = means.contrast("trt.vs.ctrlk", reverse=True).summary(adjust="holm")
    same_numbers(means.contrast(against_last, sign=-1).summary(), expected)


def test_poly_with_uneven_scores_and_a_highest_degree():
    data = table("pigs")
    means = lsm.lsmeans(ols("conc ~ C(percent)", data.query("percent != 12")), "percent")
    coefs = means.contrast("poly", scores=[9, 15, 18], max_degree=1).coef()
    np.testing.assert_allclose(coefs["linear"], np.array([-5, 1, 4]) / 42**0.5)
    assert list(coefs) == ["linear"]
    assert "equally spaced" in notes(means.contrast("poly").summary())


def test_letters_past_26_groups_mean_what_they_say():
    data = random_frame(1, 120, g=40)
    data["y"] += 4.0 * data.g.str[1:].astype(int)
    means = lsm.lsmeans(ols("y ~ g", data), "g")
    groups = list(map(set, means.cld(sort=False).group))
    assert len(set().union(*groups)) > 26
    shared = [bool(groups[i] & groups[j]) for i, j in zip(*np.triu_indices(40, 1), strict=True)]
    assert shared == list(means.pairs().summary().p_value >= 0.05)


def test_estimability_is_public_and_has_a_tolerance():
    fit = ols("breaks ~ wool * tension", table("warpbreaks").iloc[:45])
    assert list(lsm.ref_grid(fit).estimable()) == [True] * 5 + [False]
    nearly = lsm.lsmeans(fit, "wool", weights=[1, 1, 1e-5])
    assert list(nearly.estimable()) == [True, False]
    assert list(nearly.estimable(tol=1e-3)) == [True, True]
    assert list(lsm.lsmeans(fit, "wool").cld().group) == ["a", ""]
    assert list(lsm.joint_tests(fit).df1) == [0, 1, 1]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_a_slope_without_data_is_not_estimable_in_any_unit(unit):
    data = random_frame(0, g=2)
    data["x"] = data.x.where(data.g == "g0", 0) * unit
    model = lsm.design("~ g + g:x", data)
    assert list(lsm.lsmeans(model, "g").estimable()) == [True, False]
    assert list(lsm.lstrends(model, "g", var="x").estimable()) == [True, False]


def test_draws_of_coefficients_are_not_estimable_where_the_design_is_not():
    data = table("warpbreaks").iloc[:45]
    draws = np.random.default_rng(0).normal(size=(100, 6))
    cells = lsm.ref_grid(lsm.from_draws(draws, "~ wool * tension", data))
    assert list(cells.summary().estimate.isna()) == [False] * 5 + [True]


def test_overrides_of_vcov_and_df():
    fit = warp()
    robust = fit.get_robustcov_results("HC0").cov_params()
    row = lsm.linest(fit, {"wool[T.B]": 1}, vcov=robust, df=7).summary()
    assert row.se[0] == pytest.approx(robust[1, 1] ** 0.5)
    assert row.p_value[0] == pytest.approx(2 * stats.t.sf(abs(row.statistic[0]), 7))


def test_predictors_named_like_columns_of_the_table():
    data = table("warpbreaks").rename(columns={"wool": "contrast", "tension": "estimate"})
    means = lsm.lsmeans(ols("breaks ~ contrast * estimate", data), "estimate | contrast")
    plain = lsm.lsmeans(warp(), "tension | wool")
    same_numbers(means.summary(), plain.summary())
    same_numbers(means.pairs().summary(), plain.pairs().summary())
    assert list(means.pairs().summary())[:2] == ["contrast1", "contrast"]


def test_results_and_summaries_survive_pickling():
    grid = lsm.ref_grid(ols("np.log(conc) ~ source + bs(percent, df=3)", "pigs"))
    means = lsm.lsmeans(grid, "source")
    for result in (grid, means, means.pairs()[:2], lsm.concat([means, means]), means.regrid()):
        copy = pickle.loads(pickle.dumps(result))
        options = {"type": "response", "adjust": "none"}
        assert str(copy.summary(**options)) == str(result.summary(**options))
    assert str(pickle.loads(pickle.dumps(means.summary()))) == str(means.summary())
    same_numbers(pickle.loads(pickle.dumps(means)).pairs().summary(), means.pairs().summary())


def test_threads_get_the_answers_of_calls_in_turn():
    fit = warp("np.log(breaks)")

    def work(level):
        with lsm.options(level=level):
            return lsm.lsmeans(fit, "tension | wool").pairs().summary(infer=True, type="response")

    levels = np.linspace(0.5, 0.99, 24).tolist()
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(work, levels))
    for level, found in zip(levels, together, strict=True):
        pd.testing.assert_frame_equal(found, work(level))
    assert not jax.config.jax_enable_x64


def test_a_second_model_of_similar_size_compiles_nothing():
    compilations = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    def analyse(seed, **sizes):
        fit = ols("np.log(y) ~ a * b + x", random_frame(seed, 50 + seed, **sizes))
        means = lsm.lsmeans(fit, "a | b")
        return means.summary(type="response"), means.pairs().summary()

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        analyse(0, a=6, b=2)
        jax.jit(lambda x: x + 1)(1)
        assert compilations
        compilations.clear()
        analyse(9, a=5, b=3)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compilations


def test_averaging_over_an_interaction_is_noted_however_it_comes_about():
    cells = lsm.lsmeans(warp(), "tension | wool")
    assert "mislead" not in notes(cells.summary())
    for source in (warp(), cells):
        assert "interaction with wool" in notes(lsm.lsmeans(source, "tension").summary())
