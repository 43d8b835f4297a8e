"""The adapter for MNLogit, the multinomial logit model.

Each level of the response but the first has an equation: the log of its odds against the first.
"""

from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import MNLogit

from lsmjax.extend import Model, Parameters, TableLike, Wald, register_adapter
from lsmjax.families.categories import multinomial
from lsmjax.families.separation import SeparationConditions
from lsmjax_adapters.statsmodels.design import read_fit_design, response_levels
from lsmjax_adapters.statsmodels.gaps import find_gaps
from lsmjax_adapters.statsmodels.likelihood import check_maximum, require_full_rank
from lsmjax_adapters.statsmodels.results import read_covariance, read_parameters, unwrap_results


@register_adapter(MNLogit, via="model")
def adapt_multinomial(fit: Any, data: TableLike | None = None, mode: str | None = None) -> Model:
    """Return the model of an MNLogit fit. Its parameters come by equation, named `level:column`.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        mode: What to predict: "prob" (the default) or "latent".
    """
    results = unwrap_results(fit, MNLogit)
    model = results.model
    design = read_fit_design(model, data, with_response=False)
    require_full_rank(results, design.null_space)

    response = np.asarray(model.data.orig_endog)
    # The fit's own labels are text, and those of its coefficients are one level behind.
    is_one_column = response.size == len(response)
    if is_one_column:
        levels = response_levels(np.unique(response))
    else:
        levels = response_levels(model._ynames_map.values())

    column_count = len(design.terms.names)
    shape = (column_count, len(levels) - 1)
    coef = read_parameters(results, shape)
    equation_starts = range(0, len(coef), column_count)
    check_maximum(results, design, lambda: _separation_bounds(model), starts=equation_starts)
    gaps = find_gaps(results, design, len(coef), starts=equation_starts)
    uncertainty = Wald(coef, read_covariance(results), gaps=gaps)

    positions = np.arange(len(coef)).reshape(shape, order="F")
    prediction = multinomial(
        design.terms, positions, len(coef), response=model.endog_names, levels=levels, mode=mode
    )
    names = tuple(f"{level}:{name}" for level in levels[1:] for name in design.terms.names)
    return prediction.model(design.rows, Parameters(names), uncertainty)


def _separation_bounds(model: Any) -> SeparationConditions:
    """Return the directions in which each row's own class gains on every other class.

    There is one linear function for each row and each class that it is not in: the row's linear
    predictor for its own class, less that for the other.
    """
    indicators = model.wendog  # Of shape (rows, classes).
    row, rival_class = np.nonzero(indicators == 0)
    # The first class has no coefficients.
    class_contrast = (indicators[row] - np.eye(model.J)[rival_class])[:, 1:]
    matrix = (class_contrast[:, :, None] * model.exog[row, None]).reshape(len(row), -1)
    return SeparationConditions(matrix, np.ones(len(row)), row, "some class never occurs")
