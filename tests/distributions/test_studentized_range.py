import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lsmjax.distributions.studentized_range import range_isf, range_sf, range_table
from lsmjax.engine.dispatch import Kernel
from lsmjax.engine.errors import LsmjaxError
from tests.distributions.references import RANGE_TAILS, normal_range_tail

sf, isf = Kernel(range_sf), Kernel(range_isf)
STORED = np.genfromtxt(RANGE_TAILS, delimiter=",", names=True)
DFS = np.array([0.5, 1, 1.5, 2, 9.5, 100, 1e5, np.inf])[:, None]
Q = np.r_[0, np.geomspace(0.01, 40, 2500), 1e4, 1e50, 1e250, np.inf]


@pytest.mark.parametrize("k", [3, 10, 100, 1000])
def test_tail_and_quantile_match_mpmath(k):
    rows = STORED[STORED["k"] == k]
    assert_allclose(sf(rows["q"], range_table(k), rows["df"]), rows["tail"], rtol=1e-9)
    found = isf(rows["tail"], range_table(k), rows["df"])
    # A tail that is all but one says little about q.
    clear = rows["tail"] < 0.99
    assert_allclose(np.asarray(found)[clear], rows["q"][clear], rtol=1e-9)


def test_normal_range_matches_mpmath_far_out():
    expected = normal_range_tail(19, 40, panels=2, length=3)
    assert_allclose(sf(19.0, range_table(40), np.inf), expected, rtol=1e-8)


def test_two_means_give_the_t_test():
    tails = np.asarray(sf(Q, range_table(2), DFS))
    assert_allclose(tails[:, :-2], 2 * stats.t.sf(Q[:-2] / np.sqrt(2), DFS), rtol=1e-8)
    assert tails[3, -4] == pytest.approx(2e-8, rel=1e-7, abs=0)
    assert tails[1, -2] == pytest.approx(2 / np.pi * np.sqrt(2) / 1e250, rel=1e-9, abs=0)


@pytest.mark.parametrize("k", [2, 7, 1000])
def test_shared_table_agrees_with_the_direct_integral(k):
    direct = np.asarray(sf(Q, range_table(k), DFS))
    shared = np.array([sf(Q, range_table(k), df) for df in DFS])
    assert_allclose(shared, direct, rtol=1e-9, atol=1e-290)
    for tails in (direct, shared):
        assert (tails[:, 0] == 1).all() and (tails[:, -1] == 0).all() and (tails <= 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 7, 1000])
@pytest.mark.parametrize("q", [Q[Q < 28], Q, Q[900:903], Q[900]], ids=["moderate", "any", "3", "1"])
def test_a_table_for_one_df_agrees_with_the_direct_integral(k, q):
    direct = np.asarray(sf(q, range_table(k), DFS))
    known = [np.ravel(sf(q, range_table(k, df), df)) for df in DFS[:, 0].tolist()]
    assert_allclose(known, direct, rtol=1e-9, atol=1e-290)


@pytest.mark.slow
def test_a_table_for_one_df_has_the_density_as_its_slope():
    q, table = np.array([0.7, 3.1, 6.0]), range_table(5, 12.0)
    with jax.enable_x64(True):
        slopes = jax.grad(lambda q: range_sf(q, table, 12.0).sum())(q)
    assert_allclose(slopes, -stats.studentized_range.pdf(q, 5, 12), rtol=1e-7)


def test_table_has_one_form_and_can_be_made_under_a_float32_trace():
    made = []
    with jax.enable_x64(False):
        jax.eval_shape(lambda: made.append(range_table(417)))
    assert jax.tree.structure(made[0]) == jax.tree.structure(range_table(2))
    for new, old in zip(jax.tree.leaves(made), jax.tree.leaves(range_table(2)), strict=True):
        assert (type(new), new.dtype, new.shape) == (np.ndarray, np.float64, old.shape)


def test_memory_does_not_grow_with_the_nodes():
    q = np.ones(300_000)
    compiled = jax.jit(range_sf).lower(q, range_table(5), q).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 50e6


def test_one_mean_is_refused():
    with pytest.raises(LsmjaxError, match="at least 2 means"):
        range_table(1)
