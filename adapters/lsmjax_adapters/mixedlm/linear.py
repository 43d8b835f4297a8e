"""The adapter of `lmer`. Its degrees of freedom come from our own derivatives of the likelihood."""

from typing import Any

import numpy as np
from mixedlm.models.lmer import LmerResult

from lsmjax.extend import Model, RandomTerm, TableLike, mixed_fit, register_adapter
from lsmjax.families.linear_mixed import SINGULAR_FIT_NOTE, mark_as_constrained, mixed_wald
from lsmjax.population.mixed_models import MixedModelPopulation
from lsmjax_adapters.mixedlm.design import offset_of, prior_weights_of, read_fixed_effects
from lsmjax_adapters.mixedlm.effects import is_autoregressive, read_random_terms
from lsmjax_adapters.mixedlm.formula_terms import FormulaTermReader

_REFIT_ADVICE = (
    "Refit with another optimiser, as with lmer(..., method='Nelder-Mead', maxiter=20000), after "
    "centring and scaling any covariate that has a random slope."
)


@register_adapter(LmerResult)
def adapt_lmer(fit: Any, data: TableLike | None = None, df: float | str | None = None) -> Model:
    """Adapt an `lmer` fit.

    The model's variance parameters, `phi`, are the lower triangle of each random term's covariance,
    row by row, and then the residual variance. A term with `||` gives its variances alone.

    Args:
        fit: The fit.
        data: A frame from whose columns the fit's variables were computed, if the grid is to be in
            terms of those.
        df: The method for degrees of freedom, or their number.
    """
    reader = FormulaTermReader(fit)
    matrices = fit.matrices
    design, matrix, fitted_columns = read_fixed_effects(fit, reader, data)
    coef = np.zeros(matrix.shape[1])
    coef[fitted_columns] = fit.beta
    design = design.well_conditioned()
    if design.basis is not None:
        matrix = design.basis.working_functions(matrix)
        coef = design.basis.working_parameters(coef)
    random_terms = read_random_terms(fit, reader)
    # Terms may be crossed, so all the rows form one group, and each term has its own codes.
    one_group = np.zeros(len(matrix), int)
    gls_fit = mixed_fit(
        matrix,
        matrices.y - matrices.offset,
        one_group,
        [RandomTerm(term.name, term.columns, term.covariance, term.codes) for term in random_terms],
        residual=float(fit.sigma) ** 2,
        reml=bool(fit.REML),
        weights=matrices.weights,
        kept=fitted_columns,
    )
    if any(is_autoregressive(structure) for structure in matrices.random_structures):
        gls_fit = mark_as_constrained(gls_fit, "the covariance type 'ar1' ties them together")
    model = design.model(
        mixed_wald(
            gls_fit, coef, df, "mixedlm", _REFIT_ADVICE, is_rounded=design.basis is not None
        ),
        sigma=gls_fit.sigma,
        notes=[SINGULAR_FIT_NOTE] if gls_fit.boundary else [],
        weights=prior_weights_of(fit),
        offset=offset_of(fit),
    )
    return MixedModelPopulation(random_terms).enable_integration(model)
