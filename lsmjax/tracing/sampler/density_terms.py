"""Finding the factors, potentials and soft constraints that are part of some latents' prior.

A model may add any *term* to its log density. If the term is the likelihood of more data, such as
that of censored rows, a new group's effects still follow their declared prior. But if it penalises
or constrains the effects, the declared prior is only part of their distribution. A term is taken
for such a *prior term* unless it is plainly a likelihood.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lsmjax.tracing.graph import Node, ancestors, fitted_value
from lsmjax.tracing.sampler.sites import DensityTerm, Sites
from lsmjax.tracing.uses import RESHAPING

# The primitives under which a log density is still a sum of the same summands.
_SUMMING = RESHAPING | {"add", "sub", "neg", "reduce_sum", "convert_element_type"}
# The primitives that mix an array's entries, and may keep its shape.
_MIXING = (
    "gather",
    "dot_general",
    "cumsum",
    "rev",
    "sort",
    "transpose",
    "scan",
    "triangular_solve",
)


class PriorTerm(NamedTuple):
    """A term of the log density that changes the distribution of an array of latents.

    Attributes:
        name: The name of the factor, the potential or the observed site.
        latent: The name of that array.
        partners: The other latents on which the change depends, such as a scale.
    """

    name: str
    latent: str
    partners: frozenset[str]


def find_prior_terms(sites: Sites[Node], row_count: int) -> list[PriorTerm]:
    """Return each prior term of a model, once for each array of latents that it changes."""
    arrays = {name for name, prior in sites.priors.items() if prior.is_array}
    prior_terms = []
    for name, term in sites.density_terms.items():
        for latent in sorted(_changed_latents(term, sites, row_count) & arrays):
            partners = frozenset[str]().union(*(s for s in _summand_latents(term) if latent in s))
            prior_terms.append(PriorTerm(name, latent, partners - {latent}))
    return prior_terms


def latents_with_plain_priors(sites: Sites[Node], row_count: int) -> set[str]:
    """Return the arrays of latents whose only terms treat each entry apart from the others.

    Such terms are just a prior, written another way, so they inform no entry that the data miss.
    """
    prior_terms = {(term.name, term.latent) for term in find_prior_terms(sites, row_count)}
    plain = {latent for _, latent in prior_terms}
    for name, term in sites.density_terms.items():
        for latent in plain & {read for array in term.arrays for read in array.latents}:
            if (name, latent) not in prior_terms or not _treats_entries_apart(term, latent):
                plain.remove(latent)
    return plain


def _treats_entries_apart(term: DensityTerm[Node], latent: str) -> bool:
    """Return whether a factor is a sum in which each summand reads one entry of a latent."""
    if term.observed is not None or any(array.is_latent for array in term.arrays):
        return False
    nodes = [node for node in ancestors(_summands(term)) if latent in node.latents]
    shapes = {node.shape for node in nodes if node.dtype.kind == "f"}
    return len(shapes) == 1 and not any(node.kind in _MIXING for node in nodes)


def _changed_latents(term: DensityTerm[Node], sites: Sites[Node], row_count: int) -> set[str]:
    """Return the latents of whose prior a term may be a part."""
    latents = {name for array in term.arrays for name in array.latents}
    if term.observed is not None:
        if term.observed.latents:
            return set(term.observed.latents)
        # A soft constraint "observes" one number, as a rule zero.
        is_constraint = len(np.unique(fitted_value(term.observed))) == 1
        return latents if is_constraint else set()
    if not _reads_observations(term, sites):
        return latents
    return _read_directly(term, row_count)


def _summand_latents(term: DensityTerm[Node]) -> Iterator[frozenset[str]]:
    """Yield the latents of each summand of a term. An observed site is one summand."""
    if term.observed is not None or any(array.is_latent for array in term.arrays):
        yield frozenset[str]().union(
            *(node.latents for node in (*term.arrays, term.observed) if node)
        )
        return
    for summand in _summands(term):
        yield summand.latents


def _walk_back(
    term: DensityTerm[Node], operands_to_follow: Callable[[Node], Iterable[Node]]
) -> Iterator[Node]:
    """Yield a term's arrays and, once each, the nodes reached through the chosen operands."""
    pending = list(term.arrays)
    seen = set()
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            yield node
            pending.extend(operands_to_follow(node))


def _summands(term: DensityTerm[Node]) -> Iterator[Node]:
    """Yield the arrays whose entries add up to a factor, up to constant multipliers."""

    def is_sum_or_multiple(node: Node) -> bool:
        is_rescaled = node.kind == "mul" and not all(operand.latents for operand in node.inputs)
        return node.kind in _SUMMING or is_rescaled

    for node in _walk_back(term, lambda node: node.inputs if is_sum_or_multiple(node) else ()):
        if not is_sum_or_multiple(node):
            yield node


def _table_of_look_up(node: Node) -> Node | None:
    """Return the table if a node is `table[index]` or `dummies @ table`, for data; or else None."""
    if node.kind == "gather" and not node.inputs[1].latents:
        return node.inputs[0]
    if node.kind != "dot_general" or not node.latents:
        return None
    for data, table in (node.inputs, node.inputs[::-1]):
        if not data.latents and len(data.shape) == 2:
            matrix = fitted_value(data)
            if np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=1) == 1).all():
                return table
    return None


def _read_directly(term: DensityTerm[Node], row_count: int) -> set[str]:
    """Return the latents that a term does not just look up for each row, as a likelihood does."""

    def is_direct(node: Node) -> bool:
        return bool(node.latents) and _table_of_look_up(node) is None

    latents = set()
    reached = _walk_back(term, lambda node: node.inputs if is_direct(node) else ())
    for node in filter(is_direct, reached):
        if node.is_latent and row_count not in node.shape:
            latents.add(node.latent_name)
        if node.kind == "sub" and all(map(_table_of_look_up, node.inputs)):
            # The differences between neighbours, as in an intrinsic autoregression.
            latents |= node.inputs[0].latents & node.inputs[1].latents
    return latents


def _reads_observations(term: DensityTerm[Node], sites: Sites[Node]) -> bool:
    """Return whether a term reads the residual SD, or numbers that the predictions do not read."""
    likelihood = sites.likelihood
    scale = None if likelihood is None else likelihood.scale
    if scale is not None and any(scale.latents & array.latents for array in term.arrays):
        return True
    predictors = [node.value for node in ancestors([sites.value]) if node.value is not None]

    def operands_but_indices(node: Node) -> Iterable[Node]:
        table = _table_of_look_up(node)
        return node.inputs if table is None else [table]

    for node in _walk_back(term, operands_but_indices):
        if node.value is None or len(np.unique(node.value)) < 2:
            continue
        if not any(np.array_equal(node.value, predictor) for predictor in predictors):
            return True
    return False
