"""What a linear normal model has beyond the others: REML's constant, and finite degrees of freedom.

*Standard* parameters multiply columns that are orthogonal and free of units.
"""

import dataclasses

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.fitting.mixed.estimation import Problem
from lsmjax.fitting.mixed.fitted import FittedModel
from lsmjax.likelihood.effects import RandomTerm
from lsmjax.likelihood.laplace import FixedPart, LaplaceLoss
from lsmjax.likelihood.quasi_newton import Minimum
from lsmjax.likelihood.random_effects import mixed_fit
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf

# Residuals below this share of the response are rounding errors.
_LEAST_RESIDUAL = 1e-13
# The step, in standard errors, over which the coefficients' covariance is differenced.
_DIFFERENCE_STEP = 1e-3


def check_residual_df(mean: FixedPart, y: np.ndarray, link: str) -> None:
    """Refuse a normal model whose fixed effects fit the responses exactly."""
    shifted = y - mean.offset
    residuals = shifted - mean.matrix @ (mean.matrix.T @ shifted) / len(y)
    is_exact = link == "identity" and abs(residuals).max() <= _LEAST_RESIDUAL * abs(shifted).max()
    if is_exact or mean.matrix.shape[1] >= len(y):
        raise LsmjaxError(
            "The fixed effects fit every response exactly, so there is no residual variance. Use "
            "fewer terms, or more rows."
        )


def add_linear_inference(
    fitted: FittedModel, problem: Problem, minimum: Minimum, to_coef: np.ndarray
) -> FittedModel:
    """Give a linear model's coefficients the covariance inv(X' V^-1 X), and their df.

    Args:
        fitted: The model, whose equations are those of the mean and of the residual SD.
        problem: Its likelihood, in standard parameters.
        minimum: The estimate of those.
        to_coef: The map from the mean's standard coefficients to its own.
    """
    mean, dispersion = fitted.equations
    width, rank = to_coef.shape
    laplace = LaplaceLoss(problem.fixed, problem.effects.part, reml=True)

    def covariance_at(parameters: np.ndarray) -> np.ndarray:
        information = laplace.coefficient_information(parameters)[:rank, :rank]
        covariance = np.zeros((len(fitted.coef), len(fitted.coef)))
        covariance[:width, :width] = to_coef @ np.linalg.solve(information, to_coef.T)
        return covariance

    estimate = minimum.point.parameters
    joint_vcov = fitted.joint_vcov.copy()
    joint_vcov[:width] = 0
    joint_vcov[:, :width] = 0
    vcov = covariance_at(estimate)
    joint_vcov[:width, :width] = vcov[:width, :width]
    fitted = dataclasses.replace(fitted, joint_vcov=joint_vcov)
    if fitted.reml:
        # The restricted likelihood integrates over the coefficients of the user's own columns.
        to_columns = (fitted.to_coef(mean) @ to_coef)[fitted.is_estimated[:width]]
        constant = rank * np.log(2 * np.pi) / 2 + np.linalg.slogdet(to_columns)[1]
        fitted = dataclasses.replace(fitted, log_likelihood=fitted.log_likelihood + float(constant))

    has_one_variance = dispersion.design.terms.names == ("Intercept",)
    if has_one_variance and mean.random_terms:
        return _with_variance_components(fitted)
    if has_one_variance and fitted.reml:
        return dataclasses.replace(fitted, residual_df=mean.design.rows.count - rank)

    # Satterthwaite's rule, in uncorrelated combinations of the variance parameters.
    variances, axes = np.linalg.eigh(minimum.vcov[rank:, rank:])
    slopes = []
    for axis in (axes * np.sqrt(variances.clip(0))).T:
        step = _DIFFERENCE_STEP * np.append(np.zeros(rank), axis)
        rise = covariance_at(estimate + step) - covariance_at(estimate - step)
        slopes.append(rise / (2 * _DIFFERENCE_STEP))
    rule = SatterthwaiteDf(vcov, np.array(slopes), np.eye(len(slopes)))
    return dataclasses.replace(fitted, df_rule=rule)


def _with_variance_components(fitted: FittedModel) -> FittedModel:
    """Add the derivatives that Satterthwaite's and Kenward and Roger's methods need."""
    mean = fitted.equations[0]
    design = mean.design
    assert design.response is not None
    width = len(design.terms.names)
    terms = [
        RandomTerm(term.name, term.columns, term.covariance, term.codes)
        for term in mean.random_terms
    ]
    linear = mixed_fit(
        design.working_matrix(),
        design.response - (0.0 if fitted.offset is None else fitted.offset),
        # Terms may be crossed, so all the rows form one group, and each term has its own codes.
        np.zeros(design.rows.count, dtype=int),
        terms,
        residual=float(np.exp(2 * fitted.coef[width])),
        reml=fitted.reml,
        weights=fitted.weights,
        kept=np.flatnonzero(fitted.is_estimated[:width]),
    )
    return dataclasses.replace(
        fitted, linear=linear, coef=np.append(linear.coef, fitted.coef[width:])
    )
