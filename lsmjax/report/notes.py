"""The sentences under a table."""

from collections.abc import Sequence

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.scale import Scale
from lsmjax.inference.adjustments.multiplicity import Adjustment
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.columns import WaldMethod
from lsmjax.inference.posterior.description import Description
from lsmjax.inference.posterior.percentiles import Percentiles
from lsmjax.inference.unused_settings import describe_unused_settings
from lsmjax.inference.wald.frequentist import Inference
from lsmjax.inference.wald.joint import JointTest
from lsmjax.report.replicate_notes import replicate_notes
from lsmjax.transforms.bias import bias_remark
from lsmjax.uncertainty.df import DfRule

_INTERVALS = {
    "hdi": "highest-density intervals (HDI)",
    "eti": "equal-tailed intervals",
    "simultaneous": "simultaneous bands",
}


def estimand_notes(estimand: Estimand) -> list[str]:
    """What the rows are."""
    averaged = f"Results are averaged over the levels of: {', '.join(estimand.averaged)}"
    return [*([averaged] if estimand.averaged else []), *estimand.remarks]


def table_notes(analysis: Analysis, method: WaldMethod | Description) -> list[str]:
    """What the rows are, their scale, and the method."""
    notes = estimand_notes(analysis.estimand) + _scale_notes(analysis)
    return (
        notes + method_notes(analysis, method) + describe_unused_settings(analysis.unused_settings)
    )


def method_notes(analysis: Analysis, method: WaldMethod | Description) -> list[str]:
    """How the columns were made."""
    if isinstance(method, Percentiles):
        nulls = _null_notes(analysis.null) * method.p_values
        return _sigma_notes(analysis) + nulls + replicate_notes(analysis, method)
    if isinstance(method, Description):
        return _sigma_notes(analysis) + _posterior_notes(analysis, method)
    df = df_notes(analysis.estimates.require_wald("df").rule, analysis.estimand)
    return df + _sigma_notes(analysis) + _wald_notes(*method[:3]) + list(method.doubts)


def _scale_notes(analysis: Analysis) -> list[str]:
    """The scale of the estimates, and that on which inference was made."""
    scale, type, (intervals, tests) = analysis.estimand.scale, analysis.type, analysis.infer
    undone = scale.transforms_to_invert(type)
    if not undone:
        if not scale.transforms:
            return []
        notes = [f"Results are given on the {scale.name} (not the response) scale"]
        if scale.transforms_between(type):
            how = "regrid='response'" if scale.kind == "trends" else "regrid() before contrasting"
            notes.append(f"These {scale.kind} cannot be back-transformed; use {how}")
        return notes
    name = " of ".join(transform.name for transform in undone)
    what = "Draws" if analysis.has_draws else "Intervals" if intervals else "Estimates"
    notes = [f"{what} are back-transformed from the {name} scale"]
    notes += [transform.caveat for transform in undone if transform.caveat]
    if tests:
        notes.append(f"Tests are performed on the {name} scale")
    if type == "unlink" and scale.tran is not None:
        notes.append(f"Results are given on the {scale.tran.name} (not the response) scale")
    return notes


def _sigma_notes(analysis: Analysis) -> list[str]:
    """The residual SD, wherever it was used."""
    bias, new, sigma = (
        analysis.back_transform.sigma,
        analysis.prediction_sd,
        analysis.estimates.sigma,
    )
    mixed = sigma is not None and sigma.between is not None
    unit = "" if sigma is None or sigma.mean_weight is None else ", that of a row of weight 1"
    notes = []
    if bias is not None:
        notes.append(bias_remark(float(np.median(bias)), "" if sigma is None else sigma.source))
    if new is not None:
        ends = [np.median(new)] if analysis.has_draws else [new.min(), new.max()]
        size = " to ".join(dict.fromkeys(f"{end:.5g}" for end in ends))
        what = "a new subject's SD (random effects and residual)" if mixed else "a residual SD"
        which = unit if mixed or sigma is None else sigma.source
        notes.append(f"Prediction intervals and SEs include {what} of {size}{which}")
    return notes


def _wald_notes(inference: Inference, adjustment: Adjustment, error: float) -> list[str]:
    """The level, the hypotheses and the multiplicity adjustment."""
    notes = []
    if inference.intervals is not None:
        sided = " (one-sided)" if inference.side else ""
        notes.append(f"Confidence level used: {1 - float(inference.alpha):.6g}{sided}")
        if inference.intervals != "none":
            method = method_name(inference.intervals, adjustment.sizes, "estimates")
            instead = f", as {adjustment.tests} gives no intervals"
            same = adjustment.tests == inference.intervals
            notes.append(f"Confidence-level adjustment: {method}{'' if same else instead}")
    if inference.tests is not None:
        notes += _hypothesis_notes(inference)
        if inference.tests != "none":
            notes.append(adjusted_tests(inference.tests, adjustment.sizes))
    if (across := adjustment.across) is not None:
        method = method_name(across.tests, across.sizes, "by-groups")
        why = f", as {across.reason}" if across.reason else ""
        alone = "; the intervals are not adjusted across them" * (inference.intervals is not None)
        notes.append(f"Cross-group P value adjustment: {method}{why}{alone}")
    if adjustment.reason and (inference.intervals or inference.tests):
        notes.append(changed_adjustment(adjustment))
    if error:
        notes.append(f"Multivariate t probabilities are accurate to about {max(error, 1e-6):.0e}")
    return notes


def adjusted_tests(name: str, sizes: Sequence[int]) -> str:
    """How the p-values are adjusted."""
    return f"P value adjustment: {method_name(name, sizes, 'tests')}"


def changed_adjustment(adjustment: Adjustment) -> str:
    """Why the adjustment is not the one asked for."""
    return f"The adjustment was changed to {adjustment.tests}: {adjustment.reason}"


def method_name(name: str, sizes: Sequence[int], things: str) -> str:
    """An adjustment, with the size of its families."""
    size = str(sizes[0]) if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
    if name == "tukey":
        return f"tukey method for comparing a family of {size} estimates"
    return (
        f"scheffe method with rank {size}"
        if name == "scheffe"
        else f"{name} method for {size} {things}"
    )


def _null_notes(null: Array) -> list[str]:
    """The null values, unless they are zero."""
    if not null.any():
        return []
    value = f"{null[0]:.6g}" if null.min() == null.max() else "as given for each row"
    return [f"Null value on the scale of the tests: {value}"]


def _hypothesis_notes(inference: Inference) -> list[str]:
    notes = _null_notes(inference.null)
    if inference.delta:
        kind = ("equivalence", "non-inferiority", "non-superiority")[inference.side]
        notes.append(f"Statistics are tests of {kind} with a threshold of {inference.delta:.6g}")
    if inference.side or inference.equivalence:
        notes.append(f"P values are {'right' if inference.side > 0 else 'left'}-tailed")
    return notes


def _posterior_notes(analysis: Analysis, description: Description) -> list[str]:
    """The point summary, the kind of interval, and what the probabilities are of."""
    draws, point = analysis.estimates.require_draws("This summary"), description.point
    notes = [f"Estimates are posterior {point}s, and se the posterior SD, of {draws.count:,} draws"]
    if description.interval is not None:
        kind = _INTERVALS["simultaneous" if description.simultaneous else description.interval]
        notes.append(f"Limits are {100 * description.level:.6g}% {kind}")
    if description.tests:
        notes += _null_notes(analysis.null)
        notes.append("prob_greater is the posterior probability of exceeding the null")
        if delta := analysis.settings.delta:
            notes.append(f"prob_within is that of lying within {delta:.6g} of the null")
    if analysis.settings.diagnostics and draws.chains == 1:
        notes.append("r_hat needs two or more chains")
    return notes


def df_notes(rule: DfRule, estimand: Estimand, joint: bool = False) -> list[str]:
    """The method behind the degrees of freedom, if there was a choice."""
    if estimand.frozen_df is not None:
        return ["Degrees-of-freedom method: containment"]
    label = (joint and rule.joint_label) or rule.label
    return [] if label is None else [f"Degrees-of-freedom method: {label}", *rule.remarks]


def joint_notes(
    tests: Sequence[JointTest], names: Sequence[str], scale: Scale, null: Array, df: list[str]
) -> list[str]:
    """The scale, hypotheses and df of joint tests, and which are of less than was asked."""
    notes = [f"Tests are performed on the {scale.name} scale"] if scale.transforms else []
    notes += _null_notes(null) + df
    if any(test.dependent for test in tests):
        notes.append("df1 is the rank of the rows, some of which are linearly dependent")
    partial = dict.fromkeys(name for test, name in zip(tests, names, strict=True) if test.partial)
    if partial:
        notes.append(f"Only the estimable part is tested for: {', '.join(list(partial)[:10])}")
    return notes
