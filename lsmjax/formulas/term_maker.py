"""Turning a layout's pieces into predictors and terms."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explained import explained
from lsmjax.formulas.forms import Coded, Form, Numeric, Tabulated
from lsmjax.formulas.piece import Layout, Piece, Use
from lsmjax.formulas.reading import Reading, Source, row_by_row, rows_at
from lsmjax.formulas.steps import find_steps
from lsmjax.formulas.syntax import bare_name, in_written_order
from lsmjax.formulas.times import read_times_pieces
from lsmjax.model.rows import Covariate, Factor, Predictor, Rows
from lsmjax.model.terms import Basis, Coding, Plain, Term, TermPiece, Terms


class TermMaker:
    """Makes the terms of a layout. With `own`, our arithmetic replaces the engine where it can.

    Attributes:
        predictors: Those that the terms read, in the order of the formula's text.
        replaced_columns: The covariates that gave way to a factor of their steps, as in `x > z`.
        lines: What was worked out from the values of pieces.
    """

    def __init__(
        self,
        layout: Layout,
        variables: Mapping[Piece, tuple[str, ...]],
        predictors: Mapping[str, Predictor],
        source: Source,
        own: bool,
        kept_columns: Collection[str] = (),
    ) -> None:
        self.layout, known = layout, dict(predictors)
        self.lines: list[str] = []
        self.made: dict[tuple[Piece, int, int], tuple[TermPiece, int]] = {}
        self.columns = {
            piece: name
            for piece in variables
            if (name := bare_name(piece.proper) or "") in known
            if getattr(known[name], "origin", None) is None
        }
        others = {piece: names for piece, names in variables.items() if piece not in self.columns}
        self.readings = (
            read_times_pieces(layout, others, known, source, kept_columns) if others else {}
        )
        for piece, names in others.items():
            reading = self.readings.get(piece)
            reading = reading or row_by_row(piece, {n: known[n] for n in names}, source.series, own)
            if reading is None:
                reading, lines = explained(piece, source.values(piece, names), source, known)
                self.lines += lines
            self.readings[piece] = reading
        if others:
            find_steps(layout, self.readings, known, set(self.columns.values()), kept_columns)
        read = {*self.columns.values(), *(n for r in self.readings.values() for n in r.names)}
        self.predictors = {n: known[n] for n in in_written_order(known, layout.text) if n in read}
        self.replaced_columns = {
            name
            for piece, names in others.items()
            if isinstance(self.readings[piece].form, Tabulated)
            for name in names
            if name not in read
        }

    def terms(self) -> Terms:
        """One term for each product that has any columns."""
        layout, terms, start = self.layout, [], 0
        for product in layout.products:
            made = [self._piece(use) for use in product]
            shape = [width for _, width in made]
            stop = start + math.prod(shape)
            if stop > start:
                positions = np.arange(start, stop).reshape(shape, order="F")
                terms.append(Term(tuple(piece for piece, _ in made), positions))
            start = stop
        if start != len(layout.names):
            raise LsmjaxError(
                f"The formula's terms give {start} columns, but its design has "
                f"{len(layout.names)}. Compute any unusual term as a column of the data, and refit."
            )
        return Terms(tuple(terms), layout.names)

    def _piece(self, use: Use) -> tuple[TermPiece, int]:
        """The piece as a term holds it, and its width."""
        key = use.piece, use.skipped, -1 if use.coding is None else use.coding.shape[1]
        if key not in self.made:
            self.made[key] = self._make(use)
        return self.made[key]

    def _make(self, use: Use) -> tuple[TermPiece, int]:
        if use.piece not in self.columns:
            return self._basis(use, self.readings[use.piece])
        name = self.columns[use.piece]
        if isinstance(predictor := self.predictors[name], Covariate):
            return Plain((name,)), 1
        coding = _coding(use, predictor)
        return Coding((name,), coding), coding.shape[1]

    def _basis(self, use: Use, reading: Reading) -> tuple[Basis, int]:
        names, first = reading.names, self.predictors[reading.names[0]]
        columns = {name: self.predictors[name].values for name in names}
        form: Form = Numeric(reading.form, use.skipped)
        if reading.levels is not None:
            form = Coded(reading.form, reading.levels, use.coding_matrix)
        with np.errstate(all="ignore"):
            width = form(rows_at(columns, [0])).shape[1]
            if not reading.traceable and len(names) == 1 and isinstance(first, Factor):
                table = np.full((len(first.levels), width), np.nan)
                table[first.observed] = form({names[0]: first.observed})
                form = Tabulated(table)
        spans = {n: float(np.ptp(v)) for n, v in columns.items() if v.dtype.kind == "f"}
        traceable = form if reading.traceable or isinstance(form, Tabulated) else None
        return Basis(names, use.piece.label, form, traceable, spans, reading.doubts), width


def attach_source_columns(
    terms: Terms, rows: Rows, source_terms: Terms, source_rows: Rows
) -> tuple[Terms, Rows]:
    """Let each factor of steps, and each piece that reads one, know the columns that made it.

    Args:
        terms: The formula's terms, in which a factor has replaced some covariates.
        rows: The predictors that those terms read.
        source_terms: The same terms, made with those covariates kept as variables.
        source_rows: The predictors that those terms read.
    """
    predictors = dict(rows.predictors)

    def attach(piece: TermPiece, source_piece: TermPiece) -> TermPiece:
        factor = predictors[piece.variables[0]]
        was_replaced = piece.variables != source_piece.variables
        if not (was_replaced and isinstance(piece, Basis) and isinstance(factor, Factor)):
            return piece
        columns = {name: source_rows.predictors[name] for name in source_piece.variables}
        predictors[piece.variables[0]] = dataclasses.replace(
            factor, source_columns={**factor.source_columns, **columns}
        )
        return dataclasses.replace(piece, on_source_columns=source_piece)

    linked_terms = tuple(
        Term(tuple(map(attach, term.parts, source_term.parts)), term.positions)
        for term, source_term in zip(terms.terms, source_terms.terms, strict=True)
    )
    return Terms(linked_terms, terms.names), dataclasses.replace(rows, predictors=predictors)


def _coding(use: Use, factor: Factor) -> np.ndarray:
    if use.piece.levels is None:  # A bool, or the k of `C(k) + k:a`, enters as a number.
        try:
            return np.array(factor.levels, dtype=float)[:, None]
        except (TypeError, ValueError) as error:
            raise LsmjaxError(
                f"The predictor {use.piece.label} was numeric in the fit, but is not now. Refit, "
                "or pass the original data as data=."
            ) from error
    coding = use.coding_matrix
    if use.piece.levels == factor.levels:
        return coding
    position = {level: row for row, level in enumerate(use.piece.levels)}
    padded = np.vstack([coding, np.zeros(coding.shape[1])])
    return padded[[position.get(level, -1) for level in factor.levels]]
