"""From a fitted object to its predictions over the reference grid, and on to means."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, check_keywords, listing
from lsmjax.engine.records import Record
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.families import check_degree
from lsmjax.estimand.marginal import Predictions
from lsmjax.estimand.reaverage import label_grid, reaveraged
from lsmjax.estimand.rescale import UNDOING, has_bias, route
from lsmjax.estimand.scale import Scale
from lsmjax.estimand.taylor import by_degree
from lsmjax.estimand.trend import read_trend
from lsmjax.grid.aliases import renamed
from lsmjax.grid.levels import as_list
from lsmjax.grid.nesting import declared_nesting, detect_nesting
from lsmjax.grid.reference import (
    At,
    CovKeep,
    CovReduce,
    default_grid,
    fixed_at,
    reduced,
    unused_name,
    with_kept,
)
from lsmjax.grid.specs import Specs, read_grouped_specs
from lsmjax.grid.weights import Weights, scheme_name
from lsmjax.inference import derive
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.covariates import Covariates, Means, marginal
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.settings import Df, Kind, Names, Settings
from lsmjax.model.model import FunctionPredictor, Model
from lsmjax.model.registry import adapt
from lsmjax.model.rows import TableLike
from lsmjax.model.step_factors import expand_step_factors
from lsmjax.model.untidy import check_levels
from lsmjax.population.interface import population_of
from lsmjax.transforms.named import Transformation, as_transform

S = TypeVar("S", Analysis, "GridAnalysis")
Nested: TypeAlias = Mapping[str, Names] | bool
MultLevels: TypeAlias = Sequence[object] | Mapping[str, Sequence[object]]


@dataclasses.dataclass(frozen=True, eq=False)
class GridOptions(Record):
    """The keywords of `ref_grid`, and `bias_adjust` for its `regrid`; None where not chosen."""

    at: At | None = None
    cov_reduce: CovReduce | None = None
    cov_keep: CovKeep | None = None
    tran: Transformation | None = None
    regrid: Transformation | None = None
    offset: float | None = None
    df: Df | None = None
    vcov: ArrayLike | str | None = None
    sigma: ArrayLike | None = None
    nesting: Nested | None = None
    submodel: str | None = None
    covariates: Covariates | None = None
    integrate: Names | bool | None = None
    mult_name: str | None = None
    mult_levels: MultLevels | None = None
    data: TableLike | None = None
    bias_adjust: bool | None = None
    model_options: Mapping[str, object] = dataclasses.field(default_factory=dict)
    #: The keywords of the function that was called, to suggest in place of a misspelt one.
    keywords: Collection[str] = ()

    @classmethod
    def read(cls, arguments: Mapping[str, object]) -> Self:
        """Those among a function's arguments."""
        keywords = [name for name in arguments if name not in ("model", "model_options")]
        own: dict = {k: v for k, v in arguments.items() if k in cls.__dataclass_fields__}
        return cls(**own, keywords=keywords)

    @property
    def any_chosen(self) -> bool:
        """Whether any option was given."""
        own = (
            v
            for name, v in vars(self).items()
            if name not in ("model_options", "keywords", "bias_adjust")
        )
        return bool(self.model_options) or any(value is not None for value in own)

    def rescaled(self, subject: S, scale: Scale, regrid: Callable[[S, Transformation], S]) -> S:
        """Apply `regrid=`, `bias_adjust=` and `sigma=`. Sigma goes where it is used."""
        settings = Settings.read({"bias_adjust": self.bias_adjust, "sigma": self.sigma})
        if self.regrid is None:
            return subject.updated(settings)
        adjusts = (subject.settings | settings).bias_adjust and has_bias(scale, self.regrid)
        if self.sigma is not None and (route(scale, self.regrid)[1].transforms or not adjusts):
            later = (Settings(bias_adjust=subject.settings.bias_adjust)) | settings
            return regrid(subject.updated(Settings(bias_adjust=False)), self.regrid).updated(later)
        return regrid(subject.updated(settings), self.regrid)

    def regrids_late(self, weights: Weights | None) -> bool:
        """Whether `regrid=` must wait for the means, as counterfactual ones average responses."""
        if self.regrid is None or (isinstance(self.regrid, str) and self.regrid in UNDOING):
            return False
        return scheme_name(_weights(weights)) == "counterfactual"

    def before_means(self, weights: Weights | None) -> Self:
        """Without any `regrid=` that must wait for `after_means`."""
        return self.changed(regrid=None) if self.regrids_late(weights) else self

    def after_means(self, means: Analysis, weights: Weights | None) -> Analysis:
        """Apply any `regrid=` that had to wait."""
        if self.regrid is None or not self.regrids_late(weights):
            return means
        return derive.regrid(means, self.regrid)

    def refuse(self, *names: str) -> None:
        """Refuse the options that only the fitted model can take, and those named."""
        check_keywords(self.model_options, self.keywords)
        names = (*names, "integrate", "mult_name", "mult_levels", "data")
        names += ("vcov",) * (isinstance(self.vcov, str) and "vcov" not in names)
        if late := [name for name in names if getattr(self, name) is not None]:
            raise LsmjaxError(
                f"{listing(late)} cannot change a grid or result that is already made. Pass the "
                "fitted model instead."
            )


class GridAnalysis(NamedTuple):
    """All that a reference grid holds."""

    predictions: Predictions
    estimates: Estimates
    settings: Settings

    @classmethod
    def of(cls, fit: object, options: GridOptions) -> "GridAnalysis":
        """The grid of a fitted object."""
        common = {"data": options.data, "df": options.df, "vcov": options.vcov}
        adapted = adapt(fit, {**options.model_options, **common}, options.keywords)
        options = options.changed(df=adapted.df, vcov=adapted.vcov)
        model, options = _integrated(adapted.model, options)
        fixed = (
            options.at if isinstance(options.at, Mapping) else getattr(options.at, "columns", ())
        )
        model = expand_step_factors(model, tuple(fixed))
        model = _with_outcomes(model, options.mult_name, options.mult_levels)
        check_levels(model.rows)
        parents = (
            detect_nesting(model.rows, model.term_variables) if options.nesting is None else {}
        )
        grid = default_grid(model.rows, model.outcomes, parents)
        predictions = Predictions(model, grid, Scale(model.link, model.tran))
        plain = cls(predictions, Estimates.of(model), Settings())
        return plain.adjusted(options)

    def adjusted(self, options: GridOptions) -> "GridAnalysis":
        """Apply the options that need no new look at the fit."""
        named = self.naming(options.at, options.cov_reduce, options.cov_keep, options.nesting)
        predictions, estimates, settings = named.updated(Settings(df=options.df), options.tran)
        grid = with_kept(reduced(predictions.grid, options.cov_reduce), options.cov_keep)
        grid = fixed_at(grid, options.at)
        if options.nesting is not None:
            grid = dataclasses.replace(grid, nesting=declared_nesting(options.nesting, grid.rows))
        offset = predictions.offset if options.offset is None else _offset(options.offset)
        estimates = estimates if options.vcov is None else estimates.with_vcov(options.vcov)
        predictions = predictions.changed(grid=grid, offset=offset)
        if options.covariates is not None:
            predictions = predictions.changed(covariates=options.covariates)
        if options.submodel is not None:
            predictions = predictions.within(options.submodel)
        moved = GridAnalysis(predictions, estimates, settings)
        return options.rescaled(moved, predictions.scale, GridAnalysis.regridded)

    def naming(self, *arguments: object) -> "GridAnalysis":
        """In terms of the columns that some arguments name, where others say the same."""
        model, grid = renamed(self.predictions.model, self.predictions.grid, arguments)
        return self._replace(predictions=self.predictions.changed(model=model, grid=grid))

    def updated(self, later: Settings, tran: Transformation | None = None) -> "GridAnalysis":
        """With further settings, and another transformation of the response."""
        predictions, estimates, settings = self
        if tran is not None:
            model, transform = predictions.model, as_transform(tran)
            model = model if predictions.functions else dataclasses.replace(model, tran=transform)
            scale = dataclasses.replace(predictions.scale, tran=transform)
            predictions = predictions.changed(model=model, scale=scale)
        estimates = estimates if later.df is None else estimates.with_df(later.df)
        estimates = estimates if later.sigma is None else estimates.with_sigma(later.sigma)
        return GridAnalysis(predictions, estimates, (settings | later).changed(df=None, sigma=None))

    def regridded(self, to: Transformation) -> "GridAnalysis":
        """On another scale, before any averaging, with any bias adjustment among the settings."""
        (before, estimates, settings), bias = self, None
        if settings.bias_adjust and has_bias(before.scale, to):
            (bias, estimates), settings = estimates.bias(), settings.changed(bias_adjust=None)
        predictions = before.regridded(to, bias)
        return GridAnalysis(
            predictions, estimates.on_scale(before.scale, predictions.scale), settings
        )

    def cells(self) -> Analysis:
        """A row for each cell. Showing a covariate here does not ask for other values of it."""
        grid = self.predictions.grid
        grid = dataclasses.replace(grid, chosen=frozenset(grid.axes))
        predictions = self.predictions.changed(grid=grid)
        estimand = predictions.means([name for name in grid.axes if name not in grid.linked])
        return Analysis(estimand, self.estimates, Kind(infer=(False, False)), self.settings)

    def means(
        self,
        specs: Names | None,
        by: Names | None,
        weights: Weights | None,
    ) -> tuple[Analysis, Specs]:
        """Marginal means, and the specs as they were read."""
        grid = self.naming(specs, by).for_weights(weights := _weights(weights))
        read = read_grouped_specs(specs, by, grid.predictions.grid.axes)
        found = marginal(grid.predictions, grid.estimates, read.names, read.by, weights)
        return Analysis(*found, Kind(), grid.settings), read

    def for_weights(self, weights: Weights) -> "GridAnalysis":
        """On the scale that these weights average: for counterfactual ones, the response's."""
        if scheme_name(weights) != "counterfactual" or not self.predictions.scale.transforms:
            return self
        fitted = self._replace(predictions=self.predictions.for_counterfactuals())
        return fitted.regridded("response")

    def trends(
        self,
        specs: Names | None,
        by: Names | None,
        weights: Weights | None,
        var: str | None,
        delta: float | None,
        max_degree: int = 1,
    ) -> tuple[Analysis, Specs]:
        """The same for the slope in a covariate."""
        grid = self.naming(specs, by, var).for_weights(weights := _weights(weights))
        predictions, several = grid.predictions, check_degree(max_degree) > 1
        trend, axes = read_trend(var, delta, predictions.grid.rows), predictions.grid.axes
        column = unused_name("degree", axes)
        read = read_grouped_specs(specs, by, [*axes, column] if several else axes)
        names, groups = ([n for n in own if n != column] for own in (read.names, read.by))

        def assemble(means: Means) -> Estimand:
            if several:
                return by_degree(means, trend, max_degree, column, read.names, read.by)
            return means(trend)

        found = marginal(predictions, grid.estimates, names, groups, weights, assemble)
        return Analysis(*found, Kind(), grid.settings), read


def averaged_again(
    analysis: Analysis,
    specs: Names | None,
    by: Names | None,
    weights: Weights | None,
    options: GridOptions,
) -> tuple[Analysis, Specs]:
    """Marginal means of a result's rows, and the specs as they were read."""
    options.refuse("cov_reduce", "cov_keep", "offset", "vcov", "submodel", "covariates")
    analysis = derive.with_tran(analysis.updated(Settings(df=options.df)), options.tran)
    analysis = options.rescaled(analysis, analysis.estimand.scale, derive.regrid)
    grid = label_grid(analysis.estimand, options.at, options.nesting)
    read = read_grouped_specs(specs, by, grid.axes)
    estimand = reaveraged(analysis.estimand, grid, read.names, read.by, _weights(weights))
    if np.ptp(null := analysis.null):
        analysis = analysis.without(["null"], "dropped by averaging, being set row by row")
    elif len(null) > 1:
        analysis = analysis.updated(Settings(null=null[:1]))
    return analysis.changed(estimand=estimand, kind=Kind()), read


def _weights(weights: Weights | None) -> Weights:
    return "equal" if weights is None else weights


def _offset(offset: object) -> float:
    if not (isinstance(offset, numbers.Real) and math.isfinite(offset)):
        raise LsmjaxError(f"offset must be one finite number on the linear scale, not {offset!r}.")
    return float(offset)


def _integrated(model: Model, options: GridOptions) -> tuple[Model, GridOptions]:
    """Apply `integrate`, which uses up `tran`: the mean is taken of the response."""
    if options.integrate is None or options.integrate is False:
        return model, options
    groups = [] if options.integrate is True else as_list(options.integrate)
    if options.integrate is not True and not (groups and all(isinstance(g, str) for g in groups)):
        raise LsmjaxError(
            f"integrate must name grouping variables, or be True; got {options.integrate!r}."
        )
    if model.population is None:
        raise LsmjaxError(
            "integrate= needs the distribution of the group effects, which this model does not "
            "give. It serves mixedlm's fits, MixedLM, and NumPyro, PyMC and Bambi models that "
            "have such effects."
        )
    declared = (
        model
        if options.tran is None
        else dataclasses.replace(model, tran=as_transform(options.tran))
    )
    is_function = isinstance(model.predictor, FunctionPredictor)
    if is_function and options.offset is not None and (declared.link or declared.tran):
        raise LsmjaxError(
            "offset= cannot enter this model's integral. Set its exposure variable with at=."
        )
    return population_of(model).integrate(declared, groups), options.changed(tran=None)


def _with_outcomes(model: Model, name: str | None, levels: MultLevels | None) -> Model:
    outcomes = dict(model.outcomes)
    if (name is not None or levels is not None) and len(outcomes) != 1:
        raise LsmjaxError(
            "mult_name and mult_levels describe a model with several responses or classes, and "
            "this one gives one prediction for each row. Leave them out, or choose another mode=."
        )
    if isinstance(levels, Mapping):
        outcomes = {str(key): tuple(as_list(values)) for key, values in levels.items()}
    elif name is not None or levels is not None:
        ((old, own),) = outcomes.items()
        outcomes = {
            old if name is None else str(name): own if levels is None else tuple(as_list(levels))
        }
    sizes = [len(set(values)) for values in outcomes.values()]
    if math.prod(sizes) != model.outcome_count or sizes != list(map(len, outcomes.values())):
        raise LsmjaxError(
            f"mult_levels must give {model.outcome_count} distinct combinations, one for each "
            f"response; got {levels!r}."
        )
    if clash := [key for key in outcomes if key in model.rows.predictors]:
        raise LsmjaxError(f"{clash[0]!r} names a predictor and the responses. Set mult_name=.")
    return model if outcomes == model.outcomes else dataclasses.replace(model, outcomes=outcomes)
