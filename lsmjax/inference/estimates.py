"""What a result keeps of its model: enough to infer with, and nothing that fails to pickle."""

import dataclasses
import numbers

import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array, Tree, namespace
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import check_entries
from lsmjax.engine.precision import float64
from lsmjax.estimand.blocks import blocked
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.scale import Scale
from lsmjax.grid.reference import unused_name
from lsmjax.model.model import Model, Uncertainty
from lsmjax.model.parameters import Parameters
from lsmjax.transforms.bias import BiasAdjusted
from lsmjax.uncertainty.df import UserDf
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """The parameters and their uncertainty.

    Attributes:
        sigma: The residual SD on the result's scale, if it is known.
        max_df: A ceiling on every row's df. Only effect sizes stored by earlier releases have one.
        own: The parameters without those that stand for the sampling of the data's rows, if there
            are any such. Each of those is 0 for the data themselves.
    """

    parameters: Parameters
    uncertainty: Uncertainty | None
    sigma: Sigma | None = None
    max_df: float = np.inf
    own: Parameters | None = None

    @classmethod
    def of(cls, model: Model) -> "Estimates":
        """The part of a model that outlives its grid."""
        return cls(model.parameters, model.uncertainty, model.sigma)

    @property
    def fitted(self) -> Uncertainty:
        """The uncertainty, which a bare design lacks."""
        if self.uncertainty is None:
            raise LsmjaxError(
                "This result comes from a design, which has no estimates. Use linfct, function() "
                "or evaluate(coef, vcov), or give the estimates to lsm.from_coefs or from_draws."
            )
        return self.uncertainty

    def wald(self, what: str) -> Wald:
        """The estimate and covariance, which `what` needs."""
        return self.fitted.as_wald(what)

    def draws(self, what: str) -> Draws:
        """The draws, which `what` needs."""
        return self.fitted.as_draws(what)

    @property
    def has_draws(self) -> bool:
        """Whether there are draws: a posterior's, bootstrap refits or simulations."""
        return self.uncertainty is not None and self.uncertainty.has_draws

    @property
    def has_replicates(self) -> bool:
        """Whether there are bootstrap refits or simulations."""
        return self.uncertainty is not None and self.uncertainty.is_replicated

    @property
    def has_covariance(self) -> bool:
        """Whether there is a fit's estimate and covariance."""
        return self.uncertainty is not None and not self.uncertainty.has_draws

    @property
    def variance(self) -> tuple[np.ndarray, np.ndarray]:
        """A copy of a mixed model's variance parameters, and of their covariance."""
        if (mixed := self.wald("variance").mixed) is None:
            raise LsmjaxError("Only mixed models and lsm.fit_gls have variance parameters.")
        return np.array(mixed.estimate[0]), np.array(mixed.estimate[1])

    def matches(self, other: "Estimates") -> bool:
        """Whether results of the two can be one family."""
        if self.parameters.names != other.parameters.names or self.max_df != other.max_df:
            return False
        mine, theirs = self.uncertainty, other.uncertainty
        return mine is theirs or (mine is not None and mine.same_fit(theirs))

    def beside(self, other: "Estimates") -> "Estimates":
        """These estimates, numbered like another result's if only that one resamples the rows."""
        if self.own is None and other.own is not None and self.has_draws:
            return self.with_row_parameters(self.draws("concat").numbered())
        if self.has_covariance and other.own and not self.matches(other):
            raise LsmjaxError(
                "concat cannot join results with covariates='random' that come from different "
                "calls, as their joint distribution is unknown. Take all the rows from one call, "
                "or use lsm.bootstrap."
            )
        return self

    def with_df(self, df: float | str) -> "Estimates":
        """Apply `df=`."""
        return dataclasses.replace(self, uncertainty=self.wald("df=").with_df(df))

    def with_vcov(self, vcov: ArrayLike) -> "Estimates":
        """Apply `vcov=`: a matrix in place of the fit's."""
        wald = self.wald("vcov=")
        if not (wald.rule._of_design or isinstance(wald.rule, UserDf)):
            raise LsmjaxError(
                f"The df method of this fit ({wald.rule.label}) holds only for its own "
                "covariance. With vcov=, also give df= as a number or 'asymptotic'."
            )
        matrix = np.asarray(self.parameters.square(vcov, "vcov"))
        return dataclasses.replace(self, uncertainty=Wald(wald.coef, matrix, wald.rule))

    def with_sigma(self, sigma: ArrayLike, df: float | None = None) -> "Estimates":
        """Apply `sigma=`: a number or, for a posterior, one for each draw."""
        count = self.draws("sigma=").count if self.has_draws else 1
        values = np.array(sigma if _is_numeric(sigma) else np.nan, dtype=float).ravel()
        if len(values) not in (1, count) or not (np.isfinite(values) & (values >= 0)).all():
            each = f", or one for each of the {count} draws" if count > 1 else ""
            raise LsmjaxError(f"sigma must be a finite number that is not negative{each}.")
        value = float(values[0]) if len(values) == 1 else values
        return dataclasses.replace(self, sigma=Sigma(value, np.inf if df is None else df))

    def on_scale(self, before: Scale, after: Scale) -> "Estimates":
        """Sigma belongs to the scale of the fit, so it does not follow a change of scale."""
        same = before.transforms == after.transforms
        return self if same else dataclasses.replace(self, sigma=None)

    def bias(self) -> tuple[BiasAdjusted, "Estimates"]:
        """The adjustment for a change of scale, and the estimates that it then needs."""
        sigma = self.known_sigma("bias_adjust")
        if not np.ndim(sigma.value):
            return BiasAdjusted((), float(sigma.value), source=sigma.source), self
        bias = BiasAdjusted(
            (), float(np.median(sigma.value)), len(self.parameters.names), sigma.source
        )
        return bias, self.extended(sigma)

    def extended(self, sigma: Sigma) -> "Estimates":
        """With sigma as one more parameter, the last."""
        name = unused_name("sigma", self.parameters.names)
        parameters = Parameters((*self.parameters.names, name))
        own = self.own and Parameters((*self.own.names, name))
        return Estimates(parameters, self.fitted.with_sigma(sigma), None, self.max_df, own)

    def with_row_parameters(self, wider: Uncertainty) -> "Estimates":
        """With an uncertainty whose last parameters stand for the sampling of the data's rows."""
        names = self.parameters.names
        more = (unused_name(f"(rows)[{i}]", names) for i in range(wider.width - len(names)))
        parameters = Parameters((*names, *more))
        return Estimates(parameters, wider, self.sigma, self.max_df, self.parameters)

    def flatten(self, given: Tree) -> Array:
        """A user's parameters as the vector that a chain reads, for the data's own rows."""
        if self.own is None:
            return self.parameters.flatten(given)
        flat, place = self.own.flatten(given), {name: i for i, name in enumerate(self.own.names)}
        padded = namespace(flat).pad(flat, [(0, 0)] * (flat.ndim - 1) + [(0, 1)])
        return padded[..., np.array([place.get(name, -1) for name in self.parameters.names])]

    def check_fixed_rows(self, what: str) -> None:
        """Refuse what knows only the coefficients, if the data's rows are uncertain too."""
        if self.own is not None:
            raise LsmjaxError(
                f"{what} would lose the sampling of the covariates, which these results include "
                "(covariates='random', or a bootstrap's own rows). Make them with "
                "covariates='fixed' for that."
            )

    def known_sigma(self, what: str) -> Sigma:
        """The residual SD, which `what` needs."""
        if self.sigma is None:
            raise LsmjaxError(
                f"{what} needs the residual SD on the scale of the estimates, and this result "
                "has none. Give it with sigma=."
            )
        self.sigma.check_unit()
        return self.sigma

    def jacobian(self, chain: Chain) -> np.ndarray:
        """The chain's matrix or, if it is not linear, its Jacobian at the estimate."""
        width = len(self.parameters.names)
        if chain.is_linear:
            check_entries(chain.size * width, "The matrix of linear functions")
            return np.array(chain.expansion(np.zeros(width))[1])
        if self.has_covariance:
            return self.wald("A Jacobian").expansion(chain)[1]
        # Without an estimate, any point in general position shows the rank.
        with float64():
            return np.asarray(chain.expansion(_general_point(width))[1])

    def typical(self, chain: Chain) -> np.ndarray:
        """The chain's values at the estimate, or their medians over some of the draws."""
        fitted, width = self.uncertainty, len(self.parameters.names)
        with outside_traces(), float64(), np.errstate(all="ignore"):
            if fitted is None:
                return np.asarray(chain(_general_point(width)))
            return fitted.typical(chain)

    def listed_df(self, estimand: Estimand) -> np.ndarray | None:
        """Each row's df, if they are frozen or come from a user's function, and not from a rule."""
        rule = self.wald("Containment df").rule
        if estimand.frozen_df is None and isinstance(rule, UserDf):
            return rule.each(self.jacobian(estimand.chain))
        return estimand.frozen_df

    def row_df(self, estimand: Estimand) -> np.ndarray:
        """Each row's df, also where it is not estimable."""
        wald, df = self.wald("Containment df"), self.listed_df(estimand)
        if df is None:
            df = np.asarray(wald.moments(blocked(estimand, wald.width, np.dtype(float), False)).df)
        return np.broadcast_to(np.minimum(df, self.max_df), estimand.labels.count)


def _general_point(width: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.01, 0.1, width)


def _is_numeric(value: ArrayLike) -> bool:
    return isinstance(value, numbers.Real) or np.asarray(value).dtype.kind in "iuf"


def check_defined(estimand: Estimand, finite: np.ndarray, what: str) -> None:
    """Refuse to show an estimable row as if it were not, because a function left its domain."""
    bad = estimand.estimability.estimable() & ~finite
    if bad.any():
        row = estimand.labels.take(np.flatnonzero(bad)[:1]).texts()[0]
        raise LsmjaxError(
            f"{what} is not finite for {row!r}. Either a prediction lies outside the domain of a "
            "transformation (the log of a negative mean, say), of the model's function or of one "
            "given to apply, or the covariance is not positive semi-definite. Check at=, regrid=, "
            "tran= and vcov=."
        )
