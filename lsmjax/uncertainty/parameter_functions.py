"""What an uncertainty needs of a function of the parameters, such as the one that gives means."""

from collections.abc import Callable
from typing import Protocol, Self

from lsmjax.engine.arrays import Array

# The map V -> diag(J V J'), where J is the Jacobian of some values in the parameters. It is linear
# in V. A V that is too small for J is that of the leading parameters, and the others have none.
VarianceMap = Callable[[Array], Array]


class Linearizable(Protocol):
    """A function of the parameters to which the delta method can be applied."""

    def linearize(self, theta: Array) -> tuple[Array, VarianceMap]:
        """Linearize the function at the parameter vector `theta`.

        Returns:
            The values; and the map from a covariance of the parameters to the values' variances.
        """


class ParameterFunction(Linearizable, Protocol):
    """A pytree that maps a vector of parameters to a vector of values."""

    @property
    def size(self) -> int:
        """The number of values."""

    @property
    def work(self) -> int:
        """About how many floats one evaluation holds at once."""

    def __call__(self, theta: Array) -> Array:
        """Return the values. A second axis of `theta`, such as one of draws, is kept."""

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        """Return the values at `theta`, and their Jacobian, of shape (values, parameters)."""

    def padded(self, width: int) -> Self:
        """Return the function padded to standard shapes, so that compiled code can be shared.

        The padded function takes `width` parameters, and may give extra values after the real ones.
        """
