"""Two estimators of the tail of the largest of some normals, each of its whole curve at once.

One samples directions and integrates the radius exactly, which is best in absolute terms. The other
conditions on which normal is the largest, which keeps its relative accuracy however far out. Each
reduces its points to a histogram, and a matrix of chances turns that into the curve.
"""

import numpy as np

from lsmjax.distributions.elementary import normal_sf
from lsmjax.distributions.one_factor import rounding
from lsmjax.distributions.student import LARGEST_DEVIATE
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.constants import remembered
from lsmjax.engine.flow import differentiated_by
from lsmjax.engine.operations import totals

BINS = 1536
# A radius is taken to be at most this much above the root of its dimension.
RADIUS_MARGIN = 7
_RADII = 4096


def direction_counts(values: Array, points: Array, two_sided: bool) -> Array:
    """The histogram of the largest of (m, n) values, per unit length of their (rank, n) points."""
    xp = namespace(values)
    scale = 1 / xp.sqrt(xp.maximum(xp.sum(points * points, 0), 1e-20))
    # A direction and its opposite come at the price of one.
    ends = _largest(xp.abs(values) if two_sided else xp.stack([values, -values], 1))
    # Bins narrow towards zero, where the chance jumps. The root is signed and smooth.
    position = ends * scale / xp.sqrt(xp.sqrt((ends * scale) ** 2 + 1e-12))
    return _histogram(position if two_sided else (position + 1) / 2, 1 / ends.size)


@remembered
def direction_chances(w: Array, rank: Array, two_sided: bool) -> Array:
    """For each w and bin, the chance that the radius of `rank` normals carries the bin past w."""
    xp, rank = namespace(w, rank), rank.astype(w.dtype)
    edges = xp.linspace(0 if two_sided else -1, 1, BINS + 1, dtype=w.dtype)
    maximum, longest = edges * xp.abs(edges), xp.sqrt(rank) + RADIUS_MARGIN
    radii = (xp.arange(_RADII, dtype=w.dtype) + 0.5) * (longest / _RADII)
    density = xp.exp((rank - 1) / 2 * xp.log(radii**2 / rank) + (rank - radii**2) / 2)
    tails = xp.append(xp.cumsum(density[::-1])[::-1], 0) / density.sum()
    needed = w[:, None] / xp.where(maximum == 0, 1e-9, maximum)
    position = xp.clip(needed / longest, 0, 1) * _RADII
    below = xp.minimum(position.astype(np.int32), _RADII - 1)
    beyond = tails[below] + (position - below) * (tails[below + 1] - tails[below])
    return xp.where(maximum < 0, 1 - beyond, beyond)


def threshold_counts(
    values: Array, own: Array, slope: Array, others: Array, two_sided: bool
) -> Array:
    """The histogram of the threshold above which a chosen normal is the largest.

    The residuals of the others on it are independent of it, and fix that threshold.

    Args:
        values: (m, n) all the normals.
        own: (n,) the chosen one.
        slope: Its correlations with them all, for each point or for all alike.
        others: Which of them are the others, likewise.
    """
    xp, tiny = namespace(values), rounding(values)
    residuals = values - slope * own
    thresholds = residuals * (1 / xp.maximum(1 - slope, tiny))
    if two_sided:
        thresholds = xp.maximum(thresholds, -residuals * (1 / xp.maximum(1 + slope, tiny)))
    threshold = _largest(xp.where(others, thresholds, 0))
    return _histogram(threshold / LARGEST_DEVIATE, 1 / len(own))


def threshold_chances(w: Array, two_sided: bool) -> Array:
    """For each w and bin, the chance that one normal passes both."""
    xp = namespace(w)
    edges = xp.linspace(0, LARGEST_DEVIATE, BINS + 1, dtype=w.dtype)
    return (2 if two_sided else 1) * xp.minimum(normal_sf(w)[:, None], normal_sf(edges))


def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    xp = namespace(primals)
    # JAX's own rule finds the maximum by equality: NaN, if XLA recomputes and rounds it otherwise.
    where = xp.argmax(primals[0], 0, keepdims=True)
    return _largest(primals[0]), xp.take_along_axis(tangents[0], where, 0)[0]


@differentiated_by(_largest_jvp)
def _largest(values: Array) -> Array:
    """The maximum along the first axis."""
    return values.max(0)


def _histogram(position: Array, weight: float) -> Array:
    """Share each weight between the two nearest of the edges from 0 to 1, which is continuous."""
    xp = namespace(position)
    position = xp.clip(position, 0, 1) * BINS
    below = xp.minimum(position.astype(np.int32), BINS - 1)
    upper = (position - below) * weight
    return totals(below, weight - upper, BINS + 1) + totals(below + 1, upper, BINS + 1)
