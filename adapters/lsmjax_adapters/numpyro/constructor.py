"""`from_numpyro`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lsmjax.extend import Array, LsmjaxError, Model, as_transform, suggests_keywords
from lsmjax.readers.containers import Chains, is_labelled, one_chain, posterior_of, variables_of
from lsmjax.tracing.function.columns import read_frame
from lsmjax.tracing.sampler.constructor import traced_model
from lsmjax.tracing.sampler.run import snapshot
from lsmjax_adapters.numpyro.arguments import by_name, parameters_of, takes_any
from lsmjax_adapters.numpyro.sampler import NumPyroModel


@suggests_keywords
def from_numpyro(
    mcmc: Any,
    data: Any,
    site: str | None = None,
    link: Any = None,
    inputs: Callable[[dict[str, Array]], Any] | None = None,
    model: Callable[..., Any] | None = None,
) -> Model:
    """The posterior of a NumPyro model, which is run on the grid at each draw.

    The model is traced on the arguments of its fit, and each array that it reads row by row is
    explained by the columns of `data`, from its values. `ref_grid` prints what was found. With bare
    draws, arguments named like columns get those columns, factors as integer codes.

    Args:
        mcmc: An `MCMC` that has been run. With `model`, it may instead be a dict of draws with one
            leading axis (from SVI, say), or an xarray or ArviZ object.
        data: The rows that the model was fitted to, and perhaps others with missing values.
        site: A `numpyro.deterministic` with a value for each row, or an observed site, whose mean
            is taken. By default, the only observed site.
        link: The scale of a deterministic site, or the scale to put an observed site's mean on.
        inputs: A function from the rows (a dict of arrays) to model arguments, as a dict by name
            or a tuple by position. It overrides what would be found for those arguments.
        model: The model function; by default the one that was sampled. With bare draws, a
            `functools.partial` of it gives the arguments of the fit.

    Returns:
        A model to pass to `lsmeans`, `lstrends` or `ref_grid`.

    Examples:
        >>> import numpy as np, numpyro, numpyro.distributions as dist, lsmjax as lsm
        >>> def model(arm, y=None):
        ...     mean = numpyro.sample("mean", dist.Normal().expand([2]))
        ...     numpyro.sample("y", dist.Normal(mean[arm]), obs=y)
        >>> draws = {"mean": np.array([[0.0, 1.0], [0.2, 1.4], [0.4, 1.2]])}
        >>> posterior = lsm.from_numpyro(draws, {"arm": ["a", "b"]}, model=model)
        >>> lsm.lsmeans(posterior, "arm").summary()["estimate"].tolist()
        [0.2, 1.2]
    """
    transform, frame = as_transform(link), read_frame(data)
    draws, sampled, fitted = _read_fit(mcmc, model)
    function = sampled if model is None else model
    is_recorded = function is sampled
    while isinstance(function, functools.partial):
        fitted = by_name(function.func, function.args, function.keywords) | fitted
        function = function.func
    declared = parameters_of(function)
    # Another version of the model may take fewer arguments, or more.
    fitted = {
        name: value for name, value in fitted.items() if name in declared or takes_any(function)
    }
    unfitted = [n for n in declared if not is_recorded and n not in fitted and n in frame]
    sampler = NumPyroModel(
        function, site, len(frame), snapshot(fitted), tuple(unfitted), is_recorded
    )
    return traced_model(sampler, mcmc, draws, frame, transform, inputs)


def _read_fit(mcmc: Any, model: Any) -> tuple[dict[str, Chains], Any, dict[str, Any]]:
    """The draws and, if they are known, the model that was sampled and its arguments."""
    if hasattr(mcmc, "get_samples"):
        if getattr(mcmc, "_states", None) is None:
            raise LsmjaxError("This MCMC has no draws yet. Call its run method first.")
        sampled = getattr(mcmc.sampler, "model", None) or getattr(mcmc.sampler, "_model", None)
        if model is None and sampled is None:
            raise LsmjaxError("This sampler was given no model function. Pass one as model=.")
        draws = {name: np.asarray(a) for name, a in mcmc.get_samples(group_by_chain=True).items()}
        return draws, sampled, by_name(sampled or model, mcmc._args, mcmc._kwargs)
    if not callable(model) or not (is_labelled(mcmc) or isinstance(mcmc, Mapping)):
        raise LsmjaxError(
            f"from_numpyro takes an MCMC, or a dict of draws together with model=; got a "
            f"{type(mcmc).__name__}{'' if callable(model) else ' and no model function'}. After "
            "SVI, draw with Predictive(guide, params=result.params, num_samples=1000)."
        )
    if is_labelled(mcmc):
        return variables_of(posterior_of(mcmc)), None, {}
    draws = {name: one_chain(values, f"The draws of {name!r}") for name, values in mcmc.items()}
    return draws, None, {}
