"""Recognising the transformation on the left side of a formula. The text is never evaluated.

The text is parsed, and its syntax tree is read as a sequence of *steps*: invertible elementary
functions, each a (name, parameter) pair. So `np.log(y + 5)` is ("add", 5.0) and then ("log", 0.0).
"""

import ast
import dataclasses
import numbers
from collections.abc import Callable, Collection

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.transforms.arithmetic import BINARY_OPERATORS, NUMPY_CONSTANTS
from lsmjax.transforms.named import STEPS_BY_NAME
from lsmjax.transforms.steps import EXP, NEGATE, Composition, Step, is_affine
from lsmjax.transforms.transform import Transform, compose

# The steps of each function of one argument that a response may call, from whichever module.
_STEPS_BY_FUNCTION: dict[str, tuple[Step, ...]] = {
    **{name: STEPS_BY_NAME[name] for name in ("log", "log2", "log10", "log1p", "sqrt", "logit")},
    **dict.fromkeys(("I", "asarray", "array"), ()),
    **dict.fromkeys(("arcsin", "asin"), (("arcsin", 0.0),)),
    **dict.fromkeys(("arcsinh", "asinh"), STEPS_BY_NAME["asinh"]),
    **dict.fromkeys(("arctanh", "atanh"), STEPS_BY_NAME["atanh"]),
    "reciprocal": STEPS_BY_NAME["reciprocal"],
    "ndtri": STEPS_BY_NAME["probit"],
    "exp": (EXP,),
    "square": (("power", 2.0),),
    "cbrt": (("sympower", 1 / 3),),
}


def detect_transform(
    code: str, columns: Collection[str], lookup: Callable[[str], object] = lambda name: None
) -> Transform | None:
    """Return the transformation in a response such as `np.log(y + 5)`, or None if there is none.

    A response that is only shifted or rescaled counts as untransformed. One that cannot be read
    gives a transformation whose inverse raises an error that asks for `tran=`.

    Args:
        code: The left side of the formula.
        columns: The names of the data's columns.
        lookup: Gives the value of any other name (a constant, or a `make_tran` result), or None.
    """
    if code in columns:
        return None
    try:
        tree = ast.parse(code.strip(), mode="eval").body
        steps = _cancel_log_of_exp(_ResponseParser(columns, lookup).read_steps(tree))
    except (SyntaxError, ArithmeticError, ValueError, _UnrecognisedResponseError):
        return unknown_transform(code)
    if is_affine(steps):
        return None

    # A transformation that the user made, or that has a standard name, goes by that name.
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        user_function = lookup(tree.func.id)
        if isinstance(user_function, Transform) and user_function.forward == Composition(steps):
            return user_function
    for name, standard_steps in STEPS_BY_NAME.items():
        if standard_steps == steps:
            return compose(name, *steps)
    return compose(code.replace("np.", ""), *steps)


def unknown_transform(code: str) -> Transform:
    """Return a stand-in for the transformation of a response that cannot be read.

    Means on the transformed scale still work. Applying it raises an error that asks for `tran=`.
    """
    return Transform(code, _UnknownFunction(code), _UnknownFunction(code))


def is_unknown_transform(transform: Transform) -> bool:
    """Tell whether a transformation only stands in for one that was not recognised."""
    return isinstance(transform.inverse, _UnknownFunction)


def rewrite_log_differences(tree: ast.expr) -> ast.expr:
    """Rewrite each `log(a) - log(b)` in a syntax tree as `log(a / b)`, changing the tree given."""
    return _LogDifferenceRewriter().visit(tree)


@dataclasses.dataclass(frozen=True)
class _UnknownFunction:
    """Stands in for either direction of a transformation that was not recognised.

    Attributes:
        code: The response, as the formula has it.
    """

    code: str

    def __call__(self, values: Array) -> Array:
        """Raise the error that asks for `tran=`. Only a back-transform gets this far."""
        raise LsmjaxError(
            f"lsmjax cannot undo the response {self.code}. Name its transformation with tran= "
            "(a name, lsm.make_tran(...) or a pair of JAX functions), or pass tran='identity' "
            "to take it as the response."
        )


class _UnrecognisedResponseError(Exception):
    """An expression is not a sequence of steps that we can invert."""


@dataclasses.dataclass
class _ResponseParser:
    """Reads the syntax tree of a response as the steps that transform it.

    Its `read_` methods raise `_UnrecognisedResponseError` where there are no such steps.

    Attributes:
        columns: The names of the data's columns.
        lookup: Gives the value of any other name, or None.
    """

    columns: Collection[str]
    lookup: Callable[[str], object]

    def read_steps(self, node: ast.expr) -> tuple[Step, ...]:
        """Return the steps that lead from the untransformed response to an expression's value."""
        if isinstance(node, ast.Name) and node.id in self.columns:
            return ()
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return (*self.read_steps(node.operand), NEGATE)
        if isinstance(node, ast.Compare):
            # An indicator such as `y > 3` is a response of its own.
            return ()
        if isinstance(node, ast.BinOp):
            return self.read_operation(node)
        if isinstance(node, ast.Call) and not node.keywords:
            return self.read_call(node)
        raise _UnrecognisedResponseError

    def read_call(self, node: ast.Call) -> tuple[Step, ...]:
        """Return the steps of a function's argument, followed by those of the function."""
        module, _, name = ast.unparse(node.func).rpartition(".")
        user_function = None
        if not module:
            user_function = self.lookup(name)
        if name == "Q":
            # `Q("...")` quotes the name of a column.
            return ()
        if name in ("power", "pow") and len(node.args) == 2:
            base, exponent = node.args
            return self.read_operation(ast.BinOp(base, ast.Pow(), exponent))

        is_method_of_column = bool(self.find_columns(node.func))
        if len(node.args) != 1 or is_method_of_column:
            raise _UnrecognisedResponseError
        if isinstance(user_function, Transform) and isinstance(user_function.forward, Composition):
            function_steps = user_function.forward.steps
        elif name in _STEPS_BY_FUNCTION:
            function_steps = _STEPS_BY_FUNCTION[name]
        else:
            raise _UnrecognisedResponseError
        return (*self.read_steps(node.args[0]), *function_steps)

    def read_operation(self, node: ast.BinOp) -> tuple[Step, ...]:
        """Return the steps of a binary operation, such as `y + 5` or `1 / y`."""
        left_constant = self.evaluate_constant(node.left)
        right_constant = self.evaluate_constant(node.right)
        if left_constant is not None:
            return (*self.read_steps(node.right), *_constant_on_left(node.op, left_constant))
        if right_constant is not None:
            return (*self.read_steps(node.left), *_constant_on_right(node.op, right_constant))
        return self.read_operation_on_columns(node)

    def read_operation_on_columns(self, node: ast.BinOp) -> tuple[Step, ...]:
        """Return the steps of a binary operation in which neither side is a constant."""
        if len(self.find_columns(node)) > 1:
            # A change or a rate is a response of its own, but not a change in a transformed one.
            is_change = isinstance(node.op, ast.Add | ast.Sub)
            if is_change and any(map(self.is_nonlinear_call, (node.left, node.right))):
                raise _UnrecognisedResponseError
            return ()

        # Two forms use one column twice: sqrt(y) + sqrt(y + 1), and the odds y / (1 - y).
        left_steps = self.read_steps(node.left)
        right_steps = self.read_steps(node.right)
        sqrt_steps = STEPS_BY_NAME["sqrt"]
        freeman_tukey_terms = {sqrt_steps, (("add", 1.0), *sqrt_steps)}
        if isinstance(node.op, ast.Add) and {left_steps, right_steps} == freeman_tukey_terms:
            return STEPS_BY_NAME["freeman-tukey"]
        one_minus_y = (NEGATE, ("add", 1.0))
        if isinstance(node.op, ast.Div) and left_steps == () and right_steps == one_minus_y:
            return (*STEPS_BY_NAME["logit"], EXP)
        raise _UnrecognisedResponseError

    def is_nonlinear_call(self, node: ast.expr) -> bool:
        """Tell whether an expression is a call of a recognised, nonlinear transformation."""
        try:
            return isinstance(node, ast.Call) and not is_affine(self.read_steps(node))
        except _UnrecognisedResponseError:
            return False

    def evaluate_constant(self, node: ast.expr) -> float | None:
        """Return the value of an expression made of real constants, or None if it is not one."""
        value: object = None
        if isinstance(node, ast.Constant):
            value = node.value
        elif isinstance(node, ast.Name) and node.id not in self.columns:
            value = self.lookup(node.id)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "np":
            value = NUMPY_CONSTANTS.get(node.attr)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            operand = self.evaluate_constant(node.operand)
            if operand is not None:
                value = -operand
        elif isinstance(node, ast.BinOp) and type(node.op) in BINARY_OPERATORS:
            left = self.evaluate_constant(node.left)
            right = self.evaluate_constant(node.right)
            if left is not None and right is not None:
                value = BINARY_OPERATORS[type(node.op)](left, right)
        if isinstance(value, numbers.Real):
            return float(value)
        return None

    def find_columns(self, node: ast.AST) -> set[object]:
        """Return the columns that an expression names, bare or in quotes."""
        names: set[object] = set()
        for part in ast.walk(node):
            if isinstance(part, ast.Name):
                names.add(part.id)
            elif isinstance(part, ast.Constant):
                names.add(part.value)
        return {name for name in names if name in self.columns}


def _constant_on_left(operator: ast.operator, constant: float) -> tuple[Step, ...]:
    """Return the steps from y to `constant <operator> y`."""
    match operator:
        case ast.Add():
            return (("add", constant),)
        case ast.Sub():
            return (NEGATE, ("add", constant))
        case ast.Mult() if constant != 0:
            return (("multiply", constant),)
        case ast.Div() if constant != 0:
            return (*STEPS_BY_NAME["reciprocal"], ("multiply", constant))
    raise _UnrecognisedResponseError


def _constant_on_right(operator: ast.operator, constant: float) -> tuple[Step, ...]:
    """Return the steps from y to `y <operator> constant`."""
    match operator:
        case ast.Add():
            return (("add", constant),)
        case ast.Sub():
            return (("add", -constant),)
        case ast.Mult() if constant != 0:
            return (("multiply", constant),)
        case ast.Div() if constant != 0:
            return (("multiply", 1 / constant),)
        # The inverse of a general power is never negative, but these two powers allow either sign.
        case ast.Pow() if constant == 1:
            return (("multiply", constant),)
        case ast.Pow() if constant == -1:
            return (("reciprocal", constant),)
        case ast.Pow() if constant != 0:
            return (("power", constant),)
    raise _UnrecognisedResponseError


def _cancel_log_of_exp(steps: tuple[Step, ...]) -> tuple[Step, ...]:
    """Drop each exp that a log follows, with that log. So log(y / (1 - y)) becomes the logit."""
    remaining_steps: list[Step] = []
    for name, parameter in steps:
        follows_exp = bool(remaining_steps) and remaining_steps[-1][0] == "exp"
        if name == "log" and follows_exp:
            remaining_steps.pop()
        else:
            remaining_steps.append((name, parameter))
    return tuple(remaining_steps)


class _LogDifferenceRewriter(ast.NodeTransformer):
    """Rewrites differences of logs to one base as logs of ratios."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Rewrite an operation's operands, and then the operation if it is `log(a) - log(b)`."""
        self.generic_visit(node)
        match node:
            case ast.BinOp(
                left=ast.Call(func=left_function, args=[numerator], keywords=[]),
                op=ast.Sub(),
                right=ast.Call(func=right_function, args=[denominator], keywords=[]),
            ):
                function_name = ast.unparse(left_function)
                is_log = function_name.rpartition(".")[2] in ("log", "log2", "log10")
                if is_log and function_name == ast.unparse(right_function):
                    ratio = ast.BinOp(numerator, ast.Div(), denominator)
                    return ast.Call(left_function, args=[ratio], keywords=[])
        return node
