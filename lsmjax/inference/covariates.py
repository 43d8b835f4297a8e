"""Counterfactual means whose uncertainty includes the sampling of the covariates."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np

from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.options import check_entries
from lsmjax.engine.precision import float64
from lsmjax.estimand.by_row import ByRow, Reweighted, taken_apart
from lsmjax.estimand.chain import Chain, Linear, Stack
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.maps import Differences
from lsmjax.estimand.marginal import Predictions
from lsmjax.estimand.remarks import FIXED_COVARIATES
from lsmjax.estimand.trend import Trend
from lsmjax.grid.weights import Weights, scheme_name
from lsmjax.inference.estimates import Estimates
from lsmjax.model.model import Model
from lsmjax.resampling.solved_regression import Solved
from lsmjax.uncertainty.df import FixedDf
from lsmjax.uncertainty.gaps import sandwich_gaps
from lsmjax.uncertainty.regression import Regression
from lsmjax.uncertainty.resampling import Resampling
from lsmjax.uncertainty.wald import Wald

Covariates: TypeAlias = Literal["fixed", "random"]
Means: TypeAlias = Callable[[Trend | None], Estimand]

_CHOICES = get_args(Covariates)
_DEPENDENT = 1e-10


def marginal(
    predictions: Predictions,
    estimates: Estimates,
    specs: Sequence[str],
    by: Sequence[str],
    weights: Weights,
    assemble: Callable[[Means], Estimand] = lambda means: means(None),
) -> tuple[Estimand, Estimates]:
    """Marginal means under `covariates=`, and the estimates that they then need.

    Args:
        assemble: Makes the rows from the means, or from those of one or more trends.
    """
    means = functools.partial(predictions.means, specs, by, weights)
    fitted, model = estimates.uncertainty, predictions.model
    resampling = None if fitted is None else fitted.resampling
    if not _is_random(predictions, scheme_name(weights), resampling is not None):
        return assemble(means), estimates
    apart = functools.partial(taken_apart, predictions, specs, by)
    if isinstance(fitted := estimates.fitted, Wald):
        regression = _regression(fitted)
        estimand, deviations = _with_deviations(assemble, means, apart, fitted, model.rows.count)
        return _with_influences(estimand, estimates, model, regression, deviations)
    how = "each resample averages over its own rows"
    if resampling is None:
        how = "the covariates are taken as random, by Bayesian-bootstrap weights in each draw"
        resampling = Resampling.of(model.rows.count, 0, frequency=model.rows.frequency, smooth=True)

    def reweighted(trend: Trend | None) -> Estimand:
        plain, by_row = means(trend), apart(trend)
        if by_row is None:
            return plain
        return plain.changed(chain=Chain(Reweighted(by_row, resampling, fitted.width)))

    return _remarked(assemble(reweighted), how), estimates.with_row_parameters(fitted.numbered())


def _is_random(predictions: Predictions, scheme: str, resampled: bool) -> bool:
    """Read `covariates=`. By default only a bootstrap's counterfactual means take them so."""
    default = "random" if resampled and scheme == "counterfactual" else "fixed"
    given = default if predictions.covariates is None else predictions.covariates
    if choose("covariates", given, _CHOICES) == "fixed":
        return False
    if scheme != "counterfactual":
        raise LsmjaxError(
            "covariates='random' is for means over the rows of the data. Add "
            "weights='counterfactual', or leave it out."
        )
    if predictions.submodel is not None:
        raise LsmjaxError(
            "submodel= holds the design fixed, so the covariates cannot be random. Fit the "
            "smaller model, or pass covariates='fixed'."
        )
    return True


def _with_deviations(
    assemble: Callable[[Means], Estimand],
    means: Means,
    apart: Callable[[Trend | None], ByRow | None],
    wald: Wald,
    count: int,
) -> tuple[Estimand, np.ndarray]:
    """The rows, and what each of the data's `count` rows adds to them, less their mean."""

    def as_matrix(trend: Trend | None) -> Estimand:
        plain, by_row = means(trend), apart(trend)
        matrix = np.zeros((plain.labels.count, count))
        with outside_traces(), float64(), np.errstate(all="ignore"):
            matrix = matrix if by_row is None else by_row.deviations(wald.coef)
        return plain.changed(chain=Chain(Linear(matrix, np.zeros(len(matrix)))))

    # Assembled as the matrix of a linear chain, the deviations follow the rows into their order.
    return assemble(means), np.asarray(assemble(as_matrix).chain.expansion(np.zeros(count))[1])


def _regression(wald: Wald) -> Regression:
    if wald.regression is None:
        raise LsmjaxError(
            "covariates='random' needs each row's influence on the coefficients. That is known "
            "for statsmodels' OLS, WLS, GLM, Logit, Probit, Poisson and NegativeBinomial, and GEE "
            "with independence, without vcov=. For another fit use lsm.bootstrap, whose "
            "counterfactual means include the sampling of the covariates."
        )
    if wald.regression.obstacle:
        raise LsmjaxError(f"covariates='random' cannot apply, as {wald.regression.obstacle}.")
    return wald.regression


def _with_influences(
    estimand: Estimand,
    estimates: Estimates,
    model: Model,
    regression: Regression,
    deviations: np.ndarray,
) -> tuple[Estimand, Estimates]:
    """The gaps between the sample's means and the population's join the parameters.

    They are estimated as 0. The delta method on the joint sandwich then adds each row's two
    influences: its own prediction, and its pull on the coefficients.
    """
    wald = estimates.wald("covariates='random'")
    fit, (loadings, of_gaps) = Solved.of(model, wald.coef, regression), _factored(deviations)
    influence = np.hstack([fit.influence, of_gaps])
    check_entries(influence.shape[1] ** 2, "The covariance of these means")
    units = "rows"
    if regression.clusters is None:
        # A row that stands for several observations adds up their squares.
        influence = influence / np.sqrt(fit.frequency)[:, None]
    else:
        codes = np.unique(regression.clusters, return_inverse=True)[1]
        influence = np.column_stack([np.bincount(codes, column) for column in influence.T])
        units = f"{len(influence):,} clusters"
    # A row that stands for several observations is not alone in its cell.
    repeated = (fit.frequency > 1) & (regression.clusters is None)
    matrix = np.vstack([fit.matrix, fit.matrix[repeated]])
    gaps = sandwich_gaps(matrix, regression.clusters, fit.root @ fit.root.T * fit.dispersion)
    own_df = model.uncertainty is not None and wald.rule is model.uncertainty.rule
    joint = Wald(
        np.r_[wald.coef, np.zeros(of_gaps.shape[1])],
        influence.T @ influence,
        FixedDf() if own_df else wald.rule,
        gaps=gaps,
    )
    how = f"the covariates are taken as random, with a sandwich variance over the {units}"
    estimand = estimand.changed(chain=_plus(estimand.chain, loadings, wald.width))
    return _remarked(estimand, how), estimates.with_row_parameters(joint)


def _factored(deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L and U with L U' the deviations, in the fewest columns, so that ranks come out right."""
    lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
    scaled = deviations / np.where(lengths > 0, lengths, 1)
    basis, singular, _ = np.linalg.svd(scaled.T, full_matrices=False)
    basis = basis[:, singular > _DEPENDENT]
    return np.einsum("kn,nr->kr", deviations, basis), basis


def _plus(chain: Chain, loadings: np.ndarray, width: int) -> Chain:
    """The chain's values plus multiples of the parameters that follow the first `width`."""
    count = chain.size
    if chain.is_linear:
        shift, matrix = chain.expansion(np.zeros(width))
        return Chain(Linear(np.hstack([matrix, loadings]), shift))
    less = Chain(Linear(np.hstack([np.zeros((count, width)), -loadings]), np.zeros(count)))
    source, row = np.divmod(np.arange(2 * count, dtype=np.int32), np.int32(count))
    pairs, zeros = np.arange(2 * count, dtype=np.int32).reshape(2, -1).T, np.zeros(count, np.int32)
    stage = Differences(pairs, row[:count], zeros, zeros + 1, np.zeros(count))
    return Chain(Stack((chain, less), source, row), (stage,))


def _remarked(estimand: Estimand, how: str) -> Estimand:
    remarks = tuple(remark.replace(FIXED_COVARIATES, how) for remark in estimand.remarks)
    return dataclasses.replace(estimand, remarks=remarks)
