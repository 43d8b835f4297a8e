"""Fitting a response from one of the `FAMILIES`, with its dispersion and any excess zeros.

An *equation* is one linear predictor. *Standard* parameters multiply columns that are orthogonal
and free of units.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.families.convergence import FitProgress, check_progress, row_variances
from lsmjax.families.events import fitted_event_note
from lsmjax.families.separation import SeparationConditions
from lsmjax.fitting.mixed import diagnostics
from lsmjax.fitting.mixed.equations import Equation, ModelData
from lsmjax.fitting.mixed.estimation import Problem, maximize
from lsmjax.fitting.mixed.families import FAMILIES, SUCCESSES, Family
from lsmjax.fitting.mixed.fitted import FittedModel, in_user_units
from lsmjax.fitting.mixed.linear import add_linear_inference, check_residual_df
from lsmjax.fitting.mixed.response import (
    are_proportions,
    check_range,
    numeric_response,
    read_classes,
)
from lsmjax.fitting.mixed.row_models import GeneralizedRows, link_named
from lsmjax.fitting.mixed.standardizing import (
    StandardColumns,
    side_by_side,
    standardize_columns,
    standardize_random_terms,
)
from lsmjax.likelihood.laplace import FixedEffectsLoss
from lsmjax.likelihood.quasi_newton import Minimum

_LINKS_WITH_UNITS = ("identity", "sqrt", "inverse")
# The chance of an excess zero starts within these limits.
_STARTING_ZERO_CHANCES = (0.05, 0.9)


class _Response(NamedTuple):
    """The response in each row.

    Attributes:
        y: Its value, which for the binomial families is the number of successes.
        trials: The number of trials, or 1.
        weights: The prior weight, or 1.
        notes: The note on which of two classes is the success, if the response is of classes.
    """

    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...] = ()


def fit_generalized(data: ModelData, family_name: str, link: str, reml: bool) -> FittedModel:
    """Fit the equations "mean", "dispersion" and "zero", as far as the model has them."""
    family = FAMILIES[family_name]
    has_zeros = "zero" in data.equations
    response = _read_response(data, family)
    check_range(family_name, response.y, response.trials, data.frame.index, has_zeros)
    # Where a zero can only be an excess one, its row says nothing of the other equations.
    is_hurdle = has_zeros and (family.is_truncated or not family.is_discrete)
    is_informative = (response.y != 0) | (not is_hurdle)
    equations = [
        dataclasses.replace(equation, design=equation.design.well_conditioned())
        for equation in data.equations.values()
    ]
    columns = [
        standardize_columns(
            equation.design.working_matrix(),
            is_used=None if equation.name == "zero" else is_informative,
        )
        for equation in equations
    ]

    offsets: list[np.ndarray | float] = [data.numbers.get("offset", 0.0), 0.0, 0.0]
    multipliers = response.weights
    if family.weight_power is not None:
        offsets[1] = family.weight_power * np.log(response.weights)
        multipliers = np.ones(len(response.y))
    row_data = {"y": response.y, "trials": response.trials, "weight": multipliers}
    parts = side_by_side([standard.matrix for standard in columns], offsets)
    fixed = FixedEffectsLoss(GeneralizedRows(family_name, link, has_zeros), row_data, parts)
    if family_name == "gaussian":
        check_residual_df(parts[0], response.y, link)
    start = _starting_coefficients(fixed, family, link, response, is_informative, has_zeros)
    effects = standardize_random_terms(equations, range(len(equations)))
    has_units = [link in _LINKS_WITH_UNITS, *[False] * (len(parts) - 1)]
    problem = Problem(fixed, effects, start, has_units, reml)
    minimum = maximize(problem)

    singular_names = diagnostics.singular_terms(minimum, effects)
    _check_fit(problem, minimum, equations, columns, family, response, singular_names)
    to_coef = [standard.to_coef for standard in columns]
    fitted = in_user_units(family_name, link, equations, to_coef, effects, minimum)
    has_weights = "weights" in data.numbers or "trials" in data.numbers
    fitted = dataclasses.replace(
        fitted,
        reml=reml,
        weights=response.weights * response.trials if has_weights else None,
        offset=data.numbers.get("offset"),
        notes=(*response.notes, *diagnostics.singular_note(singular_names)),
        is_informative=None if is_informative.all() else is_informative,
    )
    is_linear = family_name == "gaussian" and link == "identity" and not has_zeros
    if is_linear and not equations[1].random_terms:
        return add_linear_inference(fitted, problem, minimum, to_coef[0])
    return fitted


def _read_response(data: ModelData, family: Family) -> _Response:
    """Read the response, which for a binomial may be two classes, or shares of the weights."""
    ones = np.ones(len(data.frame))
    trials = data.numbers.get("trials", ones)
    weights = data.numbers.get("weights", ones)
    if len(data.frame.columns):
        column = data.frame.iloc[:, 0]
        codes, classes = read_classes(column, needs_order=False)
        if len(classes) > 2 or "trials" in data.numbers:
            raise LsmjaxError(
                f"The response {column.name!r} has the {len(classes)} classes {classes}. A "
                "binomial response is two classes without trials=, or a number of successes. For "
                "ordered classes, use family='ordinal'."
            )
        return _Response(
            codes * 1.0, trials, weights, (fitted_event_note(column.name, classes[1]),)
        )
    y = numeric_response(data.equations["mean"].design)
    if family.support is SUCCESSES and "trials" not in data.numbers and are_proportions(y, weights):
        return _Response(np.rint(y * weights), weights, ones)
    return _Response(y, trials, weights)


def _starting_coefficients(
    fixed: FixedEffectsLoss,
    family: Family,
    link: str,
    response: _Response,
    is_informative: np.ndarray,
    has_zeros: bool,
) -> np.ndarray:
    """Start the mean's equation from a regression of the linked response, and the others level.

    If a link lets that regression leave the family's range, the mean starts level too.
    """
    y = response.y / response.trials
    average = y[is_informative].mean()
    # The responses are drawn towards their average, so that none is at the end of the link's range.
    rough_means = np.where(is_informative, (y + average) / 2, average)
    if family.support.contains(np.array([-1.0]), np.ones(1)).all():
        rough_means = y if link == "identity" else np.maximum(rough_means, abs(average) / 10)
    transform = link_named(link)

    def regress(place: int, values: np.ndarray | float) -> np.ndarray:
        part = fixed.parts[place]
        return np.linalg.lstsq(part.matrix, np.broadcast_to(values - part.offset, len(y)))[0]

    for means in (rough_means, np.full(len(y), rough_means.mean())):
        coefficients = [regress(0, np.asarray(transform(means)))]
        if family.dispersion:
            first = fixed.parts[0]
            fitted_means = transform.inverse(first.matrix @ coefficients[0] + first.offset)
            coefficients.append(regress(1, np.log(family.start(y, np.asarray(fitted_means)))))
        if has_zeros:
            share = np.mean(y == 0) * (0.5 if is_informative.all() else 1)
            chance = np.clip(share, *_STARTING_ZERO_CHANCES)
            coefficients.append(regress(-1, np.log(chance / (1 - chance))))
        start = np.concatenate(coefficients)
        with np.errstate(all="ignore"):
            if np.isfinite(fixed.evaluate(start)[0]):
                break
    return start


def _check_fit(
    problem: Problem,
    minimum: Minimum,
    equations: Sequence[Equation],
    columns: Sequence[StandardColumns],
    family: Family,
    response: _Response,
    singular_names: Sequence[str],
) -> None:
    """Warn of separation, of estimates at the edge of their range, and of a failed search."""
    names = diagnostics.parameter_names(equations, columns, problem.effects)
    ses = diagnostics.largest_ses(minimum)
    excused_names = list(singular_names)
    for equation, part, has_units in zip(
        equations, problem.fixed.parts, problem.has_units, strict=True
    ):
        if has_units:
            continue
        variances = row_variances(
            part.matrix, diagnostics.generous_vcov(minimum)[part.positions, part.positions]
        )
        is_sound = True
        if equation.name == "mean" and family.is_discrete:
            bounds = _mean_bounds(part.matrix, family, response)
            progress = FitProgress(0.0, variances)
            is_sound = check_progress("mixed", equation.design, progress, lambda: bounds)  # noqa: B023
        subject, advice = {
            "mean": ("mean", "Merge or drop the level or term."),
            "dispersion": (
                family.dispersion,
                "Use a simpler dispersion=, or a family without one.",
            ),
            "zero": ("chance of an excess zero", "Use a simpler zero=, or none."),
        }[equation.name]
        own_names = names[part.positions]
        if not is_sound or diagnostics.warn_of_edges(
            str(subject), own_names, ses[part.positions], advice
        ):
            excused_names += own_names
            # On a plateau the equation's random terms have no effect, which needs no second
            # warning.
            excused_names += [f"{equation.name}: {term.name}" for term in equation.random_terms]
    diagnostics.check_minimum(minimum, names, excused_names, problem.fixed.parts[0].positions.stop)


def _mean_bounds(matrix: np.ndarray, family: Family, response: _Response) -> SeparationConditions:
    """Return the directions of the mean's coefficients in which no row's likelihood falls."""
    y = response.y
    if family.support is SUCCESSES:
        signs = 1.0 * (y == response.trials) - (y == 0)
        return SeparationConditions(matrix, signs, symptom="the trials all fail, or all succeed,")
    least = int(family.is_truncated)
    return SeparationConditions(matrix, -1.0 * (y <= least), symptom=f"no count is above {least}")
