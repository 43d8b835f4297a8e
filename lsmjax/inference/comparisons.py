"""The verdicts on pairs of a table's rows: as compact letters, as arrows, or as p-values."""

import collections
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, listing, warn
from lsmjax.engine.options import check_probability
from lsmjax.engine.precision import cast_floats, float64
from lsmjax.estimand.labels import Labels
from lsmjax.grid.row_groups import rows_of_groups
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.columns import WaldMethod, table_columns
from lsmjax.inference.contrasts import all_pairs
from lsmjax.inference.letters import compact_letters
from lsmjax.inference.posterior.description import Description
from lsmjax.inference.replicate_fallbacks import (
    approximate_if_adjustment_needs,
    approximate_replicates,
)
from lsmjax.inference.settings import INTERVALS_OF_DRAWS, Settings

_MOST_NAMED = 5
_OF_THE_TESTS = ("adjust", "null", "delta", "side")


class Verdicts(NamedTuple):
    """How a plot shows which rows differ. `Result.plot` documents each."""

    arrows: bool
    letters: bool | Sequence[str]
    brackets: bool | str | Analysis
    stars: bool
    alpha: float
    tests: Settings

    @classmethod
    def read(
        cls, arrows: bool, letters: Any, brackets: Any, stars: bool, alpha: float, adjust: object
    ) -> "Verdicts":
        """Check them."""
        letters, brackets = (
            bool(own) if own is None or isinstance(own, int | np.bool_) else own
            for own in (letters, brackets)
        )
        if not isinstance(letters, bool | Iterable):
            raise UnsupportedError(f"letters must be True or the symbols to use, not {letters!r}.")
        if not isinstance(brackets, bool | str | Analysis) or (
            isinstance(brackets, str) and brackets != "all"
        ):
            raise UnsupportedError(
                "brackets must be True, 'all', or differences such as contrast('trt.vs.ctrl'), "
                f"not {brackets!r}."
            )
        if stars and not brackets:
            raise LsmjaxError("stars are the labels of brackets. Add brackets=True.")
        symbols = letters if isinstance(letters, bool) else list(letters)
        alpha, tests = (
            check_probability("alpha", alpha),
            Settings.from_arguments({"adjust": adjust}),
        )
        return cls(bool(arrows), symbols, brackets, stars, alpha, tests)

    @property
    def any_shown(self) -> bool:
        """Whether the plot compares its rows at all."""
        return self.arrows or self.letters is not False or self.brackets is not False


class Lettered(NamedTuple):
    """Each row's letters, the order in which they were given out, and the tests behind them."""

    letters: np.ndarray
    order: np.ndarray
    pairs: Analysis
    method: WaldMethod | Description


def split_tests(given: Settings) -> tuple[Settings, Settings]:
    """The settings of some rows, and those of the tests between them."""
    tests = {name: getattr(given, name) for name in _OF_THE_TESTS}
    return given.replace(**dict.fromkeys(tests)), Settings(**tests)


def lettered(
    analysis: Analysis,
    estimate: np.ndarray,
    alpha: float,
    tests: Settings,
    sort: bool,
    symbols: Sequence[str] | None,
) -> Lettered:
    """Letters for the rows that have an `estimate`, from the tests of all their pairs.

    Rows share a letter if they are not shown to differ or, with `delta`, if shown to be equivalent.
    """
    analysis = approximate_replicates(analysis)
    analysis.estimates.require_wald("A compact letter display, which rests on p-values,")
    pairs = all_pairs(analysis, tests.replace(infer=(False, True)))
    (tested, method), shown = table_columns(pairs), ~np.isnan(estimate)
    family = analysis.estimand.labels.groups(analysis.estimand.by)
    order = np.lexsort((estimate, family)) if sort else np.arange(len(family))
    first, second = np.array(pairs.estimand.compared_pairs)
    both = shown[first] & shown[second]
    if (np.isnan(tested["p_value"]) & (tested["se"] != 0) & both).any():
        raise LsmjaxError("Some pairs have no p-value, so letters would mislead. Inspect pairs().")
    apart = (tested["p_value"] < alpha) != bool(pairs.settings.delta)
    first, second = (end[apart & both] for end in (first, second))
    letters, place = np.full(len(order), "", dtype=object), np.zeros(len(order), dtype=int)
    bounds = np.searchsorted(family[first], np.arange(family.max() + 2))
    for index, (slots, size) in enumerate(zip(*rows_of_groups(family[order]), strict=True)):
        rows = order[slots[:size]]
        rows = rows[shown[rows]]
        place[rows] = np.arange(len(rows))
        own = slice(bounds[index], bounds[index + 1])
        different = np.zeros((len(rows), len(rows)), dtype=bool)
        different[place[first[own]], place[second[own]]] = True
        letters[rows] = compact_letters(different | different.T, symbols) if len(rows) else []
    return Lettered(letters, order, pairs, method)


def pair_p_values(analysis: Analysis, pairs: Analysis) -> tuple[np.ndarray, np.ndarray, str]:
    """The (n, 2) rows that some contrasts of them compare, their p-values, and the adjustment.

    Pairs without a p-value are left out.
    """
    analysis, pairs = approximate_replicates(analysis), approximate_replicates(pairs)
    ours = analysis.estimates.require_wald("A display of p-values").coef
    ends, origin = pairs.estimand.compared_pairs, pairs.estimand.contrasted
    if ends is None or origin is None:
        raise LsmjaxError(
            "Each comparison drawn must be the difference of two rows, as those of pairwise, "
            "trt.vs.ctrl and consec are."
        )
    labels, theirs = (
        analysis.estimand.labels,
        pairs.estimates.require_wald("A display of p-values").coef,
    )
    names = list(labels.columns)
    same = set(origin.labels.columns) == set(names) and np.array_equal(theirs[: len(ours)], ours)
    place = {key: row for row, key in enumerate(_keys(labels, names))}
    rows = np.array([place.get(key, -1) for key in _keys(origin.labels, names)] if same else [])
    if not same or ((rows := rows[np.column_stack(ends)]) < 0).any():
        raise LsmjaxError(
            "These comparisons are not of the rows plotted. Take them of this result."
        )
    if np.ptp(labels.groups(analysis.estimand.by)[rows], axis=1).any():
        raise LsmjaxError(
            "Some comparisons are across panels. Give the plot their by=, such as []."
        )
    columns, method = table_columns(pairs)
    assert isinstance(method, WaldMethod)
    tested = ~np.isnan(columns["p_value"])
    return rows[tested], columns["p_value"][tested], method.adjustment.tests


def _keys(labels: Labels, names: Sequence[str]) -> list[tuple[object, ...]]:
    """Each row's labels, and how many earlier rows have the same."""
    columns = [labels.columns[name] for name in names]
    keys = list(zip(*([c.values[code] for code in c.codes] for c in columns), strict=True))
    seen: dict[object, itertools.count[int]] = collections.defaultdict(itertools.count)
    return [(*key, next(seen[key])) for key in keys]


def arrow_ends(
    analysis: Analysis, shown: np.ndarray, panels: list[np.ndarray], verdicts: Settings
) -> np.ndarray:
    """The (2, rows) ends of comparison arrows about the estimates `shown`.

    Args:
        verdicts: The level and the adjustment of the comparisons.
    """
    from lsmjax.inference.arrows import comparison_arrows, judged  # SciPy's optimisers load slowly.

    analysis = analysis.on_scale_for_contrasts()
    pairs, different, critical = _verdicts(analysis, verdicts)
    linear = analysis.settings.replace(type="link", infer=(False, False), interval=None)
    estimates = table_columns(analysis.replace(settings=linear))[0]["estimate"]
    if analysis.has_draws:
        # A posterior's point summary does not follow a transformation, so work on its scale.
        with np.errstate(invalid="ignore", divide="ignore"):
            stretch = np.abs(np.diff(shown[pairs]) / np.diff(estimates[pairs]))[:, 0]
        estimates, critical = shown, critical * np.where(np.isfinite(stretch), stretch, 1)
    ends = np.empty((2, len(shown)))
    for rows in panels:
        own = np.isin(pairs[:, 0], rows)
        local = np.searchsorted(rows, pairs[own])
        ends[:, rows] = comparison_arrows(estimates[rows], local, different[own], critical[own])[:2]
    if analysis.back_transform.transforms and not analysis.has_draws:
        columns = {"estimate": estimates, "se": estimates, "lower": ends[0], "upper": ends[1]}
        with float64():
            found = cast_floats(analysis.back_transform, np.float64).columns(columns)
        ends = np.array([found["lower"], found["upper"]])
    _warn_of_misjudged(judged(ends[0], ends[1], pairs, different).misjudged, analysis)
    return ends


def _verdicts(analysis: Analysis, settings: Settings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (n, 2) estimable pairs, whether each differs, and its critical difference."""
    interval = (
        analysis.settings.interval if analysis.settings.interval in INTERVALS_OF_DRAWS else None
    )
    comparisons = all_pairs(analysis, settings.replace(infer=(True, True), interval=interval))
    comparisons = approximate_if_adjustment_needs(comparisons)
    found, alpha = table_columns(comparisons)[0], 1 - comparisons.level
    estimate, lower, upper = found["estimate"], found["lower"], found["upper"]
    different = found["p_value"] < alpha if "p_value" in found else (lower > 0) | (upper < 0)
    critical = np.abs(estimate - np.where(estimate > 0, lower, upper))
    pairs = np.column_stack(comparisons.estimand.compared_pairs or ())
    estimable = analysis.estimable[pairs].all(axis=1)
    if np.isnan(critical[estimable]).any():
        raise LsmjaxError("Some pairs have no interval, so arrows would mislead. Inspect pairs().")
    return pairs[estimable], different[estimable], critical[estimable]


def _warn_of_misjudged(pairs: np.ndarray, analysis: Analysis) -> None:
    if count := len(pairs):
        texts = analysis.estimand.labels.texts(analysis.shows_ratios)
        named = [f"{texts[a]} and {texts[b]}" for a, b in pairs[:_MOST_NAMED]]
        warn(
            f"No comparison arrows can show every verdict. Those drawn misjudge {count} pair(s): "
            f"{listing(named)}{', ...' * (count > _MOST_NAMED)}. Rely on pairs() instead."
        )
