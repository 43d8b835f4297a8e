"""The constants and operators that either side of a formula may hold."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

# The values of `np.pi` and `np.e`, by their attribute names.
NUMPY_CONSTANTS = {"pi": math.pi, "e": math.e}
# The function for each binary operator, by its class in Python's syntax tree.
BINARY_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
