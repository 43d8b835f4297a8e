"""The likelihood's derivatives at one point, along any directions in `psi`."""

from typing import NamedTuple

import numpy as np

from lsmjax.likelihood.curvature import Curvature
from lsmjax.likelihood.reml import Likelihood, Profile


class Expansion(NamedTuple):
    """The likelihood around one point, along k directions.

    Attributes:
        loss: The negative log-likelihood, up to a constant.
        gradient: Its gradient in all of `psi`.
        hessian: Its second derivatives, of shape (k, k).
        shift: As in `Profile`.
        vcov: As in `Profile`.
        slopes: The derivatives of `vcov`, of shape (k, p, p).
    """

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    shift: np.ndarray
    vcov: np.ndarray
    slopes: np.ndarray


class Surface:
    """The likelihood around `psi`. The directions are the rows of a matrix."""

    def __init__(
        self, likelihood: Likelihood, psi: np.ndarray, directions: np.ndarray, reml: bool
    ) -> None:
        self.reml, self._own = reml, slice(len(likelihood.to_coef))
        self._curvature = Curvature(likelihood, psi, directions)

    def observed(self) -> Expansion:
        """The expansion of the negative log-likelihood."""
        weights, own = np.array([0.5, 0.5 * self.reml, 0.5]), self._own
        (addends, shift, vcov), slopes, gradient, hessian = self._curvature.expansion(weights)
        moving = np.asarray(Profile(*slopes).vcov)[:, own, own]
        return Expansion(
            float(addends @ weights), gradient, hessian, shift[own], vcov[own, own], moving
        )

    def expected(self, reml: bool) -> np.ndarray:
        """The expected information, tr(P V_i P V_j) / 2.

        As V is linear in `psi`, it is the Hessian of the log-likelihood's log-determinants.
        """
        return self._curvature.expansion(np.array([-0.5, -0.5 * reml, 0.0])).hessian

    def bend(self) -> np.ndarray:
        """The second derivatives of the coefficients' covariance, summed over the directions."""
        return np.asarray(Profile(*self._curvature.bend()).vcov)[self._own, self._own]
