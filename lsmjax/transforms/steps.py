"""Invertible elementary functions, and their compositions.

A composition is plain data, so equal transformations share kernels and survive pickling.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from lsmjax.distributions.elementary import normal_sf
from lsmjax.engine.arrays import Array, Namespace, namespace
from lsmjax.engine.operations import special
from lsmjax.transforms.logistic import logistic

Step = tuple[str, float]
_Function = Callable[[Namespace, Array, float], Array]


def _clip(xp: Namespace, x: Array, low: float, high: float = np.inf) -> Array:
    """Hold `x` inside a function's range: past it, an inverse would fold back on itself."""
    return xp.where(x < low, low, xp.where(x > high, high, x))


def _signed_power(xp: Namespace, x: Array, power: float) -> Array:
    return xp.sign(x) * xp.abs(x) ** power


def _unfreeman(xp: Namespace, x: Array, _: float) -> Array:
    x = _clip(xp, x, 1.0)
    return ((x - 1 / x) / 2) ** 2


# Each entry is (forward, inverse), as functions of (array module, values, parameter).
_STEPS: dict[str, tuple[_Function, _Function]] = {
    "add": (lambda xp, y, a: y + a, lambda xp, x, a: x - a),
    "multiply": (lambda xp, y, a: y * a, lambda xp, x, a: x / a),
    "log": (lambda xp, y, _: xp.log(y), lambda xp, x, _: xp.exp(x)),
    "exp": (lambda xp, y, _: xp.exp(y), lambda xp, x, _: xp.log(_clip(xp, x, 0.0))),
    "power": (lambda xp, y, a: y**a, lambda xp, x, a: _clip(xp, x, 0.0) ** (1 / a)),
    "sympower": (_signed_power, lambda xp, x, a: _signed_power(xp, x, 1 / a)),
    "reciprocal": (lambda xp, y, _: 1 / y, lambda xp, x, _: 1 / x),
    "arcsin": (
        lambda xp, y, _: xp.arcsin(y),
        lambda xp, x, _: xp.sin(_clip(xp, x, -np.pi / 2, np.pi / 2)),
    ),
    "arcsinh": (lambda xp, y, _: xp.arcsinh(y), lambda xp, x, _: xp.sinh(x)),
    "arctanh": (lambda xp, y, _: xp.arctanh(y), lambda xp, x, _: xp.tanh(x)),
    "logit": (lambda xp, y, _: special(xp).logit(y), lambda xp, x, _: logistic(x)),
    # JAX's ndtr takes as long to trace as a whole table should.
    "probit": (lambda xp, y, _: special(xp).ndtri(y), lambda xp, x, _: normal_sf(-x)),
    "cauchit": (
        lambda xp, y, _: xp.tan(np.pi * (y - 0.5)),
        lambda xp, x, _: xp.arctan2(1.0, -x) / np.pi,
    ),
    "cloglog": (lambda xp, y, _: xp.log(-xp.log1p(-y)), lambda xp, x, _: -xp.expm1(-xp.exp(x))),
    "freeman-tukey": (lambda xp, y, _: xp.sqrt(y) + xp.sqrt(y + 1), _unfreeman),
}


@dataclasses.dataclass(frozen=True)
class Composition:
    """The steps applied in order or, if `inverted`, undone in reverse."""

    steps: tuple[Step, ...]
    inverted: bool = False

    def __call__(self, values: Array) -> Array:
        xp = namespace(values)
        for name, parameter in self.steps[:: -1 if self.inverted else 1]:
            values = _STEPS[name][self.inverted](xp, values, parameter)
        return values
