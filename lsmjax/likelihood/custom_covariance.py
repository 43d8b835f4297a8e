"""A user's own covariance function."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import float64

# From the parameters and the times of the visits to their covariance.
CovarianceFunction: TypeAlias = Callable[[Array, np.ndarray], Array]


# Compared by identity, so that each fit traces the function anew: its globals may have changed.
@dataclasses.dataclass(frozen=True, eq=False)
class Custom:
    """A user's function of `phi` and the visits' times."""

    function: CovarianceFunction
    times: np.ndarray
    initial: np.ndarray

    @property
    def names(self) -> list[str]:
        return [f"phi[{i}]" for i in range(len(self.initial))]

    def __call__(self, phi: Array) -> Array:
        return self.function(phi, self.times.copy())

    def start(self, variances: np.ndarray) -> np.ndarray:
        return self.initial


def custom(function: CovarianceFunction, times: np.ndarray, start: ArrayLike | None) -> Custom:
    """Check a user's covariance function at its starting values."""
    try:
        initial = np.atleast_1d(np.array(start, dtype=float))
    except (TypeError, ValueError):
        initial = np.zeros(0)
    if initial.ndim != 1 or not initial.size or not np.isfinite(initial).all():
        raise LsmjaxError(
            "A covariance function needs start=, a list of its parameters' starting values; "
            f"got {start!r}."
        )
    try:
        inspect.signature(function).bind(initial, times)
    except TypeError as error:
        raise LsmjaxError(
            "The covariance function must take two arguments: the parameters, and the times of "
            "the visits."
        ) from error
    structure = Custom(function, times, initial)
    try:
        with float64():
            matrix = np.asarray(jax_function(structure.__call__)(initial))
    except jax.errors.JAXTypeError as error:
        raise LsmjaxError(
            "JAX cannot trace the covariance function. Apply jax.numpy, not numpy or Python's "
            "`if`, to the parameters."
        ) from error
    if _reads_past_the_end(structure):
        raise LsmjaxError(
            f"The covariance function reads more parameters than start= has ({len(initial)})."
        )
    if matrix.shape != times.shape * 2:
        raise LsmjaxError(
            f"The covariance function returned shape {matrix.shape}. It must return the "
            f"{len(times)}-by-{len(times)} covariance of all the visits."
        )
    if (np.abs(matrix - matrix.T) > 1e-10 * np.abs(matrix).max()).any():
        raise LsmjaxError("The covariance function must return a symmetric matrix.")
    return structure


def _reads_past_the_end(structure: Custom) -> bool:
    """JAX would silently take the last parameter for any beyond it; NumPy does not."""
    try:
        with float64():
            # In a trace, JAX compiles none of the function's operations.
            jax.eval_shape(lambda: structure(structure.initial.copy()))
    except IndexError:
        return True
    except (AttributeError, TypeError):
        pass  # The function uses something that only a JAX array has, such as `.at`.
    return False
