"""Finding the simplest recipe of each array, and refusing to choose between two."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain import bases, curves, products, tables
from lsmjax.formulas.explain.data import Data, Target
from lsmjax.model.recipes import Curve, Recipe, Sum

Finder = Callable[[Target], list[Recipe]]


class AmbiguousError(LsmjaxError):
    """Two recipes that fit the data, and would differ on a grid."""


@dataclasses.dataclass(eq=False)
class Search:
    """A search among some columns of the data.

    Attributes:
        arrays: All that are being explained; they are evidence for one another.
        found: The recipes so far, with their values.
    """

    data: Data
    names: Sequence[str]
    arrays: tables.Dummies = dataclasses.field(default_factory=tables.Dummies)
    found: dict[Recipe, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def covariates(self) -> list[str]:
        """The columns that can be read as numbers."""
        return [name for name in self.names if self.data.is_numeric(name)]

    @property
    def keys(self) -> list[str]:
        """The columns that can be read as labels."""
        return [name for name in self.names if self.data.is_key(name)]

    @property
    def in_use(self) -> set[str]:
        """The columns of the recipes so far."""
        return {name for recipe in self.found for name in recipe.variables}

    def as_named(self, target: Target, name: str | None) -> Recipe | None:
        """The column that the array is named after, if it holds the same values or codes."""
        data = self.data
        if name is None or name not in data.columns or not data.can_label(name):
            return None
        numeric = data.columns[name].dtype.kind in "iuf"
        if not (
            target.matches(Curve(name)) if numeric else (data.codes(name) == target.values).all()
        ):
            return None
        return Curve(name) if numeric and not target.as_labels else tables.lookup(target, [name])

    def plain(self, target: Target) -> list[Recipe]:
        """A constant, a column, or an affine function of a simple form of one."""
        if target.distinct == 1:
            return [Sum(float(target.values[0]))]
        if target.as_labels:
            return []
        if target.distinct == 2:
            # A dummy stands for its factor, even if the frame holds the dummy too.
            text = [key for key in self.keys if not self.data.is_numeric(key)]
            found = (tables.lookup(target, [key]) for key in text)
            if codes := [t for t in found if t is not None and tables.is_relabelling(t)]:
                return list(codes)
        names = self.covariates
        found_curves = curves.columns(target, names) or curves.simple(target, names, [curves.PLAIN])
        for forms in (curves.COMMON, curves.RARE):
            found_curves = found_curves or _unrivalled(curves.simple(target, names, forms))
        return found_curves

    def usual(self, target: Target) -> list[Recipe]:
        """A product of arrays, a bent curve, a column of a basis, or a factor's coding."""
        smooth = [] if target.as_labels else self.covariates
        return (
            products.of_arrays(target, self._factors_for(target))
            or curves.intricate(target, smooth)
            or bases.waves(target, smooth)
            or bases.splines(target, smooth, list(self.found))
            or tables.codings(target, self.keys, self.arrays)
        )

    def unusual(self, target: Target) -> list[Recipe]:
        """Any other function of factors, a step function, or an interaction."""
        names = self.covariates
        # An interaction of covariates with few values is also a function of their cells.
        smooth = [] if target.as_labels or target.distinct < 3 else names
        return (
            products.of_arrays(target, self._factors_for(target))
            or products.of_covariates(target, smooth)
            or tables.groupings(target, self.keys, names, self.in_use, self.arrays)
            or products.within_levels(target, self.keys, smooth)
        )

    def _factors_for(self, target: Target) -> dict[Recipe, np.ndarray]:
        return {r: v for r, v in self.found.items() if not (target.as_labels and r.covariates)}

    def choose(self, label: str, recipes: Sequence[Recipe]) -> Recipe:
        """The first recipe, or its equal in better columns; any other must say no more."""
        in_use, first = self.in_use, recipes[0]
        equals = [r for r in recipes if type(r) is type(first) or r.covariates]
        equals = [r for r in equals if self._implies(r, first) and self._implies(first, r)]

        def preference(recipe: Recipe) -> tuple[int, bool, list[tuple[int, int]]]:
            ranks = sorted(map(self.data.preference, recipe.variables), reverse=True)
            ranks = [(0, place) for _, place in ranks] if recipe.covariates else ranks
            return len(set(recipe.variables) - in_use), isinstance(recipe, Sum), ranks

        best = min(equals or [first], key=preference)
        for rival in recipes:
            if not self._implies(rival, best):
                raise AmbiguousError(
                    f"The model's {label} fits the data both as {best} and as {rival}, and the two "
                    "differ on the grid. Drop from the data the column that the model did not "
                    "use, or say how the array was made in inputs=."
                )
        return best

    def _implies(self, one: Recipe, other: Recipe) -> bool:
        """Whether the columns of one recipe determine those of another."""
        return all(
            any(determines(self.data, source, name) for source in one.variables)
            for name in other.variables
        )


def determines(data: Data, source: str, name: str) -> bool:
    """Whether a column is a function of another: of its levels, or a curve with one turn."""
    if source == name or data.parts.get(name) == source:
        return True
    if data.is_key(source):
        codes = data.codes(name) if data.is_key(name) else None
        return codes is not None and tables.lookup(Target(data, codes, True), [source]) is not None
    if not (data.is_numeric(source) and data.is_numeric(name)):
        return False
    rises = np.diff(
        data.numbers(name)[data.shuffled][np.argsort(data.numbers(source)[data.shuffled])]
    )
    signs = np.sign(rises[rises != 0])
    return 2 * len(signs) > len(rises) and int((signs[1:] != signs[:-1]).sum()) <= 1


def _unrivalled(recipes: list[Recipe]) -> list[Recipe]:
    """The curves with no numbers fitted, if there are any."""
    return [recipe for recipe in recipes if isinstance(recipe, Curve)] or recipes


def find_recipes(
    data: Data,
    targets: Mapping[str, Target],
    names: Mapping[str, str | None],
    barred: Collection[str],
    response: str | None = None,
) -> Iterator[tuple[str, Recipe]]:
    """The recipe of each array that has one. Simple ones come first, and help with the others.

    Args:
        data: The columns.
        targets: The arrays, by label.
        names: The name that the model gave each, if any.
        barred: Columns that explain only an array that is named after them.
        response: One that explains nothing.
    """
    allowed = [name for name in data.columns if name not in barred]
    search, pending = Search(data, allowed, tables.Dummies(list(targets.values()))), dict(targets)
    for label, target in targets.items():
        name = names.get(label)
        if name != response and (recipe := search.as_named(target, name)) is not None:
            search.found[recipe] = target.values
            del pending[label]
            yield label, recipe
        elif target.distinct == 1 and name in data.columns and data.columns[name].nunique() > 1:
            # It was overwritten since the fit, or these are not its data.
            del pending[label]
    finders: tuple[Finder, ...] = (search.plain, search.usual, search.unusual)
    for finder in finders:
        for label, target in list(pending.items()):
            if recipes := finder(target):
                recipe = search.choose(label, recipes)
                search.found[recipe] = target.values
                del pending[label]
                yield label, recipe
