"""Applying a formula's text to data, through formulaic."""

import ast
import builtins
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from lsmjax.engine.errors import LsmjaxError, unknown
from lsmjax.formulas.design import Design
from lsmjax.formulas.from_formulaic import evaluate, tree_of
from lsmjax.formulas.read import read_spec
from lsmjax.formulas.syntax import all_names, bare_name, from_callers, value_names
from lsmjax.model.rows import Table


def from_text(text: object, table: Table) -> Design:
    """The design of a formula's text, or of a formulaic `Formula`."""
    formula, factors = _parsed(text, table)
    trees = {factor.expr: tree_of(factor) for factor in factors}
    reads = {
        code: [name for name in value_names(tree) if name in table.names]
        for code, tree in trees.items()
    }
    scope = _scope(list(trees.values()), table)
    names = list(dict.fromkeys(name for names in reads.values() for name in names))
    bare = {bare_name(tree) for tree in trees.values()}

    def frame(names: list[str]) -> pd.DataFrame:
        rows = table.complete(names)
        columns = {name: _plain(table.column(name, rows), name in bare) for name in names}
        return pd.DataFrame({name: c.set_axis(rows) for name, c in columns.items()}, index=rows)

    complete = frame(names)
    if not len(complete):
        raise LsmjaxError("No row of the data has a value for every variable in the formula.")
    state: dict[str, Any] = {}
    try:
        with np.errstate(all="ignore"):
            if len(complete) < len(table.index):
                # As in a fit by either engine, center() and its kin learn before rows are dropped.
                for code, tree in trees.items():
                    if reads[code] and bare_name(tree) is None:
                        evaluate(code, frame(reads[code]), scope, state)
            built = formulaic.model_matrix(formula, complete, context=scope, transform_state=state)
    except Exception as error:  # The user's functions raise anything.
        raise _unreadable(text, error) from error
    left, right = (built.lhs, built.rhs) if hasattr(formula, "lhs") else (None, built)
    response, values = None, None
    if left is not None and not left.model_spec.factor_contrasts:
        values = np.asarray(left, dtype=float)
        if values.shape[1] == 1:
            response, values = left.model_spec.column_names[0], values[:, 0]
    return read_spec(
        right.model_spec,
        table.data,
        used=right.index.to_numpy(),
        matrix=np.asarray(right, dtype=float),
        formula=text if isinstance(text, str) else None,
        response=response,
        response_values=values,
    )


def _parsed(text: object, table: Table) -> tuple[Any, list[Any]]:
    """The formula and the factors of both its sides."""
    available = {"__formulaic_variables_available__": [str(name) for name in table.names]}
    try:
        formula = formulaic.Formula.from_spec(text, context=available)
    except (FormulaicError, SyntaxError) as error:
        raise _unreadable(text, error) from error
    sides = [formula.lhs, formula.rhs] if hasattr(formula, "lhs") else [formula]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise LsmjaxError(
            f"The formula {text!r} has several parts. Give the fixed effects alone, without '|'."
        )
    if not len(sides[-1]):
        raise LsmjaxError(f"The formula {text!r} has no terms; '~ 1' is an intercept alone.")
    factors = (factor for side in sides for term in side for factor in term.factors)
    return formula, [factor for factor in factors if factor.eval_method.value != "literal"]


def _scope(trees: list[ast.expr], table: Table) -> dict[str, object]:
    """The caller's own values for the names that are not columns."""
    names = {name for tree in trees for name in all_names(tree) if name not in table.names}
    scope = from_callers(names - TRANSFORMS.keys())
    for name, value in from_callers(names & TRANSFORMS.keys(), nearest_only=True).items():
        # The caller's own function may replace a built-in one, but a stray variable may not.
        if callable(value) and not str(getattr(value, "__module__", "")).startswith("patsy"):
            scope[name] = value
    for tree in trees:
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "offset":
            raise LsmjaxError(
                "Leave offset() out of the formula, and pass its values as offset=. For fit_gls, "
                "subtract them from the response."
            )
        if (bare := bare_name(tree)) is not None and bare not in table.names:
            raise unknown("column", bare, table.names)
        if not any(isinstance(node, ast.Lambda | ast.comprehension) for node in ast.walk(tree)):
            for name in value_names(tree):
                known = name in scope or name in TRANSFORMS or hasattr(builtins, name)
                if not known and name not in table.names:
                    raise unknown("column", name, table.names)
    return scope


def _plain(column: pd.Series, bare: bool) -> pd.Series:
    """A complete column in a dtype that formulaic reads rightly."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if dtype.kind in "biuf":
        return column.astype({"b": "bool", "f": f"f{dtype.itemsize}"}.get(dtype.kind, "int64"))
    if dtype.kind in "mM":
        return column.astype("category") if bare else column
    return column.astype(object)


def _unreadable(text: object, error: Exception) -> LsmjaxError:
    cause = str(error).partition("\n")[0]
    return LsmjaxError(f"Cannot apply the formula {text!r} to the data: {cause}")
