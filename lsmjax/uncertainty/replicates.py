"""Draws that stand for a fit's sampling distribution: bootstrap refits, or simulations."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NoReturn, Self

import numpy as np

from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.precision import float64
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.parameter_functions import ParameterFunction
from lsmjax.uncertainty.resampling_scheme import ResamplingScheme
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Replicates(Draws):
    """Frequentist draws. A table shows the fit's own estimate, and takes only the spread from them.

    Beside the random draws they keep the anchors: the estimates from the data themselves and, for a
    bootstrap, from the jackknife that BCa intervals need.

    Attributes:
        noun: What notes and errors call the draws.
        anchors: Parameter vectors, of shape (1 + folds, parameters). The first is the fit's. Each
            other one is the refit without one fold of the data, and is NaN if that refit failed.
        sigmas: The residual SD of each anchor, if each draw has its own.
        resampling: The scheme that made a bootstrap's resamples.
        numbers: The number of the resample behind each of a bootstrap's draws.
    """

    is_replicated: ClassVar[bool] = True
    noun: str
    anchors: np.ndarray
    sigmas: np.ndarray | None = None
    resampling: ResamplingScheme | None = None
    numbers: np.ndarray | None = None

    @property
    def normal_remark(self) -> str:
        """The note on a table that rests on the normal approximation."""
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
        """Return the function's values at the fit's estimate."""
        with outside_traces(), float64(), np.errstate(all="ignore"):
            return np.asarray(function(self.anchors[0]))

    def normal(self) -> Wald:
        """Return the fit's estimate, with the covariance of the draws."""
        return Wald(self.anchors[0], super().normal().vcov)

    def normal_of(self, function: ParameterFunction, values: np.ndarray) -> Wald:
        """Return the function at the fit's estimate, with the covariance of its (values, draws)."""
        centre = np.nan_to_num(self.typical(function), posinf=0, neginf=0)
        return Wald(centre, super().normal_of(function, values).vcov)

    def own_sigma(self, sigma: Sigma) -> Sigma:
        """Return the residual SD with the fit's own value, or else the median, for its draws."""
        median_sigma = sigma.at_median()
        if sigma.of_model is not None:
            of_model = self.own_sigma(sigma.of_model)
            median_sigma = dataclasses.replace(median_sigma, of_model=of_model)
        if not np.ndim(sigma.value) or self.sigmas is None or sigma.anchors is not None:
            return median_sigma
        return dataclasses.replace(median_sigma, value=float(self.sigmas[0]))

    def with_sigma(self, sigma: Sigma) -> Self:
        """Return the draws and the anchors with the residual SD as a last parameter."""
        if sigma.anchors is not None:
            anchor_sigmas = sigma.anchors
        elif np.ndim(sigma.value) and self.sigmas is not None:
            anchor_sigmas = self.sigmas
        else:
            anchor_sigmas = np.full(len(self.anchors), np.median(sigma.value))
        return super().with_sigma(sigma)._with_anchor_column(anchor_sigmas)

    def numbered(self) -> Self:
        """Return the draws and the anchors with their resample's number as a last parameter.

        Resample 0 is the data themselves, and resample -k is the data without fold k.
        """
        if self.numbers is None:
            numbered_draws = super().numbered()
        else:
            numbered_draws = self.with_column(self.numbers)
        return numbered_draws._with_anchor_column(-np.arange(len(self.anchors)))

    def joined(self, parts: Sequence[Draws], source: np.ndarray, chains: int) -> "Replicates":
        """Return the joint replicates of independent fits, without their jackknives.

        Args:
            parts: Each fit's replicates, these among them.
            source: Their draws side by side, of shape (draws, all their parameters).
            chains: The number of chains in `source`.
        """
        super().joined(parts, source, chains)  # It refuses parts of another kind.
        replicates = [part for part in parts if isinstance(part, Replicates)]
        noun = " and ".join(dict.fromkeys(part.noun for part in replicates))
        joint_estimate = np.hstack([part.anchors[:1] for part in replicates])
        return Replicates(source, noun=noun, anchors=joint_estimate)

    def _with_anchor_column(self, column: np.ndarray) -> Self:
        return dataclasses.replace(self, anchors=np.column_stack([self.anchors, column]))
