"""The arrays that a model was given, and their columns, each of which needs a recipe.

A *recipe* is a small formula in the data's columns, such as `(age - 30) / 8`.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.recipes import Recipe

# The `cause` of an `UnexplainedError` that has nothing more particular to say of a whole array.
GENERAL_CAUSE = "it is no simple function of the columns"
# A design can be square by chance, if it is no wider than this plus four for each of the columns.
_MAX_SQUARE_DESIGN_WIDTH = 30


class UnexplainedError(LsmjaxError):
    """The data's columns did not make some array. Its `cause` is a clause about that array."""


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    """An array that a model was given, for `explain` to trace back to the data's columns.

    `Input("site_index", codes, as_labels=True)` describes an index of groups, and
    `Input("X", matrix)` a design matrix, each of whose columns is explained.

    Attributes:
        label: What messages call it.
        values: The array, with one entry, or one row, for each row of the data.
        name: The column that it is named after, if any. It only breaks a tie.
        as_labels: Whether the model takes its values for labels, as it does an index.
    """

    label: str
    values: np.ndarray
    name: str | None = None
    as_labels: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class TracedInput(Input):
    """An input of a hand-written model, with what tracing the model showed of it.

    If it is an index, it may have a level for each row.

    Attributes:
        is_known: A mask, shaped like the values, of the entries that exist. The others belong to
            rows that do not read the array, or were imputed. It is None if all exist.
        group_index: If the model has the array once for each group, the index of those groups.
        offered_recipes: Recipes that the user supplied, which are tried beside the search.
        refusal: The error's message if no column explains it, or "" for the usual one.
    """

    is_known: np.ndarray | None = None
    group_index: Input | None = None
    offered_recipes: Sequence[Recipe] = ()
    refusal: str = ""


class InputColumn(NamedTuple):
    """One column of an input.

    Attributes:
        source: The input.
        values: The column, with an entry for each row of the data.
        is_known: A mask of the entries that exist.
        namesake: The data's column that it is named after, if any.
    """

    source: Input
    values: np.ndarray
    is_known: np.ndarray
    namesake: str | None

    @property
    def traced(self) -> TracedInput | None:
        """The input, if it is one of a hand-written model."""
        return self.source if isinstance(self.source, TracedInput) else None


class SplitInputs(NamedTuple):
    """The columns of a model's arrays, each under a label such as `x` or `X[:, 2]`.

    Attributes:
        columns: Each column, by label. An array that is given twice appears once.
        labels_by_input: For each array, the labels of its columns.
    """

    columns: dict[str, InputColumn]
    labels_by_input: dict[Input, list[str]]


def split_into_columns(inputs: Sequence[Input], frame: pd.DataFrame) -> SplitInputs:
    """Label each column of each array, and refuse those that no recipe could give."""
    split = SplitInputs({}, {})
    for array in inputs:
        columns = _columns_of(array, frame)
        labels = _label_columns(array.label, columns, split.columns)
        split.labels_by_input[array] = labels
        for label, column in zip(labels, columns, strict=True):
            if not (np.isfinite(column.values) | ~column.is_known).all():
                raise UnexplainedError(
                    f"The model's {label} has missing or infinite values, so no column explains "
                    "it. Fit the model to the complete rows.",
                    cause=GENERAL_CAUSE,
                )
            split.columns.setdefault(label, column)
    return split


def _columns_of(array: Input, frame: pd.DataFrame) -> list[InputColumn]:
    matrix = array.values.reshape(len(frame), -1)
    width = matrix.shape[1]
    if width == len(frame) and width > 4 * frame.shape[1] + _MAX_SQUARE_DESIGN_WIDTH:
        raise UnexplainedError(
            f"The model's {array.label} has a row and a column for each row of the data, as a "
            "Gaussian process's covariance has, so it has no value on a grid. Use a basis "
            "instead, such as a Hilbert space approximation.",
            cause=GENERAL_CAUSE,
        )
    is_known = np.broadcast_to(True, matrix.shape)
    if isinstance(array, TracedInput) and array.is_known is not None:
        is_known = array.is_known.reshape(matrix.shape)
    namesake = array.name if width == 1 else None
    return [InputColumn(array, matrix[:, j], is_known[:, j], namesake) for j in range(width)]


def _label_columns(
    array_label: str, columns: Sequence[InputColumn], earlier_columns: Mapping[str, InputColumn]
) -> list[str]:
    """Label each column of an array, with a number added if another array has its label.

    An array that has come before, with the same label and values, gets the same labels again.
    """
    for number in range(1, len(earlier_columns) + 2):
        stem = array_label
        if number > 1:
            stem = f"{array_label} ({number})"
        labels = [stem]
        if len(columns) != 1:
            labels = [f"{stem}[:, {j}]" for j in range(len(columns))]
        if labels[0] not in earlier_columns:
            break
        has_come_before = all(
            label in earlier_columns and _are_the_same(earlier_columns[label], column)
            for label, column in zip(labels, columns, strict=True)
        )
        if has_come_before:
            break
    return labels


def _are_the_same(first: InputColumn, second: InputColumn) -> bool:
    return (
        first.source.as_labels == second.source.as_labels
        and np.array_equal(first.is_known, second.is_known)
        and np.array_equal(first.values, second.values)
    )
