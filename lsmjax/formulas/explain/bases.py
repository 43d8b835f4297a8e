"""Columns of the usual bases in one covariate: seasonal waves, and B-splines."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.formulas.explain.curves import UNEXPLAINED, fitted_sum
from lsmjax.formulas.explain.data import Target
from lsmjax.formulas.splines import b_splines
from lsmjax.model.recipes import Reader, Recipe

_PERIODS = np.array([2 * math.pi, 1, 4, 7, 12, 24, 52, 360, 365, 365.25, 366])
_MOST_HARMONICS, _MOST_KNOTS, _FEWEST_VALUES = 12, 30, 5


@dataclasses.dataclass(frozen=True)
class Wave(Recipe):
    """The sine or the cosine of a covariate."""

    name: str
    function: str
    period: float

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def values(self, rows: Reader) -> Array:
        x = rows.numbers(self.name)
        return getattr(namespace(x), self.function)(2 * math.pi / self.period * x)

    def __str__(self) -> str:
        return f"{self.function}(2 pi {self.name} / {self.period:.6g})"


@dataclasses.dataclass(frozen=True)
class BSpline(Recipe):
    """One function of a basis. It is undefined beyond the knots."""

    name: str
    knots: tuple[float, ...]
    degree: int
    column: int

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def values(self, rows: Reader) -> Array:
        return b_splines(rows.numbers(self.name), np.array(self.knots), self.degree)[:, self.column]

    def __str__(self) -> str:
        count = len(self.knots) - self.degree - 1
        return f"B-spline {self.column + 1} of {count} in {self.name}, of degree {self.degree}"


def _functions_of(target: Target, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The covariates that could have made a smooth array, with their values in the sample."""
    for name in names if target.distinct >= _FEWEST_VALUES else ():
        x = target.sample.numbers(name)
        if len(np.unique(x)) > _FEWEST_VALUES:
            yield name, x


def waves(target: Target, names: Sequence[str]) -> list[Recipe]:
    """The array is a harmonic of a calendar's period, or of the turn."""
    periods = np.unique(_PERIODS[:, None] / np.arange(1, _MOST_HARMONICS + 1))[::-1]
    found, y = [], target.sample.values
    for name, x in _functions_of(target, names) if target.size <= 1 else ():
        angles = 2 * math.pi / periods[:, None] * x
        sines, cosines, gap = np.sin(angles), np.cos(angles), np.diff(np.unique(x)).min()
        # The longest period that fits; a shorter one could only be its alias.
        close = np.square(np.stack([sines, cosines], 1) - y).sum(axis=2) < UNEXPLAINED * (y @ y)
        for place, is_cosine in np.argwhere(close & (periods[:, None] >= 2 * gap))[:1]:
            found.append(
                fitted_sum(target, [Wave(name, "cos" if is_cosine else "sin", periods[place])])
            )
    return [recipe for recipe in found if recipe is not None]


def splines(target: Target, names: Sequence[str], known: Sequence[Recipe]) -> list[Recipe]:
    """The array is a B-spline with evenly spaced knots or quantiles, or with another array's."""
    if target.values.min() < 0 or target.size > 1 + 1e-6:
        return []
    used = [(r.name, r.knots, r.degree) for r in known if isinstance(r, BSpline)]
    y = target.sample.values
    bumps = (
        name for name, x in _functions_of(target, names) if _rises_then_falls(y[np.argsort(x)])
    )
    new = (basis for name in bumps for basis in _bases(name, target.data.numbers(name)))
    for name, knots, degree in itertools.chain(dict.fromkeys(used), new):
        basis = b_splines(target.sample.numbers(name), np.array(knots), degree)
        for column in np.flatnonzero(np.square(basis.T - y).sum(axis=1) < UNEXPLAINED * (y @ y)):
            if target.matches(recipe := BSpline(name, knots, degree, int(column)), 16.0):
                return [recipe]
    return []


def _rises_then_falls(values: np.ndarray) -> bool:
    steps, top = np.diff(values), values.argmax()
    return bool((steps[:top] >= -1e-6).all() and (steps[top:] <= 1e-6).all())


def _bases(name: str, x: np.ndarray) -> Iterator[tuple[str, tuple[float, ...], int]]:
    x = np.sort(x)
    for degree, count in itertools.product((3, 2, 1), range(_MOST_KNOTS + 1)):
        shares = np.linspace(0, 1, count + 2)
        quantiles = np.interp(shares * (len(x) - 1), np.arange(len(x)), x)
        for knots in (quantiles, x[0] + shares * (x[-1] - x[0])):
            yield name, tuple(np.pad(knots, degree, "edge").tolist()), degree
