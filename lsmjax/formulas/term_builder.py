"""Turning a fitted formula into terms that can be rebuilt on any rows.

A *piece* is one of the expressions that a term multiplies. One that is just a column, as `x` and
`C(a)` are, becomes a `Plain` covariate or the `Coding` of a factor. Any other is first made into a
function of the predictors, and then becomes a `Basis`.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.formulas.date_terms import read_date_pieces
from lsmjax.formulas.evaluators import CodedLevels, Evaluator, LevelTable, NumericColumns
from lsmjax.formulas.inferred_pieces import infer_piece
from lsmjax.formulas.layout import Layout, Piece, Use
from lsmjax.formulas.piece_functions import (
    FormulaData,
    PieceFunction,
    function_as_written,
    take_rows,
)
from lsmjax.formulas.predictors import is_time
from lsmjax.formulas.step_terms import mark_steps
from lsmjax.formulas.syntax import bare_name, sort_as_written
from lsmjax.model.rows import Covariate, Factor, Predictor, Rows
from lsmjax.model.terms import Basis, Coding, Plain, Term, TermPiece, Terms


class FittedFormula(NamedTuple):
    """A formula with the data that it was fitted to, from which its terms are built.

    Attributes:
        layout: The products of pieces that fill the design's columns.
        piece_columns: The names of the data's columns that each piece reads.
        predictors: Those columns, as factors and covariates.
        data: The data of the fit.
    """

    layout: Layout
    piece_columns: Mapping[Piece, tuple[str, ...]]
    predictors: Mapping[str, Predictor]
    data: FormulaData


class BuiltTerms(NamedTuple):
    """The terms of a formula, with what was learnt in building them.

    Attributes:
        terms: The terms, with the fit's columns in the fit's order.
        rows: The predictors that they read, in the order of the formula's text.
        replaced_columns: The columns that gave way to a factor of their steps, as in `x > z`.
        origin_lines: A line of text on each piece that was worked out from its values.
    """

    terms: Terms
    rows: Rows
    replaced_columns: set[str]
    origin_lines: tuple[str, ...]


def build_terms(
    formula: FittedFormula, *, prefer_arithmetic: bool, kept_columns: Collection[str] = ()
) -> BuiltTerms:
    """Build the terms of a fitted formula.

    Args:
        formula: The formula and its data.
        prefer_arithmetic: Whether lsmjax's own arithmetic, which JAX can trace, replaces the
            formula engine where it can.
        kept_columns: The columns that are to stay variables, with no factor in their place.
    """
    builder = _TermBuilder(formula)
    builder.find_functions(prefer_arithmetic=prefer_arithmetic, kept_columns=kept_columns)
    terms = _select_fitted_columns(builder.make_terms(), formula.data.matrix_names)
    predictors = builder.predictors_in_use()
    replaced_columns = builder.tabulated_columns() - predictors.keys()
    rows = Rows(predictors, formula.data.row_count)
    return BuiltTerms(terms, rows, replaced_columns, tuple(builder.origin_lines))


def _select_fitted_columns(terms: Terms, names: tuple[str, ...]) -> Terms:
    """Keep the columns that the fit has, in its order. A library may drop or reorder some."""
    if names == terms.names:
        return terms
    absent_names = [name for name in names if name not in terms.names]
    if absent_names:
        raise LsmjaxError(f"The fit has columns that its formula lacks: {listing(absent_names)}.")
    return terms.select(names)


class _TermBuilder:
    """The working state of `build_terms`. Call `find_functions`, and then `make_terms`.

    Attributes:
        formula: The formula and its data.
        predictors: The formula's predictors, and any that are added for its pieces.
        bare_columns: The column's name, for each piece that is just a column.
        functions: The function of each other piece.
        origin_lines: A line of text on each piece that was worked out from its values.
    """

    def __init__(self, formula: FittedFormula) -> None:
        self.formula = formula
        self.predictors = dict(formula.predictors)
        self.bare_columns: dict[Piece, str] = {}
        for piece in formula.piece_columns:
            name = bare_name(piece.proper)
            if name is None or name not in self.predictors:
                continue
            if formula.layout.has_times_in_days or not is_time(self.predictors[name]):
                self.bare_columns[piece] = name
        self.functions: dict[Piece, PieceFunction] = {}
        self.origin_lines: list[str] = []
        # Terms share their pieces, so that each is evaluated only once on a set of rows.
        self._term_pieces: dict[tuple[Piece, int, int | None], tuple[TermPiece, int]] = {}

    def find_functions(self, *, prefer_arithmetic: bool, kept_columns: Collection[str]) -> None:
        """Make each piece that is more than a column into a function, as `build_terms` asks."""
        layout = self.formula.layout
        data = self.formula.data
        piece_columns = {
            piece: names
            for piece, names in self.formula.piece_columns.items()
            if piece not in self.bare_columns
        }
        if not piece_columns:
            return
        bare_names = set(self.bare_columns.values())
        self.functions = read_date_pieces(
            layout, piece_columns, self.predictors, data, kept_columns, bare_names
        )
        for piece, names in piece_columns.items():
            if piece in self.functions:
                continue
            inputs = {name: self.predictors[name] for name in names}
            function = function_as_written(piece, inputs, data, prefer_arithmetic=prefer_arithmetic)
            if function is None:
                values = data.piece_values(piece, names)
                function, recipes = infer_piece(piece, values, data, self.predictors)
                self.origin_lines.append(f"{piece.label} = {', '.join(map(str, recipes))}")
            self.functions[piece] = function
        mark_steps(layout, self.functions, self.predictors, bare_names, kept_columns)

    def predictors_in_use(self) -> dict[str, Predictor]:
        """Return the predictors that some piece reads, in the order of the formula's text."""
        names_in_use = set(self.bare_columns.values())
        for function in self.functions.values():
            names_in_use.update(function.variables)
        names = sort_as_written(self.predictors, self.formula.layout.text)
        return {name: self.predictors[name] for name in names if name in names_in_use}

    def tabulated_columns(self) -> set[str]:
        """Return the columns named by those pieces that now read a factor of their own values."""
        names: set[str] = set()
        for piece, function in self.functions.items():
            if isinstance(function.evaluator, LevelTable):
                names.update(self.formula.piece_columns[piece])
        return names

    def make_terms(self) -> Terms:
        """Make a term of each product of pieces that has any columns."""
        layout = self.formula.layout
        terms = []
        start = 0
        for product in layout.products:
            pieces_and_widths = [self._shared_term_piece(use) for use in product]
            widths = [width for _, width in pieces_and_widths]
            stop = start + math.prod(widths)
            if stop > start:
                # The first piece's columns vary fastest.
                positions = np.arange(start, stop).reshape(widths, order="F")
                terms.append(Term(tuple(piece for piece, _ in pieces_and_widths), positions))
            start = stop
        if start != len(layout.names):
            raise LsmjaxError(
                f"The formula's terms give {start} columns, but its design has "
                f"{len(layout.names)}. Compute any unusual term as a column of the data, and refit."
            )
        return Terms(tuple(terms), layout.names)

    def _shared_term_piece(self, use: Use) -> tuple[TermPiece, int]:
        """Return a piece as a term holds it, and its width. Each coding of it is made once."""
        coding_width = None if use.coding is None else use.coding.shape[1]
        key = (use.piece, use.skipped, coding_width)
        if key not in self._term_pieces:
            self._term_pieces[key] = self._make_term_piece(use)
        return self._term_pieces[key]

    def _make_term_piece(self, use: Use) -> tuple[TermPiece, int]:
        if use.piece not in self.bare_columns:
            return _make_basis(use, self.functions[use.piece], self.predictors)
        name = self.bare_columns[use.piece]
        predictor = self.predictors[name]
        if isinstance(predictor, Covariate):
            return Plain((name,)), 1
        coding = _coding_of_factor(use, predictor)
        return Coding((name,), coding), coding.shape[1]


def _make_basis(
    use: Use, function: PieceFunction, predictors: Mapping[str, Predictor]
) -> tuple[Basis, int]:
    """Return the design columns of a piece that is a function of predictors, and their number."""
    names = function.variables
    columns = {name: predictors[name].values for name in names}
    evaluator: Evaluator
    if function.levels is None:
        evaluator = NumericColumns(function.evaluator, use.skipped)
    else:
        evaluator = CodedLevels(function.evaluator, function.levels, use.coding_matrix)

    is_traceable = function.is_traceable
    first_predictor = predictors[names[0]]
    with np.errstate(all="ignore"):
        width = evaluator(take_rows(columns, [0])).shape[1]
        if not is_traceable and len(names) == 1 and isinstance(first_predictor, Factor):
            # A function of one factor is only a table, which JAX can trace and a file can hold.
            observed_codes = first_predictor.observed
            table = np.full((len(first_predictor.levels), width), np.nan)
            table[observed_codes] = evaluator({names[0]: observed_codes})
            evaluator = LevelTable(table)
            is_traceable = True

    spans = {
        name: float(np.ptp(values)) for name, values in columns.items() if values.dtype.kind == "f"
    }
    traceable = evaluator if is_traceable else None
    return Basis(names, use.piece.label, evaluator, traceable, spans, function.doubts), width


def _coding_of_factor(use: Use, factor: Factor) -> np.ndarray:
    """Return the columns of a piece that is just a factor, with a row for each of its levels."""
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
    # Another piece gave the factor its levels. One that this piece lacks gets a row of zeros.
    row_of_level = {level: row for row, level in enumerate(use.piece.levels)}
    padded_coding = np.vstack([coding, np.zeros(coding.shape[1])])
    return padded_coding[[row_of_level.get(level, -1) for level in factor.levels]]


def attach_source_columns(built: BuiltTerms, source: BuiltTerms) -> BuiltTerms:
    """Record, on each factor that replaced some covariates, how it is computed from them.

    A term such as `I(x > z)` takes only a few values, so the grid has it as a factor, in place of
    the covariates x and z. If a user sets those in `at=`, the term must be computed from them after
    all. So each piece, which is one expression of the formula, keeps that other form of itself.

    Args:
        built: A formula's terms, in which a factor such as `x > z` has replaced some covariates.
        source: The same terms, built with those covariates kept as variables.
    """
    predictors = dict(built.rows.predictors)

    def attach(piece: TermPiece, source_piece: TermPiece) -> TermPiece:
        name = piece.variables[0]
        factor = predictors[name]
        was_replaced = piece.variables != source_piece.variables
        if not (was_replaced and isinstance(piece, Basis) and isinstance(factor, Factor)):
            return piece
        columns = {column: source.rows.predictors[column] for column in source_piece.variables}
        predictors[name] = dataclasses.replace(
            factor, source_columns={**factor.source_columns, **columns}
        )
        return dataclasses.replace(piece, on_source_columns=source_piece)

    linked_terms = tuple(
        Term(tuple(map(attach, term.parts, source_term.parts)), term.positions)
        for term, source_term in zip(built.terms.terms, source.terms.terms, strict=True)
    )
    return built._replace(
        terms=Terms(linked_terms, built.terms.names),
        rows=dataclasses.replace(built.rows, predictors=predictors),
    )
