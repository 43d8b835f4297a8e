"""PHReg, the Cox model."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from lsmjax.extend import Model, TableLike, register_adapter
from lsmjax.families import hazards
from lsmjax_adapters.statsmodels.covariance import covariance_of, parameters_of, wald
from lsmjax_adapters.statsmodels.fitted import offset_of, read_design, results_of


@register_adapter(PHReg, via="model")
def proportional_hazards(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a PHReg fit, as uncentred log hazards. Strata are not predictors."""
    results = results_of(fit, PHReg)
    model = results.model
    design = read_design(model, data, response=False)
    count, offset = design.rows.count, offset_of(model)
    strata = None if model.strata is None else pd.factorize(model.strata)[0]
    hazards.check_hazard_design(design, strata)
    outcomes = hazards.Survival(
        np.asarray(model.endog, dtype=float),
        np.asarray(model.status) == 1,
        # PHReg has a row at risk at the very time of its entry.
        np.nextafter(np.zeros(count) + (0 if model.entry is None else model.entry), -np.inf),
        np.zeros(count, dtype=int) if strata is None else strata,
        np.ones(count),
        model.ties == "efron",
    )
    coef, reported = parameters_of(results, (len(design.terms.names),)), covariance_of(results)
    scores = hazards.partial_likelihood(design, outcomes, coef, offset)[1]
    # In statsmodels 0.14 only the model has the groups, and they are those of its last fit.
    groups = getattr(results, "groups", model.groups)
    model_based = reported if groups is None else np.linalg.inv(-model.hessian(coef))
    hazards.check_hazard_fit("PHReg", design, outcomes, scores.sum(axis=0), model_based)
    if groups is None or np.allclose(reported, model_based, rtol=1e-6, atol=0):
        uncertainty = wald(results, design)
    else:
        clusters = pd.factorize(groups)[0]
        uncertainty = hazards.hazard_sandwich(design, coef, model_based, scores, clusters)
    se = np.sqrt(np.abs(reported.diagonal()))
    return hazards.hazard_model(design, uncertainty, strata, se, offset)
