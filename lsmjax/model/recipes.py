"""Recipes, which say how one input of a model is computed from the columns of the data.

A hand-written model sees arrays such as `(age - 50) / 10`, or the integer code of each row's site.
To predict on a grid, lsmjax must make those arrays anew, so it finds a recipe for each. A recipe is
a small expression tree: `Curve`, `Lookup` and `StepFunction` read columns, and `Sum` and `Product`
combine other recipes. It gives one number for each row, and JAX can trace and differentiate it.
"""

import abc
import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Protocol

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError
from lsmjax.transforms.steps import Composition, Step

# A look-up table prints no more of its entries than this.
_MOST_ENTRIES_SHOWN = 6


class RowReader(Protocol):
    """The rows on which a recipe is evaluated, which are those of the data or of a grid."""

    @property
    def count(self) -> int:
        """The number of rows."""

    def numbers(self, name: str) -> Array:
        """Return a column's numeric value in each row."""

    def codes(self, name: str) -> Array:
        """Return the position of each row's level among a column's levels."""


class Recipe(abc.ABC):
    """A function from the data's columns to one number a row. It prints as a formula in them."""

    @property
    def factors(self) -> tuple[str, ...]:
        """The names of the columns that the recipe reads as labels."""
        return _union(part.factors for part in self.parts)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the columns that the recipe varies smoothly with."""
        return _union(part.covariates for part in self.parts)

    @property
    def steps(self) -> tuple["StepFunction", ...]:
        """The step functions within the recipe."""
        return tuple(steps for part in self.parts for steps in part.steps)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of all the columns that the recipe reads."""
        stepped_columns = [steps.name for steps in self.steps]
        return _union([self.factors, self.covariates, stepped_columns])

    @property
    def parts(self) -> tuple["Recipe", ...]:
        """The recipes that this one combines, if any."""
        return ()

    @abc.abstractmethod
    def values(self, rows: RowReader) -> Array:
        """Return the recipe's value in each row, of shape (rows,)."""

    def undetermined_rows(self, rows: RowReader) -> np.ndarray:
        """Mark the rows whose value the fitted data do not determine, such as an empty cell's."""
        is_undetermined = np.zeros(rows.count, dtype=bool)
        for part in self.parts:
            is_undetermined |= part.undetermined_rows(rows)
        return is_undetermined


def _union(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    """Return the distinct names in several groups, in order of first appearance."""
    return tuple(dict.fromkeys(name for group in groups for name in group))


def index_table(table: np.ndarray, *codes: Array) -> Array:
    """Index a table by one array of codes for each of its axes. The codes may be JAX tracers."""
    return namespace(*codes).asarray(table)[codes]


@dataclasses.dataclass(frozen=True)
class ScalarFunction:
    """A function of one number, such as `log(x + 1)`, that can print itself.

    Attributes:
        template: Its text, with `{}` in place of the argument.
        steps: The elementary functions that it applies in turn. With none, it is the identity.
    """

    template: str = "{}"
    steps: tuple[Step, ...] = ()

    def __call__(self, x: Array) -> Array:
        return Composition(self.steps)(x)


@dataclasses.dataclass(frozen=True)
class Curve(Recipe):
    """A covariate, or a simple function of it such as its logarithm.

    Attributes:
        name: The covariate's name.
        form: The function, which by default is the identity.
    """

    name: str
    form: ScalarFunction = ScalarFunction()

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def values(self, rows: RowReader) -> Array:
        """Apply the function to each row's value of the covariate."""
        return self.form(rows.numbers(self.name))

    def __str__(self) -> str:
        return self.form.template.format(self.name)


@dataclasses.dataclass(frozen=True, eq=False)
class Product(Recipe):
    """The product of other recipes, as in an interaction.

    Attributes:
        multiplicands: The recipes that are multiplied.
    """

    multiplicands: tuple[Recipe, ...]

    @property
    def parts(self) -> tuple[Recipe, ...]:
        return self.multiplicands

    def values(self, rows: RowReader) -> Array:
        """Multiply the recipes' values in each row."""
        first, *later = (part.values(rows) for part in self.multiplicands)
        return math.prod(later, start=first)

    def __str__(self) -> str:
        texts = (f"({part})" if isinstance(part, Sum) else str(part) for part in self.multiplicands)
        return " * ".join(texts)


@dataclasses.dataclass(frozen=True, eq=False)
class Sum(Recipe):
    """A constant plus multiples of other recipes, such as a standardised covariate.

    Attributes:
        constant: The number that is added.
        terms: Pairs of a coefficient and the recipe that it multiplies.
    """

    constant: float
    terms: tuple[tuple[float, Recipe], ...] = ()

    @property
    def parts(self) -> tuple[Recipe, ...]:
        return tuple(part for _, part in self.terms)

    def values(self, rows: RowReader) -> Array:
        """Add the constant and each coefficient times its recipe, in each row."""
        if not self.terms:
            return np.full(rows.count, self.constant)
        first, *later = (coefficient * part.values(rows) for coefficient, part in self.terms)
        return sum(later, start=first + self.constant)

    def __str__(self) -> str:
        if len(self.terms) == 1:
            return self._text_as_standardised()
        summands = []
        if self.constant or not self.terms:
            summands.append(f"{self.constant:.6g}")
        for coefficient, part in self.terms:
            if coefficient == 1:
                summands.append(str(part))
            else:
                summands.append(f"{coefficient:.6g} * {part}")
        return " + ".join(summands).replace("+ -", "- ")

    def _text_as_standardised(self) -> str:
        """Write a sum with one term as people do, such as `(age - 50) / 10`."""
        ((slope, part),) = self.terms
        centred = shifted_text(str(part), self.constant / slope)
        if slope == 1:
            return centred
        if self.constant:
            centred = f"({centred})"
        if abs(slope) < 1:
            return f"{centred} / {1 / slope:.6g}"
        return f"{slope:.6g} * {centred}"


def shifted_text(text: str, by: float) -> str:
    """Return the text of an expression plus a number, such as `age - 50`."""
    if not by:
        return text
    sign = "+" if by > 0 else "-"
    return f"{text} {sign} {abs(by):.6g}"


@dataclasses.dataclass(frozen=True, eq=False)
class Lookup(Recipe):
    """A table with a value for each level of a factor, or for each cell of two factors.

    Attributes:
        names: The factors' names.
        levels: Each factor's levels.
        table: The values, with one axis for each factor. A cell that had no rows is NaN.
    """

    names: tuple[str, ...]
    levels: tuple[Sequence[Hashable], ...]
    table: np.ndarray

    @property
    def factors(self) -> tuple[str, ...]:
        return self.names

    def values(self, rows: RowReader) -> Array:
        """Look up each row's cell. An empty cell gets a stand-in: see `undetermined_rows`."""
        # A NaN would spread to the other rows of any table that is computed from these values.
        finite_table = np.nan_to_num(self.table, nan=np.nanmin(self.table))
        return index_table(finite_table, *map(rows.codes, self.names))

    def undetermined_rows(self, rows: RowReader) -> np.ndarray:
        """Mark the rows that fall in a cell which the fitted data left empty."""
        return np.isnan(index_table(self.table, *map(rows.codes, self.names)))

    def __str__(self) -> str:
        cells = np.argwhere(~np.isnan(self.table))
        values = self.table[tuple(cells.T)]
        is_dummy = np.count_nonzero(values) == 1 and values.max() == 1 and len(values) > 1
        if is_dummy:
            pairs = zip(self.names, self._levels_of(cells[values.argmax()]), strict=True)
            return f"[{' and '.join(f'{name} is {level}' for name, level in pairs)}]"
        entries = []
        for cell, value in zip(cells[:_MOST_ENTRIES_SHOWN], values, strict=False):
            label = " ".join(map(str, self._levels_of(cell)))
            entries.append(f"{label}: {value:.6g}")
        if len(cells) > _MOST_ENTRIES_SHOWN:
            entries.append(f"... ({len(cells):,} in all)")
        return f"{' by '.join(self.names)} as {{{', '.join(entries)}}}"

    def _levels_of(self, cell: np.ndarray) -> list[Hashable]:
        """Return each factor's level in the cell that has these codes."""
        return [levels[code] for levels, code in zip(self.levels, cell, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class TableEntry(Recipe):
    """The entry of a table at an index that another recipe gives, as in `baseline[subject]`.

    Attributes:
        index: The recipe of the index.
        table: The value at each index. An entry that no row of the data reads is NaN.
    """

    index: Recipe
    table: np.ndarray

    @property
    def parts(self) -> tuple[Recipe, ...]:
        return (self.index,)

    def values(self, rows: RowReader) -> Array:
        """Look up each row's entry. One that is not known gets a stand-in."""
        finite_table = np.nan_to_num(self.table, nan=np.nanmin(self.table))
        return index_table(finite_table, self._positions(rows))

    def undetermined_rows(self, rows: RowReader) -> np.ndarray:
        """Mark the rows whose index is undetermined, or names an entry that is not known."""
        is_beyond_table = np.asarray(self.index.values(rows)) >= len(self.table)
        is_unknown_entry = np.isnan(self.table[np.asarray(self._positions(rows))])
        return self.index.undetermined_rows(rows) | is_beyond_table | is_unknown_entry

    def _positions(self, rows: RowReader) -> Array:
        return self.index.values(rows).astype(np.int32).clip(0, len(self.table) - 1)

    def __str__(self) -> str:
        return f"its own value for each {' by '.join(self.index.variables)}"


@dataclasses.dataclass(frozen=True, eq=False)
class AmbiguousRecipe(Recipe):
    """A recipe that the data cannot tell from some others, as they differ only in empty cells.

    Attributes:
        recipe: The recipe that gives the values.
        rivals: The others, which fit every row of the data too.
    """

    recipe: Recipe
    rivals: tuple[Recipe, ...]

    @property
    def parts(self) -> tuple[Recipe, ...]:
        return (self.recipe, *self.rivals)

    def values(self, rows: RowReader) -> Array:
        """Return the values of the preferred recipe."""
        return self.recipe.values(rows)

    def undetermined_rows(self, rows: RowReader) -> np.ndarray:
        """Mark the rows where a rival disagrees, or where the recipe itself is undetermined."""
        is_undetermined = self.recipe.undetermined_rows(rows)
        for rival in self.rivals:
            is_undetermined = is_undetermined | ~np.isclose(rival.values(rows), self.values(rows))
        return is_undetermined

    def __str__(self) -> str:
        return str(self.recipe)


@dataclasses.dataclass(frozen=True, eq=False)
class StepFunction(Recipe):
    """A step function of a covariate, such as `age > 65`.

    The data show only that each jump lies somewhere between two observed values.

    Attributes:
        name: The covariate's name.
        lows: The least observed value in each step, in increasing order.
        highs: The greatest observed value in each step.
        heights: The function's value in each step.
    """

    name: str
    lows: np.ndarray
    highs: np.ndarray
    heights: np.ndarray

    @property
    def steps(self) -> tuple["StepFunction", ...]:
        return (self,)

    def values(self, rows: RowReader) -> Array:
        """Return the height of each row's step, with each jump placed midway between two steps."""
        jumps = (self.highs[:-1] + self.lows[1:]) / 2
        step_of_row = (rows.numbers(self.name)[:, None] > jumps).sum(axis=1)
        return index_table(self.heights, step_of_row)

    def undetermined_rows(self, rows: RowReader) -> np.ndarray:
        """Mark no row, but refuse any that lies between two steps, where its height is a guess."""
        x = np.asarray(rows.numbers(self.name))[:, None]
        is_in_gap = (x > self.highs[:-1]) & (x < self.lows[1:])
        if is_in_gap.any():
            row, gap = np.argwhere(is_in_gap)[0]
            raise LsmjaxError(
                f"The model has a step in {self.name} that fits the data both as {self.name} > "
                f"{self.highs[gap]:g} and as {self.name} >= {self.lows[gap + 1]:g}, and the two "
                f"differ at {x[row, 0]:g}. Choose a value outside that gap with at=, or write the "
                "step in inputs=."
            )
        return np.zeros(rows.count, dtype=bool)

    def __str__(self) -> str:
        steps = zip(self.lows, self.highs, self.heights, strict=True)
        texts = (f"{low:.6g} to {high:.6g}: {height:.6g}" for low, high, height in steps)
        return f"{self.name} in steps {{{', '.join(texts)}}}"
