"""Recipes: functions from rows to one number each, which JAX can trace and differentiate."""

import abc
import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Protocol

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError
from lsmjax.transforms.steps import Composition, Step

_MOST_SHOWN = 6


class Reader(Protocol):
    """Some rows, of the data or of a grid."""

    @property
    def count(self) -> int:
        """The number of rows."""

    def numbers(self, name: str) -> Array:
        """A column's values."""

    def codes(self, name: str) -> Array:
        """The position of each row's level among the column's levels."""


class Recipe(abc.ABC):
    """How one array was made. Printed, it is a formula in the columns' names."""

    @property
    def factors(self) -> tuple[str, ...]:
        """The columns that it reads as labels."""
        return _union(part.factors for part in self.parts)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that it varies smoothly with."""
        return _union(part.covariates for part in self.parts)

    @property
    def steps(self) -> tuple["Steps", ...]:
        """The step functions in it."""
        return tuple(steps for part in self.parts for steps in part.steps)

    @property
    def variables(self) -> tuple[str, ...]:
        """All the columns that it reads."""
        return _union([self.factors, self.covariates, [steps.name for steps in self.steps]])

    @property
    def parts(self) -> tuple["Recipe", ...]:
        """The recipes that it combines."""
        return ()

    @abc.abstractmethod
    def values(self, rows: Reader) -> Array:
        """Its value in each row."""

    def unknown(self, rows: Reader) -> np.ndarray:
        """The rows for which the data do not show its value."""
        none = np.zeros(rows.count, dtype=bool)
        return np.logical_or.reduce([none, *(part.unknown(rows) for part in self.parts)])


def _union(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def take(table: np.ndarray, *codes: Array) -> Array:
    """A table's entries, at codes that may be tracers."""
    return namespace(*codes).asarray(table)[codes]


@dataclasses.dataclass(frozen=True)
class Form:
    """A function of one number, with a template for its text."""

    template: str = "{}"
    steps: tuple[Step, ...] = ()

    def __call__(self, x: Array) -> Array:
        return Composition(self.steps)(x)


@dataclasses.dataclass(frozen=True)
class Curve(Recipe):
    """A covariate, or a simple function of it."""

    name: str
    form: Form = Form()

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def values(self, rows: Reader) -> Array:
        return self.form(rows.numbers(self.name))

    def __str__(self) -> str:
        return self.form.template.format(self.name)


@dataclasses.dataclass(frozen=True, eq=False)
class Product(Recipe):
    """The product of other recipes."""

    of: tuple[Recipe, ...]

    @property
    def parts(self) -> tuple[Recipe, ...]:
        return self.of

    def values(self, rows: Reader) -> Array:
        first, *others = (part.values(rows) for part in self.of)
        return math.prod(others, start=first)

    def __str__(self) -> str:
        return " * ".join(f"({part})" if isinstance(part, Sum) else str(part) for part in self.of)


@dataclasses.dataclass(frozen=True, eq=False)
class Sum(Recipe):
    """A constant, plus multiples of other recipes."""

    constant: float
    terms: tuple[tuple[float, Recipe], ...] = ()

    @property
    def parts(self) -> tuple[Recipe, ...]:
        return tuple(part for _, part in self.terms)

    def values(self, rows: Reader) -> Array:
        if not self.terms:
            return np.full(rows.count, self.constant)
        first, *others = (multiple * part.values(rows) for multiple, part in self.terms)
        return sum(others, start=first + self.constant)

    def __str__(self) -> str:
        if len(self.terms) == 1:
            ((slope, part),) = self.terms
            inner = shifted(str(part), self.constant / slope)
            if slope == 1:
                return inner
            inner = f"({inner})" if self.constant else inner
            return f"{inner} / {1 / slope:.6g}" if abs(slope) < 1 else f"{slope:.6g} * {inner}"
        terms = [str(part) if size == 1 else f"{size:.6g} * {part}" for size, part in self.terms]
        leading = [f"{self.constant:.6g}"] if self.constant or not terms else []
        return " + ".join([*leading, *terms]).replace("+ -", "- ")


def shifted(text: str, by: float) -> str:
    """The text of an expression plus a number."""
    return f"{text} {'+' if by > 0 else '-'} {abs(by):.6g}" if by else text


@dataclasses.dataclass(frozen=True, eq=False)
class Lookup(Recipe):
    """A value for each level of a factor, or for each cell of two; NaN where no row shows it."""

    names: tuple[str, ...]
    levels: tuple[Sequence[Hashable], ...]
    table: np.ndarray

    @property
    def factors(self) -> tuple[str, ...]:
        return self.names

    def values(self, rows: Reader) -> Array:
        # A stand-in keeps the other rows of a table finite; `unknown` reports it.
        table = np.nan_to_num(self.table, nan=np.nanmin(self.table))
        return take(table, *map(rows.codes, self.names))

    def unknown(self, rows: Reader) -> np.ndarray:
        return np.isnan(take(self.table, *map(rows.codes, self.names)))

    def __str__(self) -> str:
        cells = np.argwhere(~np.isnan(self.table))
        values = self.table[tuple(cells.T)]
        if np.count_nonzero(values) == 1 and values.max() == 1 and len(values) > 1:
            pairs = zip(self.names, self.levels, cells[values.argmax()], strict=True)
            return f"[{' and '.join(f'{name} is {levels[i]}' for name, levels, i in pairs)}]"
        shown = [
            " ".join(str(levels[i]) for levels, i in zip(self.levels, cell, strict=True))
            + f": {value:.6g}"
            for cell, value in zip(cells[:_MOST_SHOWN], values, strict=False)
        ]
        shown += [f"... ({len(cells):,} in all)"] * (len(cells) > _MOST_SHOWN)
        return f"{' by '.join(self.names)} as {{{', '.join(shown)}}}"


@dataclasses.dataclass(frozen=True, eq=False)
class Rivalled(Recipe):
    """A recipe, with others that fit the data too and differ from it only in cells without rows."""

    recipe: Recipe
    rivals: tuple[Recipe, ...]

    @property
    def parts(self) -> tuple[Recipe, ...]:
        return (self.recipe, *self.rivals)

    def values(self, rows: Reader) -> Array:
        return self.recipe.values(rows)

    def unknown(self, rows: Reader) -> np.ndarray:
        gaps = (~np.isclose(rival.values(rows), self.values(rows)) for rival in self.rivals)
        return np.logical_or.reduce([self.recipe.unknown(rows), *gaps])

    def __str__(self) -> str:
        return str(self.recipe)


@dataclasses.dataclass(frozen=True, eq=False)
class Steps(Recipe):
    """A step function of a covariate. Step i holds the data from `lows[i]` to `highs[i]`."""

    name: str
    lows: np.ndarray
    highs: np.ndarray
    heights: np.ndarray

    @property
    def steps(self) -> tuple["Steps", ...]:
        return (self,)

    def values(self, rows: Reader) -> Array:
        edges = (self.highs[:-1] + self.lows[1:]) / 2
        return take(self.heights, (rows.numbers(self.name)[:, None] > edges).sum(axis=1))

    def unknown(self, rows: Reader) -> np.ndarray:
        x = np.asarray(rows.numbers(self.name))[:, None]
        for row, gap in np.argwhere((x > self.highs[:-1]) & (x < self.lows[1:]))[:1]:
            raise LsmjaxError(
                f"The model has a step in {self.name} that fits the data both as {self.name} > "
                f"{self.highs[gap]:g} and as {self.name} >= {self.lows[gap + 1]:g}, and the two "
                f"differ at {x[row, 0]:g}. Choose a value outside that gap with at=, or write the "
                "step in inputs=."
            )
        return np.zeros(rows.count, dtype=bool)

    def __str__(self) -> str:
        spans = zip(self.lows, self.highs, self.heights, strict=True)
        shown = (f"{low:.6g} to {high:.6g}: {height:.6g}" for low, high, height in spans)
        return f"{self.name} in steps {{{', '.join(shown)}}}"
