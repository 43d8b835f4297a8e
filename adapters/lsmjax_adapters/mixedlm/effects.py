"""A mixedlm fit's random effects, as random terms whose covariances are free.

mixedlm describes each written term, such as `(1 + x | subject)`, by a "structure", whose covariance
may be unstructured ("us"), diagonal, compound-symmetric ("cs") or autoregressive ("ar1"). The df
methods need variances without constraints. So a structure is split into independent sets of
effects. Each set has either any covariance at all, or one variance that its effects share.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from mixedlm.utils.variance import getL

from lsmjax.extend import in_span, null_space
from lsmjax.population.mixed_models import FittedRandomTerm
from lsmjax_adapters.mixedlm.formula_terms import FormulaTermReader


class EffectSet(NamedTuple):
    """Combinations of one written term's effects that are independent of its other effects.

    Attributes:
        term_position: The position of that term among the formula's random terms.
        name: The set's name, for parameters' names and for errors.
        columns: What the set's effects multiply in each row, of shape (rows, effects).
        combinations: The set's effects in terms of the written term's, of shape
            (effects, written effects).
        is_correlated: Whether they have any covariance. If not, they share one variance.
    """

    term_position: int
    name: str
    columns: np.ndarray
    combinations: np.ndarray
    is_correlated: bool


class _IndependentAxes(NamedTuple):
    """Directions among a term's effects, along which they are independent of all the others.

    Attributes:
        name: The name of the effects along these directions.
        axes: Orthonormal columns, of shape (written effects, directions).
        is_correlated: Whether those effects have any covariance. If not, they share one variance.
    """

    name: str
    axes: np.ndarray
    is_correlated: bool = True


def is_autoregressive(structure: Any) -> bool:
    """Tell whether a term's covariance is AR(1) in more than two effects, and so cannot be split.

    With two effects, AR(1) is compound symmetry.
    """
    return bool(structure.cov_type == "ar1" and structure.n_terms > 2)


def read_random_terms(fit: Any, reader: FormulaTermReader) -> tuple[FittedRandomTerm, ...]:
    """Return a random term for each independent set of a fit's effects, in the formula's order."""
    effect_sets = split_into_effect_sets(fit)
    covariances = effect_covariances(fit, effect_sets, fit.theta)
    designs = {}
    random_terms = []
    for effect_set, covariance in zip(effect_sets, covariances, strict=True):
        position = effect_set.term_position
        written_term = fit.formula.random[position]
        if position not in designs:
            design = reader.read(written_term.expr, has_intercept=written_term.has_intercept)
            designs[position] = (design.terms, design.rows)
        random_term = FittedRandomTerm(
            name=effect_set.name,
            groups=frozenset(written_term.grouping_factors),
            codes=np.array(fit.matrices.random_structures[position].level_indices),
            columns=effect_set.columns,
            covariance=covariance,
            design=designs[position],
        )
        random_terms.append(random_term)
    return tuple(random_terms)


def split_into_effect_sets(fit: Any) -> list[EffectSet]:
    """Split a fit's random terms into the independent sets of effects that the data can tell apart.

    mixedlm also keeps effects that it cannot, such as those of a factor's unused categories.
    """
    effect_sets = []
    structures = fit.matrices.random_structures
    for position, (structure, span) in enumerate(zip(structures, column_spans(fit), strict=True)):
        # A row belongs to one group, so adding up all the groups' columns leaves that group's.
        sum_over_groups = np.tile(np.eye(structure.n_terms), (structure.n_levels, 1))
        term_columns = fit.matrices.Z[:, span] @ sum_over_groups
        for name, axes, is_correlated in _independent_axes(structure):
            columns = term_columns @ axes
            combinations = axes.T
            if is_correlated:
                basis_columns, to_basis = _column_basis(columns)
                columns = columns[:, basis_columns]
                combinations = to_basis @ combinations
            if len(combinations):
                effect_sets.append(EffectSet(position, name, columns, combinations, is_correlated))
    return effect_sets


def column_spans(fit: Any) -> list[slice]:
    """Return each written random term's columns of the matrix Z, in which groups vary slowest."""
    spans = []
    start = 0
    for structure in fit.matrices.random_structures:
        stop = start + structure.n_levels * structure.n_terms
        spans.append(slice(start, stop))
        start = stop
    return spans


def effect_covariances(
    fit: Any, effect_sets: Sequence[EffectSet], theta: np.ndarray
) -> list[np.ndarray | float]:
    """Return each set's covariance matrix, or the one variance that its effects share.

    Args:
        fit: The fit.
        effect_sets: Its independent sets of effects.
        theta: Values of mixedlm's variance parameters. They give each written term a Cholesky
            factor L, and the covariance sigma^2 L L'.
    """
    cholesky_factors = getL(theta, fit.matrices.random_structures, as_blocks=True)
    covariances: list[np.ndarray | float] = []
    for effect_set in effect_sets:
        root = fit.sigma * effect_set.combinations @ cholesky_factors[effect_set.term_position]
        if effect_set.is_correlated:
            covariances.append(root @ root.T)
        else:
            covariances.append(float(root[0] @ root[0]))
    return covariances


def _independent_axes(structure: Any) -> Iterator[_IndependentAxes]:
    """Yield the directions of each independent set of one written term's effects.

    `structure` is mixedlm's record of one random term, such as `(1 + x | g)`. A set's directions
    are orthonormal columns, with a row for each of the term's effects, and different sets are
    uncorrelated. An unstructured term is one set, and a term with `||` has one for each effect.
    """
    effect_count = structure.n_terms
    effect_names = structure.term_names
    group = structure.grouping_factor
    term_name = f"{' + '.join(effect_names)} | {group}"
    is_unstructured = structure.cov_type == "us" and structure.correlated
    if effect_count == 1 or is_unstructured or is_autoregressive(structure):
        name = group if effect_names == ["(Intercept)"] else term_name
        yield _IndependentAxes(name, np.eye(effect_count))
    elif structure.cov_type == "us":  # The term was written with ||.
        for name, axis in zip(effect_names, np.eye(effect_count), strict=True):
            yield _IndependentAxes(f"{name} | {group}", axis[:, None])
    else:  # Compound symmetry has one variance for the mean, and one for every contrast.
        mean_axis = np.full((effect_count, 1), effect_count**-0.5)
        yield _IndependentAxes(f"mean of {term_name}", mean_axis)
        contrast_axes = scipy.linalg.helmert(effect_count).T
        yield _IndependentAxes(f"contrasts of {term_name}", contrast_axes, is_correlated=False)


def _column_basis(columns: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Choose the columns of a matrix that earlier ones do not span.

    Returns:
        Their positions, and the matrix M for which `columns[:, positions] @ M` gives all columns.
    """
    column_count = columns.shape[1]
    if not null_space(columns).nullity:
        return list(range(column_count)), np.eye(column_count)
    positions: list[int] = []
    for position in np.flatnonzero(columns.any(axis=0)):
        if not positions or in_span(columns[:, positions], columns[:, [position]]) is None:
            positions.append(int(position))
    if not positions:
        return positions, np.zeros((0, column_count))
    return positions, np.asarray(in_span(columns[:, positions], columns))
