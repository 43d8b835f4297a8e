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
from lsmjax.engine.errors import LsmjaxError, first_line, unknown
from lsmjax.formulas.syntax import bare_name
from lsmjax.transforms.arithmetic import BINARY_OPERATORS, NUMPY_CONSTANTS

# Longer text is refused unparsed, since deep nesting can exhaust Python's parser.
_MAX_CODE_LENGTH = 1000
# An error quotes no more of the text than this.
_MAX_QUOTED_LENGTH = 200
# Whole exponents up to this are made integers. Larger ones stay floats.
_MAX_INTEGER_EXPONENT = 64
# A function or constant may be written with any of these prefixes, as in `np.log` and `math.pi`.
_MATH_MODULES = ("np", "numpy", "jnp", "math")
_OPERATOR_FUNCTIONS: dict[type, Callable[..., Any]] = {
    **BINARY_OPERATORS,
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
_UNARY_FUNCTIONS = (
    "abs absolute fabs sign sqrt cbrt square reciprocal negative exp exp2 expm1 log log2 log10 "
    "log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh floor ceil "
    "rint trunc deg2rad rad2deg radians degrees sinc"
)
_BINARY_FUNCTIONS = (
    "power float_power maximum minimum fmax fmin add subtract multiply divide hypot arctan2 "
    "logaddexp heaviside mod"
)
# The elementwise functions that NumPy and jax.numpy share, and the identity `I` of formulas.
_ARGUMENT_COUNTS = {
    "I": 1,
    **dict.fromkeys(_UNARY_FUNCTIONS.split(), 1),
    **dict.fromkeys(_BINARY_FUNCTIONS.split(), 2),
    **dict.fromkeys(("where", "clip"), 3),
}

# It takes the node of a call, and a function that evaluates the nodes of that call's arguments.
CallHandler = Callable[[ast.Call, Callable[[ast.expr], Any]], Array]


@dataclasses.dataclass(frozen=True)
class Expression:
    """Text such as `np.sqrt(x)` or `I(Q("my x") ** 2)`, as a function of the names in it.

    Attributes:
        code: The text.
        calls: Further functions that it may call, by name, such as a fitted `center` or `bs`.
    """

    code: str
    calls: Mapping[str, CallHandler] = dataclasses.field(default_factory=dict)

    @property
    def tree(self) -> ast.expr:
        """The syntax tree of the text."""
        try:
            if len(self.code) > _MAX_CODE_LENGTH:
                raise SyntaxError("it is too long")
            return ast.parse(self.code.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._unreadable_error("it is not a Python expression") from error

    @property
    def names(self) -> list[str]:
        """The names of the variables that it reads, in order and without repeats."""
        names: dict[str, None] = {}
        stack: list[ast.AST] = [self.tree]
        while stack:
            node = stack.pop()
            name = bare_name(node)
            if name is None:
                stack += reversed(_operands(node))
            else:
                names[name] = None
        return list(names)

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """Evaluate the expression, given an array or a constant for each of `names`."""
        xp = namespace(*values.values())
        try:
            with np.errstate(all="ignore"):
                return self._evaluate_node(self.tree, values, xp)
        except LsmjaxError:
            raise
        except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
            raise self._unreadable_error(first_line(error)) from error

    def _evaluate_node(self, node: ast.expr, values: Mapping[str, Any], xp: Namespace) -> Any:
        def evaluate(child: ast.expr) -> Any:
            return self._evaluate_node(child, values, xp)

        name = bare_name(node)
        if name is not None:
            if name not in values:
                raise unknown("variable", name, values)
            return values[name]
        match node:
            case ast.Constant(value=None | bool() as value):
                return value
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Attribute(attr=constant) if (
                _is_in_math_module(node) and constant in NUMPY_CONSTANTS
            ):
                return NUMPY_CONSTANTS[constant]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATOR_FUNCTIONS:
                return _OPERATOR_FUNCTIONS[type(op)](evaluate(operand))
            case ast.BinOp(base, ast.Pow(), exponent):
                power = _OPERATOR_FUNCTIONS[ast.Pow]
                return power(evaluate(base), _as_integer_exponent(evaluate(exponent)))
            case ast.BinOp(left, op, right) if type(op) in _OPERATOR_FUNCTIONS:
                return _OPERATOR_FUNCTIONS[type(op)](evaluate(left), evaluate(right))
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATOR_FUNCTIONS:
                return _OPERATOR_FUNCTIONS[type(op)](evaluate(left), evaluate(right))
            case ast.Call():
                return self._evaluate_call(node, evaluate, xp)
        raise self._unreadable_error(f"{ast.unparse(node)} is not arithmetic or a NumPy function")

    def _evaluate_call(
        self, call: ast.Call, evaluate: Callable[[ast.expr], Any], xp: Namespace
    ) -> Any:
        name = ast.unparse(call.func)
        if name in self.calls:
            return self.calls[name](call, evaluate)
        if isinstance(call.func, ast.Attribute) and _is_in_math_module(call.func):
            name = call.func.attr
        if call.keywords or len(call.args) != _ARGUMENT_COUNTS.get(name):
            raise self._unreadable_error(
                f"{ast.unparse(call)} is not an elementwise NumPy function"
            )
        arguments = [evaluate(argument) for argument in call.args]
        if name == "I":
            return arguments[0]
        return getattr(xp, name)(*arguments)

    def _unreadable_error(self, cause: str) -> LsmjaxError:
        cause = f"Cannot read {self.code[:_MAX_QUOTED_LENGTH]!r}: {cause}"
        return LsmjaxError(
            f"{cause}. Use column names, numbers, arithmetic and functions such as np.log; quote "
            "an unusual name as Q('my name').",
            cause=cause,
        )


def _operands(node: ast.AST) -> list[ast.AST]:
    """List the children of a node that may hold variables, which a function's name does not."""
    if _is_in_math_module(node):
        return []
    if not isinstance(node, ast.Call):
        return list(ast.iter_child_nodes(node))
    is_method = isinstance(node.func, ast.Attribute) and not _is_in_math_module(node.func)
    if is_method:
        return [node.func, *node.keywords, *node.args]
    return [*node.keywords, *node.args]


def _as_integer_exponent(exponent: object) -> object:
    """Make a whole exponent an integer, as only then can JAX differentiate at zero and below."""
    if not isinstance(exponent, float):
        return exponent
    if exponent.is_integer() and 0 <= exponent <= _MAX_INTEGER_EXPONENT:
        return int(exponent)
    return exponent


def _is_in_math_module(node: ast.AST) -> bool:
    """Tell whether a node is like `np.log` or `math.pi`."""
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in _MATH_MODULES
