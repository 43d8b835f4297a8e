"""The least-squares steps that the searches for smooth recipes share.

A *recipe* is a small formula in the data's columns, and the *target* is the array that it should
give. A search first *screens* many curves at once, by their correlation with the target in a small
sample of rows. The few that pass get their coefficients fitted, and are then tested on every row.
"""

from collections.abc import Sequence

import numpy as np

from lsmjax.formulas.explain.target import RowSample, TargetArray
from lsmjax.model.recipes import Curve, Recipe, ScalarFunction, Sum

# A screen passes whatever leaves less than this share of the target's sum of squares.
SCREEN_TOLERANCE = 1e-6
# Recipes count as collinear if a singular value is below this share of the largest.
_RANK_TOLERANCE = 1e-9


def unit_vector(values: np.ndarray) -> np.ndarray:
    """Centre some values and scale them to length 1, so that a dot product is a correlation."""
    centred = values - values.mean()
    return centred / np.linalg.norm(centred)


def unit_curves(
    sample: RowSample, names: Sequence[str], functions: Sequence[ScalarFunction]
) -> tuple[list[Curve], np.ndarray]:
    """Apply each of some functions to each of some numeric columns, in a sample of rows.

    Returns:
        The curves that are defined and vary in the sample. Then their values, of shape (curves,
        rows), each centred and scaled to length 1.
    """
    x = np.array([sample.numbers(name) for name in names]).reshape(len(names), sample.count)
    with np.errstate(all="ignore"):
        values = np.concatenate([np.asarray(function(x)) for function in functions])
        values = values - values.mean(axis=1, keepdims=True)
        values /= np.linalg.norm(values, axis=1, keepdims=True)
    column_varies = np.ptp(x, axis=1) > 0
    is_usable = np.isfinite(values).all(axis=1) & np.tile(column_varies, len(functions))
    curves = (Curve(name, function) for function in functions for name in names)
    usable_curves = [curve for curve, usable in zip(curves, is_usable, strict=True) if usable]
    return usable_curves, values[is_usable]


def fit_sum(target: TargetArray, parts: Sequence[Recipe], spare_points: int = 1) -> Recipe | None:
    """Write the target as a constant plus multiples of some recipes, if it is such a sum exactly.

    Args:
        target: The array.
        parts: The recipes.
        spare_points: How many more distinct points than free coefficients the data must have, so
            that the fit is no coincidence. A constant of 0, or a multiple of 0 or ±1, is not free.
    """
    sample = target.fitting_sample
    with np.errstate(all="ignore"):
        design = np.column_stack([part.values(sample) for part in parts])
        centres = design.mean(axis=0)
        spreads = design.std(axis=0)
    if not (np.isfinite(spreads) & (spreads > 0)).all():
        return None
    mean = sample.values.mean()
    scaled_slopes, _, rank, _ = np.linalg.lstsq(
        (design - centres) / spreads, sample.values - mean, rcond=_RANK_TOLERANCE
    )
    if rank < len(parts):
        return None
    slopes = scaled_slopes / spreads
    fitted_coefficients = np.array([mean - centres @ slopes, *slopes])

    part_sizes = np.array([1.0, *np.abs(design).max(axis=0)])
    summand_size = float(np.abs(fitted_coefficients) @ part_sizes)
    names = [name for part in parts for name in part.variables]
    rounding_error = target.rounding_error(names) * summand_size
    round_coefficients = _round_off(fitted_coefficients, part_sizes, rounding_error)

    # One irregular combination of the columns tells the design's distinct rows apart.
    point_count = len(np.unique(design @ np.sqrt(np.arange(2, len(parts) + 2))))
    for coefficients in (round_coefficients, fitted_coefficients):
        free_count = int(coefficients[0] != 0) + int((~np.isin(coefficients[1:], (-1, 0, 1))).sum())
        recipe = _make_sum(coefficients, parts)
        if point_count >= free_count + spare_points and target.matches(recipe, summand_size):
            return recipe
    return None


def _round_off(coefficients: np.ndarray, part_sizes: np.ndarray, tolerance: float) -> np.ndarray:
    """Set coefficients to 0, and slopes to ±1, where that changes a sum by at most `tolerance`.

    Args:
        coefficients: The constant, and then the slopes.
        part_sizes: The largest absolute value of what each multiplies.
        tolerance: The sum's rounding error.
    """
    rounded = np.where(np.abs(coefficients) * part_sizes <= tolerance, 0, coefficients)
    slopes = coefficients[1:]
    is_unit_slope = np.abs(np.abs(slopes) - 1) * part_sizes[1:] <= tolerance
    rounded[1:] = np.where(is_unit_slope, np.sign(slopes), rounded[1:])
    return rounded


def _make_sum(coefficients: np.ndarray, parts: Sequence[Recipe]) -> Recipe:
    """Return the sum with this constant and these slopes, or just a part if the sum is no more."""
    constant, *slopes = coefficients.tolist()
    terms = tuple((slope, part) for slope, part in zip(slopes, parts, strict=True) if slope)
    if not constant and len(terms) == 1:
        ((slope, part),) = terms
        if slope == 1:
            return part
    return Sum(constant, terms)
