"""Comparing the design that our terms rebuild with the fit's own matrix."""

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.rows import Columns, Covariate, Rows
from lsmjax.model.terms import Coding, TermPiece, Terms

_PROJECTION_TOLERANCE = 1e-11


def check_design(
    terms: Terms, rows: Rows, matrix: np.ndarray, lengths: np.ndarray, tolerance: float
) -> None:
    """Raise an error unless the terms give `matrix`, whose columns have these lengths."""
    # One irregular combination of the columns, each scaled to about 1, stands for them all.
    weights = _irregular(len(lengths)) * rows.count**0.5 / np.where(lengths > 0, lengths, 1)
    try:
        combined = _combination(terms, rows.columns, weights)
    except LsmjaxError as error:
        raise changed(error) from error
    # For a product this small, waking BLAS's threads can cost more than the arithmetic.
    gap = np.abs(combined - np.einsum("ij,j->i", matrix, weights))
    if gap.max() <= _PROJECTION_TOLERANCE * len(weights) ** 0.5:
        return
    gap = np.abs(terms.matrix(rows.columns, rows.count) - matrix).max(axis=0)
    wrong = ~(gap <= tolerance * np.abs(matrix).max(axis=0))
    if wrong.any():
        raise changed(f"the column {terms.names[wrong.argmax()]} differs")


def check_overflow(
    terms: Terms, rows: Rows, matrix: np.ndarray, series: Mapping[str, pd.Series]
) -> None:
    """Refuse a matrix that the terms give only in the narrow arithmetic of integer columns."""
    narrow = {
        name: column.to_numpy()
        for name, column in series.items()
        if column.dtype.kind in "iu" and isinstance(rows.predictors.get(name), Covariate)
    }
    try:
        with np.errstate(all="ignore"):
            exact, native = (terms.matrix(rows.columns | own, rows.count) for own in ({}, narrow))
    except (ValueError, TypeError):
        return
    explained = np.isclose(native, matrix, atol=0) & ~np.isclose(exact, matrix, 1e-9, 0)
    for term in terms.terms:
        spoilt = [i for i in term.positions.flat if i >= 0 and explained[:, i].any()]
        names = sorted(term.variables & narrow.keys())
        if names and spoilt and np.allclose(native[:, spoilt], matrix[:, spoilt], atol=0):
            name = names[0]
            raise LsmjaxError(
                f"The fit itself is wrong: {name!r} has the dtype {series[name].dtype}, in which "
                f"the column {terms.names[spoilt[0]]} overflowed or lost its precision. Convert "
                "it with astype(float), and refit."
            )


def changed(cause: str | LsmjaxError) -> LsmjaxError:
    """The error for data that are not those of the fit."""
    sentence = str(cause).partition(". ")[0]
    evidence = sentence[0].lower() + sentence[1:]
    filled = ""
    if "has missing" in evidence:
        filled = " Fill in missing values before a fit, not in its formula."
    return LsmjaxError(
        f"The data do not reproduce the fit's design: {evidence}. A predictor, or a function or "
        "constant in the formula, was probably changed after the fit. Refit, or pass the original "
        f"data as data=.{filled}"
    )


@functools.lru_cache(maxsize=64)
def _irregular(count: int) -> np.ndarray:
    return 1.5 + np.sin(np.arange(1.0, count + 1) ** 2) / 2


def _combination(terms: Terms, columns: Columns, weights: np.ndarray) -> np.ndarray:
    """`terms.matrix(columns) @ weights`, without forming the matrix."""
    padded, total = np.append(weights, 0.0), np.zeros(1)
    values: dict[TermPiece, np.ndarray] = {}
    for term in terms.terms:
        share = padded[term.positions]
        cells = None
        codings: list[int] = []
        others: list[int] = []
        for i, piece in enumerate(term.parts):
            (codings if isinstance(piece, Coding) else others).append(i)
            if isinstance(piece, Coding):
                share = (share.swapaxes(i, -1) @ piece.matrix.T).swapaxes(i, -1)
                codes = columns[piece.variables[0]]
                cells = codes if cells is None else cells * np.intp(len(piece.matrix)) + codes
        share = share.transpose(codings + others)
        share = share.reshape(-1, *share.shape[len(codings) :])
        share = share if cells is None else share.take(cells, axis=0, mode="clip")
        for piece in (term.parts[i] for i in reversed(others)):
            if piece not in values:
                values[piece] = np.asarray(piece.values(columns))
            share = np.einsum("r...k,rk->r...", share, values[piece])
        total = total + share
    return total
