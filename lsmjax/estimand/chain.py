"""An estimand's JAX function: a base map of the parameters, then stages."""

import abc
from collections.abc import Sequence
from typing import Self

import numpy as np

from lsmjax.engine.arrays import Array, by_row, namespace, pytree, static
from lsmjax.engine.buckets import bucket, pad, pad_edge
from lsmjax.engine.derivatives import with_jacobian
from lsmjax.engine.operations import product
from lsmjax.estimand.maps import (
    ROW_BUCKET,
    Differences,
    Elementwise,
    LinearMap,
    Stage,
    row_variance,
)
from lsmjax.transforms.bias import read_parameters
from lsmjax.uncertainty.functions import Variance


class Base(abc.ABC):
    """A map from the parameters to a first set of values. It is a `pytree`.

    It reads the leading parameters and ignores any that follow.
    """

    is_linear = False

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of values."""

    @property
    def work(self) -> int:
        """About how many floats one evaluation holds at once."""
        return self.size

    @abc.abstractmethod
    def __call__(self, theta: Array) -> Array:
        """The values. A second axis of `theta`, such as one of draws, is kept."""

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        """The values, and the derivative of each in each parameter."""
        return with_jacobian(self, theta)

    @abc.abstractmethod
    def restrict(self, rows: np.ndarray) -> Self:
        """The map for some of its rows."""

    @abc.abstractmethod
    def padded(self, width: int) -> Self:
        """The map in bucketed shapes, for `width` parameters."""


@pytree
class Linear(Base):
    """`matrix @ theta + shift`."""

    matrix: Array
    shift: Array
    is_linear = True

    @property
    def size(self) -> int:
        return len(self.shift)

    def __call__(self, theta: Array) -> Array:
        values = product(self.matrix, theta[: self.matrix.shape[1]])
        # Over many draws, adding zeros would be a tenth of a summary's time.
        unshifted = isinstance(self.shift, np.ndarray) and not self.shift.any()
        return values if unshifted else values + by_row(self.shift, values)

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        xp, extra = namespace(self.matrix), len(theta) - self.matrix.shape[1]
        return self(theta), xp.pad(self.matrix, ((0, 0), (0, extra))) if extra else self.matrix

    def restrict(self, rows: np.ndarray) -> "Linear":
        return Linear(self.matrix[rows], self.shift[rows])

    def padded(self, width: int) -> "Linear":
        length = bucket(self.size)
        return Linear(pad(self.matrix, length, width), pad(self.shift, length))


@pytree
class Chain:
    """A pure function from parameters to values, which keeps its structure."""

    base: Base
    stages: tuple[Stage, ...] = ()

    @property
    def size(self) -> int:
        """The number of values."""
        return self.stages[-1].size if self.stages else self.base.size

    @property
    def work(self) -> int:
        """About how many floats one evaluation holds at once."""
        return self.base.work + sum(stage.size for stage in self.stages)

    def linearizing(self, width: int) -> int:
        """About how many floats `linearize` makes, for `width` parameters."""
        last = self.stages[-1] if self.stages else None
        if not isinstance(last, Differences) or not last.by_groups(width):
            return 2 * self.work * width
        given = len(self.stages) == 1 and isinstance(self.base, Linear)
        jacobian = 0 if given else 2 * (self.work - last.size) * width
        return jacobian + 2 * last.members.size * last.members.shape[1] + 4 * last.size

    @property
    def is_linear(self) -> bool:
        """Whether the values are linear in the parameters, but for a shift."""
        return self.base.is_linear and all(isinstance(s, LinearMap) for s in self.stages)

    def then(self, stage: Stage) -> "Chain":
        """The chain with one more stage."""
        return Chain(self.base, (*self.stages, stage))

    def __call__(self, theta: Array) -> Array:
        values = self.base(theta)
        for stage in self.stages:
            values = stage(values, theta)
        return values

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        """The values and the dense Jacobian. A linear chain needs no JAX for it."""
        if not self.stages:
            return self.base.expansion(theta)
        before, last = Chain(self.base, self.stages[:-1]), self.stages[-1]
        if isinstance(last, LinearMap):
            inputs, jacobian = before.expansion(theta)
            return last(inputs, theta), last.rows(jacobian)
        if not isinstance(last, Elementwise) or read_parameters(last.functions):
            return with_jacobian(self, theta)
        inputs, jacobian = before.expansion(theta)
        values, slope = last.with_slope(inputs)
        return values, slope[:, None] * jacobian

    def linearize(self, theta: Array) -> tuple[Array, Variance]:
        """The values and their variances, without the Jacobian of a last linear map."""
        before, last = Chain(self.base, self.stages[:-1]), self.stages[-1] if self.stages else None
        if isinstance(last, LinearMap):
            inputs, jacobian = before.expansion(theta)
            return last(inputs, theta), last.variance(jacobian)
        if isinstance(last, Elementwise) and not read_parameters(last.functions):
            inputs, variance = before.linearize(theta)
            values, slope = last.with_slope(inputs)
            return values, lambda vcov: slope**2 * variance(vcov)
        values, jacobian = self.expansion(theta)
        return values, row_variance(jacobian)

    def as_matrix(self, width: int, dtype: np.dtype) -> "Chain":
        """A linear chain as one product with `width` parameters."""
        shift, matrix = self.expansion(np.zeros(width, dtype))
        return Chain(Linear(matrix, shift))

    def restrict(self, rows: np.ndarray) -> "Chain":
        """The chain for some of its rows, without the work that only the others need."""
        stages = []
        for stage in reversed(self.stages):
            restricted, rows = stage.restrict(rows)
            stages.append(restricted)
        return Chain(self.base.restrict(rows), tuple(reversed(stages)))

    def padded(self, width: int) -> "Chain":
        """The chain in bucketed shapes. Its own values come first."""
        chain = Chain(self.base.padded(width))
        for stage in self.stages:
            chain = chain.then(stage.padded(chain.size))
        return chain


@pytree
class Stack(Base):
    """Row i is value `row[i]` of chain `source[i]`.

    Attributes:
        starts: Where each chain's parameters begin, if the chains do not share them.
    """

    chains: tuple[Chain, ...]
    source: Array
    row: Array
    starts: tuple[int, ...] = static(default=())

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return all(chain.is_linear for chain in self.chains)

    @property
    def size(self) -> int:
        return len(self.row)

    @property
    def work(self) -> int:
        return self.size + sum(chain.work for chain in self.chains)

    def __call__(self, theta: Array) -> Array:
        return self._picked([chain(theta[start:]) for chain, start in self._placed])

    @property
    def _placed(self) -> list[tuple[Chain, int]]:
        return list(zip(self.chains, self.starts or [0] * len(self.chains), strict=True))

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        values, jacobians = [], []
        for chain, start in self._placed:
            own, rows = chain.expansion(theta[start:])
            values.append(own)
            jacobians.append(namespace(rows).pad(rows, ((0, 0), (start, 0))) if start else rows)
        return self._picked(values), self._picked(jacobians)

    def _picked(self, arrays: Sequence[Array]) -> Array:
        xp = namespace(*arrays)
        starts = xp.asarray(np.cumsum([0, *map(len, arrays)], dtype=np.int32))
        return xp.concatenate(arrays)[starts[self.source] + self.row]

    def restrict(self, rows: np.ndarray) -> "Stack":
        used, source = np.unique(self.source[rows], return_inverse=True)
        chains, row = [], np.empty(len(rows), dtype=np.int32)
        for new, old in enumerate(used):
            chains.append(self.chains[old].restrict(self.row[rows][source == new]))
            row[source == new] = np.arange(chains[-1].size)
        starts = self.starts and tuple(self.starts[old] for old in used)
        return Stack(tuple(chains), source.astype(np.int32), row, starts)

    def padded(self, width: int) -> "Stack":
        length = bucket(self.size, ROW_BUCKET)
        chains = tuple(chain.padded(width - start) for chain, start in self._placed)
        return Stack(chains, pad_edge(self.source, length), pad_edge(self.row, length), self.starts)
