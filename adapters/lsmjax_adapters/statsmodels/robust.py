"""M-estimation and quantile regression. Neither has a residual SD."""

from typing import Any

import numpy as np
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.robust.robust_linear_model import RLM

from lsmjax.extend import Design, LsmjaxError, Model, TableLike, Wald, register_adapter, warn
from lsmjax.families.convergence import NEAR
from lsmjax_adapters.statsmodels.covariance import check_rank, exact_fit, wald
from lsmjax_adapters.statsmodels.fitted import read_design, results_of

# The cut-off of the pseudo-inverse that QuantReg takes of X'X.
_PINV_CUTOFF = 1e-15
_FINEST = 1e-5
# Residuals whose quartiles are this close, beside their SD, are mostly equal but for tolerances.
_TIED = 1e-4


@register_adapter(RLM, via="model")
def m_estimate(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt an RLM fit. Its `weights` come from the residuals, and are not prior weights."""
    results = results_of(fit, RLM)
    design = read_design(results.model, data)
    check_rank(design, round(results.df_model) + 1)
    return design.model(_checked(results, design, np.inf, results.fit_history, "maxiter"))


@register_adapter(QuantReg, via="model")
def quantile(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a QuantReg fit."""
    results = results_of(fit, QuantReg)
    model = results.model
    design = read_design(model, data)
    check_rank(design, int(np.linalg.matrix_rank(model.exog.T @ model.exog, rtol=_PINV_CUTOFF)))
    note = f"Predictions are the {results.q:g} quantile of {model.endog_names}, not its mean"
    uncertainty = _checked(results, design, results.df_resid, results.history, "max_iter")
    if uncertainty.gaps is None and np.std(results.resid) < 10 * _FINEST:
        warn(
            "QuantReg's tolerances are 1e-6 in the response's units, and the residuals' SD is "
            f"under {10 * _FINEST:g}, so its estimates and SEs may be wrong. Rescale the response."
        )
    elif uncertainty.gaps is None and (distance := _shortfall(results, design)) > 10 * NEAR:
        warn(
            f"This QuantReg fit did not converge: it is at least {distance:.2g} standard errors "
            "from the minimum. Centre and scale the covariates, and refit with a larger max_iter."
        )
    return design.model(uncertainty, notes=[note])


def _shortfall(results: Any, design: Design) -> float:
    """How far a Newton step lowers the loss, as a distance in standard errors."""
    q, residuals, lengths = results.q, np.asarray(results.resid), design.null_space.lengths
    matrix = results.model.exog / np.where(lengths > 0, lengths, 1)
    step = results.sparsity * matrix @ np.linalg.lstsq(matrix, q - (residuals < 0), rcond=None)[0]
    moved = residuals - np.outer([0, 0.25, 1], step)
    losses = (moved * (q - (moved < 0))).sum(axis=1)
    return float(np.sqrt(2 * (losses[0] - losses.min()) / (q * (1 - q) * results.sparsity)))


def _checked(results: Any, design: Design, df: float, history: Any, keyword: str) -> Wald:
    """Neither fit records whether it converged, so the length of its last step decides."""
    exact = exact_fit(results, design)
    spread = np.ptp(np.percentile(results.resid, [25, 75]))
    tied = spread <= min(_FINEST, _TIED * np.std(results.resid))
    if not exact and (tied or not results.scale > 0):
        raise LsmjaxError(
            "The fit's robust estimate of the residuals' spread is about 0, as most of them are "
            "equal, so it has no standard errors. Fit a model for counts or classes."
        )
    if not exact and np.isnan(getattr(results, "bandwidth", 0)):
        raise LsmjaxError(
            f"{design.rows.count} rows are too few for QuantReg to estimate the density at the "
            f"{results.q:g} quantile, so it has no standard errors. Take one nearer the median."
        )
    uncertainty = wald(results, design, df, gaps=exact)
    path, se = history["params"], np.sqrt(np.abs(uncertainty.vcov.diagonal()))
    step = np.abs(path[-1] - path[-2]) if len(path) > 1 else np.inf
    if not exact and (step > NEAR * se + 1e-10 * se.max()).any():
        warn(
            f"This {type(results.model).__name__} fit did not converge: its estimates were still "
            f"moving when it stopped. Refit with a larger {keyword}."
        )
    return uncertainty
