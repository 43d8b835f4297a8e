"""Reading `exclude=` and `include=`, which say what rows take part in contrasts."""

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.estimand.labels import Column, Labels
from lsmjax.grid.levels import as_list, find_levels

# What `exclude=` and `include=` take: one label or several, or a dict of them by variable.
LevelSelection: TypeAlias = object


def select_rows_to_compare(
    labels: Labels, by: Collection[str], exclude: LevelSelection, include: LevelSelection
) -> np.ndarray | None:
    """Return a mask of the rows that take part in contrasts, or None if neither option is given.

    Args:
        labels: The labels of the rows.
        by: The by-variables. A label is looked up in them only if a dict names them.
        exclude: The levels to leave out. A row is left out if it is at any of them.
        include: The levels to keep. A row is kept if each variable mentioned is at one of them.
    """
    if exclude is None and include is None:
        return None
    if exclude is not None and include is not None:
        raise LsmjaxError("Give exclude= or include=, not both.")
    if include is None:
        is_included = np.ones(labels.count, dtype=bool)
        for is_at_level in _masks_by_variable(labels, by, exclude):
            is_included &= ~is_at_level
        return is_included
    masks = _masks_by_variable(labels, by, include)
    if not masks:
        return np.zeros(labels.count, dtype=bool)
    return np.asarray(np.all(masks, axis=0))


def _masks_by_variable(
    labels: Labels, by: Collection[str], selection: LevelSelection
) -> list[np.ndarray]:
    """Return, for each variable that the selection mentions, a mask of the rows at its levels."""
    if isinstance(selection, Mapping):
        return [
            _is_at_levels(labels.columns[name], name, as_list(selection[name]))
            for name in labels.check(selection)
        ]
    compared = {name: column for name, column in labels.columns.items() if name not in by}
    varying = {name: column for name, column in compared.items() if np.ptp(column.codes)}
    return _masks_of_bare_labels(Labels(varying or compared, labels.count), as_list(selection))


def _is_at_levels(column: Column, name: str, levels: list[object]) -> np.ndarray:
    return np.isin(column.codes, find_levels(name, levels, column.values))


def _masks_of_bare_labels(labels: Labels, user_labels: list[object]) -> list[np.ndarray]:
    """Find the variable of each label, and return a mask of rows for each variable that has one.

    A label is a level of one variable, or a row's levels as a contrast's name has them.
    """
    if len(labels.columns) == 1:
        if not user_labels:
            return []
        (name,) = labels.columns
        return [_is_at_levels(labels.columns[name], name, user_labels)]
    columns = {**labels.columns, " * ".join(labels.columns): Column.of(labels.texts())}
    masks: dict[str, np.ndarray] = {}
    for label in user_labels:
        name, is_at_label = _find_label(columns, label)
        masks[name] = is_at_label | masks.get(name, False)
    return list(masks.values())


def _find_label(columns: Mapping[str, Column], label: object) -> tuple[str, np.ndarray]:
    """Return the name of the only column that has this label, and a mask of the rows at it."""
    masks = {}
    for name, column in columns.items():
        try:
            masks[name] = _is_at_levels(column, name, [label])
        except LsmjaxError:
            continue
    if not masks:
        all_levels = (level for column in columns.values() for level in column.values)
        raise unknown("level", label, all_levels)
    name = next(iter(masks))
    if len(masks) > 1:
        example = {name: [label]}
        raise LsmjaxError(
            f"{label!r} is a level of {listing(masks)}. Say which with a dict, as in {example}."
        )
    return name, masks[name]
