"""Covariates that reach the model only through step functions, such as `x > 80` or `pd.cut`."""

import ast
import dataclasses
import itertools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.formulas.forms import Tabulated
from lsmjax.formulas.piece import Layout, Piece
from lsmjax.formulas.predictors import declared_reference
from lsmjax.formulas.reading import Reading, rows_at
from lsmjax.model.days import from_days
from lsmjax.model.rows import Columns, Covariate, Factor, Predictor

# A number that is rounded to more values than this is still a covariate.
MOST_STEPS = 24
_SCREENED, _MOST_CROSSED = 128, 1000


def find_steps(
    layout: Layout,
    readings: dict[Piece, Reading],
    predictors: dict[str, Predictor],
    plain: Collection[str],
    kept_columns: Collection[str],
) -> None:
    """Mark the steps of each such covariate. Those of several, as in `x > z`, become one factor.

    Args:
        layout: The formula.
        readings: Of the pieces that are more than a column; updated.
        predictors: Updated.
        plain: The columns that enter as they are.
        kept_columns: The columns that are to stay variables, with no factor in their place.
    """
    columns = {name: predictor.values for name, predictor in predictors.items()}
    covariates = {name: p for name, p in predictors.items() if isinstance(p, Covariate)}
    for name, covariate in covariates.items():
        own = {} if name in plain else {p: r for p, r in readings.items() if name in r.names}
        if not own or not all(_is_step(reading, columns, name) for reading in own.values()):
            continue
        read = {other for reading in own.values() for other in reading.names}
        if read & covariates.keys() == {name}:
            factors = {n: p for n, p in predictors.items() if n in read and isinstance(p, Factor)}
            steps = _steps_of(name, covariate, own, factors, layout)
            predictors[name] = dataclasses.replace(covariate, steps=steps)
            continue
        elsewhere = {*plain, *(n for p, r in readings.items() if p not in own for n in r.names)}
        if read.isdisjoint(elsewhere) and (read & covariates.keys()) - set(kept_columns):
            label = ast.unparse(next(iter(own)).proper)
            values = {piece: reading.values(columns) for piece, reading in own.items()}
            predictors[label], tabulated = own_factor(label, values, layout)
            readings.update(tabulated)


def own_factor(
    name: str, values: Mapping[Piece, np.ndarray], layout: Layout
) -> tuple[Factor, dict[Piece, Reading]]:
    """The factor of some pieces' joint values in the data, and each piece as a table over it."""
    _, first, codes = np.unique(np.hstack(list(values.values())), True, True, axis=0)
    tables = {piece: own[first] for piece, own in values.items()}
    readings = {
        piece: Reading(
            (name,), Tabulated(table), piece.levels and tuple(range(len(piece.levels))), True
        )
        for piece, table in tables.items()
    }
    return Factor(_labels(tables), codes.ravel().astype(np.int32), _base(tables, layout)), readings


def _is_step(reading: Reading, columns: Columns, name: str) -> bool:
    if reading.levels is not None:
        return True
    if len(np.unique(reading.values(rows_at(columns, np.s_[:_SCREENED]))[:, 0])) > MOST_STEPS:
        return False
    if len(np.unique(reading.values(columns), axis=0)) > MOST_STEPS:
        return False
    # Beside each row it must be flat, or undefined, on one side at least.
    x = columns[name]
    flat, nudge = np.zeros(len(x), dtype=bool), 1e-6 * (np.ptp(x) or 1.0)
    for side in (nudge, -nudge):
        try:
            near, far = (reading.values({**columns, name: x + k * side}) for k in (1, 2))
        except Exception:  # The user's functions raise anything outside their domain.
            continue
        flat |= ((near == far) | (np.isnan(near) & np.isnan(far))).all(axis=1)
    return bool(flat.all())


def _steps_of(
    name: str,
    covariate: Covariate,
    readings: Mapping[Piece, Reading],
    factors: Mapping[str, Factor],
    layout: Layout,
) -> Factor | None:
    """Two values are in one step if no piece tells them apart, at any level of its factors."""
    if math.prod(len(factor.observed) for factor in factors.values()) > _MOST_CROSSED:
        return None
    x, rows = np.unique(covariate.values, return_inverse=True)
    cells = [
        {name: x, **{n: np.full(len(x), code) for n, code in zip(factors, codes, strict=True)}}
        for codes in itertools.product(*(factor.observed for factor in factors.values()))
    ]
    values = {p: np.hstack([r.values(cell) for cell in cells]) for p, r in readings.items()}
    joint = np.nan_to_num(np.hstack(list(values.values())), nan=np.inf)
    _, first, codes = np.unique(joint, True, True, axis=0)
    tables = {piece: own[first] for piece, own in values.items()}
    named = not factors and all(_has_names(piece, covariate) for piece in readings)
    if named:
        return Factor(_labels(tables), codes.ravel()[rows].astype(np.int32), _base(tables, layout))
    order = np.argsort(first)
    codes = np.argsort(order)[codes.ravel()]
    base = None if factors else _base({p: table[order] for p, table in tables.items()}, layout)
    return Factor(_ranges(x, codes, covariate), codes[rows].astype(np.int32), base)


def _has_names(piece: Piece, covariate: Covariate) -> bool:
    """Whether a piece's levels say which step they are, and cannot be taken for the values."""
    if piece.levels is None or all(isinstance(level, bool | np.bool_) for level in piece.levels):
        return False
    are_words = all(isinstance(level, str | pd.Interval) for level in piece.levels)
    return are_words or isinstance(covariate.origin, pd.Timestamp)


def _labels(tables: Mapping[Piece, np.ndarray]) -> tuple[Hashable, ...]:
    """Each step's level or value in the pieces."""
    shown = [
        [", ".join(f"{value:.10g}" for value in row) for row in table]
        if piece.levels is None
        else [piece.levels[int(code)] for code in table[:, 0]]
        for piece, table in tables.items()
    ]
    for own in shown:
        if len(set(own)) == len(own):
            return tuple(own)
    return tuple(", ".join(map(str, row)) for row in zip(*shown, strict=True))


def _base(tables: Mapping[Piece, np.ndarray], layout: Layout) -> int | None:
    for piece, table in tables.items():
        if (code := declared_reference(piece, layout)) is not None and code in table[:, 0]:
            return int((table[:, 0] == code).argmax())
    return None


def _ranges(x: np.ndarray, codes: np.ndarray, covariate: Covariate) -> tuple[str, ...]:
    """The stretches of the data that each step holds, such as `[57, 80]`."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    ends = np.append(starts[1:], len(x)) - 1
    texts: Sequence[str] = ()
    for digits in (6, 17):
        edges = x[np.concatenate([starts, ends])]
        if covariate.origin is None:
            texts = [f"{value:.{digits}g}" for value in edges]
        else:
            texts = from_days(edges, covariate.origin).astype(str).tolist()
        if len(set(texts[: len(starts)])) == len(starts):
            break
    stretches: list[list[str]] = [[] for _ in range(codes.max() + 1)]
    for code, low, high in zip(codes[starts], texts, texts[len(starts) :], strict=False):
        stretches[code].append(f"[{low}]" if low == high else f"[{low}, {high}]")
    return tuple(" ".join(own[:2] + ["..."] * (len(own) > 2)) for own in stretches)
