"""Tracing a sampler's model on its data, to get the graph of its sites."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.graph import Draw, DrawShapes, Node, trace
from lsmjax.tracing.messages import quote_error
from lsmjax.tracing.sampler.selection import Selection
from lsmjax.tracing.sampler.sites import ABSENT, InputsFunction, Sampler, Sites
from lsmjax.tracing.scans import open_scan

# The dtype kinds of the NumPy arrays that a model gets as JAX's, so that what it does to them is
# traced. A model may need a value while it runs, as in `codes.max() + 1`, so fewer are tried in
# turn: all numbers, then floats alone, then none.
_TRACED_KINDS = ("fiub", "f", "")
# A list of this many items is data itself, and is not searched for arrays.
_LONG_LIST = 100


class _ModelGraph(NamedTuple):
    """The result of a trace.

    Attributes:
        sites: The model's sites.
        user_inputs: The arrays that the user's `inputs=` made, by name.
    """

    sites: Sites[Node]
    user_inputs: dict[str, Node]


@dataclasses.dataclass(frozen=True, eq=False)
class TracedModel:
    """A model on some data. It is traced when it is made, and on first use once unpickled.

    Attributes:
        sampler: The library's model.
        shapes: The shape and dtype of one draw of each variable.
        inputs: The inputs that the model is run on, by name.
        inputs_function: The user's `inputs=`, whose results replace some of those.
        columns: The data's columns, which that function gets.
        selection: The options that change which quantity is predicted, if there are any.
    """

    sampler: Sampler
    shapes: DrawShapes
    inputs: Mapping[str, Any]
    inputs_function: InputsFunction | None = None
    columns: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    selection: Selection | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        # A model that cannot be run is refused at once.
        _ = self._graph

    @property
    def declared_sites(self) -> Sites[Node]:
        """The model's sites as it declares them, as nodes of its graph."""
        return self._graph.sites

    @functools.cached_property
    def sites(self) -> Sites[Node]:
        """The model's sites, with the selected quantity as their value."""
        if self.selection is None:
            return self.declared_sites
        # An unpickled model may first be used under a caller's trace.
        with jax.core.eval_context():
            return self.selection.apply(self.declared_sites)

    @property
    def user_inputs(self) -> dict[str, Node]:
        """The arrays that the user's `inputs=` made, as nodes of the graph."""
        return self._graph.user_inputs

    def read_draw(
        self, draws: Mapping[str, Chains], names: Collection[str], position: int
    ) -> dict[str, np.ndarray]:
        """Return one draw of some variables, in the dtypes that the model was traced with.

        Args:
            draws: Arrays of shape (chain, draw, ...).
            names: The variables to read. `ABSENT` is skipped.
            position: 0 for the first draw of the first chain, or -1 for the last of the last.
        """
        return {
            name: np.array(draws[name][position, position], self.shapes[name].dtype)
            for name in names
            if name != ABSENT
        }

    @functools.cached_property
    def _graph(self) -> _ModelGraph:
        """The graph from the first way of tracing that works."""
        errors = []
        # An int64 array that a model reads from outside may be stuck at the width of its fit, so
        # 32-bit precision is tried too.
        for is_64_bit, traced_kinds in itertools.product((True, False), _TRACED_KINDS):
            try:
                with jax.core.eval_context(), jax.enable_x64(is_64_bit):
                    return self._trace(traced_kinds)
            except LsmjaxError:
                raise
            except Exception as error:  # The user's code raises anything.
                errors.append(error)
        raise LsmjaxError(
            f"The model cannot be run on these data ({quote_error(errors[-1])}). Check that they "
            "are the rows that were fitted, and that the draws are this model's. "
            f"{self.sampler.advice}"
        ) from errors[-1]

    def _trace(self, traced_kinds: str) -> _ModelGraph:
        """Trace the model, giving it as JAX's the NumPy arrays whose dtypes are of some kinds."""
        inputs = snapshot(dict(self.inputs), traced_kinds)
        columns = snapshot(dict(self.columns), traced_kinds)
        named_arrays: list[tuple[str, Array]] = []
        for variables in (columns, inputs, self.sampler.outer_variables()):
            named_arrays.extend(_find_arrays("", variables))

        def run_model(draw: Draw) -> tuple[Sites[Array], dict[str, Array]]:
            user_inputs = {}
            if self.inputs_function is not None:
                user_inputs = self.sampler.inputs_by_name(self.inputs_function(dict(columns)))
            # Arrays that NumPy made there go by their own names, even if they equal a column.
            made = {name: value for name, value in user_inputs.items() if _is_new(value, columns)}
            named_arrays[:0] = _find_arrays("", made)
            user_arrays: dict[str, Array] = {
                name: jnp.asarray(value)
                for name, value in user_inputs.items()
                if hasattr(value, "dtype")
            }
            return self.sampler.run(inputs | user_inputs, draw), user_arrays

        shapes = {**self.shapes, ABSENT: jax.ShapeDtypeStruct((), float)}
        return _ModelGraph(*trace(run_model, shapes, named_arrays, rewrite=open_scan))


def _is_new(value: Any, columns: Mapping[str, Array]) -> bool:
    """Return whether a value is a NumPy array, and is not simply one of the columns."""
    return isinstance(value, np.ndarray) and not any(value is column for column in columns.values())


def snapshot(value: Any, traced_kinds: str = "") -> Any:
    """Return a model's inputs with copies of their arrays, inside any dicts, lists and tuples.

    A user may edit the originals. And JAX remembers the width that it first gave a NumPy array,
    which is wrong once the same array is used in both 32-bit and 64-bit mode.

    Args:
        value: An input, or a container of them.
        traced_kinds: The dtype kinds, such as "f", of the NumPy arrays that become JAX's.
    """
    if type(value) is dict:
        return {key: snapshot(item, traced_kinds) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(snapshot(item, traced_kinds) for item in value)
    if isinstance(value, jax.Array) and not jax.enable_x64.value and value.dtype.itemsize == 8:
        # It is too wide for the precision in force, to which JAX narrows only NumPy's arrays.
        value = np.asarray(value)
    if type(value) is np.ndarray:
        if value.ndim and value.dtype.kind in traced_kinds:
            return jax.device_put(value.copy())
        return value.copy()
    is_pandas = hasattr(value, "iloc")
    if is_pandas:
        return value.copy()
    return value


def _find_arrays(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the numeric arrays in a value called `name`, each under the nearest key or field."""
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        if hasattr(value, "keys"):
            for key in value.keys():  # noqa: SIM118  (Not every table iterates over its keys.)
                yield from _find_arrays(str(key), value[key])
    elif isinstance(value, list | tuple):
        if len(value) < _LONG_LIST:
            positional_names = [f"{name}[{position}]" for position in range(len(value))]
            item_names = getattr(value, "_fields", positional_names)
            for item_name, item in zip(item_names, value, strict=True):
                yield from _find_arrays(item_name, item)
    elif getattr(value, "ndim", 0) and hasattr(value, "dtype"):
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if getattr(array.dtype, "kind", "O") in "fiub":
            yield name, array
