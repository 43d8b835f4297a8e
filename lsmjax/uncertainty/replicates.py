"""Draws that stand for a fit's sampling distribution: bootstrap refits, or simulations."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NoReturn, Self

import numpy as np

from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.precision import float64
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.functions import ParameterFunction
from lsmjax.uncertainty.resampling import Resampling
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Replicates(Draws):
    """Frequentist draws. A table shows the fit's own estimate beside their spread.

    Attributes:
        noun: What notes and errors call them.
        anchors: The fit's parameters and then, for a bootstrap, those without each fold of the
            resampling; NaN where that refit failed.
        sigmas: The residual SD of each anchor, if each draw has its own.
        resampling: For a bootstrap, what made the resamples.
        numbers: For a bootstrap, the resample behind each draw.
    """

    is_replicated: ClassVar[bool] = True
    noun: str
    anchors: np.ndarray
    sigmas: np.ndarray | None = None
    resampling: Resampling | None = None
    numbers: np.ndarray | None = None

    @property
    def normal_remark(self) -> str:
        return f"Normal approximation from the covariance of {self.count:,} {self.noun}"

    def as_wald(self, needed_by: str) -> NoReturn:
        """Raise an error that says what needs a covariance, and how to get one."""
        raise LsmjaxError(
            f"{needed_by} has no meaning for {self.noun}. Leave it out, or call wald() on the "
            "result for a normal approximation on which it works."
        )

    def representative_parameters(self) -> np.ndarray:
        """Return the fit's estimate."""
        return np.asarray(self.anchors[0])

    def typical(self, function: ParameterFunction) -> np.ndarray:
        with outside_traces(), float64(), np.errstate(all="ignore"):
            return np.asarray(function(self.anchors[0]))

    def normal(self) -> Wald:
        return Wald(self.anchors[0], super().normal().vcov)

    def normal_of(self, function: ParameterFunction, values: np.ndarray) -> Wald:
        centre = np.nan_to_num(self.typical(function), posinf=0, neginf=0)
        return Wald(centre, super().normal_of(function, values).vcov)

    def own_sigma(self, sigma: Sigma) -> Sigma:
        single = sigma.at_median()
        if not np.ndim(sigma.value) or self.sigmas is None:
            return single
        return dataclasses.replace(single, value=float(self.sigmas[0]))

    def with_sigma(self, sigma: Sigma) -> Self:
        column = np.full(len(self.anchors), np.median(sigma.value))
        if np.ndim(sigma.value) and self.sigmas is not None:
            column = self.sigmas
        return self._anchored(super().with_sigma(sigma), column)

    def numbered(self) -> Self:
        wider = super().numbered() if self.numbers is None else self.with_column(self.numbers)
        return self._anchored(wider, -np.arange(len(self.anchors)))

    def joined(self, parts: Sequence[Draws], source: np.ndarray, chains: int) -> "Replicates":
        super().joined(parts, source, chains)
        own = [part for part in parts if isinstance(part, Replicates)]
        noun = " and ".join(dict.fromkeys(part.noun for part in own))
        return Replicates(source, noun=noun, anchors=np.hstack([part.anchors[:1] for part in own]))

    def _anchored(self, wider: Self, column: np.ndarray) -> Self:
        return dataclasses.replace(wider, anchors=np.column_stack([self.anchors, column]))
