"""The terms of a Bambi parameter's formula, each with its columns and its draws in one order.

Bambi's common terms are fixed effects, its group-specific terms are random effects, and an HSGP
term is an approximate Gaussian process. To be rebuilt on a grid, each is described as a product of
pieces, which are expressions such as `a` or `bs(x, df=4)`.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from lsmjax.extend import Layout, LsmjaxError, Piece, Rows, Terms, Use, listing, read_spec
from lsmjax.readers.containers import restore_axis_order
from lsmjax.readers.draw_matrices import Chains
from lsmjax_adapters.bambi.formulae_components import read_component
from lsmjax_adapters.bambi.hsgp import read_hsgp

# For a categorical response, the name of the axis that every coefficient's draws gain, with the
# classes along it. It is empty for any other response.
ResponseAxes: TypeAlias = Mapping[str, Sequence[Hashable]]
# How the name of an axis of groups ends, in a group-specific term and in an HSGP term with `by=`.
_GROUP_AXIS_SUFFIXES = ("__factor_dim", "_by")


@dataclasses.dataclass(frozen=True, eq=False)
class TermColumns:
    """One term of a Bambi formula, as a run of the design's columns.

    Attributes:
        kind: Which of Bambi's kinds of term it is.
        variable: The name of its coefficients' draws.
        product: Its pieces, the first varying fastest along the columns.
        matrix: Its columns in the fitted rows. A group-specific term's are a sparse matrix.
        axis_labels: The labels along each axis of its coefficients, the last varying fastest.
    """

    kind: Literal["intercept", "common", "hsgp", "group"]
    variable: str
    product: tuple[Use, ...]
    matrix: Any
    axis_labels: tuple[Sequence[Any], ...]

    @property
    def is_fixed(self) -> bool:
        """Whether the data must determine its coefficients. Priors determine the other terms'."""
        return self.kind in ("intercept", "common")

    @property
    def names(self) -> list[str]:
        """The names of its columns, such as "x" or "1|g[a]"."""
        if not self.axis_labels:
            return [self.variable]
        cells = itertools.product(*self.axis_labels)
        return [f"{self.variable}[{', '.join(map(str, cell))}]" for cell in cells]

    def dense_matrix(self) -> np.ndarray:
        """Return its columns in the fitted rows, as a plain array."""
        return self.matrix.toarray() if hasattr(self.matrix, "toarray") else self.matrix

    def ordered_draws(self, posterior: Mapping[str, Chains], response_axes: ResponseAxes) -> Chains:
        """Return its draws, with axes that flatten to its columns and then to any classes."""
        draws = draws_of_variable(posterior, self.variable)
        term_axes = [axis for axis in draws.dims[2:] if axis not in response_axes]
        # Bambi stores a group term's draws with the groups last, but its columns have them first.
        term_axes.sort(key=lambda axis: not axis.endswith(_GROUP_AXIS_SUFFIXES))
        class_axes = [axis for axis in response_axes if axis in draws.dims]
        axes = ("chain", "draw", *term_axes, *class_axes)
        if draws.dims != axes:
            draws = draws.transpose(*axes)
        axis_labels = [*self.axis_labels, *response_axes.values()]
        if math.prod(draws.shape[2:]) != math.prod(len(labels) for labels in axis_labels):
            raise self._mismatch_error(draws)
        for axis, labels in zip(axes[2:], axis_labels, strict=False):
            model_labels = [str(label) for label in labels]
            draw_labels = draws[axis].to_numpy().tolist()
            is_labelled = all(isinstance(label, str) for label in draw_labels)
            if not is_labelled or draw_labels == model_labels:
                continue
            if sorted(draw_labels) != sorted(model_labels):
                raise self._mismatch_error(draws)
            draws = draws.isel({axis: [draw_labels.index(label) for label in model_labels]})
        return draws

    def _mismatch_error(self, draws: Chains) -> LsmjaxError:
        return LsmjaxError(
            f"The draws of {self.variable!r}, of shape {draws.shape[2:]} each, do not match "
            f"the model's columns {listing(self.names)}. Pass the posterior of this model."
        )


def draws_of_variable(posterior: Mapping[str, Chains], name: str) -> Chains:
    """Return the draws of one of the model's variables, of shape (chains, draws, ...)."""
    if name not in posterior:
        raise LsmjaxError(
            f"The draws lack {name!r}; they hold {listing(posterior)}. Pass the posterior of this "
            "model, with the aliases that it had when it was fitted."
        )
    return restore_axis_order(posterior[name], "_dim$")


def chain_and_draw_counts(posterior: Mapping[str, Chains]) -> tuple[int, ...]:
    """Return a posterior's number of chains, and its number of draws in each."""
    return next(iter(posterior.values())).shape[:2]


def variable_name_of(term: Any) -> str:
    """Return the name under which the posterior holds one of Bambi's terms."""
    return term.alias or term.name


class _ProductReader:
    """Reads terms as products of pieces, making each piece once however many terms hold it.

    Attributes:
        data: The fitted rows.
        pieces: The pieces made so far, by their text and their kind (numeric or categorical).
    """

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self.pieces: dict[tuple[str, str], Piece] = {}

    def read(self, term: Any) -> tuple[Use, ...]:
        """Return the pieces of a term of Bambi's formula engine. An intercept has none."""
        uses = []
        # Along a term's columns, that engine varies the last component fastest. We vary the first.
        for component in reversed(getattr(term, "components", ())):
            piece, coding = read_component(component, self.data)
            piece = self.pieces.setdefault((piece.label, component.kind), piece)
            uses.append(Use(piece, coding))
        return tuple(uses)


def read_term_columns(parameter: Any) -> list[TermColumns]:
    """Read the terms of a parameter that has a formula. Those that priors determine come last."""
    reader = _ProductReader(parameter.design.data)
    terms = []
    if parameter.intercept_term is not None:
        terms.append(_read_fixed_term("intercept", parameter.intercept_term, reader))
    for term in parameter.common_terms.values():
        terms.append(_read_fixed_term("common", term, reader))
    for term in parameter.hsgp_terms.values():
        terms.append(_read_hsgp_term(term, reader.data))
    for term in parameter.group_specific_terms.values():
        product = reader.read(term.term.expr) + reader.read(term.term.factor)
        axis_labels = tuple(term.coords.values())
        terms.append(TermColumns("group", variable_name_of(term), product, term.data, axis_labels))
    return terms


def _read_fixed_term(
    kind: Literal["intercept", "common"], term: Any, reader: _ProductReader
) -> TermColumns:
    matrix = _as_matrix(term.term.data)
    axis_labels = tuple(term.coords.values())
    return TermColumns(kind, variable_name_of(term), reader.read(term.term), matrix, axis_labels)


def _read_hsgp_term(term: Any, data: pd.DataFrame) -> TermColumns:
    piece, matrix = read_hsgp(term, data)
    basis_numbers = range(matrix.shape[1] // term.groups_n)
    axis_labels = (basis_numbers,) if term.by_levels is None else (term.by_levels, basis_numbers)
    variable = f"{variable_name_of(term)}_weights"
    return TermColumns("hsgp", variable, (Use(piece),), matrix, axis_labels)


def read_effect_columns(group_term: Any, data: pd.DataFrame) -> TermColumns:
    """Read the columns that one group's effects multiply, such as `x` in `(x | g)`.

    The coefficients that are paired with those columns are the SDs of the effects.
    """
    expression = group_term.term.expr
    is_intercept = not hasattr(expression, "components")
    matrix = _as_matrix(np.ones(len(data)) if is_intercept else expression.data)
    axis_labels = tuple(
        labels for axis, labels in group_term.coords.items() if axis.endswith("__expr_dim")
    )
    sd_name = group_term.hyperprior_alias.get("sigma", "sigma")
    variable = f"{variable_name_of(group_term)}_{sd_name}"
    product = _ProductReader(data).read(expression)
    return TermColumns("common", variable, product, matrix, axis_labels)


def rebuild_terms(
    terms: Sequence[TermColumns], data: pd.DataFrame, formula: str
) -> tuple[Terms, Rows]:
    """Turn some of Bambi's terms into ours, checked against the columns that were fitted.

    Args:
        terms: The terms, in the order that their columns are to have.
        data: The fitted rows.
        formula: The formula's text, which orders the predictors.

    Returns:
        How to build the columns on any rows, and the predictors' values in the fitted rows.
    """
    names = tuple(name for term in terms for name in term.names)
    layout = Layout([term.product for term in terms], names, formula)
    no_columns = np.zeros((len(data), 0))  # An ordinal model may have no terms.
    matrix = np.hstack([no_columns, *(term.dense_matrix() for term in terms)])
    design = read_spec(layout, data, matrix=matrix)
    return design.terms, design.rows


def merge_predictors(rows: Rows, *more_rows: Rows) -> Rows:
    """Return one design's rows, with the predictors of further designs on the same data added."""
    for added_rows in more_rows:
        for name, predictor in added_rows.predictors.items():
            rows = rows.joined({name: predictor})
            if type(rows.predictors[name]) is not type(predictor):
                raise LsmjaxError(
                    f"{name!r} is a factor in one term and a covariate in another, so one grid "
                    "cannot serve both. Give one of the two uses a column of its own."
                )
    return rows


def _as_matrix(values: Any) -> np.ndarray:
    return np.asarray(values, dtype=float).reshape(len(values), -1)
