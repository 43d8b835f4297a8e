"""The stages that follow a base map: linear maps within by-groups, and elementwise functions."""

import abc
import dataclasses
import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, by_row, namespace, pytree, static
from lsmjax.engine.buckets import bucket, pad, pad_edge
from lsmjax.engine.derivatives import with_slope
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.operations import look_up, product
from lsmjax.engine.runs import in_runs
from lsmjax.transforms.bias import Functions, applied, read_parameters
from lsmjax.uncertainty.functions import Variance

ROW_BUCKET = 64
# Below this many entries, a Jacobian of differences is cheaper than their groups' covariances.
_SMALL_JACOBIAN = 2**21


class Stage(abc.ABC):
    """A map from the previous stage's values, along their leading axis. It is a `pytree`."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of values that it gives."""

    @abc.abstractmethod
    def __call__(self, values: Array, theta: Array) -> Array:
        """The new values."""

    @abc.abstractmethod
    def restrict(self, rows: np.ndarray) -> tuple[Self, np.ndarray]:
        """The stage for some of its rows, and the rows that it then needs of the one before."""

    @abc.abstractmethod
    def padded(self, inputs: int) -> Self:
        """The stage in bucketed shapes, after a stage that gives `inputs` values."""


class LinearMap(Stage):
    """A stage that is linear but for a shift. Its methods take NumPy and JAX arrays alike."""

    shift: Array

    @property
    def size(self) -> int:
        return len(self.shift)

    def __call__(self, values: Array, theta: Array) -> Array:
        combined = self.apply(values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        return combined + by_row(self.shift, combined)

    @abc.abstractmethod
    def apply(self, matrix: Array, absolute: bool = False) -> Array:
        """Combine the rows of a matrix, with the coefficients or with their absolute values."""

    @abc.abstractmethod
    def least(self, values: np.ndarray) -> np.ndarray:
        """For each row, the smallest of the values that it combines."""

    def rows(self, jacobian: Array) -> Array:
        """Combine the rows of a Jacobian, and clear entries that are only rounding."""
        size = namespace(jacobian).abs(jacobian)
        return _cleared(self.apply(jacobian), self.apply(size, absolute=True))

    def variance(self, jacobian: Array) -> Variance:
        """The variances of its rows, given the Jacobian of those that it combines."""
        return row_variance(self.rows(jacobian))


def _cleared(values: Array, magnitude: Array) -> Array:
    # A contrast that is zero by design would otherwise get a ratio of two roundings as its t.
    xp = namespace(values)
    return xp.where(abs(values) <= 16 * xp.finfo(values.dtype).eps * magnitude, 0, values)


def row_variance(jacobian: Array) -> Variance:
    """The diagonal of J V J', as a function of V."""

    def variance(vcov: Array) -> Array:
        used = jacobian[:, : vcov.shape[-1]]
        return (used @ vcov * used).sum(axis=-1)

    return variance


def _group_shape(members: Array) -> tuple[int, int]:
    groups, size = members.shape
    return bucket(groups, 4 if size <= 32 else 1), bucket(size, 8)


def _pad_members(members: Array) -> Array:
    groups, size = _group_shape(members)
    return pad_edge(pad_edge(members, groups), size, axis=1)


def _restrict_members(members: Array, groups: Array) -> tuple[np.ndarray, ...]:
    """The groups in use, each row's place among them, their members renumbered, and the inputs."""
    used, group = np.unique(groups, return_inverse=True)
    needed, renumbered = np.unique(members[used], return_inverse=True)
    shaped = renumbered.reshape(len(used), -1).astype(np.int32)
    return used, group.astype(np.int32), shaped, needed


@pytree
class Differences(LinearMap):
    """Row i is member `first[i]` less member `second[i]` of group `group[i]`."""

    members: Array
    group: Array
    first: Array
    second: Array
    shift: Array

    @property
    def ends(self) -> tuple[Array, Array]:
        """The two rows of the previous stage behind each row."""
        start, members = self.group * self.members.shape[1], self.members.ravel()
        return look_up(members, start + self.first), look_up(members, start + self.second)

    def apply(self, matrix: Array, absolute: bool = False) -> Array:
        first, second = self.ends
        return matrix[first] + matrix[second] if absolute else matrix[first] - matrix[second]

    def least(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(*(values[end] for end in self.ends))

    def by_groups(self, width: int) -> bool:
        """Whether the variances come from each group's covariance, and not the rows' Jacobian."""
        return self.size * width > max(_SMALL_JACOBIAN, self.members.size * self.members.shape[1])

    def variance(self, jacobian: Array) -> Variance:
        size, width = self.members.shape[1], jacobian.shape[1]
        if not self.by_groups(width):
            return super().variance(jacobian)

        def of_all_pairs(vcov: Array, members: Array) -> Array:
            grouped = jacobian[members][..., : vcov.shape[-1]]
            # What a group's rows share would only cancel in their covariance, and cost digits.
            centred = _cleared(grouped - grouped[:, :1], abs(grouped) + abs(grouped[:, :1]))
            weighted = product(vcov.T, centred.reshape(-1, len(vcov)).T).T.reshape(centred.shape)
            cov = weighted @ centred.swapaxes(1, 2)
            own = cov.diagonal(axis1=1, axis2=2)
            own = own[:, :, None] + own[:, None]
            return _cleared(own - 2 * cov, abs(own))

        def variance(vcov: Array) -> Array:
            xp, function = namespace(self, jacobian, vcov), functools.partial(of_all_pairs, vcov)
            pairs = in_runs(xp, function, xp.asarray(self.members), size * width)
            return look_up(pairs.ravel(), (self.group * size + self.first) * size + self.second)

        return variance

    def restrict(self, rows: np.ndarray) -> tuple["Differences", np.ndarray]:
        _, group, members, needed = _restrict_members(self.members, self.group[rows])
        chosen = self.first[rows], self.second[rows], self.shift[rows]
        return Differences(members, group, *chosen), needed

    def padded(self, inputs: int) -> "Differences":
        length = bucket(self.size, ROW_BUCKET)
        columns = self.group, self.first, self.second, self.shift
        return Differences(_pad_members(self.members), *(pad_edge(c, length) for c in columns))


@pytree
class Combinations(LinearMap):
    """Row i is combination `which[i]` of the members of group `group[i]`.

    `coefs` has shape (groups, combinations, members), or one leading entry that all groups share.
    """

    members: Array
    coefs: Array
    group: Array
    which: Array
    shift: Array

    def apply(self, matrix: Array, absolute: bool = False) -> Array:
        coefs = namespace(self).abs(self.coefs) if absolute else self.coefs
        return (coefs @ matrix[self.members])[self.group, self.which]

    def least(self, values: np.ndarray) -> np.ndarray:
        used = np.where(self.coefs != 0, values[self.members][:, None], np.inf)
        return used.min(axis=-1)[self.group, self.which]

    def restrict(self, rows: np.ndarray) -> tuple["Combinations", np.ndarray]:
        used, group, members, needed = _restrict_members(self.members, self.group[rows])
        coefs = self.coefs if len(self.coefs) == 1 else self.coefs[used]
        return Combinations(members, coefs, group, self.which[rows], self.shift[rows]), needed

    def padded(self, inputs: int) -> "Combinations":
        groups, size = _group_shape(self.members)
        shared, combinations = len(self.coefs) == 1, self.coefs.shape[1]
        shape = 1 if shared else groups, bucket(combinations, 8 if shared else 1), size
        length = bucket(self.size, ROW_BUCKET)
        columns = (pad_edge(column, length) for column in (self.group, self.which, self.shift))
        return Combinations(_pad_members(self.members), pad(self.coefs, *shape), *columns)


@pytree
class Elementwise(Stage):
    """Functions applied in turn. Rows outside `defined` give 0, lest a NaN spread from them."""

    defined: Array
    functions: Functions = static()

    @property
    def size(self) -> int:
        return len(self.defined)

    def __call__(self, values: Array, theta: Array) -> Array:
        return self._applied(values, theta if read_parameters(self.functions) else None)

    def with_slope(self, values: Array) -> tuple[Array, Array]:
        """The new values, and the derivative of each in the old, if they read no parameter."""
        return with_slope(Partial(Elementwise._applied, self), values)

    @jax_function
    def _applied(self, values: Array, theta: Array | None = None) -> Array:
        defined = by_row(self.defined, values)
        values = applied(self.functions, jnp.where(defined, values, 0.5), theta)
        return jnp.where(defined, values, 0)

    def restrict(self, rows: np.ndarray) -> tuple["Elementwise", np.ndarray]:
        return dataclasses.replace(self, defined=self.defined[rows]), rows

    def padded(self, inputs: int) -> "Elementwise":
        return dataclasses.replace(self, defined=pad(self.defined, inputs))


@pytree
class PerParameter(Stage):
    """Every value divided by one of the parameters: sigma, for effect sizes."""

    position: Array
    length: int = static()

    @property
    def size(self) -> int:
        return self.length

    def __call__(self, values: Array, theta: Array) -> Array:
        return values / theta[self.position]

    def restrict(self, rows: np.ndarray) -> tuple["PerParameter", np.ndarray]:
        return PerParameter(self.position, len(rows)), rows

    def padded(self, inputs: int) -> "PerParameter":
        return PerParameter(self.position, inputs)
