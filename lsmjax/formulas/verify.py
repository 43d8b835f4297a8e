"""Checking that the design which our terms rebuild from the data is the fit's own matrix."""

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.rows import Columns, Covariate, Rows
from lsmjax.model.terms import Coding, Term, TermPiece, Terms

# The quick check allows this rounding error in a row, times the root of the number of columns.
_COMBINATION_TOLERANCE = 1e-11


def check_design(
    terms: Terms, rows: Rows, matrix: np.ndarray, lengths: np.ndarray, tolerance: float
) -> None:
    """Raise an error unless some terms reproduce a fit's design matrix.

    One irregular combination of the columns stands for them all, and is much cheaper than the whole
    matrix. Only if that differs is the matrix rebuilt, and compared column by column.

    Args:
        terms: The terms.
        rows: The predictors in the fitted rows.
        matrix: The fit's own design matrix, of shape (rows, columns).
        lengths: The Euclidean length of each of its columns.
        tolerance: How far a rebuilt column may be from the fit's, relative to its largest value.
    """
    # The weights scale each column's entries to about 1.
    weights = _irregular_numbers(len(lengths)) * rows.count**0.5 / np.where(lengths > 0, lengths, 1)
    try:
        combination = _combine_columns(terms, rows.columns, weights)
    except LsmjaxError as error:
        raise changed_data_error(error.cause) from error
    # For a product this small, waking BLAS's threads can cost more than the arithmetic.
    row_gaps = np.abs(combination - np.einsum("ij,j->i", matrix, weights))
    if row_gaps.max() <= _COMBINATION_TOLERANCE * len(weights) ** 0.5:
        return

    column_gaps = np.abs(terms.matrix(rows.columns, rows.count) - matrix).max(axis=0)
    is_reproduced = column_gaps <= tolerance * np.abs(matrix).max(axis=0)
    if not is_reproduced.all():
        raise changed_data_error(f"the column {terms.names[is_reproduced.argmin()]} differs")


def check_overflow(
    terms: Terms, rows: Rows, matrix: np.ndarray, columns: Mapping[str, pd.Series]
) -> None:
    """Refuse a fit whose matrix overflowed, as `I(x ** 2)` can if x is a column of small integers.

    The sign is that the terms reproduce it in the columns' own integer types, but not in floats.

    Args:
        terms: The terms.
        rows: The predictors in the fitted rows.
        matrix: The fit's own design matrix.
        columns: The data's columns in those rows, in their original dtypes.
    """
    integer_columns = {
        name: column.to_numpy()
        for name, column in columns.items()
        if column.dtype.kind in "iu" and isinstance(rows.predictors.get(name), Covariate)
    }
    try:
        with np.errstate(all="ignore"):
            in_floats = terms.matrix(rows.columns, rows.count)
            in_integers = terms.matrix(rows.columns | integer_columns, rows.count)
    except (ValueError, TypeError):
        return
    matches_integers = np.isclose(in_integers, matrix, atol=0)
    matches_floats = np.isclose(in_floats, matrix, rtol=1e-9, atol=0)
    has_overflowed = np.asarray((matches_integers & ~matches_floats).any(axis=0))

    for term in terms.terms:
        positions = [i for i in term.positions.flat if i >= 0 and has_overflowed[i]]
        names = sorted(term.variables & integer_columns.keys())
        if names and positions and matches_integers[:, positions].all():
            name = names[0]
            raise LsmjaxError(
                f"The fit itself is wrong: {name!r} has the dtype {columns[name].dtype}, in which "
                f"the column {terms.names[positions[0]]} overflowed or lost its precision. Convert "
                "it with astype(float), and refit."
            )


def changed_data_error(cause: str, has_missing_values: bool = False) -> LsmjaxError:
    """Return the error for data that are not those of the fit.

    Args:
        cause: The clause or sentence that says how they differ.
        has_missing_values: Whether they differ by having missing values, which a formula may have
            filled in.
    """
    evidence = cause[0].lower() + cause[1:]
    further_advice = ""
    if has_missing_values:
        further_advice = " Fill in missing values before a fit, not in its formula."
    return LsmjaxError(
        f"The data do not reproduce the fit's design: {evidence}. A predictor, or a function or "
        "constant in the formula, was probably changed after the fit. Refit, or pass the original "
        f"data as data=.{further_advice}"
    )


@functools.lru_cache(maxsize=64)
def _irregular_numbers(count: int) -> np.ndarray:
    """Return fixed numbers between 1 and 2 with no pattern, so that errors will not cancel."""
    return 1.5 + np.sin(np.arange(1.0, count + 1) ** 2) / 2


def _combine_columns(terms: Terms, columns: Columns, weights: np.ndarray) -> np.ndarray:
    """Compute `terms.matrix(columns) @ weights`, without forming the matrix."""
    # The position -1, of a combination that the design leaves out, picks the appended zero.
    padded_weights = np.append(weights, 0.0)
    total = np.zeros(1)
    piece_values: dict[TermPiece, np.ndarray] = {}
    for term in terms.terms:
        contribution = _weights_by_row(term, padded_weights[term.positions], columns)
        # Each piece that is no factor's coding then uses up the last axis that remains.
        for piece in reversed(term.parts):
            if isinstance(piece, Coding):
                continue
            if piece not in piece_values:
                piece_values[piece] = np.asarray(piece.values(columns))
            contribution = np.einsum("r...k,rk->r...", contribution, piece_values[piece])
        total = total + contribution
    return total


def _weights_by_row(term: Term, weights: np.ndarray, columns: Columns) -> np.ndarray:
    """Apply the codings of a term's factors to its weights, once for each cell and not each row.

    Args:
        term: The term.
        weights: The weight of each of its columns, with one axis for each of its pieces.
        columns: The predictors' values in each row.

    Returns:
        An array with an axis of rows, and then one for each piece that is not a `Coding`. If the
        term has no `Coding`, the axis of rows has length 1.
    """
    cell_of_row = None
    coding_axes = []
    other_axes = []
    for axis, piece in enumerate(term.parts):
        if not isinstance(piece, Coding):
            other_axes.append(axis)
            continue
        coding_axes.append(axis)
        # This axis ran over the coding's columns, and now runs over the factor's levels.
        weights = (weights.swapaxes(axis, -1) @ piece.matrix.T).swapaxes(axis, -1)
        codes = columns[piece.variables[0]]
        if cell_of_row is None:
            cell_of_row = codes
        else:
            cell_of_row = cell_of_row * np.intp(len(piece.matrix)) + codes

    weights = weights.transpose(coding_axes + other_axes)
    weights_by_cell = weights.reshape(-1, *weights.shape[len(coding_axes) :])
    if cell_of_row is None:
        return weights_by_cell
    return weights_by_cell.take(cell_of_row, axis=0, mode="clip")
