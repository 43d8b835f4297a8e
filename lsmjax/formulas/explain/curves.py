"""Recipes that vary smoothly with one covariate."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lsmjax.formulas.explain.data import Sample, Target
from lsmjax.model.recipes import Curve, Form, Recipe, Sum, shifted

PLAIN = Form()
LOG = Form("log({})", (("log", 0.0),))
COMMON = (
    LOG,
    Form("sqrt({})", (("power", 0.5),)),
    Form("{}^2", (("power", 2.0),)),
    Form("(1 / {})", (("reciprocal", 0.0),)),
)
RARE = (
    Form("log({} + 1)", (("add", 1.0), ("log", 0.0))),
    Form("{}^3", (("power", 3.0),)),
    Form("exp({})", (("exp", 0.0),)),
    Form("logit({})", (("logit", 0.0),)),
    Form("logit({} / 100)", (("multiply", 0.01), ("logit", 0.0))),
    Form("asinh({})", (("arcsinh", 0.0),)),
    Form("asin(sqrt({}))", (("power", 0.5), ("arcsin", 0.0))),
)
_HIGHEST_DEGREE = 5
# A screen passes whatever leaves less than this share of the array's variance.
UNEXPLAINED = 1e-6


def features(
    sample: Sample, names: Sequence[str], forms: Sequence[Form]
) -> tuple[list[Curve], np.ndarray]:
    """The curves that are defined and vary in a sample, and their values, standardised."""
    x = np.array([sample.numbers(name) for name in names]).reshape(len(names), sample.count)
    with np.errstate(all="ignore"):
        values = np.concatenate([np.asarray(form(x)) for form in forms])
        values = values - values.mean(axis=1, keepdims=True)
        values /= np.linalg.norm(values, axis=1, keepdims=True)
    kept = np.isfinite(values).all(axis=1) & np.tile(np.ptp(x, axis=1) > 0, len(forms))
    curves = (Curve(name, form) for form in forms for name in names)
    return [curve for curve, keep in zip(curves, kept, strict=True) if keep], values[kept]


def unit(values: np.ndarray) -> np.ndarray:
    """Values less their mean, scaled to length 1."""
    centred = values - values.mean()
    return centred / np.linalg.norm(centred)


def fitted_sum(target: Target, parts: Sequence[Recipe], spare: int = 1) -> Recipe | None:
    """The array as a constant plus multiples of some recipes, if it is one.

    The data must hold `spare` more distinct points than there are free numbers in the sum.
    """
    rows = target.stages[:2][-1]
    with np.errstate(all="ignore"):
        design = np.column_stack([part.values(rows) for part in parts])
        centre, spread = design.mean(axis=0), design.std(axis=0)
    if not (np.isfinite(spread) & (spread > 0)).all():
        return None
    mean = rows.values.mean()
    scaled, _, rank, _ = np.linalg.lstsq((design - centre) / spread, rows.values - mean, 1e-9)
    slopes = scaled / spread
    found = np.array([mean - centre @ slopes, *slopes])
    sizes = np.array([1.0, *np.abs(design).max(axis=0)])
    cancelled = float(np.abs(found) @ sizes)
    near = target.rounding(name for part in parts for name in part.variables) * cancelled
    neat = np.where(np.abs(found) * sizes <= near, 0, found)
    neat[1:] = np.where(np.abs(np.abs(slopes) - 1) * sizes[1:] <= near, np.sign(slopes), neat[1:])
    points = len(np.unique(design @ np.sqrt(np.arange(2, len(parts) + 2))))
    for numbers in (neat, found) if rank == len(parts) else ():
        free = int(numbers[0] != 0) + int((~np.isin(numbers[1:], (-1, 0, 1))).sum())
        terms = tuple((float(m), part) for m, part in zip(numbers[1:], parts, strict=True) if m)
        bare = not numbers[0] and [multiple for multiple, _ in terms] == [1]
        recipe = terms[0][1] if bare else Sum(float(numbers[0]), terms)
        if points >= free + spare and target.matches(recipe, cancelled):
            return recipe
    return None


def columns(target: Target, names: Sequence[str]) -> list[Recipe]:
    """The array is a column."""
    return [Curve(name) for name in names if target.matches(Curve(name))]


def simple(target: Target, names: Sequence[str], forms: Sequence[Form]) -> list[Recipe]:
    """The array is an affine function of one of these forms of a column."""
    curves, values = features(target.sample, names, forms)
    close = 1 - (values @ unit(target.sample.values)) ** 2 < UNEXPLAINED
    found = []
    for curve in (curve for curve, passed in zip(curves, close, strict=True) if passed):
        # Any curve passes through two points, but nobody bends an indicator.
        indicator = curve.form == PLAIN and _is_indicator(target.sample.numbers(curve.name))
        recipe = fitted_sum(target, [curve], spare=0 if indicator else 1)
        coded = target.distinct == 2 and (
            _is_indicator(target.sample.values) or (curve.form != PLAIN and recipe is not curve)
        )
        if recipe is not None and (indicator or not coded):
            found.append(recipe)
    return found


def _is_indicator(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def intricate(target: Target, names: Sequence[str]) -> list[Recipe]:
    """The array is a polynomial in a column or its log, or a curve of it with one parameter."""
    found = []
    for name in names if target.distinct > 2 else ():
        x = target.sample.numbers(name)
        order = np.argsort(x)
        rises = np.diff(target.sample.values[order])
        signs = np.sign(rises[np.abs(rises) > 4 * target.rounding([name]) * target.size])
        turns = int((signs[1:] != signs[:-1]).sum())
        if turns >= _HIGHEST_DEGREE or not np.ptp(x):
            continue
        candidates = _candidates(target, name, x, turns)
        recipes = (fitted_sum(target, parts, spare) for parts, spare in candidates)
        found.append(next((recipe for recipe in recipes if recipe is not None), None))
    return [recipe for recipe in found if recipe is not None]


def _candidates(
    target: Target, name: str, x: np.ndarray, turns: int
) -> Iterator[tuple[list[Curve], int]]:
    """Lists of curves, the simplest first, each with the spare points that it needs."""
    bases = [PLAIN, LOG] if x.min() > 0 else [PLAIN]
    y, every = target.sample.values, target.data.numbers(name)
    for base in bases:
        yield _powers(name, base, every, 2), 2
    for family, grid in _families(x) if not turns else ():
        yield from (([Curve(name, family(p))], 3) for p in _best(family, grid, x, y))
    if turns < 2 and (knot := _knot(x, y)) is not None:
        steps = (("add", -knot), ("power", 2.0), ("power", 0.5))
        bend = Form(f"abs({shifted('{}', -knot)})", steps)
        yield [Curve(name), Curve(name, bend)], 3
    for degree in range(3, _HIGHEST_DEGREE + 1):
        yield from ((_powers(name, base, every, degree), 2) for base in bases)


def _powers(name: str, base: Form, x: np.ndarray, degree: int) -> list[Curve]:
    with np.errstate(all="ignore"):
        centre = float(np.mean(base(x)))
    inner, steps = f"({shifted(base.template, -centre)})", (*base.steps, ("add", -centre))
    higher = (Form(f"{inner}^{k}", (*steps, ("power", float(k)))) for k in range(2, degree + 1))
    return [Curve(name, form) for form in (Form(inner, steps), *higher)]


def _families(x: np.ndarray) -> Iterator[tuple[Callable[[float], Form], np.ndarray]]:
    """Curves with one parameter, each with values of it to start from."""
    low, span, symmetric = float(x.min()), float(np.ptp(x)), np.linspace(-1, 1, 40)
    offsets = span * np.geomspace(1e-9, 1e3, 80) - low
    if low >= 0:
        yield lambda p: Form(f"{{}}^{p:.6g}", (("power", p),)), 4 * symmetric
    for outer in COMMON[:2] + COMMON[3:]:
        yield functools.partial(_moved, outer), offsets
    rates = 30 * symmetric**3 / span
    yield lambda p: Form(f"exp({p:.6g} * {{}})", (("multiply", p), ("exp", 0.0))), rates


def _moved(outer: Form, by: float) -> Form:
    inner = shifted("{}", by) if "({})" in outer.template else f"({shifted('{}', by)})"
    return Form(outer.template.format(inner), (("add", by), *outer.steps))


def _best(
    family: Callable[[float], Form], grid: np.ndarray, x: np.ndarray, y: np.ndarray
) -> Iterator[float]:
    """The parameter with which a family fits best, if it fits well: rounded, then as found."""
    y = unit(y)

    def residual(parameter: float) -> np.ndarray:
        curve = unit(np.asarray(family(parameter)(x)))
        return np.nan_to_num(y - (curve @ y) * curve, nan=1.0)

    with np.errstate(all="ignore"):
        place = int(np.argmin([np.square(residual(p)).sum() for p in grid]))
        low, high = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
        previous, best = (grid[place] + (high if place == 0 else low)) / 2, grid[place]
        for _ in range(30):  # Gauss-Newton steps, along secants.
            change = residual(best) - residual(previous)
            step = (change @ residual(best)) / (change @ change) * (best - previous)
            if not np.isfinite(step) or abs(step) <= 1e-14 * abs(best):
                break
            previous, best = best, float(np.clip(best - step, low, high))
        fits = np.square(residual(best)).sum() < UNEXPLAINED
    yield from (float(f"{best:.3g}"), float(best)) if fits else ()


def _knot(x: np.ndarray, y: np.ndarray) -> float | None:
    """Where the line through the lowest points meets the line through the highest."""
    points, first = np.unique(x, return_index=True)
    if len(points) < 6:
        return None
    heights, ends = y[first], np.arange(2, len(points) - 1)

    def line(part: slice) -> tuple[np.ndarray, float]:
        design = np.column_stack([np.ones(len(points)), points - points.mean()])[part]
        fit = np.linalg.lstsq(design, heights[part])[0]
        return fit, float(np.square(design @ fit - heights[part]).sum())

    # The kink lies next to the point that is farthest from the chord.
    chord = np.interp(points, points[[0, -1]], heights[[0, -1]])
    near = ends[np.abs(ends - np.abs(heights - chord).argmax()) <= 1]
    fits = [(line(slice(end)), line(slice(end, None))) for end in near]
    if not fits:
        return None
    (left, _), (right, _) = min(fits, key=lambda pair: pair[0][1] + pair[1][1])
    if left[1] == right[1]:
        return None
    knot = float(points.mean() + (right[0] - left[0]) / (left[1] - right[1]))
    # Any stray point at an end lies on a line with its neighbour.
    return knot if points[2] < knot < points[-3] else None
