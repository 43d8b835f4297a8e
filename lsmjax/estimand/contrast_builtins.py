"""The built-in families of contrasts, under their names in emmeans.

Each takes the levels of one by-group and returns that group's contrasts. Its keywords are options
that users pass to `contrast`, so their names are public. `reverse=True` changes each sign.
"""

import dataclasses
import itertools
import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np

from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.options import check_entries
from lsmjax.estimand.contrast_coefficients import ContrastSet, GroupLevels, read_number_per_level
from lsmjax.grid.levels import as_list, find_levels
from lsmjax.model.untidy import warn_of_alphabetical_order

DEGREE_NAMES = ("linear", "quadratic", "cubic", "quartic", "quintic")
# A polynomial contrast beyond this degree is called "degree 5" and so on.
_MAX_NAMED_CONTRAST_DEGREE = 4
# The weights of effects that come from the data: each by-group's own, or those of all together.
FREQUENCY_WEIGHTINGS = ("cells", "proportional")


def _differences(
    levels: GroupLevels, first: np.ndarray, second: np.ndarray, reverse: bool = False
) -> ContrastSet:
    """Return differences of pairs of levels, named "A - B" and, as ratios, "A / B".

    Args:
        levels: The levels of the by-group.
        first: The position of the level that each difference adds.
        second: The position of the level that each difference subtracts.
        reverse: Whether to exchange the two.
    """
    if reverse:
        return _differences(levels, second, first)
    pairs = list(zip(first.tolist(), second.tolist(), strict=True))
    level_names = levels.names
    names = [f"{level_names[i]} - {level_names[j]}" for i, j in pairs]
    ratio_names = None
    if levels.ratio_names:
        level_names = levels.ratio_names
        ratio_names = [f"{level_names[i]} / {level_names[j]}" for i, j in pairs]
    return ContrastSet(names, pairs=(first, second), ratio_names=ratio_names)


def _versus_control(levels: GroupLevels, control: int, reverse: bool) -> ContrastSet:
    """Subtract the level at the position `control` from each other level."""
    positions = np.arange(len(levels))
    treatments = positions[positions != control]
    return _differences(levels, treatments, np.full(len(treatments), control), reverse)


def _identity_matrix(levels: GroupLevels) -> np.ndarray:
    """Return the identity matrix of the levels, or refuse if it would be too large."""
    check_entries(len(levels) ** 2, "The contrast coefficients")
    return np.eye(len(levels))


def pairwise(levels: GroupLevels, reverse: bool = False) -> ContrastSet:
    """Compare all pairs of levels: A - B, A - C, B - C; or reversed, B - A, C - A, C - B."""
    positions = np.arange(len(levels))
    if reverse:
        first, second = np.nonzero(positions[:, None] > positions)
    else:
        first, second = np.nonzero(positions[:, None] < positions)
    return _differences(levels, first, second)


def revpairwise(levels: GroupLevels) -> ContrastSet:
    """Compare all pairs of levels, the later less the earlier: B - A, C - A, C - B."""
    return pairwise(levels, reverse=True)


def consec(levels: GroupLevels, reverse: bool = False) -> ContrastSet:
    """Subtract from each level the one before it."""
    warn_of_alphabetical_order(levels.variable, levels.values)
    return _differences(levels, np.arange(1, len(levels)), np.arange(len(levels) - 1), reverse)


def trt_vs_ctrl(levels: GroupLevels, ref: Any = None, reverse: bool = False) -> ContrastSet:
    """Subtract a control, or the mean of several controls, from each other level.

    Args:
        levels: The levels of the by-group.
        ref: The label of the control, or of several. By default it is the model's reference level.
        reverse: Whether to subtract each level from the control instead.
    """
    control_labels = [levels.values[levels.control]]
    if ref is not None:
        control_labels = as_list(ref)
    controls = np.unique(find_levels(levels.variable, control_labels, levels.values))
    if not len(controls):
        raise LsmjaxError("ref is empty. Give the label of the control, or of several.")
    if len(controls) == 1:
        return _versus_control(levels, controls[0], reverse)

    treatments = np.setdiff1d(np.arange(len(levels)), controls)
    coefs = _identity_matrix(levels)[treatments]
    coefs[:, controls] = -1 / len(controls)
    mean_name = f"avg({','.join(levels.names[control] for control in controls)})"
    sides = [(levels.names[treatment], mean_name) for treatment in treatments]
    if reverse:
        coefs = -coefs
        sides = [(right, left) for left, right in sides]
    names = [f"{left} - {right}" for left, right in sides]
    ratio_names = [f"{left} / {right}" for left, right in sides]
    return ContrastSet(names, coefs, ratio_names=ratio_names)


def trt_vs_first(levels: GroupLevels, reverse: bool = False) -> ContrastSet:
    """Subtract the first level from each other level."""
    return _versus_control(levels, 0, reverse)


def trt_vs_last(levels: GroupLevels, reverse: bool = False) -> ContrastSet:
    """Subtract the last level from each other level."""
    return _versus_control(levels, len(levels) - 1, reverse)


def eff(levels: GroupLevels, weights: Any = None) -> ContrastSet:
    """Subtract from each level the mean of all the levels, weighted by any `weights`."""
    return _effects(levels, weights, np.ones_like(_identity_matrix(levels)))


def del_eff(levels: GroupLevels, weights: Any = None) -> ContrastSet:
    """Subtract from each level the mean of the other levels, weighted by any `weights`."""
    return _effects(levels, weights, 1 - _identity_matrix(levels))


def _effects(levels: GroupLevels, weights: Any, is_in_mean: np.ndarray) -> ContrastSet:
    """Subtract from each level a weighted mean of levels.

    Args:
        levels: The levels of the by-group. They hold the frequencies, if `weights` asks for those.
        weights: None, "equal", one of `FREQUENCY_WEIGHTINGS`, or a number for each level.
        is_in_mean: A square matrix with 1 at (i, j) if level j is in the mean for level i, else 0.
    """
    if isinstance(weights, str):
        choose("weights of a contrast", weights, ("equal", *FREQUENCY_WEIGHTINGS))
    mean_weights = is_in_mean
    remark = None
    if levels.frequencies is not None:
        mean_weights = is_in_mean * levels.frequencies
        remark = f"Effects are measured from a mean with {weights} weights"
    elif weights is not None and not isinstance(weights, str):
        level_weights = read_number_per_level(weights, levels, "weights", ignore_other_levels=True)
        mean_weights = is_in_mean * level_weights
        remark = "Effects are measured from a mean with the weights given"
    if (mean_weights < 0).any() or not mean_weights.any(axis=1).all():
        raise LsmjaxError(
            f"The weights of {levels.variable} must not be negative, and each mean that an effect "
            "is measured from needs one that is positive."
        )
    coefs = _identity_matrix(levels) - mean_weights / mean_weights.sum(axis=1, keepdims=True)
    return ContrastSet([f"{name} effect" for name in levels.names], coefs, remark=remark)


def identity(levels: GroupLevels) -> ContrastSet:
    """Leave each level as it is, so that `scale=` and `offset=` can be applied to it."""
    return ContrastSet(list(levels.names), _identity_matrix(levels))


def mean_chg(levels: GroupLevels, reverse: bool = False) -> ContrastSet:
    """At each cut between levels, subtract the earlier levels' mean from the later levels'."""
    warn_of_alphabetical_order(levels.variable, levels.values)
    is_before = np.cumsum(_identity_matrix(levels), axis=0)[:-1]
    is_after = 1 - is_before
    coefs = is_after / is_after.sum(axis=1)[:, None] - is_before / is_before.sum(axis=1)[:, None]
    if reverse:
        coefs = -coefs
    names = [f"{before}|{after}" for before, after in itertools.pairwise(levels.names)]
    return ContrastSet(names, coefs)


def helmert(levels: GroupLevels) -> ContrastSet:
    """Compare each level with those before it, in whole numbers: (-1, 1, 0), (-1, -1, 2)."""
    warn_of_alphabetical_order(levels.variable, levels.values)
    indicators = _identity_matrix(levels)
    earlier_counts = np.arange(1, len(levels))[:, None]
    coefs = indicators[1:] * earlier_counts - np.cumsum(indicators, axis=0)[:-1]
    return ContrastSet([f"{name} vs earlier" for name in levels.names[1:]], coefs)


def poly(levels: GroupLevels, max_degree: int = 6, scores: Any = None) -> ContrastSet:
    """Return orthogonal polynomial contrasts.

    Args:
        levels: The levels of the by-group.
        max_degree: The highest degree, if the levels allow so many.
        scores: The position of each level; each contrast then has length 1. By default the levels
            are equally spaced, with a gap for each that is excluded, and the coefficients are
            whole numbers.
    """
    read_max_degree(max_degree)
    if scores is not None:
        points = read_number_per_level(scores, levels, "scores", ignore_other_levels=True)
    elif levels.is_included is not None:
        points = np.flatnonzero(levels.is_included)
    else:
        points = np.arange(len(levels))
    follows_level_order = (np.diff(points) > 0).all()
    if follows_level_order:
        warn_of_alphabetical_order(levels.variable, levels.values)
    if len(np.unique(points)) < len(points):
        raise LsmjaxError("scores must all differ. Give one position for each level.")

    degree = min(max_degree, len(levels) - 1)
    polynomials = _orthogonal_polynomials([Fraction(point) for point in points.tolist()], degree)
    names = [_polynomial_name(power) for power in range(1, degree + 1)]
    if scores is not None:
        coefs = np.array([_as_floats_within_one(polynomial) for polynomial in polynomials])
        return ContrastSet(names, coefs / np.linalg.norm(coefs, axis=1, keepdims=True))
    coefs = np.array([_as_whole_numbers(polynomial) for polynomial in polynomials], dtype=float)
    return ContrastSet(names, coefs, remark=_uneven_spacing_remark(levels, points))


def opoly(levels: GroupLevels, max_degree: int = 6, scores: Any = None) -> ContrastSet:
    """Return the orthogonal polynomial contrasts of `poly`, each scaled to length 1."""
    return scale_to_unit_length(poly(levels, max_degree, scores))


def scale_to_unit_length(contrasts: ContrastSet) -> ContrastSet:
    """Scale each contrast so that its squared coefficients sum to 1, unless they are all 0."""
    if contrasts.coefs is None:
        remark = "Differences are divided by sqrt(2), to have length 1"
        return dataclasses.replace(contrasts, multiplier=math.sqrt(0.5), remark=remark)
    lengths = np.linalg.norm(contrasts.coefs, axis=1, keepdims=True)
    return dataclasses.replace(contrasts, coefs=contrasts.coefs / np.where(lengths, lengths, 1))


def read_max_degree(degree: object) -> int:
    """Return the option `max_degree=` as an int, or refuse it unless it is a positive integer."""
    if isinstance(degree, bool) or not isinstance(degree, numbers.Integral) or int(degree) < 1:
        raise LsmjaxError(f"max_degree must be a whole number of at least 1, not {degree!r}.")
    return int(degree)


def _polynomial_name(degree: int) -> str:
    if degree <= _MAX_NAMED_CONTRAST_DEGREE:
        return DEGREE_NAMES[degree - 1]
    return f"degree {degree}"


def _uneven_spacing_remark(levels: GroupLevels, points: np.ndarray) -> str | None:
    """Return a remark if the levels are numbers that are not spaced like the `points` assumed."""
    if not all(isinstance(value, numbers.Real) for value in levels.values):
        return None
    steps = np.diff(np.array(levels.values, dtype=float)) / np.diff(points)
    if np.allclose(steps, steps[0], atol=0):
        return None
    return f"poly takes the levels of {levels.variable} as equally spaced; see its scores="


def _orthogonal_polynomials(points: list[Fraction], degree: int) -> list[list[Fraction]]:
    """Return the values at `points` of the orthogonal polynomials of degree 1 up to `degree`.

    This is the three-term recurrence, in exact arithmetic: each polynomial is x times the last one,
    less its projections on the last two.
    """
    polynomials = [[Fraction(1)] * len(points)]
    for _ in range(degree):
        polynomial = [x * value for x, value in zip(points, polynomials[-1], strict=True)]
        for earlier in polynomials[-2:]:
            projection = _inner_product(polynomial, earlier) / _inner_product(earlier, earlier)
            polynomial = [
                value - projection * earlier_value
                for value, earlier_value in zip(polynomial, earlier, strict=True)
            ]
        polynomials.append(polynomial)
    return polynomials[1:]


def _inner_product(left: list[Fraction], right: list[Fraction]) -> Fraction:
    return Fraction(sum(x * y for x, y in zip(left, right, strict=True)))


def _as_floats_within_one(values: list[Fraction]) -> list[float]:
    """Divide by the largest absolute value while still exact, so that no float overflows."""
    largest = max(map(abs, values))
    return [float(value / largest) for value in values]


def _as_whole_numbers(values: list[Fraction]) -> list[int]:
    """Return the smallest whole numbers that are in the same proportions as the values."""
    common_denominator = math.lcm(*(value.denominator for value in values))
    numerators = [int(value * common_denominator) for value in values]
    common_divisor = math.gcd(*numerators)
    return [numerator // common_divisor for numerator in numerators]
