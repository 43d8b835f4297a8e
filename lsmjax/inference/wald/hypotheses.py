"""What a joint test can test: the independent and estimable part of each by-group's rows."""

from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import current_options
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimability import Estimability
from lsmjax.estimand.estimand import Estimand
from lsmjax.inference.rank import independent_rows, spanning_rows, unit_free
from lsmjax.model.nullspace import NullSpace
from lsmjax.uncertainty.wald import Wald

_CANCELLED = 1e-11


class Hypothesis(NamedTuple):
    """That some functions equal their null values.

    Attributes:
        matrix: Their gradients.
        distance: Their estimates less those values.
        frozen_df: The least df of the rows, if those are fixed.
        dependent: Whether dependent rows were set aside.
        partial: Whether rows were lost for not being estimable.
    """

    matrix: np.ndarray
    distance: np.ndarray
    frozen_df: float | None = None
    dependent: bool = False
    partial: bool = False

    def take(self, rows: np.ndarray) -> "Hypothesis":
        """Some of the functions."""
        return self._replace(matrix=self.matrix[rows], distance=self.distance[rows])

    def combined(self, shares: np.ndarray) -> "Hypothesis":
        """Combinations of the functions, without the rounding that would pass for rank."""
        matrix = shares @ self.matrix
        largest = np.abs(shares).max(axis=1, initial=0)[:, None]
        size = largest * ((shares != 0) @ np.abs(self.matrix))
        matrix[np.abs(matrix) <= _CANCELLED * size] = 0
        return self._replace(matrix=matrix, distance=shares @ self.distance)


def hypotheses(estimand: Estimand, wald: Wald, null: np.ndarray | float = 0.0) -> list[Hypothesis]:
    """For each by-group, that every row equals its null value, as far as that is estimable."""
    return [
        estimable_part(own, estimand.estimability.space) for own in spanning(estimand, wald, null)
    ]


def spanning(estimand: Estimand, wald: Wald, null: np.ndarray | float = 0.0) -> list[Hypothesis]:
    """The same for all the rows that have values, though the design may not determine them."""
    family, known = estimand.labels.groups(estimand.by), estimand.estimability
    null, unknown = np.broadcast_to(null, len(family)), _unknowns(known)
    void = known.is_unknown | known.across_strata
    rows = np.flatnonzero(~void if unknown is None else ~known.across_strata)
    stages = estimand.chain.stages
    if not null.any() and stages and not np.any(getattr(stages[-1], "shift", 1)):
        rows = spanning_rows(estimand, rows, family)
    nothing = Hypothesis(np.zeros((0, wald.width)), np.zeros(0), partial=True)
    found = [nothing] * (int(family.max()) + 1)
    if not len(rows):
        return found
    chain = estimand.chain if len(rows) == len(family) else estimand.chain.restrict(rows)
    values, matrix = wald.expansion(chain)
    # A row that is zero by construction keeps the rounding of the values that cancel in it.
    rounding = 1e-5 * np.abs(Chain(chain.base)(wald.coef)).max() if chain.is_linear else 0
    sizes, lost = np.bincount(family, ~void), np.bincount(family, void)
    order = np.argsort(family[rows], kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(family[rows][order])) + 1):
        index, chosen = family[rows[own[0]]], rows[own]
        df = None if estimand.frozen_df is None else float(estimand.frozen_df[chosen].min())
        whole = Hypothesis(matrix[own], values[own] - null[chosen], df)
        size = (np.abs(whole.matrix) @ np.abs(wald.coef) + np.abs(null[chosen])).max()
        if unknown is not None and lost[index]:
            whole = whole.combined(_cancelling(unknown[0][chosen], unknown[1][chosen], 1e-9))
        basis = independent_rows(whole.matrix)
        if chain.is_linear and len(basis) < len(whole.matrix):
            _check_consistent(whole, basis, size + rounding)
        dependent = bool(len(basis) < sizes[index])
        found[index] = whole.take(basis)._replace(dependent=dependent, partial=bool(lost[index]))
    return found


def _unknowns(known: Estimability) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's multiples of the values that are void, and its size, if those are exact.

    They are followed in a few directions, which show them all as long as one is left over.
    """
    if known.unknown_parts is None or not known.is_unknown.any():
        return None
    multiples = known.unknown_parts[:, :-1] * known.is_unknown[:, None]
    if np.linalg.matrix_rank(multiples) == multiples.shape[1]:
        return None
    return multiples, np.where(known.is_unknown, known.unknown_parts[:, -1], 1)


def _check_consistent(whole: Hypothesis, basis: np.ndarray, size: float) -> None:
    scaled, distance = unit_free(whole.matrix), whole.distance
    shares = np.linalg.lstsq(scaled[basis].T, scaled.T, rcond=None)[0].T
    slack = 1e-6 * (size + np.abs(distance).max()) * (1 + np.abs(shares).sum(axis=1))
    if (np.abs(shares @ distance[basis] - distance) > slack).any():
        raise LsmjaxError(
            "The rows are linearly dependent, and their null values contradict one another, so "
            "they cannot all hold. Select independent rows, or give consistent null values."
        )


def estimable_part(independent: Hypothesis, space: NullSpace | None) -> Hypothesis:
    """Combinations that span the estimable functions among independent ones."""
    if space is None or not space.nullity or not len(independent.matrix):
        return independent
    tolerance = space.tolerance(current_options().estimability_tol)
    part = independent.combined(_cancelling(*space.components(independent.matrix), tolerance))
    # What is left in the column of an empty cell is rounding, and would pass for rank.
    part.matrix[:, np.flatnonzero(space.lengths == 0)] = 0
    return part._replace(partial=part.partial or len(part.matrix) < len(independent.matrix))


def _cancelling(leak: np.ndarray, size: np.ndarray, tolerance: float) -> np.ndarray:
    """Combinations that span those of some rows in which their leaks cancel."""
    leak = leak / size[:, None]
    leaking = np.linalg.norm(leak, axis=1) > tolerance
    left, singular, _ = np.linalg.svd(leak[leaking])
    rescued = np.zeros((len(left) - int((singular > tolerance).sum()), len(leak)))
    rescued[:, leaking] = left[:, len(left) - len(rescued) :].T / size[leaking]
    return np.concatenate([np.eye(len(leak))[~leaking], rescued])
