"""Sharding arrays and work over several devices, and stepping outside a caller's trace.

A *mesh* is JAX's word for a set of devices with named axes. A sharded array's type names its mesh,
so a compiled function finds its devices from its arguments, and needs no option. The *host* is
ordinary memory, where NumPy's arrays lie.
"""

import contextlib
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, Tree, is_traced, namespace
from lsmjax.engine.backend import check_backend_is_usable
from lsmjax.engine.control_flow import map_sequentially
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import current_options
from lsmjax.engine.padding import pad_edge


def requested_devices() -> list[jax.Device]:
    """Return the devices that `lsm.options(devices=...)` asks for, or [] to use JAX's default."""
    request = current_options().devices
    if request is None:
        return []
    if current_options().compile == "never":
        raise LsmjaxError("Only compiled code runs on devices=. Drop it, or compile='never'.")
    check_backend_is_usable("devices=")

    available = jax.devices()
    if isinstance(request, int | np.integer) and not isinstance(request, bool):
        if 1 <= request <= len(available):
            return available[:request]
    elif isinstance(request, list | tuple) and request:
        distinct_devices = {device for device in request if isinstance(device, jax.Device)}
        if len(distinct_devices) == len(request):
            return list(request)
    raise LsmjaxError(
        "devices must be a list of distinct devices from jax.devices(), or a count from 1 to "
        f"{len(available)}; got {request!r}."
    )


def inside_trace() -> bool:
    """Tell whether a `jit`, `vmap` or `grad` is under way, whichever arrays it traces."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


@contextlib.contextmanager
def outside_traces() -> Iterator[None]:
    """Make JAX compute at once, on the default device, whatever trace or mesh the caller is in."""
    with jax.core.eval_context(), jax.set_mesh(None):
        yield


def shard_first_axis(array: Array) -> Array:
    """Shard an array's first axis over the devices of the option `devices`, if it is set.

    The last entry is repeated until the devices get equal shares. A first axis of length 1 stands
    for every item, so each device gets that array whole.
    """
    devices = requested_devices()
    if not devices:
        return array
    if len(array) == 1:
        spec = PartitionSpec(None)
    else:
        array = pad_to_multiple(array, len(devices))
        spec = PartitionSpec("batch")
    sharding = NamedSharding(Mesh(np.array(devices), ("batch",)), spec)
    if isinstance(array, jax.Array) or inside_trace():
        return jax.device_put(array, sharding)
    # Every process holds the whole array, and takes from it only its own devices' parts.
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def pad_to_multiple(array: Array, divisor: int) -> Array:
    """Repeat the last entry of an array's first axis until `divisor` divides its length."""
    padding = -len(array) % divisor
    if padding and isinstance(array, jax.Array):
        widths = [(0, padding)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, "edge")
    return pad_edge(array, len(array) + padding)


def gather_to_numpy(array: Array) -> np.ndarray:
    """Bring an array into NumPy. If other processes hold parts of it, they must all call this."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        replicated = NamedSharding(mesh_of(array), PartitionSpec())
        with jax.enable_x64(True):
            array = jax.device_put(array, replicated)
    return np.asarray(array)


def is_on_accelerator(*trees: Tree) -> bool:
    """Tell whether any array in the pytrees lies on an accelerator. None may be a tracer."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return any(device.platform != "cpu" for array in arrays for device in array.devices())


def mesh_of(*trees: Tree) -> Any:
    """Return the mesh of the first sharded array in the pytrees, or None if there is none.

    A tracer's mesh is abstract. Inside `shard_map`, where each device works alone, there is none.
    """
    for leaf in jax.tree.leaves(trees):
        if not isinstance(leaf, jax.Array):
            continue
        mesh = getattr(sharding_of(leaf), "mesh", None)
        if mesh is not None and mesh.axis_names and AxisType.Manual not in mesh.axis_types:
            return mesh
    return None


def sharding_of(array: Any) -> Any:
    """Return the sharding of a JAX array or of a tracer."""
    if is_traced(array):
        return jax.typeof(array).sharding
    return array.sharding


def apply_on_each_device(function: Partial, items: Tree) -> Tree:
    """Have each device apply a function to its own share of the items, and join the outputs.

    The devices are those that the arrays lie on.

    Args:
        function: Takes any number of items, and returns outputs with those along their first axis.
            Every device gets the whole of the arrays that are bound to it.
        items: A pytree whose arrays have the items along their first axis.
    """
    mesh = mesh_of(items, function)
    count = len(jax.tree.leaves(items)[0])
    if mesh is None or mesh.size == 1 or count == 1:
        return function(items)

    replicated = PartitionSpec()
    sharded = PartitionSpec(mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": (replicated, sharded), "out_specs": sharded}
    call_on_each_device = jax.shard_map(operator.call, mesh=mesh, check_vma=False, **specs)
    padded_items = jax.tree.map(lambda array: pad_to_multiple(array, mesh.size), items)
    outputs = call_on_each_device(function, padded_items)
    return jax.tree.map(lambda output: output[:count], outputs)


def map_over_devices(function: Partial, items: Tree) -> Tree:
    """Apply a function of one item along the first axis of `items`, and stack the outputs.

    Each device that the arrays lie on takes its share of the items, one at a time.
    """
    return apply_on_each_device(Partial(_map_on_one_device, function), items)


def _map_on_one_device(function: Partial, items: Tree) -> Tree:
    return map_sequentially(namespace(function, items), function, items)


def shard_last_axis(array: Array) -> Array:
    """Inside compiled code, shard an array's last axis over the devices that it lies on."""
    mesh = mesh_of(array)
    if mesh is None or array.shape[-1] < mesh.size:
        return array
    unsharded_axes = [None] * (array.ndim - 1)
    spec = PartitionSpec(*unsharded_axes, mesh.axis_names)
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))
