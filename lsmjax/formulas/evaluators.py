"""The callable objects that compute one piece of a formula on new rows.

A *piece* is one of the expressions that a term multiplies, such as `np.log(x)` or `C(x > 3)`. An
*evaluator* maps the predictors' columns, with factors as codes, to the piece's values.

`ArithmeticEvaluator` is preferred, since JAX can trace it. `EngineEvaluator` falls back on the
engine, which is the library that applied the formula. `NumericColumns` and `CodedLevels` turn the
values of either into columns of the design. They are classes, not closures, so as to be stored.
"""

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
from lsmjax.formulas.layout import Piece
from lsmjax.formulas.predictors import is_time
from lsmjax.model.days import days_to_column
from lsmjax.model.rows import Columns, Factor, Predictor

Evaluator = Callable[[Columns], Array]
# The modules whose functions an `Expression` can stand in for.
_MATH_MODULES = ("numpy", "jax.numpy", "math")


@dataclasses.dataclass(frozen=True, eq=False)
class ArithmeticEvaluator:
    """A piece written in arithmetic that NumPy and JAX both run. It treats each row alone.

    Attributes:
        expression: The piece's expression.
        constants: The values of the names in it that are not predictors.
        level_numbers: For each factor that it reads, the number that each level stands for.
    """

    expression: Expression
    constants: Mapping[str, float]
    level_numbers: Mapping[str, np.ndarray]

    def __call__(self, columns: Columns) -> Array:
        values = {**self.constants, **columns}
        for name, level_numbers in self.level_numbers.items():
            codes = columns[name]
            values[name] = namespace(codes).asarray(level_numbers)[codes]
        return self.expression(values)


def make_arithmetic_evaluator(
    piece: Piece, predictors: Mapping[str, Predictor]
) -> ArithmeticEvaluator | None:
    """Write a piece in arithmetic on the predictors that it reads, or return None if it is more."""
    level_numbers = {
        name: np.array(predictor.levels)
        for name, predictor in predictors.items()
        if isinstance(predictor, Factor)
    }
    all_levels = (*level_numbers.values(), np.array(piece.levels or ()))
    if any(levels.dtype.kind not in "biuf" for levels in all_levels):
        return None
    try:
        expression = _as_expression(piece)
        constants = {name: piece.scope[name] for name in expression.names if name not in predictors}
        if not all(isinstance(value, numbers.Real) for value in constants.values()):
            return None
        constants = {name: float(value) for name, value in constants.items()}
        evaluator = ArithmeticEvaluator(expression, constants, level_numbers)
        # An expression refuses what it cannot interpret only when it is run, so try one row.
        evaluator({name: predictor.values[:1] for name, predictor in predictors.items()})
    except (ValueError, KeyError, IndexError):
        return None
    return evaluator


def _as_expression(piece: Piece) -> Expression:
    """Return a piece as an `Expression`. A call that could mean something else is a ValueError."""
    tree = piece.proper
    if isinstance(tree, ast.Name):
        return Expression(f"Q({tree.id!r})")
    rewriter = _CallRewriter(piece)
    rewritten_tree = rewriter.visit(copy.deepcopy(tree))
    return Expression(ast.unparse(rewritten_tree), rewriter.fitted_calls)


@dataclasses.dataclass(frozen=True)
class _FittedCall:
    """A stateful call, such as `center(x)`, in the form that `Expression.calls` takes.

    Attributes:
        function: The fitted transform, which is applied to the call's first argument.
    """

    function: Callable[[Array], Array]

    def __call__(self, call: ast.Call, evaluate: Callable[[ast.expr], Array]) -> Array:
        return self.function(evaluate(call.args[0]))


class _CallRewriter(ast.NodeTransformer):
    """A pass over a piece's tree that replaces each stateful call by its fitted transform.

    Attributes:
        piece: The piece.
        fitted_calls: The transforms so far, by the names under which the new tree calls them.
    """

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self.fitted_calls: dict[str, _FittedCall] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite a stateful call, keep a standard one, and raise ValueError for any other."""
        transform = self.piece.fitted_form(node) if node.args else None
        if transform is not None:
            name = f"_fitted{len(self.fitted_calls)}"
            self.fitted_calls[name] = _FittedCall(transform)
            return ast.Call(ast.Name(name), [self.visit(node.args[0])], [])
        function_name = ast.unparse(node.func)
        if not self._has_standard_meaning(function_name):
            raise ValueError(function_name)
        return self.generic_visit(node)

    def _has_standard_meaning(self, function_name: str) -> bool:
        """Tell whether a name such as `log` means what it seems to, and is not the user's own."""
        root_name, dot, _ = function_name.partition(".")
        value = self.piece.scope.get(root_name)
        if dot:
            return getattr(value, "__name__", None) in _MATH_MODULES
        if root_name in ("I", "Q"):
            return getattr(value, "__module__", "").startswith(("patsy", "formulaic"))
        is_builtin_abs = root_name == "abs" and value is None
        return value is getattr(np, root_name, None) or is_builtin_abs


@dataclasses.dataclass(frozen=True, eq=False)
class EngineEvaluator:
    """A piece that its formula engine evaluates, on pandas columns like those of the fit.

    Attributes:
        piece: The piece.
        factor_levels: The levels of each factor that it reads, in the dtype of its column.
        integer_names: The columns that held integers at the fit.
        time_samples: The first row of each column of dates or durations, which shows its dtype.
    """

    piece: Piece
    factor_levels: Mapping[str, pd.Series]
    integer_names: frozenset[str]
    time_samples: Mapping[str, pd.Series]

    @property
    def label(self) -> str:
        """The piece's text."""
        return self.piece.label

    def __call__(self, columns: Columns) -> Any:
        data = {name: self._as_series(name, np.asarray(values)) for name, values in columns.items()}
        return self.piece.run(data)

    def _as_series(self, name: str, values: np.ndarray) -> pd.Series:
        """Turn a predictor's codes or floats back into a column of the kind that the fit saw."""
        if name in self.factor_levels:
            return self.factor_levels[name].take(values).reset_index(drop=True)
        if name in self.time_samples:
            return days_to_column(self.time_samples[name], values)
        if name in self.integer_names and (values == np.rint(values)).all():
            return pd.Series(values.astype(np.int64), name=name)
        return pd.Series(values.astype(float), name=name)

    def __deepcopy__(self, memo: object) -> Self:
        # A deep copy would otherwise go through `__reduce_ex__`, and lose the piece.
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        # Neither patsy's state nor most users' functions pickle, and finished results need neither.
        return _LostEvaluator(self.label).__reduce_ex__(protocol)


def make_engine_evaluator(
    piece: Piece, predictors: Mapping[str, Predictor], data: Mapping[str, pd.Series]
) -> EngineEvaluator:
    """Leave a piece to its engine, noting the dtypes that its predictors have in the data."""
    factor_levels = {
        name: pd.Series(list(predictor.levels), dtype=data[name].dtype, name=name)
        for name, predictor in predictors.items()
        if isinstance(predictor, Factor)
    }
    integer_names = frozenset(name for name in predictors if data[name].dtype.kind in "iu")
    time_samples = {
        name: data[name].iloc[:1].copy()
        for name, predictor in predictors.items()
        if is_time(predictor)
    }
    return EngineEvaluator(piece, factor_levels, integer_names, time_samples)


@dataclasses.dataclass(frozen=True)
class _LostEvaluator:
    """The stand-in that a pickle holds for an `EngineEvaluator`. Calling it is an error.

    Attributes:
        label: The piece's text.
    """

    label: str

    def __call__(self, columns: Columns) -> Array:
        raise LsmjaxError(
            f"The term {self.label} does not survive pickling. Start again from the fit."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class NumericColumns:
    """The design columns of a numeric piece, as floats of shape (rows, width).

    Attributes:
        evaluator: It gives the piece's values, as a vector or a matrix.
        skipped: How many of the first columns are left out.
    """

    evaluator: Evaluator
    skipped: int = 0

    def __call__(self, columns: Columns) -> Array:
        values = self.evaluator(columns)
        if namespace(values) is np:
            values = np.asarray(values, dtype=float)
        else:
            values = values * 1.0  # This makes Booleans floats, in whichever precision JAX uses.
        if values.ndim != 2:
            values = values.reshape(-1, 1)
        return values[:, self.skipped :]


@dataclasses.dataclass(frozen=True, eq=False)
class CodedLevels:
    """The design columns of a categorical piece. A row whose value is no level gets NaN.

    Attributes:
        evaluator: It gives each row's level.
        levels: The levels, as the evaluator gives them.
        coding: The contrast matrix, of shape (levels, width).
    """

    evaluator: Evaluator
    levels: tuple[Hashable, ...]
    coding: np.ndarray

    def __call__(self, columns: Columns) -> Array:
        values = self.evaluator(columns)
        # The code -1 picks the last row, of NaN.
        padded_coding = np.vstack([self.coding, np.full(self.coding.shape[1], np.nan)])
        xp = namespace(values)
        are_numbers = xp is not np or isinstance(self.evaluator, ArithmeticEvaluator)
        if not are_numbers:
            return padded_coding[self._codes_of_objects(values)]
        is_level = values.reshape(-1, 1) == np.array(self.levels)
        codes = xp.where(is_level.any(axis=1), is_level.argmax(axis=1), -1)
        return xp.asarray(padded_coding)[codes]

    def _codes_of_objects(self, values: Any) -> np.ndarray:
        """Return the position in `levels` of values of any type, or -1 where there is none."""
        if np.ndim(values) == 2:
            values = values[:, 0]
        value_codes, distinct_values = pd.factorize(pd.Series(values))
        code_of_level = {level: code for code, level in enumerate(self.levels)}
        recoding = [code_of_level.get(value, -1) for value in distinct_values]
        # The last entry serves the missing values, which pandas codes as -1.
        return np.array([*recoding, -1])[value_codes]


@dataclasses.dataclass(frozen=True, eq=False)
class LevelTable:
    """A piece that reads a single factor, as a table of its values.

    Attributes:
        table: The values, of shape (the factor's levels, width).
    """

    table: np.ndarray

    def __call__(self, columns: Columns) -> Array:
        (codes,) = columns.values()
        return namespace(codes).asarray(self.table)[codes]
