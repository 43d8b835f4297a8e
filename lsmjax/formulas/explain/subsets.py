"""Searching for each array's recipe on the rows that hold evidence about it.

A *recipe* is a small formula in the data's columns. Most arrays have a value in every row, and all
the rows are evidence. An array that only one arm's likelihood reads exists in that arm's rows
alone. And an array with an entry for each subject is tested on one row of each, since the others
repeat it.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.inputs import Input, InputColumn
from lsmjax.formulas.explain.search import find_recipes
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.model.recipes import Recipe


class SearchResult(NamedTuple):
    """What the searches found, by the arrays' labels.

    Attributes:
        targets: Each array, on the rows that were searched for it.
        recipes: The recipe of each array that has one.
    """

    targets: dict[str, TargetArray]
    recipes: dict[str, Recipe]


def search_each_subset(
    data: CandidateColumns,
    columns: Mapping[str, InputColumn],
    barred_names: Collection[str],
    response_name: str | None,
) -> SearchResult:
    """Find the recipes of some arrays. Those with more rows go first, and help with the others.

    Args:
        data: The data's columns, in all the rows.
        columns: The arrays, by label.
        barred_names: Columns that may explain only an array that is named after them.
        response_name: A column that may not explain even that.
    """
    labels_by_evidence: dict[tuple[bytes, Input | None], list[str]] = {}
    for label, column in columns.items():
        key = (np.packbits(column.is_known).tobytes(), group_index_of(column))
        labels_by_evidence.setdefault(key, []).append(label)
    subsets = [
        (_evidence(data, columns[labels[0]]), labels) for labels in labels_by_evidence.values()
    ]
    subsets.sort(key=lambda pair: -pair[0].count)

    result = SearchResult({}, {})
    for subset, labels in subsets:
        targets = {label: _target_on(subset, columns[label]) for label in labels}
        namesakes = {label: columns[label].namesake for label in labels}
        earlier_recipes = list(result.recipes.values())
        result.targets.update(targets)
        result.recipes.update(
            find_recipes(subset, targets, namesakes, barred_names, response_name, earlier_recipes)
        )
    return result


def group_index_of(column: InputColumn) -> Input | None:
    """Return the index of the groups that an array has one entry for, if it is such an array."""
    return None if column.traced is None else column.traced.group_index


def _evidence(data: CandidateColumns, column: InputColumn) -> CandidateColumns:
    """Return the data's columns in the rows on which an array's recipe is to be tested."""
    group_index = group_index_of(column)
    if group_index is None and column.is_known.all():
        return data
    rows = np.flatnonzero(column.is_known)
    if group_index is None:
        return data.subset(rows, list(data.columns))
    groups = pd.factorize(group_index.values[rows])[0]
    first_rows = rows[np.unique(groups, return_index=True)[1]]
    group_level_names = []
    for name in filter(data.can_be_factor, data.columns):
        values = data.numbers(name) if data.is_numeric(name) else data.codes(name)
        if (values[rows] == values[first_rows][groups]).all():
            group_level_names.append(name)
    return data.subset(first_rows, group_level_names)


def _target_on(data: CandidateColumns, column: InputColumn) -> TargetArray:
    traced = column.traced
    return TargetArray(
        data,
        column.values[data.source_rows],
        as_labels=column.source.as_labels,
        offered_recipes=() if traced is None else traced.offered_recipes,
    )
