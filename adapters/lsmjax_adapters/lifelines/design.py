"""The design of one of a lifelines fit's linear predictors, with or without a formula."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import Design, Layout, Table, Use, read_spec, warn
from lsmjax.families.column_pieces import use_as_factor, use_as_number
from lsmjax_adapters.lifelines.dummies import add_missing_dummies, restate_by_factors
from lsmjax_adapters.lifelines.fitted_data import check_column_summaries, wrong_data_error

# The attributes in which a fit may name a column of the data that is not a predictor.
_OUTCOME_ATTRIBUTES = (
    "duration_col",
    "event_col",
    "entry_col",
    "weights_col",
    "cluster_col",
    "lower_bound_col",
    "upper_bound_col",
)


def read_parameter_design(
    fit: Any, frame: pd.DataFrame, parameter: str, columns: Sequence[str]
) -> Design:
    """Return the design of one linear predictor, with any case weights, checked against the fit.

    Args:
        fit: The fit.
        frame: The rows of the user's data that it used.
        parameter: lifelines' name for the linear predictor, such as "beta_".
        columns: The names of the columns to keep, in the order of their coefficients.
    """
    # lifelines keeps formulaic's spec or, if it had no formula, a list of columns.
    spec = fit.regressors.mappings[parameter]
    if isinstance(spec, list):
        column_design = _read_plain_columns(add_missing_dummies(frame, columns), columns)
        strata = np.ravel(getattr(fit, "strata", None) or []).tolist()
        outcome_names = [getattr(fit, attribute, None) for attribute in _OUTCOME_ATTRIBUTES]
        design = restate_by_factors(column_design, frame, [*strata, *outcome_names])
    else:
        design = read_spec(spec, frame, names=list(columns))
    check_column_summaries(fit, parameter, columns, design)
    if fit.weights_col is None:
        return design
    return _add_case_weights(fit, frame, design)


def _read_plain_columns(frame: pd.DataFrame, columns: Sequence[str]) -> Design:
    """Read a fit that had no formula, which takes each column as a number. A bool is a factor."""
    table = Table(frame)
    products: list[tuple[Use, ...]] = []
    predictors = {}
    for label in columns:
        if label == "Intercept":
            products.append(())
            continue
        name = str(label)
        values = table.column(label)
        if values.dtype.kind == "b":
            products.append((use_as_factor(name, (False, True), np.array([[0.0], [1.0]])),))
        else:
            products.append((use_as_number(name),))
            try:
                values = values.astype(float)
            except (TypeError, ValueError) as error:
                raise wrong_data_error(f"the column {name} is not numeric") from error
        predictors[name] = values.array
    layout = Layout(products, tuple(str(label) for label in columns), "")
    return read_spec(layout, pd.DataFrame(predictors, index=table.index, copy=False))


def _add_case_weights(fit: Any, frame: pd.DataFrame, design: Design) -> Design:
    """Give a design the fit's weights.

    As in lifelines, they count subjects, unless a sandwich makes them sampling weights.
    """
    weights = Table(frame).column(fit.weights_col).to_numpy(dtype=float)
    if not np.allclose(np.sort(weights), np.sort(fit.weights)):
        raise wrong_data_error("the weights differ")
    are_counts = not (fit.robust or getattr(fit, "cluster_col", None))
    if are_counts and (weights != np.round(weights)).any():
        warn(
            "This fit takes its fractional weights as numbers of subjects, so its SEs depend on "
            "their unit. If they are sampling weights, refit with robust=True."
        )
    frequency = weights if are_counts else None
    rows = dataclasses.replace(design.rows, weights=weights, frequency=frequency)
    return dataclasses.replace(design, rows=rows)
