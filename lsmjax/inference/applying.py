"""`apply`: a user's function of the estimates, on the scale on which the result shows them."""

import dataclasses

import numpy as np

from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError, UnsupportedError
from lsmjax.engine.precision import float64
from lsmjax.estimand.applying import applied
from lsmjax.estimand.blocks import blocked
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.quantities import OfEstimates
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.derive import regrid
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.settings import Kind, Names, Reach


def apply(analysis: Analysis, function: OfEstimates, by: Names | None) -> Analysis:
    """The function's values in each by-group."""
    if not callable(function):
        raise UnsupportedError(
            "apply takes a function of a by-group's estimates, such as "
            f"lambda m: {{'ratio': m[1] / m[0]}}; got a {type(function).__name__}."
        )
    groups, fitted_scale = analysis.read_by(by), analysis.estimand.scale
    if analysis.back.transforms:
        analysis = regrid(analysis, analysis.type)
    before, estimates = analysis.estimand, analysis.estimates
    estimand = applied(before, function, groups, estimates.typical(before.chain))
    if estimates.uncertainty is not None:
        _check_finite(estimand, estimates)
    remark = "Quantities are functions of the estimates"
    if before.scale.transforms:
        remark += f" on the {before.scale.name} (not the response) scale"
    elif fitted_scale.transforms:
        remark += " on the response scale"
    estimand = estimand.changed(remarks=(*estimand.remarks, remark))
    estimates = dataclasses.replace(estimates, sigma=None)
    return analysis.then(
        "apply", Reach.ANY_ROWS, estimand=estimand, estimates=estimates, kind=Kind()
    )


def _check_finite(estimand: Estimand, estimates: Estimates) -> None:
    checks = {"is not finite": np.isfinite(estimates.typical(estimand.chain))}
    if estimates.has_covariance:
        wald = estimates.wald("apply")
        with outside_traces(), float64(), np.errstate(all="ignore"):
            chain = blocked(estimand, wald.width, np.dtype(float), False)
            checks["has no finite derivative"] = np.isfinite(
                chain.linearize(wald.coef)[1](wald.vcov)
            )
    for fault, finite in checks.items():
        if (bad := np.flatnonzero(~finite & estimand.estimability.estimable())).size:
            raise LsmjaxError(
                f"The function given to apply {fault} at the estimates, for "
                f"{estimand.labels.take(bad[:1]).texts()[0]!r}. Look for a division by 0, or the "
                "log or root of a number that is not positive. It gets the estimates on the scale "
                "that the result shows; type='response' back-transforms them first."
            )
