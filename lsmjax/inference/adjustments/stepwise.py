"""Stepwise adjustments of p-values, along the last axis, for the entries marked active."""

from collections.abc import Callable

from lsmjax.distributions.elementary import at_most
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.control_flow import fold
from lsmjax.engine.operations import as_float_arrays, running_max

# A rule maps ascending p-values, their ranks from 1 and the family's size to adjusted p-values.
# The entries past that size are ones.
Rule = Callable[[Array, Array, Array], Array]


def _holm(p: Array, rank: Array, size: Array) -> Array:
    return running_max((size - rank + 1) * p)


def _hochberg(p: Array, rank: Array, size: Array) -> Array:
    return _step_up(namespace(p).maximum(size - rank + 1, 1) * p)


def _benjamini_hochberg(p: Array, rank: Array, size: Array) -> Array:
    return _step_up(namespace(p).maximum(size / rank, 1) * p)


def _benjamini_yekutieli(p: Array, rank: Array, size: Array) -> Array:
    harmonic = ((rank <= size) / rank).sum(-1, keepdims=True)
    return harmonic * _benjamini_hochberg(p, rank, size)


def _hommel(p: Array, rank: Array, size: Array) -> Array:
    """Closed testing with Simes' test, in quadratic time and linear memory.

    The hardest set of j hypotheses to reject has the j largest p-values. With s the Simes p-value
    of that set, a hypothesis is adjusted to the largest, over j, of min(s, j p).
    """
    xp = namespace(p)

    def widen(adjusted: Array, j: Array) -> Array:
        place = rank - (size - j)
        ratios = xp.where((place >= 1) & (place <= j), p / xp.maximum(place, 1), xp.inf)
        hardest = xp.minimum(ratios.min(-1, keepdims=True), p) * j
        return xp.where((j <= size) & (hardest > adjusted), hardest, adjusted)

    return fold(xp, widen, p, rank)


def _step_up(values: Array) -> Array:
    return -running_max(-values, reverse=True)


def _in_order(rule: Rule) -> Callable[[Array, Array], Array]:
    def adjust(p: Array, active: Array) -> Array:
        xp = namespace(p, active)
        p, active = xp.broadcast_arrays(*as_float_arrays(p), active)
        broken = (active & xp.isnan(p)).any(-1, keepdims=True)
        order = xp.argsort(xp.where(active, p, xp.inf))
        ascending = xp.take_along_axis(xp.where(active & ~broken, p, 1), order, -1)
        rank = xp.arange(1, p.shape[-1] + 1, dtype=p.dtype)
        adjusted = at_most(rule(ascending, rank, active.sum(-1, p.dtype, keepdims=True)), 1)
        restored = xp.take_along_axis(adjusted, xp.argsort(order), -1)
        return xp.where(broken, xp.nan, restored)

    return adjust


STEPWISE: dict[str, Callable[[Array, Array], Array]] = {
    "holm": _in_order(_holm),
    "hochberg": _in_order(_hochberg),
    "hommel": _in_order(_hommel),
    "fdr": _in_order(_benjamini_hochberg),
    "BY": _in_order(_benjamini_yekutieli),
}
