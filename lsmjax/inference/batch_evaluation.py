"""`evaluate`: a result's table for other estimates or draws, as JAX arrays."""

import functools
from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.inputs import Inputs, batch_shape, following, sharded_alike
from lsmjax.engine.precision import cast
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.evaluation_results import Evaluation, PosteriorEvaluation, marked
from lsmjax.inference.posterior.batch import evaluate_draws
from lsmjax.inference.posterior.description import Description
from lsmjax.inference.replicates import for_other_fits
from lsmjax.inference.settings import Settings
from lsmjax.inference.unused import shown_with_warning
from lsmjax.inference.wald.batch import evaluate_fits, plan_inference
from lsmjax.inference.wald.degenerate import warn_of_own_fit
from lsmjax.uncertainty.df import DfRule, FixedDf
from lsmjax.uncertainty.kenward_roger import KenwardRogerDf, SasDf

# An array whose last axis is the parameters, or their values by name.
Params: TypeAlias = ArrayLike | Mapping[str, object]
VarianceEstimate: TypeAlias = tuple[ArrayLike, ArrayLike]


def evaluate(
    result: Analysis,
    settings: Settings,
    coef: Params | None,
    vcov: ArrayLike | None,
    df: ArrayLike | None,
    variance: VarianceEstimate | None,
    draws: Params | None,
    sigma: ArrayLike | None,
) -> Evaluation | PosteriorEvaluation:
    """Check that the arguments describe fits or posteriors, and evaluate them.

    `sigma`, if given, takes the place of the result's, and may have batch axes.
    """
    interval = settings.interval or result.settings.interval
    # A sigma of 1 holds the place of one that may be traced, or have batch axes.
    own = Settings(infer=(True, interval != "prediction"), sigma=None if sigma is None else 1)
    analysis = shown_with_warning(for_other_fits(result), own | settings)
    given = {"coef": coef, "vcov": vcov, "df": df, "variance": variance, "draws": draws}
    names = {name for name, value in given.items() if value is not None}
    if names not in ({"coef", "vcov"}, {"coef", "vcov", "df"}, {"coef", "variance"}, {"draws"}):
        raise LsmjaxError(
            "evaluate takes coef and vcov, with df if you have it; or, for a mixed model, coef "
            "and variance=(phi, phi_vcov); or draws= alone."
        )
    if draws is None and analysis.estimates.has_covariance:
        with outside_traces():
            warn_of_own_fit(analysis.estimand, analysis.estimates.wald("evaluate"))
    with following(coef, vcov, df, variance, draws, sigma) as dtype:
        if draws is not None:
            inputs, run = _draws_inputs(analysis, draws, sigma), _run_draws
        else:
            inputs, run = _fit_inputs(analysis, coef, vcov, df, variance, sigma), _run_fits
        inputs = {name: (cast(array, dtype), own) for name, (array, own) in inputs.items()}
        columns = sharded_alike(functools.partial(run, analysis, dtype), inputs, dtype)
    found = Evaluation(**columns) if draws is None else PosteriorEvaluation(**columns)
    as_labelled = analysis.estimand.by == result.estimand.by and not analysis.ratios
    return found if as_labelled else marked(found, analysis.estimand.by, analysis.type)


def read_numbers(values: object, what: str) -> Array:
    """A floating-point array, which is JAX's only if the values are."""
    xp = namespace(*jax.tree.leaves(values))
    try:
        array = values if isinstance(values, jax.Array) else xp.asarray(values)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    except (TypeError, ValueError):
        raise LsmjaxError(f"{what} must be numbers; got {values!r}.") from None


def _fit_inputs(
    analysis: Analysis, coef: object, vcov: object, df: object, variance: object, sigma: object
) -> Inputs:
    parameters = analysis.estimates.parameters
    inputs = {"coef": (parameters.flatten(coef), 1)}
    if variance is None:
        matrices = parameters.square(vcov, "vcov")
        # They are symmetric, so those that lie column by column need not be rearranged.
        by_column = isinstance(matrices, np.ndarray) and matrices.mT.flags.c_contiguous
        inputs["vcov"] = matrices.mT if by_column else matrices, 2
    else:
        inputs |= _variance_inputs(analysis, variance)
    if (df := _own_df(analysis, variance is not None) if df is None else df) is not None:
        asymptotic = isinstance(df, str) and df == "asymptotic"
        inputs["df"] = read_numbers(np.inf if asymptotic else df, "df"), 0
    used = [s for s in (analysis.residual_sd, analysis.back.sigma) if s is not None]
    if used and sigma is not None:
        inputs["sigma"] = read_numbers(sigma, "sigma"), 0
    elif used and np.size(analysis.estimates.known_sigma("evaluate").value) > 1:
        raise LsmjaxError("This result's sigma is a set of draws. Give each fit's own as sigma=.")
    return inputs


def _own_rule(analysis: Analysis) -> DfRule:
    fitted = analysis.estimates.uncertainty
    return FixedDf() if fitted is None else fitted.rule


def _own_df(analysis: Analysis, mixed: bool) -> float | None:
    """The result's one df, or None if a rule gives each row its own."""
    rule = _own_rule(analysis)
    if analysis.estimand.frozen_df is None and rule._of_design:
        return float(rule.value) if isinstance(rule, FixedDf) else None
    if not mixed:
        raise LsmjaxError(
            "This result's df depend on its own covariance. Pass df= (np.inf is asymptotic) "
            "or, for a mixed model, variance=(phi, phi_vcov) in place of vcov."
        )
    expected = isinstance(rule, KenwardRogerDf) and not isinstance(rule, SasDf)
    if analysis.estimand.frozen_df is not None or expected:
        raise LsmjaxError(
            "variance= gives Satterthwaite's df, and this result has Kenward-Roger's or "
            "containment df. Use update(df='satterthwaite') first."
        )
    return None


def _variance_inputs(analysis: Analysis, variance: object) -> Inputs:
    fitted = analysis.estimates.uncertainty
    if fitted is None or fitted.mixed is None:
        raise LsmjaxError("variance= is for mixed models and lsm.fit_gls. Pass vcov instead.")
    if len(fitted.mixed.method("asymptotic")[0]) != fitted.width:
        raise LsmjaxError(
            "variance= does not determine effect sizes or population means. Pass vcov and df."
        )
    if not isinstance(variance, tuple | list) or len(variance) != 2:
        raise LsmjaxError("variance must be a pair (phi, phi_vcov), like the result's .variance.")
    phi, phi_vcov = (read_numbers(array, "variance") for array in variance)
    size = len(fitted.mixed.estimate[0])
    if phi.shape[-1:] != (size,) or phi_vcov.shape[-2:] != (size, size):
        raise LsmjaxError(
            f"phi has shape {phi.shape} and phi_vcov {phi_vcov.shape}, but their last axes must "
            f"be {(size,)} and {(size, size)}, as in the result's .variance."
        )
    return {"phi": (phi, 1), "phi_vcov": (phi_vcov, 2)}


def _run_fits(analysis: Analysis, dtype: np.dtype, inputs: Inputs) -> dict[str, Array]:
    if "df" in inputs:
        batch_shape(inputs)  # An error is to show the shapes as they were given.
        inputs = {**inputs, "df": (inputs["df"][0][..., None], 1)}
    rule = FixedDf() if inputs.keys() & {"df", "phi"} else _own_rule(analysis)
    inference = plan_inference(analysis, rule, inputs)[0]
    return evaluate_fits(analysis, inference, rule, inputs, dtype).columns


def _draws_inputs(analysis: Analysis, given: object, sigma: object) -> Inputs:
    draws = analysis.estimates.parameters.flatten(given, "The draws")
    if analysis.settings.diagnostics:
        raise LsmjaxError("evaluate gives no diagnostics. Use summary(diagnostics=True).")
    if draws.ndim < 2 or draws.shape[-2] < 2:
        raise LsmjaxError(
            f"draws has shape {draws.shape}; evaluate needs (*batch, draws, parameters), with at "
            "least two draws."
        )
    if sigma is None or (analysis.residual_sd is None and analysis.back.sigma is None):
        return {"draws": (draws, 2)}
    sigma = read_numbers(sigma, "sigma")
    sigma = sigma if sigma.ndim else sigma.reshape(1)
    if sigma.shape[-1] not in (1, draws.shape[-2]):
        raise LsmjaxError(
            f"sigma has shape {sigma.shape} and draws {draws.shape}. Give one sigma, or one for "
            "each draw along its last axis."
        )
    return {"draws": (draws, 2), "sigma": (sigma, 1)}


def _run_draws(analysis: Analysis, dtype: np.dtype, inputs: Inputs) -> dict[str, Array]:
    description = Description.of(analysis, inputs["draws"][0].shape[-2])
    return evaluate_draws(analysis, description, inputs, dtype).columns
