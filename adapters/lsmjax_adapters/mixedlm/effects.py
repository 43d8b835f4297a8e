"""A mixedlm fit's random effects, as terms whose covariances are free."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from mixedlm.utils.variance import getL

from lsmjax.extend import in_span, null_space
from lsmjax.population.mixed_models import Component
from lsmjax_adapters.mixedlm.formula_terms import FormulaTermReader


def is_autoregressive(structure: Any) -> bool:
    """Whether a term's covariance is no sum of free ones."""
    return bool(structure.cov_type == "ar1" and structure.n_terms > 2)


def _axes_of(structure: Any) -> Iterator[tuple[str, np.ndarray, bool]]:
    """A term's independent sets of effects: a name, orthonormal axes, and if they correlate."""
    count, names, group = structure.n_terms, structure.term_names, structure.grouping_factor
    whole = " + ".join(names) + f" | {group}"
    if (
        count == 1
        or is_autoregressive(structure)
        or (structure.cov_type == "us" and structure.correlated)
    ):
        yield group if names == ["(Intercept)"] else whole, np.eye(count), True
    elif structure.cov_type == "us":
        for name, axis in zip(names, np.eye(count), strict=True):
            yield f"{name} | {group}", axis[:, None], True
    else:  # Compound symmetry has one variance for the mean, and one for every contrast.
        yield f"mean of {whole}", np.full((count, 1), count**-0.5), True
        yield f"contrasts of {whole}", scipy.linalg.helmert(count).T, False


def _distinct(columns: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The columns that earlier ones do not span, and the map from all effects to theirs."""
    if not null_space(columns).nullity:
        return list(range(columns.shape[1])), np.eye(columns.shape[1])
    kept: list[int] = []
    for place in np.flatnonzero(columns.any(axis=0)):
        if not kept or in_span(columns[:, kept], columns[:, [place]]) is None:
            kept.append(int(place))
    change = in_span(columns[:, kept], columns) if kept else np.zeros((0, columns.shape[1]))
    return kept, np.asarray(change)


class _Split(NamedTuple):
    """Effects of the term at `place`, as `weights` of its own, that multiply `columns`."""

    place: int
    name: str
    columns: np.ndarray
    weights: np.ndarray
    correlated: bool


def splits_of(fit: Any) -> list[_Split]:
    """The sets of effects that the data can tell apart. mixedlm also keeps unused categories'."""
    found, start = [], 0
    for place, structure in enumerate(fit.matrices.random_structures):
        span = slice(start, start := start + structure.n_levels * structure.n_terms)
        whole = fit.matrices.Z[:, span] @ np.tile(
            np.eye(structure.n_terms), (structure.n_levels, 1)
        )
        for name, axes, correlated in _axes_of(structure):
            columns, weights = whole @ axes, axes.T
            if correlated:
                kept, change = _distinct(columns)
                columns, weights = columns[:, kept], change @ weights
            if len(weights):
                found.append(_Split(place, name, columns, weights, correlated))
    return found


def covariances(fit: Any, splits: Sequence[_Split], theta: np.ndarray) -> list[np.ndarray | float]:
    """The covariance of each set of effects, at some values of mixedlm's own parameters."""
    factors = getL(theta, fit.matrices.random_structures, as_blocks=True)
    roots = (fit.sigma * split.weights @ factors[split.place] for split in splits)
    return [
        root @ root.T if split.correlated else float(root[0] @ root[0])
        for split, root in zip(splits, roots, strict=True)
    ]


def components(fit: Any, reader: FormulaTermReader) -> tuple[Component, ...]:
    """The random terms, in the order of the formula."""
    splits, found = splits_of(fit), []
    for split, covariance in zip(splits, covariances(fit, splits, fit.theta), strict=True):
        written = fit.formula.random[split.place]
        codes = np.array(fit.matrices.random_structures[split.place].level_indices)
        groups = frozenset(written.grouping_factors)
        read = reader.read(written.expr, has_intercept=written.has_intercept)
        design = read.terms, read.rows
        found.append(Component(split.name, groups, codes, split.columns, covariance, design))
    return tuple(found)
