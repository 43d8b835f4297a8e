"""The covariance of a parametric lifelines fit. A robust one keeps only its sandwich's diagonal."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from lsmjax.extend import Design, LsmjaxError, Wald, warn
from lsmjax.families.convergence import Progress, check_progress, matrix_of
from lsmjax.families.separation import Bounds
from lsmjax_adapters.lifelines.dummies import with_dummies
from lsmjax_adapters.lifelines.fitted import column

_WEIGHTED = "The sandwich is computed afresh, as lifelines' leaves the weights out of the scores"


def wald(
    fitter: Any, frame: pd.DataFrame, key: str, columns: Sequence[str]
) -> tuple[Wald, list[str]]:
    """The coefficients of these columns of the linear predictor `key`, and any note on them."""
    own = fitter.params_.index.get_indexer([(key, name) for name in columns])
    check_penalty(fitter)
    vcov = _sandwich(fitter, frame) if fitter.robust else fitter.variance_matrix_.to_numpy()
    notes = [_WEIGHTED] * bool(fitter.robust and (fitter.weights != 1).any())
    return Wald(fitter.params_.to_numpy()[own], vcov[np.ix_(own, own)]), notes


def check_penalty(fitter: Any) -> bool:
    """Warn if the fit is penalized, and return whether it is."""
    if penalized := bool(np.any(fitter.penalizer)):
        warn(
            "This fit is penalized: its estimates are shrunken, and its intervals and tests do "
            "not allow for that. Refit with penalizer=0 for valid inference."
        )
    return penalized


def check_censoring(fitter: Any, frame: pd.DataFrame, design: Design) -> None:
    """Warn of a cell without events. lifelines itself refuses a fit that does not converge."""
    if np.any(fitter.penalizer):
        return
    try:
        times, events = _outcomes(fitter, frame)
    except KeyError:  # The data may hold the predictors alone.
        return
    side = 1.0 - events
    if times[0] is not None and times[1] is not None:
        side = 1.0 * (times[1] >= 1e25) - (times[0] == 0)
    matrix = matrix_of(design)
    if "Intercept" not in design.terms.names:  # A Cox model's is in its baseline.
        matrix = np.column_stack([matrix, np.ones(len(matrix))])
    bounds = Bounds(matrix, side, what="every time is censored")
    check_progress(type(fitter).__name__, design, Progress(0, np.inf), lambda: bounds)


def not_rebuilt() -> LsmjaxError:
    """The error for data that do not give a robust fit's sandwich."""
    return LsmjaxError(
        "This fit is robust, but lifelines keeps only its standard errors, and the whole "
        "covariance could not be rebuilt to match them. Pass as data= the frame that was given to "
        "fit(), with all its columns and in the same order, or refit without robust= and "
        "cluster_col=."
    )


def _sandwich(fitter: Any, frame: pd.DataFrame) -> np.ndarray:
    """Have lifelines compute its sandwich again, for the rows of each weight in turn."""
    weights = column(frame, fitter.weights_col, 1)
    rows = with_dummies(frame, fitter.params_.index.get_level_values(-1)).reset_index(drop=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The fit has given them already.
            # The copy takes the attributes that lifelines overwrites on the way.
            parts = _sandwich_parts(copy.copy(fitter), rows, weights)
    except Exception as error:  # lifelines and formulaic raise anything.
        raise not_rebuilt() from error
    if not np.allclose(parts.sum(axis=0).diagonal(), fitter.standard_errors_**2, rtol=1e-6, atol=0):
        raise not_rebuilt()
    return np.tensordot(np.unique(weights) ** 2, parts, 1)


def _sandwich_parts(fitter: Any, frame: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
    (times, events), entries = _outcomes(fitter, frame), column(frame, fitter.entry_col, 0)
    rows = fitter.regressors.transform_df(
        frame.set_index(fitter.strata) if fitter.strata else frame
    )
    parts = []
    for own in (weights == weight for weight in np.unique(weights)):
        ends = tuple(None if end is None else end[own] for end in times)
        given = ends, events[own], weights[own], entries[own], rows[own]
        parts.append(fitter._compute_sandwich_errors(*given))
    return np.array(parts)


def _outcomes(fitter: Any, frame: pd.DataFrame) -> tuple[tuple[np.ndarray | None, ...], np.ndarray]:
    """The lower and upper ends of the times, as far as there are any, and which are exact."""
    if CensoringType.is_interval_censoring(fitter):
        lower, upper = column(frame, fitter.lower_bound_col), column(frame, fitter.upper_bound_col)
        return (lower, upper.clip(0, 1e25)), lower == upper
    times = column(frame, fitter.duration_col), None
    events = column(frame, fitter.event_col, 1) != 0
    return times[::-1] if CensoringType.is_left_censoring(fitter) else times, events
