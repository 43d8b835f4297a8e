"""`fit_nonlinear`: a curve with normal residuals, each of whose parameters is a linear predictor.

An *equation* is such a predictor. *Standard* parameters multiply columns that are orthogonal and
free of units.
"""

import ast
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing, suggests_keywords, unknown
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import float64
from lsmjax.fitting.mixed import diagnostics
from lsmjax.fitting.mixed.equations import as_right_side, read_model_data
from lsmjax.fitting.mixed.estimation import Problem, maximize
from lsmjax.fitting.mixed.families import gaussian
from lsmjax.fitting.mixed.fitted import FittedModel, in_user_units
from lsmjax.fitting.mixed.heads import CurveValue
from lsmjax.fitting.mixed.modes import COVARIATES
from lsmjax.fitting.mixed.response import check_numbers, numeric_response, refuse_rows
from lsmjax.fitting.mixed.result import MixedModelFit
from lsmjax.fitting.mixed.standardizing import (
    side_by_side,
    standardize_columns,
    standardize_random_terms,
)
from lsmjax.formulas.expression import Expression
from lsmjax.formulas.splitting import split_outside_brackets
from lsmjax.likelihood.laplace import FixedEffectsLoss
from lsmjax.likelihood.quasi_newton import FLAT_CURVATURE
from lsmjax.model.data_frames import Table, TableLike, is_numeric

# These name other modes or equations, so no parameter may have them.
_RESERVED_NAMES = ("response", "dispersion", "mean", "zero", "cuts")
_LEAST_SQUARES_TOLERANCE = 1e-12
# A coefficient takes part in a flat direction if it has this share of it.
_LEAST_SHARE = 0.05
# A dose of 0 is taken as this share of the least other dose.
_ZERO_STAND_IN_SHARE = 1e-18


@dataclasses.dataclass(frozen=True)
class _CurveRows:
    """Each row's normal log-likelihood, from the curve's parameters and then the log residual SD.

    Attributes:
        curve_value: The curve. The data hold its covariates by name, and `(response)`.
    """

    curve_value: CurveValue

    def curve(self, predictors: Sequence[Array], data: Mapping[str, Array]) -> Array:
        """Return the curve's value in each row."""
        covariates = [data[name] for name in self.curve_value.names if name in data]
        parameter_count = len(self.curve_value.names) - len(covariates)
        return self.curve_value.at([*predictors[:parameter_count], *covariates])

    def __call__(self, predictors: Sequence[Array], data: Mapping[str, Array]) -> Array:
        return gaussian(data["(response)"], self.curve(predictors, data), jnp.exp(predictors[-1]))


@suggests_keywords
def fit_nonlinear(
    formula: str,
    data: TableLike,
    parameters: Mapping[str, str] | None = None,
    start: Mapping[str, float] | None = None,
    *,
    dispersion: str | None = None,
    weights: str | ArrayLike | None = None,
) -> MixedModelFit:
    """Fit a nonlinear curve whose parameters may depend on factors, covariates and random effects.

    Without random effects this is least squares, with the covariance s^2 inv(J'J) and the residual
    df. With them it is maximum likelihood, by the Laplace approximation.

    Args:
        formula: The response and the curve, such as `"rate ~ top * conc / (half + conc)"`. It may
            use arithmetic and NumPy's elementwise functions, on numeric columns and parameters.
        data: A pandas or polars DataFrame, or a dict of columns.
        parameters: The formula of each parameter, such as `{"top": "state + (1 | batch)"}`. One
            that is left out is a constant.
        start: A starting value for each parameter.
        dispersion: A formula for the log of the residual SD.
        weights: A column's name, or a number for each row. A row's variance is divided by it.

    Returns:
        A fit that prints a summary. `lsmeans` gives means of its curve or, with `mode=` set to a
        parameter's name, of that parameter.

    Examples:
        >>> import lsmjax as lsm
        >>> data = {"dose": [1, 2, 4, 8, 16], "effect": [2.1, 3.2, 5.1, 6.6, 8.0]}
        >>> curve = "effect ~ top * dose / (half + dose)"
        >>> lsm.fit_nonlinear(curve, data, start={"top": 9, "half": 3}).params.round(1).tolist()
        [10.0, 4.0]
    """
    sides = split_outside_brackets(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise LsmjaxError(
            "The first argument must be the text of a response and a curve, such as "
            "'rate ~ top * conc / (half + conc)'."
        )
    left_side, code = sides
    start = _read_start(start, parameters)
    covariates = _read_covariates(code, start, Table(data))
    formulas = {
        name: as_right_side((parameters or {}).get(name, "1"), f"The parameter {name!r}")
        for name in start
    }
    formulas["dispersion"] = as_right_side(
        "~ 1" if dispersion is None else dispersion, "dispersion="
    )
    columns_text = " + ".join(f"`{name}`" for name in covariates)
    formulas[COVARIATES] = f"{left_side} ~ 0 + {columns_text}"
    model_data = read_model_data(formulas, data, (), {"weights": weights})
    index = model_data.frame.index
    check_numbers(model_data.numbers, index)
    curve_design = model_data.equations.pop(COVARIATES).design
    y = numeric_response(curve_design)
    refuse_rows(~np.isfinite(y), y, index, "The responses must be finite", "Drop those rows.")

    equations = [
        dataclasses.replace(equation, design=equation.design.well_conditioned())
        for equation in model_data.equations.values()
    ]
    columns = [standardize_columns(equation.design.working_matrix()) for equation in equations]
    prior_weights = model_data.numbers.get("weights", np.ones(len(y)))
    offsets: list[np.ndarray | float] = [*[0.0] * len(start), -np.log(prior_weights) / 2]
    parts = side_by_side([standard.matrix for standard in columns], offsets)
    row_data = {**curve_design.rows.columns, "(response)": y}
    curve = _make_curve(code, list(start), {name: row_data[name] for name in covariates})
    fixed = FixedEffectsLoss(_CurveRows(curve), row_data, parts)
    effects = standardize_random_terms(equations, range(len(parts)))
    names = diagnostics.parameter_names(equations, columns, effects)
    least_squares = _LeastSquares(fixed, np.sqrt(prior_weights))
    coefficients = least_squares.solve(list(start.values()), index, names)

    problem = Problem(fixed, effects, coefficients, [*[True] * len(start), False])
    minimum = maximize(problem)
    singular_names = diagnostics.singular_terms(minimum, effects)
    diagnostics.check_minimum(minimum, names, singular_names, parts[-1].positions.start)
    to_coef = [standard.to_coef for standard in columns]
    fitted = dataclasses.replace(
        in_user_units("gaussian", "identity", equations, to_coef, effects, minimum),
        response=left_side,
        weights=model_data.numbers.get("weights"),
        notes=tuple(diagnostics.singular_note(singular_names)),
        curve=curve,
        curve_design=curve_design,
    )
    if not effects.names and equations[-1].design.terms.names == ("Intercept",):
        fitted = least_squares.with_classical_covariance(fitted, minimum.point.parameters, to_coef)
    return MixedModelFit(fitted, formula)


def _read_start(start: object, parameters: object) -> dict[str, float]:
    """Return the starting values, which also say which names in the curve are parameters."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise LsmjaxError("parameters= must be a dict of formulas, such as {'top': 'state'}.")
    if not isinstance(start, Mapping) or not start:
        raise LsmjaxError(
            "A curve needs start=, a dict with a rough value for each parameter, such as "
            "{'top': 200, 'half': 0.1}."
        )
    missing = [name for name in parameters or () if name not in start]
    if missing:
        raise LsmjaxError(f"start= lacks a value for {listing(missing)}.")
    for name, value in start.items():
        if name in _RESERVED_NAMES:
            raise LsmjaxError(f"No parameter may be called {name!r}. Give it another name.")
        is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
        if not (is_number and np.isfinite(value)):
            raise LsmjaxError(f"The start of {name!r} must be one finite number; got {value!r}.")
    return {name: float(value) for name, value in start.items()}


def _read_covariates(code: str, start: Mapping[str, float], table: Table) -> list[str]:
    """Return the columns that a curve reads, after checking that every name in it is known."""
    names = Expression(code).names
    for name in start:
        if name not in names:
            raise LsmjaxError(f"The curve does not use the parameter {name!r}. Leave it out.")
        if name in table.names:
            raise LsmjaxError(f"{name!r} is both a parameter and a column. Rename the parameter.")
    covariates = [name for name in names if name not in start]
    for name in covariates:
        if name not in table.names:
            error = unknown("column", name, table.names)
            raise LsmjaxError(f"{error} If it is a parameter, give it a value in start=.")
        if not is_numeric(table.column(name)):
            raise LsmjaxError(
                f"The curve computes with {name!r}, which is not numeric. Put a factor in a "
                "parameter's formula instead, in parameters=."
            )
    if not covariates:
        raise LsmjaxError(
            "The curve reads no column of the data. For a linear model use fit_mixed."
        )
    return covariates


def _make_curve(
    code: str, parameters: list[str], covariates: Mapping[str, np.ndarray]
) -> CurveValue:
    """Return a curve, with a tiny stand-in for a covariate's 0 if it takes powers or logs.

    A curve that compares numbers deals with its zeros itself.
    """
    has_comparison = any(isinstance(node, ast.Compare) for node in ast.walk(Expression(code).tree))
    needs_stand_ins = bool(re.search(r"\*\*|power|log|sqrt", code)) and not has_comparison
    stand_ins = [0.0] * len(parameters)
    for values in covariates.values():
        least = values[values > 0].min(initial=np.inf)
        is_amount = needs_stand_ins and values.min() >= 0 and least < np.inf
        stand_ins.append(float(least * _ZERO_STAND_IN_SHARE) if is_amount else 0.0)
    return CurveValue(code, (*parameters, *covariates), tuple(stand_ins))


class _LeastSquares:
    """The weighted residuals of a curve without random effects, in its standard coefficients."""

    def __init__(self, fixed: FixedEffectsLoss, root_weights: np.ndarray) -> None:
        rows = fixed.likelihood
        assert isinstance(rows, _CurveRows)
        self._fixed = fixed
        self._root_weights = root_weights
        self._parts = fixed.parts[:-1]

        @jax_function
        def value_and_slopes(predictors: list[Array], data: Mapping[str, Array]) -> Any:
            value, pull_back = jax.vjp(lambda values: rows.curve(values, data), predictors)
            return value, pull_back(jnp.ones_like(value))[0]

        self._value_and_slopes = value_and_slopes

    def _evaluate(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted curve less the response, and its Jacobian J."""
        predictors = [part.matrix @ coefficients[part.positions] for part in self._parts]
        with float64(), np.errstate(all="ignore"):
            value, slopes = self._value_and_slopes(predictors, self._fixed.data)
        blocks = [
            slope[:, None] * part.matrix for slope, part in zip(slopes, self._parts, strict=True)
        ]
        residuals = (value - self._fixed.data["(response)"]) * self._root_weights
        return residuals, np.hstack(blocks) * self._root_weights[:, None]

    def solve(self, start: Sequence[float], index: pd.Index, names: Sequence[str]) -> np.ndarray:
        """Return the least-squares coefficients, followed by those of the log residual SD.

        Args:
            start: Each parameter's starting value.
            index: The rows' labels, for an error.
            names: The name of each coefficient, for an error.
        """
        first = np.concatenate(
            [
                value * part.matrix.mean(axis=0)
                for value, part in zip(start, self._parts, strict=True)
            ]
        )
        residuals, _ = self._evaluate(first)
        rule = "The curve must be finite at the starting values"
        refuse_rows(~np.isfinite(residuals), residuals, index, rule, "Change start=.")
        solution = scipy.optimize.least_squares(
            lambda coefficients: self._evaluate(coefficients)[0],
            first,
            lambda coefficients: self._evaluate(coefficients)[1],
            x_scale="jac",
            ftol=_LEAST_SQUARES_TOLERANCE,
            xtol=_LEAST_SQUARES_TOLERANCE,
            gtol=None,
        )
        self._check_determined(solution.jac, names)
        sd = np.sqrt(np.mean(solution.fun**2))
        if sd <= _LEAST_SQUARES_TOLERANCE * np.abs(self._fixed.data["(response)"]).max():
            raise LsmjaxError("The curve fits every response exactly, so there is no residual SD.")
        return np.append(solution.x, np.log(sd) * self._fixed.parts[-1].matrix.mean(axis=0))

    def _check_determined(self, jacobian: np.ndarray, names: Sequence[str]) -> None:
        """Refuse a curve whose slopes in some coefficients are proportional, or zero."""
        lengths = np.linalg.norm(jacobian, axis=0).clip(np.finfo(float).tiny)
        _, singular_values, directions = np.linalg.svd(np.linalg.qr(jacobian / lengths, mode="r"))
        flat_directions = directions[np.count_nonzero(singular_values > FLAT_CURVATURE**2) :]
        row_count, coefficient_count = jacobian.shape
        if len(flat_directions):
            is_involved = (abs(flat_directions) > _LEAST_SHARE).any(axis=0)
            involved = [names[position] for position in np.flatnonzero(is_involved).tolist()]
        elif row_count == coefficient_count:  # No residual is left to give the SD.
            involved = list(names[:coefficient_count])
        else:
            return
        raise LsmjaxError(
            f"The data do not determine {listing(involved)} separately, where the search from "
            "start= ended. Give better starting values, or use a curve with fewer parameters."
        )

    def with_classical_covariance(
        self, fitted: FittedModel, estimate: np.ndarray, to_coef: Sequence[np.ndarray]
    ) -> FittedModel:
        """Give a fit without random effects the covariance s^2 inv(J'J), and the residual df.

        Args:
            fitted: The fit, whose last coefficient is the log of the residual SD.
            estimate: Its standard coefficients.
            to_coef: For each equation, the map from those to its own.
        """
        residuals, jacobian = self._evaluate(estimate)
        residual_df = jacobian.shape[0] - jacobian.shape[1]
        variance = residuals @ residuals / residual_df
        root = scipy.linalg.block_diag(*to_coef[:-1]) @ np.linalg.inv(
            np.linalg.qr(jacobian, mode="r")
        )
        vcov = scipy.linalg.block_diag(variance * root @ root.T, 1 / (2 * residual_df))
        coef = np.append(fitted.coef[:-1], np.log(variance) / 2)
        return dataclasses.replace(fitted, coef=coef, joint_vcov=vcov, residual_df=residual_df)
