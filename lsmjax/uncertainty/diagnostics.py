"""Convergence diagnostics of each row's draws (Vehtari and others, 2021).

ArviZ gives the same numbers, but importing it takes over a second.
"""

import math

import numpy as np
from scipy.special import ndtri

_NAMES = "ess_bulk", "ess_tail", "r_hat", "mcse"
_SHORTEST_CHAIN = 4


@np.errstate(all="ignore")
def diagnose(values: np.ndarray, chains: int) -> dict[str, np.ndarray]:
    """Bulk and tail ESS, R-hat and the Monte Carlo error of the mean, for (rows, draws)."""
    values = np.asarray(values, dtype=float)
    by_chain, unknown = values.reshape(len(values), chains, -1), np.full(len(values), np.nan)
    if (length := by_chain.shape[-1]) < _SHORTEST_CHAIN:
        return dict.fromkeys(_NAMES, unknown)
    halves = np.concatenate([by_chain[..., : length // 2], by_chain[..., -(length // 2) :]], axis=1)
    scores, r_hat = _normal_scores(halves), unknown
    if chains > 1:
        folded = abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded)))
    cuts = np.quantile(values, [0.05, 0.95], axis=1)[..., None, None]
    tails = np.minimum(*(_effective_size(1.0 * (halves <= cut)) for cut in cuts))
    mcse = values.std(axis=1, ddof=1) / np.sqrt(_effective_size(halves))
    return dict(zip(_NAMES, (_effective_size(scores), tails, r_hat, mcse), strict=True))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks over all chains. Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    ranks = np.empty_like(flat)
    for row, own in zip(flat, ranks, strict=True):
        _, which, ties = np.unique(row, return_inverse=True, return_counts=True)
        own[:] = (ties.cumsum() - (ties - 1) / 2)[which]
    return ndtri((ranks - 3 / 8) / (flat.shape[1] + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (rows, chains, draws): the variance within chains, and that of the whole posterior."""
    within, between = draws.var(axis=2, ddof=1).mean(axis=1), draws.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (1 - 1 / draws.shape[2]) + between


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, whole = _variances(draws)
    return np.sqrt(whole / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """From the autocorrelations, summed in pairs while those are positive and made to fall."""
    count, length, rows = draws[0].size, draws.shape[2], np.arange(len(draws))
    padded = 2 ** math.ceil(math.log2(2 * length))
    power = abs(np.fft.rfft(draws - draws.mean(axis=2, keepdims=True), padded)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), padded)[:, : 2 * max(1, (length - 1) // 2)]
    within, whole = _variances(draws)
    correlations = 1 - (within[:, None] - covariances / length) / whole[:, None]
    correlations[:, 0] = 1
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    end = counted.sum(axis=1)
    # Half of the pair at the end steadies the sum for chains that alternate.
    last = correlations[rows, 2 * end]
    last = np.where(pairs[rows, end] < 0, last.clip(0), last)
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=counted) - 1 + last
    sizes = count / np.maximum(time, 1 / math.log10(count))
    return np.where(np.ptp(draws, axis=(1, 2)) == 0, count, sizes)
