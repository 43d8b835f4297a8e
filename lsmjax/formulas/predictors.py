"""The columns that a formula's pieces name, and the kind of predictor that each is."""

import ast
import dataclasses
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from lsmjax.formulas.piece import Layout, Piece
from lsmjax.formulas.syntax import bare_name, uncoded, value_names
from lsmjax.model.days import as_times
from lsmjax.model.rows import Factor, Predictor, is_numeric, read_predictor, read_times
from lsmjax.model.untidy import check_numbers

_TREATMENTS = ("Treatment", "treatment", "TreatmentContrasts")


def piece_variables(layout: Layout, columns: Collection[str]) -> dict[Piece, tuple[str, ...]]:
    """The columns that each piece names."""
    return {
        piece: tuple(name for name in value_names(piece.proper) if name in columns)
        for piece in layout.pieces
    }


def read_predictors(layout: Layout, data: Mapping[str, pd.Series]) -> dict[str, Predictor]:
    """Copy the columns that the pieces name. A date is a covariate unless it is coded as it is."""
    pieces = layout.pieces
    coded = {bare_name(p.proper): p for p in reversed(pieces) if p.levels is not None}
    levels = {name: piece.levels for name, piece in coded.items()}
    for piece in pieces:
        if (name := _relabelled(piece)) in data and name not in levels:
            distinct = data[name].dropna().unique()
            if is_numeric(data[name]) and len(distinct) <= len(piece.levels or ()):
                levels[name] = tuple(sorted(distinct.tolist()))
    predictors: dict[str, Predictor] = {}
    for name, column in data.items():
        times = None if name in levels else _times(name, column, pieces)
        found = read_predictor(column, levels.get(name)) if times is None else read_times(times)
        if isinstance(found, Factor) and name in coded:
            if bare_name(coded[name].tree):
                check_numbers(name, found, isinstance(column.dtype, pd.CategoricalDtype))
            if (reference := declared_reference(coded[name], layout)) is not None:
                found = dataclasses.replace(found, reference=reference)
        predictors[name] = found
    return predictors


def _times(name: str, column: pd.Series, pieces: Collection[Piece]) -> pd.Series | None:
    """The column as dates or durations, if it holds them or the formula only parses it as such."""
    if is_numeric(column):
        return None
    if (times := as_times(column)) is not None:
        return times
    nodes = [node for piece in pieces for node in ast.walk(piece.proper)]
    uses = sum(bare_name(node) == name for node in nodes)
    parsed = sum(
        ast.unparse(node.func).endswith("to_datetime")
        and [*map(bare_name, node.args), *node.keywords] == [name]
        for node in nodes
        if isinstance(node, ast.Call)
    )
    return pd.to_datetime(column.astype(object)) if parsed == uses > 0 else None


def _relabelled(piece: Piece) -> str:
    """The column in `C(k.astype(str))` or `C(k.map(labels))`, whose mean would be no level."""
    match uncoded(piece.tree):
        case ast.Call(ast.Attribute(column, "astype" | "map" | "replace")) if piece.levels:
            return bare_name(column) or ""
    return ""


def declared_reference(piece: Piece, layout: Layout) -> int | None:
    """The position of the level that a treatment coding sets in place of the first."""
    if piece.levels is None or bare_name(piece.tree):
        return None
    levels, uses = list(piece.levels), (use for product in layout.products for use in product)
    for use in uses:
        if use.piece is piece and (coding := use.coding_matrix).shape[1] == len(levels) - 1:
            base = int(coding.any(axis=1).argmin())
            if np.array_equal(np.delete(coding, base, 0), np.eye(len(levels) - 1)):
                return None if coding[base].any() else base or None
    # Without an intercept each level has a column, so only the text shows the reference.
    for node in ast.walk(piece.tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_TREATMENTS):
            keyword = node.keywords[0].arg if node.keywords else None
            try:
                given = piece.argument(node, 0, keyword or "", None)
            except ValueError:
                return None
            if given in levels:
                return levels.index(given)
            return given % len(levels) if isinstance(given, int) else None
    return None
