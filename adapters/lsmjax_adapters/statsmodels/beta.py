"""The adapter for beta regression. The mean's coefficients come first, then the precision's."""

from typing import Any

from statsmodels.othermod.betareg import BetaModel

from lsmjax.extend import (
    FormulaLike,
    LinearPredictor,
    Model,
    Parameters,
    TableLike,
    Wald,
    choose,
    register_adapter,
)
from lsmjax_adapters.statsmodels.design import find_data, read_fit_design
from lsmjax_adapters.statsmodels.likelihood import read_likelihood_wald
from lsmjax_adapters.statsmodels.links import read_link
from lsmjax_adapters.statsmodels.results import read_covariance, unwrap_results
from lsmjax_adapters.statsmodels.second_design import read_second_design


@register_adapter(BetaModel, via="model")
def adapt_beta(
    fit: Any,
    data: TableLike | None = None,
    mode: str | None = None,
    precision: FormulaLike | None = None,
) -> Model:
    """Return the model of a BetaModel fit's mean, or of its precision.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        mode: What to predict: "mean" (the default) or "precision".
        precision: The formula behind `exog_precision`. It is needed only for the mode "precision",
            and only if those columns cannot be recognised.
    """
    results = unwrap_results(fit, BetaModel)
    model = results.model
    design = read_fit_design(model, data)
    mean_wald = read_likelihood_wald(results, design, extra_count=model.exog_precision.shape[1])
    if mode is None:
        mode = "mean"
    mode = choose("mode", mode, ("mean", "precision"))
    if mode == "mean":
        return design.model(mean_wald, link=read_link(model.link))

    precision_design = read_second_design(
        design, find_data(model, data), model.exog_precision, precision, "precision"
    )
    positions = slice(mean_wald.width, None)
    return Model(
        precision_design.rows,
        LinearPredictor(precision_design.terms, precision_design.loadings[None]),
        Parameters(tuple(model.exog_names[positions])),
        Wald(results.params[positions], read_covariance(results)[positions, positions]),
        link=read_link(model.link_precision),
        notes=("The response is the precision of the beta distribution",),
    )
