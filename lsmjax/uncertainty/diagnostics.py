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
    if by_chain.shape[-1] < _SHORTEST_CHAIN:
        return dict.fromkeys(_NAMES, unknown)
    halves = _split_chains(by_chain)
    r_hat = rank_normalised_r_hat(by_chain) if chains > 1 else unknown
    cuts = np.quantile(values, [0.05, 0.95], axis=1)[..., None, None]
    tails = np.minimum(*(_effective_size(1.0 * (halves <= cut)) for cut in cuts))
    mcse = values.std(axis=1, ddof=1) / np.sqrt(_effective_size(halves))
    bulk = _effective_size(_normal_scores(halves))
    return dict(zip(_NAMES, (bulk, tails, r_hat, mcse), strict=True))


@np.errstate(all="ignore")
def rank_normalised_r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the R-hat of each quantity, from draws of shape (quantities, chains, draws).

    Each chain is split in two, and the draws are replaced by the normal scores of their ranks, so
    that heavy tails cannot hide a stray chain. The result is the larger of two R-hats: that of the
    draws, which compares the chains' locations, and that of the draws' distances from their median,
    which compares the chains' scales. A quantity that never varies gets NaN.
    """
    halves = _split_chains(draws)
    distances = abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_r_hat(_normal_scores(halves)), _r_hat(_normal_scores(distances)))


def _split_chains(draws: np.ndarray) -> np.ndarray:
    """Make each chain's first and last half a chain of its own, so that a drift shows."""
    half_length = draws.shape[2] // 2
    return np.concatenate([draws[..., :half_length], draws[..., -half_length:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by Phi^-1((r - 3/8) / (n + 1/4)), where r is its rank among all n draws.

    The draws have shape (quantities, chains, draws). Ties share their mean rank.
    """
    pooled = draws.reshape(len(draws), -1)
    draw_count = pooled.shape[1]
    # A mean rank is a multiple of a half, so one table of quantiles serves every quantity.
    possible_ranks = 1 + np.arange(2 * draw_count - 1) / 2
    score_table = ndtri((possible_ranks - 3 / 8) / (draw_count + 1 / 4))
    scores = np.empty_like(pooled)
    for values, quantity_scores in zip(pooled, scores, strict=True):
        order = np.argsort(values)
        ordered = values[order]
        tie_starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        tie_stops = np.append(tie_starts[1:], draw_count)
        tie_scores = score_table[tie_starts + tie_stops - 1]
        quantity_scores[order] = np.repeat(tie_scores, tie_stops - tie_starts)
    return scores.reshape(draws.shape)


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
