"""A Bambi parameter's terms: their columns, their pieces and their draws, in one order."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import Layout, LsmjaxError, Piece, Rows, Terms, Use, listing, read_spec
from lsmjax.readers.containers import Chains, by_position
from lsmjax_adapters.bambi.hsgp import read_hsgp
from lsmjax_adapters.bambi.pieces import read_component


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """One term.

    Attributes:
        kind: "intercept", "common", "hsgp" or "group".
        variable: The name of its draws.
        product: Its pieces, the first varying fastest.
        matrix: Its columns in the fit; sparse for a group term.
        labels: The labels along each axis of its draws, the last varying fastest.
    """

    kind: str
    variable: str
    product: tuple[Use, ...]
    matrix: Any
    labels: tuple[Sequence[Any], ...]

    @property
    def names(self) -> list[str]:
        """The names of its columns."""
        cells = itertools.product(*self.labels)
        return [self.variable + (f"[{', '.join(map(str, c))}]" if c else "") for c in cells]

    def draws(self, posterior: Mapping[str, Chains], response: Mapping[str, Any]) -> Chains:
        """Its draws in the order of its columns, then of the levels of a categorical response."""
        array = variable_of(posterior, self.variable)
        # Bambi stores a group term's draws with the groups last, but its columns have them first.
        own = [dim for dim in array.dims[2:] if dim not in response]
        own.sort(key=lambda dim: not dim.endswith(("__factor_dim", "_by")))
        dims = ("chain", "draw", *own, *(dim for dim in response if dim in array.dims))
        labels = [*self.labels, *response.values()]
        array = array if array.dims == dims else array.transpose(*dims)
        fits = math.prod(array.shape[2:]) == math.prod(map(len, labels))
        for dim, wanted in zip(dims[2:], labels, strict=False):
            found, wanted = array[dim].to_numpy().tolist(), [str(label) for label in wanted]
            if all(isinstance(label, str) for label in found) and found != wanted:
                fits = fits and sorted(found) == sorted(wanted)
                array = array.isel({dim: [found.index(x) for x in wanted]}) if fits else array
        if not fits:
            raise LsmjaxError(
                f"The draws of {self.variable!r}, of shape {array.shape[2:]} each, do not match "
                f"the model's columns {listing(self.names)}. Pass the posterior of this model."
            )
        return array


def variable_of(posterior: Mapping[str, Chains], name: str) -> Chains:
    """The draws of one of the model's variables."""
    if name not in posterior:
        raise LsmjaxError(
            f"The draws lack {name!r}; they hold {listing(posterior)}. Pass the posterior of this "
            "model, with the aliases that it had when it was fitted."
        )
    return by_position(posterior[name], "_dim$")


class _Reader:
    """Makes one piece of a component, however many terms hold it."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self.pieces: dict[tuple[str, str], Piece] = {}

    def product(self, term: Any) -> tuple[Use, ...]:
        """The pieces of a formulae term, in which the last component varies fastest."""
        uses = []
        for component in reversed(getattr(term, "components", ())):
            piece, coding = read_component(component, self.data)
            uses.append(Use(self.pieces.setdefault((piece.label, component.kind), piece), coding))
        return tuple(uses)


def _as_matrix(values: Any) -> np.ndarray:
    return np.asarray(values, dtype=float).reshape(len(values), -1)


def read_blocks(parameter: Any) -> list[Block]:
    """The terms of a parameter that has a formula. Those that priors alone determine come last."""
    reader, blocks = _Reader(parameter.design.data), []
    common = [parameter.intercept_term, *parameter.common_terms.values()]
    for term in (term for term in common if term is not None):
        kind = "intercept" if term is parameter.intercept_term else "common"
        matrix, labels = _as_matrix(term.term.data), tuple(term.coords.values())
        blocks.append(
            Block(kind, term.alias or term.name, reader.product(term.term), matrix, labels)
        )
    for term in parameter.hsgp_terms.values():
        piece, matrix = read_hsgp(term, reader.data)
        labels = (range(matrix.shape[1] // term.groups_n),)
        labels = labels if term.by_levels is None else (term.by_levels, *labels)
        name = f"{term.alias or term.name}_weights"
        blocks.append(Block("hsgp", name, (Use(piece),), matrix, labels))
    for term in parameter.group_specific_terms.values():
        product = (*reader.product(term.term.expr), *reader.product(term.term.factor))
        labels = tuple(term.coords.values())
        blocks.append(Block("group", term.alias or term.name, product, term.data, labels))
    return blocks


def spread_block(term: Any, data: pd.DataFrame) -> Block:
    """The columns that a group term's effects multiply, with the name of their SDs' draws."""
    expression = term.term.expr
    matrix = _as_matrix(
        expression.data if hasattr(expression, "components") else np.ones(len(data))
    )
    labels = tuple(labels for dim, labels in term.coords.items() if dim.endswith("__expr_dim"))
    name = f"{term.alias or term.name}_{term.hyperprior_alias.get('sigma', 'sigma')}"
    return Block("common", name, _Reader(data).product(expression), matrix, labels)


def read_design(blocks: Sequence[Block], data: pd.DataFrame, formula: str) -> tuple[Terms, Rows]:
    """Our terms for some blocks, checked against the columns that were fitted."""
    names = tuple(name for block in blocks for name in block.names)
    layout = Layout([block.product for block in blocks], names, formula)
    dense = (b.matrix.toarray() if hasattr(b.matrix, "toarray") else b.matrix for b in blocks)
    design = read_spec(layout, data, matrix=np.hstack([np.zeros((len(data), 0)), *dense]))
    return design.terms, design.rows


def merged_rows(first: Rows, *others: Rows) -> Rows:
    """The rows of one design, with the predictors of some more."""
    for name, predictor in (pair for rows in others for pair in rows.predictors.items()):
        first = first.joined({name: predictor})
        if type(first.predictors[name]) is not type(predictor):
            raise LsmjaxError(
                f"{name!r} is a factor in one term and a covariate in another, so one grid cannot "
                "serve both. Give one of the two uses a column of its own."
            )
    return first
