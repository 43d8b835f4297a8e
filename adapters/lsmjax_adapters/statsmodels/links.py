"""statsmodels' links as JAX transformations."""

from typing import Any

import numpy as np

from lsmjax.extend import Transform, TransformName, UnsupportedError, as_transform, make_tran
from lsmjax.families.counts import NegativeBinomialLink

_BY_CLASS: dict[str, TransformName] = {
    "Logit": "logit",
    "Log": "log",
    "LogC": "logc",
    "CLogLog": "cloglog",
    "LogLog": "loglog",
}
_BY_POWER: dict[float, TransformName] = {
    1: "identity",
    0.5: "sqrt",
    -1: "inverse",
    -2: "inverse_squared",
}
_BY_DISTRIBUTION: dict[str, TransformName] = {
    "norm": "probit",
    "cauchy": "cauchit",
    "logistic": "logit",
}


def read_link(link: Any) -> Transform | None:
    """The transformation of a statsmodels link; None for the identity."""
    # Most links inherit from Logit or Power, so the nearest class decides.
    for cls in type(link).__mro__:
        if cls.__module__.startswith("statsmodels.") and (found := _of_class(cls.__name__, link)):
            if type(link).__module__.startswith("statsmodels.") or _agrees(found, link):
                return as_transform(found)
            break
    raise UnsupportedError(
        f"lsmjax has no JAX form of the link {type(link).__name__}. Pass the fit's coefficients to "
        "lsm.from_coefs, with link=(forward, inverse) written in jax.numpy."
    )


def _of_class(name: str, link: Any) -> Transform | None:
    if name in _BY_CLASS:
        return make_tran(_BY_CLASS[name])
    if name == "Power":
        known = _BY_POWER.get(link.power)
        return make_tran(known) if known else make_tran("power", link.power)
    if name == "NegativeBinomial":
        alpha = float(link.alpha)
        return Transform(
            "negative binomial", NegativeBinomialLink(alpha), NegativeBinomialLink(alpha, True)
        )
    if name == "CDFLink":
        known = _BY_DISTRIBUTION.get(getattr(link.dbn, "name", ""))
        if known is None:
            raise UnsupportedError(
                "lsmjax knows CDFLink for the normal, Cauchy and logistic distributions. For "
                "another, pass the fit's coefficients to lsm.from_coefs, with "
                "link=(forward, inverse) written in jax.numpy."
            )
        return make_tran(known)
    return None


def _agrees(found: Transform, link: Any) -> bool:
    """Whether a user's subclass is still the link that it inherits from."""
    means = np.array([0.01, 0.2, 0.55, 0.9, 0.99])
    return bool(np.allclose(link(means), found(means), rtol=1e-9, atol=1e-12))
