"""All that a result holds, and the settings in force for it."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.options import AdjustmentName, ScaleName, current
from lsmjax.engine.records import Record
from lsmjax.estimand.constants import constant_rows
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.families import NAMES
from lsmjax.estimand.scale import scale_name
from lsmjax.grid.specs import read_names
from lsmjax.inference.adjustments.multiplicity import adjustment_name
from lsmjax.inference.back_transform import BackTransform
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.settings import Kind, Names, Reach, Settings, read_infer


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis(Record):
    """What is estimated, from which estimates, and how it is to be summarised.

    A setting outranks `lsm.options`, which outranks the kind of result.

    Attributes:
        unused: For each setting that was dropped or has no effect, why.
    """

    estimand: Estimand
    estimates: Estimates
    kind: Kind = dataclasses.field(default_factory=Kind)
    settings: Settings = dataclasses.field(default_factory=Settings)
    unused: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def then(self, verb: str, reach: Reach, **changes: Any) -> Self:
        """The result of a verb: other fields, and the settings that reach so far."""
        why = f"dropped by {verb}, being set for the rows before it"
        return self.without(self.settings.short_of(reach), why).changed(**changes)

    def without(self, names: Collection[str], why: str) -> Self:
        """With some settings dropped, and a note of those that asked for anything."""
        if not names:
            return self
        unused = {name: why for name in self.settings.active if name in names}
        settings = self.settings.changed(**dict.fromkeys(names))
        return self.changed(settings=settings, unused={**self.unused, **unused})

    def updated(self, later: Settings) -> Self:
        """With further settings. The rows keep their order."""
        estimand, estimates, settings = self.estimand, self.estimates, self.settings | later
        if later.by is not None:
            estimand = estimand.changed(by=self.read_by(later.by))
        if later.df is not None:
            estimand, estimates = estimand.changed(frozen_df=None), estimates.with_df(later.df)
        if later.sigma is not None:
            estimates = estimates.with_sigma(later.sigma)
        null = None if settings.null is None else _read_null(settings.null, estimand)
        settings = settings.changed(by=None, df=None, sigma=None, null=null)
        unused = {k: why for k, why in self.unused.items() if getattr(later, k) is None}
        return self.changed(
            estimand=estimand, estimates=estimates, settings=settings, unused=unused
        )

    def grouped(self) -> Self:
        """With the rows in a table's order: each by-group's together."""
        return self._with_rows(*self.estimand.grouped_by(self.estimand.by))

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows."""
        return self._with_rows(self.estimand.take(rows), rows)

    def _with_rows(self, estimand: Estimand, rows: np.ndarray) -> Self:
        changes = {"null": self.null[rows]} if len(self.null) > 1 else {}
        return self.changed(estimand=estimand, settings=self.settings.changed(**changes))

    def read_by(self, by: Names | None) -> tuple[str, ...]:
        """Read `by=`: None inherits the result's."""
        estimand = self.estimand
        return estimand.by if by is None else tuple(read_names(by, estimand.labels.columns))

    @property
    def has_draws(self) -> bool:
        """Whether the uncertainty is a posterior's."""
        return self.estimates.has_draws

    @property
    def estimable(self) -> np.ndarray:
        """Whether the design determines each row."""
        return self.estimand.estimability.estimable()

    def uncertain(self) -> np.ndarray:
        """Whether each row is estimable and has an error, as one that is zero by design has not."""
        if self.settings.interval == "prediction":
            return self.estimable
        width, jacobian = len(self.estimates.parameters.names), self.estimates.jacobian
        return self.estimable & ~constant_rows(self.estimand.chain, width, jacobian)

    @property
    def infer(self) -> tuple[bool, bool]:
        """Whether there are intervals, and tests. A posterior shows intervals by default."""
        own = (any(self.kind.infer), False) if self.has_draws else self.kind.infer
        option = current().infer
        return self.settings.infer or (own if option is None else read_infer(option))

    @property
    def level(self) -> float:
        """The level of intervals."""
        return self.settings.level or current().level

    @property
    def type(self) -> ScaleName:
        """The scale shown."""
        return self.settings.type or scale_name(current().type)

    @property
    def null(self) -> np.ndarray:
        """One null value, or one for each row."""
        return np.zeros(1) if self.settings.null is None else np.asarray(self.settings.null)

    @property
    def adjust(self) -> AdjustmentName | None:
        """The adjustment that the user asked for, if any. The option is for a fit's contrasts."""
        adjust = current().adjust
        if isinstance(adjust, Mapping):
            for family in adjust:
                choose("contrast family", family, NAMES)
            adjust = adjust.get(self.kind.family or "")
        applies = adjust is not None and self.kind.family and not self.has_draws
        return self.settings.adjust or (adjustment_name(adjust) if applies else None)

    @property
    def ratios(self) -> bool:
        """Whether differences are shown as ratios."""
        return self.estimand.scale.gives_ratios(self.type)

    @property
    def back(self) -> BackTransform:
        """The way to the scale shown. In a ratio the bias cancels, so none is adjusted."""
        undone = self.estimand.scale.undone(self.type)
        if not (self.settings.bias_adjust and undone) or self.ratios:
            return BackTransform(None, undone)
        if self.settings.interval == "prediction":
            raise LsmjaxError("A prediction interval has no bias to adjust. Drop bias_adjust.")
        return BackTransform(np.asarray(self.estimates.known_sigma("bias_adjust").value), undone)

    @property
    def residual_sd(self) -> np.ndarray | None:
        """The SD of a new observation, or of each row's, if prediction intervals are asked for."""
        if self.settings.interval != "prediction":
            return None
        if self.estimand.scale.kind != "means" or self.infer[1]:
            raise LsmjaxError(
                "Prediction intervals are for new observations at means, not for contrasts, "
                "trends or tests. Use confint(interval='prediction') on the means."
            )
        sigma = self.estimates.known_sigma("A prediction interval")
        return sigma.of_new_subject(lambda: self.estimates.jacobian(self.estimand.chain))


def _read_null(null: ArrayLike, estimand: Estimand) -> np.ndarray:
    """One value, or one for each row."""
    count = estimand.labels.count
    try:
        values = np.array(null, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim == 1 and np.isfinite(values).all():
        if len(values) in (1, count):
            return values
        family = estimand.labels.groups(estimand.by)
        if (np.bincount(family) == len(values)).all():
            return values[np.argsort(np.argsort(family, kind="stable")) % len(values)]
    raise LsmjaxError(
        f"null must be a finite number, or one for each of the {count} rows or for each row of a "
        f"by-group, on the linear scale; got {null!r}."
    )
