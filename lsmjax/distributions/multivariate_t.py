"""The largest of a family of correlated t statistics, on which the `mvt` adjustment rests.

That largest statistic is W / S, where W is the largest of some correlated standard normals, and S^2
is chi-square over its df (Dunnett, 1955; Hothorn, Bretz and Westfall, 2008). The tail of W is
tabulated once for the family. That takes a quadrature if the correlations have *one-factor form*,
r[i, j] = l[i] l[j], and quasi-Monte Carlo if they do not. Each threshold then costs one integral
over S, as for the studentized range.

A family is padded to a standard size, and its *active* rows are those that really belong to it.
"""

import math

import jax

from lsmjax.distributions.elementary import at_most, correlation_rounding, count_sides, normal_sf
from lsmjax.distributions.one_factor import (
    conditional_sd,
    fit_loadings,
    has_one_factor_form,
    one_factor_sf,
)
from lsmjax.distributions.sampled_maximum import sampled_sf
from lsmjax.distributions.student import t_sf
from lsmjax.distributions.studentize import NormalMaximum, studentized_isf, studentized_log_sf
from lsmjax.distributions.tail_table import table_points, tabulate
from lsmjax.engine.arrays import Array, Numbers, Tree, namespace
from lsmjax.engine.control_flow import cond, stop_gradient, with_custom_jvp
from lsmjax.engine.operations import as_float_arrays, running_max, scatter

# The most tests in a family. Several copies of their correlation matrix are held at once.
MAX_TESTS = 5000

# The polynomial pieces in the table of W's tail, on each side of zero that it covers.
_TABLE_CELLS = 10
# The coefficients of each piece.
_TABLE_TERMS = 16


def max_t_sf(
    t: Array, corr: Array, active: Array, df: Array, two_sided: bool
) -> tuple[Array, Array]:
    """Return P(max T > t), or P(max |T| > t), for multivariate t statistics T.

    Args:
        t: (n,) thresholds.
        corr: (m, m) correlations, possibly singular. Those of inactive rows are ignored.
        active: (m,) Booleans that mark the rows of the family.
        df: (1,) or (n,) degrees of freedom.
        two_sided: Whether the maximum is of absolute values.

    Returns:
        The (n,) probabilities, and an estimate of their largest absolute error.
    """
    t, corr, df = as_float_arrays(t, corr, df)
    xp = namespace(t)
    maximum, error = _tabulate_normal_maximum(corr, xp.asarray(active), two_sided)
    p = xp.exp(studentized_log_sf(t, maximum, df))
    unadjusted_p = at_most(count_sides(two_sided) * t_sf(t, df), 1)
    bonferroni_p = at_most(maximum.count * unadjusted_p, 1)
    p = xp.clip(p, unadjusted_p, bonferroni_p)
    if df.size == 1:
        p = _make_decreasing(p, t)
    return p, error


def max_t_isf(
    alpha: Numbers, corr: Array, active: Array, df: Array, two_sided: bool
) -> tuple[Array, Array]:
    """Return the critical value that the largest of multivariate t statistics exceeds by chance.

    Args:
        alpha: The probability of exceeding it.
        corr: (m, m) correlations, possibly singular. Those of inactive rows are ignored.
        active: (m,) Booleans that mark the rows of the family.
        df: Degrees of freedom, of any shape.
        two_sided: Whether the maximum is of absolute values.

    Returns:
        The critical values, shaped like `df`, and an estimate of the absolute error in `alpha`.
    """
    alpha, corr, df = as_float_arrays(alpha, corr, df)
    xp = namespace(alpha)
    maximum, error = _tabulate_normal_maximum(corr, xp.asarray(active), two_sided)
    return studentized_isf(alpha, maximum, df), error


def _make_decreasing(p: Array, t: Array) -> Array:
    """Remove any rise of p with t that interpolation left where p is flat. Keep its derivative."""
    xp = namespace(p)
    constant_p = stop_gradient(p)
    # NaN sorts last, where it affects no other entry.
    order = xp.argsort(-t)
    monotone_p = scatter(constant_p, order, running_max(constant_p[order]))
    return monotone_p + (p - constant_p)


def _tabulate_normal_maximum(
    corr: Array, active: Array, two_sided: bool
) -> tuple[NormalMaximum, Array]:
    """Tabulate the tail of the largest of the active normals.

    Returns:
        Its distribution, and an estimate of the tail's largest absolute error. Both are NaN for an
        empty family, or if a correlation is not finite.
    """
    xp = namespace(corr)
    corr, active, is_valid = _drop_duplicate_rows(corr, active, two_sided)
    count = active.sum().astype(corr.dtype)
    loadings, unexplained = fit_loadings(corr)
    is_one_factor = has_one_factor_form(unexplained)

    # Loadings near one give the tail a sharp bend near zero, so the table needs finer cells there.
    smallest_sd = xp.clip(conditional_sd(stop_gradient(loadings)).min(), 2e-4, 1)
    finest_scale = xp.where(is_one_factor, 2 * smallest_sd**1.3, 1)
    points = table_points(_TABLE_CELLS, _TABLE_TERMS, finest_scale, signed=not two_sided)
    # The tail is computed only at a w that is safely short of where it underflows.
    w = at_most(points, math.sqrt(-2 * math.log(xp.finfo(corr.dtype).tiny)) - 2)

    def by_quadrature() -> tuple[Array, Array]:
        tail = one_factor_sf(w, loadings, active, two_sided)
        tail = tail + _zero_with_sampled_slope(
            two_sided, unexplained, stop_gradient((w, corr)), active
        )
        # The more normals, the sharper the step that the nodes must follow.
        error = 1e-6 * xp.maximum(count / 800, 1) ** 2
        return tail, xp.maximum(error, 100 * xp.finfo(w.dtype).eps).astype(w.dtype)

    def by_sampling() -> tuple[Array, Array]:
        return sampled_sf(w, corr, active, two_sided)

    tail, error = cond(xp, is_one_factor, by_quadrature, by_sampling)

    # The tail lies between that of one normal and Bonferroni's bound.
    single_tail = count_sides(two_sided) * normal_sf(w)
    log_tail = xp.log(xp.clip(tail, single_tail, count * single_tail))
    # Beyond the last w, its ratio to the tail of one normal has all but settled. So it falls like
    # exp(-w^2 / 2) / w.
    log_tail = log_tail + (w * w - points * points) / 2
    log_tail = log_tail + xp.log(xp.where(points > w, w / points, 1))

    log_tail = xp.where(is_valid, log_tail, xp.nan)
    table = tabulate(points, log_tail, finest_scale, signed=not two_sided)
    median = xp.maximum(xp.where(tail < 0.5, w, xp.inf).min(), 0.5)
    return NormalMaximum(table, stop_gradient(median), count), xp.where(is_valid, error, xp.nan)


def _drop_duplicate_rows(corr: Array, active: Array, two_sided: bool) -> tuple[Array, Array, Array]:
    """Deactivate each row that is the same statistic as an earlier one.

    Returns:
        The (m, m) symmetric correlations, in which inactive rows are independent of all others;
        the (m,) mask of the rows that stay active; and whether the family is valid, which takes at
        least one row and finite correlations.
    """
    xp = namespace(corr)
    both_active = active[:, None] & active
    is_valid = active.any() & (xp.isfinite(corr) | ~both_active).all()
    corr = xp.where(both_active & is_valid, corr, 0)

    # In a two-sided family, a statistic's negative is the same test too.
    is_same = (xp.abs(corr) if two_sided else corr) > 1 - correlation_rounding(corr)
    repeats_earlier_row = xp.tril(is_same, -1).any(1)
    active = active & ~repeats_earlier_row
    corr = xp.where(active[:, None] & active, (corr + corr.T) / 2, 0)
    return xp.where(xp.eye(len(corr), dtype=bool), 1, corr), active, is_valid


def _sampled_slope_jvp(two_sided: bool, primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    """Return zeros, and the sampled tail's tangent along that of the unexplained correlations."""
    xp = namespace(primals)
    _, (w, corr), active = primals
    unexplained_tangent = tangents[0]

    def sampled_tail(moved_corr: Array) -> Array:
        tail, _ = sampled_sf(w, moved_corr, active, two_sided)
        return tail

    _, tail_tangent = jax.jvp(sampled_tail, (corr,), (unexplained_tangent,))
    return xp.zeros_like(w), tail_tangent


@with_custom_jvp(_sampled_slope_jvp, nondiff_argnums=(0,))
def _zero_with_sampled_slope(
    two_sided: bool, unexplained: Array, w_and_corr: tuple[Array, Array], active: Array
) -> Array:
    """Return zeros that carry the tail's derivative for changes that leave one-factor form.

    The loadings cannot express such changes of the correlations, and the sampled estimate can.

    Args:
        two_sided: Whether the maximum is of absolute values.
        unexplained: The (m, m) correlations less the products of loadings. Only its tangent counts.
        w_and_corr: The thresholds, which give the result its shape, and the (m, m) correlations.
        active: (m,) Booleans that mark the rows of the family.
    """
    w, _ = w_and_corr
    return namespace(w_and_corr).zeros_like(w)
