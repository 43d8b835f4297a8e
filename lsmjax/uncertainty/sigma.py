"""The residual standard deviation (SD), and the further variance of a new subject's observation."""

import dataclasses
from collections.abc import Callable

import numpy as np

from lsmjax.engine.errors import LsmjaxError, warn

# Weights that average within this factor of 1 put sigma within a tenth of a typical row's.
_MAX_MEAN_WEIGHT_FACTOR = 1.2


@dataclasses.dataclass(frozen=True, eq=False)
class Sigma:
    """The residual SD on the linear scale, for effect sizes, bias adjustment and prediction.

    Attributes:
        value: A number or, for a posterior, one for each draw, chain after chain.
        df: The degrees of freedom of its estimate; infinite when it is taken as known.
        mean_weight: The mean of the fit's precision weights, if it has any. `value` is then the SD
            of a row of weight 1.
        between: The variance that a new subject's random effects add to every row, shaped like
            `value`. None if the model has no random effects, and NaN if it is unknown.
        slopes: The covariance of a new subject's own coefficients, for random effects whose
            variance differs between rows.
        groups: If the model has no residual, the groups whose random effects add up to the SD
            `value`. That serves bias adjustment alone, and is NaN if it differs between rows.
        within_groups: Whether the predictions hold the effects of the fitted groups, so that a new
            observation is taken to lie in one of those.
    """

    value: float | np.ndarray
    df: float = np.inf
    _: dataclasses.KW_ONLY
    mean_weight: float | None = None
    between: float | np.ndarray | None = None
    slopes: np.ndarray | None = None
    groups: str = ""
    within_groups: bool = False

    @property
    def source(self) -> str:
        """Words to follow the value in a note: which variances make it, if that is in doubt."""
        if self.groups:
            return f", from the random effects of {self.groups}"
        if self.within_groups:
            return ", which is for the fitted groups and leaves out the effects of a new one"
        words = ""
        if self.mean_weight is not None:
            words += ", that of a row of weight 1"
        if self.between is not None:
            words += ", which leaves out the random effects"
        return words

    def check_residual(self, what: str) -> None:
        """Raise an error if this is the SD of random effects, where `what` needs a residual SD."""
        if self.groups:
            raise LsmjaxError(
                f"{what} needs the residual SD on the scale of the estimates, and a generalized "
                "mixed model has none. Give it with sigma=."
            )

    def check_unit(self, remedy: str = "Give the SD that you mean as sigma=.") -> None:
        """Check that this is the SD of a typical row.

        It is an error if each row has an SD of its own. It gets a warning, which ends with
        `remedy`, if the weights' unit makes a row of weight 1 untypical.
        """
        if self.groups and np.isnan(self.value):
            raise LsmjaxError(
                "This model has no residual SD, and its random slopes give each row an SD of its "
                "own. Give one with sigma= or, for population means, use integrate=True."
            )
        weight = self.mean_weight
        if weight is None or 1 / _MAX_MEAN_WEIGHT_FACTOR <= weight <= _MAX_MEAN_WEIGHT_FACTOR:
            return
        value = float(np.median(self.value))
        warn(
            f"The fit's weights average {weight:.4g}, and its sigma of {value:.5g} is the SD "
            f"of a row of weight 1; a row of average weight has {value / weight**0.5:.5g}. "
            + remedy
        )

    def of_new_subject(self, matrix: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the SD of a new subject's observation: sqrt(value^2 + between + x' slopes x).

        Args:
            matrix: It returns the predictions' rows x, of shape (rows, coefficients). It is called
                only if there are random slopes, which give each row an SD of its own.
        """
        self.check_residual("A prediction interval")
        if self.between is None:
            return np.asarray(self.value)
        if np.isnan(self.between).any():
            raise LsmjaxError(
                "A prediction interval is for a new subject, and this model's random slopes give "
                "that a variance which cannot be found on the grid. Give the SD of a new "
                "observation, random effects included, as sigma=."
            )
        variance = np.square(self.value) + self.between
        if self.slopes is not None:
            rows = matrix()
            variance = variance + (rows @ self.slopes * rows).sum(axis=1)
        return np.asarray(np.sqrt(variance))

    def at_median(self) -> "Sigma":
        """Return a copy with the medians in place of any draws of `value` and `between`."""
        between = None if self.between is None else float(np.median(self.between))
        return dataclasses.replace(self, value=float(np.median(self.value)), between=between)
