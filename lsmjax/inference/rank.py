"""Reducing a set of linear functions to independent ones, for joint tests and Scheffé's method."""

import numpy as np

from lsmjax.estimand.estimand import Estimand

# A row depends on those before it if its residual from them is under this share of its length.
_DEPENDENCE_TOLERANCE = 1e-9


def scale_columns(matrix: np.ndarray) -> np.ndarray:
    """Scale each column to a largest size of 1, so that a rank does not depend on their units."""
    column_sizes = np.abs(matrix).max(axis=0, initial=0)
    return matrix / np.where(column_sizes == 0, 1, column_sizes)


def independent_rows(matrix: np.ndarray) -> np.ndarray:
    """Return the positions of the earliest rows that span all the rest, found by Gram-Schmidt."""
    matrix = scale_columns(matrix)
    max_rank = min(matrix.shape)
    orthonormal_rows = np.zeros((max_rank, matrix.shape[1]))
    positions: list[int] = []
    for position, row in enumerate(matrix):
        basis = orthonormal_rows[: len(positions)]
        residual = row - basis @ row @ basis
        # A second pass restores the orthogonality that rounding took from the first.
        residual = residual - basis @ residual @ basis
        length = np.linalg.norm(residual)
        if length > _DEPENDENCE_TOLERANCE * np.linalg.norm(row):
            orthonormal_rows[len(positions)] = residual / length
            positions.append(position)
            if len(positions) == max_rank:
                break
    return np.array(positions, dtype=int)


def spanning_rows(estimand: Estimand, rows: np.ndarray, family_of_row: np.ndarray) -> np.ndarray:
    """Drop each difference that follows from others in its family, as a - c from a - b and b - c.

    Take the values compared as a graph's nodes, and their differences as its edges. A spanning
    forest then spans all the differences, which spares the Jacobian of every pair. The rows that
    are left may still be dependent. Rows that are not differences are all kept.

    Args:
        estimand: The table's rows.
        rows: The positions of those to choose from, in increasing order.
        family_of_row: The family of every row of the table.
    """
    pairs = estimand.compared_pairs
    if pairs is None or not len(rows):
        return rows
    from scipy.sparse import csgraph, csr_array

    compared_values = np.sort([side[rows] for side in pairs], axis=0)
    # A value that is compared in several families is a separate node in each.
    node_codes = family_of_row[rows] * (int(compared_values.max()) + 1) + compared_values
    _, nodes = np.unique(node_codes, return_inverse=True)
    nodes = nodes.reshape(2, -1)
    node_count = int(nodes.max()) + 1
    _, distinct_edges = np.unique(nodes[0] * node_count + nodes[1], return_index=True)
    edge_starts, edge_ends = nodes[:, distinct_edges].astype(np.int32)

    # An edge's weight is its position plus 1. So the minimum forest keeps the earliest rows, and
    # its weights tell which they are.
    weights = distinct_edges + 1.0
    graph = csr_array((weights, (edge_starts, edge_ends)), shape=(node_count, node_count))
    kept_weights = np.sort(csgraph.minimum_spanning_tree(graph).data)
    return rows[kept_weights.astype(int) - 1]
