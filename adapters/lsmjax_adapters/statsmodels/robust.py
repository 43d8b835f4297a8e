"""The adapters for M-estimation (RLM) and quantile regression (QuantReg).

Neither has a residual SD, and neither records whether it converged.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.robust.robust_linear_model import RLM

from lsmjax.extend import Design, LsmjaxError, Model, TableLike, Wald, register_adapter, warn
from lsmjax.families.convergence import MAX_CONVERGED_DISTANCE
from lsmjax_adapters.statsmodels.conditioning import in_working_basis
from lsmjax_adapters.statsmodels.covariance import check_rank, read_wald
from lsmjax_adapters.statsmodels.design import read_fit_design
from lsmjax_adapters.statsmodels.gaps import exact_fit_gaps
from lsmjax_adapters.statsmodels.results import unwrap_results

# The cut-off of the pseudo-inverse that QuantReg takes of X'X.
_PINV_CUTOFF = 1e-15
# QuantReg's tolerances are 1e-6 in the response's units, so it resolves nothing finer than this.
_RESOLUTION = 1e-5
# Residuals whose SD is under this are too small for those tolerances.
_MIN_RESIDUAL_SD = 10 * _RESOLUTION
# Residuals whose quartiles are this close, beside their SD, are mostly equal but for tolerances.
_MAX_TIED_SPREAD = 1e-4
# How many standard errors a QuantReg fit may lie from its minimum, which is not smooth.
_MAX_QUANTILE_SHORTFALL = 10 * MAX_CONVERGED_DISTANCE


@register_adapter(RLM, via="model")
def adapt_rlm(fit: Any, data: TableLike | None = None) -> Model:
    """Return the model of an RLM fit. Its `weights` come from the residuals, and are not read."""
    results = unwrap_results(fit, RLM)
    design = read_fit_design(results.model, data)
    results, design = in_working_basis(results, design)
    check_rank(design, round(results.df_model) + 1)
    path = results.fit_history["params"]
    return design.model(_read_checked_wald(results, design, np.inf, path, "maxiter"))


@register_adapter(QuantReg, via="model")
def adapt_quantile(fit: Any, data: TableLike | None = None) -> Model:
    """Return the model of a QuantReg fit."""
    results = unwrap_results(fit, QuantReg)
    response_name = results.model.endog_names
    design = read_fit_design(results.model, data)
    results, design = in_working_basis(results, design)
    model = results.model
    check_rank(design, int(np.linalg.matrix_rank(model.exog.T @ model.exog, rtol=_PINV_CUTOFF)))
    path = results.history["params"]
    uncertainty = _read_checked_wald(results, design, results.df_resid, path, "max_iter")
    if uncertainty.gaps is None:
        _check_quantile_minimum(results, design)
    note = f"Predictions are the {results.q:g} quantile of {response_name}, not its mean"
    return design.model(uncertainty, notes=[note])


def _read_checked_wald(
    results: Any, design: Design, df: float, path: Sequence[np.ndarray], limit_keyword: str
) -> Wald:
    """Return a robust fit's estimates and covariance, with a warning if they were still moving.

    Args:
        results: The unwrapped results.
        design: The fit's design.
        df: The degrees of freedom of its tests.
        path: The estimates after each iteration. The last step tells whether the fit converged.
        limit_keyword: The keyword of `fit()` that allows more iterations.
    """
    exact_fit = exact_fit_gaps(results, design)
    if exact_fit is not None:
        return read_wald(results, design, df, gaps=exact_fit)
    _check_residual_spread(results, design)
    uncertainty = read_wald(results, design, df)

    se = np.sqrt(np.abs(uncertainty.vcov.diagonal()))
    last_step = np.abs(path[-1] - path[-2]) if len(path) > 1 else np.inf
    # The second term allows for rounding in a coefficient that has no variance.
    if (last_step > MAX_CONVERGED_DISTANCE * se + 1e-10 * se.max()).any():
        warn(
            f"This {type(results.model).__name__} fit did not converge: its estimates were still "
            f"moving when it stopped. Refit with a larger {limit_keyword}."
        )
    return uncertainty


def _check_residual_spread(results: Any, design: Design) -> None:
    """Refuse a fit that could not estimate its residuals' scale, or their density."""
    interquartile_range = np.ptp(np.percentile(results.resid, [25, 75]))
    are_tied = interquartile_range <= min(_RESOLUTION, _MAX_TIED_SPREAD * np.std(results.resid))
    if are_tied or not results.scale > 0:
        raise LsmjaxError(
            "The fit's robust estimate of the residuals' spread is about 0, as most of them are "
            "equal, so it has no standard errors. Fit a model for counts or classes."
        )
    if np.isnan(getattr(results, "bandwidth", 0)):
        raise LsmjaxError(
            f"{design.rows.count} rows are too few for QuantReg to estimate the density at the "
            f"{results.q:g} quantile, so it has no standard errors. Take one nearer the median."
        )


def _check_quantile_minimum(results: Any, design: Design) -> None:
    """Warn if a QuantReg fit's tolerances are too coarse for its units, or it stopped short."""
    if np.std(results.resid) < _MIN_RESIDUAL_SD:
        warn(
            "QuantReg's tolerances are 1e-6 in the response's units, and the residuals' SD is "
            f"under {_MIN_RESIDUAL_SD:g}, so its estimates and SEs may be wrong. Rescale the "
            "response."
        )
        return
    distance = _distance_from_minimum(results, design)
    if distance > _MAX_QUANTILE_SHORTFALL:
        warn(
            f"This QuantReg fit did not converge: it is at least {distance:.2g} standard errors "
            "from the minimum. Centre and scale the covariates, and refit with a larger max_iter."
        )


def _distance_from_minimum(results: Any, design: Design) -> float:
    """Return a lower bound on a QuantReg fit's distance from its minimum, in standard errors.

    The loss at quantile q is the sum of r (q - [r < 0]) over the residuals r. With s the sparsity,
    or reciprocal of the residuals' density, 2 (fall in loss) / (q (1 - q) s) is about the squared
    distance moved. The fall is that of a Newton step, or of a quarter of one if that does better.
    """
    q = results.q
    residuals = np.asarray(results.resid)
    lengths = design.null_space.lengths
    matrix = results.model.exog / np.where(lengths > 0, lengths, 1)
    direction = np.linalg.lstsq(matrix, q - (residuals < 0), rcond=None)[0]
    change_in_fit = results.sparsity * matrix @ direction
    trial_residuals = residuals - np.outer([0, 0.25, 1], change_in_fit)
    losses = (trial_residuals * (q - (trial_residuals < 0))).sum(axis=1)
    return float(np.sqrt(2 * (losses[0] - losses.min()) / (q * (1 - q) * results.sparsity)))
