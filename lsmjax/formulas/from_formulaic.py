"""Reading a formulaic `ModelSpec`."""

import ast
import copy
import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import UnsupportedError
from lsmjax.formulas.piece import Layout, Piece, Use
from lsmjax.formulas.stateful import Orthogonal, Powers, Spline, Standardized
from lsmjax.formulas.syntax import all_names, from_callers, parse


def evaluate(
    code: str, data: Mapping[str, pd.Series], scope: Mapping[str, object], state: dict[str, Any]
) -> Any:
    """Evaluate an expression as formulaic does. What `state` lacks is learnt and added to it."""
    layers = LayeredMapping(LayeredMapping(data, name="data"), dict(scope), TRANSFORMS)
    value = stateful_eval(code, layers, None, state, None)
    return getattr(value, "__wrapped__", value)


def tree_of(factor: Any) -> ast.expr:
    """The syntax tree of one of formulaic's factors."""
    return ast.Name(factor.expr) if factor.eval_method.value == "lookup" else parse(factor.expr)


@dataclasses.dataclass(eq=False)
class _FormulaicPiece(Piece):
    state: dict[str, Any]

    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        if isinstance(self.tree, ast.Name):
            return data[self.label] if self.label in data else self.scope[self.label]
        value = evaluate(self.label, data, self.scope, copy.deepcopy(self.state))
        if isinstance(value, dict):
            return np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
        return value

    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        name, text = ast.unparse(call.func), ast.unparse(call)
        # The state's key spells a name in backticks as an identifier.
        plain = re.sub(r"\bQ\('(.*?)'\)", lambda m: re.sub(r"\W|^(?=\d)", "_", m[1]), text)
        state = self.state.get(text, self.state.get(plain))
        if state is None or self.scope.get(name) is not TRANSFORMS.get(name):
            return None
        if name in ("center", "scale", "standardize"):
            centre, spread = state["center"], state["scale"]
            return Standardized(
                0.0 if centre is None else centre.item(), 1.0 if spread is None else spread.item()
            )
        if name == "poly" and not state:
            return Powers(int(self.argument(call, 1, "degree", 1)))
        if name == "poly":
            centres, norms = (state[key] for key in ("alpha", "norms2"))
            return Orthogonal(*(tuple(float(d[k]) for k in sorted(d)) for d in (centres, norms)))
        if name == "bs":
            outside = self.argument(call, 7, "extrapolation", "raise")
            return Spline(
                tuple(map(float, state["knots"])),
                int(self.argument(call, 3, "degree", 3)),
                bool(self.argument(call, 4, "include_intercept", False)),
                getattr(outside, "value", outside),
            )
        return None


def _piece(spec: Any, factor: Any, columns: Collection[str]) -> Piece:
    tree = tree_of(factor)
    names = {name for name in all_names(tree) if name not in columns}
    scope = {name: TRANSFORMS[name] for name in names if name in TRANSFORMS}
    if names:
        # Formulaic records which names were the user's own, but not their values, and it misses
        # those within `(date - start).dt`.
        own = {name.partition(".")[0] for name in spec.variables_by_source.get("context", ())}
        scope |= from_callers(names & own | names - TRANSFORMS.keys())
    kind, state = spec.encoder_state.get(factor.expr, (None, {}))
    if getattr(kind, "value", None) == "categorical" and "contrasts" not in state:
        raise UnsupportedError(f"The term {factor.expr} has an encoder of its own; use C().")
    levels = tuple(state["categories"]) if "contrasts" in state else None
    return _FormulaicPiece(factor.expr, tree, levels, scope, spec.transform_state)


def _use(spec: Any, piece: Piece, reduced: bool) -> Use:
    if piece.levels is None:
        return Use(piece, skipped=int(reduced))
    if reduced and len(piece.levels) == 1:
        return Use(piece, np.zeros((1, 0)))
    contrasts = spec.encoder_state[piece.label][1]["contrasts"].contrasts
    # The public method wraps this one in a DataFrame, which would take most of an adapter's time.
    return Use(piece, contrasts._get_coding_matrix(list(piece.levels), reduced_rank=reduced))


def formulaic_layout(spec: Any, columns: Collection[str]) -> Layout:
    """The layout of a `ModelSpec` fitted to data with these columns."""
    pieces: dict[str, Piece] = {}
    products = []
    for term in spec.structure:
        for scoped in term.scoped_terms:
            if scoped.scale != 1:
                raise UnsupportedError(f"Write the multiple in {term.term} as I(2 * x), and refit.")
            uses = []
            for member in scoped.factors:
                factor = member.factor.factor
                if factor.expr not in pieces:
                    pieces[factor.expr] = _piece(spec, factor, columns)
                uses.append(_use(spec, pieces[factor.expr], member.reduced))
            products.append(tuple(uses))
    tokens = (factor.token for term in spec.structure for factor in term.term.factors)
    text = next((token.source for token in tokens if token is not None and token.source), "")
    return Layout(products, tuple(spec.column_names), text)
