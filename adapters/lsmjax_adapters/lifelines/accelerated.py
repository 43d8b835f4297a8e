"""The adapter of accelerated failure time (AFT) models, which predicts on the scale of log time."""

from typing import Any

from lifelines import LogLogisticAFTFitter, LogNormalAFTFitter, WeibullAFTFitter

from lsmjax.extend import LsmjaxError, Model, TableLike, register_adapter
from lsmjax.families.convergence import check_conditioning
from lsmjax_adapters.lifelines.covariance import check_parametric_maximum, parametric_wald
from lsmjax_adapters.lifelines.design import read_parameter_design
from lsmjax_adapters.lifelines.fitted_data import select_fitted_rows

# For each fitter, lifelines' name for its location parameter, and the time that this stands for.
_LOCATIONS = {
    WeibullAFTFitter: ("lambda_", "the Weibull scale, the time by which 63.2% have had the event"),
    LogNormalAFTFitter: ("mu_", "the median time to the event"),
    LogLogisticAFTFitter: ("alpha_", "the median time to the event"),
}
# lifelines does not centre the columns, and beyond this condition number it stops far short.
_MAX_CONDITION = 1e5


@register_adapter(*_LOCATIONS)
def adapt_accelerated_failure(fit: Any, data: TableLike | None = None) -> Model:
    """Adapt an AFT fit. The shape's parameters, and predictors that only it has, are left out."""
    frame = select_fitted_rows(fit, data)
    fitter_class = next(cls for cls in _LOCATIONS if isinstance(fit, cls))
    parameter, meaning = _LOCATIONS[fitter_class]
    columns = list(fit.params_[parameter].index)
    design = read_parameter_design(fit, frame, parameter, columns)
    if design.null_space.nullity:
        raise LsmjaxError(
            "The design is rank-deficient, so the fit's covariance is unusable. Remove the "
            "redundant terms, empty cells or unused categories, and refit."
        )
    check_conditioning(design, _MAX_CONDITION)
    check_parametric_maximum(fit, frame, design)
    uncertainty, notes = parametric_wald(fit, frame, parameter, columns)
    return design.model(uncertainty, link="log", notes=[f"The response is {meaning}", *notes])
