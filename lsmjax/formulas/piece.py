"""A fitted formula as both engines describe it: products of pieces, before any data is read."""

import abc
import ast
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.formulas.syntax import uncoded


@dataclasses.dataclass(eq=False)
class Piece(abc.ABC):
    """What the engines call a factor: one expression such as `a`, `C(k)` or `bs(x, df=4)`.

    Attributes:
        label: Its text.
        tree: Its syntax tree.
        levels: Its levels, if the engine codes it as categorical.
        scope: The values of the names in it that are not columns.
    """

    label: str
    tree: ast.expr
    levels: tuple[Hashable, ...] | None
    scope: Mapping[str, Any]

    @property
    def proper(self) -> ast.expr:
        """Its tree without what only marks it as categorical, and says how to code it."""
        return self.tree if self.levels is None else uncoded(self.tree)

    @abc.abstractmethod
    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        """Have the engine evaluate it, with the state that it learnt at the fit."""

    @abc.abstractmethod
    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        """Our own form of a call such as `center(x)`, as a function of its first argument."""

    def argument(self, call: ast.Call, position: int, name: str, default: Any) -> Any:
        """A call's literal or named argument. Anything more involved is a `ValueError`."""
        nodes = [*call.args[position:][:1], *(k.value for k in call.keywords if k.arg == name)]
        if not nodes:
            return default
        if isinstance(nodes[0], ast.Name) and nodes[0].id in self.scope:
            return self.scope[nodes[0].id]
        return ast.literal_eval(nodes[0])


class Use(NamedTuple):
    """A piece within a product: its coding if categorical, else how many columns it skips."""

    piece: Piece
    coding: np.ndarray | None = None
    skipped: int = 0

    @property
    def coding_matrix(self) -> np.ndarray:
        """A copy of the coding, with a row for each level."""
        return np.array(self.coding, dtype=float)


# Adjacent columns of the design, in which the first piece varies fastest.
Product = tuple[Use, ...]


class Layout(NamedTuple):
    """The products in the order of their columns, the columns' names, and the formula's text."""

    products: list[Product]
    names: tuple[str, ...]
    text: str

    @property
    def pieces(self) -> list[Piece]:
        """Each piece once, in order."""
        return list(dict.fromkeys(use.piece for product in self.products for use in product))
