"""Tracing and checking the function that a user gives to `Result.apply`.

The function takes one by-group's estimates and returns named values, called *quantities*. Tracing
records its operations as a jaxpr, JAX's intermediate form, which is then evaluated in its place.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from lsmjax.engine.arrays import Array
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError, UnsupportedError, listing
from lsmjax.engine.interpreter import jax_function, trace_copying_constants
from lsmjax.engine.precision import float64, standard_promotion
from lsmjax.engine.this_thread import silenced_warnings

# A function from a vector of estimates to named values, or to one value.
FunctionOfEstimates: TypeAlias = Callable[[jax.Array], Mapping[Any, Any] | Any]


class _UserTrace(NamedTuple):
    """A user's function, traced at one precision.

    Attributes:
        names: The name of each quantity.
        jaxpr: The closed jaxpr from the vector of estimates to the vector of quantities.
    """

    names: list[str]
    jaxpr: Any


@dataclasses.dataclass(frozen=True, eq=False)
class TracedUserFunction:
    """A user's function for by-groups of one size, as a map from a vector to a vector.

    Its traces are kept, so a later change to a variable that the function reads has no effect.

    Attributes:
        function: The user's function.
        size: The number of estimates that it gets.
    """

    function: FunctionOfEstimates
    size: int

    @property
    def names(self) -> list[str]:
        """Return the name of each quantity. An array's entries are named like "ratio[0]"."""
        return self._traces[np.dtype(float)].names

    def __call__(self, estimates: Array) -> Array:
        """Return the vector of quantities, in the dtype of the vector of estimates."""
        dtype = np.dtype(np.float64 if estimates.dtype == np.float64 else np.float32)
        (quantities,) = jaxpr_as_fun(self._traces[dtype].jaxpr)(estimates.astype(dtype))
        return quantities.astype(estimates.dtype)

    @functools.cached_property
    def _traces(self) -> dict[np.dtype, _UserTrace]:
        """Trace the function in double and in single precision, and check its indexing."""
        with outside_traces(), float64():
            double_trace = self._trace(np.dtype(np.float64))
            self._check_indices(double_trace.jaxpr)
        # JAX warns of each float64 in the function, though this second trace is seldom used.
        with outside_traces(), jax.enable_x64(False), standard_promotion(), silenced_warnings():
            single_trace = self._trace(np.float32)
        return {np.dtype(np.float64): double_trace, np.dtype(np.float32): single_trace}

    def _trace(self, dtype: Any) -> _UserTrace:
        """Trace the function on a vector of `dtype`, and explain any failure."""
        names: list[str] = []

        def quantities_as_vector(estimates: jax.Array) -> jax.Array:
            # JAX would sort a dict by its keys, so the values leave in one vector.
            outputs = _named_outputs(self.function(estimates), self.function)
            names.clear()
            for name, value in outputs:
                names.extend(_entry_names(name, value.shape))
            return jnp.concatenate([value.ravel().astype(dtype) for _, value in outputs])

        try:
            jaxpr = trace_copying_constants(
                quantities_as_vector, jax.ShapeDtypeStruct((self.size,), dtype)
            )[0]
        except LsmjaxError:
            raise
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise LsmjaxError(
                "JAX cannot trace the function given to apply. Write it with jax.numpy in place "
                "of numpy, math and float(), and with jnp.where in place of if, max and min."
            ) from error
        except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
            raise LsmjaxError(
                f"The function given to apply failed with {type(error).__name__}: {error}. "
                f"{self._argument_hint}"
            ) from error
        if len(set(names)) < len(names):
            raise LsmjaxError(f"The names from the function must all differ: {listing(names)}.")
        return _UserTrace(names, jaxpr)

    @property
    def _argument_hint(self) -> str:
        return (
            f"It gets a JAX vector of one by-group's {self.size} estimates, in the table's order "
            "and counted from 0; pass by=[] for all the rows at once."
        )

    def _check_indices(self, closed_jaxpr: Any) -> None:
        """Refuse a function that indexes past the end of an array.

        JAX would read the last entry in place of the missing one, and say nothing.
        """
        jaxpr = getattr(closed_jaxpr, "jaxpr", closed_jaxpr)
        index_variables, largest_indices = _constant_indices(jaxpr)
        if not index_variables:
            return
        debug_info = jaxpr.debug_info.with_unknown_names()
        index_jaxpr = jaxpr.replace(outvars=index_variables, debug_info=debug_info)

        def compute_indices(estimates: Array) -> list[Array]:
            return jax.core.eval_jaxpr(index_jaxpr, closed_jaxpr.consts, estimates)

        indices = jax_function(compute_indices)(np.ones(self.size))
        for index, largest in zip(indices, largest_indices, strict=True):
            if ((index < 0) | (index > largest)).any():
                raise LsmjaxError(
                    "The function given to apply reads past the end of a vector. "
                    f"{self._argument_hint}"
                )


def _constant_indices(jaxpr: Any) -> tuple[list[Any], list[Any]]:
    """Find the indices in a jaxpr that do not depend on its input, the estimates.

    An index that is computed from the estimates cannot be judged without them.

    Returns:
        The jaxpr's variable for each index, and the largest value that each may take.
    """
    index_variables = []
    largest_indices = []
    dependent_ids = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        is_dependent = [id(variable) in dependent_ids for variable in equation.invars]
        if any(is_dependent):
            dependent_ids.update(map(id, equation.outvars))
        # These operations take the array first, and then its indices.
        operation = equation.primitive.name
        if operation not in ("dynamic_slice", "gather") or any(is_dependent[1:]):
            continue
        array, *indices = equation.invars
        index_variables += indices
        largest_by_axis = np.subtract(array.aval.shape, equation.params["slice_sizes"])
        if operation == "gather":
            # A gather has one array of indices, with a column for each axis that it indexes.
            indexed_axes = list(equation.params["dimension_numbers"].start_index_map)
            largest_indices.append(largest_by_axis[indexed_axes])
        else:
            largest_indices.extend(largest_by_axis)
    return index_variables, largest_indices


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each entry of an output: "ratio" for a scalar, and "ratio[0]" and so on for an array."""
    if not shape:
        return [name]
    return [f"{name}{list(index)}" for index in np.ndindex(shape)]


def _named_outputs(output: object, function: object) -> list[tuple[str, jax.Array]]:
    """Return what a function gave as pairs of a name and a real array.

    An output that is not a dict takes the function's name, or "value" if that is a lambda.
    """
    if not isinstance(output, Mapping):
        function_name = getattr(function, "__name__", "")
        if not function_name.isidentifier():
            function_name = "value"
        output = {function_name: output}
    try:
        outputs = [(str(name), jnp.asarray(value)) for name, value in output.items()]
    except (TypeError, ValueError):
        outputs = []
    has_numbers = any(value.size for _, value in outputs)
    has_complex_numbers = any(value.dtype.kind == "c" for _, value in outputs)
    if not has_numbers or has_complex_numbers:
        raise UnsupportedError(
            "The function given to apply must return a dict of named real numbers, such as "
            "{'ratio': m[1] / m[0]}."
        )
    return outputs
