"""Finding the columns of the data that are functions of one another.

A *recipe* is a small formula in the data's columns. If a model reads both `age` and `age_squared`,
the second is *derived*: a grid must compute it from the first, and not hold it at its own mean. If
the model reads `log_dose` and the data also have `dose`, that is an *alias*, which a user may name.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from lsmjax.formulas.explain import curves, discrete, products
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.model.origins import Alias
from lsmjax.model.recipes import Curve, Lookup, Product, Recipe
from lsmjax.model.rows import Factor, Predictor

# A column that codes an interaction of factors has no more values than -1, 0 and 1.
_MAX_CODING_VALUES = 3
# With fewer rows in a cell, a column could be constant within the cells by chance.
_MIN_ROWS_A_CELL = 3


def find_derived_columns(
    data: CandidateColumns, columns_read: Mapping[str, Predictor], unread_names: Sequence[str]
) -> dict[str, Recipe]:
    """Return the recipe of each column that a model reads and that was made from other columns.

    Args:
        data: The columns.
        columns_read: Those that the model reads, as factors and covariates, in the frame's order.
        unread_names: The others, which can only be the factor behind some dummies.
    """
    derived_columns = _find_dummy_columns(data, columns_read, unread_names)
    # A column that was made from others comes later in a frame, so the last are tried first.
    for name in reversed([name for name in columns_read if name not in derived_columns]):
        sources = {
            source: predictor
            for source, predictor in columns_read.items()
            if source != name and source not in derived_columns
        }
        recipes = _find_derivations(data, name, columns_read[name], sources)
        if recipes:
            derived_columns[name] = recipes[0]
    return derived_columns


def _as_target(data: CandidateColumns, predictor: Predictor) -> TargetArray:
    """Treat a covariate's values, or a factor's codes, as an array that is to be explained."""
    return TargetArray(data, predictor.values, as_labels=isinstance(predictor, Factor))


def _find_derivations(
    data: CandidateColumns, name: str, column: Predictor, sources: Mapping[str, Predictor]
) -> list[Recipe]:
    """Find the recipes that give one of a model's columns from its others.

    Args:
        data: The columns.
        name: The column's name.
        column: The column, as the model reads it.
        sources: The columns that it may have been made from.
    """
    if not sources:
        return []
    target = _as_target(data, column)
    if target.distinct_count == 1:
        return []
    factor_names = [
        source
        for source, predictor in sources.items()
        if isinstance(predictor, Factor) and data.is_grouping(source)
    ]
    if target.as_labels:
        if not data.is_grouping(name):
            return []
        return discrete.find_relabellings(target, factor_names)

    numeric_names = list(filter(data.is_numeric, sources))
    recipes = _find_curves(target, numeric_names)
    if not recipes:
        arrays: dict[Recipe, np.ndarray] = {
            Curve(source): data.numbers(source) for source in numeric_names
        }
        recipes = products.find_product_of_arrays(target, arrays)
    if not recipes and target.distinct_count <= _MAX_CODING_VALUES:
        recipes = _find_interaction_of_factors(target, sources)
    if recipes or target.distinct_count <= 2:
        return recipes
    recipes = products.find_covariate_interactions(target, numeric_names)
    if recipes:
        return recipes
    # A group's mean plus a deviation is a covariate of its own. An interaction is not, however it
    # was scaled, and it shows itself by slopes that differ between the groups.
    lines = products.find_lines_within_levels(target, factor_names, numeric_names)
    return [recipe for recipe in lines if _has_separate_slopes(recipe) or not target.values.all()]


def _has_separate_slopes(lines: Recipe) -> bool:
    return any(isinstance(part, Product) for part in lines.parts)


def _find_interaction_of_factors(
    target: TargetArray, sources: Mapping[str, Predictor]
) -> list[Recipe]:
    """Find the pairs of factors or two-valued columns of whose interaction an array is a column.

    Such a column is a + b f g, with a coding f of one and g of the other. So once some constant is
    taken from its table, that has rank one.
    """
    data = target.data
    names = [
        name
        for name, predictor in sources.items()
        if data.is_grouping(name)
        and (isinstance(predictor, Factor) or len(data.factor(name).observed) == 2)
        and discrete.fit_lookup(target, [name]) is None
    ]
    recipes: list[Recipe] = []
    for pair in itertools.combinations(names, 2):
        cell_count = math.prod(len(data.factor(name).levels) for name in pair)
        if _MIN_ROWS_A_CELL * cell_count > data.count:
            continue
        lookup = discrete.fit_lookup(target, pair)
        if lookup is None or np.isnan(lookup.table).any():
            continue
        levels = np.unique(lookup.table)
        constants = [*levels, levels.mean()]
        if any(np.linalg.matrix_rank(lookup.table - a, rtol=1e-6) == 1 for a in constants):
            recipes.append(lookup)
    return recipes


def _find_curves(target: TargetArray, names: Sequence[str]) -> list[Recipe]:
    """Find one recipe in each of some columns of which an array is a smooth function."""
    simple_curves = curves.find_simple_curves(target, names, curves.SIMPLE_FUNCTIONS)
    # In reverse, so that each column keeps the first of its recipes, which is the simplest.
    simplest = {
        recipe.variables[0]: recipe for recipe in reversed(simple_curves) if recipe.variables
    }
    remaining_names = [name for name in names if name not in simplest]
    return [*simplest.values(), *curves.find_flexible_curves(target, remaining_names)]


def _find_dummy_columns(
    data: CandidateColumns, columns_read: Mapping[str, Predictor], unread_names: Sequence[str]
) -> dict[str, Recipe]:
    """Derive dummy columns from their factor, if the model reads it or two of its dummies."""
    binary_columns = {}
    for name, predictor in columns_read.items():
        if data.columns[name].dtype.kind in "biuf":
            target = _as_target(data, predictor)
            if target.distinct_count == 2:
                binary_columns[name] = target
    if not binary_columns:
        return {}

    factors_read = [
        name
        for name, predictor in columns_read.items()
        if isinstance(predictor, Factor) and name not in binary_columns
    ]
    factor_names = [*factors_read, *sorted(unread_names, key=data.preference)]
    derived_columns: dict[str, Recipe] = {}
    for factor_name in filter(data.is_grouping, factor_names):
        dummies = {}
        for name, target in binary_columns.items():
            if name in derived_columns:
                continue
            lookup = discrete.fit_lookup(target, [factor_name])
            if lookup is not None and discrete.dummy_cell(lookup) is not None:
                dummies[name] = lookup
        levels_with_dummies = set(map(discrete.dummy_cell, dummies.values()))
        if factor_name in columns_read or len(levels_with_dummies) > 1:
            derived_columns |= dummies
    return derived_columns


def find_aliases(
    data: CandidateColumns, predictors: Mapping[str, Predictor], spare_names: Sequence[str]
) -> dict[str, Alias]:
    """Find the columns that determine a predictor, so that a user may name them in its place.

    Args:
        data: The columns.
        predictors: The predictors of the grid.
        spare_names: The columns to try.
    """
    aliases: dict[str, Alias] = {}
    if not spare_names:
        return aliases
    # A baseline in other units also tells the subjects apart, so covariates have the first claim.
    covariates_first = sorted(predictors.items(), key=lambda item: isinstance(item[1], Factor))
    for name, predictor in covariates_first:
        target = _as_target(data, predictor)
        if target.distinct_count == 1:
            continue
        for recipe in _find_alias_recipes(name, target, spare_names):
            read_column = data.factor if recipe.factors else data.covariate
            columns: dict[str, Predictor] = {
                column: read_column(column) for column in recipe.variables
            }
            for column in columns:
                aliases.setdefault(column, Alias(columns, {name: recipe}))

        date_name = data.date_of_part.get(name)
        if date_name is None or date_name in predictors:
            continue
        parts_read = [part for part in predictors if data.date_of_part.get(part) == date_name]
        if len(parts_read) == 1:
            # The date's own name stands for the one part of it that the model reads.
            factor = data.factor(name)
            codes = np.arange(len(factor.levels), dtype=float)
            same_level = Lookup((date_name,), (factor.levels,), codes)
            aliases[date_name] = Alias({date_name: factor}, {name: same_level})
    return aliases


def _find_alias_recipes(name: str, target: TargetArray, spare_names: Sequence[str]) -> list[Recipe]:
    """Find the recipes in some other columns that give the named predictor, held in `target`."""
    data = target.data
    recipes = []
    if not target.as_labels:
        recipes += _find_curves(target, list(filter(data.is_numeric, spare_names)))
    factor_names = list(filter(data.is_grouping, spare_names))
    for lookup in discrete.fit_lookups(target, factor_names):
        is_coding = discrete.is_relabelling(lookup) or discrete.dummy_cell(lookup) is not None
        if is_coding or data.date_of_part.get(name) == lookup.names[0]:
            recipes.append(lookup)
    if target.as_labels:
        recipes += _find_crossed_factors(data, name, factor_names)
    return recipes


def _find_crossed_factors(
    data: CandidateColumns, name: str, factor_names: Sequence[str]
) -> list[Lookup]:
    """Find the pair of factors whose cells are the named factor's levels, if there is just one."""
    if not data.is_grouping(name):
        return []
    factor = data.factor(name)
    coarser_names = []
    for candidate_name in factor_names:
        candidate = data.factor(candidate_name)
        if len(candidate.observed) >= len(factor.observed):
            continue
        if discrete.fit_lookup(_as_target(data, candidate), [name]) is not None:
            coarser_names.append(candidate_name)

    target = _as_target(data, factor)
    pairs = itertools.combinations(coarser_names, 2)
    lookups = (discrete.fit_lookup(target, pair) for pair in pairs)
    crossings = [lookup for lookup in lookups if lookup is not None]
    if len(crossings) == 1:
        return crossings
    return []
