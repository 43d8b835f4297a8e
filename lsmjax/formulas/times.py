"""Dates and durations in a formula: their calendar parts, and their counts of whole days."""

import ast
import dataclasses
from collections.abc import Collection, Mapping

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explained import is_smooth, reading_in
from lsmjax.formulas.forms import Form, Numeric
from lsmjax.formulas.piece import Layout, Piece
from lsmjax.formulas.reading import Reading, Source, row_by_row
from lsmjax.formulas.steps import MOST_STEPS, own_factor
from lsmjax.model.days import from_days
from lsmjax.model.rows import Columns, Covariate, Predictor

_PARTS = (
    "year", "quarter", "month", "month_name", "week", "day", "weekday", "dayofweek", "day_of_week",
    "day_name", "hour", "minute", "strftime", "to_period",
)  # fmt: skip
_DAYS = ("days", "dayofyear", "day_of_year", "toordinal")
# Less than this share of a day is rounding error.
_SLACK = 1e-9


def read_times_pieces(
    layout: Layout,
    variables: Mapping[Piece, tuple[str, ...]],
    predictors: dict[str, Predictor],
    source: Source,
    kept_columns: Collection[str],
) -> dict[Piece, Reading]:
    """The readings of the pieces that make days or calendar factors. `predictors` is updated."""
    times = {
        n: p for n, p in predictors.items() if isinstance(p, Covariate) and p.origin is not None
    }
    values = {p: source.values(p, names) for p, names in variables.items() if times.keys() & names}
    readings: dict[Piece, Reading] = {}
    for name, covariate in times.items():
        own = {p: v for p, v in values.items() if name in variables[p]}
        alone = {p: v for p, v in own.items() if variables[p] == (name,)}
        readings |= _calendar_factors(name, alone, len(own), predictors, layout, kept_columns)
        rest = {p: v for p, v in own.items() if p not in readings}
        predictors[name] = _in_whole_days(name, covariate, rest, variables, predictors, source)
    for piece in (piece for piece in values if piece not in readings and piece.levels is None):
        if reading := _in_days(piece, values[piece], variables[piece], predictors, source):
            readings[piece] = reading
    return readings


def _calendar_factors(
    name: str,
    values: Mapping[Piece, np.ndarray],
    readers: int,
    predictors: dict[str, Predictor],
    layout: Layout,
    kept_columns: Collection[str],
) -> dict[Piece, Reading]:
    """A month beside a weekday or a trend is a factor of its own, such as `date_month`."""
    groups: dict[str, dict[Piece, np.ndarray]] = {}
    for piece, own in values.items():
        attributes = (n.attr for n in ast.walk(piece.proper) if isinstance(n, ast.Attribute))
        parts = [attribute for attribute in attributes if attribute in _PARTS]
        if parts and (piece.levels is not None or len(np.unique(own, axis=0)) <= MOST_STEPS):
            is_general = not {"strftime", "to_period"}.isdisjoint(parts)
            label = "_".join([name, *dict.fromkeys(parts)])
            groups.setdefault(ast.unparse(piece.proper) if is_general else label, {})[piece] = own
    if name in kept_columns and sum(map(len, groups.values())) == readers:
        return {}
    readings: dict[Piece, Reading] = {}
    for label, group in groups.items():
        if len(group) < readers:
            while label in predictors:
                label += "_"
            predictors[label], tabulated = own_factor(label, group, layout)
            readings |= tabulated
    return readings


def _in_whole_days(
    name: str,
    covariate: Covariate,
    values: Mapping[Piece, np.ndarray],
    variables: Mapping[Piece, tuple[str, ...]],
    predictors: Mapping[str, Predictor],
    source: Source,
) -> Covariate:
    """The covariate without its times of day, if `.dt.days` or the like drops them everywhere."""
    x = covariate.values
    counts = (v[:, 0] for p, v in values.items() if p.levels is None and np.ptp(v[:, 0]) > 1)
    snapped = [days + (x - days).min() for days in counts if np.ptp(x - days) < 1]
    is_numeric = any(piece.levels is None for piece in values)
    for days in (np.floor(x), *snapped) if is_numeric and np.ptp(x % 1) > _SLACK else ():
        whole = {**predictors, name: dataclasses.replace(covariate, values=days)}
        if all(
            _gives(p, v, {n: whole[n] for n in variables[p]}, source) for p, v in values.items()
        ):
            return dataclasses.replace(covariate, values=days)
    return covariate


def _gives(
    piece: Piece, values: np.ndarray, predictors: Mapping[str, Predictor], source: Source
) -> bool:
    columns = {name: predictor.values for name, predictor in predictors.items()}
    if any(np.ptp(x[:, None] - values) < _SLACK for x in columns.values()):
        return True
    reading = row_by_row(piece, predictors, source.series, own=False)
    return reading is not None and np.allclose(reading.values(columns), values, 1e-12, 0)


def _in_days(
    piece: Piece,
    values: np.ndarray,
    names: tuple[str, ...],
    predictors: Mapping[str, Predictor],
    source: Source,
) -> Reading | None:
    """A numeric piece as a smooth function of days; None if it has steps, or cannot be run."""
    own, frame = {name: predictors[name] for name in names}, source.table.frame(names, source.used)
    covariates = {name: p for name, p in own.items() if isinstance(p, Covariate)}
    times = {name: p for name, p in covariates.items() if p.origin is not None}
    for name, covariate in times.items():
        assert covariate.origin is not None
        frame[name] = from_days(covariate.values, covariate.origin)
    try:
        reading = reading_in(frame, piece, values, dict(own))[0]
        if is_smooth(reading, list(covariates)) and set(reading.names) <= set(names):
            return reading
    except LsmjaxError:
        pass
    counts_days = any(getattr(node, "attr", "") in _DAYS for node in ast.walk(piece.proper))
    if not counts_days and len(np.unique(values, axis=0)) <= MOST_STEPS:
        return None
    written = row_by_row(piece, own, source.series, own=False)
    if written is None:
        return None
    form = written.form
    for name, covariate in times.items():
        if np.ptp(covariate.values % 1) <= _SLACK:
            form = BetweenDays(form, name, float(covariate.values[0] % 1))
    return dataclasses.replace(written, form=form)


@dataclasses.dataclass(frozen=True, eq=False)
class BetweenDays:
    """A function of whole days, joined by straight lines so that it has a slope."""

    form: Form
    name: str
    phase: float

    def __call__(self, columns: Columns) -> Array:
        x = np.asarray(columns[self.name])
        low = np.floor(x - self.phase + _SLACK) + self.phase
        share = np.where(x - low > _SLACK, x - low, 0.0)
        before, after = (
            Numeric(self.form, 0)({**columns, self.name: days}) for days in (low, low + (share > 0))
        )
        return before + share[:, None] * (after - before)
