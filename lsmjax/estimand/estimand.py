"""Row labels plus a pure JAX function from parameters to values."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.records import Record
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimability import Estimability
from lsmjax.estimand.labels import Labels
from lsmjax.estimand.maps import (
    Combinations,
    Differences,
    Elementwise,
    LinearMap,
    PerParameter,
    Stage,
)
from lsmjax.estimand.scale import Scale

# Rebuilds a chain with some covariates at other values, which may be tracers.
Recipe = Callable[[Mapping[str, Array]], Chain]


@dataclasses.dataclass(frozen=True, eq=False)
class Contrasted:
    """How contrasts were formed: from rows with `labels`, by `maps`, of which `rows` remain."""

    labels: Labels
    maps: tuple[LinearMap, ...]
    rows: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Estimand(Record):
    """What is estimated, whatever the uncertainty.

    Attributes:
        by: The columns that split the rows into families.
        weights: The total prior weight of the data behind each row, or a function that gives it.
        averaged: The variables averaged over.
        remarks: Further sentences on what the rows are.
        nesting: The parents of each nested label column.
        interactions: The variables of each interaction in the model, for a later average's note.
        recipe: For `function(over=)`; None if the rows do not come from a model's grid.
        contrasted: The coefficients, if the rows are contrasts.
        frozen_df: Each row's df, if `regrid(df="containment")` fixed them.
        counts: For means, two rows: the number of data rows behind each, and a key that is the
            same for those with the same data (NaN if unknown). Or a function that gives them.
    """

    labels: Labels
    chain: Chain
    estimability: Estimability
    scale: Scale = dataclasses.field(default_factory=Scale)
    by: tuple[str, ...] = ()
    weights: np.ndarray | Callable[[], np.ndarray] | None = None
    averaged: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    nesting: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    interactions: tuple[frozenset[str], ...] = ()
    recipe: Recipe | None = None
    contrasted: Contrasted | None = None
    frozen_df: np.ndarray | None = None
    counts: np.ndarray | Callable[[], np.ndarray] | None = None

    @property
    def row_weights(self) -> np.ndarray:
        """The total prior weight of the data behind each row; 1 where that has no meaning."""
        weights = self.weights() if callable(self.weights) else self.weights
        return np.ones(self.labels.count) if weights is None else weights

    @property
    def row_counts(self) -> np.ndarray:
        """`counts`, with NaN where they have no meaning."""
        counts = self.counts() if callable(self.counts) else self.counts
        return np.full((2, self.labels.count), np.nan) if counts is None else counts

    @property
    def has_counts(self) -> bool:
        """Whether any row has a known number of data rows behind it."""
        return not np.isnan(self.row_counts[0]).all()

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If the rows are differences or multiples of them, the two values that each compares."""
        maps = [] if self.contrasted is None else list(self.contrasted.maps)
        maps = [stage for stage in maps if not _only_multiplies(stage)]
        if self.contrasted is None or len(maps) != 1 or not isinstance(maps[0], Differences):
            return None
        first, second = map(np.asarray, maps[0].ends)
        return first[self.contrasted.rows], second[self.contrasted.rows]

    def then(self, stage: Stage, **changes: Any) -> "Estimand":
        """The estimand after one more stage, with the bookkeeping that follows from it."""
        if isinstance(stage, LinearMap):
            df = None if self.frozen_df is None else stage.least(self.frozen_df)
            changes = {"estimability": self.estimability.mapped(stage), "frozen_df": df, **changes}
        if not isinstance(stage, Elementwise | PerParameter):
            changes = {"counts": None, **changes}
        return self._rebuilt(lambda chain: chain.then(stage), **changes)

    def take(self, rows: np.ndarray) -> "Estimand":
        """Some of the rows, in the order given."""
        contrasted = self.contrasted
        if contrasted is not None:
            contrasted = dataclasses.replace(contrasted, rows=contrasted.rows[rows])
        return self._rebuilt(
            lambda chain: chain.restrict(rows),
            labels=self.labels.take(rows),
            estimability=self.estimability.take(rows),
            weights=lambda: self.row_weights[rows],
            counts=None if self.counts is None else lambda: self.row_counts[:, rows],
            contrasted=contrasted,
            frozen_df=None if self.frozen_df is None else self.frozen_df[rows],
        )

    def _rebuilt(self, step: Callable[[Chain], Chain], **changes: Any) -> "Estimand":
        earlier = self.recipe
        recipe = None if earlier is None else lambda values: step(earlier(values))
        return self.changed(chain=step(self.chain), recipe=recipe, **changes)

    def grouped_by(self, by: tuple[str, ...]) -> tuple["Estimand", np.ndarray]:
        """With other by-groups and the rows of each together; and the order that puts them so."""
        key = self.labels.groups(by)
        if (key[1:] >= key[:-1]).all():
            return self.changed(by=by), np.arange(len(key))
        order = np.argsort(key, kind="stable")
        return self.take(order).changed(by=by), order


def _only_multiplies(stage: LinearMap) -> bool:
    return (
        isinstance(stage, Combinations)
        and np.array_equal(stage.members, np.arange(stage.size)[:, None])
        and np.array_equal(stage.group, np.arange(stage.size))
        and bool(stage.coefs.all())
    )
