"""A trace evaluated in NumPy gives what XLA gives."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from lsmjax.engine.primitives import RULES
from lsmjax.extend import jax_function

UNARY = (
    *(jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jnp.cbrt, jnp.square, jnp.reciprocal),
    *(jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh),
    *(jnp.arcsinh, jnp.arccosh, jnp.arctanh, jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round),
    *(jax.nn.sigmoid, jax.nn.softplus, jax.nn.softmax, jax.lax.rsqrt, jax.lax.round),
    *(special.ndtr, special.ndtri, special.erf, special.erfc, special.gammaln, special.logit),
)


def elementwise(x, index):
    pairs = (x ** x.T[:1].T, x**-3, x % 0.7, x // 0.7, jnp.maximum(x, 0.3), jnp.clip(x, -1, 1))
    whole = (index // 2, index % -3, -index // 2, (x * 3).astype(int), (x > 0) & (x < 1))
    return [f(x) for f in UNARY], pairs, whole, jnp.where(x > 0, x, -1), jnp.arctan2(x, 0.4)


def shapes(x, index):
    parts = jnp.split(x, [1], axis=1)
    return (
        (x.T.reshape(2, 6), x[::-1, 1::2], x[None].squeeze(0), jnp.tile(x, (2, 1)), parts),
        (jnp.stack([x, -x], 1), jnp.concatenate(parts[::-1], 1), jnp.tril(x), jnp.eye(3) @ x),
        jax.lax.pad(x, 9.0, [(1, -1, 1), (-1, 2, 0)]),
        (x.sum(0), x.prod(), x.max(1), x.argmin(0), (x > 0).any(1), x.cumsum(1), x.std()),
        (jnp.einsum("ij,kj->ki", x, x), jnp.einsum("ij,ij->i", x, x), jax.lax.cummax(x, 1, True)),
    )


def indexing(x, index):
    return (
        (x[index], x[:, index], x[index, index], x[index[0]], jnp.take(x, index, 1)),
        (x.at[index].get(mode="fill", fill_value=7), x.at[index].get(mode="clip")),
        (x.at[index].add(1.0), x.at[:, index[0]].set(5.0), jax.ops.segment_sum(x, index, 4)),
        jnp.take_along_axis(x, index[:, None] % 4, 1),
        jax.lax.dynamic_slice(x, index[:2], (2, 2)),
        jax.lax.dynamic_update_slice(x, x[:1, :2], index[:2]),
        jax.vmap(lambda row, i: row[i])(x, index),
    )


def control(x, index):
    step = lambda total, row: (total * 0.5 + row, total.sum())  # noqa: E731
    return (
        jax.lax.scan(step, x[0], x, reverse=True),
        jax.lax.cond(index[0] > 0, jnp.sin, jnp.cos, x),
        jax.lax.map(jax.checkpoint(jnp.tanh), x),
        jax.jacfwd(lambda x: jax.nn.sigmoid(x @ x.T).sum(0))(x),
        jax.grad(lambda x: (x[index % 3] ** 2).sum())(x),
    )


@pytest.mark.slow
@pytest.mark.parametrize("function", [elementwise, shapes, indexing, control])
def test_numpy_agrees_with_xla(function):
    ours, theirs = jax_function(function), jax.jit(function)

    @settings(max_examples=40, deadline=None, derandomize=True)
    @given(st.integers(0, 2**32), st.lists(st.integers(-6, 6), min_size=3, max_size=3))
    def check(seed, index):
        arguments = np.random.default_rng(seed).normal(0, 1.5, (3, 4)), np.array(index)
        with jax.enable_x64(True), lsm.options(compile="never"):
            found, expected = (jax.tree.leaves(f(*arguments)) for f in (ours, theirs))
        for mine, other in zip(found, expected, strict=True):
            assert type(mine) is np.ndarray and mine.dtype == other.dtype
            np.testing.assert_allclose(mine, other, rtol=1e-11, atol=1e-13)

    check()


def test_an_operation_without_a_rule_is_compiled_or_named():
    assert "cholesky" not in RULES
    root = jax_function(jnp.linalg.cholesky)
    np.testing.assert_allclose(root(np.diag(np.float32([4, 4]))), 2 * np.eye(2))
    with lsm.options(compile="never"), pytest.raises(lsm.LsmjaxError, match="cholesky"):
        root(np.diag(np.float32([4, 4])))


def applied(scale):
    return lsm.from_estimates([1.0, 2.0], np.eye(2)).apply(lambda m: (m / scale).sum())


def of_a_function(scale):
    def mean(p, rows):
        return (p / scale).sum() * rows["x"]

    data = pd.DataFrame({"x": [0.0, 1.0, 2.0]})
    return lsm.lsmeans(lsm.from_function(mean, data, coef=np.array([1.0, 2.0]), vcov=np.eye(2)))


@pytest.mark.parametrize("make", [applied, of_a_function])
def test_an_array_that_a_function_reads_still_serves_the_users_float32_code(make):
    scale = np.array([10.1, 15.0])
    result = make(scale)
    assert result.summary().estimate[0] == pytest.approx(1 / 10.1 + 2 / 15, rel=1e-14)
    np.testing.assert_allclose(jax.jit(lambda x: x / scale)(jnp.ones(2)), 1 / scale, rtol=1e-6)
