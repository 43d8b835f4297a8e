"""The variance parameters of a fitted model, and the df methods that follow from them."""

from collections.abc import Callable
from typing import Self

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static
from lsmjax.engine.derivatives import with_jacobian
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.flow import frozen
from lsmjax.engine.options import DF_METHODS, current
from lsmjax.likelihood.curvature import with_slopes
from lsmjax.likelihood.derivatives import Surface
from lsmjax.likelihood.reml import Likelihood, Profile
from lsmjax.uncertainty.df import DfRule, FixedDf
from lsmjax.uncertainty.kenward_roger import KenwardRogerDf
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf
from lsmjax.uncertainty.wald import Wald


@pytree
class RemlVariance:
    """The `MixedVariance` of a Gaussian model fitted by REML or ML.

    Attributes:
        likelihood: The reduced data.
        to_psi: A pytree that maps `phi` to the likelihood's parameters.
        phi: The estimated variance parameters, in the data's units.
        phi_vcov: Their covariance, from the observed information.
        psi: The likelihood's parameters at the estimate.
        directions: k directions in `psi` that span the model's variance parameters.
        rule: Satterthwaite's rule, with derivatives along `directions`.
        expected_root: The `inverse_root` of the expected information along `directions`.
        reml: Whether the fit is by REML.
        obstacle: Why the variance parameters have no covariance, if they have none, and the fix.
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
    reml: bool = static()
    obstacle: str = static(default="")
    obstacle_cause: str = static(default="")

    @property
    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance parameters, and their covariance for Satterthwaite's method."""
        self._check()
        return self.phi.copy(), self.phi_vcov.copy()

    @property
    def work(self) -> int:
        """About how many floats `at` holds at once."""
        return (len(self.phi) + 1) * self.likelihood.work

    def method(self, name: str) -> tuple[Array, DfRule]:
        """The coefficients' covariance and the df rule of one of `options.DF_METHODS`."""
        if choose("df method", name, DF_METHODS) == "asymptotic":
            return self.rule.vcov, FixedDf()
        if name not in ("satterthwaite", "kenward-roger"):
            raise LsmjaxError(
                f"df={name!r} is for the repeated-measures fits of lsm.fit_gls; give it with the "
                "fit, if this result of one was stored by an earlier release. For a model with "
                "random effects, use 'kenward-roger' or 'satterthwaite'."
            )
        self._check()
        if name == "satterthwaite":
            return self.rule.vcov, self.rule
        if not self.reml:
            raise LsmjaxError(
                "Kenward-Roger's method is defined for REML, and this model was fitted by ML. "
                "Refit with reml=True, or use df='satterthwaite'."
            )
        root = self.expected_root
        # With V linear in psi, the paper's adjustment is -sum_ij W_ij d2(vcov) / dpsi_i dpsi_j.
        bend = Surface(self.likelihood, self.psi, root @ self.directions, True).bend()
        adjusted = self.rule.vcov - (bend + bend.T) / 2
        return adjusted, KenwardRogerDf(self.rule.vcov, self.rule.slopes, root.T @ root)

    def under(self, name: str) -> Self:
        """Itself: `at` follows Satterthwaite's method alone."""
        return self

    def at(self, phi: Array, phi_vcov: Array) -> tuple[Array, DfRule]:
        """The covariance and Satterthwaite's rule at other variance parameters; traceable.

        Both are NaN if `phi` does not give the observations a positive definite covariance.
        """
        xp = namespace(self, phi, phi_vcov)
        phi = xp.asarray(phi)
        self.check_shapes(phi, phi_vcov)
        psi, jacobian = with_jacobian(self.to_psi, phi)
        valid = self.likelihood.admits(frozen(psi))
        psi, jacobian = xp.where(valid, psi, self.psi), xp.where(valid, jacobian, 0)
        found = with_slopes(self.likelihood, psi, jacobian.T)
        vcov, slopes = (Profile(*outputs).vcov for outputs in found)
        vcov = xp.where(valid, vcov, xp.nan)
        return vcov, SatterthwaiteDf(vcov, slopes, phi_vcov)

    def wald(self, coef: np.ndarray, df: object = None) -> Wald:
        """The uncertainty under an adapter's `df` keyword; None means the option in force.

        A number is left for `Wald.with_df`, with the unadjusted covariance.
        """
        df = current().df if df is None else df
        vcov, rule = self.method(df if isinstance(df, str) else "asymptotic")
        return Wald(coef, np.asarray(vcov), rule, mixed=self)

    def check_shapes(self, phi: Array, phi_vcov: Array) -> None:
        """Refuse variance parameters that are not this model's."""
        count = len(self.phi)
        if phi.shape != (count,) or np.shape(phi_vcov) != (count, count):
            raise LsmjaxError(
                f"The model has {count} variance parameters, but phi has shape {phi.shape} and "
                f"phi_vcov {np.shape(phi_vcov)} for each fit."
            )

    def _check(self) -> None:
        if self.obstacle:
            raise LsmjaxError(self.obstacle, cause=self.obstacle_cause or None)
