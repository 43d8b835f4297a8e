"""The adapter of `glmer` and `glmer_nb`, with asymptotic inference from the fit's covariance."""

import copy
import dataclasses
from typing import Any

import numpy as np
from mixedlm.models.glmer import GlmerResult

from lsmjax.extend import (
    Design,
    LsmjaxError,
    Model,
    TableLike,
    Transform,
    UnsupportedError,
    Wald,
    as_transform,
    register_adapter,
)
from lsmjax.families.convergence import FitProgress, check_progress, is_covariance, row_variances
from lsmjax.families.events import fitted_event_note
from lsmjax.families.linear_mixed import SINGULAR_FIT_NOTE
from lsmjax.families.random_effect_sd import sd_of_random_effects
from lsmjax.families.separation import SeparationConditions
from lsmjax.population.mixed_models import FittedRandomTerm, MixedModelPopulation
from lsmjax_adapters.mixedlm.design import offset_of, prior_weights_of, read_fixed_effects
from lsmjax_adapters.mixedlm.dispersion import check_dispersion
from lsmjax_adapters.mixedlm.effects import read_random_terms
from lsmjax_adapters.mixedlm.formula_terms import FormulaTermReader
from lsmjax_adapters.mixedlm.laplace import GlmerLikelihood

_REFIT_ADVICE = (
    "Refit with another optimiser, as with glmer(..., method='Nelder-Mead', maxiter=20000), after "
    "centring and scaling the covariates."
)
# An SD below this, on the scale of the link, counts as 0.
_NEGLIGIBLE_SD = 1e-3


@register_adapter(GlmerResult)
def adapt_glmer(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a `glmer` or `glmer_nb` fit. Predictions have every random effect at 0.

    Args:
        fit: The fit.
        data: A frame from whose columns the fit's variables were computed, if the grid is to be in
            terms of those.
    """
    fit = copy.copy(fit)  # Its methods cache their work on it.
    reader = FormulaTermReader(fit)
    link = _read_link(fit.family.link)
    design, matrix, fitted_columns = read_fixed_effects(fit, reader, data)
    random_terms = read_random_terms(fit, reader)
    to_all_columns = np.eye(matrix.shape[1])[:, fitted_columns]
    vcov = np.asarray(fit.vcov())
    likelihood = GlmerLikelihood(fit, vcov, to_all_columns)
    _check_convergence(likelihood, design)

    notes = check_dispersion(fit, likelihood.estimate)
    if any(_is_singular(term) for term in random_terms):
        notes.append(SINGULAR_FIT_NOTE)
    if fit.matrices.response_levels is not None:
        success = fit.matrices.response_levels[1]
        notes.append(fitted_event_note(fit.formula.response, success))
    model = design.model(
        Wald(to_all_columns @ fit.beta, to_all_columns @ vcov @ to_all_columns.T),
        link=link,
        notes=notes,
        weights=prior_weights_of(fit),
        offset=offset_of(fit),
    )
    model = dataclasses.replace(model, sigma=sd_of_random_effects(random_terms))
    return MixedModelPopulation(random_terms, likelihood.joint_vcov).enable_integration(model)


def _read_link(link: Any) -> Transform | None:
    """Return our own form of one of mixedlm's links, and refuse a link that the user wrote."""
    if not type(link).__module__.startswith("mixedlm."):
        raise UnsupportedError(
            f"lsmjax has no JAX form of the link {type(link).__name__}. Pass the fit's "
            "coefficients to lsm.from_coefs, with link=(forward, inverse) written in jax.numpy."
        )
    return as_transform("inverse_squared" if link.name == "1/mu^2" else link.name)


def _check_convergence(likelihood: GlmerLikelihood, design: Design) -> None:
    """Warn of separation or of an early stop, and refuse a fit without a valid covariance."""
    fit = likelihood.fit
    vcov = likelihood.vcov
    has_valid_vcov = is_covariance(vcov) and bool(vcov.diagonal().all())
    distance = likelihood.distance_to_maximum() if has_valid_vcov else np.nan
    progress = FitProgress(
        distance,
        row_variances(fit.matrices.X, vcov),
        interrupted=not fit.pirls_converged or not np.isfinite(distance),
        usable=has_valid_vcov,
    )
    signs = _signs_of_infinite_responses(fit)
    conditions = (lambda: SeparationConditions(fit.matrices.X, signs)) if signs.any() else None
    check_progress("glmer", design, progress, conditions, _REFIT_ADVICE)
    if not has_valid_vcov:
        raise LsmjaxError(f"This glmer fit has no valid covariance. {_REFIT_ADVICE}")


def _signs_of_infinite_responses(fit: Any) -> np.ndarray:
    """Return 1 or -1 for each response that the link takes to an infinity, and 0 for the others."""
    response = fit.matrices.y
    link_name = fit.family.link.name
    signs = np.zeros(len(response))
    if link_name in ("identity", "sqrt"):
        return signs
    lowest_mean, highest_mean = fit.family.mean_bounds
    signs[response == lowest_mean] = -1
    if link_name != "log":
        signs[response == highest_mean] = 1
    return signs


def _is_singular(term: FittedRandomTerm) -> bool:
    """Tell whether some combination of a random term's effects hardly moves the rows.

    The covariance is weighted by the mean squares of the term's columns, so their units drop out.
    """
    columns = np.asarray(term.columns)
    eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ columns / len(columns))
    root = eigenvectors * np.sqrt(eigenvalues.clip(0))
    smallest_variance = np.linalg.eigvalsh(root.T @ term.covariance_matrix @ root)[0]
    return bool(smallest_variance < _NEGLIGIBLE_SD**2)
