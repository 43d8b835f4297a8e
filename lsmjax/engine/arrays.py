"""Array types, and the tools that let one function serve both NumPy arrays and JAX arrays.

A *namespace* is the module `numpy` or `jax.numpy`. A function asks for the namespace of its
arguments, calls it `xp`, and then works on either kind of array. A *pytree* is JAX's word for a
nest of containers whose leaves are arrays. A *kernel* is a function of pytrees that the engine may
compile.
"""

import dataclasses
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# A NumPy array on the host, a JAX array or a tracer: most functions here take all three.
Array: TypeAlias = np.ndarray | jax.Array
# An array or a plain number.
Numbers: TypeAlias = Array | float
# `numpy` or `jax.numpy`; always called `xp`.
Namespace: TypeAlias = ModuleType
# Arrays in any nesting of tuples, dicts and `pytree` classes.
Tree: TypeAlias = Any

# Common types that are not JAX's. They are ruled out first, because every small operation asks for
# its namespace, and `isinstance(value, jax.Array)` is slow.
_HOST_TYPES = frozenset({np.ndarray, np.float64, np.bool_, float, int})


def static_field(**field_options: Any) -> Any:
    """Declare a field of a `pytree` class to be hashable structure, and not an array.

    Each new value of the field compiles a new kernel. The keywords go to `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **field_options)


@dataclass_transform(frozen_default=True, field_specifiers=(static_field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass, and register it with JAX as a pytree.

    Its arrays are then arguments of any kernel that receives it, so new values of the same shapes
    need no new compilation. Instances compare by identity.
    """
    frozen_class = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen_class)


def is_traced(*trees: Tree) -> bool:
    """Tell whether a `jit`, `vmap` or `grad` is tracing any array in the pytrees."""
    leaves = (leaf for leaf in jax.tree.leaves(trees) if type(leaf) not in _HOST_TYPES)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def namespace(*trees: Tree) -> Namespace:
    """Return `jax.numpy` if the pytrees hold any JAX array or tracer, and otherwise `numpy`."""
    for tree in trees:
        if type(tree) in _HOST_TYPES:
            continue
        for leaf in jax.tree_util.tree_leaves(tree):
            if type(leaf) not in _HOST_TYPES and isinstance(leaf, jax.Array):
                return jnp
    return np


def broadcast(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast an array to a shape."""
    # NumPy's `broadcast_to` is slow even when there is nothing to do.
    if array.shape == shape:
        return array
    return namespace(array).broadcast_to(array, shape)


def align_with_rows(vector: Array, like: Array) -> Array:
    """Reshape a (rows,) vector to (rows, 1, ..., 1), to broadcast against `like`, (rows, ...)."""
    trailing_axes = [1] * (like.ndim - 1)
    return vector.reshape(-1, *trailing_axes)
