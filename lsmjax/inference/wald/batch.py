"""From fits to a table's columns. A table is a batch of one fit."""

import dataclasses
import math

import numpy as np

from lsmjax.engine.arrays import Array, broadcast, is_traced, namespace, pytree
from lsmjax.engine.batches import run_batch
from lsmjax.engine.devices import mesh_of, requested_devices
from lsmjax.engine.dispatch import CALL_WORK, COMPILATION_WORK, Kernel
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.inputs import BatchInputs, batch_shape
from lsmjax.engine.operations import prevent_fusion
from lsmjax.engine.options import check_entries
from lsmjax.engine.precision import cast_from_float64
from lsmjax.estimand.blocked_chain import split_into_blocks
from lsmjax.inference.adjustments.multiplicity import Adjustment, adjust, with_cross
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.back_transform import BackTransform
from lsmjax.inference.batch_columns import BatchColumns, mask_columns
from lsmjax.inference.wald.frequentist import Inference, infer, padded_rows
from lsmjax.inference.wald.push import Fits, Target, push_fits, soundness
from lsmjax.uncertainty.df import DfRule, FixedDf
from lsmjax.uncertainty.gaps import RELATIVE_ROUNDING_ERROR
from lsmjax.uncertainty.wald import Moments, check_covariances_fit_memory

_TRANSFORMED = ("estimate", "se", "lower", "upper")
_LATER = ("df", "sigma", "testable")


def plan_inference(
    analysis: Analysis, rule: DfRule, inputs: BatchInputs
) -> tuple[Inference, Adjustment]:
    """What the settings ask to be inferred of these fits, and the adjustment chosen for it."""
    settings, (intervals, tests) = analysis.settings, analysis.infer
    if settings.interval in ("percentile", "bca"):
        raise LsmjaxError(f"interval={settings.interval!r} needs refits. Use lsm.bootstrap(fit).")
    if settings.point or settings.diagnostics or settings.interval in ("hdi", "eti"):
        raise LsmjaxError(
            "point=, diagnostics= and interval='hdi' or 'eti' describe posterior draws, and this "
            "result comes from a fit. Leave them out."
        )
    side, delta = settings.side or 0, settings.delta or 0.0
    equivalence = tests and side == 0 and delta > 0
    name, reason = (
        (analysis.adjust or analysis.defaults.adjust) if intervals or tests else "none",
        None,
    )
    if not tests and name == "westfall":
        name, reason = "mvt", "westfall gives no intervals"
    if equivalence and name in ("mvt", "westfall"):
        name, reason = "sidak", f"{name} does not apply to equivalence tests"
    one_sided, jacobian = side != 0 or equivalence, analysis.estimates.jacobian
    estimand, uncertain = analysis.estimand, analysis.uncertain_rows
    df = _shared_df(rule, inputs, analysis.estimates.max_df) if tests else None
    adjustment = adjust(name, estimand, analysis.estimable, one_sided, jacobian, uncertain, df)
    if tests and settings.cross_adjust not in (None, "none"):
        adjustment = with_cross(adjustment, str(settings.cross_adjust), estimand, uncertain())
    if reason and adjustment.tests != "none":
        adjustment = dataclasses.replace(adjustment, reason=reason)
    inference = Inference(
        np.asarray(1 - analysis.level),
        analysis.null,
        np.asarray(delta),
        analysis.prediction_sd,
        adjustment.families,
        adjustment.intervals if intervals else None,
        adjustment.tests if tests else None,
        side,
        equivalence,
    )
    return inference, adjustment


def _shared_df(rule: DfRule, inputs: BatchInputs, most: float) -> float | None:
    """The df of every row of every fit, if they have one that no trace hides."""
    if "df" in inputs:
        df = _once(inputs["df"][0])
    elif isinstance(rule, FixedDf) and "phi" not in inputs:
        df = np.asarray(rule.value)
    else:
        return None
    if is_traced(df) or df.size > 1:
        return None
    return min(value, most) if (value := float(df.item())) > 0 else None


def evaluate_fits(
    analysis: Analysis, inference: Inference, rule: DfRule, inputs: BatchInputs, dtype: np.dtype
) -> BatchColumns:
    """The columns for each fit.

    Args:
        inputs: Those of `Fits`; `df`, one or one for each row, in place of the rule's;
            `sigma`, in place of the analysis's; and `testable`, 0 for a row whose SE is rounding.
    """
    estimand, estimates = analysis.estimand, analysis.estimates
    width, slots = len(estimates.parameters.names), None
    if inference.needs_covariance:
        slots = inference.families.slots
        check_covariances_fit_memory(slots, width)
        check_entries(estimand.chain.size * width, "The matrix of linear functions")
    # With too few fits to go round, the devices share the by-groups instead.
    share = math.prod(batch_shape(inputs)) < len(requested_devices()) and mesh_of(inputs) is None
    mixed = estimates.require_wald("variance=").mixed if "phi" in inputs else None
    target = Target(
        split_into_blocks(estimand, width, dtype, share), analysis.estimable, rule, mixed, slots
    )
    plan = cast_from_float64(
        _Plan(target, inference, analysis.back_transform, np.asarray(estimates.max_df)), dtype
    )
    if "df" in inputs:
        once = {**inputs, "df": (_once(inputs["df"][0]), 1)}
        inputs = once if batch_shape(once) == batch_shape(inputs) else inputs
    return run_batch(
        _evaluate, plan, inputs, target.numbers_each(width), "Fits", 3 * COMPILATION_WORK
    )


@pytree
class _Plan:
    """What every fit of a batch shares."""

    target: Target
    inference: Inference
    back: BackTransform
    max_df: Array


def _once(df: Array) -> Array:
    """One df for all, if they agree: that takes one critical value and one table of tail areas."""
    agree = isinstance(df, np.ndarray) and df.size > 1 and (df == df.flat[0]).all()
    return df[(slice(1),) * df.ndim] if agree else df


def _evaluate(plan: _Plan, inputs: Fits) -> BatchColumns:
    """Three kernels in turn, so that each is compiled only if it pays, and for many jobs."""
    xp, inference, back = namespace(plan, inputs), plan.inference, plan.back
    estimable = plan.target.estimable
    count, fits = len(estimable), {k: v for k, v in inputs.items() if k not in _LATER}
    padded, cov = push_fits(plan.target, fits)
    moments = Moments(*(column[:, :count] for column in padded))
    blank = moments.se <= RELATIVE_ROUNDING_ERROR * xp.abs(moments.estimate)
    blank = blank | (inputs["testable"] == 0) if "testable" in inputs else blank
    moments = moments._replace(se=xp.where(blank, 0, moments.se))
    sound, defined = soundness(plan.target, fits, moments)
    df = inputs.get("df", moments.df)
    if "df" in inputs and df.shape[1] == 1:
        sound = sound & (df[:, 0] > 0)
    if "sigma" in inputs:
        valid = (inputs["sigma"] >= 0) & (inputs["sigma"] < xp.inf)
        sound, sigma = sound & valid, xp.where(valid, inputs["sigma"], 1)[:, None]
        back = back.with_sigma(sigma)
        if inference.sigma is not None:
            inference = dataclasses.replace(inference, sigma=sigma)
    sound = prevent_fusion(sound.astype(moments.se.dtype)) > 0
    shown, df = sound[:, None] & estimable, _once(xp.minimum(df, plan.max_df))
    estimate, se = prevent_fusion([xp.where(shown, column, 0.5) for column in moments[:2]])
    if cov is not None:
        finite = xp.isfinite(cov).all(axis=(1, 2, 3), keepdims=True)
        cov = xp.where(finite, cov, xp.eye(cov.shape[-1], dtype=cov.dtype))
    found, error = infer(inference, Moments(estimate, se, df), cov)
    columns = {name: column[:, :count] for name, column in found.items()} | {"df": df}
    if back.transforms:
        found, inside = _back_transformed(back, {k: columns[k] for k in _TRANSFORMED if k in found})
        columns |= {name: column[:, :count] for name, column in found.items()}
        defined = defined & (inside[:, :count] | ~shown)
        shown = shown & defined.all(axis=1, keepdims=True)
    error = broadcast(error.reshape(-1), shown.shape[:1])
    return BatchColumns(mask_columns(columns, shown), broadcast(defined, shown.shape), error)


def _transformed(back: BackTransform, linear: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The columns on the scale shown, and whether each estimate lies in the domain."""
    xp = namespace(back, linear)
    inside = xp.isfinite(back(linear["estimate"]))
    return back.columns({k: xp.where(inside, column, 0.5) for k, column in linear.items()}), inside


_back_transformed = Kernel(
    _transformed,
    lambda back, linear: 100 * (CALL_WORK + linear["estimate"].size),
    lambda back, linear: (back, {k: padded_rows(v, v.shape[-1]) for k, v in linear.items()}),
)
