"""Tracing a user's function once, to find the parameters and the columns that it needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.interpreters import partial_eval

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.engine.precision import float64, standard_promotion
from lsmjax.model.rows import Columns
from lsmjax.tracing.graph import ancestors, outline
from lsmjax.tracing.messages import quote_error
from lsmjax.tracing.uses import ArrayUse, uses_of_arguments

UserFunction: TypeAlias = Callable[[Any, dict[str, Array]], Array]

# The advice for a function that holds a predictor as a constant of its own.
READ_FROM_ROWS = "Read every predictor from its second argument, as in rows['x']."
# JAX raises these when code asks for the value of an array that is being traced.
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class FunctionUsage:
    """The inputs that a function's value depends on.

    Attributes:
        needs_leaf: For each leaf of the parameters' pytree, whether the value depends on it.
        column_uses: The uses of each column that the value depends on, in the order of the data.
    """

    needs_leaf: list[bool]
    column_uses: dict[str, ArrayUse]

    def columns_used_as(self, uses: ArrayUse) -> list[str]:
        """Return the names of the columns that have any of some uses."""
        return [name for name, column_uses in self.column_uses.items() if column_uses & uses]


def find_usage(function: UserFunction, parameters: Any, columns: Columns) -> FunctionUsage:
    """Trace `function(parameters, columns)`. Only the arguments' shapes and dtypes matter.

    Raises:
        LsmjaxError: If it cannot be traced, or depends on no column, or on no parameter.
    """
    try:
        with float64():
            jaxpr = _trace_to_jaxpr(function, parameters, columns)
    except LsmjaxError:
        raise
    except Exception as error:  # The user's code raises anything.
        raise LsmjaxError(_explain_failure(error, function, parameters, columns)) from error
    usage = _read_usage(jaxpr, list(columns))
    if not usage.column_uses:
        raise LsmjaxError(
            f"The function depends on no column of the data ({listing(columns)}), so there is "
            f"nothing to vary: its predictors are baked in. {READ_FROM_ROWS}"
        )
    if not any(usage.needs_leaf):
        raise LsmjaxError(
            "The function depends on none of the parameters, so it has no uncertainty. Take "
            "them from the draws or the estimate, not from a fixed copy."
        )
    return usage


def _trace_to_jaxpr(function: UserFunction, parameters: Any, columns: Columns) -> Any:
    """Return a jaxpr whose arguments are the parameters' leaves and then the columns, in order."""

    # The columns go in as a list, since JAX would sort a dict.
    def call(parameters: Any, arrays: list[Array]) -> Array:
        return function(parameters, dict(zip(columns, arrays, strict=True)))

    return jax.make_jaxpr(call)(parameters, list(columns.values()))


def _read_usage(closed_jaxpr: Any, column_names: list[str]) -> FunctionUsage:
    """Drop the operations that the value does not need, and see which arguments are left."""
    jaxpr = closed_jaxpr.jaxpr
    result_count = len(jaxpr.outvars)
    pruned, needs_argument = partial_eval.dce_jaxpr(jaxpr, [True] * result_count)
    leaf_count = len(needs_argument) - len(column_names)
    needs_leaf = needs_argument[:leaf_count]
    needs_column = zip(column_names, needs_argument[leaf_count:], strict=True)
    needed_columns = [name for name, is_needed in needs_column if is_needed]

    # The pruned jaxpr takes only the arguments that are needed.
    uses = uses_of_arguments(pruned, dict.fromkeys(range(result_count), ArrayUse.NUMBER))
    column_uses = dict(zip(needed_columns, uses[sum(needs_leaf) :], strict=True))
    return FunctionUsage(needs_leaf, column_uses)


def _explain_failure(
    error: Exception, function: UserFunction, parameters: Any, columns: Columns
) -> str:
    """Return the message that names the likely cause of an error in tracing the user's function.

    Args:
        error: What the function raised, in float64.
        function: The user's function, which may be traced again to find the cause.
        parameters: The parameters that it was given.
        columns: The columns that it was given.
    """
    if isinstance(error, _NEEDS_VALUES):
        return (
            f"The function cannot be traced by JAX ({quote_error(error)}). Use jax.numpy in place "
            "of NumPy, and jnp.where in place of `if`. Take sizes such as the number of levels "
            "from a constant or an argument of their own, not from np.unique or max of a column."
        )
    if isinstance(error, KeyError):
        key = error.args[0] if error.args else ""
        return f"{unknown('column or parameter', key, columns)} The function asks for it by name."
    if isinstance(error, TypeError) and _has_narrowed_integers(function, parameters, columns):
        return (
            "The function indexes with a NumPy int64 array of its own, which JAX has "
            "already narrowed to 32 bits and now mixes with 64-bit numbers. Make that array "
            "int32: table.astype('int32')."
        )
    return (
        f"The function cannot be evaluated on the data ({quote_error(error)}). Check that these "
        "are the rows that were fitted, that each variable has exactly one leading axis of "
        f"draws, and that columns used as indices hold integers or categories. {READ_FROM_ROWS}"
    )


def _has_narrowed_integers(function: UserFunction, parameters: Any, columns: Columns) -> bool:
    """Return whether a function works in 32-bit precision, and holds an integer array of its own.

    JAX remembers the width that it first gave a NumPy array. So an int64 array that has been used
    in 32-bit precision, as in a fit, clashes with 64-bit numbers afterwards.
    """

    def narrow(array: Any) -> Any:
        return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))

    try:
        with jax.enable_x64(False), standard_promotion():
            narrow_columns = {name: narrow(column) for name, column in columns.items()}
            jaxpr = _trace_to_jaxpr(function, jax.tree.map(narrow, parameters), narrow_columns)
    except Exception:  # It fails in either precision, so precision is not the cause.
        return False
    arguments, results = outline(jaxpr)
    sources = [node for node in ancestors(results) if node.operation is None]
    return any(node.shape and node.dtype == np.int32 and node not in arguments for node in sources)
