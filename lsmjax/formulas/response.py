"""The transformation on a formula's left side, checked against the fit's own response."""

import ast
import contextlib
from collections.abc import Callable, Collection, Mapping

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.data import Data
from lsmjax.formulas.explain.response import find_response
from lsmjax.formulas.expression import Expression
from lsmjax.formulas.syntax import (
    all_names,
    bare_name,
    from_callers,
    mentioned,
    parse,
    value_names,
)
from lsmjax.model.recipes import Curve
from lsmjax.transforms.detect import (
    detect_transform,
    is_unknown,
    unknown_transform,
    with_logs_of_ratios,
)
from lsmjax.transforms.transform import Transform

_MODULES = ("np", "numpy", "jnp", "math", "scipy", "special", "sp")


def response_transform(
    code: str,
    values: np.ndarray | None,
    columns: Collection[str],
    column: Callable[[str], pd.Series],
    scope: Mapping[str, object],
) -> Transform | None:
    """The transformation in `code`, whose `values` the fit used. Its engine kept `scope`."""
    if code in columns:
        return None
    try:
        tree = with_logs_of_ratios(parse(code))
    except SyntaxError:
        return unknown_transform(code)
    if bare_name(tree) in columns:
        return None
    tran = None if bare_name(tree) else _as_written(code, tree, values, columns, column, scope)
    named = [name for name in mentioned(tree) if name in columns]
    if values is None or len(named) > 1 or not (tran is None or is_unknown(tran)):
        return tran
    if tran is None and named:
        return None
    # The text has not said, so the values must.
    frame = {}
    for name in named or columns:
        with contextlib.suppress(LsmjaxError):
            frame[name] = column(name).reset_index(drop=True)
    found = find_response(Data(pd.DataFrame(frame, range(len(values)))), values, None)
    if found is None:
        return tran
    return None if found.recipe == Curve(found.name) else found.tran or tran


def _as_written(
    code: str,
    tree: ast.expr,
    values: np.ndarray | None,
    columns: Collection[str],
    column: Callable[[str], pd.Series],
    scope: Mapping[str, object],
) -> Transform | None:
    names = [name for name in value_names(tree) if name in columns or name not in _MODULES]
    present = [name for name in names if name in columns]
    outside = {name for name in all_names(tree) if name not in columns}
    scope = {**from_callers(outside - scope.keys()), **scope}
    # The data may lack the response, but then a lone name can be nothing else.
    tran = detect_transform(ast.unparse(tree), names if len(names) == 1 else present, scope.get)
    if tran is None or values is None or not present:
        return tran
    try:
        data = {name: column(name).to_numpy(dtype=float, na_value=np.nan) for name in present}
    except (TypeError, ValueError):
        return unknown_transform(code)
    known = {**scope, **data}
    candidates = (node for node in ast.walk(tree) if isinstance(node, ast.expr))
    # The response proper is the part of the expression that reads all of its columns.
    whole = [node for node in candidates if set(present) <= set(value_names(node))]
    if len(present) == 1:
        whole = [node for node in whole if bare_name(node)]
    return tran if any(_gives(tran, p, known, values) for p in whole) else unknown_transform(code)


def _gives(
    tran: Transform, node: ast.expr, known: Mapping[str, object], values: np.ndarray
) -> bool:
    expression = Expression(ast.unparse(node))
    try:
        with np.errstate(all="ignore"):
            rebuilt = tran(expression({name: known[name] for name in expression.names}))
    except (LsmjaxError, KeyError):
        return False
    # The tolerance allows for a response stored in single precision.
    return bool(np.abs(rebuilt - values).max() <= 1e-6 * np.abs(values).max())
