import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from lsmjax.distributions.multivariate_t import max_t_isf, max_t_sf
from lsmjax.distributions.pivoted_cholesky import pivoted_cholesky
from lsmjax.distributions.studentized_range import range_sf, range_table
from lsmjax.engine.dispatch import Kernel

SIZE = 32
T = np.array([0.003, 0.2, 0.7, 1.3, 2, 2.5, 3.2, 4.5, 7, 12])
sf = Kernel(max_t_sf)


def padded(corr):
    """Put the family at the end, with NaN before it."""
    extra = SIZE - len(corr)
    return np.pad(corr, (extra, 0), constant_values=np.nan), np.arange(SIZE) >= extra


def tails(corr, df=np.inf, two_sided=True, t=T):
    p, error = sf(t, *padded(corr), np.array([df], float), two_sided)
    return np.asarray(p), float(error)


def one_factor(loadings):
    corr = np.outer(loadings, loadings)
    np.fill_diagonal(corr, 1)
    return corr


def all_pairs(k):
    rows = np.array([a - b for a, b in itertools.combinations(np.eye(k), 2)])
    return rows @ rows.T / 2


def normal_tail(w, loadings, two_sided):
    loadings = np.array(loadings)
    spread = np.sqrt(1 - loadings**2) + 1e-300

    def integrand(z):
        low = special.ndtr((-w - loadings * z) / spread) if two_sided else 0
        return np.exp(-z * z / 2) * np.prod(special.ndtr((w - loadings * z) / spread) - low)

    steps = np.outer([-w, w], 1 / np.unique(loadings[loadings != 0])).ravel()
    points = np.clip(np.r_[0, np.add.outer(steps, [-0.02, 0, 0.02]).ravel()], -8, 8)
    inside, _ = integrate.quad(integrand, -9, 9, points=points, limit=300, epsabs=1e-9)
    return 1 - inside / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize(
    "loadings",
    [[0.0], [0.0] * 30, [0.9, -0.9], [0.5**0.5] * 20, [0.999999] * 30, [1, 0.999, -0.95, 0.3, 0]],
)
def test_one_factor_form_is_within_a_millionth(loadings, two_sided):
    t = T if two_sided else np.r_[-2, -0.3, 0, T[:7]]
    p, error = tails(one_factor(loadings), two_sided=two_sided, t=t)
    assert error <= 1e-6
    assert_allclose(p, [normal_tail(w, loadings, two_sided) for w in t], rtol=0, atol=1e-6)


def test_finite_df_averages_the_normal_case_over_the_scale():
    scale = stats.chi(3.5, scale=3.5**-0.5)
    expected, _ = integrate.quad_vec(
        lambda s: scale.pdf(s) * (1 - special.erf(T * s / np.sqrt(2)) ** 6), 0, 8, epsabs=1e-9
    )
    assert_allclose(tails(np.eye(6), 3.5)[0], expected, atol=1e-7)


@pytest.mark.parametrize(("k", "df"), [(3, 2.5), (5, 20), (8, np.inf)])
def test_all_pairs_give_tukeys_tail(k, df):
    p, error = tails(all_pairs(k), df)
    expected = Kernel(range_sf)(T * np.sqrt(2), range_table(k), np.array(df, float))
    assert np.abs(p - expected).max() <= error < 1e-3
    assert_allclose(p, expected, rtol=5e-3)
    assert (tails(all_pairs(k), df)[0] == p).all()


@pytest.mark.slow
@pytest.mark.parametrize("two_sided", [True, False])
def test_independent_blocks_multiply(two_sided):
    loadings = [0.97] * 10 + [-0.6] * 6
    t = T if two_sided else T - 0.7
    p, error = tails(np.kron(np.eye(2), one_factor(loadings)), two_sided=two_sided, t=t)
    expected = [1 - (1 - normal_tail(w, loadings, two_sided)) ** 2 for w in t]
    assert np.abs(p - expected).max() <= error < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_tails_fall_and_stay_between_the_unadjusted_and_bonferroni(seed):
    rng = np.random.default_rng(seed)
    corr = np.corrcoef(rng.normal(size=(12, 3 + 4 * seed)) + seed * rng.normal(size=3 + 4 * seed))
    p, _ = tails(corr, 50)
    single = 2 * stats.t.sf(T, 50)
    assert (np.diff(p) <= 0).all()
    assert (p >= single * (1 - 1e-9)).all() and (p <= np.minimum(1, 12 * single * (1 + 1e-9))).all()


def many_tails(corr, two_sided=True):
    """As `tails`, for a family that is too large for `padded`."""
    active = np.arange(len(corr) + 20) >= 20
    p, error = sf(T, np.pad(corr, (20, 0)), active, np.array([np.inf]), two_sided)
    return np.asarray(p), float(error)


@pytest.mark.slow
def test_hundreds_of_pairs_give_tukeys_tail():
    p, error = many_tails(all_pairs(24))
    expected = Kernel(range_sf)(T * np.sqrt(2), range_table(24), np.array(np.inf))
    assert np.abs(p - expected).max() <= error < 1e-3
    assert_allclose(p, expected, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("two_sided", [True, False])
def test_hundreds_of_nearly_equal_statistics_give_the_tail_of_their_arc(two_sided):
    """Those of a band about a line follow the cosines between a random direction and an arc."""
    angles, turn = np.linspace(0, 2, 400), np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    cosines = np.cos(turn - angles[:, None])
    nearest = np.maximum((np.abs(cosines) if two_sided else cosines).max(axis=0), 1e-9)
    expected = np.exp(-((T[:, None] / nearest) ** 2) / 2).mean(axis=1)
    corr = np.cos(angles - angles[:, None])
    p, error = many_tails(corr, two_sided)
    assert np.abs(p - expected).max() <= error < 1e-3
    assert_allclose(p[:-1], expected[:-1], rtol=0.05)
    assert (many_tails(corr, two_sided)[0] == p).all()


def test_a_thousand_comparisons_with_a_control():
    loadings = [0.88] * 1000
    p, error = many_tails(one_factor(loadings))
    assert np.abs(p - [normal_tail(w, loadings, True) for w in T]).max() <= error < 2e-6


def test_a_root_in_several_panels_gives_back_the_correlations():
    corr = np.corrcoef(np.random.default_rng(0).normal(size=(400, 301)))
    root, rank = pivoted_cholesky(corr, np.ones(400, bool), panel_width=128)
    assert rank == root.shape[1] == 300
    assert_allclose(root @ root.T, corr, atol=1e-10)


def test_repeated_statistics_count_once():
    signs = np.array([1, -1, 1, 1])
    corr = np.kron(np.eye(2), np.ones((2, 2))) * np.outer(signs, signs)
    assert_allclose(tails(corr, 9)[0], tails(np.eye(2), 9)[0], rtol=1e-9)


def test_nan_and_infinite_input():
    p, _ = tails(np.eye(3), 5, t=np.r_[np.nan, np.inf, 0, T[3:]])
    assert_allclose(p, np.r_[np.nan, 0, 1, tails(np.eye(3), 5)[0][3:]])
    for corr, df in ((one_factor([0.5, np.nan]), 5), (np.eye(0), 5), (np.eye(2), np.nan)):
        assert np.isnan(tails(corr, df)[0]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("quick_compilation")
def test_critical_values_in_float32():
    isf = Kernel(max_t_isf)
    df = np.array([5, 20, np.inf], np.float32)

    def critical(corr):
        corr, active = padded(corr.astype(np.float32))
        with jax.enable_x64(False):
            return np.asarray(isf(0.05, corr, active, df, True)[0])

    dunnett = one_factor([0.5**0.5] * 4)
    for value, each in zip(critical(dunnett), df, strict=True):
        assert_allclose(tails(dunnett, each, t=np.full(len(T), float(value)))[0], 0.05, atol=3e-6)
    tukey = stats.studentized_range.isf(0.05, 4, df.astype(float)) / np.sqrt(2)
    assert_allclose(critical(all_pairs(4)), tukey, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_gradients_in_threshold_df_and_correlation():
    def tail(t, df, corr):
        return max_t_sf(t[None], corr, np.ones(4, bool), df[None], True)[0][0]

    along = jax.jit(lambda at, way: jax.jvp(tail, at, way))
    rng = np.random.default_rng(0)
    change = np.tril(rng.normal(size=(4, 4)), -1)
    zero, one, fixed = np.array(0.0), np.array(1.0), np.zeros((4, 4))
    ways = [(one, zero, fixed), (zero, one, fixed), (zero, zero, change + change.T)]
    # A change that leaves one-factor form is known only to the sampled estimate's accuracy.
    for corr, step, tolerance in (
        (np.corrcoef(rng.normal(size=(4, 9))), 1e-6, 1e-3),
        (one_factor([0.7, 0.5, -0.6, 0.8]), 0.02, 0.02),
    ):
        at = (np.array(1.7), np.array(8.0), corr)
        for way, h, rtol in zip(ways, (1e-5, 1e-4, step), (1e-5, 1e-5, tolerance), strict=True):
            up, down = (
                float(along(jax.tree.map(lambda x, d, s=s: x + s * d, at, way), way)[0])
                for s in (h, -h)
            )
            assert_allclose(along(at, way)[1], (up - down) / (2 * h), rtol=rtol)
    assert np.isfinite(along((one, np.array(np.inf), np.eye(4)), (one, one, ways[2][2]))[1])


@pytest.mark.slow
def test_lowers_for_cuda():
    compiled = jax.jit(max_t_sf, static_argnums=4)
    exported = jax.export.export(compiled, platforms=["cuda"])(
        T, *padded(np.eye(3)), np.ones(1), True
    )
    assert "callback" not in exported.mlir_module()
