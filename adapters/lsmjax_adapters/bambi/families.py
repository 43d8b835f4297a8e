"""What a Bambi family and response say about the scale of a parameter."""

import ast
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import (
    LsmjaxError,
    Sigma,
    Transform,
    as_transform,
    make_tran,
    response_transform,
)
from lsmjax.readers.containers import Chains, scale_draws
from lsmjax_adapters.bambi.pieces import Translator

_LINKS = ("identity", "log", "logit", "probit", "cloglog", "inverse", "inverse_squared")
_WRAPPERS = ("censored", "truncated", "constrained", "weighted")
_LOG_NORMAL = ("LogNormal", "HurdleLogNormal")
MEDIANS = "The family is log-normal, so back-transformed means are medians"
_NOT_THE_MEAN = {
    "ZeroInflated": "describes the counts apart from the extra zeros",
    "Hurdle": "describes the distribution past the hurdle, apart from the zeros",
    "ExGaussian": "is the mean of the normal part",
    "AsymmetricLaplace": "is a quantile",
}


def is_a(model: Any, *names: str) -> bool:
    """Whether the family derives from one of Bambi's classes of these names."""
    return any(cls.__name__ in names for cls in type(model.family).__mro__)


def response_of(model: Any) -> Any:
    """The response's term, in either generation of Bambi."""
    return getattr(model, "response_term", None) or model.response_component.term


def parameters_of(model: Any) -> Mapping[str, Any]:
    """The family's parameters, with a formula or without, in either generation of Bambi."""
    return model.parameters if hasattr(model, "parameters") else model.components


def link_of(model: Any, parameter: str) -> Transform | None:
    """Our own form of a link. Bambi's functions are NumPy's, which JAX cannot trace."""
    link = model.family.link[parameter]
    if link.name in _LINKS:
        return as_transform(link.name)
    try:
        return as_transform((link.link, link.linkinv))
    except LsmjaxError as error:
        raise LsmjaxError(
            f"The link {link.name!r} of {parameter!r} is not one of {', '.join(_LINKS)}. {error}"
        ) from error


def _wrapper(response: Any) -> str | None:
    callee = getattr(getattr(response.term.components[0], "call", None), "callee", None)
    return callee if callee in _WRAPPERS else None


def tran_of(model: Any, data: pd.DataFrame) -> Transform | None:
    """The transformation on the formula's left side, and then the log of a log-normal family."""
    written, log = written_tran(model, data), make_tran("log")
    if not is_a(model, *_LOG_NORMAL):
        return written
    return log if written is None else written.then(log)


def written_tran(model: Any, data: pd.DataFrame) -> Transform | None:
    """The transformation on the formula's left side."""
    response = response_of(model)
    component = response.term.components[0]
    tran, values = None, np.asarray(response.term.data)
    if hasattr(component, "call") and component.kind == "numeric":
        call = component.call.args[0] if _wrapper(response) else component.call
        values = values[:, 0] if _wrapper(response) else values
        if values.ndim == 1 and not is_a(model, "Bernoulli"):
            translator = Translator(component.env)
            code = ast.unparse(translator.tree(call))
            columns = list(data.columns)
            tran = response_transform(code, values, columns, data.__getitem__, translator.scope)
    return tran


def weights_of(model: Any) -> np.ndarray | None:
    """The binomial trials, or the weights of a weighted response."""
    response = response_of(model)
    values = np.asarray(response.term.data)
    if is_a(model, "Multinomial"):
        return values.sum(axis=1)
    counted = response.term.kind == "proportion" or _wrapper(response) == "weighted"
    return values[:, 1] if counted else None


def group_variance(component: Any, posterior: Mapping[str, Chains], count: int) -> np.ndarray:
    """Draws of the variance of a new group's effects; NaN unless all are normal intercepts."""
    total = np.zeros(count)
    for term in component.group_specific_terms.values():
        name = f"{term.alias or term.name}_sigma"
        if term.kind != "intercept" or term.prior.name != "Normal" or name not in posterior:
            return total + np.nan
        total += scale_draws(posterior[name], count) ** 2
    return total


def sigma_of(model: Any, posterior: Mapping[str, Chains], count: int) -> Sigma | None:
    """The residual SD, if the errors are normal on the linear scale and it has no formula."""
    if not is_a(model, "Gaussian", "LogNormal") or model.family.link["mu"].name != "identity":
        return None
    scale = parameters_of(model)["sigma"]
    if hasattr(scale, "design"):
        return None
    if isinstance(scale.prior, numbers.Real):
        return Sigma(float(scale.prior))
    name = scale.alias or "sigma"
    return Sigma(scale_draws(posterior[name], count)) if name in posterior else None


def notes_of(model: Any, parameter: str) -> list[str]:
    """What a reader could otherwise mistake for the mean of the response."""
    response = response_of(model)
    if parameter != model.family.likelihood.parent:
        return [f"Results are for the parameter {parameter}"]
    notes = [
        f"Results are for {parameter}, which {meaning}; it is not the mean of the response"
        + ", which mode='response' gives" * (prefix in ("ZeroInflated", "Hurdle"))
        for prefix, meaning in _NOT_THE_MEAN.items()
        if type(model.family).__name__.startswith(prefix)
    ]
    if is_a(model, *_LOG_NORMAL):
        notes.append(MEDIANS)
    if _wrapper(response) in ("censored", "truncated", "constrained"):
        notes.append(f"Results describe the response before it is {_wrapper(response)}")
    if is_a(model, "Bernoulli") and response.categorical:
        name = response.term.components[0].name
        notes.append(f"The probability modelled is that {name} is {response.success!r}")
    return notes
