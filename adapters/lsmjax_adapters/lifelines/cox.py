"""CoxPHFitter, with any of its baselines."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

from lsmjax.extend import Design, Model, Table, TableLike, Wald, register_adapter
from lsmjax.families import hazards
from lsmjax_adapters.lifelines.covariance import check_censoring, check_penalty, not_rebuilt, wald
from lsmjax_adapters.lifelines.fitted import (
    column,
    fitted_frame,
    other_data,
    own_block,
    read_design,
)

_KEY = "beta_"


@register_adapter(CoxPHFitter)
def proportional_hazards(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a Cox fit, as uncentred log hazards. Strata are not predictors."""
    frame = fitted_frame(fit, data)
    fitter = fit._model  # The wrapper's own penalizer and strata may have been changed since.
    # The intercept of a spline or piecewise model belongs to its baseline.
    columns = [name for name in own_block(fitter.params_, _KEY).index if name != "Intercept"]
    design = read_design(fitter, frame, _KEY, columns)
    strata = None
    if fitter.strata:
        names = fitter.strata if isinstance(fitter.strata, list) else [fitter.strata]
        table = Table(frame.reset_index(drop=True))
        keys = [table.column(name) for name in names]
        strata = table.data.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()
    hazards.check_hazard_design(design, strata)
    if fitter.params_.index.nlevels > 1:
        check_censoring(fitter, frame, design)
        uncertainty, notes = wald(fitter, frame, _KEY, columns)
        model = hazards.hazard_model(design, uncertainty, strata, None)
        return dataclasses.replace(model, notes=(*model.notes, *notes))
    uncertainty = _semi_parametric(fitter, frame, design, strata)
    return hazards.hazard_model(design, uncertainty, strata, fitter.standard_errors_.to_numpy())


def _semi_parametric(
    fitter: Any, frame: pd.DataFrame, design: Design, strata: np.ndarray | None
) -> Wald:
    """lifelines' own score residuals ignore late entry and ties, so the sandwich is made afresh."""
    coef, vcov = fitter.params_.to_numpy(), fitter.variance_matrix_.to_numpy()
    penalized, robust = check_penalty(fitter), fitter.robust or fitter.cluster_col
    names = fitter.duration_col, fitter.event_col, fitter.entry_col, fitter.cluster_col
    if any(name is not None and name not in frame for name in names):
        if robust:
            raise not_rebuilt()
        return Wald(coef, vcov)
    outcomes = hazards.Survival(
        column(frame, fitter.duration_col),
        column(frame, fitter.event_col, 1) != 0,
        column(frame, fitter.entry_col, -np.inf),
        np.zeros(len(frame), dtype=int) if strata is None else strata,
        column(frame, fitter.weights_col, 1),
    )
    likelihood, scores = hazards.partial_likelihood(design, outcomes, coef)
    if not penalized:
        if abs(likelihood - fitter.log_likelihood_) > 1e-4 * (1 + abs(likelihood)) ** 0.5:
            if robust:
                raise other_data("they give another partial likelihood")
            return Wald(coef, vcov)  # Means need only the predictors.
        hazards.check_hazard_fit("CoxPHFitter", design, outcomes, scores.sum(axis=0), vcov)
    if not robust:
        return Wald(coef, vcov)
    clusters = None
    if fitter.cluster_col:
        given = frame[fitter.cluster_col].to_numpy()
        kept = zip(fitter.durations, fitter._clusters, strict=True)
        if Counter(kept) != Counter(zip(outcomes.time, given, strict=True)):
            raise not_rebuilt()
        clusters = pd.factorize(given)[0]
    return hazards.hazard_sandwich(design, coef, vcov, scores, clusters)
