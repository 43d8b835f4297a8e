"""Describing a fitted formulaic `ModelSpec` as a `Layout`.

What formulaic calls a factor, such as `a` or `np.log(x)`, becomes a `Piece`. Each of its scoped
terms becomes one product of pieces. This module imports formulaic, so import it only when needed.
"""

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
from lsmjax.formulas.layout import Layout, Piece, Use
from lsmjax.formulas.stateful import Orthogonal, Powers, Spline, Standardized
from lsmjax.formulas.syntax import identifiers, look_up_in_callers, parse_expression


def formulaic_layout(spec: Any, column_names: Collection[str]) -> Layout:
    """Return the layout of a `ModelSpec` that was fitted to data with these columns."""
    pieces: dict[str, Piece] = {}
    products = []
    for term in spec.structure:
        for scoped_term in term.scoped_terms:
            if scoped_term.scale != 1:
                raise UnsupportedError(f"Write the multiple in {term.term} as I(2 * x), and refit.")
            uses = []
            for scoped_factor in scoped_term.factors:
                factor = scoped_factor.factor.factor
                if factor.expr not in pieces:
                    pieces[factor.expr] = _read_piece(spec, factor, column_names)
                uses.append(_read_use(spec, pieces[factor.expr], is_reduced=scoped_factor.reduced))
            products.append(tuple(uses))
    return Layout(products, tuple(spec.column_names), _formula_text(spec))


def factor_tree(factor: Any) -> ast.expr:
    """Return the syntax tree of one of formulaic's factors."""
    is_column_name = factor.eval_method.value == "lookup"
    if is_column_name:
        return ast.Name(factor.expr)
    return parse_expression(factor.expr)


def evaluate_with_formulaic(
    code: str, data: Mapping[str, pd.Series], scope: Mapping[str, object], state: dict[str, Any]
) -> Any:
    """Evaluate an expression as formulaic does.

    Args:
        code: The expression.
        data: The columns that it reads.
        scope: The values of other names. They take precedence over formulaic's own functions.
        state: What stateful transforms such as `center` have learnt. Whatever it lacks is learnt
            from these data, and added to it.
    """
    layers = LayeredMapping(LayeredMapping(data, name="data"), dict(scope), TRANSFORMS)
    values = stateful_eval(code, layers, None, state, None)
    return getattr(values, "__wrapped__", values)


def _formula_text(spec: Any) -> str:
    """Return the formula's text if any of its tokens still holds it, and otherwise ""."""
    tokens = (factor.token for term in spec.structure for factor in term.term.factors)
    return next((token.source for token in tokens if token is not None and token.source), "")


def _read_piece(spec: Any, factor: Any, column_names: Collection[str]) -> Piece:
    """Make the piece of one of a spec's factors."""
    tree = factor_tree(factor)
    scope = _find_scope(spec, {name for name in identifiers(tree) if name not in column_names})
    kind, encoder_state = spec.encoder_state.get(factor.expr, (None, {}))
    levels = None
    if "contrasts" in encoder_state:
        levels = tuple(encoder_state["categories"])
    elif getattr(kind, "value", None) == "categorical":
        raise UnsupportedError(f"The term {factor.expr} has an encoder of its own; use C().")
    return _FormulaicPiece(factor.expr, tree, levels, scope, spec.transform_state)


def _find_scope(spec: Any, names: set[str]) -> dict[str, object]:
    """Find the values of names that are not columns, in formulaic or in the user's code."""
    if not names:
        return {}
    built_ins = {name: TRANSFORMS[name] for name in names if name in TRANSFORMS}
    # Formulaic records which names were the user's own, but not their values, and it misses
    # those within `(date - start).dt`.
    recorded_names = {
        variable.partition(".")[0] for variable in spec.variables_by_source.get("context", ())
    }
    user_names = (names & recorded_names) | (names - TRANSFORMS.keys())
    return built_ins | look_up_in_callers(user_names)


def _read_use(spec: Any, piece: Piece, *, is_reduced: bool) -> Use:
    """Return the columns with which one term of a formula codes one of its pieces.

    A piece is one expression of a formula, such as `C(a)`, and a product is a term, such as
    `C(a):x`. formulaic drops one of a piece's columns if the other terms already span it. `spec` is
    formulaic's `ModelSpec`, which holds each factor's contrasts.
    """
    if piece.levels is None:
        return Use(piece, skipped=int(is_reduced))
    if is_reduced and len(piece.levels) == 1:
        return Use(piece, np.zeros((1, 0)))
    _, encoder_state = spec.encoder_state[piece.label]
    contrasts = encoder_state["contrasts"].contrasts
    # The public method wraps this one in a DataFrame, which would take most of an adapter's time.
    return Use(piece, contrasts._get_coding_matrix(list(piece.levels), reduced_rank=is_reduced))


@dataclasses.dataclass(eq=False)
class _FormulaicPiece(Piece):
    """One expression of a formula that formulaic applied.

    Attributes:
        transform_state: What each stateful call in the formula learnt at the fit, by its text.
    """

    transform_state: dict[str, Any]

    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        """Have formulaic evaluate the piece, and join the columns of a basis into a matrix."""
        if isinstance(self.tree, ast.Name):
            if self.label in data:
                return data[self.label]
            return self.scope[self.label]
        # Evaluation may add to the state, which belongs to the user's fit.
        state = copy.deepcopy(self.transform_state)
        values = evaluate_with_formulaic(self.label, data, self.scope, state)
        if not isinstance(values, dict):
            return values
        columns = [column for key, column in values.items() if not str(key).startswith("__")]
        return np.column_stack(columns)

    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        """Copy the state of formulaic's `center`, `scale`, `poly` or `bs` for JAX to trace."""
        name = ast.unparse(call.func)
        state = self._state_of(call)
        is_users_function = self.scope.get(name) is not TRANSFORMS.get(name)
        if state is None or is_users_function:
            return None
        if name in ("center", "scale", "standardize"):
            return _fitted_standardization(state)
        if name == "poly":
            is_raw = not state
            if is_raw:
                return Powers(int(self.argument(call, 1, "degree", default=1)))
            return Orthogonal(_by_degree(state["alpha"]), _by_degree(state["norms2"]))
        if name == "bs":
            extrapolation = self.argument(call, 7, "extrapolation", default="raise")
            return Spline(
                knots=tuple(map(float, state["knots"])),
                degree=int(self.argument(call, 3, "degree", default=3)),
                intercept=bool(self.argument(call, 4, "include_intercept", default=False)),
                outside=getattr(extrapolation, "value", extrapolation),
            )
        return None

    def _state_of(self, call: ast.Call) -> dict[str, Any] | None:
        """Return what a call learnt at the fit, or None if it is not stateful."""
        text = ast.unparse(call)
        if text in self.transform_state:
            return self.transform_state[text]
        # The state's key spells a name in backticks as an identifier.
        key = re.sub(r"\bQ\('(.*?)'\)", lambda match: _as_identifier(match[1]), text)
        return self.transform_state.get(key)


def _as_identifier(name: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", name)


def _fitted_standardization(state: Mapping[str, Any]) -> Standardized:
    centre = 0.0 if state["center"] is None else state["center"].item()
    spread = 1.0 if state["scale"] is None else state["scale"].item()
    return Standardized(centre, spread)


def _by_degree(numbers: Mapping[int, float]) -> tuple[float, ...]:
    """Put in order the numbers of a polynomial recurrence, which formulaic keeps in a dict."""
    return tuple(float(numbers[degree]) for degree in sorted(numbers))
