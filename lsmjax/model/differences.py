"""Slopes of the terms that JAX cannot trace, such as a user's own function in a formula.

A difference quotient (f(x + h) - f(x - h)) / 2h has an error that is a power series in the step h.
Richardson extrapolation combines the quotients at halving steps so as to cancel its leading terms.
"""

from collections.abc import Callable

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.rows import Columns

# The steps run from 2^-5 of the covariate's scale down, through this many halvings.
_FIRST_HALVING = 5
_STEP_COUNT = 14
# How many terms of the error's series are cancelled, at most.
_HIGHEST_ORDER = 5
# The relative error at which a slope counts as settled.
_TOLERANCE = 1e-8
# How many steps to go above and below x. One-sided quotients serve at the ends of a domain.
_CENTRAL = (1, 1)
_FORWARD = (1, 0)
_BACKWARD = (0, 1)

# A function from the predictors' columns to an array of shape (rows, width).
_RowFunction = Callable[[Columns], np.ndarray]


def extrapolated_slope(
    function: _RowFunction, columns: Columns, variable: str, span: float
) -> np.ndarray:
    """Return the derivative of a function's columns in one covariate, row by row.

    Args:
        function: It maps predictors to shape (rows, width), and raises `LsmjaxError` if a row lies
            outside its domain.
        columns: The predictors' values at which to differentiate.
        variable: The name of the covariate.
        span: The range of that covariate in the data, which sizes the steps.

    Returns:
        The slopes, of shape (rows, width). A row whose quotients do not settle is NaN.
    """
    x = np.asarray(columns[variable])
    values = function(columns)
    slopes = np.full(values.shape, np.nan)
    unsettled = np.arange(len(x))
    # A function such as the logarithm varies on the scale of x, which may be far below the span.
    for scales in (np.full(len(x), span), np.where(x == 0, span, np.abs(x))):
        for stencil in (_CENTRAL, _FORWARD, _BACKWARD):
            remaining = {name: column[unsettled] for name, column in columns.items()}
            quotients = _difference_quotients(
                function, remaining, variable, scales[unsettled], stencil, values.shape[1]
            )
            estimates, errors = _extrapolate(quotients, is_central=stencil == _CENTRAL)
            sizes = np.abs(estimates).max(axis=1) + np.abs(values[unsettled]).max(axis=1) / span
            has_settled = errors <= _TOLERANCE * sizes
            slopes[unsettled[has_settled]] = estimates[has_settled]
            unsettled = unsettled[~has_settled]
            if not len(unsettled):
                return slopes
    return slopes


def _difference_quotients(
    function: _RowFunction,
    columns: Columns,
    variable: str,
    scales: np.ndarray,
    stencil: tuple[int, int],
    width: int,
) -> np.ndarray:
    """Return the difference quotients at halving steps, of shape (steps, rows, width).

    Args:
        function: The function to differentiate.
        columns: The predictors' values in each row.
        variable: The covariate to move.
        scales: The length, in each row, of which the steps are fractions.
        stencil: How many steps above x, and how many below it, the function is evaluated.
        width: The number of columns that the function returns.
    """
    x = columns[variable]
    steps_above, steps_below = stencil
    quotients = []
    for halvings in range(_FIRST_HALVING, _FIRST_HALVING + _STEP_COUNT):
        step = scales / 2.0**halvings
        high = x + steps_above * step
        low = x - steps_below * step
        at_high = _evaluate_where_defined(function, {**columns, variable: high}, width)
        at_low = _evaluate_where_defined(function, {**columns, variable: low}, width)
        quotients.append((at_high - at_low) / (high - low)[:, None])
    return np.stack(quotients)


def _evaluate_where_defined(function: _RowFunction, columns: Columns, width: int) -> np.ndarray:
    """Evaluate a function of `width` columns, with NaN in the rows that lie outside its domain.

    One such row makes the whole call fail, so the rows are halved until it is alone.
    """
    row_count = len(next(iter(columns.values())))
    try:
        return function(columns)
    except LsmjaxError:
        if row_count == 1:
            return np.full((1, width), np.nan)
    halves = []
    for half in (slice(row_count // 2), slice(row_count // 2, None)):
        half_columns = {name: column[half] for name, column in columns.items()}
        halves.append(_evaluate_where_defined(function, half_columns, width))
    return np.concatenate(halves)


def _extrapolate(quotients: np.ndarray, is_central: bool) -> tuple[np.ndarray, np.ndarray]:
    """Extrapolate difference quotients to a step of 0, by Neville's tableau.

    Column k of the tableau is T[k][i] = T[k-1][i+1] + (T[k-1][i+1] - T[k-1][i]) / (r^k - 1).
    The ratio r is 2, or 4 for central quotients, whose error has only even powers of the step.

    Args:
        quotients: The quotients at halving steps, of shape (steps, rows, width).
        is_central: Whether they are central quotients.

    Returns:
        For each row, the entry of the tableau that differs least from its two neighbours, of shape
        (rows, width); and that difference, of shape (rows,).
    """
    ratio = 4.0 if is_central else 2.0
    best_entries = quotients[0].copy()
    least_errors = np.full(len(best_entries), np.inf)
    tableau_column = quotients
    for order in range(1, _HIGHEST_ORDER + 1):
        tableau_column = tableau_column[1:] + np.diff(tableau_column, axis=0) / (ratio**order - 1)
        # Smaller steps must agree too, or a jump that the large steps straddle would be missed.
        gaps = np.abs(np.diff(tableau_column, axis=0)).max(axis=2)
        errors = np.maximum(gaps[:-1], gaps[1:])
        for entry, error in zip(tableau_column[1:], errors, strict=False):
            is_better = error < least_errors
            best_entries[is_better] = entry[is_better]
            least_errors[is_better] = error[is_better]
    return best_entries, least_errors
