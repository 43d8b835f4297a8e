"""Large batches of factorizations, which hang JAX 0.10 on two cores if they run side by side."""

import jax
import numpy as np
import pytest

from lsmjax.engine.lapack import solve_batch
from lsmjax.likelihood.factoring import log_det_and_inverse


@pytest.mark.parametrize(("order", "count"), [(10, 1000), (40, 7)])
def test_independent_batches_finish_and_differentiate(order, count):
    roots = np.random.default_rng(0).normal(size=(2, count, order, order))
    matrices = roots @ roots.mT + order * np.eye(order)

    def log_dets(batch):
        return sum(log_det_and_inverse(batch * scale)[0].sum() for scale in (1.0, 2.0, 3.0))

    with jax.enable_x64(True):
        gradients = jax.jit(jax.vmap(jax.grad(log_dets)))
        for _ in range(10):
            np.testing.assert_allclose(gradients(matrices), 3 * np.linalg.inv(matrices), atol=1e-12)


@pytest.mark.parametrize("count", [5, 300])
@pytest.mark.parametrize("order", [1, 7, 30])
def test_each_system_is_solved_whatever_the_others_are(count, order):
    rng = np.random.default_rng(order)
    roots = rng.normal(size=(count, order, 3 * order + 2))
    matrices, right = roots @ roots.mT / roots.shape[-1], rng.normal(size=(count, order, 2))
    expected = np.linalg.solve(matrices, right)
    matrices[0, 0], matrices[0, :, 0], matrices[1] = 0, 0, np.nan
    with np.errstate(all="ignore"):
        found = solve_batch(matrices, right)
    np.testing.assert_allclose(found[2:], expected[2:], rtol=1e-9, atol=1e-9)
    assert not (abs(found[:2]).max(axis=(1, 2)) < 1e9).any()


@pytest.mark.parametrize("turn", [0, 0.02j])
@pytest.mark.parametrize("order", [1, 2, 6])
def test_many_tiny_matrices_are_inverted_as_lapack_does(order, turn):
    roots = np.random.default_rng(order).normal(size=(3, 40, order, order + 2))
    matrices = roots @ roots.mT + turn * np.eye(order)
    given, (log_det, inverse) = matrices.copy(), log_det_and_inverse(matrices)
    np.testing.assert_allclose(np.exp(log_det), np.linalg.det(matrices), rtol=1e-11)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrices), rtol=1e-10, atol=1e-12)
    np.testing.assert_array_equal(matrices, given)
