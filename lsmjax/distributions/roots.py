"""Elementwise roots of decreasing functions, which turn tail probabilities into quantiles.

JAX does not differentiate the search. By the implicit function theorem, the root x of a residual
r(x, parameters) moves by dx = -(dr/dparameters) dparameters / (dr/dx).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from lsmjax.engine.arrays import Array, Tree, namespace
from lsmjax.engine.control_flow import stop_gradient, while_loop, with_custom_jvp

# Takes x and a pytree of parameters. Each entry of its result depends on that entry of x alone.
Residual = Callable[[Array, Tree], Array]

# This ends a search that does not settle.
_MAX_STEPS = 100


class RootSearch(NamedTuple):
    """Where to look for each root.

    Attributes:
        start: A first guess, which has the shape of the roots.
        slope: The residual's slope there, roughly.
        lower: A lower bound on the root.
        upper: An upper bound on the root.
    """

    start: Array
    slope: Array
    lower: Array
    upper: Array


class _SecantState(NamedTuple):
    """The state of a search for roots. Every field but the first is shaped like the roots.

    Attributes:
        step_count: The number of steps taken.
        is_done: Whether each guess has stopped moving, or is NaN.
        x: The latest guess.
        previous_x: The guess before it.
        previous_residual: The residual at that earlier guess.
        lower: The best lower bound so far.
        upper: The best upper bound so far.
    """

    step_count: Array
    is_done: Array
    x: Array
    previous_x: Array
    previous_residual: Array
    lower: Array
    upper: Array


def find_root(residual: Residual, parameters: Tree, search: RootSearch) -> Array:
    """Return the x at which `residual(x, parameters)` falls through zero, or NaN where it is NaN.

    The root can be differentiated in the parameters, so the residual must not close over tracers.
    """
    return _secant_root(residual, parameters, stop_gradient(search))


def _secant_root_jvp(residual: Residual, primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    """Return the root and its tangent, by the implicit function theorem."""
    xp = namespace(primals)
    parameters, search = primals
    parameter_tangents, _ = tangents
    root = _secant_root(residual, parameters, search)
    _, slope = jax.jvp(lambda x: residual(x, parameters), (root,), (xp.ones_like(root),))
    _, change = jax.jvp(lambda moved: residual(root, moved), (parameters,), (parameter_tangents,))
    return root, -change / slope


@with_custom_jvp(_secant_root_jvp, nondiff_argnums=(0,))
def _secant_root(residual: Residual, parameters: Tree, search: RootSearch) -> Array:
    """Find the roots by secant steps, and by bisection where a step would leave the bounds.

    A secant step evaluates the residual once and needs no derivative, so it compiles only once.
    """
    xp = namespace(parameters, search)
    relative_tolerance = float(xp.finfo(search.start.dtype).eps) ** 0.7

    def step(state: _SecantState) -> _SecantState:
        x = state.x
        value = residual(x, parameters)
        lower = xp.where(value > 0, x, state.lower)
        upper = xp.where(value < 0, x, state.upper)

        secant_slope = (value - state.previous_residual) / (x - state.previous_x)
        slope = xp.where(state.step_count == 0, search.slope, secant_slope)
        secant_x = x - value / slope
        is_within_bounds = (secant_x >= lower) & (secant_x <= upper)
        next_x = xp.where(is_within_bounds, secant_x, (lower + upper) / 2)
        # Adding 0 * value passes on a NaN residual, and the negated comparison counts NaN as done.
        next_x = xp.where(state.is_done | (value == 0), x, next_x + 0 * value)
        is_done = ~(xp.abs(next_x - x) > relative_tolerance * xp.abs(x))
        return _SecantState(state.step_count + 1, is_done, next_x, x, value, lower, upper)

    def is_unfinished(state: _SecantState) -> Array:
        return (state.step_count < _MAX_STEPS) & ~state.is_done.all()

    start, _, lower, upper = xp.broadcast_arrays(*search)
    initial_state = _SecantState(
        step_count=xp.asarray(0),
        is_done=xp.zeros_like(start, bool),
        x=start,
        # The first step uses the search's slope, so these two only need the right shape.
        previous_x=start,
        previous_residual=start,
        lower=lower,
        upper=upper,
    )
    return while_loop(xp, is_unfinished, step, initial_state).x


def interior_probability(p: Array) -> Array:
    """Make probabilities safe for a search: 0 and 1 become 1/2, and values outside them NaN."""
    xp = namespace(p)
    is_interior = (p > 0) & (p < 1)
    is_end = (p == 0) | (p == 1)
    return xp.where(is_interior, p, xp.where(is_end, 0.5, xp.nan))


def fill_support_ends(quantile: Array, p: Array, lowest: float) -> Array:
    """Set quantiles to infinity where their upper tail `p` is 0, and to `lowest` where it is 1.

    A NaN quantile, as from invalid df, stays NaN.
    """
    xp = namespace(quantile, p)
    support_end = xp.where(p == 0, xp.inf, lowest)
    is_end = (p == 0) | (p == 1)
    return xp.where(is_end & ~xp.isnan(quantile), support_end, quantile)
