"""Rows whose standard error means nothing, and so get no test or interval."""

from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing, warn
from lsmjax.engine.precision import float64
from lsmjax.estimand.blocked_chain import split_into_blocks
from lsmjax.estimand.estimand import Estimand
from lsmjax.uncertainty.wald import Wald

# The shares of a row's error, unseen by a sandwich, at which it gets a note and loses its test.
_SOME, MOST_UNSEEN = 0.1, 0.6
_MOST_NAMED = 5


class Degenerate(NamedTuple):
    """Masks of rows, each None if it would be empty, and the sentences that explain them.

    Attributes:
        untestable: Rows whose SE is to be taken as zero.
        withheld: Those of them that are not known exactly, and so have no SE or interval.
    """

    untestable: np.ndarray | None = None
    withheld: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def _doubtful(estimand: Estimand, wald: Wald) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The rows whose variance is lost, negative, or too small; None if there can be none.

    A positive definite covariance without gaps costs one factorization.
    """
    gaps = wald.gaps
    if wald.floor is None and (gaps is None or gaps.unseen is None):
        return None
    with float64(), np.errstate(all="ignore"):
        variance = split_into_blocks(estimand, wald.width, np.dtype(float), False).linearize(
            wald.coef
        )[1]

        def of(matrix: np.ndarray) -> np.ndarray:
            return np.asarray(variance(matrix))

        # A row that is zero by its own coefficients owes nothing to the fit.
        live = estimand.estimability.estimable() & (of(np.eye(wald.width)) > 0)
        own, share = of(wald.vcov), np.zeros(len(live))
        floor = share if wald.floor is None else of(wald.floor)
        if gaps is not None and gaps.reference is not None and gaps.unseen is not None:
            share = of(gaps.unseen) / of(gaps.reference)
    lost = live & ((own <= floor) | (share > MOST_UNSEEN))
    negative = live & (own < -1e4 * floor) & ~(share > MOST_UNSEEN)
    return lost, negative, live & ~lost & (share > _SOME)


def warn_of_own_fit(estimand: Estimand, wald: Wald) -> None:
    """For `evaluate`, which cannot look into other fits; they may share the faults of this one."""
    if (wald.gaps is not None and wald.gaps.imposed) or not (found := _doubtful(estimand, wald)):
        return
    if found[0].any():
        warn(
            f"The result's own fit gives no variance for {_named(estimand, found[0])}, or only a "
            f"part of it. evaluate withholds nothing, so for fits like it those SEs, intervals and "
            f"tests are wrong. {wald.cause}"
        )


def degenerate_rows(estimand: Estimand, wald: Wald) -> Degenerate:
    """Find them, and warn."""
    if (found := _doubtful(estimand, wald)) is None:
        return Degenerate()
    (lost, negative, partly), gaps = found, wald.gaps
    if negative.any():
        raise LsmjaxError(f"The variance of {_named(estimand, negative)} is negative. {wald.cause}")
    if gaps is not None and gaps.imposed:
        fixed = (f"The fit's constraints fix {_named(estimand, lost)}",) if lost.any() else ()
        return Degenerate(lost if fixed else None, None, fixed)
    notes = []
    if partly.any():
        notes.append(
            f"The SE of {_named(estimand, partly)} is too small: the sandwich misses the error of "
            "parameters that are fitted to one cluster or row"
        )
    if not lost.any():
        return Degenerate(notes=tuple(notes))
    verdict = f"There is no SE, interval or test for {_named(estimand, lost)}"
    warn(f"{verdict}: the fit gives no variance there, or only a part of it. {wald.cause}")
    return Degenerate(lost, lost, (f"{verdict}: the fit's variance is degenerate there", *notes))


def _named(estimand: Estimand, mask: np.ndarray) -> str:
    rows = np.flatnonzero(mask)
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return listing(estimand.labels.take(rows[:_MOST_NAMED]).texts()) + more
