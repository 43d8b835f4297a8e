"""Unwrapping a statsmodels fit, and reading what its results report, without any correction."""

from typing import Any

import numpy as np
from statsmodels.base.model import Model as StatsmodelsModel

from lsmjax.extend import LsmjaxError, Model, UnsupportedError, register_adapter, unsupported


@register_adapter(StatsmodelsModel)
def _refuse_unfitted_model(model: Any, data: object = None) -> Model:
    # It takes `data`, so that a user who gives that hears the true cause.
    raise UnsupportedError(
        f"This {type(model).__name__} model has not been fitted. Pass the result of its fit()."
    )


def is_from_statsmodels(cls: type) -> bool:
    """Tell whether a class is statsmodels' own, and not a user's subclass of one."""
    return cls.__module__.startswith("statsmodels.")


def unwrap_results(fit: Any, *classes: type) -> Any:
    """Return a fit's results without their pandas wrapper, so that they hold plain arrays.

    A fit that has no valid covariance, or has lost its data, is refused.

    Args:
        fit: The user's object.
        classes: If given, the model classes that the adapter knows. A user's subclass of one
            passes; statsmodels' own subclasses are other models (GEE is a GLM) and do not.
    """
    results = vars(fit).get("_results", fit)
    if classes:
        nearest_class = next(filter(is_from_statsmodels, type(results.model).__mro__))
        if nearest_class not in classes:
            raise unsupported(fit)
    if _is_regularized(results):
        raise UnsupportedError(
            "A fit by fit_regularized has no valid covariance. Refit with fit(), or pass the "
            "coefficients and a covariance of your own to lsm.from_coefs."
        )
    if not hasattr(results, "params"):
        raise unsupported(fit)
    if results.model.endog is None:
        raise LsmjaxError(
            "remove_data() has taken the rows and weights that this fit used. Refit, or pass its "
            "coefficients to lsm.from_coefs."
        )
    return results


def _is_regularized(results: Any) -> bool:
    """Tell whether results come from `fit_regularized`, which each model marks in its own way."""
    class_name = type(results).__name__
    if "Regularized" in class_name or class_name.startswith("L1"):
        return True
    if hasattr(results, "regularized"):
        return bool(results.regularized)
    # A regularized GEE fit has the usual class, but not all that fit() leaves in it.
    return class_name == "GEEResults" and not hasattr(results, "converged")


def underlying_results(results: Any) -> Any:
    """Return the fit that was really made, which is usually `results` itself.

    `fit_constrained` fits a smaller model, of the free parameters. Only that model's results know
    how the fit went, and which kind of covariance it has.
    """
    underlying = getattr(results, "results_constrained", results)
    return vars(underlying).get("_results", underlying)


def read_parameters(results: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return all of a fit's parameters as a vector, or refuse them if they are not of this shape.

    A matrix is read column after column, which is the order of statsmodels' covariance.
    """
    parameters = np.asarray(results.params, dtype=float)
    if parameters.shape != shape:
        raise UnsupportedError(
            f"This {type(results.model).__name__} fit has {parameters.size} parameters, where its "
            f"formula implies {np.prod(shape)}. Pass the coefficients of the formula's columns to "
            "lsm.from_coefs, or the prediction function to lsm.from_function."
        )
    return parameters.ravel("F")


def read_covariance(results: Any) -> np.ndarray:
    """Return the covariance that a fit reports for all of its parameters."""
    try:
        return np.asarray(results.cov_params(), dtype=float)
    except ValueError as error:
        raise LsmjaxError(
            "The fit has no covariance: statsmodels could not invert its Hessian, or was given "
            "skip_hessian=True. Centre and scale the covariates, and refit with more iterations."
        ) from error


def is_robust(results: Any) -> bool:
    """Tell whether the covariance is not the estimated scale times the inverse information."""
    return getattr(underlying_results(results), "cov_type", "nonrobust") != "nonrobust"


def has_fixed_scale(results: Any) -> bool:
    """Tell whether a least-squares fit was given its error variance, by cov_type="fixed scale"."""
    return results.cov_type.lower().startswith("fixed")


def inference_df(results: Any, residual_df: float) -> float:
    """Return the df of a t statistic: the clusters less one if there are any, or `residual_df`."""
    cluster_df = getattr(underlying_results(results), "df_resid_inference", None)
    return float(residual_df if cluster_df is None else cluster_df)
