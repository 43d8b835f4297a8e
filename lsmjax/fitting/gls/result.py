"""What `fit_gls` returns."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.options import DfMethod, check_entries
from lsmjax.fitting.gls.adapter import as_model
from lsmjax.fitting.gls.estimation import RepeatedFit
from lsmjax.fitting.gls.visits import Visits
from lsmjax.formulas.design import Design
from lsmjax.likelihood.covariance_structures import SPATIAL, Spatial
from lsmjax.model.model import Model
from lsmjax.model.registry import register_adapter

_MOST_SHOWN = 12


@dataclasses.dataclass(eq=False, repr=False)
class GlsFit:
    """A repeated-measures model fitted by `fit_gls`. Every attribute is a fresh copy."""

    _design: Design
    _fitted: RepeatedFit
    _visits: Visits
    _names: Sequence[str]
    _structure: str
    _formula: str | None
    _rejected: tuple[tuple[str, str], ...] = ()

    @property
    def params(self) -> pd.Series:
        """The coefficients. One that the others make redundant is NaN."""
        return pd.Series(self._fitted.coef * self._unless_aliased(), list(self._design.terms.names))

    @property
    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance, inv(X' V^-1 X), without Kenward-Roger's adjustment."""
        names, mask = list(self._design.terms.names), self._unless_aliased()
        return pd.DataFrame(self._fitted.variance.rule.vcov * np.outer(mask, mask), names, names)

    @property
    def structure(self) -> str:
        """The name of the covariance that was used."""
        return self._structure

    @property
    def rejected(self) -> dict[str, str]:
        """The covariances that were tried before it, and why each could not be fitted."""
        return dict(self._rejected)

    @property
    def method(self) -> str:
        """`"reml"` or `"ml"`."""
        return "reml" if self._fitted.variance.reml else "ml"

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimated covariance of the visits, at a weight of 1.

        With `covariance_by`, the groups' matrices are stacked, and `.loc[group]` selects one.
        """
        labels, groups = self._visits.labels.copy(), self._visits.groups
        values = self._spatial() if self._structure == SPATIAL else self._fitted.covariance.copy()
        if groups is None:
            return pd.DataFrame(values, labels, labels.copy())
        each = [pd.DataFrame(own, labels, labels) for own in np.split(values, len(groups))]
        return pd.concat(each, keys=groups, names=[groups.name, *labels.names])

    @property
    def correlation(self) -> pd.DataFrame:
        """The same as correlations."""
        covariance = self.covariance
        each = covariance.to_numpy().reshape(-1, *[covariance.shape[1]] * 2)
        sd = np.sqrt(each.diagonal(axis1=1, axis2=2))
        return covariance / (sd[:, :, None] * sd[:, None, :]).reshape(covariance.shape)

    @property
    def phi(self) -> pd.Series:
        """The parameters of that covariance, by name."""
        return pd.Series(self._fitted.variance.estimate[0], self._names)

    @property
    def phi_vcov(self) -> pd.DataFrame:
        """The covariance of `phi`: the inverse of the observed information."""
        return pd.DataFrame(self._fitted.variance.estimate[1], self._names, self._names)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood. REML's compares only fits with the same fixed effects and rows."""
        return self._fitted.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion. As in nlme, it counts the coefficients as well as `phi`."""
        return 2 * (self._fitted.rank + len(self._names) - self.log_likelihood)

    @property
    def bic(self) -> float:
        """Schwarz's criterion as in nlme: on the rows, less the rank of the design under REML."""
        count = self._fitted.rank + len(self._names)
        return float(count * np.log(self._informative_rows) - 2 * self.log_likelihood)

    @property
    def sas_criteria(self) -> pd.Series:
        """The fit statistics of PROC MIXED.

        Under REML they count `phi` alone. BIC counts the subjects in the data, even those that
        have no complete row.
        """
        count = len(self._names) + (self.method == "ml") * self._fitted.rank
        rows, subjects = max(self._informative_rows, count + 2), self._visits.enrolled
        each = {
            "-2 log-likelihood": 0,
            "AIC": 2,
            "AICC": 2 * rows / (rows - count - 1),
            "BIC": np.log(subjects or self.subjects),
        }
        return pd.Series(each) * count - 2 * self.log_likelihood

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.rows.count

    @property
    def subjects(self) -> int:
        """The number of subjects in those rows."""
        return int(self._visits.subject.max()) + 1

    @property
    def residuals(self) -> pd.Series:
        """The response less its fitted mean, in the rows used."""
        return self._design.response - self._design.matrix @ self._fitted.coef

    @property
    def _informative_rows(self) -> int:
        return self.nobs - (self.method == "reml") * self._fitted.rank

    def _unless_aliased(self) -> np.ndarray:
        return np.where(np.diag(self._fitted.variance.rule.vcov) == 0, np.nan, 1)

    def _spatial(self) -> np.ndarray:
        points, phi = self._visits.coordinates, self._fitted.variance.phi.reshape(-1, 2)
        assert points is not None
        what = f"The covariance of {len(points):,} distinct points"
        check_entries(len(phi) * len(points) ** 2, what, "Read the variance and range from .phi")
        distances = np.linalg.norm(points[:, None] - points, axis=-1)
        return np.asarray(Spatial(distances.ravel()).entries(phi)).reshape(-1, len(points))

    def __repr__(self) -> str:
        coefficients = pd.DataFrame({"estimate": self.params, "se": np.sqrt(np.diag(self.vcov))})
        count, groups = len(self._visits.labels), self._visits.groups
        spatial = self._structure == SPATIAL
        title = f"Generalized least squares by {self.method.upper()}"
        lines = [
            title + (f": {self._formula}" if self._formula else ""),
            f"{self.nobs} {'weighted ' * (self._design.rows.weights is not None)}observations of "
            f"{self.subjects} subjects at {count} {'points' if spatial else 'visits'}",
            f"Log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.4f}, BIC {self.bic:.4f}",
            "",
            *(f"Rejected {name}. {cause}" for name, cause in self._rejected),
            f"Covariance ({self._structure}{'' if groups is None else f', by {groups.name}'})",
        ]
        if self._structure not in ("unstructured", "diagonal"):
            lines.append(", ".join(f"{name} {value:.5g}" for name, value in self.phi.items()))
        if not spatial or count <= _MOST_SHOWN:
            lines.append(_text(self.covariance, _MOST_SHOWN))
        return "\n".join([*lines, "", "Coefficients", _text(coefficients)])


def _text(table: pd.DataFrame, most: int | None = None) -> str:
    shown = table.rename_axis(index=[None] * table.index.nlevels)
    rows = None if most is None or table.shape[1] <= most else most
    return shown.to_string(float_format="{:.5g}".format, max_rows=rows, max_cols=most)


@register_adapter(GlsFit)
def _adapt(fit: GlsFit, df: float | DfMethod | None = None, vcov: str | None = None) -> Model:
    failed = " and ".join(name for name, _ in fit._rejected)
    notes = [f"The covariance is {fit.structure}, as {failed} could not be fitted"] * bool(failed)
    return as_model(fit._design, fit._fitted, fit._visits, df, vcov, notes)
