"""The adapter of `glmm.fit`, for linear and generalised models with or without random effects."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import glmm
import numpy as np

from lsmjax.extend import (
    Design,
    FixedDf,
    LsmjaxError,
    Model,
    RandomTerm,
    Sigma,
    TableLike,
    Wald,
    mixed_fit,
    register_adapter,
    warn,
)
from lsmjax.families.convergence import (
    FitProgress,
    check_progress,
    is_covariance,
    row_variances,
)
from lsmjax.families.events import fitted_event_note
from lsmjax.families.linear_mixed import SINGULAR_FIT_NOTE, mixed_wald
from lsmjax.families.random_effect_sd import sd_of_random_effects
from lsmjax.families.separation import SeparationConditions
from lsmjax.population.mixed_models import FittedRandomTerm, MixedModelPopulation
from lsmjax_adapters.glmm.design import read_fixed_effects
from lsmjax_adapters.glmm.effects import read_random_effects
from lsmjax_adapters.glmm.fitted_rows import (
    FittedRows,
    check_fitted_values,
    read_fitted_rows,
    response_names,
)
from lsmjax_adapters.glmm.likelihood import MarginalLikelihood

_REFIT_ADVICE = "Centre and scale the covariates, or simplify the random effects, and refit."
# Up to this condition number of the design, glmm's standard errors keep over three digits. That is
# enough for a quadratic in the calendar year.
_MAX_CONDITION = 1e7


@register_adapter(glmm.Fit)
def adapt_glmm(fit: Any, data: TableLike | None = None, df: float | str | None = None) -> Model:
    """Adapt a glmm fit. Predictions have every random effect at 0.

    Args:
        fit: The fit.
        data: The data that it was fitted to, which it does not keep.
        df: The method for degrees of freedom, or their number.
    """
    rows = read_fitted_rows(fit, data)
    design = read_fixed_effects(fit, rows)
    matrix = design.working_matrix()
    is_linear_mixed = fit.family == "gaussian" and bool(fit.re_groups)
    coef = np.where(fit.aliased, 0, fit.beta)
    _check_has_estimates(fit, design, matrix)

    random_effects = read_random_effects(fit, rows, matrix)
    if len(fit.fitted):
        check_fitted_values(fit, rows, np.hstack([matrix * coef, *random_effects.contributions]))
    _check_rank(fit, design)
    if is_linear_mixed:
        return _linear_mixed_model(fit, design, coef, random_effects.terms, df)

    _check_conditioning(design)
    _check_convergence(fit, design, matrix)
    model = _model_with_own_covariance(fit, design, coef, _event_notes(fit, rows), df)
    if not random_effects.terms:
        return model
    model = dataclasses.replace(model, sigma=sd_of_random_effects(random_effects.terms))
    likelihood = MarginalLikelihood(fit, matrix, random_effects.terms)
    population = MixedModelPopulation(random_effects.terms, likelihood.joint_vcov)
    return population.enable_integration(model)


def _linear_mixed_model(
    fit: Any,
    design: Design,
    coef: np.ndarray,
    random_terms: tuple[FittedRandomTerm, ...],
    df: float | str | None,
) -> Model:
    """Return the model of a Gaussian fit with random effects, with our own df methods.

    Its variance parameters, `phi`, are the lower triangle of each random term's covariance, row by
    row, and then the residual variance.

    Args:
        fit: The fit.
        design: Its fixed effects' design.
        coef: Its coefficients, with 0 for an aliased one.
        random_terms: Its random terms.
        df: The user's `df=`.
    """
    design = design.well_conditioned()
    if design.basis is not None:
        coef = design.basis.working_parameters(coef)
    offset = 0.0 if fit.offset is None else fit.offset
    # Terms may be crossed, so all the rows form one group, and each term has its own codes.
    one_group = np.zeros(fit.nobs, int)
    gls_fit = mixed_fit(
        design.working_matrix(),
        fit.y - offset,
        one_group,
        [RandomTerm(term.name, term.columns, term.covariance, term.codes) for term in random_terms],
        residual=float(fit.dispersion),
        reml=bool(fit.reml),
        weights=fit.weights,
        kept=np.flatnonzero(~fit.aliased),
    )
    model = design.model(
        mixed_wald(gls_fit, coef, df, "glmm", _REFIT_ADVICE, is_rounded=design.basis is not None),
        sigma=gls_fit.sigma,
        notes=[SINGULAR_FIT_NOTE] if gls_fit.boundary else [],
        weights=_copy(fit.weights),
        offset=_copy(fit.offset),
    )
    return MixedModelPopulation(random_terms).enable_integration(model)


def _model_with_own_covariance(
    fit: Any, design: Design, coef: np.ndarray, notes: Sequence[str], df: float | str | None
) -> Model:
    """Return the model of any fit but a linear mixed one, with the covariance that it reports.

    As for other libraries, only Gaussian and gamma fits without random effects have t tests.

    Args:
        fit: The fit.
        design: Its fixed effects' design.
        coef: Its coefficients, with 0 for an aliased one.
        notes: The notes on its response.
        df: The user's `df=`.
    """
    has_t_tests = fit.df_method == "residual" and fit.family in ("gaussian", "gamma")
    test_df = float(fit.nobs - design.rank) if has_t_tests else np.inf
    uncertainty = Wald(coef, _vcov_of_all_columns(fit), FixedDf(test_df))
    if isinstance(df, str):  # The caller applies a number, but leaves a method to the adapter.
        uncertainty = uncertainty.with_df(df)
    notes = list(notes)
    if fit.singular:
        notes.append(SINGULAR_FIT_NOTE)
    if fit.dispersion_held is not None:
        notes.append(f"The dispersion is fixed at {fit.dispersion_held:.4g}, not estimated")
    return design.model(
        uncertainty,
        link=fit.link,
        sigma=Sigma(float(np.sqrt(fit.dispersion)), test_df) if fit.family == "gaussian" else None,
        notes=notes,
        weights=_copy(fit.weights),
        offset=_copy(fit.offset),
    )


def _copy(row_values: np.ndarray | None) -> np.ndarray | None:
    return None if row_values is None else np.array(row_values)


def _vcov_of_all_columns(fit: Any) -> np.ndarray:
    """Return the coefficients' covariance, with 0 where glmm has NaN for an aliased column."""
    return np.where(fit.aliased[:, None] | fit.aliased, 0, fit.vcov)


def _event_notes(fit: Any, rows: FittedRows) -> list[str]:
    """Return the note on which value of a Boolean response is modelled. glmm takes no text."""
    names = response_names(fit)
    if fit.family == "binomial" and len(names) == 1 and rows.column(names[0]).dtype.kind == "b":
        return [fitted_event_note(names[0], True)]
    return []


def _check_has_estimates(fit: Any, design: Design, matrix: np.ndarray) -> None:
    """Refuse a fit that failed, with separation or else glmm's own warnings as the cause."""
    has_variances = len(fit.varcorr) == len(fit.re_groups) and all(
        np.isfinite(packed).all() for packed in fit.varcorr
    )
    has_coefficients = np.isfinite(fit.beta[~fit.aliased]).all()
    if has_variances and has_coefficients and is_covariance(_vcov_of_all_columns(fit)):
        return
    if fit.family != "gaussian":
        progress = FitProgress(np.nan, usable=False)
        check_progress("glmm", design, progress, lambda: _separation_conditions(fit, matrix))
    raise LsmjaxError(f"This glmm fit has no standard errors. {_diagnosis(fit)}")


def _check_rank(fit: Any, design: Design) -> None:
    """Refuse a fit unless it kept as many columns as the design has independent ones."""
    kept_count = int((~fit.aliased).sum())
    if kept_count != design.rank:
        raise LsmjaxError(
            f"glmm kept {kept_count} columns of a design of rank {design.rank}, so its fit cannot "
            "be trusted. Centre and scale the covariates, and refit."
        )


def _check_conditioning(design: Design) -> None:
    """Refuse a design so ill-conditioned that rounding has spoilt the fit's own covariance."""
    if design.null_space.condition > _MAX_CONDITION:
        raise LsmjaxError(
            "The design's columns are so nearly collinear that the fit's covariance has lost its "
            "precision. Centre and scale the covariates in the data, and refit."
        )


def _check_convergence(fit: Any, design: Design, matrix: np.ndarray) -> None:
    """Warn of separation, or that glmm did not converge.

    glmm's flag is taken at its word. A user cannot cut its search short, and measuring the next
    Newton step would make every table wait for many evaluations of the likelihood.
    """
    variances = row_variances(matrix, _vcov_of_all_columns(fit))
    progress = FitProgress(0.0 if fit.converged else np.nan, variances)
    check_progress("glmm", design, progress, lambda: _separation_conditions(fit, matrix))
    if not fit.converged:
        warn(f"This glmm fit did not converge, so its estimates may be wrong. {_diagnosis(fit)}")


def _separation_conditions(fit: Any, matrix: np.ndarray) -> SeparationConditions:
    """Return which way each row's linear predictor can run off without lowering the likelihood."""
    signs = np.zeros(fit.nobs)
    if fit.family in ("binomial", "poisson", "negativebinomial"):
        signs[fit.y == 0] = -1
    if fit.family == "binomial":
        signs[fit.y == 1] = 1
    return SeparationConditions(matrix, signs)


def _diagnosis(fit: Any) -> str:
    """Return what glmm said of a fit that went wrong, or general advice if it said nothing."""
    messages = [warning["message"] for warning in fit.warnings if warning["tier"] != "note"]
    return f"glmm says: {' '.join(messages)}" if messages else _REFIT_ADVICE
