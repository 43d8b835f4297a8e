"""The adapter for the binomial and Poisson mixed models, by the Laplace approximation at the mode.

Their parameters are the fixed effects, then the variance parameters, then the random effects.
"""

from typing import Any

import numpy as np
from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM, PoissonBayesMixedGLM

from lsmjax.extend import LsmjaxError, Model, TableLike, Wald, register_adapter, warn
from lsmjax_adapters.statsmodels.design import read_fit_design
from lsmjax_adapters.statsmodels.links import read_link
from lsmjax_adapters.statsmodels.results import read_covariance, read_parameters, unwrap_results

_BAYES_MIXED_MODELS = (BinomialBayesMixedGLM, PoissonBayesMixedGLM)
# How many posterior SDs the estimates may lie from the mode.
_MAX_DISTANCE_FROM_MODE = 0.05


@register_adapter(*_BAYES_MIXED_MODELS, via="model")
def adapt_bayes_mixed(fit: Any, data: TableLike | None = None) -> Model:
    """Return the model of a fit by `fit_map`. Its predictions have every random effect at 0."""
    results = unwrap_results(fit, *_BAYES_MIXED_MODELS)
    model = results.model
    design = read_fit_design(model, data, with_response=False)
    width = len(design.terms.names)
    parameters = read_parameters(results, (width + model.k_vcp + model.k_vc,))
    vcov = read_covariance(results)
    if vcov.ndim == 1:
        raise LsmjaxError(
            "A variational fit (fit_vb) has no covariance: it takes the coefficients to be "
            "independent, and its standard deviations are far too small. Refit with fit_map(), "
            "or sample the model with Bambi and use lsm.from_bambi."
        )
    _check_posterior_mode(results, parameters, vcov)

    fixed_vcov = vcov[:width, :width]
    # The Hessian comes from one-sided differences, so it is not quite symmetric.
    uncertainty = Wald(parameters[:width], (fixed_vcov + fixed_vcov.T) / 2)
    note = (
        "Random effects are set to 0, as in a typical group; inference is a normal approximation "
        f"at the joint posterior mode, under a prior SD of {model.fe_p:g} on each coefficient"
    )
    return design.model(uncertainty, link=read_link(model.family.link), notes=[note])


def _check_posterior_mode(results: Any, parameters: np.ndarray, vcov: np.ndarray) -> None:
    """Refuse estimates that were altered after the optimiser, and warn if it stopped short."""
    gradient = results.model.logposterior_grad(parameters)
    # The optimiser minimizes, so it records the gradient with the opposite sign.
    recorded = getattr(results.optim_retvals, "jac", None)
    if recorded is not None and not np.allclose(-recorded, gradient, rtol=1e-3, atol=1e-5):
        raise LsmjaxError(
            "The estimates are not those that the optimiser found, as after "
            "fit_map(scale_fe=True), which leaves the intercept and the covariance on the "
            "standardized scale. Refit without it, using scale(x) in the formula."
        )
    squared_distance = abs(gradient @ vcov @ gradient)
    if not squared_distance <= _MAX_DISTANCE_FROM_MODE**2:
        warn(
            "fit_map stopped short of the posterior mode, so its estimates may be wrong. Refit, "
            "or sample the model with Bambi and use lsm.from_bambi."
        )
