"""Finding a lifelines fit's rows in the user's frame, and checking that they are the fit's own.

A fit keeps its formula, its weights and a few summaries of each column, but not the predictors.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import Covariate, Design, LsmjaxError, TableLike, UnsupportedError, as_frame

# A column with no greater SD than this is constant, and lifelines may record its SD as 1.
_MAX_SD_OF_CONSTANT = 1e-8
# How far a summary may lie from the fit's own, as a share of the column's largest entry.
_SUMMARY_TOLERANCE = 1e-6
# By the kind of a dtype, how far lifelines' median may be off. An integer column's is rounded.
_MEDIAN_ROUNDING = {"i": 1.0, "u": 1.0, "f": 0.0}


def select_fitted_rows(fit: Any, data: TableLike | None) -> pd.DataFrame:
    """Return the rows of the user's data that a fit used, in the data's order."""
    name = type(fit).__name__
    if not hasattr(fit, "params_"):
        raise UnsupportedError(f"This {name} has not been fitted. Call its fit() first.")
    if data is None:
        raise LsmjaxError(f"A {name} does not keep its data. Pass them as data=.")
    frame = as_frame(data)
    labels = fit.weights.index
    if len(frame) == len(labels):
        return frame
    # A Cox fit has its labels sorted by time, so they select rows here but do not order them.
    if frame.index.is_unique:
        is_used = frame.index.isin(labels)
        if is_used.sum() == len(labels):
            return frame[is_used]
    raise wrong_data_error(f"it used {len(labels)} rows, and these are {len(frame)}")


def column_or_default(frame: pd.DataFrame, name: str | None, default: float = np.nan) -> np.ndarray:
    """Return the numbers in a column that the fit names, or `default` if it names none."""
    if name is None:
        return np.full(len(frame), float(default))
    return frame[name].to_numpy(float)


def entries_of_parameter(by_coefficient: pd.Series, parameter: str) -> pd.Series:
    """Select one linear predictor's entries from a series that has one for each coefficient.

    Args:
        by_coefficient: Indexed by (parameter, column). A semi-parametric Cox fit has only one
            linear predictor, and indexes by the column alone.
        parameter: lifelines' name for the linear predictor, such as "beta_".
    """
    if by_coefficient.index.nlevels > 1:
        return by_coefficient[parameter]
    return by_coefficient


def check_column_summaries(
    fit: Any, parameter: str, columns: Sequence[str], design: Design
) -> None:
    """Refuse data whose SDs, means or medians differ from those that the fit remembers.

    Args:
        fit: The fit.
        parameter: lifelines' name for one of its linear predictors.
        columns: The names of that predictor's columns.
        design: Their design in the user's data.
    """
    matrix = design.terms.matrix(design.rows.columns, design.rows.count)
    tolerance = _SUMMARY_TOLERANCE * np.abs(matrix).max(axis=0)
    sds = matrix.std(axis=0, ddof=1)
    fitted_sds = entries_of_parameter(fit._norm_std, parameter)[list(columns)].to_numpy()
    varied_in_fit = (fitted_sds != 1) & (fitted_sds > _MAX_SD_OF_CONSTANT)
    sd_differs = np.abs(sds - fitted_sds) > tolerance
    differs = np.where(sds > _MAX_SD_OF_CONSTANT, sd_differs, varied_in_fit)
    if hasattr(fit, "_norm_mean"):
        fitted_means = entries_of_parameter(fit._norm_mean, parameter)[list(columns)].to_numpy()
        differs |= np.abs(matrix.mean(axis=0) - fitted_means) > tolerance
    if differs.any():
        raise wrong_data_error(f"the column {design.terms.names[differs.argmax()]} differs")
    _check_medians(fit._central_values, design)


def _check_medians(fitted_medians: pd.DataFrame, design: Design) -> None:
    """Refuse a covariate whose median is not the fit's. With a row for each stratum, pass all."""
    for name, predictor in design.rows.predictors.items():
        is_recorded = len(fitted_medians) == 1 and name in fitted_medians
        if not (isinstance(predictor, Covariate) and is_recorded):
            continue
        rounding = _MEDIAN_ROUNDING.get(fitted_medians[name].dtype.kind)
        if rounding is None:
            continue
        difference = abs(np.median(predictor.values) - fitted_medians[name].iloc[0])
        if difference >= rounding + _SUMMARY_TOLERANCE * np.abs(predictor.values).max():
            raise wrong_data_error(f"the median of {name} differs")


def wrong_data_error(evidence: str) -> LsmjaxError:
    """Return the error for data that are not the fit's, with a clause on what shows that."""
    return LsmjaxError(
        f"These are not the data that the model was fitted to: {evidence}. Pass as data= the "
        "frame that was given to fit(), unchanged."
    )
