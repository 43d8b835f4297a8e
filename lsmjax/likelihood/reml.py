"""The REML log-likelihood and the coefficients' covariance, for NumPy and JAX alike.

Both are functions of `psi`: standardized variance parameters in which the covariance of the
observations is linear. A model's own parameters `phi` map to them.
"""

import abc
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from lsmjax.engine.arrays import Array, Numbers, namespace, pytree
from lsmjax.engine.buckets import bucket, pad, pad_edge
from lsmjax.engine.operations import gather
from lsmjax.likelihood.curvature import RADIUS
from lsmjax.likelihood.factoring import all_definite, inverted

# Larger groups are not padded: their arithmetic costs more than a compilation.
SMALL_GROUP = 8


@pytree
class Patterns(abc.ABC):
    """Independent groups of m values, where groups with one pattern share a covariance.

    Attributes:
        counts: How many groups have each pattern.
        rows: The design and, last, the response, of shape (groups, m, columns). Any rows with
            the same cross-products within each pattern serve as well as the data's own.
        pattern: The pattern of each entry of `rows`.
    """

    counts: Array
    rows: Array
    pattern: Array

    @abc.abstractmethod
    def covariances(self, psi: Array) -> Array:
        """The covariance of each pattern, of shape (..., patterns, m, m)."""

    @abc.abstractmethod
    def _with_room(self, patterns: int, parameters: int) -> Self:
        """Extend the arrays behind `covariances`."""

    def weighted_products(self, inverses: Array) -> Array:
        """The rows' cross-products under weights of shape (..., patterns, m, m)."""
        (groups, size, columns), leading = self.rows.shape, inverses.shape[:-3]
        # With the leading axes inside each group's matrix, NumPy makes one small product a group.
        stacked = inverses.reshape(-1, *inverses.shape[-3:]).transpose(1, 2, 0, 3)
        weighted = gather(stacked.reshape(len(stacked), -1, size), self.pattern, axis=0) @ self.rows
        products = self.rows.reshape(-1, columns).T @ weighted.reshape(groups * size, -1)
        return products.reshape(columns, -1, columns).swapaxes(0, 1).reshape(*leading, columns, -1)

    def padded(self, columns: int, parameters: int) -> Self:
        """The same likelihood in bucketed shapes. The response stays the last column."""
        groups, size, _ = self.rows.shape
        patterns = len(self.counts)
        if size <= SMALL_GROUP:
            groups, patterns = bucket(groups, 256), bucket(patterns, 64)
        rows = pad(self.rows[..., :-1], groups, size, columns - 1)
        return dataclasses.replace(
            self._with_room(patterns, parameters),
            counts=pad(self.counts, patterns),
            rows=np.concatenate([rows, pad(self.rows[..., -1:], groups)], axis=2),
            pattern=pad(self.pattern, groups),
        )


@pytree
class SumPatterns(Patterns):
    """Covariances that are weighted sums of `basis`, of shape (patterns, parameters, m, m)."""

    basis: Array

    def covariances(self, psi: Array) -> Array:
        return namespace(self, psi).tensordot(psi, self.basis, axes=(-1, 1))

    def _with_room(self, patterns: int, parameters: int) -> Self:
        basis = pad(pad_edge(self.basis, patterns), patterns, parameters)
        return dataclasses.replace(self, basis=basis)


@pytree
class VisitPatterns(Patterns):
    """Covariances picked from `psi` by `entries`, of shape (patterns, m, m); -1 marks no visit."""

    entries: Array

    def covariances(self, psi: Array) -> Array:
        unit = np.eye(self.entries.shape[1], dtype=psi.dtype)
        return namespace(self, psi).where(self.entries < 0, unit, gather(psi, self.entries))

    def _with_room(self, patterns: int, parameters: int) -> Self:
        return dataclasses.replace(self, entries=pad_edge(self.entries, patterns))


class Profile(NamedTuple):
    """The model at given variance parameters, with the coefficients at their GLS estimate.

    Attributes:
        addends: log det V, log det X' V^-1 X, and the residuals' r' V^-1 r. Half their sum is the
            negative REML log-likelihood, up to a constant; ML leaves out the second.
        shift: The GLS estimate less the OLS estimate.
        vcov: Its covariance, (X' V^-1 X)^-1.
    """

    addends: Array
    shift: Array
    vcov: Array

    def loss(self, reml: bool) -> Array:
        """The negative log-likelihood, up to a constant."""
        return self.addends @ np.array([0.5, 0.5 * reml, 0.5])


@pytree
class Likelihood:
    """Data reduced to what the likelihood needs: an `Analytic` function of `psi`.

    Attributes:
        patterns: The groups, in a few classes of size.
        to_coef: From the standardized design's coefficients to the model's. A column of zeros
            is padding.
    """

    patterns: tuple[Patterns, ...]
    to_coef: Array

    def __call__(self, psi: Array) -> Profile:
        return self.profile(*self.sums(psi))

    def sums(self, psi: Array) -> tuple[Array, Array]:
        """log det V, and the cross-products of the design and the response under V^-1."""
        xp = namespace(self, psi)
        log_det: Numbers = 0
        products: Numbers = 0
        for own in self.patterns:
            log_dets, inverses = inverted(own.covariances(psi))
            log_det += log_dets @ own.counts
            products += own.weighted_products(inverses)
        return xp.asarray(log_det), xp.asarray(products)

    def profile(self, log_det: Array, products: Array) -> Profile:
        """The profile, from those sums."""
        xp, crossed = namespace(products), products[..., :-1, -1]
        precision = products[..., :-1, :-1] + xp.diag(~self.to_coef.any(axis=0))
        log_precision, vcov = inverted(precision)
        shift = (vcov * crossed[..., None, :]).sum(axis=-1)
        squares = products[..., -1, -1] - (shift * crossed).sum(axis=-1)
        addends = xp.stack([log_det, log_precision, squares], axis=-1)
        return Profile(addends, shift @ self.to_coef.T, self.to_coef @ vcov @ self.to_coef.T)

    def admits(self, psi: Array) -> Array:
        """Whether every group's covariance is positive definite."""
        definite = [all_definite(own.covariances(psi)) for own in self.patterns]
        return namespace(definite).stack(definite).all()

    def radii(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Steps that stay well short of making any covariance singular."""
        fastest, order = np.zeros(len(directions)), self.to_coef.shape[1]
        for own, change in self._changes(x, directions):
            fastest = np.maximum(fastest, np.abs(np.linalg.eigvalsh(change)).max(axis=(1, 2)))
            order = max(order, own.rows.shape[1])
        # Each eigenvalue turns a complex determinant, which must not go half way round.
        return min(RADIUS, 2.5 / order) / np.where(fastest > 0, fastest, 1)

    def overlaps(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Inner products of the relative changes in the covariances."""
        flat = (change.reshape(len(directions), -1) for _, change in self._changes(x, directions))
        return np.sum([change @ change.T for change in flat], axis=0)

    def _changes(self, x: np.ndarray, directions: np.ndarray) -> Iterator[tuple[Patterns, Array]]:
        """The change in each covariance along each direction, relative to that covariance."""
        for own in self.patterns:
            whiten = np.linalg.inv(np.linalg.cholesky(own.covariances(x)))
            yield own, whiten @ (own.covariances(directions) - own.covariances(0 * x)) @ whiten.mT

    @property
    def work(self) -> int:
        """About how many floats one evaluation, or one derivative of it, holds at once."""
        total = 4 * len(self.to_coef) ** 2
        for own in self.patterns:
            groups, size, columns = own.rows.shape
            total += size * (8 * len(own.counts) * size + 2 * groups * (size + columns))
        return total

    def padded(self, length: int) -> "Likelihood":
        """The same function in bucketed shapes, of `length` parameters."""
        # From 16 up, BLAS solves in threads, which is many times slower on a busy machine.
        width = bucket(len(self.to_coef), 12)
        patterns = tuple(own.padded(width + 1, length) for own in self.patterns)
        return Likelihood(patterns, pad(self.to_coef, width, width))
