"""The functions from a fitted model's linear predictors to what a mode predicts.

Each takes an array of shape (rows, linear predictors), and returns one of shape (rows, outcomes).
Results keep these functions, so they are small classes that can be stored.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp

from lsmjax.engine.arrays import Array
from lsmjax.fitting.mixed.families import FAMILIES
from lsmjax.fitting.mixed.row_models import both_tails, link_named
from lsmjax.formulas.expression import Expression


@dataclasses.dataclass(frozen=True)
class ResponseMean:
    """The mean of a response that has excess zeros, or whose own zeros are truncated, or both.

    It is (1 - p) mu / P(Y > 0), where the divisor is 1 unless the family is truncated. The linear
    predictors are the linked mu, then a truncated family's log dispersion, and then the logit of p.

    Attributes:
        family_name: The family.
        link: The name of the link of mu.
        has_zeros: Whether there are excess zeros.
    """

    family_name: str
    link: str
    has_zeros: bool

    def __call__(self, linear_predictors: Array) -> Array:
        family = FAMILIES[self.family_name]
        mean = link_named(self.link).inverse(linear_predictors[:, :1])
        if family.is_truncated:
            dispersion = jnp.exp(linear_predictors[:, 1:2]) if family.dispersion else None
            mean = mean / -jnp.expm1(family.log_density(jnp.zeros_like(mean), mean, dispersion))
        if self.has_zeros:
            _, ordinary = both_tails("logit", linear_predictors[:, -1:])
            mean = ordinary * mean
        return mean


@dataclasses.dataclass(frozen=True)
class ScaledCuts:
    """Divides an ordinal model's cuts, less its location, by a scale whose log comes last.

    Attributes:
        head: The function of the quotients that a mode predicts, if it is not they themselves.
    """

    head: Callable[[Array], Array] | None

    def __call__(self, linear_predictors: Array) -> Array:
        scaled = linear_predictors[:, :-1] / jnp.exp(linear_predictors[:, -1:])
        return scaled if self.head is None else self.head(scaled)


@dataclasses.dataclass(frozen=True)
class CurveValue:
    """A nonlinear curve, such as `top * conc / (half + conc)`.

    Attributes:
        code: Its text.
        names: The parameter or covariate that each linear predictor holds.
        zero_stand_ins: For each, a tiny number that takes the place of an exact 0, or else 0. A
            power or a log of a dose of 0 has no derivatives, though the curve has.
    """

    code: str
    names: tuple[str, ...]
    zero_stand_ins: tuple[float, ...]

    def at(self, values: Sequence[Array]) -> Array:
        """Return the curve in each row, given an array for each of `names`."""
        triples = zip(self.names, values, self.zero_stand_ins, strict=True)
        variables = {
            name: value + stand_in * (value == 0) if stand_in else value
            for name, value, stand_in in triples
        }
        return Expression(self.code)(variables)

    def __call__(self, linear_predictors: Array) -> Array:
        return self.at(list(jnp.asarray(linear_predictors).T))[:, None]
