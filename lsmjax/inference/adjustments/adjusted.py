"""Adjusted p-values and critical values, over any leading batch axes."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial

from lsmjax.distributions.fisher import f_isf, f_sf
from lsmjax.distributions.multivariate_t import max_t_isf, max_t_sf
from lsmjax.distributions.one_factor import fit_loadings, has_one_factor_form
from lsmjax.distributions.sampled_maximum import MANY_NORMALS
from lsmjax.distributions.student import t_isf, t_sf
from lsmjax.distributions.studentized_range import (
    MIN_VALUES_TO_TABULATE,
    RangeTable,
    range_isf,
    range_sf,
)
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.control_flow import map_sequentially
from lsmjax.engine.devices import map_over_devices
from lsmjax.engine.dispatch import CALL_WORK, COMPILATION_WORK
from lsmjax.engine.operations import gather, scatter
from lsmjax.inference.adjustments.multiplicity import VACANT, Families
from lsmjax.inference.adjustments.stepwise import STEPWISE
from lsmjax.inference.adjustments.westfall import westfall

_ROOT_TWO = math.sqrt(2)
# The work of one tail: of t, and of the studentized range by its integral and from its table.
_EACH_T, _EACH_RANGE, _EACH_LOOKED_UP = 5e2, 6e3, 10
# That of one test in a multivariate t, by quadrature and by sampling.
_EACH_FACTORED, _EACH_SAMPLED = 5e4, 1e6


def p_values(
    method: str, score: Array, df: Array, families: Families, cov: Array | None, two_sided: bool
) -> tuple[Array, Array]:
    """The adjusted p-values, and a bound on their integration error.

    Args:
        score: Statistics that are large when significant; absolute values if `two_sided`.
        cov: The covariance within each family's slots, for the multivariate t.
    """
    xp = namespace(score)
    exact, slots = xp.zeros((), score.dtype), families.slots
    if method == "tukey":
        return _by_table(families, lambda table: range_sf(_ROOT_TWO * score, table, df)), exact
    if method == "scheffe":
        return f_sf(score**2 / families.rank, families.rank, df), exact
    if method == "mvt":
        tail = Partial(functools.partial(max_t_sf, two_sided=two_sided))
        corr, active = _correlation(cov, slots)
        inputs = (gather(score, slots), 1), (corr, 2), (active, 1), (_family_df(df, slots), 1)
        p, error = _each_family(tail, *inputs)
        return _scattered(xp.ones_like(score), slots, p), error
    if method == "westfall":
        return _westfall(score, df, families, cov, two_sided)
    return adjusted_p(method, t_sf(score, df) * (2 if two_sided else 1), families), exact


def adjusted_p(method: str, p: Array, families: Families) -> Array:
    """Apply a method that needs only the p-values."""
    xp, slots = namespace(p), families.slots
    if method == "bonferroni":
        p = xp.minimum(p * families.size, 1)
    elif method == "sidak":
        p = xp.where(p < 1, -xp.expm1(families.size * xp.log1p(-xp.where(p < 1, p, 0))), p)
    elif method in STEPWISE:
        p = _scattered(p, slots, STEPWISE[method](gather(p, slots), slots != VACANT))
    return p


def critical_values(
    method: str,
    alpha: Array,
    df: Array,
    families: Families,
    cov: Array | None,
    two_sided: bool,
    rows: int,
) -> tuple[Array, Array]:
    """The multiples of the standard error that make the intervals, and the error in their level."""
    xp = namespace(df)
    exact, slots = xp.zeros((), df.dtype), families.slots
    if method == "tukey":
        return _by_table(families, lambda table: range_isf(alpha, table, df)) / _ROOT_TWO, exact
    if method == "scheffe":
        return xp.sqrt(families.rank * f_isf(alpha, families.rank, df)), exact
    if method == "mvt":
        quantile = Partial(functools.partial(max_t_isf, two_sided=two_sided), alpha)
        corr, active = _correlation(cov, slots)
        critical, error = _each_family(quantile, (corr, 2), (active, 1), (_family_df(df, slots), 1))
        return _scattered(xp.ones(rows, df.dtype), slots, critical), error
    if method == "bonferroni":
        alpha = alpha / families.size
    elif method == "sidak":
        alpha = -xp.expm1(xp.log1p(-alpha) / families.size)
    return t_isf(alpha / 2 if two_sided else alpha, df), exact


def adjustment_cost(
    method: str, count: int, passes: int, df: Array, families: Families, cov: Array | None
) -> tuple[float, float]:
    """The work of `passes` tails at each of `count` values in NumPy, and of compiling that."""
    if method in ("mvt", "westfall") and cov is not None:
        size = cov.shape[-1]
        integrals = cov.size / size**2 * (size / 2 if method == "westfall" else 1)
        factored = _is_factored(cov.reshape(-1, size, size)[0], families.slots[0])
        # Beyond MANY the work is in matrix products, which compiling does not speed up.
        work = integrals * min(size, MANY_NORMALS) * (_EACH_FACTORED if factored else _EACH_SAMPLED)
        return work + count * passes * _EACH_RANGE, 10 * COMPILATION_WORK
    if method == "tukey" and passes == 1 and families.tables[0].fixed_df_table is not None:
        return count * _EACH_LOOKED_UP * len(families.tables), 2 * COMPILATION_WORK
    if method == "tukey":
        integrals = min(count, MIN_VALUES_TO_TABULATE) if df.size == 1 else count
        work = 300 * CALL_WORK + integrals * _EACH_RANGE + count * _EACH_T / 4
        return passes * work * len(families.tables), 2 * COMPILATION_WORK
    steps = families.slots.shape[1] * 10 * (CALL_WORK + count) if method == "hommel" else 0
    return passes * (150 * CALL_WORK + count * _EACH_T) + steps, COMPILATION_WORK


def _is_factored(cov: Array, slots: Array) -> bool:
    """Whether a family's correlations have one-factor form, as those with a control often do."""
    corr, active = _correlation(cov, slots)
    unexplained = fit_loadings(corr * np.outer(active, active))[1]
    return bool(has_one_factor_form(unexplained))


def _by_table(families: Families, compute: Callable[[RangeTable], Array]) -> Array:
    """Tukey's families may differ in their number of means."""
    if len(families.tables) == 1:
        return compute(families.tables[0])
    xp = namespace(families)
    results = map_sequentially(xp, compute, jax.tree.map(lambda *a: xp.stack(a), *families.tables))
    return xp.stack([xp.where(families.table == i, own, 0) for i, own in enumerate(results)]).sum(0)


def _scattered(into: Array, slots: Array, values: Array) -> Array:
    xp, leading = namespace(into, values), np.broadcast_shapes(into.shape[:-1], values.shape[:-2])
    into = xp.broadcast_to(into, (*leading, into.shape[-1]))
    return scatter(into, slots, xp.broadcast_to(values, leading + slots.shape))


def _family_df(df: Array, slots: Array) -> Array:
    df = namespace(df).atleast_1d(df)
    return df[..., None] if df.shape[-1] == 1 else gather(df, slots)


def _correlation(cov: Array | None, slots: Array) -> tuple[Array, Array]:
    assert cov is not None
    xp = namespace(cov)
    variance = xp.diagonal(cov, axis1=-2, axis2=-1)
    active = (slots != VACANT) & (variance > 0)
    sd = xp.sqrt(xp.where(active, variance, 1))
    return cov / sd[..., None] / sd[..., None, :], active


def _each_family(kernel: Partial, *inputs: tuple[Array, int]) -> tuple[Array, Array]:
    """Run a kernel on one family at a time. Each input comes with its number of own axes."""
    xp = namespace(inputs)
    leading = np.broadcast_shapes(*(array.shape[: array.ndim - own] for array, own in inputs))
    flat = [
        xp.broadcast_to(a, leading + a.shape[a.ndim - own :]).reshape(-1, *a.shape[a.ndim - own :])
        for a, own in inputs
    ]
    values, errors = map_over_devices(Partial(lambda f, arrays: f(*arrays), kernel), flat)
    return values.reshape(*leading, -1), xp.where(xp.isnan(errors), 0, errors).max()


def _westfall(
    score: Array, df: Array, families: Families, cov: Array | None, two_sided: bool
) -> tuple[Array, Array]:
    xp, corr = namespace(score), _correlation(cov, families.slots)[0]
    p, worst = xp.ones_like(score), xp.zeros((), score.dtype)
    for which, slots, constraints in families.closures:
        size = slots.shape[1]
        own = corr[..., which, :size, :size]
        kernel = Partial(functools.partial(westfall, two_sided=two_sided), constraints=constraints)
        inputs = (gather(score, slots), 1), (own, 2), (_family_df(df, slots), 1)
        adjusted, error = _each_family(kernel, *inputs)
        p, worst = _scattered(p, slots, adjusted), xp.maximum(worst, error)
    return p, worst
