"""`center`, `scale`, `poly` and `bs` with their fitted state, for NumPy and JAX alike."""

import dataclasses

import numpy as np

from lsmjax.engine.arrays import Array, Numbers, namespace
from lsmjax.formulas.splines import b_splines


@dataclasses.dataclass(frozen=True)
class Standardized:
    """`(x - centre) / spread`."""

    centre: float
    spread: float

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) / self.spread


@dataclasses.dataclass(frozen=True)
class Powers:
    """The columns x, x^2, ..., x^degree."""

    degree: int

    def __call__(self, x: Array) -> Array:
        return namespace(x).stack([x**power for power in range(1, self.degree + 1)], axis=1)


@dataclasses.dataclass(frozen=True)
class Orthogonal:
    """Orthonormal polynomials, from the centres and squared norms of their recurrence."""

    centres: tuple[float, ...]
    norms: tuple[float, ...]

    def __call__(self, x: Array) -> Array:
        before: Numbers = 0.0
        current: Numbers = 1.0
        columns = []
        for k, centre in enumerate(self.centres):
            ratio = self.norms[k] / self.norms[k - 1] if k else 0.0
            before, current = current, (x - centre) * current - ratio * before
            columns.append(current / self.norms[k + 1] ** 0.5)
        return namespace(x).stack(columns, axis=1)


@dataclasses.dataclass(frozen=True)
class Spline:
    """B-splines.

    Attributes:
        knots: All knots, the boundary ones repeated.
        degree: The polynomial degree.
        intercept: Whether the first basis function is kept.
        outside: Beyond the boundary knots: "clip", "extend" or "zero". Anything else gives NaN.
    """

    knots: tuple[float, ...]
    degree: int
    intercept: bool
    outside: str = "raise"

    def __call__(self, x: Array) -> Array:
        basis = b_splines(x, np.array(self.knots), self.degree, self.outside)
        return basis if self.intercept else basis[:, 1:]
