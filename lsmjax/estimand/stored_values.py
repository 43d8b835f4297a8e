"""Base maps that hold the numbers that some code gave, so that a result can be saved without it.

A *base map* is the first step of a *chain*, the function from a model's parameters to a result's
rows. These two stand in for a hand-written model's function, or for one given to `apply`. They know
it only at the draws, or the estimate, that the result had when it was saved.
"""

import jax
import numpy as np

from lsmjax.engine.arrays import Array, align_with_rows, namespace, pytree
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.padding import bucket_length, pad_edge
from lsmjax.estimand.chain import BaseMap, Chain, Linear


@pytree
class StoredDraws(BaseMap):
    """The values at each draw. The first parameter is the number of the draw, counted from 0.

    Attributes:
        values: An array of shape (values, draws).
    """

    values: Array

    @property
    def size(self) -> int:
        """Return the number of values at one draw."""
        return len(self.values)

    def __call__(self, theta: Array) -> Array:
        """Return the values at the draw or the draws that `theta[0]` numbers."""
        xp = namespace(self, theta)
        return xp.asarray(self.values)[:, theta[0].astype(np.int32)]

    def restrict(self, rows: np.ndarray) -> "StoredDraws":
        """Return the draws of the values at the positions `rows`."""
        return StoredDraws(self.values[rows])

    def padded(self, width: int) -> "StoredDraws":
        """Return the map with a bucketed number of values. The spare ones repeat the last."""
        return StoredDraws(pad_edge(self.values, bucket_length(self.size)))


@pytree
class StoredTangent(BaseMap):
    """A function's values and Jacobian at a fit's estimate, all that the delta method uses.

    It does not count as linear, because the function that it stands for is not.

    Attributes:
        values: The values at the estimate.
        jacobian: Their derivatives there, of shape (values, parameters).
        estimate: The estimate of the parameters.
    """

    values: Array
    jacobian: Array
    estimate: Array

    @property
    def size(self) -> int:
        """Return the number of values."""
        return len(self.values)

    def __call__(self, theta: Array) -> Array:
        """Return `values + jacobian @ (theta - estimate)`."""
        return Linear(self.jacobian, self.values)(self._step_to(theta))

    def expansion(self, theta: Array) -> tuple[Array, Array]:
        """Return the values, and the Jacobian with columns of 0 for any later parameters."""
        _, jacobian = Linear(self.jacobian, self.values).expansion(theta)
        return self(theta), jacobian

    def _step_to(self, theta: Array) -> Array:
        leading_parameters = theta[: len(self.estimate)]
        return leading_parameters - align_with_rows(self.estimate, leading_parameters)

    def restrict(self, rows: np.ndarray) -> "StoredTangent":
        """Return the tangent of the values at the positions `rows`."""
        return StoredTangent(self.values[rows], self.jacobian[rows], self.estimate)

    def padded(self, width: int) -> "StoredTangent":
        """Return the map with a bucketed number of values. The spare ones repeat the last."""
        length = bucket_length(self.size)
        return StoredTangent(
            pad_edge(self.values, length), pad_edge(self.jacobian, length), self.estimate
        )


def has_stored_values(chain: Chain) -> bool:
    """Tell whether a chain, or any that is stacked in it, has stored numbers in place of code."""

    def is_stored(part: object) -> bool:
        return isinstance(part, StoredDraws | StoredTangent)

    return any(map(is_stored, jax.tree.leaves(chain, is_leaf=is_stored)))


def check_function_is_known(chain: Chain, needed_by: str) -> None:
    """Refuse what needs a chain at new parameters, if only its values at the old ones are stored.

    Args:
        chain: A result's function of the parameters.
        needed_by: What needs it, as the subject of the error's sentence, such as "evaluate".
    """
    if has_stored_values(chain):
        raise LsmjaxError(
            f"{needed_by} needs the code behind these rows, and this result was loaded from a "
            "file, which holds their numbers alone. Make the result again from the model."
        )
