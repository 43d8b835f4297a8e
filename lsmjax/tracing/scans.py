"""Opening up a `scan` whose steps do not depend on one another.

A `scan` runs its body once for each entry of some *sequences*, and hands a *carry* from each step
to the next. People also write one as a plain loop over rows. An output that needs no latent from an
earlier step is then just the body mapped over the rows, and each operation in it can be followed.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lsmjax.engine.arrays import Array
from lsmjax.tracing.graph import (
    Node,
    ancestors,
    apply_jaxpr,
    as_dtype,
    call_in_float64,
    fitted_values,
    outline,
)


def open_scan(results: list[Node]) -> list[Node]:
    """Return the results of an operation, with a scan's independent outputs computed by `vmap`."""
    operation = results[0].operation if results else None
    if operation is None or results[0].kind != "scan":
        return results
    body = operation.params["jaxpr"]
    carries = operation.scan_carries
    needs = _operands_needed(body, carries)
    latent_carries = {
        place
        for place, needed in zip(carries, needs, strict=False)
        if any(operation.inputs[other].latents for other in (place, *needed))
    }
    independent = [
        index for index in range(len(carries), len(results)) if not needs[index] & latent_carries
    ]
    if not independent:
        return results

    length = operation.params["length"]
    operands = list(operation.inputs)
    reads_carry = any(needs[index].intersection(carries) for index in independent)
    histories = [np.zeros((length, *operands[place].shape)) for place in carries]
    if reads_carry:
        histories = _carry_histories(operation.params, operands, carries)
    for place, history in zip(carries, histories, strict=True):
        dtype = operands[place].dtype
        operands[place] = Node(history.shape, dtype, value=history.astype(dtype))

    in_axes = [None] * carries.start + [0] * (len(operands) - carries.start)
    mapped_body = jax.vmap(core.jaxpr_as_fun(body), in_axes=tuple(in_axes), axis_size=length)
    shapes = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
    mapped_results = apply_jaxpr(jax.make_jaxpr(mapped_body)(*shapes), operands)
    return [
        mapped_results[index] if index in independent else result
        for index, result in enumerate(results)
    ]


def _operands_needed(body: Any, carries: range) -> list[set[int]]:
    """Return the places of the operands that each result of a scan needs, at any of its steps."""
    arguments, results = outline(body)
    needs = []
    for result in results:
        reached = set(ancestors([result]))
        needs.append({place for place, argument in enumerate(arguments) if argument in reached})
    # The first results are the next step's carry, so what they need is handed on.
    for _ in carries:
        for needed in needs:
            for place in needed.intersection(carries):
                needed |= needs[place - carries.start]
    return needs


def _carry_histories(params: Any, operands: Sequence[Node], carries: range) -> list[np.ndarray]:
    """Return each carry at the start of every step. Only those that need no latent are right."""
    data = [operand for operand in operands if not operand.latents]
    value_of = dict(zip(data, fitted_values(data), strict=True))
    values = [value_of.get(operand, np.zeros(operand.shape)) for operand in operands]

    def run(arrays: Sequence[Array]) -> list[Array]:
        arrays = [as_dtype(array, node.dtype) for array, node in zip(arrays, operands, strict=True)]
        constants = arrays[: carries.start]

        def step(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
            results = core.jaxpr_as_fun(params["jaxpr"])(*constants, *carry, *entries)
            return list(results[: len(carries)]), carry

        first_carry: list[Array] = [jnp.asarray(arrays[place]) for place in carries]
        sequences = arrays[carries.stop :]
        return jax.lax.scan(step, first_carry, sequences, params["length"], params["reverse"])[1]

    return [np.asarray(history) for history in call_in_float64(run, values)]
