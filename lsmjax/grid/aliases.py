"""A grid in terms of the columns that a user names, where the model knows others for the same."""

import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from lsmjax.formulas.aliases import in_terms_of
from lsmjax.grid.grid import Grid
from lsmjax.grid.nesting import detect_nesting
from lsmjax.grid.reference import default_grid
from lsmjax.model.model import Model


def renamed(model: Model, grid: Grid, arguments: object) -> tuple[Model, Grid]:
    """The model and its grid, for arguments such as `specs` and `at`."""
    origins = model.origins
    if origins is None or not (origins.aliases or origins.outcomes):
        return model, grid
    replaced = (name for alias in origins.aliases.values() for name in alias.gives)
    known = {*grid.axes, *origins.aliases, *origins.outcomes, *replaced}
    names = list(dict.fromkeys(_mentions(arguments, known)))
    if grid.axes.keys() >= set(names):
        return model, grid
    plain = default_grid(model.rows, model.outcomes, {}).axes
    settled = {
        n for n, axis in plain.items() if not np.array_equal(axis.values, grid.axes[n].values)
    }
    settled.update(grid.fixed, grid.chosen, *({rule.name, *rule.inputs} for rule in grid.derived))
    is_detected = grid.nesting == detect_nesting(model.rows, None)
    if not is_detected:
        settled.update(grid.nesting, *grid.nesting.values())
    new = in_terms_of(model, names, settled)
    gone = plain.keys() - new.rows.predictors.keys() - new.outcomes.keys()
    fresh = default_grid(new.rows, new.outcomes, {})
    axes = dict(fresh.axes)
    kept = {n: values for n, values in fresh.kept.items() if n not in grid.axes} | dict(grid.kept)
    axes |= {name: axis for name, axis in grid.axes.items() if name not in gone}
    nesting = detect_nesting(new.rows, None) if is_detected else grid.nesting
    return new, dataclasses.replace(grid, rows=new.rows, axes=axes, nesting=nesting, kept=kept)


def _mentions(given: object, names: Collection[str]) -> Iterator[str]:
    """The names in some text, a list of texts, the keys of a dict or the columns of a table."""
    if isinstance(given, str):
        longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        yield from re.findall(rf"(?<![\w.])(?:{longest_first})(?![\w.])", given)
    elif isinstance(items := getattr(given, "columns", given), Mapping | list | tuple | pd.Index):
        for item in items:
            yield from _mentions(item, names)
