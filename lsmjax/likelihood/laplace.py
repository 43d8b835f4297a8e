"""The Laplace approximation to a likelihood with normal random effects, and its gradient.

Each linear predictor is X b + Z L u + offset, where u holds standard normal effects, and L L' is
the covariance of one group's effects. With the *loss* as the negative log-likelihood of the rows,
let

    h(u) = loss(u) + |u|^2 / 2.

Its minimum is at the *mode*, where its Hessian is H. The marginal loss is about h + log det(H) / 2
(Kristensen and others, 2016). The parameters are the coefficients b, and then the entries of L.

The rows' derivatives are automatic. What is written here is only the chain rule through the linear
predictors, since JAX has no sparse Cholesky factorisation to differentiate.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.likelihood.row_derivatives import (
    RowData,
    RowDerivatives,
    RowLikelihood,
    second_derivatives,
    third_derivatives,
)
from lsmjax.likelihood.sparse_effects import EffectLayout, FactoredHessian

# The search for the mode ends when a Newton step would gain less log density than this.
_MODE_TOLERANCE = 1e-14
# Below this gain, rounding may hide a step's benefit, and Newton's steps are taken on trust.
_TRUSTED_GAIN = 1e-6
_MOST_MODE_STEPS = 100
_MOST_HALVINGS = 30


class FixedPart(NamedTuple):
    """The fixed effects of one linear predictor.

    Attributes:
        matrix: The design X, of shape (rows, coefficients).
        positions: Where its coefficients lie among the parameters. Predictors may share some.
        offset: What is added to each row.
    """

    matrix: np.ndarray
    positions: slice
    offset: np.ndarray | float = 0.0


class RandomPart(NamedTuple):
    """All the random terms side by side. Each *effect column* has one effect for each group.

    Attributes:
        design: Z, of shape (rows, effect columns).
        codes: For each effect column, each row's group.
        predictor: For each effect column, the position of the linear predictor that it enters.
        is_free: A mask of the entries of L that are parameters: each term's lower triangle.
    """

    design: np.ndarray
    codes: Sequence[np.ndarray]
    predictor: np.ndarray
    is_free: np.ndarray

    def factor(self, entries: np.ndarray) -> np.ndarray:
        """Return the block-diagonal matrix L that has these free entries."""
        factor = np.zeros(self.is_free.shape)
        factor[self.is_free] = entries
        return factor


@dataclasses.dataclass(frozen=True, eq=False)
class FixedEffectsLoss:
    """The loss of a model without random effects, as a function of its coefficients.

    Attributes:
        likelihood: Each row's log-likelihood, from its linear predictors.
        data: The response, and whatever else that reads.
        parts: The fixed effects of each linear predictor.
    """

    likelihood: RowLikelihood
    data: RowData
    parts: Sequence[FixedPart]

    @property
    def coefficient_count(self) -> int:
        """The number of coefficients in all the predictors."""
        return max(part.positions.stop for part in self.parts)

    def predictors(self, parameters: np.ndarray) -> np.ndarray:
        """Return X b + offset for each linear predictor, of shape (predictors, rows)."""
        return np.array(
            [part.matrix @ parameters[part.positions] + part.offset for part in self.parts]
        )

    def row_derivatives(self, predictors: np.ndarray) -> RowDerivatives:
        """Return the loss, and each row's derivatives in all the linear predictors."""
        return second_derivatives(self.likelihood, predictors, self.data, range(len(self.parts)))

    def pull_back(self, by_row: np.ndarray) -> np.ndarray:
        """Turn slopes of shape (rows, predictors, ...) into those in the coefficients."""
        slopes = np.zeros((self.coefficient_count, *by_row.shape[2:]))
        for place, part in enumerate(self.parts):
            slopes[part.positions] += part.matrix.T @ by_row[:, place]
        return slopes

    def push_forward(self, by_row: np.ndarray) -> np.ndarray:
        """Turn slopes of shape (rows, any, predictors) into (rows, any, coefficients)."""
        product = np.zeros((*by_row.shape[:2], self.coefficient_count))
        for place, part in enumerate(self.parts):
            product[:, :, part.positions] += by_row[:, :, place, None] * part.matrix[:, None, :]
        return product

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient."""
        derivatives = self.row_derivatives(self.predictors(parameters))
        return derivatives.loss, self.pull_back(derivatives.gradient)

    def curvature(self, parameters: np.ndarray) -> np.ndarray:
        """Return the exact Hessian of the loss."""
        hessians = self.row_derivatives(self.predictors(parameters)).hessian
        return self.pull_back(self.push_forward(hessians))


class _Mode(NamedTuple):
    """The minimum of h over the effects.

    Attributes:
        effects: The effects u.
        predictors: The linear predictors there, of shape (predictors, rows).
        loadings: Z L, of shape (rows, effect columns).
        value: h there.
        slope: Its gradient, which is all but zero.
        hessian: H.
        row_weights: Each row's second derivatives in the predictors that have random effects.
    """

    effects: np.ndarray
    predictors: np.ndarray
    loadings: np.ndarray
    value: float
    slope: np.ndarray
    hessian: FactoredHessian
    row_weights: np.ndarray


class LaplaceLoss:
    """The marginal loss of a mixed model, as a function of its coefficients and the entries of L.

    It remembers the best mode so far, from which the next search starts.
    """

    def __init__(self, fixed: FixedEffectsLoss, random: RandomPart, reml: bool = False) -> None:
        """Prepare the loss. `reml` integrates out the first predictor's coefficients too.

        That is valid for a linear normal model, whose random effects are all in that predictor.
        """
        self.fixed = fixed
        self.random = random
        self.reml = reml
        self.layout = EffectLayout(random.codes, len(random.design))
        # These are the predictors with random effects, and each effect column's place among them.
        self._chosen = sorted({*random.predictor.tolist(), *([0] if reml else [])})
        self._places = np.searchsorted(self._chosen, random.predictor)
        self._enters = np.eye(len(self._chosen))[self._places]
        self._start = np.zeros(self.layout.count)
        self._least_value = np.inf

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the marginal loss and its gradient. The loss is infinite if there is no mode."""
        mode = self._find_mode(parameters)
        if mode is None:
            return np.inf, np.zeros(len(parameters))
        value = mode.value + mode.hessian.log_determinant / 2
        loadings = mode.loadings
        indices = self.layout.indices

        # d log det(H) = tr(S dH), with S = H^-1. H moves with the loadings and the rows' weights.
        inverse = mode.hessian.inverse_by_row()
        weights = self._between_columns(mode.row_weights)
        by_loading = np.einsum("iab,iab,ib->ia", inverse, weights, loadings)
        scaled_inverse = inverse * loadings[:, :, None] * loadings[:, None, :]
        variances = self._enters.T @ scaled_inverse @ self._enters
        if self.reml:
            penalty, leverages, penalty_by_loading = self._reml_penalty(mode)
            value += penalty
            variances = variances + leverages[:, None, None]
            by_loading += penalty_by_loading
        fixed = self.fixed
        derivatives, trace_slopes = third_derivatives(
            fixed.likelihood, mode.predictors, fixed.data, self._chosen, variances
        )

        # The mode moves with the parameters too, by the implicit function theorem.
        by_effect = self.layout.total(loadings * trace_slopes[:, self.random.predictor])
        adjoint = mode.hessian.solve(by_effect + mode.slope)[indices]
        adjoint_shift = (loadings * adjoint) @ self._enters
        by_predictor = derivatives.gradient + trace_slopes
        by_predictor -= np.einsum("ikr,ir->ik", derivatives.hessian, adjoint_shift)
        by_loading += by_predictor[:, self.random.predictor] * mode.effects[indices]
        by_loading -= derivatives.gradient[:, self.random.predictor] * adjoint

        if value < self._least_value:
            self._least_value = value
            self._start = mode.effects
        by_factor = (self.random.design.T @ by_loading)[self.random.is_free]
        return value, np.append(fixed.pull_back(by_predictor), by_factor)

    def coefficient_information(self, parameters: np.ndarray) -> np.ndarray:
        """Return the information on the coefficients in h, with the effects profiled out.

        That is the Schur complement X' W X - C' H^-1 C, where W holds the rows' second derivatives
        and C = (Z L)' W X. It leaves out log det(H). In a linear normal model, its block for the
        first predictor is X' V^-1 X.
        """
        mode = self._find_mode(parameters)
        assert mode is not None
        weighted = self.fixed.push_forward(self.fixed.row_derivatives(mode.predictors).hessian)
        cross = self.layout.total(mode.loadings[:, :, None] * weighted[:, self.random.predictor])
        return self.fixed.pull_back(weighted) - cross.T @ mode.hessian.solve(cross)

    def _reml_penalty(self, mode: _Mode) -> tuple[float, np.ndarray, np.ndarray]:
        """Return log det(X' V^-1 X) / 2, and what it adds to the gradient.

        Returns:
            The penalty; twice its slope in each row's weight; and its slopes in the loadings.
        """
        design = self.fixed.parts[0].matrix
        weights = mode.row_weights[:, 0]
        cross = self.layout.total(mode.loadings[:, :, None] * (weights * design)[:, None, :])
        regression = mode.hessian.solve(cross)[self.layout.indices]
        residual_design = design - np.einsum("ia,iap->ip", mode.loadings, regression)
        information = (weights * design).T @ residual_design
        solved = np.linalg.solve(information, residual_design.T).T
        leverages = (solved * residual_design).sum(axis=1)
        by_loading = -weights * np.einsum("ip,iap->ia", solved, regression)
        return float(np.linalg.slogdet(information)[1]) / 2, leverages, by_loading

    def _between_columns(self, row_weights: np.ndarray) -> np.ndarray:
        """Spread each row's second derivatives from pairs of predictors to pairs of columns."""
        return row_weights[:, self._places[:, None], self._places]

    def _find_mode(self, parameters: np.ndarray) -> _Mode | None:
        """Minimize h by Newton's method, halving any step that does not lower it."""
        fixed_predictors = self.fixed.predictors(parameters)
        factor = self.random.factor(parameters[self.fixed.coefficient_count :])
        loadings = self.random.design @ factor

        def at(effects: np.ndarray) -> tuple[float, np.ndarray, RowDerivatives]:
            predictors = fixed_predictors.copy()
            predictors[self._chosen] += ((loadings * effects[self.layout.indices]) @ self._enters).T
            rows = second_derivatives(
                self.fixed.likelihood, predictors, self.fixed.data, self._chosen
            )
            is_finite = np.isfinite(rows.loss) and np.isfinite(rows.hessian).all()
            return (rows.loss + effects @ effects / 2 if is_finite else np.inf), predictors, rows

        effects = self._start
        value, predictors, rows = at(effects)
        if value == np.inf:
            effects = np.zeros_like(effects)
            value, predictors, rows = at(effects)
        last_gain = np.inf
        for _ in range(_MOST_MODE_STEPS if value < np.inf else 0):
            slope = self.layout.total(loadings * rows.gradient[:, self._places]) + effects
            hessian, is_exact = self._factor_hessian(loadings, rows.hessian)
            if hessian is None:
                return None
            step = -hessian.solve(slope)
            gain = -slope @ step / 2
            is_at_rounding_level = gain < _TRUSTED_GAIN and gain > last_gain / 2 and is_exact
            if gain < _MODE_TOLERANCE or is_at_rounding_level:
                mode = _Mode(effects, predictors, loadings, value, slope, hessian, rows.hessian)
                return mode if is_exact else None
            last_gain = gain
            for _ in range(_MOST_HALVINGS):
                new_value, predictors, rows = at(effects + step)
                if new_value < value or (gain < _TRUSTED_GAIN and new_value < np.inf):
                    break
                step /= 2
            else:
                return None
            effects = effects + step
            value = new_value
        return None

    def _factor_hessian(
        self, loadings: np.ndarray, row_weights: np.ndarray
    ) -> tuple[FactoredHessian | None, bool]:
        """Factor H or, if that is not positive definite, H without the rows' negative curvature.

        Returns:
            The factorisation, or None if rounding spoils both. Then whether it is that of H itself.
        """
        products = loadings[:, :, None] * loadings[:, None, :]
        for is_exact in (True, False):
            if not is_exact:
                values, vectors = np.linalg.eigh(row_weights)
                row_weights = (vectors * values.clip(0)[:, None, :]) @ vectors.mT
            try:
                row_hessians = products * self._between_columns(row_weights)
                return FactoredHessian(self.layout, row_hessians), is_exact
            except np.linalg.LinAlgError:
                continue
        return None, False
