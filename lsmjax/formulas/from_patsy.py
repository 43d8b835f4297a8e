"""Reading a patsy `DesignInfo`."""

import ast
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import UnsupportedError
from lsmjax.formulas.piece import Layout, Piece, Use
from lsmjax.formulas.stateful import Spline, Standardized
from lsmjax.formulas.syntax import all_names, parse


@dataclasses.dataclass(eq=False)
class _PatsyPiece(Piece):
    info: Any

    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        value = self.info.factor.eval(self.info.state, data)
        return value.data if type(value).__name__ == "_CategoricalBox" else value

    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        # patsy rewrites `center(x)` as a method call on an object that holds the state.
        owner = getattr(getattr(call.func, "value", None), "id", None)
        state = self.info.state["transforms"].get(owner)
        match f"{type(state).__module__}.{type(state).__name__}":
            case "patsy.state.Center":
                return Standardized(float((state._sum / state._count).item()), 1.0)
            case "patsy.state.Standardize":
                count = state.current_n - self.argument(call, 3, "ddof", 0)
                centre, spread = state.current_mean.item(), (state.current_M2.item() / count) ** 0.5
                return Standardized(
                    float(centre) if self.argument(call, 1, "center", True) else 0.0,
                    float(spread) if self.argument(call, 2, "rescale", True) else 1.0,
                )
            case "patsy.splines.BS":
                intercept = bool(self.argument(call, 4, "include_intercept", False))
                return Spline(tuple(state._all_knots.tolist()), int(state._degree), intercept)
        return None


def _piece(info: Any, columns: Collection[str]) -> Piece:
    label, scope = info.factor.name(), {}
    tree: ast.expr
    if label in columns and (label.isidentifier() or "eval_code" not in info.state):
        tree = ast.Name(label)
    elif "eval_code" in info.state:
        tree, namespace = parse(info.state["eval_code"]), info.state["eval_env"].namespace
        scope = {n: namespace[n] for n in all_names(tree) if n not in columns and n in namespace}
    else:
        raise UnsupportedError(f"The term {label} was not made from a formula's text; use one.")
    return _PatsyPiece(label, tree, info.categories, scope, info)


def patsy_layout(spec: Any, columns: Collection[str]) -> Layout:
    """The layout of a `DesignInfo` fitted to data with these columns."""
    if spec.factor_infos is None:
        raise UnsupportedError("This patsy design was made from an array. Make it from a formula.")
    pieces = {factor: _piece(info, columns) for factor, info in spec.factor_infos.items()}
    products = []
    for subterms in spec.term_codings.values():
        for subterm in subterms:
            codings = ((pieces[f], subterm.contrast_matrices.get(f)) for f in subterm.factors)
            products.append(tuple(Use(piece, own and own.matrix) for piece, own in codings))
    origins = (factor.origin.code for factor in pieces if factor.origin is not None)
    return Layout(products, tuple(spec.column_names), next(origins, ""))
