"""Convergence diagnostics of posterior draws (Vehtari and others, 2021).

ArviZ gives the same numbers, but importing it takes over a second.
"""

import math

import numpy as np
from scipy.special import ndtri

_COLUMN_NAMES = ("ess_bulk", "ess_tail", "r_hat", "mcse")
# Each half of a chain needs two draws to have a variance.
_MIN_CHAIN_LENGTH = 4


@np.errstate(all="ignore")
def diagnose(values: np.ndarray, chains: int) -> dict[str, np.ndarray]:
    """Return the convergence diagnostics of each quantity. One that cannot be found is NaN.

    Args:
        values: The draws, chain after chain, of shape (quantities, draws).
        chains: The number of chains.

    Returns:
        Four columns by name: the effective sample size (ESS) in the bulk, the lesser ESS of the 5%
        and 95% quantiles, R-hat, and the Monte Carlo standard error of the mean.
    """
    values = np.asarray(values, dtype=float)
    by_chain = values.reshape(len(values), chains, -1)
    missing = np.full(len(values), np.nan)
    if by_chain.shape[-1] < _MIN_CHAIN_LENGTH:
        return dict.fromkeys(_COLUMN_NAMES, missing)

    halves = _split_chains(by_chain)
    r_hat = rank_normalised_r_hat(by_chain) if chains > 1 else missing
    tail_quantiles = np.quantile(values, [0.05, 0.95], axis=1)[..., None, None]
    tail_sizes = [_effective_size(1.0 * (halves <= quantile)) for quantile in tail_quantiles]
    ess_tail = np.minimum(*tail_sizes)
    mcse = values.std(axis=1, ddof=1) / np.sqrt(_effective_size(halves))
    ess_bulk = _effective_size(_normal_scores(halves))
    return dict(zip(_COLUMN_NAMES, (ess_bulk, ess_tail, r_hat, mcse), strict=True))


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
    """Estimate two variances of each quantity, from draws of shape (quantities, chains, n).

    Returns:
        The mean variance within chains, W; and the variance of the whole posterior, which is
        W (1 - 1/n) plus the variance of the chains' means.
    """
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (1 - 1 / draws.shape[2]) + between


def _r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the ratio of the whole posterior's SD to the SD within chains."""
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Return each quantity's effective sample size, from draws shaped (quantities, chains, draws).

    It is the number of draws over the autocorrelation time, 1 + 2 sum(rho_t). The autocorrelations
    rho_t are summed in consecutive pairs while those are positive, and each pair is capped at the
    one before it.
    """
    draw_count = draws[0].size
    correlations = _autocorrelations(draws)
    pair_sums = correlations[:, ::2] + correlations[:, 1::2]
    is_summed = np.logical_and.accumulate(pair_sums > 0, axis=1)
    is_summed[:, -1] = False

    # Half of the first pair that is left out steadies the sum for chains that alternate.
    quantities = np.arange(len(draws))
    next_pair = is_summed.sum(axis=1)
    next_correlation = correlations[quantities, 2 * next_pair]
    is_negative = pair_sums[quantities, next_pair] < 0
    next_correlation = np.where(is_negative, next_correlation.clip(0), next_correlation)

    falling_sums = np.minimum.accumulate(pair_sums, axis=1)
    correlation_time = 2 * falling_sums.sum(axis=1, where=is_summed) - 1 + next_correlation
    sizes = draw_count / np.maximum(correlation_time, 1 / math.log10(draw_count))
    is_constant = np.ptp(draws, axis=(1, 2)) == 0
    return np.where(is_constant, draw_count, sizes)


def _autocorrelations(draws: np.ndarray) -> np.ndarray:
    """Return each quantity's autocorrelations over all chains, at an even number of lags from 0."""
    chain_length = draws.shape[2]
    # Padding to twice the length keeps the FFT's circular correlation from wrapping round.
    fft_length = 2 ** math.ceil(math.log2(2 * chain_length))
    power = abs(np.fft.rfft(draws - draws.mean(axis=2, keepdims=True), fft_length)) ** 2
    lag_count = 2 * max(1, (chain_length - 1) // 2)
    lagged_products = np.fft.irfft(power.mean(axis=1), fft_length)[:, :lag_count]
    within, total = _variances(draws)
    correlations = 1 - (within[:, None] - lagged_products / chain_length) / total[:, None]
    correlations[:, 0] = 1
    return correlations
