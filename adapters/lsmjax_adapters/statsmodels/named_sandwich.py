"""The option `vcov="HC0"` to `"HC3"`: a sandwich from a fit's own residuals, without a refit."""

import dataclasses
from typing import Any

import numpy as np

from lsmjax.extend import Design, FixedDf, LsmjaxError, Model, Rows, Wald, choose, sandwich_gaps
from lsmjax.families.convergence import design_matrix_of
from lsmjax_adapters.statsmodels.design import select_rows
from lsmjax_adapters.statsmodels.gaps import EXACT_FIT
from lsmjax_adapters.statsmodels.leverage import SANDWICH_KINDS, glm_sandwich, inverse_information


def apply_named_sandwich(
    adapted: Model,
    kind: str | None,
    results: Any,
    design: Design,
    family: Any,
    *,
    row_mask: np.ndarray | None = None,
    residual_df: float = np.inf,
) -> Model:
    """Return a model with the named sandwich, whose bread is the expected information.

    Args:
        adapted: The model with the fit's own covariance.
        kind: The user's `vcov=`. If it is None, the model is returned as it is.
        results: The unwrapped results.
        design: The fit's design.
        family: The statsmodels family whose estimating equations the fit solves, with its link.
        row_mask: Which of the fit's rows the design has. By default, all.
        residual_df: The residual df, which replace those of any clusters, if the fit has t tests.
    """
    if kind is None:
        return adapted
    kind = choose("covariance", kind, SANDWICH_KINDS)
    if hasattr(results, "constraints"):
        raise LsmjaxError(f"A constrained fit has no {kind} covariance here. Refit with cov_type=.")
    assert adapted.uncertainty is not None
    wald = adapted.uncertainty.as_wald("A sandwich")
    if wald.gaps is EXACT_FIT:
        return adapted

    rows = adapted.rows
    matrix = design_matrix_of(design)
    response = select_rows(results.model.endog, row_mask)
    frequency = np.ones(rows.count) if rows.frequency is None else rows.frequency
    score, information = _score_and_information(family, rows, matrix @ wald.coef, response)
    vcov = glm_sandwich(kind, matrix, score, information, information, frequency)
    # The model-based covariance only gives the units in which a variance is too small to trust.
    dispersion = np.sum(score**2 / information) / frequency.sum()
    gaps = sandwich_gaps(matrix, None, inverse_information(matrix, information) * dispersion)

    is_asymptotic = isinstance(wald.rule, FixedDf) and np.isinf(wald.rule.value)
    rule = FixedDf(np.inf if is_asymptotic else residual_df)
    regression = wald.regression
    if regression is not None:
        # The allowance for random covariates is a sandwich too, which can match HC0 alone.
        obstacle = None
        if kind != "HC0":
            obstacle = f"its own sandwich has no small-sample factor; leave out vcov={kind!r}"
        regression = dataclasses.replace(regression, clusters=None, obstacle=obstacle)
    uncertainty = Wald(wald.coef, (vcov + vcov.T) / 2, rule, gaps=gaps, regression=regression)
    notes = (*adapted.notes, f"Covariance: the {kind} sandwich")
    return dataclasses.replace(adapted, uncertainty=uncertainty, notes=notes)


def _score_and_information(
    family: Any, rows: Rows, linear_predictors: np.ndarray, response: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate each row's log-likelihood in its linear predictor, for a dispersion of 1.

    Args:
        family: The statsmodels family, with variance function V and link g.
        rows: The rows, with their weights w and offsets.
        linear_predictors: Each row's, without its offset.
        response: Each row's response y.

    Returns:
        The score, w (y - mean) / (V g'), and the expected information, w / (V g'^2).
    """
    offset = 0 if rows.offset is None else rows.offset
    weights = np.ones(rows.count) if rows.weights is None else rows.weights
    mean = family.link.inverse(linear_predictors + offset)
    link_slope = family.link.deriv(mean)
    information = weights / (family.variance(mean) * link_slope**2)
    return information * (response - mean) * link_slope, information
