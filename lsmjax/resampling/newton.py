"""Refitting least squares and GLMs to many resamples at once, by weighted Newton steps.

A resample is the fit's own rows with other weights: each prior weight times the number of times
that the row was drawn. So all resamples share one design, and are refitted in arrays whose first
axis runs over the resamples. The same code runs in NumPy, or compiled by JAX; `xp` is whichever
namespace is in use.

The design is whitened: X becomes X R, where R R' is the inverse of the fit's own information. Each
resample's information is then near the identity, so one threshold tells a singular one, whatever
the units. A "point" z stands for the coefficients coef + R z. The fit itself is at z = 0, and
steps are in standard errors, for a dispersion of 1.
"""

import enum
import functools
from typing import NamedTuple, Self

import numpy as np

from lsmjax.engine.arrays import Array, Namespace, namespace, pytree
from lsmjax.engine.batches import run_batch
from lsmjax.engine.chunks import apply_block_by_block, apply_in_chunks, chunked_matmul
from lsmjax.engine.control_flow import while_loop
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.dispatch import COMPILATION_WORK, to_host
from lsmjax.engine.lapack import solve_batch
from lsmjax.engine.precision import float64
from lsmjax.resampling.solved_regression import SolvedRegression
from lsmjax.uncertainty.regression import EstimatingEquations
from lsmjax.uncertainty.resampling_scheme import ResamplingScheme

# A resample with this share of the fit's information, in some direction, has none.
_SINGULAR_INFORMATION = 1e-7
# A refit has converged when it is this many standard errors from its solution.
_TOLERANCE = 1e-8
# The relative rounding error of a linear predictor, below which no tolerance can be met.
_RELATIVE_ROUNDING = 1e-13
# A refit that is still moving after this many steps has not converged.
_MAX_STEPS = 100
# Up to this many products of two columns are kept, so that all Hessians are one matrix product.
_MAX_COLUMN_PRODUCTS = 2**22
# Compiled, a block is taken in this many parts, so that fewer resamples wait for the slowest.
_PARTS_OF_A_BLOCK = 4
# Over all its iterations, a refit costs NumPy about this much work for each float that it holds.
_WORK_PER_FLOAT = 16
# The refits take this much longer to compile than a usual kernel.
_COMPILATION_WORK = 11 * COMPILATION_WORK


class Outcome(enum.IntEnum):
    """How the refit to one resample ended.

    Attributes:
        CONVERGED: It found the estimates. Only these refits are used.
        LOST_A_LEVEL: The resample's design has a lower rank than the fit's.
        SEPARATED: Some coefficient was on its way to infinity.
        UNCONVERGED: It stopped short of the estimates.
    """

    CONVERGED = 0
    LOST_A_LEVEL = 1
    SEPARATED = 2
    UNCONVERGED = 3


class Refits(NamedTuple):
    """The refits to several resamples.

    Attributes:
        coef: Their parameters, of shape (resamples, parameters).
        sigma_ratio: Each one's residual SD over the fit's.
        outcome: Each one's `Outcome`, as an integer.
        total_ratio: For a mixed model, each one's total SD over the fit's, or NaN if unknown.
    """

    coef: np.ndarray
    sigma_ratio: np.ndarray
    outcome: np.ndarray
    total_ratio: np.ndarray | None = None


class _LikelihoodDerivatives(NamedTuple):
    """The derivatives of each resample's log-likelihood at a point.

    Attributes:
        score: The gradient, of shape (resamples, rank).
        hessian: The negative Hessian, of shape (resamples, rank, rank).
        is_valid: Whether the family allows the means there, and the Hessian is finite.
    """

    score: Array
    hessian: Array
    is_valid: Array


@pytree
class RefitProblem:
    """What the refits to all resamples share.

    Attributes:
        equations: The estimating equations, as a function of the linear predictors.
        resampling: From a resample's number to how often it draws each row.
        design: The whitened design, of shape (rows, rank).
        column_products: The product of each pair of its columns, in the order of an upper
            triangle, of shape (rows, pairs). None if there are too many to keep.
        fitted_predictors: The fit's linear predictors, offsets included.
        weights: The rows' prior weights.
        frequency: How many observations each row stands for.
        tolerance: The distance from its solution at which a refit has converged.
    """

    equations: EstimatingEquations
    resampling: ResamplingScheme
    design: Array
    column_products: Array | None
    fitted_predictors: Array
    weights: Array
    frequency: Array
    tolerance: Array

    @classmethod
    def from_fit(cls, fit: SolvedRegression, resampling: ResamplingScheme) -> Self:
        """Whiten a fit's design, and work out all that does not depend on the resample."""
        design = np.asfortranarray(fit.matrix @ fit.root)
        first, second = np.triu_indices(design.shape[1])
        column_products = None
        if len(design) * len(first) <= _MAX_COLUMN_PRODUCTS:
            column_products = np.ascontiguousarray(design[:, first] * design[:, second])
        rounding = _RELATIVE_ROUNDING * np.sqrt(fit.working.information @ fit.linear_predictors**2)
        return cls(
            equations=fit.equations,
            resampling=resampling,
            design=design,
            column_products=column_products,
            fitted_predictors=fit.linear_predictors,
            weights=fit.weights,
            frequency=fit.frequency,
            tolerance=np.asarray(max(_TOLERANCE * np.sqrt(fit.dispersion), rounding)),
        )

    def linear_predictors(self, points: Array) -> Array:
        """Map points of shape (resamples, rank) to linear predictors of shape (resamples, rows)."""
        return self.fitted_predictors + chunked_matmul(points, self.design.T)

    def derivatives(self, points: Array, weights: Array) -> _LikelihoodDerivatives:
        """Return the score and the Hessian of each resample.

        Args:
            points: Where to take them, of shape (resamples, rank), or (1, rank) if all share one.
            weights: The resamples' row weights, of shape (resamples, rows).
        """
        xp = namespace(self, points, weights)
        row_count, rank = self.design.shape

        def differentiate(weights: Array, points: Array = points) -> _LikelihoodDerivatives:
            working = self.equations(self.linear_predictors(points), weights)
            hessian = self.hessians(working.curvature)
            is_valid = working.valid & xp.isfinite(xp.trace(hessian, axis1=1, axis2=2))
            score = chunked_matmul(working.score, self.design)
            return _LikelihoodDerivatives(score, hessian, is_valid)

        # The resamples are taken in chunks that fit the cache. A shared point is not cut up.
        per_resample = (weights, points) if len(points) > 1 else (weights,)
        if self.column_products is None:
            product_width = rank * row_count
        else:
            product_width = rank * ((rank + 1) // 2)
        return apply_in_chunks(
            xp, lambda chunk: differentiate(*chunk), per_resample, row_count, product_width
        )

    def hessians(self, information: Array) -> Array:
        """Return X' W X for each resample, from the diagonals of W, of shape (resamples, rows)."""
        if self.column_products is None:
            return (information[:, None] * self.design.T) @ self.design
        triangles = chunked_matmul(information, self.column_products)
        return triangles.take(_triangle_positions(self.design.shape[1]), axis=1)


@functools.lru_cache(maxsize=16)
def _triangle_positions(order: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix lies in its flattened upper triangle."""
    positions = np.zeros((order, order), np.int32)
    positions[np.triu_indices(order)] = np.arange(order * (order + 1) // 2)
    return np.maximum(positions, positions.T)


class _RefitState(NamedTuple):
    """How far each resample's refit has got.

    Attributes:
        point: Its best point so far, of shape (resamples, rank).
        step: The step to try from there, of the same shape.
        slope: The derivative of its log-likelihood along that step, at `point`.
        outcome: Its `Outcome`, which is `UNCONVERGED` for as long as it runs.
        step_count: How many steps it has tried.
    """

    point: Array
    step: Array
    slope: Array
    outcome: Array
    step_count: Array


def refit_all(fit: SolvedRegression, resampling: ResamplingScheme, numbers: np.ndarray) -> Refits:
    """Refit a least-squares or GLM fit to many resamples, in blocks of bounded memory.

    Args:
        fit: The fit, from which every refit starts.
        resampling: From a resample's number to how often it draws each row.
        numbers: The numbers of the resamples.
    """
    problem = RefitProblem.from_fit(fit, resampling)
    row_count, rank = problem.design.shape
    floats_per_row = 4
    if problem.column_products is None:
        floats_per_row += rank  # Each resample then holds a weighted copy of the design.
    floats_per_resample = resampling.work + 4 * rank**2 + row_count * floats_per_row

    with outside_traces(), float64():
        inputs = {"number": (numbers.astype(float), 0)}
        outputs = run_batch(
            refit_block,
            problem,
            inputs,
            floats_per_resample,
            "Refits",
            _COMPILATION_WORK,
            work_each=_WORK_PER_FLOAT * floats_per_resample,
        )
        points, residual_variance, outcome = to_host(outputs)
    if fit.dispersion:
        sigma_ratio = np.sqrt(residual_variance / fit.dispersion)
    else:
        sigma_ratio = np.ones(len(points))
    return Refits(fit.coef + points @ fit.root.T, sigma_ratio, outcome)


def refit_block(problem: RefitProblem, block: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Refit the resamples whose numbers are `block["number"]`.

    Returns:
        Each one's solution, of shape (resamples, rank); its residual variance, which is 1 unless
        the fit is by least squares; and its `Outcome`.
    """
    xp = namespace(problem, block)
    numbers = block["number"]
    part_length = len(numbers)
    if xp is not np:
        part_length = (len(numbers) + _PARTS_OF_A_BLOCK - 1) // _PARTS_OF_A_BLOCK
    return apply_block_by_block(part_length, functools.partial(_refit_part, xp, problem), numbers)


def _refit_part(xp: Namespace, problem: RefitProblem, numbers: Array) -> tuple[Array, Array, Array]:
    """Step some resamples until all have ended. Returns their points, variances and outcomes."""
    row_count, rank = problem.design.shape
    times_drawn = apply_in_chunks(xp, problem.resampling, numbers, row_count)
    weights = times_drawn * problem.weights
    resample_count = len(times_drawn)

    def is_any_running(state: _RefitState) -> Array:
        return ((state.outcome == Outcome.UNCONVERGED) & (state.step_count < _MAX_STEPS)).any()

    # All start from the fit, so the first step needs only one point, and one set of means.
    origin = xp.zeros((1, rank))
    state = _RefitState(
        point=origin,
        step=origin,
        slope=xp.zeros(resample_count),
        outcome=xp.full(resample_count, Outcome.UNCONVERGED.value, np.int32),
        step_count=xp.zeros(resample_count, np.int32),
    )
    state = _try_step(xp, problem, weights, state)
    advance = functools.partial(_advance_running, xp, problem, weights)
    state = while_loop(xp, is_any_running, advance, state)

    residual_variance = xp.ones(resample_count)
    if problem.equations.is_linear:
        residuals = problem.equations.response - problem.linear_predictors(state.point)
        residual_df = xp.maximum((times_drawn * problem.frequency).sum(axis=1) - rank, 1)
        residual_variance = (weights * residuals**2).sum(axis=1) / residual_df
    return state.point, residual_variance, state.outcome


def _advance_running(
    xp: Namespace, problem: RefitProblem, weights: Array, state: _RefitState
) -> _RefitState:
    """Try one more step. NumPy, whose shapes may change, leaves out the refits that have ended.

    Args:
        xp: `numpy` or `jax.numpy`.
        problem: What the resamples share.
        weights: Their row weights, of shape (resamples, rows).
        state: How far they have got. NumPy may update it in place.
    """
    is_running = state.outcome == Outcome.UNCONVERGED
    if xp is not np or is_running.all():
        return _try_step(xp, problem, weights, state)
    running_state = _RefitState(*(field[is_running] for field in state))
    running_state = _try_step(xp, problem, weights[is_running], running_state)
    for field, new_values in zip(state, running_state, strict=True):
        field[is_running] = new_values
    return state


def _try_step(
    xp: Namespace, problem: RefitProblem, weights: Array, state: _RefitState
) -> _RefitState:
    """Take each refit's step and find its next one or, if the step goes too far, halve it.

    Args:
        xp: `numpy` or `jax.numpy`.
        problem: What the resamples share.
        weights: Their row weights, of shape (resamples, rows).
        state: How far they have got.
    """
    is_running = state.outcome == Outcome.UNCONVERGED
    trial_point = state.point + state.step
    score, hessian, is_valid = problem.derivatives(trial_point, weights)
    # By the trapezoid rule, the slopes at a step's two ends tell whether the likelihood rose.
    has_risen = state.slope + (score * state.step).sum(axis=1) >= 0
    is_taken = is_running & is_valid & has_risen
    next_step, is_singular = _solve_newton_steps(xp, hessian, score, is_taken)

    remaining_error = _error_after_step(xp, next_step, state.step, problem.equations.is_canonical)
    # One Newton step solves least squares exactly.
    has_converged = is_taken & (
        (remaining_error <= problem.tolerance) | problem.equations.is_linear
    )
    # Information that is missing from the start means a lost level. Lost later, it is separation.
    failure = xp.where(state.step_count == 0, Outcome.LOST_A_LEVEL.value, Outcome.SEPARATED.value)
    outcome = xp.where(has_converged, Outcome.CONVERGED.value, state.outcome)
    outcome = xp.where(is_singular, failure, outcome)

    # A refit that has converged takes its last step too, without checking it.
    new_point = xp.where(has_converged[:, None], trial_point + next_step, trial_point)
    return _RefitState(
        point=xp.where(is_taken[:, None], new_point, state.point),
        step=xp.where(is_taken[:, None], next_step, state.step / 2),
        slope=xp.where(is_taken, (score * next_step).sum(axis=1), state.slope / 2),
        outcome=outcome.astype(np.int32),
        step_count=state.step_count + 1,
    )


def _error_after_step(
    xp: Namespace, step: Array, previous_step: Array, is_hessian_exact: bool
) -> Array:
    """Estimate each refit's distance from its solution after a step, as the next step's length.

    Args:
        xp: `numpy` or `jax.numpy`.
        step: The step, of shape (resamples, rank).
        previous_step: The one before. The next would shrink by as much again as this one has.
        is_hessian_exact: Whether convergence is quadratic, which squares that factor.
    """
    length = xp.linalg.norm(step, axis=1)
    previous_length = xp.linalg.norm(previous_step, axis=1)
    ratio = length / xp.where(previous_length > 0, previous_length, 1)
    shrinkage = xp.where(length < previous_length, ratio, 1)
    convergence_order = 2 if is_hessian_exact else 1
    return length * shrinkage**convergence_order


def _solve_newton_steps(
    xp: Namespace, hessian: Array, score: Array, is_needed: Array
) -> tuple[Array, Array]:
    """Solve hessian @ step = score for each resample, and detect singular Hessians on the way.

    Args:
        xp: `numpy` or `jax.numpy`.
        hessian: The negative Hessians, of shape (resamples, rank, rank).
        score: The gradients, of shape (resamples, rank).
        is_needed: Which resamples need a step.

    Returns:
        The steps, which are 0 where none is needed or none exists; and which of the resamples that
        need one have a singular Hessian.
    """
    rank = score.shape[1]
    # An inverse stretches almost any direction by one over the least eigenvalue. So two arbitrary
    # directions, solved for beside the score, take the place of an eigendecomposition.
    probes = np.sin(np.arange(1.0, 2 * rank + 1) ** 2).reshape(rank, 2)
    probes = xp.broadcast_to(probes, (*score.shape, 2))
    solutions = solve_batch(hessian, xp.concatenate([score[:, :, None], probes], axis=2))
    stretch = xp.abs(solutions[:, :, 1:]).max(axis=(1, 2))
    # The negation makes a NaN count as singular.
    is_singular = is_needed & ~(stretch < 1 / _SINGULAR_INFORMATION)
    has_step = is_needed & ~is_singular
    return xp.where(has_step[:, None], solutions[:, :, 0], 0), is_singular
