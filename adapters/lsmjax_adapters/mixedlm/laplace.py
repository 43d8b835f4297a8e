"""The slope and the curvature of a `glmer` fit's likelihood.

The slope shows whether the fit converged. The curvature gives the covariance of the estimated
variances, which `integrate=` needs. Only mixedlm can evaluate the likelihood, and not in JAX, so
these are central differences. They are taken along "unit steps", which are directions about one
standard error long, so that they do not depend on the parameters' units.

The parameters are theta, which gives each random term's Cholesky factor, and the coefficients.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from mixedlm.estimation.joint_glmm import JointGLMMObjective
from mixedlm.estimation.laplace import glmm_deviance_with_status
from mixedlm.utils.variance import getL

from lsmjax.families.numerical_information import (
    FLAT_CURVATURE,
    STEP_FRACTION,
    central_differences,
    delta_method_vcov,
    gradient_and_hessian,
    uncorrelated_unit_steps,
)
from lsmjax_adapters.mixedlm.effects import column_spans, effect_covariances, split_into_effect_sets

# The random effects' modes are found precisely, since differences magnify their error.
_MODE_FINDING_OPTIONS = {"pirls_maxiter": 200, "pirls_tol": 1e-10}
# The tolerance with which mixedlm is asked whether a fit is singular.
_SINGULAR_TOLERANCE = 1e-2


def half_deviance_function(fit: Any, matrices: Any, family: Any) -> Callable[[np.ndarray], float]:
    """Return half the deviance, as a function of theta followed by the coefficients.

    Args:
        fit: The fit, which says how many quadrature points to use.
        matrices: Its data, perhaps with other weights.
        family: Its family, perhaps with another dispersion.
    """
    objective = JointGLMMObjective(matrices, family, max(fit.nAGQ, 1), **_MODE_FINDING_OPTIONS)

    def half_deviance(parameters: np.ndarray) -> float:
        return float(objective.evaluate(parameters)[0]) / 2

    return half_deviance


@dataclasses.dataclass(frozen=True, eq=False)
class GlmerLikelihood:
    """A `glmer` fit's likelihood around its estimate.

    Attributes:
        fit: The fit.
        vcov: The covariance of its coefficients, given its variances.
        to_all_columns: The matrix that places those coefficients among all the formula's columns,
            of shape (columns, coefficients).
    """

    fit: Any
    vcov: np.ndarray
    to_all_columns: np.ndarray

    @property
    def estimate(self) -> np.ndarray:
        """The estimate of theta, followed by the coefficients."""
        return np.concatenate([self.fit.theta, self.fit.beta])

    def distance_to_maximum(self) -> float:
        """Return about how many standard errors the estimate lies from the maximum, or NaN.

        It is the length of a Newton step, with theta and the coefficients taken as independent.
        """
        fit = self.fit
        theta_steps, coef_steps = self._unit_steps()
        if fit.nAGQ:
            objective = half_deviance_function(fit, fit.matrices, fit.family)
            coef_gradient, _ = central_differences(objective, self.estimate, coef_steps)
        else:  # Its coefficients are found with the modes, and maximize no likelihood.
            objective = self._profiled_half_deviance
            coef_gradient = np.zeros(0)
        gradient, hessian = gradient_and_hessian(objective, self.estimate, theta_steps)
        if not (np.isfinite(coef_gradient).all() and np.isfinite(hessian).all()):
            return np.nan
        curvatures, directions = np.linalg.eigh(hessian)
        theta_squares = (gradient @ directions) ** 2 / np.maximum(abs(curvatures), FLAT_CURVATURE)
        # A variance of 0 is stationary in theta, even if the likelihood rises from there. Only a
        # negative curvature shows that.
        saddle_square = (curvatures.clip(None, 0) ** 2).sum() / 8
        return float(np.sqrt(coef_gradient @ coef_gradient + theta_squares.sum() + saddle_square))

    def joint_vcov(self) -> np.ndarray:
        """Return the covariance of the coefficients and of each random term's lower triangle.

        It is the inverse observed information, carried from theta to the covariances by the delta
        method. Directions in which the likelihood is flat are left out. The result is NaN if such
        a direction moves some parameter, unless a singular covariance of the effects explains that.
        """
        fit = self.fit
        theta_count = len(fit.theta)
        effect_sets = split_into_effect_sets(fit)
        steps = np.concatenate(self._unit_steps())
        objective = half_deviance_function(fit, fit.matrices, fit.family)

        def coefficients_and_covariances(parameters: np.ndarray) -> np.ndarray:
            parts = [self.to_all_columns @ parameters[theta_count:]]
            for covariance in effect_covariances(fit, effect_sets, parameters[:theta_count]):
                matrix = np.atleast_2d(covariance)
                parts.append(matrix[np.tril_indices(len(matrix))])
            return np.concatenate(parts)

        return delta_method_vcov(
            objective,
            coefficients_and_covariances,
            self.estimate,
            steps,
            allows_flat_directions=fit.isSingular(_SINGULAR_TOLERANCE),
        )

    def _profiled_half_deviance(self, parameters: np.ndarray) -> float:
        """Return half the deviance of `nAGQ=0`, which reads only theta and finds the rest."""
        fit = self.fit
        theta = parameters[: len(fit.theta)]
        deviance, *_ = glmm_deviance_with_status(
            theta, fit.matrices, fit.family, 0, **_MODE_FINDING_OPTIONS
        )
        return float(deviance) / 2

    def _unit_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return steps of about one standard error, as rows with an entry for each parameter.

        Returns:
            A step in each entry of theta that is free to move, and steps in the coefficients along
            which their estimates are uncorrelated.
        """
        coef_steps = uncorrelated_unit_steps(self.vcov)
        theta_steps = np.diag(self._theta_se)[self._theta_se > 0]
        steps = scipy.linalg.block_diag(theta_steps, coef_steps)
        return steps[: len(theta_steps)], steps[len(theta_steps) :]

    @functools.cached_property
    def _theta_se(self) -> np.ndarray:
        """A rough standard error for each entry of theta, or 0 for a correlation at its bound.

        An effect's SD gets sqrt((its variance + 1 / a group's information on it) / groups).
        """
        fit = self.fit
        matrices = fit.matrices
        mean = fit.family.clamp_mu(fit.fitted(na_expand=False))
        information = matrices.Z.power(2).T @ (fit.family.weights(mean) * matrices.weights)
        structures = matrices.random_structures
        cholesky_factors = getL(fit.theta, structures, as_blocks=True)
        theta_se: list[float] = []
        for structure, cholesky, span in zip(
            structures, cholesky_factors, column_spans(fit), strict=True
        ):
            group_information = information[span].reshape(structure.n_levels, -1).mean(axis=0)
            sampling_variance = 1 / np.where(group_information > 0, group_information, 1)
            total_variance = (cholesky**2).sum(axis=1) + sampling_variance
            sd_se = np.sqrt(total_variance / structure.n_levels)
            theta_se += _se_of_term_theta(structure, sd_se, fit.theta[len(theta_se) :])
        return np.array(theta_se)


def _se_of_term_theta(structure: Any, sd_se: np.ndarray, theta: np.ndarray) -> list[float]:
    """Return rough standard errors for one random term's entries of theta.

    Args:
        structure: mixedlm's description of the term.
        sd_se: The rough standard error of each of its effects' SDs.
        theta: The estimate of theta, from this term's first entry on. An unstructured term has its
            Cholesky factor there, row by row. Any other has one SD, and then one correlation.
    """
    effect_count = structure.n_terms
    if structure.cov_type == "us":
        if not structure.correlated:
            return list(sd_se)
        row_of_entry, _ = np.tril_indices(effect_count)
        return list(sd_se[row_of_entry])
    if effect_count <= 1:
        return [sd_se.mean()]
    correlation = theta[1]
    correlation_se = structure.n_levels**-0.5
    lowest_correlation = -1 / (effect_count - 1) if structure.cov_type == "cs" else -1
    step = STEP_FRACTION * correlation_se
    can_move = lowest_correlation < correlation - step and correlation + step < 1
    return [sd_se.mean(), correlation_se if can_move else 0.0]
