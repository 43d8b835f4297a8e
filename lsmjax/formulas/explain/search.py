"""Finding the simplest recipe of each of a model's arrays, and refusing to choose between two.

A *recipe* is a small formula in the data's columns, and a *target* is an array that needs one. The
search makes three rounds over the targets: for simple recipes, for usual ones and for unusual ones.
Recipes that are found early help with the others, as an interaction is a product of two of them.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain import bases, curves, discrete, products
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.model.recipes import Curve, Recipe, Sum

# A column that codes a factor has no more values than -1, 0 and 1.
_MAX_CODING_VALUES = 3


class AmbiguousError(LsmjaxError):
    """Two recipes fit the data, and would differ on a grid."""


def find_recipes(
    data: CandidateColumns,
    targets: Mapping[str, TargetArray],
    namesakes: Mapping[str, str | None],
    barred_names: Collection[str],
    response_name: str | None = None,
    earlier_recipes: Sequence[Recipe] = (),
) -> dict[str, Recipe]:
    """Return the recipe of each array that has one, by label, in the order in which it was found.

    Args:
        data: The columns.
        targets: The arrays, by label.
        namesakes: The column that the model names each array after, if any.
        barred_names: Columns that may explain only an array that is named after them.
        response_name: A column that may not explain even that.
        earlier_recipes: The recipes of the model's other arrays, which were found on other rows.
    """
    allowed_names = [name for name in data.columns if name not in barred_names]
    search = RecipeSearch(data, allowed_names, discrete.DummySets(list(targets.values())))
    if earlier_recipes:
        search.explained_arrays = _evaluate_where_possible(earlier_recipes, targets)
    reusable_recipes = list(search.explained_arrays)
    recipes = {}
    pending = {}
    for label, target in targets.items():
        name = namesakes.get(label)
        recipe = None
        # A dummy or an index is better read as its factor than as what the user's code computes.
        if not target.as_labels and target.distinct_count > _MAX_CODING_VALUES:
            recipe = _first_match(target, target.offered_recipes)
        if recipe is None and name != response_name:
            recipe = _match_namesake(target, name)
        if recipe is None:
            recipe = _first_match(target, reusable_recipes)
        if recipe is not None:
            recipes[label] = recipe
            search.explained_arrays[recipe] = target.values
        elif not _has_lost_its_values(target, name):
            pending[label] = target

    for find in (search.find_simple, search.find_usual, search.find_unusual):
        for label, target in list(pending.items()):
            candidates = find(target)
            if candidates:
                recipes[label] = _choose_unless_offered(search, label, target, candidates)
                search.explained_arrays[recipes[label]] = target.values
                del pending[label]
    for label, target in pending.items():
        recipe = _first_match(target, target.offered_recipes)
        if recipe is not None:
            recipes[label] = recipe
    return recipes


def _choose_unless_offered(
    search: "RecipeSearch", label: str, target: TargetArray, candidates: Sequence[Recipe]
) -> Recipe:
    """Choose among the recipes that fit an array. The user's own settles any ambiguity."""
    try:
        return search.choose(label, candidates)
    except AmbiguousError:
        offered = _first_match(target, target.offered_recipes)
        if offered is None:
            raise
        return offered


def _evaluate_where_possible(
    recipes: Sequence[Recipe], targets: Mapping[str, TargetArray]
) -> dict[Recipe, np.ndarray]:
    """Return the values, in the rows of some arrays, of each recipe that is defined in them all."""
    rows = next(iter(targets.values())).all_rows
    values = {}
    for recipe in recipes:
        is_readable = recipe.variables and rows.data.columns.keys() >= set(recipe.variables)
        if is_readable and not recipe.steps and not recipe.undetermined_rows(rows).any():
            with np.errstate(all="ignore"):
                values[recipe] = np.asarray(recipe.values(rows))
    return {recipe: array for recipe, array in values.items() if np.isfinite(array).all()}


def _first_match(target: TargetArray, recipes: Sequence[Recipe]) -> Recipe | None:
    """Return the first of some recipes that gives an array. Labels cannot vary smoothly."""
    for recipe in recipes:
        is_readable = target.data.columns.keys() >= set(recipe.variables)
        is_smooth_label = target.as_labels and recipe.covariates
        may_apply = not is_smooth_label or recipe in target.offered_recipes
        if is_readable and may_apply and target.matches(recipe):
            return recipe
    return None


def _match_namesake(target: TargetArray, name: str | None) -> Recipe | None:
    """Return the column that an array is named after, if it holds the same values or codes."""
    data = target.data
    if name is None or name not in data.columns or not data.can_be_factor(name):
        return None
    holds_numbers = data.columns[name].dtype.kind in "iuf"
    if holds_numbers:
        is_same = target.matches(Curve(name))
    else:
        is_same = bool((data.codes(name) == target.values).all())
    if not is_same:
        return None
    if holds_numbers and not target.as_labels:
        return Curve(name)
    return discrete.fit_lookup(target, [name])


def _has_lost_its_values(target: TargetArray, name: str | None) -> bool:
    """Tell whether an array is constant, while the column that it is named after varies.

    Then it was overwritten since the fit, or these are not its data, and it must not pass for a
    constant of the model.
    """
    columns = target.data.columns
    return target.distinct_count == 1 and name in columns and columns[name].nunique() > 1


@dataclasses.dataclass(eq=False)
class RecipeSearch:
    """A search for recipes among some columns. Each `find_` method lists those that fit a target.

    Attributes:
        data: The data's columns.
        names: Those of them that recipes may read.
        dummy_sets: All the arrays that are being explained, which are evidence for one another.
        explained_arrays: The recipes that have been chosen so far, each with its array's values.
    """

    data: CandidateColumns
    names: Sequence[str]
    dummy_sets: discrete.DummySets = dataclasses.field(default_factory=discrete.DummySets)
    explained_arrays: dict[Recipe, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def covariate_names(self) -> list[str]:
        """The columns that can be read as numbers."""
        return [name for name in self.names if self.data.is_numeric(name)]

    @property
    def factor_names(self) -> list[str]:
        """The columns that group the rows, and so can be read as factors."""
        return [name for name in self.names if self.data.is_grouping(name)]

    @property
    def names_in_use(self) -> set[str]:
        """The columns that the recipes so far read."""
        return {name for recipe in self.explained_arrays for name in recipe.variables}

    def find_simple(self, target: TargetArray) -> list[Recipe]:
        """Try a constant, a column, and a + b f(x) for a fixed function f such as the log."""
        if target.distinct_count == 1:
            return [Sum(float(target.values[0]))]
        if target.as_labels:
            return []
        if target.distinct_count == 2:
            # A dummy stands for its factor, even if the frame holds the dummy too.
            text_names = [name for name in self.factor_names if not self.data.is_numeric(name)]
            relabellings = discrete.find_relabellings(target, text_names)
            if relabellings:
                return relabellings

        names = self.covariate_names
        recipes = curves.find_equal_columns(target, names)
        if not recipes:
            recipes = curves.find_simple_curves(target, names, [curves.IDENTITY])
        if recipes:
            return recipes
        for functions in (curves.COMMON_FUNCTIONS, curves.RARE_FUNCTIONS):
            recipes = curves.find_simple_curves(target, names, functions)
            if recipes:
                # A curve that needed no fitted numbers outranks any that did.
                return [recipe for recipe in recipes if isinstance(recipe, Curve)] or recipes
        return []

    def find_usual(self, target: TargetArray) -> list[Recipe]:
        """Try in turn a product of arrays, a flexible curve, a basis, and a factor's coding."""
        smooth_names = [] if target.as_labels else self.covariate_names
        return (
            products.find_product_of_arrays(target, self._possible_multiplicands(target))
            or curves.find_flexible_curves(target, smooth_names)
            or bases.find_waves(target, smooth_names)
            or bases.find_spline(target, smooth_names, list(self.explained_arrays))
            or discrete.find_codings(target, self.factor_names, self.dummy_sets)
        )

    def find_unusual(self, target: TargetArray) -> list[Recipe]:
        """Try in turn the other interactions, any function of factors, and step functions."""
        covariate_names = self.covariate_names
        can_be_smooth = not target.as_labels and target.distinct_count > 2
        smooth_names = covariate_names if can_be_smooth else []
        # An interaction of covariates with few values is also a function of their cells, so it is
        # tried before those.
        return (
            products.find_product_of_arrays(target, self._possible_multiplicands(target))
            or products.find_covariate_interactions(target, smooth_names)
            or discrete.find_groupings(
                target, self.factor_names, covariate_names, self.names_in_use, self.dummy_sets
            )
            or products.find_lines_within_levels(target, self.factor_names, smooth_names)
        )

    def _possible_multiplicands(self, target: TargetArray) -> dict[Recipe, np.ndarray]:
        """Return the arrays that a target may be a product of. Labels cannot vary smoothly."""
        return {
            recipe: values
            for recipe, values in self.explained_arrays.items()
            if not (target.as_labels and recipe.covariates)
        }

    def choose(self, label: str, recipes: Sequence[Recipe]) -> Recipe:
        """Choose the first recipe that fits an array, or its equivalent in better columns.

        Args:
            label: What the error calls the array.
            recipes: The recipes that fit it, the likeliest first.

        Raises:
            AmbiguousError: If the columns of some recipe do not determine those of the choice.
        """
        first = recipes[0]
        equivalents = [
            recipe
            for recipe in recipes
            if (type(recipe) is type(first) or recipe.covariates)
            and self._implies(recipe, first)
            and self._implies(first, recipe)
        ]
        names_in_use = self.names_in_use
        best = min(equivalents, key=lambda recipe: self._rank(recipe, names_in_use), default=first)
        for rival in recipes:
            if not self._implies(rival, best):
                raise AmbiguousError(
                    f"The model's {label} fits the data both as {best} and as {rival}, and the two "
                    "differ on the grid. Drop from the data the column that the model did not "
                    "use, or say how the array was made in inputs=."
                )
        return best

    def _rank(
        self, recipe: Recipe, names_in_use: set[str]
    ) -> tuple[int, bool, list[tuple[int, int]]]:
        """Return the key by which equivalent recipes are compared. The least is preferred.

        Fewer new columns come first, then no fitted numbers, and then the preferred columns.
        """
        new_column_count = len(set(recipe.variables) - names_in_use)
        column_ranks = sorted(map(self.data.preference, recipe.variables), reverse=True)
        if recipe.covariates:  # Integers are no better than floats as covariates.
            column_ranks = [(0, position) for _, position in column_ranks]
        return new_column_count, isinstance(recipe, Sum), column_ranks

    def _implies(self, recipe: Recipe, consequence: Recipe) -> bool:
        """Tell whether each column of `consequence` is a function of some column of `recipe`."""
        return all(
            any(_determines(self.data, source, name) for source in recipe.variables)
            for name in consequence.variables
        )


def _determines(data: CandidateColumns, source: str, name: str) -> bool:
    """Tell whether a column is a function of a source: of its levels, or a curve with one turn."""
    if source == name or data.date_of_part.get(name) == source:
        return True
    if data.is_grouping(source):
        if not data.is_grouping(name):
            return False
        codes = TargetArray(data, data.codes(name), as_labels=True)
        return discrete.fit_lookup(codes, [source]) is not None
    if not (data.is_numeric(source) and data.is_numeric(name)):
        return False

    rows = data.shuffled_rows
    rises = np.diff(data.numbers(name)[rows][np.argsort(data.numbers(source)[rows])])
    signs = np.sign(rises[rises != 0])
    is_mostly_sloped = 2 * len(signs) > len(rises)
    turn_count = int((signs[1:] != signs[:-1]).sum())
    return is_mostly_sloped and turn_count <= 1
