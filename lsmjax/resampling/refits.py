"""A model whose draws are refits to resampled rows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from lsmjax.engine.blocks import progress
from lsmjax.engine.errors import LsmjaxError, warn
from lsmjax.model.model import Model
from lsmjax.resampling.newton import Outcome, Refitted, refit_all
from lsmjax.resampling.simulation import check_counts, with_replicates
from lsmjax.resampling.solved_regression import Solved
from lsmjax.uncertainty.replicates import Replicates
from lsmjax.uncertainty.resampling import Resampling
from lsmjax.uncertainty.wald import Wald

# From how often each row was drawn to the parameters and the residual SD over the fit's, or to
# the way in which the refit failed.
Refit: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, float] | Outcome]

# The shares of failed resamples above which there is a warning, and an error.
_DOUBTFUL, _TOO_MANY = 0.05, 0.2
# The jackknife behind BCa limits leaves out folds of units, so as to add a tenth to the work.
_FEWEST_FOLDS = 50
_FAILURES = {
    Outcome.LOST_A_LEVEL: "lost a level",
    Outcome.SEPARATED: "separated",
    Outcome.UNCONVERGED: "did not converge",
}


class Grouping(NamedTuple):
    """Clusters or strata: each row's code, from 0, and what a note calls them."""

    codes: np.ndarray
    name: str


def bootstrapped(
    model: Model,
    count: int,
    seed: int,
    clusters: Grouping | None = None,
    strata: Grouping | None = None,
    refit: Refit | None = None,
) -> Model:
    """The model with `count` refits for its draws, less those that fail.

    Args:
        refit: What refits one resample. Without it the model's `Regression` refits them all.
    """
    check_counts(count, seed)
    wald, rows = model.uncertainty, model.rows
    assert isinstance(wald, Wald)
    resampling = Resampling.of(
        rows.count,
        seed,
        frequency=rows.frequency,
        clusters=None if clusters is None else clusters.codes,
        strata=None if strata is None else strata.codes,
        folds=max(_FEWEST_FOLDS, count // 10),
    )
    scheme = _scheme(resampling, clusters, strata)
    numbers = np.r_[1 : count + 1, -np.arange(1, int(resampling.fold[-1]) + 1)]
    if refit is None:
        assert wald.regression is not None
        found = refit_all(Solved.of(model, wald.coef, wald.regression), resampling, numbers)
    else:
        found = _in_turn(refit, resampling, numbers, wald.width)
    sound = found.outcome == Outcome.CONVERGED
    notes = [f"Bootstrap: {count:,} resamples of {scheme}", *_failures(found.outcome[:count])]
    kept = np.flatnonzero(sound[:count])
    anchors = np.vstack([wald.coef, np.where(sound[:, None], found.coef, np.nan)[count:]])
    replicates = Replicates(
        found.coef[kept],
        noun="bootstrap refits",
        anchors=anchors,
        sigmas=np.r_[1, found.spread[count:]],
        resampling=resampling,
        numbers=numbers[kept].astype(float),
    )
    model = dataclasses.replace(model, notes=(*model.notes, *notes))
    return with_replicates(model, replicates, found.spread[kept])


def _in_turn(refit: Refit, resampling: Resampling, numbers: np.ndarray, width: int) -> Refitted:
    count = len(numbers)
    found = Refitted(np.zeros((count, width)), np.ones(count), np.zeros(count, int))
    with progress(count, "Refits") as advance:
        for i, number in enumerate(numbers):
            ended = refit(np.asarray(resampling(np.array([number], float)))[0])
            if isinstance(ended, Outcome):
                found.outcome[i] = ended
            else:
                found.coef[i], found.spread[i] = ended
            advance(1)
    return found


def _scheme(resampling: Resampling, clusters: Grouping | None, strata: Grouping | None) -> str:
    """What is resampled, in words, if there is anything to resample."""
    count, units = len(resampling.held), "rows" if clusters is None else "clusters"
    units = "observations" if count > len(resampling.unit) else units
    if (alone := int((resampling.size == 1).sum())) == count:
        where = "The data have" if strata is None else "Each stratum has"
        raise LsmjaxError(
            f"{where} just one of the {units}, so every resample would be the data themselves. "
            "Choose finer clusters or coarser strata, or use lsm.simulate."
        )
    if (smallest := count / len(np.unique(resampling.start))) < 5 or count < 10 or alone:
        warn(
            f"There are only {smallest:.3g} {units}{' a stratum, on average' * bool(strata)}"
            f"{f', and {alone} alone in theirs' * bool(alone)}. Resampling so few understates the "
            "variance, so the limits are too narrow."
        )
    words = f"the {count:,} {units}" + (f" of {clusters.name}" if clusters else "")
    return words + (f", within strata of {strata.name}" if strata else "")


def _failures(outcome: np.ndarray) -> list[str]:
    """A note on the resamples that failed, if there are any and not too many."""
    counts = {words: int((outcome == kind).sum()) for kind, words in _FAILURES.items()}
    if not (failed := sum(counts.values())):
        return []
    causes = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    tally = f"{failed:,} of {len(outcome):,} resamples failed ({causes})"
    advice = (
        "Resample within the levels of a rare factor with strata=, merge rare levels, or fit a "
        "model with fewer terms."
    )
    if failed > _TOO_MANY * len(outcome) or len(outcome) - failed < 2:
        raise LsmjaxError(f"{tally}: too many for the rest to stand for them all. {advice}")
    if failed > _DOUBTFUL * len(outcome):
        warn(f"{tally}. The rest lack the most extreme ones, so limits may be too narrow. {advice}")
    return [f"{tally}, and are left out"]
