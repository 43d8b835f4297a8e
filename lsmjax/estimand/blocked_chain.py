"""A long estimand's function cut into blocks of rows, to bound memory and to use several devices.

That function of the parameters theta is a `Chain`. A *block* is the chain restricted to some whole
by-groups. All the blocks have one shape, so one compiled function evaluates them in turn.
Throughout, `width` is the number of parameters.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, Tree, pytree, static_field
from lsmjax.engine.blocks import block_length
from lsmjax.engine.devices import (
    map_over_devices,
    requested_devices,
    shard_first_axis,
    shard_last_axis,
)
from lsmjax.engine.options import current_options
from lsmjax.engine.padding import stack_padded
from lsmjax.engine.precision import cast_from_float64
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimand import Estimand
from lsmjax.uncertainty.parameter_functions import VarianceMap

_BYTES_PER_FLOAT = 8


@pytree
class BlockedChain:
    """A stand-in for a `Chain`, whose blocks of rows each device evaluates one at a time.

    Attributes:
        chains: The blocks' chains, with each of their arrays stacked along a new leading axis.
        position: Where each row of the estimand lies among all the blocks' values, end to end.
        work: About how many floats the evaluation of one block holds at once.
        is_linear: Whether the values are linear in the parameters, but for a constant.
    """

    chains: Chain
    position: Array
    work: int = static_field()
    is_linear: bool = static_field()

    @property
    def size(self) -> int:
        """Return the number of rows, over all the blocks."""
        return len(self.position)

    def linearize_work(self, width: int) -> int:
        """Return about how many floats `linearize` makes for one block, at most."""
        return 2 * self.work * width

    def __call__(self, theta: Array) -> Array:
        """Return the value of every row at the parameters `theta`."""
        return shard_last_axis(self._map_over_blocks(lambda theta, chain: chain(theta), theta))

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        """Return the values at `theta` and their whole Jacobian, of shape (rows, parameters)."""
        return self._map_over_blocks(lambda theta, chain: chain.expansion(theta), theta)

    def linearize(self, theta: Array) -> tuple[Array, VarianceMap]:
        """Apply the delta method at `theta`, never holding more than one block's Jacobian.

        Returns:
            The values, and a function from the parameters' covariance matrix to their variances.
        """

        def block_variance(theta: Array, vcov: Array, chain: Chain) -> Array:
            _, chain_variance = chain.linearize(theta)
            return chain_variance(vcov)

        def variance(vcov: Array) -> Array:
            return shard_last_axis(self._map_over_blocks(block_variance, theta, vcov))

        return self(theta), variance

    def padded(self, width: int) -> "BlockedChain":
        """Return the chain as it is: so long a job is worth a compilation for its own shape."""
        return self

    def _map_over_blocks(self, function: Callable[..., Tree], *arguments: Array) -> Tree:
        """Call `function(*arguments, block)` on each block, and put the outputs in row order."""

        def in_row_order(output: Array) -> Array:
            return output.reshape(-1, *output.shape[2:])[self.position]

        outputs = map_over_devices(Partial(function, *arguments), self.chains)
        return jax.tree.map(in_row_order, outputs)


def split_into_blocks(
    estimand: Estimand, width: int, dtype: np.dtype, share: bool
) -> Chain | BlockedChain:
    """Return the estimand's chain, cut between by-groups if memory or devices call for that.

    Args:
        estimand: The estimand. Without by-groups it is never cut.
        width: The number of parameters.
        dtype: The floating-point type in which the chain will be evaluated.
        share: Whether to spread the blocks over the devices that the user chose.
    """
    chain = cast_from_float64(estimand.chain, dtype)
    device_count = len(requested_devices()) if share else 0
    float_count = chain.linearize_work(width)
    if not estimand.by:
        return chain
    if device_count < 2 and _BYTES_PER_FLOAT * float_count <= current_options().memory:
        return chain

    rows_by_block = _rows_by_block(estimand, float_count, max(device_count, 1))
    blocks = [chain.restrict(rows) for rows in rows_by_block]
    # Only pytrees of one structure can be stacked.
    if len(blocks) == 1 or len(set(map(jax.tree.structure, blocks))) > 1:
        return chain

    longest_block = max(map(len, rows_by_block))
    position = np.empty(chain.size, dtype=np.int32)
    for block_number, rows in enumerate(rows_by_block):
        position[rows] = block_number * longest_block + np.arange(len(rows))
    chains = stack_padded(blocks)
    if share:
        chains = jax.tree.map(shard_first_axis, chains)
    return BlockedChain(chains, position, max(block.work for block in blocks), chain.is_linear)


def _rows_by_block(estimand: Estimand, float_count: int, device_count: int) -> list[np.ndarray]:
    """Cut the rows into blocks of whole by-groups, given the floats that all the rows need."""
    group = estimand.labels.groups(estimand.by)
    group_ends = np.bincount(group).cumsum()
    group_count = len(group_ends)
    groups_per_device = -(-group_count // device_count)
    groups_per_block = block_length(groups_per_device, float_count // group_count)
    cuts = group_ends[groups_per_block - 1 : -1 : groups_per_block]
    return np.split(np.argsort(group, kind="stable"), cuts)
