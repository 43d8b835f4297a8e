"""Frozen pytrees, and the namespace that lets one function serve NumPy arrays and JAX's."""

import dataclasses
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# A NumPy array on the host, a JAX array or a tracer: most functions here take all three.
Array: TypeAlias = np.ndarray | jax.Array
Numbers: TypeAlias = Array | float
# `numpy` or `jax.numpy`; always called `xp`.
Namespace: TypeAlias = ModuleType
# Arrays in any nesting of tuples, dicts and `pytree` classes.
Tree: TypeAlias = Any

# Every small operation asks for its namespace, and `isinstance` of a JAX array is slow.
_ON_HOST = frozenset({np.ndarray, np.float64, np.bool_, float, int})


def static(**field: Any) -> Any:
    """Mark a field of a `pytree` as hashable structure: a new value compiles a new kernel."""
    return dataclasses.field(metadata={"static": True}, **field)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose arrays are arguments of the kernels that get it."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*trees: Tree) -> bool:
    """Whether a caller's `jit`, `vmap` or `grad` is tracing any of these values."""
    leaves = (leaf for leaf in jax.tree.leaves(trees) if type(leaf) not in _ON_HOST)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def namespace(*trees: Tree) -> Namespace:
    """`jax.numpy` if any of the arrays is JAX's, else NumPy, which needs no compilation."""
    for tree in trees:
        if type(tree) not in _ON_HOST:
            for leaf in jax.tree_util.tree_leaves(tree):
                if type(leaf) not in _ON_HOST and isinstance(leaf, jax.Array):
                    return jnp
    return np


def broadcast(array: Array, shape: tuple[int, ...]) -> Array:
    """`broadcast_to`, which NumPy is slow at even when there is nothing to do."""
    return array if array.shape == shape else namespace(array).broadcast_to(array, shape)


def by_row(vector: Array, like: Array) -> Array:
    """A value for each row, shaped to broadcast against an array whose first axis is the rows."""
    return vector.reshape(-1, *[1] * (like.ndim - 1))
