"""A data column as a piece of a formula, for libraries that have no formula engine to ask.

`read_spec` turns a `Layout` into a design. A layout lists a formula's terms, each as a product of
pieces, and a piece is one expression such as `a` or `log(x)`. Where a library's pieces are only
columns of the data, its adapter describes them with `ColumnPiece`.
"""

import ast
import dataclasses
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.formulas.layout import Piece, Use
from lsmjax.model.rows import Factor, Rows


@dataclasses.dataclass(eq=False)
class ColumnPiece(Piece):
    """The piece that is one column of the data, unchanged. Its label is the column's name."""

    def run(self, data: Mapping[str, pd.Series]) -> pd.Series:
        """Return the column."""
        return data[self.label]

    def fitted_form(self, call: ast.Call) -> None:
        """Return None, since a column makes no call, such as `center(x)`, that keeps state."""


def use_as_number(name: str) -> Use:
    """Describe a column that enters a term as a number. A Boolean one is still a factor."""
    return Use(ColumnPiece(name, ast.Name(name), None, {}))


def use_as_factor(name: str, levels: Sequence[Hashable], coding: np.ndarray) -> Use:
    """Describe a column that enters a term as a factor, as `C(name)` does.

    Args:
        name: The column's name.
        levels: Its levels, in the library's order.
        coding: The design's columns at each level, of shape (levels, columns).
    """
    tree = ast.Call(ast.Name("C"), [ast.Name(name)], [])
    return Use(ColumnPiece(name, tree, tuple(levels), {}), coding)


def without_reference_levels(rows: Rows) -> Rows:
    """Forget control levels inferred from contrast matrices, for a formula that declares none."""
    predictors = dict(rows.predictors)
    for name, predictor in rows.predictors.items():
        if isinstance(predictor, Factor):
            predictors[name] = Factor(predictor.levels, predictor.values)
    return dataclasses.replace(rows, predictors=predictors)
