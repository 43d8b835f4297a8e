"""The adapter for OrderedModel, in which P(Y <= j) = F(cut_j - x'b).

statsmodels' parameters are the slopes b, the first cut, and then the log of each increment to the
next cut. The adapter's are the slopes and the cuts themselves.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from lsmjax.extend import (
    Array,
    LsmjaxError,
    Model,
    Parameters,
    TableLike,
    Transform,
    TransformName,
    UnsupportedError,
    Wald,
    float64,
    jax_function,
    make_tran,
    null_space,
    register_adapter,
)
from lsmjax.families.categories import ordinal
from lsmjax.families.separation import SeparationConditions
from lsmjax_adapters.statsmodels.design import read_fit_design, read_offset, response_levels
from lsmjax_adapters.statsmodels.gaps import find_gaps
from lsmjax_adapters.statsmodels.information import covariance_from_loglike
from lsmjax_adapters.statsmodels.likelihood import check_maximum, require_full_rank
from lsmjax_adapters.statsmodels.results import read_parameters, unwrap_results

# The distribution F of which each link is the quantile function.
_DISTRIBUTIONS: dict[TransformName, Any] = {
    "probit": scipy.stats.norm,
    "logit": scipy.stats.logistic,
    "cloglog": scipy.stats.gumbel_l,
    "loglog": scipy.stats.gumbel_r,
    "cauchit": scipy.stats.cauchy,
}


@register_adapter(OrderedModel, via="model")
def adapt_ordinal(
    fit: Any,
    data: TableLike | None = None,
    mode: str | None = None,
    rescale: Sequence[float] | None = None,
) -> Model:
    """Return the model of an OrderedModel fit.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        mode: What to predict, such as "prob". The default, "latent", is x'b less the mean cut.
        rescale: `(a, b)`, to report a + b * latent.
    """
    results = unwrap_results(fit, OrderedModel)
    model = results.model
    design = read_fit_design(model, data, with_response=False)
    levels = response_levels(model.labels)
    if len(np.unique(model.endog)) < len(levels):
        raise LsmjaxError(
            f"Some level of {model.endog_names} has no rows, so its cut is not determined. Drop "
            "it, as with cat.remove_unused_categories(), and refit."
        )
    # The cuts take the place of an intercept.
    require_full_rank(results, null_space(np.column_stack([np.ones(len(model.exog)), model.exog])))

    slope_count = len(design.terms.names)
    width = slope_count + len(levels) - 1
    prediction = ordinal(
        design.terms,
        np.arange(slope_count),
        np.arange(slope_count, width),
        width,
        link=_recognise_link(model.distr),
        response=model.endog_names,
        levels=levels,
        mode=mode,
        rescale=rescale,
    )

    parameters = read_parameters(results, (width,))
    check_maximum(results, design, lambda: _separation_bounds(model))
    vcov, covariance_notes = covariance_from_loglike(results, model.exog)
    uncertainty = _convert_to_cuts(parameters, vcov, slope_count)
    gaps = find_gaps(results, design, width, has_baseline=True)
    uncertainty = dataclasses.replace(uncertainty, gaps=gaps)

    cut_names = [f"{low}|{high}" for low, high in itertools.pairwise(levels)]
    rows = design.model(None, offset=read_offset(model)).rows
    adapted = prediction.model(rows, Parameters((*design.terms.names, *cut_names)), uncertainty)
    return dataclasses.replace(adapted, notes=(*adapted.notes, *covariance_notes))


def _separation_bounds(model: Any) -> SeparationConditions:
    """Return the directions in which each row moves away from the cuts on either side of its class.

    Each linear function is x'b - cut. It must not fall for the cut below a row's class, and must
    not rise for the cut above.
    """
    classes = np.asarray(model.endog, dtype=int)
    cut_count = model.k_levels - 1
    has_cut_below = np.flatnonzero(classes > 0)
    has_cut_above = np.flatnonzero(classes < cut_count)
    row = np.append(has_cut_below, has_cut_above)
    cut = np.append(classes[has_cut_below] - 1, classes[has_cut_above])
    side = np.repeat([1.0, -1.0], [len(has_cut_below), len(has_cut_above)])
    return SeparationConditions(np.hstack([model.exog[row], -np.eye(cut_count)[cut]]), side, row)


def _recognise_link(distribution: Any) -> Transform:
    """Return a distribution's link, told by its values, since a user's class may be any of them."""
    points = np.array([-2.3, -0.7, 0.4, 1.1, 2.9])
    probabilities = distribution.cdf(points)
    for name, candidate in _DISTRIBUTIONS.items():
        if np.allclose(probabilities, candidate.cdf(points), rtol=1e-9, atol=0):
            return make_tran(name)
    raise UnsupportedError(
        "lsmjax knows OrderedModel for the normal, logistic, Gumbel and Cauchy distributions. For "
        "another, write the probabilities in jax.numpy and pass them to lsm.from_function."
    )


def _convert_to_cuts(parameters: np.ndarray, vcov: np.ndarray, slope_count: int) -> Wald:
    """Turn statsmodels' parameters into the slopes and cuts, by the delta method."""
    with float64():
        cut_jacobian, cuts = _jacobian_and_cuts(parameters[slope_count:])
    jacobian = np.eye(len(parameters))
    jacobian[slope_count:, slope_count:] = cut_jacobian
    coef = np.append(parameters[:slope_count], np.asarray(cuts))
    return Wald(coef, jacobian @ vcov @ jacobian.T)


@jax_function
@functools.partial(jax.jacfwd, has_aux=True)
def _jacobian_and_cuts(thresholds: Array) -> tuple[Array, Array]:
    """Map the first cut and the log increments to the cuts' Jacobian, and the cuts themselves."""
    cuts = jnp.cumsum(jnp.concatenate([thresholds[:1], jnp.exp(thresholds[1:])]))
    # `jacfwd` differentiates the first of these, and passes the second through.
    return cuts, cuts
