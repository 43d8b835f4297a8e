"""B-splines by the Cox-de Boor recurrence, for NumPy and JAX alike."""

import numpy as np

from lsmjax.engine.arrays import Array, namespace

# Rounding may put the data's own extremes this far outside the knots, relative to their range.
_SLACK = 1e-7


def b_splines(x: Array, knots: np.ndarray, degree: int, outside: str = "raise") -> Array:
    """The whole basis. Beyond the knots it is NaN, unless `outside` is clip, extend or zero."""
    # The outer intervals are left open, so that slopes at the boundary are the inner ones.
    starts, ends = knots[:-1].copy(), knots[1:].copy()
    first, last = np.flatnonzero(ends > starts)[[0, -1]]
    starts[first], ends[last] = -np.inf, np.inf
    xp, x, low, high = namespace(x), x[:, None], knots[0], knots[-1]
    if outside == "clip":
        x = xp.where(x < low, low, xp.where(x > high, high, x))
    basis = ((x >= starts) & (x < ends)) * 1.0
    for order in range(1, degree + 1):
        widths = knots[order:] - knots[:-order]
        rise = (x - knots[:-order]) / xp.where(widths > 0, widths, np.inf)
        basis = rise[:, :-1] * basis[:, :-1] + (1 - rise[:, 1:]) * basis[:, 1:]
    if outside != "extend":
        slack = _SLACK * (high - low)
        inside = (x >= low - slack) & (x <= high + slack)
        basis = basis * xp.where(inside, 1.0, 0.0 if outside == "zero" else np.nan)
    return basis
