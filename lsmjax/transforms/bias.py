"""Applying inverse transformations in turn, with or without a bias adjustment.

For an inverse transformation h, and an error of standard deviation sigma, the mean of h(x + error)
is not h(x). The adjustment uses its second-order approximation:

    h(x) + h''(x) sigma^2 / 2
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

from lsmjax.engine.arrays import Array, Numbers
from lsmjax.engine.derivatives import value_and_slope


@dataclasses.dataclass(frozen=True)
class BiasAdjusted:
    """A back-transformation that includes the bias adjustment.

    Attributes:
        inverses: The functions which, applied in turn, make up h.
        sigma: The residual SD or, if each draw has its own, their median.
        position: Where a draw's own sigma lies in the parameter vector, if it has one.
        source: Words to follow sigma's value in a note, which say what variances it is made of.
    """

    inverses: "FunctionSequence"
    sigma: float
    position: int | None = None
    source: str = ""


# Elementwise JAX functions and bias-adjusted back-transformations, to be applied in turn.
FunctionSequence: TypeAlias = tuple[Callable[[Array], Array] | BiasAdjusted, ...]


def apply_functions(
    functions: FunctionSequence, values: Array, parameters: Array | None = None
) -> Array:
    """Apply elementwise functions to values, one after another.

    Args:
        functions: Plain functions, and bias-adjusted back-transformations.
        values: An array of any shape.
        parameters: The parameter vector of one draw, for adjustments that take their sigma from
            it. Without it they use their fixed sigma.
    """
    for function in functions:
        if not isinstance(function, BiasAdjusted):
            values = function(values)
        elif function.position is None or parameters is None:
            values = back_transform_with_bias(function.inverses, values, function.sigma)
        else:
            values = back_transform_with_bias(
                function.inverses, values, parameters[function.position]
            )
    return values


def back_transform_with_bias(inverses: FunctionSequence, values: Array, sigma: Numbers) -> Array:
    """Return h(values) + h''(values) sigma^2 / 2, where h applies the inverses in turn."""
    back_transform = functools.partial(apply_functions, inverses)

    def first_derivative(x: Array) -> Array:
        return value_and_slope(back_transform, x)[1]

    second_derivative = value_and_slope(first_derivative, values)[1]
    return back_transform(values) + second_derivative * sigma**2 / 2


def needs_sigma_draws(functions: FunctionSequence) -> bool:
    """Tell whether any of the functions is a bias adjustment that reads sigma from a draw."""
    return any(
        isinstance(function, BiasAdjusted) and function.position is not None
        for function in functions
    )


def bias_remark(sigma: float, source: str) -> str:
    """Return a table's note on a bias adjustment. `source` says what variances make up sigma."""
    return f"Bias adjustment applied with sigma = {sigma:.5g}{source}"


def bias_remarks(functions: FunctionSequence) -> tuple[str, ...]:
    """Return a table's note on each bias adjustment among the functions."""
    return tuple(
        bias_remark(function.sigma, function.source)
        for function in functions
        if isinstance(function, BiasAdjusted)
    )
