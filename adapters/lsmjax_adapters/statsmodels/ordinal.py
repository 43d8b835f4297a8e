"""OrderedModel."""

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
from lsmjax.families.separation import Bounds
from lsmjax_adapters.statsmodels.covariance import gaps_of, parameters_of
from lsmjax_adapters.statsmodels.fitted import offset_of, read_design, results_of
from lsmjax_adapters.statsmodels.information import numerical_covariance
from lsmjax_adapters.statsmodels.likelihood import check_maximum, require_full_rank
from lsmjax_adapters.statsmodels.multinomial import response_levels

_LINKS: dict[TransformName, Any] = {
    "probit": scipy.stats.norm,
    "logit": scipy.stats.logistic,
    "cloglog": scipy.stats.gumbel_l,
    "loglog": scipy.stats.gumbel_r,
    "cauchit": scipy.stats.cauchy,
}


@register_adapter(OrderedModel, via="model")
def ordered(
    fit: Any,
    data: TableLike | None = None,
    mode: str | None = None,
    rescale: Sequence[float] | None = None,
) -> Model:
    """Adapt an OrderedModel fit. Its parameters become the slopes and the cuts themselves."""
    results = results_of(fit, OrderedModel)
    model = results.model
    design = read_design(model, data, response=False)
    levels, slopes = response_levels(model.labels), len(design.terms.names)
    if len(np.unique(model.endog)) < len(levels):
        raise LsmjaxError(
            f"Some level of {model.endog_names} has no rows, so its cut is not determined. Drop "
            "it, as with cat.remove_unused_categories(), and refit."
        )
    # The cuts take the place of an intercept.
    require_full_rank(results, null_space(np.column_stack([np.ones(len(model.exog)), model.exog])))
    width = slopes + len(levels) - 1
    chosen = ordinal(
        design.terms,
        np.arange(slopes),
        np.arange(slopes, width),
        width,
        link=_link(model.distr),
        response=model.endog_names,
        levels=levels,
        mode=mode,
        rescale=rescale,
    )
    coef = parameters_of(results, (width,))
    check_maximum(results, design, lambda: _bounds(model))
    vcov, notes = numerical_covariance(results, model.exog)
    uncertainty = _with_cuts(coef, vcov, slopes)
    gaps = gaps_of(results, design, width, baseline=True)
    uncertainty = dataclasses.replace(uncertainty, gaps=gaps)
    cuts = (f"{low}|{high}" for low, high in itertools.pairwise(levels))
    rows = design.model(None, offset=offset_of(model)).rows
    made = chosen.model(rows, Parameters((*design.terms.names, *cuts)), uncertainty)
    return dataclasses.replace(made, notes=(*made.notes, *notes))


def _bounds(model: Any) -> Bounds:
    """Each row moves away from the cuts on either side of its class."""
    classes, cuts = np.asarray(model.endog, dtype=int), np.eye(model.k_levels - 1)
    above, below = np.flatnonzero(classes > 0), np.flatnonzero(classes < len(cuts))
    owner, cut = np.append(above, below), np.append(classes[above] - 1, classes[below])
    side = np.repeat([1.0, -1.0], [len(above), len(below)])
    return Bounds(np.hstack([model.exog[owner], -cuts[cut]]), side, owner)


def _link(distribution: Any) -> Transform:
    """Recognise the distribution by its values, since a user's own class may be any of them."""
    points = np.array([-2.3, -0.7, 0.4, 1.1, 2.9])
    given = distribution.cdf(points)
    for name, known in _LINKS.items():
        if np.allclose(given, known.cdf(points), rtol=1e-9, atol=0):
            return make_tran(name)
    raise UnsupportedError(
        "lsmjax knows OrderedModel for the normal, logistic, Gumbel and Cauchy distributions. For "
        "another, write the probabilities in jax.numpy and pass them to lsm.from_function."
    )


def _with_cuts(coef: np.ndarray, vcov: np.ndarray, slopes: int) -> Wald:
    with float64():
        of_cuts, cuts = _cuts_and_jacobian(coef[slopes:])
    jacobian = np.eye(len(coef))
    jacobian[slopes:, slopes:] = of_cuts
    return Wald(np.append(coef[:slopes], np.asarray(cuts)), jacobian @ vcov @ jacobian.T)


@jax_function
@functools.partial(jax.jacfwd, has_aux=True)
def _cuts_and_jacobian(stored: Array) -> tuple[Array, Array]:
    """statsmodels stores the first cut, and then the log of each increment."""
    cuts = jnp.cumsum(jnp.concatenate([stored[:1], jnp.exp(stored[1:])]))
    return cuts, cuts
