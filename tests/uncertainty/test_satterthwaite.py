import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats

import lsmjax as lsm
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf

S2, N = np.array([4.0, 9.0]), np.array([10, 15])
S2_VCOV = np.diag(2 * S2**2 / (N - 1))


def welch(s2=S2, n=N):
    return (s2 / n).sum() ** 2 / ((s2 / n) ** 2 / (n - 1)).sum()


def of_difference(s2):
    return (s2 / N).sum()


def independent(df, variances=None):
    """The rule of independent estimates, each with a chi-square variance of its own."""
    variances = np.arange(1.0, len(df) + 1) if variances is None else variances
    slopes = np.stack([np.diag(unit) for unit in np.eye(len(df))])
    return SatterthwaiteDf(np.diag(variances), slopes, np.diag(2 * variances**2 / np.array(df)))


def test_it_gives_the_df_of_welchs_test_in_float64():
    one, other = (
        np.random.default_rng(0).normal(size=10),
        np.random.default_rng(1).gamma(2, size=15),
    )
    s2 = np.array([one.var(ddof=1), other.var(ddof=1)])
    df = lsm.satterthwaite(of_difference, s2, np.diag(2 * s2**2 / (N - 1)))
    assert df == pytest.approx(stats.ttest_ind(one, other, equal_var=False).df, rel=1e-13)
    assert not jax.config.jax_enable_x64


def test_an_array_of_variances_gives_an_array_of_df():
    weights = np.array([[[1, 0], [0, 1], 1 / N], [[0, 0], [-1, 0], [3, 0]]])
    df = lsm.satterthwaite(lambda s2: weights @ s2, S2, S2_VCOV)
    np.testing.assert_allclose(df, [[9, 14, welch()], [np.nan, np.nan, 9]], rtol=1e-13)


def test_one_parameter_may_be_a_number_and_a_known_variance_has_infinite_df():
    assert lsm.satterthwaite(lambda sd: sd**2, 3, 9 / 14) == pytest.approx(7)
    assert lsm.satterthwaite(lambda sd: sd**2, 3, 0) == np.inf


@settings(deadline=None, derandomize=True, max_examples=15)
@given(st.integers(-60, 60), st.floats(0.01, 100))
def test_df_depend_on_neither_units_nor_parameterization(power, ratio):
    s2 = S2 * [1, ratio] * 10.0**power
    df = lsm.satterthwaite(lambda x: of_difference(jnp.exp(x)), np.log(s2), np.diag(2 / (N - 1)))
    assert df == pytest.approx(welch(s2), rel=1e-10)


@pytest.mark.filterwarnings("error")
def test_it_follows_a_callers_float32_trace():
    def df(s2):
        return lsm.satterthwaite(of_difference, s2, jnp.diag(2 * s2**2 / (N - 1)))

    batch = jnp.array([S2, S2[::-1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(df)))(batch)
    assert values.dtype == jnp.float32
    np.testing.assert_allclose(values, [welch(), welch(S2[::-1])], rtol=1e-5)
    np.testing.assert_allclose(slopes[1], jax.grad(welch)(batch[1]), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_it_is_differentiable_in_what_the_function_closes_over():
    def df(n):
        return lsm.satterthwaite(lambda s2: (s2 / n).sum(), S2, S2_VCOV)

    single = jax.grad(df)(jnp.array([5.0, 20.0]))
    with jax.enable_x64(True):
        check_grads(jax.jit(df), (jnp.array([5.0, 20.0]),), order=1)
        np.testing.assert_allclose(single, jax.grad(df)(jnp.array([5.0, 20.0])), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((of_difference, S2, np.eye(3)), r"shape \(2,\) and phi_vcov \(3, 3\)"),
        ((of_difference, np.ones((2, 2)), np.eye(4)), "jax.vmap"),
        ((1.0, S2, S2_VCOV), "must be a JAX function"),
        ((lambda s2: np.exp(s2), S2, S2_VCOV), "jax.numpy"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        lsm.satterthwaite(*arguments)


def test_padding_and_pickling_change_no_df():
    rule = pickle.loads(pickle.dumps(independent([9, 14], S2 / N).padded(32)))
    rows = np.zeros((3, 32))
    rows[:2, :2] = [[1, -1], [0, 2]]
    with jax.enable_x64(True):
        df = rule.rows(lambda vcov: ((rows @ vcov) * rows).sum(axis=1))
    np.testing.assert_allclose(df, [welch(), 14, np.inf], rtol=1e-13)


@pytest.mark.parametrize(
    ("each", "joint"),
    [
        ([7, 7], 7),
        ([1, 1], 1),
        ([1.5], 1.5),
        ([1, 30], 2),
        ([4, 10], 2 * 3.25 / (3.25 - 2)),
        ([np.inf, np.inf], np.inf),
    ],
)
def test_the_joint_df_matches_the_mean_of_f(each, joint):
    assert independent(each).joint(np.eye(len(each))) == pytest.approx((joint, 1))


def test_a_function_may_branch_on_its_values():
    """The larger of two variances has its own df, 2 * 9^2 / 18."""
    assert lsm.satterthwaite(max, [4.0, 9.0], np.diag([1.0, 18.0])) == pytest.approx(9)


def test_a_function_is_read_anew_at_each_call():
    weights = np.array([1.0, 0.0])

    def variance(phi):
        return phi @ weights

    assert lsm.satterthwaite(variance, [4.0, 9.0], np.eye(2)) == pytest.approx(32)
    weights[:] = 0, 1
    assert lsm.satterthwaite(variance, [4.0, 9.0], np.eye(2)) == pytest.approx(162)
