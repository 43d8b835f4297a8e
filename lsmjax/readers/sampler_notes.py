"""What a table should say of a sampler that had trouble."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lsmjax.readers.containers import Chains, group_of, is_labelled
from lsmjax.uncertainty.diagnostics import rank_normalised_r_hat

_WORST_ACCEPTED, _SHORTEST_CHAIN, _AT_ONCE = 1.05, 8, 2_000_000


def convergence_notes(fit: Any, latents: Mapping[Any, Chains]) -> tuple[str, ...]:
    """Notes on the divergences that a fit records, and on the R-hat of some of its variables.

    A single chain is split in two if the fit shows that it came from MCMC.
    """
    if hasattr(fit, "get_extra_fields"):
        statistics = fit.get_extra_fields()
    else:
        statistics = group_of(fit, "sample_stats") if is_labelled(fit) else None
    notes = []
    if statistics is not None and "diverging" in statistics:
        diverging = np.asarray(statistics["diverging"], dtype=bool)
        if diverging.any():
            notes.append(
                f"The sampler had divergences in {diverging.sum():,} of {diverging.size:,} draws, "
                "so the results may be biased"
            )
    found = {
        name: max(map(_largest_r_hat, _blocks(array)), default=0.0)
        for name, array in latents.items()
        if array.shape[1] >= _SHORTEST_CHAIN and (array.shape[0] > 1 or statistics is not None)
    }
    if found and max(found.values()) > _WORST_ACCEPTED:
        worst = max(found, key=found.__getitem__)
        name = worst if worst and isinstance(worst, str) else "a parameter"
        notes.append(
            f"R-hat is {found[worst]:.3g} for {name}, above {_WORST_ACCEPTED}: the sampler has not "
            "converged"
        )
    return tuple(notes)


def _blocks(array: Chains) -> Iterator[np.ndarray]:
    """All the draws of a few entries at a time."""
    if array.ndim == 2:
        yield np.asarray(array[:], dtype=float)
        return
    step = max(1, _AT_ONCE * array.shape[2] // max(1, math.prod(array.shape)))
    for start in range(0, array.shape[2], step):
        yield np.asarray(array[:, :, start : start + step], dtype=float)


def _largest_r_hat(draws: np.ndarray) -> float:
    """Return the largest R-hat among a variable's entries, for draws of shape (chains, draws, ...).

    Entries that are constant or not finite have no R-hat, and are passed over.
    """
    chain_count, chain_length = draws.shape[:2]
    by_entry = draws.reshape(chain_count, chain_length, -1).transpose(2, 0, 1)
    finite_entries = by_entry[np.isfinite(by_entry).all(axis=(1, 2))]
    if not len(finite_entries):
        return 0.0
    return float(np.fmax.reduce(rank_normalised_r_hat(finite_entries), initial=0.0))
