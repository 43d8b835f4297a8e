"""Finding the maximum of a mixed model's likelihood.

The model is first fitted without its random effects, by Newton's method. From there, quasi-Newton
steps minimize the Laplace approximation to the *loss*, which is the negative log-likelihood. All
this is done in *standard* parameters, whose columns are orthogonal and free of units.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.progress import progress_bar
from lsmjax.fitting.mixed.standardizing import StandardEffects
from lsmjax.likelihood.laplace import FixedEffectsLoss, LaplaceLoss
from lsmjax.likelihood.quasi_newton import Minimum, newton_search, quasi_newton_search

# On a scale without units, such as a log or a logit, no coefficient changes by more in one step.
_LONGEST_STEP = 2.0
# On such a scale, the random effects' SDs start within these limits.
_STARTING_SDS = (0.2, 1.0)
# The share of the residuals' size at which they start.
_STARTING_SHARE = 0.7
# A predictor that the first fit moves this far has run off to a plateau, and is started afresh.
_FARTHEST_START = 7.0
# How often the starting SDs are cut to a quarter, if the effects have no mode at them.
_MOST_STARTS = 6
# About how many steps the search takes, for the progress bar.
_USUAL_STEPS = 30


class Problem(NamedTuple):
    """A likelihood to maximize.

    Attributes:
        fixed: The loss without random effects, in standard coefficients.
        effects: The random terms.
        start: The starting coefficients.
        has_units: For each linear predictor, whether it has units, as a linear model's mean has.
        reml: Whether to integrate out the first predictor's coefficients too.
    """

    fixed: FixedEffectsLoss
    effects: StandardEffects
    start: np.ndarray
    has_units: Sequence[bool]
    reml: bool = False


@dataclasses.dataclass(frozen=True)
class MarginalLoss:
    """The Laplace loss, with a rough Hessian to start its search from.

    Attributes:
        laplace: The loss.
        factor_curvatures: A guess at its second derivative in each entry of the effects' factor L.
    """

    laplace: LaplaceLoss
    factor_curvatures: np.ndarray

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient."""
        return self.laplace.evaluate(parameters)

    def curvature(self, parameters: np.ndarray) -> np.ndarray:
        """Return a Hessian that is nearly right in the coefficients, and a guess in the rest."""
        information = self.laplace.coefficient_information(parameters)
        return scipy.linalg.block_diag(information, np.diag(self.factor_curvatures))


def maximize(problem: Problem) -> Minimum:
    """Return the estimate: the standard coefficients, then the entries of the effects' factor."""
    fixed = problem.fixed
    limits = np.full(len(problem.start), np.inf)
    for part, has_units in zip(fixed.parts, problem.has_units, strict=True):
        if not has_units:
            limits[part.positions] = _LONGEST_STEP
    with np.errstate(all="ignore"):
        if not np.isfinite(fixed.evaluate(problem.start)[0]):
            raise LsmjaxError(
                "The likelihood is zero at the starting values, as the link lets some row's mean "
                "leave its range. Use the family's default link."
            )
        first_fit = newton_search(fixed, problem.start, limits)
        if not (problem.effects.names or problem.reml):
            return first_fit
        return _add_random_effects(problem, _back_from_plateaus(problem, first_fit), limits)


def _back_from_plateaus(problem: Problem, first_fit: Minimum) -> np.ndarray:
    """Return the first fit's coefficients, or the starting ones where a later equation ran off.

    A probability of excess zeros may go to 0 without the random effects, and have no slope there.
    """
    coefficients = first_fit.point.parameters.copy()
    moves = abs(problem.fixed.predictors(coefficients) - problem.fixed.predictors(problem.start))
    for place, part in list(enumerate(problem.fixed.parts))[1:]:
        if not problem.has_units[place] and moves[place].max() > _FARTHEST_START:
            coefficients[part.positions] = problem.start[part.positions]
    is_possible = np.isfinite(problem.fixed.evaluate(coefficients)[0])
    return coefficients if is_possible else first_fit.point.parameters


def _add_random_effects(problem: Problem, coefficients: np.ndarray, limits: np.ndarray) -> Minimum:
    """Go on from a fit without random effects to the maximum of the Laplace approximation."""
    random = problem.effects.part
    laplace = LaplaceLoss(problem.fixed, random, problem.reml)
    sds = _starting_sds(problem, coefficients)
    for _ in range(_MOST_STARTS):
        start = np.append(coefficients, np.diag(sds)[random.is_free])
        if np.isfinite(laplace.evaluate(start)[0]):
            break
        sds = sds / 4
    else:
        raise LsmjaxError(
            "The random effects have no most likely value at any starting variance, so the model "
            "cannot be fitted. Simplify its random terms, or use the family's default link."
        )

    # An SD that is estimated from G groups has a variance of about SD^2 / G.
    column_of_entry = np.nonzero(random.is_free)[0]
    group_counts = np.array([codes.max() + 1 for codes in random.codes])
    loss = MarginalLoss(laplace, (group_counts / sds**2)[column_of_entry])
    limits = np.append(limits, _LONGEST_STEP * sds[column_of_entry])
    with progress_bar(_USUAL_STEPS + len(start), "steps of the fit") as advance:
        return quasi_newton_search(loss, start, limits, advance)


def _starting_sds(problem: Problem, coefficients: np.ndarray) -> np.ndarray:
    """Return an SD for each effect column, from the working residuals of a fit without effects."""
    rows = problem.fixed.row_derivatives(problem.fixed.predictors(coefficients))
    weights = abs(rows.hessian.diagonal(axis1=1, axis2=2)).mean(axis=0)
    sds = _STARTING_SHARE * np.sqrt((rows.gradient**2).mean(axis=0)) / weights
    sds = np.where(problem.has_units, sds, np.clip(np.nan_to_num(sds), *_STARTING_SDS))
    predictor = problem.effects.part.predictor
    # A predictor's effect columns share its variance.
    return sds[predictor] / np.sqrt(np.bincount(predictor)[predictor])
