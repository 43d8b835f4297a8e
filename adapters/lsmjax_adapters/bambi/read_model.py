"""`from_bambi`, which turns a Bambi model and its draws into a `Model`."""

from typing import Any

import numpy as np

from lsmjax.extend import (
    LsmjaxError,
    Model,
    UnsupportedError,
    import_extra,
    listing,
    suggests_keywords,
    unknown,
)
from lsmjax.readers.containers import posterior_of, variables_of
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax_adapters.bambi.families import has_family, has_formula, is_main_parameter, parameters_of
from lsmjax_adapters.bambi.parameter import BambiFit, read_parameter
from lsmjax_adapters.bambi.zeros import add_response_mode


@suggests_keywords
def from_bambi(
    model: Any, idata: Any, parameter: str | None = None, group_effects: bool = False
) -> Model:
    """Read the posterior of a Bambi model, with the formula, data and link that the model holds.

    For an ordinal family, `lsmeans` and `ref_grid` then take `mode=`: `latent` (the default, with
    `rescale=`), `linear.predictor`, `cum.prob`, `exc.prob`, `prob` or `mean.class`. For the
    categorical and multinomial families the modes are `prob` (the default) and `latent`. For the
    zero-inflated and hurdle families, `mode="response"` gives the mean of the response.

    Args:
        model: The `bambi.Model`. It is not changed.
        idata: What its `fit` returned, or the `sample()` of a variational fit. It may have been
            opened lazily.
        parameter: A parameter that has a formula, such as `"sigma"`; by default the main one.
        group_effects: Whether to include the group-specific terms, which makes each grouping
            variable a factor of the grid. By default they are set to zero; `integrate=` of
            `lsmeans` averages over them.

    Returns:
        A model to pass to `lsmeans`, `lstrends` or `ref_grid`.

    Examples:
        >>> import bambi, pandas as pd, xarray as xr, lsmjax as lsm
        >>> data = pd.DataFrame({"x": [0.0, 1.0, 2.0], "y": [1.1, 2.9, 5.2]})
        >>> draws = {"Intercept": [[0.5, 1.0, 1.5]], "x": [[2.5, 2.0, 1.0]]}
        >>> idata = xr.Dataset(
        ...     {name: (("chain", "draw"), values) for name, values in draws.items()},
        ...     attrs={"modeling_interface": "bambi"},
        ... )
        >>> posterior = lsm.from_bambi(bambi.Model("y ~ x", data), idata)
        >>> lsm.lsmeans(posterior, "x", at={"x": [0, 2]}).summary()["estimate"].tolist()
        [1.0, 5.0]
    """
    bambi = import_extra("bambi", "pymc")
    if not isinstance(model, bambi.Model):
        raise LsmjaxError(
            f"The first argument must be the bambi.Model, not a {type(model).__name__}. For a "
            "pm.Model use lsm.from_pymc."
        )
    if not isinstance(group_effects, bool | np.bool_):
        raise LsmjaxError(f"group_effects must be True or False, not {group_effects!r}.")
    if has_family(model, "MultivariateFamily") and not has_family(model, "Multinomial"):
        raise UnsupportedError(
            f"lsmjax does not take Bambi's {model.family.name} family. Pass its prediction "
            "function and its draws to lsm.from_function."
        )
    name = _resolve_parameter_name(model, parameter)
    dataset = posterior_of(idata)
    posterior = variables_of(dataset)
    # A variable with a value for each row only follows from the others, so it is not diagnosed.
    latents = {key: draws for key, draws in posterior.items() if "__obs__" not in draws.dims}
    sampler_notes = tuple(convergence_notes(idata, latents))
    fit = BambiFit(model, posterior, dataset.attrs, group_effects, sampler_notes)
    parameter_posterior = read_parameter(fit, name)
    if is_main_parameter(model, name):
        return add_response_mode(fit, parameter_posterior)
    return parameter_posterior.model


def _resolve_parameter_name(model: Any, name_or_alias: Any) -> str:
    """Return Bambi's name for the parameter that the user asked for, by default the main one."""
    if name_or_alias is None:
        return model.family.likelihood.parent
    parameters = parameters_of(model)
    names_with_formula = [name for name in parameters if has_formula(parameters[name])]
    for name, parameter in parameters.items():
        if name_or_alias not in (name, parameter.alias):
            continue
        if name not in names_with_formula:
            raise LsmjaxError(
                f"The parameter {name_or_alias!r} has no formula, so it is the same in every row. "
                f"Those with one are: {listing(names_with_formula)}."
            )
        return name
    raise unknown("parameter", name_or_alias, names_with_formula)
