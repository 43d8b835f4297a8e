"""The adapter of `CoxPHFitter`, whose baseline hazard may be Breslow's, a spline or piecewise."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

from lsmjax.extend import Design, Model, Table, TableLike, Wald, register_adapter
from lsmjax.families.cox_likelihood import SurvivalOutcomes, partial_likelihood
from lsmjax.families.hazards import (
    build_hazard_model,
    check_hazard_design,
    check_hazard_fit,
    hazard_sandwich,
)
from lsmjax_adapters.lifelines.covariance import (
    check_parametric_maximum,
    is_penalized,
    parametric_wald,
    sandwich_not_rebuilt_error,
    warn_if_penalized,
)
from lsmjax_adapters.lifelines.design import read_parameter_design
from lsmjax_adapters.lifelines.fitted_data import (
    column_or_default,
    entries_of_parameter,
    select_fitted_rows,
    wrong_data_error,
)

# lifelines' name for the linear predictor of the log hazard.
_LOG_HAZARD = "beta_"
# How far the log partial likelihood L may lie from the fit's own, in units of sqrt(1 + |L|).
_LIKELIHOOD_TOLERANCE = 1e-4


@register_adapter(CoxPHFitter)
def adapt_proportional_hazards(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a Cox fit, as uncentred log hazards. Strata are not predictors."""
    frame = select_fitted_rows(fit, data)
    fitter = fit._model  # The wrapper's own penalizer and strata may have been changed since.
    # The intercept of a spline or piecewise model belongs to its baseline.
    coefficient_names = entries_of_parameter(fitter.params_, _LOG_HAZARD).index
    columns = [name for name in coefficient_names if name != "Intercept"]
    design = read_parameter_design(fitter, frame, _LOG_HAZARD, columns)
    strata = _stratum_codes(fitter, frame)
    check_hazard_design(design, strata)
    has_parametric_baseline = fitter.params_.index.nlevels > 1
    if has_parametric_baseline:
        check_parametric_maximum(fitter, frame, design)
        uncertainty, notes = parametric_wald(fitter, frame, _LOG_HAZARD, columns)
        model = build_hazard_model(design, uncertainty, strata, None)
        return dataclasses.replace(model, notes=(*model.notes, *notes))
    uncertainty = _semi_parametric_wald(fitter, frame, design, strata)
    return build_hazard_model(design, uncertainty, strata, fitter.standard_errors_.to_numpy())


def _stratum_codes(fitter: Any, frame: pd.DataFrame) -> np.ndarray | None:
    """Return each row's stratum as an integer from 0, or None if the fit has no strata."""
    if not fitter.strata:
        return None
    names = fitter.strata if isinstance(fitter.strata, list) else [fitter.strata]
    table = Table(frame.reset_index(drop=True))
    keys = [table.column(name) for name in names]
    return table.data.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()


def _semi_parametric_wald(
    fitter: Any, frame: pd.DataFrame, design: Design, strata: np.ndarray | None
) -> Wald:
    """Return the coefficients of a fit with Breslow's baseline, and check that it converged.

    lifelines' own score residuals ignore late entry and ties, so a robust fit's sandwich is made
    afresh. That needs the fit's times and events. The means of a fit that is not robust need only
    the predictors. So if its outcomes are missing from the data, or have been changed, it is served
    without the check of convergence.

    Args:
        fitter: The fit.
        frame: The rows that it used.
        design: Its design.
        strata: Each row's stratum as an integer from 0, if there are strata.
    """
    coef = fitter.params_.to_numpy()
    vcov = fitter.variance_matrix_.to_numpy()
    warn_if_penalized(fitter)
    is_robust = bool(fitter.robust or fitter.cluster_col)
    outcomes = _read_outcomes(fitter, frame, strata)
    if outcomes is None:
        if is_robust:
            raise sandwich_not_rebuilt_error()
        return Wald(coef, vcov)
    log_likelihood, scores = partial_likelihood(design, outcomes, coef)
    if not is_penalized(fitter):
        tolerance = _LIKELIHOOD_TOLERANCE * (1 + abs(log_likelihood)) ** 0.5
        has_other_outcomes = abs(log_likelihood - fitter.log_likelihood_) > tolerance
        if not has_other_outcomes:
            check_hazard_fit("CoxPHFitter", design, outcomes, scores.sum(axis=0), vcov)
        elif is_robust:
            raise wrong_data_error("they give another partial likelihood")
    if not is_robust:
        return Wald(coef, vcov)
    clusters = _cluster_codes(fitter, frame, outcomes.time)
    return hazard_sandwich(design, coef, vcov, scores, clusters)


def _read_outcomes(
    fitter: Any, frame: pd.DataFrame, strata: np.ndarray | None
) -> SurvivalOutcomes | None:
    """Read the fit's outcomes, or return None if the frame lacks a column that the fit named."""
    names = (fitter.duration_col, fitter.event_col, fitter.entry_col, fitter.cluster_col)
    if any(name is not None and name not in frame for name in names):
        return None
    return SurvivalOutcomes(
        time=column_or_default(frame, fitter.duration_col),
        event=column_or_default(frame, fitter.event_col, 1) != 0,
        entry=column_or_default(frame, fitter.entry_col, -np.inf),
        strata=np.zeros(len(frame), dtype=int) if strata is None else strata,
        weights=column_or_default(frame, fitter.weights_col, 1),
    )


def _cluster_codes(fitter: Any, frame: pd.DataFrame, times: np.ndarray) -> np.ndarray | None:
    """Return each row's cluster as an integer from 0, or None if the fit has no clusters."""
    if not fitter.cluster_col:
        return None
    labels = frame[fitter.cluster_col].to_numpy()
    # The fit keeps its rows sorted by time, so its pairs are compared in any order.
    fitted_pairs = Counter(zip(fitter.durations, fitter._clusters, strict=True))
    if fitted_pairs != Counter(zip(times, labels, strict=True)):
        raise sandwich_not_rebuilt_error()
    codes, _ = pd.factorize(labels)
    return codes
