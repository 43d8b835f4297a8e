"""A note on a `glmer` fit's dispersion, and a likelihood-ratio test of it.

mixedlm fixes every family's dispersion, where lme4 estimates it. If the data reject the fixed
value, the standard errors and the variances are wrong.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.optimize
from mixedlm import families

from lsmjax.extend import warn
from lsmjax_adapters.mixedlm.laplace import half_deviance_function

# The gain in log-likelihood that rejects a dispersion: half the chi-square with a tail of 0.001.
_REJECTING_GAIN = 5.41
# How far the log of the dispersion is searched, on either side.
_MAX_LOG_FACTOR = 12.0
_FAMILIES_WITH_SCALE = (families.Gamma, families.Gaussian, families.InverseGaussian)


def check_dispersion(fit: Any, estimate: np.ndarray) -> list[str]:
    """Warn if the data reject a fit's fixed dispersion, and return any note that it was fixed.

    Args:
        fit: A `glmer` or `glmer_nb` fit.
        estimate: mixedlm's variance parameters theta, followed by the coefficients.
    """
    family = fit.family
    if isinstance(family, families.QuasiFamily):
        return [f"The dispersion is fixed at {family.phi:.4g}, not estimated"]
    if not _is_negative_binomial(family) and type(family) not in _FAMILIES_WITH_SCALE:
        return []
    factor, gain = _best_precision_factor(fit, estimate)
    if _is_negative_binomial(family):
        fixed_value = f"the negative binomial's theta at {family.theta:.4g}"
        better_value = f"theta={family.theta * factor:.3g}"
    else:
        fixed_value = "the dispersion at 1 over the weight"
        better_value = f"every weight times {factor:.3g}"
    if gain > _REJECTING_GAIN:
        warn(
            f"mixedlm fixes {fixed_value}, which the data reject, so the standard errors and the "
            f"variances are wrong. Refit with {better_value}, and repeat until this warning is "
            "gone."
        )
    return [f"mixedlm fixes {fixed_value}, and does not estimate it"]


def _is_negative_binomial(family: Any) -> bool:
    return type(family) is families.NegativeBinomial


def _best_precision_factor(fit: Any, estimate: np.ndarray) -> tuple[float, float]:
    """Maximise the likelihood over the dispersion alone, with the other parameters at `estimate`.

    Returns:
        The best multiple of the negative binomial's theta, or of any other family's weights, and
        the log-likelihood that it gains.
    """

    def negative_log_likelihood(log_factor: float) -> float:
        family = fit.family
        weights = fit.matrices.weights
        if _is_negative_binomial(family):
            family = families.NegativeBinomial(family.theta * np.exp(log_factor), family.link)
        else:
            weights = weights * np.exp(log_factor)
        # A deviance is measured from the saturated model, which changes with the dispersion too.
        saturated = family.log_likelihood(fit.matrices.y, fit.matrices.y, weights)
        matrices = dataclasses.replace(fit.matrices, weights=weights)
        half_deviance = half_deviance_function(fit, matrices, family)
        return float(half_deviance(estimate) - saturated)

    try:
        best = scipy.optimize.minimize_scalar(
            negative_log_likelihood,
            bounds=(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR),
            options={"xatol": 0.01},
        )
        return float(np.exp(best.x)), negative_log_likelihood(0.0) - best.fun
    except ValueError:  # Counts that are not whole have no likelihood.
        return 1.0, 0.0
