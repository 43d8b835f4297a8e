"""A user's own covariance function, checked and wrapped as a covariance structure.

The function is `f(phi, times)`. It takes its parameters `phi` and the visits' times, and returns
the covariance of all the visits. JAX must be able to trace it in `phi`.
"""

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

CovarianceFunction: TypeAlias = Callable[[Array, np.ndarray], Array]

# Rounding may leave a matrix asymmetric by this share of its largest entry.
_SYMMETRY_TOLERANCE = 1e-10


# Compared by identity, so that each fit traces the function anew: its globals may have changed.
@dataclasses.dataclass(frozen=True, eq=False)
class CustomStructure:
    """The `Structure` that a user's function defines.

    Attributes:
        function: The user's `f(phi, times)`.
        times: The visits' times, of shape (visits,).
        initial: The starting value of `phi`.
    """

    function: CovarianceFunction
    times: np.ndarray
    initial: np.ndarray

    @property
    def names(self) -> list[str]:
        """The parameters' names, which give only their positions."""
        return [f"phi[{position}]" for position in range(len(self.initial))]

    def __call__(self, phi: Array) -> Array:
        """Call the user's function, with a copy of the times that it is free to change."""
        return self.function(phi, self.times.copy())

    def start(self, variances: np.ndarray) -> np.ndarray:
        """Return the user's starting values, whatever the residuals' variances."""
        return self.initial


def read_covariance_function(
    function: CovarianceFunction, times: np.ndarray, start: ArrayLike | None
) -> CustomStructure:
    """Check a user's covariance function at its starting values, and wrap it as a structure."""
    initial = _read_start(start)
    try:
        inspect.signature(function).bind(initial, times)
    except TypeError as error:
        raise LsmjaxError(
            "The covariance function must take two arguments: the parameters, and the times of "
            "the visits."
        ) from error
    structure = CustomStructure(function, times, initial)
    covariance = _trace_at_start(structure)
    if _reads_past_the_end(structure):
        raise LsmjaxError(
            f"The covariance function reads more parameters than start= has ({len(initial)})."
        )
    _check_covariance(covariance, len(times))
    return structure


def _read_start(start: ArrayLike | None) -> np.ndarray:
    """Return `start=` as a vector of finite numbers, or refuse it."""
    try:
        initial = np.atleast_1d(np.array(start, dtype=float))
    except (TypeError, ValueError):
        initial = np.zeros(0)
    if initial.ndim != 1 or not initial.size or not np.isfinite(initial).all():
        raise LsmjaxError(
            "A covariance function needs start=, a list of its parameters' starting values; "
            f"got {start!r}."
        )
    return initial


def _trace_at_start(structure: CustomStructure) -> np.ndarray:
    """Return the covariance at the starting values, or refuse a function that JAX cannot trace."""
    try:
        with float64():
            return np.asarray(jax_function(structure.__call__)(structure.initial))
    except jax.errors.JAXTypeError as error:
        raise LsmjaxError(
            "JAX cannot trace the covariance function. Apply jax.numpy, not numpy or Python's "
            "`if`, to the parameters."
        ) from error


def _reads_past_the_end(structure: CustomStructure) -> bool:
    """Tell whether the function indexes beyond the end of `phi`.

    JAX would silently take the last parameter for any beyond it, so `phi` is given as NumPy's.
    """
    try:
        with float64():
            # In a trace, JAX compiles none of the function's operations.
            jax.eval_shape(lambda: structure(structure.initial.copy()))
    except IndexError:
        return True
    except (AttributeError, TypeError):
        pass  # The function uses something that only a JAX array has, such as `.at`.
    return False


def _check_covariance(covariance: np.ndarray, visit_count: int) -> None:
    """Refuse anything but a symmetric matrix with a row for each visit."""
    if covariance.shape != (visit_count, visit_count):
        raise LsmjaxError(
            f"The covariance function returned shape {covariance.shape}. It must return the "
            f"{visit_count}-by-{visit_count} covariance of all the visits."
        )
    asymmetry = np.abs(covariance - covariance.T)
    if (asymmetry > _SYMMETRY_TOLERANCE * np.abs(covariance).max()).any():
        raise LsmjaxError("The covariance function must return a symmetric matrix.")
