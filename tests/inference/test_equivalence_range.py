"""`delta=(lower, upper)`, on every route."""

import pickle

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import ttost_ind

import lsmjax as lsm
from tests.fits import ols, random_frame

matplotlib.use("agg")
DATA = random_frame(3, dose=3, sex=2)
FIT = ols("y ~ dose * sex + x", DATA)
MEANS = lsm.lsmeans(FIT, "dose | sex")
PAIRS = MEANS.pairs(adjust="none")
DRAWS = np.random.default_rng(0).multivariate_normal(FIT.params, FIT.cov_params(), 600)
POSTERIOR = lsm.lsmeans(lsm.from_draws(DRAWS, "~ dose * sex + x", DATA), "dose | sex")
SIMULATED = lsm.lsmeans(lsm.simulate(FIT, 400, seed=1), "dose | sex")
RANGE = (-1.5, 0.5)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_two_groups_give_statsmodels_two_one_sided_tests():
    first, second = (rows.y for _, rows in DATA.groupby("sex"))
    table = lsm.lsmeans(ols("y ~ sex", DATA), "sex").pairs().test(delta=(-0.9, 0.3))
    assert table.p_value[0] == pytest.approx(ttost_ind(first, second, -0.9, 0.3)[0], rel=1e-9)


@pytest.mark.parametrize("compile", ["never", "always"])
@pytest.mark.parametrize("ends", [RANGE, (0.1, 2.0), (-3.0, 0.0)])
def test_the_range_is_measured_from_each_null(ends, compile):
    null = np.linspace(-0.4, 0.3, 6)
    table = PAIRS.summary()
    above = stats.t.sf((table.estimate - null - ends[0]) / table.se, table.df)
    below = stats.t.cdf((table.estimate - null - ends[1]) / table.se, table.df)
    with lsm.options(compile=compile):
        for side, expected in {">": above, "<": below, "=": np.maximum(above, below)}.items():
            tested = PAIRS.test(null=null, delta=ends, side=side)
            np.testing.assert_allclose(tested.p_value, expected, rtol=1e-8)


@pytest.mark.slow
def test_adjustments_apply_to_the_range_s_p_values():
    unadjusted = PAIRS.test(delta=RANGE, by=[]).p_value
    for ours, theirs in {"holm": "holm", "tukey": "sidak", "mvt": "sidak"}.items():
        adjusted = PAIRS.test(delta=RANGE, by=[], adjust=ours).p_value
        np.testing.assert_allclose(adjusted, multipletests(unadjusted, method=theirs)[1])


ROUTES = {
    "fit": lambda **options: MEANS.pairs().test(**options),
    "across": lambda **options: MEANS.pairs().test(cross_adjust="holm", **options),
    "posterior": lambda **options: POSTERIOR.pairs().test(**options),
    "simulated": lambda **options: SIMULATED.pairs().test(**options),
    "approximated": lambda **options: SIMULATED.pairs().test(adjust="holm", **options),
    "updated": lambda **options: lsm.concat([PAIRS.update(**options)] * 2)[:7].test(),
    "matrix": lambda **options: MEANS.pwpm(**options),
    "posterior matrix": lambda **options: POSTERIOR.pwpm(**options),
}


@pytest.mark.parametrize("route", [*ROUTES, "letters"])
def test_a_symmetric_range_is_its_threshold(route):
    make = ROUTES.get(route, MEANS.cld)
    expected = make(delta=1.2)
    for ends in [(-1.2, 1.2), [-1.2, 1.2], np.array([-1.2, 1.2])]:
        pd.testing.assert_frame_equal(make(delta=ends), expected)
        assert make(delta=ends).notes == expected.notes


@pytest.mark.parametrize("route", ROUTES)
def test_a_range_is_a_threshold_about_its_centre_and_is_noted(route):
    table = ROUTES[route](delta=RANGE)
    centred = ROUTES[route](delta=1.0, null=-0.5)
    numbers = [name for name in table.select_dtypes("number") if name != "prob_greater"]
    np.testing.assert_allclose(table[numbers], centred[numbers], rtol=1e-9)
    assert any("(-1.5, 0.5)" in note for note in table.notes)


@pytest.mark.parametrize(("side", "threshold"), [(">", 1.5), ("<", 0.5)])
def test_one_side_of_replicates_uses_one_end(side, threshold):
    pairs = SIMULATED.pairs()
    expected = pairs.test(delta=threshold, side=side).p_value
    np.testing.assert_array_equal(pairs.test(delta=RANGE, side=side).p_value, expected)


def test_prob_within_is_the_share_of_draws_in_the_range():
    pairs = POSTERIOR.pairs()
    values = DRAWS @ pairs.linfct.to_numpy().T
    expected = ((values > -1.5) & (values < 0.5)).mean(axis=0)
    np.testing.assert_allclose(pairs.test(delta=RANGE).prob_within, expected)
    batch = pairs.evaluate(draws=np.stack([DRAWS, DRAWS]), delta=RANGE)
    np.testing.assert_allclose(batch.prob_within, [expected] * 2)


@pytest.mark.slow
def test_a_traced_batch_tests_the_range():
    def p_values(coef):
        return PAIRS.evaluate(coef, FIT.cov_params().to_numpy(), delta=RANGE).p_value

    batch = jax.jit(p_values)(np.stack([FIT.params] * 3))
    np.testing.assert_allclose(batch, [PAIRS.test(delta=RANGE).p_value] * 3, rtol=2e-3)


def test_a_stored_result_keeps_its_range(tmp_path):
    result = PAIRS.update(delta=RANGE)
    lsm.save(result, tmp_path / "result")
    for restored in (lsm.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(restored.test(), PAIRS.test(delta=RANGE))


def test_the_p_value_plot_tests_the_range():
    def segments(**options):
        ax = MEANS.pwpp(by=[], adjust="none", **options)
        return np.concatenate([path.vertices for c in ax.collections for path in c.get_paths()])

    np.testing.assert_allclose(segments(delta=RANGE), segments(delta=1.0, null=-0.5))


@pytest.mark.parametrize(
    ("delta", "cause"),
    [
        ((2, 1), "empty"),
        ((1, 1), "empty"),
        ((1, -1), "empty"),
        ((-1, np.inf), "finite"),
        ((np.nan, 1), "finite"),
        (("a", "b"), "finite"),
        ((1, 2, 3), "lower, upper"),
    ],
)
def test_a_bad_range_is_refused(delta, cause):
    with pytest.raises(lsm.LsmjaxError, match=cause):
        PAIRS.test(delta=delta)


def test_letters_refuse_a_range_that_has_a_direction():
    with pytest.raises(lsm.LsmjaxError, match="symmetric"):
        MEANS.cld(delta=RANGE)
    with pytest.raises(lsm.LsmjaxError, match=r"cld\(delta"):
        MEANS.plot(letters=True, delta=1)


def shaded(ax, axis=0):
    """The ends of each shaded range, in the units of the data."""
    ends = []
    for patch in ax.patches:
        if patch.get_gid() == "equivalence":
            corners = (patch.get_transform() - ax.transData).transform(patch.get_path().vertices)
            ends.append([corners[:, axis].min(), corners[:, axis].max()])
    return np.array(ends)


@pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
def test_a_plot_shades_the_range_on_its_own_scale():
    for ax in POSTERIOR.pairs().plot(delta=RANGE):
        np.testing.assert_allclose(shaded(ax), [RANGE])
    ratios = lsm.lsmeans(ols("np.log(y) ~ dose", DATA), "dose").pairs()
    ax = ratios.plot(delta=np.log([0.8, 1.5]), type="response", horizontal=False)
    np.testing.assert_allclose(shaded(ax, axis=1), [[0.8, 1.5]])
    assert ax.get_ylim()[1] > 1.5
    np.testing.assert_allclose(shaded(ratios.update(delta=0.2).plot()), [[-0.2, 0.2]])
    assert not shaded(ratios.plot()).size


@pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
def test_each_row_s_range_follows_its_null_into_its_panel():
    null = np.arange(6.0)
    first, second, _ = MEANS.plot(null=null, delta=0.5, by="dose")
    np.testing.assert_allclose(shaded(first), [[-0.5, 0.5], [2.5, 3.5]])
    np.testing.assert_allclose(shaded(second), [[0.5, 1.5], [3.5, 4.5]])


@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_a_range_across_a_pole_is_not_shaded():
    means = lsm.lsmeans(smf.glm("y ~ dose", DATA, family=sm.families.Gamma()).fit(), "dose")
    ax = means.plot(null=0.15, delta=0.05, type="response")
    np.testing.assert_allclose(shaded(ax), [[5, 10]])
    with pytest.raises(lsm.LsmjaxError, match="type='link'"):
        means.plot(delta=(-0.1, 0.25), type="response")
