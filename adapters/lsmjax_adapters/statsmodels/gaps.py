"""Finding where a fit's covariance gives some function of the coefficients no real variance.

That happens if the model fits exactly, if constraints fix a function, or if a sandwich has too few
clusters or residuals to see its error. A `Gaps` holds the reason, which a table then gives in
place of a standard error that is only rounding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsmjax.extend import Design, Gaps, sandwich_gaps
from lsmjax.families.convergence import design_matrix_of
from lsmjax_adapters.statsmodels.design import select_rows
from lsmjax_adapters.statsmodels.results import (
    is_robust,
    read_covariance,
    read_parameters,
    underlying_results,
)

# Residuals of this share of the response's size are its rounding error.
RESIDUAL_ROUNDING = 1e-13
# Terms that cancel may raise the squared rounding error by at most this factor.
_MAX_CANCELLATION_ALLOWANCE = 1e8
_CONSTRAINED_CAUSE = (
    "The fit's constraints fix some combination of the coefficients. Test contrasts that they "
    "leave free, or write the smaller model as a formula."
)
EXACT_FIT = Gaps(
    "The model reproduces its response exactly, so there is no residual variance. Check that the "
    "response is not constant, or a function of the predictors."
)


def find_gaps(
    results: Any,
    design: Design,
    width: int,
    *,
    row_mask: np.ndarray | None = None,
    starts: Sequence[int] = (0,),
    has_baseline: bool = False,
) -> Gaps | None:
    """Return the gaps that constraints or a sandwich leave, or None if the fit has neither.

    Args:
        results: The unwrapped results.
        design: The fit's design.
        width: How many of the fit's leading parameters the adapter keeps.
        row_mask: Which of the fit's rows the design has. By default, all.
        starts: Where the design's coefficients begin among the parameters, for each equation.
        has_baseline: Whether something outside the coefficients takes the place of an intercept.
    """
    if underlying_results(results) is not results:
        return constraint_gaps(design, read_covariance(results)[:width, :width])
    if not is_robust(results):
        return None
    cov_type = results.cov_type.lower()
    is_clustered = cov_type.startswith("cluster")
    if not is_clustered and not cov_type.startswith("h"):  # HC0 to HC3, and the HAC kinds.
        return None

    matrix = design_matrix_of(design)
    clusters = None
    if is_clustered:
        clusters = select_rows(np.asarray(results.cov_kwds["groups"]), row_mask)
        # GLSAR loses its first rows to the lags.
        matrix = matrix[-len(clusters) :]
    model_based = np.asarray(results.normalized_cov_params)[:width, :width] * results.scale
    return sandwich_gaps(matrix, clusters, model_based, starts, has_baseline)


def constraint_gaps(design: Design, vcov: np.ndarray) -> Gaps:
    """Return the gaps of a constrained fit, whose covariance `vcov` gives their units."""
    reference = sandwich_gaps(design_matrix_of(design), None, vcov).reference
    return Gaps(_CONSTRAINED_CAUSE, imposed=True, reference=reference)


def exact_fit_gaps(results: Any, design: Design, row_mask: np.ndarray | None = None) -> Gaps | None:
    """Return `EXACT_FIT` if the residuals of the rows that count are only rounding, else None."""
    model = results.model
    coef = read_parameters(results, (len(design.terms.names),))
    response = select_rows(model.endog, row_mask)
    fitted_values = select_rows(np.asarray(underlying_results(results).fittedvalues), row_mask)
    residuals = response - fitted_values

    squared_size = response @ response
    is_linear = not hasattr(model, "family")
    if is_linear:
        # Terms that cancel one another add their own rounding.
        term_sizes = design.null_space.lengths * coef
        largest_size = max(term_sizes @ term_sizes, squared_size)
        squared_size = min(largest_size, _MAX_CANCELLATION_ALLOWANCE * squared_size)
    if residuals @ residuals <= RESIDUAL_ROUNDING**2 * squared_size:
        return EXACT_FIT
    return None
