"""MNLogit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import MNLogit

from lsmjax.extend import Model, Parameters, TableLike, Wald, register_adapter
from lsmjax.families.categories import multinomial
from lsmjax.families.separation import Bounds
from lsmjax_adapters.statsmodels.covariance import covariance_of, gaps_of, parameters_of
from lsmjax_adapters.statsmodels.fitted import read_design, results_of
from lsmjax_adapters.statsmodels.likelihood import check_maximum, require_full_rank


@register_adapter(MNLogit, via="model")
def multinomial_logit(fit: Any, data: TableLike | None = None, mode: str | None = None) -> Model:
    """Adapt an MNLogit fit. The parameters are stacked by equation, and named `level:column`."""
    results = results_of(fit, MNLogit)
    model = results.model
    design = read_design(model, data, response=False)
    require_full_rank(results, design.null_space)
    response = np.asarray(model.data.orig_endog)
    # The fit's own labels are text, and those of its coefficients are one level behind.
    single = response.size == len(response)
    levels = response_levels(np.unique(response) if single else model._ynames_map.values())
    shape = len(design.terms.names), len(levels) - 1
    coef = parameters_of(results, shape)
    starts = range(0, len(coef), shape[0])
    check_maximum(results, design, lambda: _bounds(model), starts=starts)
    gaps = gaps_of(results, design, len(coef), starts=starts)
    uncertainty = Wald(coef, covariance_of(results), gaps=gaps)
    chosen = multinomial(
        design.terms,
        np.arange(uncertainty.width).reshape(shape, order="F"),
        uncertainty.width,
        response=model.endog_names,
        levels=levels,
        mode=mode,
    )
    names = tuple(f"{level}:{name}" for level in levels[1:] for name in design.terms.names)
    return chosen.model(design.rows, Parameters(names), uncertainty)


def _bounds(model: Any) -> Bounds:
    """Each row's own class gains on every other."""
    owner, other = np.nonzero(model.wendog == 0)
    gain = (model.wendog[owner] - np.eye(model.J)[other])[:, 1:]
    matrix = (gain[:, :, None] * model.exog[owner, None]).reshape(len(owner), -1)
    return Bounds(matrix, np.ones(len(owner)), owner, "some class never occurs")


def response_levels(labels: Any) -> list[Hashable]:
    """Plain Python labels. A formula turns whole numbers into floats, which this undoes."""
    levels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    whole = all(isinstance(level, float) and level.is_integer() for level in levels)
    return [int(level) for level in levels] if whole else levels
