"""The largest of a family of correlated t statistics, on which the `mvt` adjustment rests.

The tail of the normal case is tabulated once for the family, by quadrature if the correlation has
one-factor form and by quasi-Monte Carlo if not. Each threshold then costs one integral over the
scale, as for the studentized range.
"""

import math

import jax

from lsmjax.distributions.elementary import at_most, normal_sf
from lsmjax.distributions.one_factor import (
    fit_loadings,
    is_explained,
    one_factor_sf,
    rounding,
    unique_spread,
)
from lsmjax.distributions.sampled_maximum import sampled_sf
from lsmjax.distributions.student import t_sf
from lsmjax.distributions.studentize import NormalMaximum, studentized_isf, studentized_log_sf
from lsmjax.distributions.tail_table import table_points, tabulate
from lsmjax.engine.arrays import Array, Numbers, Tree, namespace
from lsmjax.engine.flow import cond, differentiated_by, frozen
from lsmjax.engine.operations import floats, running_max, scatter

# Several copies of their correlations are held at once.
MAX_TESTS = 5000

_CELLS, _TERMS = 10, 16


def max_t_sf(
    t: Array, corr: Array, active: Array, df: Array, two_sided: bool
) -> tuple[Array, Array]:
    """The chance that the largest active statistic, or its size if `two_sided`, reaches each t.

    Args:
        t: (n,) thresholds.
        corr: (m, m) correlations, possibly singular. Those of inactive rows are ignored.
        active: (m,) booleans that mark the rows of the family.
        df: (1,) or (n,) degrees of freedom.
        two_sided: Whether the maximum is over absolute values.

    Returns:
        The (n,) chances, and an estimate of their largest absolute error.
    """
    t, corr, df = floats(t, corr, df)
    xp = namespace(t)
    maximum, error = _normal_maximum(corr, xp.asarray(active), two_sided)
    p = xp.exp(studentized_log_sf(t, maximum, df))
    single = at_most((2 if two_sided else 1) * t_sf(t, df), 1)
    p = xp.clip(p, single, at_most(maximum.count * single, 1))
    return _monotone(p, t) if df.size == 1 else p, error


def max_t_isf(
    alpha: Numbers, corr: Array, active: Array, df: Array, two_sided: bool
) -> tuple[Array, Array]:
    """The threshold at which `max_t_sf` is `alpha`, shaped like `df`, and the error of `alpha`."""
    alpha, corr, df = floats(alpha, corr, df)
    xp = namespace(alpha)
    maximum, error = _normal_maximum(corr, xp.asarray(active), two_sided)
    return studentized_isf(alpha, maximum, df), error


def _monotone(p: Array, t: Array) -> Array:
    """Remove any rise that interpolation has left on a flat stretch, and keep the derivative."""
    xp = namespace(p)
    fixed, order = frozen(p), xp.argsort(-t)
    # NaN sorts last, where it affects no other entry.
    return scatter(fixed, order, running_max(fixed[order])) + (p - fixed)


def _normal_maximum(corr: Array, active: Array, two_sided: bool) -> tuple[NormalMaximum, Array]:
    """Tabulate the normal case: NaN for an empty family or a correlation that is not finite."""
    xp = namespace(corr)
    corr, active, valid = _distinct(corr, active, two_sided)
    sides, count = (2 if two_sided else 1), active.sum().astype(corr.dtype)
    loadings, unexplained = fit_loadings(corr)
    is_one_factor = is_explained(unexplained)
    # Loadings near one give the tail a sharp bend near zero.
    finest = xp.clip(unique_spread(frozen(loadings)).min(), 2e-4, 1)
    detail = xp.where(is_one_factor, 2 * finest**1.3, 1)
    points = table_points(_CELLS, _TERMS, detail, not two_sided)
    # Where the tail underflows, its ratio to the tail of one normal has all but settled.
    w = at_most(points, math.sqrt(-2 * math.log(xp.finfo(corr.dtype).tiny)) - 2)

    def by_quadrature() -> tuple[Array, Array]:
        sf = one_factor_sf(w, loadings, active, two_sided)
        sf = sf + _sampled_change(two_sided, unexplained, frozen((w, corr)), active)
        # The more normals, the sharper the step that the nodes must follow.
        error = 1e-6 * xp.maximum(count / 800, 1) ** 2
        return sf, xp.maximum(error, 100 * xp.finfo(w.dtype).eps).astype(w.dtype)

    sf, error = cond(
        xp, is_one_factor, by_quadrature, lambda: sampled_sf(w, corr, active, two_sided)
    )
    single = sides * normal_sf(w)
    log_sf = xp.log(xp.clip(sf, single, count * single))
    log_sf = log_sf + (w * w - points * points) / 2 + xp.log(xp.where(points > w, w / points, 1))
    table = tabulate(points, xp.where(valid, log_sf, xp.nan), detail, not two_sided)
    median = xp.maximum(xp.where(sf < 0.5, w, xp.inf).min(), 0.5)
    return NormalMaximum(table, frozen(median), count), xp.where(valid, error, xp.nan)


def _distinct(corr: Array, active: Array, two_sided: bool) -> tuple[Array, Array, Array]:
    """Drop each row that repeats an earlier one, and make the inactive rows independent."""
    xp = namespace(corr)
    both = active[:, None] & active
    valid = active.any() & (xp.isfinite(corr) | ~both).all()
    corr = xp.where(both & valid, corr, 0)
    same = (xp.abs(corr) if two_sided else corr) > 1 - rounding(corr)
    active = active & ~xp.tril(same, -1).any(1)
    corr = xp.where(active[:, None] & active, (corr + corr.T) / 2, 0)
    return xp.where(xp.eye(len(corr), dtype=bool), 1, corr), active, valid


def _sampled_change_jvp(two_sided: bool, primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    xp = namespace(primals)
    _, (w, corr), active = primals
    _, change = jax.jvp(lambda c: sampled_sf(w, c, active, two_sided)[0], (corr,), (tangents[0],))
    return xp.zeros_like(w), change


@differentiated_by(_sampled_change_jvp, static=(0,))
def _sampled_change(
    two_sided: bool, unexplained: Array, at: tuple[Array, Array], active: Array
) -> Array:
    """Zero, with the derivative for changes of the correlation that leave one-factor form.

    The loadings cannot express those, and the sampled estimate can.
    """
    xp = namespace(at)
    return xp.zeros_like(at[0])
