"""The adapters of linearmodels' `PanelOLS`, `PooledOLS`, `IV2SLS` and `IVLIML`.

These fits keep their matrices but no data, so the user passes the frame. The design comes from the
model's formula if that reproduces the matrix. Otherwise it is worked out from the matrix's values.
"""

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
    positions_of_labels,
    read_matrix,
    register_adapter,
)
from lsmjax.families.absorbed import AbsorbingFit, build_absorbing_model
from lsmjax.families.convergence import MAX_SANDWICH_CONDITION, check_conditioning

# The words in a panel formula that ask for absorbed effects, and are no columns.
_EFFECTS_PATTERN = re.compile(r"\+\s*(?:Entity|Time|Fixed)Effects\b")
# This captures the endogenous terms in `[endogenous ~ instruments]`.
_INSTRUMENTS_PATTERN = re.compile(r"\[([^~\[\]]*)~[^\[\]]*\]")
_CLASSICAL_COVARIANCES = ("unadjusted", "homoskedastic")
_ROW_SANDWICHES = ("robust", "heteroskedastic")
# How far a rebuilt column may lie from the model's own, as a share of its largest entry.
_COLUMN_TOLERANCE = 1e-9
# Up to this condition number of the design, a classical standard error keeps about three digits.
_MAX_CONDITION = 1e7


@register_adapter(PanelOLS, PooledOLS, IV2SLS, IVLIML)
def _refuse_unfitted(model: Any, data: object = None) -> Model:
    # It takes `data`, so that a user who gives that hears the true cause.
    raise UnsupportedError(
        f"This {type(model).__name__} model has not been fitted. Pass the result of its fit()."
    )


@register_adapter(PanelOLS, PooledOLS, via="model")
def adapt_panel(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a panel fit. `data` has the entity and the time as its index, or as columns."""
    model = fit.model
    frame = _require_frame(fit, data)
    labels = model.dependent.index
    if frame.index.nlevels != 2 and all(name in frame for name in labels.names):
        frame = frame.set_index(list(labels.names), drop=False)
    rows = _rows_with_labels(frame, labels)
    effects = _absorbed_effects(model)
    return _build_model(fit, rows, model.exog.dataframe, model.dependent.dataframe, effects)


@register_adapter(IV2SLS, IVLIML, via="model")
def adapt_instrumented(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt an instrumental-variables fit. Its predictions are those of the structural equation."""
    model = fit.model
    frame = _require_frame(fit, data)
    response = model.dependent.pandas
    has_all_input_rows = len(frame) == len(model.isnull)
    if has_all_input_rows and positions_of_labels(frame.index, response.index) is None:
        # Labels cannot find the fitted rows, but the positions of the incomplete ones are known.
        rows = frame[~np.asarray(model.isnull)]
    else:
        rows = _rows_with_labels(frame, response.index)
    regressors = np.column_stack([model.exog.ndarray, model.endog.ndarray])
    matrix = pd.DataFrame(regressors, columns=fit.params.index)
    return _build_model(fit, rows, matrix, response, effects={})


def _require_frame(fit: Any, data: TableLike | None) -> pd.DataFrame:
    if data is None:
        raise LsmjaxError(f"A {type(fit.model).__name__} fit keeps no data. Pass them as data=.")
    return as_frame(data)


def _rows_with_labels(frame: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Return the rows of a frame that have these index labels, in the labels' order."""
    if frame.index.equals(labels):
        return frame
    positions = positions_of_labels(frame.index, labels)
    if positions is None:
        raise LsmjaxError(
            "The fit's rows cannot be found in the data by their index. Pass as data= the frame "
            "that the model was made from."
        )
    return frame.iloc[positions]


def _absorbed_effects(model: Any) -> dict[str, np.ndarray]:
    """Return the code of each absorbed effect's level in each row of a panel model, by name."""
    entity_name, time_name = model.dependent.index.names
    effects = {}
    if getattr(model, "entity_effects", False):
        effects[str(entity_name or "entity")] = np.ravel(model.dependent.entity_ids)
    if getattr(model, "time_effects", False):
        effects[str(time_name or "time")] = np.ravel(model.dependent.time_ids)
    if getattr(model, "other_effects", False):
        for name, codes in model._other_effect_cats.dataframe.items():
            effects[str(name)] = codes.to_numpy()
    return effects


def _build_model(
    fit: Any,
    rows: pd.DataFrame,
    matrix: pd.DataFrame,
    response: pd.DataFrame,
    effects: dict[str, np.ndarray],
) -> Model:
    """Return the model of a panel or an instrumental-variables fit.

    Args:
        fit: The fit.
        rows: The rows of the user's data that it used, in its order.
        matrix: Its design matrix, before any effects were taken out.
        response: Its response, as one column.
        effects: The code of each absorbed effect's level in each row.
    """
    if null_space(matrix).nullity:
        raise LsmjaxError(
            "The design is rank-deficient, so this fit's covariance is unusable. Remove the "
            "redundant terms, and refit with check_rank=True."
        )
    model = fit.model
    names = [str(name) for name in fit.params.index]
    fit_design = _design_from_formula(model, rows, matrix, response)
    if fit_design is None:
        if _drops_absorbed_columns(model):
            raise LsmjaxError(
                "With drop_absorbed=True only a formula shows which columns the fit dropped, and "
                "these data reproduce none. Refit by from_formula, or without the absorbed columns."
            )
        response_name = str(response.columns[0])
        fit_design = read_matrix(
            matrix, rows, names, response=response.iloc[:, 0], response_name=response_name
        )
    is_panel = isinstance(model, PanelOLS | PooledOLS)
    weights = np.ravel(model.weights.values2d if is_panel else model.weights.ndarray)
    cov_type = str(getattr(fit, "cov_type", None) or fit._cov_type)
    is_classical = cov_type.lower() in _CLASSICAL_COVARIANCES
    check_conditioning(fit_design, _MAX_CONDITION if is_classical else MAX_SANDWICH_CONDITION)
    reported = AbsorbingFit(
        names=names,
        coef=fit.params.to_numpy(dtype=float),
        vcov=fit.cov.to_numpy(dtype=float),
        df=float(fit.df_resid) if fit._debiased else np.inf,
        effects=effects,
        weights=None if np.ptp(weights) == 0 else weights,
        residual_variance=float(fit.s2) if is_classical else None,
        obstacle_to_means=f"the {cov_type} covariance",
        clusters=_sandwich_clusters(fit, cov_type.lower(), len(rows)),
        sum_of_squares=float(fit.resid_ss),
    )
    return build_absorbing_model(fit_design, reported)


def _drops_absorbed_columns(model: Any) -> bool:
    return bool(getattr(model, "_drop_absorbed", False))


def _sandwich_clusters(fit: Any, cov_type: str, row_count: int) -> np.ndarray | None:
    """Return each row's clusters, or its own number, or None for any other kind of covariance."""
    if cov_type in _ROW_SANDWICHES:
        return np.arange(row_count)
    if cov_type != "clustered":
        return None
    if hasattr(fit, "cov_config"):
        return np.asarray(fit.cov_config["clusters"])
    # A panel fit keeps its clusters only in the estimator that computes its covariance.
    estimator = getattr(fit._deferred_cov, "__self__", None)
    return getattr(estimator, "_clusters", None)


def _design_from_formula(
    model: Any, rows: pd.DataFrame, matrix: pd.DataFrame, response: pd.DataFrame
) -> Design | None:
    """Return the design of the model's formula, or None if it has none that gives its matrix.

    Args:
        model: The linearmodels model.
        rows: The rows of the user's data that it used.
        matrix: Its design matrix.
        response: Its response, as one column.
    """
    left_side, _, right_side = str(model.formula or "").partition("~")
    if not left_side:
        return None
    # In linearmodels, a formula has an intercept only if it says so.
    right_side = _EFFECTS_PATTERN.sub("", f"0 + {right_side}")
    right_side = _INSTRUMENTS_PATTERN.sub(r"\1", right_side)
    try:
        candidate = design(f"{left_side} ~ {right_side}", rows.reset_index(drop=True))
        if candidate.response is None or candidate.rows.count != len(rows):
            return None
        rebuilt = np.column_stack([candidate.matrix[list(matrix.columns)], candidate.response])
    except (LsmjaxError, KeyError):
        return None
    has_extra_columns = len(candidate.terms.names) != matrix.shape[1]
    if has_extra_columns and not _drops_absorbed_columns(model):
        return None
    fitted = np.column_stack([matrix, response])
    tolerance = _COLUMN_TOLERANCE * np.abs(fitted).max(axis=0)
    return candidate if (np.abs(rebuilt - fitted) <= tolerance).all() else None
