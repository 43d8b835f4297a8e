"""What each mean averages over, as a product of small independent distributions.

A term touches only the margins of its own variables, so the whole product is seldom formed.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

import jax
import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.grid.keys import expand, firsts, group, join, members


@dataclasses.dataclass(frozen=True, eq=False)
class Margin:
    """Weighted points in a few variables. The points form sets, and each mean uses one set.

    Attributes:
        points: Each variable's value at each point.
        weights: The weight of each point; a set whose weights are all zero is empty.
        sizes: The number of points in each set, which lie end to end; at least one.
        key: The set that each mean uses, or None if there is only one.
    """

    points: Mapping[str, Array]
    weights: Array
    sizes: np.ndarray
    key: np.ndarray | None = None

    @classmethod
    def shared(cls, points: Mapping[str, Array], weights: np.ndarray) -> "Margin":
        """One set of points for every mean."""
        return cls(points, weights / weights.sum(), np.array([len(weights)]))

    def totals(self, values: Array) -> Array:
        """Sum values at the points for each mean. With one set, the leading axis has length 1."""
        if len(self.sizes) == 1:
            return values.sum(axis=0, keepdims=True)
        if len(self.sizes) < len(values):
            if namespace(values) is np:
                values = np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes)
            else:
                values = jax.ops.segment_sum(values, expand(self.sizes)[0], len(self.sizes))
        return values[self.key]

    def average(self, values: Array) -> Array:
        """The weighted sum of values at the points, for each mean."""
        return self.totals(values * self.weights.reshape(-1, *[1] * (values.ndim - 1)))

    def times(self, other: "Margin") -> "Margin":
        """Every pair of points of two independent margins, this one's varying fastest."""
        keys = [margin.key for margin in (self, other) if margin.key is not None]
        key = group(keys, len(keys[0])) if keys else None
        first = np.zeros(1, dtype=int) if key is None else firsts(key)
        mine, theirs = (0 * first if b.key is None else b.key[first] for b in (self, other))
        sizes = self.sizes[mine] * other.sizes[theirs]
        owner, place = expand(sizes)
        slow, fast = np.divmod(place, self.sizes[mine][owner])
        left = (np.cumsum(self.sizes) - self.sizes)[mine][owner] + fast
        right = (np.cumsum(other.sizes) - other.sizes)[theirs][owner] + slow
        points = {name: values[left] for name, values in self.points.items()}
        points |= {name: values[right] for name, values in other.points.items()}
        return Margin(points, self.weights[left] * other.weights[right], sizes, key)

    def extended(self, cells: Mapping[str, np.ndarray], weights: np.ndarray) -> "Margin":
        """Add the variables of `cells` that the margin lacks, conditional on those that it has.

        A point that no cell matches loses its weight to the rest of its set.
        """
        given = [name for name in cells if name in self.points]
        point, cell = join([self.points[n] for n in given], [cells[n] for n in given])
        share = weights[cell] / np.bincount(point, weights[cell])[point]
        unmatched = np.setdiff1d(np.arange(len(self.weights)), point)
        order = np.argsort(np.concatenate([point, unmatched]), kind="stable")
        point = np.concatenate([point, unmatched])[order]
        cell, share = (np.pad(column, (0, len(unmatched)))[order] for column in (cell, share))
        owner, joint = expand(self.sizes)[0][point], self.weights[point] * share
        totals = np.bincount(owner, joint)[owner]
        points = {name: codes[cell] for name, codes in cells.items()}
        points |= {name: values[point] for name, values in self.points.items()}
        return Margin(
            points, joint / np.where(totals == 0, 1, totals), np.bincount(owner), self.key
        )

    def rectangle(self, count: int) -> tuple[np.ndarray, Array]:
        """For `count` means, the points of each as a row, and their weights (0 for padding)."""
        index, sizes = members(expand(self.sizes)[0])
        weights = self.weights[index] * (np.arange(index.shape[1]) < sizes[:, None])
        key = np.zeros(count, dtype=int) if self.key is None else self.key
        return index[key], weights[key]


_NOTHING = Margin({}, np.ones(1), np.ones(1, dtype=int))


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """Independent margins that hold each variable once, for `count` means."""

    margins: tuple[Margin, ...]
    count: int

    @functools.cached_property
    def home(self) -> dict[str, int]:
        """The margin of each variable."""
        return {name: i for i, margin in enumerate(self.margins) for name in margin.points}

    def joint(self, names: Iterable[str]) -> Margin:
        """The product of the margins that hold these variables."""
        if len(homes := {self.home[name] for name in names}) == 1:
            return self.margins[homes.pop()]
        margins = [self.margins[i] for i in sorted(homes)]
        # Single points first, while the product is still small.
        margins.sort(key=lambda margin: len(margin.weights) > 1)
        return functools.reduce(Margin.times, margins) if margins else _NOTHING

    def replaced(self, margin: Margin) -> "Mixture":
        """With `margin` in place of those that share a variable with it."""
        others = (old for old in self.margins if margin.points.keys().isdisjoint(old.points))
        return Mixture((*others, margin), self.count)

    def with_value(self, name: str, value: Array) -> "Mixture":
        """With a variable at one value, which may be a tracer, at every point."""
        margin = self.joint([name])
        points = {**margin.points, name: value + np.zeros(len(margin.weights), dtype=value.dtype)}
        return self.replaced(dataclasses.replace(margin, points=points))

    @property
    def empty(self) -> np.ndarray:
        """The means that have no cell to average."""
        empty = np.zeros(self.count, dtype=bool)
        for margin in self.margins:
            if np.count_nonzero(margin.weights) < len(margin.weights):
                empty |= margin.totals(np.abs(margin.weights)) == 0
        return empty
