"""`pool`, what it returns, and its adapter."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, warn
from lsmjax.model.model import Model, ModelSource
from lsmjax.model.registry import adapt
from lsmjax.model.rows import TableLike
from lsmjax.population.interface import Population, population_of
from lsmjax.resampling.pooling.matching import check_estimability, check_match
from lsmjax.resampling.pooling.rubin import pooled_rows, pooled_sigma, pooled_wald
from lsmjax.uncertainty.wald import Wald


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pooled(ModelSource):
    """Fits to imputed data sets, which `lsmeans` takes as one.

    Attributes:
        fits: The fits.
        options: For each, the keywords of its adapter.
    """

    keywords = ("mode", "rescale", "df", "vcov")

    fits: tuple[object, ...]
    options: tuple[Mapping[str, object], ...]

    def read(self, **keywords: Any) -> Model:
        """Read every fit with these keywords, and combine the models by Rubin's rules."""
        keywords = {name: value for name, value in keywords.items() if value is not None}
        # A method gives each fit's complete-data df. A number is the final df, applied later.
        df_method = keywords.pop("df", None)
        if isinstance(df_method, str):
            keywords["df"] = df_method
        return _combined(_models(self, keywords), keywords.get("df") == "asymptotic")

    def __repr__(self) -> str:
        return f"<lsmjax pool of {len(self.fits)} fits to imputed data>"


def pool(
    fits: Iterable[object], data: Iterable[TableLike] | None = None, **model_options: object
) -> Pooled:
    """Combine fits to multiply imputed data by Rubin's rules, with Barnard-Rubin df.

    Each mean or contrast gets its own df. Covariates are held at their means over all
    imputations. `mode`, `rescale`, `df` and a named `vcov`, given to `lsmeans`, reach every fit.

    Args:
        fits: Two or more frequentist fits of one model, each to its own imputed data set.
        data: One frame for each fit, if the fits do not keep their data.
        model_options: Other keywords of the fits' adapter, such as `inflation`.

    Returns:
        An object that `lsmeans`, `ref_grid` and the other verbs take as they take a fit.

    Examples:
        >>> import statsmodels.formula.api as smf
        >>> import lsmjax as lsm
        >>> pigs = lsm.datasets.load("pigs")
        >>> gaps = pigs.assign(conc=pigs.conc.mask(pigs.index == 3))
        >>> fits = [smf.ols("conc ~ source", gaps.fillna({"conc": v})).fit() for v in (25, 30, 38)]
        >>> lsm.lsmeans(lsm.pool(fits), "source").summary().df.round(1).tolist()
        [18.4, 24.2, 24.2]
    """
    fits = _several(fits, "fits", "a list of fits, one for each imputed data set")
    if len(fits) < 2:
        raise LsmjaxError(f"Rubin's rules need at least two imputations; got {len(fits)}.")
    if "df" in model_options:
        raise UnsupportedError("Give df= to lsmeans or ref_grid, not to pool.")
    options = [dict(model_options) for _ in fits]
    if data is not None:
        frames = _several(data, "data", "a list of frames, one for each fit")
        if len(frames) != len(fits):
            raise LsmjaxError(f"data has {len(frames)} frames for {len(fits)} fits. Give one each.")
        options = [{**model_options, "data": frame} for frame in frames]
    pooled = Pooled(fits, tuple(options))
    models = _models(pooled, {})
    if len({_wald(model).coef.tobytes() for model in models}) == 1:
        warn(
            "All the fits have the same estimates, so pooling adds no uncertainty. Check that "
            "each was fitted to its own imputed data set."
        )
    return pooled


@dataclasses.dataclass(frozen=True, eq=False)
class _Populations(Population):
    """Serves `integrate=`: each fit's variances are pooled along with its coefficients."""

    models: tuple[Model, ...]
    asymptotic: bool

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        models = [dataclasses.replace(fitted, tran=model.tran) for fitted in self.models]
        populations = [population_of(fitted) for fitted in models if fitted.population]
        random_terms = {population.term_names for population in populations}
        if len(random_terms) > 1 or len(populations) < len(models):
            raise LsmjaxError(
                "These fits have different random effects, so integrate= cannot pool their "
                "variances. Fit one model to every imputed data set."
            )
        pairs = list(zip(populations, models, strict=True))
        # One fit's small SD would have a vast standard error, so it is variances that are pooled.
        covariances = [population.covariance_matrices(fitted) for population, fitted in pairs]
        centres = [np.mean(matrices, axis=0) for matrices in zip(*covariances, strict=True)]
        integrated = [
            population.integrate_around(fitted, groups, centres) for population, fitted in pairs
        ]
        return _combined(integrated, self.asymptotic)

    def draws_as_cholesky_factors(
        self, groups: Sequence[str], estimate: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        # The fits are of one model, so any of them knows the layout of the parameters.
        return population_of(self.models[0]).draws_as_cholesky_factors(groups, estimate, draws)


def _combined(models: Sequence[Model], asymptotic: bool) -> Model:
    rows = pooled_rows([model.rows for model in models])
    check_estimability(models, rows)
    uncertainty = pooled_wald([_wald(model) for model in models])
    notes = dict.fromkeys(note for model in models for note in model.notes)
    pooling = f"Fits to {len(models)} imputed data sets are pooled by Rubin's rules"
    if method := _wald(models[0]).rule.label:
        pooling += f", from complete-data df by {method}"
    origins = models[0].origins
    if origins is not None and rows is not models[0].rows:  # Its other columns are one fit's alone.
        origins = dataclasses.replace(origins, aliases={})
    return dataclasses.replace(
        models[0],
        rows=rows,
        origins=origins,
        uncertainty=uncertainty.with_df("asymptotic") if asymptotic else uncertainty,
        population=models[0].population and _Populations(tuple(models), asymptotic),
        sigma=pooled_sigma(models),
        notes=(*notes, pooling),
    )


def _several(given: Iterable[object], name: str, wanted: str) -> tuple[object, ...]:
    if (
        isinstance(given, str | Mapping)
        or hasattr(given, "columns")
        or not hasattr(given, "__iter__")
    ):
        raise UnsupportedError(f"{name} must be {wanted}, not a {type(given).__name__}.")
    return tuple(given)


def _models(pooled: Pooled, given: Mapping[str, object]) -> list[Model]:
    models = []
    for fit, own in zip(pooled.fits, pooled.options, strict=True):
        adapted = adapt(fit, {**own, **given})
        if adapted.vcov is not None:
            raise UnsupportedError("pool takes vcov= by name. For matrices, use lsm.from_coefs.")
        model = adapted.model
        uncertainty = _wald(model)
        if adapted.df is not None:
            uncertainty = uncertainty.with_df(adapted.df)
        models.append(dataclasses.replace(model, uncertainty=uncertainty))
    check_match(pooled.fits, models)
    return models


def _wald(model: Model) -> Wald:
    if not isinstance(model.uncertainty, Wald):
        raise UnsupportedError(
            "pool takes frequentist fits, which have estimates and a covariance. For posteriors, "
            "join the draws from all imputed data sets and pass them to lsm.from_draws."
        )
    return model.uncertainty
