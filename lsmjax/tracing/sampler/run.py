"""Tracing a model on its data."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.tracing.function.wording import cause
from lsmjax.tracing.graph import Draw, Node, Shapes, trace
from lsmjax.tracing.sampler.sites import ABSENT, Inputs, Sampler, Sites

# The kinds of NumPy array that are given as JAX's, so that what the model does to them is traced.
# A model may need a value while it runs, as in `codes.max() + 1`, so fewer are tried in turn.
_TRACED_KINDS = ("fiub", "f", "")


def snapshot(value: Any, kinds: str = "") -> Any:
    """Some inputs, with copies of their arrays; those of some `kinds` become JAX's.

    A user may edit the originals. And JAX remembers the width that it first gave a NumPy array,
    which is wrong once the same array is used in both 32-bit and 64-bit mode.
    """
    if type(value) is dict:
        return {key: snapshot(item, kinds) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(snapshot(item, kinds) for item in value)
    if isinstance(value, jax.Array) and not jax.enable_x64.value and value.dtype.itemsize == 8:
        value = np.asarray(value)
    if type(value) is np.ndarray:
        is_traced = value.ndim and value.dtype.kind in kinds
        return jax.device_put(value.copy()) if is_traced else value.copy()
    return value.copy() if hasattr(value, "iloc") else value


def arrays_in(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """The numeric arrays in an input, each under the nearest name."""
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        for key in value.keys() if hasattr(value, "keys") else ():
            yield from arrays_in(str(key), value[key])
    elif isinstance(value, list | tuple):
        for place, item in enumerate(value if len(value) < 100 else ()):
            yield from arrays_in(
                getattr(value, "_fields", {place: f"{name}[{place}]"})[place], item
            )
    elif getattr(value, "ndim", 0) and hasattr(value, "dtype"):
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        yield from [(name, array)] if getattr(array.dtype, "kind", "O") in "fiub" else ()


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A model on some data. It is traced when it is made, and on first use once unpickled.

    Attributes:
        shapes: Those of one draw of each variable.
        given: The inputs that it is run on, by name.
        inputs: The user's function, whose results replace some of those.
        columns: What that function gets.
    """

    sampler: Sampler
    shapes: Shapes
    given: Mapping[str, Any]
    inputs: Inputs | None = None
    columns: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        _ = self._graph

    @property
    def sites(self) -> Sites[Node]:
        """The model's graph."""
        return self._graph[0]

    @property
    def made(self) -> dict[str, Node]:
        """The arrays that `inputs` made."""
        return self._graph[1]

    @functools.cached_property
    def _graph(self) -> tuple[Sites[Node], dict[str, Node]]:
        errors = []
        # An int64 array that a model reads from outside may be stuck at the width of its fit.
        for wide, kinds in itertools.product((True, False), _TRACED_KINDS):
            try:
                with jax.core.eval_context(), jax.enable_x64(wide):
                    return self._trace(kinds)
            except LsmjaxError:
                raise
            except Exception as error:  # The user's code raises anything.
                errors.append(error)
        raise LsmjaxError(
            f"The model cannot be run on these data ({cause(errors[-1])}). Check that they are the "
            f"rows that were fitted, and that the draws are this model's. {self.sampler.advice}"
        ) from errors[-1]

    def _trace(self, kinds: str) -> tuple[Sites[Node], dict[str, Node]]:
        given, columns = snapshot(dict(self.given), kinds), snapshot(dict(self.columns), kinds)

        def run(draw: Draw) -> tuple[Sites[Array], dict[str, Array]]:
            made = {} if self.inputs is None else self.sampler.named(self.inputs(dict(columns)))
            arrays: dict[str, Array] = {
                name: jnp.asarray(a) for name, a in made.items() if hasattr(a, "dtype")
            }
            return self.sampler.run(given | made, draw), arrays

        everything = (columns, given, self.sampler.surroundings())
        named = [pair for inputs in everything for pair in arrays_in("", inputs)]
        return trace(run, {**self.shapes, ABSENT: jax.ShapeDtypeStruct((), float)}, named)
