"""Loops, branches and custom derivatives that work on both NumPy arrays and JAX arrays.

With NumPy they are plain Python. With JAX they are `lax.cond`, `lax.scan` and the like. A body may
close over tracers that its operands do not show, so the caller passes the namespace `xp`, which is
`numpy` or `jax.numpy`. Every loop but `while_loop` has reverse derivatives in bounded memory.

Throughout, `items` is a pytree whose arrays have the items along their first axis.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Namespace, Tree, namespace

P = ParamSpec("P")
T = TypeVar("T")

# NumPy is quickest on about this many numbers at once: it makes few calls, and they all stay in
# the CPU's cache.
CPU_CACHE_NUMBERS = 2**14


def stop_gradient(tree: T) -> T:
    """Return a pytree's values as constants, through which no derivative passes."""
    if namespace(tree) is np:
        return tree
    return jax.lax.stop_gradient(tree)


def with_custom_jvp(
    rule: Callable[..., Tree], nondiff_argnums: tuple[int, ...] = ()
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator like `jax.custom_jvp`, but with which NumPy arrays never enter JAX.

    Args:
        rule: Takes the arguments that are not differentiated, then the primals and the tangents.
            Returns the output and its tangent.
        nondiff_argnums: The positions of the arguments that are not differentiated.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        differentiable = jax.custom_jvp(function, nondiff_argnums=nondiff_argnums)
        differentiable.defjvp(rule)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if namespace(args) is np:
                return function(*args, **kwargs)
            return differentiable(*args, **kwargs)

        return call

    return decorate


def cond(xp: Namespace, condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Compute only one of two results, as `jax.lax.cond` does.

    Args:
        xp: The namespace.
        condition: A Boolean scalar.
        if_true: Returns the result if the condition holds.
        if_false: Returns the result if it does not, in the same shapes and dtypes.
    """
    if xp is not np:
        return jax.lax.cond(condition, if_true, if_false)
    if condition:
        return if_true()
    return if_false()


def concrete_count(xp: Namespace, count: Array, if_traced: int) -> int:
    """Return a count as an int, to size an array or a loop. In JAX, return `if_traced` instead."""
    if xp is np:
        return int(count)
    return if_traced


def scan(
    xp: Namespace, step: Callable[[T, Tree], tuple[T, Tree]], carry: T, items: Tree
) -> tuple[T, Tree]:
    """Pass a carry through the items in order, as `jax.lax.scan` does.

    Args:
        xp: The namespace.
        step: Takes the carry and an item, and returns the new carry and an output.
        carry: The value that the first step receives.
        items: At least one item.

    Returns:
        The last carry, and the outputs stacked along a new first axis.
    """
    if xp is not np:
        # The checkpoint makes a reverse derivative recompute each step, and not store its arrays.
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, items)
    leaves, structure = jax.tree.flatten(items)
    outputs = []
    for item_leaves in zip(*leaves, strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, item_leaves))
        outputs.append(output)
    return carry, jax.tree.map(lambda *arrays: np.array(arrays), *outputs)


def fold(xp: Namespace, update: Callable[[T, Tree], T], initial: T, items: Tree) -> T:
    """Reduce the items to one value, as `functools.reduce` does.

    Args:
        xp: The namespace.
        update: Takes the value so far and an item, and returns the new value.
        initial: The value before any item.
        items: At least one item.
    """
    final, _ = scan(xp, lambda value, item: (update(value, item), None), initial, items)
    return final


def fold_where(xp: Namespace, needed: Array, update: Callable[[T, Array], T], initial: T) -> T:
    """Update a value at each index where a mask is true. The other indices cost nothing.

    Args:
        xp: The namespace.
        needed: The (n,) Boolean mask.
        update: Takes the value so far and an index, and returns the new value.
        initial: The value before any update.
    """

    def update_if_needed(value: T, index: Array) -> T:
        return cond(xp, needed[index], lambda: update(value, index), lambda: value)

    return fold(xp, update_if_needed, initial, xp.arange(len(needed)))


def map_sequentially(xp: Namespace, function: Callable[[Tree], Tree], items: Tree) -> Tree:
    """Apply a function to one item at a time, and stack the outputs, as `jax.lax.map` does."""
    _, outputs = scan(xp, lambda _, item: (None, function(item)), None, items)
    return outputs


def map_vectorized(xp: Namespace, function: Callable[[Tree], Tree], items: Tree) -> Tree:
    """Apply a function of one item to all the items with `jax.vmap`, or in NumPy with a loop."""
    if xp is np:
        return map_sequentially(xp, function, items)
    return jax.vmap(function)(items)


def while_loop(
    xp: Namespace, is_unfinished: Callable[[T], Array], step: Callable[[T], T], state: T
) -> T:
    """Repeat a step until a state is finished. This loop has no reverse derivative.

    Args:
        xp: The namespace.
        is_unfinished: Tells whether a state needs another step.
        step: Takes a state, and returns the next.
        state: The first state.
    """
    if xp is not np:
        return jax.lax.while_loop(is_unfinished, step, state)
    while is_unfinished(state):
        state = step(state)
    return state


def bounded_loop(
    xp: Namespace,
    is_unfinished: Callable[[T], Array],
    step: Callable[[T], T],
    state: T,
    max_steps: int,
) -> T:
    """Repeat a step until a state is finished, within a bound that allows reverse derivatives.

    Args:
        xp: The namespace.
        is_unfinished: Tells whether a state needs another step.
        step: Takes a state, and returns the next.
        state: The first state.
        max_steps: The most steps to take.
    """
    if xp is np:
        for _ in range(max_steps):
            if not is_unfinished(state):
                break
            state = step(state)
        return state

    def step_if_unfinished(latest: T, _: Array) -> T:
        return cond(xp, is_unfinished(latest), lambda: step(latest), lambda: latest)

    return fold(xp, step_if_unfinished, state, xp.arange(max_steps))
