"""How a part of a model's graph is asked for: whole, or at each fitted row.

In `mu = level[index] + slope * z`, row i of `mu` needs entry i of `z`, and all of `level`. A
`NodeSlice` is one such request. The rows may lie along two axes at once, as they do in an array of
subjects by visits. And only some rows may need a node, as when each arm has a likelihood of its
own.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.tracing.graph import Node


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """The fitted rows that come from one of several arrays which the model joins end to end.

    Attributes:
        rows: The numbers of those rows in the data.
        selector: The slice that says, for each row, which of the arrays it comes from. It is None
            if one array serves for any row of a grid, though only some fitted rows were in it.
        number: The selector's value in these rows.
    """

    rows: np.ndarray
    selector: "NodeSlice | None" = None
    number: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class RowPositions:
    """Where each fitted row lies along an axis of a node.

    A slicer makes one object for each distinct set of positions, so they compare by identity.

    Attributes:
        values: One position for each row that needs the node.
        branch: Those rows, unless they are all the fitted rows.
        group_index: If the axis runs over groups, as in `baseline[subject]`, the slice that gives
            each row's group.
    """

    values: np.ndarray
    branch: Branch | None = None
    group_index: "NodeSlice | None" = None

    @property
    def data_rows(self) -> np.ndarray:
        """The number in the data of the row that each position belongs to."""
        if self.branch is None:
            return np.arange(len(self.values))
        return self.branch.rows


class NodeSlice(NamedTuple):
    """A node of the graph, as a program needs it: whole, or row by row.

    Its value on a grid has the node's axes, with one entry for each row along `axis`. Each crossed
    axis has length 1, since a row lies at just one position along it.

    Attributes:
        node: The node.
        axis: The first axis along which it has the rows, or None if it is needed whole.
        rows: Each fitted row's position along that axis, or None if it is needed whole.
        crossed: Any later axes that have the rows too, each with the positions along it.
    """

    node: Node
    axis: int | None = None
    rows: RowPositions | None = None
    crossed: tuple[tuple[int, RowPositions], ...] = ()

    @classmethod
    def at(cls, node: Node, positions: Mapping[int, RowPositions]) -> "NodeSlice":
        """Return the slice at some positions, given by axis. With none, it is the whole node."""
        if not positions:
            return cls(node)
        (axis, rows), *crossed = sorted(positions.items(), key=lambda pair: pair[0])
        return cls(node, axis, rows, tuple(crossed))

    @property
    def positions(self) -> dict[int, RowPositions]:
        """The rows' positions along each axis that has them."""
        if self.axis is None or self.rows is None:
            return {}
        return {self.axis: self.rows, **dict(self.crossed)}

    @property
    def shape_in_a_row(self) -> tuple[int, ...]:
        """The lengths of the axes that do not have the rows."""
        row_axes = self.positions
        return tuple(size for axis, size in enumerate(self.node.shape) if axis not in row_axes)

    def take_rows(self, fitted_value: np.ndarray) -> np.ndarray:
        """Return the node's fitted value at each row that needs it, with the rows first."""
        positions = self.positions
        rows_first = np.moveaxis(fitted_value, list(positions), range(len(positions)))
        return rows_first[tuple(rows.values for rows in positions.values())]

    def with_rows_first(self, value: Array) -> Array:
        """Rearrange the slice's value on a grid to the shape (rows, *shape_in_a_row)."""
        assert self.axis is not None
        if self.crossed:
            value = jnp.squeeze(value, [axis for axis, _ in self.crossed])
        return jnp.moveaxis(value, self.axis, 0)

    def from_rows_first(self, value: Array) -> Array:
        """Rearrange an array of shape (rows, *shape_in_a_row) to be the slice's value on a grid."""
        assert self.axis is not None
        value = jnp.moveaxis(value, 0, self.axis)
        if self.crossed:
            return jnp.expand_dims(value, [axis for axis, _ in self.crossed])
        return value
