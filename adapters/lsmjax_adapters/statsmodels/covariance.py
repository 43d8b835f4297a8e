"""The estimates, covariance and degrees of freedom of statsmodels results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsmjax.extend import (
    Design,
    FixedDf,
    Gaps,
    LsmjaxError,
    UnsupportedError,
    Wald,
    sandwich_gaps,
    warn,
)
from lsmjax.families.convergence import matrix_of
from lsmjax_adapters.statsmodels.regression import regression_of

# Past this much cancellation in x'Vx, a standard error keeps fewer than four digits.
_MOST_CANCELLATION = 1e12
# Coefficients this much larger than their fitted values come from dividing by rounding error.
_MOST_INFLATION = 1e9
_WELL_CONDITIONED = 1e4
# The covariances that neither count the rows nor estimate a scale from them.
_FREE_OF_COUNTS = ("HC0", "HC2", "HC3", "FIXED SCALE", "FIXED_SCALE")
# Residuals of this share of the fitted values are their rounding error.
EXACT = 1e-13
_CONSTRAINED = (
    "The fit's constraints fix some combination of the coefficients. Test contrasts that they "
    "leave free, or write the smaller model as a formula."
)
EXACT_FIT = Gaps(
    "The model reproduces its response exactly, so there is no residual variance. Check that the "
    "response is not constant, or a function of the predictors."
)


def wald(
    results: Any,
    design: Design,
    df: float = np.inf,
    *,
    extra: int = 0,
    rescale: float = 1.0,
    keep: np.ndarray | None = None,
    vcov: np.ndarray | None = None,
    gaps: Gaps | None = None,
    family: Any = None,
) -> Wald:
    """The coefficients of the design's columns, with the covariance that the fit reports.

    Args:
        results: From `results_of`.
        design: From `read_design`.
        df: The degrees of freedom.
        extra: How many other parameters follow, such as a dispersion. They are left out.
        rescale: A factor for the covariance.
        keep: As for `read_design`.
        vcov: A covariance in place of the fit's.
        gaps: In place of `gaps_of`, such as the result of `exact_fit`.
        family: The statsmodels family, if the fit solves a GLM's estimating equations.
    """
    width = len(design.terms.names)
    coef = parameters_of(results, (width + extra,))[:width]
    if not df > 0:
        raise LsmjaxError(
            "The fit has no residual degrees of freedom, so it has no standard errors. Fit a "
            "model with fewer terms."
        )
    rule = FixedDf(float(df))
    regression = None if family is None else regression_of(results, family, keep)
    if gaps is EXACT_FIT:
        return Wald(coef, np.zeros((width, width)), rule, gaps=gaps, regression=regression)
    vcov = (covariance_of(results) if vcov is None else vcov)[:width, :width]
    gaps = gaps or gaps_of(results, design, width, keep=keep)
    check_covariance(design, vcov, coef)
    if gaps is not None:  # Rounding can leave a sandwich that is all but zero lopsided.
        vcov = (vcov + vcov.T) / 2
    return Wald(coef, vcov * rescale, rule, gaps=gaps, regression=regression)


def solved(results: Any) -> Any:
    """The fit that was really made: after `fit_constrained`, that of the free parameters."""
    inner = getattr(results, "results_constrained", results)
    return vars(inner).get("_results", inner)


def gaps_of(
    results: Any,
    design: Design,
    width: int,
    *,
    keep: np.ndarray | None = None,
    starts: Sequence[int] = (0,),
    baseline: bool = False,
) -> Gaps | None:
    """Where constraints or a sandwich leave the leading `width` parameters without variance."""
    if solved(results) is not results:
        return constraint_gaps(design, covariance_of(results)[:width, :width])
    if not is_robust(results) or not results.cov_type.lower().startswith(("h", "cluster")):
        return None
    clustered = results.cov_type.lower().startswith("cluster")
    clusters = np.asarray(results.cov_kwds["groups"]) if clustered else None
    clusters = clusters if clusters is None or keep is None else clusters[keep]
    model_based = np.asarray(results.normalized_cov_params)[:width, :width] * results.scale
    # GLSAR loses its first rows to the lags.
    matrix = matrix_of(design)[0 if clusters is None else -len(clusters) :]
    return sandwich_gaps(matrix, clusters, model_based, starts, baseline)


def constraint_gaps(design: Design, vcov: np.ndarray) -> Gaps:
    """The gaps of a constrained fit."""
    return Gaps(_CONSTRAINED, True, sandwich_gaps(matrix_of(design), None, vcov).reference)


def exact_fit(results: Any, design: Design, keep: np.ndarray | None = None) -> Gaps | None:
    """`EXACT_FIT`, if the residuals are only rounding."""
    model, coef = results.model, parameters_of(results, (len(design.terms.names),))
    response, fitted = model.endog, np.asarray(solved(results).fittedvalues)
    if keep is not None:
        response, fitted = response[keep], fitted[keep]
    residuals, size, terms = (
        response - fitted,
        response @ response,
        design.null_space.lengths * coef,
    )
    if not hasattr(model, "family"):  # Terms that cancel one another add their own rounding.
        size = min(max(terms @ terms, size), 1e8 * size)
    return EXACT_FIT if residuals @ residuals <= EXACT**2 * size else None


def parameters_of(results: Any, shape: tuple[int, ...]) -> np.ndarray:
    """All of the fit's parameters, column after column, if they have the expected shape."""
    coef = np.asarray(results.params, dtype=float)
    if coef.shape != shape:
        raise UnsupportedError(
            f"This {type(results.model).__name__} fit has {coef.size} parameters, where its "
            f"formula implies {np.prod(shape)}. Pass the coefficients of the formula's columns to "
            "lsm.from_coefs, or the prediction function to lsm.from_function."
        )
    return coef.ravel("F")


def covariance_of(results: Any) -> np.ndarray:
    """The covariance that the fit reports for all of its parameters."""
    try:
        return np.asarray(results.cov_params(), dtype=float)
    except ValueError as error:
        raise LsmjaxError(
            "The fit has no covariance: statsmodels could not invert its Hessian, or was given "
            "skip_hessian=True. Centre and scale the covariates, and refit with more iterations."
        ) from error


def is_usable(design: Design, vcov: np.ndarray, coef: np.ndarray | None = None) -> bool:
    """Whether the covariance of the design's coefficients, and they too, have survived rounding."""
    space = design.null_space
    if not space.nullity and space.condition < _WELL_CONDITIONED:
        return True
    matrix = matrix_of(design)
    if coef is not None:
        size, fitted = np.linalg.norm(space.lengths * coef), np.linalg.norm(matrix @ coef)
        if size > _MOST_INFLATION * fitted > 0:
            return False
    # These add up to the total variance of the fitted values, which any valid inverse gets right.
    summands = (matrix.T @ matrix) * vcov
    return bool(np.abs(summands).sum() <= _MOST_CANCELLATION * abs(summands.sum()))


def check_covariance(design: Design, vcov: np.ndarray, coef: np.ndarray | None = None) -> None:
    """Refuse a covariance of the design's coefficients that rounding has made meaningless."""
    if not np.isfinite(vcov).all() or is_usable(design, vcov, coef):  # `Wald` refuses a NaN.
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


def check_rank(design: Design, rank: int) -> None:
    """Refuse a fit for which statsmodels, whose test depends on units, found another rank."""
    if rank != design.rank:
        raise LsmjaxError(
            f"statsmodels took the design's rank to be {rank}, but it is {design.rank}, so the "
            "fit's estimates and covariance are unusable. Rescale or centre covariates that are "
            "very large or very small, remove redundant terms, and refit by the default method."
        )


def is_robust(results: Any) -> bool:
    """Whether the covariance is other than the estimated scale times the inverse information."""
    return getattr(solved(results), "cov_type", "nonrobust") != "nonrobust"


def inference_df(results: Any, residual: float | None = None) -> float:
    """The df of a t statistic: the clusters less one if there are any, else the residual df."""
    clusters = getattr(solved(results), "df_resid_inference", None)
    return float(
        clusters if clusters is not None else results.df_resid if residual is None else residual
    )


def check_zero_weights(results: Any) -> None:
    """Refuse a robust covariance whose correction has counted the rows of zero weight."""
    results = solved(results)
    if is_robust(results) and results.cov_type.upper() not in _FREE_OF_COUNTS:
        raise LsmjaxError(
            f"The {results.cov_type} covariance counts the rows of zero weight as observations. "
            "Remove those rows, and refit."
        )


def check_sandwich_kind(results: Any) -> None:
    """Warn of HC1, HC2 or HC3, which statsmodels computes for least squares alone."""
    if (kind := getattr(results, "cov_type", "").upper()) in ("HC1", "HC2", "HC3"):
        warn(
            f"statsmodels gives this {type(results.model).__name__} fit HC0 in place of {kind}, "
            "without any correction for a small sample. Ask for HC0 or, for Logit, Probit or "
            f"Poisson, fit without cov_type and give lsmjax vcov={kind!r}."
        )
