"""The rows of the user's data that a glmm fit used.

A fit keeps no predictors and no row labels. It does keep its response and its fitted values, in the
order of its rows, so those show whether some data are the ones that it was fitted to.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsmjax.extend import LsmjaxError, Table, TableLike, UnsupportedError, as_transform, listing

# A name in a formula that is not that of a function. glmm allows no quoted names.
_COLUMN_NAME = re.compile(r"\b[^\W\d]\w*\b(?!\s*\()")
# How far a rebuilt fitted value may be from the fit's, as a share of the size of its terms.
_FITTED_TOLERANCE = 1e-7


class FittedRows(NamedTuple):
    """The columns that a fit's formula names, and the rows of them that it used.

    Attributes:
        frame: Those columns in all of the data's rows, with the types that glmm read them as.
        used: The positions of the rows that have a value in each of them.
    """

    frame: pd.DataFrame
    used: np.ndarray

    def column(self, name: str) -> pd.Series:
        """Return a column's values in the rows that the fit used."""
        return self.frame[name].take(self.used).infer_objects()


def read_fitted_rows(fit: Any, data: TableLike | None) -> FittedRows:
    """Find a fit's rows in the data, and refuse data that do not have its response in them.

    Args:
        fit: A glmm fit.
        data: The data that it was fitted to, with or without the rows that it dropped.
    """
    if data is None:
        raise LsmjaxError("A glmm fit does not keep its data. Pass them as data=.")
    table = Table(data)
    names = column_names_in(fit.formula)
    absent_names = [name for name in names if name not in table.names]
    if absent_names:
        raise other_data_error(f"they lack the formula's {listing(absent_names)}")
    columns = {name: _as_glmm_reads(table.column(name)).array for name in names}
    rows = FittedRows(pd.DataFrame(columns, index=table.index), table.complete(names))
    if len(rows.used) != fit.nobs:
        raise other_data_error(f"they have {len(rows.used)} complete rows, and it has {fit.nobs}")
    _check_response(fit, rows)
    return rows


def column_names_in(formula_text: str) -> list[str]:
    """Return the distinct names of the columns in a formula, or in a part of one, in order."""
    return list(dict.fromkeys(_COLUMN_NAME.findall(formula_text)))


def response_names(fit: Any) -> list[str]:
    """Return the response's name, or the two names in `cbind(successes, failures)`."""
    return _COLUMN_NAME.findall(fit.formula.partition("~")[0])


def label_of_level(level: object, column: pd.Series) -> str:
    """Return the text by which glmm knows one value of a factor or of a grouping variable."""
    if column.dtype.kind == "b":
        return str(level).upper()
    if column.dtype.kind == "f":  # Only whole numbers can label groups.
        return f"{level:.0f}"
    return str(level)


def check_fitted_values(fit: Any, rows: FittedRows, contributions: np.ndarray) -> None:
    """Refuse data whose predictors and groups do not give the fit's own fitted values.

    Args:
        fit: A glmm fit that has fitted values.
        rows: Its rows in the data.
        contributions: What each fixed and each random term adds to the linear predictor, of shape
            (rows, terms), without the offset.
    """
    offset = 0.0 if fit.offset is None else fit.offset
    linear = contributions.sum(axis=1) + offset
    # The bounds are set on the linear scale, since a probability of 1 cannot be taken back to it.
    margin = _FITTED_TOLERANCE * (abs(contributions).sum(axis=1) + abs(offset))
    bounds = np.array([linear - margin, linear + margin])
    link = as_transform(fit.link)
    if link is not None:
        bounds = np.asarray(link.inverse(bounds))
    # glmm keeps a mean slightly inside its range.
    slack = 0.0 if link is None else 1e-9
    agrees = (bounds.min(axis=0) - slack <= fit.fitted) & (fit.fitted <= bounds.max(axis=0) + slack)
    if not agrees.all():
        raise other_data_error(
            f"their predictors and groups do not give its fitted values in {_rows(rows, ~agrees)}"
        )


def other_data_error(evidence: str) -> LsmjaxError:
    """Return the error for data that are not the fit's, given a clause on how they differ."""
    return LsmjaxError(
        f"These are not the data that the glmm fit was made from: {evidence}. Pass those data, "
        "unchanged and in the same order, or refit."
    )


def _as_glmm_reads(column: pd.Series) -> pd.Series:
    """Return a column in which numbers that were stored as objects are numbers. Refuse times."""
    if column.dtype.kind in "mM":
        raise UnsupportedError(
            f"glmm reads the times in {column.name!r} as counts of their dtype's unit. Refit with "
            "a numeric column, such as days since the start."
        )
    holds_numbers = column.dtype == object and pd.api.types.infer_dtype(column) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    )
    return pd.to_numeric(column) if holds_numbers else column


def _check_response(fit: Any, rows: FittedRows) -> None:
    """Refuse data whose response, or whose binomial totals, are not the fit's in every row."""
    names = response_names(fit)
    try:
        values = np.column_stack([rows.column(name).to_numpy(dtype=float) for name in names])
    except (TypeError, ValueError):
        raise other_data_error("their response is not numeric") from None
    fitted_values = fit.y[:, None]
    if len(names) == 2:  # The fit keeps the proportion of successes, and the totals as weights.
        fitted_values = np.column_stack([fit.y, 1 - fit.y]) * fit.weights[:, None]
    differs = ~np.isclose(values, fitted_values, rtol=1e-9, atol=0).all(axis=1)
    if not differs.any():
        return
    if np.allclose(np.sort(values, axis=0), np.sort(fitted_values, axis=0), rtol=1e-9, atol=0):
        raise other_data_error("their rows are in another order")
    raise other_data_error(f"their response differs in {_rows(rows, differs)}")


def _rows(rows: FittedRows, is_marked: np.ndarray) -> str:
    """Describe some of the used rows, by their number and the label of the first."""
    labels = rows.frame.index[rows.used[is_marked]].tolist()
    if len(labels) == 1:
        return f"row {labels[0]!r}"
    return f"{len(labels)} rows, of which the first is row {labels[0]!r}"
