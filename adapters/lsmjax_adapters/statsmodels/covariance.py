"""Making a `Wald` of a fit's estimates, covariance and df, and refusing one that is unusable.

statsmodels reports finite standard errors even where it has inverted a singular matrix. The checks
here catch such cases before they reach a table.
"""

from typing import Any

import numpy as np

from lsmjax.extend import Design, FixedDf, Gaps, LsmjaxError, Wald, warn
from lsmjax.families.convergence import (
    MAX_CONDITION,
    MAX_SANDWICH_CONDITION,
    check_conditioning,
    design_matrix_of,
)
from lsmjax_adapters.statsmodels.gaps import EXACT_FIT, find_gaps
from lsmjax_adapters.statsmodels.regression import read_regression
from lsmjax_adapters.statsmodels.results import (
    is_robust,
    read_covariance,
    read_parameters,
    underlying_results,
)

# Past this much cancellation in x'Vx, a standard error keeps fewer than four digits.
_MAX_CANCELLATION = 1e12
# Coefficients this much larger than their fitted values come from dividing by rounding error.
_MAX_COEFFICIENT_INFLATION = 1e9
# A full-rank design whose condition number is under this needs neither of those tests.
_MAX_SAFE_CONDITION = 1e4
# The covariances that neither count the rows nor estimate a scale from them.
_COV_TYPES_FREE_OF_COUNTS = ("HC0", "HC2", "HC3", "FIXED SCALE", "FIXED_SCALE")
# A variance this far from that of the Hessian's true inverse, as a share, is spoilt.
_INVERSE_TOLERANCE = 1e-2
# The covariances, other than the default, that are no sandwiches.
_MODEL_BASED_COV_TYPES = ("NAIVE", "FIXED SCALE", "FIXED_SCALE")


def read_wald(
    results: Any,
    design: Design,
    df: float = np.inf,
    *,
    extra_count: int = 0,
    row_mask: np.ndarray | None = None,
    vcov: np.ndarray | None = None,
    vcov_factor: float = 1.0,
    gaps: Gaps | None = None,
    family: Any = None,
) -> Wald:
    """Return the coefficients of the design's columns, with the covariance that the fit reports.

    Args:
        results: The unwrapped results.
        design: The fit's design.
        df: The degrees of freedom of its tests. A fit that has none is refused.
        extra_count: How many other parameters follow, such as a dispersion. They are left out.
        row_mask: Which of the fit's rows the design has. By default, all.
        vcov: A covariance in place of the fit's.
        vcov_factor: What to multiply the covariance by.
        gaps: Why some functions have no variance, if the caller knows. `EXACT_FIT` makes the
            covariance 0. By default, the gaps are those of any constraints or sandwich.
        family: The statsmodels family, if the fit solves a GLM's estimating equations. lsmjax can
            then refit it without statsmodels.
    """
    width = len(design.terms.names)
    coef = read_parameters(results, (width + extra_count,))[:width]
    if not df > 0:
        raise LsmjaxError(
            "The fit has no residual degrees of freedom, so it has no standard errors. Fit a "
            "model with fewer terms."
        )
    rule = FixedDf(float(df))
    regression = None
    if family is not None:
        regression = read_regression(results, family, row_mask)
    if gaps is EXACT_FIT:
        return Wald(coef, np.zeros((width, width)), rule, gaps=gaps, regression=regression)

    if vcov is None:
        vcov = read_covariance(results)
    vcov = vcov[:width, :width]
    if gaps is None:
        gaps = find_gaps(results, design, width, row_mask=row_mask)
    _check_rounding(design, vcov, coef)
    check_fit_conditioning(results, design)
    if gaps is not None:  # Rounding can leave a sandwich that is all but zero lopsided.
        vcov = (vcov + vcov.T) / 2
    return Wald(coef, vcov * vcov_factor, rule, gaps=gaps, regression=regression)


def has_survived_rounding(design: Design, vcov: np.ndarray, coef: np.ndarray) -> bool:
    """Tell whether a design's coefficients and their covariance are more than rounding error."""
    null_space = design.null_space
    if not null_space.nullity and null_space.condition < _MAX_SAFE_CONDITION:
        return True
    matrix = design_matrix_of(design)
    size_of_terms = np.linalg.norm(null_space.lengths * coef)
    size_of_fitted_values = np.linalg.norm(matrix @ coef)
    if size_of_terms > _MAX_COEFFICIENT_INFLATION * size_of_fitted_values > 0:
        return False
    # These add up to the total variance of the fitted values, which any valid inverse gets right.
    summands = (matrix.T @ matrix) * vcov
    return bool(np.abs(summands).sum() <= _MAX_CANCELLATION * abs(summands.sum()))


def _check_rounding(design: Design, vcov: np.ndarray, coef: np.ndarray) -> None:
    """Refuse a covariance of the design's coefficients that rounding has made meaningless."""
    if not np.isfinite(vcov).all():
        return  # `Wald` refuses it, with a message of its own.
    if has_survived_rounding(design, vcov, coef):
        return
    if design.null_space.nullity:
        raise LsmjaxError(
            "The design is rank-deficient, and this fit's covariance is unusable because it "
            "inverts a singular matrix. Remove the redundant terms, empty cells or unused "
            "categories, or refit by OLS or GLM with the default method and covariance."
        )
    raise LsmjaxError(
        "The design's columns are so nearly collinear that the fit's covariance has lost its "
        "precision. Centre and scale the covariates, as with center(x), and refit."
    )


def check_fit_conditioning(results: Any, design: Design) -> None:
    """Refuse a fit whose design is too ill-conditioned for its kind of covariance."""
    is_sandwich = (
        is_robust(results)
        and underlying_results(results).cov_type.upper() not in _MODEL_BASED_COV_TYPES
    )
    check_conditioning(design, MAX_SANDWICH_CONDITION if is_sandwich else MAX_CONDITION)
    lengths = design.null_space.lengths
    lengths = lengths[lengths > 0]
    # This bounds the condition number of the columns in their own units.
    unscaled_condition = (
        design.null_space.condition * lengths.max(initial=0) / lengths.min(initial=np.inf)
    )
    if unscaled_condition > MAX_CONDITION and has_spoilt_inverse(results):
        raise LsmjaxError(
            "The covariates' sizes are so unequal that statsmodels lost its precision in inverting "
            "the Hessian. Centre and scale them, as with standardize(x), and refit."
        )


def has_spoilt_inverse(results: Any) -> bool:
    """Tell whether a likelihood fit's model-based covariance is not the inverse of its Hessian.

    After any optimiser but Newton's, statsmodels inverts the Hessian by its eigenvalues, without
    scaling it. That fails quietly if the columns' sizes differ by many orders of magnitude.
    """
    results = underlying_results(results)
    optimizer = getattr(results, "mle_settings", {}).get("optimizer", "newton")
    reported = results.normalized_cov_params
    if optimizer == "newton" or reported is None or hasattr(results.model, "family"):
        return False
    with np.errstate(all="ignore"):
        information = -results.model.hessian(np.ravel(results.params, order="F"))
    if not (np.isfinite(information).all() and information.diagonal().all()):
        return False
    scale = np.sqrt(np.abs(information.diagonal()))
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    if eigenvalues[0] <= 0:  # Such a fit is not at a maximum, which other checks report.
        return False
    variances = (eigenvectors**2 / eigenvalues).sum(axis=1) / scale**2
    return not np.allclose(np.diag(reported), variances, rtol=_INVERSE_TOLERANCE, atol=0)


def check_rank(design: Design, rank: int) -> None:
    """Refuse a fit for which statsmodels, whose test depends on units, found another rank."""
    if rank != design.rank:
        raise LsmjaxError(
            f"statsmodels took the design's rank to be {rank}, but it is {design.rank}, so the "
            "fit's estimates and covariance are unusable. Rescale or centre covariates that are "
            "very large or very small, remove redundant terms, and refit by the default method."
        )


def check_zero_weights(results: Any) -> None:
    """Refuse a fit with rows of zero weight, if its robust covariance has counted those rows."""
    results = underlying_results(results)
    if is_robust(results) and results.cov_type.upper() not in _COV_TYPES_FREE_OF_COUNTS:
        raise LsmjaxError(
            f"The {results.cov_type} covariance counts the rows of zero weight as observations. "
            "Remove those rows, and refit."
        )


def warn_of_uncorrected_sandwich(results: Any) -> None:
    """Warn if a fit asked for HC1, HC2 or HC3, which statsmodels has for least squares alone."""
    kind = getattr(results, "cov_type", "").upper()
    if kind in ("HC1", "HC2", "HC3"):
        warn(
            f"statsmodels gives this {type(results.model).__name__} fit HC0 in place of {kind}, "
            "without any correction for a small sample. Ask for HC0 or, for Logit, Probit or "
            f"Poisson, fit without cov_type and give lsmjax vcov={kind!r}."
        )
