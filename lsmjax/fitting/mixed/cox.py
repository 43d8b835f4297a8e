"""The Cox model with normal frailties, by the penalised likelihood of Ripatti and Palmgren (2000).

The log hazard is X b + Z L u, with standard normal effects u. At a given L, both b and u minimize
the *penalised loss*, which is the negative log partial likelihood plus |u|^2 / 2. L minimizes that
plus log det(H) / 2, where H is its Hessian in u. The covariance of b takes L as known.

The partial likelihood is no sum over rows, so H is dense, and these fits have a limit on their
size.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from lsmjax.engine.arrays import Array
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.options import check_entries
from lsmjax.engine.precision import float64
from lsmjax.engine.progress import progress_bar
from lsmjax.families.cox_likelihood import SurvivalOutcomes
from lsmjax.likelihood.laplace import RandomPart
from lsmjax.likelihood.quasi_newton import Minimum, newton_search, quasi_newton_search

_STARTING_SD = 0.5
_LONGEST_STEP = 2.0
# The step in an entry of L over which the marginal loss is differenced.
_DIFFERENCE_STEP = 1e-3
# The automatic Hessian holds about this many arrays with an entry for each row and parameter.
_ARRAYS_HELD = 8
# About how many steps the search for L takes, for the progress bar.
_USUAL_STEPS = 12


def _risk_sets(outcomes: SurvivalOutcomes) -> dict[str, np.ndarray]:
    """Describe the risk set of each event, for rows that are sorted by falling time.

    A risk set is then a run of rows from the first. Among d tied events, Efron's rule takes k / d
    of their risk out of the set of the k-th, and gives each the mean of their weights.
    """
    falling_times = -outcomes.time
    events = np.flatnonzero(outcomes.event)
    _, first_events, tie, sizes = np.unique(
        falling_times[events], return_index=True, return_inverse=True, return_counts=True
    )
    return {
        "weight": outcomes.weights,
        "is_event": outcomes.event * 1.0,
        "tie_start": np.searchsorted(falling_times, falling_times[events], side="left"),
        "tie_end": np.searchsorted(falling_times, falling_times[events], side="right"),
        "fraction": (np.arange(len(events)) - first_events[tie]) / sizes[tie],
        "event_weight": (np.bincount(tie, outcomes.weights[events]) / sizes)[tie],
    }


def _partial_loss(log_hazard: Array, sets: Mapping[str, Array]) -> Array:
    """Return the negative log partial likelihood, with Efron's ties."""
    risk = sets["weight"] * jnp.exp(log_hazard)
    risk_so_far = jnp.cumsum(jnp.append(0.0, risk))
    event_risk_so_far = jnp.cumsum(jnp.append(0.0, risk * sets["is_event"]))
    tied_risk = event_risk_so_far[sets["tie_end"]] - event_risk_so_far[sets["tie_start"]]
    denominators = risk_so_far[sets["tie_end"]] - sets["fraction"] * tied_risk
    return (
        sets["event_weight"] @ jnp.log(denominators)
        - (sets["weight"] * sets["is_event"]) @ log_hazard
    )


@jax_function
def _loss_and_gradient(log_hazard: Array, sets: Mapping[str, Array]) -> tuple[Array, Array]:
    return jax.value_and_grad(_partial_loss)(log_hazard, sets)


@jax_function
def _hessian_times(log_hazard: Array, sets: Mapping[str, Array], columns: Array) -> Array:
    """Return the Hessian in the log hazards times a matrix, without forming that Hessian."""
    _, along = jax.linearize(lambda eta: jax.grad(_partial_loss)(eta, sets), log_hazard)
    return jax.vmap(along, in_axes=1, out_axes=1)(columns)


@dataclasses.dataclass(frozen=True, eq=False)
class _PenalizedLoss:
    """The penalised loss at one L, as a function of the coefficients and then the effects.

    Attributes:
        design: The sparse matrix [X, Z L].
        penalty: 0 for each coefficient, and 1 for each effect.
        offset: What is added to each row's log hazard.
        sets: The risk sets.
    """

    design: scipy.sparse.csr_array
    penalty: np.ndarray
    offset: np.ndarray
    sets: Mapping[str, np.ndarray]

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        with float64():
            loss, slopes = _loss_and_gradient(self.design @ parameters + self.offset, self.sets)
        value = float(loss + self.penalty @ parameters**2 / 2)
        return value, self.design.T @ slopes + self.penalty * parameters

    def curvature(self, parameters: np.ndarray) -> np.ndarray:
        log_hazard = self.design @ parameters + self.offset
        with float64():
            product = _hessian_times(log_hazard, self.sets, self.design.toarray())
        return self.design.T @ product + np.diag(self.penalty)


class FrailtyFit(NamedTuple):
    """The estimates of a frailty model.

    Attributes:
        joint: The minimum in the coefficients and then the effects, at the estimated L.
        marginal: The minimum in the entries of L.
    """

    joint: Minimum
    marginal: Minimum


class _MarginalLoss:
    """The Laplace approximation to the marginal loss, as a function of the entries of L."""

    def __init__(
        self, matrix: np.ndarray, random: RandomPart, outcomes: SurvivalOutcomes, offset: np.ndarray
    ) -> None:
        order = np.argsort(-outcomes.time, kind="stable")
        self._matrix = matrix[order]
        self._random = random
        self._order = order
        self._offset = offset[order] - offset.mean()
        self._sets = _risk_sets(outcomes.take(order))
        self._group_counts = np.array([codes.max() + 1 for codes in random.codes], dtype=int)
        self._penalty = np.repeat([0.0, 1.0], [matrix.shape[1], self._group_counts.sum()])
        self._start = np.zeros(len(self._penalty))
        check_entries(
            _ARRAYS_HELD * max(len(matrix), len(self._start)) * len(self._start),
            "The Hessian of this Cox model",
            "Use fewer groups, or fit a Poisson model to the events in intervals of time",
        )

    def joint_minimum(self, entries: np.ndarray) -> Minimum:
        """Minimize the penalised loss over the coefficients and the effects."""
        loadings = self._random.design @ self._random.factor(entries)
        rows = np.arange(len(self._order))
        blocks = [scipy.sparse.csr_array(self._matrix)]
        for loading, codes in zip(loadings.T, self._random.codes, strict=True):
            blocks.append(
                scipy.sparse.csr_array((loading[self._order], (rows, codes[self._order])))
            )
        design = scipy.sparse.hstack(blocks, format="csr")
        loss = _PenalizedLoss(design, self._penalty, self._offset, self._sets)
        minimum = newton_search(loss, self._start, np.full(len(self._start), _LONGEST_STEP))
        self._start = minimum.point.parameters
        return minimum

    def value(self, entries: np.ndarray) -> float:
        """Return the marginal loss."""
        minimum = self.joint_minimum(entries)
        to_directions = np.linalg.inv(minimum.directions)[:, self._penalty > 0]
        effects_hessian = to_directions.T * minimum.curvatures @ to_directions
        return minimum.point.value + float(np.linalg.slogdet(effects_hessian)[1]) / 2

    def evaluate(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the marginal loss, and its gradient by central differences."""
        steps = _DIFFERENCE_STEP * np.eye(len(entries))
        rises = [self.value(entries + step) - self.value(entries - step) for step in steps]
        return self.value(entries), np.array(rises) / (2 * _DIFFERENCE_STEP)

    def curvature(self, entries: np.ndarray) -> np.ndarray:
        """Guess the Hessian: an SD estimated from G groups has a variance of about 1 / G."""
        return np.diag(self._group_counts[np.nonzero(self._random.is_free)[0]] * 1.0)


def fit_frailties(
    matrix: np.ndarray, random: RandomPart, outcomes: SurvivalOutcomes, offset: np.ndarray
) -> FrailtyFit:
    """Fit a Cox model, with or without random effects.

    Args:
        matrix: The fixed effects' design, centred and free of units.
        random: The random terms, free of units.
        outcomes: Each row's time, event and weight.
        offset: What is added to each row's log hazard.
    """
    loss = _MarginalLoss(matrix, random, outcomes, offset)
    start = (_STARTING_SD * np.eye(len(random.codes)))[random.is_free]
    with np.errstate(all="ignore"), progress_bar(_USUAL_STEPS, "steps of the fit") as advance:
        marginal = quasi_newton_search(loss, start, np.ones(len(start)), advance)
        return FrailtyFit(loss.joint_minimum(marginal.point.parameters), marginal)
