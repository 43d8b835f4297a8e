"""Reducing a family of linear functions to independent rows."""

import numpy as np

from lsmjax.estimand.estimand import Estimand

_DEPENDENT = 1e-9


def unit_free(matrix: np.ndarray) -> np.ndarray:
    """Scale each column to a largest entry of 1, so that rank does not depend on units."""
    largest = np.abs(matrix).max(axis=0, initial=0)
    return matrix / np.where(largest == 0, 1, largest)


def independent_rows(matrix: np.ndarray) -> np.ndarray:
    """The first rows that span all the rest, by Gram-Schmidt in row order."""
    matrix = unit_free(matrix)
    basis = np.zeros((min(matrix.shape), matrix.shape[1]))
    chosen: list[int] = []
    for i, row in enumerate(matrix):
        residual = row
        for _ in range(2):  # A second pass restores orthogonality lost to rounding.
            residual = residual - basis[: len(chosen)] @ residual @ basis[: len(chosen)]
        if (length := np.linalg.norm(residual)) > _DEPENDENT * np.linalg.norm(row):
            basis[len(chosen)] = residual / length
            chosen.append(i)
            if len(chosen) == len(basis):
                break
    return np.array(chosen, dtype=int)


def spanning_rows(estimand: Estimand, rows: np.ndarray, family: np.ndarray) -> np.ndarray:
    """Those of `rows` that could add to their family's rank.

    Of differences, only a spanning forest can, which spares the Jacobian of all pairs.
    """
    if estimand.compared_pairs is None or not len(rows):
        return rows
    from scipy.sparse import csgraph, csr_array

    ends = np.sort([end[rows] for end in estimand.compared_pairs], axis=0)
    nodes = np.unique(family[rows] * (int(ends.max()) + 1) + ends, return_inverse=True)[1]
    nodes, count = nodes.reshape(2, -1), int(nodes.max()) + 1
    first = np.unique(nodes[0] * count + nodes[1], return_index=True)[1]
    edges = nodes[:, first].astype(np.int32)
    graph = csr_array((first + 1.0, (edges[0], edges[1])), shape=(count, count))
    return rows[np.sort(csgraph.minimum_spanning_tree(graph).data).astype(int) - 1]
