"""Rewriting every label of a frame, so that it stays text when pandas writes the frame.

A label is any cell, column name or index entry that is not a number, or the name of an index.
"""

import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# It maps a label to what is to be written. One that needs no change comes back as the same object.
LabelRewrite: TypeAlias = Callable[[Any], Any]

# The keywords of pandas' writers that may be a dict by column name.
_COLUMN_DICT_KEYWORDS = ("formatters", "col_space")


def holds_labels(column: pd.Series | pd.Index) -> bool:
    """Say whether a column's dtype is anything but plain numbers or Booleans."""
    return column.dtype.kind not in "biufc"


def rewrite_labels(frame: pd.DataFrame, rewrite: LabelRewrite) -> pd.DataFrame:
    """Copy a frame with each label rewritten. A column with no change keeps its dtype."""
    frame = frame.copy()
    for position in range(frame.shape[1]):
        rewritten = _rewritten_values(frame.iloc[:, position], rewrite)
        if rewritten is not None:
            frame.isetitem(position, pd.Series(rewritten, index=frame.index, dtype=object))
    frame.index = _rewritten_index(frame.index, rewrite)
    frame.columns = _rewritten_index(frame.columns, rewrite)
    return frame


def follow_column_names(
    options: Mapping[str, Any], frame: pd.DataFrame, rewrite: LabelRewrite
) -> dict[str, Any]:
    """Return pandas' keywords, with the columns that they select under their rewritten names."""

    def new_name(name: Hashable) -> Hashable:
        if frame.columns.nlevels > 1 and isinstance(name, tuple):
            return tuple(_rewrite_one(part, rewrite) for part in name)
        return _rewrite_one(name, rewrite)

    options = dict(options)
    if pd.api.types.is_list_like(options.get("columns")):
        options["columns"] = [new_name(name) for name in options["columns"]]
    for keyword in _COLUMN_DICT_KEYWORDS:
        if isinstance(options.get(keyword), Mapping):
            options[keyword] = {new_name(name): value for name, value in options[keyword].items()}
    return options


def rewrite_options(
    options: Mapping[str, Any], keywords: tuple[str, ...], rewrite: LabelRewrite
) -> dict[str, Any]:
    """Rewrite the labels that some keywords supply, each as a text or a list, as `header=` does."""
    options = dict(options)
    for keyword in keywords:
        value = options.get(keyword)
        if isinstance(value, str):
            options[keyword] = rewrite(value)
        elif pd.api.types.is_list_like(value):
            options[keyword] = [_rewrite_one(label, rewrite) for label in options[keyword]]
    return options


def _rewrite_one(label: Any, rewrite: LabelRewrite) -> Any:
    """Rewrite a label, but leave a number or a missing value for pandas to format."""
    is_missing = label is None or label is pd.NA or label is pd.NaT
    if is_missing or isinstance(label, numbers.Number | np.bool_):
        return label
    return rewrite(label)


def _rewritten_values(values: pd.Series | pd.Index, rewrite: LabelRewrite) -> list[Any] | None:
    """Return a column's rewritten labels, or None if none of them changes."""
    if not holds_labels(values):
        return None
    labels = values.tolist()
    rewritten = [_rewrite_one(label, rewrite) for label in labels]
    if all(new is old for new, old in zip(rewritten, labels, strict=True)):
        return None
    return rewritten


def _rewritten_index(index: pd.Index, rewrite: LabelRewrite) -> pd.Index:
    levels = []
    for depth in range(index.nlevels):
        level = index.get_level_values(depth)
        rewritten = _rewritten_values(level, rewrite)
        if rewritten is not None:
            level = pd.Index(rewritten, dtype=object, tupleize_cols=False)
        levels.append(level.rename(_rewrite_one(index.names[depth], rewrite)))
    if isinstance(index, pd.MultiIndex):
        return pd.MultiIndex.from_arrays(levels)
    return levels[0]
