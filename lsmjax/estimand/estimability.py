"""Which rows of an estimand the design determines, carried along as rows are combined.

A row can fail to be estimable in three ways, and a later contrast may cancel each of them:

- It is a linear function l'b with a part in the null space of the design. With N an orthonormal
  basis of that space, it is estimable when ||N'l|| <= tol ||l||.
- Its value is unknown outright, as is a mean that has no cell to average.
- It compares strata whose own levels the fit does not estimate, such as a Cox model's baselines.
"""

import dataclasses

import numpy as np

from lsmjax.engine.options import current_options
from lsmjax.estimand.stages import LinearMap
from lsmjax.model.nullspace import NullSpace

# A larger null space, and any unknown values, are followed in this many fixed random directions, to
# bound the memory.
_DIRECTION_COUNT = 8
# Unknown values have cancelled if their sum is this small, relative to the size of its terms.
_UNKNOWN_TOLERANCE = 1e-12
# The same limit for the levels of strata.
_STRATA_TOLERANCE = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Estimability:
    """The part of each row that the data do not determine, which later contrasts may cancel.

    Attributes:
        is_unknown: A mask of the rows whose values are unknown: those without cells, nonlinear
            functions of a row that is not estimable, and combinations in which such rows do not
            cancel.
        null_coordinates: Each row's coordinates N'l in the null space, of shape (rows, directions).
            None at full rank.
        lengths: The length ||l|| against which each row's coordinates are judged. For a combination
            it is the sum of its terms' lengths. None at full rank.
        space: The null space of the design, if one is known.
        unknown_parts: Each row's multiples of the unknown values, of shape (rows, directions + 1).
            The last column is the size against which the others are judged. None while each row in
            `is_unknown` is an unknown of its own.
        strata: For a stratified model, of shape (rows, 1 + stand-ins): the sum of each row's
            coefficients, and then its combination of a few arbitrary stand-ins for the strata's
            unknown levels. None for other models.
    """

    is_unknown: np.ndarray
    null_coordinates: np.ndarray | None = None
    lengths: np.ndarray | None = None
    space: NullSpace | None = None
    unknown_parts: np.ndarray | None = None
    strata: np.ndarray | None = None

    @classmethod
    def of(
        cls, matrix: np.ndarray, space: NullSpace | None, is_unknown: np.ndarray
    ) -> "Estimability":
        """Return the estimability of linear functions of the parameters.

        Args:
            matrix: The linear functions, of shape (rows, parameters).
            space: The null space of the design, if one is known.
            is_unknown: A mask of the rows whose values are unknown for another reason.
        """
        if space is None or not space.nullity:
            return cls(is_unknown)
        coordinates, lengths = space.components(matrix)
        nullity = coordinates.shape[1]
        if nullity > _DIRECTION_COUNT:
            directions = np.random.default_rng(0).normal(size=(nullity, _DIRECTION_COUNT))
            coordinates = coordinates @ directions / np.sqrt(_DIRECTION_COUNT)
        return cls(is_unknown, coordinates, lengths, space)

    def estimable(self, tolerance: float | None = None) -> np.ndarray:
        """Return a mask of the estimable rows. The default tolerance is `estimability_tol`."""
        is_unknown = self.is_unknown
        if self.strata is not None:
            is_unknown = is_unknown | self.across_strata
        if self.null_coordinates is None or self.lengths is None or self.space is None:
            return ~is_unknown
        tolerance = self.space.tolerance(tolerance or current_options().estimability_tol)
        is_in_row_space = np.linalg.norm(self.null_coordinates, axis=1) <= tolerance * self.lengths
        return ~is_unknown & is_in_row_space

    @property
    def across_strata(self) -> np.ndarray:
        """Return a mask of the contrasts in which the strata's unknown levels do not cancel.

        A mean is never among them: it is reported relative to those levels.
        """
        if self.strata is None:
            return np.zeros_like(self.is_unknown)
        is_contrast = self.strata[:, 0] == 0
        return is_contrast & self.strata.any(axis=1)

    @property
    def baseline_multiples(self) -> np.ndarray:
        """Return how often each row holds an unknown baseline: 1 for a Cox model's mean, else 0.

        For a linear combination of such means, it is the sum of the coefficients.
        """
        if self.strata is None:
            return np.zeros(len(self.is_unknown))
        return self.strata[:, 0]

    @property
    def has_relative_rows(self) -> bool:
        """Say whether some row is relative to an unknown baseline, as a Cox model's means are."""
        return self.strata is not None and bool(self.baseline_multiples.any())

    def after_linear_map(self, stage: LinearMap) -> "Estimability":
        """Return the estimability of the linear combinations that `stage` makes of these rows."""
        is_unknown = np.zeros(stage.size, dtype=bool)
        unknown_parts = None
        if self.is_unknown.any():
            old_parts = self._unknown_parts()
            multiples = stage.apply(old_parts[:, :-1])
            magnitude = stage.apply(old_parts[:, -1:], absolute=True)
            unknown_parts = np.hstack([multiples, magnitude])
            largest_multiple = np.abs(unknown_parts[:, :-1]).max(axis=1)
            is_unknown = largest_multiple > _UNKNOWN_TOLERANCE * unknown_parts[:, -1]

        strata = None
        if self.strata is not None:
            strata = np.asarray(stage.apply(self.strata))
            magnitude = stage.apply(abs(self.strata), absolute=True)
            strata = strata * (abs(strata) > _STRATA_TOLERANCE * magnitude)

        coordinates = None
        lengths = None
        if self.null_coordinates is not None and self.lengths is not None:
            lengths = np.asarray(stage.apply(self.lengths[:, None], absolute=True))[:, 0]
            coordinates = np.asarray(stage.apply(self.null_coordinates))
        return Estimability(is_unknown, coordinates, lengths, self.space, unknown_parts, strata)

    def _unknown_parts(self) -> np.ndarray:
        """Return `unknown_parts`. If it is None, give each unknown row random multiples."""
        if self.unknown_parts is not None:
            return self.unknown_parts
        parts = np.zeros((len(self.is_unknown), _DIRECTION_COUNT + 1))
        parts[self.is_unknown] = 1
        shape = (self.is_unknown.sum(), _DIRECTION_COUNT)
        parts[self.is_unknown, :-1] = np.random.default_rng(0).normal(size=shape)
        return parts

    def after_nonlinear_map(self) -> "Estimability":
        """Return the estimability after a nonlinear function of each row.

        Parts in the null space can then no longer cancel, so each row that is not estimable
        becomes an unknown of its own.
        """
        return Estimability(~self.estimable(), space=self.space, strata=self.strata)

    def with_unknown_rows(self, is_unknown: np.ndarray) -> "Estimability":
        """Return the estimability with the rows of a mask marked as unknown too."""
        if not is_unknown.any():
            return self
        return dataclasses.replace(
            self, is_unknown=self.is_unknown | is_unknown, unknown_parts=None
        )

    def take(self, rows: np.ndarray) -> "Estimability":
        """Return the estimability of the rows at some positions."""
        return Estimability(
            self.is_unknown[rows],
            _take_rows(self.null_coordinates, rows),
            _take_rows(self.lengths, rows),
            self.space,
            _take_rows(self.unknown_parts, rows),
            _take_rows(self.strata, rows),
        )


def _take_rows(array: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    if array is None:
        return None
    return array[rows]
