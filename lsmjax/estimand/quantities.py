"""A user's function of a by-group's estimates, traced once and checked."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from lsmjax.engine.arrays import Array
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError, UnsupportedError, listing
from lsmjax.engine.interpreter import jax_function, own_trace
from lsmjax.engine.precision import float64, usual_promotion

# From a vector of estimates to named values, or to one value.
OfEstimates: TypeAlias = Callable[[jax.Array], Mapping[Any, Any] | Any]


class _Trace(NamedTuple):
    names: list[str]
    jaxpr: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Quantities:
    """The function for groups of one size, as a map from vector to vector.

    Its traces are kept, so that a variable which the function reads may change afterwards.
    """

    function: OfEstimates
    size: int

    @property
    def names(self) -> list[str]:
        """The name of each value."""
        return self._traces[np.dtype(float)].names

    def __call__(self, estimates: Array) -> Array:
        wide = estimates.dtype == np.float64
        dtype = np.dtype(np.float64 if wide else np.float32)
        (values,) = jaxpr_as_fun(self._traces[dtype].jaxpr)(estimates.astype(dtype))
        return values.astype(estimates.dtype)

    @functools.cached_property
    def _traces(self) -> dict[np.dtype, _Trace]:
        with outside_traces(), float64():
            wide = self._trace(np.dtype(np.float64))
            self._check_positions(wide.jaxpr)
        # JAX warns of each float64 in the function, though this second trace is seldom used.
        quiet = warnings.catch_warnings(action="ignore")
        with outside_traces(), jax.enable_x64(False), usual_promotion(), quiet:
            return {np.dtype(np.float64): wide, np.dtype(np.float32): self._trace(np.float32)}

    def _trace(self, dtype: Any) -> _Trace:
        names: list[str] = []

        def flat(estimates: jax.Array) -> jax.Array:
            # JAX would sort a dict by its keys, so the values leave in one vector.
            named = _named(self.function(estimates), self.function)
            names[:] = [
                name + (str(list(index)) if index else "")
                for name, value in named
                for index in np.ndindex(value.shape)
            ]
            return jnp.concatenate([value.ravel().astype(dtype) for _, value in named])

        try:
            jaxpr = own_trace(flat, jax.ShapeDtypeStruct((self.size,), dtype))[0]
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
                f"{self._argument}"
            ) from error
        if len(set(names)) < len(names):
            raise LsmjaxError(f"The names from the function must all differ: {listing(names)}.")
        return _Trace(names, jaxpr)

    @property
    def _argument(self) -> str:
        return (
            f"It gets a JAX vector of one by-group's {self.size} estimates, in the table's order "
            "and counted from 0; pass by=[] for all the rows at once."
        )

    def _check_positions(self, closed: Any) -> None:
        """JAX reads the last entry in place of one that lies past the end, and says nothing."""
        jaxpr = getattr(closed, "jaxpr", closed)
        positions, lasts, moving = [], [], set(map(id, jaxpr.invars))
        for equation in jaxpr.eqns:
            name, given = equation.primitive.name, equation.params
            moves = [id(var) in moving for var in equation.invars]
            moving.update(map(id, equation.outvars) if any(moves) else ())
            # A position that is computed from the estimates cannot be judged without them.
            if name not in ("dynamic_slice", "gather") or any(moves[1:]):
                continue
            last = np.subtract(equation.invars[0].aval.shape, given["slice_sizes"])
            positions += equation.invars[1:]
            if name == "gather":
                last = last[list(given["dimension_numbers"].start_index_map)][None]
            lasts += list(last)
        if not positions:
            return
        reading = jaxpr.replace(outvars=positions, debug_info=jaxpr.debug_info.with_unknown_names())

        def read(estimates: Array) -> list[Array]:
            return jax.core.eval_jaxpr(reading, closed.consts, estimates)

        found = jax_function(read)(np.ones(self.size))
        if any(((at < 0) | (at > last)).any() for at, last in zip(found, lasts, strict=True)):
            raise LsmjaxError(
                f"The function given to apply reads past the end of a vector. {self._argument}"
            )


def _named(returned: object, function: object) -> list[tuple[str, jax.Array]]:
    if not isinstance(returned, Mapping):
        name = getattr(function, "__name__", "")
        returned = {name if name.isidentifier() else "value": returned}
    try:
        named = [(str(name), jnp.asarray(value)) for name, value in returned.items()]
    except (TypeError, ValueError):
        named = []
    kinds = {value.dtype.kind for _, value in named}
    if not sum(value.size for _, value in named) or "c" in kinds:
        raise UnsupportedError(
            "The function given to apply must return a dict of named real numbers, such as "
            "{'ratio': m[1] / m[0]}."
        )
    return named
