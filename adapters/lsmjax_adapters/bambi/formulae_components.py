"""The components of formulae, Bambi's formula engine, as pieces that `read_spec` understands.

A component is one expression within a term, such as `a`, `log(x)` or `bs(x, df=4)`. lsmjax calls
that a piece, and needs its Python syntax tree. A stateful call, such as `center(x)`, keeps what it
learnt from the fitted data. Each is given an equivalent of our own, which JAX can trace.
"""

import ast
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lsmjax.extend import Array, Piece, stateful

ColumnFunction: TypeAlias = Callable[[Array], Array]
# The calls that only choose how their first argument is coded as a factor.
_CODING_CALLS = ("C", "S", "T")
# The calls that give an indicator of one level of their first argument.
_INDICATOR_CALLS = ("B", "binary")


@dataclasses.dataclass(eq=False)
class FormulaePiece(Piece):
    """One component of a Bambi formula.

    Attributes:
        evaluate: The function from a frame to the component's values, as formulae computes them.
        functions: Our equivalent of each stateful call, by the name that it has in the tree.
    """

    evaluate: Callable[[pd.DataFrame], Any]
    functions: Mapping[str, ColumnFunction]

    def run(self, data: Mapping[str, pd.Series]) -> Any:
        """Have formulae evaluate the component, and unwrap a factor from its choice of coding."""
        values = self.evaluate(pd.DataFrame(dict(data)))
        return values.data if type(values).__name__ == "CategoricalBox" else values

    def fitted_form(self, call: ast.Call) -> ColumnFunction | None:
        """Return our equivalent of a stateful call in the tree, or None for any other call."""
        return self.functions.get(ast.unparse(call.func))


class SyntaxTranslator:
    """Rewrites formulae's "lazy" expressions as Python's syntax trees.

    Their own text cannot just be parsed, because it drops parentheses.

    Attributes:
        namespace: The names that the formula could see, apart from the data's columns.
        scope: The values of those that the expressions translated so far use.
        functions: Our own functions that those trees call, by their names there.
    """

    def __init__(self, environment: Any) -> None:
        self.namespace = environment.namespace
        self.scope: dict[str, Any] = {}
        self.functions: dict[str, ColumnFunction] = {}

    def translate(self, node: Any) -> ast.expr:
        """Return the syntax tree of a lazy value, variable, call or operator."""
        kind = type(node).__name__
        if kind == "LazyValue":
            return ast.Constant(node.value)
        if kind == "LazyVariable":
            return self._translate_variable(node.name)
        if kind == "LazyCall":
            return self._translate_call(node)
        return self._translate_operator(node)

    def call_function(self, function: ColumnFunction, argument: Any) -> ast.expr:
        """Return the tree of a call to one of our own functions, on a lazy argument."""
        name = f"_state{len(self.functions)}"
        self.functions[name] = function
        return ast.Call(ast.Name(name), [self.translate(argument)], [])

    def _translate_variable(self, name: str) -> ast.expr:
        self._add_to_scope(name)
        if name.isidentifier():
            return ast.Name(name)
        return ast.Call(ast.Name("Q"), [ast.Constant(name)], [])

    def _translate_operator(self, node: Any) -> ast.expr:
        operands = [f"({ast.unparse(self.translate(operand))})" for operand in node.args]
        if len(operands) == 2:
            text = node.symbol.join(operands)
        else:
            text = node.symbol + operands[0]
        return ast.parse(text, mode="eval").body

    def _translate_call(self, node: Any) -> ast.expr:
        if node.args:
            if node.callee == "I":
                return self.translate(node.args[0])
            if node.callee in _CODING_CALLS:
                return ast.Call(ast.Name("C"), [self.translate(node.args[0])], [])
            equivalent = _traceable_equivalent(node.stateful_transform)
            if equivalent is not None:
                return self.call_function(equivalent, node.args[0])
        module_or_function, _, _ = node.callee.partition(".")
        self._add_to_scope(module_or_function)
        keywords = [ast.keyword(name, self.translate(value)) for name, value in node.kwargs.items()]
        arguments = [self.translate(argument) for argument in node.args]
        return ast.Call(ast.parse(node.callee, mode="eval").body, arguments, keywords)

    def _add_to_scope(self, name: str) -> None:
        if name in self.namespace:
            self.scope[name] = self.namespace[name]


def _traceable_equivalent(state: Any) -> ColumnFunction | None:
    """Return our own form of one of formulae's fitted stateful transforms, if we have one."""
    match f"{type(state).__module__}.{type(state).__name__}":
        case "formulae.transforms.Center" if not np.ndim(state.mean):
            return stateful.Standardized(float(state.mean), 1.0)
        case "formulae.transforms.Scale" if not np.ndim(state.mean):
            return stateful.Standardized(float(state.mean), float(state.std))
        case "formulae.transforms.BSpline":
            # formulae extrapolates without a word; ours is undefined beyond the boundary knots.
            return stateful.Spline(tuple(state._knots.tolist()), state._degree, state._intercept)
        case "formulae.transforms.Polynomial" if state.raw:
            return stateful.Powers(state.degree)
        case "formulae.transforms.Polynomial":
            centres = tuple(float(state.alpha[degree]) for degree in range(state.degree))
            norms = tuple(float(state.norms2[degree]) for degree in range(state.degree + 1))
            return stateful.Orthogonal(centres, norms)
    return None


def read_component(component: Any, data: pd.DataFrame) -> tuple[Piece, np.ndarray | None]:
    """Read one of formulae's components, which was fitted to `data`.

    Returns:
        Its piece and, if it is categorical, its coding, of shape (levels, columns).
    """
    levels = None
    coding = None
    if component.kind == "categoric":
        levels = tuple(component.levels)
        coding = np.asarray(component.contrast_matrix.matrix, dtype=float)
    name = component.name
    if not hasattr(component, "call"):  # It is a column of the data.
        return FormulaePiece(name, ast.Name(name), levels, {}, lambda rows: rows[name], {}), coding

    expression = component.call
    environment = component.env
    if expression.callee in _INDICATOR_CALLS and expression.args:
        # An indicator is a factor's coding. formulae would choose its level anew on new rows.
        expression = expression.args[0]
        codes, distinct_values = pd.factorize(expression.eval(data, environment), sort=True)
        levels = tuple(distinct_values.tolist())
        coding = np.zeros((len(levels), 1))
        coding[codes, 0] = component.value

    def evaluate(rows: pd.DataFrame) -> Any:
        return expression.eval(rows, environment)

    translator = SyntaxTranslator(environment)
    tree = translator.translate(expression)
    piece = FormulaePiece(name, tree, levels, translator.scope, evaluate, translator.functions)
    return piece, coding
