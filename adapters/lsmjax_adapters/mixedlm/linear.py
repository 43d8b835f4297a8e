"""`lmer`. Its degrees of freedom come from our own derivatives of the likelihood."""

from typing import Any

import numpy as np
from mixedlm.models.lmer import LmerResult

from lsmjax.extend import Model, RandomTerm, TableLike, mixed_fit, register_adapter
from lsmjax.families.linear_mixed import SINGULAR, constrained, mixed_wald
from lsmjax.population.mixed_models import MixedModelPopulation
from lsmjax_adapters.mixedlm.design import offset_of, prior_weights_of, read_fixed_effects
from lsmjax_adapters.mixedlm.effects import components, is_autoregressive
from lsmjax_adapters.mixedlm.formula_terms import FormulaTermReader

_REFIT = (
    "Refit with another optimiser, as with lmer(..., method='Nelder-Mead', maxiter=20000), after "
    "centring and scaling any covariate that has a random slope."
)


@register_adapter(LmerResult)
def linear(fit: Any, data: TableLike | None = None, df: float | str | None = None) -> Model:
    """Adapt an `lmer` fit.

    Its `phi` holds the lower triangle of each random term's covariance, row by row, then the
    residual variance. A term with `||` gives its variances alone.
    """
    reader, matrices = FormulaTermReader(fit), fit.matrices
    (design, matrix, kept), random = read_fixed_effects(fit, reader, data), components(fit, reader)
    found = mixed_fit(
        matrix,
        matrices.y - matrices.offset,
        np.zeros(len(matrix), int),
        [RandomTerm(own.name, own.columns, own.covariance, own.codes) for own in random],
        float(fit.sigma) ** 2,
        bool(fit.REML),
        weights=matrices.weights,
        kept=kept,
    )
    if any(map(is_autoregressive, matrices.random_structures)):
        found = constrained(found, "the covariance type 'ar1' ties them together")
    coef = np.zeros(matrix.shape[1])
    coef[kept] = fit.beta
    uncertainty, notes = mixed_wald(found, coef, df, "mixedlm", _REFIT), [SINGULAR] * found.boundary
    model = design.model(
        uncertainty,
        sigma=found.sigma,
        notes=notes,
        weights=prior_weights_of(fit),
        offset=offset_of(fit),
    )
    return MixedModelPopulation(random).offered(model)
