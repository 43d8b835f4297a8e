"""Automatic derivatives of a likelihood that is a sum over rows.

Each row's term depends on that row's *linear predictors*, such as its log mean and its log
dispersion. The *loss* is the negative log-likelihood. Since the rows are independent, the gradient
of the total loss holds every row's own derivatives, and so do its further derivatives.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import float64

RowData: TypeAlias = Mapping[str, Array]
# A hashable JAX function from the linear predictors and the data to each row's log-likelihood.
RowLikelihood: TypeAlias = Callable[[Sequence[Array], RowData], Array]

# The number of traced functions that are kept, so that another fit of a family need not trace them.
_CACHE_SIZE = 64


class RowDerivatives(NamedTuple):
    """The loss, and each row's derivatives in some linear predictors.

    Attributes:
        loss: The total loss.
        gradient: The first derivatives, of shape (rows, predictors).
        hessian: The second derivatives, of shape (rows, predictors, chosen predictors).
    """

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray


def _derivatives(
    likelihood: RowLikelihood,
    predictors: Sequence[Array],
    data: RowData,
    first: Sequence[int],
    second: Sequence[int],
) -> tuple[Array, Array, Array]:
    """Differentiate the loss in the predictors at the positions `first`, and again in `second`."""

    def loss(values: Sequence[Array]) -> Array:
        replaced = dict(zip(first, values, strict=True))
        all_values = [replaced.get(place, value) for place, value in enumerate(predictors)]
        return -likelihood(all_values, data).sum()

    values = [predictors[place] for place in first]
    columns = []
    for place in second:
        position = first.index(place)

        def gradient_at(value: Array, position: int = position) -> tuple[Array, Array]:
            moved = [*values[:position], value, *values[position + 1 :]]
            total, gradients = jax.value_and_grad(loss)(moved)
            return jnp.stack(gradients, axis=1), total

        ones = jnp.ones_like(values[position])
        gradient, column, total = jax.jvp(gradient_at, (values[position],), (ones,), has_aux=True)
        columns.append(column)
    return total, gradient, jnp.stack(columns, axis=2)


@functools.lru_cache(_CACHE_SIZE)
def _second_order(likelihood: RowLikelihood, chosen: tuple[int, ...]) -> Callable[..., Any]:
    def second_order(predictors: Sequence[Array], data: RowData) -> tuple[Array, Array, Array]:
        return _derivatives(likelihood, predictors, data, chosen, chosen)

    return jax_function(second_order)


@functools.lru_cache(_CACHE_SIZE)
def _third_order(likelihood: RowLikelihood, chosen: tuple[int, ...]) -> Callable[..., Any]:
    def third_order(predictors: Sequence[Array], data: RowData, variances: Array) -> object:
        def half_trace(values: Sequence[Array]) -> tuple[Array, tuple[Array, Array, Array]]:
            everything = range(len(values))
            total, gradient, hessian = _derivatives(likelihood, values, data, everything, chosen)
            among_chosen = jnp.stack([hessian[:, place] for place in chosen], axis=1)
            return (variances * among_chosen).sum() / 2, (total, gradient, hessian)

        slopes, derivatives = jax.grad(half_trace, has_aux=True)(predictors)
        return derivatives, jnp.stack(slopes, axis=1)

    return jax_function(third_order)


def second_derivatives(
    likelihood: RowLikelihood, predictors: np.ndarray, data: RowData, chosen: Sequence[int]
) -> RowDerivatives:
    """Return the loss, with its gradient and Hessian in the chosen linear predictors alone.

    Args:
        likelihood: Each row's log-likelihood.
        predictors: The linear predictors, of shape (predictors, rows).
        data: The response, and whatever else the likelihood reads.
        chosen: The positions of some predictors.
    """
    with float64():
        loss, gradient, hessian = _second_order(likelihood, tuple(chosen))(list(predictors), data)
    return RowDerivatives(float(loss), gradient, hessian)


def third_derivatives(
    likelihood: RowLikelihood,
    predictors: np.ndarray,
    data: RowData,
    chosen: Sequence[int],
    variances: np.ndarray,
) -> tuple[RowDerivatives, np.ndarray]:
    """Return the derivatives that the gradient of a Laplace approximation needs.

    Args:
        likelihood: Each row's log-likelihood.
        predictors: The linear predictors, of shape (predictors, rows).
        data: The response, and whatever else the likelihood reads.
        chosen: The positions of the predictors that have random effects.
        variances: A fixed matrix C for each row, of shape (rows, chosen, chosen).

    Returns:
        The derivatives in all the predictors. Then the gradient in them of tr(C W) / 2, where W is
        a row's Hessian in the chosen ones, of shape (rows, predictors).
    """
    with float64():
        kernel = _third_order(likelihood, tuple(chosen))
        (loss, gradient, hessian), slopes = kernel(list(predictors), data, variances)
    return RowDerivatives(float(loss), gradient, hessian), slopes
