"""The derivatives of a repeated-measures likelihood, from the traces of Kenward and Roger (1997).

`Surface` finds the same by autodiff, with a pass over the data for each direction. An unstructured
covariance has too many for that, and here all directions share one pass.
"""

import functools
from typing import NamedTuple, cast

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.blocks import block_length, spans
from lsmjax.engine.flow import at_once, fold
from lsmjax.engine.operations import gather
from lsmjax.likelihood.derivatives import Expansion
from lsmjax.likelihood.factoring import inverse_of
from lsmjax.likelihood.reml import Likelihood, VisitPatterns

# The most numbers in an array that has an axis for each of four visits, or visits and columns.
_LARGEST = 2**24


class _Subjects:
    """Subjects of one `VisitPatterns`. D_i is the change in their covariance along direction i.

    Attributes:
        inverse: The inverse K of each pattern's covariance.
        weighted: K times each subject's rows, called A.
    """

    def __init__(self, patterns: VisitPatterns, psi: Array, to_columns: Array) -> None:
        self.xp, self.patterns = namespace(patterns, psi), patterns
        self.inverse = inverse_of(patterns.covariances(psi))
        self.weighted = gather(self.inverse, patterns.pattern, axis=0) @ patterns.rows @ to_columns

    def changes(self, directions: Array, entries: Array) -> Array:
        """D at some entries, for one direction or several."""
        return self.xp.where(entries < 0, 0, gather(directions, entries))

    def sandwiches(self, directions: Array) -> Array:
        """The sum of A' D_i A, for each direction."""

        def along(direction: Array) -> Array:
            return self.around(self.changes(direction, self.patterns.entries))

        return at_once(self.xp, along, directions)

    def around(self, matrices: Array) -> Array:
        """The sum of A' M A, given a matrix M for each pattern."""
        width = self.weighted.shape[-1]
        moved = gather(matrices, self.patterns.pattern, axis=0) @ self.weighted
        return self.weighted.reshape(-1, width).T @ moved.reshape(-1, width)

    def twice(self, one: Array, other: Array) -> Array:
        """For each pattern, the sum of D_i K E_i over two matching sets of directions."""

        def add(total: Array, pair: tuple[Array, Array]) -> Array:
            first, second = (self.changes(own, self.patterns.entries) for own in pair)
            return total + first @ self.inverse @ second

        return fold(self.xp, add, self.xp.zeros_like(self.inverse), (one, other))

    def traces(self, directions: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """The sum of tr(D_i K D_j M), given a symmetric M for each pattern."""
        count, entries = len(directions), self.patterns.entries
        total = np.zeros((count, count))
        for span in spans(len(entries), block_length(len(entries), 4 * count * entries[0].size)):
            changes = self.changes(directions, entries[span])
            left, right = changes @ self.inverse[span], matrices[span] @ changes
            total += left.reshape(count, -1) @ right.reshape(count, -1).T
        return total

    def outer(self, columns: slice) -> np.ndarray:
        """For each pattern, the sum of A A' over some columns."""
        own, size = self.weighted[..., columns], self.inverse[0].size
        places = self.patterns.pattern[:, None].astype(int) * size + np.arange(size)
        sums = np.bincount(places.ravel(), (own @ own.mT).ravel(), self.inverse.size)
        return sums.reshape(self.inverse.shape)


class _Aligned(_Subjects):
    """Subjects whose visits are in the same places. They share D, so the data are summed first."""

    def shared(self, directions: Array) -> Array:
        return self.changes(directions, self.patterns.entries.max(axis=0))

    @functools.cached_property
    def _seen(self) -> Array:
        """K, with zeros for the visits that a pattern lacks."""
        return self.inverse * (self.patterns.entries >= 0)

    @functools.cached_property
    def _products(self) -> Array:
        count, size, width = self.weighted.shape
        flat = self.weighted.reshape(count, -1)
        return (flat.T @ flat).reshape(size, width, size, width)

    def sandwiches(self, directions: Array) -> Array:
        return np.tensordot(self.shared(directions), self._products, ((1, 2), (0, 2)))

    def twice(self, one: Array, other: Array) -> Array:
        paired = np.tensordot(self.shared(one), self.shared(other), (0, 0))
        return np.tensordot(self._seen, paired, ((1, 2), (1, 2))) * (self.patterns.entries >= 0)

    def traces(self, directions: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        changes = self.shared(directions)
        summed = np.tensordot(self._seen, matrices * (self.patterns.entries >= 0), (0, 0))
        halfway = np.tensordot(changes, summed, ((1, 2), (0, 2)))
        return np.tensordot(halfway, changes, ((1, 2), (1, 2)))


def _is_aligned(patterns: VisitPatterns, directions: Array) -> bool:
    """Whether `_Aligned` applies, and is the quicker."""
    _, size, width = patterns.rows.shape
    if namespace(patterns, directions) is not np or size > 2 * len(directions):
        return False
    entries = patterns.entries
    same = (entries < 0) | (entries == entries.max(axis=0))
    return (size * max(size, width)) ** 2 <= _LARGEST and bool(same.all())


class _Information(NamedTuple):
    """Parts of the information. With P = K - K X vcov X' K, these are sums over subjects."""

    plain: np.ndarray  # tr(K D_i K D_j) / 2
    restricted: np.ndarray  # tr(P D_i P D_j) / 2


class VisitSurface:
    """A `Likelihood` of `VisitPatterns` around `psi`, with the methods of `Surface`.

    `vcov`, `slopes` and `bend` are traceable.

    Attributes:
        to_columns: Turns the design into columns whose coefficients have unit covariance, and the
            response into its GLS residual.
    """

    def __init__(self, likelihood: Likelihood, psi: Array, directions: Array, reml: bool) -> None:
        self.reml, self._likelihood, self._psi, self._directions = reml, likelihood, psi, directions
        xp = self._xp = namespace(likelihood, psi, directions)
        _, products = self._sums = likelihood.sums(psi)
        root = xp.linalg.inv(xp.linalg.cholesky(products[:-1, :-1])).T
        shift, last = root @ (products[:-1, -1] @ root), xp.eye(len(products), dtype=psi.dtype)[-1:]
        self.to_columns = xp.concatenate([xp.concatenate([root, -shift[:, None]], axis=1), last])
        self._to_coef, self._shift = likelihood.to_coef @ root, likelihood.to_coef @ shift
        self._subjects = [
            (_Aligned if _is_aligned(own, directions) else _Subjects)(own, psi, self.to_columns)
            for own in cast(tuple[VisitPatterns, ...], likelihood.patterns)
        ]

    @property
    def vcov(self) -> Array:
        """The coefficients' covariance."""
        return self._to_coef @ self._to_coef.T

    def slopes(self, directions: Array | None = None) -> Array:
        """The derivatives of `vcov`, along the surface's directions or others."""
        found = self._own_sandwiches if directions is None else self._sandwiches(directions)
        return self._to_coef @ found[:, :-1, :-1] @ self._to_coef.T

    def bend(self, weights: Array) -> Array:
        """The sum of the second derivatives of `vcov`, with a matrix of weights."""
        xp, directions, p = self._xp, self._directions, self._own_sandwiches[:, :-1, :-1]
        q = sum(own.around(own.twice(directions, weights @ directions)) for own in self._subjects)
        half = (p @ xp.tensordot(weights, p, 1)).sum(axis=0) - xp.asarray(q)[:-1, :-1]
        return self._to_coef @ (half + half.T) @ self._to_coef.T

    def observed(self) -> Expansion:
        """The expansion of the negative log-likelihood."""
        directions, crossed = np.asarray(self._directions), self._own_sandwiches[:, :-1, -1]
        gradient = np.zeros(len(self._psi) + 1)
        hessian = -crossed @ crossed.T - self.expected(self.reml)
        for own, fitted in zip(self._subjects, self._fitted, strict=True):
            squares = own.outer(np.s_[-1:])
            excess = own.patterns.counts[:, None, None] * own.inverse - self.reml * fitted - squares
            gradient += np.bincount(own.patterns.entries.ravel() + 1, excess.ravel(), len(gradient))
            hessian += own.traces(directions, squares)
        loss = float(self._likelihood.profile(*self._sums).loss(self.reml))
        found = (hessian + hessian.T) / 2, self._shift, self.vcov, self.slopes()
        return Expansion(loss, gradient[1:] / 2, *map(np.asarray, found))

    def expected(self, reml: bool) -> np.ndarray:
        """The expected information, tr(P V_i P V_j) / 2."""
        return self._information.restricted if reml else self._information.plain

    @functools.cached_property
    def _information(self) -> _Information:
        directions, p = np.asarray(self._directions), self._own_sandwiches[:, :-1, :-1]
        plain, absorbed = np.zeros((2, len(directions), len(directions)))
        for own, fitted in zip(self._subjects, self._fitted, strict=True):
            inverses = np.asarray(own.patterns.counts[:, None, None] * own.inverse)
            plain += own.traces(directions, inverses) / 2
            absorbed += own.traces(directions, fitted)
        restricted = plain - absorbed + np.tensordot(p, p, ((1, 2), (1, 2))) / 2
        return _Information((plain + plain.T) / 2, (restricted + restricted.T) / 2)

    @functools.cached_property
    def _fitted(self) -> list[np.ndarray]:
        """For each pattern, the sum of K X vcov X' K."""
        return [own.outer(np.s_[:-1]) for own in self._subjects]

    @functools.cached_property
    def _own_sandwiches(self) -> Array:
        return self._sandwiches(self._directions)

    def _sandwiches(self, directions: Array) -> Array:
        return self._xp.asarray(sum(own.sandwiches(directions) for own in self._subjects))
