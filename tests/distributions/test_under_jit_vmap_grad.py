"""What every tail and quantile promises under JAX's transformations."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from lsmjax.distributions.fisher import f_isf, f_sf
from lsmjax.distributions.student import t_isf, t_sf
from lsmjax.distributions.studentized_range import range_isf, range_sf, range_table

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("quick_compilation")]

VALUES, TAILS = np.array([0.4, 1.0, 3.1, 6.0]), np.array([0.01, 0.05, 0.5, 0.8])
DF = np.array([1.5, 4.0, 23.7, 300.0])
CASES = {
    "t_sf": (t_sf, VALUES - 1),
    "t_isf": (t_isf, TAILS),
    "f_sf": (lambda f, df: f_sf(f, 3, df), VALUES),
    "f_isf": (lambda p, df: f_isf(p, 3, df), TAILS),
    "range_sf": (lambda q, df: range_sf(q, range_table(6), df), VALUES),
    "range_isf": (lambda p, df: range_isf(p, range_table(6), df), TAILS),
    "shared": (lambda q, df: range_sf(q.repeat(600), range_table(6), df[:1])[::600], VALUES),
}
CASES = {name: (jax.jit(function), x) for name, (function, x) in CASES.items()}
every = pytest.mark.parametrize(("function", "x"), CASES.values(), ids=CASES)


@pytest.mark.slow
@every
def test_gradients(function, x):
    gradient = jax.jit(jax.grad(lambda x, df: function(x, df).sum(), (0, 1)))
    in_x, in_df = map(np.asarray, gradient(x, DF))
    assert_allclose(in_x, np.subtract(function(x + 1e-6, DF), function(x - 1e-6, DF)) / 2e-6, 1e-6)
    for step, found in zip(1e-4 * np.diag(DF), in_df * DF, strict=True):
        change = np.subtract(function(x, DF + step), function(x, DF - step))
        # The quotient magnifies a quantile's rounding, near 1e-11, five thousand times.
        assert_allclose(found, change.sum() / 2e-4, rtol=1e-6, atol=5e-8)
    in_x, in_df = map(np.asarray, gradient(x, np.full(4, np.inf)))
    assert (in_x < 0).all() and (in_df == 0).all()


def test_second_derivatives_of_a_quantile():
    slope = jax.jit(jax.grad(lambda p, df: t_isf(p, df).sum(), (0, 1)))
    check_grads(slope, (TAILS, DF), order=1, modes=["fwd"], eps=1e-6)


@every
def test_bad_input_is_nan_in_its_own_place(function, x):
    found = function(np.r_[x[:3], np.nan], DF)
    assert_allclose(found, np.r_[function(x, DF)[:3], np.nan], rtol=1e-12)
    for df in (np.nan, 0.0, -2.0):
        assert np.isnan(function(x, np.full(4, df))).all()


@pytest.mark.slow
@every
def test_float32_and_cuda(function, x):
    for df in (DF, np.full(4, np.inf)):
        expected = np.asarray(function(x, df))
        with jax.enable_x64(False):
            single = x.astype(np.float32), df.astype(np.float32)
            found = function(*single)
        assert found.dtype == np.float32
        assert_allclose(found, expected, rtol=3e-5)
    with jax.enable_x64(False):
        exported = jax.export.export(function, platforms=["cuda"])(*single)
    assert "callback" not in exported.mlir_module()
