"""`apply`: a user's function of the estimates, on the scale on which the result shows them."""

import dataclasses

import numpy as np

from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError, UnsupportedError
from lsmjax.engine.precision import float64
from lsmjax.estimand.blocked_chain import split_into_blocks
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.user_function_stage import apply_user_function
from lsmjax.estimand.user_function_tracing import FunctionOfEstimates
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.settings import Names, Reach, SummaryDefaults
from lsmjax.inference.verbs import regrid


def apply(analysis: Analysis, function: FunctionOfEstimates, by: Names | None) -> Analysis:
    """Return the analysis whose rows are a function's values in each by-group.

    Args:
        analysis: The rows whose estimates the function takes.
        function: It maps one by-group's estimates, on the scale shown, to some quantities.
        by: The by-variables; None for the result's own.
    """
    if not callable(function):
        raise UnsupportedError(
            "apply takes a function of a by-group's estimates, such as "
            f"lambda m: {{'ratio': m[1] / m[0]}}; got a {type(function).__name__}."
        )
    by_variables = analysis.read_by(by)
    original_scale = analysis.estimand.scale
    if analysis.back_transform.transforms:
        analysis = regrid(analysis, analysis.type)

    inputs = analysis.estimand
    estimates = analysis.estimates
    quantities = apply_user_function(
        inputs, function, by_variables, estimates.typical_values(inputs.chain)
    )
    if estimates.uncertainty is not None:
        _check_finite(quantities, estimates)

    remark = "Quantities are functions of the estimates"
    if inputs.scale.transforms:
        remark += f" on the {inputs.scale.name} (not the response) scale"
    elif original_scale.transforms:
        remark += " on the response scale"
    return analysis.after_verb(
        "apply",
        Reach.ANY_ROWS,
        estimand=quantities.replace(remarks=(*quantities.remarks, remark)),
        estimates=dataclasses.replace(estimates, sigma=None),
        defaults=SummaryDefaults(),
    )


def _check_finite(quantities: Estimand, estimates: Estimates) -> None:
    """Refuse an estimable quantity whose value, or delta-method variance, is not finite."""
    numbers_by_fault = {"is not finite": estimates.typical_values(quantities.chain)}
    if estimates.has_covariance:
        wald = estimates.require_wald("apply")
        with outside_traces(), float64(), np.errstate(all="ignore"):
            chain = split_into_blocks(quantities, wald.width, np.dtype(float), share=False)
            _, variances_under = chain.linearize(wald.coef)
            numbers_by_fault["has no finite derivative"] = np.asarray(variances_under(wald.vcov))
    for fault, numbers in numbers_by_fault.items():
        faulty_rows = np.flatnonzero(~np.isfinite(numbers) & quantities.estimability.estimable())
        if faulty_rows.size:
            label = quantities.labels.take(faulty_rows[:1]).texts()[0]
            raise LsmjaxError(
                f"The function given to apply {fault} at the estimates, for "
                f"{label!r}. Look for a division by 0, or the "
                "log or root of a number that is not positive. It gets the estimates on the scale "
                "that the result shows; type='response' back-transforms them first."
            )
