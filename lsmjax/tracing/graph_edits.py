"""Making new graphs from a traced one, which is never changed: its nodes are shared or copied."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.precision import float64
from lsmjax.tracing.graph import Draw, Node, Operation, ancestors, trace

TreeOfNodes = TypeVar("TreeOfNodes")


def with_operands(tree: TreeOfNodes, changes: Mapping[tuple[Node, int], Node]) -> TreeOfNodes:
    """Return a pytree of nodes as it would be if some operations had other operands.

    Args:
        tree: Any pytree whose leaves are nodes.
        changes: By the result of an operation and the position of an operand, what replaces that
            operand there. It must have the same shape. Other uses of the operand stay as they are.
    """
    copies: dict[Node, Node] = {}
    operations: dict[Operation, Operation] = {}
    for node in ancestors(jax.tree.leaves(tree)):
        operands = tuple(
            changes.get((node, position), copies[operand])
            for position, operand in enumerate(node.inputs)
        )
        copies[node] = node
        if node.operation is not None and operands != node.inputs:
            changed = dataclasses.replace(node.operation, inputs=operands)
            # The results of one operation go on sharing it.
            operation = operations.setdefault(node.operation, changed)
            latents = frozenset[str]().union(*(operand.latents for operand in operands))
            copies[node] = dataclasses.replace(node, operation=operation, latents=latents)
    return jax.tree.map(copies.__getitem__, tree)


def apply_to_nodes(function: Callable[..., Array], *nodes: Node) -> Node:
    """Return the node of a JAX function's result, when it is applied to some nodes as floats."""
    by_name = {f"argument {position}": node for position, node in enumerate(nodes)}
    shapes = {name: jax.ShapeDtypeStruct(node.shape, node.dtype) for name, node in by_name.items()}

    def of_placeholders(placeholders: Draw) -> Array:
        return function(*(placeholders[name].astype(float) for name in by_name))

    with jax.core.eval_context(), float64():
        result = trace(of_placeholders, shapes)
    if result.is_latent:
        return by_name[result.latent_name]
    changes = {
        (user, position): by_name[operand.latent_name]
        for user in ancestors([result])
        for position, operand in enumerate(user.inputs)
        if operand.is_latent
    }
    return with_operands(result, changes)


def without_infinite_arrays(tree: TreeOfNodes, root: Node) -> TreeOfNodes:
    """Return a pytree of nodes in which finite arrays make each array of data that has infinities.

    The data's columns can explain only finite arrays, but a bound may be infinite in some rows.

    Args:
        tree: Any pytree whose leaves are nodes.
        root: The node whose ancestors are searched for such arrays.
    """
    changes = {}
    for user in ancestors([root]):
        for position, operand in enumerate(user.inputs):
            values = operand.value
            if values is None or values.size == 1 or not np.isinf(values).any():
                continue
            is_infinite = np.isinf(values)
            parts = (np.where(is_infinite, 0, values), np.where(is_infinite, np.sign(values), 0))
            finite, signs = (Node(operand.shape, operand.dtype, value=part) for part in parts)
            changes[user, position] = apply_to_nodes(_restore_infinities, finite, signs)
    return with_operands(tree, changes) if changes else tree


def _restore_infinities(finite: Array, signs: Array) -> Array:
    return jnp.where(signs > 0, jnp.inf, jnp.where(signs < 0, -jnp.inf, finite))
