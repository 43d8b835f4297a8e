"""Recognising a covariate whose missing values the model imputes.

Such a model fills the gaps of an array with latents, as in `x.at[missing].set(imputed)`. On a grid
the covariate has whatever value is asked for, so the filled array counts as data, and the column
with the gaps must explain its other entries.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.tracing.graph import Draw, Node, fitted_value
from lsmjax.tracing.sampler.slices import NodeSlice

# The primitives with which a model can put latents into the gaps of an array.
_FILLING = ("scatter", "scatter-add", "select_n", "gather", "concatenate", "add")


def find_gaps(frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """Return the mask of missing values of each column that has some, but not only those."""
    is_missing = frame.isna().to_numpy().T
    return tuple(mask for mask in is_missing if mask.any() and not mask.all())


def find_imputed_entries(
    target: NodeSlice, draw: Draw, gaps: Sequence[np.ndarray]
) -> np.ndarray | None:
    """Return a mask of the entries that latents fill, if a node is data with its gaps filled.

    It is, if changing the latents changes it in just those rows in which some column is missing.

    Args:
        target: The rows of a node that depends on latents.
        draw: A value of each latent.
        gaps: The mask of missing values of each incomplete column of the data.

    Returns:
        A mask of shape (rows, entries in a row), or None if the node is anything else.
    """
    node = target.node
    if not gaps or node.kind not in _FILLING:
        return None
    assert target.rows is not None
    data_rows = target.rows.data_rows
    values = target.take_rows(fitted_value(node, draw)).reshape(len(data_rows), -1)
    is_imputed = target.take_rows(is_moved_by_latents(node, draw)).reshape(values.shape)
    if not is_imputed.any():
        return None
    for column_values, is_filled in zip(values.T, is_imputed.T, strict=True):
        if not is_filled.any():
            continue
        matches_a_column = any(np.array_equal(is_filled, gap[data_rows]) for gap in gaps)
        # `where(is_missing, effect, 0)` is an effect of missingness, and no covariate.
        if not matches_a_column or len(np.unique(column_values[~is_filled])) < 2:
            return None
    return is_imputed


def is_moved_by_latents(node: Node, draw: Draw) -> np.ndarray:
    """Return a mask of the entries of a node that change when the latents do."""
    other_draw = {name: _nudged(np.asarray(value)) for name, value in draw.items()}
    return fitted_value(node, draw) != fitted_value(node, other_draw)


def _nudged(latent: np.ndarray) -> np.ndarray:
    """Return a latent with every entry changed, and most of them still within their bounds."""
    if latent.dtype.kind == "f":
        return latent * 0.99 + 1e-3
    return (latent == 0).astype(latent.dtype)


def find_imputed_columns(
    frame: pd.DataFrame, imputed_entries: Mapping[NodeSlice, np.ndarray]
) -> list[str]:
    """Return the names of the columns that are missing just where some array is imputed."""
    names = []
    for leaf, is_imputed in imputed_entries.items():
        assert leaf.rows is not None
        is_missing = frame.iloc[leaf.rows.data_rows].isna()
        for is_filled in is_imputed.T[is_imputed.any(axis=0)]:
            names += [name for name in frame if np.array_equal(is_missing[name], is_filled)]
    return list(dict.fromkeys(names))


def fill_gaps(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Return a copy of the data in which some columns have stand-ins for their missing values.

    A covariate gets the mean of its observed values, which is then its reference value. A factor,
    or a covariate with two values, gets its observed values in their observed proportions.
    """
    filled = frame.copy()
    for name in names:
        is_missing = frame[name].isna().to_numpy()
        observed = frame[name][~is_missing]
        if observed.dtype.kind in "iuf" and observed.nunique() > 2:
            filled[name] = frame[name].astype(float).fillna(float(observed.mean()))
            continue
        shares = (np.arange(is_missing.sum()) + 0.5) / is_missing.sum()
        stand_ins = observed.sort_values().iloc[(shares * len(observed)).astype(int)]
        filled.iloc[is_missing, frame.columns.get_loc(name)] = stand_ins.to_numpy()
    return filled
