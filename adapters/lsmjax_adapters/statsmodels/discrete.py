"""Logit, Probit, and the count models with a log link."""

from typing import Any

from statsmodels.discrete.discrete_model import (
    GeneralizedPoisson,
    Logit,
    NegativeBinomial,
    NegativeBinomialP,
    Poisson,
    Probit,
)
from statsmodels.genmod import families

from lsmjax.extend import LsmjaxError, Model, TableLike, register_adapter
from lsmjax.families.separation import Bounds
from lsmjax_adapters.statsmodels.covariance import solved
from lsmjax_adapters.statsmodels.fitted import offset_of, read_design, results_of, success_notes
from lsmjax_adapters.statsmodels.likelihood import check_subclass, likelihood_wald, response_bounds
from lsmjax_adapters.statsmodels.named_sandwich import with_sandwich

_COUNTS = (Poisson, NegativeBinomial, NegativeBinomialP, GeneralizedPoisson)


@register_adapter(Logit, Probit, via="model")
def binary(fit: Any, data: TableLike | None = None, vcov: str | None = None) -> Model:
    """Adapt a Logit or Probit fit. Its left side defines the event, and is no transformation."""
    results = results_of(fit, Logit, Probit)
    model = results.model
    link = "logit" if isinstance(model, Logit) else "probit"
    design = read_design(model, data, response=False)
    notes, family = success_notes(model), families.Binomial(model.link)
    uncertainty = likelihood_wald(results, design, lambda: _bounds(results, True), family=family)
    check_subclass(results, uncertainty.coef, link)
    adapted = design.model(uncertainty, link=link, offset=offset_of(model), notes=notes)
    return with_sandwich(adapted, vcov, results, design, family)


@register_adapter(*_COUNTS, via="model")
def counts(fit: Any, data: TableLike | None = None, vcov: str | None = None) -> Model:
    """Adapt a count model. Any dispersion comes last among its parameters, and is left out."""
    results = results_of(fit, *_COUNTS)
    model = results.model
    fixed = isinstance(model, Poisson) or getattr(model, "loglike_method", "") == "geometric"
    design = read_design(model, data)
    uncertainty = likelihood_wald(
        results,
        design,
        lambda: _bounds(results, False),
        extra=0 if fixed else 1,
        family=_family(results),
    )
    check_subclass(results, uncertainty.coef, "log")
    if vcov is not None and not isinstance(model, Poisson):
        raise LsmjaxError(
            f"A {type(model).__name__} fit has no covariance named {vcov!r}. Pass the matrix, or "
            "refit with cov_type=."
        )
    adapted = design.model(uncertainty, link="log", offset=offset_of(model))
    return with_sandwich(adapted, vcov, results, design, families.Poisson())


def _family(results: Any) -> Any:
    """That of the GLM with the same coefficients, if there is one. Its dispersion is orthogonal."""
    model = results.model
    if isinstance(model, Poisson):
        return families.Poisson()
    method = getattr(model, "loglike_method", "")
    if method == "nb2" or (isinstance(model, NegativeBinomialP) and model.parameterization == 2):
        return families.NegativeBinomial(alpha=max(float(results.params[-1]), 0))
    return families.NegativeBinomial(alpha=1.0) if method == "geometric" else None


def _bounds(results: Any, binary: bool) -> Bounds:
    model = solved(results).model
    return response_bounds(model.exog, model.endog, binary)
