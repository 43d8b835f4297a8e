"""Posterior draws, and how a function of the parameters is evaluated at each of them.

The draws may be too many for memory, so they are read and mapped in blocks of consecutive draws.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NoReturn, Protocol, Self

import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.batches import apply_in_device_blocks
from lsmjax.engine.blocks import block_length, block_slices
from lsmjax.engine.devices import gather_to_numpy, mesh_of
from lsmjax.engine.dispatch import Kernel, place_for_work
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import check_entries
from lsmjax.engine.padding import pad_edge
from lsmjax.engine.precision import cast_floats, working_precision
from lsmjax.uncertainty.interface import ParameterUncertainty
from lsmjax.uncertainty.parameter_functions import ParameterFunction
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald

# A function's typical values are its medians over at most this many draws, to keep them cheap.
_TYPICAL_DRAW_COUNT = 15


class DrawSource(Protocol):
    """A (draws, parameters) array, or anything that reads consecutive rows of one on demand."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of draws in all chains together, and the number of parameters."""

    def __getitem__(self, draws: slice) -> np.ndarray:
        """Read a block of draws, of shape (draws, parameters)."""


@pytree
class DrawArray:
    """The draws of one posterior, or of a batch of them, in one array on the host or on devices.

    Attributes:
        draws: All the posteriors' draws, end to end, of shape (draws, parameters). Any rows beyond
            those that `shape` counts are padding.
        shape: The batch's axes, and then the number of draws in each posterior.
        draws_per_block: How many draws a device maps at once.
    """

    draws: Array
    shape: tuple[int, ...] = static_field()
    draws_per_block: int = static_field()

    @classmethod
    def of(cls, draws: Array, shape: tuple[int, ...], function: ParameterFunction) -> "DrawArray":
        """Wrap an array of draws, with blocks that fit the memory budget.

        A function is evaluated on a block of draws at a time. The block's length follows from the
        memory that `function` needs for one draw.

        Args:
            draws: All the posteriors' draws, end to end, of shape (draws, parameters).
            shape: The batch's axes, and then the number of draws in each posterior.
            function: One that takes about as much memory as those that will be evaluated.
        """
        mesh = mesh_of(draws)
        device_count = 1 if mesh is None else mesh.size
        draws_per_device = math.ceil(len(draws) / device_count)
        return cls(draws, shape, block_length(draws_per_device, function.work + draws.shape[1]))

    def values(self, function: ParameterFunction) -> Array:
        """Evaluate the function at every draw, giving an array of shape (*batch, values, draws)."""
        return _evaluate_in_blocks(self, function)


@Kernel
def _evaluate_in_blocks(sample: DrawArray, function: ParameterFunction) -> Array:
    values = apply_in_device_blocks(
        Partial(_evaluate_block, function), sample.draws, sample.draws_per_block
    )
    without_padding = values[: math.prod(sample.shape)]
    return without_padding.reshape(*sample.shape, -1).swapaxes(-1, -2)


def _evaluate_block(function: ParameterFunction, draws: Array) -> Array:
    """Map draws of shape (draws, parameters) to values of shape (draws, values)."""
    return function(draws.T).T


def _check_finite(block: np.ndarray) -> np.ndarray:
    """Return a block of draws, unless it holds NaN or infinity."""
    if not np.isfinite(block).all():
        raise LsmjaxError(
            "The draws hold NaN or infinity. Find out why the sampler gave them, or drop those "
            "draws before passing the rest."
        )
    return block


@dataclasses.dataclass(frozen=True)
class _SourceWithColumn:
    """A source of draws with one more parameter, which is joined on as each block is read.

    Attributes:
        source: The draws of the other parameters.
        column: The draws of the last parameter, of shape (draws,).
    """

    source: DrawSource
    column: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of draws, and the number of parameters with the added one."""
        return self.source.shape[0], self.source.shape[1] + 1

    def __getitem__(self, draws: slice) -> np.ndarray:
        return np.column_stack([self.source[draws], self.column[draws]])


@dataclasses.dataclass(frozen=True, eq=False)
class Draws(ParameterUncertainty):
    """Bayesian uncertainty: a sample from the posterior of the parameters.

    An array is kept without a copy, so pass one that the user cannot change afterwards.

    Attributes:
        source: The draws, chain after chain, of shape (draws, parameters). It is an array, or any
            object with a `shape` that gives consecutive rows when it is sliced.
        chains: The number of chains, all of one length.
    """

    has_draws: ClassVar[bool] = True
    source: DrawSource
    chains: int = 1

    def __post_init__(self) -> None:
        if len(self.source.shape) != 2 or self.count < 2 or self.count % self.chains:
            raise LsmjaxError(
                f"Draws of shape {self.source.shape} in {self.chains} chains cannot be "
                "summarised. Give at least two draws, one a row, in chains of equal length."
            )
        if isinstance(self.source, np.ndarray):
            _check_finite(self.source)

    @property
    def count(self) -> int:
        """The number of draws."""
        return self.source.shape[0]

    @property
    def width(self) -> int:
        """The number of parameters."""
        return self.source.shape[1]

    def as_wald(self, needed_by: str) -> NoReturn:
        """Raise an error that says what needs a covariance, and what to use for a posterior."""
        raise LsmjaxError(
            f"{needed_by} has no meaning for posterior draws. Use test() for posterior "
            "probabilities, adjust='simultaneous' for a joint band, or wald(), on a result or a "
            "ref_grid, for a normal approximation on which it works."
        )

    def as_draws(self, needed_by: str) -> Self:
        """Return these draws."""
        return self

    def representative_parameters(self) -> np.ndarray:
        """Return the first draw."""
        return np.asarray(next(self.blocks(1))[0])

    def blocks(self, length: int) -> Iterator[np.ndarray]:
        """Yield consecutive blocks of up to `length` draws, in float64 and checked to be finite."""
        for span in block_slices(self.count, length):
            yield _check_finite(np.asarray(self.source[span], dtype=float))

    def whole(self, dtype: np.dtype) -> np.ndarray | None:
        """Return all the draws in one array, or None if making it would take too much memory."""
        if isinstance(self.source, np.ndarray) and self.source.dtype == dtype:
            return self.source
        fits_in_budget = block_length(self.count, 8 * self.width) >= self.count
        if not fits_in_budget:
            return None
        return next(self.blocks(self.count)).astype(dtype, copy=False)

    def values(
        self, function: ParameterFunction, advance: Callable[[int], None] = lambda count: None
    ) -> np.ndarray:
        """Evaluate the function at every draw, giving a NumPy array of shape (values, draws).

        Args:
            function: A function of the parameters.
            advance: It is told of the work done after each block, in values times draws.
        """
        with working_precision() as dtype:
            return gather_to_numpy(
                self.streamed(cast_floats(function, dtype), dtype, work=0, advance=advance)
            )

    def streamed(
        self,
        function: ParameterFunction,
        dtype: np.dtype,
        work: float,
        advance: Callable[[int], None],
    ) -> Array:
        """Evaluate the function at every draw, reading one block of draws at a time.

        Args:
            function: A function of the parameters, whose arrays are in `dtype`.
            dtype: The floating-point type to compute in.
            work: The cost of the whole job, which decides between NumPy and JAX's devices.
            advance: It is told of the work done after each block, in values times draws.

        Returns:
            An array of shape (values, draws), left where it was computed.
        """
        length = block_length(self.count, function.work + self.width)
        value_blocks = []
        for block in self.blocks(length):
            # A short last block is padded, so that it needs no compilation of its own.
            draws = place_for_work(pad_edge(block, length).astype(dtype, copy=False), work)
            value_blocks.append(DrawArray.of(draws, (length,), function).values(function))
            advance(function.size * len(block))
        if len(value_blocks) == 1:
            return value_blocks[0]
        return namespace(value_blocks).concatenate(value_blocks, axis=1)[:, : self.count]

    def typical(self, function: ParameterFunction) -> np.ndarray:
        """Return the function's medians over the first few draws."""
        length = block_length(min(self.count, _TYPICAL_DRAW_COUNT), function.work + self.width)
        first_draws = next(self.blocks(length))
        # A NaN sorts last, so only a majority of them gives one.
        return np.sort(function(first_draws.T), axis=1)[:, length // 2]

    def normal(self) -> Wald:
        """Return the normal approximation: the mean and covariance of the draws."""
        check_entries(self.width**2, "The covariance of the draws")
        length = block_length(self.count, 2 * self.width)
        block_sums = [block.sum(axis=0) for block in self.blocks(length)]
        mean = np.sum(block_sums, axis=0) / self.count
        cross_products = np.zeros((self.width, self.width))
        for block in self.blocks(length):
            cross_products += (block - mean).T @ (block - mean)
        return Wald(mean, cross_products / (self.count - 1))

    def normal_of(self, function: ParameterFunction, values: np.ndarray) -> Wald:
        """Return the normal approximation of a function of the parameters.

        Args:
            function: The function. Only a subclass needs it, to centre the approximation.
            values: Its value at every draw, of shape (values, draws).
        """
        return Draws(values.T).normal()

    @property
    def normal_remark(self) -> str:
        """The note on a table that rests on the normal approximation."""
        return f"Normal approximation from the mean and covariance of {self.count:,} draws"

    def own_sigma(self, sigma: Sigma) -> Sigma:
        """Return the residual SD with one value, the median, in place of any draws of it."""
        return sigma.at_median()

    def with_column(self, column: np.ndarray) -> Self:
        """Return the draws with one more parameter, the last, whose draws are `column`."""
        return dataclasses.replace(self, source=_SourceWithColumn(self.source, column))

    def with_sigma(self, sigma: Sigma) -> Self:
        """Return the draws with the residual SD, or its draws, as a last parameter."""
        return self.with_column(np.broadcast_to(sigma.value, self.count))

    def numbered(self) -> Self:
        """Return the draws with a last parameter that numbers them, from 1.

        Means that treat the covariates as random read this number, to give each draw a resample of
        the data's rows.
        """
        return self.with_column(np.arange(1.0, self.count + 1))

    def joined(self, parts: Sequence["Draws"], source: np.ndarray, chains: int) -> "Draws":
        """Return the joint draws of independent samples, which must all be of this one's kind.

        Args:
            parts: The samples, this one among them.
            source: Their draws side by side, of shape (draws, all their parameters).
            chains: The number of chains in `source`.
        """
        if any(type(part) is not type(self) for part in parts):
            raise LsmjaxError(
                "Bootstrap refits or simulations cannot be joined with draws of another kind. Use "
                "wald() on each result, for its normal approximation."
            )
        return Draws(source, chains)

    def same_fit(self, other: object) -> bool:
        """Tell whether `other` holds the same draws, so that results of the two can be joined."""
        if type(other) is not type(self) or self.source.shape != other.source.shape:
            return False
        if self.source is other.source:
            return True
        length = block_length(self.count, 2 * self.width)
        block_pairs = zip(self.blocks(length), other.blocks(length), strict=True)
        return all(np.array_equal(block, other_block) for block, other_block in block_pairs)
