"""Comparison arrows: intervals about the estimates that overlap just when a pair does not differ.

In a pair of rows, the lower one's right arrow and the higher one's left arrow face each other. The
sum of their lengths is fitted by least squares to the pair's *critical difference*, which is the
least difference that would be significant. If those lengths misjudge a pair, a linear programme
moves them as little as it takes to get every pair right.

A vector of lengths has those of all k right arrows, and then those of all k left arrows.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

# The least and the most overlap or gap that a pair is asked to keep, so that it can be seen. Both
# are shares of the pair's critical difference.
_MIN_MARGIN = 1e-4
_MAX_MARGIN = 0.05
# The weight of the ridge penalty in the least squares, relative to the diagonal.
_RIDGE = 1e-3
# If no arrows judge every pair right, the cost of an error relative to that of a change in length.
_MISJUDGEMENT_PENALTY = 100


class Arrows(NamedTuple):
    """The comparison arrows of k rows.

    Attributes:
        lower: The tip of each row's left arrow, of shape (k,).
        upper: The tip of each row's right arrow, of shape (k,).
        misjudged: The pairs of rows whose arrows contradict their test, of shape (n, 2).
    """

    lower: np.ndarray
    upper: np.ndarray
    misjudged: np.ndarray


def comparison_arrows(
    estimates: np.ndarray, pairs: np.ndarray, different: np.ndarray, critical: np.ndarray
) -> Arrows:
    """Find the arrows of one family of k rows.

    The lowest row has no left arrow, and the highest no right one. No pair is misjudged, unless
    there are no arrows that agree with all the tests.

    Args:
        estimates: The rows' values, of shape (k,), with NaN for those that are not estimable.
        pairs: The positions of the rows in each pair, of shape (n, 2).
        different: Whether each pair differs significantly, of shape (n,).
        critical: Each pair's critical difference, of shape (n,). It guides the lengths, and need
            not agree with `different`, as it does not under a stepwise adjustment.
    """
    estimates = np.asarray(estimates, float)
    pairs = np.asarray(pairs, int).reshape(-1, 2)
    is_descending = np.diff(estimates[pairs]) < 0
    pairs = np.where(is_descending, pairs[:, ::-1], pairs)
    gaps = np.diff(estimates[pairs])[:, 0]

    is_known = np.isfinite(gaps) & np.isfinite(critical)
    pairs = pairs[is_known]
    gaps = gaps[is_known]
    different = different[is_known]
    critical = critical[is_known]

    lengths = np.zeros(2 * len(estimates))
    # Equal estimates overlap whatever their arrows.
    has_gap = gaps > 0
    if has_gap.any():
        critical = np.maximum(critical, 1e-9 * gaps)
        lengths = _fit_lengths(
            len(estimates), pairs[has_gap], gaps[has_gap], different[has_gap], critical[has_gap]
        )
    right_lengths, left_lengths = lengths.reshape(2, -1)
    lower = estimates - left_lengths
    upper = estimates + right_lengths
    return Arrows(lower, upper, misjudged_pairs(lower, upper, pairs, different))


def misjudged_pairs(
    lower: np.ndarray, upper: np.ndarray, pairs: np.ndarray, different: np.ndarray
) -> np.ndarray:
    """Return the pairs that differ though their arrows overlap, or the reverse, of shape (n, 2)."""
    are_disjoint = lower[pairs].max(axis=1) > upper[pairs].min(axis=1)
    return pairs[are_disjoint != different]


def _fit_lengths(
    row_count: int, pairs: np.ndarray, gaps: np.ndarray, different: np.ndarray, critical: np.ndarray
) -> np.ndarray:
    """Return the lengths of all the right arrows, and then of all the left arrows.

    Args:
        row_count: The number of rows.
        pairs: The positions of the lower and the higher row in each pair, of shape (n, 2).
        gaps: The positive difference between each pair's estimates.
        different: Whether each pair differs significantly.
        critical: Each pair's critical difference.
    """
    critical = critical * _separating_multiple(gaps / critical, different)
    # The lengths are found in this unit, which keeps the linear programme well scaled.
    unit = np.median(critical)
    pair_numbers = np.arange(len(pairs)).repeat(2)
    facing_arrows = (pairs + np.array([0, row_count])).ravel()
    # `design @ lengths` is the sum of each pair's facing arrows over its critical difference.
    design = sparse.csr_array(
        ((unit / critical).repeat(2), (pair_numbers, facing_arrows)),
        shape=(len(pairs), 2 * row_count),
    )
    fitted_lengths = _least_squares_lengths(design)

    # That sum must fall short of the gap if the pair differs, and otherwise exceed it.
    relative_gaps = gaps / critical
    sign = np.where(different, 1.0, -1.0)
    margins = np.clip(sign * (relative_gaps - 1) / 2, _MIN_MARGIN, _MAX_MARGIN)
    constraints = sparse.diags_array(sign) @ design
    return unit * _correct_lengths(fitted_lengths, constraints, sign * relative_gaps, margins)


def _separating_multiple(relative_gaps: np.ndarray, different: np.ndarray) -> float:
    """Return the multiple of the critical differences that best parts the significant pairs.

    It is 1 if the pairs that differ are already those whose gap exceeds its critical difference.
    """
    largest_alike = relative_gaps[~different].max(initial=0)
    smallest_different = relative_gaps[different].min(initial=np.inf)
    if largest_alike <= 1 <= smallest_different:
        return 1.0
    # Any multiple between the largest gap that is not significant and the smallest that is would
    # do. That range may be very long, so only the 20% nearest to 1 is kept before its middle is
    # taken. If the two kinds of pair overlap, the middle is a compromise.
    low = max(largest_alike, 0.8 * min(smallest_different, 1))
    high = min(smallest_different, 1.2 * max(largest_alike, 1))
    return float((low + high) / 2)


def _least_squares_lengths(design: sparse.csr_array) -> np.ndarray:
    """Return the lengths that bring `design @ lengths` nearest to 1; 0 for an arrow in no pair."""
    normal_matrix = (design.T @ design).toarray()
    diagonal = normal_matrix.diagonal().copy()
    diagonal[diagonal == 0] = 1
    column_sums = design.sum(axis=0)
    # Lengthening every right arrow and shortening every left one changes no sum. The ridge
    # settles that in favour of half of the critical difference for each.
    half_critical = column_sums / diagonal / 2
    normal_matrix += np.diag(_RIDGE * diagonal)
    lengths = np.linalg.solve(normal_matrix, column_sums + _RIDGE * diagonal * half_critical)
    return np.maximum(lengths, 0)


def _correct_lengths(
    fitted: np.ndarray, constraints: sparse.csr_array, limits: np.ndarray, margins: np.ndarray
) -> np.ndarray:
    """Return lengths near the fitted ones for which `constraints @ lengths + margins <= limits`.

    If there are none, the margins are narrowed. Failing that, the constraints are broken as little
    as they can be.
    """
    for margin_share in (1, 1e-1, 1e-3):
        lengths = _nearest_lengths(fitted, constraints, limits - margin_share * margins)
        if lengths is not None:
            return lengths
    lengths = _nearest_lengths(fitted, constraints, limits - 0.1 * margins, _MISJUDGEMENT_PENALTY)
    return fitted if lengths is None else lengths


def _nearest_lengths(
    fitted: np.ndarray, constraints: sparse.csr_array, limits: np.ndarray, penalty: float = 0
) -> np.ndarray | None:
    """Minimise the total change in the lengths, subject to `constraints @ lengths <= limits`.

    Args:
        fitted: The lengths to start from.
        constraints: A matrix of shape (pairs, arrows).
        limits: The bound for each pair.
        penalty: The cost of each unit by which a bound is exceeded. If it is 0, none may be.

    Returns:
        The lengths, or None if the constraints cannot be met.
    """
    arrow_count = len(fitted)
    lengths = fitted
    is_included = np.zeros(len(limits), bool)
    while True:
        # Few pairs are close calls, so a constraint joins the programme only once it is broken.
        is_newly_broken = (constraints @ lengths > limits) & ~is_included
        if not is_newly_broken.any():
            return lengths
        is_included |= is_newly_broken
        included = constraints[is_included]

        # The variables are each arrow's growth, each one's shrinkage, and each bound's excess.
        excess_count = included.shape[0] if penalty else 0
        excess_columns = -sparse.eye_array(included.shape[0]).tocsr()[:, :excess_count]
        growth_bounds = [(0, None)] * arrow_count
        shrinkage_bounds = [(0, length) for length in fitted]
        excess_bounds = [(0, None)] * excess_count
        solution = optimize.linprog(
            c=np.concatenate([np.ones(2 * arrow_count), np.full(excess_count, penalty)]),
            A_ub=sparse.hstack([included, -included, excess_columns]),
            b_ub=limits[is_included] - included @ fitted,
            bounds=[*growth_bounds, *shrinkage_bounds, *excess_bounds],
        )
        if not solution.success:
            return None
        growth, shrinkage = solution.x[: 2 * arrow_count].reshape(2, -1)
        lengths = np.maximum(fitted + growth - shrinkage, 0)
