"""The notes under a posterior's tables when its sampler had divergences or did not converge."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lsmjax.readers.containers import group_of, is_xarray_or_arviz
from lsmjax.readers.draw_matrices import Chains
from lsmjax.uncertainty.diagnostics import rank_normalised_r_hat

_LARGEST_ACCEPTED_R_HAT = 1.05
# A chain with fewer draws than this is too short to judge.
_SHORTEST_CHAIN = 8
# About how many numbers are read at once, which bounds the memory.
_BLOCK_SIZE = 2_000_000


def convergence_notes(fit: Any, latents: Mapping[Any, Chains]) -> tuple[str, ...]:
    """Return a note on any divergences that a sampler recorded, and one on a high R-hat.

    Args:
        fit: What the user gave as the draws: a NumPyro sampler, an ArviZ object or anything else.
        latents: The variables whose R-hat is checked, each of shape (chain, draw, ...).
    """
    statistics = _sampler_statistics(fit)
    notes = []
    if statistics is not None and "diverging" in statistics:
        diverging = np.asarray(statistics["diverging"], dtype=bool)
        if diverging.any():
            notes.append(
                f"The sampler had divergences in {diverging.sum():,} of {diverging.size:,} draws, "
                "so the results may be biased"
            )

    r_hats = {}
    for name, draws in latents.items():
        chain_count, chain_length = draws.shape[:2]
        # Bare draws without chains may be in any order, which R-hat would take for a drift.
        is_from_mcmc = chain_count > 1 or statistics is not None
        if is_from_mcmc and chain_length >= _SHORTEST_CHAIN:
            r_hats[name] = max(map(_largest_r_hat, _blocks_of_entries(draws)), default=0.0)
    if r_hats and max(r_hats.values()) > _LARGEST_ACCEPTED_R_HAT:
        worst = max(r_hats, key=r_hats.__getitem__)
        label = worst if worst and isinstance(worst, str) else "a parameter"
        notes.append(
            f"R-hat is {r_hats[worst]:.3g} for {label}, above {_LARGEST_ACCEPTED_R_HAT}: the "
            "sampler has not converged"
        )
    return tuple(notes)


def _sampler_statistics(fit: Any) -> Any:
    """Return the statistics that MCMC recorded for each draw, or None if there are none."""
    if hasattr(fit, "get_extra_fields"):
        return fit.get_extra_fields()
    if is_xarray_or_arviz(fit):
        return group_of(fit, "sample_stats")
    return None


def _blocks_of_entries(draws: Chains) -> Iterator[np.ndarray]:
    """Yield all the draws of a few of a variable's entries at a time, cutting its third axis."""
    if draws.ndim == 2:
        yield np.asarray(draws[:], dtype=float)
        return
    step = max(1, _BLOCK_SIZE * draws.shape[2] // max(1, math.prod(draws.shape)))
    for start in range(0, draws.shape[2], step):
        yield np.asarray(draws[:, :, start : start + step], dtype=float)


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
