"""The adapter for PHReg, the Cox proportional hazards model."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from lsmjax.extend import Model, TableLike, register_adapter
from lsmjax.families import hazards
from lsmjax.families.cox_likelihood import SurvivalOutcomes, partial_likelihood
from lsmjax_adapters.statsmodels.covariance import read_wald
from lsmjax_adapters.statsmodels.design import read_fit_design, read_offset
from lsmjax_adapters.statsmodels.results import read_covariance, read_parameters, unwrap_results


@register_adapter(PHReg, via="model")
def adapt_cox(fit: Any, data: TableLike | None = None) -> Model:
    """Return the model of a PHReg fit, as uncentred log hazards. Strata are not predictors.

    If the fit has a sandwich over groups, that is computed afresh from the rows' scores.
    """
    results = unwrap_results(fit, PHReg)
    model = results.model
    design = read_fit_design(model, data, with_response=False)
    offset = read_offset(model)
    strata = None
    if model.strata is not None:
        strata = pd.factorize(model.strata)[0]
    hazards.check_hazard_design(design, strata)

    outcomes = _read_outcomes(model, design.rows.count, strata)
    coef = read_parameters(results, (len(design.terms.names),))
    reported_vcov = read_covariance(results)
    row_scores = partial_likelihood(design, outcomes, coef, offset)[1]
    # In statsmodels 0.14 only the model has the groups, and they are those of its last fit. So
    # only a covariance that differs from the model-based one shows that this fit used them.
    groups = getattr(results, "groups", model.groups)
    if groups is None:
        model_based = reported_vcov
    else:
        model_based = np.linalg.inv(-model.hessian(coef))
    hazards.check_hazard_fit("PHReg", design, outcomes, row_scores.sum(axis=0), model_based)

    if groups is None or np.allclose(reported_vcov, model_based, rtol=1e-6, atol=0):
        uncertainty = read_wald(results, design)
    else:
        clusters = pd.factorize(groups)[0]
        uncertainty = hazards.hazard_sandwich(design, coef, model_based, row_scores, clusters)
    reported_se = np.sqrt(np.abs(reported_vcov.diagonal()))
    return hazards.build_hazard_model(design, uncertainty, strata, reported_se, offset)


def _read_outcomes(model: Any, row_count: int, strata: np.ndarray | None) -> SurvivalOutcomes:
    """Return each row's times and event. `strata` holds each row's code, if there are strata."""
    entry = np.zeros(row_count)
    if model.entry is not None:
        entry = entry + model.entry
    return SurvivalOutcomes(
        time=np.asarray(model.endog, dtype=float),
        event=np.asarray(model.status) == 1,
        # PHReg has a row at risk at the very time of its entry, and `SurvivalOutcomes` only after
        # it.
        entry=np.nextafter(entry, -np.inf),
        strata=np.zeros(row_count, dtype=int) if strata is None else strata,
        weights=np.ones(row_count),
        efron=model.ties == "efron",
    )
