"""The description of a fitted formula that is common to all formula engines.

An *engine* is a library that applies formulas, such as patsy or formulaic. A *piece* is one of the
expressions that a term multiplies: `a:np.log(x)` has the pieces `a` and `np.log(x)`. A `Layout`
lists the products of pieces that fill the design's columns. It holds no data.
"""

import abc
import ast
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.formulas.syntax import strip_categorical_wrappers


@dataclasses.dataclass(eq=False)
class Piece(abc.ABC):
    """One expression of a fitted formula, such as `a`, `C(k)` or `bs(x, df=4)`.

    patsy and formulaic call this a factor, whether or not it is categorical. To support another
    engine, subclass it, and put the pieces in a `Layout` for `read_spec`.

    Attributes:
        label: Its text in the formula.
        tree: Its syntax tree, as a Python expression.
        levels: Its levels if the engine codes it as categorical, and otherwise None.
        scope: The values of the names in it that are not columns, such as `np`.

    Examples:
        >>> class Logarithm(Piece):
        ...     def run(self, data):
        ...         return np.log(data["x"])
        ...     def fitted_form(self, call):
        ...         return None
        >>> tree = ast.parse("np.log(x)", mode="eval").body
        >>> piece = Logarithm("np.log(x)", tree, levels=None, scope={"np": np})
        >>> piece.run({"x": pd.Series([1.0])}).tolist()
        [0.0]
    """

    label: str
    tree: ast.expr
    levels: tuple[Hashable, ...] | None
    scope: Mapping[str, Any]

    @property
    def proper(self) -> ast.expr:
        """The syntax tree without any wrapper that only codes it: `k` for `C(k, Sum)`."""
        if self.levels is None:
            return self.tree
        return strip_categorical_wrappers(self.tree)

    @abc.abstractmethod
    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        """Have the engine evaluate the piece on some columns, with the state learnt at the fit.

        A categorical piece gives each row's level, and not the columns that code it.
        """

    @abc.abstractmethod
    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        """Return a stateful call, such as `center(x)`, as a function that JAX can trace.

        The function takes the call's first argument, and is usually an object from `stateful`.
        Any other call gives None.
        """

    def argument(self, call: ast.Call, position: int, name: str, default: Any) -> Any:
        """Return the value of one argument of a call within the piece.

        Args:
            call: The call, such as that of `bs(x, degree=2)`.
            position: The argument's position, if it is passed by position.
            name: The argument's name, if it is passed by keyword.
            default: What to return if it is not passed.

        Raises:
            ValueError: If the argument is neither a literal nor a name in `scope`.
        """
        by_position = call.args[position:][:1]
        by_keyword = [keyword.value for keyword in call.keywords if keyword.arg == name]
        if not by_position and not by_keyword:
            return default
        node = [*by_position, *by_keyword][0]
        if isinstance(node, ast.Name) and node.id in self.scope:
            return self.scope[node.id]
        return ast.literal_eval(node)


class Use(NamedTuple):
    """A piece as one product uses it.

    One factor may have a column for each level in one product, and one column fewer in another.
    So the coding belongs here, and not to the piece. `Use(a, np.eye(3)[:, 1:])` is the treatment
    coding of a piece `a` with three levels, and `Use(x)` is a numeric piece as it is.

    Attributes:
        piece: The piece.
        coding: For a categorical piece, its contrast matrix, of shape (levels, columns).
        skipped: For a numeric piece with several columns, how many of the first are left out.
    """

    piece: Piece
    coding: np.ndarray | None = None
    skipped: int = 0

    @property
    def coding_matrix(self) -> np.ndarray:
        """A copy of the coding in floats, with a row for each level."""
        return np.array(self.coding, dtype=float)


# The pieces whose columns are multiplied in all combinations, to fill adjacent columns of a design.
PieceProduct = tuple[Use, ...]


class Layout(NamedTuple):
    """The columns of a fitted formula's design, as products of pieces.

    `read_spec` takes one in place of a spec of patsy's or formulaic's.

    Attributes:
        products: The products in the order of their columns, each a tuple of `Use`. Within one, the
            first piece's columns vary fastest. The intercept is the empty product.
        names: The name of each column of the design.
        text: The formula's text, which only orders the predictors. It may be empty.
        has_times_in_days: Whether a date or a duration that is a piece by itself has entered the
            design as a number of days. Otherwise its units are worked out from the design.

    Examples:
        >>> from lsmjax.extend import read_spec
        >>> class Column(Piece):
        ...     def run(self, data):
        ...         return data[self.label]
        ...     def fitted_form(self, call):
        ...         return None
        >>> a = Use(Column("a", ast.Name("a"), ("p", "q"), {}), coding=np.array([[0.0], [1.0]]))
        >>> x = Use(Column("x", ast.Name("x"), None, {}))
        >>> layout = Layout([(), (a,), (a, x)], ("Intercept", "a[q]", "a[q]:x"), "~ a + a:x")
        >>> read_spec(layout, {"a": ["p", "q", "q"], "x": [1.0, 2.0, 3.0]}).matrix
           Intercept  a[q]  a[q]:x
        0        1.0   0.0     0.0
        1        1.0   1.0     2.0
        2        1.0   1.0     3.0
    """

    products: list[PieceProduct]
    names: tuple[str, ...]
    text: str
    has_times_in_days: bool = False

    @property
    def pieces(self) -> list[Piece]:
        """The distinct pieces, in order of first use."""
        return list(dict.fromkeys(use.piece for product in self.products for use in product))
