"""Where bootstrap refits and simulations give way to their normal approximation, or to nothing."""

import dataclasses

from lsmjax.inference.analysis import Analysis
from lsmjax.inference.derive import normal_approximation
from lsmjax.inference.estimates import Estimates


def for_wald_tests(analysis: Analysis) -> Analysis:
    """The analysis with a covariance, if it has replicates. A posterior must be asked for one."""
    return normal_approximation(analysis) if analysis.estimates.has_replicates else analysis


def for_adjustment(analysis: Analysis) -> Analysis:
    """The same, only if an adjustment is asked for that percentiles do not give."""
    if not analysis.estimates.has_replicates:
        return analysis
    settings = analysis.settings
    if settings.adjust == "simultaneous" and analysis.infer[1]:
        return normal_approximation(analysis.changed(settings=settings.changed(adjust="mvt")))
    own = settings.adjust in (None, "none", "simultaneous")
    own = own and "cross_adjust" not in settings.active
    return analysis if own else normal_approximation(analysis)


def normal_parameters(estimates: Estimates) -> tuple[Estimates, tuple[str, ...]]:
    """As `for_wald_tests`, for a model's parameters; and what a table is to say of it."""
    if not estimates.has_replicates:
        return estimates, ()
    replicates = estimates.draws("wald()")
    return Estimates(estimates.parameters, replicates.normal()), (replicates.normal_remark,)


def for_other_fits(analysis: Analysis) -> Analysis:
    """The analysis for `evaluate`, which brings its own uncertainty."""
    estimates = analysis.estimates
    estimates.check_fixed_rows("evaluate")
    if not estimates.has_replicates:
        return analysis
    replicates = estimates.draws("evaluate")
    sigma = estimates.sigma and replicates.own_sigma(estimates.sigma)
    return analysis.changed(estimates=dataclasses.replace(estimates, uncertainty=None, sigma=sigma))
