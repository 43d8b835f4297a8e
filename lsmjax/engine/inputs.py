"""A caller's arrays: how their batch axes broadcast, and whose precision and sharding they set."""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from lsmjax.engine.arrays import Array, Tree, is_traced
from lsmjax.engine.devices import inside_trace, mesh_of, outside_traces
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import options
from lsmjax.engine.precision import working_precision

# Each array with its number of own axes, which follow the batch's.
Inputs = Mapping[str, tuple[Array, int]]


def batch_shape(inputs: Inputs) -> tuple[int, ...]:
    """The broadcast of the leading axes."""
    leading = {name: array.shape[: array.ndim - own] for name, (array, own) in inputs.items()}
    if not any(leading.values()):
        return ()
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        shapes = " and ".join(
            f"{name} has shape {inputs[name][0].shape} (batch {axes})"
            for name, axes in leading.items()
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
def following(*given: Tree) -> Iterator[np.dtype]:
    """Enter the scope that suits a caller's arrays, and yield its dtype.

    Concrete arrays give a concrete answer even inside a trace, but in the precision of that trace.
    """
    with contextlib.ExitStack() as scopes:
        if not is_traced(given):
            if inside_trace() and not jax.enable_x64.value:
                scopes.enter_context(options(dtype="float32"))
            scopes.enter_context(outside_traces())
        yield scopes.enter_context(working_precision(given))


def sharded_alike(function: Callable[[Inputs], Tree], inputs: Inputs, dtype: np.dtype) -> Tree:
    """Call a function whose outputs lead with the batch's axes, and shard those as the inputs are.

    They come back as JAX arrays. Within it the mesh's axes are automatic, so that no kernel has
    to spell out its shardings.
    """
    arrays = {name: array for name, (array, _) in inputs.items()}
    tracers = [array for array in arrays.values() if is_traced(array)]
    mesh = mesh_of(tracers, arrays)
    if mesh is None:
        return jax.tree.map(lambda output: _as_jax(output, dtype), function(inputs))

    def call(arrays: dict[str, Array]) -> Tree:
        return function({name: (arrays[name], own) for name, (_, own) in inputs.items()})

    spec = _batch_spec(inputs)
    if not tracers:
        automatic = Mesh(mesh.devices, mesh.axis_names)
        moved = {name: _on(automatic, array) for name, array in arrays.items()}
        return jax.device_put(call(moved), NamedSharding(mesh, spec))
    for name, array in arrays.items():
        # Inside `jit` an array that is not an argument is a constant, which has no devices.
        if isinstance(array, jax.Array) and not is_traced(array) and mesh_of(array) is not None:
            arrays[name] = jax.device_put(array, array.sharding)
    if AxisType.Explicit not in mesh.axis_types:
        return call(arrays)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return jax.sharding.auto_axes(call, out_sharding=spec)(arrays)


def _as_jax(array: Array, dtype: np.dtype) -> jax.Array:
    return array if isinstance(array, jax.Array) else jax.device_put(np.asarray(array, dtype))


def _spec(array: Array) -> tuple[Tree, ...]:
    """The mesh axes that each axis of an array is split over."""
    if mesh_of(array) is None:
        return (None,) * array.ndim
    placed: Tree = jax.typeof(array) if is_traced(array) else array
    spec = tuple(placed.sharding.spec)
    return spec + (None,) * (array.ndim - len(spec))


def _batch_spec(inputs: Inputs) -> PartitionSpec:
    axes = len(batch_shape(inputs))
    for array, own in inputs.values():
        if any(spec := _spec(array)[: array.ndim - own]):
            return PartitionSpec(*[None] * (axes - len(spec)), *spec)
    return PartitionSpec()


def _on(mesh: Mesh, array: Array) -> Array:
    if not isinstance(array, jax.Array):
        return array
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*_spec(array))))
