"""Proportional-hazards models, whichever library fitted them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.families.convergence import (
    Progress,
    check_progress,
    is_covariance,
    matrix_of,
    row_variances,
    step_length,
)
from lsmjax.families.separation import Bounds
from lsmjax.formulas.design import Design
from lsmjax.model.model import Model
from lsmjax.model.nullspace import null_space
from lsmjax.uncertainty.gaps import sandwich_gaps
from lsmjax.uncertainty.wald import Wald

HAZARD_NOTE = (
    "Hazards are relative to an unspecified baseline at which every design column is 0, so only "
    "contrasts are meaningful; on the response scale they are hazard ratios"
)
_STRATA = "Each stratum has its own baseline, so no comparison across {} is estimable"
_SANDWICH = (
    "The sandwich is computed afresh, with ties, late entry and rows never at risk allowed for, "
    "and differs from the fit's own"
)


class Survival(NamedTuple):
    """The outcomes of a Cox model, by row. A row is at risk when `entry < t <= time`."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray
    strata: np.ndarray
    weights: np.ndarray
    efron: bool = True


def check_hazard_design(design: Design, strata: np.ndarray | None) -> None:
    """Refuse a design that is redundant once each stratum has its own baseline hazard.

    Args:
        design: The design, without an intercept.
        strata: Each row's stratum as an integer code, counted from 0.
    """
    strata = np.zeros(design.rows.count, dtype=int) if strata is None else strata
    matrix = matrix_of(design)
    # Unlike a mean, a stratum's first row leaves exact zeros in a column that is constant there.
    first = np.unique(strata, return_index=True)[1]
    if null_space(matrix - matrix[first[strata]]).nullity:
        raise LsmjaxError(
            "The design is rank-deficient once the baseline hazard is allowed for, so the fit's "
            "covariance is unusable. Remove any '0 +' or '- 1' from the formula, terms that are "
            "constant within strata, empty cells and unused categories, and refit."
        )


def hazard_model(
    design: Design,
    uncertainty: Wald,
    strata: np.ndarray | None,
    reported_se: np.ndarray | None,
    offset: np.ndarray | None = None,
) -> Model:
    """The model of uncentred log hazards. A note says if its SEs are not those reported."""
    notes, between = [HAZARD_NOTE], []
    se = np.sqrt(abs(uncertainty.vcov.diagonal()))
    if reported_se is not None and not np.allclose(se, reported_se, rtol=1e-5, atol=0):
        notes.append(_SANDWICH)
    if strata is not None:
        first = np.unique(strata, return_index=True)[1][strata]
        between = [name for name, v in design.rows.columns.items() if (v == v[first]).all()]
        notes += [_STRATA.format(", ".join(between))] * bool(between)
    model = design.model(uncertainty, link="log", offset=offset, notes=notes)
    return dataclasses.replace(model, strata=tuple(between), relative=True)


def partial_likelihood(
    design: Design, outcomes: Survival, coef: np.ndarray, offset: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """The log partial likelihood, and each row's weighted share of its gradient."""
    matrix = matrix_of(design)
    linear = matrix @ coef + (0 if offset is None else offset)
    total, scores = 0.0, np.zeros_like(matrix)
    order = np.lexsort([outcomes.time, outcomes.strata])
    for rows in np.split(order, np.flatnonzero(np.diff(outcomes.strata[order])) + 1):
        if outcomes.event[rows].any():
            own = Survival._make([*(column[rows] for column in outcomes[:5]), outcomes.efron])
            with np.errstate(all="ignore"):
                part, scores[rows] = _stratum(matrix[rows], linear[rows], own)
            total += part
    return total, scores


def _stratum(matrix: np.ndarray, linear: np.ndarray, own: Survival) -> tuple[float, np.ndarray]:
    """The same for rows in order of time. Each event is one step of Efron's or Breslow's rule."""
    linear, died = linear - linear.max(), np.flatnonzero(own.event)
    values = np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])
    risks = values * (own.weights * np.exp(linear))[:, None]
    times, first, tie, size = np.unique(own.time[died], True, True, True)

    def of_tie(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, first)[tie]

    def from_time(keys: np.ndarray) -> np.ndarray:
        order = np.argsort(keys, kind="stable")
        tails = np.vstack([risks[order][::-1].cumsum(axis=0)[::-1], 0 * risks[:1]])
        return tails[np.searchsorted(keys[order], times)][tie]

    gone = ((np.arange(len(died)) - first[tie]) / size[tie] * own.efron)[:, None]
    sums = from_time(own.time) - from_time(own.entry) - gone * of_tie(risks[died])
    weight, means = of_tie(own.weights[died]) / size[tie], sums / sums[:, :1]
    steps = means * (weight / sums[:, 0])[:, None]
    so_far = np.vstack([0 * steps[:1], steps.cumsum(axis=0)])
    start, stop = (np.searchsorted(own.time[died], t, "right") for t in (own.entry, own.time))
    exposure = so_far[stop] - so_far[start]
    exposure[died] -= of_tie(gone * steps)
    scores = np.exp(linear)[:, None] * (exposure - values * exposure[:, :1])
    scores[died] += values[died] - of_tie(means) / size[tie, None]
    total = own.weights[died] @ linear[died] - weight @ np.log(sums[:, 0])
    return float(total), own.weights[:, None] * scores[:, 1:]


def check_hazard_fit(
    name: str, design: Design, outcomes: Survival, score: np.ndarray, vcov: np.ndarray
) -> None:
    """Warn of a likelihood without a maximum, or of a fit that stopped short of it."""
    matrix = matrix_of(design)
    variance = row_variances(matrix - matrix.mean(axis=0), vcov).max()
    progress = Progress(step_length(score, vcov), variance, usable=is_covariance(vcov))
    check_progress(name, design, progress, lambda: _bounds(matrix, outcomes))


def _bounds(matrix: np.ndarray, outcomes: Survival) -> Bounds:
    """Each event outranks all who are left. It is enough to rank a row under the last event."""
    order = np.lexsort([~outcomes.event, outcomes.time, outcomes.strata])
    time, event, strata = (each[order] for each in (outcomes.time, outcomes.event, outcomes.strata))
    last = np.maximum.accumulate(np.where(event, np.arange(len(order)), -1))[:-1]
    later = np.flatnonzero((last >= 0) & (strata[last] == strata[1:])) + 1
    last = last[later - 1]
    tied = event[later] & (time[later] == time[last])
    gaps = matrix[order[last]] - matrix[order[later]]
    return Bounds(gaps, 1.0 - tied, order[later], "no event occurs while others are at risk")


def hazard_sandwich(
    design: Design,
    coef: np.ndarray,
    model_based: np.ndarray,
    scores: np.ndarray,
    clusters: np.ndarray | None,
) -> Wald:
    """The robust covariance, from the scores of `partial_likelihood`."""
    if clusters is not None:
        totals = np.zeros((clusters.max() + 1, len(coef)))
        np.add.at(totals, clusters, scores)
        scores = totals
    influence = scores @ model_based
    gaps = sandwich_gaps(matrix_of(design), clusters, model_based, baseline=True)
    return Wald(coef, influence.T @ influence, gaps=gaps)
