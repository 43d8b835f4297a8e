"""The built-in covariances of the visits, in the parameters that SAS gives them.

Each is a function of `phi`, which is NumPy's or JAX's, real or complex, with any leading axes.
"""

import abc
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from lsmjax.engine.arrays import Array, namespace

# The fit starts from whichever of these has the highest likelihood.
_CORRELATIONS = (0.3, -0.1, 0.7, 0.95)


class Structure(Protocol):
    """A family of covariances of the visits. Kernels are cached on its hash."""

    @property
    def names(self) -> Sequence[str]:
        """The name of each parameter."""

    def __call__(self, phi: Array) -> Array:
        """The covariance, as a JAX function."""

    def start(self, variances: np.ndarray) -> np.ndarray:
        """Starting values, given the variance of the OLS residuals at each visit."""


class BuiltIn(abc.ABC):
    """A structure that NumPy can differentiate, at complex points."""

    #: Whether SAS's parameters enter linearly, so that no second derivative counts.
    linear: ClassVar[bool] = False
    #: Whether the order of the visits matters.
    ordered: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def names(self) -> Sequence[str]:
        """The name of each parameter."""

    @abc.abstractmethod
    def entries(self, phi: Array) -> Array:
        """The covariances that subjects' matrices are picked from."""

    @abc.abstractmethod
    def starts(self, variances: np.ndarray) -> Iterator[np.ndarray]:
        """Candidate starting values, given the variance of the OLS residuals at each visit."""

    def scales(self, phi: np.ndarray) -> np.ndarray:
        """For each parameter, a distance within which the entries are smooth."""
        return np.abs(phi)


@dataclasses.dataclass(frozen=True)
class Named(BuiltIn):
    """A covariance of all the visits. Equal numbers of them share kernels, whatever the labels."""

    size: int
    labels: tuple[str, ...] = dataclasses.field(compare=False)

    @abc.abstractmethod
    def __call__(self, phi: Array) -> Array:
        """The matrix."""

    def entries(self, phi: Array) -> Array:
        rows, columns = np.tril_indices(self.size)
        return self(phi)[..., rows, columns]

    @property
    def lags(self) -> np.ndarray:
        """How many visits apart each two are."""
        return np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))


class Unstructured(Named):
    """`phi` is the lower triangle of the covariance, row by row."""

    linear, ordered = True, False

    @property
    def names(self) -> list[str]:
        labels = self.labels
        return [
            f"var({labels[i]})" if i == j else f"cov({labels[j]}, {labels[i]})"
            for i, j in zip(*np.tril_indices(self.size), strict=True)
        ]

    def __call__(self, phi: Array) -> Array:
        visits = np.arange(self.size)
        return phi[..., triangle_position(visits[:, None], visits)]

    def entries(self, phi: Array) -> Array:
        return phi

    def starts(self, variances: np.ndarray) -> Iterator[np.ndarray]:
        yield np.diag(variances)[np.tril_indices(self.size)]


class Diagonal(Named):
    """`phi` is the variance at each visit."""

    linear, ordered = True, False

    @property
    def names(self) -> list[str]:
        return [f"var({label})" for label in self.labels]

    def __call__(self, phi: Array) -> Array:
        return phi[..., None] * (self.lags == 0)

    def starts(self, variances: np.ndarray) -> Iterator[np.ndarray]:
        yield variances


class Toeplitz(Named):
    """`phi` is the variance, and the covariance at each lag."""

    linear = True

    @property
    def names(self) -> list[str]:
        return ["variance", *(f"cov(lag {lag})" for lag in range(1, self.size))]

    def __call__(self, phi: Array) -> Array:
        return phi[..., self.lags]

    def starts(self, variances: np.ndarray) -> Iterator[np.ndarray]:
        return (variances.mean() * r ** np.arange(self.size) for r in _CORRELATIONS)


class Correlated(Named):
    """`phi` is one variance, or that of each visit, and then the correlation's parameters."""

    heterogeneous: ClassVar[bool] = False

    @abc.abstractmethod
    def correlation(self, r: Array) -> Array:
        """The correlation matrix."""

    @property
    def correlation_names(self) -> list[str]:
        return ["correlation"]

    def decaying(self, r: float) -> np.ndarray:
        """The correlation's parameters at which consecutive visits have correlation `r`."""
        return np.full(len(self.correlation_names), r)

    @property
    def names(self) -> list[str]:
        each = [f"var({label})" for label in self.labels]
        return (each if self.heterogeneous else ["variance"]) + self.correlation_names

    def __call__(self, phi: Array) -> Array:
        if not self.heterogeneous:
            return phi[..., :1, None] * self.correlation(phi[..., 1:])
        sd = namespace(phi).sqrt(phi[..., : self.size])
        return sd[..., :, None] * sd[..., None, :] * self.correlation(phi[..., self.size :])

    def starts(self, variances: np.ndarray) -> Iterator[np.ndarray]:
        spread = variances if self.heterogeneous else variances.mean()
        return (np.append(spread, self.decaying(r)) for r in _CORRELATIONS)

    def scales(self, phi: np.ndarray) -> np.ndarray:
        is_variance = np.arange(phi.shape[-1]) < (self.size if self.heterogeneous else 1)
        return np.where(is_variance, phi, 4 / self.size)


class CompoundSymmetry(Correlated):
    """Any two visits have one correlation. SAS's parameters are two components of variance."""

    linear, ordered = True, False

    def correlation(self, r: Array) -> Array:
        return namespace(r).where(self.lags == 0, 1, r[..., None])


class HeterogeneousSymmetry(CompoundSymmetry):
    """The same, with a variance for each visit."""

    linear, heterogeneous = False, True


class Autoregressive(Correlated):
    """The correlation of two visits is the product of those of the steps between them."""

    def correlation(self, r: Array) -> Array:
        xp, visits = namespace(r), np.arange(self.size)
        steps = r[..., None, np.clip(visits - 1, 0, r.shape[-1] - 1)]
        upper = xp.cumprod(xp.where(visits[:, None] < visits, steps, 1), axis=-1)
        return upper * upper.swapaxes(-1, -2)


class HeterogeneousAutoregressive(Autoregressive):
    """The same, with a variance for each visit."""

    heterogeneous = True


class AnteDependence(HeterogeneousAutoregressive):
    """The same, with a correlation for each step."""

    @property
    def correlation_names(self) -> list[str]:
        return [f"corr({one}, {other})" for one, other in itertools.pairwise(self.labels)]


class HeterogeneousToeplitz(Correlated):
    """A variance for each visit, and a correlation for each lag."""

    heterogeneous = True

    @property
    def correlation_names(self) -> list[str]:
        return [f"corr(lag {lag})" for lag in range(1, self.size)]

    def decaying(self, r: float) -> np.ndarray:
        return r ** np.arange(1, self.size)

    def correlation(self, r: Array) -> Array:
        return namespace(r).where(self.lags == 0, 1, r[..., np.maximum(self.lags - 1, 0)])


@dataclasses.dataclass(frozen=True, eq=False)
class Spatial(BuiltIn):
    """`phi` is the variance and the range.

    Attributes:
        distances: Those that occur within a subject, in order from 0.
    """

    distances: np.ndarray

    @property
    def names(self) -> list[str]:
        return ["variance", "range"]

    def entries(self, phi: Array) -> Array:
        xp = namespace(phi)
        distances = self.distances.astype(phi.real.dtype)
        return phi[..., :1] * xp.exp(-distances / phi[..., 1:])

    def starts(self, variances: np.ndarray) -> Iterator[np.ndarray]:
        ranges = np.geomspace(self.distances[1] / 2, 20 * self.distances[-1], 12)
        return (np.array([variances.mean(), range_]) for range_ in ranges)


def triangle_position(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where the entry for two visits lies in a lower triangle, read row by row."""
    late, early = np.maximum(one, other), np.minimum(one, other)
    return np.asarray(late * (late + 1) // 2 + early)


StructureName: TypeAlias = Literal[
    "unstructured", "compound-symmetry", "compound-symmetry-heterogeneous", "ar1",
    "ar1-heterogeneous", "toeplitz", "toeplitz-heterogeneous", "ante-dependence",
    "spatial-exponential", "diagonal",
]  # fmt: skip
SPATIAL: StructureName = "spatial-exponential"
OF_VISITS: dict[StructureName, type[Named]] = {
    "unstructured": Unstructured,
    "compound-symmetry": CompoundSymmetry,
    "compound-symmetry-heterogeneous": HeterogeneousSymmetry,
    "ar1": Autoregressive,
    "ar1-heterogeneous": HeterogeneousAutoregressive,
    "toeplitz": Toeplitz,
    "toeplitz-heterogeneous": HeterogeneousToeplitz,
    "ante-dependence": AnteDependence,
    "diagonal": Diagonal,
}
