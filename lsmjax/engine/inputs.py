"""Following a caller's own arrays: their batch axes, their precision and their sharding.

A caller may give many fits at once. Each input then has leading *batch axes*, which broadcast
against those of the other inputs, and trailing axes that belong to one item. A covariance of shape
(100, 5, 5) has one batch axis and two axes of an item. A *mesh* is JAX's word for a set of devices
with named axes.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from lsmjax.engine.arrays import Array, Tree, is_traced
from lsmjax.engine.backend import backend_is_inherited
from lsmjax.engine.devices import inside_trace, mesh_of, outside_traces, sharding_of
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import options
from lsmjax.engine.precision import working_precision

# Each array by name, with the number of its trailing axes that belong to one item.
BatchInputs = Mapping[str, tuple[Array, int]]


def leading_shape(array: Array, item_ndim: int) -> tuple[int, ...]:
    """Return the shape of an array's batch axes, which are all but its last `item_ndim`."""
    return array.shape[: array.ndim - item_ndim]


def batch_shape(inputs: BatchInputs) -> tuple[int, ...]:
    """Return the broadcast of the inputs' batch axes. Refuse an empty or mismatched batch."""
    leading_shapes = {
        name: leading_shape(array, item_ndim) for name, (array, item_ndim) in inputs.items()
    }
    if not any(leading_shapes.values()):
        return ()
    try:
        shape = np.broadcast_shapes(*leading_shapes.values())
    except ValueError:
        shapes = " and ".join(
            f"{name} has shape {inputs[name][0].shape} (batch {axes})"
            for name, axes in leading_shapes.items()
            if axes
        )
        raise LsmjaxError(
            f"The batch axes do not broadcast: {shapes}. Give each input the same leading axes, "
            "or none to share it."
        ) from None
    if 0 in shape:
        raise LsmjaxError(f"The batch, of shape {shape}, is empty. Give at least one item.")
    return shape


@contextlib.contextmanager
def caller_precision(*arrays: Tree) -> Iterator[np.dtype]:
    """Enter the precision and the tracing scope that suit a caller's arrays, and yield the dtype.

    Traced arrays keep their trace and their dtype. Concrete arrays give a concrete answer even
    inside a caller's trace, but in the precision of that trace.
    """
    with contextlib.ExitStack() as scopes:
        if not is_traced(arrays):
            if inside_trace() and not jax.enable_x64.value:
                scopes.enter_context(options(dtype="float32"))
            scopes.enter_context(outside_traces())
        yield scopes.enter_context(working_precision(arrays))


def shard_like_inputs(
    function: Callable[[BatchInputs], Tree], inputs: BatchInputs, dtype: np.dtype
) -> Tree:
    """Call a function of a batch, and return JAX arrays whose batch axes are sharded as its inputs.

    Within the call the mesh's axes are automatic, so that no compiled function has to spell out
    its shardings.

    Args:
        function: Takes the inputs, and returns a pytree of arrays that lead with the batch axes.
        inputs: Each array by name, with the number of its trailing axes that belong to one item.
        dtype: The dtype for outputs that the function returns as NumPy arrays.
    """
    arrays = {name: array for name, (array, _) in inputs.items()}
    tracers = [array for array in arrays.values() if is_traced(array)]
    mesh = mesh_of(tracers, arrays)
    if mesh is None:
        return jax.tree.map(lambda output: _as_jax_array(output, dtype), function(inputs))

    def call_with(arrays: dict[str, Array]) -> Tree:
        new_inputs = {name: (arrays[name], item_ndim) for name, (_, item_ndim) in inputs.items()}
        return function(new_inputs)

    output_spec = _batch_partition(inputs)
    if not tracers:
        automatic_mesh = Mesh(mesh.devices, mesh.axis_names)
        moved = {name: _move_to_mesh(array, automatic_mesh) for name, array in arrays.items()}
        return jax.device_put(call_with(moved), NamedSharding(mesh, output_spec))

    for name, array in arrays.items():
        # Inside `jit` an array that is not an argument is a constant, which has no devices.
        if isinstance(array, jax.Array) and not is_traced(array) and mesh_of(array) is not None:
            arrays[name] = jax.device_put(array, array.sharding)
    if AxisType.Explicit not in mesh.axis_types:
        return call_with(arrays)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return jax.sharding.auto_axes(call_with, out_sharding=output_spec)(arrays)


def _as_jax_array(array: Array, dtype: np.dtype) -> Array:
    """Return an output as a JAX array, or as NumPy's in a forked process that cannot make one."""
    if isinstance(array, jax.Array):
        return array
    if backend_is_inherited():
        return np.asarray(array, dtype)
    return jax.device_put(np.asarray(array, dtype))


def _mesh_axes(array: Array) -> tuple[Tree, ...]:
    """Return, for each axis of an array, the mesh axes that it is split over, or None."""
    if mesh_of(array) is None:
        return (None,) * array.ndim
    spec = tuple(sharding_of(array).spec)
    return spec + (None,) * (array.ndim - len(spec))


def _batch_partition(inputs: BatchInputs) -> PartitionSpec:
    """Return how the batch axes are split over the mesh, from the first input that splits any."""
    batch_ndim = len(batch_shape(inputs))
    for array, item_ndim in inputs.values():
        mesh_axes = _mesh_axes(array)[: array.ndim - item_ndim]
        if any(mesh_axes):
            missing_axes = [None] * (batch_ndim - len(mesh_axes))
            return PartitionSpec(*missing_axes, *mesh_axes)
    return PartitionSpec()


def _move_to_mesh(array: Array, mesh: Mesh) -> Array:
    """Put a JAX array on a mesh with the same axis names, split as before. Leave NumPy's alone."""
    if not isinstance(array, jax.Array):
        return array
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*_mesh_axes(array))))
