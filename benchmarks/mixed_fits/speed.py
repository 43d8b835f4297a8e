"""The time and memory of a fit, in lsmjax and in glmmTMB.

Each library runs each workload in a fresh process, whose imports are not timed. lsmjax's time runs
to a printed table of pairs, and glmmTMB's only to the fit.
"""

import multiprocessing
import os
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import pandas as pd

import lsmjax as lsm
from benchmarks import measure, workloads
from benchmarks.mixed_fits.models import CROSSED, MixedModel
from benchmarks.mixed_fits.peer import fit_in_r


class Workload(NamedTuple):
    """A fit to time.

    Attributes:
        model: The model.
        load_data: It returns the data.
        factor: The factor whose levels are compared in pairs.
        r_calls: How often glmmTMB fits it. A long fit gains nothing by warming up.
    """

    model: MixedModel
    load_data: Callable[[], pd.DataFrame]
    factor: str
    r_calls: int


_COUNTS_MODEL = MixedModel("nbinom2", CROSSED, zero="~ 1")
WORKLOADS = {
    "salamanders": Workload(
        MixedModel("nbinom2", "count ~ spp + mined + (1 | site)", zero="~ mined"),
        lambda: lsm.datasets.load("salamanders"),
        "mined",
        r_calls=4,
    ),
    "counts": Workload(_COUNTS_MODEL, workloads.counts, "arm", r_calls=1),
    # This has ten times the rows and the groups, to show how lsmjax's own time grows.
    "counts-x10": Workload(
        _COUNTS_MODEL, lambda: workloads.counts(200_000, 5000, 400), "arm", r_calls=0
    ),
}


class Timing(NamedTuple):
    """What one library took over one workload.

    Attributes:
        first: The seconds of the first call.
        warm: The median seconds of the later calls, or the first call's if it was the only one.
        peak_bytes: The most memory that the process held.
        log_likelihood: The fit's, which shows that both libraries did the same job.
    """

    first: float
    warm: float
    peak_bytes: float
    log_likelihood: float


def _time_lsmjax(name: str) -> Timing:
    workload = WORKLOADS[name]
    data = workload.load_data()

    def fit_and_compare() -> float:
        fit = workload.model.fit(data)
        str(lsm.lsmeans(fit, workload.factor).pairs())
        return float(fit.log_likelihood)

    first, log_likelihood = measure.timed(fit_and_compare)
    return Timing(first, measure.warm(fit_and_compare), measure.peak_bytes(), log_likelihood)


def _time_glmmtmb(workload: Workload) -> Timing:
    jobs = [(workload.model, workload.load_data())] * workload.r_calls
    fits = fit_in_r(jobs)
    first, *later = (fit["seconds"] for fit in fits)
    peak_bytes = fits[-1]["peak_bytes"] or float("nan")
    return Timing(first, statistics.median(later or [first]), peak_bytes, fits[0]["log_likelihood"])


def _print_row(name: str, library: str, timing: Timing) -> None:
    times = f"{timing.first:.3g} s | {timing.warm:.3g} s"
    memory = f"{timing.peak_bytes / 1e6:.0f} MB"
    print(f"| {name} | {library} | {times} | {memory} | {timing.log_likelihood:.4f} |", flush=True)


def _print_ratios(name: str, label: str, top: Timing, bottom: Timing) -> None:
    times = f"{top.first / bottom.first:.1f}x | {top.warm / bottom.warm:.1f}x"
    print(f"| {name} | {label} | {times} | {top.peak_bytes / bottom.peak_bytes:.1f}x | |")


def print_report(names: Sequence[str]) -> None:
    """Time some of the `WORKLOADS`, and print a table with the ratios."""
    print("| Workload | Library | First call | Warm | Memory | Log-likelihood |")
    print("|---|---|---|---|---|---|")
    timings = {}
    for name in names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
            timings[name] = fresh_process.submit(_time_lsmjax, name).result()
        _print_row(name, "lsmjax", timings[name])
        if WORKLOADS[name].r_calls:
            r_timing = _time_glmmtmb(WORKLOADS[name])
            _print_row(name, "glmmTMB", r_timing)
            _print_ratios(name, "glmmTMB / lsmjax", r_timing, timings[name])
    if {"counts", "counts-x10"} <= timings.keys():
        _print_ratios("counts-x10", "against counts", timings["counts-x10"], timings["counts"])
    print(f"\nThe load average over the last minute was {os.getloadavg()[0]:.1f}.")
