"""Designs whose columns are uncorrelated and free of units, and the way back to the user's.

A search in such columns takes the same steps whatever the units of a covariate. The *standard*
parameters multiply them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lsmjax.fitting.mixed.equations import Equation
from lsmjax.likelihood.laplace import FixedPart, RandomPart

# A column is redundant if the earlier ones leave less than this share of its length unexplained.
_LEAST_NEW_SHARE = 1e-9


class StandardColumns(NamedTuple):
    """Orthogonal columns with a mean square of 1, which span those of a design.

    Attributes:
        matrix: The columns, of shape (rows, standard parameters).
        to_coef: The map from their coefficients to the design's, in which a redundant column's is
            0.
    """

    matrix: np.ndarray
    to_coef: np.ndarray


def standardize_columns(
    matrix: np.ndarray, absorbed: np.ndarray | None = None, is_used: np.ndarray | None = None
) -> StandardColumns:
    """Orthogonalize a design's columns in turn, passing over those that add nothing.

    Args:
        matrix: The design.
        absorbed: Independent columns that the model has elsewhere, as an ordinal model's cuts are
            an intercept. A column that only repeats them is passed over too.
        is_used: A mask of the rows that inform the coefficients, if not all do. The columns are
            then orthogonal in those rows.
    """
    if is_used is not None and not is_used.all():
        to_coef = standardize_columns(matrix[is_used]).to_coef
        return StandardColumns(matrix @ to_coef, to_coef)
    row_count, width = matrix.shape
    absorbed = np.empty((row_count, 0)) if absorbed is None else absorbed
    # The triangular factor has the same inner products as the columns, in far fewer rows.
    triangle = np.asarray(np.linalg.qr(np.hstack([absorbed, matrix]), mode="r"))
    basis = np.eye(len(triangle))[:, : absorbed.shape[1]]
    kept = []
    for position, column in enumerate(triangle[:, absorbed.shape[1] :].T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)
        if np.linalg.norm(residual) > _LEAST_NEW_SHARE * np.linalg.norm(column):
            kept.append(position)
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])

    to_coef = np.zeros((width, len(kept)))
    if not kept:
        return StandardColumns(np.empty((row_count, 0)), to_coef)
    orthogonal, root = np.linalg.qr(matrix[:, kept])
    scales = np.sign(root.diagonal()) * np.sqrt(row_count)
    to_coef[kept] = scipy.linalg.solve_triangular(root, np.diag(scales))
    return StandardColumns(orthogonal * scales, to_coef)


def side_by_side(
    matrices: Sequence[np.ndarray], offsets: Sequence[np.ndarray | float]
) -> list[FixedPart]:
    """Give each design the next coefficients in turn. There may be offsets to spare."""
    parts = []
    start = 0
    for matrix, offset in zip(matrices, offsets, strict=False):
        parts.append(FixedPart(matrix, slice(start, start + matrix.shape[1]), offset))
        start += matrix.shape[1]
    return parts


class StandardEffects(NamedTuple):
    """A model's random terms, with standard columns.

    Attributes:
        part: The terms side by side.
        to_effects: For each term, the map from its standard effects to the user's.
        names: Each term's name.
    """

    part: RandomPart
    to_effects: Sequence[np.ndarray]
    names: Sequence[str]

    @property
    def term_of_column(self) -> np.ndarray:
        """The position of each effect column's term."""
        sizes = [len(matrix) for matrix in self.to_effects]
        return np.repeat(np.arange(len(sizes)), sizes)

    def covariances(self, entries: np.ndarray) -> list[np.ndarray]:
        """Return each term's covariance in the user's units, from the entries of the factor L."""
        factor = self.part.factor(entries)
        covariances = []
        for term, to_effects in enumerate(self.to_effects):
            root = to_effects @ factor[self.term_of_column == term]
            covariances.append(root @ root.T)
        return covariances

    def covariance_jacobian(self, entries: np.ndarray) -> np.ndarray:
        """Return the slopes of the covariances' lower triangles, end to end, in those entries."""

        def triangles(values: np.ndarray) -> np.ndarray:
            matrices = self.covariances(values)
            return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])

        # A covariance is quadratic in the entries, so central differences are exact.
        steps = np.eye(len(entries)) * abs(entries).max(initial=0).clip(1e-8)
        slopes = [
            (triangles(entries + step) - triangles(entries - step)) / step.sum() for step in steps
        ]
        return np.reshape(slopes, (len(entries), len(entries))).T / 2


def standardize_random_terms(
    equations: Sequence[Equation], places: Sequence[int]
) -> StandardEffects:
    """Put all the random terms side by side. `places` gives each equation's linear predictor."""
    row_count = equations[0].design.rows.count
    matrices = [np.empty((row_count, 0))]
    triangles = [np.empty((0, 0))]
    codes = []
    predictors = []
    to_effects = []
    names = []
    for equation, place in zip(equations, places, strict=True):
        for term in equation.random_terms:
            columns = standardize_columns(np.asarray(term.columns))
            width = columns.matrix.shape[1]
            matrices.append(columns.matrix)
            triangles.append(np.tri(width))
            codes += [term.codes] * width
            predictors += [place] * width
            to_effects.append(columns.to_coef)
            names.append(term.name if equation.name == "mean" else f"{equation.name}: {term.name}")
    is_free = scipy.linalg.block_diag(*triangles).astype(bool)
    part = RandomPart(np.hstack(matrices), codes, np.array(predictors, dtype=int), is_free)
    return StandardEffects(part, to_effects, names)
