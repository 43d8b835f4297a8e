"""Convergence and separation of a logit, probit or Poisson fit that may have absorbed effects.

To absorb an effect is to fit a coefficient for each of its levels without reporting them. They
count here all the same: a Newton step would move them, and separation may need them.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

from lsmjax.families.absorbed import remove_effects
from lsmjax.families.convergence import (
    FitProgress,
    check_progress,
    newton_step_length,
    row_variances,
)
from lsmjax.families.separation import SeparationConditions, response_bounds
from lsmjax.formulas.design import Design

# The most entries, and columns, of the effects' dummies that a search for separation takes in.
_MAX_DUMMY_ENTRIES = 5_000_000
_MAX_DUMMIES = 1000
# A row's information is kept above this, so that one whose mean has underflowed can be weighted.
_MIN_INFORMATION = 1e-30
# For each link: the mean, and its derivative, as functions of the linear predictor.
_MEAN_AND_SLOPE: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    "log": (np.exp, np.exp),
    "logit": (scipy.special.expit, scipy.stats.logistic.pdf),
    "probit": (scipy.special.ndtr, scipy.stats.norm.pdf),
}


class AbsorbingGlm(NamedTuple):
    """What a library reports of a GLM, with an entry for each fitted row in every array.

    Attributes:
        link: "log" for a Poisson model, or "logit" or "probit" for a binary one.
        matrix: The design's columns that have coefficients, of shape (rows, coefficients).
        response: The response.
        linear_predictor: The fitted linear predictor, with the effects and any offset.
        weights: The prior weights.
        effects: For each absorbed effect, by name, the code of its level.
    """

    link: str
    matrix: np.ndarray
    response: np.ndarray
    linear_predictor: np.ndarray
    weights: np.ndarray
    effects: Mapping[str, np.ndarray]

    @property
    def is_binary(self) -> bool:
        """Whether the mean is a probability."""
        return self.link != "log"

    def take(self, rows: np.ndarray) -> "AbsorbingGlm":
        """Keep the rows at these positions."""
        return AbsorbingGlm(
            self.link,
            self.matrix[rows],
            self.response[rows],
            self.linear_predictor[rows],
            self.weights[rows],
            {name: codes[rows] for name, codes in self.effects.items()},
        )


def check_absorbing_glm(name: str, design: Design, fit: AbsorbingGlm, refit: str) -> None:
    """Warn if the fit is separated, or stopped short of its maximum.

    Args:
        name: What messages call the model.
        design: The fit's design.
        fit: What the library reports.
        refit: The advice on how to get further.
    """
    rows = _informative_rows(fit)
    if not len(rows):
        rows = np.arange(design.rows.count)
    informative = fit.take(rows)
    progress = _measure_progress(informative)
    variance = np.zeros(design.rows.count)
    variance[rows] = progress.variance

    def conditions() -> SeparationConditions:
        matrix = np.column_stack([informative.matrix, *_effect_columns(informative)])
        bounds = response_bounds(matrix, informative.response, is_binary=fit.is_binary)
        return bounds._replace(data_rows=rows)

    check_progress(name, design, progress._replace(variance=variance), conditions, refit)


def _informative_rows(fit: AbsorbingGlm) -> np.ndarray:
    """Return the positions of the rows that bear on the reported coefficients.

    If all the responses in a level of an effect are 0, or all are 1 in a binary model, then that
    level's effect is infinite. That is usual, and does no harm: its rows just drop out.
    """
    rows = np.flatnonzero(fit.weights > 0)
    while True:
        count_before = len(rows)
        for codes in fit.effects.values():
            _, level = np.unique(codes[rows], return_inverse=True)
            has_success = np.bincount(level, fit.response[rows] != 0) > 0
            has_failure = np.bincount(level, fit.response[rows] != 1) > 0
            is_informative = has_success & (has_failure | (not fit.is_binary))
            rows = rows[is_informative[level]]
        if len(rows) == count_before:
            return rows


def _measure_progress(fit: AbsorbingGlm) -> FitProgress:
    """Measure the next Newton step of the coefficients, with the effects profiled out."""
    mean_of, slope_of = _MEAN_AND_SLOPE[fit.link]
    mean = mean_of(fit.linear_predictor)
    slope = slope_of(fit.linear_predictor)
    # Both binary links are symmetric, and 1 - mean would round to 0.
    variance = mean * mean_of(-fit.linear_predictor) if fit.is_binary else mean
    slope_by_variance = np.divide(slope, variance, out=np.ones_like(slope), where=variance > 0)
    row_scores = fit.weights * (fit.response - mean) * slope_by_variance
    information = np.maximum(fit.weights * slope * slope_by_variance, _MIN_INFORMATION)

    # Columns of unit length in the information's metric keep the inverse accurate.
    within = remove_effects(fit.effects, fit.matrix, information)
    lengths = np.sqrt(information @ within**2)
    within = within / np.where(lengths > 0, lengths, 1)
    vcov = np.linalg.pinv(within.T @ (information[:, None] * within), hermitian=True)
    row_variance = row_variances(within, vcov)
    for codes in fit.effects.values():
        _, level = np.unique(codes, return_inverse=True)
        row_variance += 1 / np.bincount(level, information)[level]
    # Overdispersion, as of trade flows in dollars or of large weights, widens the true SEs.
    pearson_terms = row_scores**2 / information
    dispersion = max(1.0, float(np.median(pearson_terms)))
    distance = newton_step_length(row_scores @ within, vcov) / np.sqrt(dispersion)
    return FitProgress(distance, row_variance * dispersion)


def _effect_columns(fit: AbsorbingGlm) -> list[np.ndarray]:
    """Return the effects' dummies, with a constant in place of those that have too many levels.

    Any separation that is found with fewer columns is real, but some may then be missed.
    """
    row_count = len(fit.response)
    columns = []
    for codes in fit.effects.values():
        levels = np.unique(codes)
        if len(levels) <= min(_MAX_DUMMIES, _MAX_DUMMY_ENTRIES / row_count):
            columns.append(1.0 * (codes[:, None] == levels))
        else:
            columns.append(np.ones((row_count, 1)))
    return columns
