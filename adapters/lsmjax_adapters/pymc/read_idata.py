"""`from_pymc`: choosing the variable to predict, and putting the draws in the model's order."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import (
    Array,
    LsmjaxError,
    Model,
    check_backend_is_usable,
    choose,
    import_extra,
    listing,
    suggests_keywords,
    unknown,
)
from lsmjax.readers.containers import posterior_of, variables_of
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.columns import read_frame
from lsmjax.tracing.sampler.joining import several_sites_error
from lsmjax.tracing.sampler.links import named_link
from lsmjax.tracing.sampler.read_sampler import model_from_sampler
from lsmjax.tracing.sampler.response import DeclaredAxis


@suggests_keywords
def from_pymc(
    model: Any,
    idata: Any,
    data: Any,
    var: str | Sequence[str] | None = None,
    link: Any = None,
    inputs: Callable[[dict[str, Array]], Mapping[str, Array]] | None = None,
) -> Model:
    """Read the posterior of a PyMC model, whose graph is run on the grid at each draw.

    Each array that the graph reads row by row, whether a `pm.Data` variable or a constant, is
    explained by the columns of `data`, from its values. `ref_grid` prints what was found.

    Args:
        model: The `pm.Model`. It is not changed.
        idata: What `pm.sample` returned, or its posterior. It may have been opened lazily.
        data: The rows that the model was fitted to, and perhaps others with missing values.
        var: A `pm.Deterministic` with a value for each row, or an observed variable, whose mean
            is taken. It may list observed variables that split the rows among them, and by default
            it is all the observed variables.
        link: The scale of a deterministic, or the scale to put an observed variable's mean on.
        inputs: A function from the rows (a dict of arrays) to a dict of `pm.Data` values by
            name. It overrides what would be found for those variables.

    Returns:
        A model to pass to `lsmeans`, `lstrends` or `ref_grid`.

    Examples:
        >>> import pymc as pm, xarray as xr, lsmjax as lsm
        >>> with pm.Model() as model:
        ...     mean = pm.Normal("mean", shape=2)
        ...     y = pm.Normal("y", mean[pm.Data("arm", [0, 1])], observed=[0.1, 1.3])
        >>> draws = [[[0.0, 1.0], [0.2, 1.4], [0.4, 1.2]]]
        >>> idata = xr.Dataset({"mean": (("chain", "draw", "level"), draws)})
        >>> posterior = lsm.from_pymc(model, idata, {"arm": ["a", "b"]})
        >>> lsm.lsmeans(posterior, "arm").summary()["estimate"].tolist()
        [0.2, 1.2]
    """
    check_backend_is_usable("from_pymc")
    if not isinstance(model, import_extra("pymc", "pymc").Model):
        raise LsmjaxError(
            f"The first argument must be the pm.Model, not a {type(model).__name__}. For a Bambi "
            "model use lsm.from_bambi."
        )
    # These import PyTensor, so they wait until PyMC is known to be installed.
    from lsmjax_adapters.pymc.fitted_data import recover_fitted_data
    from lsmjax_adapters.pymc.sampler import PyMCModel

    transform = None if link is None else named_link(link)
    frame = read_frame(data)
    target = _choose_variable(model, var, len(frame))
    draws = _draws_in_model_order(model, variables_of(posterior_of(idata)))
    fitted = recover_fitted_data(model, idata, draws, frame)
    sampler = PyMCModel(model, target, fitted.values, fitted.lost, fitted.is_recorded)
    outcome_axis = _second_dimension(model, target[0] if isinstance(target, tuple) else target)
    return model_from_sampler(sampler, idata, draws, frame, transform, inputs, outcome_axis)


def _choose_variable(model: Any, var: Any, row_count: int) -> Any:
    """Return the variable that `var` names, or a tuple of observed ones that split the rows."""
    # A named model puts its name before those of its variables. The user may leave it out.
    prefix = f"{model.name}::"
    observed = list(dict.fromkeys(model.observed_RVs))
    choices = {
        variable.name.removeprefix(prefix): variable
        for variable in (*model.deterministics, *observed)
    }
    if var is None and len(observed) == 1:
        return observed[0]
    observed_names = [name for name, variable in choices.items() if variable in observed]
    if var is None:
        lengths = [model.rvs_to_values[variable].type.shape[:1] for variable in observed]
        if not observed or (row_count,) in lengths:
            raise several_sites_error(len(observed), "var", choices)
        return tuple(observed)
    if isinstance(var, list | tuple) and var:
        return tuple(choices[choose("observed variable", name, observed_names)] for name in var)
    if not isinstance(var, str):
        raise LsmjaxError(f"var= must be the name of one variable. Choices: {listing(choices)}.")
    name = var.removeprefix(prefix)
    if f"{name}_observed" in observed_names:
        # PyMC splits a variable with missing values in two, and gives its name to their merger.
        return choices[f"{name}_observed"]
    if name in (latent.name.removeprefix(prefix) for latent in model.free_RVs):
        raise LsmjaxError(
            f"The variable {var!r} is a latent, so its length does not follow the rows. Record a "
            f"value for each row with pm.Deterministic, or choose among: {listing(choices)}."
        )
    if name not in choices:
        raise unknown("variable", var, choices)
    return choices[name]


def _second_dimension(model: Any, variable: Any) -> DeclaredAxis | None:
    """Return the name and coordinates of a matrix variable's second dimension, if it is named."""
    dims: Any = model.named_vars_to_dims.get(variable.name) or ()
    if len(dims) != 2 or not dims[1]:
        return None
    return DeclaredAxis(dims[1], model.coords.get(dims[1]))


def _draws_in_model_order(model: Any, draws: Mapping[str, Chains]) -> dict[str, Chains]:
    """Return the draws with their dimensions, and the labels along each, in the model's order.

    A posterior may have been transposed or sorted since it was sampled. Labels that have been
    matched are dropped, so that nothing reorders them again.
    """
    ordered = dict(draws)
    for name in draws.keys() & model.named_vars.keys():
        chains = draws[name]
        dims = _dimension_names(model, name, chains.ndim - 2)
        if set(dims) == set(chains.dims[2:]) and tuple(dims) != chains.dims[2:]:
            chains = chains.transpose("chain", "draw", *dims)
        for dim in dims:
            if dim in chains.indexes and dim in model.coords:
                chains = _match_coordinates(model, name, chains, dim)
        ordered[name] = chains
    return ordered


def _dimension_names(model: Any, name: str, ndim: int) -> list[str]:
    """Return the names that a posterior gives to the `ndim` axes of one of a model's variables."""
    declared = model.named_vars_to_dims.get(name) or ()
    dims = []
    for axis in range(ndim):
        if axis < len(declared) and declared[axis] is not None:
            dims.append(declared[axis])
        else:
            dims.append(f"{name}_dim_{axis}")
    return dims


def _match_coordinates(model: Any, name: str, chains: Chains, dim: str) -> Chains:
    """Return a variable's draws in the model's order along one dimension, if the labels match.

    Args:
        model: The `pm.Model`.
        name: The variable's name.
        chains: Its draws, as a DataArray.
        dim: A dimension that both the draws and the model have.
    """
    draw_labels = chains.indexes[dim]
    if model.coords[dim] is None:
        model_labels: pd.Index = pd.RangeIndex(len(draw_labels))
    else:
        model_labels = pd.Index(list(model.coords[dim]))
    if len(draw_labels) != len(model_labels):
        if model[name] in model.free_RVs:
            raise LsmjaxError(
                f"The draws of {name!r} have the {dim} {listing(draw_labels)}, but the model has "
                f"{listing(model_labels)}. Pass this model's whole posterior."
            )
        return chains
    positions = np.arange(len(draw_labels))
    if draw_labels.is_unique:
        positions = draw_labels.get_indexer(model_labels)
    if positions.min() < 0:
        return chains
    is_in_order = (np.diff(positions) > 0).all()
    if not is_in_order:
        chains = chains.isel({dim: positions})
    return chains.drop_vars(dim)
