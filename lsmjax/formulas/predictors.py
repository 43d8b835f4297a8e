"""Deciding whether each column that a formula names is a factor or a covariate, and copying it.

A *piece* is one of the expressions that a term multiplies, such as `C(k)` or `np.log(x)`.
"""

import ast
import dataclasses
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from lsmjax.formulas.layout import Layout, Piece
from lsmjax.formulas.syntax import bare_name, strip_categorical_wrappers, value_names
from lsmjax.model.data_frames import is_numeric
from lsmjax.model.days import as_times
from lsmjax.model.rows import Covariate, Factor, Predictor, read_predictor, read_times
from lsmjax.model.untidy import warn_of_numbers_as_text

# How the name of a treatment coding ends, in the formula engines.
_TREATMENT_NAMES = ("Treatment", "treatment", "TreatmentContrasts")


def columns_by_piece(layout: Layout, column_names: Collection[str]) -> dict[Piece, tuple[str, ...]]:
    """Return the names of the data's columns that each piece reads."""
    return {
        piece: tuple(name for name in value_names(piece.proper) if name in column_names)
        for piece in layout.pieces
    }


def is_time(predictor: Predictor) -> bool:
    """Tell whether a predictor is a date or a duration, as a covariate in days."""
    return isinstance(predictor, Covariate) and predictor.origin is not None


def read_predictors(layout: Layout, columns: Mapping[str, pd.Series]) -> dict[str, Predictor]:
    """Copy the columns that a formula reads, each as a factor or a covariate.

    A column that the formula codes as it is, as in `C(k)`, is a factor with the formula's levels.
    Any other column of numbers, dates or durations is a covariate.
    """
    pieces = layout.pieces
    # In reverse, so that the first piece to code a column wins.
    coding_pieces = {
        bare_name(piece.proper): piece for piece in reversed(pieces) if piece.levels is not None
    }
    levels_by_name = {name: piece.levels for name, piece in coding_pieces.items()}
    for piece in pieces:
        name = _relabelled_column(piece)
        if name is not None and name in columns and name not in levels_by_name:
            levels = _levels_before_relabelling(columns[name], piece)
            if levels is not None:
                levels_by_name[name] = levels

    predictors: dict[str, Predictor] = {}
    for name, column in columns.items():
        if name not in levels_by_name:
            times = _as_formula_times(name, column, pieces)
            if times is not None:
                predictors[name] = read_times(times)
                continue
        predictor = read_predictor(column, levels_by_name.get(name))
        if isinstance(predictor, Factor) and name in coding_pieces:
            piece = coding_pieces[name]
            if bare_name(piece.tree):  # With no `C()`, numbers may have become text by mistake.
                warn_of_numbers_as_text(
                    name, predictor, isinstance(column.dtype, pd.CategoricalDtype)
                )
            reference = declared_reference(piece, layout)
            if reference is not None:
                predictor = dataclasses.replace(predictor, reference=reference)
        predictors[name] = predictor
    return predictors


def _relabelled_column(piece: Piece) -> str | None:
    """Return the column `k` of a categorical piece like `C(k.astype(str))` or `k.map(labels)`.

    Such a column must be a factor even if it is numeric, since its mean would be no level.
    """
    match strip_categorical_wrappers(piece.tree):
        case ast.Call(ast.Attribute(column, "astype" | "map" | "replace")) if piece.levels:
            return bare_name(column)
    return None


def _levels_before_relabelling(column: pd.Series, piece: Piece) -> tuple[Hashable, ...] | None:
    """Return a numeric column's sorted values, unless the piece merges them into fewer levels."""
    distinct_values = column.dropna().unique()
    if is_numeric(column) and len(distinct_values) <= len(piece.levels or ()):
        return tuple(sorted(distinct_values.tolist()))
    return None


def _as_formula_times(name: str, column: pd.Series, pieces: Collection[Piece]) -> pd.Series | None:
    """Return a column as dates or durations, if it holds them or is only read by `to_datetime`."""
    if is_numeric(column):
        return None
    times = as_times(column)
    if times is not None:
        return times
    nodes = [node for piece in pieces for node in ast.walk(piece.proper)]
    use_count = sum(bare_name(node) == name for node in nodes)
    parse_count = sum(_parses_as_dates(node, name) for node in nodes)
    if use_count > 0 and parse_count == use_count:
        return pd.to_datetime(column.astype(object))
    return None


def _parses_as_dates(node: ast.AST, name: str) -> bool:
    """Tell whether a node is `pd.to_datetime(name)`, with no other argument."""
    if not isinstance(node, ast.Call) or not ast.unparse(node.func).endswith("to_datetime"):
        return False
    return not node.keywords and [bare_name(argument) for argument in node.args] == [name]


def declared_reference(piece: Piece, layout: Layout) -> int | None:
    """Return the position of the reference level that a piece like `C(a, Treatment("b"))` sets.

    The result is None if the piece has no treatment coding, or its coding matrix only has the
    first level as the reference, which is the default.
    """
    if piece.levels is None or bare_name(piece.tree):
        return None
    level_count = len(piece.levels)
    uses = (use for product in layout.products for use in product if use.piece is piece)
    for use in uses:
        coding = use.coding_matrix
        if coding.shape[1] != level_count - 1:
            continue
        # A treatment coding is an identity matrix, with a row of zeros put in for the reference.
        reference = int(coding.any(axis=1).argmin())
        if np.array_equal(np.delete(coding, reference, axis=0), np.eye(level_count - 1)):
            if coding[reference].any() or reference == 0:
                return None
            return reference
    # Without an intercept each level has a column, so only the text shows the reference.
    return _reference_in_text(piece, piece.levels)


def _reference_in_text(piece: Piece, levels: tuple[Hashable, ...]) -> int | None:
    """Return the position of the level that a `Treatment(...)` names, by value or by position."""
    for node in ast.walk(piece.tree):
        if not isinstance(node, ast.Call) or not ast.unparse(node.func).endswith(_TREATMENT_NAMES):
            continue
        # The engines give the one argument different names, so any keyword is taken for it.
        keyword = node.keywords[0].arg if node.keywords else None
        try:
            reference = piece.argument(node, 0, keyword or "", default=None)
        except ValueError:
            return None
        if reference in levels:
            return levels.index(reference)
        if isinstance(reference, int):
            return reference % len(levels)
        return None
    return None
