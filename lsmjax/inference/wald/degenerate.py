"""Finding the rows whose standard errors mean nothing, so that they get no interval or test.

A row's variance may be zero because the fit's constraints fix it, or be nothing but rounding error.
A sandwich covariance also misses any error that leaves no residual, such as that of a parameter
fitted to one cluster alone. That part of a row's error is called *unseen*.
"""

from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing, warn
from lsmjax.engine.precision import float64
from lsmjax.estimand.blocked_chain import split_into_blocks
from lsmjax.estimand.estimand import Estimand
from lsmjax.uncertainty.wald import Wald

# A row gets a note if more than this share of its variance is unseen by a sandwich.
_NOTED_UNSEEN_SHARE = 0.1
# It loses its standard error and test if more than this share is.
MAX_UNSEEN_SHARE = 0.6
# A variance is truly negative if it is below zero by this multiple of its rounding error.
_NEGATIVE_ROUNDING_MULTIPLE = 1e4
# A message names at most this many rows.
_MAX_NAMED_ROWS = 5


class DegenerateRows(NamedTuple):
    """The rows of a table whose standard errors cannot be used. An empty mask is None.

    Attributes:
        is_untestable: A mask of the rows whose standard errors are to be taken as zero.
        is_withheld: A mask of those among them that are not known exactly, and so are to show no
            standard error or interval at all.
        notes: The sentences that explain this beneath the table.
    """

    is_untestable: np.ndarray | None = None
    is_withheld: np.ndarray | None = None
    notes: tuple[str, ...] = ()


class _VarianceFaults(NamedTuple):
    """Masks of the estimable rows whose variances are at fault.

    Attributes:
        is_lost: The variance is no more than rounding error, or most of it is unseen.
        is_negative: The variance is below zero by more than rounding.
        is_understated: The variance is not lost, but a notable part of it is unseen.
    """

    is_lost: np.ndarray
    is_negative: np.ndarray
    is_understated: np.ndarray


def degenerate_rows(estimand: Estimand, wald: Wald) -> DegenerateRows:
    """Find the rows to which a fit gives no usable variance, and warn unless constraints fix them.

    Raises:
        LsmjaxError: If a row's variance is negative.
    """
    faults = _find_variance_faults(estimand, wald)
    if faults is None:
        return DegenerateRows()
    if faults.is_negative.any():
        names = _name_rows(estimand, faults.is_negative)
        raise LsmjaxError(f"The variance of {names} is negative. {wald.cause}")

    if _has_imposed_constraints(wald):
        if not faults.is_lost.any():
            return DegenerateRows()
        note = f"The fit's constraints fix {_name_rows(estimand, faults.is_lost)}"
        return DegenerateRows(is_untestable=faults.is_lost, notes=(note,))

    notes = []
    if faults.is_understated.any():
        notes.append(
            f"The SE of {_name_rows(estimand, faults.is_understated)} is too small: the sandwich "
            "misses the error of parameters that are fitted to one cluster or row"
        )
    if not faults.is_lost.any():
        return DegenerateRows(notes=tuple(notes))
    loss = f"There is no SE, interval or test for {_name_rows(estimand, faults.is_lost)}"
    warn(f"{loss}: the fit gives no variance there, or only a part of it. {wald.cause}")
    notes.insert(0, f"{loss}: the fit's variance is degenerate there")
    return DegenerateRows(faults.is_lost, faults.is_lost, tuple(notes))


def warn_of_own_fit(estimand: Estimand, wald: Wald) -> None:
    """Warn, for `evaluate`, if the result's own fit gives some row no usable variance.

    `evaluate` cannot look for such rows in the fits of a batch, which are likely to have them too.
    """
    if _has_imposed_constraints(wald):
        return
    faults = _find_variance_faults(estimand, wald)
    if faults is not None and faults.is_lost.any():
        warn(
            f"The result's own fit gives no variance for {_name_rows(estimand, faults.is_lost)}, "
            "or only a part of it. evaluate withholds nothing, so for fits like it those SEs, "
            f"intervals and tests are wrong. {wald.cause}"
        )


def _has_imposed_constraints(wald: Wald) -> bool:
    return wald.gaps is not None and wald.gaps.imposed


def _find_variance_faults(estimand: Estimand, wald: Wald) -> _VarianceFaults | None:
    """Check each row's variance, or return None if the covariance can leave none at fault.

    That is so if it is positive definite and misses no error, which takes one factorization to see.
    """
    gaps = wald.gaps
    if wald.floor is None and (gaps is None or gaps.unseen is None):
        return None
    with float64(), np.errstate(all="ignore"):
        chain = split_into_blocks(estimand, wald.width, np.dtype(float), False)
        _, variance_map = chain.linearize(wald.coef)

        def variances_under(vcov: np.ndarray) -> np.ndarray:
            return np.asarray(variance_map(vcov))

        # A row that is zero by its own coefficients owes nothing to the fit.
        has_coefficients = variances_under(np.eye(wald.width)) > 0
        is_checked = estimand.estimability.estimable() & has_coefficients
        variances = variances_under(wald.vcov)
        rounding_errors = np.zeros(len(variances))
        if wald.floor is not None:
            rounding_errors = variances_under(wald.floor)
        unseen_shares = np.zeros(len(variances))
        if gaps is not None and gaps.reference is not None and gaps.unseen is not None:
            unseen_shares = variances_under(gaps.unseen) / variances_under(gaps.reference)

    is_mostly_unseen = unseen_shares > MAX_UNSEEN_SHARE
    is_lost = is_checked & ((variances <= rounding_errors) | is_mostly_unseen)
    is_below_zero = variances < -_NEGATIVE_ROUNDING_MULTIPLE * rounding_errors
    return _VarianceFaults(
        is_lost=is_lost,
        is_negative=is_checked & is_below_zero & ~is_mostly_unseen,
        is_understated=is_checked & ~is_lost & (unseen_shares > _NOTED_UNSEEN_SHARE),
    )


def _name_rows(estimand: Estimand, mask: np.ndarray) -> str:
    """List the labels of the first few rows in a mask, for a message."""
    rows = np.flatnonzero(mask)
    names = listing(estimand.labels.take(rows[:_MAX_NAMED_ROWS]).texts())
    if len(rows) > _MAX_NAMED_ROWS:
        return f"{names} and {len(rows) - _MAX_NAMED_ROWS} more"
    return names
