"""Which factors are nested in which, as found in the data and the terms, or as the user declares.

Cities are nested in states: each city, the child, occurs in just one state, its parent. Most
combinations of the two do not exist, and means must average only over those that do.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from lsmjax.engine.errors import LsmjaxError, unknown
from lsmjax.grid.levels import as_list
from lsmjax.model.rows import Factor, Rows

# For each nested factor, all the factors that it is nested in.
Nesting = dict[str, tuple[str, ...]]
# About this many rows are enough to show that nearly any two factors are not nested.
_SCREENED_ROWS = 64


def _factors_of(rows: Rows) -> dict[str, Factor]:
    return {name: p for name, p in rows.predictors.items() if isinstance(p, Factor)}


def nested_in_data(rows: Rows, allow_twins: bool = False) -> dict[str, set[str]]:
    """Return the parents of each factor whose every level meets just one level of a coarser factor.

    Args:
        rows: The rows of the data.
        allow_twins: Whether, of two factors that match one to one, the earlier counts as nested in
            the later.
    """
    factors = _factors_of(rows)
    level_counts = {name: len(factor.observed) for name, factor in factors.items()}
    fewest_levels = min(level_counts.values(), default=0)
    parents: dict[str, set[str]] = {}
    for child_position, child in enumerate(factors):
        if level_counts[child] == fewest_levels and not allow_twins:
            continue
        for parent_position, parent in enumerate(factors):
            is_finer = level_counts[child] > level_counts[parent]
            is_earlier_twin = (
                allow_twins
                and level_counts[child] == level_counts[parent]
                and child_position < parent_position
            )
            could_be_parent = level_counts[parent] > 1 and (is_finer or is_earlier_twin)
            if could_be_parent and _determines(factors[child], factors[parent]):
                parents.setdefault(child, set()).add(parent)
    return parents


def _determines(child: Factor, parent: Factor) -> bool:
    """Tell whether rows that share a level of the child always share a level of the parent."""
    sample_stride = max(1, len(child.values) // _SCREENED_ROWS)
    for stride in (sample_stride, 1):
        child_codes = child.values[::stride]
        parent_codes = parent.values[::stride]
        parent_of_level = np.empty(len(child.levels), dtype=parent.values.dtype)
        parent_of_level[child_codes] = parent_codes
        if (parent_of_level[child_codes] != parent_codes).any():
            return False
    return True


def detect_nesting(rows: Rows, terms: list[frozenset[str]] | None) -> Nesting:
    """Find the factors that are nested in the data, or in the model, as B is in `A + A:B`.

    Args:
        rows: The rows of the data.
        terms: The variables in each of the model's terms, or None if those are not known.
    """
    parents = nested_in_data(rows)
    factors = _factors_of(rows)
    # For each factor, the variables that stand beside it in every term that it enters.
    companions: dict[str, frozenset[str]] = {}
    for term in terms or ():
        for name in term.intersection(factors):
            companions[name] = companions.get(name, term) & term
    for child, child_companions in companions.items():
        for parent in child_companions.intersection(factors):
            enters_without_child = child not in companions[parent]
            is_nested_the_other_way = child in parents.get(parent, ())
            if enters_without_child and not is_nested_the_other_way:
                parents.setdefault(child, set()).add(parent)
    return with_ancestors(parents, factors)


def declared_nesting(nesting: object, rows: Rows) -> Nesting:
    """Read `nesting=`: a dict from each nested factor to its parents, or False for none."""
    if nesting is False:
        return {}
    if not isinstance(nesting, Mapping):
        raise LsmjaxError(
            "nesting must be a dict such as {'city': 'state'}, or False for none; got "
            f"{nesting!r}."
        )
    factors = _factors_of(rows)
    parents = {child: as_list(names) for child, names in nesting.items()}
    parent_names = [parent for names in parents.values() for parent in names]
    for name in (*parents, *parent_names):
        if not isinstance(name, str) or name not in factors:
            raise unknown("factor", name, factors)
    return with_ancestors(parents, factors)


def with_ancestors(parents: Mapping[str, Iterable[str]], order: Iterable[str]) -> Nesting:
    """Extend each factor's parents by their own parents, and so on. A circle is an error.

    Args:
        parents: The direct parents of each nested factor.
        order: The model's order of the factors, in which the ancestors are listed.
    """
    nesting = {}
    for child, direct_parents in parents.items():
        ancestors = set()
        pending = list(direct_parents)
        while pending:
            name = pending.pop()
            if name not in ancestors:
                ancestors.add(name)
                pending += parents.get(name, ())
        if child in ancestors:
            raise LsmjaxError(
                f"The nesting of {child!r} runs in a circle. Declare it with nesting=, giving "
                "each nested factor its coarser parents only."
            )
        if ancestors:
            nesting[child] = tuple(name for name in order if name in ancestors)
    return nesting
