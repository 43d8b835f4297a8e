"""The spread that a generalised mixed model's random effects add to its linear predictor."""

from collections.abc import Sequence

import numpy as np

from lsmjax.families.convergence import row_variances
from lsmjax.likelihood.effects import are_equal_variances
from lsmjax.population.mixed_models import FittedRandomTerm
from lsmjax.population.new_groups import group_names
from lsmjax.uncertainty.sigma import Sigma


def sd_of_random_effects(random_terms: Sequence[FittedRandomTerm]) -> Sigma:
    """Return the SD of the random effects' sum, for `bias_adjust`, or NaN if it varies by row."""
    by_term = [
        row_variances(np.asarray(term.columns), term.covariance_matrix) for term in random_terms
    ]
    variances = np.sum(by_term, axis=0)
    sd = float(np.sqrt(variances.max())) if are_equal_variances(variances) else np.nan
    return Sigma(sd, groups=" and ".join(group_names(random_terms)))
