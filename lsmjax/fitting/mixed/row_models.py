"""Each row's log-likelihood, as a function of its linear predictors.

These classes join a family's density to its link and to any excess zeros. They are hashable, so
that what JAX has traced of one serves every later fit of the same kind. Their `data` are arrays by
name, with an entry for each row; `weight` multiplies the row's log-likelihood.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc

from lsmjax.engine.arrays import Array
from lsmjax.fitting.mixed.families import FAMILIES, Family, Probability
from lsmjax.transforms.named import TransformName, make_tran
from lsmjax.transforms.transform import Transform

# This is added to a probability, so that its log and three derivatives of that stay finite.
_LEAST_PROBABILITY = 1e-80
# Links whose 1 - F(eta) is F(-eta).
_SYMMETRIC_LINKS = ("logit", "probit", "cauchit")


def link_named(name: str) -> Transform:
    """Return the link that has a name which is known to be valid."""
    return make_tran(cast(TransformName, name))


def both_tails(link: str, eta: Array) -> tuple[Array, Array]:
    """Return F(eta) and 1 - F(eta), where F is a link's inverse, each with all its digits."""
    if link == "probit":
        return erfc(-eta / 2**0.5) / 2, erfc(eta / 2**0.5) / 2
    if link == "cloglog":
        return -jnp.expm1(-jnp.exp(eta)), jnp.exp(-jnp.exp(eta))
    inverse = link_named(link).inverse
    if link in _SYMMETRIC_LINKS:
        return inverse(eta), inverse(-eta)
    return inverse(eta), 1 - inverse(eta)


@dataclasses.dataclass(frozen=True)
class GeneralizedRows:
    """A response from one of `FAMILIES`, perhaps with excess zeros.

    The linear predictors are the linked mean, then the log dispersion if the family has one, then
    the logit of an excess zero if there are any. The data are `y`, `trials` and `weight`.

    Attributes:
        family_name: The family.
        link: The name of the mean's link.
        has_zeros: Whether there are excess zeros. For a family that cannot give a zero itself, they
            are all the zeros, and this is a hurdle model.
    """

    family_name: str
    link: str
    has_zeros: bool = False

    @property
    def family(self) -> Family:
        """The distribution of the responses that are not excess zeros."""
        return FAMILIES[self.family_name]

    def __call__(self, predictors: Sequence[Array], data: Mapping[str, Array]) -> Array:
        family = self.family
        y = data["y"]
        mean = self._mean(predictors[0], data["trials"])
        dispersion = jnp.exp(predictors[1]) if family.dispersion else None
        can_give_zero = family.is_discrete and not family.is_truncated
        is_zero = y == 0
        if self.has_zeros and not can_give_zero:
            y = jnp.where(is_zero, family.support.typical, y)
        log_density = family.log_density(y, mean, dispersion)
        if family.is_truncated:
            log_density -= jnp.log(-jnp.expm1(family.log_density(0 * y, mean, dispersion)))
        if not self.has_zeros:
            return data["weight"] * log_density

        excess, ordinary = both_tails("logit", predictors[-1])
        chance_of_zero = excess
        if can_give_zero:
            chance_of_zero = excess + ordinary * jnp.exp(log_density)
        log_chance = jnp.log(jnp.where(is_zero, chance_of_zero, ordinary) + _LEAST_PROBABILITY)
        return data["weight"] * (log_chance + jnp.where(is_zero, 0, log_density))

    def _mean(self, eta: Array, trials: Array) -> Any:
        if not self.family.has_probability:
            return link_named(self.link).inverse(eta)
        p, q = both_tails(self.link, eta)
        return Probability(p + _LEAST_PROBABILITY, q + _LEAST_PROBABILITY, trials)


@dataclasses.dataclass(frozen=True)
class OrdinalRows:
    """An ordered response, with P(Y <= j) = F((cut_j - location) / scale).

    The linear predictors are the location, the cuts below and above the row's class, and then the
    log of the scale, if it has an equation. The data are `is_lowest`, `is_highest` and `weight`.

    Attributes:
        link: The name of the link, whose inverse is F.
    """

    link: str

    def __call__(self, predictors: Sequence[Array], data: Mapping[str, Array]) -> Array:
        location, lower_cut, upper_cut, *log_scale = predictors
        scale = jnp.exp(log_scale[0]) if log_scale else 1.0
        below_lower, above_lower = both_tails(self.link, (lower_cut - location) / scale)
        below_upper, above_upper = both_tails(self.link, (upper_cut - location) / scale)
        # The difference is taken in the smaller tail, which keeps its digits.
        is_high = jax.lax.stop_gradient(below_lower) > 0.5
        between = jnp.where(is_high, above_lower - above_upper, below_upper - below_lower)
        chance = jnp.where(data["is_lowest"], below_upper, between)
        chance = jnp.where(data["is_highest"], above_lower, chance)
        return data["weight"] * jnp.log(chance + _LEAST_PROBABILITY)
