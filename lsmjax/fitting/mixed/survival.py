"""Reading a Cox model's outcomes and design, and turning its estimates into the user's units."""

import dataclasses

import numpy as np
import pandas as pd
import scipy.linalg

from lsmjax.engine.errors import LsmjaxError
from lsmjax.families.cox_likelihood import SurvivalOutcomes
from lsmjax.families.hazards import check_hazard_design, check_hazard_fit
from lsmjax.fitting.mixed import diagnostics
from lsmjax.fitting.mixed.cox import fit_frailties
from lsmjax.fitting.mixed.equations import ModelData
from lsmjax.fitting.mixed.fitted import FittedModel, in_user_units
from lsmjax.fitting.mixed.response import numeric_response, refuse_rows
from lsmjax.fitting.mixed.standardizing import standardize_columns, standardize_random_terms
from lsmjax.formulas.design import Design
from lsmjax.likelihood.quasi_newton import Minimum, Point
from lsmjax.model.nullspace import null_space


def fit_cox(data: ModelData) -> FittedModel:
    """Fit a Cox model. The response is the time, and `data.frame` holds the event's indicator."""
    equation = data.equations["mean"]
    outcomes = _read_outcomes(data)
    design = _without_intercept(equation.design)
    check_hazard_design(design, None)
    design = design.well_conditioned()
    equations = [dataclasses.replace(equation, design=design)]
    matrix = design.working_matrix()
    columns = standardize_columns(matrix - matrix.mean(axis=0))
    effects = standardize_random_terms(equations, [0])
    offset = data.numbers.get("offset", np.zeros(len(matrix)))
    joint, marginal = fit_frailties(columns.matrix, effects.part, outcomes, offset)

    # The coefficients' covariance takes the variances as known, so the two searches are joined.
    width = columns.matrix.shape[1]
    root = np.linalg.cholesky(diagnostics.generous_vcov(joint)[:width, :width])
    parameters = np.append(joint.point.parameters[:width], marginal.point.parameters)
    gradient = np.append(joint.point.gradient[:width], marginal.point.gradient)
    minimum = Minimum(
        Point(parameters, marginal.point.value, gradient),
        scipy.linalg.block_diag(root, marginal.directions),
        np.append(np.ones(width), marginal.curvatures),
    )
    singular_names = diagnostics.singular_terms(minimum, effects)
    fitted = dataclasses.replace(
        in_user_units("cox", "log", equations, [columns.to_coef], effects, minimum),
        weights=data.numbers.get("weights"),
        offset=data.numbers.get("offset"),
        notes=tuple(diagnostics.singular_note(singular_names)),
    )
    check_hazard_fit("Cox", design, outcomes, np.zeros(len(fitted.coef)), fitted.vcov)
    names = diagnostics.parameter_names(equations, [columns], effects)
    diagnostics.check_minimum(minimum, names, singular_names, width)
    return fitted


def _read_outcomes(data: ModelData) -> SurvivalOutcomes:
    design = data.equations["mean"].design
    times = numeric_response(design)
    index = data.frame.index
    fix = "Correct or drop those rows."
    if design.tran is not None:
        raise LsmjaxError(
            "A Cox model needs only the times' order. Leave out their transformation."
        )
    refuse_rows(~np.isfinite(times) | (times < 0), times, index, "Times must be 0 or more", fix)
    column = data.frame.iloc[:, 0]
    events = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    rule = f"The column {column.name!r} must be 1 for an event and 0 for a censored time"
    refuse_rows(~np.isin(events, (0, 1)), events, index, rule, "Recode it, as in status == 2.")
    if not events.any():
        raise LsmjaxError(f"No row has an event in {column.name!r}, so there is nothing to fit.")
    weights = data.numbers.get("weights", np.ones(len(times)))
    one_stratum = np.zeros(len(times), dtype=int)
    return SurvivalOutcomes(times, events == 1, np.full(len(times), -np.inf), one_stratum, weights)


def _without_intercept(design: Design) -> Design:
    """Drop a design's intercept, whose place the baseline hazard takes."""
    names = [name for name in design.terms.names if name != "Intercept"]
    if not names:
        raise LsmjaxError(
            "A Cox model needs a fixed term, as its baseline hazard is not estimated."
        )
    terms = design.terms.select(names)
    space = null_space(terms.matrix(design.rows.columns, design.rows.count))
    return dataclasses.replace(design, terms=terms, null_space=space)
