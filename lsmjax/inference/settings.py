"""The options of `summary`, checked, in the one record that every verb carries."""

import dataclasses
import enum
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, choose, unknown
from lsmjax.engine.options import AdjustmentName, DfMethod, ScaleName, check_probability
from lsmjax.engine.records import Record
from lsmjax.estimand.scale import scale_name
from lsmjax.inference.adjustments.multiplicity import adjustment_name

Names: TypeAlias = str | Sequence[str]
Df: TypeAlias = float | DfMethod
Interval: TypeAlias = Literal["confidence", "prediction", "hdi", "eti", "percentile", "bca"]
OF_DRAWS = ("hdi", "eti", "percentile", "bca")
Point: TypeAlias = Literal["median", "mean"]
CrossAdjustment: TypeAlias = Literal[
    "none", "bonferroni", "sidak", "holm", "hochberg", "hommel", "fdr", "BH", "BY"
]
_TwoSided: TypeAlias = Literal["=", "!=", "two-sided", "both", "equivalence", 0, 2]
_Less: TypeAlias = Literal["<", "-", "left", "less", "inferiority", "nonsuperiority", -1]
_Greater: TypeAlias = Literal[">", "+", "right", "greater", "superiority", "noninferiority", 1]
Side: TypeAlias = _Less | _TwoSided | _Greater

_SIDES = {
    name: sign
    for sign, names in ((0, _TwoSided), (-1, _Less), (1, _Greater))
    for name in get_args(names)
}


def read_infer(infer: object) -> tuple[bool, bool]:
    """Read `infer=`."""
    pair = tuple(infer) if isinstance(infer, tuple | list) else (infer, infer)
    if len(pair) != 2 or not all(isinstance(flag, bool | np.bool_) for flag in pair):
        raise LsmjaxError(
            f"infer must be True, False or a pair of them (intervals, tests), not {infer!r}."
        )
    return bool(pair[0]), bool(pair[1])


def _level(level: object) -> float:
    return check_probability("level", level)


def _delta(delta: object) -> float:
    if not isinstance(delta, numbers.Real) or not 0 <= float(delta) < math.inf:
        raise LsmjaxError(f"delta must be a threshold of 0 or more, not {delta!r}.")
    return float(delta)


def _side(side: object) -> int:
    if not isinstance(side, str | int) or side not in _SIDES:
        raise unknown("side", side, _SIDES)
    return _SIDES[side]


def _one_of(name: str, choices: object) -> Callable[[object], str]:
    return lambda given: choose(name, given, get_args(choices))


def _across(name: object) -> str:
    return adjustment_name(choose("cross_adjust", name, get_args(CrossAdjustment)))


class Reach(enum.IntEnum):
    """How far a setting carries, or how far a verb takes the rows from those it was made for.

    A setting lapses, with a note, at a verb that goes further than it reaches.
    """

    #: Selection, averaging again and `concat`.
    SAME_SCALE = 0
    #: `regrid`, and effect sizes of contrasts.
    SAME_ROWS = 1
    #: Contrasts.
    ANY_ROWS = 2


# The columns that a setting shapes. Without any of them it has no effect, and a note says so.
ESTIMATES, INTERVALS, TESTS = "estimates", "intervals", "tests"


def _option(
    reach: Reach, shapes: tuple[str, ...], read: Callable[[Any], object] = lambda given: given
) -> Any:
    return dataclasses.field(
        default=None, metadata={"reach": reach, "shapes": shapes, "read": read}
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Settings(Record):
    """What a user chose; None where nothing was chosen. `Result.summary` documents each.

    `by`, `df` and `sigma` change the estimand or the estimates, so an `Analysis` holds none of
    them here. It holds `null` as one value, or one for each of its rows.
    """

    infer: tuple[bool, bool] | None = _option(Reach.SAME_ROWS, (ESTIMATES,), read_infer)
    level: float | None = _option(Reach.ANY_ROWS, (INTERVALS,), _level)
    adjust: AdjustmentName | None = _option(Reach.SAME_ROWS, (INTERVALS, TESTS), adjustment_name)
    by: Names | None = _option(Reach.ANY_ROWS, (ESTIMATES,))
    type: ScaleName | None = _option(Reach.ANY_ROWS, (ESTIMATES,), scale_name)
    null: ArrayLike | None = _option(Reach.SAME_SCALE, (TESTS,))
    delta: float | None = _option(Reach.SAME_SCALE, (TESTS,), _delta)
    side: int | None = _option(Reach.SAME_ROWS, (INTERVALS, TESTS), _side)
    df: Df | None = _option(Reach.ANY_ROWS, (ESTIMATES,))
    bias_adjust: bool | None = _option(Reach.ANY_ROWS, (ESTIMATES,), bool)
    sigma: ArrayLike | None = _option(Reach.ANY_ROWS, (ESTIMATES,))
    interval: Interval | None = _option(Reach.ANY_ROWS, (INTERVALS,), _one_of("interval", Interval))
    point: Point | None = _option(Reach.ANY_ROWS, (ESTIMATES,), _one_of("point", Point))
    diagnostics: bool | None = _option(Reach.ANY_ROWS, (ESTIMATES,), bool)
    cross_adjust: CrossAdjustment | None = _option(Reach.SAME_ROWS, (TESTS,), _across)
    counts: bool | None = _option(Reach.SAME_ROWS, (ESTIMATES,), bool)

    @classmethod
    def read(cls, given: Mapping[str, object], but: Sequence[str] = ()) -> Self:
        """Check the settings among a function's arguments, but for those that mean more there."""
        chosen = [k for k, v in given.items() if v is not None and k in OPTIONS and k not in but]
        return cls(**{name: OPTIONS[name]["read"](given[name]) for name in chosen})

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that are not None."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def __or__(self, later: Self) -> Self:
        return self.changed(**later.chosen)

    @property
    def active(self) -> list[str]:
        """The names of those that ask for something, unlike `delta=0` or `adjust="none"`."""
        neutral = ("null", "delta", "side", "bias_adjust", "diagnostics", "counts")
        return [
            name
            for name, value in self.chosen.items()
            if (np.any(value) if name in neutral else not ("adjust" in name and value == "none"))
        ]

    def short_of(self, reach: Reach) -> list[str]:
        """The names of those that do not carry so far. A prediction is for the rows themselves."""
        names = [name for name in self.chosen if OPTIONS[name]["reach"] < reach]
        return names + ["interval"] * (self.interval == "prediction" and reach == Reach.ANY_ROWS)


OPTIONS = {field.name: field.metadata for field in dataclasses.fields(Settings)}


@dataclasses.dataclass(frozen=True)
class Kind:
    """How a kind of result is summarised, where neither its settings nor the options say.

    Attributes:
        family: The family of contrasts that made it, if any.
    """

    infer: tuple[bool, bool] = (True, False)
    adjust: AdjustmentName = "none"
    family: str | None = None
