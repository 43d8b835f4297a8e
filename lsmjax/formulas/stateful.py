"""The stateful transforms `center`, `scale`, `poly` and `bs`, for NumPy and JAX alike.

Such a transform learns something from the fitted data, such as a mean or some knots, and must use
the same numbers on new rows. Each class here holds those numbers, and is called with a covariate of
shape (rows,). An adapter copies them from its formula engine, in `Piece.fitted_form`.

Examples:
    >>> centre_age = Standardized(centre=40.0, spread=1.0)
    >>> centre_age(np.array([30.0, 45.0])).tolist()
    [-10.0, 5.0]
    >>> Spline(knots=(0.0, 0.0, 1.0, 1.0), degree=1, intercept=True)(np.array([0.25])).tolist()
    [[0.75, 0.25]]
"""

import dataclasses

import numpy as np

from lsmjax.engine.arrays import Array, Numbers, namespace
from lsmjax.formulas.splines import b_spline_basis


@dataclasses.dataclass(frozen=True)
class Standardized:
    """The transform `(x - centre) / spread`, which serves both `center` and `scale`.

    Attributes:
        centre: The fitted mean, or 0 for no centring.
        spread: The fitted standard deviation, or 1 for no scaling.
    """

    centre: float
    spread: float

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) / self.spread


@dataclasses.dataclass(frozen=True)
class Powers:
    """The columns x, x^2, ..., x^degree of a raw polynomial.

    Attributes:
        degree: The highest power.
    """

    degree: int

    def __call__(self, x: Array) -> Array:
        return namespace(x).stack([x**power for power in range(1, self.degree + 1)], axis=1)


@dataclasses.dataclass(frozen=True)
class Orthogonal:
    """The polynomials of degree 1, 2, ... that are orthonormal over the fitted rows.

    They follow from the three-term recurrence with P[0] = 1 and

        P[k + 1] = (x - centres[k]) P[k] - (norms[k] / norms[k - 1]) P[k - 1],

    whose last term is absent for k = 0. The columns are P[k] / sqrt(norms[k]), from k = 1.

    Attributes:
        centres: The recurrence's centres, one for each column.
        norms: The squared norm of each P[k] over the fitted rows, from k = 0.
    """

    centres: tuple[float, ...]
    norms: tuple[float, ...]

    def __call__(self, x: Array) -> Array:
        previous: Numbers = 0.0
        current: Numbers = 1.0
        columns = []
        for k, centre in enumerate(self.centres):
            norm_ratio = self.norms[k] / self.norms[k - 1] if k else 0.0
            following = (x - centre) * current - norm_ratio * previous
            columns.append(following / self.norms[k + 1] ** 0.5)
            previous = current
            current = following
        return namespace(x).stack(columns, axis=1)


@dataclasses.dataclass(frozen=True)
class Spline:
    """The columns of a B-spline basis, as `bs` gives them.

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
        basis = b_spline_basis(x, np.array(self.knots), self.degree, self.outside)
        if self.intercept:
            return basis
        return basis[:, 1:]
