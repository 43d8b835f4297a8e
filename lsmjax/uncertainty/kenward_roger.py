"""The degrees of freedom and the scaled F test of Kenward and Roger (1997).

The adjusted covariance that goes with them comes from the fit's likelihood, and is not made here.
The subclasses compute alike: they tell which variant made their arrays, for notes and for storage.
"""

from typing import ClassVar

import numpy as np

from lsmjax.engine.arrays import pytree
from lsmjax.engine.errors import warn
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf

# The paper's A1 and q A2 count as equal within this relative distance, and the F test as exact.
_EXACT_TEST_TOLERANCE = 1e-9


@pytree
class KenwardRogerDf(SatterthwaiteDf):
    """Kenward and Roger's rule. For one estimate its formulas reduce to Satterthwaite's.

    Attributes:
        vcov: The coefficients' unadjusted covariance, of shape (p, p).
        slopes: Its derivative in each variance parameter, of shape (k, p, p).
        phi_vcov: The inverse of the variance parameters' expected information, of shape (k, k).
    """

    label: ClassVar[str] = "kenward-roger"

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """Return the df and the factor that give the scaled statistic the mean and variance of F.

        Let W be `phi_vcov`, and D_i the derivative of the rows' covariance in variance parameter i,
        whitened by that covariance. The paper's two sums are A1 = sum W_ij tr(D_i) tr(D_j) and
        A2 = sum W_ij tr(D_i D_j). If no F distribution matches, this warns and returns NaNs.
        """
        vcov, slopes = self.covariance_and_slopes(matrix)
        whiten = np.linalg.inv(np.linalg.cholesky(vcov))
        whitened_slopes = whiten @ slopes @ whiten.T
        traces = np.trace(whitened_slopes, axis1=1, axis2=2)
        flat_slopes = whitened_slopes.reshape(len(whitened_slopes), -1)
        a1 = traces @ self.phi_vcov @ traces
        a2 = (flat_slopes * (self.phi_vcov @ flat_slopes)).sum()
        df, scale = _match_moments(a1, a2, len(matrix))
        if df > 0 and 0 < scale < np.inf:
            return df, scale
        warn(
            "The variance parameters are too poorly determined for Kenward and Roger's F "
            f"approximation (df {df:.3g}, scale factor {scale:.3g}), so this joint test is NaN. "
            "Use df='satterthwaite', or a simpler covariance."
        )
        return np.nan, np.nan


@pytree
class ExpectedInformationDf(KenwardRogerDf):
    """Kenward and Roger's rule on a repeated-measures fit, whose reader may expect SAS's df."""

    @property
    def remarks(self) -> list[str]:
        """A note on how to get SAS's numbers."""
        return [
            'SAS\'s DDFM=KR uses the observed information; for that, use df="kenward-roger-sas"'
        ]


@pytree
class SasKenwardRogerDf(KenwardRogerDf):
    """SAS's DDFM=KR, in which `phi_vcov` is the inverse of the observed information."""

    label: ClassVar[str] = "kenward-roger-sas"


@pytree
class SasLinearKenwardRogerDf(SasKenwardRogerDf):
    """SAS's DDFM=KR(LINEAR). It differs from DDFM=KR only in the covariance that goes with it."""

    label: ClassVar[str] = "kenward-roger-sas-linear"


@np.errstate(divide="ignore", invalid="ignore")
def _match_moments(a1: np.float64, a2: np.float64, q: int) -> tuple[float, float]:
    """Return the denominator df m and the scale factor lambda for a test of `q` rows.

    The names A1, A2, B, g, c1, c2, c3 and rho are those of Kenward and Roger (1997).
    """
    if abs(a1 - q * a2) <= _EXACT_TEST_TOLERANCE * a1:
        # One error stratum, as in a balanced design. The general form is 0/0 at 2 df.
        return float(2 * q / a2), 1.0
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean = 1 / (1 - a2 / q)
    variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    rho = variance / (2 * mean**2)
    df = 4 + (q + 2) / (q * rho - 1)
    scale = df / (mean * (df - 2))
    return float(df), float(scale)
