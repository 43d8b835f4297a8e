"""Calling NumPy or SciPy from a JAX function, for what JAX itself lacks."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from lsmjax.engine.arrays import Array


def call_on_host(function: Callable[..., np.ndarray], arguments: Sequence[Array]) -> Array:
    """Call an elementwise NumPy function from JAX. The result is shaped like the first argument."""
    result = jax.ShapeDtypeStruct(arguments[0].shape, arguments[0].dtype)

    def call(*arrays: Array) -> np.ndarray:
        return function(*(np.asarray(array, float) for array in arrays)).astype(result.dtype)

    return jax.pure_callback(call, result, *arguments, vmap_method="broadcast_all")
