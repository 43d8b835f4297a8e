"""Which adjustment fits a table's families, and the description of them that kernels take."""

import dataclasses
from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from lsmjax.distributions.multivariate_t import MAX_TESTS
from lsmjax.distributions.studentized_range import RangeTable, range_table
from lsmjax.engine.arrays import Array, pytree, static_field
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.options import AdjustmentName
from lsmjax.engine.padding import bucket_length, pad, pad_edge
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimand import Estimand
from lsmjax.grid.row_groups import number_groups, rows_of_groups
from lsmjax.inference.adjustments.stepwise import STEPWISE
from lsmjax.inference.adjustments.westfall import MAX_ROWS, Constraints, constraints
from lsmjax.inference.rank import independent_rows, spanning_rows, unit_free

_ALIASES: dict[str, AdjustmentName] = {"dunnett": "mvt", "dunnettx": "mvt", "BH": "fdr"}
# Marks an empty place in a family: gathers clip it and scatters drop it.
VACANT = 2**30
Jacobian = Callable[[Chain], np.ndarray]


def adjustment_name(name: object) -> AdjustmentName:
    """Read `adjust=`."""
    chosen = choose("adjustment", name, get_args(AdjustmentName))
    return _ALIASES.get(chosen, chosen)


@pytree
class Families:
    """What an adjustment needs. An array by row has length 1 when all rows agree.

    Attributes:
        size: For each row, the number of estimable rows in its family.
        rank: The family's rank, for Scheffé's method.
        tables: The distribution of the range for each number of means, for Tukey's.
        table: Which of them each row uses.
        slots: The estimable rows of each family, for methods that take a family whole.
        closures: For Westfall's, the slots of families with like constraints, and those.
        across: The families that lie across the by-groups, for the method `cross_adjust`.
    """

    size: Array
    rank: Array = dataclasses.field(default_factory=lambda: np.ones(1))
    tables: tuple[RangeTable, ...] = ()
    table: Array = dataclasses.field(default_factory=lambda: np.zeros(1, np.int32))
    slots: Array = dataclasses.field(default_factory=lambda: np.zeros((0, 0), np.int32))
    closures: tuple[tuple[Array, Array, Constraints], ...] = ()
    across: "Families | None" = None
    cross_adjust: str = static_field(default="none")

    def padded(self, length: int) -> "Families":
        """For a table padded to `length` rows."""
        by_row = {"size": self.size, "rank": self.rank, "table": self.table}
        changes: dict[str, Any] = {k: pad_edge(v, length) for k, v in by_row.items() if len(v) > 1}
        changes["slots"] = _bucketed(self.slots)
        changes["across"] = self.across and self.across.padded(length)
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True, eq=False)
class Adjustment:
    """The methods used, the families, and why a method asked for gave way, if one did.

    Attributes:
        sizes: The distinct sizes of the families: in means for Tukey's method, else in rows.
        across: The adjustment across the by-groups, if there is one.
    """

    tests: str
    intervals: str
    families: Families
    sizes: tuple[int, ...]
    reason: str | None = None
    across: "Adjustment | None" = None


def adjust(
    name: str,
    estimand: Estimand,
    estimable: np.ndarray,
    one_sided: bool,
    jacobian: Jacobian,
    uncertain: Callable[[], np.ndarray],
    df: float | None = None,
) -> Adjustment:
    """Fit the adjustment `name` to the estimand's by-groups.

    Args:
        uncertain: Finds the rows that count: those that are estimable and not constants. Tukey's
            method counts means, and needs no such search.
        df: That of every test, if they are known to share one.
    """
    if name == "simultaneous":
        raise LsmjaxError("adjust='simultaneous' is for posterior draws. For a fit use 'mvt'.")
    if name == "none":
        return Adjustment(name, name, Families(np.ones(1)), ())
    family = estimand.labels.groups(estimand.by)
    counts = np.bincount(family, estimable).astype(int)
    if counts.max() <= 1:
        return _unadjusted()
    rows, reason = np.flatnonzero(estimable), None
    means = _means_compared(estimand, family, rows, counts) if name == "tukey" else None
    if one_sided and name in ("tukey", "scheffe"):
        name, reason = "sidak", f"{name} does not apply to one-sided tests"
    elif name == "tukey" and means is None:
        name, reason = "sidak", "tukey applies only to all the pairs of one set of means"
    if name != "tukey":
        rows = np.flatnonzero(uncertain())
        counts = np.bincount(family[rows], minlength=len(counts))
        if counts.max() <= 1:
            return _unadjusted()
    extra: dict[str, Any] = {}
    sizes = counts[counts > 0]
    if name == "tukey" and means is not None:
        sizes = np.flatnonzero(np.bincount(means := np.maximum(means, 2)))
        which = sizes.searchsorted(means)
        tables = tuple(range_table(k, df) for k in sizes.tolist())
        extra = {"tables": tables, "table": _by_row(which, family)}
    elif name == "scheffe":
        ranks = _ranks(estimand, family, rows, jacobian)
        sizes, extra = ranks[counts > 0], {"rank": _by_row(ranks * 1.0, family)}
    elif name in (*STEPWISE, "mvt", "westfall"):
        _check_size(name, int(counts.max()))
        extra["slots"] = _slots(family, rows)
        if name in ("mvt", "westfall"):
            # The integration's points depend on this size, and must not on whether it is compiled.
            extra["slots"] = _bucketed(extra["slots"])
        if name == "westfall":
            extra["closures"] = _closures(extra["slots"], jacobian(estimand.chain))
    families = Families(_by_row(np.maximum(counts, 1.0), family), **extra)
    intervals = "bonferroni" if name in STEPWISE else "mvt" if name == "westfall" else name
    return Adjustment(name, intervals, families, tuple(sorted(set(sizes.tolist()))), reason)


def for_p_values(name: str, family: np.ndarray, tested: np.ndarray) -> Adjustment:
    """Fit the adjustment `name` to families of F tests, which give only their p-values."""
    counts, reason = np.bincount(family, tested).astype(int), None
    if name == "none" or counts.max() <= 1:
        return _unadjusted()
    if name not in (*STEPWISE, "bonferroni", "sidak"):
        name, reason = "sidak", f"{name} does not apply to F tests"
    families = Families(
        np.maximum(counts, 1.0)[family], slots=_slots(family, np.flatnonzero(tested))
    )
    return Adjustment(name, name, families, tuple(np.unique(counts[counts > 0]).tolist()), reason)


def with_cross(within: Adjustment, name: str, estimand: Estimand, tested: np.ndarray) -> Adjustment:
    """Add `cross_adjust`. A stepwise method takes the groups' corresponding rows together."""
    family, reason = estimand.labels.groups(estimand.by), None
    places, sizes = rows_of_groups(family)
    if (groups := len(np.unique(family[tested]))) < 2:
        return within
    if name in STEPWISE and sizes.min() < sizes.max():
        name, reason = "bonferroni", f"{name} needs by-groups of one size"
    if name in STEPWISE:
        across = for_p_values(name, np.argsort(places.ravel()) % sizes[0], tested)
    else:
        across = Adjustment(name, name, Families(np.full(1, float(groups))), (groups,), reason)
    if across.tests == "none":
        return within
    families = dataclasses.replace(within.families, across=across.families, cross_adjust=name)
    return dataclasses.replace(within, families=families, across=across)


def _slots(family: np.ndarray, rows: np.ndarray) -> np.ndarray:
    places, filled = rows_of_groups(number_groups([family[rows]], len(rows)))
    vacant = np.arange(places.shape[1]) >= filled[:, None]
    return np.where(vacant, VACANT, rows[places]).astype(np.int32)


def _bucketed(slots: Array) -> np.ndarray:
    return pad(slots, len(slots), bucket_length(slots.shape[1], 8), fill=VACANT)


def _by_row(by_family: np.ndarray, family: np.ndarray) -> np.ndarray:
    by_family = by_family if by_family.dtype.kind == "f" else by_family.astype(np.int32)
    return by_family[:1] if by_family.min() == by_family.max() else by_family[family]


def _check_size(name: str, size: int) -> None:
    limit = {"mvt": MAX_TESTS, "westfall": MAX_ROWS}.get(name, size)
    if size > limit:
        raise LsmjaxError(
            f"The {name} adjustment takes at most {limit} tests in a family, and this one has "
            f"{size:,}. Use adjust='holm' or 'sidak' ('tukey' for all pairs), or split it with by=."
        )


def _means_compared(
    estimand: Estimand, family: np.ndarray, rows: np.ndarray, counts: np.ndarray
) -> np.ndarray | None:
    """Each family's number of means, if every family is exactly all the pairs of its means."""
    if (pairs := estimand.compared_pairs) is None:
        return None
    low, high, family = np.minimum(*pairs)[rows], np.maximum(*pairs)[rows], family[rows]
    owner = np.full(int(high.max()) + 1, len(counts))
    owner[low] = owner[high] = family
    shared = (owner[low] != family) | (owner[high] != family)
    if shared.any() or not _all_differ(low.astype(np.int64) * len(owner) + high):
        return None
    means = np.bincount(owner, minlength=len(counts))[: len(counts)]
    return means if (means * (means - 1) // 2 == counts).all() else None


def _all_differ(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or np.diff(np.sort(values)).all())


def _ranks(
    estimand: Estimand, family: np.ndarray, rows: np.ndarray, jacobian: Jacobian
) -> np.ndarray:
    rows = spanning_rows(estimand, rows, family)
    matrix = jacobian(estimand.chain.restrict(rows))
    ranks = np.ones(family.max() + 1, dtype=int)
    for places, size in zip(*rows_of_groups(number_groups([family[rows]], len(rows))), strict=True):
        ranks[family[rows[places[0]]]] = max(1, len(independent_rows(matrix[places[:size]])))
    return ranks


def _closures(
    slots: np.ndarray, matrix: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray, Constraints], ...]:
    """Families whose rows depend on one another in the same way share their constraints."""
    alike: dict[bytes, list[int]] = {}
    for family, places in enumerate(slots):
        rows = unit_free(matrix[places[places != VACANT]])
        projector = rows @ np.linalg.pinv(rows, rcond=1e-9)
        alike.setdefault((projector.round(7) + 0.0).tobytes(), []).append(family)
    closures = []
    for families in alike.values():
        own = slots[families][:, slots[families[0]] != VACANT]
        closures.append((np.array(families, dtype=np.int32), own, constraints(matrix[own[0]])))
    return tuple(closures)


def _unadjusted() -> Adjustment:
    return Adjustment("none", "none", Families(np.ones(1)), ())
