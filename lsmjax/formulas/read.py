"""From an engine's fitted spec, and the data that it was fitted to, to a verified `Design`."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, listing
from lsmjax.formulas.design import Design
from lsmjax.formulas.frames import without_frames
from lsmjax.formulas.from_patsy import patsy_layout
from lsmjax.formulas.piece import Layout
from lsmjax.formulas.predictors import piece_variables, read_predictors
from lsmjax.formulas.reading import Source
from lsmjax.formulas.response import response_transform
from lsmjax.formulas.term_maker import TermMaker, attach_source_columns
from lsmjax.formulas.verify import changed, check_design, check_overflow
from lsmjax.model.nullspace import NullSpace, null_space
from lsmjax.model.origins import Origins
from lsmjax.model.rows import Rows, Table, TableLike
from lsmjax.model.terms import Terms

_CLEARLY_FULL = 1e3


def engine_of(value: object) -> str:
    """The top-level package of a value's class."""
    return type(value).__module__.partition(".")[0]


def layout_of(spec: Any, columns: Collection[str]) -> Layout:
    """The layout of either engine's fitted spec."""
    if isinstance(spec, Layout):
        return spec
    if engine_of(spec) == "patsy":
        return patsy_layout(spec, columns)
    if engine_of(spec) == "formulaic" and getattr(spec, "structure", None) is not None:
        from lsmjax.formulas.from_formulaic import formulaic_layout

        return formulaic_layout(spec, columns)
    raise UnsupportedError(
        f"Expected a fitted patsy DesignInfo or formulaic ModelSpec, not a {type(spec).__name__}."
    )


def read_spec(
    spec: Any,
    data: TableLike,
    *,
    used: np.ndarray | None = None,
    matrix: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    singular_values: np.ndarray | None = None,
    formula: str | None = None,
    response: str | None = None,
    response_values: ArrayLike | None = None,
    response_spec: Any = None,
) -> Design:
    """Translate a fitted patsy `DesignInfo` or formulaic `ModelSpec`.

    Args:
        spec: The spec of the formula's right side or, for another engine, a `Layout` of it.
        data: A pandas or polars frame, or a dict of columns.
        used: The positions of the rows that the fit used. By default, all.
        matrix: The fit's own design matrix for those rows. Data that do not reproduce it are an
            error, so pass it whenever the library keeps it.
        names: The spec's columns that the fit has, in its order. By default, all.
        singular_values: Those of the matrix, with its rows weighted or not, if the fit has them.
            When they show full rank, it is not tested again.
        formula: The formula's text, which orders the predictors, if the spec has lost it.
        response: The left side's text, in which a transformation is looked for.
        response_values: The left side's values in the rows used, to check that transformation.
        response_spec: The left side's spec, which under patsy holds the constants that it names.
    """
    table = Table(data)
    positions = np.arange(len(table.index)) if used is None else np.array(used, dtype=np.intp)
    chosen = None if np.array_equal(positions, np.arange(len(table.index))) else positions

    def column(name: str) -> pd.Series:
        return table.column(name, chosen)

    layout = without_frames(layout_of(spec, table.names), table.names)
    layout = layout._replace(text=formula) if formula else layout
    variables = piece_variables(layout, table.names)
    series = {name: column(name) for name in dict.fromkeys(sum(variables.values(), ()))}
    try:
        predictors = read_predictors(layout, series)
    except LsmjaxError as error:
        if matrix is None:
            raise
        raise changed(error) from error

    def fitted(name: str) -> np.ndarray | None:
        own = list(layout.names if names is None else names)
        usable = name in own and np.shape(matrix) == (len(positions), len(own))  # type: ignore[arg-type]
        return np.asarray(matrix, dtype=float)[:, own.index(name)] if usable else None

    source = Source(table, chosen, series, fitted, response or "")

    def make_terms(own: bool, kept_columns: Collection[str] = ()) -> tuple[Terms, Rows, TermMaker]:
        maker = TermMaker(layout, variables, predictors, source, own, kept_columns)
        terms = maker.terms()
        if names is not None and tuple(names) != terms.names:
            if absent := [name for name in names if name not in terms.names]:
                raise LsmjaxError(f"The fit has columns that its formula lacks: {listing(absent)}.")
            terms = terms.select(list(names))
        return terms, Rows(maker.predictors, len(positions)), maker

    terms, rows, maker = make_terms(own=True)
    tolerance = 1e-4 if any(map(_is_single, series.values())) else 1e-9
    given = np.asarray(terms.matrix(rows.columns, rows.count) if matrix is None else matrix, float)
    if given.shape != (rows.count, len(terms.names)):
        raise changed(f"they give {rows.count} by {len(terms.names)} values, not {given.shape}")
    space = _null_space(given, singular_values)
    if matrix is not None and terms.names:
        try:
            check_design(terms, rows, given, space.lengths, tolerance)
        except LsmjaxError:
            # The engine has the last word, as on splines whose knots coincide.
            check_overflow(terms, rows, given, series)
            terms, rows, maker = make_terms(own=False)
            check_design(terms, rows, given, space.lengths, tolerance)
    if maker.replaced_columns:
        # Read the formula again with the covariates behind its factors of steps, for `at=`.
        for use_own_arithmetic in (True, False):
            try:
                source_terms, source_rows, _ = make_terms(
                    use_own_arithmetic, maker.replaced_columns
                )
                check_design(source_terms, source_rows, given, space.lengths, tolerance)
            except LsmjaxError:
                continue
            terms, rows = attach_source_columns(terms, rows, source_terms, source_rows)
            break
    values = None if response_values is None else np.array(response_values, dtype=float)
    tran = None
    if response is not None and response not in table.names:
        scope = _kept_scope(response_spec, table.names)
        tran = response_transform(response, values, table.names, column, scope)
    origins = Origins(tuple(maker.lines), {}) if maker.lines else None
    return Design(terms, rows, space, positions, table.index, values, tran, origins=origins)


def _null_space(matrix: np.ndarray, singular: np.ndarray | None) -> NullSpace:
    width = matrix.shape[1]
    if (
        singular is not None
        and len(singular) == width
        and singular.min() * _CLEARLY_FULL > singular.max()
    ):
        lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        return NullSpace(lengths, np.zeros((width, 0)), float(singular.max() / singular.min()))
    if not np.isfinite(matrix.sum()):
        raise LsmjaxError("The design matrix holds NaN or infinity. Remove those rows, and refit.")
    return null_space(matrix)


def _is_single(column: pd.Series) -> bool:
    """Whether an engine computed this column's terms in single precision."""
    return column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8


def _kept_scope(spec: Any, columns: Collection[str]) -> dict[str, object]:
    """The constants and functions that a spec names. Only patsy keeps them."""
    products = patsy_layout(spec, columns).products if engine_of(spec) == "patsy" else []
    return {k: v for product in products for use in product for k, v in use.piece.scope.items()}
