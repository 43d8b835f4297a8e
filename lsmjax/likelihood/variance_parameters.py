"""The variance parameters of a fitted model, and the df methods that follow from them.

`phi` is the model's own variance parameters, in the data's units. `psi` is the likelihood's:
standardized, and such that the observations' covariance V is linear in it. p is the number of
coefficients, and `vcov` is their covariance, (X' V^-1 X)^-1.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.control_flow import stop_gradient
from lsmjax.engine.derivatives import value_and_jacobian
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.options import DF_METHODS, current_options
from lsmjax.likelihood.complex_step import outputs_and_slopes
from lsmjax.likelihood.derivatives import AutomaticDerivatives
from lsmjax.likelihood.reml import Likelihood, Profile
from lsmjax.uncertainty.df import DfRule, FixedDf
from lsmjax.uncertainty.kenward_roger import KenwardRogerDf
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf
from lsmjax.uncertainty.wald import Wald


@pytree
class RemlVariance:
    """The variance parameters of a Gaussian model fitted by REML or ML.

    It implements `MixedVariance`. A result keeps it, so that another df method can be chosen
    later, or the table evaluated at other variance parameters.

    Attributes:
        likelihood: The likelihood as a function of `psi`. It holds the reduced data.
        to_psi: A pytree that maps `phi` to `psi`.
        phi: The estimated variance parameters, of shape (k,).
        phi_vcov: Their covariance, from the observed information, of shape (k, k).
        psi: The likelihood's parameters at the estimate.
        directions: Vectors in `psi` that span the variance parameters, of shape (k, len(psi)).
        rule: Satterthwaite's rule. It holds `vcov`, and its derivatives along `directions`.
        expected_root: A matrix R whose R' R is the inverse of the expected information along
            `directions`, of shape (k, k).
        reml: Whether the fit is by REML.
        obstacle: If the variance parameters have no covariance, a message that gives the cause and
            the fix. Whatever needs that covariance then raises it.
        obstacle_cause: The same message without the fix.
    """

    likelihood: Likelihood
    to_psi: Callable[[Array], Array]
    phi: np.ndarray
    phi_vcov: np.ndarray
    psi: np.ndarray
    directions: np.ndarray
    rule: SatterthwaiteDf
    expected_root: np.ndarray
    reml: bool = static_field()
    obstacle: str = static_field(default="")
    obstacle_cause: str = static_field(default="")

    @property
    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the variance parameters, and of their covariance for Satterthwaite's method."""
        self._check_no_obstacle()
        return self.phi.copy(), self.phi_vcov.copy()

    @property
    def work(self) -> int:
        """About how many floats are held at once to evaluate other variance parameters."""
        return (len(self.phi) + 1) * self.likelihood.work

    def method(self, name: str) -> tuple[Array, DfRule]:
        """Apply the df method of this name, one of `options.DF_METHODS`.

        Returns:
            The coefficients' covariance, which Kenward and Roger's method adjusts; and the df rule.
        """
        if choose("df method", name, DF_METHODS) == "asymptotic":
            return self.rule.vcov, FixedDf()
        if name not in ("satterthwaite", "kenward-roger"):
            raise LsmjaxError(
                f"df={name!r} is for the repeated-measures fits of lsm.fit_gls; give it with the "
                "fit, if this result of one was stored by an earlier release. For a model with "
                "random effects, use 'kenward-roger' or 'satterthwaite'."
            )
        self._check_no_obstacle()
        if name == "satterthwaite":
            return self.rule.vcov, self.rule
        return self._kenward_roger()

    def _kenward_roger(self) -> tuple[Array, DfRule]:
        """Return the adjusted covariance and the df rule of Kenward and Roger (1997).

        With V linear in `psi`, and W the inverse of the expected information, the paper's
        covariance is vcov - sum_ij W_ij d2(vcov) / dpsi_i dpsi_j.
        """
        if not self.reml:
            raise LsmjaxError(
                "Kenward-Roger's method is defined for REML, and this model was fitted by ML. "
                "Refit with reml=True, or use df='satterthwaite'."
            )
        root = self.expected_root
        # As W = R' R, the double sum is a single sum of second derivatives along the rows of R.
        directions = root @ self.directions
        derivatives = AutomaticDerivatives(self.likelihood, self.psi, directions, reml=True)
        curvature = derivatives.vcov_curvature()
        adjusted_vcov = self.rule.vcov - (curvature + curvature.T) / 2
        return adjusted_vcov, KenwardRogerDf(self.rule.vcov, self.rule.slopes, root.T @ root)

    def under(self, name: str) -> Self:
        """Return this object unchanged: other variance parameters always get Satterthwaite's df."""
        return self

    def at(self, phi: Array, phi_vcov: Array) -> tuple[Array, DfRule]:
        """Evaluate the model at other variance parameters. JAX can trace this.

        Args:
            phi: The variance parameters, of shape (k,).
            phi_vcov: Their covariance, of shape (k, k).

        Returns:
            The coefficients' covariance, and Satterthwaite's rule. Both are NaN if `phi` does not
            give the observations a positive definite covariance.
        """
        xp = namespace(self, phi, phi_vcov)
        phi = xp.asarray(phi)
        self.check_shapes(phi, phi_vcov)
        psi, jacobian = value_and_jacobian(self.to_psi, phi)
        # A trace cannot branch, so an invalid point is swapped for the estimate, and then masked.
        is_valid = self.likelihood.is_definite(stop_gradient(psi))
        psi = xp.where(is_valid, psi, self.psi)
        jacobian = xp.where(is_valid, jacobian, 0)
        outputs, slopes = outputs_and_slopes(self.likelihood, psi, jacobian.T)
        vcov = xp.where(is_valid, Profile(*outputs).vcov, xp.nan)
        return vcov, SatterthwaiteDf(vcov, Profile(*slopes).vcov, phi_vcov)

    def wald(self, coef: np.ndarray, df: object = None) -> Wald:
        """Return the uncertainty of the coefficients under an adapter's `df` keyword.

        Args:
            coef: The estimated coefficients, of shape (p,).
            df: A method's name, or None for the option in force. A number gets the unadjusted
                covariance, and is left for `Wald.with_df` to apply.
        """
        if df is None:
            df = current_options().df
        method_name = df if isinstance(df, str) else "asymptotic"
        vcov, rule = self.method(method_name)
        return Wald(coef, np.asarray(vcov), rule, mixed=self)

    def check_shapes(self, phi: Array, phi_vcov: Array) -> None:
        """Refuse variance parameters, or a covariance of them, whose shape is not this model's."""
        count = len(self.phi)
        if phi.shape != (count,) or np.shape(phi_vcov) != (count, count):
            raise LsmjaxError(
                f"The model has {count} variance parameters, but phi has shape {phi.shape} and "
                f"phi_vcov {np.shape(phi_vcov)} for each fit."
            )

    def _check_no_obstacle(self) -> None:
        if self.obstacle:
            raise LsmjaxError(self.obstacle, cause=self.obstacle_cause or None)
