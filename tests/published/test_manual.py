"""The examples in the reference manual of lsmeans, which prints no output.

Expected tables come from emmeans 1.8.4 unless a test derives its own.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats

import lsmjax as lsm
from tests.published.printed import (
    assert_numbers,
    assert_printed,
    assert_same,
    data,
    multivariate,
    ols,
    split_plot,
)


@pytest.fixture(scope="module")
def warp():
    return ols("breaks ~ wool * tension", "warpbreaks")


@pytest.fixture(scope="module")
def tensions(warp):
    return lsm.lsmeans(warp, "~ tension | wool")


@pytest.mark.parametrize(
    "specs", ["type ~ size | side", "type ~ side * size", "type * side ~ size"]
)
def test_an_interaction_plot_of_a_full_model_shows_the_cell_means(specs):
    noise, cells = data("auto_noise"), ["size", "type", "side"]
    table = lsm.lsmip(ols("noise ~ size * type * side", noise), specs, plot=False)
    means = noise.groupby(cells, observed=True).noise.mean()
    np.testing.assert_allclose(table.estimate, means[list(table[cells].itertuples(index=False))])


def test_an_interaction_plot_with_chosen_looks():
    fit, ax = ols("noise ~ size * type * side", "auto_noise"), Figure().subplots()
    looks = {"linestyles": ["-", "--"], "colors": ["k", "r"], "markers": ["o", "o", "^", "^"]}
    lsm.lsmip(fit, "type * side ~ size", ax=ax, **looks)
    assert [line.get_color() for line in ax.lines] == ["k", "r", "k", "r"]


def test_letters_by_another_variable(tensions):
    """Only at low tension do the wools differ: t = 3.17, -0.93 and 1.12."""
    assert list(tensions.cld(by="tension").group) == ["a", "b", "a", "a", "a", "a"]


def test_letters_for_all_six_means(tensions):
    """At 1%, wool A at low tension differs from the three lowest means only."""
    assert list(tensions.cld(by=[], alpha=0.01).group) == ["a", "a", "a", "ab", "ab", "b"]


def test_polynomial_contrasts_with_another_adjustment(warp, tensions):
    assert_printed(
        tensions.contrast("poly").summary(adjust="fdr"),
        """
        contrast  wool estimate   se       statistic p_value
        linear    A    -20.000000 5.157299 -3.877999 0.00063986
        quadratic A    21.111111  8.932705 2.363350  0.02220807
        linear    B    -9.444444  5.157299 -1.831277 0.14653903
        quadratic B    -10.555556 8.932705 -1.181675 0.24315602
        """,
    )
    regrouped = lsm.lsmeans(warp, "~ wool | tension").contrast("poly", by="wool")
    assert_same(regrouped, tensions.contrast("poly"))


def test_a_joint_test_of_some_rows(warp, tensions):
    table = tensions.contrast("poly")[:2].joint_test()
    expected = warp.f_test("tension[T.M] = 0, tension[T.H] = 0")
    np.testing.assert_allclose(
        table[["statistic", "p_value"]], [[expected.fvalue, expected.pvalue]]
    )


def test_glht_on_two_groups_as_one_family(tensions):
    assert_printed(
        tensions.pairs().summary(by=[], adjust="mvt"),
        "p_value \n 0.0013 \n 0.0019 \n 1.0000 \n 1.0000 \n 0.3080 \n 0.2554",
        p_value=1e-3,  # R simulates these, to within 0.001.
    )


def test_a_family_in_the_specs():
    fit = ols("strength ~ diameter + machine", "fiber")
    assert_printed(
        lsm.lsmeans(fit, "pairwise ~ machine")[1].summary(),
        """
        contrast estimate  se       df p_value
        'A - B'  -1.036810 1.012913 11 0.5780666
        'A - C'  1.584049  1.107150 11 0.3596306
        'B - C'  2.620859  1.147759 11 0.1005278
        """,
    )
    _, against_last = lsm.lsmeans(fit, "trt.vs.ctrlk ~ machine", adjust="sidak")
    assert_numbers(against_last.summary().p_value, "0.32807890 0.08467236")


def test_an_unbalanced_split_plot():
    oats = data("oats").drop(index=[0, 1, 2, 4, 7, 12, 20, 33, 54])
    grid = lsm.ref_grid(split_plot("harvest ~ C(nitro) + Variety", oats))
    specs = ("poly ~ nitro", "pairwise ~ Variety")
    assert_printed(
        pd.concat(lsm.lsmeans(grid, each)[1].summary() for each in specs),
        """
        estimate se     df    p_value
        152.693  15.535 40.82 <.0001
        -8.272   6.916  41.88 0.2384
        -6.315   15.180 40.29 0.6796
        -3.229   6.545  8.69  0.8763
        8.306    6.674  8.93  0.4588
        11.535   6.641  8.92  0.2449
        """,
    )


def test_summary_statistics_with_a_df_function():
    n = np.array([44, 11, 37, 24])
    v = np.array([12.1, 19.5, 22.8, 13.2]) ** 2 / n

    def welch(k):
        return (k**2 @ v) ** 2 / ((k**2 * v) ** 2 / (n - 1)).sum()

    given = [47.6, 53.2, 88.9, 69.8], np.diag(v), {"city": list("ABCD")}
    cities = lsm.from_estimates(*given, df=welch, linfct=np.eye(4))
    np.testing.assert_allclose(cities.summary().df, n - 1)
    built_in = lsm.from_estimates(*given, df=n - 1)
    assert_same(*(each.contrast("revpairwise").test(adjust="none") for each in (cities, built_in)))


def test_the_responses_of_a_multivariate_fit_are_a_factor():
    fit, oats = multivariate("n0 + n2 + n4 + n6 ~ Block + Variety", "moats"), data("oats")
    means = oats.groupby(["Variety", "nitro"], observed=True).harvest.mean()
    grid = lsm.ref_grid(fit, mult_name="nitro")
    np.testing.assert_allclose(lsm.lsmeans(grid, "~ nitro | Variety").predict(), means)
    crossed = lsm.ref_grid(fit, mult_levels={"T": ["A", "B"], "U": ["a", "b"]})
    np.testing.assert_allclose(lsm.lsmeans(crossed, "T * U | Variety").predict(), means)


def test_one_age_group_of_messy_data():
    fit = ols("gain ~ (group + age + race)**2", "nutrition")
    means = lsm.lsmeans(fit, "~ race * group", at={"age": "3"})
    assert_printed(
        means.cld(by="race", sort=False),
        """
        race     group_     estimate  se       group
        Black    FoodStamps 7.500000  2.672054 a
        Black    NoAid      -3.666667 2.181723 b
        Hispanic FoodStamps 0.000000  5.344107 a
        Hispanic NoAid      2.500000  3.778855 a
        White    FoodStamps 5.419355  0.959830 a
        White    NoAid      -0.200000 1.194979 b
        """,
    )
    assert set(means.cld(by="group").group) == {"a"}


def test_means_at_the_mean_price_and_at_zero():
    oranges = data("oranges")
    fit = ols("sales1 ~ price1 * day", oranges)
    for at, price in ((None, oranges.price1.mean()), ({"price1": 0}, 0)):
        expected = fit.get_prediction(pd.DataFrame({"day": list("123456"), "price1": price}))
        table = lsm.lsmeans(fit, "day", at=at).summary()
        np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int())


def test_the_coefficients_of_a_family():
    coef = lsm.from_estimates(np.zeros(4), np.eye(4)).contrast("poly").coef()
    expected = [[-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]]
    np.testing.assert_array_equal(coef.iloc[:, -3:].T, expected)


def test_a_family_of_ones_own(tensions):
    def helmert(levels):
        return {
            f"{level} vs earlier": [-1] * i + [i] + [0] * (len(levels) - i - 1)
            for i, level in enumerate(levels)
            if i
        }

    assert_same(tensions.contrast(helmert), tensions.contrast("helmert"))


def test_estimability_of_a_grid_with_empty_cells():
    table = data("warpbreaks").drop(index=range(15, 40))
    grid = lsm.ref_grid(ols("breaks ~ wool * tension", table))
    assert list(grid.estimable()) == [True, False, True, True, False, True]
    assert list(grid.grid.weight) == [9, 0, 6, 5, 0, 9]


def test_grids_of_a_covariate():
    fiber = data("fiber")
    fit = ols("strength ~ machine * diameter", fiber)
    grid = lsm.ref_grid(fit, at={"diameter": [15, 25]})
    np.testing.assert_allclose(grid.predict(), fit.predict(grid.grid))
    means = fiber.groupby("machine", observed=True).mean()
    affected = lsm.ref_grid(fit, cov_reduce="diameter ~ machine").summary()
    np.testing.assert_allclose(affected[["estimate", "diameter"]], means)


def test_adjusted_intervals_on_a_grid(warp):
    table = lsm.ref_grid(warp).summary(by="wool", infer=(True, False), level=0.9, adjust="sidak")
    assert_numbers(table.lower, "36.62029 16.06473 16.62029 20.28695 20.84251 10.84251")


def test_differences_of_roots_need_regrid():
    grid = lsm.ref_grid(ols("np.sqrt(breaks) ~ wool * tension", "warpbreaks"))
    table = grid.pairs(by="wool").summary(type="response")
    assert_same(table, grid.pairs(by="wool"))
    assert any("regrid" in note for note in table.notes)
    assert_same(grid.regrid(), grid.summary(type="response"))


def test_the_titanic():
    binomial = sm.families.Binomial()
    fit = smf.glm("died + lived ~ (Class + Sex + Age)**2", data("titanic"), family=binomial).fit()
    with pytest.warns(lsm.LsmjaxWarning, match="Class = 1st, Age = Child or Class = 2nd, Age = Ch"):
        means = lsm.lsmeans(fit, "~ Class | Sex", at={"Age": "Adult"})
    assert_numbers(
        means.predict("response"),
        "0.674286 0.916667 0.837662 0.777262 0.027778 0.139785 0.539394 0.130435",
    )
    # The adults' cells are fitted exactly, so each odds ratio is that of a two-by-two table.
    men = data("titanic").query("Age == 'Adult' and Sex == 'Male'").sort_values("Class")
    odds, noise = (men.died / men.lived).to_numpy(), (1 / men.died + 1 / men.lived).to_numpy()
    ratios = means.pairs().summary(type="response")[:3]
    np.testing.assert_allclose(ratios.estimate, odds[0] / odds[1:], rtol=1e-6)
    np.testing.assert_allclose(ratios.se, ratios.estimate * np.sqrt(noise[0] + noise[1:]), 1e-5)
    tests = means.contrast("trt.vs.ctrl1").summary(delta=1, adjust="none", side="<")[:3]
    z = (np.log(odds[1:] / odds[0]) - 1) / np.sqrt(noise[0] + noise[1:])
    np.testing.assert_allclose(tests.p_value, stats.norm.cdf(z), rtol=1e-5)


def test_a_transformation_of_ones_own():
    table = data("warpbreaks").assign(logged=lambda table: np.log(table.breaks + 1))
    grid = lsm.ref_grid(ols("logged ~ wool * tension", table)).update(tran=(jnp.log1p, jnp.expm1))
    logs = table.groupby(["tension", "wool"], observed=True).logged.mean()
    shown = grid.summary(type="response")
    np.testing.assert_allclose(shown.estimate, np.expm1(logs))
    np.testing.assert_allclose(shown.se, np.exp(logs) * grid.summary().se.to_numpy())


def test_keywords_of_r_point_to_ours(warp, tensions):
    with pytest.raises(lsm.LsmjaxError, match="In lsmjax that is 'regrid'"):
        lsm.lsmeans(warp, "wool", transform="response")
    with pytest.raises(lsm.LsmjaxError, match="joint_test"):
        tensions.test(joint=True)
