"""Computing a likelihood fit's covariance afresh, where statsmodels' Hessian is wrong.

Each function returns the covariance and a list of notes. If the fit's own covariance proves right,
that is what is returned, with no note.
"""

from typing import Any

import numpy as np
from statsmodels.tools.numdiff import approx_hess3

from lsmjax.extend import scaled_eigenvalues
from lsmjax_adapters.statsmodels.results import is_robust, read_covariance

# statsmodels steps a small coefficient by 1.2e-5, which past this size of its column moves the
# linear predictor too far for a difference quotient.
_MAX_SAFE_COLUMN_SIZE = 2e3
# How far a second difference of the log-likelihood may move a linear predictor.
_PREDICTOR_STEP = 3e-4
# The step of a quotient of scores, in standard errors given the other parameters.
_SCORE_STEP = 1e-3
# Variances that agree this closely confirm the fit's own.
_VARIANCE_TOLERANCE = 1e-5
_LONG_STEPS_NOTE = (
    "The covariance is computed afresh, as statsmodels' steps are too long for these units"
)
_FULL_INFORMATION_NOTE = (
    "The covariance uses the full information; statsmodels' Hessian leaves the parts apart"
)


def covariance_from_loglike(results: Any, *matrices: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the covariance of a fit whose Hessian is numerical, with steps that suit its units.

    Args:
        results: The unwrapped results.
        matrices: The design matrices whose coefficients are the fit's leading parameters, in order.
    """
    column_sizes = np.concatenate([np.abs(matrix).max(axis=0) for matrix in matrices])
    if column_sizes.max(initial=0) < _MAX_SAFE_COLUMN_SIZE:
        return read_covariance(results), []
    coef = np.asarray(results.params)
    sizes = np.pad(column_sizes, (0, len(coef) - len(column_sizes)))
    steps = _PREDICTOR_STEP / np.maximum(sizes, 1)
    information = -approx_hess3(coef, results.model.loglike, steps)
    return _invert_information(results, information, _LONG_STEPS_NOTE)


def covariance_from_scores(results: Any) -> tuple[np.ndarray, list[str]]:
    """Return the covariance of a fit whose score is right, but whose Hessian lacks some blocks.

    The information comes from central differences of the score.
    """
    read_covariance(results)  # Refuses a fit that has none.
    score = results.model.score
    coef = np.asarray(results.params)
    reported_information = np.linalg.inv(results.normalized_cov_params)
    steps = _SCORE_STEP / np.sqrt(np.abs(reported_information.diagonal()))
    differences = np.array([score(coef - step) - score(coef + step) for step in np.diag(steps)])
    information = differences / (2 * steps[:, None])
    return _invert_information(results, (information + information.T) / 2, _FULL_INFORMATION_NOTE)


def _invert_information(
    results: Any, information: np.ndarray, note: str
) -> tuple[np.ndarray, list[str]]:
    """Return the covariance that an information gives, with the note unless it is the fit's own."""
    reported = read_covariance(results)
    is_definite = information.diagonal().all() and scaled_eigenvalues(information)[0] > 0
    if not is_definite:
        return reported, []  # The estimates are at no maximum, which has its own check.
    vcov = np.linalg.inv(information)
    if is_robust(results):
        # The sandwich keeps its meat, and gets the new inverse information for its bread.
        change_of_bread = vcov @ np.linalg.inv(results.normalized_cov_params)
        vcov = change_of_bread @ reported @ change_of_bread.T
    if np.allclose(vcov.diagonal(), reported.diagonal(), rtol=_VARIANCE_TOLERANCE, atol=0):
        return reported, []
    return (vcov + vcov.T) / 2, [note]
