"""Reading columns that a formula reaches through a frame's name, as in `np.log(d.x)` or `d["x"]`.

As written, such an expression ignores any new rows. So it is rewritten to name the column alone. If
`d` was not the data after all, the check against the fit's own matrix shows it.
"""

import ast
import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.formulas.layout import Layout, Piece, Use
from lsmjax.formulas.syntax import bare_name, identifiers


def strip_frame_prefixes(layout: Layout, column_names: Collection[str]) -> Layout:
    """Return a formula's layout as if it had said `x` wherever it says `d.x` or `d["x"]`."""
    replacements = {}
    for piece in layout.pieces:
        unprefixed_piece = _strip_piece(piece, column_names)
        if unprefixed_piece is not None:
            replacements[piece] = unprefixed_piece
    if not replacements:
        return layout

    def replace_piece(use: Use) -> Use:
        return use._replace(piece=replacements.get(use.piece, use.piece))

    products = [tuple(map(replace_piece, product)) for product in layout.products]
    return layout._replace(products=products)


def _strip_piece(piece: Piece, column_names: Collection[str]) -> Piece | None:
    """Return a piece without its frame prefixes, or None if it should stay as it is."""
    frame_names = [name for name, value in piece.scope.items() if _is_frame(value)]
    if not frame_names or bare_name(piece.tree):
        return None
    stripper = _PrefixStripper(frame_names, column_names)
    tree = stripper.visit(copy.deepcopy(piece.tree))
    assert isinstance(tree, ast.expr)
    # A frame that is also used otherwise, as in `d.x / len(d)`, must stay what it was.
    is_used_otherwise = not identifiers(tree).isdisjoint(stripper.stripped_names)
    if not stripper.stripped_names or is_used_otherwise:
        return None
    return _UnprefixedPiece(
        piece.label, tree, piece.levels, piece.scope, piece, stripper.stripped_names
    )


def _is_frame(value: object) -> bool:
    # The name covers polars, which need not be installed.
    return type(value).__name__ == "DataFrame" or isinstance(value, pd.DataFrame)


class _PrefixStripper(ast.NodeTransformer):
    """A pass over a syntax tree that rewrites `d.x` and `d["x"]` as `x`.

    Attributes:
        frame_names: The names that hold data frames.
        column_names: The names of the data's columns.
        stripped_names: The frames' names that have been removed so far.
    """

    def __init__(self, frame_names: Collection[str], column_names: Collection[str]) -> None:
        self.frame_names = frame_names
        self.column_names = column_names
        self.stripped_names: set[str] = set()

    def visit(self, node: ast.AST) -> ast.AST:
        """Rewrite a node that takes a column from a frame, and search within any other."""
        match node:
            case ast.Attribute(ast.Name(frame), column) | ast.Subscript(
                ast.Name(frame), ast.Constant(str() as column)
            ) if frame in self.frame_names and column in self.column_names:
                self.stripped_names.add(frame)
                if column.isidentifier():
                    return ast.Name(column)
                return ast.Call(ast.Name("Q"), [ast.Constant(column)], [])
        return self.generic_visit(node)


@dataclasses.dataclass(eq=False)
class _UnprefixedPiece(Piece):
    """An expression of a formula whose tree names its columns alone, though its text does not.

    Attributes:
        written_piece: The piece as it was written, which the formula engine evaluates.
        frame_names: The names of the frames in it.
    """

    written_piece: Piece
    frame_names: Collection[str]

    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        """Evaluate the written piece, with the new rows bound to each frame's name."""
        frames = dict.fromkeys(self.frame_names, pd.DataFrame(dict(data)))
        return self.written_piece.run({**data, **frames})

    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        """Return the fitted transform that the written piece has for a stateful call."""
        return self.written_piece.fitted_form(call)
