"""The uncertainty of a library's linear mixed fit, with warnings if that did not converge.

An adapter first has `mixed_fit` evaluate the likelihood again at the library's variances. That
gives a `MixedFit`, with the generalised least squares (GLS) estimate and the df methods.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from lsmjax.engine.errors import warn
from lsmjax.likelihood.random_effects import MixedFit
from lsmjax.uncertainty.between_subjects import between_subject_change
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald

SINGULAR_FIT_NOTE = (
    "The fit is singular: a variance is estimated as 0, or a correlation as 1 or -1."
)
# How many standard errors the library's coefficients may lie from the GLS estimate.
_MAX_DISTANCE_FROM_GLS = 1e-3
# How far rounding may move them, in a design that is ill-conditioned.
_MAX_ROUNDED_DISTANCE = 0.1


def mark_as_constrained(fit: MixedFit, constraint: str) -> MixedFit:
    """Mark a fit's variances as constrained, so that df methods that need them free are refused.

    Args:
        fit: The likelihood's derivatives, which were taken as if every variance were free.
        constraint: The clause that tells the user what constrains them.
    """
    cause = (
        "Satterthwaite's and Kenward-Roger's methods need a likelihood maximized over every "
        f"variance, but {constraint}."
    )
    obstacle = f"{cause} Refit without it, or pass df='asymptotic' or a number."
    variance = dataclasses.replace(fit.variance, obstacle=obstacle, obstacle_cause=cause)
    return MixedFit(fit.coef, variance, dataclasses.replace(fit.sigma, df=np.inf, total=None))


def note_subjects(sigma: Sigma, design: np.ndarray, groupings: Iterable[np.ndarray]) -> Sigma:
    """Record which contrasts are between subjects, so that their effect sizes can warn.

    Args:
        sigma: The model's residual SD.
        design: The fixed effects' design, of shape (rows, coefficients).
        groupings: For each random term, the code of each row's group.
    """
    change = between_subject_change(design, groupings)
    return dataclasses.replace(sigma, between_subject_change=change)


def mixed_wald(
    fit: MixedFit,
    coef: np.ndarray,
    df: float | str | None,
    library: str,
    refit: str,
    *,
    is_rounded: bool = False,
) -> Wald:
    """Return the uncertainty of a library's coefficients, with a warning if it stopped short.

    Args:
        fit: What the likelihood says at the library's variances.
        coef: The library's coefficients. The GLS estimate replaces them if the two disagree.
        df: The user's `df=`.
        library: The library's name, for warnings.
        refit: The advice on how to get a better fit.
        is_rounded: Whether the design is ill-conditioned, so that rounding has moved the library's
            coefficients a little. The GLS estimate then replaces them without a warning.
    """
    if is_rounded:
        refit = f"Centre the covariates whose values are large, as with center(x). {refit}"
    se = np.sqrt(np.diag(fit.variance.rule.vcov))
    agrees_with_gls = (np.abs(coef - fit.coef) <= _MAX_DISTANCE_FROM_GLS * se).all()
    if is_rounded and (np.abs(coef - fit.coef) <= _MAX_ROUNDED_DISTANCE * se).all():
        coef = fit.coef
    elif not agrees_with_gls:
        warn(
            "The fit's fixed effects are not the GLS estimates at its variances, as happens when "
            f"{library} meets a variance near zero. The GLS estimates are used instead. {refit}"
        )
        coef = fit.coef
    uncertainty = fit.variance.wald(coef, df)
    evidence = []
    if fit.shortfall:
        evidence.append(f"the gradient promises {fit.shortfall:.2g} more log-likelihood")
    if not fit.definite:
        evidence.append("the observed information is not positive definite (the expected is used)")
    if evidence:
        warn(
            f"{library} stopped short of the optimum: {', and '.join(evidence)}. Standard errors "
            f"and df may be off. {refit}"
        )
    return uncertainty
