"""The adapter for generalized estimating equations.

A GEE has three covariances. The naive one trusts the working correlation. The robust one is a
sandwich over the clusters, with the naive one for its bread, and the bias-reduced one corrects that
sandwich for having few clusters.
"""

from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import Independence
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from lsmjax.extend import (
    Design,
    Gaps,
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
    FitProgress,
    check_progress,
    is_covariance,
    newton_step_length,
    row_variances,
)
from lsmjax_adapters.statsmodels.conditioning import in_working_basis
from lsmjax_adapters.statsmodels.covariance import read_wald
from lsmjax_adapters.statsmodels.design import (
    read_fit_design,
    read_offset,
    success_notes,
    weights_or_none,
)
from lsmjax_adapters.statsmodels.gaps import constraint_gaps, exact_fit_gaps
from lsmjax_adapters.statsmodels.likelihood import family_bounds, require_full_rank
from lsmjax_adapters.statsmodels.links import read_link
from lsmjax_adapters.statsmodels.results import unwrap_results

# The attribute of the results that holds each covariance.
_COVARIANCE_ATTRIBUTES = {
    "robust": "cov_robust",
    "naive": "cov_naive",
    "bias_reduced": "cov_robust_bc",
}
# Asymmetry of this size, in correlations, is more than rounding.
_MAX_ASYMMETRY = 1e-8
_TRIALS_NOTE = "The naive covariance allows for the binomial trials, which statsmodels' GEE ignores"
_AS_GLM_NOTE = (
    "statsmodels' GEE ignores the binomial trials, so these are the equivalent GLM's results"
)
_EQUAL_ROWS_NOTE = "statsmodels' GEE weighs each row's proportion equally, whatever its trials"
_TRANSPOSED_NOTE = "The sandwich is corrected for weights that vary within clusters"


@register_adapter(GEE, via="model")
def adapt_gee(fit: Any, data: TableLike | None = None, vcov: str | None = None) -> Model:
    """Return the model of a GEE fit.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        vcov: "robust", "naive" or "bias_reduced". By default, the fit's own choice.
    """
    results = unwrap_results(fit, GEE)
    model = results.model
    if vcov is None:
        vcov = results.cov_type
    cov_type = choose("GEE covariance", vcov, _COVARIANCE_ATTRIBUTES)
    if model.weights is None:
        weights = model.n_trials * np.ones(len(model.endog))
        row_mask = np.ones(len(model.endog), dtype=bool)
    else:
        weights = np.asarray(model.weights)
        row_mask = weights > 0
    design = read_fit_design(model, data, row_mask=row_mask)
    results, design = in_working_basis(results, design)
    require_full_rank(results, design.null_space)

    offset = read_offset(model, row_mask)
    if offset is not None and model.constraint is not None and np.any(model.constraint.rhs):
        raise LsmjaxError(
            "statsmodels mixes a constraint's constants into the offset, which is then lost. "
            "Pass the fit's coefficients and the offset to lsm.from_coefs."
        )
    if (model.freq_weights * model.var_weights != 1).any():
        warn("GEE ignores freq_weights and var_weights, so this fit is unweighted. Use weights=.")
    _check_convergence(results, design, row_mask)

    uncertainty, notes = _read_uncertainty(results, design, cov_type, row_mask)
    if isinstance(model.family, families.Binomial):
        notes.extend(success_notes(model))
    notes.append(f"The fit is a GEE of {model.num_group} clusters")
    return design.model(
        uncertainty,
        link=read_link(model.family.link),
        offset=offset,
        weights=weights_or_none(weights, row_mask),
        notes=notes,
    )


def _is_independent(model: Any) -> bool:
    return isinstance(model.cov_struct, Independence)


def _mean_weight(model: Any) -> float:
    """Return the mean weight, which undoes the effect of their unit on the naive covariance."""
    return 1.0 if model.weights is None else np.mean(model.weights)


def _check_convergence(results: Any, design: Design, row_mask: np.ndarray) -> None:
    """Warn if a GEE stopped short, or is separated in the rows that `row_mask` marks."""
    model = results.model
    scores = results.fit_history["score"]
    unscaled_vcov = results.cov_naive / (results.scale or 1)
    mean_weight = _mean_weight(model)
    is_constrained = model.constraint is not None

    distance = 0.0
    # The fit's own test is on the score's size, which depends on units.
    if not results.converged and not is_constrained and results.scale:
        distance = newton_step_length(scores[-1], unscaled_vcov) / np.sqrt(
            results.scale * mean_weight
        )
    # The first step is taken before there is any working correlation.
    lacks_correlation = len(scores) < 2 and model.update_dep and not _is_independent(model)
    progress = FitProgress(
        distance,
        variance=row_variances(model.exog[row_mask], unscaled_vcov * mean_weight),
        interrupted=lacks_correlation or (not results.converged and is_constrained),
        usable=is_covariance(unscaled_vcov),
    )
    bounds = family_bounds(model.family, model.exog[row_mask], model.endog[row_mask])
    check_progress("GEE", design, progress, bounds, "Refit with a larger maxiter.")


def _read_uncertainty(
    results: Any, design: Design, cov_type: str, row_mask: np.ndarray
) -> tuple[Wald, list[str]]:
    """Read a GEE's estimates with one of its covariances.

    Args:
        results: The unwrapped results.
        design: The design of the rows that have weight.
        cov_type: The name of the covariance.
        row_mask: Which of the fit's rows have weight.

    Returns:
        The estimates and covariance, and a note on any correction to them.
    """
    model = results.model
    is_weighted = model.weights is not None
    if is_weighted and cov_type != "robust":
        raise LsmjaxError(
            f"A weighted GEE has no valid {cov_type} covariance, as statsmodels' depends on the "
            "unit of the weights. Use vcov='robust'."
        )
    vcov = getattr(results, _COVARIANCE_ATTRIBUTES[cov_type])
    if vcov is None:
        raise LsmjaxError(
            f"This GEE fit has not computed its {cov_type} covariance. Refit with "
            f"fit(cov_type={cov_type!r})."
        )

    trials = np.unique(model.n_trials)
    trials_differ = len(trials) > 1
    if cov_type == "naive" and trials_differ:
        return _fit_equivalent_glm(results), [_AS_GLM_NOTE]
    notes = []
    if cov_type == "naive" and trials[0] != 1 and results.scale == 1:
        vcov = vcov / trials[0]
        notes = [_TRIALS_NOTE]
    elif trials_differ and not is_weighted:
        notes = [_EQUAL_ROWS_NOTE]
    elif is_weighted and _is_asymmetric(results.cov_naive):
        # Weights that vary within clusters make the bread B asymmetric. statsmodels' sandwich is
        # then B M B, where it should be B M B'.
        vcov = vcov @ np.linalg.pinv(results.cov_naive) @ results.cov_naive.T
        notes = [_TRANSPOSED_NOTE]

    # With independent rows, weighed as the means weigh them, these are a GLM's equations.
    solves_glm_equations = _is_independent(model) and (is_weighted or not trials_differ)
    uncertainty = read_wald(
        results,
        design,
        row_mask=row_mask,
        vcov=np.asarray(vcov),
        gaps=_find_gee_gaps(results, design, cov_type, row_mask),
        family=model.family if solves_glm_equations else None,
    )
    return uncertainty, notes


def _is_asymmetric(vcov: np.ndarray) -> bool:
    sd = np.sqrt(np.abs(vcov.diagonal()))
    return bool((abs(vcov - vcov.T) > _MAX_ASYMMETRY * np.outer(sd, sd)).any())


def _find_gee_gaps(
    results: Any, design: Design, cov_type: str, row_mask: np.ndarray
) -> Gaps | None:
    """Return why some functions may have no variance: an exact fit, constraints or few clusters.

    Args:
        results: The unwrapped results.
        design: The design of the rows that have weight.
        cov_type: The name of the covariance.
        row_mask: Which of the fit's rows have weight.
    """
    model = results.model
    is_scale_estimated = results.scale != 1
    if is_scale_estimated:
        exact_fit = exact_fit_gaps(results, design, row_mask)
        if exact_fit is not None:
            return exact_fit
    if model.constraint is not None:
        return constraint_gaps(design, results.cov_naive)
    if cov_type == "naive":
        return None
    model_based = results.cov_naive * _mean_weight(model)
    return sandwich_gaps(model.exog[row_mask], model.groups[row_mask], model_based)


def _fit_equivalent_glm(results: Any) -> Wald:
    """Refit a binomial GEE of independent rows as a GLM, which counts each row's trials."""
    model = results.model
    if not _is_independent(model) or model.constraint is not None or results.scale != 1:
        raise LsmjaxError(
            "GEE ignores the numbers of trials, which differ between these rows, so its naive "
            "covariance is wrong. Use vcov='robust', or fit one row for each trial."
        )
    family = families.Binomial(model.family.link)
    glm = GLM(model.endog, model.exog, family, read_offset(model), var_weights=model.n_trials)
    glm_results = glm.fit(start_params=results.params)
    return Wald(glm_results.params, glm_results.cov_params())
