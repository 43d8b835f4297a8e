"""Finding the columns of the usual bases in one covariate: seasonal waves, and B-splines.

A *recipe* is a small formula in the data's columns, and the *target* is the array that it should
give. Candidates are screened on a small sample of the rows before they are tested on all.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.formulas.explain.least_squares import SCREEN_TOLERANCE, fit_sum
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.formulas.splines import b_spline_basis
from lsmjax.model.recipes import Recipe, RowReader

# A full turn in radians or degrees, and the cycles of the clock and the calendar.
_PERIODS = np.array([2 * math.pi, 1, 4, 7, 12, 24, 52, 360, 365, 365.25, 366])
# Each of those periods is tried divided by 1, 2, ..., up to this.
_MAX_HARMONIC = 12
# Splines are tried with up to this many interior knots.
_MAX_KNOTS = 30
# A target with fewer distinct values than this is not taken for a smooth basis function.
_MIN_DISTINCT_VALUES = 5
# Rounding may move a B-spline by this much, above 1 or against its direction.
_SPLINE_TOLERANCE = 1e-6
# The recurrence of a B-spline gathers about the rounding error of a sum of this size.
_SPLINE_SUMMAND_SIZE = 16.0


@dataclasses.dataclass(frozen=True)
class Wave(Recipe):
    """The sine or the cosine of 2 pi x / period, for a covariate x.

    Attributes:
        name: The covariate's name.
        function: "sin" or "cos".
        period: The period, in the covariate's units.
    """

    name: str
    function: str
    period: float

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def values(self, rows: RowReader) -> Array:
        """Evaluate the wave at each row's value of the covariate."""
        x = rows.numbers(self.name)
        return getattr(namespace(x), self.function)(2 * math.pi / self.period * x)

    def __str__(self) -> str:
        return f"{self.function}(2 pi {self.name} / {self.period:.6g})"


@dataclasses.dataclass(frozen=True)
class BSpline(Recipe):
    """One function of a B-spline basis in a covariate. It is undefined beyond the knots.

    Attributes:
        name: The covariate's name.
        knots: All the knots, with the boundary ones repeated.
        degree: The degree of the polynomials.
        column: The function's position in the basis.
    """

    name: str
    knots: tuple[float, ...]
    degree: int
    column: int

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def values(self, rows: RowReader) -> Array:
        """Evaluate the basis at each row's value of the covariate, and take this one column."""
        basis = b_spline_basis(rows.numbers(self.name), np.array(self.knots), self.degree)
        return basis[:, self.column]

    def __str__(self) -> str:
        count = len(self.knots) - self.degree - 1
        return f"B-spline {self.column + 1} of {count} in {self.name}, of degree {self.degree}"


class _SplineBasis(NamedTuple):
    """A whole B-spline basis: its covariate's name, all its knots, and its degree."""

    name: str
    knots: tuple[float, ...]
    degree: int


def _rich_covariates(target: TargetArray, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and screened values of each column with enough values to show a basis."""
    if target.distinct_count < _MIN_DISTINCT_VALUES:
        return
    for name in names:
        x = target.screen.numbers(name)
        if len(np.unique(x)) > _MIN_DISTINCT_VALUES:
            yield name, x


def find_waves(target: TargetArray, names: Sequence[str]) -> list[Recipe]:
    """Find, among some columns, those of which the target is a harmonic of a usual period."""
    if target.magnitude > 1:
        return []
    periods = np.unique(_PERIODS[:, None] / np.arange(1, _MAX_HARMONIC + 1))[::-1]
    y = target.screen.values
    recipes = []
    for name, x in _rich_covariates(target, names):
        angles = 2 * math.pi / periods[:, None] * x
        waves = np.stack([np.sin(angles), np.cos(angles)], axis=1)  # (periods, 2, rows)
        is_close = np.square(waves - y).sum(axis=2) < SCREEN_TOLERANCE * (y @ y)
        # The data cannot show a period of less than twice their spacing.
        spacing = np.diff(np.unique(x)).min()
        matches = np.argwhere(is_close & (periods[:, None] >= 2 * spacing))
        if not len(matches):
            continue
        # The longest period that fits is taken, as a shorter one could only be its alias.
        period_position, function_position = matches[0]
        wave = Wave(name, ("sin", "cos")[function_position], periods[period_position])
        recipe = fit_sum(target, [wave])
        if recipe is not None:
            recipes.append(recipe)
    return recipes


def find_spline(
    target: TargetArray, names: Sequence[str], earlier_recipes: Sequence[Recipe]
) -> list[Recipe]:
    """Find a B-spline that gives the target. The list has one recipe at most.

    Args:
        target: The array.
        names: The numeric columns to try, with knots that are evenly spaced or at quantiles.
        earlier_recipes: Those of other arrays. The bases of their B-splines are tried first.
    """
    if target.values.min() < 0 or target.magnitude > 1 + _SPLINE_TOLERANCE:
        return []
    earlier_bases = dict.fromkeys(
        _SplineBasis(recipe.name, recipe.knots, recipe.degree)
        for recipe in earlier_recipes
        if isinstance(recipe, BSpline)
    )
    y = target.screen.values
    for name, knots, degree in itertools.chain(earlier_bases, _propose_bases(target, names)):
        basis = b_spline_basis(target.screen.numbers(name), np.array(knots), degree)
        is_close = np.square(basis.T - y).sum(axis=1) < SCREEN_TOLERANCE * (y @ y)
        for column in np.flatnonzero(is_close):
            recipe = BSpline(name, knots, degree, int(column))
            if target.matches(recipe, _SPLINE_SUMMAND_SIZE):
                return [recipe]
    return []


def _propose_bases(target: TargetArray, names: Sequence[str]) -> Iterator[_SplineBasis]:
    """Yield the usual bases in each column along which the target has a B-spline's single bump."""
    for name, screened_x in _rich_covariates(target, names):
        if not _rises_then_falls(target.screen.values[np.argsort(screened_x)]):
            continue
        x = np.sort(target.data.numbers(name))
        for degree, interior_count in itertools.product((3, 2, 1), range(_MAX_KNOTS + 1)):
            shares = np.linspace(0, 1, interior_count + 2)
            quantiles = np.interp(shares * (len(x) - 1), np.arange(len(x)), x)
            evenly_spaced = x[0] + shares * (x[-1] - x[0])
            for knots in (quantiles, evenly_spaced):
                yield _SplineBasis(name, tuple(np.pad(knots, degree, "edge").tolist()), degree)


def _rises_then_falls(values: np.ndarray) -> bool:
    changes = np.diff(values)
    peak = values.argmax()
    rises_to_peak = (changes[:peak] >= -_SPLINE_TOLERANCE).all()
    return bool(rises_to_peak and (changes[peak:] <= _SPLINE_TOLERANCE).all())
