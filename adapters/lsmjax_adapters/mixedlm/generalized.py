"""`glmer` and `glmer_nb`, with asymptotic inference from the fit's own covariance."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from mixedlm.models.glmer import GlmerResult

from lsmjax.extend import (
    Design,
    LsmjaxError,
    Model,
    Sigma,
    TableLike,
    Transform,
    UnsupportedError,
    Wald,
    as_transform,
    register_adapter,
)
from lsmjax.families.convergence import Progress, check_progress, is_covariance, row_variances
from lsmjax.families.linear_mixed import SINGULAR
from lsmjax.families.separation import Bounds
from lsmjax.population.mixed_models import Component, MixedModelPopulation
from lsmjax.population.new_groups import group_names
from lsmjax_adapters.mixedlm.design import offset_of, prior_weights_of, read_fixed_effects
from lsmjax_adapters.mixedlm.dispersion import dispersion_notes
from lsmjax_adapters.mixedlm.effects import components
from lsmjax_adapters.mixedlm.formula_terms import FormulaTermReader
from lsmjax_adapters.mixedlm.laplace import Laplace

_REFIT = (
    "Refit with another optimiser, as with glmer(..., method='Nelder-Mead', maxiter=20000), after "
    "centring and scaling the covariates."
)
# An SD below this, on the scale of the link, counts as 0.
_NO_SPREAD = 1e-3


@register_adapter(GlmerResult)
def generalized(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a `glmer` or `glmer_nb` fit. Predictions have every random effect at 0."""
    fit = copy.copy(fit)  # Its methods cache their work on it.
    reader, matrices, link = FormulaTermReader(fit), fit.matrices, _link(fit.family.link)
    (design, matrix, kept), random = read_fixed_effects(fit, reader, data), components(fit, reader)
    to_all, vcov = np.eye(matrix.shape[1])[:, kept], np.asarray(fit.vcov())
    laplace = Laplace(fit, vcov, to_all)
    _check_convergence(laplace, design)
    notes = dispersion_notes(fit, laplace.estimate) + [SINGULAR] * any(map(_is_singular, random))
    if matrices.response_levels is not None:
        success = matrices.response_levels[1]
        notes.append(f"The model is for the probability that {fit.formula.response} is {success}.")
    uncertainty = Wald(to_all @ fit.beta, to_all @ vcov @ to_all.T)
    model = design.model(
        uncertainty, link=link, notes=notes, weights=prior_weights_of(fit), offset=offset_of(fit)
    )
    return MixedModelPopulation(random, laplace).offered(
        dataclasses.replace(model, sigma=_sigma(random))
    )


def _link(link: Any) -> Transform | None:
    if not type(link).__module__.startswith("mixedlm."):
        raise UnsupportedError(
            f"lsmjax has no JAX form of the link {type(link).__name__}. Pass the fit's "
            "coefficients to lsm.from_coefs, with link=(forward, inverse) written in jax.numpy."
        )
    return as_transform({"1/mu^2": "inverse_squared"}.get(link.name, link.name))


def _check_convergence(laplace: Laplace, design: Design) -> None:
    fit, matrix, response = laplace.fit, laplace.fit.matrices.X, laplace.fit.matrices.y
    usable = is_covariance(laplace.vcov) and bool(laplace.vcov.diagonal().all())
    distance = laplace.distance() if usable else np.nan
    interrupted = not fit.pirls_converged or not np.isfinite(distance)
    progress = Progress(distance, row_variances(matrix, laplace.vcov), interrupted, usable)
    low, high = fit.family.mean_bounds
    name = fit.family.link.name
    # The responses that the link takes to infinity.
    side = 1.0 * (response == high) * (name != "log") - (response == low)
    bounded = name not in ("identity", "sqrt") and side.any()
    check_progress(
        "glmer", design, progress, (lambda: Bounds(matrix, side)) if bounded else None, _REFIT
    )
    if not usable:
        raise LsmjaxError(f"This glmer fit has no valid covariance. {_REFIT}")


def _is_singular(component: Component) -> bool:
    """Whether some combination of a term's effects hardly moves the rows."""
    columns = np.asarray(component.columns)
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    root = vectors * np.sqrt(values.clip(0))
    moved = root.T @ component.matrix @ root
    return bool(np.linalg.eigvalsh(moved)[0] < _NO_SPREAD**2)


def _sigma(random: Sequence[Component]) -> Sigma:
    """The SD of the random effects' sum, for `bias_adjust`, or NaN if it differs between rows."""
    variances = np.sum([row_variances(np.asarray(c.columns), c.matrix) for c in random], axis=0)
    is_constant = np.ptp(variances) <= 1e-10 * variances.max()
    sd = float(np.sqrt(variances.max())) if is_constant else np.nan
    return Sigma(sd, groups=" and ".join(group_names(random)))
