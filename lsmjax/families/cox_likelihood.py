"""The partial likelihood of a Cox model, and each row's share of its score.

Libraries' own score residuals ignore late entry or ties, and a sandwich covariance needs them
right. So they are computed here, in time that is linear in the rows once those are sorted.

With the case weights w and the linear predictors eta, a row's risk is w exp(eta). Each event is one
step, whose denominator S0 is the total risk of the rows then at risk. Among d tied events, Efron's
rule takes k / d of the tied rows' risk out of step k = 0, ..., d - 1, and Breslow's takes none. A
step's weight v is the mean of w in its tie, and the log-likelihood is sum(w eta - v log S0).
"""

from typing import NamedTuple

import numpy as np

from lsmjax.families.convergence import design_matrix_of
from lsmjax.formulas.design import Design


class SurvivalOutcomes(NamedTuple):
    """The outcomes of a Cox model, by row. A row is at risk at time t when `entry < t <= time`.

    Attributes:
        time: The time of the event, or of censoring.
        event: Whether the event was seen.
        entry: The time after which the row is at risk.
        strata: The stratum, as an integer code counted from 0.
        weights: The case weight.
        efron: Whether ties follow Efron's rule, rather than Breslow's.
    """

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray
    strata: np.ndarray
    weights: np.ndarray
    efron: bool = True

    def take(self, rows: np.ndarray) -> "SurvivalOutcomes":
        """Return the outcomes of the rows at some positions."""
        return self._replace(
            time=self.time[rows],
            event=self.event[rows],
            entry=self.entry[rows],
            strata=self.strata[rows],
            weights=self.weights[rows],
        )


class _Ties:
    """The events of one stratum, in order of time, grouped into ties that share a time.

    Attributes:
        times: The time of each tie.
        first_events: The position of each tie's first event.
        tie_of_event: The position of each event's tie.
        sizes: For each event, the number of events in its tie.
    """

    def __init__(self, event_times: np.ndarray) -> None:
        self.times, self.first_events, self.tie_of_event, counts = np.unique(
            event_times, return_index=True, return_inverse=True, return_counts=True
        )
        self.sizes = counts[self.tie_of_event]

    def efron_fractions(self) -> np.ndarray:
        """Return k / d for each event, if it is number k, from 0, in a tie of d."""
        rank_in_tie = np.arange(len(self.sizes)) - self.first_events[self.tie_of_event]
        return rank_in_tie / self.sizes

    def sum_in_tie(self, event_values: np.ndarray) -> np.ndarray:
        """Replace the values of each event, along the first axis, by their total over its tie."""
        return np.add.reduceat(event_values, self.first_events)[self.tie_of_event]

    def sum_from_event_time(self, row_values: np.ndarray, row_times: np.ndarray) -> np.ndarray:
        """For each event, total the values of the rows whose time is at or after the event's.

        Args:
            row_values: Of shape (rows, columns).
            row_times: A time for each row, in any order.
        """
        order = np.argsort(row_times, kind="stable")
        tail_sums = row_values[order][::-1].cumsum(axis=0)[::-1]
        tail_sums = np.vstack([tail_sums, 0 * row_values[:1]])
        return tail_sums[np.searchsorted(row_times[order], self.times)][self.tie_of_event]


def partial_likelihood(
    design: Design, outcomes: SurvivalOutcomes, coef: np.ndarray, offset: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """Evaluate a Cox model's partial likelihood at some coefficients.

    Args:
        design: The design, without an intercept.
        outcomes: The outcomes of its rows.
        coef: The coefficients.
        offset: The offset in each row, if there is one.

    Returns:
        The log partial likelihood, and each row's weighted share of its gradient, of shape
        (rows, coefficients).
    """
    matrix = design_matrix_of(design)
    linear_predictor = matrix @ coef
    if offset is not None:
        linear_predictor = linear_predictor + offset
    log_likelihood = 0.0
    scores = np.zeros_like(matrix)
    order = np.lexsort([outcomes.time, outcomes.strata])
    stratum_starts = np.flatnonzero(np.diff(outcomes.strata[order])) + 1
    for rows in np.split(order, stratum_starts):
        if not outcomes.event[rows].any():
            continue
        with np.errstate(all="ignore"):
            stratum_log_likelihood, stratum_scores = _stratum_likelihood(
                matrix[rows], linear_predictor[rows], outcomes.take(rows)
            )
        log_likelihood += stratum_log_likelihood
        scores[rows] = stratum_scores
    return log_likelihood, scores


def _stratum_likelihood(
    matrix: np.ndarray, linear_predictor: np.ndarray, outcomes: SurvivalOutcomes
) -> tuple[float, np.ndarray]:
    """Return the log partial likelihood and the rows' scores for one stratum, sorted by time.

    Let m be the risk-weighted mean of the covariates x at a step, and h = v / S0 the step's hazard.
    A row's score is w times two parts: x - m if it has an event, less exp(eta) times the sum of
    h (x - m) over the steps at which it is at risk.
    """
    # Neither shift changes the result. They guard against overflow and cancellation.
    linear_predictor = linear_predictor - linear_predictor.max()
    # A first column of ones lets each sum give both a total of risks and a total of risks times x.
    covariates = np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])
    risks = covariates * (outcomes.weights * np.exp(linear_predictor))[:, None]
    events = np.flatnonzero(outcomes.event)
    ties = _Ties(outcomes.time[events])
    if outcomes.efron:
        removed_fractions = ties.efron_fractions()[:, None]
    else:
        removed_fractions = np.zeros((len(events), 1))

    not_yet_left = ties.sum_from_event_time(risks, outcomes.time)
    not_yet_entered = ties.sum_from_event_time(risks, outcomes.entry)
    risk_sums = not_yet_left - not_yet_entered - removed_fractions * ties.sum_in_tie(risks[events])
    total_risks = risk_sums[:, 0]
    step_weights = ties.sum_in_tie(outcomes.weights[events]) / ties.sizes
    log_numerator = outcomes.weights[events] @ linear_predictor[events]
    log_likelihood = log_numerator - step_weights @ np.log(total_risks)

    step_means = risk_sums / total_risks[:, None]
    hazard_steps = step_means * (step_weights / total_risks)[:, None]
    exposures = _sum_while_at_risk(hazard_steps, outcomes.time[events], outcomes)
    # Under Efron's rule, a tied row is only partly at risk at the steps of its own tie.
    exposures[events] -= ties.sum_in_tie(removed_fractions * hazard_steps)
    scores = np.exp(linear_predictor)[:, None] * (exposures - covariates * exposures[:, :1])
    scores[events] += covariates[events] - ties.sum_in_tie(step_means) / ties.sizes[:, None]
    return float(log_likelihood), outcomes.weights[:, None] * scores[:, 1:]


def _sum_while_at_risk(
    event_values: np.ndarray, event_times: np.ndarray, outcomes: SurvivalOutcomes
) -> np.ndarray:
    """For each row, total the values of the events that occur while it is at risk.

    Args:
        event_values: Of shape (events, columns).
        event_times: The events' times, in increasing order.
        outcomes: The outcomes of the rows.
    """
    running_totals = np.vstack([0 * event_values[:1], event_values.cumsum(axis=0)])
    events_by_entry = np.searchsorted(event_times, outcomes.entry, side="right")
    events_by_exit = np.searchsorted(event_times, outcomes.time, side="right")
    return running_totals[events_by_exit] - running_totals[events_by_entry]
