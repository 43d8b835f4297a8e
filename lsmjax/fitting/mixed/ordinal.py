"""Fitting an ordered response, with P(Y <= j) = F((cut_j - location) / scale).

An *equation* is a linear predictor: "mean" for the location, "cuts" for the terms that have a
coefficient at each cut, and "dispersion" for the log of the scale. The cuts take the place of the
location's intercept, and the scale has none, as it is 1 at the reference levels.
"""

import dataclasses

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing, warn
from lsmjax.families.convergence import FitProgress, check_progress, row_variances
from lsmjax.families.separation import SeparationConditions
from lsmjax.fitting.mixed import diagnostics
from lsmjax.fitting.mixed.equations import ModelData
from lsmjax.fitting.mixed.estimation import Problem, maximize
from lsmjax.fitting.mixed.fitted import FittedModel, in_user_units
from lsmjax.fitting.mixed.response import read_classes
from lsmjax.fitting.mixed.row_models import OrdinalRows, link_named
from lsmjax.fitting.mixed.standardizing import (
    StandardColumns,
    standardize_columns,
    standardize_random_terms,
)
from lsmjax.likelihood.laplace import FixedEffectsLoss, FixedPart
from lsmjax.likelihood.quasi_newton import Minimum

# With more classes than this, the response is more likely a measurement.
_MOST_CLASSES = 100


def fit_ordinal(data: ModelData, link: str) -> FittedModel:
    """Fit a cumulative link model. The response is the one column of `data.frame`."""
    codes, classes = read_classes(data.frame.iloc[:, 0], needs_order=True)
    cut_count = len(classes) - 1
    _check_equations(data, len(classes))
    location = data.equations["mean"]
    location = dataclasses.replace(location, design=location.design.well_conditioned())
    equations = [location, *list(data.equations.values())[1:]]

    nominal = standardize_columns(data.equations["cuts"].design.working_matrix())
    location_matrix = location.design.working_matrix()
    centres = location_matrix.mean(axis=0)
    slopes = standardize_columns(location_matrix - centres, absorbed=nominal.matrix)
    cuts = StandardColumns(nominal.matrix, np.kron(np.eye(cut_count), nominal.to_coef))
    columns = [slopes, cuts]
    slope_count = slopes.matrix.shape[1]
    cut_positions = slice(slope_count, slope_count + cuts.to_coef.shape[1])
    parts = [FixedPart(slopes.matrix, slice(0, slope_count), data.numbers.get("offset", 0.0))]
    for cut_of_row in (codes - 1, codes):
        is_cut = cut_of_row[:, None] == np.arange(cut_count)
        matrix = (is_cut[:, :, None] * nominal.matrix[:, None, :]).reshape(len(codes), -1)
        parts.append(FixedPart(matrix, cut_positions))
    if "dispersion" in data.equations:
        scale_design = data.equations["dispersion"].design.working_matrix()
        columns.append(standardize_columns(scale_design, absorbed=np.ones((len(codes), 1))))
        end = cut_positions.stop + columns[-1].matrix.shape[1]
        parts.append(FixedPart(columns[-1].matrix, slice(cut_positions.stop, end)))

    weights = data.numbers.get("weights", np.ones(len(codes)))
    row_data = {"is_lowest": codes == 0, "is_highest": codes == cut_count, "weight": weights}
    fixed = FixedEffectsLoss(OrdinalRows(link), row_data, parts)
    shares_below = np.cumsum(np.bincount(codes, weights))[:-1] / weights.sum()
    first_cuts = np.asarray(link_named(link)(shares_below)) + np.mean(parts[0].offset)
    start = np.zeros(fixed.coefficient_count)
    # The nominal terms' first standard column is the intercept.
    start[cut_positions][:: nominal.matrix.shape[1]] = first_cuts
    effects = standardize_random_terms(equations, [0, 1, 3][: len(equations)])
    problem = Problem(fixed, effects, start, [False] * len(parts))
    minimum = maximize(problem)

    to_coef = [standard.to_coef for standard in columns]
    singular_names = diagnostics.singular_terms(minimum, effects)
    fitted = dataclasses.replace(
        in_user_units("ordinal", link, equations, to_coef, effects, minimum),
        classes=classes,
        weights=data.numbers.get("weights"),
        offset=data.numbers.get("offset"),
        notes=tuple(diagnostics.singular_note(singular_names)),
    )
    fitted = _undo_centring(fitted, centres)
    names = diagnostics.parameter_names(equations, columns, effects, fitted.cut_labels)
    if _is_free_of_separation(fitted, problem, minimum):
        ses = diagnostics.largest_ses(minimum)[: fixed.coefficient_count]
        advice = "Merge some classes, or use simpler formulas in nominal= and dispersion=."
        if not diagnostics.warn_of_edges("model", names[: len(ses)], ses, advice):
            diagnostics.check_minimum(minimum, names, singular_names, cut_positions.stop)
            _check_cuts_rise(fitted, nominal.matrix, minimum.point.parameters[cut_positions])
    return fitted


def _undo_centring(fitted: FittedModel, centres: np.ndarray) -> FittedModel:
    """Move the cuts by the mean location, which was taken out so that the search is quicker."""
    shift = np.eye(len(fitted.joint_vcov))
    shift[np.flatnonzero(np.isin(fitted.names, fitted.cut_labels)), : len(centres)] = centres
    coef = shift[: len(fitted.coef), : len(fitted.coef)] @ fitted.coef
    return dataclasses.replace(fitted, coef=coef, joint_vcov=shift @ fitted.joint_vcov @ shift.T)


def _check_equations(data: ModelData, class_count: int) -> None:
    cuts = data.equations["cuts"]
    if cuts.random_terms or cuts.design.terms.names[0] != "Intercept":
        raise LsmjaxError(
            "nominal= takes fixed terms alone, and keeps its intercept, which gives the cuts. Put "
            "random terms in the main formula."
        )
    if class_count > _MOST_CLASSES:
        raise LsmjaxError(
            f"The response has {class_count} different values, and an ordinal model takes at most "
            f"{_MOST_CLASSES}. Merge some classes, or use a continuous family."
        )


def _is_free_of_separation(fitted: FittedModel, problem: Problem, minimum: Minimum) -> bool:
    """Warn if some rows can move ever further from the cuts around their class, or return True."""
    location, lower, upper = problem.fixed.parts[:3]
    data = problem.fixed.data
    has_lower = np.flatnonzero(~np.asarray(data["is_lowest"]))
    has_upper = np.flatnonzero(~np.asarray(data["is_highest"]))
    rows = np.append(has_lower, has_upper)
    # Each condition is on the location less a cut.
    cut_columns = np.vstack([lower.matrix[has_lower], upper.matrix[has_upper]])
    matrix = np.hstack([location.matrix[rows], -cut_columns])
    signs = np.repeat([1.0, -1.0], [len(has_lower), len(has_upper)])
    vcov = diagnostics.generous_vcov(minimum)[: matrix.shape[1], : matrix.shape[1]]
    variances = np.bincount(rows, row_variances(matrix, vcov))
    conditions = SeparationConditions(matrix, signs, rows)
    design = fitted.equations[0].design
    nominal_predictors = fitted.equations[1].design.rows.predictors
    design = dataclasses.replace(design, rows=design.rows.joined(nominal_predictors))
    return check_progress("ordinal", design, FitProgress(0.0, variances), lambda: conditions)


def _check_cuts_rise(fitted: FittedModel, nominal: np.ndarray, coefficients: np.ndarray) -> None:
    """Warn if the nominal terms put two cuts in the wrong order in some fitted row."""
    cuts = nominal @ coefficients.reshape(-1, nominal.shape[1]).T
    is_crossed = (np.diff(cuts, axis=1) < 0).any(axis=0)
    if is_crossed.any():
        classes = [fitted.classes[position + 1] for position in np.flatnonzero(is_crossed)]
        warn(
            f"The cuts around the classes {listing(classes)} cross in some rows, where those "
            "classes get negative probabilities. Move a term from nominal= to the main formula."
        )
