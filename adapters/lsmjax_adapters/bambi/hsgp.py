"""The sine basis of a Hilbert-space Gaussian process (Solin and Särkkä, 2020), as Bambi fits it.

An HSGP term approximates a Gaussian process by a weighted sum of sines on a box around the data.
Bambi's design holds the raw variable for such a term, so the basis is built here.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lsmjax.extend import Array, Piece
from lsmjax_adapters.bambi.formulae_components import FormulaePiece, SyntaxTranslator


@dataclasses.dataclass(frozen=True, eq=False)
class _SineBasis:
    """Products of sines on a box, which are NaN outside it.

    With z = (x - centre) / scale, each function is the product over the variables of
    sin(pi j (z + L) / (2 L)) / sqrt(L).

    Attributes:
        centre: The middle of each variable's range in the data.
        scale: What Bambi divides the variables by.
        half_width: The box's half-width L in each variable, after scaling.
        orders: The integers j, of shape (functions, variables).
    """

    centre: np.ndarray
    scale: float
    half_width: np.ndarray
    orders: np.ndarray

    def __call__(self, x: Array) -> Array:
        """Map x of shape (rows,) or (rows, variables) to the basis, of shape (rows, functions)."""
        xp = jnp if isinstance(x, jax.Array) else np
        z = (x.reshape(len(x), 1, -1) - self.centre) / self.scale
        z = xp.where(abs(z) <= self.half_width, z, np.nan)
        angles = np.pi * self.orders * (z + self.half_width) / (2 * self.half_width)
        return (xp.sin(angles) / np.sqrt(self.half_width)).prod(axis=2)


def read_hsgp(term: Any, data: pd.DataFrame) -> tuple[Piece, np.ndarray]:
    """Return an HSGP term as a piece of a formula, and its basis in the fitted rows.

    With `by=`, each level has a basis of its own, which is 0 in the other levels' rows.
    """
    (component,) = term.term.components
    call = component.call
    environment = component.env
    bases = _basis_of_each_level(term)
    has_levels = term.by_levels is not None

    def evaluate(rows: pd.DataFrame) -> np.ndarray:
        values = np.asarray(call.eval(rows, environment), dtype=float)
        if not has_levels:
            return np.asarray(bases[0](values))
        # Bambi puts the level's code after the variables. It is negative for an unknown level.
        variables = values[:, :-1]
        level_codes = values[:, -1:]
        blocks = [
            np.where(level_codes == code, basis(variables), 0) for code, basis in enumerate(bases)
        ]
        return np.where(level_codes < 0, np.nan, np.hstack(blocks))

    translator = SyntaxTranslator(environment)
    if not has_levels and len(call.args) == 1:  # JAX can then trace the term, for trends.
        tree = translator.call_function(bases[0], call.args[0])
    else:
        tree = translator.translate(call)
    piece = FormulaePiece(
        component.name, tree, None, translator.scope, evaluate, translator.functions
    )
    return piece, evaluate(data)


def _basis_of_each_level(term: Any) -> list[_SineBasis]:
    """Return one basis for each level of an HSGP term's `by=`, or just one if it has none."""
    variables = np.asarray(term.data, dtype=float).reshape(len(term.data), -1)
    level_codes = np.zeros(len(variables), dtype=int) if term.by_levels is None else term.by
    highest_orders = np.broadcast_to(term.m, variables.shape[1])
    order_grids = np.meshgrid(*(np.arange(1, highest + 1) for highest in highest_orders))
    orders = np.column_stack([grid.ravel() for grid in order_grids])
    if term.drop_first:
        orders = orders[1:]
    scale = float(term.maximum_distance) if term.scale_predictors else 1.0
    bases = []
    for code in range(term.groups_n):
        level_variables = variables[level_codes == code]
        centre = (level_variables.max(axis=0) + level_variables.min(axis=0)) / 2
        bases.append(_SineBasis(centre, scale, np.array(term.L[code], float), orders))
    return bases
