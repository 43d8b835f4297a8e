"""The adapters for Logit, Probit, and the count models that have one linear predictor."""

from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import (
    GeneralizedPoisson,
    Logit,
    NegativeBinomial,
    NegativeBinomialP,
    Poisson,
    Probit,
)
from statsmodels.genmod import families

from lsmjax.extend import (
    LsmjaxError,
    Model,
    TableLike,
    UnsupportedError,
    as_transform,
    register_adapter,
)
from lsmjax.families.separation import SeparationConditions, response_bounds
from lsmjax_adapters.statsmodels.conditioning import in_working_basis
from lsmjax_adapters.statsmodels.design import read_fit_design, read_offset, success_notes
from lsmjax_adapters.statsmodels.likelihood import read_likelihood_wald
from lsmjax_adapters.statsmodels.named_sandwich import apply_named_sandwich
from lsmjax_adapters.statsmodels.results import (
    is_from_statsmodels,
    underlying_results,
    unwrap_results,
)

_COUNT_MODELS = (Poisson, NegativeBinomial, NegativeBinomialP, GeneralizedPoisson)
# A user's subclass is checked on this many rows: the most central, as far tails round to 0 or 1.
_ROWS_CHECKED = 32


@register_adapter(Logit, Probit, via="model")
def adapt_binary(fit: Any, data: TableLike | None = None, vcov: str | None = None) -> Model:
    """Return the model of a Logit or Probit fit.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        vcov: The name of a sandwich, "HC0" to "HC3", to use in place of the fit's covariance.
    """
    results = unwrap_results(fit, Logit, Probit)
    model = results.model
    link = "logit" if isinstance(model, Logit) else "probit"
    # The left side defines the event, and is no transformation.
    design = read_fit_design(model, data, with_response=False)
    results, design = in_working_basis(results, design)
    notes = success_notes(model)
    family = families.Binomial(model.link)
    uncertainty = read_likelihood_wald(
        results, design, lambda: _separation_bounds(results, is_binary=True), family=family
    )
    _check_subclass_link(results, uncertainty.coef, link)
    adapted = design.model(uncertainty, link=link, offset=read_offset(model), notes=notes)
    return apply_named_sandwich(adapted, vcov, results, design, family)


@register_adapter(*_COUNT_MODELS, via="model")
def adapt_counts(fit: Any, data: TableLike | None = None, vcov: str | None = None) -> Model:
    """Return the model of a count fit. Any dispersion is its last parameter, and is left out.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        vcov: For a Poisson fit, the name of a sandwich to use in place of its covariance.
    """
    results = unwrap_results(fit, *_COUNT_MODELS)
    model = results.model
    has_dispersion = not isinstance(model, Poisson) and not _is_geometric(model)
    design = read_fit_design(model, data)
    results, design = in_working_basis(results, design)
    uncertainty = read_likelihood_wald(
        results,
        design,
        lambda: _separation_bounds(results, is_binary=False),
        extra_count=1 if has_dispersion else 0,
        family=_equivalent_family(results),
    )
    _check_subclass_link(results, uncertainty.coef, "log")
    if vcov is not None and not isinstance(model, Poisson):
        raise LsmjaxError(
            f"A {type(model).__name__} fit has no covariance named {vcov!r}. Pass the matrix, or "
            "refit with cov_type=."
        )
    adapted = design.model(uncertainty, link="log", offset=read_offset(model))
    return apply_named_sandwich(adapted, vcov, results, design, families.Poisson())


def _is_geometric(model: Any) -> bool:
    return getattr(model, "loglike_method", "") == "geometric"


def _equivalent_family(results: Any) -> Any:
    """Return the family of the GLM with a count fit's coefficients, or None if there is none.

    An NB2 fit's dispersion is orthogonal to its coefficients, so it can be taken as known.
    """
    model = results.model
    if isinstance(model, Poisson):
        return families.Poisson()
    is_nb2 = getattr(model, "loglike_method", "") == "nb2"
    if is_nb2 or (isinstance(model, NegativeBinomialP) and model.parameterization == 2):
        return families.NegativeBinomial(alpha=max(float(results.params[-1]), 0))
    if _is_geometric(model):
        return families.NegativeBinomial(alpha=1.0)
    return None


def _separation_bounds(results: Any, *, is_binary: bool) -> SeparationConditions:
    """Return the directions of the free coefficients in which the likelihood never falls."""
    model = underlying_results(results).model
    return response_bounds(model.exog, model.endog, is_binary=is_binary)


def _check_subclass_link(results: Any, coef: np.ndarray, link: str) -> None:
    """Refuse a user's subclass whose predictions no longer follow the link of its base class."""
    model = results.model
    transform = as_transform(link)
    if is_from_statsmodels(type(model)) or transform is None:
        return
    linear_predictors = model.exog @ coef
    central_rows = np.argsort(np.abs(linear_predictors))[:_ROWS_CHECKED]
    means = model.predict(results.params, model.exog[central_rows])
    if not np.allclose(transform(means), linear_predictors[central_rows], rtol=1e-6, atol=1e-6):
        raise UnsupportedError(
            f"The predictions of this {type(model).__name__} do not follow the {link} link of its "
            "base class. Pass its coefficients and link to lsm.from_coefs, or its prediction "
            "function to lsm.from_function."
        )
