"""The residual standard deviation (SD), and the total SD of a new subject's observation."""

import dataclasses
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, warn

SigmaName: TypeAlias = Literal["residual", "total"]
# What a user may give as `sigma=`: the name of one of the model's SDs, a number, or draws.
SigmaLike: TypeAlias = SigmaName | ArrayLike
SIGMA_NAMES: tuple[SigmaName, ...] = ("residual", "total")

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
        total: The SD of a new subject's observation, with its own df or draws. If it is None,
            `between` gives it. Its value is NaN if it is unknown.
        anchors: For a total SD whose `value` holds refits or simulations, the fit's own estimate
            and then any jackknife's. The replicates themselves keep those of the residual SD.
        between_subject_change: A change in the coefficients that moves the contrasts between
            subjects and no others, if the model has random effects and a design.
        choice: What the user gave as `sigma=`: "residual", "total", "number", or "" for nothing.
        of_model: If the user made a choice, the model's own Sigma, for a later choice to start
            from.
    """

    value: float | np.ndarray
    df: float = np.inf
    _: dataclasses.KW_ONLY
    mean_weight: float | None = None
    between: float | np.ndarray | None = None
    slopes: np.ndarray | None = None
    groups: str = ""
    within_groups: bool = False
    total: "Sigma | None" = None
    anchors: np.ndarray | None = None
    between_subject_change: np.ndarray | None = None
    choice: str = ""
    of_model: "Sigma | None" = None

    @property
    def before_choice(self) -> "Sigma | None":
        """The model's own Sigma, whatever the user has put in its place; None if it has none."""
        return self.of_model if self.choice else self

    @property
    def has_random_effects(self) -> bool:
        """Whether the model has random effects beside its residual, so that it has two SDs."""
        model = self.before_choice
        return model is not None and (model.between is not None or model.total is not None)

    @property
    def is_total(self) -> bool:
        """Whether `value` includes random effects, because the user asked for the total SD."""
        return self.choice == "total" and self.has_random_effects

    def select(self, name: SigmaName) -> "Sigma":
        """Return the residual or the total SD of the model whose own Sigma this is.

        Under random slopes each row has its own total. The result then keeps `between` and
        `slopes`, and serves prediction intervals alone.
        """
        if name == "residual":
            self.check_residual("sigma='residual'")
            selected = dataclasses.replace(self, between=None, slopes=None)
        elif self.slopes is not None:
            selected = self
        else:
            total = self.total_sd()
            if self.within_groups or (not self.groups and np.isnan(total.value).any()):
                raise LsmjaxError(
                    "sigma='total' needs the variance that a new subject's random effects add, "
                    f"and {self._why_total_is_unknown}. Give the SD of a new observation, random "
                    "effects included, as sigma=: a number, or one for each draw."
                )
            selected = dataclasses.replace(
                self, value=total.value, df=total.df, anchors=total.anchors, between=None
            )
        return dataclasses.replace(selected, total=None, choice=name, of_model=self)

    @property
    def _why_total_is_unknown(self) -> str:
        if self.within_groups:
            return "a hand-written model does not say which of its SDs make that"
        return "this model has random slopes, or other effects whose variance is not one number"

    def total_sd(self) -> "Sigma":
        """Return sqrt(value^2 + between), leaving out any random slopes.

        It is the residual SD itself in a model without random effects.
        """
        if self.total is not None:
            return self.total
        if self.between is None:
            return self
        total = np.sqrt(np.square(self.value) + self.between)
        return Sigma(total if np.ndim(total) else float(total))

    def resampled(self, ratios: np.ndarray, anchor_ratios: np.ndarray) -> "Sigma":
        """Return an estimated SD as draws, given each draw's and each anchor's multiple of it."""
        if np.isinf(self.df):
            return self
        anchors = self.value * anchor_ratios
        return dataclasses.replace(self, value=self.value * ratios, anchors=anchors)

    def check_common(self, what: str) -> None:
        """Raise an error if each row has its own total SD, where `what` needs one for them all."""
        if self.is_total and self.slopes is not None:
            raise LsmjaxError(
                f"{what} needs one SD for all the rows, but this model's random slopes give "
                "sigma='total' a value for each. Give the one that you mean as sigma=. The note "
                "under lsmeans(fit, ..., at=...).confint(interval='prediction') shows it."
            )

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
        if self.is_total:
            words += ", which includes the random effects"
        elif self.between is not None or (self.choice == "residual" and self.has_random_effects):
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
        if self.is_total and self.of_model is not None:
            # The weights divide the residual variance alone.
            return self.of_model.check_unit(remedy)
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
        if self.is_total and self.of_model is not None and self.of_model.between is not None:
            return self.of_model.of_new_subject(matrix)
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
        """Return a copy with the median, or else the first anchor, in place of each SD's draws."""
        return dataclasses.replace(
            self,
            value=float(np.median(self.value) if self.anchors is None else self.anchors[0]),
            anchors=None,
            between=None if self.between is None else float(np.median(self.between)),
            total=None if self.total is None else self.total.at_median(),
            of_model=None if self.of_model is None else self.of_model.at_median(),
        )
