"""The random terms of a glmm fit.

Each has an intercept, any slopes, and an unstructured covariance. glmm allows only slopes that are
columns of the fixed effects' design too. It has already expanded `(1 | a / b)` into two terms, and
dropped any term with a single group.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsmjax.population.mixed_models import FittedRandomTerm
from lsmjax_adapters.glmm.design import INTERCEPT, read_fixed_effects
from lsmjax_adapters.glmm.fitted_rows import FittedRows, label_of_level, other_data_error


class RandomEffects(NamedTuple):
    """A fit's random terms, with what their predicted effects add to its linear predictor.

    Attributes:
        terms: The terms, in the fit's order.
        contributions: For each term, an array of shape (rows, effects) with each effect's share.
    """

    terms: tuple[FittedRandomTerm, ...]
    contributions: list[np.ndarray]


def read_random_effects(fit: Any, rows: FittedRows, matrix: np.ndarray) -> RandomEffects:
    """Read a fit's random terms, of which there may be none.

    Args:
        fit: A glmm fit that has estimates of its variances.
        rows: Its rows in the user's data.
        matrix: The fixed effects' design, of shape (rows, coefficients).
    """
    columns_by_name = dict(zip(fit.names, matrix.T, strict=True))
    design_with_intercept = None
    if fit.re_groups and INTERCEPT not in columns_by_name:
        columns_by_name[INTERCEPT] = np.ones(len(matrix))
        design = read_fixed_effects(fit, rows, adds_intercept=True)
        design_with_intercept = (design.terms, design.rows)

    terms = []
    contributions = []
    for position, (group, effect_names) in enumerate(fit.re_groups):
        variables = group.split(":")
        columns = np.column_stack([columns_by_name[name] for name in effect_names])
        codes, labels = pd.factorize(_group_labels(variables, rows))
        term = FittedRandomTerm(
            name=group if len(effect_names) == 1 else f"{' + '.join(effect_names)} | {group}",
            groups=frozenset(variables),
            codes=codes,
            columns=columns,
            covariance=_unpack_covariance(fit.varcorr[position], len(effect_names)),
            design=design_with_intercept,
        )
        terms.append(term)
        if fit.ranef_blocks:  # A fit that stopped short may have predicted none.
            effects = _predicted_effects(fit.ranef_blocks[position], labels)
            contributions.append(columns * effects[codes])
    return RandomEffects(tuple(terms), contributions)


def _group_labels(variables: list[str], rows: FittedRows) -> np.ndarray:
    """Return glmm's label for each row's group, such as "II:Victory" for two variables."""
    parts = []
    for name in variables:
        column = rows.column(name)
        codes, levels = pd.factorize(column)
        labels = np.array([label_of_level(level, column) for level in levels], dtype=object)
        parts.append(labels[codes])
    joined = parts[0]
    for part in parts[1:]:
        joined = joined + ":" + part
    return joined


def _predicted_effects(block: dict[str, Any], labels: np.ndarray) -> np.ndarray:
    """Return some groups' effects, of shape (groups, effects), from an entry of `ranef_blocks`."""
    positions = pd.Index(block["levels"]).get_indexer(labels)
    if (positions < 0).any():
        stray_label = labels[positions.argmin()]
        raise other_data_error(f"it has no group {stray_label!r} of {block['group']}")
    return block["values"][positions]


def _unpack_covariance(packed: list[float], order: int) -> np.ndarray:
    """Return a covariance matrix from its lower triangle, which glmm lists column by column."""
    covariance = np.empty((order, order))
    columns, rows = np.triu_indices(order)
    covariance[rows, columns] = packed
    covariance[columns, rows] = packed
    return covariance
