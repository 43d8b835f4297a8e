"""The maximum of normals whose correlations are products of loadings: r[i, j] = l[i] l[j].

Given the common factor the normals are independent, which leaves a one-dimensional integral.
"""

import math
from typing import NamedTuple

import numpy as np

from lsmjax.distributions.elementary import normal_sf
from lsmjax.distributions.quadrature import legendre
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.flow import fold_where, frozen, known, repeats

_INNER_NODES, _OUTER_NODES = 36, 24
_NEGLIGIBLE_DEVIATE = 6.0
# The rule is repeated once more for each of these that the smallest unique spread is below.
_SHARP_SPREADS = (0.45, 0.1, 0.01)


class Panel(NamedTuple):
    """A stretch of the factor's axis, whose nodes crowd towards a step at one end."""

    step: Array
    width: Array
    reach: Array
    nodes: int


def fit_loadings(corr: Array) -> tuple[Array, Array]:
    """The loadings that three rows imply, and the correlations that they leave unexplained."""
    xp = namespace(corr)
    off_diagonal = ~xp.eye(len(corr), dtype=bool)
    corr = xp.where(off_diagonal, corr, 0)
    size = xp.abs(corr)
    first, second = xp.divmod(xp.argmax(size), len(corr))
    third = xp.argmax(size[first] * size[second])
    link, tiny = corr[second, third], _form_tolerance(corr)
    # Two correlated rows alone may share their correlation in any way.
    linked = (xp.abs(link) > tiny) & (size[first, third] > tiny)
    square = corr[first, second] * corr[first, third] / xp.where(linked, link, 1)
    square = xp.where(linked, xp.abs(square), size[first, second])
    anchor = xp.sqrt(xp.where(size[first, second] > tiny, square, 0.25))
    loadings = xp.where(xp.arange(len(corr)) == first, anchor, corr[first] / anchor)
    loadings = xp.clip(loadings, -1, 1)
    return loadings, xp.where(off_diagonal, corr - loadings[:, None] * loadings, 0)


def is_explained(unexplained: Array) -> Array:
    """Whether what `fit_loadings` leaves is little enough for one-factor form."""
    return namespace(unexplained).abs(unexplained).max() < _form_tolerance(unexplained)


def rounding(corr: Array) -> float:
    """The size below which a correlation, or its distance from one, is put down to rounding."""
    return 1e-6 if corr.dtype.itemsize < 8 else 1e-13


def _form_tolerance(corr: Array) -> float:
    """The largest unexplained correlation that still counts as one-factor form."""
    return max(1e-8, 5 * rounding(corr))


def unique_spread(loadings: Array) -> Array:
    """The standard deviation of each normal, given the factor."""
    xp = namespace(loadings)
    return xp.sqrt(xp.maximum((1 - loadings) * (1 + loadings), xp.finfo(loadings.dtype).eps))


def one_factor_sf(w: Array, loadings: Array, active: Array, two_sided: bool) -> Array:
    """P(max > w). The loadings of inactive rows must be zero."""
    xp = namespace(w, loadings)
    fixed_w, fixed_loadings = frozen((w, loadings))
    panels = _panels(fixed_w, fixed_loadings, two_sided)
    parts = 1 + xp.sum(unique_spread(fixed_loadings).min() < xp.array(_SHARP_SPREADS, w.dtype))

    copies = repeats(loadings, active, rounding(loadings))

    def integrate(part: Array) -> Array:
        factor, weights = _nodes(panels, part.astype(w.dtype), parts.astype(w.dtype))

        def include(union: Array, row: Array) -> Array:
            scale, mean = 1 / unique_spread(loadings[row]), loadings[row] * factor
            chance = normal_sf((w - mean) * scale)
            if two_sided:
                chance = chance + normal_sf((w + mean) * scale)
            for _ in range(known(xp, copies[row], 1)):
                union = union + (1 - union) * chance
            return union

        union = fold_where(xp, copies > 0, include, xp.zeros_like(factor))
        return xp.sum(weights * xp.exp(-factor * factor / 2) * union, 0)

    needed = xp.arange(len(_SHARP_SPREADS) + 1) < parts
    total = fold_where(xp, needed, lambda total, part: total + integrate(part), xp.zeros_like(w))
    # Two-sided, the panels cover one of two equal halves.
    return total * (2 if two_sided else 1) / math.sqrt(2 * math.pi)


def _panels(w: Array, loadings: Array, two_sided: bool) -> list[Panel]:
    """Cut the factor's axis at the steps, near w / l, of the most extreme loading of each sign."""
    xp = namespace(w, loadings)
    end = xp.hypot(w, _NEGLIGIBLE_DEVIATE)

    def step(loading: Array) -> tuple[Array, Array]:
        loading = xp.maximum(loading, 1e-9)
        width = xp.clip(2 * unique_spread(loading) / loading, 1e-5, 10)
        return xp.where(loading > 0.1, xp.clip(w / loading, -end, end), end), width

    if two_sided:
        at, width = step(xp.abs(loadings).max())
        return [Panel(at, width, -at, _INNER_NODES), Panel(at, width, end - at, _OUTER_NODES)]
    (rising, rise_width), (falling, fall_width) = step(loadings.max()), step(-loadings.min())
    gap = -falling - rising
    sides = (
        (rising, rise_width, fall_width, gap / 2, xp.where(gap < 0, end, -end)),
        (-falling, fall_width, rise_width, -gap / 2, xp.where(gap < 0, -end, end)),
    )
    panels = []
    for at, width, other_width, inwards, outer_end in sides:
        # A sharp step spills into the panels of a gentle one close by.
        width = xp.minimum(width, xp.hypot(other_width, gap))
        panels.append(Panel(at, width, inwards, _INNER_NODES))
        panels.append(Panel(at, width, outer_end - at, _OUTER_NODES))
    return panels


def _nodes(panels: list[Panel], part: Array, parts: Array) -> tuple[Array, Array]:
    """Nodes and weights, along a new first axis, for one of the equal parts of every panel."""
    xp = namespace(parts)
    counts = [panel.nodes for panel in panels]
    owner = np.repeat(np.arange(len(panels)), counts)
    at, width, reach = xp.array([xp.broadcast_arrays(*panel[:3]) for panel in panels]).swapaxes(
        0, 1
    )
    rule = np.vstack([legendre(count) for count in counts]).astype(at.dtype)
    nodes, weights = rule.T.reshape(2, -1, *[1] * (at.ndim - 1))
    span, width = (xp.arcsinh(reach / width) / parts)[owner], width[owner]
    growth = xp.exp(span * (part + nodes))
    sinh, cosh = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2
    return at[owner] + width * sinh, weights * xp.abs(span) * width * cosh
