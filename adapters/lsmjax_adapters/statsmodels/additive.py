"""GLMGam: the formula's columns, followed by those of each smooth."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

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
from lsmjax_adapters.statsmodels.covariance import (
    check_sandwich_kind,
    inference_df,
    is_robust,
    wald,
)
from lsmjax_adapters.statsmodels.fitted import (
    frame_of,
    offset_of,
    read_design,
    results_of,
    success_notes,
    unless_ones,
)
from lsmjax_adapters.statsmodels.likelihood import family_bounds, scoring_progress
from lsmjax_adapters.statsmodels.links import read_link

_CORRECTED = (
    "The covariance is computed afresh, as statsmodels' mistakes this GAM's scale or weights"
)


@register_adapter(GLMGam, via="model")
def additive(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a GLMGam fit. The smoothing parameters are taken as known."""
    results = results_of(fit, GLMGam)
    model, family = results.model, results.model.family
    # Its name in statsmodels 0.15 and 0.14.
    spec = getattr(model, "model_spec_linear", None) or getattr(model, "design_info_linear", None)
    linear = read_design(model, data, spec=spec, matrix=model.exog_linear)
    design = _with_smooths(linear, model, Table(frame_of(model, data)))
    check_sandwich_kind(results)
    weights, frequency = _weights(results)
    pull = 2 * model.penal.penalty_matrix(alpha=model.alpha)
    scale, residual, vcov = _dispersion(results, weights, frequency, pull)
    progress = scoring_progress(results, model.exog, weights, scale, pull @ results.params)
    # The penalty holds the smooths in check.
    bounds = family_bounds(family, model.exog_linear, model.endog)
    check_progress("GLMGam", design, progress, bounds, "Refit with a larger maxiter.")
    uses_t = isinstance(family, families.Gaussian | families.Gamma) and results.scale != 1
    link, sigma = read_link(family.link), None
    if isinstance(family, families.Gaussian) and link is None:
        sigma = Sigma(float(np.sqrt(scale)), residual if uses_t else np.inf)
    notes = success_notes(model) if isinstance(family, families.Binomial) else ()
    return design.model(
        wald(results, design, inference_df(results, residual) if uses_t else np.inf, vcov=vcov),
        link=link,
        sigma=sigma,
        offset=offset_of(model),
        weights=unless_ones(weights),
        frequency=unless_ones(frequency),
        notes=[*notes, *[_CORRECTED] * (vcov is not None)],
    )


def _weights(results: Any) -> tuple[np.ndarray, np.ndarray]:
    """The weights that the estimates have, and the frequencies among them."""
    model = results.model
    declared = np.asarray(model.freq_weights * model.var_weights * model.n_trials)
    given = np.asarray(model.data_weights) if results.method == "PIRLS" else declared
    if np.allclose(declared, given, atol=0):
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
    return given, np.ones(len(given))


def _dispersion(
    results: Any, weights: np.ndarray, frequency: np.ndarray, penalty: np.ndarray
) -> tuple[float, float, np.ndarray | None]:
    """The scale, the residual df, and the covariance if the fit's own is wrong.

    Penalized IRLS leaves `fit(weights=)` out of the scale and the df, and every method leaves out
    the frequencies. The other methods add the penalty to an information that is already scaled.
    """
    model, scale, mean = results.model, float(results.scale), results.mu
    family, declared = model.family, model.iweights * model.n_trials
    plain = (frequency == 1).all() and np.allclose(weights, declared, atol=0)
    plain &= scale == 1 or (results.method == "PIRLS" and np.all(model.n_trials == 1))
    if plain or is_robust(results):
        return scale, float(results.df_resid), None
    information = model.exog.T * (weights * family.weights(mean)) @ model.exog
    lengths = np.sqrt((information + penalty).diagonal())
    units = np.outer(lengths, lengths) + (lengths == 0) + (lengths == 0)[:, None]
    unscaled = np.linalg.pinv((information + penalty) / units, 1e-13, hermitian=True) / units
    residual = float(frequency[weights > 0].sum() - np.sum(unscaled * information))
    if scale != 1 and not isinstance(model.scaletype, float):
        squares = weights @ ((model.endog - mean) ** 2 / family.variance(mean))
        by_deviance = str(model.scaletype).lower() == "dev"
        prior = weights / model.n_trials  # The deviance counts the trials itself.
        scale = float(family.deviance(model.endog, mean, prior) if by_deviance else squares)
        scale /= residual
    vcov = scale * unscaled
    same = np.allclose(vcov.diagonal(), np.diag(results.cov_params()), rtol=1e-4, atol=0)
    return scale, residual, None if same else vcov


@dataclasses.dataclass(frozen=True, eq=False)
class _Smooth:
    """One smoother's columns: a function of a covariate, and then any constraints."""

    name: str
    function: Callable[[Array], Array]
    constraints: np.ndarray | None = None

    def __call__(self, columns: Columns) -> Array:
        values = self.function(columns[self.name])
        return values if self.constraints is None else values @ self.constraints


def _basis(smoother: Any, name: str) -> Basis:
    label, spans = f"s({name})", {name: float(np.ptp(smoother.x))}
    if type(smoother) is UnivariateBSplines:
        knots = tuple(map(float, smoother.knots))
        spline = stateful.Spline(knots, int(smoother.degree), bool(smoother.include_intercept))
        smooth = _Smooth(name, spline, copy.copy(smoother.ctransf))
        return Basis((name,), label, smooth, smooth, spans)
    if not hasattr(smoother, "transform"):
        raise UnsupportedError(
            f"A {type(smoother).__name__} cannot be evaluated at new values. Refit with BSplines "
            "or CyclicCubicSplines."
        )
    return Basis((name,), label, _Smooth(name, smoother.transform), None, spans)


def _with_smooths(linear: Design, model: Any, table: Table) -> Design:
    terms, rows = linear.terms, linear.rows
    for smoother in model.smoother.smoothers:
        values = np.array(smoother.x, dtype=float)
        name = _covariate_name(smoother.variable_name, values, table, linear.used)
        rows = rows.joined({name: Covariate(values)})
        if not isinstance(rows.predictors[name], Covariate):
            raise LsmjaxError(f"{name!r} is both a factor and a smooth. Refit with one of them.")
        term = Term((_basis(smoother, name),), np.arange(smoother.dim_basis))
        terms = terms.beside(Terms((term,), tuple(smoother.col_names)))
    check_design(terms, rows, model.exog, np.linalg.norm(model.exog, axis=0), 1e-7)
    # The penalty determines some of what the data leave open.
    strengths, directions = np.linalg.eigh(model.penal.penalty_matrix(alpha=model.alpha))
    penalized = directions[:, strengths > 1e-10 * strengths.max()].T
    space = null_space(np.vstack([model.exog, penalized]))
    return dataclasses.replace(linear, terms=terms, rows=rows, null_space=space)


def _covariate_name(name: str, values: np.ndarray, table: Table, used: np.ndarray) -> str:
    """The data's column that a smoother was built from. Its own name may be a default, as x0."""
    numeric = sorted(table.numeric_names, key=lambda column: column != name)
    for column in numeric:
        if np.array_equal(table.column(column, used).to_numpy(float, na_value=np.nan), values):
            return str(column)
    if name in table.names:
        raise LsmjaxError(
            f"The smooth of {name!r} was built from other values than the data's column of that "
            "name. Put its values in a column of their own, name the smooth after it, and refit."
        )
    return name
