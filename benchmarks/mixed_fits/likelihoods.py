"""Whether lsmjax and glmmTMB find the same maximum of the likelihood, on simulated data."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import lsmjax as lsm
from benchmarks.mixed_fits.peer import fit_in_r
from benchmarks.mixed_fits.simulation import Case, simulate_case

# Two log-likelihoods agree if they are this close.
_TOLERANCE = 1e-3
_OUTCOMES = ("agree", "better", "worse", "refused", "failed in glmmTMB")
# What some families become without overdispersion.
_LIMIT_OF_FAMILY = {
    "nbinom1": "poisson",
    "nbinom2": "poisson",
    "truncated-nbinom2": "truncated-poisson",
    "beta-binomial": "binomial",
}


class Comparison(NamedTuple):
    """How lsmjax's fit of one data set differs from glmmTMB's.

    Attributes:
        case: The model and the data.
        outcome: One of `_OUTCOMES`.
        messages: lsmjax's warnings, or either library's error.
        is_sound_in_r: Whether glmmTMB converged, with a positive definite Hessian.
        gain: lsmjax's log-likelihood less glmmTMB's.
        estimate_gap: The largest difference in a coefficient of the mean or the zeros, in SEs.
        se_gap: The largest relative difference in their SEs.
    """

    case: Case
    outcome: str
    messages: Sequence[str]
    is_sound_in_r: bool
    gain: float = np.nan
    estimate_gap: float = np.nan
    se_gap: float = np.nan


def compare(case: Case, r_fit: Mapping[str, Any]) -> Comparison:
    """Fit a case with lsmjax, and compare that with the record of glmmTMB's fit."""
    is_sound_in_r = r_fit.get("is_sound", False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = case.model.fit(case.data)
        except lsm.LsmjaxError as error:
            return Comparison(case, "refused", [str(error)], is_sound_in_r)
    messages = [str(warning.message) for warning in caught]
    if r_fit.get("log_likelihood") is None:
        return Comparison(case, "failed in glmmTMB", messages, is_sound_in_r)

    gain = fit.log_likelihood - r_fit["log_likelihood"]
    outcome = "agree" if abs(gain) <= _TOLERANCE else "better" if gain > 0 else "worse"
    # The libraries put some dispersions on different scales, so those are not compared.
    is_shared = ~fit.params.index.str.startswith("dispersion:")
    estimates = fit.params.to_numpy()[is_shared]
    ses = np.sqrt(np.diag(fit.vcov))[is_shared]
    r_estimates = np.array(r_fit["estimates"], dtype=float)
    r_ses = np.array(r_fit["ses"], dtype=float)
    estimate_gap = np.max(abs(estimates - r_estimates) / r_ses)
    se_gap = np.max(abs(ses / r_ses - 1))
    return Comparison(case, outcome, messages, is_sound_in_r, gain, estimate_gap, se_gap)


def compare_seeds(seeds: range) -> list[Comparison]:
    """Simulate a data set from each seed, and fit it with both libraries."""
    cases = [simulate_case(seed) for seed in seeds]
    r_fits = fit_in_r([(case.model, case.data) for case in cases])
    return [compare(case, r_fit) for case, r_fit in zip(cases, r_fits, strict=True)]


def print_limits(comparisons: Sequence[Comparison]) -> None:
    """Check each worse fit against glmmTMB's fit of the same data without overdispersion.

    As the overdispersion vanishes, rounding error can swamp a likelihood, and an optimiser then
    climbs that error. The simpler family has the same likelihood in the limit, and no such error.
    """
    cases = [
        row.case
        for row in comparisons
        if row.outcome == "worse" and row.case.model.family in _LIMIT_OF_FAMILY
    ]
    if not cases:
        return
    jobs = [
        (
            case.model._replace(family=_LIMIT_OF_FAMILY[case.model.family], dispersion=None),
            case.data,
        )
        for case in cases
    ]
    print("\nThe worse fits, against glmmTMB's fit without overdispersion:")
    for case, r_fit in zip(cases, fit_in_r(jobs), strict=True):
        row = compare(case, r_fit)
        print(f"seed {case.seed}: {row.outcome}, {row.gain:+.2g}")


def print_report(comparisons: Sequence[Comparison]) -> None:
    """Print each fit that differs or warns, then the counts, then the largest differences."""
    for row in comparisons:
        if row.outcome != "agree" or row.messages:
            r_state = "converged" if row.is_sound_in_r else "did not converge"
            print(f"{row.case}: {row.outcome}, {row.gain:+.2g}; glmmTMB {r_state}")
            for message in row.messages:
                print(f"    {message}")

    print("\n| Outcome | Fits | lsmjax warned or refused | glmmTMB did not converge |")
    print("|---|---|---|---|")
    for outcome in _OUTCOMES:
        rows = [row for row in comparisons if row.outcome == outcome]
        warned_count = sum(bool(row.messages) for row in rows)
        unsound_count = sum(not row.is_sound_in_r for row in rows)
        print(f"| {outcome} | {len(rows)} | {warned_count} | {unsound_count} |")

    clean_rows = [
        row
        for row in comparisons
        if row.outcome == "agree" and row.is_sound_in_r and not row.messages
    ]
    if clean_rows:
        by_estimate = max(clean_rows, key=lambda row: row.estimate_gap)
        print(f"\nAmong the {len(clean_rows)} that agree without a complaint from either library:")
        print(
            f"estimates differ by up to {by_estimate.estimate_gap:.2g} SEs, at {by_estimate.case}"
        )
    # By REML, lsmjax's SEs take the variances as known, as lme4's do. glmmTMB's do not.
    for method, is_reml in (("maximum likelihood", False), ("REML", True)):
        rows = [row for row in clean_rows if (row.case.model.family == "gaussian") == is_reml]
        if rows:
            by_se = max(rows, key=lambda row: row.se_gap)
            print(f"SEs by {method} differ by up to {by_se.se_gap:.3%}, at {by_se.case}")
