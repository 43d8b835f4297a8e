"""Posterior draws, mapped through a function in blocks."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NoReturn, Protocol, Self

import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, namespace, pytree, static
from lsmjax.engine.batches import in_blocks
from lsmjax.engine.blocks import block_length, spans
from lsmjax.engine.buckets import pad_edge
from lsmjax.engine.devices import gathered, mesh_of
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import check_entries
from lsmjax.engine.precision import cast, working_precision
from lsmjax.engine.running import Kernel, placed
from lsmjax.uncertainty.functions import ParameterFunction
from lsmjax.uncertainty.interface import ParameterUncertainty
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald

_FEW = 15


class DrawSource(Protocol):
    """A (draws, parameters) array, or anything that reads consecutive rows of one on demand."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of draws, chain after chain, and of parameters."""

    def __getitem__(self, draws: slice) -> np.ndarray:
        """Read a block of draws."""


@pytree
class Sample:
    """Draws in one array, on the host or on devices, laid end to end across any batch axes.

    Attributes:
        flat: The draws, of shape (draws or more, parameters).
        shape: The batch's axes, and then the number of draws in each posterior.
        length: How many of them a device maps at once.
    """

    flat: Array
    shape: tuple[int, ...] = static()
    length: int = static()

    @classmethod
    def of(cls, flat: Array, shape: tuple[int, ...], function: ParameterFunction) -> "Sample":
        """With blocks that suit a function like this one."""
        mesh = mesh_of(flat)
        share = -(-len(flat) // (1 if mesh is None else mesh.size))
        return cls(flat, shape, block_length(share, function.work + flat.shape[1]))

    def values(self, function: ParameterFunction) -> Array:
        """The function at every draw, of shape (*batch, values, draws)."""
        return _mapped(self, function)


@Kernel
def _mapped(sample: Sample, function: ParameterFunction) -> Array:
    values = in_blocks(Partial(_at_draws, function), sample.flat, sample.length)
    return values[: math.prod(sample.shape)].reshape(*sample.shape, -1).swapaxes(-1, -2)


def _at_draws(function: ParameterFunction, draws: Array) -> Array:
    return function(draws.T).T


def _check_finite(block: np.ndarray) -> np.ndarray:
    if not np.isfinite(block).all():
        raise LsmjaxError(
            "The draws hold NaN or infinity. Find out why the sampler gave them, or drop those "
            "draws before passing the rest."
        )
    return block


@dataclasses.dataclass(frozen=True)
class _WithColumn:
    """A source with one more parameter."""

    source: DrawSource
    column: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape[0], self.source.shape[1] + 1

    def __getitem__(self, draws: slice) -> np.ndarray:
        return np.column_stack([self.source[draws], self.column[draws]])


@dataclasses.dataclass(frozen=True, eq=False)
class Draws(ParameterUncertainty):
    """Bayesian uncertainty. An array is kept as given, so pass one that is not the user's own.

    Attributes:
        source: The draws of the parameter vector, chain after chain.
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
            "probabilities, adjust='simultaneous' for a joint band, or wald() for a normal "
            "approximation on which it works."
        )

    def as_draws(self, needed_by: str) -> Self:
        """Return these draws."""
        return self

    def representative_parameters(self) -> np.ndarray:
        """Return the first draw."""
        return np.asarray(next(self.blocks(1))[0])

    def blocks(self, length: int) -> Iterator[np.ndarray]:
        """Consecutive blocks of draws, in float64."""
        for span in spans(self.count, length):
            yield _check_finite(np.asarray(self.source[span], dtype=float))

    def whole(self, dtype: np.dtype) -> np.ndarray | None:
        """All the draws, if they are in memory already or take little of its budget."""
        if isinstance(self.source, np.ndarray) and self.source.dtype == dtype:
            return self.source
        if block_length(self.count, 8 * self.width) < self.count:
            return None
        return next(self.blocks(self.count)).astype(dtype, copy=False)

    def values(
        self, function: ParameterFunction, advance: Callable[[int], None] = lambda count: None
    ) -> np.ndarray:
        """The function at every draw, of shape (values, draws).

        `advance` is told of the work done, in values times draws.
        """
        with working_precision() as dtype:
            return gathered(self.streamed(cast(function, dtype), dtype, 0, advance))

    def streamed(
        self,
        function: ParameterFunction,
        dtype: np.dtype,
        work: float,
        advance: Callable[[int], None],
    ) -> Array:
        """The same, read a block at a time and left where a job of this much work is `placed`."""
        length, blocks = block_length(self.count, function.work + self.width), []
        for block in self.blocks(length):
            draws = placed(pad_edge(block, length).astype(dtype, copy=False), work)
            blocks.append(Sample.of(draws, (length,), function).values(function))
            advance(function.size * len(block))
        if len(blocks) == 1:
            return blocks[0]
        return namespace(blocks).concatenate(blocks, axis=1)[:, : self.count]

    def typical(self, function: ParameterFunction) -> np.ndarray:
        """The function's medians over the first few draws."""
        length = block_length(min(self.count, _FEW), function.work + self.width)
        # A NaN sorts last, so only a majority of them gives one.
        return np.sort(function(next(self.blocks(length)).T), axis=1)[:, length // 2]

    def normal(self) -> Wald:
        """The mean and covariance of the draws."""
        check_entries(self.width**2, "The covariance of the draws")
        length = block_length(self.count, 2 * self.width)
        mean = np.sum([block.sum(axis=0) for block in self.blocks(length)], axis=0) / self.count
        squares = np.zeros((self.width, self.width))
        for block in self.blocks(length):
            squares += (block - mean).T @ (block - mean)
        return Wald(mean, squares / (self.count - 1))

    def normal_of(self, function: ParameterFunction, values: np.ndarray) -> Wald:
        """The same for a function, given its (values, draws)."""
        return Draws(values.T).normal()

    @property
    def normal_remark(self) -> str:
        """What a table says of that approximation."""
        return f"Normal approximation from the mean and covariance of {self.count:,} draws"

    def own_sigma(self, sigma: Sigma) -> Sigma:
        """One residual SD, in place of any draws of it."""
        return sigma.at_median()

    def with_column(self, column: np.ndarray) -> Self:
        """With one more parameter, the last."""
        return dataclasses.replace(self, source=_WithColumn(self.source, column))

    def with_sigma(self, sigma: Sigma) -> Self:
        """Append sigma's draws, or its one value."""
        return self.with_column(np.broadcast_to(sigma.value, self.count))

    def numbered(self) -> Self:
        """Append the number of each draw's resample of the data."""
        return self.with_column(np.arange(1.0, self.count + 1))

    def joined(self, parts: Sequence["Draws"], source: np.ndarray, chains: int) -> "Draws":
        """The draws of all the parts' parameters, which `source` holds side by side."""
        if any(type(part) is not type(self) for part in parts):
            raise LsmjaxError(
                "Bootstrap refits or simulations cannot be joined with draws of another kind. Use "
                "wald() on each result, for its normal approximation."
            )
        return Draws(source, chains)

    def same_fit(self, other: object) -> bool:
        """Whether two results may be stacked on these draws."""
        if not isinstance(other, Draws) or type(other) is not type(self):
            return False
        if self.source.shape != other.source.shape:
            return False
        length = block_length(self.count, 2 * self.width)
        pairs = zip(self.blocks(length), other.blocks(length), strict=True)
        return self.source is other.source or all(np.array_equal(a, b) for a, b in pairs)
