"""Translating statsmodels' links into JAX transformations, which can be differentiated."""

from typing import Any

import numpy as np

from lsmjax.extend import Transform, TransformName, UnsupportedError, as_transform, make_tran
from lsmjax.families.counts import NegativeBinomialLink
from lsmjax_adapters.statsmodels.results import is_from_statsmodels

# The links that have no parameter, by the name of their class.
_NAMES_BY_CLASS: dict[str, TransformName] = {
    "Logit": "logit",
    "Log": "log",
    "LogC": "logc",
    "CLogLog": "cloglog",
    "LogLog": "loglog",
}
# The `Power` links that have a name of their own.
_NAMES_BY_POWER: dict[float, TransformName] = {
    1: "identity",
    0.5: "sqrt",
    -1: "inverse",
    -2: "inverse_squared",
}
# The `CDFLink` links, by the name of their SciPy distribution.
_NAMES_BY_DISTRIBUTION: dict[str, TransformName] = {
    "norm": "probit",
    "cauchy": "cauchit",
    "logistic": "logit",
}


def read_link(link: Any) -> Transform | None:
    """Return the transformation of a statsmodels link, or None for the identity."""
    transform = _nearest_transform(link)
    if transform is not None:
        # A user's subclass may have redefined the link that it inherits from.
        is_unchanged = is_from_statsmodels(type(link)) or _has_same_values(transform, link)
        if is_unchanged:
            return as_transform(transform)
    raise UnsupportedError(
        f"lsmjax has no JAX form of the link {type(link).__name__}. Pass the fit's coefficients to "
        "lsm.from_coefs, with link=(forward, inverse) written in jax.numpy."
    )


def _nearest_transform(link: Any) -> Transform | None:
    """Return the transformation of the nearest of a link's classes that is known, if any is.

    `isinstance` would mislead: Probit and CLogLog are subclasses of Logit.
    """
    for cls in filter(is_from_statsmodels, type(link).__mro__):
        transform = _transform_of_class(cls.__name__, link)
        if transform is not None:
            return transform
    return None


def _transform_of_class(class_name: str, link: Any) -> Transform | None:
    """Return the transformation of a class of links, with the parameters of `link`, or None."""
    if class_name in _NAMES_BY_CLASS:
        return make_tran(_NAMES_BY_CLASS[class_name])
    if class_name == "Power":
        if link.power in _NAMES_BY_POWER:
            return make_tran(_NAMES_BY_POWER[link.power])
        return make_tran("power", link.power)
    if class_name == "NegativeBinomial":
        forward = NegativeBinomialLink(float(link.alpha))
        inverse = NegativeBinomialLink(float(link.alpha), inverted=True)
        return Transform("negative binomial", forward, inverse)
    if class_name == "CDFLink":
        distribution = getattr(link.dbn, "name", "")
        if distribution not in _NAMES_BY_DISTRIBUTION:
            raise UnsupportedError(
                "lsmjax knows CDFLink for the normal, Cauchy and logistic distributions. For "
                "another, pass the fit's coefficients to lsm.from_coefs, with "
                "link=(forward, inverse) written in jax.numpy."
            )
        return make_tran(_NAMES_BY_DISTRIBUTION[distribution])
    return None


def _has_same_values(transform: Transform, link: Any) -> bool:
    """Tell whether a transformation and a link agree at a few means that every family allows."""
    means = np.array([0.01, 0.2, 0.55, 0.9, 0.99])
    return bool(np.allclose(link(means), transform(means), rtol=1e-9, atol=1e-12))
