"""What a PyMC model was fitted with: the order of its draws, and the values of its data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from lsmjax.extend import LsmjaxError, complete_rows, listing, warn
from lsmjax.readers.containers import Chains, group_of
from lsmjax.tracing.function.columns import arrays_of
from lsmjax_adapters.pymc.sampler import (
    data_variables,
    lengths_for,
    lost_error,
    observed_variables,
    short_name,
)

Values = dict[str, np.ndarray]


def in_model_order(model: Any, draws: Mapping[str, Chains]) -> dict[str, Chains]:
    """The draws with the model's own order of dimensions and of labels, and then no labels."""
    ordered = dict(draws)
    for name in draws.keys() & model.named_vars.keys():
        array, declared = draws[name], model.named_vars_to_dims.get(name) or ()
        dims = [
            f"{name}_dim_{axis}"
            if axis >= len(declared) or declared[axis] is None
            else declared[axis]
            for axis in range(array.ndim - 2)
        ]
        if set(dims) == set(array.dims[2:]) and tuple(dims) != array.dims[2:]:
            array = array.transpose("chain", "draw", *dims)
        is_latent = model[name] in model.free_RVs
        for dim in (dim for dim in dims if dim in array.indexes and dim in model.coords):
            found, labels = array.indexes[dim], model.coords[dim]
            wanted = pd.RangeIndex(len(found)) if labels is None else pd.Index(list(labels))
            places = found.get_indexer(wanted) if found.is_unique else np.arange(len(found))
            if len(found) == len(wanted) and places.min() >= 0:
                in_order = (np.diff(places) > 0).all()
                array = (array if in_order else array.isel({dim: places})).drop_vars(dim)
            elif is_latent and len(found) != len(wanted):
                raise LsmjaxError(
                    f"The draws of {name!r} have the {dim} {listing(found)}, but the model has "
                    f"{listing(wanted)}. Pass this model's whole posterior."
                )
        ordered[name] = array
    return ordered


def fitted_data(
    model: Any, idata: Any, draws: Mapping[str, Chains], frame: pd.DataFrame
) -> tuple[Values, tuple[str, ...], bool]:
    """The `pm.Data` values in the fit, the names of any that are lost, and whether they are sure.

    `pm.set_data` changes a model after its fit, so the sampler's record comes first. But PyMC 6
    overwrites that record too, when it adds predictions to it; the stored log density then decides.
    """
    values, record = _recorded(model, idata), group_of(idata, "constant_data")
    if not values or (record is not None and not _may_be_overwritten(idata, record)):
        return values, (), True
    if verdict := _gives_the_log_density(model, idata, draws, values):
        return values, (), True
    observations = _observations(model)
    sources = {n: short_name(model, v) for n, v in observations.items() if n not in frame}
    sources = {name: sources.get(name, name) for name in values if values[name].ndim == 1}
    sources = {name: column for name, column in sources.items() if column in frame}
    columns = arrays_of(frame[list(dict.fromkeys(sources.values()))].dropna())
    named = {name: columns[column] for name, column in sources.items()}
    lengths = {len(values[name]) for name in named or values if values[name].ndim}
    fits = any(n == len(frame) or any(map(len, complete_rows(frame, n))) for n in lengths)
    agree = all(np.array_equal(values[name], named[name]) for name in named)
    if verdict is None and fits and (record is None or agree):
        return values, (), False
    lost = [n for n, a in values.items() if n not in named and a.ndim and len(a) in lengths]
    verdict = None if lost else _gives_the_log_density(model, idata, draws, values | named)
    if verdict is False:
        raise lost_error(named)
    if verdict is None:
        warn(
            "The fit's own data were replaced after it, so lsmjax cannot check that the columns "
            "are coded and scaled as they were in the fit."
        )
    count = len(next(iter(named.values()), frame))
    blank = {name: np.zeros((count, *values[name].shape[1:]), values[name].dtype) for name in lost}
    return values | named | blank, tuple(name for name in lost if name not in observations), False


def _recorded(model: Any, idata: Any) -> Values:
    """The values that the sampler recorded, or else those that the model has now."""
    constant, observed = group_of(idata, "constant_data"), group_of(idata, "observed_data")
    values, observations = {}, _observations(model)
    for name, variable in data_variables(model).items():
        found = now = np.array(variable.get_value())
        if constant is not None and variable.name in constant.data_vars:
            found = np.array(constant[variable.name], now.dtype)
        elif observed is not None and name in observations and observations[name].name in observed:
            found = np.array(observed[observations[name].name], now.dtype)
        # A scalar may have been recorded with one axis.
        values[name] = found if now.ndim else found.reshape(())
    return values


def _observations(model: Any) -> dict[str, Any]:
    """The observed variable that each `pm.Data` variable gives its values to, if any."""
    found: dict[str, Any] = {}
    for observed in observed_variables(model):
        value = model.rvs_to_values[observed]
        while value.owner is not None and len(value.owner.inputs) == 1:
            value = value.owner.inputs[0]
        found |= {name: observed for name, v in data_variables(model).items() if v is value}
    return found


def _may_be_overwritten(idata: Any, record: Any) -> bool:
    predictions = group_of(idata, "posterior_predictive")
    if predictions is None:
        return False
    made, predicted = (group.attrs.get("created_at") for group in (record, predictions))
    return made is None or predicted is None or made >= predicted


def _gives_the_log_density(
    model: Any, idata: Any, draws: Mapping[str, Chains], values: Values
) -> bool | None:
    """Whether the model on these data has the log density that the sampler stored, if it did."""
    statistics = group_of(idata, "sample_stats")
    if (
        statistics is None
        or "lp" not in statistics
        or any(v.name not in draws for v in model.free_RVs)
    ):
        return None
    first = draws[model.free_RVs[0].name]
    stored = np.asarray(statistics["lp"].transpose("chain", "draw", ...))
    if stored.shape != first.shape[:2]:
        return None
    data = {v: np.asarray(values[name], v.dtype) for name, v in data_variables(model).items()}
    data |= {v: np.asarray(length, v.dtype) for v, length in lengths_for(model, values).items()}
    latents = [v.type() for v in model.free_RVs]
    try:
        with pytensor.config.change_flags(cxx=""), warnings.catch_warnings(action="ignore"):
            transforms = [model.rvs_to_transforms.get(v) for v in model.free_RVs]
            free = [
                x if transform is None else transform.forward(x, *v.owner.inputs)
                for x, v, transform in zip(latents, model.free_RVs, transforms, strict=True)
            ]
            givens = {v: v.type.constant_type(v.type, value) for v, value in data.items()}
            settings = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
            free = clone_replace(free, dict(zip(model.free_RVs, latents, strict=True)))
            unconstrain = pytensor.function(latents, free, givens=givens, **settings)
            values_of = [model.rvs_to_values[v] for v in model.free_RVs]
            density = pytensor.function(values_of, pt.sum(model.logp()), givens=givens, **settings)
            point = unconstrain(
                *(np.asarray(draws[v.name][-1, -1], v.dtype) for v in model.free_RVs)
            )
            ours = float(density(*point))
    except (ValueError, IndexError, AssertionError):  # The data do not even have the fit's shapes.
        return False
    except (TypeError, NotImplementedError):
        return None
    # The JAX samplers store the potential energy, which has the other sign.
    return bool(np.isclose(abs(ours), abs(stored[-1, -1]), rtol=1e-5, atol=1e-4))
