"""The stages of a chain: linear maps within by-groups, and elementwise functions.

A *chain* is an estimand's function of the parameters theta. Its first map gives some values, such
as marginal means, and each *stage* then maps the values so far (its *inputs*) to new ones (its
*rows*). Every stage is a JAX pytree, so its arrays are arguments of compiled code. To *pad* one is
to extend its arrays to one of a few standard shapes (*buckets*), so that tables of similar size
share that code.
"""

import abc
import dataclasses
import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, align_with_rows, namespace, pytree, static_field
from lsmjax.engine.chunks import apply_in_chunks, wide_matmul
from lsmjax.engine.derivatives import value_and_slope
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.operations import look_up
from lsmjax.engine.padding import bucket_length, pad, pad_edge
from lsmjax.transforms.bias import FunctionSequence, apply_functions, needs_sigma_draws
from lsmjax.uncertainty.parameter_functions import VarianceMap

# The fewest rows that a padded stage has, so that all small tables share one compiled shape.
ROW_BUCKET = 64
# Below this many entries, a Jacobian of differences is cheaper than their groups' covariances.
_SMALL_JACOBIAN_ENTRIES = 2**21
# A sum within this many machine epsilons of the size of its terms is only rounding error.
_ROUNDING_EPSILONS = 16
# Fed to transformations in place of an unknown value. It is inside the domain of log and logit.
_SAFE_INPUT = 0.5


class Stage(abc.ABC):
    """One step of a chain: a map from the previous step's values, along their leading axis."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """Return the number of rows that the stage gives."""

    @abc.abstractmethod
    def __call__(self, values: Array, theta: Array) -> Array:
        """Return the stage's rows, of shape (size,) or (size, draws).

        Args:
            values: The inputs, of shape (inputs,) or (inputs, draws).
            theta: The parameters, of shape (parameters,) or (parameters, draws).
        """

    @abc.abstractmethod
    def restrict(self, rows: np.ndarray) -> tuple[Self, np.ndarray]:
        """Cut the stage down to the rows at some positions.

        Returns:
            The smaller stage, and the positions of the old inputs that are its inputs, in order.
        """

    @abc.abstractmethod
    def padded(self, input_count: int) -> Self:
        """Return the stage in bucketed shapes, to follow a step that gives `input_count` values."""


class LinearMap(Stage):
    """A stage of the form `C @ values + shift`, where C is never formed as one matrix.

    Its methods take NumPy and JAX arrays alike.

    Attributes:
        shift: The constant that is added to each row, of shape (rows,).
    """

    shift: Array

    @property
    def size(self) -> int:
        """Return the number of rows."""
        return len(self.shift)

    def __call__(self, values: Array, theta: Array) -> Array:
        """Return `C @ values + shift`. The parameters are not used."""
        combined = self.apply(values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        return combined + align_with_rows(self.shift, combined)

    @abc.abstractmethod
    def apply(self, matrix: Array, absolute: bool = False) -> Array:
        """Return `C @ matrix`, or with `absolute`, `abs(C) @ matrix`. No shift is added."""

    @abc.abstractmethod
    def smallest_input(self, values: np.ndarray) -> np.ndarray:
        """Return, for each row, the minimum of `values` over the inputs that the row combines."""

    def combine_jacobian(self, jacobian: Array) -> Array:
        """Return the rows' Jacobian from the inputs', with 0 for what is only rounding error."""
        magnitude = namespace(jacobian).abs(jacobian)
        return _clear_rounding(self.apply(jacobian), self.apply(magnitude, absolute=True))

    def variance(self, jacobian: Array) -> VarianceMap:
        """Return the rows' variances as a function of the parameters' covariance matrix.

        Args:
            jacobian: The Jacobian of the inputs, of shape (inputs, parameters).
        """
        return row_variance(self.combine_jacobian(jacobian))


def _clear_rounding(sums: Array, magnitude: Array) -> Array:
    """Set to 0 the sums that are only rounding error, given the `magnitude` of their terms."""
    # A contrast that is zero by design would otherwise get a ratio of two roundings as its t.
    xp = namespace(sums)
    is_rounding = abs(sums) <= _ROUNDING_EPSILONS * xp.finfo(sums.dtype).eps * magnitude
    return xp.where(is_rounding, 0, sums)


def row_variance(jacobian: Array) -> VarianceMap:
    """Return the delta method's variances, diag(J V J'), as a function of the covariance V.

    V may cover only the leading parameters; those that follow are then taken as known.
    """

    def variance(vcov: Array) -> Array:
        leading_columns = jacobian[:, : vcov.shape[-1]]
        return (leading_columns @ vcov * leading_columns).sum(axis=-1)

    return variance


def _bucketed_shape(members: Array) -> tuple[int, int]:
    """Return the shape to which a table of members, of shape (groups, group size), is padded."""
    group_count, group_size = members.shape
    # A spare group costs little only if the groups are small.
    fewest_groups = 4 if group_size <= 32 else 1
    return bucket_length(group_count, fewest_groups), bucket_length(group_size, 8)


def _pad_members(members: Array) -> Array:
    group_count, group_size = _bucketed_shape(members)
    return pad_edge(pad_edge(members, group_count), group_size, axis=1)


class _RestrictedGroups(NamedTuple):
    """The by-groups that some rows of a linear map need.

    Attributes:
        old_groups: The number that each of these groups has in the whole map.
        group: For each of the rows, the position of its group among these.
        members: The groups' inputs, as positions in `old_inputs`.
        old_inputs: The positions of the whole map's inputs that these groups hold.
    """

    old_groups: np.ndarray
    group: np.ndarray
    members: np.ndarray
    old_inputs: np.ndarray


def _restrict_groups(members: Array, group_of_row: Array) -> _RestrictedGroups:
    """Keep only the groups that occur in `group_of_row`, and renumber them and their inputs."""
    old_groups, group = np.unique(group_of_row, return_inverse=True)
    old_inputs, renumbered = np.unique(members[old_groups], return_inverse=True)
    new_members = renumbered.reshape(len(old_groups), -1).astype(np.int32)
    return _RestrictedGroups(old_groups, group.astype(np.int32), new_members, old_inputs)


@pytree
class Differences(LinearMap):
    """Contrasts that are each the difference of two inputs of one by-group.

    Row i is `values[members[g, first[i]]] - values[members[g, second[i]]] + shift[i]`, where g is
    `group[i]`.

    Attributes:
        members: The positions of each by-group's inputs, of shape (groups, largest group).
        group: The by-group of each row.
        first: For each row, the place in its group of the input that is added.
        second: For each row, the place in its group of the input that is subtracted.
        shift: The constant that is added to each row.
    """

    members: Array
    group: Array
    first: Array
    second: Array
    shift: Array

    @property
    def compared_inputs(self) -> tuple[Array, Array]:
        """Return the positions of the input that each row adds, and of the one it subtracts."""
        start = self.group * self.members.shape[1]
        members = self.members.ravel()
        return look_up(members, start + self.first), look_up(members, start + self.second)

    def apply(self, matrix: Array, absolute: bool = False) -> Array:
        """Return the differences of the rows of `matrix` or, with `absolute`, their sums."""
        first, second = self.compared_inputs
        if absolute:
            return matrix[first] + matrix[second]
        return matrix[first] - matrix[second]

    def smallest_input(self, values: np.ndarray) -> np.ndarray:
        """Return the smaller of the two `values` that each row compares."""
        first, second = self.compared_inputs
        return np.minimum(values[first], values[second])

    def uses_group_covariances(self, parameter_count: int) -> bool:
        """Say whether the groups' covariance matrices are cheaper than the rows' Jacobian."""
        covariance_entries = self.members.size * self.members.shape[1]
        return self.size * parameter_count > max(_SMALL_JACOBIAN_ENTRIES, covariance_entries)

    def variance(self, jacobian: Array) -> VarianceMap:
        """Return the differences' variances as a function of the parameters' covariance matrix.

        Many differences are read off each group's covariance matrix, which avoids their own
        Jacobian. `jacobian` is that of the inputs, of shape (inputs, parameters).
        """
        group_size = self.members.shape[1]
        parameter_count = jacobian.shape[1]
        if not self.uses_group_covariances(parameter_count):
            return super().variance(jacobian)

        def variance(vcov: Array) -> Array:
            xp = namespace(self, jacobian, vcov)
            of_groups = functools.partial(_variances_of_all_pairs, jacobian, vcov)
            pairs = apply_in_chunks(
                xp, of_groups, xp.asarray(self.members), group_size * parameter_count
            )
            position = (self.group * group_size + self.first) * group_size + self.second
            return look_up(pairs.ravel(), position)

        return variance

    def restrict(self, rows: np.ndarray) -> tuple["Differences", np.ndarray]:
        """Return the differences at `rows`, and the inputs of the by-groups that they lie in."""
        groups = _restrict_groups(self.members, self.group[rows])
        stage = Differences(
            groups.members, groups.group, self.first[rows], self.second[rows], self.shift[rows]
        )
        return stage, groups.old_inputs

    def padded(self, input_count: int) -> "Differences":
        """Return the stage in bucketed shapes. The spare rows repeat the last difference."""
        length = bucket_length(self.size, ROW_BUCKET)
        return Differences(
            _pad_members(self.members),
            pad_edge(self.group, length),
            pad_edge(self.first, length),
            pad_edge(self.second, length),
            pad_edge(self.shift, length),
        )


def _variances_of_all_pairs(jacobian: Array, vcov: Array, members: Array) -> Array:
    """Return Var(a - b) = Var(a) + Var(b) - 2 Cov(a, b) for all pairs of inputs in some groups.

    Args:
        jacobian: The Jacobian of all the inputs, of shape (inputs, parameters).
        vcov: The covariance matrix of the leading parameters.
        members: The positions of the groups' inputs, of shape (groups, group size).

    Returns:
        An array of shape (groups, group size, group size).
    """
    gradients = jacobian[members][..., : vcov.shape[-1]]
    # What a group's rows share would only cancel in their covariance, and cost digits.
    first = gradients[:, :1]
    centred = _clear_rounding(gradients - first, abs(gradients) + abs(first))
    times_vcov = wide_matmul(vcov.T, centred.reshape(-1, len(vcov)).T).T.reshape(centred.shape)
    covariances = times_vcov @ centred.swapaxes(1, 2)
    variances = covariances.diagonal(axis1=1, axis2=2)
    variance_sums = variances[:, :, None] + variances[:, None]
    return _clear_rounding(variance_sums - 2 * covariances, abs(variance_sums))


@pytree
class Combinations(LinearMap):
    """Any linear combinations of the inputs of each by-group.

    Row i is `coefs[g, combination[i]] @ values[members[g]] + shift[i]`, where g is `group[i]`.

    Attributes:
        members: The positions of each by-group's inputs, of shape (groups, largest group).
        coefs: The coefficients, of shape (groups, combinations, largest group). The first axis has
            length 1 if all the groups share them.
        group: The by-group of each row.
        combination: For each row, which of its group's combinations it is.
        shift: The constant that is added to each row.
    """

    members: Array
    coefs: Array
    group: Array
    combination: Array
    shift: Array

    @classmethod
    def one_per_group(cls, members: Array, coefs: Array, shift: Array) -> "Combinations":
        """Return the map whose row i is `coefs[i] @ values[members[i]] + shift[i]`.

        Args:
            members: The positions of each row's inputs, of shape (rows, inputs per row).
            coefs: Their coefficients, in the same shape.
            shift: The constant that is added to each row.
        """
        group = np.arange(len(members), dtype=np.int32)
        return cls(members, coefs[:, None], group, 0 * group, shift)

    def apply(self, matrix: Array, absolute: bool = False) -> Array:
        """Combine the rows of `matrix` with the coefficients, or with their absolute values."""
        coefs = namespace(self).abs(self.coefs) if absolute else self.coefs
        return (coefs @ matrix[self.members])[self.group, self.combination]

    def smallest_input(self, values: np.ndarray) -> np.ndarray:
        """Return, for each row, the smallest of the `values` whose coefficients are not 0."""
        combined_values = np.where(self.coefs != 0, values[self.members][:, None], np.inf)
        return combined_values.min(axis=-1)[self.group, self.combination]

    def restrict(self, rows: np.ndarray) -> tuple["Combinations", np.ndarray]:
        """Return the combinations at `rows`, and the inputs of the by-groups that they lie in."""
        groups = _restrict_groups(self.members, self.group[rows])
        coefs = self.coefs
        if len(coefs) != 1:
            coefs = coefs[groups.old_groups]
        stage = Combinations(
            groups.members, coefs, groups.group, self.combination[rows], self.shift[rows]
        )
        return stage, groups.old_inputs

    def padded(self, input_count: int) -> "Combinations":
        """Return the stage in bucketed shapes. The spare members get coefficients of 0."""
        group_count, group_size = _bucketed_shape(self.members)
        combination_count = self.coefs.shape[1]
        if len(self.coefs) == 1:
            coefs = pad(self.coefs, 1, bucket_length(combination_count, 8), group_size)
        else:
            coefs = pad(self.coefs, group_count, bucket_length(combination_count, 1), group_size)
        length = bucket_length(self.size, ROW_BUCKET)
        return Combinations(
            _pad_members(self.members),
            coefs,
            pad_edge(self.group, length),
            pad_edge(self.combination, length),
            pad_edge(self.shift, length),
        )


@pytree
class Elementwise(Stage):
    """A change of scale: the same functions, applied to each input alone.

    Attributes:
        defined: A mask of the inputs whose values are known. The others give 0, lest a NaN spread
            from them through later contrasts.
        functions: The functions, in the order in which they are applied.
    """

    defined: Array
    functions: FunctionSequence = static_field()

    @property
    def size(self) -> int:
        """Return the number of rows, which is that of the inputs."""
        return len(self.defined)

    def __call__(self, values: Array, theta: Array) -> Array:
        """Transform the values. Only a bias adjustment with each draw's sigma reads `theta`."""
        if needs_sigma_draws(self.functions):
            return self._transform(values, theta)
        return self._transform(values, None)

    def with_slope(self, values: Array) -> tuple[Array, Array]:
        """Return f(values) and f'(values). The functions must not read the parameters."""
        return value_and_slope(Partial(Elementwise._transform, self), values)

    @jax_function
    def _transform(self, values: Array, theta: Array | None = None) -> Array:
        defined = align_with_rows(self.defined, values)
        values = apply_functions(self.functions, jnp.where(defined, values, _SAFE_INPUT), theta)
        return jnp.where(defined, values, 0)

    def restrict(self, rows: np.ndarray) -> tuple["Elementwise", np.ndarray]:
        """Return the stage for `rows`, and `rows` again, as each needs only its own input."""
        return dataclasses.replace(self, defined=self.defined[rows]), rows

    def padded(self, input_count: int) -> "Elementwise":
        """Return the stage for `input_count` inputs. The spare ones count as not defined."""
        return dataclasses.replace(self, defined=pad(self.defined, input_count))


@pytree
class DivisionByParameter(Stage):
    """Every input divided by one of the parameters: sigma, for effect sizes.

    Attributes:
        position: The position of the divisor among the parameters, as a scalar array.
        length: The number of inputs.
    """

    position: Array
    length: int = static_field()

    @property
    def size(self) -> int:
        """Return the number of rows, which is that of the inputs."""
        return self.length

    def __call__(self, values: Array, theta: Array) -> Array:
        """Divide the values by the parameter at `position`."""
        return values / theta[self.position]

    def restrict(self, rows: np.ndarray) -> tuple["DivisionByParameter", np.ndarray]:
        """Return the stage for `rows`, and `rows` again, as each needs only its own input."""
        return DivisionByParameter(self.position, len(rows)), rows

    def padded(self, input_count: int) -> "DivisionByParameter":
        """Return the stage for `input_count` inputs."""
        return DivisionByParameter(self.position, input_count)
