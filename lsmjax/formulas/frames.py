"""Columns that a formula reaches through a frame's name, as in `d.x` and `np.log(d["x"])`."""

import ast
import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.formulas.piece import Layout, Piece
from lsmjax.formulas.syntax import bare_name


@dataclasses.dataclass(eq=False)
class _ThroughFrames(Piece):
    """A piece whose tree names the columns alone. Its engine gets them under the frames' names."""

    written: Piece
    frames: Collection[str]

    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        return self.written.run({**data, **dict.fromkeys(self.frames, pd.DataFrame(dict(data)))})

    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        return self.written.fitted_form(call)


class _Unwrapper(ast.NodeTransformer):
    def __init__(self, frames: Collection[str], columns: Collection[str]) -> None:
        self.frames, self.columns = frames, columns
        self.found: set[str] = set()

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Attribute(ast.Name(frame), name) | ast.Subscript(
                ast.Name(frame), ast.Constant(str() as name)
            ) if frame in self.frames and name in self.columns:
                self.found.add(frame)
                quoted = ast.Call(ast.Name("Q"), [ast.Constant(name)], [])
                return ast.Name(name) if name.isidentifier() else quoted
        return self.generic_visit(node)


def without_frames(layout: Layout, columns: Collection[str]) -> Layout:
    """The layout as if its columns were named plainly. The fit's matrix shows if they are those."""
    plain = {}
    for piece in layout.pieces:
        frames = [name for name, value in piece.scope.items() if _is_frame(value)]
        if not frames or bare_name(piece.tree):
            continue
        unwrapper = _Unwrapper(frames, columns)
        tree = unwrapper.visit(copy.deepcopy(piece.tree))
        # One that is also used otherwise, as in `d.x / len(d)`, must stay what it was.
        left = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        if unwrapper.found and left.isdisjoint(unwrapper.found) and isinstance(tree, ast.expr):
            fields = piece.label, tree, piece.levels, piece.scope
            plain[piece] = _ThroughFrames(*fields, piece, unwrapper.found)
    if not plain:
        return layout
    products = [
        tuple(use._replace(piece=plain.get(use.piece, use.piece)) for use in product)
        for product in layout.products
    ]
    return layout._replace(products=products)


def _is_frame(value: object) -> bool:
    return type(value).__name__ == "DataFrame" or isinstance(value, pd.DataFrame)
