"""An estimate and its covariance, pushed through a function's Jacobian."""

import dataclasses
import functools
import numbers
from typing import NamedTuple, NoReturn, Self

import jax
import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.buckets import bucket, pad
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.operations import gather
from lsmjax.engine.options import DF_METHODS, check_entries
from lsmjax.engine.precision import cast, float64
from lsmjax.engine.running import CALL, Kernel
from lsmjax.uncertainty.df import DfRule, FixedDf, MixedVariance
from lsmjax.uncertainty.functions import Linearizable, ParameterFunction
from lsmjax.uncertainty.gaps import Gaps, rounding_floor
from lsmjax.uncertainty.interface import ParameterUncertainty
from lsmjax.uncertainty.regression import Regression
from lsmjax.uncertainty.sigma import Sigma

# A variance this far below zero, relative to the largest, is more than rounding.
_NEGATIVE = 1e-6
_NO_KNOWN_CAUSE = (
    "The covariance is singular or not positive semi-definite, as when it comes from too few "
    "clusters or draws. Check it, or give another as vcov=."
)


class Moments(NamedTuple):
    """Estimates and standard errors, with a df for each or one for all."""

    estimate: Array
    se: Array
    df: Array


def push(function: Linearizable, coef: Array, vcov: Array, rule: DfRule) -> Moments:
    """The delta method for one fit. A materially negative variance gives a NaN."""
    return (_traced_push if rule._needs_jax else _push)(function, coef, vcov, rule)


def _push(function: Linearizable, coef: Array, vcov: Array, rule: DfRule) -> Moments:
    estimate, variance = function.linearize(coef)
    spread = variance(vcov)
    xp, positive = namespace(spread), spread > 0
    se = xp.where(positive, xp.sqrt(xp.where(positive, spread, 1)), 0)
    floor = -_NEGATIVE * xp.max(xp.where(xp.isfinite(spread), xp.abs(spread), 0))
    return Moments(estimate, xp.where(spread >= floor, se, xp.nan), rule.rows(variance))


def family_covariances(jacobian: Array, vcov: Array, families: Array) -> Array:
    """The covariance of the values in each row of the index array `families`."""
    rows = gather(jacobian, families, axis=0)
    return rows @ vcov @ rows.swapaxes(-1, -2)


def _expansion_work(function: ParameterFunction, coef: Array) -> float:
    return 10 * CALL + 4 * function.work * len(coef)


def _padded(function: ParameterFunction, coef: Array) -> tuple[ParameterFunction, Array]:
    return function.padded(bucket(len(coef))), pad(coef, bucket(len(coef)))


_traced_push = jax_function(_push)
_expansion = Kernel(lambda function, coef: function.expansion(coef), _expansion_work, _padded)


@dataclasses.dataclass(frozen=True, eq=False)
class Wald(ParameterUncertainty):
    """Frequentist uncertainty. It keeps its own copies of the arrays.

    Attributes:
        coef: The estimate, of shape `(p,)`.
        vcov: Its covariance, of shape `(p, p)`.
        rule: How degrees of freedom are assigned.
        mixed: The variance parameters, if `df=` may choose among the mixed-model methods.
        gaps: Why some functions may have no variance, if the adapter knows of a reason.
        regression: What a least-squares or GLM fit was made from. It is not stored.
    """

    coef: np.ndarray
    vcov: np.ndarray
    rule: DfRule = dataclasses.field(default_factory=FixedDf)
    mixed: MixedVariance | None = None
    gaps: Gaps | None = dataclasses.field(default=None, kw_only=True)
    regression: Regression | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        coef, vcov = np.array(self.coef, dtype=float), np.array(self.vcov, dtype=float)
        if coef.ndim != 1 or vcov.shape != coef.shape * 2:
            raise LsmjaxError(
                f"The estimate has shape {coef.shape} and its covariance {vcov.shape}. Give a "
                "vector of p estimates and a p-by-p covariance matrix."
            )
        if not (np.isfinite(coef).all() and np.isfinite(vcov).all()):
            what = "covariance" if np.isfinite(coef).all() else "estimate"
            raise LsmjaxError(
                f"The {what} holds NaN or infinity. Look at the fit's own summary and warnings, "
                "and refit."
            )
        if (vcov != vcov.T).any() or vcov.diagonal().min(initial=0) < 0:
            self._check_is_rounding(coef, vcov)
            vcov = (vcov + vcov.T) / 2
        object.__setattr__(self, "coef", coef)
        object.__setattr__(self, "vcov", vcov)

    def _check_is_rounding(self, coef: np.ndarray, vcov: np.ndarray) -> None:
        """Refuse asymmetry, or a negative variance, that is more than rounding."""
        sd = np.sqrt(np.abs(vcov.diagonal()))
        # Rounding leaves a coefficient that the design does not determine a variance near zero.
        sd = np.maximum(sd, 1e-10 * sd.max())
        if (np.abs(vcov - vcov.T) > 1e-4 * sd * sd[:, None]).any():
            raise LsmjaxError("The covariance matrix is not symmetric. Pass the full matrix.")
        slack = 1e-12 * sd.max() ** 2
        if self.gaps is not None:
            slack = slack + rounding_floor(coef, vcov, self.gaps).diagonal()
        if (vcov.diagonal() < -slack).any():
            raise LsmjaxError(f"The covariance matrix has a negative variance. {self.cause}")

    @property
    def width(self) -> int:
        """The number of parameters."""
        return len(self.coef)

    @property
    def cause(self) -> str:
        """Why a function may have no variance, as far as that is known."""
        return _NO_KNOWN_CAUSE if self.gaps is None else self.gaps.cause

    @functools.cached_property
    def floor(self) -> np.ndarray | None:
        """The covariance of rounding error; None if every function's variance lies above it."""
        floor = rounding_floor(self.coef, self.vcov, self.gaps)
        try:
            np.linalg.cholesky(self.vcov - floor)
        except np.linalg.LinAlgError:
            return floor
        return None

    def as_wald(self, needed_by: str) -> Self:
        """Return this estimate and covariance."""
        return self

    def as_draws(self, needed_by: str) -> NoReturn:
        """Raise an error that says what needs draws, since a fit has none."""
        raise LsmjaxError(f"{needed_by} needs posterior draws, and this result comes from a fit.")

    def representative_parameters(self) -> np.ndarray:
        """Return the estimate."""
        return self.coef

    def typical(self, function: ParameterFunction) -> np.ndarray:
        """Return the function's values at the estimate."""
        return np.asarray(function(self.coef))

    def moments(self, function: ParameterFunction) -> Moments:
        """The function's estimates, standard errors and df, as NumPy arrays."""
        with float64(), np.errstate(all="ignore"):
            return push(function, self.coef, self.vcov, cast(self.rule, np.float64))

    def expansion(self, function: ParameterFunction) -> tuple[np.ndarray, np.ndarray]:
        """The function's values and Jacobian at the estimate."""
        check_entries(function.size * self.width, "The matrix of linear functions")
        with float64():
            values, jacobian = _expansion(function, self.coef)
        return values[: function.size], jacobian[: function.size, : self.width]

    def covariances(self, function: ParameterFunction, families: np.ndarray) -> np.ndarray:
        """The covariance of the function's values within each row of an index array."""
        check_covariances(families, self.width)
        return np.asarray(family_covariances(self.expansion(function)[1], self.vcov, families))

    def with_df(self, df: float | str) -> "Wald":
        """Apply `df=`: a number, `"asymptotic"`, or a mixed model's method."""
        if not isinstance(df, str):
            return dataclasses.replace(self, rule=FixedDf(check_df(df)))
        if self.mixed is not None:
            vcov, rule = self.mixed.method(choose("df method", df, DF_METHODS))
            width = len(vcov)
            full = self.vcov.copy()
            full[:width, :width] = vcov
            return dataclasses.replace(self, vcov=full, rule=rule, mixed=self.mixed.under(df))
        if choose("df method", df, DF_METHODS) == "asymptotic":
            return dataclasses.replace(self, rule=FixedDf())
        source = "a linear mixed model or of " * (df in ("satterthwaite", "kenward-roger"))
        raise LsmjaxError(
            f"df={df!r} needs the variance parameters of {source}lsm.fit_gls, with its own "
            "covariance. For this fit leave df out, or give a number or 'asymptotic'."
        )

    def with_sigma(self, sigma: Sigma) -> "Wald":
        """Append sigma as a last, independent parameter, of variance sigma^2 / (2 df)."""
        vcov = pad(self.vcov, self.width + 1, self.width + 1)
        vcov[-1, -1] = sigma.value**2 / (2 * sigma.df)
        return dataclasses.replace(self, coef=np.append(self.coef, sigma.value), vcov=vcov)

    def same_fit(self, other: object) -> bool:
        """Whether two results may be stacked on these parameters."""
        if not isinstance(other, Wald) or type(self.rule) is not type(other.rule):
            return False
        mine, theirs = (jax.tree.leaves((w.coef, w.vcov, w.rule)) for w in (self, other))
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))


def check_covariances(families: Array, width: int) -> None:
    """Refuse `family_covariances` that would be too large."""
    check_entries(families.size * max(families.shape[1], width), "The covariances")


def check_df(df: object) -> float:
    """Return degrees of freedom as a float, if they are one positive number."""
    if isinstance(df, bool) or not isinstance(df, numbers.Real) or not float(df) > 0:
        raise LsmjaxError(f"df must be a positive number (inf is asymptotic), not {df!r}.")
    return float(df)
