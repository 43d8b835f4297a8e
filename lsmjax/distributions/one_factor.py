"""The largest of standard normals whose correlations are products of loadings, r[i, j] = l[i] l[j].

Comparisons with one control often have this *one-factor form*. Each normal is then
l[i] Z + s[i] E[i], where the factor Z and the E[i] are independent standard normals, and
s[i]^2 = 1 - l[i]^2. Given Z the normals are independent, which leaves one integral:

    P(max > w) = integral of phi(z) (1 - prod_i Phi((w - l[i] z) / s[i])) dz

As z passes w / l[i], the product takes a *step* of width about s[i] / l[i]. The axis of z is cut
into *panels* at the outermost loadings' steps, and each panel's nodes crowd towards its step.
"""

import math
from typing import NamedTuple

import numpy as np

from lsmjax.distributions.elementary import correlation_rounding, count_sides, normal_sf
from lsmjax.distributions.quadrature import legendre_rule
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.control_flow import concrete_count, fold_where, stop_gradient

# The nodes of a panel that runs from a step towards the centre.
_INNER_NODE_COUNT = 36
# The nodes of a panel that runs from a step to the end of the axis.
_OUTER_NODE_COUNT = 24
# The axis ends where z^2 = w^2 plus the square of this, as the rest of the integral is negligible.
_NEGLIGIBLE_DEVIATE = 6.0
# Sharper steps need more nodes. Every panel gets one more part, with a full set of nodes, for each
# of these that the smallest s[i] is below.
_SHARP_SDS = (0.45, 0.1, 0.01)


class _FactorPanel(NamedTuple):
    """An interval of the factor's axis that starts at a step. Its arrays broadcast against w.

    Attributes:
        start: Where the step is.
        step_width: The distance over which the step rises.
        extent: The signed distance from the start to the other end.
        node_count: The number of quadrature nodes in each part of the panel.
    """

    start: Array
    step_width: Array
    extent: Array
    node_count: int


def fit_loadings(corr: Array) -> tuple[Array, Array]:
    """Find the loadings that (m, m) correlations would have if they were of one-factor form.

    Three strongly correlated rows i, j and k give l[i]^2 = r[i, j] r[i, k] / r[j, k]. Every other
    loading is then its correlation with row i, divided by l[i].

    Returns:
        The (m,) loadings, and the (m, m) correlations less their products, with a zero diagonal.
    """
    xp = namespace(corr)
    is_off_diagonal = ~xp.eye(len(corr), dtype=bool)
    corr = xp.where(is_off_diagonal, corr, 0)
    size = xp.abs(corr)
    tolerance = _one_factor_tolerance(corr)
    i, j = xp.divmod(xp.argmax(size), len(corr))
    k = xp.argmax(size[i] * size[j])

    has_third_row = (xp.abs(corr[j, k]) > tolerance) & (size[i, k] > tolerance)
    squared_loading = corr[i, j] * corr[i, k] / xp.where(has_third_row, corr[j, k], 1)
    # Two correlated rows alone may share their correlation in any way, so they share it equally.
    squared_loading = xp.where(has_third_row, xp.abs(squared_loading), size[i, j])
    # If no rows are correlated, any loading serves for row i.
    anchor_loading = xp.sqrt(xp.where(size[i, j] > tolerance, squared_loading, 0.25))

    loadings = xp.where(xp.arange(len(corr)) == i, anchor_loading, corr[i] / anchor_loading)
    loadings = xp.clip(loadings, -1, 1)
    unexplained = xp.where(is_off_diagonal, corr - loadings[:, None] * loadings, 0)
    return loadings, unexplained


def has_one_factor_form(unexplained: Array) -> Array:
    """Tell whether correlations have one-factor form, from what `fit_loadings` left unexplained."""
    xp = namespace(unexplained)
    return xp.abs(unexplained).max() < _one_factor_tolerance(unexplained)


def _one_factor_tolerance(corr: Array) -> float:
    """Return the largest unexplained correlation that still counts as one-factor form."""
    return max(1e-8, 5 * correlation_rounding(corr))


def conditional_sd(loadings: Array) -> Array:
    """Return each normal's standard deviation given the factor, sqrt(1 - l^2), but never 0."""
    xp = namespace(loadings)
    return xp.sqrt(xp.maximum((1 - loadings) * (1 + loadings), xp.finfo(loadings.dtype).eps))


def one_factor_sf(w: Array, loadings: Array, active: Array, two_sided: bool) -> Array:
    """Return P(max > w) for normals of one-factor form, by quadrature over the factor.

    Args:
        w: Thresholds, of any shape.
        loadings: The (m,) loadings. Those of inactive rows must be zero.
        active: (m,) Booleans that mark the normals in the maximum.
        two_sided: Whether the maximum is of absolute values.
    """
    xp = namespace(w, loadings)
    # The nodes only move the quadrature's error, so no derivative passes through them.
    constant_w, constant_loadings = stop_gradient((w, loadings))
    panels = _place_panels(constant_w, constant_loadings, two_sided)
    smallest_sd = conditional_sd(constant_loadings).min()
    part_count = 1 + xp.sum(smallest_sd < xp.array(_SHARP_SDS, w.dtype))
    multiplicities = _count_equal_loadings(loadings, active)

    def add_part(total: Array, part: Array) -> Array:
        factor, weights = _panel_nodes(panels, part.astype(w.dtype), part_count.astype(w.dtype))
        tail = _tail_given_factor(w, factor, loadings, multiplicities, two_sided)
        return total + xp.sum(weights * xp.exp(-factor * factor / 2) * tail, 0)

    is_needed = xp.arange(len(_SHARP_SDS) + 1) < part_count
    integral = fold_where(xp, is_needed, add_part, xp.zeros_like(w))
    # Two-sided, the panels cover one of two equal halves.
    return integral * count_sides(two_sided) / math.sqrt(2 * math.pi)


def _count_equal_loadings(loadings: Array, active: Array) -> Array:
    """Return how many active rows each row stands for, so that equal loadings are worked on once.

    The first of some equal loadings stands for them all. In JAX each active row stands for itself
    alone, since each loading has a derivative of its own.
    """
    if namespace(loadings, active) is not np:
        return active
    is_equal = (np.abs(loadings - loadings[:, None]) <= correlation_rounding(loadings)) & active
    first_equal_row = is_equal.argmax(axis=1)
    return np.bincount(first_equal_row[active], minlength=len(loadings))


def _tail_given_factor(
    w: Array, factor: Array, loadings: Array, multiplicities: Array, two_sided: bool
) -> Array:
    """Return the probability that any of the normals exceeds w, given the factor.

    Args:
        w: Thresholds, of any shape.
        factor: The factor's values, of shape (nodes, *w.shape), which the result has too.
        loadings: The (m,) loadings.
        multiplicities: How many normals each loading stands for.
        two_sided: Whether absolute values are compared with w.
    """
    xp = namespace(w, loadings)

    def include_row(any_exceeds: Array, row: Array) -> Array:
        inverse_sd = 1 / conditional_sd(loadings[row])
        mean = loadings[row] * factor
        row_exceeds = normal_sf((w - mean) * inverse_sd)
        if two_sided:
            row_exceeds = row_exceeds + normal_sf((w + mean) * inverse_sd)
        # Unlike 1 less a product, this form keeps its relative accuracy in the far tail.
        for _ in range(concrete_count(xp, multiplicities[row], if_traced=1)):
            any_exceeds = any_exceeds + (1 - any_exceeds) * row_exceeds
        return any_exceeds

    return fold_where(xp, multiplicities > 0, include_row, xp.zeros_like(factor))


def _place_panels(w: Array, loadings: Array, two_sided: bool) -> list[_FactorPanel]:
    """Cut the factor's axis at the steps, near w / l, of the most extreme loading of each sign.

    Each step has an inner and an outer panel. Two-sided, the integrand is even, so only the
    positive half of the axis is covered.
    """
    xp = namespace(w, loadings)
    axis_end = xp.hypot(w, _NEGLIGIBLE_DEVIATE)
    if two_sided:
        step, width = _locate_step(w, xp.abs(loadings).max(), axis_end)
        return [
            _FactorPanel(step, width, -step, _INNER_NODE_COUNT),
            _FactorPanel(step, width, axis_end - step, _OUTER_NODE_COUNT),
        ]

    # The integrand rises at the step of the largest loading, and falls at that of the smallest.
    rise, rise_width = _locate_step(w, loadings.max(), axis_end)
    mirrored_fall, fall_width = _locate_step(w, -loadings.min(), axis_end)
    fall = -mirrored_fall
    gap = fall - rise
    end_beyond_rise = xp.where(gap < 0, axis_end, -axis_end)
    end_beyond_fall = -end_beyond_rise
    # A sharp step spills into the panels of a gentle one close by.
    width_at_rise = xp.minimum(rise_width, xp.hypot(fall_width, gap))
    width_at_fall = xp.minimum(fall_width, xp.hypot(rise_width, gap))
    return [
        _FactorPanel(rise, width_at_rise, gap / 2, _INNER_NODE_COUNT),
        _FactorPanel(rise, width_at_rise, end_beyond_rise - rise, _OUTER_NODE_COUNT),
        _FactorPanel(fall, width_at_fall, -gap / 2, _INNER_NODE_COUNT),
        _FactorPanel(fall, width_at_fall, end_beyond_fall - fall, _OUTER_NODE_COUNT),
    ]


def _locate_step(w: Array, loading: Array, axis_end: Array) -> tuple[Array, Array]:
    """Return the position and the width of the step of a positive loading.

    A loading that is small or negative has no step to speak of, so it is put at the axis's end.
    """
    xp = namespace(w, loading)
    loading = xp.maximum(loading, 1e-9)
    width = xp.clip(2 * conditional_sd(loading) / loading, 1e-5, 10)
    position = xp.where(loading > 0.1, xp.clip(w / loading, -axis_end, axis_end), axis_end)
    return position, width


def _panel_nodes(panels: list[_FactorPanel], part: Array, part_count: Array) -> tuple[Array, Array]:
    """Return the quadrature nodes and weights for one of the equal parts of every panel.

    The rule is Gauss-Legendre in u, where z = start + step_width * sinh(u), and the parts are equal
    in u.

    Returns:
        The nodes and the weights, each of shape (nodes, *w.shape).
    """
    xp = namespace(part_count)
    node_counts = [panel.node_count for panel in panels]
    panel_of_node = np.repeat(np.arange(len(panels)), node_counts)
    geometry = [
        xp.broadcast_arrays(panel.start, panel.step_width, panel.extent) for panel in panels
    ]
    starts, widths, extents = xp.array(geometry).swapaxes(0, 1)

    rule = np.vstack([legendre_rule(count) for count in node_counts]).astype(starts.dtype)
    threshold_axes = [1] * (starts.ndim - 1)
    nodes, weights = rule.T.reshape(2, -1, *threshold_axes)

    part_length = (xp.arcsinh(extents / widths) / part_count)[panel_of_node]
    width = widths[panel_of_node]
    exp_u = xp.exp(part_length * (part + nodes))
    sinh_u = (exp_u - 1 / exp_u) / 2
    cosh_u = (exp_u + 1 / exp_u) / 2
    return starts[panel_of_node] + width * sinh_u, weights * xp.abs(part_length) * width * cosh_u
