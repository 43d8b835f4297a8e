"""`explain`: the recipes of a model's arrays, and the predictors that those need."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.formulas.explain import products
from lsmjax.formulas.explain.data import Data, Target, groups
from lsmjax.formulas.explain.response import Response, check_order, find_response
from lsmjax.formulas.explain.search import Search, find_recipes
from lsmjax.formulas.explain.variables import GridRows, Variables, variables_of
from lsmjax.model.origins import Origins
from lsmjax.model.recipes import Curve, Lookup, Recipe
from lsmjax.model.rows import Columns, Rows

_LONGEST_LAG, _SMALL_SQUARE = 3, 30


class UnexplainedError(LsmjaxError):
    """An array that the data's columns did not make."""


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    """An array with one entry, or one row, for each row of the data.

    Attributes:
        label: What messages call it.
        name: The column that it is named after, if any. It only breaks a tie.
        as_labels: Whether the model takes its values for labels, as it does an index.
    """

    label: str
    values: np.ndarray
    name: str | None = None
    as_labels: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    """How the data made some arrays.

    Attributes:
        recipes: For each array, those of its columns.
        response: How they made the observed values, if that was asked and they did.
    """

    recipes: tuple[tuple[Recipe, ...], ...]
    variables: Variables
    count: int
    response: Response | None
    origins: Origins

    @property
    def rows(self) -> Rows:
        """The predictors."""
        return Rows(self.variables.predictors, self.count)

    @property
    def are_smooth(self) -> list[bool]:
        """For each array, whether it varies with a covariate, so that it need not stay whole."""
        return [any(recipe.covariates for recipe in recipes) for recipes in self.recipes]

    def arrays(self, columns: Columns) -> list[Array]:
        """Each array on the rows of a grid, as floats of shape (rows, its columns)."""
        rows, xp = self._reader(columns), namespace(*columns.values())
        return [xp.stack([r.values(rows) for r in recipes], axis=1) for recipes in self.recipes]

    def unknown(self, columns: Columns) -> np.ndarray:
        """The rows of a grid at which the data do not show some array's value."""
        rows = self._reader(columns)
        recipes = [recipe for recipes in self.recipes for recipe in recipes]
        masks = (recipe.unknown(rows) for recipe in recipes)
        return np.logical_or.reduce([np.zeros(rows.count, dtype=bool), *masks])

    def _reader(self, columns: Columns) -> GridRows:
        return GridRows(columns, self.variables.follows, self.variables.level_numbers)


def explain(
    inputs: Sequence[Input], frame: pd.DataFrame, observed: Input | None = None, advice: str = ""
) -> Explanation:
    """Work out from their values how the columns of a frame made some arrays.

    Args:
        inputs: The arrays.
        frame: The rows that they were made from, in the same order.
        observed: The response, whose columns explain no input.
        advice: How else a user can say where an array came from, for the errors.

    Examples:
        >>> frame = pd.DataFrame({"diet": list("abab"), "age": [20.0, 25.0, 40.0, 35.0]})
        >>> explain([Input("x_std", (frame.age.to_numpy() - 30) / 8)], frame).origins.lines
        ('x_std = (age - 30) / 8',)
    """
    data = Data(frame)
    response = None
    if observed is not None:
        response = find_response(data, observed.values, observed.name, observed.as_labels)
    barred = frozenset() if response is None else response.columns
    targets: dict[str, Target] = {}
    names: dict[str, str | None] = {}
    labels = []
    for given in inputs:
        matrix = given.values.reshape(len(frame), -1)
        if matrix.shape[1] == len(frame) > 4 * frame.shape[1] + _SMALL_SQUARE:
            raise UnexplainedError(
                f"The model's {given.label} has a row and a column for each row of the data, as a "
                "Gaussian process's covariance has, so it has no value on a grid. Use a basis "
                "instead, such as a Hilbert space approximation."
            )
        labels.append(_labels(given, matrix, targets))
        for label, column in zip(labels[-1], matrix.T, strict=True):
            if label in targets:
                continue
            if not np.isfinite(column).all():
                raise UnexplainedError(
                    f"The model's {label} has missing or infinite values, so no column explains "
                    "it. Fit the model to the complete rows."
                )
            targets[label] = Target(data, column, given.as_labels)
            names[label] = given.name if matrix.shape[1] == 1 else None
    found = dict(find_recipes(data, targets, names, barred, response.name if response else None))
    if absent := [label for label in targets if label not in found]:
        reason = _reason(targets[absent[0]], names[absent[0]], frame, barred)
        others = f" Nor do they explain {', '.join(absent[1:8])}." if absent[1:] else ""
        raise UnexplainedError(
            f"The data do not explain the model's {absent[0]}: {reason}.{others} {advice}".strip()
        )
    found |= products.aliased(targets, found)
    variables = variables_of(data, found.values(), barred)
    if observed is not None and response is None:
        check_order(data, observed.values, observed.name, variables.predictors)
    lines = [f"{label} = {found[label]}" for label in targets if _is_news(label, found[label])]
    lines += [f"{name} follows {recipe}" for name, recipe in variables.follows.items()]
    recipes = tuple(tuple(found[label] for label in own) for own in labels)
    origins = Origins(tuple(dict.fromkeys(lines)), variables.aliases)
    return Explanation(recipes, variables, len(frame), response, origins)


def _labels(given: Input, matrix: np.ndarray, taken: Mapping[str, Target]) -> list[str]:
    """A label for each column of an array; they are new unless the array has come before."""
    width = matrix.shape[1]
    for repeat in range(1, len(taken) + 2):
        stem = given.label if repeat == 1 else f"{given.label} ({repeat})"
        labels = [stem] if width == 1 else [f"{stem}[:, {j}]" for j in range(width)]
        if labels[0] not in taken or all(
            label in taken
            and taken[label].as_labels == given.as_labels
            and np.array_equal(taken[label].values, column)
            for label, column in zip(labels, matrix.T, strict=True)
        ):
            break
    return labels


def _is_news(label: str, recipe: Recipe) -> bool:
    """A constant goes without saying, as does a column under its own name."""
    if isinstance(recipe, Lookup) and recipe.names == (label,):
        return list(recipe.levels[0]) != recipe.table.tolist()
    return bool(recipe.variables) and recipe != Curve(label)


def _reason(target: Target, name: str | None, frame: pd.DataFrame, barred: frozenset[str]) -> str:
    """The likeliest cause of an array's having no recipe."""
    data, values = target.data, target.values
    if name is not None and name in frame and name not in data.columns:
        return f"the column {name!r} has missing values in the rows that were fitted"
    if target.distinct == 1:
        return f"it is {values[0]:g} in every row, while the column {name!r} varies"
    response = Search(data, sorted(barred))
    if found := response.plain(target) or response.usual(target):
        return f"it is {found[0]}, and the response cannot be a predictor"
    if target.as_labels and not groups(target.labels.max() + 1, len(values)):
        return "it has a level for nearly every row, and an identifier explains nothing"
    for column in filter(data.is_numeric, data.columns):
        x = data.numbers(column)
        for lag in range(1, min(_LONGEST_LAG, len(x) - 4) + 1):
            if np.allclose(values[lag:], x[:-lag]) or np.allclose(values[:-lag], x[lag:]):
                return f"it is {column!r} from other rows, a lag. Make the lag a column of the data"
        if np.allclose(np.sort(values), np.sort(x)):
            return f"it holds the values of {column!r} in another order. Pass the rows as fitted"
    gappy = [column for column in frame if isinstance(column, str) and column not in data.columns]
    left_out = f" (these have missing values: {listing(gappy)})" if gappy else ""
    return (
        f"it starts {', '.join(f'{value:.4g}' for value in values[:3])}, and is no column, simple "
        f"function of one, coding or interaction{left_out}, or there are too few rows to tell that "
        "from chance. Pass the fitted rows in their order, and add the array to them as a column "
        "if it came from elsewhere"
    )
