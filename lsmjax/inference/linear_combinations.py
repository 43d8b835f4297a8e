"""Analyses of linear functions that the user writes out, of coefficients or summary statistics."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.estimand.labels import Column, Labels, cross_levels
from lsmjax.estimand.scale import Scale
from lsmjax.estimand.stacking import estimand_from_matrix
from lsmjax.grid.levels import as_list, read_coefficient_row
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.grid_analysis import GridAnalysis
from lsmjax.inference.grid_options import MultLevels
from lsmjax.inference.settings import SummaryDefaults
from lsmjax.model.parameters import Parameters
from lsmjax.transforms.named import Transformation, as_transform
from lsmjax.uncertainty.df import DfRule, FixedDf, UserDf
from lsmjax.uncertainty.wald import Wald, check_df
from lsmjax.uncertainty.welch import WelchDf

# Rows of numbers, or of weights by a coefficient's name; alone, in a list or by label.
LinearFunctions: TypeAlias = ArrayLike | Mapping[str, object] | Sequence[Mapping[str, float]]
# One df, one for each estimate, or a function of a linear function's coefficients.
EstimatesDf: TypeAlias = ArrayLike | Callable[[np.ndarray], float]


def analyse_coefficients(grid: GridAnalysis, functions: LinearFunctions) -> Analysis:
    """Make the analysis of linear functions of a model's coefficients, with intervals and tests."""
    model = grid.predictions.model
    row_labels, matrix = _read_linear_functions(functions, model.parameters.names)
    if model.parameters.basis is not None:
        matrix = model.parameters.basis.working_functions(matrix)
    labels = Labels({"row": Column.of(row_labels)}, len(matrix))
    estimand = estimand_from_matrix(labels, matrix, model.null_space, Scale(model.link, model.tran))
    return Analysis(estimand, grid.estimates, SummaryDefaults(infer=(True, True)), grid.settings)


def analyse_statistics(
    estimates: ArrayLike,
    vcov: ArrayLike,
    levels: MultLevels | None,
    df: EstimatesDf | None,
    linfct: LinearFunctions | None,
    tran: Transformation | None,
) -> Analysis:
    """Make the analysis of summary statistics, or of linear functions of them.

    Args:
        estimates: The statistics. A Series with a unique index names them; else they are numbered.
        vcov: Their covariance.
        levels: The rows' labels, or the levels of the factors that cross to make the rows.
        df: The statistics' degrees of freedom; None for asymptotic inference.
        linfct: Linear functions of the statistics, to be the rows in their place.
        tran: The transformation on whose scale the statistics are.
    """
    row_labels, wald = _read_statistics(estimates, vcov, df)
    parameters = Parameters(tuple(map(str, row_labels)))
    if linfct is None:
        matrix = np.eye(wald.width)
    else:
        row_labels, matrix = _read_linear_functions(linfct, parameters.names)
    if levels is None:
        levels = row_labels
    if not isinstance(levels, Mapping):
        levels = {"level": levels}
    labels = cross_levels(levels, len(matrix), "row")
    estimand = estimand_from_matrix(labels, matrix, None, Scale(None, as_transform(tran)))
    return Analysis(estimand, Estimates(parameters, wald))


def _read_statistics(
    estimates: ArrayLike, vcov: ArrayLike, df: EstimatesDf | None
) -> tuple[list[Any], Wald]:
    """Return the statistics' labels, and their estimate and covariance in that order."""
    if isinstance(estimates, Mapping):
        estimates = pd.Series(estimates)
    if isinstance(estimates, pd.DataFrame) and min(estimates.shape) > 1:
        raise LsmjaxError("The estimates must be a vector. Pass one column of this table.")
    if isinstance(estimates, pd.Series) and estimates.index.is_unique:
        labels = as_list(estimates.index)
        has_names = True
    else:
        labels = list(range(1, np.size(estimates) + 1))
        has_names = False
    parameters = Parameters(tuple(labels))
    coef = parameters.flatten(estimates, "The estimates")
    if not has_names:
        # A covariance is matched by its labels only if the estimates have labels too.
        vcov = np.asarray(vcov)
    matrix = parameters.square(vcov, "vcov")
    rule = _read_df_rule(df, np.array(matrix, dtype=float))
    return labels, Wald(np.asarray(coef), np.asarray(matrix), rule)


def _read_df_rule(df: EstimatesDf | None, vcov: np.ndarray) -> DfRule:
    """Turn `df=` into a rule: a user's function, one number, or Welch's for one df an estimate."""
    if callable(df):
        return UserDf(df)
    if df is None or (isinstance(df, str) and df == "asymptotic"):
        return FixedDf(np.inf)
    if np.ndim(df) == 0:
        return FixedDf(check_df(df))
    dfs = np.array([check_df(value) for value in as_list(df)])
    if len(dfs) != len(vcov):
        raise LsmjaxError(f"df has {len(dfs)} values. Give one, or one for each of {len(vcov)}.")
    return WelchDf.of(vcov, dfs)


def _read_linear_functions(functions: Any, names: tuple[str, ...]) -> tuple[list[Any], np.ndarray]:
    """Read a user's linear functions of the coefficients that have these names.

    Returns:
        Each function's label, and their matrix, of shape (functions, coefficients).
    """
    if isinstance(functions, pd.DataFrame):
        labels = [_as_one_label(label) for label in functions.index]
        rows = [row for _, row in functions.iterrows()]
    elif isinstance(functions, Mapping) and all(map(np.iterable, functions.values())):
        labels = list(functions)
        rows = list(functions.values())
    else:
        rows = _unlabelled_rows(functions)
        labels = list(range(1, len(rows) + 1))
    if not rows:
        raise LsmjaxError("L has no rows. Give at least one linear function.")
    return labels, np.array([_read_linear_function(row, names) for row in rows])


def _as_one_label(label: object) -> object:
    """Join the parts of a MultiIndex's label with spaces."""
    if isinstance(label, tuple):
        return " ".join(map(str, label))
    return label


def _unlabelled_rows(functions: Any) -> list[Any]:
    """Return a list of linear functions, from a sequence of them or from a single one."""
    if isinstance(functions, Mapping | pd.Series) or not np.iterable(functions):
        return [functions]
    items = list(functions)
    if items and np.iterable(items[0]):
        return items
    return [functions]


def _read_linear_function(row: object, names: tuple[str, ...]) -> np.ndarray:
    """Read one function's coefficients: all of them in order, or the nonzero ones by name."""

    def find_positions(user_names: Iterable[str]) -> Iterable[int]:
        for name in user_names:
            if name not in names:
                raise unknown("coefficient", name, names)
            yield names.index(name)

    values = read_coefficient_row(row, len(names), find_positions)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise LsmjaxError(
            f"Each linear function needs {len(names)} finite numbers, for the coefficients "
            f"{listing(names)}; got one of shape {values.shape}."
        )
    return values
