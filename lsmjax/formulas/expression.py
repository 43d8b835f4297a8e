"""Arithmetic and NumPy functions of columns, read from text and run by NumPy or JAX.

The text is interpreted node by node, so nothing outside the tables below can run.
"""

import ast
import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lsmjax.engine.arrays import Array, Namespace, namespace
from lsmjax.engine.errors import LsmjaxError, unknown
from lsmjax.transforms.arithmetic import CONSTANTS, OPERATORS

_MAX_LENGTH = 1000
_MODULES = ("np", "numpy", "jnp", "math")
_OPERATORS: dict[type, Callable[..., Any]] = {
    **OPERATORS,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: lambda mask: namespace(mask).invert(mask),
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_UNARY = (
    "abs absolute fabs sign sqrt cbrt square reciprocal negative exp exp2 expm1 log log2 log10 "
    "log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh floor ceil "
    "rint trunc deg2rad rad2deg radians degrees sinc"
)
_BINARY = (
    "power float_power maximum minimum fmax fmin add subtract multiply divide hypot arctan2 "
    "logaddexp heaviside mod"
)
# Elementwise functions that NumPy and jax.numpy share, with their number of arguments.
_FUNCTIONS = {
    **dict.fromkeys(_UNARY.split(), 1),
    **dict.fromkeys(_BINARY.split(), 2),
    **dict.fromkeys(("where", "clip"), 3),
}


@dataclasses.dataclass(frozen=True)
class Expression:
    """Parsed text such as `np.sqrt(x)` or `I(Q("my x") ** 2)`.

    Attributes:
        code: The text.
        calls: Further functions by name, such as the fitted forms of `center` or `bs`. Each gets
            the call's node and a function that evaluates its arguments' nodes.
    """

    code: str
    calls: Mapping[str, Callable[[ast.Call, Callable[[ast.expr], Any]], Array]] = dataclasses.field(
        default_factory=dict
    )

    @property
    def tree(self) -> ast.expr:
        """The syntax tree."""
        try:
            if len(self.code) > _MAX_LENGTH:
                raise SyntaxError("it is too long")
            return ast.parse(self.code.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._refusal("it is not a Python expression") from error

    @property
    def names(self) -> list[str]:
        """The names that it reads as values, in order and without repeats."""
        found: dict[str, None] = {}
        pending: list[ast.AST] = [self.tree]
        while pending:
            node = pending.pop()
            if (name := _variable(node)) is not None:
                found[name] = None
            elif isinstance(node, ast.Call):
                method = isinstance(node.func, ast.Attribute) and not _in_module(node.func)
                pending += [*node.keywords, *node.args][::-1] + ([node.func] if method else [])
            elif not _in_module(node):
                pending += list(ast.iter_child_nodes(node))[::-1]
        return list(found)

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """The value, given an array or a constant for each of `names`."""
        xp = namespace(*values.values())
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(self.tree, values, xp)
        except LsmjaxError:
            raise
        except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
            raise self._refusal(str(error).partition("\n")[0]) from error

    def _evaluate(self, node: ast.expr, values: Mapping[str, Any], xp: Namespace) -> Any:
        def inner(child: ast.expr) -> Any:
            return self._evaluate(child, values, xp)

        if (name := _variable(node)) is not None:
            if name not in values:
                raise unknown("variable", name, values)
            return values[name]
        match node:
            case ast.Constant(value=None | bool() as value):
                return value
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Attribute(attr=constant) if _in_module(node) and constant in CONSTANTS:
                return CONSTANTS[constant]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](inner(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](inner(left), _whole(inner(right), op))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](inner(left), inner(right))
            case ast.Call():
                return self._call(node, inner, xp)
        raise self._refusal(f"{ast.unparse(node)} is not arithmetic or a NumPy function")

    def _call(self, node: ast.Call, inner: Callable[[ast.expr], Any], xp: Namespace) -> Any:
        name = ast.unparse(node.func)
        if name in self.calls:
            return self.calls[name](node, inner)
        if isinstance(node.func, ast.Attribute) and _in_module(node.func):
            name = node.func.attr
        if node.keywords or len(node.args) != (1 if name == "I" else _FUNCTIONS.get(name)):
            raise self._refusal(f"{ast.unparse(node)} is not an elementwise NumPy function")
        arguments = [inner(argument) for argument in node.args]
        return arguments[0] if name == "I" else getattr(xp, name)(*arguments)

    def _refusal(self, cause: str) -> LsmjaxError:
        return LsmjaxError(
            f"Cannot read {self.code[:200]!r}: {cause}. Use column names, numbers, arithmetic and "
            "functions such as np.log; quote an unusual name as Q('my name')."
        )


def _whole(exponent: object, op: ast.operator) -> object:
    """JAX differentiates a power at zero and below only when the exponent is an integer."""
    if isinstance(op, ast.Pow) and isinstance(exponent, float) and exponent.is_integer():
        return int(exponent) if 0 <= exponent <= 64 else exponent
    return exponent


def _in_module(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in _MODULES


def _variable(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return None
