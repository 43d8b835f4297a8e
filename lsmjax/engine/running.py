"""Whether a job is compiled. This is decided here and nowhere else.

Work is counted in operations on single numbers, which take NumPy about a nanosecond each. A job
runs in NumPy until the work spent on jobs of its kind and shape would have paid for compiling it.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Tree, is_traced, namespace
from lsmjax.engine.blocks import keep_freed_memory
from lsmjax.engine.devices import (
    chosen_devices,
    gathered,
    mesh_of,
    off_host,
    outside_traces,
    spread,
)
from lsmjax.engine.options import current

P = ParamSpec("P")
T = TypeVar("T")

# The work that NumPy does in the time of one call from Python, and of one plain compilation.
CALL, COMPILATION = 2e3, 3e8
# Even compiled, a job costs about this much: its arrays are padded, moved and brought back.
_DISPATCH = 2e6

_MOST_REMEMBERED = 4096
_spent: dict[int, float] = {}


def shapes_of(tree: Tree) -> tuple[Any, ...]:
    """All that a compiled function depends on: a pytree's structure, shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves)


def compiles(kind: object, arguments: Tree, work: float, compilation: float = COMPILATION) -> bool:
    """Whether to compile a job that would take NumPy this much work. The work counts as spent."""
    if (forced := _forced(arguments)) is not None:
        return forced
    if (work := work - _DISPATCH) <= 0:
        return False
    if len(_spent) > _MOST_REMEMBERED:
        _spent.clear()
    # Reading the shapes is a cost too, which waits until jobs of the kind have added up.
    _spent[hash(kind)] = of_kind = _spent.get(hash(kind), 0.0) + work
    if of_kind < compilation / 10:
        return False
    key = hash((kind, shapes_of(arguments)))
    _spent[key] = spent = _spent.get(key, 0.0) + work
    return spent > compilation


def placed(array: Array, work: float) -> Array:
    """An array where a job on it should run, if NumPy does that job faster than a CPU's kernels.

    On the host it is NumPy's. On devices its first axis may have grown, to be shared out evenly.
    """
    if chosen_devices() and mesh_of(array) is None:
        return spread(array)
    compile = _forced(array)
    if compile is None:
        compile = work > COMPILATION and jax.default_backend() != "cpu"
    if not compile:
        return to_host(array)
    return array if isinstance(array, jax.Array) else jax.device_put(array)


def _forced(arguments: Tree) -> bool | None:
    """The choice, if a caller's trace, the option or the arrays' devices leave none."""
    on_host = namespace(arguments) is np
    if not on_host and is_traced(arguments):
        return True
    if current().compile != "auto":
        return current().compile == "always"
    return None if on_host or (mesh_of(arguments) is None and not off_host(arguments)) else True


def to_host(tree: T) -> T:
    """Bring every JAX array of a pytree into NumPy."""
    if namespace(tree) is np:
        return tree
    return jax.tree.map(lambda leaf: gathered(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def compiled(body: Callable[P, T], **settings: Any) -> Callable[P, T]:
    """`jax.jit`, with matrix products in full precision on every device."""

    @functools.wraps(body)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return body(*args, **kwargs)

    return jax.jit(precise, **settings)


class Kernel(Generic[P, T]):
    """A function of pytrees, written against an array namespace, and how it is run.

    Given any JAX array it is compiled, and gives JAX arrays. Given NumPy arrays it gives NumPy
    arrays, and `compiles` decides how they are computed.

    Args:
        body: The function.
        work: What it costs NumPy, from the same arguments; or that, and the cost of compiling.
            Without it, NumPy arrays stay in NumPy: the caller has had them `placed`.
        padded: The arguments in bucketed shapes, so that similar jobs share a compilation. The
            outputs may then be longer than asked for.
    """

    def __init__(
        self,
        body: Callable[P, T],
        work: Callable[P, float | tuple[float, float]] | None = None,
        padded: Callable[P, tuple[Tree, ...]] | None = None,
    ) -> None:
        self._body, self._work, self._padded = body, work, padded
        self._compiled: Callable[..., T] = compiled(body)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if namespace(args) is not np:
            return self._compiled(*args)
        keep_freed_memory()
        if not self._pays(*args, **kwargs):
            with np.errstate(all="ignore"):
                return self._body(*args, **kwargs)
        with outside_traces():
            padded = args if self._padded is None else self._padded(*args, **kwargs)
            return to_host(self._compiled(*padded))

    def _pays(self, *args: P.args, **kwargs: P.kwargs) -> bool:
        if self._work is None:
            return False
        work = self._work(*args, **kwargs)
        return compiles(self, args, *(work if isinstance(work, tuple) else (work,)))
