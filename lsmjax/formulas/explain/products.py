"""Recipes in several variables: interactions."""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lsmjax.formulas.explain.curves import COMMON, PLAIN, UNEXPLAINED, features, fitted_sum, unit
from lsmjax.formulas.explain.data import Sample, Target
from lsmjax.model.recipes import Curve, Form, Lookup, Product, Recipe, Rivalled, Sum

_FORMS = (PLAIN, *COMMON, Form("(1 / {}^2)", (("power", -2.0),)))
# More candidates than this pass a screen only when it has no power.
_MOST_VERIFIED = 32


def of_arrays(target: Target, known: Mapping[Recipe, np.ndarray]) -> list[Recipe]:
    """The array is the product of two that are already explained, and have these values."""
    return list(itertools.islice(_products(target, known), 1))


def _products(target: Target, known: Mapping[Recipe, np.ndarray]) -> Iterator[Product]:
    y, peak = target.sample.values, np.abs(target.values).argmax()
    recipes = [
        r for r, values in known.items() if (values[peak] or not target.size) and r.variables
    ]
    values = np.array([known[recipe][target.sample.rows] for recipe in recipes]).reshape(-1, len(y))
    # The squared distance of each product from the array.
    distance = values**2 @ (values**2).T - 2 * (values * y) @ values.T + y @ y
    for i, j in np.argwhere(np.triu(distance <= UNEXPLAINED * (y @ y))):
        product = Product((recipes[i], recipes[j]))
        if target.matches(product, 4 * target.size):
            yield product


def aliased(targets: Mapping[str, Target], found: Mapping[str, Recipe]) -> dict[str, Recipe]:
    """Doubt the arrays that an empty cell may have disguised.

    Without rows in some cell, an interaction's column can be all zero, or equal another column.
    """
    numbers = {label: t for label, t in targets.items() if not t.as_labels and t.distinct <= 3}
    sums = {
        label: (t.values.sum(), t.values @ np.arange(len(t.values))) for label, t in numbers.items()
    }
    repeats, doubted = collections.Counter(sums.values()), {}
    for label, target in numbers.items():
        if repeats[sums[label]] == 1 and target.size:
            continue
        products = _products(target, {found[other]: t.values for other, t in numbers.items()})
        rivals = [
            p
            for p in products
            if set(p.multiplicands[0].variables).isdisjoint(p.multiplicands[1].variables)
        ]
        if rivals:
            doubted[label] = Rivalled(found[label], tuple(rivals))
    return dict(doubted)


def of_covariates(target: Target, names: Sequence[str]) -> list[Recipe]:
    """The array is a + b f + c g + d f g, for simple curves f and g of two covariates."""
    for forms in ([PLAIN], _FORMS):
        curves, f = features(target.sample, names, forms)
        y, count = unit(target.sample.values), target.sample.count
        i, j = np.triu_indices(len(curves), 1)
        gram, skew, linear = f @ f.T, f**2 @ f.T, f @ y
        # Take out f, then g, then what is left of f g; each is a step of Gram and Schmidt.
        r, left = gram[i, j], 1 - gram[i, j] ** 2
        with np.errstate(all="ignore"):
            along, bend = linear[j] - r * linear[i], skew[j, i] - r * skew[i, j]
            length = (f**2 @ (f**2).T)[i, j] - r**2 / count - skew[i, j] ** 2 - bend**2 / left
            cross = ((f * y) @ f.T)[i, j] - skew[i, j] * linear[i] - bend * along / left
            rest = 1 - linear[i] ** 2 - along**2 / left - np.where(length > 0, cross**2 / length, 0)
        passed = np.flatnonzero((rest < UNEXPLAINED) & (left > UNEXPLAINED))
        pairs = [(curves[i[k]], curves[j[k]]) for k in passed[np.argsort(rest[passed])]]
        pairs = [(one, other) for one, other in pairs if one.name != other.name]
        fits = (
            fitted_sum(target, [Product(pair)], 3) or fitted_sum(target, [*pair, Product(pair)], 3)
            for pair in pairs[:_MOST_VERIFIED]
        )
        if found := [recipe for recipe in fits if recipe is not None]:
            return found
    return []


def within_levels(target: Target, keys: Sequence[str], names: Sequence[str]) -> list[Recipe]:
    """The array is an affine function of a simple curve in each level of a factor."""
    found = []
    curves, values = features(target.sample, names, _FORMS)
    for key in keys:
        passed = [
            c for c, fits in zip(curves, _screen(target.sample, key, values), strict=True) if fits
        ]
        if len(passed) > len(_FORMS) and len(target.stages) > 1:
            rows = target.stages[1]
            again, more = features(rows, list(dict.fromkeys(c.name for c in passed)), _FORMS)
            passed = [c for c, fits in zip(again, _screen(rows, key, more), strict=True) if fits]
        fits = (_lines(target, key, curve) for curve in passed[:_MOST_VERIFIED])
        found.append(next((recipe for recipe in fits if recipe is not None), None))
    recipes = [recipe for recipe in found if recipe is not None]
    return sorted(recipes, key=lambda recipe: len(target.data.factor(recipe.factors[0]).observed))


def _screen(rows: Sample, key: str, f: np.ndarray) -> np.ndarray:
    """Whether a line in each of some curves fits the array within every level."""
    codes = rows.codes(key)
    order = np.argsort(codes)
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    sizes = np.diff(starts, append=len(codes))

    def centred(values: np.ndarray) -> np.ndarray:
        values = values[:, order]
        return values - np.repeat(np.add.reduceat(values, starts, axis=1) / sizes, sizes, axis=1)

    y, f = centred(unit(rows.values)[None]), centred(f)
    cross, square = (np.add.reduceat(a * f, starts, axis=1) for a in (y, f))
    return (y**2).sum() - (cross**2 / np.maximum(square, 1e-20)).sum(axis=1) < UNEXPLAINED


def _lines(target: Target, key: str, curve: Curve) -> Recipe | None:
    levels, codes, y = target.data.factor(key).levels, target.data.codes(key), target.values
    with np.errstate(all="ignore"):
        f = np.asarray(curve.values(target.whole))

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(codes, values, len(levels))

        sizes = total(np.ones(len(y)))
        centre, mean = total(f) / sizes, total(y) / sizes
        apart = f - centre[codes]
        cross, square = total(apart * (y - mean[codes])), total(apart**2)
        # Two points lie on a line whatever they are, so a level with a slope needs three.
        curvature = total(apart**4) - square**2 / sizes - total(apart**3) ** 2 / square
        shown, zero = curvature > 1e-9 * total(apart**4), total(np.abs(y)) == 0
        options = []
        if np.count_nonzero(square > 0) + shown.sum() > 3:
            options.append(np.full(len(levels), cross.sum() / square.sum()))
        if (shown | zero).all() and len(y) >= 2 * shown.sum() + 3:
            flat = zero | (total((y - mean[codes]) ** 2) <= 1e-24 * total(y**2))
            options.append(np.where(flat, 0, cross / square))
        for slopes in options:
            shifts = mean - slopes * centre
            cancelled = float(np.nanmax(np.abs(shifts)) + np.abs(slopes).max() * np.abs(f).max())
            shifts[np.abs(shifts) <= target.rounding([curve.name]) * cancelled] = 0
            by_level = Lookup((key,), (levels,), np.where(sizes > 0, slopes, np.nan))
            terms: list[tuple[float, Recipe]] = [(1.0, Product((by_level, curve)))]
            terms = terms if np.ptp(slopes) else [(float(slopes[0]), curve)]
            if np.nan_to_num(shifts).any():
                terms.append((1.0, Lookup((key,), (levels,), shifts)))
            if target.matches(recipe := Sum(0.0, tuple(terms)), cancelled):
                return recipe
    return None
