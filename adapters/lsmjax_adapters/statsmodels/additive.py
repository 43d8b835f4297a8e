"""The adapter for GLMGam, the generalized additive model.

Its design is the formula's columns, followed by those of each smooth. The smooths' coefficients are
penalized, and their smoothing parameters are taken as known. statsmodels fits it by penalized IRLS,
which it calls PIRLS, or by a general optimiser; the two treat weights and the scale differently.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.gam.generalized_additive_model import GLMGam
from statsmodels.gam.smooth_basis import UnivariateBSplines
from statsmodels.genmod import families

from lsmjax.extend import (
    Array,
    Basis,
    Columns,
    Covariate,
    Design,
    LsmjaxError,
    Model,
    Sigma,
    Table,
    TableLike,
    Term,
    Terms,
    UnsupportedError,
    check_design,
    null_space,
    register_adapter,
    stateful,
    warn,
)
from lsmjax.families.convergence import check_progress
from lsmjax_adapters.statsmodels.covariance import read_wald, warn_of_uncorrected_sandwich
from lsmjax_adapters.statsmodels.design import (
    find_data,
    read_fit_design,
    read_offset,
    success_notes,
    weights_or_none,
)
from lsmjax_adapters.statsmodels.likelihood import family_bounds, glm_progress
from lsmjax_adapters.statsmodels.links import read_link
from lsmjax_adapters.statsmodels.results import inference_df, is_robust, unwrap_results

# How closely the terms must reproduce the fit's matrix, relative to each column's length.
_DESIGN_TOLERANCE = 1e-7
# A direction is penalized if its eigenvalue in the penalty is over this share of the largest.
_MIN_PENALTY_EIGENVALUE = 1e-10
# An eigenvalue of the scaled, penalized information is 0 at this share of the largest.
_SINGULAR_EIGENVALUE = 1e-13
_CORRECTED_NOTE = (
    "The covariance is computed afresh, as statsmodels' mistakes this GAM's scale or weights"
)


class _GamVariance(NamedTuple):
    """A GAM's dispersion and what depends on it.

    Attributes:
        scale: The dispersion.
        residual_df: The observations less the effective number of coefficients.
        corrected_vcov: The covariance of the coefficients, or None if the fit's own is right.
    """

    scale: float
    residual_df: float
    corrected_vcov: np.ndarray | None


@register_adapter(GLMGam, via="model")
def adapt_gam(fit: Any, data: TableLike | None = None) -> Model:
    """Return the model of a GLMGam fit."""
    results = unwrap_results(fit, GLMGam)
    model = results.model
    family = model.family
    # These are the names of the linear part's spec in statsmodels 0.15 and 0.14.
    spec = getattr(model, "model_spec_linear", None) or getattr(model, "design_info_linear", None)
    linear_design = read_fit_design(model, data, spec=spec, matrix=model.exog_linear)
    design = _add_smooths(linear_design, model, Table(find_data(model, data)))
    warn_of_uncorrected_sandwich(results)

    weights, frequency = _read_weights(results)
    penalty_hessian = 2 * model.penal.penalty_matrix(alpha=model.alpha)
    scale, residual_df, corrected_vcov = _read_variance(
        results, weights, frequency, penalty_hessian
    )
    progress = glm_progress(results, model.exog, weights, scale, penalty_hessian @ results.params)
    # The penalty holds the smooths in check, so only the linear part can separate.
    bounds = family_bounds(family, model.exog_linear, model.endog)
    check_progress("GLMGam", design, progress, bounds, "Refit with a larger maxiter.")

    has_t_tests = isinstance(family, families.Gaussian | families.Gamma) and results.scale != 1
    link = read_link(family.link)
    sigma = None
    if isinstance(family, families.Gaussian) and link is None:
        sigma = Sigma(float(np.sqrt(scale)), residual_df if has_t_tests else np.inf)
    notes: list[str] = []
    if isinstance(family, families.Binomial):
        notes.extend(success_notes(model))
    if corrected_vcov is not None:
        notes.append(_CORRECTED_NOTE)
    df = inference_df(results, residual_df) if has_t_tests else np.inf
    return design.model(
        read_wald(results, design, df, vcov=corrected_vcov),
        link=link,
        sigma=sigma,
        offset=read_offset(model),
        weights=weights_or_none(weights),
        frequency=weights_or_none(frequency),
        notes=notes,
    )


def _read_weights(results: Any) -> tuple[np.ndarray, np.ndarray]:
    """Find the weights that a GAM's estimates really have.

    Penalized IRLS uses those given to `fit()`, and ignores those that the model declares.

    Returns:
        Each row's weight, with its trials and frequency; and its frequency alone.
    """
    model = results.model
    declared = np.asarray(model.freq_weights * model.var_weights * model.n_trials)
    applied = declared
    if results.method == "PIRLS":
        applied = np.asarray(model.data_weights)
    if np.allclose(declared, applied, atol=0):
        return declared, np.asarray(model.freq_weights)
    if is_robust(results):
        raise LsmjaxError(
            "This GAM's estimates and its robust covariance have different weights. Give the same "
            "to the model as var_weights= and to fit() as weights=, or use method='newton'."
        )
    if (declared != 1).any():
        warn(
            "statsmodels' penalized IRLS has ignored this model's weights or binomial trials. "
            "Refit with fit(weights=...), or method='newton'."
        )
    return applied, np.ones(len(applied))


def _read_variance(
    results: Any, weights: np.ndarray, frequency: np.ndarray, penalty_hessian: np.ndarray
) -> _GamVariance:
    """Return a GAM's dispersion, residual df and covariance, computed afresh if need be.

    With information I = X' W X and penalty P, the covariance is scale * inv(I + P), and the
    effective number of coefficients is trace(inv(I + P) I).

    Args:
        results: The unwrapped results.
        weights: Each row's weight, with its trials and frequency.
        frequency: Each row's frequency.
        penalty_hessian: P, of shape (coefficients, coefficients).
    """
    model = results.model
    scale = float(results.scale)
    if _is_reported_variance_right(results, weights, frequency) or is_robust(results):
        return _GamVariance(scale, float(results.df_resid), None)

    information = model.exog.T * (weights * model.family.weights(results.mu)) @ model.exog
    unscaled_vcov = _scaled_pseudo_inverse(information + penalty_hessian)
    residual_df = float(frequency[weights > 0].sum() - np.sum(unscaled_vcov * information))
    is_scale_estimated = scale != 1 and not isinstance(model.scaletype, float)
    if is_scale_estimated:
        scale = _residual_statistic(results, weights) / residual_df
    vcov = scale * unscaled_vcov
    if np.allclose(vcov.diagonal(), np.diag(results.cov_params()), rtol=1e-4, atol=0):
        return _GamVariance(scale, residual_df, None)
    return _GamVariance(scale, residual_df, vcov)


def _is_reported_variance_right(results: Any, weights: np.ndarray, frequency: np.ndarray) -> bool:
    """Tell whether a GAM escapes statsmodels' mistakes in the scale, the df and the covariance.

    Penalized IRLS leaves `fit(weights=)` out of the scale and the df, and every method leaves out
    the frequencies. The gradient methods add the penalty to an information that is already scaled,
    which is harmless only if the scale is 1. An estimated scale is not trusted with binomial
    totals.
    """
    model = results.model
    has_frequencies = not (frequency == 1).all()
    has_undeclared_weights = not np.allclose(weights, model.iweights * model.n_trials, atol=0)
    if has_frequencies or has_undeclared_weights:
        return False
    return bool(results.scale == 1 or (results.method == "PIRLS" and np.all(model.n_trials == 1)))


def _scaled_pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return a generalized inverse of a symmetric matrix, whose rank is judged free of units."""
    lengths = np.sqrt(matrix.diagonal())
    is_zero = lengths == 0
    # The indicators keep an empty row and column from being divided by 0.
    units = np.outer(lengths, lengths) + is_zero + is_zero[:, None]
    return np.linalg.pinv(matrix / units, _SINGULAR_EIGENVALUE, hermitian=True) / units


def _residual_statistic(results: Any, weights: np.ndarray) -> float:
    """Return the deviance or Pearson's statistic, whichever the fit takes its scale from."""
    model = results.model
    mean = results.mu
    if str(model.scaletype).lower() == "dev":
        # The deviance counts the trials itself.
        return float(model.family.deviance(model.endog, mean, weights / model.n_trials))
    return float(weights @ ((model.endog - mean) ** 2 / model.family.variance(mean)))


@dataclasses.dataclass(frozen=True, eq=False)
class _SmoothColumns:
    """The function from the predictors to one smooth's columns of the design.

    Attributes:
        covariate: The name of the smooth's covariate.
        function: From its values to the basis, of shape (rows, basis functions).
        constraints: The matrix that maps the basis to the columns, if the smooth is constrained.
    """

    covariate: str
    function: Callable[[Array], Array]
    constraints: np.ndarray | None = None

    def __call__(self, columns: Columns) -> Array:
        basis = self.function(columns[self.covariate])
        if self.constraints is None:
            return basis
        return basis @ self.constraints


def _add_smooths(linear_design: Design, model: Any, table: Table) -> Design:
    """Extend the design of a GAM's formula by its smooths, and verify it against `model.exog`."""
    terms = linear_design.terms
    rows = linear_design.rows
    for smoother in model.smoother.smoothers:
        values = np.array(smoother.x, dtype=float)
        name = _find_covariate(smoother.variable_name, values, table, linear_design.used)
        rows = rows.joined({name: Covariate(values)})
        if not isinstance(rows.predictors[name], Covariate):
            raise LsmjaxError(f"{name!r} is both a factor and a smooth. Refit with one of them.")
        terms = terms.beside(_smoother_terms(smoother, name))
    check_design(terms, rows, model.exog, np.linalg.norm(model.exog, axis=0), _DESIGN_TOLERANCE)

    # The penalty determines some of what the data leave open.
    strengths, directions = np.linalg.eigh(model.penal.penalty_matrix(alpha=model.alpha))
    penalized_directions = directions[:, strengths > _MIN_PENALTY_EIGENVALUE * strengths.max()].T
    undetermined = null_space(np.vstack([model.exog, penalized_directions]))
    return dataclasses.replace(linear_design, terms=terms, rows=rows, null_space=undetermined)


def _smoother_terms(smoother: Any, covariate: str) -> Terms:
    """Return the term of a fitted smoother, whose knots and constraints no formula describes."""
    if type(smoother) is UnivariateBSplines:
        # Our own form of the B-spline can be differentiated by JAX.
        knots = tuple(map(float, smoother.knots))
        spline = stateful.Spline(knots, int(smoother.degree), bool(smoother.include_intercept))
        evaluate = _SmoothColumns(covariate, spline, copy.copy(smoother.ctransf))
        traceable = evaluate
    elif hasattr(smoother, "transform"):
        evaluate = _SmoothColumns(covariate, smoother.transform)
        traceable = None
    else:
        raise UnsupportedError(
            f"A {type(smoother).__name__} cannot be evaluated at new values. Refit with BSplines "
            "or CyclicCubicSplines."
        )
    spans = {covariate: float(np.ptp(smoother.x))}
    basis = Basis((covariate,), f"s({covariate})", evaluate, traceable, spans)
    return Terms((Term((basis,), np.arange(smoother.dim_basis)),), tuple(smoother.col_names))


def _find_covariate(name: str, values: np.ndarray, table: Table, used: np.ndarray) -> str:
    """Return the name of the data's column that a smoother was built from.

    Args:
        name: The smoother's own name for it, which may be a default such as x0. That column is
            tried first, and the name is returned if the data have no column for the smoother.
        values: The smoother's values of it.
        table: The data.
        used: The positions of the fit's rows in the data.
    """
    candidates = sorted(table.numeric_names, key=lambda column: column != name)
    for column in candidates:
        if np.array_equal(table.column(column, used).to_numpy(float, na_value=np.nan), values):
            return str(column)
    if name in table.names:
        raise LsmjaxError(
            f"The smooth of {name!r} was built from other values than the data's column of that "
            "name. Put its values in a column of their own, name the smooth after it, and refit."
        )
    return name
