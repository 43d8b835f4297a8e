"""Replacing the code in a result by the numbers that it gives, so that a file can hold the result.

The code is a hand-written model's function, or one given to `apply`. It lies in the *chain*, the
function from the parameters to the rows. The chain is evaluated up to its last nonlinear step. The
linear steps after that are kept, since a few means take less room than all their pairs.
"""

import dataclasses
import hashlib
from collections.abc import Sequence

import numpy as np

from lsmjax.engine.blocks import block_length
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.options import check_entries, options
from lsmjax.estimand.chain import BaseMap, Chain
from lsmjax.estimand.stored_values import StoredDraws, StoredTangent, has_stored_values
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.estimates import Estimates
from lsmjax.model.parameters import Parameters
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.replicates import Replicates


def without_code(analysis: Analysis) -> Analysis:
    """Return a result that gives the same tables from numbers alone.

    With draws, those numbers are the rows' draws. With a fit, they are the rows' values and
    Jacobian at its estimate. The result of a bare design has neither, and is returned as it is.
    """
    estimates = analysis.estimates
    if estimates.uncertainty is None:
        return analysis
    nonlinear_part, linear_stages = analysis.estimand.chain.split_after_last_nonlinear_stage()
    base: BaseMap
    with outside_traces(), options(dtype="float64"):
        if estimates.has_draws:
            base = _values_at_draws(nonlinear_part, estimates.require_draws("save"))
            estimates = _numbered_draws(analysis)
        else:
            base = _tangent_at_estimate(nonlinear_part, estimates)
            estimates = _with_flat_parameters(estimates)
    estimand = analysis.estimand.replace(chain=Chain(base, linear_stages), recipe=None)
    return analysis.replace(estimand=estimand, estimates=estimates)


def in_common_form(analyses: Sequence[Analysis]) -> Sequence[Analysis]:
    """If some results hold their rows' draws in place of the parameters', make all of them do so.

    A loaded result can then be told to share its posterior with one that was never saved.
    """
    is_stored = [has_stored_values(analysis.estimand.chain) for analysis in analyses]
    if not any(is_stored):
        return analyses
    return [
        without_code(analysis) if analysis.has_draws and not already_stored else analysis
        for analysis, already_stored in zip(analyses, is_stored, strict=True)
    ]


def _values_at_draws(chain: Chain, draws: Draws) -> StoredDraws:
    """Evaluate a chain at each draw and then, for refits or simulations, at each of their anchors.

    The anchors are the fit's own estimate and the jackknife's refits.
    """
    check_entries(chain.size * draws.count, "The draws of these rows", "Save fewer rows")
    values = draws.values(chain)
    if isinstance(draws, Replicates):
        anchors = np.where(_has_failed(draws)[:, None], draws.anchors[0], draws.anchors)
        # `Draws` needs two rows, and there may be only one anchor.
        at_anchors = Draws(np.vstack([anchors[:1], anchors])).values(chain)[:, 1:]
        values = np.hstack([values, at_anchors])
    return StoredDraws(np.ascontiguousarray(values))


def _has_failed(replicates: Replicates) -> np.ndarray:
    """Return a mask of the anchors whose refit failed."""
    return np.asarray(np.isnan(replicates.anchors).any(axis=1))


def _numbered_draws(analysis: Analysis) -> Estimates:
    """Return estimates whose one parameter is the number of the draw. They keep the residual SD.

    The parameter is named after a checksum of the model's own draws. So `concat`, which compares
    names, still knows whether two results come from one posterior.
    """
    estimates = analysis.estimates
    draws = estimates.require_draws("save")
    is_numbered = estimates.width == 1 and has_stored_values(analysis.estimand.chain)
    if is_numbered:
        return estimates
    draws = dataclasses.replace(draws, source=np.arange(float(draws.count))[:, None])
    if isinstance(draws, Replicates):
        anchor_numbers = draws.count + np.arange(len(draws.anchors))
        anchors = np.where(_has_failed(draws), np.nan, anchor_numbers)[:, None]
        draws = dataclasses.replace(draws, anchors=anchors)
    parameters = Parameters((f"draw of {_checksum(estimates)}",))
    return Estimates(parameters, draws, estimates.sigma)


def _checksum(estimates: Estimates) -> str:
    """Return a checksum of the parameters' names and draws, less any that number resamples."""
    draws = estimates.require_draws("save")
    is_of_model = np.isin(estimates.parameters.names, estimates.model_parameter_names)
    digest = hashlib.sha256(repr(estimates.model_parameter_names).encode())
    for block in draws.blocks(block_length(draws.count, 3 * draws.width)):
        digest.update(block[:, is_of_model].astype("<f8").tobytes())
    return digest.hexdigest()[:32]


def _tangent_at_estimate(chain: Chain, estimates: Estimates) -> StoredTangent:
    wald = estimates.require_wald("save")
    values, jacobian = wald.expansion(chain)
    return StoredTangent(np.array(values), np.array(jacobian), wald.coef)


def _with_flat_parameters(estimates: Estimates) -> Estimates:
    """Forget any pytree that the parameters fill, since its classes may be the user's own."""
    model_parameters = estimates.model_parameters
    if model_parameters is not None:
        model_parameters = model_parameters.extended()
    parameters = estimates.parameters.extended()
    return dataclasses.replace(estimates, parameters=parameters, model_parameters=model_parameters)
