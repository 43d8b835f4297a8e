"""Floating-point precision: float64 inside a scope, and the caller's own under the caller's trace.

JAX computes in float32 unless it is told otherwise. lsmjax never changes that global setting.
"""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from lsmjax.engine.arrays import Array, Tree, is_traced
from lsmjax.engine.backend import without_inherited_code
from lsmjax.engine.options import current_options

T = TypeVar("T")


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Let JAX mix dtypes and broadcast ranks as usual, even if the user has made it strict.

    Every precision's scope enters this one, so it also keeps a forked process from hanging.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        without_inherited_code(),
    ):
        yield


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Make JAX compute in float64 inside a `with` block. The global setting is left alone."""
    with jax.enable_x64(True), standard_promotion():
        yield


@contextlib.contextmanager
def working_precision(*inputs: Tree) -> Iterator[np.dtype]:
    """Enter the precision that suits a user's arrays, and yield its dtype.

    That is the option `dtype`, unless some arrays are traced. Those set the dtype themselves,
    because switching to float64 under a float32 `grad` would truncate and warn.
    """
    if is_traced(inputs):
        tracers = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
        with standard_promotion():
            yield np.dtype(jnp.result_type(float, *tracers))
    else:
        dtype = np.dtype(current_options().dtype)
        with jax.enable_x64(dtype == np.float64), standard_promotion():
            yield dtype


def cast_floats(tree: T, dtype: DTypeLike) -> T:
    """Make every leaf of a pytree an array, and give all the floating-point ones one dtype."""
    dtype = np.dtype(dtype)

    def cast_leaf(leaf: object) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        is_float = array.dtype.kind == "f" or array.dtype == jnp.bfloat16
        if is_float and array.dtype != dtype:
            return array.astype(dtype)
        return array

    return jax.tree.map(cast_leaf, tree)


def cast_from_float64(tree: T, dtype: np.dtype) -> T:
    """Cast the floats of a pytree that is known to be in float64. For float64 this is free."""
    if dtype == np.float64:
        return tree
    return cast_floats(tree, dtype)
