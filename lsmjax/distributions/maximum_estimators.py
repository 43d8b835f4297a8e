"""Two Monte Carlo estimators of P(max > w), for the largest of some correlated standard normals.

Each estimates the whole curve over w at once. It reduces its sample points to a histogram, and a
matrix of probabilities, with a row for each w and a column for each edge of the histogram, turns
that into the curve. In the two-sided case the maximum is of absolute values.

*By direction.* The normals are L z, for independent standard normals z. Their maximum is the radius
|z| times the maximum in the direction z / |z|. Directions are sampled, and the radius is integrated
exactly. This is the better estimator in absolute terms.

*By threshold.* P(max > w) is the sum over i of P(X_i > w, and X_i is the largest). Given the
residuals of the other normals on X_i, it is the largest once it passes a threshold. Thresholds are
sampled, and X_i is integrated exactly. This keeps its relative accuracy however far out w is.
"""

import numpy as np

from lsmjax.distributions.elementary import correlation_rounding, count_sides, normal_sf
from lsmjax.distributions.student import MAX_DEVIATE
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.constants import cache_constants
from lsmjax.engine.control_flow import with_custom_jvp
from lsmjax.engine.operations import sum_by_index

# The bins of a histogram. Its weights lie on their edges, of which there is one more.
BIN_COUNT = 1536
# A radius is taken to be at most this much above the square root of its dimension.
RADIUS_MARGIN = 7
# The radii at which the tail of the radius is tabulated.
_RADIUS_COUNT = 4096


def direction_histogram(normals: Array, points: Array, two_sided: bool) -> Array:
    """Return the (BIN_COUNT + 1,) histogram of the largest normal in each point's direction.

    Args:
        normals: The (m, n) correlated normals at n points.
        points: The (rank, n) independent normals that they were made from.
        two_sided: Whether the maximum is of absolute values.
    """
    xp = namespace(normals)
    inverse_radius = 1 / xp.sqrt(xp.maximum(xp.sum(points * points, 0), 1e-20))
    # One-sided, a direction and its opposite come at the price of one.
    maxima = _largest(xp.abs(normals) if two_sided else xp.stack([normals, -normals], 1))
    unit_maxima = maxima * inverse_radius
    # The bins are even in a smooth, signed square root. So they narrow towards zero, where the
    # probability jumps.
    position = unit_maxima / xp.sqrt(xp.sqrt(unit_maxima**2 + 1e-12))
    if not two_sided:
        position = (position + 1) / 2
    return _histogram(position, 1 / maxima.size)


@cache_constants
def direction_probabilities(w: Array, rank: Array, two_sided: bool) -> Array:
    """Return P(R u > w) for each w, and each edge u of the histogram of directions.

    Args:
        w: A vector of thresholds.
        rank: The number of independent normals, whose radius R has the chi distribution.
        two_sided: Whether the maximum is of absolute values, so that no edge is negative.

    Returns:
        A matrix of shape (len(w), BIN_COUNT + 1).
    """
    xp = namespace(w, rank)
    rank = rank.astype(w.dtype)
    first_edge = 0 if two_sided else -1
    edges = xp.linspace(first_edge, 1, BIN_COUNT + 1, dtype=w.dtype)
    unit_maxima = edges * xp.abs(edges)

    # Tabulate the upper tail of the radius by the midpoint rule.
    max_radius = xp.sqrt(rank) + RADIUS_MARGIN
    radii = (xp.arange(_RADIUS_COUNT, dtype=w.dtype) + 0.5) * (max_radius / _RADIUS_COUNT)
    density = xp.exp((rank - 1) / 2 * xp.log(radii**2 / rank) + (rank - radii**2) / 2)
    tails = xp.append(xp.cumsum(density[::-1])[::-1], 0) / density.sum()

    # Interpolate it linearly at the radius w / u.
    needed_radius = w[:, None] / xp.where(unit_maxima == 0, 1e-9, unit_maxima)
    position = xp.clip(needed_radius / max_radius, 0, 1) * _RADIUS_COUNT
    below = xp.minimum(position.astype(np.int32), _RADIUS_COUNT - 1)
    radius_tail = tails[below] + (position - below) * (tails[below + 1] - tails[below])
    return xp.where(unit_maxima < 0, 1 - radius_tail, radius_tail)


def threshold_histogram(
    normals: Array, candidate: Array, correlations: Array, is_rival: Array, two_sided: bool
) -> Array:
    """Return the (BIN_COUNT + 1,) histogram of the value above which one normal is the largest.

    A rival is r X + e, where X is the candidate, r is their correlation, and the residual e is
    independent of X. So X exceeds that rival when X > e / (1 - r).

    Args:
        normals: All the (m, n) normals at n points.
        candidate: The (n,) normal X at each point.
        correlations: Its correlations with them all: (m, n), or (m, 1) if the points share them.
        is_rival: Which normals it must exceed, shaped like the correlations.
        two_sided: Whether it must exceed their absolute values.
    """
    xp = namespace(normals)
    min_gap = correlation_rounding(normals)
    residuals = normals - correlations * candidate
    thresholds = residuals * (1 / xp.maximum(1 - correlations, min_gap))
    if two_sided:
        thresholds = xp.maximum(
            thresholds, -residuals * (1 / xp.maximum(1 + correlations, min_gap))
        )
    threshold = _largest(xp.where(is_rival, thresholds, 0))
    return _histogram(threshold / MAX_DEVIATE, 1 / len(candidate))


def threshold_probabilities(w: Array, two_sided: bool) -> Array:
    """Return the probability that one normal exceeds both a w and an edge of the histogram.

    Returns:
        A matrix of shape (len(w), BIN_COUNT + 1), for the histogram of thresholds.
    """
    xp = namespace(w)
    edges = xp.linspace(0, MAX_DEVIATE, BIN_COUNT + 1, dtype=w.dtype)
    return count_sides(two_sided) * xp.minimum(normal_sf(w)[:, None], normal_sf(edges))


def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Return the maximum along the first axis, and the tangent of the entry that attains it."""
    xp = namespace(primals)
    (values,) = primals
    (value_tangents,) = tangents
    # JAX's own rule finds the maximum by equality: NaN, if XLA recomputes and rounds it otherwise.
    position = xp.argmax(values, 0, keepdims=True)
    return _largest(values), xp.take_along_axis(value_tangents, position, 0)[0]


@with_custom_jvp(_largest_jvp)
def _largest(values: Array) -> Array:
    """Return the maximum along the first axis."""
    return values.max(0)


def _histogram(position: Array, weight: float) -> Array:
    """Add `weight` for each position, on BIN_COUNT + 1 evenly spaced edges from 0 to 1.

    The two nearest edges share it, so that the histogram is continuous in the positions.
    """
    xp = namespace(position)
    position = xp.clip(position, 0, 1) * BIN_COUNT
    lower_edge = xp.minimum(position.astype(np.int32), BIN_COUNT - 1)
    upper_weight = (position - lower_edge) * weight
    on_lower_edges = sum_by_index(lower_edge, weight - upper_weight, BIN_COUNT + 1)
    on_upper_edges = sum_by_index(lower_edge + 1, upper_weight, BIN_COUNT + 1)
    return on_lower_edges + on_upper_edges
