"""Freeing the data of their units, and reducing them to a few rows for each pattern.

A "group" is a set of observations that is independent of all others. Groups share a "pattern" if
they have the same covariance matrix. The likelihood sees the groups of one pattern only through
their summed cross-products, so any number of them can be replaced by a few.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.lapack import qr_triangle
from lsmjax.engine.padding import bucket_length
from lsmjax.likelihood.patterns import SMALL_GROUP_SIZE

_EPSILON = float(np.finfo(float).eps)
# A pattern with fewer groups is not worth a decomposition.
_MIN_GROUPS_TO_COMPRESS = 16
# A singular value of a pattern's data below this share of the largest is rounding.
_COMPRESSION_TOLERANCE = 1e-13


class StandardizedRegression(NamedTuple):
    """A regression with an orthonormal design, whose response is the OLS residual over its SD.

    The model's p coefficients are `ols_coef + to_coef @ b`, for this regression's coefficients b.

    Attributes:
        columns: The design and, last, the response, of shape (rows, rank + 1).
        to_coef: Of shape (p, rank). The row of an aliased column is 0.
        ols_coef: The model's OLS coefficients, of shape (p,).
        variance: The OLS residual variance. The likelihood's variance parameters, `psi`, are
            multiples of it.
        log_det_gram: log det X' X for the model's design X, over the columns that are not aliased.
    """

    columns: np.ndarray
    to_coef: np.ndarray
    ols_coef: np.ndarray
    variance: float
    log_det_gram: float

    @property
    def rank(self) -> int:
        """The rank of the model's design."""
        return self.to_coef.shape[1]

    def log_likelihood(self, loss: float, reml: bool = True) -> float:
        """Return the log-likelihood of the data in their own units, as nlme and lme4 define it.

        Args:
            loss: The negative log-likelihood of the standardized data, without its constant.
            reml: Whether that is the restricted likelihood.
        """
        row_count = len(self.columns)
        log_scale = np.log(2 * np.pi * self.variance)
        if reml:
            constant = (row_count - self.rank) * log_scale + self.log_det_gram
        else:
            constant = row_count * log_scale
        return float(-loss - constant / 2)

    def rebased(self, to_columns: np.ndarray) -> "StandardizedRegression":
        """Express the same regression in the columns `columns @ to_columns`.

        Args:
            to_columns: A square matrix whose last row is (0, ..., 0, 1). It mixes the design's
                columns, and adds a mixture of them to the response.
        """
        design_map = to_columns[:-1, :-1]
        added_to_response = to_columns[:-1, -1]
        return self._replace(
            columns=self.columns @ to_columns,
            to_coef=self.to_coef @ design_map,
            ols_coef=self.ols_coef - self.to_coef @ added_to_response,
            log_det_gram=self.log_det_gram - 2 * float(np.linalg.slogdet(design_map)[1]),
        )


def standardize(design: np.ndarray, response: np.ndarray) -> StandardizedRegression:
    """Remove the units and the collinearity of the data, so that no tolerance depends on them.

    Args:
        design: Of shape (rows, p). A pivoted QR decomposition drops any aliased columns.
        response: Of shape (rows,). It is refused if the design fits it exactly.
    """
    row_count, width = design.shape
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    triangle, column_order = scipy.linalg.qr(qr_triangle(design / norms), mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    rank = int((pivots > 10 * _EPSILON * max(row_count, width)).sum())
    independent = column_order[:rank]
    to_coef = np.zeros((width, rank))
    to_coef[independent] = np.linalg.inv(triangle[:rank, :rank]) / norms[independent, None]

    orthonormal_design = design @ to_coef
    ols_coef = to_coef @ (response @ orthonormal_design)
    residual = response - design @ ols_coef
    sd = np.linalg.norm(residual) / np.sqrt(max(row_count - rank, 1))
    fits_exactly = row_count <= rank or sd <= 1e3 * _EPSILON * np.abs(response).max()
    if fits_exactly:
        raise LsmjaxError(
            f"The {rank} fixed effects fit the {row_count} observations exactly, so no variance "
            "can be estimated. Use a smaller model, or check the response."
        )
    return StandardizedRegression(
        columns=np.column_stack([orthonormal_design, residual / sd]),
        to_coef=to_coef * sd,
        ols_coef=ols_coef,
        variance=float(sd**2),
        log_det_gram=2 * float(np.log(pivots[:rank] * norms[independent]).sum()),
    )


def padded_group_size(size: int) -> int:
    """Return the length that a group's values are padded to, so that small models share kernels."""
    if size <= SMALL_GROUP_SIZE:
        return bucket_length(size, 2)
    return size


def number_within_groups(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the groups that some items belong to, and the items within each group.

    Returns:
        Each item's group, from 0 in order of the labels; and its place in that group, from 0.
    """
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    group_starts = (sizes.cumsum() - sizes).repeat(sizes)
    place = np.empty_like(group)
    place[np.argsort(group, kind="stable")] = np.arange(len(group)) - group_starts
    return group, place


def find_patterns(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the distinct rows of a matrix that has a row for each group. Each is a pattern.

    Returns:
        The first group with each pattern; the pattern of each group; and the number of groups with
        each pattern, as floats.
    """
    keys = np.ascontiguousarray(keys)
    row_bytes = keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()
    _, examples, pattern, counts = np.unique(
        row_bytes, return_index=True, return_inverse=True, return_counts=True
    )
    return examples, pattern, counts.astype(float)


def compress_groups(rows: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace the groups of each common pattern by a few that have the same cross-products.

    Args:
        rows: Each group's data, of shape (groups, m, columns).
        pattern: Each group's pattern, of shape (groups,).

    Returns:
        The new `rows` and `pattern`. A common pattern is left with at most m * columns groups.
    """
    counts = np.bincount(pattern)
    is_rare = counts[pattern] < _MIN_GROUPS_TO_COMPRESS
    new_rows = [rows[is_rare]]
    new_patterns = [pattern[is_rare]]
    by_pattern = np.argsort(pattern, kind="stable")
    ends = counts.cumsum()
    for common_pattern in np.flatnonzero(counts >= _MIN_GROUPS_TO_COMPRESS):
        end = ends[common_pattern]
        members = by_pattern[end - counts[common_pattern] : end]
        equivalent = _equivalent_groups(rows[members])
        new_rows.append(equivalent)
        new_patterns.append(np.full(len(equivalent), common_pattern))
    return np.concatenate(new_rows), np.concatenate(new_patterns).astype(np.int32)


def _equivalent_groups(rows: np.ndarray) -> np.ndarray:
    """Return the fewest groups with the same cross-products as `rows`, (groups, m, columns).

    With each group flattened to one row of a matrix U D W', they are the rows of D W'.
    """
    group_count, size, column_count = rows.shape
    flat = rows.reshape(group_count, -1)
    # Each place in the group is scaled as a whole, or a column of rounding would count.
    norms = np.sqrt((flat**2).reshape(rows.shape).sum(axis=(0, 2)))
    norms = np.where(norms > 0, norms, 1).repeat(column_count)
    _, singular_values, axes = np.linalg.svd(flat / norms, full_matrices=False)
    is_nonzero = singular_values > _COMPRESSION_TOLERANCE * singular_values[0]
    root = (singular_values[:, None] * axes * norms)[is_nonzero]
    return root.reshape(-1, size, column_count)
