"""From draws to a table's columns. A table is a batch of one posterior.

Each block of rows is summarised where its values are computed, and only its columns are kept.
"""

import dataclasses
import math

import jax
import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree
from lsmjax.engine.batches import scan_blocks
from lsmjax.engine.blocks import block_length
from lsmjax.engine.dispatch import Kernel, place_for_work
from lsmjax.engine.inputs import BatchInputs, batch_shape
from lsmjax.engine.options import current_options
from lsmjax.engine.precision import cast_floats
from lsmjax.engine.progress import progress_bar
from lsmjax.engine.threads import map_in_threads, thread_count
from lsmjax.estimand.chain import Chain
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.batch_columns import BatchColumns, mask_columns
from lsmjax.inference.posterior.bands import Band, BlockFamilies
from lsmjax.inference.posterior.description import Description
from lsmjax.uncertainty.draws import DrawArray, Draws

# NumPy's passes over this many values stay in the cache, and dwarf the calls between them.
_CACHED_VALUES = 2**19
# The copies of its values that a block's summary holds, and the work for each value.
_COPIES, _WORK = 8, 10
_Summary = tuple[dict[str, Array], Band | None]


@pytree
class _Block:
    chain: Chain
    null: Array
    families: BlockFamilies | None


def evaluate_draws(
    analysis: Analysis, description: Description, source: BatchInputs | Draws, dtype: np.dtype
) -> BatchColumns:
    """The columns for each posterior.

    Args:
        source: One posterior; or `draws` and, if it replaces a sigma of 1 in the description,
            `sigma`.
    """
    null = description.by_row(analysis).astype(dtype)
    description, chain = cast_floats((description, analysis.estimand.chain), dtype)
    batch, shape, flat, sound = _read(source, dtype, whole=chain.is_linear)
    if not isinstance(source, Draws) and "sigma" in source:
        description = description.with_sigma(source["sigma"][0][..., None, :])
    width = len(analysis.estimates.parameters.names)
    total = math.prod(batch) * shape[-1]
    work = total * (_WORK * chain.size + chain.work * width)
    if chain.is_linear and chain.size * width * 8 <= current_options().memory // _COPIES:
        chain = chain.as_matrix(width, dtype)
    flat = None if flat is None else place_for_work(flat, work)
    # Any other block is costly to start on, or has threads of its own.
    light = isinstance(flat, np.ndarray) and chain.is_linear
    length = block_length(chain.size, _COPIES * total * (thread_count() if light else 1))
    length = min(length, _CACHED_VALUES // total + 1) if light else length
    family = analysis.estimand.labels.groups(analysis.estimand.by)
    blocks = _blocks(analysis, chain, length, family if description.simultaneous else None, null)
    sample = None if flat is None else DrawArray.of(flat, shape, blocks[0].chain)

    with progress_bar(len(blocks) * length * shape[-1], "Draws") as advance:

        def step(so_far: Array | None, block: _Block) -> tuple[Array | None, _Summary]:
            if sample is not None:
                values = sample.values(block.chain)
                advance(length * shape[-1])
            elif isinstance(source, Draws):
                values = source.streamed(block.chain, dtype, work, advance)
            return _summary(description, values, block.null, block.families, so_far)

        if light and not description.simultaneous:
            # Sorting a copy would have the allocator fetch fresh pages for every block.
            description = dataclasses.replace(description, reuse=True)
            summaries = map_in_threads(lambda block: step(None, block)[1], blocks)
            stacks = jax.tree.map(lambda *own: np.stack(own), *summaries)
        else:
            start = np.zeros((*batch, shape[-1]), dtype) if description.simultaneous else None
            stacks = scan_blocks(step, start, blocks, (flat, description))
    last = np.searchsorted(family, family, side="right") - 1 if description.simultaneous else None
    return _finished(stacks, last, sound, analysis.estimable)


def _read(
    source: BatchInputs | Draws, dtype: np.dtype, whole: bool
) -> tuple[tuple[int, ...], tuple[int, ...], Array | None, Array]:
    """The batch's shape, the draws' own, the draws end to end, and which posteriors are sound.

    `Draws` are left to be streamed, unless they are wanted `whole` and that is cheap.
    """
    if isinstance(source, Draws):
        return (), (source.count,), source.whole(dtype) if whole else None, np.array(True)
    draws, sigma = (
        source["draws"][0],
        source["sigma"][0] if "sigma" in source else np.ones(1, dtype),
    )
    return batch_shape(source), draws.shape[:-1], *_screened(draws, sigma)


@Kernel
def _screened(draws: Array, sigma: Array) -> tuple[Array, Array]:
    xp = namespace(draws, sigma)
    finite = xp.isfinite(draws)
    sound = finite.all(axis=(-2, -1)) & ((sigma >= 0) & (sigma < np.inf)).all(axis=-1)
    # A stand-in keeps a draw that is not finite out of the gradient.
    return xp.where(finite, draws, 0.5).reshape(-1, draws.shape[-1]), sound


def _blocks(
    analysis: Analysis, chain: Chain, length: int, family: np.ndarray | None, null: np.ndarray
) -> list[_Block]:
    """Blocks of one length; the last repeats its last row."""
    rows = np.minimum(np.arange(0, chain.size, length)[:, None] + np.arange(length), chain.size - 1)
    families: list[BlockFamilies | None] = [None] * len(rows)
    if family is not None:
        local = (family[rows] - family[rows[:, :1]]).astype(np.int32)
        continues = np.r_[False, family[rows[1:, 0]] == family[rows[:-1, -1]]]
        each, count = zip(local, analysis.estimable[rows], continues, strict=True), local.max() + 1
        families = [BlockFamilies(*own, count=int(count)) for own in each]
    return [
        _Block(chain if len(rows) == 1 else chain.restrict(own), null[own], its_families)
        for own, its_families in zip(rows, families, strict=True)
    ]


@Kernel
def _summary(
    description: Description,
    values: Array,
    null: Array,
    families: BlockFamilies | None,
    so_far: Array | None,
) -> tuple[Array | None, _Summary]:
    columns, shown, ordered = description(values, null)
    if families is None or so_far is None:
        return None, (columns, None)
    so_far, band = families.band(shown, ordered, description.level, so_far)
    return so_far, (columns, band)


@Kernel
def _finished(stacks: _Summary, last: Array | None, sound: Array, estimable: Array) -> BatchColumns:
    """The blocks' summaries as columns. A band takes each family's factor from its `last` row."""
    columns, band = jax.tree.map(lambda stack: _joined(stack, len(estimable)), stacks)
    if band is not None:
        columns["lower"], columns["upper"] = band._replace(stretch=band.stretch[..., last]).limits()
    defined = namespace(columns).isfinite(columns["estimate"] + columns["se"]) | ~estimable
    shown = (sound & defined.all(axis=-1))[..., None] & estimable
    return BatchColumns(mask_columns(columns, shown), defined)


def _joined(stack: Array, count: int) -> Array:
    """From (blocks, *batch, rows of a block) to (*batch, rows)."""
    by_item = namespace(stack).moveaxis(stack, 0, -2)
    return by_item.reshape(*by_item.shape[:-2], -1)[..., :count]
