"""A long chain cut into blocks of rows, to bound its memory and to share it out."""

from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, Tree, pytree, static
from lsmjax.engine.blocks import block_length
from lsmjax.engine.buckets import stacked
from lsmjax.engine.devices import chosen_devices, map_over_devices, split_last, spread
from lsmjax.engine.options import current
from lsmjax.engine.precision import narrowed
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimand import Estimand
from lsmjax.uncertainty.functions import Variance


@pytree
class BlockedChain:
    """Chains of one shape, which each device evaluates one at a time.

    Attributes:
        chains: The chains, with each of their arrays stacked along a new leading axis.
        position: Where each row lies among all the blocks' values.
        work: About how many floats the evaluation of one block holds at once.
    """

    chains: Chain
    position: Array
    work: int = static()
    is_linear: bool = static()

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.position)

    def linearizing(self, width: int) -> int:
        """About how many floats `linearize` makes for one block, at most."""
        return 2 * self.work * width

    def __call__(self, theta: Array) -> Array:
        return split_last(self._each(lambda theta, chain: chain(theta), theta))

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        """The values and the dense Jacobian."""
        return self._each(lambda theta, chain: chain.expansion(theta), theta)

    def linearize(self, theta: Array) -> tuple[Array, Variance]:
        """The values and their variances. No more than one block's Jacobian is ever held."""

        def variance(theta: Array, vcov: Array, chain: Chain) -> Array:
            return chain.linearize(theta)[1](vcov)

        return self(theta), lambda vcov: split_last(self._each(variance, theta, vcov))

    def padded(self, width: int) -> "BlockedChain":
        """Itself: so long a job is worth a compilation of its own."""
        return self

    def _each(self, function: Callable[..., Tree], *shared: Array) -> Tree:
        outputs = map_over_devices(Partial(function, *shared), self.chains)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[self.position], outputs)


def blocked(estimand: Estimand, width: int, dtype: np.dtype, share: bool) -> Chain | BlockedChain:
    """The estimand's chain for `width` parameters, cut between by-groups if that is called for.

    Args:
        share: Whether the blocks are spread over the chosen devices.
    """
    chain, devices = narrowed(estimand.chain, dtype), len(chosen_devices()) if share else 0
    numbers = chain.linearizing(width)
    if not estimand.by or (devices < 2 and 8 * numbers <= current().memory):
        return chain
    group = estimand.labels.groups(estimand.by)
    ends = np.bincount(group).cumsum()
    length = block_length(-(-len(ends) // max(devices, 1)), numbers // len(ends))
    rows = np.split(np.argsort(group, kind="stable"), ends[length - 1 : -1 : length])
    blocks = [chain.restrict(own) for own in rows]
    if len(blocks) == 1 or len(set(map(jax.tree.structure, blocks))) > 1:
        return chain
    position, longest = np.empty(chain.size, dtype=np.int32), max(map(len, rows))
    for i, own in enumerate(rows):
        position[own] = i * longest + np.arange(len(own))
    chains = jax.tree.map(spread, stacked(blocks)) if share else stacked(blocks)
    return BlockedChain(chains, position, max(block.work for block in blocks), chain.is_linear)
