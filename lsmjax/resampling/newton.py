"""Refitting least squares and GLMs to many resamples at once, by weighted Newton steps.

The design is whitened by the fit's own information. Each resample's is then near the identity, so
one threshold tells a singular one, whatever the units, and steps are in standard errors.
"""

import enum
import functools
from typing import NamedTuple

import numpy as np

from lsmjax.engine.arrays import Array, Namespace, namespace, pytree
from lsmjax.engine.batches import run_batch
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.flow import while_loop
from lsmjax.engine.lapack import solve_each
from lsmjax.engine.precision import float64
from lsmjax.engine.running import COMPILATION, to_host
from lsmjax.engine.runs import in_runs, in_turn, row_product
from lsmjax.resampling.solved_regression import Solved
from lsmjax.uncertainty.regression import Equations
from lsmjax.uncertainty.resampling import Resampling

# A resample with this share of the fit's information, in some direction, has none.
_SINGULAR = 1e-7
_TOLERANCE, _MOST_STEPS = 1e-8, 100
# Up to this many products of two columns are kept, so that all Hessians are one matrix product.
_MOST_PRODUCTS = 2**22
# Compiled, a block is taken in this many parts, so that fewer resamples wait for the slowest.
_PARTS = 4


class Outcome(enum.IntEnum):
    """How a refit ended."""

    CONVERGED = 0
    LOST_A_LEVEL = 1
    SEPARATED = 2
    UNCONVERGED = 3


class Refitted(NamedTuple):
    """For each resample, its parameters, its residual SD over the fit's, and its `Outcome`."""

    coef: np.ndarray
    spread: np.ndarray
    outcome: np.ndarray


@pytree
class Problem:
    """What all resamples share.

    Attributes:
        design: The whitened design.
        products: Those of its columns in pairs, if there are few enough.
        fitted: The fit's linear predictors, offsets included.
        weights: The rows' prior weights.
        frequency: How many observations each row stands for.
        tolerance: The error at which a refit has converged.
    """

    equations: Equations
    resampling: Resampling
    design: Array
    products: Array | None
    fitted: Array
    weights: Array
    frequency: Array
    tolerance: Array

    @classmethod
    def of(cls, fit: Solved, resampling: Resampling) -> "Problem":
        """That of refitting a fit."""
        design = np.asfortranarray(fit.matrix @ fit.root)
        first, second = np.triu_indices(design.shape[1])
        few = len(design) * len(first) <= _MOST_PRODUCTS
        products = np.ascontiguousarray(design[:, first] * design[:, second]) if few else None
        rounding = 1e-13 * np.sqrt(fit.working.information @ fit.linear**2)
        tolerance = np.asarray(max(_TOLERANCE * np.sqrt(fit.dispersion), rounding))
        rows = fit.linear, fit.weights, fit.frequency
        return cls(fit.equations, resampling, design, products, *rows, tolerance)

    def linear(self, points: Array) -> Array:
        """The linear predictors at each row of whitened coefficients."""
        return self.fitted + row_product(points, self.design.T)

    def slopes(self, points: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The score, the Hessian and whether both are valid, for each row of weights.

        Args:
            points: One for each row, or one for all.
        """
        xp, (count, width) = namespace(self, points, weights), self.design.shape

        def of_run(weights: Array, points: Array = points) -> tuple[Array, Array, Array]:
            working = self.equations(self.linear(points), weights)
            hessian = self.hessians(working.curvature)
            valid = working.valid & xp.isfinite(xp.trace(hessian, axis1=1, axis2=2))
            return row_product(working.score, self.design), hessian, valid

        pairs = width * (count if self.products is None else (width + 1) // 2)
        items = (weights, points) if len(points) > 1 else (weights,)
        return in_runs(xp, lambda run: of_run(*run), items, count, pairs)

    def hessians(self, information: Array) -> Array:
        """X' W X for each row of weights."""
        if self.products is None:
            return (information[:, None] * self.design.T) @ self.design
        return row_product(information, self.products).take(_places(self.design.shape[1]), axis=1)


@functools.lru_cache(maxsize=16)
def _places(width: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its upper triangle."""
    place = np.zeros((width, width), np.int32)
    place[np.triu_indices(width)] = np.arange(width * (width + 1) // 2)
    return np.maximum(place, place.T)


class _Climb(NamedTuple):
    """Each resample's best point, the step to try from it, and the slope along that step."""

    point: Array
    step: Array
    slope: Array
    outcome: Array
    steps: Array


def refit_all(fit: Solved, resampling: Resampling, numbers: np.ndarray) -> Refitted:
    """The refits to the resamples of these numbers."""
    problem = Problem.of(fit, resampling)
    count, width = problem.design.shape
    each = resampling.work + 4 * width**2 + count * (4 + width * (problem.products is None))
    with outside_traces(), float64():
        inputs = {"number": (numbers.astype(float), 0)}
        found = run_batch(refit_block, problem, inputs, each, "Refits", 15 * COMPILATION)
        point, variance, outcome = to_host(found)
    spread = np.sqrt(variance / fit.dispersion) if fit.dispersion else np.ones(len(point))
    return Refitted(fit.coef + point @ fit.root.T, spread, outcome)


def refit_block(problem: Problem, block: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Each resample's whitened coefficients, residual variance (in least squares) and outcome."""
    xp = namespace(problem, block)
    numbers = block["number"]
    length = len(numbers) if xp is np else -(-len(numbers) // _PARTS)
    return in_turn(length, functools.partial(_refits, xp, problem), numbers)


def _refits(xp: Namespace, problem: Problem, numbers: Array) -> tuple[Array, Array, Array]:
    multiples = in_runs(xp, problem.resampling, numbers, len(problem.design))
    weights, (count, width) = multiples * problem.weights, (len(multiples), problem.design.shape[1])

    def unfinished(climb: _Climb) -> Array:
        return ((climb.outcome == Outcome.UNCONVERGED) & (climb.steps < _MOST_STEPS)).any()

    origin, outcome = xp.zeros((1, width)), xp.full(count, Outcome.UNCONVERGED.value, np.int32)
    start = _Climb(origin, origin, xp.zeros(count), outcome, xp.zeros(count, np.int32))
    # All start from the fit, so the first step needs only one set of means.
    start = _stepped(xp, problem, weights, start)
    end = while_loop(xp, unfinished, functools.partial(_advanced, xp, problem, weights), start)
    variance = xp.ones(count)
    if problem.equations.is_linear:
        residuals = problem.equations.response - problem.linear(end.point)
        df = xp.maximum((multiples * problem.frequency).sum(axis=1) - width, 1)
        variance = (weights * residuals**2).sum(axis=1) / df
    return end.point, variance, end.outcome


def _advanced(xp: Namespace, problem: Problem, weights: Array, climb: _Climb) -> _Climb:
    """One more step. NumPy, whose shapes may change, leaves out the refits that have ended."""
    running = climb.outcome == Outcome.UNCONVERGED
    if xp is not np or running.all():
        return _stepped(xp, problem, weights, climb)
    rest = _stepped(xp, problem, weights[running], _Climb(*(each[running] for each in climb)))
    for whole, part in zip(climb, rest, strict=True):
        whole[running] = part
    return climb


def _stepped(xp: Namespace, problem: Problem, weights: Array, climb: _Climb) -> _Climb:
    """Take the step and find the next one or, if it went too far, halve it."""
    trial, running = climb.point + climb.step, climb.outcome == Outcome.UNCONVERGED
    score, hessian, valid = problem.slopes(trial, weights)
    # By the trapezoid rule, the slopes at a step's two ends tell whether the likelihood rose.
    taken = running & valid & (climb.slope + (score * climb.step).sum(axis=1) >= 0)
    step, singular = _solved(xp, hessian, score, taken)
    length, before = (xp.linalg.norm(each, axis=1) for each in (step, climb.step))
    # The next step would shrink by as much again or, with exact Hessians, by the square of that.
    shrinking = xp.where(length < before, length / xp.where(before > 0, before, 1), 1)
    left = length * shrinking ** (2 if problem.equations.is_canonical else 1)
    done = taken & ((left <= problem.tolerance) | problem.equations.is_linear)
    lost = xp.where(climb.steps == 0, Outcome.LOST_A_LEVEL.value, Outcome.SEPARATED.value)
    outcome = xp.where(singular, lost, xp.where(done, Outcome.CONVERGED.value, climb.outcome))
    return _Climb(
        xp.where(taken[:, None], xp.where(done[:, None], trial + step, trial), climb.point),
        xp.where(taken[:, None], step, climb.step / 2),
        xp.where(taken, (score * step).sum(axis=1), climb.slope / 2),
        outcome.astype(np.int32),
        climb.steps + 1,
    )


def _solved(xp: Namespace, hessian: Array, score: Array, wanted: Array) -> tuple[Array, Array]:
    """The Newton steps that are wanted, and which of their Hessians are singular."""
    width = score.shape[1]
    # An inverse stretches almost any direction by one over the least eigenvalue.
    probes = np.sin(np.arange(1.0, 2 * width + 1) ** 2).reshape(width, 2)
    right = xp.concatenate([score[:, :, None], xp.broadcast_to(probes, (*score.shape, 2))], axis=2)
    solutions = solve_each(hessian, right)
    singular = wanted & ~(xp.abs(solutions[:, :, 1:]).max(axis=(1, 2)) < 1 / _SINGULAR)
    return xp.where((wanted & ~singular)[:, None], solutions[:, :, 0], 0), singular
