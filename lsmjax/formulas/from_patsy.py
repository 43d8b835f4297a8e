"""Describing a fitted patsy `DesignInfo` as a `Layout`, without importing patsy.

What patsy calls a factor, such as `a` or `np.log(x)`, becomes a `Piece`. Each of its subterms
becomes one product of pieces.
"""

import ast
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import UnsupportedError
from lsmjax.formulas.layout import Layout, Piece, PieceProduct, Use
from lsmjax.formulas.stateful import Spline, Standardized
from lsmjax.formulas.syntax import identifiers, parse_expression


def patsy_layout(spec: Any, column_names: Collection[str]) -> Layout:
    """Return the layout of a `DesignInfo` that was fitted to data with these columns."""
    if spec.factor_infos is None:
        raise UnsupportedError("This patsy design was made from an array. Make it from a formula.")
    pieces = {
        factor: _read_piece(factor_info, column_names)
        for factor, factor_info in spec.factor_infos.items()
    }
    products = []
    for subterms in spec.term_codings.values():
        products += [_read_product(subterm, pieces) for subterm in subterms]
    formula_texts = (factor.origin.code for factor in pieces if factor.origin is not None)
    return Layout(products, tuple(spec.column_names), next(formula_texts, ""))


def _read_piece(factor_info: Any, column_names: Collection[str]) -> Piece:
    """Make the piece of one patsy `FactorInfo`."""
    label = factor_info.factor.name()
    has_code = "eval_code" in factor_info.state
    is_column = label in column_names and (label.isidentifier() or not has_code)
    if is_column:
        return _PatsyPiece(label, ast.Name(label), factor_info.categories, {}, factor_info)
    if not has_code:
        raise UnsupportedError(f"The term {label} was not made from a formula's text; use one.")
    tree = parse_expression(factor_info.state["eval_code"])
    environment = factor_info.state["eval_env"].namespace
    scope = {
        name: environment[name]
        for name in identifiers(tree)
        if name not in column_names and name in environment
    }
    return _PatsyPiece(label, tree, factor_info.categories, scope, factor_info)


def _read_product(subterm: Any, pieces: Mapping[Any, Piece]) -> PieceProduct:
    """Pair each piece of a patsy `SubtermInfo` with its contrast matrix, if it has one."""
    uses = []
    for factor in subterm.factors:
        contrasts = subterm.contrast_matrices.get(factor)
        if contrasts is None:
            uses.append(Use(pieces[factor]))
        else:
            uses.append(Use(pieces[factor], contrasts.matrix))
    return tuple(uses)


@dataclasses.dataclass(eq=False)
class _PatsyPiece(Piece):
    """One expression of a formula that patsy applied.

    Attributes:
        factor_info: patsy's `FactorInfo`, which holds the state that it learnt at the fit.
    """

    factor_info: Any

    def run(self, data: Mapping[str, pd.Series]) -> ArrayLike:
        """Have patsy evaluate the piece, and take the values out of any box that `C()` made."""
        values = self.factor_info.factor.eval(self.factor_info.state, data)
        if type(values).__name__ == "_CategoricalBox":
            return values.data
        return values

    def fitted_form(self, call: ast.Call) -> Callable[[Array], Array] | None:
        """Copy the state of patsy's `center`, `standardize` or `bs` into a traceable transform."""
        # patsy rewrites `center(x)` as a method call on an object that holds the state.
        object_name = getattr(getattr(call.func, "value", None), "id", None)
        state = self.factor_info.state["transforms"].get(object_name)
        match f"{type(state).__module__}.{type(state).__name__}":
            case "patsy.state.Center":
                return Standardized(float((state._sum / state._count).item()), 1.0)
            case "patsy.state.Standardize":
                return self._fitted_standardize(call, state)
            case "patsy.splines.BS":
                has_intercept = bool(self.argument(call, 4, "include_intercept", default=False))
                return Spline(tuple(state._all_knots.tolist()), int(state._degree), has_intercept)
        return None

    def _fitted_standardize(self, call: ast.Call, state: Any) -> Standardized:
        """Copy a `standardize`, whose options patsy keeps in the call and not in its state."""
        divisor = state.current_n - self.argument(call, 3, "ddof", default=0)
        centre = state.current_mean.item()
        spread = (state.current_M2.item() / divisor) ** 0.5
        if not self.argument(call, 1, "center", default=True):
            centre = 0.0
        if not self.argument(call, 2, "rescale", default=True):
            spread = 1.0
        return Standardized(float(centre), float(spread))
