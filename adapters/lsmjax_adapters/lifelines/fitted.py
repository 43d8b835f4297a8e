"""The rows and the design of a lifelines fit, which keeps a formula but no data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import (
    Covariate,
    Design,
    Layout,
    LsmjaxError,
    Table,
    TableLike,
    UnsupportedError,
    Use,
    as_frame,
    read_spec,
    warn,
)
from lsmjax.families.column_pieces import use_as_factor, use_as_number
from lsmjax_adapters.lifelines.dummies import by_factors, with_dummies

_OUTCOMES = (
    "duration_col", "event_col", "entry_col", "weights_col", "cluster_col", "lower_bound_col",
    "upper_bound_col",
)  # fmt: skip


def fitted_frame(fit: Any, data: TableLike | None) -> pd.DataFrame:
    """The rows of the user's data that the fit used, in their order."""
    name = type(fit).__name__
    if not hasattr(fit, "params_"):
        raise UnsupportedError(f"This {name} has not been fitted. Call its fit() first.")
    if data is None:
        raise LsmjaxError(f"A {name} does not keep its data. Pass them as data=.")
    frame, labels = as_frame(data), fit.weights.index
    if len(frame) == len(labels):
        return frame
    if frame.index.is_unique and (used := frame.index.isin(labels)).sum() == len(labels):
        return frame[used]
    raise other_data(f"it used {len(labels)} rows, and these are {len(frame)}")


def column(frame: pd.DataFrame, name: str | None, default: float = np.nan) -> np.ndarray:
    """The numbers in a column that the fit names, or `default` in each row if it names none."""
    return np.full(len(frame), float(default)) if name is None else frame[name].to_numpy(float)


def own_block(labelled: pd.Series, key: str) -> pd.Series:
    """The entries of one linear predictor. Only a semi-parametric Cox fit has no others."""
    return labelled[key] if labelled.index.nlevels > 1 else labelled


def read_design(fit: Any, frame: pd.DataFrame, key: str, columns: Sequence[str]) -> Design:
    """The design of these columns of the linear predictor `key`, with any case weights."""
    mapping = fit.regressors.mappings[key]
    if isinstance(mapping, list):
        plain = _plain_design(with_dummies(frame, columns), columns)
        strata = np.ravel(getattr(fit, "strata", None) or []).tolist()
        design = by_factors(plain, frame, [*strata, *(getattr(fit, n, None) for n in _OUTCOMES)])
    else:
        design = read_spec(mapping, frame, names=list(columns))
    _check_summaries(fit, key, columns, design)
    if fit.weights_col is None:
        return design
    weights = Table(frame).column(fit.weights_col).to_numpy(dtype=float)
    if not np.allclose(np.sort(weights), np.sort(fit.weights)):
        raise other_data("the weights differ")
    # As in lifelines, they count subjects, unless a sandwich makes them sampling weights.
    counts = not (fit.robust or getattr(fit, "cluster_col", None))
    if counts and (weights != np.round(weights)).any():
        warn(
            "This fit takes its fractional weights as numbers of subjects, so its SEs depend on "
            "their unit. If they are sampling weights, refit with robust=True."
        )
    rows = dataclasses.replace(design.rows, weights=weights, frequency=weights if counts else None)
    return dataclasses.replace(design, rows=rows)


def _plain_design(frame: pd.DataFrame, columns: Sequence[str]) -> Design:
    """Read a fit that had no formula, which takes each column as a number. A bool is a factor."""
    table = Table(frame)
    products: list[tuple[Use, ...]] = []
    predictors = {}
    for label in columns:
        if label == "Intercept":
            products.append(())
            continue
        name = str(label)
        values = table.column(label)
        if values.dtype.kind == "b":
            products.append((use_as_factor(name, (False, True), np.array([[0.0], [1.0]])),))
        else:
            products.append((use_as_number(name),))
            try:
                values = values.astype(float)
            except (TypeError, ValueError) as error:
                raise other_data(f"the column {name} is not numeric") from error
        predictors[name] = values.array
    layout = Layout(products, tuple(str(label) for label in columns), "")
    return read_spec(layout, pd.DataFrame(predictors, index=table.index, copy=False))


def _check_summaries(fit: Any, key: str, columns: Sequence[str], design: Design) -> None:
    """Compare the data with all that the fit remembers of them: spreads, and means or medians."""
    matrix = design.terms.matrix(design.rows.columns, design.rows.count)
    spread, size = matrix.std(axis=0, ddof=1), np.abs(matrix).max(axis=0)
    varies = spread > 1e-8  # lifelines records a constant's as 1.
    kept = own_block(fit._norm_std, key)[list(columns)].to_numpy()
    wrong = np.where(varies, np.abs(spread - kept) > 1e-6 * size, (kept != 1) & (kept > 1e-8))
    if hasattr(fit, "_norm_mean"):
        means = own_block(fit._norm_mean, key)[list(columns)].to_numpy()
        wrong |= np.abs(matrix.mean(axis=0) - means) > 1e-6 * size
    if wrong.any():
        raise other_data(f"the column {design.terms.names[wrong.argmax()]} differs")
    central = fit._central_values
    for name, predictor in design.rows.predictors.items():
        if isinstance(predictor, Covariate) and len(central) == 1 and name in central:
            # The median of an integer column is kept as an integer.
            slack = {"i": 1.0, "u": 1.0, "f": 0.0}.get(central[name].dtype.kind)
            if slack is not None:
                gap = abs(np.median(predictor.values) - central[name].iloc[0])
                if gap >= slack + 1e-6 * np.abs(predictor.values).max():
                    raise other_data(f"the median of {name} differs")


def other_data(evidence: str) -> LsmjaxError:
    return LsmjaxError(
        f"These are not the data that the model was fitted to: {evidence}. Pass as data= the "
        "frame that was given to fit(), unchanged."
    )
