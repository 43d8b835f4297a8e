"""Putting labelled draws in the order in which the model reads them.

An xarray posterior may label an axis of a latent with a factor's levels, and may since have been
sorted. The model still looks the levels up by position, so the labels must decide the positions.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.model.rows import Factor
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.sampler.new_groups import Renewal
from lsmjax.tracing.sampler.prediction import TracedPrediction


def order_draws_by_levels(
    prediction: TracedPrediction, draws: Mapping[str, Chains]
) -> Mapping[str, Chains]:
    """Return the draws, with each axis that a factor's levels label in the model's own order."""
    sliced = prediction.sliced
    ordered = dict(draws)
    axis_labels = _read_axis_labels(draws, sliced.latents)
    if not axis_labels:
        return ordered
    for factor in prediction.explanation.rows.predictors.values():
        if not isinstance(factor, Factor):
            continue
        levels = {str(factor.levels[code]) for code in factor.observed}
        factor_axes = {key: labels for key, labels in axis_labels.items() if levels <= set(labels)}
        if not factor_axes:
            continue
        # Slicing as if for a new level of the factor finds the latents that it looks up.
        probe = sliced.with_renewal(Renewal((factor.values,), keeps_draws=True))
        for name, axis, index in probe.slicer.renewed_latents:
            if (name, axis) not in factor_axes:
                continue
            order = _model_order(factor_axes[name, axis], factor, index)
            dim = draws[name].dims[2 + axis]
            # The variables that share the dimension were reordered together.
            for variable, chains in draws.items():
                if dim in chains.dims:
                    ordered[variable] = ordered[variable].sel({dim: chains[dim].to_numpy()[order]})
    return ordered


def _read_axis_labels(
    draws: Mapping[str, Chains], names: Sequence[str]
) -> dict[tuple[str, int], list[str]]:
    """Return the labels of some latents' axes, by (name, axis), unless they just count from 0."""
    axis_labels = {}
    for name in names:
        chains = draws[name]
        for axis, dim in enumerate(getattr(chains, "dims", ())[2:]):
            if dim not in chains.coords:
                continue
            if not chains.indexes[dim].equals(pd.RangeIndex(chains.sizes[dim])):
                axis_labels[name, axis] = [str(label) for label in chains[dim].to_numpy().tolist()]
    return axis_labels


def _model_order(labels: Sequence[str], factor: Factor, index: np.ndarray) -> np.ndarray:
    """Return, for each entry of a latent in the model, its position among the draws' labels.

    Args:
        labels: The labels of the draws along the axis.
        factor: The factor whose levels they are.
        index: The entry that the model looks up in each fitted row.
    """
    position_of_label = {label: position for position, label in enumerate(labels)}
    level_positions = np.array([position_of_label.get(str(level), -1) for level in factor.levels])
    order = np.full(len(labels), -1)
    order[index] = level_positions[factor.values]
    # The entries that no row reads take the labels that are left over.
    order[order < 0] = np.setdiff1d(np.arange(len(labels)), order)
    return order
