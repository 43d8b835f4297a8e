"""The adapters for least squares with several responses: MultivariateLS and MANOVA.

The parameters are each response's coefficients in turn. As in emmeans, the responses become the
levels of a factor called `rep.meas`.
"""

import dataclasses
from typing import Any

import numpy as np
from statsmodels.multivariate import multivariate_ols
from statsmodels.multivariate.manova import MANOVA

from lsmjax.extend import (
    Design,
    FixedDf,
    LsmjaxError,
    Model,
    Table,
    TableLike,
    Transform,
    Wald,
    register_adapter,
    response_transform,
)
from lsmjax_adapters.statsmodels.covariance import check_rank
from lsmjax_adapters.statsmodels.design import find_data, read_fit_design
from lsmjax_adapters.statsmodels.gaps import EXACT_FIT, RESIDUAL_ROUNDING
from lsmjax_adapters.statsmodels.results import read_covariance, read_parameters, unwrap_results

# statsmodels 0.14 has no such class, and then nothing is registered.
_MULTIVARIATE_LS: tuple[type, ...] = ()
if hasattr(multivariate_ols, "MultivariateLS"):
    _MULTIVARIATE_LS = (multivariate_ols.MultivariateLS,)
_MIXED_SCALES_NOTE = (
    "The responses are transformed in different ways, and each stays as it is written"
)


@register_adapter(*_MULTIVARIATE_LS, via="model")
def adapt_multivariate(fit: Any, data: TableLike | None = None) -> Model:
    """Return the model of a MultivariateLS fit."""
    results = unwrap_results(fit, *_MULTIVARIATE_LS)
    model = results.model
    design = _read_full_rank_design(model, data)
    coef = read_parameters(results, (len(design.terms.names), model.endog.shape[1]))
    rule = FixedDf(float(results.df_resid) if results.use_t else np.inf)
    if design.basis is None:
        wald = Wald(coef, read_covariance(results), rule)
    else:
        # The fit's own covariance has too few digits for so ill-conditioned a design.
        wald = dataclasses.replace(_solve_least_squares(design, model.endog), rule=rule)
    return _multivariate_model(model, data, design, wald)


@register_adapter(MANOVA)
def adapt_manova(model: Any, data: TableLike | None = None) -> Model:
    """Return the model of a MANOVA, which has no results object, by solving its least squares."""
    design = _read_full_rank_design(model, data)
    return _multivariate_model(model, data, design, _solve_least_squares(design, model.endog))


def _solve_least_squares(design: Design, responses: np.ndarray) -> Wald:
    """Regress several responses, of shape (rows, responses), on one design X.

    The covariance is the Kronecker product of the residual covariance and inv(X' X).
    """
    matrix = design.working_matrix()
    lengths = design.null_space.lengths
    # X inv(X' X), found from columns of unit length so that their units do not matter.
    sensitivity = np.linalg.pinv(matrix / lengths).T / lengths
    coef = sensitivity.T @ responses
    residuals = responses - matrix @ coef
    df = float(design.rows.count - design.rank)
    vcov = np.kron(residuals.T @ residuals / df, sensitivity.T @ sensitivity)
    return Wald(coef.ravel("F"), vcov, FixedDf(df))


def _read_full_rank_design(model: Any, data: TableLike | None) -> Design:
    """Return a model's design, or refuse one that is rank-deficient or leaves no residual df."""
    design = read_fit_design(model, data, with_response=False)
    check_rank(design, len(design.terms.names))
    if design.rows.count <= design.rank:
        raise LsmjaxError("The fit has no residual degrees of freedom. Fit fewer terms.")
    return design.well_conditioned()


def _multivariate_model(model: Any, data: TableLike | None, design: Design, wald: Wald) -> Model:
    """Return the model that has one outcome for each response.

    Args:
        model: The statsmodels model.
        data: The user's `data=`.
        design: The design that the responses share.
        wald: Each response's coefficients in turn, with their covariance.
    """
    responses = tuple(model.endog_names)
    transforms = _response_transforms(model, Table(find_data(model, data)), design.used)
    wald = _mark_exact_responses(model, design, wald)
    notes = []
    if all(transform == transforms[0] for transform in transforms):
        design = dataclasses.replace(design, tran=transforms[0])
    else:
        design = dataclasses.replace(design, tran=None)
        notes.append(_MIXED_SCALES_NOTE)
    return design.model(
        wald,
        names=[f"{response}:{name}" for response in responses for name in design.terms.names],
        loadings=np.eye(wald.width).reshape(len(responses), -1, wald.width),
        outcomes={"rep.meas": responses},
        notes=notes,
    )


def _response_transforms(model: Any, table: Table, used: np.ndarray) -> list[Transform | None]:
    """Return the transformation in each response's text, checked on the rows at `used`."""
    return [
        response_transform(text, values, table.names, lambda name: table.column(name, used), {})
        for text, values in zip(model.endog_names, model.endog.T, strict=True)
    ]


def _mark_exact_responses(model: Any, design: Design, wald: Wald) -> Wald:
    """Give no variance to the coefficients of any response whose residuals are only rounding."""
    coef = wald.coef.reshape(len(model.endog_names), -1).T  # Of shape (columns, responses).
    matrix = model.exog if design.basis is None else design.working_matrix()
    residual_sizes = np.linalg.norm(model.endog - matrix @ coef, axis=0)
    is_exact = residual_sizes <= RESIDUAL_ROUNDING * np.linalg.norm(model.endog, axis=0)
    if not is_exact.any():
        return wald
    has_variance = np.repeat(~is_exact, len(coef))
    vcov = wald.vcov * np.outer(has_variance, has_variance)
    return dataclasses.replace(wald, vcov=vcov, gaps=EXACT_FIT)
