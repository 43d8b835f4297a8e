"""The text of a `pwpm` matrix, in which a cell's meaning depends on its row and its column.

An estimate lies on the diagonal, a test in one triangle and a difference in the other, and each
has its own digits. The user may select, sort or rename the table's rows and columns, so each column
records its original place in its role (see `TableMetadata.roles`).
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsmjax.report.digits import NON_ESTIMABLE, format_values
from lsmjax.report.metadata import TableMetadata

# The words of a role. Saved tables hold them, so they never change.
_MATRIX = "matrix"
_FLIPPED = "+flipped"
_NO_DIAGONAL = "+hollow"


class MatrixColumn(NamedTuple):
    """What one column of a `pwpm` matrix holds.

    Attributes:
        test: The role of the tests in the matrix, such as "p_value" or "prob_greater".
        position: The column's place in the whole matrix, from 0.
        level: Its original header, which is also the label of the row at that place.
        is_flipped: Whether the tests lie below the diagonal, and not above it.
        has_diagonal: Whether the estimates are shown.
    """

    test: str
    position: int
    level: str
    is_flipped: bool
    has_diagonal: bool

    def to_role(self) -> str:
        """Encode the column as a role, such as "matrix+flipped p_value 2 skim"."""
        layout = _MATRIX
        if self.is_flipped:
            layout += _FLIPPED
        if not self.has_diagonal:
            layout += _NO_DIAGONAL
        return f"{layout} {self.test} {self.position} {self.level}"

    @classmethod
    def from_role(cls, role: str) -> "MatrixColumn":
        """Decode what `to_role` wrote."""
        layout, test, position, level = role.split(" ", 3)
        return cls(test, int(position), level, _FLIPPED in layout, _NO_DIAGONAL not in layout)


def format_matrix_cells(
    frame: pd.DataFrame,
    metadata: TableMetadata,
    decimals_by_column: Mapping[Hashable, int],
    common_decimals: int | None,
) -> dict[Hashable, list[str]]:
    """Write the cells of each of a frame's matrix columns. Any other kind of table has none.

    Args:
        frame: The table, which may have lost some of its rows and columns.
        metadata: The roles of its columns.
        decimals_by_column: The decimals of estimates and differences, in some columns.
        common_decimals: Those in the other columns, or None to choose them from the values.
    """
    columns = {
        name: MatrixColumn.from_role(role)
        for name, role in metadata.roles.items()
        if role.startswith(_MATRIX)
    }
    names = [name for name in columns if name in frame.columns]
    if not names:
        return {}
    layout = columns[names[0]]
    row_positions = _positions_of_rows(frame, metadata, columns)[:, None]
    column_positions = np.array([columns[name].position for name in names])
    is_diagonal = row_positions == column_positions
    if layout.is_flipped:
        is_test = row_positions > column_positions
    else:
        is_test = row_positions < column_positions

    values = frame[names].to_numpy(float)
    has_value = ~np.isnan(values)
    texts = np.full(values.shape, "", dtype=object)
    tests = has_value & is_test
    texts[tests] = format_values(layout.test, {layout.test: values[tests]}, None)

    column_decimals = [decimals_by_column.get(name, common_decimals) for name in names]
    for decimals in set(column_decimals):
        cells = has_value & np.array([count == decimals for count in column_decimals])
        differences = cells & ~is_diagonal & ~is_test
        texts[differences] = _format_numbers(values[differences], decimals)
        estimates = cells & is_diagonal
        texts[estimates] = [f"[{text}]" for text in _format_numbers(values[estimates], decimals)]
    if layout.has_diagonal:
        texts[is_diagonal & ~has_value] = NON_ESTIMABLE
    return dict(zip(names, texts.T.tolist(), strict=True))


def _positions_of_rows(
    frame: pd.DataFrame, metadata: TableMetadata, columns: Mapping[Hashable, MatrixColumn]
) -> np.ndarray:
    """Find each row's place in the whole matrix from its label; NaN if that is gone or unknown."""
    label_columns = [
        name for name in metadata.labels if name not in metadata.by and name in frame.columns
    ]
    if not label_columns:
        return np.full(len(frame), np.nan)
    position_of_level = {column.level: column.position for column in columns.values()}
    # The user may have relabelled the rows and renamed the columns alike.
    position_of_level |= {str(name): column.position for name, column in columns.items()}
    levels = frame[label_columns[0]]
    return np.array([position_of_level.get(str(level), np.nan) for level in levels])


def _format_numbers(values: np.ndarray, decimals: int | None) -> list[str]:
    """Write estimates or differences to three figures, or as many as tell them apart."""
    if not len(values):
        return []
    sizes = np.abs(values)
    if values.min() <= 0:
        # Among values that reach zero, a small one needs no more decimals than a typical one.
        sizes = np.maximum(sizes, np.median(sizes))
    spread = np.ptp(values) or np.inf
    # The matrix has no standard errors, so this precision stands in for them.
    precision = np.minimum(sizes, spread) / 10
    return format_values("estimate", {"estimate": values, "se": precision}, decimals)
