"""`from_pymc`."""

from collections.abc import Callable, Mapping
from typing import Any

from lsmjax.extend import (
    Array,
    LsmjaxError,
    Model,
    as_transform,
    import_extra,
    listing,
    suggests_keywords,
    unknown,
)
from lsmjax.readers.containers import posterior_of, variables_of
from lsmjax.tracing.function.columns import read_frame
from lsmjax.tracing.sampler.constructor import traced_model


@suggests_keywords
def from_pymc(
    model: Any,
    idata: Any,
    data: Any,
    var: str | None = None,
    link: Any = None,
    inputs: Callable[[dict[str, Array]], Mapping[str, Array]] | None = None,
) -> Model:
    """The posterior of a PyMC model, whose graph is run on the grid at each draw.

    Each array that the graph reads row by row, whether a `pm.Data` variable or a constant, is
    explained by the columns of `data`, from its values. `ref_grid` prints what was found.

    Args:
        model: The `pm.Model`. It is not changed.
        idata: What `pm.sample` returned, or its posterior. It may have been opened lazily.
        data: The rows that the model was fitted to, and perhaps others with missing values.
        var: A `pm.Deterministic` with a value for each row, or an observed variable, whose mean
            is taken. By default, the only observed variable.
        link: The scale of a deterministic, or the scale to put an observed variable's mean on.
        inputs: A JAX function from the rows (a dict of arrays) to a dict of `pm.Data` values by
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
    if not isinstance(model, import_extra("pymc", "pymc").Model):
        raise LsmjaxError(
            f"The first argument must be the pm.Model, not a {type(model).__name__}. For a Bambi "
            "model use lsm.from_bambi."
        )
    from lsmjax_adapters.pymc import record
    from lsmjax_adapters.pymc.sampler import PyMCModel

    transform, frame, target = as_transform(link), read_frame(data), _target(model, var)
    draws = record.in_model_order(model, variables_of(posterior_of(idata)))
    fitted = record.fitted_data(model, idata, draws, frame)
    dims: Any = model.named_vars_to_dims.get(target.name) or ()
    axis = (dims[1], model.coords.get(dims[1])) if len(dims) == 2 and dims[1] else None
    sampler = PyMCModel(model, target, *fitted)
    return traced_model(sampler, idata, draws, frame, transform, inputs, axis)


def _target(model: Any, var: Any) -> Any:
    prefix, observed = f"{model.name}::", list(dict.fromkeys(model.observed_RVs))
    choices = {v.name.removeprefix(prefix): v for v in (*model.deterministics, *observed)}
    if var is None and len(observed) == 1:
        return observed[0]
    if not isinstance(var, str):
        raise LsmjaxError(
            f"The model has {len(observed) or 'no'} observed variables; name the one variable to "
            f"predict with var=. Choices: {listing(choices)}."
        )
    name = var.removeprefix(prefix)
    if name in (latent.name.removeprefix(prefix) for latent in model.free_RVs):
        raise LsmjaxError(
            f"The variable {var!r} is a latent, so its length does not follow the rows. Record a "
            f"value for each row with pm.Deterministic, or choose among: {listing(choices)}."
        )
    if name not in choices:
        raise unknown("variable", var, choices)
    return choices[name]
