"""Generalized estimating equations."""

from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import Independence
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from lsmjax.extend import (
    Design,
    LsmjaxError,
    Model,
    TableLike,
    Wald,
    choose,
    register_adapter,
    sandwich_gaps,
    warn,
)
from lsmjax.families.convergence import (
    Progress,
    check_progress,
    is_covariance,
    row_variances,
    step_length,
)
from lsmjax_adapters.statsmodels.covariance import constraint_gaps, exact_fit, wald
from lsmjax_adapters.statsmodels.fitted import (
    offset_of,
    read_design,
    results_of,
    success_notes,
    unless_ones,
)
from lsmjax_adapters.statsmodels.likelihood import family_bounds, require_full_rank
from lsmjax_adapters.statsmodels.links import read_link

_COVARIANCES = {"robust": "cov_robust", "naive": "cov_naive", "bias_reduced": "cov_robust_bc"}
_TRIALS = "The naive covariance allows for the binomial trials, which statsmodels' GEE ignores"
_AS_GLM = "statsmodels' GEE ignores the binomial trials, so these are the equivalent GLM's results"
_EQUAL_ROWS = "statsmodels' GEE weighs each row's proportion equally, whatever its trials"
_TRANSPOSED = "The sandwich is corrected for weights that vary within clusters"


@register_adapter(GEE, via="model")
def estimating_equations(fit: Any, data: TableLike | None = None, vcov: str | None = None) -> Model:
    """Adapt a GEE fit. `vcov` is `robust`, `naive` or `bias_reduced`; by default, the fit's."""
    results = results_of(fit, GEE)
    model = results.model
    name = choose("GEE covariance", results.cov_type if vcov is None else vcov, _COVARIANCES)
    weights = np.ones(len(model.endog)) if model.weights is None else np.asarray(model.weights)
    keep = weights > 0
    design = read_design(model, data, keep=keep)
    require_full_rank(results, design.null_space)
    offset = offset_of(model, keep)
    if offset is not None and model.constraint is not None and np.any(model.constraint.rhs):
        raise LsmjaxError(
            "statsmodels mixes a constraint's constants into the offset, which is then lost. "
            "Pass the fit's coefficients and the offset to lsm.from_coefs."
        )
    if (model.freq_weights * model.var_weights != 1).any():
        warn("GEE ignores freq_weights and var_weights, so this fit is unweighted. Use weights=.")
    _check_convergence(results, design, keep)
    uncertainty, notes = _uncertainty(results, design, name, keep)
    notes += success_notes(model) if isinstance(model.family, families.Binomial) else ()
    return design.model(
        uncertainty,
        link=read_link(model.family.link),
        offset=offset,
        weights=unless_ones(model.n_trials * weights if model.weights is None else weights, keep),
        notes=[*notes, f"The fit is a GEE of {model.num_group} clusters"],
    )


def _check_convergence(results: Any, design: Design, keep: np.ndarray) -> None:
    model, scores = results.model, results.fit_history["score"]
    unscaled = results.cov_naive / (results.scale or 1)
    weight = 1.0 if model.weights is None else np.mean(model.weights)
    distance = 0.0
    # The fit's own test is on the score's size, which depends on units.
    if not results.converged and model.constraint is None and results.scale:
        distance = step_length(scores[-1], unscaled) / np.sqrt(results.scale * weight)
    # The first step is taken before there is any working correlation.
    unstarted = len(scores) < 2 and model.update_dep and not _is_independent(model)
    stopped = unstarted or (not results.converged and model.constraint is not None)
    variance = row_variances(model.exog[keep], unscaled * weight)
    progress = Progress(distance, variance, stopped, is_covariance(unscaled))
    bounds = family_bounds(model.family, model.exog[keep], model.endog[keep])
    check_progress("GEE", design, progress, bounds, "Refit with a larger maxiter.")


def _is_independent(model: Any) -> bool:
    return isinstance(model.cov_struct, Independence)


def _uncertainty(
    results: Any, design: Design, name: str, keep: np.ndarray
) -> tuple[Wald, list[str]]:
    """The covariance of this name, and a note on any correction to it."""
    model, notes = results.model, []
    if name != "robust" and model.weights is not None:
        raise LsmjaxError(
            f"A weighted GEE has no valid {name} covariance, as statsmodels' depends on the unit "
            "of the weights. Use vcov='robust'."
        )
    if (vcov := getattr(results, _COVARIANCES[name])) is None:
        raise LsmjaxError(
            f"This GEE fit has not computed its {name} covariance. Refit with "
            f"fit(cov_type={name!r})."
        )
    naive, trials = results.cov_naive, np.unique(model.n_trials)
    if name == "naive" and len(trials) > 1:
        return _as_glm(results), [_AS_GLM]
    if name == "naive" and trials[0] != 1 and results.scale == 1:
        vcov, notes = vcov / trials[0], [_TRIALS]
    elif len(trials) > 1 and model.weights is None:
        notes = [_EQUAL_ROWS]
    sd = np.sqrt(np.abs(naive.diagonal()))
    if model.weights is not None and (abs(naive - naive.T) > 1e-8 * np.outer(sd, sd)).any():
        # Weights that vary within clusters make the bread lopsided, so one slice is transposed.
        vcov, notes = vcov @ np.linalg.pinv(naive) @ naive.T, [_TRANSPOSED]
    gaps = None if results.scale == 1 else exact_fit(results, design, keep)
    if gaps is None and model.constraint is not None:
        gaps = constraint_gaps(design, naive)
    elif gaps is None and name != "naive":
        weight = 1.0 if model.weights is None else np.mean(model.weights)
        gaps = sandwich_gaps(model.exog[keep], model.groups[keep], naive * weight)
    # With independent rows, weighed as the means weigh them, these are a GLM's equations.
    as_glm = _is_independent(model) and (len(trials) == 1 or model.weights is not None)
    family = model.family if as_glm else None
    return wald(results, design, keep=keep, vcov=np.asarray(vcov), gaps=gaps, family=family), notes


def _as_glm(results: Any) -> Wald:
    """With independent rows and the naive covariance, a GEE is a GLM, which counts the trials."""
    model = results.model
    if not _is_independent(model) or model.constraint is not None or results.scale != 1:
        raise LsmjaxError(
            "GEE ignores the numbers of trials, which differ between these rows, so its naive "
            "covariance is wrong. Use vcov='robust', or fit one row for each trial."
        )
    family = families.Binomial(model.family.link)
    glm = GLM(model.endog, model.exog, family, offset_of(model), var_weights=model.n_trials)
    found = glm.fit(start_params=results.params)
    return Wald(found.params, found.cov_params())
