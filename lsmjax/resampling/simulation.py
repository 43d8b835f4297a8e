"""A model whose draws come from a fit's sampling distribution."""

import dataclasses
import numbers
from collections.abc import Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError, UnsupportedError
from lsmjax.engine.options import check_entries
from lsmjax.model.model import Model
from lsmjax.model.registry import adapt
from lsmjax.population.interface import Population, population_of
from lsmjax.resampling.modes import attach_source_fit
from lsmjax.uncertainty.df import FixedDf
from lsmjax.uncertainty.replicates import Replicates
from lsmjax.uncertainty.wald import Wald

# A float32 holds the number of a resample exactly, up to here.
_MOST = 2**24


def simulate(fit: object, n: int = 2000, *, seed: int = 0, **model_options: object) -> Model:
    """Draw parameters from a fit's sampling distribution, in place of the delta method.

    They are multivariate t if the fit has one finite df, and else normal. A table shows the fit's
    own estimate, with the SD and the percentiles of the draws.

    Args:
        fit: Any fit that `lsmeans` takes.
        n: The number of draws.
        seed: The same seed gives the same draws. No global random state is used.
        model_options: Keywords of the fit's adapter, such as `data` or `vcov="HC3"`; and `df`.

    Returns:
        A model that `lsmeans` and the other verbs take as they take a fit.

    Examples:
        >>> import statsmodels.formula.api as smf
        >>> import lsmjax as lsm
        >>> fit = smf.ols("conc ~ source", lsm.datasets.load("pigs")).fit()
        >>> lsm.lsmeans(lsm.simulate(fit, 1000), "source").predict().round(1)
        array([30.4, 38.3, 44.1])
    """
    check_counts(n, seed)
    if not isinstance(model_options.get("vcov", ""), str | None):
        raise UnsupportedError("simulate takes vcov= by name. For a matrix, use lsm.from_coefs.")
    adapted = adapt(fit, model_options, ("n", "seed"))
    model = adapted.model
    simulation = _Simulation(model, int(n), int(seed), adapted.df)
    drawn = dataclasses.replace(simulation.of(model), population=model.population and simulation)
    return attach_source_fit(drawn, fit, model_options)


@dataclasses.dataclass(frozen=True, eq=False)
class _Simulation(Population):
    """Draws a fit's parameters and, for `integrate=`, its variances along with them."""

    fitted: Model
    count: int
    seed: int
    df: float | str | None

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        population = population_of(self.fitted)
        fitted = dataclasses.replace(self.fitted, tran=model.tran)
        simulated = self.of(population.integrate(fitted, groups))
        replicates = simulated.uncertainty
        assert isinstance(replicates, Replicates) and isinstance(replicates.source, np.ndarray)
        coefficient_count = len(model.parameters.names)
        if replicates.width > coefficient_count:
            estimate = replicates.anchors[0, coefficient_count:]
            draws = replicates.source[:, coefficient_count:]
            draws[:] = population.draws_as_cholesky_factors(groups, estimate, draws)
        return simulated

    def of(self, model: Model) -> Model:
        wald = _fitted_wald(model)
        wald = wald if self.df is None else wald.with_df(self.df)
        return _drawn(model, wald, self.count, self.seed)


def _drawn(model: Model, wald: Wald, n: int, seed: int) -> Model:
    check_entries(n * wald.width, "The draws")
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(n, wald.width)) @ _root(wald).T
    df = float(wald.rule.value) if isinstance(wald.rule, FixedDf) else np.inf
    spread = _spread(rng, df, n)
    # The residual SD is what makes the draws t, if it has the same df.
    sigma_df = np.inf if model.sigma is None else model.sigma.df
    of_sigma = spread if sigma_df == df else _spread(rng, sigma_df, n)
    source = "the normal distribution" if np.isinf(df) else f"the t distribution on {df:.4g} df"
    note = f"Simulation: {n:,} draws of the parameters from {source}"
    if wald.rule.label:
        note += f", without the allowance that {wald.rule.label} df make for a small sample"
    draws = wald.coef + errors * spread[:, None]
    replicates = Replicates(
        draws, noun="simulations", anchors=wald.coef[None].copy(), sigmas=np.ones(1)
    )
    model = dataclasses.replace(model, notes=(*model.notes, note))
    return with_replicates(model, replicates, of_sigma)


def _fitted_wald(model: Model) -> Wald:
    if not isinstance(model.uncertainty, Wald):
        has = "no estimates" if model.uncertainty is None else "draws already"
        raise UnsupportedError(f"simulate takes a fit, and this model has {has}.")
    return model.uncertainty


def check_counts(count: object, seed: object) -> None:
    """Refuse a bad `n` or `seed`."""
    if not _is_whole(count) or not 2 <= count <= _MOST:  # type: ignore[operator]
        raise LsmjaxError(f"n must be a whole number from 2 to {_MOST:,}, not {count!r}.")
    if not _is_whole(seed) or seed < 0:  # type: ignore[operator]
        raise LsmjaxError(f"seed must be a whole number of 0 or more, not {seed!r}.")


def with_replicates(model: Model, replicates: Replicates, spread: np.ndarray) -> Model:
    """The model with these draws. Their `sigmas`, and `spread`, are multiples of its sigma."""
    sigma, sigmas = model.sigma, None
    if sigma is not None and np.isfinite(sigma.df) and replicates.sigmas is not None:
        sigmas = sigma.value * replicates.sigmas
        sigma = dataclasses.replace(sigma, value=sigma.value * spread)
    if sigma is not None and sigma.slopes is not None:
        sigma = dataclasses.replace(sigma, between=np.nan, slopes=None)
    replicates = dataclasses.replace(replicates, sigmas=sigmas)
    return dataclasses.replace(model, uncertainty=replicates, sigma=sigma)


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _spread(rng: np.random.Generator, df: float, count: int) -> np.ndarray:
    return np.ones(count) if np.isinf(df) else np.sqrt(df / rng.chisquare(df, count))


def _root(wald: Wald) -> np.ndarray:
    """A square root of the covariance, which is the same whatever LAPACK's choice of signs."""
    if wald.gaps is not None and not wald.gaps.imposed and wald.gaps.unseen is not None:
        raise LsmjaxError(f"Draws from this fit's covariance would vary too little. {wald.cause}")
    sd = np.sqrt(np.abs(wald.vcov.diagonal()))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(wald.vcov / np.outer(unit, unit))
    if values[0] < -1e-6 * values[-1]:
        raise LsmjaxError(
            f"The fit's covariance gives some function a negative variance. {wald.cause}"
        )
    return np.asarray(sd[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T)
