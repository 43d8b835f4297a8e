"""What to use where bootstrap refits or simulations, together called replicates, cannot serve.

Percentiles give intervals and single tests. Joint tests and most multiplicity adjustments need a
covariance, so replicates give way to their normal approximation there. A posterior never does so
unasked: it passes through these functions unchanged.
"""

import dataclasses

from lsmjax.inference.analysis import Analysis
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.verbs import normal_approximation

# The values of `adjust=` that percentiles give by themselves.
_PERCENTILE_ADJUSTMENTS = (None, "none", "simultaneous")


def approximate_replicates(analysis: Analysis) -> Analysis:
    """Replace any replicates by their normal approximation."""
    if analysis.estimates.has_replicates:
        return normal_approximation(analysis)
    return analysis


def approximate_if_adjustment_needs(analysis: Analysis) -> Analysis:
    """Replace replicates by their normal approximation, if the adjustment needs a covariance."""
    if not analysis.estimates.has_replicates:
        return analysis
    settings = analysis.settings
    _, shows_tests = analysis.infer
    if settings.adjust == "simultaneous" and shows_tests:
        # A simultaneous band has no p-values, and "mvt" is its normal counterpart.
        return normal_approximation(analysis.replace(settings=settings.replace(adjust="mvt")))
    if settings.adjust not in _PERCENTILE_ADJUSTMENTS or "cross_adjust" in settings.active_names:
        return normal_approximation(analysis)
    return analysis


def approximate_replicated_parameters(estimates: Estimates) -> tuple[Estimates, tuple[str, ...]]:
    """Replace any replicates of a model's parameters by their normal approximation.

    Returns:
        The estimates, and the note that a table is to carry if they were replaced.
    """
    if not estimates.has_replicates:
        return estimates, ()
    replicates = estimates.require_draws("wald()")
    return Estimates(estimates.parameters, replicates.normal()), (replicates.normal_remark,)


def without_replicates(analysis: Analysis) -> Analysis:
    """Drop any replicates but keep the fit's own sigma, for `evaluate`, which brings other fits."""
    estimates = analysis.estimates
    if not estimates.has_replicates:
        return analysis
    sigma = estimates.sigma
    if sigma is not None:
        sigma = estimates.require_draws("evaluate").own_sigma(sigma)
    return analysis.replace(estimates=dataclasses.replace(estimates, uncertainty=None, sigma=sigma))
