"""The likelihood's derivatives at one point, found by differentiating its own code.

`psi` is the vector of standardized variance parameters, in which the observations' covariance V is
linear. Derivatives are taken along k "directions", which are vectors in `psi`. V_i is the change in
V along direction i. The "loss" is the negative log-likelihood, and p is the number of coefficients.
"""

from typing import NamedTuple

import numpy as np

from lsmjax.likelihood.curvature import Curvature
from lsmjax.likelihood.reml import Likelihood, Profile, loss_weights


class LikelihoodExpansion(NamedTuple):
    """The values and the derivatives of the likelihood at one point, along k directions.

    Attributes:
        loss: The negative log-likelihood, up to a constant.
        gradient: The loss's gradient in all of `psi`, of shape (len(psi),).
        hessian: The loss's second derivatives along the directions, of shape (k, k).
        coef_shift: The GLS estimate less the OLS estimate, of shape (p,).
        vcov: The GLS estimate's covariance, of shape (p, p).
        vcov_slopes: The derivatives of `vcov` along the directions, of shape (k, p, p).
    """

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    coef_shift: np.ndarray
    vcov: np.ndarray
    vcov_slopes: np.ndarray


class AutomaticDerivatives:
    """The derivatives of any `Likelihood`, by complex steps or by autodiff.

    Attributes:
        reml: Whether the loss is REML's, and not ML's.
    """

    def __init__(
        self, likelihood: Likelihood, psi: np.ndarray, directions: np.ndarray, reml: bool
    ) -> None:
        """Prepare to differentiate. Nothing is computed until a method asks for it.

        Args:
            likelihood: The function to differentiate.
            psi: The point at which to do so.
            directions: The vectors to differentiate along, of shape (k, len(psi)).
            reml: Whether the loss is REML's, and not ML's.
        """
        self.reml = reml
        # A compiled likelihood pads its coefficients.
        self._unpadded = slice(len(likelihood.to_coef))
        self._curvature = Curvature(likelihood, psi, directions)

    def expansion(self) -> LikelihoodExpansion:
        """Return the loss, the GLS estimate and its covariance, with their derivatives."""
        weights = loss_weights(self.reml)
        expansion = self._curvature.expansion(weights)
        loss_terms, coef_shift, vcov = expansion.outputs
        vcov_slopes = np.asarray(Profile(*expansion.slopes).vcov)
        unpadded = self._unpadded
        return LikelihoodExpansion(
            loss=float(loss_terms @ weights),
            gradient=expansion.gradient,
            hessian=expansion.hessian,
            coef_shift=coef_shift[unpadded],
            vcov=vcov[unpadded, unpadded],
            vcov_slopes=vcov_slopes[:, unpadded, unpadded],
        )

    def expected_information(self, reml: bool) -> np.ndarray:
        """Return the expected information tr(P V_i P V_j) / 2, of shape (k, k).

        P is V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1 for REML, and V^-1 for ML. As V is linear in
        `psi`, this is the Hessian of the log-likelihood's log-determinants alone.
        """
        weights = -loss_weights(reml)
        weights[-1] = 0.0  # The last term, r' V^-1 r, is not a log-determinant.
        return self._curvature.expansion(weights).hessian

    def vcov_curvature(self) -> np.ndarray:
        """Sum the second derivative of the coefficients' covariance along each direction.

        Returns:
            An array of shape (p, p).
        """
        curvature = Profile(*self._curvature.summed_second_derivatives())
        return np.asarray(curvature.vcov)[self._unpadded, self._unpadded]
