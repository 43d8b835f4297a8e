"""From the columns that recipes read to the variables of a grid.

Columns that are functions of one another are one variable, under any of their names.
"""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.formulas.explain import curves, products, tables
from lsmjax.formulas.explain.data import Data, Target
from lsmjax.formulas.explain.search import Search
from lsmjax.model.origins import Alias
from lsmjax.model.recipes import Curve, Lookup, Recipe, Steps, take
from lsmjax.model.rows import Columns, Factor, Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class GridRows:
    """A grid's columns, as recipes read them.

    Attributes:
        follows: The recipe of the values, or the codes, of each column that the grid may lack.
        level_numbers: The number that each level stands for, in numeric columns that are factors.
    """

    columns: Columns
    follows: Mapping[str, Recipe] = dataclasses.field(default_factory=dict)
    level_numbers: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(next(iter(self.columns.values())))

    def numbers(self, name: str) -> Array:
        """A column's values."""
        if name in self.level_numbers:
            return take(self.level_numbers[name], self.codes(name))
        return self.columns[name] if name in self.columns else self.follows[name].values(self)

    def codes(self, name: str) -> Array:
        """The position of each row's level."""
        if name in self.columns:
            return self.columns[name]
        return self.follows[name].values(self).astype(np.int32)


@dataclasses.dataclass(frozen=True, eq=False)
class Variables:
    """The predictors of a grid, and how the other columns that recipes read follow them."""

    predictors: Mapping[str, Predictor]
    follows: Mapping[str, Recipe]
    level_numbers: Mapping[str, np.ndarray]
    aliases: Mapping[str, Alias]


def variables_of(data: Data, recipes: Collection[Recipe], barred: Collection[str]) -> Variables:
    """The variables that some recipes need. No `barred` column is added to them."""
    used = {name for recipe in recipes for name in recipe.variables}
    labels = {name for recipe in recipes for name in recipe.factors}
    smooth = {name for recipe in recipes for name in recipe.covariates}
    read: dict[str, Predictor] = {}
    level_numbers = {}
    for name in (name for name in data.columns if name in used):
        if name in labels:
            read[name] = data.factor(name)
            if data.is_numeric(name):
                level_numbers[name] = np.unique(data.numbers(name))
        elif name in smooth:
            read[name] = data.covariate(name)
        else:
            steps = [steps for recipe in recipes for steps in recipe.steps if steps.name == name]
            read[name], level_numbers[name] = _factor_of_steps(data, name, steps)
    others = [name for name in data.columns if name not in barred and name not in read]
    # The levels of a factor of steps are not those of its column.
    whole = {name: p for name, p in read.items() if name in labels | smooth}
    follows = _follows(data, whole, others)
    added = {name for recipe in follows.values() for name in recipe.factors} - read.keys()
    known = read | {name: data.factor(name) for name in added}
    roots = {name: known[name] for name in data.columns if name in known and name not in follows}
    spare = [name for name in (*others, *follows) if name not in added]
    aliases = _aliases(data, {n: p for n, p in roots.items() if n in whole or n in added}, spare)
    for name in follows:
        alias = aliases.get(name)
        fits = alias is not None and type(alias.predictors[name]) is type(read[name])
        fits = fits and len(aliases[name].predictors) == 1
        aliases[name] = Alias({name: read[name]}, aliases[name].gives if fits else {}, True)
    return Variables(roots, follows, level_numbers, aliases)


def _factor_of_steps(data: Data, name: str, steps: Sequence[Steps]) -> tuple[Factor, np.ndarray]:
    x = data.numbers(name)
    lows = np.unique(np.concatenate([part.lows for part in steps]))
    codes = (np.searchsorted(lows, x, side="right") - 1).astype(np.int32)
    spans = data.columns[name].groupby(codes).agg(["min", "max"])
    ends = zip(spans["min"].tolist(), spans["max"].tolist(), strict=True)
    return Factor(tuple(pd.Interval(low, high, "both") for low, high in ends), codes), lows


def _target(data: Data, predictor: Predictor) -> Target:
    return Target(data, predictor.values, isinstance(predictor, Factor))


def _follows(data: Data, read: Mapping[str, Predictor], others: Sequence[str]) -> dict[str, Recipe]:
    """The columns that are made from other ones. Those come later in a frame, so go first."""
    follows = _dummies(data, read, others)
    for name in reversed([name for name in read if name not in follows]):
        rest = [other for other in read if other != name and other not in follows]
        factors = [other for other in rest if isinstance(read[other], Factor)]
        target, keys = _target(data, read[name]), list(filter(data.is_key, factors))
        if target.distinct == 1 or not rest:
            continue
        if target.as_labels:
            found = _twins(target, keys) if data.is_key(name) else []
        else:
            numeric = [other for other in rest if data.is_numeric(other)]
            found = (
                _curves(target, numeric)
                or products.of_arrays(target, {Curve(n): data.numbers(n) for n in numeric})
                or (products.of_covariates(target, numeric) if target.distinct > 2 else [])
            )
            # A group's mean plus a deviation is a covariate of its own; a dummy's multiple is not.
            if not found and target.distinct > 2 and not target.values.all():
                found = products.within_levels(target, keys, numeric)
        if found:
            follows[name] = found[0]
    return follows


def _curves(target: Target, names: Sequence[str]) -> list[Recipe]:
    """A recipe in each column of which the array is a smooth function."""
    found = curves.simple(target, names, (curves.PLAIN, *curves.COMMON, *curves.RARE))
    first = {recipe.variables[0]: recipe for recipe in reversed(found) if recipe.variables}
    return [*first.values(), *curves.intricate(target, [n for n in names if n not in first])]


def _twins(target: Target, keys: Sequence[str]) -> list[Recipe]:
    found = (tables.lookup(target, [key]) for key in keys)
    return [table for table in found if table is not None and tables.is_relabelling(table)]


def _dummies(data: Data, read: Mapping[str, Predictor], others: Sequence[str]) -> dict[str, Recipe]:
    """Dummies follow their factor, if the model reads it or another dummy of it."""
    binary = {
        name: _target(data, p)
        for name, p in read.items()
        if data.columns[name].dtype.kind in "biuf"
    }
    binary = {name: target for name, target in binary.items() if target.distinct == 2}
    follows: dict[str, Recipe] = {}
    factors = [name for name, p in read.items() if isinstance(p, Factor) and name not in binary]
    for key in filter(
        data.is_key, [*factors, *sorted(others, key=data.preference)] if binary else ()
    ):
        found = {n: tables.lookup(t, [key]) for n, t in binary.items() if n not in follows}
        dummies = {n: t for n, t in found.items() if t and tables.lone_cell(t) is not None}
        cells = {tables.lone_cell(table) for table in dummies.values()}
        if key in read or len(cells) > 1:
            follows |= dummies
    return follows


def _aliases(data: Data, roots: Mapping[str, Predictor], spare: Sequence[str]) -> dict[str, Alias]:
    search = Search(data, spare)
    aliases: dict[str, Alias] = {}
    for name, predictor in roots.items() if spare else ():
        target = _target(data, predictor)
        if target.distinct == 1:
            continue
        found = [] if target.as_labels else _curves(target, search.covariates)
        codings = [table for key in search.keys if (table := tables.lookup(target, [key]))]
        found += [
            table
            for table in codings
            if tables.is_relabelling(table)
            or tables.lone_cell(table) is not None
            or data.parts.get(name) == table.names[0]
        ]
        found += _crossings(data, name, search.keys) if target.as_labels else []
        for recipe in found:
            columns: dict[str, Predictor] = {
                other: data.factor(other) if recipe.factors else data.covariate(other)
                for other in recipe.variables
            }
            for other in columns:
                aliases.setdefault(other, Alias(columns, {name: recipe}))
        if name in data.parts and sum(data.parts.get(n) == data.parts[name] for n in roots) == 1:
            # The date's own name stands for the one part of it that the model reads.
            date, factor = data.parts[name], data.factor(name)
            same = Lookup((date,), (factor.levels,), np.arange(len(factor.levels), dtype=float))
            aliases |= {} if date in roots else {date: Alias({date: factor}, {name: same})}
    return aliases


def _crossings(data: Data, name: str, keys: Sequence[str]) -> list[Recipe]:
    """The pair of factors whose cells are a factor's levels, if there is just one."""
    if not data.is_key(name):
        return []
    target, count = _target(data, data.factor(name)), len(data.factor(name).observed)
    coarser = [
        key
        for key in keys
        if len(data.factor(key).observed) < count
        and tables.lookup(_target(data, data.factor(key)), [name])
    ]
    found = [t for pair in itertools.combinations(coarser, 2) if (t := tables.lookup(target, pair))]
    return [*found] if len(found) == 1 else []
