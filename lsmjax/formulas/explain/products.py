"""Finding recipes in several variables, which are the columns of interactions.

A *recipe* is a small formula in the data's columns, and the *target* is the array that it should
give. Candidates are *screened* together on a small sample of the rows, and the few that pass are
tested on all.
"""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.formulas.explain.curves import COMMON_FUNCTIONS, IDENTITY
from lsmjax.formulas.explain.least_squares import (
    SCREEN_TOLERANCE,
    fit_sum,
    unit_curves,
    unit_vector,
)
from lsmjax.formulas.explain.target import RowSample, TargetArray
from lsmjax.model.recipes import (
    AmbiguousRecipe,
    Curve,
    Lookup,
    Product,
    Recipe,
    ScalarFunction,
    Sum,
)

# The functions of a covariate that are tried within an interaction.
_FUNCTIONS = (IDENTITY, *COMMON_FUNCTIONS, ScalarFunction("(1 / {}^2)", (("power", -2.0),)))
# More candidates than this pass a screen only when it has no power.
_MAX_TESTED = 32
# A column that codes an interaction of factors has no more values than -1, 0 and 1.
_MAX_CODING_VALUES = 3


def find_product_of_arrays(
    target: TargetArray, explained_arrays: Mapping[Recipe, np.ndarray]
) -> list[Recipe]:
    """Find two arrays, given by their recipes, whose product is the target. One pair suffices."""
    return list(itertools.islice(_products_of_arrays(target, explained_arrays), 1))


def _products_of_arrays(
    target: TargetArray, explained_arrays: Mapping[Recipe, np.ndarray]
) -> Iterator[Product]:
    """Yield each product of two arrays that is the target, the square of one included."""
    # An array that is zero where the target is largest cannot be a part of it.
    peak_row = np.abs(target.values).argmax()
    recipes = [
        recipe
        for recipe, values in explained_arrays.items()
        if (values[peak_row] or not target.magnitude) and recipe.variables
    ]
    y = target.screen.values
    arrays = np.array([explained_arrays[recipe][target.screen.rows] for recipe in recipes])
    arrays = arrays.reshape(-1, len(y))
    # Entry (i, j) is the squared distance of the product of arrays i and j from the target.
    distances = arrays**2 @ (arrays**2).T - 2 * (arrays * y) @ arrays.T + y @ y
    for i, j in np.argwhere(np.triu(distances <= SCREEN_TOLERANCE * (y @ y))):
        product = Product((recipes[i], recipes[j]))
        if target.matches(product, summand_size=4 * target.magnitude):
            yield product


def find_disguised_interactions(
    targets: Mapping[str, TargetArray], recipes: Mapping[str, Recipe]
) -> dict[str, Recipe]:
    """Find the arrays that could also be interactions, which an empty cell has disguised.

    Without rows in some cell, an interaction's column can be all zero, or equal another column.

    Args:
        targets: All of a model's arrays, by label.
        recipes: The recipe that was found for each.

    Returns:
        For each such array, its recipe with the interactions as rivals. The rows of a grid at which
        they disagree then count as undetermined.
    """
    codings = {
        label: target
        for label, target in targets.items()
        if not target.as_labels and target.distinct_count <= _MAX_CODING_VALUES
    }
    # Two sums stand for an array, so that equal arrays are found without comparing all pairs.
    fingerprints = {
        label: (target.values.sum(), target.values @ np.arange(len(target.values)))
        for label, target in codings.items()
    }
    fingerprint_counts = collections.Counter(fingerprints.values())

    doubted_recipes: dict[str, Recipe] = {}
    for label, target in codings.items():
        is_repeated = fingerprint_counts[fingerprints[label]] > 1
        is_zero = not target.magnitude
        if not (is_repeated or is_zero):
            continue
        arrays = {recipes[coding_label]: coding.values for coding_label, coding in codings.items()}
        rivals = tuple(filter(_crosses_variables, _products_of_arrays(target, arrays)))
        if rivals:
            doubted_recipes[label] = AmbiguousRecipe(recipes[label], rivals)
    return doubted_recipes


def _crosses_variables(product: Product) -> bool:
    """Tell whether a product's two parts read different columns, as an interaction's do."""
    first, second = product.multiplicands
    return set(first.variables).isdisjoint(second.variables)


def find_covariate_interactions(target: TargetArray, names: Sequence[str]) -> list[Recipe]:
    """Find the recipes a + b f + c g + d f g, for simple curves f and g of two named covariates."""
    for functions in ([IDENTITY], _FUNCTIONS):
        curves, values = unit_curves(target.screen, names, functions)
        positions = _screen_pairs(values, unit_vector(target.screen.values))
        pairs = [(curves[i], curves[j]) for i, j in positions if curves[i].name != curves[j].name]
        recipes = []
        for pair in pairs[:_MAX_TESTED]:
            recipe = fit_sum(target, [Product(pair)], spare_points=3)
            if recipe is None:
                recipe = fit_sum(target, [*pair, Product(pair)], spare_points=3)
            if recipe is not None:
                recipes.append(recipe)
        if recipes:
            return recipes
    return []


def _screen_pairs(curves: np.ndarray, y: np.ndarray) -> Iterator[tuple[int, int]]:
    """Find the pairs of curves (f, g) for which 1, f, g and h = f g fit y nearly exactly.

    All the regressions are done at once, by Gram-Schmidt on inner products. With g' what is left of
    g beside f, and h' what is left of h beside 1, f and g', the residual sum of squares is

        1 - (y.f)^2 - (y.g')^2 / (g'.g') - (y.h')^2 / (h'.h').

    Args:
        curves: The curves' values, of shape (curves, rows), each centred and of length 1.
        y: The target, centred and of length 1.

    Returns:
        The positions of f and g in each pair, the best fit first.
    """
    i, j = np.triu_indices(len(curves), 1)
    f_g = (curves @ curves.T)[i, j]
    third_moments = curves**2 @ curves.T
    h_f = third_moments[i, j]
    h_g = third_moments[j, i]
    y_curves = curves @ y
    y_f = y_curves[i]
    # Below, g and h are what is left of them: the g' and h' of the formula.
    g_g = 1 - f_g**2
    with np.errstate(all="ignore"):
        y_g = y_curves[j] - f_g * y_f
        h_along_g = h_g - f_g * h_f
        h_h = (curves**2 @ (curves**2).T)[i, j] - f_g**2 / len(y) - h_f**2 - h_along_g**2 / g_g
        y_h = ((curves * y) @ curves.T)[i, j] - h_f * y_f - h_along_g * y_g / g_g
        residual_squares = 1 - y_f**2 - y_g**2 / g_g - np.where(h_h > 0, y_h**2 / h_h, 0)
    passed = np.flatnonzero((residual_squares < SCREEN_TOLERANCE) & (g_g > SCREEN_TOLERANCE))
    passed = passed[np.argsort(residual_squares[passed])]
    return zip(i[passed], j[passed], strict=True)


def find_lines_within_levels(
    target: TargetArray, factor_names: Sequence[str], covariate_names: Sequence[str]
) -> list[Recipe]:
    """Find the recipes a + b f whose a and b depend on a factor's level, for a simple curve f.

    Each factor gives one recipe at most, and those of factors with fewer levels come first.
    """
    curves, values = unit_curves(target.screen, covariate_names, _FUNCTIONS)
    recipes = []
    for factor_name in factor_names:
        candidates = _screen_within_levels(target.screen, factor_name, curves, values)
        # With many levels, the small sample has too few rows in each to rule much out.
        if len(candidates) > len(_FUNCTIONS) and len(target.samples) > 1:
            sample = target.fitting_sample
            names = list(dict.fromkeys(curve.name for curve in candidates))
            sample_curves, sample_values = unit_curves(sample, names, _FUNCTIONS)
            candidates = _screen_within_levels(sample, factor_name, sample_curves, sample_values)
        for curve in candidates[:_MAX_TESTED]:
            recipe = _fit_lines(target, factor_name, curve)
            if recipe is not None:
                recipes.append(recipe)
                break
    return sorted(recipes, key=lambda recipe: len(target.data.factor(recipe.factors[0]).observed))


def _screen_within_levels(
    sample: RowSample, factor_name: str, curves: Sequence[Curve], values: np.ndarray
) -> list[Curve]:
    """Keep the curves in which the target is nearly a straight line within each level of a factor.

    Args:
        sample: Some rows, with the target's values.
        factor_name: The factor.
        curves: The curves.
        values: Their values in the sample, of shape (curves, rows).
    """
    codes = sample.codes(factor_name)
    order = np.argsort(codes)
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    sizes = np.diff(starts, append=len(codes))

    def sum_by_level(sorted_values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(sorted_values, starts, axis=1)

    def centre_by_level(row_values: np.ndarray) -> np.ndarray:
        sorted_values = row_values[:, order]
        return sorted_values - np.repeat(sum_by_level(sorted_values) / sizes, sizes, axis=1)

    y = centre_by_level(unit_vector(sample.values)[None])
    f = centre_by_level(values)
    explained_squares = sum_by_level(y * f) ** 2 / np.maximum(sum_by_level(f * f), 1e-20)
    is_close = (y**2).sum() - explained_squares.sum(axis=1) < SCREEN_TOLERANCE
    return [curve for curve, close in zip(curves, is_close, strict=True) if close]


class _LevelLines(NamedTuple):
    """One line for each level of a factor. A level without rows has an intercept of NaN."""

    intercepts: np.ndarray
    slopes: np.ndarray


def _fit_lines(target: TargetArray, factor_name: str, curve: Curve) -> Recipe | None:
    """Write the target as a line in a curve within each level of a factor, if it is one exactly."""
    factor = target.data.factor(factor_name)
    levels = (factor.levels,)
    with np.errstate(all="ignore"):
        f = np.asarray(curve.values(target.all_rows))
        sizes = np.bincount(factor.values, minlength=len(factor.levels))
        for intercepts, slopes in _propose_lines(f, target.values, factor.values, sizes):
            largest_product = np.abs(slopes).max() * np.abs(f).max()
            summand_size = float(np.nanmax(np.abs(intercepts)) + largest_product)
            rounding_error = target.rounding_error([curve.name]) * summand_size
            intercepts[np.abs(intercepts) <= rounding_error] = 0

            terms: list[tuple[float, Recipe]]
            if np.ptp(slopes):
                slope_table = Lookup((factor_name,), levels, np.where(sizes > 0, slopes, np.nan))
                terms = [(1.0, Product((slope_table, curve)))]
            else:
                terms = [(float(slopes[0]), curve)]
            if np.nan_to_num(intercepts).any():
                terms.append((1.0, Lookup((factor_name,), levels, intercepts)))
            recipe = Sum(0.0, tuple(terms))
            if target.matches(recipe, summand_size):
                return recipe
    return None


def _propose_lines(
    f: np.ndarray, y: np.ndarray, codes: np.ndarray, sizes: np.ndarray
) -> list[_LevelLines]:
    """Regress y on f within levels, with a common slope and then with separate slopes.

    Each is proposed only if the data have enough points to refute it.

    Args:
        f: The curve's value in each row.
        y: The target's value in each row.
        codes: Each row's level.
        sizes: The number of rows at each level.
    """

    def sum_by_level(values: np.ndarray) -> np.ndarray:
        return np.bincount(codes, weights=values, minlength=len(sizes))

    f_means = sum_by_level(f) / sizes
    y_means = sum_by_level(y) / sizes
    f_centred = f - f_means[codes]
    y_centred = y - y_means[codes]
    cross_products = sum_by_level(f_centred * y_centred)
    f_squares = sum_by_level(f_centred**2)

    # Two points lie on a line whatever they are, so a level with a slope needs three. It has three
    # if the square of f is no line in f, and so leaves a residual when regressed on f.
    fourth_powers = sum_by_level(f_centred**4)
    residual = fourth_powers - f_squares**2 / sizes - sum_by_level(f_centred**3) ** 2 / f_squares
    has_three_points = residual > 1e-9 * fourth_powers
    is_zero = sum_by_level(np.abs(y)) == 0

    proposed_slopes = []
    # Each level's first point only sets its intercept. Its second and third test a common slope.
    testing_points = np.count_nonzero(f_squares > 0) + has_three_points.sum()
    if testing_points > 3:
        proposed_slopes.append(np.full(len(sizes), cross_products.sum() / f_squares.sum()))
    if (has_three_points | is_zero).all() and len(y) >= 2 * has_three_points.sum() + 3:
        is_flat = is_zero | (sum_by_level(y_centred**2) <= 1e-24 * sum_by_level(y**2))
        proposed_slopes.append(np.where(is_flat, 0, cross_products / f_squares))
    return [_LevelLines(y_means - slopes * f_means, slopes) for slopes in proposed_slopes]
