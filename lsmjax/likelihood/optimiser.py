"""Maximizing the likelihood over the parameters of a covariance function."""

from typing import NamedTuple

import numpy as np

from lsmjax.likelihood.derivatives import Expansion
from lsmjax.likelihood.information import inverse_root
from lsmjax.likelihood.reml import Likelihood
from lsmjax.likelihood.repeated_derivatives import VisitSurface
from lsmjax.likelihood.structure_derivatives import ToPsi

_MOST_STEPS = 200
_MOST_HALVINGS = 40
# Squared distances from the optimum, in standard errors: where to stop, what will do if rounding
# allows no further step, and where Newton's method no longer needs Fisher scoring beside it.
_REACHED, _CLOSE, _NEAR = 1e-16, 1e-8, 1.0


class Point(NamedTuple):
    """The likelihood at `phi`. `observed_root` is the `inverse_root` of its information."""

    phi: np.ndarray
    psi: np.ndarray
    directions: np.ndarray
    surface: VisitSurface
    expansion: Expansion
    observed_root: np.ndarray | None

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of the loss in `phi`."""
        return self.directions @ self.expansion.gradient


class Optimizer(NamedTuple):
    """Fisher scoring and Newton's method. Neither depends on the parameters' units."""

    likelihood: Likelihood
    to_psi: ToPsi
    reml: bool

    def loss(self, phi: np.ndarray) -> float:
        """The negative log-likelihood; infinite unless every covariance is positive definite."""
        psi = self.to_psi(phi)
        if not (np.isfinite(psi).all() and self.likelihood.admits(psi)):
            return np.inf
        try:
            loss = float(self.likelihood(psi).loss(self.reml))
        except np.linalg.LinAlgError:
            return np.inf
        return loss if np.isfinite(loss) else np.inf

    def visit(self, phi: np.ndarray) -> Point | None:
        """The point at a `phi` whose loss is finite, unless its derivatives are not."""
        psi, directions = np.asarray(self.to_psi(phi)), np.asarray(self.to_psi.directions(phi))
        if not np.isfinite(directions).all():
            return None
        try:
            surface = VisitSurface(self.likelihood, psi, directions, self.reml)
        except np.linalg.LinAlgError:
            return None
        expansion, bends = surface.observed(), self.to_psi.bends(phi)
        hessian = expansion.hessian + (0 if bends is None else bends.of_sum(expansion.gradient))
        return Point(phi, psi, directions, surface, expansion, inverse_root(hessian))

    def climb(self, point: Point) -> tuple[Point, bool]:
        """The highest point reached, and whether it is a maximum."""
        previous = np.inf
        for _ in range(_MOST_STEPS):
            roots = [root := point.observed_root]
            distance = np.inf if root is None else float(((root @ point.gradient) ** 2).sum())
            if distance < _REACHED or previous / 2 < distance < _CLOSE:
                return point, True
            if distance > _NEAR:
                roots.append(inverse_root(point.surface.expected(self.reml)))
            steps = (root.T @ (root @ point.gradient) for root in roots if root is not None)
            found = [trial for step in steps if (trial := self._search(point, step))]
            better = self.visit(min(found, key=lambda trial: trial[0])[1]) if found else None
            if better is None:
                return point, distance < _CLOSE
            point, previous = better, distance
        return point, False

    def _search(self, point: Point, step: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The loss and `phi` at the longest part of a step that gains enough."""
        loss, promised = point.expansion.loss, float(step @ point.gradient)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            phi = point.phi - length * step
            # So near the optimum, a gain is lost in the rounding of the loss.
            limit = np.inf if promised < _CLOSE else loss - 0.1 * length * promised
            if (found := self.loss(phi)) < limit:
                return found, phi
        return None
