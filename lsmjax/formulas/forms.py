"""The functions that rebuild a piece of a formula on new rows."""

import ast
import copy
import dataclasses
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self, SupportsIndex

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.expression import Expression
from lsmjax.formulas.piece import Piece
from lsmjax.model.days import column_like
from lsmjax.model.rows import Columns, Factor, Predictor

Form = Callable[[Columns], Array]
_MODULES = ("numpy", "jax.numpy", "math")


@dataclasses.dataclass(frozen=True, eq=False)
class OwnForm:
    """A piece in arithmetic that NumPy and JAX both run. It treats each row alone."""

    expression: Expression
    constants: Mapping[str, float]
    levels: Mapping[str, np.ndarray]

    def __call__(self, columns: Columns) -> Array:
        values = {**self.constants, **columns}
        for name, levels in self.levels.items():
            values[name] = namespace(columns[name]).asarray(levels)[columns[name]]
        return self.expression(values)


@dataclasses.dataclass(frozen=True, eq=False)
class EngineForm:
    """A piece that its engine evaluates, on pandas columns like those of the fit.

    Attributes:
        times: The first row of each column of dates or durations, which shows its dtype.
    """

    piece: Piece
    levels: Mapping[str, pd.Series]
    integers: frozenset[str]
    times: Mapping[str, pd.Series]

    @property
    def label(self) -> str:
        """The piece's text."""
        return self.piece.label

    def __call__(self, columns: Columns) -> Any:
        return self.piece.run(
            {name: self._column(name, np.asarray(v)) for name, v in columns.items()}
        )

    def _column(self, name: str, values: np.ndarray) -> pd.Series:
        if name in self.levels:
            return self.levels[name].take(values).reset_index(drop=True)
        if name in self.times:
            return column_like(self.times[name], values)
        whole = name in self.integers and (values == np.rint(values)).all()
        return pd.Series(values.astype(np.int64 if whole else float), name=name)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        # Neither patsy's state nor most users' functions pickle, and finished results need neither.
        return _Unpickled(self.label).__reduce_ex__(protocol)


@dataclasses.dataclass(frozen=True)
class _Unpickled:
    label: str

    def __call__(self, columns: Columns) -> Array:
        raise LsmjaxError(
            f"The term {self.label} does not survive pickling. Start again from the fit."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Numeric:
    """A form's values as a matrix, less the first `skipped` columns."""

    form: Form
    skipped: int

    def __call__(self, columns: Columns) -> Array:
        values = self.form(columns)
        values = np.asarray(values, dtype=float) if namespace(values) is np else values * 1.0
        return (values if values.ndim == 2 else values.reshape(-1, 1))[:, self.skipped :]


@dataclasses.dataclass(frozen=True, eq=False)
class Coded:
    """The coding of the level that a form gives each row; NaN if it gives no level."""

    form: Form
    levels: tuple[Hashable, ...]
    coding: np.ndarray

    def __call__(self, columns: Columns) -> Array:
        values = self.form(columns)
        table = np.vstack([self.coding, np.full(self.coding.shape[1], np.nan)])
        if namespace(values) is not np or isinstance(self.form, OwnForm):
            xp, matches = namespace(values), values.reshape(-1, 1) == np.array(self.levels)
            return xp.asarray(table)[xp.where(matches.any(axis=1), matches.argmax(axis=1), -1)]
        codes, found = pd.factorize(pd.Series(values[:, 0] if np.ndim(values) == 2 else values))
        position = {level: code for code, level in enumerate(self.levels)}
        return table[np.array([*(position.get(level, -1) for level in found), -1])[codes]]


@dataclasses.dataclass(frozen=True, eq=False)
class Tabulated:
    """A function of one factor, as a row for each level."""

    table: np.ndarray

    def __call__(self, columns: Columns) -> Array:
        (codes,) = columns.values()
        return namespace(codes).asarray(self.table)[codes]


@dataclasses.dataclass(frozen=True)
class _OfFirstArgument:
    function: Callable[[Array], Array]

    def __call__(self, call: ast.Call, evaluate: Callable[[ast.expr], Array]) -> Array:
        return self.function(evaluate(call.args[0]))


class _Rewriter(ast.NodeTransformer):
    """Puts our own forms in place of stateful calls, and refuses a function that is shadowed."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self.calls: dict[str, _OfFirstArgument] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if node.args and (form := self.piece.fitted_form(node)) is not None:
            name = f"_fitted{len(self.calls)}"
            self.calls[name] = _OfFirstArgument(form)
            return ast.Call(ast.Name(name), [self.visit(node.args[0])], [])
        root, dotted, _ = ast.unparse(node.func).partition(".")
        value = self.piece.scope.get(root)
        if dotted:
            usual = getattr(value, "__name__", None) in _MODULES
        elif root in ("I", "Q"):
            usual = getattr(value, "__module__", "").startswith(("patsy", "formulaic"))
        else:
            usual = value is getattr(np, root, None) or (root == "abs" and value is None)
        if not usual:
            raise ValueError(root)
        return self.generic_visit(node)


def own_form(piece: Piece, predictors: Mapping[str, Predictor]) -> OwnForm | None:
    """The piece in our own arithmetic, if it can be written so."""
    tree = piece.proper
    levels = {n: np.array(p.levels) for n, p in predictors.items() if isinstance(p, Factor)}
    if any(v.dtype.kind not in "biuf" for v in (*levels.values(), np.array(piece.levels or ()))):
        return None
    rewriter = _Rewriter(piece)
    try:
        if isinstance(tree, ast.Name):
            expression = Expression(f"Q({tree.id!r})")
        else:
            expression = Expression(
                ast.unparse(rewriter.visit(copy.deepcopy(tree))), rewriter.calls
            )
        constants = {n: piece.scope[n] for n in expression.names if n not in predictors}
        if not all(isinstance(value, numbers.Real) for value in constants.values()):
            return None
        form = OwnForm(expression, {name: float(v) for name, v in constants.items()}, levels)
        form({name: predictor.values[:1] for name, predictor in predictors.items()})
    except (ValueError, KeyError, IndexError):
        return None
    return form


def engine_form(
    piece: Piece, predictors: Mapping[str, Predictor], data: Mapping[str, pd.Series]
) -> EngineForm:
    """The piece as its engine evaluates it."""
    levels = {
        name: pd.Series(list(predictor.levels), dtype=data[name].dtype, name=name)
        for name, predictor in predictors.items()
        if isinstance(predictor, Factor)
    }
    integers = frozenset(name for name in predictors if data[name].dtype.kind in "iu")
    timed = (name for name, p in predictors.items() if getattr(p, "origin", None) is not None)
    return EngineForm(piece, levels, integers, {name: data[name].iloc[:1].copy() for name in timed})
