"""Reading a fit's response, variance function and clusters, which make up its `Regression`.

With these, lsmjax can solve a least-squares or GLM fit's estimating equations by itself. It does
so to refit bootstrap resamples all at once, and to allow for random covariates.
"""

from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.families import varfuncs

from lsmjax.extend import Regression
from lsmjax_adapters.statsmodels.design import select_rows

# Why a constrained fit cannot be solved again, as a clause of an error.
CONSTRAINED_OBSTACLE = "the fit has constraints; write the smaller model as a formula"


class RowDependence(NamedTuple):
    """How a fit takes its rows to depend on one another. Independent rows have neither field.

    Attributes:
        clusters: The label of each of the fit's rows, if they form independent clusters.
        obstacle: If they depend in any other way, a clause of an error that says how.
    """

    clusters: np.ndarray | None = None
    obstacle: str | None = None


def read_regression(results: Any, family: Any, row_mask: np.ndarray | None) -> Regression | None:
    """Return a fit's `Regression`, or None if its variance function is the user's own.

    Args:
        results: The unwrapped results.
        family: The statsmodels family whose estimating equations the fit solves.
        row_mask: Which of the fit's rows count, or None for all.
    """
    power_and_alpha = _read_variance_function(family.variance)
    if power_and_alpha is None:
        return None
    power, alpha = power_and_alpha
    clusters, obstacle = read_dependence(results)
    if clusters is not None:
        clusters = np.array(select_rows(clusters, row_mask))
    if is_constrained(results):
        obstacle = CONSTRAINED_OBSTACLE
    return Regression(
        response=np.array(select_rows(results.model.endog, row_mask), dtype=float),
        power=power,
        alpha=alpha,
        clusters=clusters,
        obstacle=obstacle,
    )


def _read_variance_function(variance: Any) -> tuple[float, float] | None:
    """Write a variance function as mean^power (1 + alpha mean), and return power and alpha."""
    # A subclass may be any function at all, so only the exact classes are recognised.
    if type(variance) is varfuncs.VarianceFunction:
        return 0.0, 0.0
    if type(variance) is varfuncs.Power:
        return float(variance.power), 0.0
    if type(variance) is varfuncs.Binomial:
        return 1.0, -1.0
    if type(variance) is varfuncs.NegativeBinomial:
        return 1.0, float(variance.alpha)
    return None


def is_constrained(results: Any) -> bool:
    """Tell whether a fit was made under linear constraints, by `fit_constrained` or by GEE."""
    return hasattr(results, "constraints") or getattr(results.model, "constraint", None) is not None


def read_dependence(results: Any) -> RowDependence:
    """Find how a fit's rows depend on one another, from its groups or its kind of covariance."""
    groups = getattr(results, "groups", getattr(results.model, "groups", None))
    cov_type = getattr(results, "cov_type", "").lower()
    if groups is None and cov_type.startswith("cluster"):
        groups = results.cov_kwds["groups"]
    if cov_type.startswith(("hac", "nw-")):
        return RowDependence(
            obstacle=f"the fit's {results.cov_type} covariance has rows that depend on one another"
        )
    if groups is None:
        return RowDependence()
    if np.size(groups) != len(results.model.endog):
        return RowDependence(obstacle="the fit is clustered in two ways")
    return RowDependence(clusters=np.asarray(groups).ravel())
