"""Recovering the values that a PyMC model's `pm.Data` variables had in its fit.

`pm.set_data` changes a model after its fit, so the sampler's record in the `idata` comes first. But
PyMC 6 overwrites that record too, when it adds predictions to it. The log density that the sampler
stored then decides whether some values are the fit's. The last resort is the user's own columns,
taken by name.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from lsmjax.extend import LsmjaxError, complete_rows, listing, overriding, silenced_warnings, warn
from lsmjax.readers.containers import group_of
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.columns import count_rows, numeric_arrays
from lsmjax_adapters.pymc.variables import (
    Variable,
    data_variables,
    dimension_lengths,
    observed_variables,
    short_name,
)

# A value for each `pm.Data` variable, by its short name.
DataValues: TypeAlias = dict[str, np.ndarray]


class FittedData(NamedTuple):
    """The `pm.Data` values of a fit, as far as they can be recovered.

    Attributes:
        values: The value of each variable. A lost one holds zeros.
        lost: The names of the variables, other than observations, that nothing holds any more.
        is_recorded: Whether the sampler's record or its log density vouches for the values.
    """

    values: DataValues
    lost: tuple[str, ...]
    is_recorded: bool


def recover_fitted_data(
    model: Any, idata: Any, draws: Mapping[str, Chains], frame: pd.DataFrame
) -> FittedData:
    """Return the values that a model's `pm.Data` variables had in its fit.

    Args:
        model: The `pm.Model`, whose data may have been replaced since.
        idata: What `pm.sample` returned, or just its posterior.
        draws: The posterior's variables, in the model's order.
        frame: The user's data, which should hold the fitted rows.
    """
    values = _recorded_or_current_values(model, idata)
    record = group_of(idata, "constant_data")
    if not values or (record is not None and not _may_be_overwritten(idata, record)):
        return FittedData(values, (), is_recorded=True)
    matches_density = _matches_stored_log_density(model, idata, draws, values)
    if matches_density:
        return FittedData(values, (), is_recorded=True)

    from_columns = _values_from_columns(model, values, frame)
    row_counts = {len(values[name]) for name in from_columns or values if values[name].ndim}
    frame_has_rows = _may_hold_rearranged_fit(model, values, frame) or any(
        _may_hold_fit(frame, row_count) for row_count in row_counts
    )
    matches_columns = all(np.array_equal(values[name], from_columns[name]) for name in from_columns)
    if matches_density is None and frame_has_rows and (record is None or matches_columns):
        # Nothing vouches for the values, but nothing speaks against them either.
        return FittedData(values, (), is_recorded=False)

    # The values were replaced. Those that have rows must come from the columns, or are lost.
    lost = [
        name
        for name, value in values.items()
        if name not in from_columns and value.ndim and len(value) in row_counts
    ]
    columns_match_density = None
    if not lost:
        candidates = values | from_columns
        columns_match_density = _matches_stored_log_density(model, idata, draws, candidates)
    if columns_match_density is False:
        raise lost_data_error(from_columns)
    if columns_match_density is None:
        warn(
            "The fit's own data were replaced after it, so lsmjax cannot check that the columns "
            "are coded and scaled as they were in the fit."
        )
    row_count = count_rows(from_columns) if from_columns else len(frame)
    blanks = {
        name: np.zeros((row_count, *values[name].shape[1:]), values[name].dtype) for name in lost
    }
    observations = _observed_variable_of_data(model)
    lost_inputs = tuple(name for name in lost if name not in observations)
    return FittedData(values | from_columns | blanks, lost_inputs, is_recorded=False)


def lost_data_error(names: Collection[str]) -> LsmjaxError:
    """Return the error for `pm.Data` variables whose fitted values nothing holds."""
    return LsmjaxError(
        f"The values of {listing(names)} in the fit are lost: pm.set_data replaced them in the "
        "model, and the draws keep no record of them. The data's columns do not give them by name. "
        "Make them with inputs=, or sample predictions with predictions=True."
    )


def _recorded_or_current_values(model: Any, idata: Any) -> DataValues:
    """Return each `pm.Data` value that the sampler recorded, or else the one in the model now."""
    constant_data = group_of(idata, "constant_data")
    observed_data = group_of(idata, "observed_data")
    observations = _observed_variable_of_data(model)
    values = {}
    for name, variable in data_variables(model).items():
        current = np.array(variable.get_value())
        observed = observations.get(name)
        if constant_data is not None and variable.name in constant_data.data_vars:
            value = np.array(constant_data[variable.name], current.dtype)
        elif observed_data is not None and observed is not None and observed.name in observed_data:
            value = np.array(observed_data[observed.name], current.dtype)
        else:
            value = current
        if not current.ndim:
            # A scalar may have been recorded with one axis.
            value = value.reshape(())
        values[name] = value
    return values


def _observed_variable_of_data(model: Any) -> dict[str, Variable]:
    """Return, for each `pm.Data` variable that holds observations, the variable that it feeds."""
    observations = {}
    for observed in observed_variables(model):
        source = _source_of_observations(model, observed)
        for name, variable in data_variables(model).items():
            if variable is source:
                observations[name] = observed
    return observations


def _source_of_observations(model: Any, observed: Variable) -> Variable:
    """Return the constant or the `pm.Data` that holds a variable's observations."""
    source = model.rvs_to_values[observed]
    # PyMC may have wrapped the data, in a cast for instance.
    while source.owner is not None and len(source.owner.inputs) == 1:
        source = source.owner.inputs[0]
    return source


def _may_be_overwritten(idata: Any, record: Any) -> bool:
    """Return whether the record of the data may have been made with predictions, not the fit."""
    predictions = group_of(idata, "posterior_predictive")
    if predictions is None:
        return False
    recorded_at = record.attrs.get("created_at")
    predicted_at = predictions.attrs.get("created_at")
    return recorded_at is None or predicted_at is None or recorded_at >= predicted_at


def _values_from_columns(model: Any, values: DataValues, frame: pd.DataFrame) -> DataValues:
    """Return the column of the same name for each `pm.Data` vector, on the rows complete in all.

    Observations that have no such column may take the one named like their observed variable.
    """
    observations = _observed_variable_of_data(model)
    column_names = {}
    for name, value in values.items():
        column = name
        if name not in frame and name in observations:
            column = short_name(model, observations[name])
        if value.ndim == 1 and column in frame:
            column_names[name] = column
    columns = numeric_arrays(frame[list(dict.fromkeys(column_names.values()))].dropna())
    return {name: columns[column] for name, column in column_names.items()}


def _may_hold_fit(frame: pd.DataFrame, row_count: int) -> bool:
    """Return whether a frame has this many rows, perhaps once missing values are dropped."""
    return row_count == len(frame) or any(len(rows) for rows in complete_rows(frame, row_count))


def _may_hold_rearranged_fit(model: Any, values: DataValues, frame: pd.DataFrame) -> bool:
    """Return whether a frame may be the long form of observed matrices, or of several sites."""
    data = {variable: values[name] for name, variable in data_variables(model).items()}
    shapes = []
    for observed in observed_variables(model):
        source = _source_of_observations(model, observed)
        shapes.append(np.shape(data.get(source, getattr(source, "data", ()))))
    # PyMC flattens a matrix of observations that has missing values.
    is_imputed = any(observed.name.endswith("_observed") for observed in observed_variables(model))
    is_rearranged = len(shapes) > 1 or any(len(shape) > 1 for shape in shapes)
    return (is_rearranged or is_imputed) and _may_hold_fit(frame, sum(map(math.prod, shapes)))


def _matches_stored_log_density(
    model: Any, idata: Any, draws: Mapping[str, Chains], values: DataValues
) -> bool | None:
    """Return whether the model on some data has the log density that the sampler stored.

    Returns None if no density was stored, or if it cannot be computed.

    Args:
        model: The `pm.Model`.
        idata: What `pm.sample` returned.
        draws: The posterior's variables. The densities are compared at the last draw.
        values: The `pm.Data` values to try.
    """
    statistics = group_of(idata, "sample_stats")
    if statistics is None or "lp" not in statistics:
        return None
    if any(latent.name not in draws for latent in model.free_RVs):
        return None
    stored = np.asarray(statistics["lp"].transpose("chain", "draw", ...))
    if stored.shape != draws[model.free_RVs[0].name].shape[:2]:
        return None

    data = {
        variable: np.asarray(values[name], variable.dtype)
        for name, variable in data_variables(model).items()
    }
    for variable, length in dimension_lengths(model, values).items():
        data[variable] = np.asarray(length, variable.dtype)
    try:
        # One evaluation is not worth the seconds that a C compiler takes.
        with overriding(type(pytensor.config), "cxx", ""), silenced_warnings():
            computed = _log_density_at_last_draw(model, draws, data)
    except (ValueError, IndexError, AssertionError):  # The data do not even have the fit's shapes.
        return False
    except (TypeError, NotImplementedError):
        return None
    # The JAX samplers store the potential energy, which has the other sign.
    return bool(np.isclose(abs(computed), abs(stored[-1, -1]), rtol=1e-5, atol=1e-4))


def _log_density_at_last_draw(
    model: Any, draws: Mapping[str, Chains], data: Mapping[Variable, np.ndarray]
) -> float:
    """Return the model's log density on the unconstrained scale, as a sampler computes it.

    Args:
        model: The `pm.Model`, which is not changed.
        draws: The posterior's variables, on their own scales.
        data: The values to use for the model's shared variables.
    """
    latents = model.free_RVs
    constrained = [latent.type() for latent in latents]
    unconstrained = []
    for latent, value in zip(latents, constrained, strict=True):
        transform = model.rvs_to_transforms.get(latent)
        if transform is None:
            unconstrained.append(value)
        else:
            unconstrained.append(transform.forward(value, *latent.owner.inputs))
    givens = {
        variable: variable.type.constant_type(variable.type, value)
        for variable, value in data.items()
    }
    # A transform's bounds may depend on other latents.
    unconstrained = clone_replace(unconstrained, dict(zip(latents, constrained, strict=True)))

    settings = {"givens": givens, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    unconstrain = pytensor.function(constrained, unconstrained, **settings)
    value_variables = [model.rvs_to_values[latent] for latent in latents]
    log_density = pytensor.function(value_variables, pt.sum(model.logp()), **settings)
    last_draw = [np.asarray(draws[latent.name][-1, -1], latent.dtype) for latent in latents]
    return float(log_density(*unconstrain(*last_draw)))
