"""The largest of standard normals with any correlations, singular or not, by quasi-Monte Carlo.

The normals are L z, where L is a square root of their correlations, and z runs over the points of a
lattice. Each numbered *shift* of the lattice gives an independent estimate of P(max > w), and their
spread gives the error. Two estimators are blended:

- *By direction* samples z / |z| and integrates the radius exactly. It is the better one in absolute
  terms, so it serves the bulk of the distribution.
- *By threshold* takes one normal as the *candidate* for the largest, and integrates that exactly.
  It keeps its relative accuracy, so it serves the far tail.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsmjax.distributions import maximum_estimators as estimators
from lsmjax.distributions.lattice import LARGE_LATTICE, SMALL_LATTICE, Lattice, normal_points
from lsmjax.distributions.pivoted_cholesky import pivoted_cholesky
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.control_flow import bounded_loop, fold_where, stop_gradient

# Above this many normals, the small lattice is used, and the work is held to a budget.
MANY_NORMALS = 256

# Shifts are added until the error of every probability is below this.
_TARGET_ERROR = 8e-4
# The error is taken to be this many standard errors over the shifts.
_STANDARD_ERRORS = 3.5
# The fewest shifts of the large lattice whose spread is trusted.
_MIN_LARGE_SHIFTS = 12
# The most shifts of the large lattice.
_MAX_LARGE_SHIFTS = 768
# The fewest shifts of the small lattice whose spread is trusted.
_MIN_SMALL_SHIFTS = 24
# The most shifts of the small lattice.
_MAX_SMALL_SHIFTS = 4096
# The most operations that the small lattice's shifts may take, past the fewest.
_WORK_BUDGET = 8e9
# With few normals, a tail below this comes from thresholds alone,
_BLEND_START = 2e-3
# and a tail above this from directions alone.
_BLEND_END = 5e-2
# With many normals, this many columns of L are found, or multiplied, at a time.
_PANEL_WIDTH = 128


class _NormalFamily(NamedTuple):
    """The m correlated standard normals whose maximum is sampled.

    Attributes:
        corr: Their (m, m) correlations.
        root: The (m, columns) square root L, whose columns from the rank on are zero.
        rank: The number of independent normals behind them.
        active: (m,) Booleans that mark the normals in the maximum.
        two_sided: Whether the maximum is of absolute values.
    """

    corr: Array
    root: Array
    rank: Array
    active: Array
    two_sided: bool


class _ShiftAverage(NamedTuple):
    """The running mean of an estimate over shifts of the lattice.

    Attributes:
        shift_count: The number of shifts so far, as a float.
        mean: The mean of their estimates, for each w.
        sum_of_squares: The sum of the squared deviations from that mean.
    """

    shift_count: Array
    mean: Array
    sum_of_squares: Array

    @property
    def variance(self) -> Array:
        """Return the variance of the mean, through which no derivative passes."""
        count, _, sum_of_squares = stop_gradient(self)
        return sum_of_squares / namespace(self).maximum(count * (count - 1), 1)


def sampled_sf(w: Array, corr: Array, active: Array, two_sided: bool) -> tuple[Array, Array]:
    """Estimate P(max > w) for correlated standard normals.

    Args:
        w: Thresholds, of any shape.
        corr: (m, m) correlations. No two active rows may be the same statistic.
        active: (m,) Booleans that mark the normals in the maximum.
        two_sided: Whether the maximum is of absolute values.

    Returns:
        The probabilities, shaped like `w`, and their largest likely absolute error.
    """
    xp = namespace(w, corr)
    if len(corr) > MANY_NORMALS:
        estimate = _estimate_for_many
        panel_width = _PANEL_WIDTH
    else:
        estimate = _estimate_for_few
        panel_width = len(corr)
    root, rank = pivoted_cholesky(corr, active, panel_width)
    # An inactive row repeats an active one, which leaves the maximum alone.
    root = xp.where(active[:, None], root, root[xp.argmax(active)])
    tail, error = estimate(w.ravel(), _NormalFamily(corr, root, rank, active, two_sided))
    return tail.reshape(w.shape), error


def _estimate_for_few(w: Array, family: _NormalFamily) -> tuple[Array, Array]:
    """Sample directions to the target error, and pass over to thresholds in the far tail.

    Returns:
        P(max > w) for a vector w, and its largest likely error.
    """
    xp = namespace(w, family.root)

    def needs_more_shifts(average: _ShiftAverage) -> Array:
        is_rough = _largest_error(average.variance) > _TARGET_ERROR
        return (average.shift_count < _MIN_LARGE_SHIFTS) | is_rough

    estimator = _direction_estimator(w, family, LARGE_LATTICE)
    by_direction = _average_over_shifts(estimator, w, needs_more_shifts, _MAX_LARGE_SHIFTS)
    by_threshold = _estimate_with_every_candidate(w, family)

    # The directions' share rises from 0 to 1 with the log of the tail, along a smooth quintic.
    log_ratio = xp.log(xp.maximum(by_threshold, 1e-9) / _BLEND_START)
    ramp = xp.clip(log_ratio / math.log(_BLEND_END / _BLEND_START), 0, 1)
    direction_share = ramp**3 * (10 - 15 * ramp + 6 * ramp**2)
    tail = by_threshold + direction_share * (by_direction.mean - by_threshold)
    return tail, _largest_error(by_direction.variance)


def _estimate_with_every_candidate(w: Array, family: _NormalFamily) -> Array:
    """Estimate P(max > w) by thresholds at one shift, with each normal in turn as the candidate."""
    xp = namespace(w, family.root)
    # The directions never reach this shift, so the two estimates are independent.
    shift = xp.asarray(_MAX_LARGE_SHIFTS, w.dtype)
    normals = _sample_normals(family, LARGE_LATTICE, shift)[0]

    def add_candidate(histogram: Array, row: Array) -> Array:
        correlations = family.corr[row][:, None]
        is_rival = family.active & (xp.arange(len(family.root)) != row)
        return histogram + estimators.threshold_histogram(
            normals, normals[row], correlations, is_rival[:, None], family.two_sided
        )

    empty_histogram = xp.zeros(estimators.BIN_COUNT + 1, w.dtype)
    histogram = fold_where(xp, family.active, add_candidate, empty_histogram)
    return xp.sum(estimators.threshold_probabilities(w, family.two_sided) * histogram, 1)


def _estimate_for_many(w: Array, family: _NormalFamily) -> tuple[Array, Array]:
    """Weigh the estimates by direction and by threshold according to their relative precision.

    Each point tries only one candidate, so the work is linear in the number of normals. That is
    rough if the normals are nearly alike, which is where directions do well.

    Returns:
        P(max > w) for a vector w, and its largest likely error.
    """
    xp = namespace(w, family.root)
    rank = family.rank
    by_threshold = _average_over_shifts(
        _one_candidate_estimator(w, family), w, lambda _: xp.asarray(True), _MIN_SMALL_SHIFTS
    )
    # Towards the longest radius, directions lose the tail without any sign of it.
    max_radius = xp.sqrt(rank.astype(w.dtype)) + estimators.RADIUS_MARGIN
    direction_trust = xp.clip((max_radius - 1 - w) / 2, 0, 1)

    def weigh(by_direction: _ShiftAverage) -> tuple[Array, Array]:
        """Return the share of the directions in the blend, and the variance of the blend."""
        direction_noise = _relative_variance(by_direction)
        threshold_noise = _relative_variance(by_threshold)
        share = direction_trust * threshold_noise / (threshold_noise + direction_noise)
        return share, share**2 * by_direction.variance + (1 - share) ** 2 * by_threshold.variance

    work_per_point = family.active.sum() * (2 + rank / 10) + 25 * rank
    work_per_shift = SMALL_LATTICE.point_count * work_per_point

    def needs_more_shifts(by_direction: _ShiftAverage) -> Array:
        _, variance = weigh(by_direction)
        is_rough = _largest_error(variance) > _TARGET_ERROR
        is_within_budget = by_direction.shift_count * work_per_shift < _WORK_BUDGET
        return (by_direction.shift_count < _MIN_SMALL_SHIFTS) | (is_rough & is_within_budget)

    estimator = _direction_estimator(w, family, SMALL_LATTICE)
    by_direction = _average_over_shifts(estimator, w, needs_more_shifts, _MAX_SMALL_SHIFTS)
    direction_share, variance = weigh(by_direction)
    tail = by_threshold.mean + direction_share * (by_direction.mean - by_threshold.mean)
    return tail, _largest_error(variance)


def _one_candidate_estimator(w: Array, family: _NormalFamily) -> Callable[[Array], Array]:
    """Return a function of a shift that estimates P(max > w) from one candidate at each point."""
    xp = namespace(w, family.root)
    active_count = family.active.sum()
    probabilities = estimators.threshold_probabilities(w, family.two_sided)
    active_rows_first = xp.argsort(~family.active, stable=True)
    point_index = xp.arange(SMALL_LATTICE.point_count)
    turn_count = SMALL_LATTICE.point_count * _MIN_SMALL_SHIFTS

    def estimate(shift: Array) -> Array:
        # The directions never reach these shifts, so the two estimates are independent.
        normals = _sample_normals(family, SMALL_LATTICE, shift + _MAX_SMALL_SHIFTS)[0]
        # Over all the points and shifts, the normals are candidates equally often.
        turn = point_index * _MIN_SMALL_SHIFTS + shift.astype(point_index.dtype)
        candidate_rows = active_rows_first[(2 * turn + 1) * active_count // (2 * turn_count)]
        is_rival = family.active[:, None] & (xp.arange(len(family.root))[:, None] != candidate_rows)
        candidate = normals[candidate_rows, point_index]
        correlations = family.corr[candidate_rows].T
        histogram = estimators.threshold_histogram(
            normals, candidate, correlations, is_rival, family.two_sided
        )
        return active_count.astype(w.dtype) * (probabilities @ histogram)

    return estimate


def _direction_estimator(
    w: Array, family: _NormalFamily, lattice: Lattice
) -> Callable[[Array], Array]:
    """Return a function of a shift that estimates P(max > w) from its points' directions."""
    probabilities = estimators.direction_probabilities(w, family.rank, family.two_sided)

    def estimate(shift: Array) -> Array:
        normals, points = _sample_normals(family, lattice, shift)
        return probabilities @ estimators.direction_histogram(normals, points, family.two_sided)

    return estimate


def _average_over_shifts(
    estimate: Callable[[Array], Array],
    like: Array,
    needs_more_shifts: Callable[[_ShiftAverage], Array],
    max_shifts: int,
) -> _ShiftAverage:
    """Average an estimate over the shifts 0, 1, 2 and so on, updating its mean and spread.

    Args:
        estimate: Takes the number of a shift.
        like: An array with the shape, dtype and library of the estimate.
        needs_more_shifts: Tells, from the average so far, whether to go on.
        max_shifts: The most shifts to take.
    """
    xp = namespace(like)

    def add_shift(average: _ShiftAverage) -> _ShiftAverage:
        new_estimate = estimate(average.shift_count)
        shift_count = average.shift_count + 1
        deviation = new_estimate - average.mean
        mean = average.mean + deviation / shift_count
        sum_of_squares = average.sum_of_squares + deviation * (new_estimate - mean)
        return _ShiftAverage(shift_count, mean, sum_of_squares)

    empty = _ShiftAverage(xp.zeros((), like.dtype), xp.zeros_like(like), xp.zeros_like(like))
    return bounded_loop(xp, needs_more_shifts, add_shift, empty, max_shifts)


def _relative_variance(average: _ShiftAverage) -> Array:
    """Return variance / mean^2, or 1 where no point has reached the tail.

    It is kept above zero, so that it can be a weight.
    """
    xp = namespace(average)
    mean = stop_gradient(average.mean)
    is_reached = mean > math.sqrt(xp.finfo(mean.dtype).tiny) * 1e4
    return xp.where(is_reached, average.variance / xp.where(is_reached, mean, 1) ** 2, 1) + 1e-12


def _largest_error(variance: Array) -> Array:
    return _STANDARD_ERRORS * namespace(variance).sqrt(variance.max())


def _sample_normals(family: _NormalFamily, lattice: Lattice, shift: Array) -> tuple[Array, Array]:
    """Compute the correlated normals L z at the n points z of one shift of a lattice.

    Returns:
        The (m, n) normals, and the (columns, n) points, which are zero from the rank on.
    """
    root = family.root
    xp = namespace(root, shift)
    row_count, column_count = root.shape
    is_within_rank = xp.arange(column_count) < family.rank
    points = xp.where(is_within_rank[:, None], normal_points(lattice, column_count, shift), 0)
    if xp is np or column_count <= MANY_NORMALS:
        return root @ points, points

    # Compiled, L has a column for each normal, and most may be zero. Those panels are skipped.
    root_panels = root.T.reshape(-1, _PANEL_WIDTH, row_count)
    point_panels = points.reshape(-1, _PANEL_WIDTH, lattice.point_count)
    is_needed = xp.arange(0, column_count, _PANEL_WIDTH) < family.rank

    def add_panel(total: Array, panel: Array) -> Array:
        return total + root_panels[panel].T @ point_panels[panel]

    zeros = xp.zeros((row_count, lattice.point_count), root.dtype)
    return fold_where(xp, is_needed, add_panel, zeros), points
