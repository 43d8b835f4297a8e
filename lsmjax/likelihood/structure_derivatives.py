"""From a structure's parameters to the likelihood's, with first and second derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array, Numbers, namespace, pytree, static
from lsmjax.engine.interpreter import jax_function
from lsmjax.likelihood.covariance_structures import BuiltIn, Structure
from lsmjax.likelihood.curvature import RADIUS, TINY_STEP, diagonal_points, second_terms


class Bends(NamedTuple):
    """Second derivatives of `psi`.

    Attributes:
        values: Of shape (copies, parameters, parameters, entries).
        free: The places of `phi` among all the copies' parameters.
    """

    values: Array
    free: np.ndarray

    def of_sum(self, weights: np.ndarray) -> np.ndarray:
        """The Hessian of `weights @ psi`."""
        copies = len(self.values)
        each = np.einsum("gije,ge->gij", self.values, weights.reshape(copies, -1))
        return _side_by_side(each)[np.ix_(self.free, self.free)]

    def summed(self, weights: Array) -> Array:
        """Their sum over all pairs of parameters, with a matrix of weights."""
        copies, count = self.values.shape[:2]
        if len(self.free) < copies * count:
            spread = np.eye(copies * count, dtype=weights.dtype)[self.free]
            weights = spread.T @ weights @ spread
        paired = weights.reshape(copies, count, copies, count)
        return namespace(self, weights).einsum("gije,gigj->ge", self.values, paired).ravel()


@pytree
class ToPsi:
    """From `phi` to the entries of the covariance, in multiples of `unit`.

    Attributes:
        copies: How many groups of subjects have their own parameters, and so their own entries.
        held: If a group lacks a visit, and so has no use for some parameters, the place and a
            harmless value of each. `phi` leaves them out.
    """

    unit: Numbers
    structure: Structure | BuiltIn = static()
    copies: int = static(default=1)
    held: tuple[tuple[int, float], ...] = static(default=())

    def __call__(self, phi: Array) -> Array:
        each = self._each(phi)
        return (self.of_copy(each) if self._in_numpy(phi) else _values(self, each)).ravel()

    def of_copy(self, phi: Array) -> Array:
        """The entries of one copy."""
        if isinstance(self.structure, BuiltIn):
            return self.structure.entries(phi) / self.unit
        matrix = jnp.asarray(self.structure(phi), phi.dtype)
        return matrix[np.tril_indices(len(matrix))] / self.unit

    def directions(self, phi: Array) -> Array:
        """The derivative of `psi` in each parameter, one a row."""
        each = self._each(phi)
        if not self._in_numpy(phi):
            return _side_by_side(_slopes(self, each))[self.free]
        steps = TINY_STEP * np.where(each == 0, 1, np.abs(each)).astype(float)
        moved = self.of_copy(each[:, None] + 1j * steps[..., None] * np.eye(each.shape[1]))
        return _side_by_side(moved.imag / steps[..., None])[self.free].astype(phi.dtype)

    def bends(self, phi: Array) -> Bends | None:
        """None if the structure is linear, in these parameters or in SAS's."""
        structure, each = self.structure, self._each(phi)
        if isinstance(structure, BuiltIn) and structure.linear:
            return None
        if not (isinstance(structure, BuiltIn) and isinstance(each, np.ndarray)):
            return Bends(_bends(self, each), self.free)
        # Tracing would take longer than the whole fit, so complex steps stand in for autodiff.
        found = [self._hessians(own, RADIUS / 2 * structure.scales(own)) for own in each]
        return Bends(np.array(found, phi.dtype), self.free)

    @property
    def free(self) -> np.ndarray:
        """The places of `phi` among all the copies' parameters."""
        count = self.copies * len(self.structure.names)
        return np.setdiff1d(np.arange(count), np.array([place for place, _ in self.held], int))

    def _each(self, phi: Array) -> Array:
        """All the parameters of each copy."""
        if self.held:
            places, values = zip(*self.held, strict=True)
            phi = namespace(phi).concatenate([phi, np.array(values, phi.dtype)])
            phi = phi[np.argsort([*self.free, *places])]
        return phi.reshape(self.copies, -1)

    def _hessians(self, phi: np.ndarray, radii: np.ndarray) -> np.ndarray:
        steps, count = np.diag(radii), len(phi)
        points = (diagonal_points(phi, step + steps) for step in steps)
        terms = np.array([second_terms(self.of_copy(at)) for at in points])
        own = terms[range(count), range(count)] / 4
        return np.asarray((terms - own - own[:, None]) / np.outer(radii, radii)[..., None])

    def _in_numpy(self, phi: Array) -> bool:
        return isinstance(self.structure, BuiltIn) and namespace(self, phi) is np


def _side_by_side(blocks: Array) -> np.ndarray:
    """The block-diagonal matrix of a stack."""
    count, height, width = blocks.shape
    spread = blocks[:, :, None, :] * np.eye(count, dtype=bool)[:, None, :, None]
    return spread.reshape(count * height, count * width)  # type: ignore[return-value]


@jax_function
def _values(to_psi: ToPsi, each: Array) -> Array:
    return jnp.stack([to_psi.of_copy(phi) for phi in each])


@jax_function
def _slopes(to_psi: ToPsi, each: Array) -> Array:
    return jnp.stack([jax.jacfwd(to_psi.of_copy)(phi).T for phi in each])


@jax_function
def _bends(to_psi: ToPsi, each: Array) -> Array:
    return jnp.stack([jax.jacfwd(jax.jacfwd(to_psi.of_copy))(phi).T for phi in each])
