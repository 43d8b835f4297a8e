"""Freeing the data of their units, and reducing them to a few rows for each pattern."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lsmjax.engine.buckets import bucket
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.lapack import qr_triangle
from lsmjax.likelihood.reml import SMALL_GROUP

_EPSILON = float(np.finfo(float).eps)
# A pattern with fewer groups is not worth a decomposition.
_MANY_GROUPS = 16


class Standardized(NamedTuple):
    """A regression with an orthonormal design, whose response is the OLS residual over its SD.

    Attributes:
        columns: The design and, last, the response.
        to_coef: From this design's coefficients to the model's. An aliased column gets 0.
        ols: The model's OLS coefficients.
        variance: The OLS residual variance: the unit of `psi`.
        log_volume: log det X' X, over the columns that are not aliased.
    """

    columns: np.ndarray
    to_coef: np.ndarray
    ols: np.ndarray
    variance: float
    log_volume: float

    def log_likelihood(self, loss: float, reml: bool = True) -> float:
        """The log-likelihood of the data in their own units, as nlme and lme4 define it."""
        df = len(self.columns) - reml * self.to_coef.shape[1]
        constant = df * np.log(2 * np.pi * self.variance) + reml * self.log_volume
        return float(-loss - constant / 2)

    def rebased(self, to_columns: np.ndarray) -> "Standardized":
        """The same regression in other columns, with a mixture of them added to the response."""
        basis, added = to_columns[:-1, :-1], to_columns[:-1, -1]
        return self._replace(
            columns=self.columns @ to_columns,
            to_coef=self.to_coef @ basis,
            ols=self.ols - self.to_coef @ added,
            log_volume=self.log_volume - 2 * float(np.linalg.slogdet(basis)[1]),
        )


def standardize(design: np.ndarray, response: np.ndarray) -> Standardized:
    """Remove the units and the collinearity of the data, so that no tolerance depends on them."""
    count, width = design.shape
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    triangle, order = scipy.linalg.qr(qr_triangle(design / lengths), mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    rank = int((pivots > 10 * _EPSILON * max(count, width)).sum())
    kept = order[:rank]
    to_coef = np.zeros((width, rank))
    to_coef[kept] = np.linalg.inv(triangle[:rank, :rank]) / lengths[kept, None]
    basis = design @ to_coef
    ols = to_coef @ (response @ basis)
    residual = response - design @ ols
    sd = np.linalg.norm(residual) / np.sqrt(max(count - rank, 1))
    if count <= rank or sd <= 1e3 * _EPSILON * np.abs(response).max():
        raise LsmjaxError(
            f"The {rank} fixed effects fit the {count} observations exactly, so no variance can "
            "be estimated. Use a smaller model, or check the response."
        )
    log_volume = 2 * float(np.log(pivots[:rank] * lengths[kept]).sum())
    columns = np.column_stack([basis, residual / sd])
    return Standardized(columns, to_coef * sd, ols, float(sd**2), log_volume)


def group_size(size: int) -> int:
    """The length to which a group's values are padded, so that small models share kernels."""
    return bucket(size, 2) if size <= SMALL_GROUP else size


def find_patterns(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the distinct rows of `keys`: a row that has each, each row's, and their counts."""
    keys = np.ascontiguousarray(keys)
    whole = keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()
    _, first, pattern, counts = np.unique(
        whole, return_index=True, return_inverse=True, return_counts=True
    )
    return first, pattern, counts.astype(float)


def compress(rows: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace the groups of each common pattern by a few that have the same cross-products."""
    counts = np.bincount(pattern)
    rare = counts[pattern] < _MANY_GROUPS
    pieces, labels = [rows[rare]], [pattern[rare]]
    order, ends = np.argsort(pattern, kind="stable"), counts.cumsum()
    for label in np.flatnonzero(counts >= _MANY_GROUPS):
        flat = rows[order[ends[label] - counts[label] : ends[label]]].reshape(counts[label], -1)
        # Each place in the group is scaled as a whole, or a column of rounding would count.
        lengths = np.sqrt((flat**2).reshape(-1, *rows.shape[1:]).sum(axis=(0, 2)))
        lengths = np.where(lengths > 0, lengths, 1).repeat(rows.shape[2])
        _, singular, directions = np.linalg.svd(flat / lengths, full_matrices=False)
        root = (singular[:, None] * directions * lengths)[singular > 1e-13 * singular[0]]
        pieces.append(root.reshape(-1, *rows.shape[1:]))
        labels.append(np.full(len(root), label))
    return np.concatenate(pieces), np.concatenate(labels).astype(np.int32)
