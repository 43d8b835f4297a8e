"""Control flow: Python's own on NumPy arrays, and JAX's staged forms on JAX's.

A body may close over tracers that its operands do not show, so each function takes the namespace.
The loops have reverse derivatives in bounded memory, except `while_loop`.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Namespace, Tree, namespace

P = ParamSpec("P")
T = TypeVar("T")

# NumPy is quickest on about this many numbers at once: few calls, and all in the cache.
CACHED = 2**14


def frozen(tree: T) -> T:
    """The values, as constants to any derivative."""
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


def differentiated_by(
    rule: Callable[..., Tree], static: tuple[int, ...] = ()
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.custom_jvp`, for a function that NumPy arrays should reach directly."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        custom = jax.custom_jvp(function, nondiff_argnums=static)
        custom.defjvp(rule)

        @functools.wraps(function)
        def either(*args: P.args, **kwargs: P.kwargs) -> T:
            return (function if namespace(args) is np else custom)(*args, **kwargs)

        return either

    return decorate


def cond(xp: Namespace, holds: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """One of two results; the other is not computed."""
    if xp is np:
        return then() if holds else otherwise()
    return jax.lax.cond(holds, then, otherwise)


def known(xp: Namespace, count: Array, most: int) -> int:
    """A count to size arrays by: itself if that is known now, else its upper bound."""
    return int(count) if xp is np else most


def repeats(values: Array, active: Array, tolerance: float) -> Array:
    """How many of the active values each one may stand for, so that work on them is done once.

    In JAX each stands for itself alone, since each has a derivative of its own.
    """
    if namespace(values, active) is not np:
        return active
    first = (np.abs(values - values[:, None]) <= tolerance) & active
    return np.bincount(first.argmax(axis=1)[active], minlength=len(values))


def scan(
    xp: Namespace, step: Callable[[T, Tree], tuple[T, Tree]], first: T, items: Tree
) -> tuple[T, Tree]:
    """`jax.lax.scan` over the leading axis of at least one item."""
    if xp is not np:
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, items)
    leaves, structure = jax.tree.flatten(items)
    outputs = []
    for row in zip(*leaves, strict=True):
        first, output = step(first, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return first, jax.tree.map(lambda *each: np.array(each), *outputs)


def fold(xp: Namespace, update: Callable[[T, Tree], T], first: T, items: Tree) -> T:
    """Apply `update(value, item)` along the leading axis of the items."""
    return scan(xp, lambda value, item: (update(value, item), None), first, items)[0]


def fold_where(xp: Namespace, needed: Array, update: Callable[[T, Array], T], first: T) -> T:
    """Apply `update(value, index)` at each index that is needed. The others cost nothing."""

    def step(value: T, index: Array) -> T:
        return cond(xp, needed[index], lambda: update(value, index), lambda: value)

    return fold(xp, step, first, xp.arange(len(needed)))


def each(xp: Namespace, function: Callable[[Tree], Tree], items: Tree) -> Tree:
    """A function of each item along the leading axis, one at a time."""
    return scan(xp, lambda _, item: (None, function(item)), None, items)[1]


def at_once(xp: Namespace, function: Callable[[Tree], Tree], items: Tree) -> Tree:
    """`jax.vmap`; NumPy can only loop."""
    return each(xp, function, items) if xp is np else jax.vmap(function)(items)


def while_loop(
    xp: Namespace, unfinished: Callable[[T], Array], step: Callable[[T], T], first: T
) -> T:
    """Step until finished."""
    if xp is not np:
        return jax.lax.while_loop(unfinished, step, first)
    while unfinished(first):
        first = step(first)
    return first


def bounded_loop(
    xp: Namespace, unfinished: Callable[[T], Array], step: Callable[[T], T], first: T, most: int
) -> T:
    """Step until finished, at most `most` times."""
    if xp is np:
        while (most := most - 1) >= 0 and unfinished(first):
            first = step(first)
        return first

    def update(value: T, _: Array) -> T:
        return cond(xp, unfinished(value), lambda: step(value), lambda: value)

    return fold(xp, update, first, xp.arange(most))


def sum_over(rule: np.ndarray, term: Callable[..., Array], like: Array) -> Array:
    """Add up an elementwise `term(*row)`, shaped like `like`, over the rows of a rule.

    Compiled, a loop needs no array of values by rows, also under `vmap`; for a single value its
    steps would cost more than their arithmetic. NumPy takes many rows at once.
    """
    xp, columns = namespace(like), rule.T.astype(like.dtype)
    if xp is not np and like.size > 1:
        return fold(xp, lambda total, row: total + term(*row), xp.zeros_like(like), tuple(columns))
    columns, length = columns.reshape(columns.shape + (1,) * like.ndim), CACHED // like.size + 1
    runs = (columns[:, start : start + length] for start in range(0, len(rule), length))
    return xp.asarray(sum(term(*run).sum(axis=0) for run in runs))
