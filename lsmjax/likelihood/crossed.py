"""The likelihood of a model whose groups are too large to invert, as with crossed effects.

V = U + Z G Z', where U holds the residual and the effects that fall into small independent blocks.
With S = Z' U^-1 Z and, for the design and response C, T = Z' U^-1 C:

    log det V = log det U + log det (I + G S)
    C' V^-1 C = C' U^-1 C - T' (I + G S)^-1 G T

So only the effects that are left enter a dense matrix. G is never inverted, and may be singular.
"""

import dataclasses
import math

import numpy as np
import scipy.sparse

from lsmjax.engine.arrays import Array, namespace, pytree, static
from lsmjax.engine.operations import gather
from lsmjax.likelihood.curvature import RADIUS
from lsmjax.likelihood.factoring import all_definite, factored, inverse_of
from lsmjax.likelihood.reml import Likelihood


@pytree
class DenseLinks:
    """The blocks' share of [S T], where most blocks meet most of the effects that are left.

    Attributes:
        rows: Each block's Q' [Z C], of shape (groups, blocks, block size, effects + columns).
        pattern: Each block's pattern.
    """

    rows: Array
    pattern: Array
    effects: int = static()

    def __call__(self, inverses: Array) -> Array:
        groups, *_, width = self.rows.shape
        weighted = gather(inverses, self.pattern, axis=-3) @ self.rows
        left = self.rows[..., : self.effects].reshape(groups, -1, self.effects)
        return left.mT @ weighted.reshape(*inverses.shape[:-3], groups, -1, width)

    @property
    def work(self) -> int:
        return self.rows.size


@pytree
class SparseLinks:
    """The same share, where each block meets a few: a sparse matrix times the flat `inverses`."""

    values: Array
    target: Array
    source: Array
    shape: tuple[int, int, int] = static()

    def __call__(self, inverses: Array) -> Array:
        xp, leading, size = namespace(self, inverses), inverses.shape[:-3], math.prod(self.shape)
        flat = inverses.reshape(math.prod(leading), -1)
        if xp is np:
            entries = self.values, (self.target, self.source)
            sums = (scipy.sparse.coo_array(entries, (size, flat.shape[1])) @ flat.T).T
        else:
            sums = xp.zeros((len(flat), size), flat.dtype)
            sums = sums.at[:, self.target].add(gather(flat, self.source) * self.values)
        return sums.reshape(leading + self.shape)

    @property
    def work(self) -> int:
        return self.values.size


@pytree
class CrossedLikelihood(Likelihood):
    """The likelihood with further effects, in one group or in several that are independent.

    The `patterns` give U, and the first of them are those of the blocks.

    Attributes:
        links: From the inverses of the blocks' covariances to their share of [S T].
        within: The rest of [S T], times the residual variance.
        bands: The diagonals of G, from the lowest to the highest, as positions in `psi`, of shape
            (diagonals, groups, effects). -1 stands for 0.
        residual: The position of the residual variance in `psi`.
    """

    links: DenseLinks | SparseLinks
    within: Array
    bands: Array
    residual: int = static()

    def sums(self, psi: Array) -> tuple[Array, Array]:
        xp, count = namespace(self, psi), self.within.shape[1]
        log_det, products = super().sums(psi)
        crossed = self._crossed(psi)
        moved = self._times_covariance(psi, crossed)
        core = moved[..., :count] + xp.eye(count, dtype=psi.dtype)
        log_dets, solved = factored(core, moved[..., count:])
        taken = (crossed[..., count:].mT @ solved).sum(axis=-3)
        return log_det + log_dets.sum(axis=-1), products - taken

    def _crossed(self, psi: Array) -> Array:
        """[S T]."""
        inverses = inverse_of(self.patterns[0].covariances(psi))
        return self.links(inverses) + self.within * (1 / psi[..., self.residual, None, None, None])

    def _times_covariance(self, psi: Array, matrices: Array) -> Array:
        xp, middle = namespace(self, psi), len(self.bands) // 2
        bands = xp.moveaxis(xp.where(self.bands < 0, 0, gather(psi, self.bands)), -3, 0)[..., None]
        total = bands[middle] * matrices
        for i in (i for i in range(len(bands)) if i != middle):
            total = total + bands[i] * xp.roll(matrices, middle - i, axis=-2)
        return total

    def admits(self, psi: Array) -> Array:
        """Whether U and V are positive definite."""
        xp, count = namespace(self, psi), self.within.shape[1]
        valid = super().admits(psi)
        if xp is np and not valid:
            return valid
        # S + S G S is definite just when V is, once S is kept from being singular.
        own = self._crossed(psi)[..., :count]
        slack = xp.finfo(psi.dtype).eps ** 0.5 * xp.abs(own).max()
        own = own + slack * xp.eye(count, dtype=psi.dtype)
        return valid & all_definite(own + own @ self._times_covariance(psi, own))

    def radii(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Steps that stay well short of making U or V singular."""
        values, vectors = np.linalg.eigh(self._seen(x))
        root = vectors * np.sqrt(values.clip(0))[:, None]
        changes = (root.mT @ self._times_covariance(way, root) for way in directions)
        fastest = np.array([abs(np.linalg.eigvalsh(change)).max() for change in changes])
        reach = min(RADIUS, 2.5 / self.to_coef.shape[1])
        moves_blocks = super().overlaps(x, directions).diagonal() > 0
        speed = moves_blocks / super().radii(x, directions) + fastest / reach
        return 1 / np.where(speed > 0, speed, 1)

    def overlaps(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Inner products of the relative changes in the covariances."""
        changes = self._times_covariance(directions, self._seen(x))
        flat, turned = (c.reshape(len(directions), -1) for c in (changes, changes.mT))
        return super().overlaps(x, directions) + flat @ turned.T

    def _seen(self, x: np.ndarray) -> np.ndarray:
        """Z' V^-1 Z."""
        count = self.within.shape[1]
        own = self._crossed(x)[..., :count]
        return np.linalg.solve(np.eye(count) + self._times_covariance(x, own).mT, own)

    @property
    def work(self) -> int:
        """About how many floats one evaluation, or one derivative of it, holds at once."""
        return super().work + self.links.work + 4 * self.within.size

    def padded(self, length: int) -> "CrossedLikelihood":
        """The same function of `length` parameters. Its shapes are too particular to share."""
        columns = self.to_coef.shape[1] + 1
        patterns = tuple(own.padded(columns, length) for own in self.patterns)
        return dataclasses.replace(self, patterns=patterns)
