"""Tracing the dummy columns of a lifelines fit back to the factors that they were made from.

A fit without a formula takes only numbers, so users make dummies first, as with `pd.get_dummies`.
They may then pass as `data=` the frame that still has the factors, and ask for their means.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from lsmjax.extend import Design, Factor, LsmjaxError, read_matrix

# How `get_dummies`, scikit-learn and the formula engines name a level's column.
_DUMMY_NAME_FORMATS = (
    "{factor}_{level}",
    "{factor}[T.{level}]",
    "{factor}[{level}]",
    "C({factor})[T.{level}]",
    "{factor}.{level}",
    "{factor}={level}",
    "{factor}{level}",
    "{level}",
)


def add_missing_dummies(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Add to a frame those of a fit's columns that it lacks, and that are dummies of its own.

    Args:
        frame: The user's data. It is not changed.
        columns: The names of the fit's columns. One is added if it spells exactly one level of one
            of the frame's columns.
    """
    missing = {str(name): name for name in columns if name not in frame and name != "Intercept"}
    if not missing:
        return frame
    candidates: dict[str, list[np.ndarray]] = {}
    for factor, values in frame.items():
        try:
            for label, dummy in _dummies_named(factor, values, missing):
                candidates.setdefault(missing[label], []).append(dummy)
        except TypeError:  # Lists and the like cannot be levels.
            continue
    dummies = {name: matches[0] for name, matches in candidates.items() if len(matches) == 1}
    if not dummies:
        return frame
    return pd.concat([frame, pd.DataFrame(dummies, frame.index)], axis=1)


def _dummies_named(
    factor: object, values: pd.Series, labels: Collection[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each of the labels that spells a level of one column, with that level's dummy."""
    has_repeated_levels = 2 * values.nunique() <= len(values)
    if not has_repeated_levels:
        return
    for level in values.dropna().unique():
        spellings = {text.format(factor=factor, level=level) for text in _DUMMY_NAME_FORMATS}
        for label in spellings:
            if label in labels:
                yield label, (values == level).to_numpy(dtype=float, na_value=0)


def restate_by_factors(
    column_design: Design, data: pd.DataFrame, outcome_names: Collection[object]
) -> Design:
    """Return a design in terms of the data's factors, if they made some of its columns.

    Args:
        column_design: The design in which each of the fit's columns is a predictor of its own. It
            is returned if no factor explains any of them.
        data: The fitted rows of the user's frame.
        outcome_names: The columns of that frame that cannot be predictors, such as the durations.
    """
    frame = data[[name for name in data if name not in outcome_names]]
    if set(frame) <= set(column_design.terms.names):
        return column_design
    column_names = set(column_design.rows.predictors)
    try:
        explained = read_matrix(column_design.matrix, frame, column_design.terms.names)
    except LsmjaxError:
        if column_names <= set(frame):
            return column_design
        raise
    predictors = explained.rows.predictors
    factors = {name for name, predictor in predictors.items() if isinstance(predictor, Factor)}
    return explained if factors - column_names else column_design
