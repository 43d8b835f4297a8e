"""Invertible elementary functions, and their compositions.

A *step* is one such function, as a pair of its name and its parameter: ("add", 5.0) is y + 5. A
step that takes no parameter ignores it. A composition of steps is plain data, so equal
transformations share their compilations, and survive pickling.

The formulas take the response y to the linear scale x, and back.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lsmjax.distributions.elementary import normal_sf
from lsmjax.engine.arrays import Array, Namespace, namespace
from lsmjax.engine.operations import special_functions
from lsmjax.transforms.logistic import logistic

Step = tuple[str, float]

LOG: Step = ("log", 0.0)
EXP: Step = ("exp", 0.0)
SQRT: Step = ("power", 0.5)
NEGATE: Step = ("multiply", -1.0)


@dataclasses.dataclass(frozen=True)
class Composition:
    """An elementwise function, of NumPy or JAX arrays, that is made of steps.

    Attributes:
        steps: The steps, in the order that takes the response to the linear scale.
        inverted: Whether this function undoes them, starting from the last.
    """

    steps: tuple[Step, ...]
    inverted: bool = False

    def __call__(self, values: Array) -> Array:
        """Apply the steps to values, or undo them."""
        xp = namespace(values)
        if self.inverted:
            for name, parameter in reversed(self.steps):
                values = _FORMULAS[name].inverse(xp, values, parameter)
        else:
            for name, parameter in self.steps:
                values = _FORMULAS[name].forward(xp, values, parameter)
        return values


def is_affine(steps: Iterable[Step]) -> bool:
    """Tell whether steps only shift and rescale."""
    return all(name in ("add", "multiply") for name, _ in steps)


class _StepFormulas(NamedTuple):
    """The two directions of a step. Each takes `numpy` or `jax.numpy`, values and the parameter.

    Attributes:
        forward: From the response's side to the linear scale's.
        inverse: The way back.
    """

    forward: Callable[[Namespace, Array, float], Array]
    inverse: Callable[[Namespace, Array, float], Array]


def _clip_to_range(xp: Namespace, x: Array, low: float, high: float = np.inf) -> Array:
    """Hold x inside a forward function's range, past which its inverse would fold back on itself.

    Args:
        xp: `numpy` or `jax.numpy`.
        x: Values on the transformed scale.
        low: The least value of the forward function.
        high: Its greatest value.
    """
    return xp.where(x < low, low, xp.where(x > high, high, x))


def _signed_power(xp: Namespace, x: Array, power: float) -> Array:
    return xp.sign(x) * xp.abs(x) ** power


def _invert_freeman_tukey(xp: Namespace, x: Array, _: float) -> Array:
    """Solve x = sqrt(y) + sqrt(y + 1) for y."""
    x = _clip_to_range(xp, x, 1.0)
    return ((x - 1 / x) / 2) ** 2


_FORMULAS = {
    "add": _StepFormulas(
        forward=lambda xp, y, addend: y + addend,
        inverse=lambda xp, x, addend: x - addend,
    ),
    "multiply": _StepFormulas(
        forward=lambda xp, y, factor: y * factor,
        inverse=lambda xp, x, factor: x / factor,
    ),
    "log": _StepFormulas(
        forward=lambda xp, y, _: xp.log(y),
        inverse=lambda xp, x, _: xp.exp(x),
    ),
    "exp": _StepFormulas(
        forward=lambda xp, y, _: xp.exp(y),
        inverse=lambda xp, x, _: xp.log(_clip_to_range(xp, x, 0.0)),
    ),
    "power": _StepFormulas(
        forward=lambda xp, y, power: y**power,
        inverse=lambda xp, x, power: _clip_to_range(xp, x, 0.0) ** (1 / power),
    ),
    "sympower": _StepFormulas(
        forward=_signed_power,
        inverse=lambda xp, x, power: _signed_power(xp, x, 1 / power),
    ),
    "reciprocal": _StepFormulas(
        forward=lambda xp, y, _: 1 / y,
        inverse=lambda xp, x, _: 1 / x,
    ),
    "arcsin": _StepFormulas(
        forward=lambda xp, y, _: xp.arcsin(y),
        inverse=lambda xp, x, _: xp.sin(_clip_to_range(xp, x, -np.pi / 2, np.pi / 2)),
    ),
    "arcsinh": _StepFormulas(
        forward=lambda xp, y, _: xp.arcsinh(y),
        inverse=lambda xp, x, _: xp.sinh(x),
    ),
    "arctanh": _StepFormulas(
        forward=lambda xp, y, _: xp.arctanh(y),
        inverse=lambda xp, x, _: xp.tanh(x),
    ),
    "logit": _StepFormulas(
        forward=lambda xp, y, _: special_functions(xp).logit(y),
        inverse=lambda xp, x, _: logistic(x),
    ),
    "probit": _StepFormulas(
        forward=lambda xp, y, _: special_functions(xp).ndtri(y),
        # JAX's ndtr takes as long to trace as a whole table should.
        inverse=lambda xp, x, _: normal_sf(-x),
    ),
    "cauchit": _StepFormulas(
        forward=lambda xp, y, _: xp.tan(np.pi * (y - 0.5)),
        inverse=lambda xp, x, _: xp.arctan2(1.0, -x) / np.pi,
    ),
    "cloglog": _StepFormulas(
        forward=lambda xp, y, _: xp.log(-xp.log1p(-y)),
        inverse=lambda xp, x, _: -xp.expm1(-xp.exp(x)),
    ),
    "freeman-tukey": _StepFormulas(
        forward=lambda xp, y, _: xp.sqrt(y) + xp.sqrt(y + 1),
        inverse=_invert_freeman_tukey,
    ),
}
