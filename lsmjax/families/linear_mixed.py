"""What the adapters of linear mixed models share: the verdict on a fit, and its uncertainty."""

import dataclasses

import numpy as np

from lsmjax.engine.errors import warn
from lsmjax.likelihood.random_effects import MixedFit
from lsmjax.uncertainty.wald import Wald

SINGULAR = "The fit is singular: a variance is estimated as 0, or a correlation as 1 or -1."
# How many standard errors the fit's coefficients may lie from the GLS estimate.
_AGREEMENT = 1e-3


def constrained(found: MixedFit, constraint: str) -> MixedFit:
    """The fit of a model whose variances were not free, so that they have no covariance."""
    cause = (
        "Satterthwaite's and Kenward-Roger's methods need a likelihood maximized over every "
        f"variance, but {constraint}."
    )
    obstacle = f"{cause} Refit without it, or pass df='asymptotic' or a number."
    variance = dataclasses.replace(found.variance, obstacle=obstacle, obstacle_cause=cause)
    return MixedFit(found.coef, variance, dataclasses.replace(found.sigma, df=np.inf))


def mixed_wald(
    found: MixedFit, coef: np.ndarray, df: float | str | None, library: str, refit: str
) -> Wald:
    """The uncertainty of a library's own coefficients, with a warning if it stopped short."""
    se = np.sqrt(np.diag(found.variance.rule.vcov))
    if not (np.abs(coef - found.coef) <= _AGREEMENT * se).all():
        warn(
            "The fit's fixed effects are not the GLS estimates at its variances, as happens when "
            f"{library} meets a variance near zero. The GLS estimates are used instead. {refit}"
        )
        coef = found.coef
    uncertainty, evidence = found.variance.wald(coef, df), []
    if found.shortfall:
        evidence.append(f"the gradient promises {found.shortfall:.2g} more log-likelihood")
    if not found.definite:
        evidence.append("the observed information is not positive definite (the expected is used)")
    if evidence:
        warn(
            f"{library} stopped short of the optimum: {', and '.join(evidence)}. Standard errors "
            f"and df may be off. {refit}"
        )
    return uncertainty
