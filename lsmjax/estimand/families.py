"""The built-in families of contrasts, and those that a user writes."""

import dataclasses
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import (
    LsmjaxError,
    UnsupportedError,
    check_keywords,
    choose,
    keyword_names,
    listing,
)
from lsmjax.engine.options import AdjustmentName, check_entries
from lsmjax.grid.levels import as_list, find_levels, is_by_name, read_row
from lsmjax.model.untidy import check_order

DEGREES = ("linear", "quadratic", "cubic", "quartic", "quintic")
# The weights of effects that come from the data: each by-group's own, or those of all together.
BY_FREQUENCY = ("cells", "proportional")


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """The rows of one by-group: their values, and their names as they read inside a contrast.

    Attributes:
        control: The position of the default control.
        every: The variable's levels, with those that this group lacks.
        kept: Which of the group's rows these are, if `exclude=` or `include=` left some out.
        frequencies: The weight of the data behind each, for a family that asks for it.
    """

    variable: str
    values: Sequence[Any]
    names: Sequence[str]
    ratio_names: Sequence[str]
    control: int = 0
    every: Sequence[Any] = ()
    kept: np.ndarray | None = None
    frequencies: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)


@dataclasses.dataclass(frozen=True, eq=False)
class Contrasts:
    """Named rows of coefficients, or pairs of positions (first less second, times `unit`)."""

    names: list[str]
    coefs: np.ndarray | None = None
    pairs: tuple[np.ndarray, np.ndarray] | None = None
    ratio_names: list[str] | None = None
    remark: str | None = None
    unit: float = 1.0


def _differences(levels: Levels, first: Any, second: Any, reverse: bool = False) -> Contrasts:
    first, second = first + 0 * second, second + 0 * first
    first, second = (second, first) if reverse else (first, second)
    pairs = list(zip(first.tolist(), second.tolist(), strict=True))
    plain, ratio = levels.names, levels.ratio_names
    names = [f"{plain[i]} - {plain[j]}" for i, j in pairs]
    ratios = [f"{ratio[i]} / {ratio[j]}" for i, j in pairs] if ratio else None
    return Contrasts(names, pairs=(first, second), ratio_names=ratios)


def _square(levels: Levels) -> np.ndarray:
    check_entries(len(levels) ** 2, "The contrast coefficients")
    return np.eye(len(levels))


def pairwise(levels: Levels, reverse: bool = False) -> Contrasts:
    """A - B, A - C, B - C; reversed, B - A, C - A, C - B."""
    place = np.arange(len(levels))
    first, second = np.nonzero(place[:, None] > place if reverse else place[:, None] < place)
    return _differences(levels, first, second)


def revpairwise(levels: Levels) -> Contrasts:
    """B - A, C - A, C - B."""
    return pairwise(levels, reverse=True)


def consec(levels: Levels, reverse: bool = False) -> Contrasts:
    """Each level less the one before."""
    check_order(levels.variable, levels.values)
    return _differences(levels, np.arange(1, len(levels)), np.arange(len(levels) - 1), reverse)


def trt_vs_ctrl(levels: Levels, ref: Any = None, reverse: bool = False) -> Contrasts:
    """Each other level less the control, or less the mean of several controls."""
    wanted = [levels.values[levels.control]] if ref is None else as_list(ref)
    controls = np.unique(find_levels(levels.variable, wanted, levels.values))
    if not len(controls):
        raise LsmjaxError("ref is empty. Give the label of the control, or of several.")
    others = np.setdiff1d(np.arange(len(levels)), controls)
    if len(controls) == 1:
        return _differences(levels, others, controls, reverse)
    coefs = _square(levels)[others]
    coefs[:, controls] = -1 / len(controls)
    mean = f"avg({','.join(levels.names[i] for i in controls)})"
    sides = [(levels.names[i], mean)[:: -1 if reverse else 1] for i in others]
    names, ratios = ([sign.join(pair) for pair in sides] for sign in (" - ", " / "))
    return Contrasts(names, -coefs if reverse else coefs, ratio_names=ratios)


def trt_vs_first(levels: Levels, reverse: bool = False) -> Contrasts:
    """Each level less the first."""
    return _differences(levels, np.arange(1, len(levels)), 0, reverse)


def trt_vs_last(levels: Levels, reverse: bool = False) -> Contrasts:
    """Each level less the last."""
    return _differences(levels, np.arange(len(levels) - 1), len(levels) - 1, reverse)


def eff(levels: Levels, weights: Any = None) -> Contrasts:
    """Each level less the mean of all."""
    return _effects(levels, weights, np.ones_like(_square(levels)))


def del_eff(levels: Levels, weights: Any = None) -> Contrasts:
    """Each level less the mean of the others."""
    return _effects(levels, weights, 1 - _square(levels))


def _effects(levels: Levels, weights: Any, averaged: np.ndarray) -> Contrasts:
    remark = None
    if isinstance(weights, str):
        choose("weights of a contrast", weights, ("equal", *BY_FREQUENCY))
    if levels.frequencies is not None:
        averaged = averaged * levels.frequencies
        remark = f"Effects are measured from a mean with {weights} weights"
    elif weights is not None and not isinstance(weights, str):
        averaged = averaged * _row(weights, levels, "weights", cut=True)
        remark = "Effects are measured from a mean with the weights given"
    if (averaged < 0).any() or not averaged.any(axis=1).all():
        raise LsmjaxError(
            f"The weights of {levels.variable} must not be negative, and each mean that an effect "
            "is measured from needs one that is positive."
        )
    coefs = _square(levels) - averaged / averaged.sum(axis=1, keepdims=True)
    return Contrasts([f"{name} effect" for name in levels.names], coefs, remark=remark)


def identity(levels: Levels) -> Contrasts:
    """Each level as it is, for `scale=` and `offset=`."""
    return Contrasts(list(levels.names), _square(levels))


def mean_chg(levels: Levels, reverse: bool = False) -> Contrasts:
    """The mean of the levels after each cut less the mean of those before it."""
    check_order(levels.variable, levels.values)
    before = np.cumsum(_square(levels), axis=0)[:-1]
    coefs = (1 - before) / (1 - before).sum(axis=1)[:, None] - before / before.sum(axis=1)[:, None]
    names = [f"{a}|{b}" for a, b in zip(levels.names, levels.names[1:], strict=False)]
    return Contrasts(names, -coefs if reverse else coefs)


def helmert(levels: Levels) -> Contrasts:
    """Each level against those before it, in whole numbers."""
    check_order(levels.variable, levels.values)
    unit = _square(levels)
    coefs = unit[1:] * np.arange(1, len(levels))[:, None] - np.cumsum(unit, axis=0)[:-1]
    return Contrasts([f"{name} vs earlier" for name in levels.names[1:]], coefs)


def poly(levels: Levels, max_degree: int = 6, scores: Any = None) -> Contrasts:
    """Orthogonal polynomials: in whole numbers at equal steps, of length 1 at given `scores`."""
    check_degree(max_degree)
    places = np.arange(len(levels)) if levels.kept is None else np.flatnonzero(levels.kept)
    points = places if scores is None else _row(scores, levels, "scores", cut=True)
    if (np.diff(points) > 0).all():
        check_order(levels.variable, levels.values)
    if len(np.unique(points)) < len(points):
        raise LsmjaxError("scores must all differ. Give one position for each level.")
    rows = _orthogonal([Fraction(x) for x in points.tolist()], min(max_degree, len(levels) - 1))
    names = [DEGREES[i] if i < 4 else f"degree {i + 1}" for i in range(len(rows))]
    if scores is not None:
        coefs = np.array([[float(x / max(map(abs, row))) for x in row] for row in rows])
        return Contrasts(names, coefs / np.linalg.norm(coefs, axis=1, keepdims=True))
    numeric = all(isinstance(value, numbers.Real) for value in levels.values)
    steps = (
        np.diff(np.array(levels.values, dtype=float)) / np.diff(places) if numeric else np.ones(1)
    )
    uneven = f"poly takes the levels of {levels.variable} as equally spaced; see its scores="
    remark = None if np.allclose(steps, steps[0], atol=0) else uneven
    return Contrasts(names, np.array(list(map(_whole, rows)), dtype=float), remark=remark)


def opoly(levels: Levels, max_degree: int = 6, scores: Any = None) -> Contrasts:
    """Orthogonal polynomials of length 1."""
    return _normalized(poly(levels, max_degree, scores))


def _normalized(contrasts: Contrasts) -> Contrasts:
    if contrasts.coefs is None:
        remark = "Differences are divided by sqrt(2), to have length 1"
        return dataclasses.replace(contrasts, unit=math.sqrt(0.5), remark=remark)
    lengths = np.linalg.norm(contrasts.coefs, axis=1, keepdims=True)
    return dataclasses.replace(contrasts, coefs=contrasts.coefs / np.where(lengths, lengths, 1))


def check_degree(degree: object) -> int:
    """Read `max_degree=`."""
    if isinstance(degree, bool) or not isinstance(degree, numbers.Integral) or int(degree) < 1:
        raise LsmjaxError(f"max_degree must be a whole number of at least 1, not {degree!r}.")
    return int(degree)


def _orthogonal(points: list[Fraction], degree: int) -> list[list[Fraction]]:
    """The three-term recurrence, in exact arithmetic."""
    rows = [[Fraction(1)] * len(points)]
    for _ in range(degree):
        row = [x * y for x, y in zip(points, rows[-1], strict=True)]
        for earlier in rows[-2:]:
            inner = sum(a * b for a, b in zip(row, earlier, strict=True))
            share = Fraction(inner) / sum(b * b for b in earlier)
            row = [a - share * b for a, b in zip(row, earlier, strict=True)]
        rows.append(row)
    return rows[1:]


def _whole(row: list[Fraction]) -> list[int]:
    multiple = math.lcm(*(x.denominator for x in row))
    whole = [int(x * multiple) for x in row]
    divisor = math.gcd(*whole)
    return [x // divisor for x in whole]


FamilyName: TypeAlias = Literal[
    "pairwise", "revpairwise", "poly", "trt.vs.ctrl", "trt.vs.ctrl1", "trt.vs.ctrlk", "eff",
    "del.eff", "consec", "mean_chg", "helmert", "opoly", "identity", "nrmlz", "tukey", "dunnett",
]  # fmt: skip
# A family's name, named rows of coefficients or bare ones, or a function from levels to those.
Method: TypeAlias = FamilyName | Mapping[str, object] | ArrayLike | Callable[..., object]

# Each family with its default adjustment.
FAMILIES: dict[FamilyName, tuple[Callable[..., Contrasts], AdjustmentName]] = {
    "pairwise": (pairwise, "tukey"),
    "revpairwise": (revpairwise, "tukey"),
    "poly": (poly, "none"),
    "trt.vs.ctrl": (trt_vs_ctrl, "mvt"),
    "trt.vs.ctrl1": (trt_vs_first, "mvt"),
    "trt.vs.ctrlk": (trt_vs_last, "mvt"),
    "eff": (eff, "fdr"),
    "del.eff": (del_eff, "fdr"),
    "consec": (consec, "mvt"),
    "mean_chg": (mean_chg, "mvt"),
    "helmert": (helmert, "none"),
    "opoly": (opoly, "none"),
    "identity": (identity, "none"),
}
_ALIASES: dict[str, FamilyName] = {"tukey": "pairwise", "dunnett": "trt.vs.ctrl"}
NAMES: tuple[FamilyName, ...] = get_args(FamilyName)


@dataclasses.dataclass(frozen=True)
class Family:
    """A way to make contrasts of any group's levels.

    Attributes:
        weighting: One of `BY_FREQUENCY`, if it needs the levels' frequencies.
    """

    name: str
    build: Callable[[Levels], Contrasts]
    adjust: str = "none"
    smallest_group: int = 1
    weighting: str | None = None


def read_family(method: Method, options: Mapping[str, Any]) -> Family:
    """Read a family's name, a user's function of the levels, or coefficients."""
    if isinstance(method, str):
        known = _ALIASES.get(method) or choose("contrast family", method, NAMES)
        if known == "nrmlz":
            return _normalizing(**options)
        build, adjust = FAMILIES[known]
        if unused := [name for name in options if name not in keyword_names(build)]:
            takers = [k for k, (f, _) in FAMILIES.items() if unused[0] in keyword_names(f)]
            raise UnsupportedError(
                f"Unknown keyword {unused[0]!r} for the family {method!r}. It is for "
                f"{listing(takers or ['nrmlz'])}."
            )
        weights = options.get("weights")
        weighting = weights if isinstance(weights, str) and weights in BY_FREQUENCY else None
        smallest = 1 if known == "identity" else 2
        return Family(known, functools.partial(build, **options), adjust, smallest, weighting)
    if callable(method):
        name, adjust = getattr(method, "__name__", "custom"), getattr(method, "adjust", "none")
        return Family(name, lambda it: _given(method(list(it.values), **options), it), adjust)
    check_keywords(options, ())
    return Family("custom", functools.partial(_given, method))


def takes(method: Method, keyword: str) -> bool:
    """Whether a user's function takes this keyword, and so is given it."""
    if not callable(method):
        return False
    try:
        inspect.signature(method).bind_partial(None, **{keyword: None})
    except (TypeError, ValueError):
        return False
    return True


def _normalizing(family: Method | None = None, **options: object) -> Family:
    """Another family, with each contrast scaled to length 1."""
    if family is None:
        raise LsmjaxError("nrmlz scales another family's contrasts. Name it, as family='helmert'.")
    inner = read_family(family, options)
    return dataclasses.replace(inner, build=lambda levels: _normalized(inner.build(levels)))


def _given(coefs: Any, levels: Levels) -> Contrasts:
    """A dict or a DataFrame of named contrasts, or one or more rows of numbers."""
    if not isinstance(coefs, Mapping | pd.DataFrame):
        rows = list(coefs) if np.iterable(coefs) else []
        rows = rows if rows and np.iterable(rows[0]) else [coefs]
        coefs = {f"c{i + 1}": row for i, row in enumerate(rows)}
    rows = [_row(row, levels, f"The contrast {name!r}") for name, row in coefs.items()]
    return Contrasts([str(name) for name in coefs], np.reshape(rows, (len(rows), len(levels))))


def _row(given: Any, levels: Levels, what: str, cut: bool = False) -> np.ndarray:
    """One number for each level: in order, or by level with 0 for the rest.

    Args:
        cut: Whether levels that are left out, or in other groups, may have other numbers than 0.
    """
    known = levels.every if cut and is_by_name(given) else levels.values
    row = read_row(given, len(known), lambda own: find_levels(levels.variable, own, known))
    if known is not levels.values and row.ndim:
        row = row[find_levels(levels.variable, levels.values, known)]
    if not np.isfinite(row).all():
        raise LsmjaxError(f"{what} must be finite numbers; got {given!r}.")
    kept = levels.kept
    if kept is not None and row.shape == kept.shape and (cut or not row[~kept].any()):
        return row[kept]
    if row.shape != (len(levels),):
        compared = "" if kept is None else " that is left"
        raise LsmjaxError(
            f"{what} has {row.size} numbers, but needs {len(levels)}: one for each level of "
            f"{levels.variable}{compared} in a by-group. To span by-groups, pass by=[]."
        )
    return row
