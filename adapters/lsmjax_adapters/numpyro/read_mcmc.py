"""`from_numpyro`: finding the draws, the model and the arguments of a NumPyro fit."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lsmjax.extend import Array, LsmjaxError, Model, check_backend_is_usable, suggests_keywords
from lsmjax.readers.containers import (
    as_single_chain,
    is_xarray_or_arviz,
    posterior_of,
    variables_of,
)
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.columns import read_frame
from lsmjax.tracing.sampler.links import named_link
from lsmjax.tracing.sampler.read_sampler import model_from_sampler
from lsmjax.tracing.sampler.traced import snapshot
from lsmjax_adapters.numpyro.arguments import arguments_by_name, is_variadic, named_parameters
from lsmjax_adapters.numpyro.sampler import NumPyroModel


class _NumPyroFit(NamedTuple):
    """What the first argument of `from_numpyro` holds.

    Attributes:
        draws: Each site's draws, of shape (chain, draw, ...).
        sampled_model: The model function that was sampled, or None if that is not known.
        arguments: The arguments that it was sampled with, by name. Bare draws have none.
    """

    draws: dict[str, Chains]
    sampled_model: Any
    arguments: dict[str, Any]


@suggests_keywords
def from_numpyro(
    mcmc: Any,
    data: Any,
    site: str | Sequence[str] | None = None,
    link: Any = None,
    inputs: Callable[[dict[str, Array]], Any] | None = None,
    model: Callable[..., Any] | None = None,
) -> Model:
    """Read the posterior of a NumPyro model, which is run on the grid at each draw.

    The model is traced on the arguments of its fit, and each array that it reads row by row is
    explained by the columns of `data`, from its values. `ref_grid` prints what was found. With bare
    draws, arguments named like columns get those columns, factors as integer codes.

    Args:
        mcmc: An `MCMC` that has been run. With `model`, it may instead be a dict of draws with one
            leading axis (from SVI, say), or an xarray or ArviZ object.
        data: The rows that the model was fitted to, and perhaps others with missing values.
        site: A `numpyro.deterministic` with a value for each row, or an observed site, whose mean
            is taken. It may list observed sites that split the rows among them, and by default it
            is all the observed sites.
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
    check_backend_is_usable("from_numpyro")
    transform = None if link is None else named_link(link)
    frame = read_frame(data)
    is_mcmc = hasattr(mcmc, "get_samples")
    fit = _read_mcmc(mcmc, model) if is_mcmc else _read_bare_draws(mcmc, model)
    function = fit.sampled_model if model is None else model
    is_recorded = function is fit.sampled_model

    arguments = fit.arguments
    while isinstance(function, functools.partial):
        arguments = arguments_by_name(function.func, function.args, function.keywords) | arguments
        function = function.func
    parameters = named_parameters(function)
    if not is_variadic(function):
        # Another version of the model may take fewer arguments than the one that was sampled.
        arguments = {name: value for name, value in arguments.items() if name in parameters}
    unfitted: tuple[str, ...] = ()
    if not is_recorded:
        unfitted = tuple(name for name in parameters if name not in arguments and name in frame)

    sites: Any = tuple(site) if isinstance(site, list) else site
    sampler = NumPyroModel(function, sites, len(frame), snapshot(arguments), unfitted, is_recorded)
    return model_from_sampler(sampler, mcmc, fit.draws, frame, transform, inputs)


def _read_mcmc(mcmc: Any, model: Any) -> _NumPyroFit:
    """Read an `MCMC`. The user's `model` names its arguments if its kernel holds no model."""
    if getattr(mcmc, "_states", None) is None:
        raise LsmjaxError("This MCMC has no draws yet. Call its run method first.")
    sampled_model = getattr(mcmc.sampler, "model", None) or getattr(mcmc.sampler, "_model", None)
    if model is None and sampled_model is None:
        raise LsmjaxError("This sampler was given no model function. Pass one as model=.")
    samples = mcmc.get_samples(group_by_chain=True)
    draws = {name: np.asarray(chains) for name, chains in samples.items()}
    arguments = arguments_by_name(sampled_model or model, mcmc._args, mcmc._kwargs)
    return _NumPyroFit(draws, sampled_model, arguments)


def _read_bare_draws(draws: Any, model: Any) -> _NumPyroFit:
    """Read a dict of draws, or an xarray or ArviZ object. Either needs the user's `model`."""
    if not callable(model) or not (is_xarray_or_arviz(draws) or isinstance(draws, Mapping)):
        no_model = "" if callable(model) else " and no model function"
        raise LsmjaxError(
            f"from_numpyro takes an MCMC, or a dict of draws together with model=; got a "
            f"{type(draws).__name__}{no_model}. After "
            "SVI, draw with Predictive(guide, params=result.params, num_samples=1000)."
        )
    if is_xarray_or_arviz(draws):
        return _NumPyroFit(variables_of(posterior_of(draws)), None, {})
    chains = {
        name: as_single_chain(values, f"The draws of {name!r}") for name, values in draws.items()
    }
    return _NumPyroFit(chains, None, {})
