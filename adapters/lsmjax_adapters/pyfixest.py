"""pyfixest's `feols`, with or without instruments, and `fepois`."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
from pyfixest.estimation.FixestMulti_ import FixestMulti
from pyfixest.estimation.models.feols_ import Feols

from lsmjax.extend import (
    Design,
    Factor,
    LsmjaxError,
    Model,
    Table,
    TableLike,
    UnsupportedError,
    read_matrix,
    read_spec,
    register_adapter,
    unsupported,
)
from lsmjax.families.absorbed import Regression, regression_model, within

_LINKS = {"feols": None, "fepois": "log"}
_REFERENCE = re.compile(r"""\bi\(\s*(\w+)[^()]*?\bref\s*=\s*["']?([^"',)]*)""")
# pyfixest takes out the effects by iteration, so its predictions are only about this accurate.
_TOLERANCE = 1e-4


@register_adapter(FixestMulti)
def _several(fits: Any) -> Model:
    raise UnsupportedError("These are several pyfixest fits. Pass one, as from fetch_model(0).")


@register_adapter(Feols)
def fixest(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt a `feols` or `fepois` fit, with the covariance and the df that it reports."""
    if type(fit).__name__ not in ("Feols", "Feiv", "Fepois") or fit._method not in _LINKS:
        raise unsupported(fit)
    if not hasattr(fit, "_data") or not hasattr(fit, "_u_hat"):
        raise LsmjaxError(
            "This fit has discarded its data. Refit with store_data=True and lean=False."
        )
    if not len(fit._coefnames):
        raise LsmjaxError("This fit has only absorbed effects, so there is nothing to compare.")
    link, own = _LINKS[fit._method], fit._data
    weights = None if fit._weights_name is None else own[fit._weights_name].to_numpy(dtype=float)
    offset = None if fit._offset_name is None else own[fit._offset_name].to_numpy(dtype=float)
    codes = np.asarray(fit._fe if fit._has_fixef else []).reshape(len(own), -1).T
    effects = dict(zip(_effect_names(fit, len(codes)), codes, strict=True))
    response = np.asarray(fit._Y_untransformed, dtype=float).ravel() if link is None else None
    design = _design(fit, data, response)
    linear = np.ravel(fit._Y_hat_link) if response is None else response - fit.resid()
    _check_predictions(fit, design, effects, linear if offset is None else linear - offset)
    is_classical = link is None and fit._vcov_type == "iid"
    variance = float(np.ravel(fit._ssc)[0] * np.sum(fit._u_hat**2) / (fit._N - 1))
    regression = Regression(
        [str(name) for name in fit._coefnames],
        np.asarray(fit._beta_hat, dtype=float),
        np.asarray(fit._vcov, dtype=float),
        np.inf if link else float(fit._df_t),
        effects,
        weights,
        variance if is_classical else None,
        "a Poisson fit" if link else f"the {fit._vcov_type_detail} covariance",
        _clusters(fit),
    )
    if fit._weights_type == "fweights":
        design = dataclasses.replace(
            design, rows=dataclasses.replace(design.rows, frequency=weights)
        )
    return regression_model(design, regression, link, offset)


def _clusters(fit: Any) -> np.ndarray | None:
    if fit._vcov_type == "CRV":
        ways = (fit._cluster_df.iloc[:, i] for i in range(len(fit._clustervar)))
        return np.column_stack([pd.factorize(way)[0] for way in ways])
    return np.arange(len(fit._data)) if fit._vcov_type == "hetero" else None


def _effect_names(fit: Any, count: int) -> list[str]:
    names = [name.strip() for name in str(fit._fixef).split("+")]
    return names if len(set(names)) == count else [f"effect {i + 1}" for i in range(count)]


def _design(fit: Any, data: TableLike | None, response: np.ndarray | None) -> Design:
    """The design of all the formula's columns, including those that the fit dropped."""
    frame, used = fit._data, None
    # The fit numbers the rows of the frame that it was given, and keeps only those that it used.
    if data is not None and len(Table(data).index) > fit._data.index.max():
        frame, used = data, fit._data.index.to_numpy()
    elif data is not None and len(Table(data).index) != len(fit._data):
        raise LsmjaxError("These are not the data that the model was fitted to. Leave data= out.")
    spec, left = fit._model_spec["second_stage"].rhs, None if response is None else fit._depvar
    try:
        return read_spec(spec, frame, used=used, response=left, response_values=response)
    except UnsupportedError:  # Its own i() has an encoder that only pyfixest knows.
        from pyfixest.estimation.formula.factor_interaction import factor_interaction

        rows = fit._data.reset_index(drop=True)
        # The fitted state of i() has lost its reference level, so it is applied afresh.
        context = {"i": factor_interaction, **fit._context}
        matrix = spec.formula.get_model_matrix(rows, context=context)
        named = {*fit._model_spec["second_stage"].lhs.variables, *spec.variables}
        columns = rows[[name for name in rows if name in named]]
        made = read_matrix(pd.DataFrame(matrix), columns, matrix.columns, response=response)
        return _with_references(made, str(fit._fml))


def _with_references(design: Design, formula: str) -> Design:
    """The design, with the reference levels that terms such as `i(year, ref=2)` declare."""
    predictors = dict(design.rows.predictors)
    for name, text in _REFERENCE.findall(formula):
        if isinstance(factor := predictors.get(name), Factor):
            levels = [
                f"{level:g}" if isinstance(level, float) else str(level) for level in factor.levels
            ]
            if text in levels:
                predictors[name] = dataclasses.replace(factor, reference=levels.index(text))
    return dataclasses.replace(design, rows=dataclasses.replace(design.rows, predictors=predictors))


def _check_predictions(
    fit: Any, design: Design, effects: dict[str, np.ndarray], linear: np.ndarray
) -> None:
    """The fit keeps no matrix, but its predictions less ours must be made of the effects alone."""
    ours = design.matrix[list(fit._coefnames)].to_numpy() @ fit._beta_hat
    gap = within(effects, (linear - ours)[:, None])
    if np.std(gap) > _TOLERANCE * np.std(linear) or np.abs(gap.mean()) > _TOLERANCE * np.std(
        linear
    ):
        raise LsmjaxError(
            "The data do not reproduce the fit's predictions. If a term such as I(x - x.mean()) "
            "saw rows that the fit then dropped, pass the whole frame as data=; otherwise refit."
        )
