"""The random terms of a mixed model, and their effects as one sparse design free of units.

A "term" is a set of effects, such as an intercept and a slope, of which each group or level has its
own copy. An "effect" is one random variable of one copy, and so one column of the design Z.

`phi` holds the lower triangle of each term's covariance, row by row, in the data's units. `psi`
holds the same for the standardized effects, whose design has columns of unit mean square and which
are uncorrelated at the estimate. Both end with the residual variance.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lsmjax.engine.lapack import qr_triangle

# Rows have the same variance if the variances' range is within this share of the largest.
_EQUAL_VARIANCE_TOLERANCE = 1e-10
# A design with columns of unit mean square has no extent along a singular value this small.
_NULL_SINGULAR_VALUE = 1e-10


class RandomTerm(NamedTuple):
    """Random effects that each group has its own copy of.

    Attributes:
        name: What messages call the term.
        design: Each row's multiples of its own group's effects, of shape (rows, effects).
        covariance: A matrix, with a dense design, for correlated effects. One number, with a
            dense or SciPy sparse design, for independent effects of equal variance.
        levels: If the term has a grouping factor of its own, each row's level, as an integer
            from 0. Each level in a group then has a copy. Terms may be nested or crossed.
    """

    name: str
    design: Any
    covariance: np.ndarray | float
    levels: np.ndarray | None = None

    def in_new_group(self) -> np.ndarray | None:
        """Return a dense design that gives each row the variance it would have in a new group.

        A dense design is returned as it is. A sparse one is collapsed to a single column, whose
        effect has this term's variance. That is possible if all rows have the same variance, or if
        each has just one of the effects. Otherwise the result is None.
        """
        if not scipy.sparse.issparse(self.design):
            return np.asarray(self.design)
        entries = self.design.tocoo()
        row_count = self.design.shape[0]
        sums = np.bincount(entries.row, weights=entries.data, minlength=row_count)[:, None]
        squares = np.bincount(entries.row, weights=entries.data**2, minlength=row_count)[:, None]
        if are_equal_variances(squares):
            return np.full_like(squares, np.sqrt(squares.max()))
        # Where a row has one of these independent effects, their sum is its multiple of it.
        if np.allclose(sums**2, squares, atol=0):
            return sums
        return None


def are_equal_variances(variances: np.ndarray) -> bool:
    """Tell whether some variances are all the same, apart from rounding."""
    return bool(np.ptp(variances) <= _EQUAL_VARIANCE_TOLERANCE * variances.max())


class CorrelatedPair(NamedTuple):
    """Two of a term's effects whose covariance is a parameter, in every copy of that term.

    Attributes:
        covariance_position: The position of their covariance in `psi`.
        first_variance_position: The position in `psi` of the first effect's variance.
        offset: How many places after the first effect the second lies.
    """

    covariance_position: int
    first_variance_position: int
    offset: int


class StandardizedEffects(NamedTuple):
    """All the random effects of a model, in coordinates free of units.

    Attributes:
        design: Z', a SciPy sparse array of shape (effects, rows).
        variance_position: The position in `psi` of each effect's variance.
        term: The position of each effect's term among the terms.
        cluster: A label that is shared by effects that may be correlated: those of one copy of a
            term with a covariance matrix. They lie next to one another.
        correlated_pairs: An item for each covariance in `psi`.
        psi_length: The length of `psi`, whose last entry is the residual variance.
    """

    design: Any
    variance_position: np.ndarray
    term: np.ndarray
    cluster: np.ndarray
    correlated_pairs: Sequence[CorrelatedPair]
    psi_length: int

    def take(self, mask: np.ndarray) -> "StandardizedEffects":
        """Select effects by a Boolean mask, which must keep or drop each cluster whole."""
        return self._replace(
            design=self.design[mask],
            variance_position=self.variance_position[mask],
            term=self.term[mask],
            cluster=self.cluster[mask],
        )


class _StandardizedTerm(NamedTuple):
    """One term's design in standardized coordinates, before it is split into its copies.

    Attributes:
        values: The entries of the design.
        rows: The row of each entry.
        columns: The column of each entry.
        variance_positions: The position in `psi` of each column's variance.
        correlated_pairs: An item for each of the term's covariances in `psi`.
        to_standardized: The square matrix that maps the term's part of `phi` to the variances and
            covariances of its standardized effects.
    """

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    variance_positions: np.ndarray
    correlated_pairs: list[CorrelatedPair]
    to_standardized: np.ndarray


def standardize_effects(
    terms: Sequence[RandomTerm], group: np.ndarray, root_weights: np.ndarray
) -> tuple[StandardizedEffects, np.ndarray, list[np.ndarray]]:
    """Join the random terms into one design that has an effect for each column of each copy.

    A term such as (1 + x | subject) has a copy of its effects for each subject. They are rescaled,
    and rotated to be uncorrelated at the estimate, so that no later step depends on units.

    Args:
        terms: The random terms, with their estimated covariances.
        group: Each row's independent group, as an integer from 0.
        root_weights: The square root of each row's weight, which multiplies its design.

    Returns:
        The effects; the group of each effect; and for each term, the square matrix that maps its
        part of `phi` to the variances and covariances of its standardized effects.
    """
    entries = []
    labels = []
    correlated_pairs = []
    term_maps = []
    parameter_count = 0
    effect_count = 0
    for position, term in enumerate(terms):
        is_correlated = np.ndim(term.covariance) > 0
        if is_correlated:
            standardized = _standardize_correlated(term, root_weights, parameter_count)
        else:
            standardized = _standardize_independent(term, root_weights, parameter_count)

        # An effect exists for each (group, level, column) that has an entry, in that order.
        width = term.design.shape[1]
        copy_of_row, level_count = _number_copies(term, group)
        keys, effect_of_entry = np.unique(
            copy_of_row[standardized.rows] * width + standardized.columns, return_inverse=True
        )
        effect_column = keys % width
        effect_group = keys // (width * level_count)
        cluster = effect_count + np.arange(len(keys))
        if is_correlated:
            # A copy's effects all take the number of its first.
            cluster -= effect_column

        entries.append((standardized.values, effect_of_entry + effect_count, standardized.rows))
        variance_position = standardized.variance_positions[effect_column]
        labels.append((variance_position, np.full(len(keys), position), cluster, effect_group))
        correlated_pairs += standardized.correlated_pairs
        term_maps.append(standardized.to_standardized)
        parameter_count += len(standardized.to_standardized)
        effect_count += len(keys)

    values, effect_of_entry, rows = map(np.concatenate, zip(*entries, strict=True))
    variance_position, effect_term, cluster, effect_group = map(
        np.concatenate, zip(*labels, strict=True)
    )
    design = scipy.sparse.csr_array(
        (values, (effect_of_entry, rows)), shape=(effect_count, len(root_weights))
    )
    effects = StandardizedEffects(
        design, variance_position, effect_term, cluster, correlated_pairs, parameter_count + 1
    )
    return effects, effect_group, term_maps


def _number_copies(term: RandomTerm, group: np.ndarray) -> tuple[np.ndarray, int]:
    """Find which copy of a term each row uses.

    Returns:
        Each row's copy, numbered as group * levels + level; and the number of levels.
    """
    if term.levels is None:
        return group.astype(np.int64), 1
    level_count = int(term.levels.max()) + 1
    return group.astype(np.int64) * level_count + term.levels, level_count


def _standardize_independent(
    term: RandomTerm, root_weights: np.ndarray, psi_position: int
) -> _StandardizedTerm:
    """Scale a term whose effects share one variance, at `psi_position`, to a unit mean square."""
    entries = scipy.sparse.coo_array(term.design)
    values = entries.data * root_weights[entries.row]
    mean_square = float(values @ values) / len(root_weights)
    if mean_square == 0:
        mean_square = 1.0
    return _StandardizedTerm(
        values=values / np.sqrt(mean_square),
        rows=entries.row,
        columns=entries.col,
        variance_positions=np.full(term.design.shape[1], psi_position),
        correlated_pairs=[],
        to_standardized=np.array([[mean_square]]),
    )


def _standardize_correlated(
    term: RandomTerm, root_weights: np.ndarray, psi_start: int
) -> _StandardizedTerm:
    """Turn a term with a covariance matrix to its principal axes.

    Args:
        term: The term.
        root_weights: The square root of each row's weight.
        psi_start: The position in `psi` at which the term's lower triangle starts.
    """
    design, to_axes = _principal_axes(
        term.design * root_weights[:, None], np.asarray(term.covariance)
    )
    lower_rows, lower_columns = np.tril_indices(term.design.shape[1])
    variance_positions = psi_start + np.flatnonzero(lower_rows == lower_columns)
    correlated_pairs = [
        CorrelatedPair(
            covariance_position=psi_start + int(entry),
            first_variance_position=variance_positions[lower_columns[entry]],
            offset=lower_rows[entry] - lower_columns[entry],
        )
        for entry in np.flatnonzero(lower_rows != lower_columns)
    ]
    rows, columns = np.indices(design.shape).reshape(2, -1)
    return _StandardizedTerm(
        design.ravel(), rows, columns, variance_positions, correlated_pairs, _triangle_map(to_axes)
    )


def _triangle_map(transform: np.ndarray) -> np.ndarray:
    """Return the matrix from the lower triangle of a symmetric G to that of A G A', given A."""
    rows, columns = np.tril_indices(len(transform))
    entries = np.arange(len(rows))
    unit_matrices = np.zeros((len(entries), *transform.shape))
    unit_matrices[entries, rows, columns] = 1
    unit_matrices[entries, columns, rows] = 1
    return (transform @ unit_matrices @ transform.T)[:, rows, columns].T


def _principal_axes(design: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Change a term's effects b to A b, so that they are uncorrelated and their design orthogonal.

    Args:
        design: The term's design, of shape (rows, effects).
        covariance: The covariance of b, of shape (effects, effects).

    Returns:
        The design of A b, whose columns are orthogonal with a mean square of 1, or are 0 where the
        design lacks rank; and the invertible matrix A.
    """
    column_scales = np.sqrt((design**2).mean(axis=0))
    column_scales[column_scales == 0] = 1
    scaled = design / column_scales
    _, singular_values, axes = np.linalg.svd(qr_triangle(scaled) / np.sqrt(len(design)))
    has_extent = singular_values > _NULL_SINGULAR_VALUE
    singular_values = np.where(has_extent, singular_values, 1)
    whiten = singular_values[:, None] * axes * column_scales
    # Largest variance first, so that the Cholesky factor of a singular covariance is determined.
    rotation = np.linalg.eigh(whiten @ covariance @ whiten.T).eigenvectors[:, ::-1]
    new_design = scaled @ ((axes.T * has_extent / singular_values) @ rotation)
    return new_design, rotation.T @ whiten
