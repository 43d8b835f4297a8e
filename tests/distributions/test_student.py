import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lsmjax.distributions.student import t_isf, t_sf
from lsmjax.engine.dispatch import Kernel
from tests.distributions.references import t_tail

sf, isf = Kernel(t_sf), Kernel(t_isf)
DFS = np.array([0.5, 1, 1.5, 2, 7.3, 30, 1e3, 1e7, 1e14, np.inf])[:, None]


@pytest.mark.parametrize("df", [0.5, 1, 1.5, 4.2, 60, 2000, np.inf])
def test_tail_matches_mpmath(df):
    t = np.array([1e-6, 0.3, 2, 2.6, 5, 14, 35, 1e4 if df < 100 else 20, 1e45 if df < 5 else 9])
    assert_allclose(sf(t, np.array(df, float)), [t_tail(x, df) for x in t], rtol=1e-10)


def test_tail_matches_scipy_for_either_sign_and_huge_df():
    t = np.linspace(-30, 30, 241)
    assert_allclose(sf(t, DFS), stats.t.sf(t, DFS), rtol=1e-10)


def test_cauchy_closed_forms_hold_where_squares_overflow():
    t = np.geomspace(1e-3, 1e300, 9)
    tail = np.arctan(1 / t) / np.pi
    assert_allclose(sf(t, np.array(1.0)), tail, rtol=1e-10)
    assert_allclose(isf(tail, 1.0), t, rtol=1e-9)


def test_quantile_inverts_the_tail():
    p = np.r_[np.geomspace(1e-50, 0.4, 40), 0.4999, 0.6, 0.975, 1 - 1e-9]
    t = np.asarray(isf(p, DFS))
    assert_allclose(sf(t, DFS) / p, 1, rtol=1e-10)
    assert_allclose(t[:, -5:], stats.t.isf(p[-5:], DFS), rtol=1e-9)


def test_ends_are_exact():
    for df in (0.3, 5, np.inf):
        df = np.array(df, float)
        assert sf(np.array([-np.inf, 0, np.inf]), df).tolist() == [1, 0.5, 0]
        assert isf(np.array([1, 0.5, 0]), df).tolist() == [-np.inf, 0, np.inf]


def test_slope_at_zero_is_the_density():
    slopes = jax.jit(jax.vmap(jax.grad(t_sf), (None, 0)))(0.0, DFS[:, 0])
    assert_allclose(slopes, -stats.t.pdf(0, DFS[:, 0]), rtol=1e-10)
