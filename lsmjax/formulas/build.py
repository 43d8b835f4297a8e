"""`design`: a formula, or an engine's design, applied to data."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, suggests_keywords
from lsmjax.formulas.design import Design, FormulaLike
from lsmjax.formulas.read import engine_of, layout_of, read_spec
from lsmjax.formulas.syntax import value_names
from lsmjax.model.days import as_times, in_days
from lsmjax.model.rows import Factor, Predictor, Table, TableLike, is_numeric, read_predictor
from lsmjax.model.terms import Basis


@suggests_keywords
def design(formula: FormulaLike, data: TableLike | None = None) -> Design:
    """A formula applied to data, before any fit.

    The columns come in R's order: the intercept, the main effects as written, then the
    interactions by degree, in each of which the first factor varies fastest. patsy, and so
    statsmodels, puts factors before covariates instead; give coefficients by name, or pass the
    fit's own design here, unless they were fitted to `.matrix`.

    Args:
        formula: Text in formulaic's syntax, such as `"~ a * b + np.log(x)"`, with or without a
            left side. It may name `np` and the caller's own functions and constants. A patsy or
            formulaic spec or matrix, the pair `(y, X)` of either, or a `Design` also serves.
        data: A pandas or polars DataFrame, or a dict of columns. Rows with a missing value in
            the formula's variables are left out.

    Returns:
        A `Design`. Its `.matrix` is the labelled matrix to fit or sample with, `.response` holds
        the left side and `.used` the positions of the rows used. `lsmeans` takes it as it takes a
        fit, and the results offer `linfct`, `function` and `evaluate`.

    Examples:
        >>> import lsmjax as lsm
        >>> pigs = lsm.datasets.load("pigs")
        >>> list(lsm.design("~ source + percent", pigs).matrix.columns)
        ['Intercept', 'source[T.soy]', 'source[T.skim]', 'percent']
    """
    if isinstance(formula, Design) and data is None:
        return formula
    if data is None:
        raise LsmjaxError("A formula needs data. Pass the rows that the model is fitted to.")
    table = Table(data)
    if isinstance(formula, Design):
        made = _same_rows(formula, table)
    elif isinstance(formula, str) or type(formula).__name__.endswith("Formula"):
        from lsmjax.formulas.from_text import from_text

        made = from_text(formula, table)
    else:
        made = _from_engine(formula, table)
    return dataclasses.replace(made, numeric=dict(_numeric_columns(table)))


def _numeric_columns(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    for name in table.numeric_names:
        column = table.column(name)
        if is_numeric(column):
            yield name, column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _same_rows(made: Design, table: Table) -> Design:
    """The design, provided that these data are its input or its rows used."""
    if len(table.index) == made.rows.count != len(made.index):
        made = dataclasses.replace(made, used=np.arange(made.rows.count), index=table.index)
    # A factor that the formula made, such as a date's month, is no column.
    coded = {
        n
        for t in made.terms.terms
        for p in t.parts
        if not isinstance(p, Basis)
        for n in p.variables
    }
    own = {n: p for n, p in made.rows.predictors.items() if n in table.names or n in coded}
    if len(table.index) == len(made.index) and all(
        _holds(table.column(name, made.used), predictor) for name, predictor in own.items()
    ):
        return made
    raise LsmjaxError(
        "These are not the data that the design was made from. Leave the data out, or make a new "
        "design from the formula's text."
    )


def _holds(column: pd.Series, predictor: Predictor) -> bool:
    if isinstance(predictor, Factor):
        return np.array_equal(read_predictor(column, predictor.levels).values, predictor.values)
    if predictor.origin is None:
        return np.array_equal(read_predictor(column).values, predictor.values)
    # The design may have dropped the times of day.
    times = as_times(column)
    days = in_days(pd.to_datetime(column) if times is None else times)
    return bool((np.abs(days - predictor.values) < 1).all())


def _spec_of(given: Any) -> Any:
    if isinstance(given, pd.DataFrame):  # A column may have any name, so look past the columns.
        own = vars(given).get("design_info")
        return own or (given.model_spec if engine_of(given) == "formulaic" else None)
    if type(given).__name__ in ("DesignInfo", "ModelSpec"):
        return given
    return getattr(given, "design_info", None) or getattr(given, "model_spec", None)


def _from_engine(given: Any, table: Table) -> Design:
    left = None
    if engine_of(given) == "formulaic" and type(given).__name__ in ("ModelMatrices", "ModelSpecs"):
        left, given = getattr(given, "lhs", None), getattr(given, "rhs", given)
    elif isinstance(given, tuple) and len(given) == 2:
        left, given = given
    spec, left_spec = _spec_of(given), _spec_of(left)
    if engine_of(spec) not in ("patsy", "formulaic"):
        raise UnsupportedError(
            "The formula must be text such as '~ a + b', the result of lsm.design, or a patsy or "
            f"formulaic design, not a {type(given).__name__}."
        )
    if engine_of(spec) == "formulaic" and spec.structure is None:
        raise LsmjaxError("This ModelSpec has not met any data. Pass its formula's text instead.")
    matrix = None if given is spec else _dense(given)
    used = _rows_of(given, [spec] if left_spec is None else [spec, left_spec], table)
    single = left_spec is not None and len(left_spec.column_names) == 1
    values = None if left is left_spec else _dense(left)
    return read_spec(
        spec,
        table.data,
        used=used,
        matrix=matrix,
        response=left_spec.column_names[0] if single else None,
        response_values=values[:, 0] if single and values is not None else values,
        response_spec=left_spec,
    )


def _dense(matrix: Any) -> np.ndarray:
    sparse = not isinstance(matrix, pd.DataFrame) and hasattr(matrix, "toarray")
    return np.asarray(matrix.toarray() if sparse else matrix, dtype=float)


def _rows_of(given: Any, specs: list[Any], table: Table) -> np.ndarray:
    """The rows that a matrix has or, failing that, those without missing values."""
    count = len(table.index)
    if getattr(given, "shape", (None,))[0] == count:
        return np.arange(count)
    if isinstance(given, pd.DataFrame) and table.index.is_unique:
        positions = table.index.get_indexer(given.index)
        if (positions >= 0).all():
            return positions
    products = (product for spec in specs for product in layout_of(spec, table.names).products)
    names = {
        name for product in products for use in product for name in value_names(use.piece.tree)
    }
    return table.complete(name for name in names if name in table.names)
