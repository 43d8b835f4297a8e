"""A least-squares or GLM fit at its solution, row by row.

Batched bootstrap refits start from here. So does the allowance for random covariates, which needs
each row's influence on the coefficients.
"""

import dataclasses
from typing import Self

import numpy as np

from lsmjax.engine.devices import outside_traces
from lsmjax.engine.precision import float64
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.uncertainty.regression import (
    EstimatingEquations,
    Regression,
    RowDerivatives,
    inverse_information_root,
)


@dataclasses.dataclass(frozen=True, eq=False)
class SolvedRegression:
    """A least-squares or GLM fit, with its estimating equations evaluated at the estimates.

    Attributes:
        equations: The estimating equations, as a function of the linear predictors.
        coef: The estimates, of shape (coefficients,).
        matrix: The design matrix X, of shape (rows, coefficients).
        linear_predictors: Each row's linear predictor, offset included.
        weights: Each row's prior weight, times its frequency.
        frequency: How many observations each row stands for.
        working: Each row's score and information in its linear predictor.
        root: R, of shape (coefficients, rank). R R' is a generalized inverse of the expected
            information X' W X.
        dispersion: Pearson's estimate: the sum of score^2 / information, over the residual df.
    """

    equations: EstimatingEquations
    coef: np.ndarray
    matrix: np.ndarray
    linear_predictors: np.ndarray
    weights: np.ndarray
    frequency: np.ndarray
    working: RowDerivatives
    root: np.ndarray
    dispersion: float

    @classmethod
    def from_model(cls, model: Model, coef: np.ndarray, regression: Regression) -> Self:
        """Evaluate a model's estimating equations at its estimates.

        Args:
            model: A model with one linear predictor.
            coef: Its estimates.
            regression: Its response and variance function.
        """
        rows = model.rows
        predictor = model.predictor
        assert isinstance(predictor, LinearPredictor)
        matrix = np.asarray(predictor.terms.matrix(rows.columns, rows.count))
        if model.parameters.basis is not None:
            matrix = model.parameters.basis.working_functions(matrix)
        offset = 0 if rows.offset is None else rows.offset
        linear_predictors = matrix @ coef + offset
        ones = np.ones(rows.count)
        weights = ones if rows.weights is None else rows.weights
        frequency = ones if rows.frequency is None else rows.frequency

        equations = EstimatingEquations(
            regression.response, model.link, regression.power, regression.alpha
        )
        with outside_traces(), float64(), np.errstate(all="ignore"):
            working = equations(linear_predictors, weights)
        score = np.asarray(working.score)
        information = np.asarray(working.information)

        rank = len(coef)
        if model.null_space is not None:
            rank -= model.null_space.nullity
        pearson_statistic = score**2 @ (1 / np.where(information > 0, information, np.inf))
        return cls(
            equations=equations,
            coef=coef,
            matrix=matrix,
            linear_predictors=linear_predictors,
            weights=weights,
            frequency=frequency,
            working=working,
            root=inverse_information_root(matrix, information, rank),
            dispersion=float(pearson_statistic / max(frequency.sum() - rank, 1)),
        )

    @property
    def influence(self) -> np.ndarray:
        """Each row's part in the error of the coefficients, of shape (rows, coefficients).

        For a row x with score u, that is u R R' x.
        """
        return np.asarray(self.matrix @ self.root * self.working.score[:, None] @ self.root.T)
