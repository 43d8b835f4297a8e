"""Westfall's (1997) step-down max-t procedure, which uses the logical constraints of a family.

Linearly dependent hypotheses cannot be true in every combination: if a = b and b = c, then a = c.
A set of hypotheses can be exactly the true ones only if it is *closed*: it holds every row of the
family that lies in its span. Each t ratio is compared with the distribution of the maximum over the
largest closed sets that hold it and no more significant one. The p-values are then made monotone.
"""

import numpy as np

from lsmjax.distributions.elementary import at_most
from lsmjax.distributions.multivariate_t import max_t_sf
from lsmjax.distributions.student import t_sf
from lsmjax.engine.arrays import Array, namespace, pytree
from lsmjax.engine.control_flow import cond, scan
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.operations import as_float_arrays, gather

MAX_WESTFALL_TESTS = 100
MAX_CLOSED_SETS = 5_000

# A singular value under this share of the largest counts as zero.
_RANK_TOLERANCE = 1e-8
# A column under this share of the largest holds only rounding errors.
_NEGLIGIBLE_COLUMN = 1e-13
# Two unit vectors are parallel if the size of their inner product is above this.
_PARALLEL_COSINE = 1 - 1e-13
_ADVICE = 'Use adjust="mvt" or adjust="holm", or split the family with by=.'


@pytree
class Constraints:
    """The closed sets of a family of m hypotheses: the sets that can be exactly the true ones.

    Both fields are None if the hypotheses are linearly independent, so that every set is closed.

    Attributes:
        members: Which hypotheses each set holds, as Booleans of shape (sets, m).
        joins: For each set and each hypothesis, the number of the smallest closed set that holds
            both, of shape (sets, m).
    """

    members: Array | None
    joins: Array | None


def logical_constraints(gradients: np.ndarray) -> Constraints:
    """Find the closed sets of one family, from its linear functions, of shape (m, parameters).

    Raises:
        LsmjaxError: If the family has too many tests, or too many closed sets.
    """
    gradients = np.asarray(gradients, float)
    test_count = len(gradients)
    if test_count > MAX_WESTFALL_TESTS:
        raise LsmjaxError(
            f"The westfall adjustment takes at most {MAX_WESTFALL_TESTS} tests in a family, and "
            f"this one has {test_count:,}. {_ADVICE}"
        )
    directions = _well_scaled_rows(gradients)
    rank = directions.shape[1]
    if rank == test_count:
        return Constraints(members=None, joins=None)
    # Every subset of independent rows spans a closed set of its own, so there are at least 2^rank.
    if 2**rank > MAX_CLOSED_SETS:
        raise _too_many_sets_error(test_count)
    return _enumerate_closed_sets(directions)


def westfall_p_values(
    t: Array, corr: Array, df: Array, constraints: Constraints, two_sided: bool
) -> tuple[Array, Array]:
    """Compute the step-down p-values of one family of m tests.

    Args:
        t: The t ratios, of shape (m,), with signs such that large is significant. They are absolute
            values if `two_sided`.
        corr: Their correlations, of shape (m, m).
        df: Their degrees of freedom, of shape (1,) or (m,).
        constraints: The family's closed sets, from `logical_constraints`.
        two_sided: Whether the tests are two-sided.

    Returns:
        The p-values, which are all NaN if any is; and an estimate of their largest absolute error.
    """
    t, corr, df = as_float_arrays(t, corr, df)
    xp = namespace(t)
    df = xp.broadcast_to(df, t.shape)
    unadjusted = at_most((2 if two_sided else 1) * t_sf(t, df), 1)
    # With unequal df the p-values give the order, and t parts those that round to a tie.
    order = xp.lexsort((-t, unadjusted))
    rank = xp.argsort(order)
    members, leading_rank, is_maximal = _closed_sets_in_test_order(constraints, rank)

    def test_set(state: tuple[Array, Array], closed_set: tuple[Array, ...]) -> tuple[tuple, Array]:
        """Raise the running maximum of the p-values, and of their errors, by one set's test."""
        largest_p, largest_error = state
        is_member, leading_row, is_needed = closed_set

        def integrate() -> tuple[Array, Array]:
            p, error = max_t_sf(
                t[leading_row, None], corr, is_member, df[leading_row, None], two_sided
            )
            return xp.maximum(largest_p, p[0]), xp.maximum(largest_error, error)

        # A set cannot raise the running maximum if its Bonferroni bound does not.
        bonferroni_bound = is_member.sum() * unadjusted[leading_row]
        new_state = cond(xp, is_needed & (bonferroni_bound > largest_p), integrate, lambda: state)
        return new_state, new_state[0]

    zero = xp.zeros((), t.dtype)
    closed_sets = (members, gather(order, leading_rank), is_maximal)
    (_, error), running_p = scan(xp, test_set, (zero, zero), closed_sets)
    # Each row takes the maximum over the sets that are led by itself or by a more significant row.
    last_set = (leading_rank <= rank[:, None]).sum(axis=1) - 1
    stepped_p = running_p[last_set]
    # A row that repeats a more significant one leads no set, so its own p-value may be the larger.
    adjusted = xp.where(unadjusted > stepped_p, unadjusted, stepped_p)
    has_missing = xp.isnan(unadjusted).any() | xp.isnan(error)
    return xp.where(has_missing, xp.nan, adjusted), error


def _closed_sets_in_test_order(constraints: Constraints, rank: Array) -> tuple[Array, Array, Array]:
    """Sort the closed sets by their *leader*, which is the most significant row of each.

    Args:
        constraints: The family's closed sets.
        rank: Each row's rank in significance, where 0 is the most significant.

    Returns:
        The sets' members, of shape (sets, m); the rank of each set's leader, which is m for the
        empty set; and whether each set is maximal among those with that leader.
    """
    xp = namespace(rank)
    test_count = len(rank)
    if constraints.members is None:
        leading_rank = xp.arange(test_count)
        return rank >= leading_rank[:, None], leading_rank, xp.ones(test_count, bool)
    members = xp.asarray(constraints.members)
    leading_rank = xp.where(members, rank, test_count).min(axis=1)
    # A set is maximal if adding any other row would bring in a more significant leader.
    joining_changes_leader = leading_rank[constraints.joins] < leading_rank[:, None]
    is_maximal = (members | joining_changes_leader).all(axis=1) & (leading_rank < test_count)
    # Large sets go first, as their p-values make most of the other integrals needless.
    order = xp.lexsort((-members.sum(axis=1), leading_rank))
    return members[order], leading_rank[order], is_maximal[order]


def _well_scaled_rows(matrix: np.ndarray) -> np.ndarray:
    """Return rows of unit length, of shape (m, rank), that have the same linear dependencies.

    They do not depend on the units of the columns. A row of zeros stays zero.
    """
    column_sizes = np.abs(matrix).max(axis=0, initial=0)
    # A column of rounding errors, left where an intercept cancelled, must not be blown up.
    is_kept = column_sizes > _NEGLIGIBLE_COLUMN * column_sizes.max(initial=0)
    kept_columns = matrix[:, is_kept]
    scaled = _normalize_rows(kept_columns / column_sizes[is_kept])
    left_vectors, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    basis = left_vectors[:, singular_values > _RANK_TOLERANCE * singular_values.max(initial=0)]
    return _normalize_rows(basis * kept_columns.any(axis=1, keepdims=True))


def _normalize_rows(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1)


def _enumerate_closed_sets(directions: np.ndarray) -> Constraints:
    """List all the closed sets of some rows, by a breadth-first search up from the smallest.

    Each set keeps the rows' residuals after projection on its span. Adding a row to the set brings
    in just those rows whose residuals are parallel to that row's.
    """
    smallest_set = np.count_nonzero(directions, axis=1) == 0
    sets: list[np.ndarray] = [smallest_set]
    set_residuals = [directions]
    number_of_set = {smallest_set.tobytes(): 0}
    joins = []
    # The two lists grow while the loop runs over them.
    for is_member, residuals in zip(sets, set_residuals, strict=True):
        unit_residuals = _normalize_rows(residuals * ~is_member[:, None])
        are_parallel = np.abs(unit_residuals @ unit_residuals.T) > _PARALLEL_COSINE
        joined_numbers = []
        for row, joined_set in enumerate(is_member | are_parallel):
            number = number_of_set.setdefault(joined_set.tobytes(), len(number_of_set))
            joined_numbers.append(number)
            is_new = number == len(sets)
            if is_new:
                direction = unit_residuals[row]
                sets.append(joined_set.copy())
                set_residuals.append(residuals - (residuals @ direction)[:, None] * direction)
        if len(sets) > MAX_CLOSED_SETS:
            raise _too_many_sets_error(len(directions))
        joins.append(joined_numbers)
    return Constraints(np.array(sets), np.array(joins, np.int32))


def _too_many_sets_error(test_count: int) -> LsmjaxError:
    return LsmjaxError(
        f"The westfall adjustment handles at most {MAX_CLOSED_SETS:,} sets of hypotheses that can "
        f"be true together (enough for all pairs of 8 means), and these {test_count} linearly "
        f"dependent tests have more. {_ADVICE}"
    )
