"""Checks that a user's function gives on a grid what it would give on data."""

import contextlib
import warnings
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.model.rows import Columns, Factor, Rows
from lsmjax.tracing.function.columns import describe_row
from lsmjax.tracing.function.wording import Wording, cause

Flat = Callable[[Array, Columns], Array]
_ROWS_TRIED_ALONE = 256


def codes(inverted: Collection[str], indices: Mapping[str, np.ndarray], words: Wording) -> None:
    """Refuse the uses of codes to which JAX would give a wrong value without a word."""
    for name, values in indices.items():
        if values.min() < 0:
            raise LsmjaxError(
                f"{words.subject} uses {name!r} as an index, but it holds {values.min():g}, which "
                "would count from the end. Drop the rows where it is missing, or make it a "
                "categorical, whose codes start at 0."
            )
    if inverted:
        raise LsmjaxError(
            f"{words.subject} applies ~ to {listing(sorted(inverted))}, which arrives as "
            "the integer codes 0 and 1. Write `column == 0` instead."
        )


def shape(function: Flat, theta: Array, rows: Rows, whole: Collection[str], words: Wording) -> None:
    """The value must have one entry, or one row, for each row that is given."""

    def at(count: int) -> tuple[int, ...]:
        columns = {n: jax.ShapeDtypeStruct((count,), c.dtype) for n, c in rows.columns.items()}
        # JAX would keep a trace of the function itself, and the user's arrays in float64 with it.
        return jax.eval_shape(lambda *own: function(*own), theta, columns).shape

    try:
        fitted = at(rows.count)
    except Exception as error:
        advice = (
            f"The numbers in {listing(whole)} are averaged, so they arrive as floats. If they are "
            "labels, make them categorical: data[name].astype('category')."
            if whole
            else "It must return one array."
        )
        raise LsmjaxError(f"{words.subject} fails on a grid ({cause(error)}). {advice}") from error
    if fitted[:1] != (rows.count,) or len(fitted) > 2:
        raise LsmjaxError(
            f"{words.subject} has shape {fitted} for {rows.count} rows, so its length does not "
            "follow the rows. It must hold one value for each row, or have shape (rows, outcomes)."
        )
    for count in (rows.count + 1, 1):
        try:
            other = at(count)
            fault = None if other == (count, *fitted[1:]) else f"has shape {other}"
        except Exception as error:
            fault = f"fails ({cause(error)})"
        if fault:
            raise LsmjaxError(
                f"{words.subject} {fault} for {count} rows, so its length does not follow the "
                f"rows. It holds something of the data's length, {rows.count}: a predictor that is "
                f"baked in, a fixed size, or a latent for each row. {words.unbake}"
            )


def has_slope(function: Flat, rows: Rows, theta: Array, name: str) -> bool:
    """Whether the value varies smoothly with a covariate, at some row."""

    @jax.jit
    def slopes(theta: Array, columns: Columns) -> Array:
        # No coefficient may hide a slope by being exactly zero.
        theta, x = jnp.where(theta == 0, 1, theta), columns[name]
        return jax.jvp(lambda x: function(theta, {**columns, name: x}), (x,), (x * 0 + 1,))[1]

    # Code that is written for labels, such as `one_hot`, may object to floats.
    with contextlib.suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
        return bool(np.nan_to_num(np.asarray(slopes(theta, rows.columns))).any())
    return False


def levels(
    function: Flat, theta: Array, rows: Rows, indices: Collection[str], words: Wording
) -> None:
    """JAX clamps an index that is out of range, which would give a new level an old one's mean."""
    factors = {n: p for n, p in rows.predictors.items() if n in indices and isinstance(p, Factor)}
    if not factors:
        return
    checked = jax.jit(lambda *a: checkify.checkify(function, errors=checkify.index_checks)(*a)[0])

    def fault_up_to(last: int) -> str | None:
        kept = np.minimum(np.arange(rows.count), last)
        return checked(theta, {name: c[kept] for name, c in rows.columns.items()}).get()

    if fault_up_to(rows.count) is None:
        return
    low, high = 0, rows.count - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if fault_up_to(middle) else (middle + 1, high)
    raise LsmjaxError(
        f"The data have a level that the model never saw, among {describe_row(factors, low)} "
        f"({str(fault_up_to(low)).strip()}) Pass the rows that were fitted, with each factor's "
        "levels as they were then; codes start at 0."
    )


def independent_rows(function: Flat, theta: Array, rows: Rows, words: Wording) -> np.ndarray:
    """Each row must have the same value alone as among the others. Returns the values."""
    tried = np.linspace(0, rows.count - 1, min(rows.count, _ROWS_TRIED_ALONE)).astype(int)

    @jax.jit
    def both(theta: Array, columns: Columns, lone: Columns) -> tuple[Array, Array]:
        return function(theta, columns), jax.vmap(function, (None, 0))(theta, lone)[:, 0]

    lone = {name: column[tried, None] for name, column in rows.columns.items()}
    together, alone = map(np.asarray, both(theta, rows.columns, lone))
    if not np.isfinite(together).all():
        row = int(np.argwhere(~np.isfinite(together))[0, 0])
        raise LsmjaxError(
            f"{words.subject} is NaN or infinite at {describe_row(rows.predictors, row)}. Choose "
            "a quantity that exists at every row, and a link whose domain holds it."
        )
    differs = _differs(together, alone, tried)
    if not theta.all():  # A coefficient that is exactly zero would hide its term.
        moved = both(np.where(theta == 0, 0.5, theta), rows.columns, lone)
        if np.isfinite(moved[0]).all():
            differs |= _differs(np.asarray(moved[0]), np.asarray(moved[1]), tried)
    if differs.any():
        where = describe_row(rows.predictors, int(tried[differs.argmax()]))
        raise LsmjaxError(
            f"{words.subject} lets rows influence one another: at {where} it changes with the "
            "other rows that are given, so it would be wrong on a grid. Centring or scaling inside "
            "the model, as in x - x.mean(), does this, as do lags and cumulative sums. Compute "
            "such statistics once, from the data, and use them as constants."
        )
    return together


def _differs(together: np.ndarray, alone: np.ndarray, tried: np.ndarray) -> np.ndarray:
    gap = np.abs(alone - together[tried]).reshape(len(tried), -1).max(axis=1)
    # A model that casts to float32 rounds differently from one shape to another.
    rounding = 1e-6 if np.array_equal(together, together.astype(np.float32)) else 1e-12
    return ~(gap <= 1e-6 * np.ptp(together) + rounding * np.abs(together).max())
