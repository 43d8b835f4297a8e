"""linearmodels' `PanelOLS`, `PooledOLS`, `IV2SLS` and `IVLIML`. They keep matrices but no data."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv.model import IV2SLS, IVLIML
from linearmodels.panel.model import PanelOLS, PooledOLS

from lsmjax.extend import (
    Design,
    LsmjaxError,
    Model,
    TableLike,
    UnsupportedError,
    as_frame,
    design,
    null_space,
    read_matrix,
    register_adapter,
)
from lsmjax.families.absorbed import Regression, regression_model

_EFFECTS = re.compile(r"\+\s*(?:Entity|Time|Fixed)Effects\b")
_INSTRUMENTS = re.compile(r"\[([^~\[\]]*)~[^\[\]]*\]")
_CLASSICAL = ("unadjusted", "homoskedastic")


@register_adapter(PanelOLS, PooledOLS, IV2SLS, IVLIML)
def _unfitted(model: Any) -> Model:
    raise UnsupportedError(
        f"This {type(model).__name__} model has not been fitted. Pass the result of its fit()."
    )


@register_adapter(PanelOLS, PooledOLS, via="model")
def panel(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a panel fit. `data` has the entity and the time as its index, or as columns."""
    model, frame = fit.model, _frame(fit, data)
    labels = model.dependent.index
    if frame.index.nlevels != 2 and all(name in frame for name in labels.names):
        frame = frame.set_index(list(labels.names), drop=False)
    effects = {}
    ids = (model.dependent.entity_ids, model.dependent.time_ids)
    for kind, name, codes in zip(("entity", "time"), labels.names, ids, strict=True):
        if getattr(model, f"{kind}_effects", False):
            effects[str(name or kind)] = np.ravel(codes)
    if getattr(model, "other_effects", False):
        others = model._other_effect_cats.dataframe
        effects |= {str(name): column.to_numpy() for name, column in others.items()}
    rows = _labelled_rows(frame, labels)
    return _model(fit, rows, model.exog.dataframe, model.dependent.dataframe, effects)


@register_adapter(IV2SLS, IVLIML, via="model")
def instrumented(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt an instrumental-variables fit. Its predictions are those of the structural equation."""
    model, frame = fit.model, _frame(fit, data)
    response = model.dependent.pandas
    whole = len(frame) == len(model.isnull) and not (
        frame.index.is_unique and response.index.isin(frame.index).all()
    )
    rows = frame[~np.asarray(model.isnull)] if whole else _labelled_rows(frame, response.index)
    matrix = np.column_stack([model.exog.ndarray, model.endog.ndarray])
    return _model(fit, rows, pd.DataFrame(matrix, columns=fit.params.index), response, {})


def _frame(fit: Any, data: TableLike | None) -> pd.DataFrame:
    if data is None:
        raise LsmjaxError(f"A {type(fit.model).__name__} fit keeps no data. Pass them as data=.")
    return as_frame(data)


def _labelled_rows(frame: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    if frame.index.equals(labels):
        return frame
    comparable = frame.index.nlevels == labels.nlevels and frame.index.is_unique
    if comparable and ((positions := frame.index.get_indexer(labels)) >= 0).all():
        return frame.iloc[positions]
    raise LsmjaxError(
        "The fit's rows cannot be found in the data by their index. Pass as data= the frame that "
        "the model was made from."
    )


def _model(
    fit: Any,
    rows: pd.DataFrame,
    matrix: pd.DataFrame,
    response: pd.DataFrame,
    effects: dict[str, np.ndarray],
) -> Model:
    model, names = fit.model, [str(name) for name in fit.params.index]
    if null_space(matrix).nullity:
        raise LsmjaxError(
            "The design is rank-deficient, so this fit's covariance is unusable. Remove the "
            "redundant terms, and refit with check_rank=True."
        )
    is_panel = isinstance(model, PanelOLS | PooledOLS)
    made = _from_formula(model, rows, matrix, response)
    if made is None and getattr(model, "_drop_absorbed", False):
        raise LsmjaxError(
            "With drop_absorbed=True only a formula shows which columns the fit dropped, and these "
            "data reproduce none. Refit by from_formula, or without the absorbed columns."
        )
    if made is None:
        made = read_matrix(
            matrix,
            rows,
            names,
            response=response.iloc[:, 0],
            response_name=str(response.columns[0]),
        )
    weights = np.ravel(model.weights.values2d if is_panel else model.weights.ndarray)
    kind = str(getattr(fit, "cov_type", None) or fit._cov_type)
    regression = Regression(
        names,
        fit.params.to_numpy(dtype=float),
        fit.cov.to_numpy(dtype=float),
        float(fit.df_resid) if fit._debiased else np.inf,
        effects,
        None if np.ptp(weights) == 0 else weights,
        float(fit.s2) if kind.lower() in _CLASSICAL else None,
        f"the {kind} covariance",
        _clusters(fit, kind.lower(), len(rows)),
    )
    return regression_model(made, regression)


def _clusters(fit: Any, kind: str, count: int) -> np.ndarray | None:
    if kind != "clustered":
        return np.arange(count) if kind in ("robust", "heteroskedastic") else None
    if hasattr(fit, "cov_config"):
        return np.asarray(fit.cov_config["clusters"])
    # A panel fit keeps its clusters only in the estimator that computes its covariance.
    return getattr(getattr(fit._deferred_cov, "__self__", None), "_clusters", None)


def _from_formula(
    model: Any, rows: pd.DataFrame, matrix: pd.DataFrame, response: pd.DataFrame
) -> Design | None:
    """The design of the model's formula, if it has one and that gives the model's own matrix."""
    left, _, right = str(model.formula or "").partition("~")
    right = _INSTRUMENTS.sub(r"\1", _EFFECTS.sub("", f"0 + {right}"))
    with contextlib.suppress(LsmjaxError, KeyError):
        made = design(f"{left} ~ {right}", rows.reset_index(drop=True)) if left else None
        if made is not None and made.response is not None and made.rows.count == len(rows):
            ours = np.column_stack([made.matrix[list(matrix.columns)], made.response])
            theirs = np.column_stack([matrix, response])
            complete = len(made.terms.names) == matrix.shape[1] or getattr(
                model, "_drop_absorbed", 0
            )
            if complete and (np.abs(ours - theirs) <= 1e-9 * np.abs(theirs).max(axis=0)).all():
                return made
    return None
