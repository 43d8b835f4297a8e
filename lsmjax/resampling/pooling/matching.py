"""Whether fits are of one model, so that their parameters mean the same."""

from collections.abc import Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.precision import float64
from lsmjax.model.model import FunctionPredictor, LinearPredictor, Model
from lsmjax.model.nullspace import null_space
from lsmjax.model.rows import Factor, Rows
from lsmjax.uncertainty.wald import Wald

_ROWS_COMPARED = 200


def check_match(fits: Sequence[object], models: Sequence[Model]) -> None:
    """Refuse fits that differ in more than their data."""
    first = _features(fits[0], models[0])
    for position in range(1, len(fits)):
        for what, value in _features(fits[position], models[position]).items():
            if value != first[what]:
                raise LsmjaxError(
                    f"fits[{position}] differs from fits[0] in its {what}: {value} against "
                    f"{first[what]}. Fit one and the same model to every imputed data set."
                )
        if not _same_predictions(models[0], models[position]):
            raise LsmjaxError(
                f"The terms of fits[{position}] and fits[0] are different functions of the "
                "predictors, so their coefficients cannot be averaged. center, scale, poly and bs "
                "learn from each data set: write their centres and knots as numbers, use one "
                "coding for each factor, and refit."
            )


def _features(fit: object, model: Model) -> dict[str, object]:
    inner = getattr(fit, "model", None)
    predictors = model.rows.predictors.items()
    return {
        "class": [type(each).__name__ for each in (fit, inner) if each is not None],
        "family": type(getattr(inner, "family", None)).__name__,
        "response": getattr(inner, "endog_names", None) or _own_response(fit),
        "quantile": getattr(fit, "q", None),
        "predictors": {n: p.levels if isinstance(p, Factor) else "numeric" for n, p in predictors},
        "steps": {n: len(s.observed) for n, p in predictors if (s := getattr(p, "steps", None))},
        "coefficients": model.parameters.names,
        "link": model.link,
        "response transformation": model.tran,
        "response levels": dict(model.outcomes),
        "number of rows": model.rows.count,
        "use of an offset": model.rows.offset is not None,
        "kind of predictor": (type(model.predictor), getattr(model.predictor, "head", None)),
    }


def _own_response(fit: object) -> object:
    """The response of a lifelines fit, or of one by `fit_gls`."""
    left = (getattr(fit, "_formula", None) or "").partition("~")[0].replace(" ", "")
    return left or [getattr(fit, name, None) for name in ("duration_col", "event_col")]


def _same_predictions(first: Model, other: Model) -> bool:
    chosen = np.unique(np.linspace(0, first.rows.count - 1, _ROWS_COMPARED).astype(int))
    # Every level, so that codings are compared in full.
    for predictor in first.rows.predictors.values():
        if isinstance(predictor, Factor):
            chosen = np.union1d(chosen, np.unique(predictor.values, return_index=True)[1])
    columns = {name: values[chosen] for name, values in first.rows.columns.items()}

    def values(model: Model) -> np.ndarray:
        predictor = model.predictor
        if isinstance(predictor, FunctionPredictor):
            assert isinstance(first.uncertainty, Wald)
            with float64():
                return np.asarray(predictor.function(first.uncertainty.coef, columns))
        matrix = np.asarray(predictor.terms.matrix(columns, len(chosen)))
        return matrix if predictor.loadings is None else np.concatenate(matrix @ predictor.loadings)

    wanted = values(first)
    try:
        found = values(other)
    except LsmjaxError:  # The rows lie outside the other fit's boundary knots.
        return False
    slack = 1e-9 * np.abs(wanted).max(axis=0)
    return found.shape == wanted.shape and bool((np.abs(found - wanted) <= slack).all())


def check_estimability(models: Sequence[Model], rows: Rows) -> None:
    """Refuse fits whose designs leave different things open. `rows` are those of all of them."""
    nullities = {0 if m.null_space is None else m.null_space.nullity for m in models}
    predictor = models[0].predictor
    if nullities == {0} or not isinstance(predictor, LinearPredictor):
        return
    shared = null_space(predictor.terms.matrix(rows.columns, rows.count), predictor.loadings)
    if len(nullities) > 1 or shared.nullity < max(nullities):
        raise LsmjaxError(
            "The fits cannot estimate the same things: a cell or a level is empty in some imputed "
            "data sets but not in others. Merge the rare levels or drop the interaction, and refit."
        )
