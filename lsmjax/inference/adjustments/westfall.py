"""Westfall's (1997) step-down max-t procedure, which uses the logical constraints of a family.

A set of hypotheses can be exactly the true ones only if it is closed: it holds every row in its
span. Each statistic is compared with the maximum over the largest closed sets that hold it and no
more significant one, and the p-values are then made monotone.
"""

import numpy as np

from lsmjax.distributions.elementary import at_most
from lsmjax.distributions.multivariate_t import max_t_sf
from lsmjax.distributions.student import t_sf
from lsmjax.engine.arrays import Array, namespace, pytree
from lsmjax.engine.control_flow import cond, scan
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.operations import as_float_arrays, gather

MAX_ROWS = 100
MAX_CLOSED_SETS = 5_000

_TOLERANCE = 1e-8
_ALTERNATIVE = 'Use adjust="mvt" or adjust="holm", or split the family with by=.'


@pytree
class Constraints:
    """The closed sets of a family. Both are None if its rows are independent: all sets are closed.

    Attributes:
        members: (sets, m) booleans.
        joins: (sets, m) index of the smallest closed set that holds a set and a row.
    """

    members: Array | None
    joins: Array | None


def constraints(rows: np.ndarray) -> Constraints:
    """The logical constraints among the (m, r) linear functions of one family."""
    rows = np.asarray(rows, float)
    if len(rows) > MAX_ROWS:
        raise LsmjaxError(
            f"The westfall adjustment takes at most {MAX_ROWS} tests in a family, and this one "
            f"has {len(rows):,}. {_ALTERNATIVE}"
        )
    basis = _orthonormal(rows)
    if basis.shape[1] == len(rows):
        return Constraints(None, None)
    # Every subset of independent rows spans a closed set of its own.
    if 2 ** basis.shape[1] > MAX_CLOSED_SETS:
        raise _too_many_sets(len(rows))
    return _closed_sets(basis)


def westfall(
    t: Array, corr: Array, df: Array, constraints: Constraints, two_sided: bool
) -> tuple[Array, Array]:
    """Adjusted p-values, and an estimate of their largest absolute error.

    Args:
        t: (m,) statistics, large when significant: absolute values if `two_sided`.
        corr: (m, m) their correlations.
        df: (1,) or (m,) degrees of freedom.
        constraints: From `constraints`.
        two_sided: Whether the tests are two-sided.
    """
    t, corr, df = as_float_arrays(t, corr, df)
    xp = namespace(t)
    df = xp.broadcast_to(df, t.shape)
    single = at_most((2 if two_sided else 1) * t_sf(t, df), 1)
    # With unequal df the p-values give the order, and t parts those that round to a tie.
    order = xp.lexsort((-t, single))
    place = xp.argsort(order)
    members, top, needed = _candidates(constraints, place)

    def step(state: tuple[Array, Array], candidate: tuple[Array, ...]) -> tuple[tuple, Array]:
        (worst, error), (active, row, is_needed) = state, candidate

        def test() -> tuple[Array, Array]:
            p, new_error = max_t_sf(t[row, None], corr, active, df[row, None], two_sided)
            return xp.maximum(worst, p[0]), xp.maximum(error, new_error)

        # A set cannot raise the running maximum if its Bonferroni bound does not.
        state = cond(xp, is_needed & (active.sum() * single[row] > worst), test, lambda: state)
        return state, state[0]

    zero = xp.zeros((), t.dtype)
    (_, error), running = scan(xp, step, (zero, zero), (members, gather(order, top), needed))
    reached = running[(top <= place[:, None]).sum(axis=1) - 1]
    # A row that repeats a more significant one tops no set.
    adjusted = xp.where(single > reached, single, reached)
    broken = xp.isnan(single).any() | xp.isnan(error)
    return xp.where(broken, xp.nan, adjusted), error


def _candidates(constraints: Constraints, place: Array) -> tuple[Array, Array, Array]:
    """Closed sets in order of their top place, that place, and whether a set is maximal for it."""
    xp, size = namespace(place), len(place)
    if constraints.members is None:
        top = xp.arange(size)
        return place >= top[:, None], top, xp.ones(size, bool)
    members = xp.asarray(constraints.members)
    top = xp.where(members, place, size).min(1)
    maximal = (members | (top[constraints.joins] < top[:, None])).all(1) & (top < size)
    # Large sets go first, as they make most of the others needless.
    order = xp.lexsort((-members.sum(1), top))
    return members[order], top[order], maximal[order]


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Rows of unit length with the same dependencies, free of the columns' units."""
    largest = np.abs(rows).max(0, initial=0)
    # A column of rounding errors, left where an intercept cancelled, must not be blown up.
    kept = largest > 1e-13 * largest.max(initial=0)
    left, singular, _ = np.linalg.svd(_unit(rows[:, kept] / largest[kept]), full_matrices=False)
    basis = left[:, singular > _TOLERANCE * singular.max(initial=0)]
    return _unit(basis * rows[:, kept].any(1, keepdims=True))


def _unit(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def _closed_sets(basis: np.ndarray) -> Constraints:
    """Walk up from the empty set. Rows that are parallel modulo a set's span join it together."""
    members: list[np.ndarray] = [np.count_nonzero(basis, axis=1) == 0]
    residuals, joins = [basis], []
    index = {members[0].tobytes(): 0}
    for inside, residual in zip(members, residuals, strict=True):
        unit = _unit(residual * ~inside[:, None])
        covers = inside | (np.abs(unit @ unit.T) > 1 - 1e-13)
        join = []
        for row, cover in enumerate(covers):
            join.append(index.setdefault(cover.tobytes(), len(index)))
            if len(index) > len(members):
                members.append(cover.copy())
                residuals.append(residual - (residual @ unit[row])[:, None] * unit[row])
        if len(members) > MAX_CLOSED_SETS:
            raise _too_many_sets(len(basis))
        joins.append(join)
    return Constraints(np.array(members), np.array(joins, np.int32))


def _too_many_sets(size: int) -> LsmjaxError:
    return LsmjaxError(
        f"The westfall adjustment handles at most {MAX_CLOSED_SETS:,} sets of hypotheses that can "
        f"be true together (enough for all pairs of 8 means), and these {size} linearly dependent "
        f"tests have more. {_ALTERNATIVE}"
    )
