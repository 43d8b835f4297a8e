"""The marginal likelihood of a generalised glmm fit, for the uncertainty of its variances.

`integrate=` needs the joint covariance of the coefficients and the variances. A fit reports only
the coefficients' block and the SEs of the SDs, and cannot evaluate its likelihood at other values.
So the likelihood is evaluated here, up to a constant, and differentiated numerically.

Write the linear predictor as X beta + offset + A u, where u is standard normal and A is the random
terms' columns times a square root of their covariance. With l(u) the rows' log-likelihood less
u'u / 2, m its mode, and H minus its Hessian there, Laplace's approximation is l(m) - log det H / 2.
Adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994) corrects that in each group.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

from lsmjax.extend import Array, float64, jax_function
from lsmjax.families.numerical_information import delta_method_vcov, uncorrelated_unit_steps
from lsmjax.population.mixed_models import FittedRandomTerm

# The search for the mode ends when no standardised effect moves by more than this. It is strict,
# since differences of the likelihood magnify its error.
_MODE_TOLERANCE = 1e-10
_MAX_NEWTON_STEPS = 100
# A longer Newton step, on the scale of the link, is shortened to this so that it cannot overshoot.
_MAX_LINEAR_STEP = 1.0
# Beyond this probit, the square of the normal distribution's tail would underflow.
_MAX_PROBIT = 25.0
# Quadrature evaluates at most about this many pairs of a row and a node at once.
_MAX_QUADRATURE_VALUES = 2**16


def _row_log_likelihood(
    family: str, link: str, linear: Array, response: Array, weights: Array, dispersion: Array
) -> Array:
    """Return the part of each row's log-likelihood that depends on its linear predictor.

    `dispersion` is the negative binomial's theta, or the reciprocal of the gamma's shape.
    """
    if family == "binomial":
        if link == "logit":
            return weights * (response * linear - jnp.logaddexp(0, linear))
        if link == "probit":
            # The derivatives of `log_ndtr` take many times as long to evaluate as these.
            scaled = jnp.clip(linear, -_MAX_PROBIT, _MAX_PROBIT) / np.sqrt(2)
            log_success = jnp.log(jax.lax.erfc(-scaled))
            log_failure = jnp.log(jax.lax.erfc(scaled))
        else:
            log_failure = -jnp.exp(linear)
            log_success = jnp.log(-jnp.expm1(log_failure))
        return weights * (response * log_success + (1 - response) * log_failure)
    log_mean = linear if link == "log" else -jnp.log(linear)
    if family == "poisson":
        return weights * (response * log_mean - jnp.exp(log_mean))
    if family == "negativebinomial":
        log_ratio = jnp.log1p(jnp.exp(log_mean) / dispersion)
        return weights * (response * log_mean - (response + dispersion) * log_ratio)
    return -weights / dispersion * (response * jnp.exp(-log_mean) + log_mean)


def _dispersion_log_likelihood(
    family: str, response: np.ndarray, weights: np.ndarray, dispersion: float
) -> float:
    """Return the part of the log-likelihood that depends on the dispersion alone."""
    if family == "negativebinomial":
        # This is log Gamma(y + theta) - log Gamma(theta) and a constant, precise for a large theta.
        log_ratio = -scipy.special.betaln(response + 1, dispersion) - np.log(response + dispersion)
        return float(weights @ (log_ratio - response * np.log(dispersion)))
    if family == "gamma":
        shape = weights / dispersion
        return float((shape * np.log(shape * response) - scipy.special.gammaln(shape)).sum())
    return 0.0


@functools.cache
def _row_values(family: str, link: str) -> Any:
    """Return the function that gives each row's log-likelihood alone."""

    @jax_function
    def evaluate(linear: Array, *row_values: Array) -> Array:
        return _row_log_likelihood(family, link, linear, *row_values)

    return evaluate


@functools.cache
def _row_derivatives(family: str, link: str) -> Any:
    """Return the function that gives each row's log-likelihood, score and observed information."""

    @jax_function
    def evaluate(linear: Array, *row_values: Array) -> tuple[Array, Array, Array]:
        ones = jnp.ones_like(linear)

        def log_likelihood(at: Array) -> Array:
            return _row_log_likelihood(family, link, at, *row_values)

        def with_score(at: Array) -> tuple[Array, Array]:
            return jax.jvp(log_likelihood, (at,), (ones,))

        (value, score), (_, score_slope) = jax.jvp(with_score, (linear,), (ones,))
        return value, score, -score_slope

    return evaluate


class _WhitenedTerm(NamedTuple):
    """A random term whose columns have been made orthonormal, so that their units do not matter.

    Attributes:
        codes: The number of each row's group, from 0 and without gaps.
        columns: The new columns, each with a mean square of 1, of shape (rows, effects).
        to_effects: The matrix that takes the effects of the new columns to the term's own.
        root: The symmetric square root of the new effects' estimated covariance.
    """

    codes: np.ndarray
    columns: np.ndarray
    to_effects: np.ndarray
    root: np.ndarray

    @property
    def group_count(self) -> int:
        """The number of groups."""
        return int(self.codes.max()) + 1


def _whiten(term: FittedRandomTerm) -> _WhitenedTerm:
    orthonormal, triangle = np.linalg.qr(np.asarray(term.columns))
    root_count = np.sqrt(len(orthonormal))
    to_whitened = triangle / root_count
    eigenvalues, eigenvectors = np.linalg.eigh(to_whitened @ term.covariance_matrix @ to_whitened.T)
    root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
    return _WhitenedTerm(term.codes, orthonormal * root_count, np.linalg.inv(to_whitened), root)


class MarginalLikelihood:
    """A generalised mixed fit's likelihood, with its random effects integrated out.

    Its parameters are the coefficients that are not aliased, then the lower triangle of each
    whitened term's `root`, and then the log of the dispersion, if the fit estimated one. It copies
    what it needs, so that it no longer depends on the user's fit.

    Args:
        fit: A glmm fit with random effects, of any family but the Gaussian.
        matrix: Its fixed effects' design, with any aliased columns.
        random_terms: Its random terms.
    """

    def __init__(self, fit: Any, matrix: np.ndarray, random_terms: Sequence[FittedRandomTerm]):
        is_kept = ~fit.aliased
        self.family = fit.family
        self.link = fit.link
        self.node_count = fit.nagq
        self.is_singular = fit.singular
        self.matrix = matrix[:, is_kept]
        self.to_all_columns = np.eye(len(is_kept))[:, is_kept]
        self.coef = fit.beta[is_kept]
        self.vcov = fit.vcov[np.ix_(is_kept, is_kept)]
        self.response = np.array(fit.y)
        self.weights = np.ones(fit.nobs) if fit.weights is None else np.array(fit.weights)
        self.offset = np.zeros(fit.nobs) if fit.offset is None else np.array(fit.offset)
        self.dispersion = float(fit.dispersion)
        self.estimates_dispersion = (
            fit.family in ("negativebinomial", "gamma") and fit.dispersion_held is None
        )
        self.random_terms = random_terms

    def joint_vcov(self) -> np.ndarray:
        """Return the covariance of the coefficients and of each random term's lower triangle.

        It is the inverse observed information, carried to the covariances by the delta method. It
        is NaN if the information is not positive definite.
        """
        parts = [self.coef, *(_lower_triangle(term.root) for term in self._terms)]
        if self.estimates_dispersion:
            parts.append(np.log([self.dispersion]))
        estimate = np.concatenate(parts)
        effect_count = sum(term.group_count * len(term.root) for term in self._terms)
        with float64(), np.errstate(all="ignore"):
            _, mode = self._evaluate(estimate, np.zeros(effect_count))
            return delta_method_vcov(
                lambda parameters: -self._evaluate(parameters, mode)[0],
                self._coefficients_and_covariances,
                estimate,
                self._unit_steps(self._random_design(estimate) @ mode),
                allows_flat_directions=self.is_singular,
            )

    @functools.cached_property
    def _terms(self) -> list[_WhitenedTerm]:
        return [_whiten(term) for term in self.random_terms]

    def _roots(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Return the symmetric square root of each whitened term's covariance."""
        roots = []
        start = len(self.coef)
        for term in self._terms:
            rows, columns = np.tril_indices(len(term.root))
            root = np.empty_like(term.root)
            root[rows, columns] = root[columns, rows] = parameters[start : start + len(rows)]
            roots.append(root)
            start += len(rows)
        return roots

    def _coefficients_and_covariances(self, parameters: np.ndarray) -> np.ndarray:
        """Return every column's coefficient, and the lower triangle of each term's covariance."""
        parts = [self.to_all_columns @ parameters[: len(self.coef)]]
        for term, root in zip(self._terms, self._roots(parameters), strict=True):
            factor = term.to_effects @ root
            parts.append(_lower_triangle(factor @ factor.T))
        return np.concatenate(parts)

    def _random_design(self, parameters: np.ndarray) -> scipy.sparse.csr_array:
        """Return the matrix A, which has a column for each standardised effect of each group."""
        values = []
        positions = []
        width = 0
        for term, root in zip(self._terms, self._roots(parameters), strict=True):
            values.append(term.columns @ root)
            positions.append(width + term.codes[:, None] * len(root) + np.arange(len(root)))
            width += term.group_count * len(root)
        entries = np.hstack(values)
        row_starts = np.arange(len(entries) + 1) * entries.shape[1]
        compressed_rows = (entries.ravel(), np.hstack(positions).ravel(), row_starts)
        return scipy.sparse.csr_array(compressed_rows, shape=(len(entries), width))

    def _rows_at(self, linear: np.ndarray, dispersion: float) -> list[np.ndarray]:
        """Return each row's log-likelihood, score and observed information."""
        evaluate = _row_derivatives(self.family, self.link)
        results = evaluate(linear, self.response, self.weights, np.asarray(dispersion))
        return [np.asarray(result) for result in results]

    def _evaluate(self, parameters: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, or NaN if no mode is found, and the effects' mode.

        Args:
            parameters: The parameters, in the order that the class describes.
            start: The standardised effects from which Newton's method sets out.
        """
        dispersion = np.exp(parameters[-1]) if self.estimates_dispersion else self.dispersion
        fixed_part = self.matrix @ parameters[: len(self.coef)] + self.offset
        random_design = self._random_design(parameters)
        transposed = random_design.T.tocsr()
        identity = scipy.sparse.eye_array(len(start), format="csr")
        mode = start
        for _ in range(_MAX_NEWTON_STEPS):
            linear = fixed_part + random_design @ mode
            row_values, score, information = self._rows_at(linear, dispersion)
            if not np.isfinite(row_values + score + information).all():
                return np.nan, start
            weighted = transposed.copy()
            weighted.data *= information[weighted.indices]
            hessian = weighted @ random_design + identity
            factors = scipy.sparse.linalg.splu(
                hessian.T, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0
            )
            step = factors.solve(transposed @ score - mode)
            if abs(step).max() < _MODE_TOLERANCE:
                break
            mode = mode + step / max(1, abs(random_design @ step).max() / _MAX_LINEAR_STEP)
        else:
            return np.nan, start

        log_determinant = np.log(abs(factors.U.diagonal())).sum()
        value = row_values.sum() - mode @ mode / 2 - log_determinant / 2
        value += _dispersion_log_likelihood(self.family, self.response, self.weights, dispersion)
        if self.node_count > 1:
            value += self._quadrature_correction(parameters, linear, mode, dispersion)
        return float(value), mode

    def _quadrature_correction(
        self, parameters: np.ndarray, linear: np.ndarray, mode: np.ndarray, dispersion: float
    ) -> float:
        """Return what adaptive quadrature adds to Laplace's approximation, for one random term.

        A group's integrand is its normal approximation times a ratio, whose mean is taken over
        Gauss-Hermite nodes that are centred on the mode and scaled by the Hessian there.

        Args:
            parameters: The parameters, in the order that the class describes.
            linear: The linear predictor at the mode.
            mode: The standardised effects' mode, group after group.
            dispersion: The dispersion.
        """
        (term,) = self._terms
        (root,) = self._roots(parameters)
        order = len(root)
        columns = term.columns @ root
        modes = mode.reshape(-1, order)
        values_at_mode, _, information = self._rows_at(linear, dispersion)
        hessians = np.tile(np.eye(order), (term.group_count, 1, 1))
        np.add.at(hessians, term.codes, np.einsum("r,ri,rj->rij", information, columns, columns))
        scales = np.linalg.inv(np.linalg.cholesky(hessians)).mT

        points, point_weights = np.polynomial.hermite_e.hermegauss(self.node_count)
        indices = np.indices([self.node_count] * order).reshape(order, -1).T
        all_nodes = points[indices]
        node_weights = (point_weights / point_weights.sum())[indices].prod(axis=1)
        sum_by_group = scipy.sparse.eye_array(term.group_count, format="csr")[term.codes].T
        row_slopes = np.einsum("ri,rij->rj", columns, scales[term.codes])
        evaluate = _row_values(self.family, self.link)

        mean_ratios = np.zeros(term.group_count)
        nodes_at_once = max(1, _MAX_QUADRATURE_VALUES // len(linear))
        for start in range(0, len(all_nodes), nodes_at_once):
            chosen = slice(start, start + nodes_at_once)
            nodes = all_nodes[chosen]
            shifted_linear = linear + nodes @ row_slopes.T
            values = evaluate(shifted_linear, self.response, self.weights, np.asarray(dispersion))
            # These have the shapes (groups, nodes) and (groups, effects, nodes).
            log_ratios = sum_by_group @ (np.asarray(values) - values_at_mode).T
            shifts = scales @ nodes.T
            prior_change = -((2 * modes[..., None] + shifts) * shifts).sum(axis=1) / 2
            log_ratios += prior_change + (nodes**2).sum(axis=1) / 2
            # A node at which the mean is out of its range has no likelihood.
            mean_ratios += np.nan_to_num(np.exp(log_ratios)) @ node_weights[chosen]
        return float(np.log(mean_ratios).sum())

    def _unit_steps(self, random_part: np.ndarray) -> np.ndarray:
        """Return steps of about one standard error, as rows with an entry for each parameter.

        An effect's SD gets sqrt((its variance + 1 / a group's information on it) / groups).

        Args:
            random_part: What the predicted effects add to each row's linear predictor.
        """
        linear = self.matrix @ self.coef + self.offset + random_part
        _, _, information = self._rows_at(linear, self.dispersion)
        lengths = []
        for term in self._terms:
            sampling_variance = term.group_count / information.sum()
            variances = (term.root**2).sum(axis=1) + sampling_variance
            mean_variances = (variances[:, None] + variances) / 2
            lengths.append(_lower_triangle(np.sqrt(mean_variances / term.group_count)))
        if self.estimates_dispersion:
            # The log of a gamma's shape has an SE near sqrt(2 / rows), and that of theta more.
            lengths.append(np.array([3 / np.sqrt(len(linear))]))
        coef_steps = uncorrelated_unit_steps(self.vcov)
        return scipy.linalg.block_diag(coef_steps, np.diag(np.concatenate(lengths)))


def _lower_triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the entries of a matrix's lower triangle, row by row."""
    return matrix[np.tril_indices(len(matrix))]
