"""Letting a user name a variable by any column of the data that says the same.

A hand-written model may read `log_dose` or `site_code`, while its user asks about `dose` or `site`.
The model's `origins` know such aliases. When one is named, it takes its place in the grid.
"""

import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from lsmjax.formulas.aliases import express_in_columns
from lsmjax.grid.grid import Grid
from lsmjax.grid.nesting import detect_nesting
from lsmjax.grid.reference import default_grid
from lsmjax.model.model import Model


def apply_aliases(model: Model, grid: Grid, arguments: object) -> tuple[Model, Grid]:
    """Put a model and its grid in terms of the columns that a user's arguments name.

    Args:
        model: The model. It is returned as it is if the arguments name no alias.
        grid: Its grid so far. The values that were already chosen there are kept.
        arguments: A tuple of arguments such as `specs`, `by` and `at`.
    """
    origins = model.origins
    if origins is None or not (origins.aliases or origins.outcomes):
        return model, grid
    replaceable_names = (
        name for alias in origins.aliases.values() for name in alias.replaced_predictors
    )
    all_names = {*grid.axes, *origins.aliases, *origins.outcomes, *replaceable_names}
    mentioned_names = list(dict.fromkeys(find_mentions(arguments, all_names)))
    if grid.axes.keys() >= set(mentioned_names):
        return model, grid

    # A variable whose values or nesting the user has already chosen cannot be replaced.
    default_axes = default_grid(model.rows, model.outcomes, {}).axes
    settled_names = {*grid.fixed, *grid.named_in_cov_reduce}
    for name, default_axis in default_axes.items():
        if not np.array_equal(default_axis.values, grid.axes[name].values):
            settled_names.add(name)
    for derived in grid.derived:
        settled_names |= {derived.name, *derived.inputs}
    nesting_is_declared = grid.nesting != detect_nesting(model.rows, None)
    if nesting_is_declared:
        settled_names.update(grid.nesting, *grid.nesting.values())

    new_model = express_in_columns(model, mentioned_names, settled_names)
    new_default = default_grid(new_model.rows, new_model.outcomes, {})
    replaced_names = default_axes.keys() - new_default.axes.keys()
    axes = dict(new_default.axes)
    axes |= {name: axis for name, axis in grid.axes.items() if name not in replaced_names}
    discrete_covariates = {
        name: values
        for name, values in new_default.discrete_covariates.items()
        if name not in grid.axes
    }
    discrete_covariates |= grid.discrete_covariates
    nesting = grid.nesting if nesting_is_declared else detect_nesting(new_model.rows, None)
    new_grid = dataclasses.replace(
        grid,
        rows=new_model.rows,
        axes=axes,
        nesting=nesting,
        discrete_covariates=discrete_covariates,
    )
    return new_model, new_grid


def find_mentions(argument: object, names: Collection[str]) -> Iterator[str]:
    """Yield the names that occur in text, in a list of texts, or as the keys of a dict or frame."""
    if isinstance(argument, str):
        longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        yield from re.findall(rf"(?<![\w.])(?:{longest_first})(?![\w.])", argument)
        return
    items = getattr(argument, "columns", argument)
    if isinstance(items, Mapping | list | tuple | pd.Index):
        for item in items:
            yield from find_mentions(item, names)
