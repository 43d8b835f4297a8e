"""Finding the rows that depend on no parameter, as an additive model's interaction contrasts do."""

from collections.abc import Callable

import numpy as np

from lsmjax.estimand.chain import Chain, Linear

# Beyond this many entries of a nonlinear Jacobian, every row is taken to depend on the parameters.
_MAX_JACOBIAN_ENTRIES = 2**22
# A derivative this small, relative to the size of its terms, has cancelled.
_CANCELLATION_TOLERANCE = 1e-14


def find_constant_rows(
    chain: Chain, width: int, jacobian: Callable[[Chain], np.ndarray]
) -> np.ndarray:
    """Return a mask of the rows of an estimand whose gradient in the parameters is zero.

    The gradients of the final contrasts are not formed. Instead, the derivatives in two arbitrary
    directions are followed through them, and a row is constant if both cancel.

    Args:
        chain: The estimand's function of the parameters.
        width: The number of parameters.
        jacobian: Computes the Jacobian of a nonlinear chain, of shape (rows, parameters).
    """
    inner_chain, linear_maps = chain.split_after_last_nonlinear_stage()
    if isinstance(inner_chain.base, Linear) and not inner_chain.stages:
        gradients = np.asarray(inner_chain.base.matrix)
    elif inner_chain.size * width <= _MAX_JACOBIAN_ENTRIES:
        gradients = jacobian(inner_chain)
    else:
        return np.zeros(chain.size, dtype=bool)

    absolute_gradients = np.abs(gradients)
    directions = _arbitrary_directions(np.fmax.reduce(absolute_gradients, axis=0))
    derivatives = gradients @ directions
    magnitudes = absolute_gradients @ directions
    for linear_map in linear_maps:
        derivatives = linear_map.apply(derivatives)
        magnitudes = linear_map.apply(magnitudes, absolute=True)
    has_cancelled = np.abs(derivatives) <= _CANCELLATION_TOLERANCE * magnitudes
    return np.asarray(has_cancelled.all(axis=1))


def _arbitrary_directions(column_sizes: np.ndarray) -> np.ndarray:
    """Return two fixed directions with positive, unrelated entries, of shape (parameters, 2).

    Each parameter's entries are divided by the size of its column, so that units drop out.
    """
    phase = np.arange(1.0, len(column_sizes) + 1)[:, None] ** 2 * np.sqrt([2.0, 3.0])
    return (2 + np.sin(phase)) / np.where(column_sizes > 0, column_sizes, 1)[:, None]
