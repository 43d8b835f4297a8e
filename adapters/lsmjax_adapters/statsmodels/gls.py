"""The adapter for GLS and GLSAR: least squares with a given covariance of the errors.

statsmodels calls that covariance `model.sigma`. It is known up to a factor, and is None, a vector
of variances or a full matrix.
"""

from typing import Any

import numpy as np
from statsmodels.regression.linear_model import GLS, GLSAR

from lsmjax.extend import Model, Sigma, TableLike, register_adapter
from lsmjax_adapters.statsmodels.conditioning import in_working_basis
from lsmjax_adapters.statsmodels.covariance import check_rank, read_wald
from lsmjax_adapters.statsmodels.design import read_fit_design, weights_or_none
from lsmjax_adapters.statsmodels.gaps import exact_fit_gaps
from lsmjax_adapters.statsmodels.results import has_fixed_scale, inference_df, unwrap_results


@register_adapter(GLS, via="model")
def adapt_gls(fit: Any, data: TableLike | None = None) -> Model:
    """Return the model of a GLS or GLSAR fit. A vector of variances gives weights, as in WLS."""
    results = unwrap_results(fit, GLS, GLSAR)
    model = results.model
    design = read_fit_design(model, data)
    results, design = in_working_basis(results, design)
    check_rank(design, results.model.rank)

    if not results.df_resid > 0:
        df = 0.0
    elif results.use_t:
        df = inference_df(results, results.df_resid)
    else:
        df = np.inf
    exact_fit = None
    if not has_fixed_scale(results):
        exact_fit = exact_fit_gaps(results, design)
    uncertainty = read_wald(results, design, df, gaps=exact_fit)

    weights = None
    if np.ndim(model.sigma) == 1:
        weights = weights_or_none(1 / np.asarray(model.sigma))
    sigma = _read_sigma(results, is_exact=exact_fit is not None)
    return design.model(uncertainty, sigma=sigma, weights=weights)


def _read_sigma(results: Any, *, is_exact: bool) -> Sigma | None:
    """Return the SD of an error of weight 1, or None if the errors have no common SD."""
    model = results.model
    if isinstance(model, GLSAR):  # Its scale is the variance of the innovations, not of the errors.
        return None
    relative_variances = np.ones(1)
    if np.ndim(model.sigma) == 2:
        relative_variances = np.diag(model.sigma)
    relative_variance = relative_variances[0]
    if not np.allclose(relative_variances, relative_variance, atol=0):
        return None
    if has_fixed_scale(results):
        return Sigma(float(np.sqrt(results.cov_kwds["scale"] * relative_variance)))
    if is_exact:
        return Sigma(0.0, float(results.df_resid))
    return Sigma(float(np.sqrt(results.scale * relative_variance)), float(results.df_resid))
