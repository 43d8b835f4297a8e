"""From draws of the parameters to a table's columns. A single table is a batch of one posterior.

The draws of all the rows together may not fit in memory. So the rows are cut into *blocks*. Each
block's values are computed for every draw, and summarised on the device where they lie. Only the
summaries are kept.
"""

import dataclasses
import math
from typing import NamedTuple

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
# Summarising a block holds about this many copies of its values at once.
_COPIES_PER_VALUE = 8
# It costs about this many of NumPy's operations on single numbers for each value.
_WORK_PER_VALUE = 10


@pytree
class _RowBlock:
    """Some consecutive rows of a table.

    Attributes:
        chain: The function from the parameters to these rows' values.
        row_constants: What the description needs of each row, such as its null value.
        families: The rows' by-groups, if a simultaneous band is wanted.
    """

    chain: Chain
    row_constants: Array
    families: BlockFamilies | None


class _BlockSummary(NamedTuple):
    """The columns of a block of rows, each of shape (*batch, rows), and any simultaneous band."""

    columns: dict[str, Array]
    band: Band | None


class _ParameterDraws(NamedTuple):
    """The draws of the parameters, for one posterior or a batch of them.

    Attributes:
        batch_shape: The batch's axes, which are none for one posterior.
        shape: The axes of the draws before that of the parameters. The last counts the draws, and
            the others broadcast to the batch's.
        flat: All the draws, of shape (prod(shape), parameters); None if they are to be streamed.
        is_usable: Whether each posterior's draws are finite, and its sigma valid.
    """

    batch_shape: tuple[int, ...]
    shape: tuple[int, ...]
    flat: Array | None
    is_usable: Array


def evaluate_draws(
    analysis: Analysis, description: Description, source: BatchInputs | Draws, dtype: np.dtype
) -> BatchColumns:
    """Compute a table's columns for one posterior, or for each of a batch.

    Args:
        analysis: The rows to evaluate, in the order of their table.
        description: What to report of each row's draws.
        source: One posterior. Or else a batch's arrays by name: `draws`, of shape (*batch, draws,
            parameters), and perhaps `sigma`, which replaces a sigma of 1 in the description.
        dtype: The floating-point type to work in.
    """
    row_constants = description.row_constants(analysis).astype(dtype)
    description, chain = cast_floats((description, analysis.estimand.chain), dtype)
    draws = _read_draws(source, dtype, prefer_whole=chain.is_linear)
    if not isinstance(source, Draws) and "sigma" in source:
        sigma, _ = source["sigma"]
        description = description.with_sigma(sigma[..., None, :])

    width = len(analysis.estimates.parameters.names)
    draw_count = draws.shape[-1]
    values_per_row = math.prod(draws.batch_shape) * draw_count
    work = values_per_row * (_WORK_PER_VALUE * chain.size + chain.work * width)
    matrix_bytes = chain.size * width * 8
    if chain.is_linear and matrix_bytes <= current_options().memory // _COPIES_PER_VALUE:
        chain = chain.as_matrix(width, dtype)
    flat_draws = None if draws.flat is None else place_for_work(draws.flat, work)

    # A block that is one matrix product in NumPy costs little to start, so many small ones can go
    # to threads. Any other block is costly to start, or has threads of its own.
    has_cheap_blocks = isinstance(flat_draws, np.ndarray) and chain.is_linear
    rows_per_block = _rows_per_block(chain.size, values_per_row, has_cheap_blocks)
    family_of_row = None
    if description.simultaneous:
        family_of_row = analysis.estimand.labels.groups(analysis.estimand.by)
    blocks = _cut_rows(chain, rows_per_block, row_constants, family_of_row, analysis.estimable)
    draw_array = None
    if flat_draws is not None:
        draw_array = DrawArray.of(flat_draws, draws.shape, blocks[0].chain)
    # A band carries something from each block to the next, and needs the draws in their order.
    uses_threads = has_cheap_blocks and not description.simultaneous
    if uses_threads:
        # Sorting a copy would have the allocator fetch fresh pages for every block.
        description = dataclasses.replace(description, sorts_in_place=True)

    with progress_bar(len(blocks) * rows_per_block * draw_count, "Draws") as advance:

        def summarise(carry: Array | None, block: _RowBlock) -> tuple[Array | None, _BlockSummary]:
            if draw_array is not None:
                values = draw_array.values(block.chain)
                advance(rows_per_block * draw_count)
            elif isinstance(source, Draws):
                values = source.streamed(block.chain, dtype, work, advance)
            return _summarise_block(description, values, block.row_constants, block.families, carry)

        if uses_threads:
            summaries = map_in_threads(lambda block: summarise(None, block)[1], blocks)
            stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *summaries)
        else:
            first_carry = None
            if description.simultaneous:
                first_carry = np.zeros((*draws.batch_shape, draw_count), dtype)
            stacked = scan_blocks(summarise, first_carry, blocks, (flat_draws, description))

    last_row_of_family = None
    if family_of_row is not None:
        last_row_of_family = np.searchsorted(family_of_row, family_of_row, side="right") - 1
    return _join_blocks(stacked, last_row_of_family, draws.is_usable, analysis.estimable)


def _read_draws(
    source: BatchInputs | Draws, dtype: np.dtype, prefer_whole: bool
) -> _ParameterDraws:
    """Lay the draws end to end, or leave a result's own to be streamed in pieces.

    A result's own draws are taken whole only if that is preferred, and they are small enough.
    """
    if isinstance(source, Draws):
        whole = source.whole(dtype) if prefer_whole else None
        return _ParameterDraws((), (source.count,), whole, is_usable=np.array(True))
    draws, _ = source["draws"]
    sigma, _ = source.get("sigma", (np.ones(1, dtype), 1))
    flat, is_usable = _screen_posteriors(draws, sigma)
    return _ParameterDraws(batch_shape(source), draws.shape[:-1], flat, is_usable)


@Kernel
def _screen_posteriors(draws: Array, sigma: Array) -> tuple[Array, Array]:
    """Return a batch's draws end to end, and whether each posterior's draws and sigma are valid."""
    xp = namespace(draws, sigma)
    is_finite = xp.isfinite(draws)
    has_valid_sigma = ((sigma >= 0) & (sigma < np.inf)).all(axis=-1)
    is_usable = is_finite.all(axis=(-2, -1)) & has_valid_sigma
    # A stand-in keeps a draw that is not finite out of the gradient.
    finite_draws = xp.where(is_finite, draws, 0.5)
    return finite_draws.reshape(-1, draws.shape[-1]), is_usable


def _rows_per_block(row_count: int, values_per_row: int, has_cheap_blocks: bool) -> int:
    """Return how many rows fit in memory. Cheap blocks, one to a thread, must fit the cache too."""
    floats_per_row = _COPIES_PER_VALUE * values_per_row
    if not has_cheap_blocks:
        return block_length(row_count, floats_per_row)
    rows_in_memory = block_length(row_count, floats_per_row * thread_count())
    rows_in_cache = _CACHED_VALUES // values_per_row + 1
    return min(rows_in_memory, rows_in_cache)


def _cut_rows(
    chain: Chain,
    rows_per_block: int,
    row_constants: np.ndarray,
    family_of_row: np.ndarray | None,
    estimable: np.ndarray,
) -> list[_RowBlock]:
    """Cut a table's rows into blocks of one length. The last block repeats its last row.

    Args:
        chain: The function from the parameters to all the rows' values.
        rows_per_block: The length of each block.
        row_constants: What the description needs of each row.
        family_of_row: Each row's by-group, in increasing order; None if no band is wanted.
        estimable: A mask of the rows that the design determines.
    """
    first_rows = np.arange(0, chain.size, rows_per_block)
    block_rows = np.minimum(first_rows[:, None] + np.arange(rows_per_block), chain.size - 1)
    block_families: list[BlockFamilies | None] = [None] * len(block_rows)
    if family_of_row is not None:
        table_families = family_of_row[block_rows]
        local_families = (table_families - table_families[:, :1]).astype(np.int32)
        continues = np.r_[False, table_families[1:, 0] == table_families[:-1, -1]]
        max_count = int(local_families.max()) + 1
        for index, rows in enumerate(block_rows):
            block_families[index] = BlockFamilies(
                local_families[index], estimable[rows], continues[index], max_count
            )

    blocks = []
    for rows, families in zip(block_rows, block_families, strict=True):
        block_chain = chain if len(block_rows) == 1 else chain.restrict(rows)
        blocks.append(_RowBlock(block_chain, row_constants[rows], families))
    return blocks


@Kernel
def _summarise_block(
    description: Description,
    values: Array,
    row_constants: Array,
    families: BlockFamilies | None,
    carry: Array | None,
) -> tuple[Array | None, _BlockSummary]:
    """Summarise one block of rows.

    Args:
        description: What to report of each row's draws.
        values: The rows' draws on the linear scale, of shape (*batch, rows, draws).
        row_constants: What the description needs of each of these rows.
        families: The rows' by-groups, if a simultaneous band is wanted.
        carry: For a band, the stretch that each draw needed in the last family of the block before.

    Returns:
        The carry for the next block, and the summary.
    """
    columns, shown, ordered = description.summarise(values, row_constants)
    if families is None or carry is None:
        return None, _BlockSummary(columns, band=None)
    carry, band = families.band(shown, ordered, description.level, carry)
    return carry, _BlockSummary(columns, band)


@Kernel
def _join_blocks(
    stacked: _BlockSummary, last_row_of_family: Array | None, is_usable: Array, estimable: Array
) -> BatchColumns:
    """Join the blocks' summaries into a table's columns.

    Args:
        stacked: The summaries, whose arrays have the shape (blocks, *batch, rows of a block).
        last_row_of_family: For a band, the last row of each row's family. Only that row's block has
            seen the whole family, and knows its stretch.
        is_usable: Whether each posterior of the batch can be used.
        estimable: A mask of the rows that the design determines.
    """
    xp = namespace(stacked)

    def join(blocks: Array) -> Array:
        by_posterior = xp.moveaxis(blocks, 0, -2)
        padded_rows = by_posterior.reshape(*by_posterior.shape[:-2], -1)
        return padded_rows[..., : len(estimable)]

    columns, band = jax.tree.map(join, stacked)
    if band is not None:
        final_band = band._replace(stretch=band.stretch[..., last_row_of_family])
        columns["lower"], columns["upper"] = final_band.limits()
    is_defined = xp.isfinite(columns["estimate"] + columns["se"]) | ~estimable
    is_shown = (is_usable & is_defined.all(axis=-1))[..., None] & estimable
    return BatchColumns(mask_columns(columns, is_shown), is_defined)
