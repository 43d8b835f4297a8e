"""A least-squares or GLM fit at its solution, as both its refits and its influences need it."""

import dataclasses
from typing import Self

import numpy as np

from lsmjax.engine.devices import outside_traces
from lsmjax.engine.precision import float64
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.uncertainty.regression import Equations, Regression, Working, whitening


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    """Each row's part in a fit.

    Attributes:
        linear: The linear predictors, offsets included.
        root: R, with R R' a generalized inverse of the expected information.
        dispersion: Pearson's estimate.
    """

    equations: Equations
    coef: np.ndarray
    matrix: np.ndarray
    linear: np.ndarray
    weights: np.ndarray
    frequency: np.ndarray
    working: Working
    root: np.ndarray
    dispersion: float

    @classmethod
    def of(cls, model: Model, coef: np.ndarray, regression: Regression) -> Self:
        """That of a model with one linear predictor."""
        rows, predictor, ones = model.rows, model.predictor, np.ones(model.rows.count)
        assert isinstance(predictor, LinearPredictor)
        matrix = np.asarray(predictor.terms.matrix(rows.columns, rows.count))
        linear = matrix @ coef + (0 if rows.offset is None else rows.offset)
        weights, frequency = (ones if a is None else a for a in (rows.weights, rows.frequency))
        equations = Equations(regression.response, model.link, regression.power, regression.alpha)
        with outside_traces(), float64(), np.errstate(all="ignore"):
            working = equations(linear, weights)
        score, information = np.asarray(working.score), np.asarray(working.information)
        rank = len(coef) - (0 if model.null_space is None else model.null_space.nullity)
        pearson = score**2 @ (1 / np.where(information > 0, information, np.inf))
        dispersion = float(pearson / max(frequency.sum() - rank, 1))
        root = whitening(matrix, information, rank)
        return cls(equations, coef, matrix, linear, weights, frequency, working, root, dispersion)

    @property
    def influence(self) -> np.ndarray:
        """Each row's part in the error of the coefficients, of shape (rows, coefficients)."""
        return np.asarray(self.matrix @ self.root * self.working.score[:, None] @ self.root.T)
