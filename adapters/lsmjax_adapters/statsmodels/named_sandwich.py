"""`vcov="HC0"` to `"HC3"`: a sandwich from a fit's own residuals, without a refit."""

import dataclasses
from typing import Any

import numpy as np

from lsmjax.extend import Design, FixedDf, LsmjaxError, Model, Wald, choose, sandwich_gaps
from lsmjax.families.convergence import matrix_of
from lsmjax_adapters.statsmodels.covariance import EXACT_FIT
from lsmjax_adapters.statsmodels.leverage import KINDS, inverse_information, weighted_sandwich


def with_sandwich(
    adapted: Model,
    kind: str | None,
    results: Any,
    design: Design,
    family: Any,
    *,
    keep: np.ndarray | None = None,
    df: float = np.inf,
) -> Model:
    """The model with the named covariance, if one is named. The bread is the expected information.

    Args:
        adapted: The model with the fit's own covariance.
        kind: The user's `vcov=`.
        results: From `results_of`.
        design: From `read_design`.
        family: The statsmodels family, with its link.
        keep: As for `read_design`.
        df: The residual df, which replace those of any clusters, if the fit has t tests.
    """
    if kind is None:
        return adapted
    kind, fitted, rows = choose("covariance", kind, KINDS), adapted.uncertainty, adapted.rows
    if hasattr(results, "constraints"):
        raise LsmjaxError(f"A constrained fit has no {kind} covariance here. Refit with cov_type=.")
    assert isinstance(fitted, Wald)
    if fitted.gaps is EXACT_FIT:
        return adapted
    matrix, response = matrix_of(design), results.model.endog[slice(None) if keep is None else keep]
    mean = family.link.inverse(matrix @ fitted.coef + (0 if rows.offset is None else rows.offset))
    counts = np.ones(rows.count) if rows.frequency is None else rows.frequency
    slope = family.link.deriv(mean)
    prior = np.ones(rows.count) if rows.weights is None else rows.weights
    information = prior / (family.variance(mean) * slope**2)
    score = information * (response - mean) * slope
    vcov = weighted_sandwich(kind, matrix, score, information, information, counts)
    # The model-based covariance only gives the units in which a variance is too small to trust.
    dispersion = np.sum(score**2 / information) / counts.sum()
    gaps = sandwich_gaps(matrix, None, inverse_information(matrix, information) * dispersion)
    is_asymptotic = isinstance(fitted.rule, FixedDf) and np.isinf(fitted.rule.value)
    rule = FixedDf(np.inf if is_asymptotic else df)
    regression = fitted.regression
    if regression is not None:
        other = f"its own sandwich has no small-sample factor; leave out vcov={kind!r}"
        obstacle = None if kind == "HC0" else other
        regression = dataclasses.replace(regression, clusters=None, obstacle=obstacle)
    uncertainty = Wald(fitted.coef, (vcov + vcov.T) / 2, rule, gaps=gaps, regression=regression)
    notes = (*adapted.notes, f"Covariance: the {kind} sandwich")
    return dataclasses.replace(adapted, uncertainty=uncertainty, notes=notes)
