"""Deciding which column an index stands for, when its values alone do not settle that.

An index of subjects is as well explained by a baseline that no two subjects share as by the
subjects' names. Taking the baseline would make it a factor, and then no mean would be adjusted for
it. So a column that the model uses as a number never stands for an index if another column can.

A *recipe* is a small formula in the data's columns, and a *target* is an array that needs one.
"""

import itertools
import math
import re
from collections.abc import Collection, Mapping

import numpy as np

from lsmjax.engine.errors import warn
from lsmjax.formulas.explain import discrete
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.inputs import UnexplainedError
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.model.recipes import Lookup, Recipe

# A covariate with no more values than this may be set by design, as a dose is.
_MOST_DESIGN_LEVELS = 8
_NUMBER_IN_TEXT = re.compile(r"-?\d+(?:\.\d+)?")


def regroup_indices(
    targets: Mapping[str, TargetArray],
    recipes: Mapping[str, Recipe],
    barred_names: Collection[str],
) -> dict[str, Recipe]:
    """Return new recipes, by label, for the indices that were explained by a covariate.

    Args:
        targets: All of a model's arrays, by label.
        recipes: The recipes that were found for them.
        barred_names: Columns, such as the response, that explain nothing.

    Raises:
        UnexplainedError: If a covariate explains an index, and it looks like an accident.
    """
    covariate_names = {name for recipe in recipes.values() for name in recipe.covariates}
    regrouped: dict[str, Recipe] = {}
    for label, recipe in recipes.items():
        target = targets[label]
        is_index = target.as_labels and target.distinct_count > 2 and isinstance(recipe, Lookup)
        if not (is_index and len(recipe.factors) == 1 and recipe.factors[0] in covariate_names):
            continue
        covariate = recipe.factors[0]
        codings = _codings_by_other_columns(target, {*covariate_names, *barred_names})
        if not codings:
            _check_covariate_can_index(label, target, covariate)
        elif not _spells_numbers(target.data, codings[0].names[0], covariate):
            regrouped[label] = codings[0]
            _warn_if_set_by_design(target, covariate, codings[0].names[0])
    return regrouped


def find_row_names(target: TargetArray, unfit_names: Collection[str]) -> Recipe | None:
    """Explain an index that has a level for about every row, by a column that names the rows.

    Failing one column, two factors will do if the rows are all their cells.

    Args:
        target: The index.
        unfit_names: The response, and the columns that the model uses as numbers. One of those
            names the rows only if it counts them off evenly, as a year does.
    """
    data = target.data
    codings = _codings_by_other_columns(target, unfit_names)
    if codings:
        return codings[0]
    for name in filter(data.is_numeric, data.columns):
        lookup = discrete.fit_lookup(target, [name])
        if lookup is not None and _rises_or_falls(target, name) and _is_evenly_spaced(data, name):
            return lookup

    factor_names = [name for name in data.columns if data.is_grouping(name)]
    for pair in itertools.combinations(sorted(factor_names, key=data.preference), 2):
        cell_count = math.prod(len(data.factor(name).observed) for name in pair)
        if cell_count == data.count and set(pair).isdisjoint(unfit_names):
            lookup = discrete.fit_lookup(target, pair)
            if lookup is not None and discrete.is_relabelling(lookup):
                return lookup
    return None


def is_set_by_design(index: TargetArray, name: str) -> bool:
    """Tell whether a covariate is just the amount at each level of an index, as a dose is.

    It must rise or fall with the index, and have few values or evenly spaced ones.
    """
    level_count = len(index.data.factor(name).observed)
    is_regular = level_count <= _MOST_DESIGN_LEVELS or _is_evenly_spaced(index.data, name)
    return is_regular and _rises_or_falls(index, name)


def _codings_by_other_columns(index: TargetArray, unfit_names: Collection[str]) -> list[Lookup]:
    """Return an index as the codes of each matching column of labels, the likeliest first."""
    data = index.data
    names = [
        name
        for name in sorted(data.columns, key=data.preference)
        if name not in unfit_names and data.can_be_factor(name) and not _has_fractions(data, name)
    ]
    return list(filter(discrete.is_relabelling, discrete.fit_lookups(index, names)))


def _has_fractions(data: CandidateColumns, name: str) -> bool:
    return data.columns[name].dtype.kind == "f" and bool((data.numbers(name) % 1).any())


def _rises_or_falls(index: TargetArray, name: str) -> bool:
    """Tell whether a numeric column has one value at each level of an index, in the same order."""
    pairs = np.unique(np.column_stack([index.values, index.data.numbers(name)]), axis=0)
    code_steps, value_steps = np.diff(pairs, axis=0).T
    return bool(code_steps.all() and ((value_steps > 0).all() or (value_steps < 0).all()))


def _is_evenly_spaced(data: CandidateColumns, name: str) -> bool:
    gaps = np.diff(np.unique(data.numbers(name)))
    return len(gaps) > 0 and np.allclose(gaps, gaps[0], rtol=1e-5, atol=0)


def _spells_numbers(data: CandidateColumns, label_name: str, covariate: str) -> bool:
    """Tell whether each label holds the covariate's value, as "Week 12" holds 12."""
    factor = data.factor(label_name)
    number_of_level = np.zeros(len(factor.levels))
    number_of_level[factor.values] = data.numbers(covariate)
    return all(
        float(number_of_level[code])
        in map(float, _NUMBER_IN_TEXT.findall(str(factor.levels[code])))
        for code in factor.observed
    )


def _warn_if_set_by_design(index: TargetArray, covariate: str, group: str) -> None:
    """Warn where a group and a covariate may be one variable, as a dose and its label are."""
    data = index.data
    has_few_levels = len(data.factor(group).observed) <= _MOST_DESIGN_LEVELS
    is_whole = not _has_fractions(data, covariate)
    may_be_label = has_few_levels and is_whole and not data.is_numeric(group)
    if may_be_label and _rises_or_falls(index, covariate):
        warn(
            f"Each level of {group!r} has its own {covariate!r}. They are taken as two variables, "
            f"so means are adjusted to one value of {covariate!r}. If they are one variable, drop "
            f"{group!r} from the data, or pass cov_reduce='{covariate} ~ {group}'."
        )


def _check_covariate_can_index(label: str, index: TargetArray, covariate: str) -> None:
    """Refuse an index that only a covariate explains, unless it may be that covariate's codes."""
    if _rises_or_falls(index, covariate):
        return
    cause = (
        f"it has a level for each value of {covariate!r}, but the model uses {covariate!r} as a "
        "number, and no column names those groups"
    )
    level_count = len(index.data.factor(covariate).observed)
    if level_count > _MOST_DESIGN_LEVELS or _has_fractions(index.data, covariate):
        raise UnexplainedError(
            f"The data do not explain the model's {label}: {cause}. Add the groups to the data as "
            f"a column. If the index does code {covariate!r}, add that column as text.",
            cause=cause,
        )
    warn(
        f"The model's {label} is taken for the codes of {covariate!r}, which is then a factor, and "
        "is not held at its mean. If the index is of groups, add those to the data as a column."
    )
