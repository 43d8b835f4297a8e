"""The B-spline basis, for NumPy and JAX alike."""

import numpy as np

from lsmjax.engine.arrays import Array, namespace

# Rounding may put the data's own extremes this far outside the knots, relative to their range.
_BOUNDARY_TOLERANCE = 1e-7


def b_spline_basis(x: Array, knots: np.ndarray, degree: int, outside: str = "raise") -> Array:
    """Evaluate all the functions of a B-spline basis, by the Cox-de Boor recurrence.

    With knots t, B[i, 0] is the indicator of t[i] <= x < t[i + 1], and

        B[i, k] = w[i, k] B[i, k - 1] + (1 - w[i + 1, k]) B[i + 1, k - 1],

    where w[i, k] = (x - t[i]) / (t[i + k] - t[i]), or 0 if those two knots coincide.

    Args:
        x: The points, of shape (rows,).
        knots: All the knots in order, with each boundary knot `degree + 1` times.
        degree: The degree of the polynomials.
        outside: What to give beyond the boundary knots. "clip" gives the value at the boundary,
            "extend" continues the outer polynomials, "zero" gives 0, and anything else NaN.

    Returns:
        An array of shape (rows, len(knots) - degree - 1).
    """
    xp = namespace(x)
    x = x[:, None]
    low = knots[0]
    high = knots[-1]
    if outside == "clip":
        x = xp.where(x < low, low, xp.where(x > high, high, x))

    # The outer intervals are left open, so that slopes at the boundary are the inner ones.
    starts = knots[:-1].copy()
    ends = knots[1:].copy()
    nonempty_intervals = np.flatnonzero(ends > starts)
    starts[nonempty_intervals[0]] = -np.inf
    ends[nonempty_intervals[-1]] = np.inf

    basis = ((x >= starts) & (x < ends)) * 1.0
    for k in range(1, degree + 1):
        widths = knots[k:] - knots[:-k]
        w = (x - knots[:-k]) / xp.where(widths > 0, widths, np.inf)
        basis = w[:, :-1] * basis[:, :-1] + (1 - w[:, 1:]) * basis[:, 1:]
    if outside == "extend":
        return basis

    tolerance = _BOUNDARY_TOLERANCE * (high - low)
    is_inside = (x >= low - tolerance) & (x <= high + tolerance)
    outside_value = 0.0 if outside == "zero" else np.nan
    return basis * xp.where(is_inside, 1.0, outside_value)
