"""The df methods of a repeated-measures fit."""

import dataclasses
from typing import Self, cast

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.flow import frozen
from lsmjax.engine.options import DF_METHODS
from lsmjax.engine.precision import float64
from lsmjax.likelihood.repeated_derivatives import VisitSurface
from lsmjax.likelihood.structure_derivatives import ToPsi
from lsmjax.likelihood.variance_parameters import RemlVariance
from lsmjax.uncertainty.between_within import BetweenWithinDf
from lsmjax.uncertainty.df import DfRule, FixedDf
from lsmjax.uncertainty.kenward_roger import ExpectedDf, SasDf, SasLinearDf
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf

_KENWARD_ROGER = {
    "kenward-roger": ExpectedDf,
    "kenward-roger-sas": SasDf,
    "kenward-roger-sas-linear": SasLinearDf,
}


@pytree
class RepeatedVariance:
    """The `MixedVariance` of a fit by `fit_gls`.

    Attributes:
        fitted: The variance parameters.
        strata: The between-within rule.
        sandwich: The empirical covariance, if that is used in place of the model's.
        chosen: The method that `at` follows.
    """

    fitted: RemlVariance
    strata: BetweenWithinDf
    sandwich: np.ndarray | None = None
    chosen: str = static(default="satterthwaite")

    @property
    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance parameters, and the inverse of their observed information."""
        return self.fitted.estimate

    @property
    def work(self) -> int:
        """About how many floats `at` holds at once."""
        return self.fitted.work

    def under(self, name: str) -> Self:
        """The same, with `at` following this method."""
        return dataclasses.replace(self, chosen=name)

    def method(self, name: str) -> tuple[Array, DfRule]:
        """The coefficients' covariance and the df rule of one of `options.DF_METHODS`."""
        fitted = self.fitted
        vcov = fitted.rule.vcov if self.sandwich is None else self.sandwich
        if choose("df method", name, DF_METHODS) == "asymptotic":
            return vcov, FixedDf()
        if name == "between-within":
            self.strata.check()
            return vcov, self.strata
        if self.sandwich is not None:
            raise LsmjaxError(
                f"df={name!r} holds only for the model's own covariance. With vcov='empirical', "
                "use df='between-within', a number or 'asymptotic'."
            )
        if name == "satterthwaite":
            return vcov, fitted.rule
        if not fitted.reml:
            raise LsmjaxError(
                "Kenward-Roger's method is defined for REML, and this model was fitted by ML. "
                "Refit with method='reml', or use df='satterthwaite'."
            )
        root = fitted.expected_root
        weights = root.T @ root if name == "kenward-roger" else fitted.phi_vcov
        surface = VisitSurface(fitted.likelihood, fitted.psi, fitted.directions, True)
        with float64():
            adjusted = self._adjusted(name, surface, fitted.phi, weights)
        if name == "kenward-roger-sas":
            _check_definite(np.asarray(adjusted), np.asarray(vcov))
        return adjusted, _KENWARD_ROGER[name](vcov, fitted.rule.slopes, weights)

    def at(self, phi: Array, phi_vcov: Array) -> tuple[Array, DfRule]:
        """The covariance and the df rule at other variance parameters; traceable.

        Both are NaN if `phi` does not give every subject a positive definite covariance.
        """
        if self.sandwich is not None:
            raise LsmjaxError(
                "variance= does not determine an empirical covariance, which comes from the "
                "residuals. Pass each fit's own as vcov."
            )
        xp, fitted = namespace(self, phi, phi_vcov), self.fitted
        phi, to_psi = xp.asarray(phi), cast(ToPsi, fitted.to_psi)
        fitted.check_shapes(phi, phi_vcov)
        psi = to_psi(frozen(phi))
        valid = xp.isfinite(psi).all() & fitted.likelihood.admits(psi)
        phi = xp.where(valid, phi, fitted.phi)
        surface = VisitSurface(fitted.likelihood, to_psi(phi), to_psi.directions(phi), fitted.reml)
        vcov = xp.where(valid, surface.vcov, xp.nan)
        if self.chosen == "between-within":
            return vcov, self.strata
        rule = SatterthwaiteDf(vcov, surface.slopes(), phi_vcov)
        if self.chosen in ("kenward-roger-sas", "kenward-roger-sas-linear"):
            vcov = xp.where(valid, self._adjusted(self.chosen, surface, phi, phi_vcov), xp.nan)
        return vcov, rule

    def _adjusted(self, name: str, surface: VisitSurface, phi: Array, weights: Array) -> Array:
        """Kenward and Roger's covariance, given their matrix W."""
        adjusted = surface.vcov - surface.bend(weights)
        bends = cast(ToPsi, self.fitted.to_psi).bends(phi) if name == "kenward-roger-sas" else None
        if bends is None:
            return adjusted
        # Their term 2 vcov (-sum_ij W_ij R_ij / 4) vcov is a slope, along the curvature of V.
        return adjusted - surface.slopes(bends.summed(weights)[None])[0] / 2


def _check_definite(adjusted: np.ndarray, vcov: np.ndarray) -> None:
    kept = np.ix_(*[vcov.diagonal() > 0] * 2)
    sd = np.sqrt(vcov[kept].diagonal())
    if np.linalg.eigvalsh(adjusted[kept] / np.outer(sd, sd))[0] < -1e-10:
        raise LsmjaxError(
            "The variance parameters are so poorly determined that the term in their second "
            "derivatives makes a variance negative. Use df='kenward-roger-sas-linear', which "
            "leaves it out, or a simpler covariance."
        )
