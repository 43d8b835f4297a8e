"""Finding the covariates that reach a model only through step functions, as in `x > 80`.

Holding such a covariate at its mean would pick one step arbitrarily. So it is given a factor of its
steps, which the grid averages over. A step function of several covariates, such as `x > z`, becomes
a factor in their place. A *piece* is one of the expressions that a term multiplies.
"""

import ast
import dataclasses
import itertools
import math
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from lsmjax.formulas.evaluators import LevelTable
from lsmjax.formulas.layout import Layout, Piece
from lsmjax.formulas.piece_functions import PieceFunction, level_positions, take_rows
from lsmjax.formulas.predictors import declared_reference
from lsmjax.model.days import from_days
from lsmjax.model.rows import Columns, Covariate, Factor, Predictor

# A number that is rounded to more values than this is still a covariate.
MAX_STEPS = 24
# Nearly every smooth piece shows too many values in this many rows, which spares the others.
_SCREENED_ROWS = 128
# Steps are sought in each cell of the factors that the pieces read, if there are no more than this.
_MAX_CELLS = 1000
# A function is tested for flatness this far from each row, relative to the covariate's range.
_NUDGE = 1e-6
# A step's label lists no more of its separate ranges than this.
_MAX_RANGES_SHOWN = 2


def mark_steps(
    layout: Layout,
    functions: dict[Piece, PieceFunction],
    predictors: dict[str, Predictor],
    bare_columns: Collection[str],
    kept_columns: Collection[str],
) -> None:
    """Give steps to each covariate that enters only through step functions, or replace it.

    Args:
        layout: The formula.
        functions: The function of each piece that is more than a column. A piece that comes to read
            a new factor is updated.
        predictors: The formula's predictors. Steps are set in them, and new factors added.
        bare_columns: The columns that enter the model as they are.
        kept_columns: The columns that are to stay variables, with no factor in their place.
    """
    columns = {name: predictor.values for name, predictor in predictors.items()}
    covariates = {
        name: predictor
        for name, predictor in predictors.items()
        if isinstance(predictor, Covariate)
    }
    for name, covariate in covariates.items():
        if name in bare_columns:
            continue
        readers = {
            piece: function for piece, function in functions.items() if name in function.variables
        }
        if not readers or not all(_is_step(reader, columns, name) for reader in readers.values()):
            continue

        names_read = _variables_of(readers.values())
        covariates_read = names_read & covariates.keys()
        if covariates_read == {name}:
            factors = {
                factor_name: predictor
                for factor_name, predictor in predictors.items()
                if factor_name in names_read and isinstance(predictor, Factor)
            }
            steps = _find_steps(name, covariate, readers, factors, layout)
            predictors[name] = dataclasses.replace(covariate, steps=steps)
            continue

        other_functions = [functions[piece] for piece in functions if piece not in readers]
        read_elsewhere = {*bare_columns, *_variables_of(other_functions)}
        if names_read.isdisjoint(read_elsewhere) and not covariates_read <= set(kept_columns):
            label = ast.unparse(next(iter(readers)).proper)
            values = {piece: function.values(columns) for piece, function in readers.items()}
            predictors[label], table_functions = factor_from_pieces(label, values, layout)
            functions.update(table_functions)


def _variables_of(functions: Collection[PieceFunction]) -> set[str]:
    return {name for function in functions for name in function.variables}


def factor_from_pieces(
    name: str, values: Mapping[Piece, np.ndarray], layout: Layout
) -> tuple[Factor, dict[Piece, PieceFunction]]:
    """Make a factor with a level for each combination of values that some pieces have in the data.

    Args:
        name: The name that the factor will have among the predictors.
        values: Each piece's values, of shape (rows, width), with any levels as their positions.
        layout: The formula.

    Returns:
        The factor, and each piece as a function that looks its values up by that factor's level.
    """
    _, first_rows, codes = np.unique(
        np.hstack(list(values.values())), return_index=True, return_inverse=True, axis=0
    )
    tables = {piece: piece_values[first_rows] for piece, piece_values in values.items()}
    functions = {
        piece: PieceFunction((name,), LevelTable(table), level_positions(piece), is_traceable=True)
        for piece, table in tables.items()
    }
    codes = codes.ravel().astype(np.int32)
    return Factor(_label_by_values(tables), codes, _reference_step(tables, layout)), functions


def _is_step(function: PieceFunction, columns: Columns, name: str) -> bool:
    """Tell whether a piece is categorical, or has few values and is flat in the named covariate."""
    if function.levels is not None:
        return True
    first_values = function.values(take_rows(columns, slice(_SCREENED_ROWS)))
    if len(np.unique(first_values[:, 0])) > MAX_STEPS:
        return False
    if len(np.unique(function.values(columns), axis=0)) > MAX_STEPS:
        return False

    # Beside each row it must be flat, or undefined, on one side at least.
    x = columns[name]
    is_flat = np.zeros(len(x), dtype=bool)
    nudge = _NUDGE * (np.ptp(x) or 1.0)
    for shift in (nudge, -nudge):
        try:
            near = function.values({**columns, name: x + shift})
            far = function.values({**columns, name: x + 2 * shift})
        except Exception:  # The user's functions raise anything outside their domain.
            continue
        is_flat |= ((near == far) | (np.isnan(near) & np.isnan(far))).all(axis=1)
    return bool(is_flat.all())


def _find_steps(
    name: str,
    covariate: Covariate,
    functions: Mapping[Piece, PieceFunction],
    factors: Mapping[str, Factor],
    layout: Layout,
) -> Factor | None:
    """Group a covariate's values into steps, within which no piece tells the values apart.

    Args:
        name: The covariate's name.
        covariate: The covariate.
        functions: The pieces that read it, each of which is a step function of it.
        factors: The factors that those pieces read too. A step must hold at all their levels.
        layout: The formula.

    Returns:
        The step of each row as a factor, or None if the factors have too many cells to try.
    """
    if math.prod(len(factor.observed) for factor in factors.values()) > _MAX_CELLS:
        return None
    x, value_of_row = np.unique(covariate.values, return_inverse=True)
    values = _evaluate_in_all_cells(name, x, functions, factors)
    # NaN equals nothing, so it would put each undefined value in a step of its own.
    joint_values = np.nan_to_num(np.hstack(list(values.values())), nan=np.inf)
    _, first_values, step_of_value = np.unique(
        joint_values, return_index=True, return_inverse=True, axis=0
    )
    step_of_value = step_of_value.ravel()
    tables = {piece: piece_values[first_values] for piece, piece_values in values.items()}

    if not factors and all(_has_telling_levels(piece, covariate) for piece in functions):
        codes = step_of_value[value_of_row].astype(np.int32)
        return Factor(_label_by_values(tables), codes, _reference_step(tables, layout))

    # Steps that are labelled by their ranges come in the order of the covariate.
    order = np.argsort(first_values)
    step_of_value = np.argsort(order)[step_of_value]
    reference = None
    if not factors:
        sorted_tables = {piece: table[order] for piece, table in tables.items()}
        reference = _reference_step(sorted_tables, layout)
    codes = step_of_value[value_of_row].astype(np.int32)
    return Factor(_label_by_ranges(x, step_of_value, covariate), codes, reference)


def _evaluate_in_all_cells(
    name: str,
    x: np.ndarray,
    functions: Mapping[Piece, PieceFunction],
    factors: Mapping[str, Factor],
) -> dict[Piece, np.ndarray]:
    """Evaluate some pieces at each value of a covariate, in every cell of some factors.

    Args:
        name: The covariate's name.
        x: Its distinct values.
        functions: The pieces.
        factors: The other predictors that they read.

    Returns:
        Each piece's values, of shape (len(x), cells * width).
    """
    cells = []
    for codes in itertools.product(*(factor.observed for factor in factors.values())):
        columns = {name: x}
        for factor_name, code in zip(factors, codes, strict=True):
            columns[factor_name] = np.full(len(x), code)
        cells.append(columns)
    return {
        piece: np.hstack([function.values(columns) for columns in cells])
        for piece, function in functions.items()
    }


def _has_telling_levels(piece: Piece, covariate: Covariate) -> bool:
    """Tell whether a piece's levels name its steps, and cannot be taken for covariate values."""
    if piece.levels is None or all(isinstance(level, bool | np.bool_) for level in piece.levels):
        return False
    are_words = all(isinstance(level, str | pd.Interval) for level in piece.levels)
    return are_words or isinstance(covariate.origin, pd.Timestamp)


def _label_by_values(tables: Mapping[Piece, np.ndarray]) -> tuple[Hashable, ...]:
    """Label steps by the values of the first piece that tells them apart, or else of all pieces.

    Args:
        tables: Each piece's values, with a row for each step.
    """
    labels_by_piece = [_piece_labels(piece, table) for piece, table in tables.items()]
    for labels in labels_by_piece:
        if len(set(labels)) == len(labels):
            return tuple(labels)
    return tuple(", ".join(map(str, labels)) for labels in zip(*labels_by_piece, strict=True))


def _piece_labels(piece: Piece, table: np.ndarray) -> list[Hashable]:
    """Return a piece's level, or the text of its values, in each row of its table."""
    if piece.levels is not None:
        return [piece.levels[int(code)] for code in table[:, 0]]
    return [", ".join(f"{value:.10g}" for value in row) for row in table]


def _reference_step(tables: Mapping[Piece, np.ndarray], layout: Layout) -> int | None:
    """Return the first step at which a piece has the reference level that the formula declares."""
    for piece, table in tables.items():
        reference = declared_reference(piece, layout)
        if reference is not None and reference in table[:, 0]:
            return int((table[:, 0] == reference).argmax())
    return None


def _label_by_ranges(
    x: np.ndarray, step_of_value: np.ndarray, covariate: Covariate
) -> tuple[str, ...]:
    """Label each step by the ranges of the data that it holds, such as `[57, 80]`.

    Args:
        x: The covariate's distinct values, in increasing order.
        step_of_value: The step of each. A step may hold several separate ranges.
        covariate: The covariate, which says whether the values are days.
    """
    starts = np.flatnonzero(np.diff(step_of_value, prepend=-1))
    ends = np.append(starts[1:], len(x)) - 1
    range_texts = _format_ranges(x[starts], x[ends], covariate)
    ranges_by_step: list[list[str]] = [[] for _ in range(step_of_value.max() + 1)]
    for step, text in zip(step_of_value[starts], range_texts, strict=True):
        ranges_by_step[step].append(text)

    labels = []
    for ranges in ranges_by_step:
        if len(ranges) > _MAX_RANGES_SHOWN:
            ranges = [*ranges[:_MAX_RANGES_SHOWN], "..."]
        labels.append(" ".join(ranges))
    return tuple(labels)


def _format_ranges(lows: np.ndarray, highs: np.ndarray, covariate: Covariate) -> list[str]:
    """Write ranges of a covariate as `[57, 80]`, with all digits if six do not tell them apart."""
    count = len(lows)
    edges = np.concatenate([lows, highs])
    if covariate.origin is None:
        texts = [f"{value:.6g}" for value in edges]
        if len(set(texts[:count])) < count:
            texts = [f"{value:.17g}" for value in edges]
    else:
        texts = from_days(edges, covariate.origin).astype(str).tolist()
    return [
        f"[{low}]" if low == high else f"[{low}, {high}]"
        for low, high in zip(texts[:count], texts[count:], strict=True)
    ]
