"""Marginal means of a model over its reference grid."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import cast

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, unknown, warn
from lsmjax.engine.records import Record
from lsmjax.estimand.averaging import base_estimability, base_map, with_support
from lsmjax.estimand.chain import Chain, Linear
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.labels import Column, Labels
from lsmjax.estimand.remarks import averaged_over, grid_remarks, interactions
from lsmjax.estimand.rescale import route
from lsmjax.estimand.scale import Scale
from lsmjax.estimand.strata import within_strata
from lsmjax.estimand.submodel import linear_terms, projected, without_rounding
from lsmjax.estimand.subterms import NAMED, formula_effects, named_effects
from lsmjax.estimand.trend import Trend
from lsmjax.grid.covariates import numbers_axis
from lsmjax.grid.crossing import Crossing, cross
from lsmjax.grid.grid import Grid
from lsmjax.grid.mixture import Margin, Mixture
from lsmjax.grid.reference import showing
from lsmjax.grid.weights import OFFSET, Weights, counts, frequencies, scheme_name, weigh
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.model.rows import Covariate
from lsmjax.model.terms import Basis
from lsmjax.transforms.bias import BiasAdjusted, Functions, bias_remarks
from lsmjax.transforms.named import Transformation


@dataclasses.dataclass(frozen=True, eq=False)
class Predictions(Record):
    """A model's predictions over a grid, on some scale, not yet averaged.

    Attributes:
        functions: Applied to each prediction, to reach `scale`.
        offset: The user's offset, in place of the fit's.
        submodel: A formula, or one of `NAMED`: the smaller model that predicts.
        covariates: The user's `covariates=`, for counterfactual means.
    """

    model: Model
    grid: Grid
    scale: Scale
    functions: Functions = ()
    offset: float | None = None
    submodel: str | None = None
    covariates: str | None = None

    def within(self, submodel: object) -> "Predictions":
        """Apply `submodel=`."""
        if not isinstance(submodel, str):
            raise LsmjaxError(
                f"submodel must be a formula such as '~ a + b', 'minimal' or 'type2'; got "
                f"{submodel!r}."
            )
        terms = linear_terms(self.model)
        if submodel not in NAMED:
            formula_effects(submodel, terms, self.model.rows)
        return self.changed(submodel=submodel)

    def _predicting(self, specs: Sequence[str], by: Sequence[str], trend: Trend | None) -> Model:
        """The model, or the submodel for means of these variables."""
        if self.submodel is None:
            return self.model
        terms, grid = linear_terms(self.model), self.grid
        if self.submodel not in NAMED:
            return projected(self.model, formula_effects(self.submodel, terms, self.model.rows))
        compared, groups = [*specs, *([trend.variable] if trend else [])], [*by, *grid.linked]
        effects = named_effects(self.submodel, terms, compared, groups, grid.nesting)
        return projected(self.model, effects)

    @property
    def term_variables(self) -> list[frozenset[str]] | None:
        """The predictors in each term of the model, or of a submodel that is a formula."""
        if self.submodel is None or self.submodel in NAMED:
            return self.model.term_variables
        effects = formula_effects(self.submodel, linear_terms(self.model), self.model.rows)
        return [effect.variables for effect in effects]

    def regridded(self, to: Transformation, bias: BiasAdjusted | None = None) -> "Predictions":
        """The predictions on another scale."""
        functions, scale = route(self.scale, to, bias)
        return self.changed(scale=scale, functions=self.functions + functions)

    def is_constant(self, shown: Collection[str]) -> bool:
        """Whether means of these variables average over outcomes whose sum is a constant."""
        whole = (
            name not in shown and len(self.grid.axes[name].values) == len(levels)
            for name, levels in self.model.outcomes.items()
        )
        return self.model.constant_sum and not self.functions and all(whole)

    def means(
        self,
        specs: Sequence[str],
        by: Sequence[str] = (),
        weights: Weights = "equal",
        trend: Trend | None = None,
    ) -> Estimand:
        """Average over the variables that are not in `specs` or `by`."""
        scheme, grid = scheme_name(weights), showing(self.grid, [*specs, *by])
        assert scheme != "counterfactual" or not self.scale.transforms, "See `for_weights`."
        crossing, model = cross(grid, specs, by), self._predicting(specs, by, trend)
        if scheme != "given" and self.is_constant(crossing.positions):
            classes = ", ".join(model.outcomes)
            warn(
                f"The average over every level of {classes} is a constant, so these results show "
                f"only rounding error. Name {classes} in the specs or in by=."
            )
        given = self._with_offset(weigh(grid, crossing, weights))
        mixture, unsupported = _with_derived(given, grid)
        unsupported |= _unshown(model, mixture)
        base, uninformed, pooling = with_support(
            model, base_map(model, mixture, self.functions, trend)
        )
        unsupported |= uninformed
        described = grid if self.submodel is None else _in_use(grid, model, crossing)
        if self.submodel is not None and isinstance(base, Linear):
            base = Linear(without_rounding(np.asarray(base.matrix)), base.shift)
        offsets = given.joint([OFFSET]).points[OFFSET] if OFFSET in given.home else None

        is_flat = (
            trend is not None and trend.degree == 1 and not np.any(getattr(base, "matrix", True))
        )
        if is_flat and trend is not None and isinstance(model.predictor, LinearPredictor):
            trend.check_moves(model.predictor.terms, grid.rows)

        def recipe(values: Mapping[str, Array]) -> Chain:
            moved = given
            for name, value in values.items():
                moved = moved.with_value(_movable(grid, name), value)
            return Chain(base_map(model, _with_derived(moved, grid)[0], self.functions, trend))

        estimability = base_estimability(model, base, mixture.empty | unsupported)
        if model.strata or model.relative:
            slope = None if trend is None else trend.variable
            linear = not self.functions
            estimability = within_strata(estimability, model.strata, mixture, linear, slope)
        return Estimand(
            _labels(grid, crossing, mixture),
            Chain(base),
            estimability,
            self.scale if trend is None else dataclasses.replace(self.scale, kind="trends"),
            crossing.by,
            weights=lambda: frequencies(grid, crossing),
            averaged=averaged_over(described, crossing, scheme),
            remarks=grid_remarks(model, described, crossing, scheme, offsets, trend)
            + bias_remarks(self.functions)
            + pooling,
            nesting={name: p for name, p in grid.nesting.items() if name in crossing.positions},
            interactions=interactions(model, trend),
            recipe=recipe,
            counts=lambda: counts(grid, crossing),
        )

    def for_counterfactuals(self) -> "Predictions":
        """Back on the fit's scale: rows are averaged as responses, even after a regrid."""
        model = self.model
        fitted = self.changed(scale=Scale(model.link, model.tran), functions=())
        if self.functions and self.scale.tran != model.tran:
            raise LsmjaxError(
                f"Counterfactual means are averaged on the response scale. For the "
                f"{self.scale.name} scale, leave regrid= out and call .regrid() on the result."
            )
        return fitted

    def _with_offset(self, mixture: Mixture) -> Mixture:
        rows, offset = self.grid.rows, self.offset
        if OFFSET in mixture.home:
            return (
                mixture if offset is None else mixture.with_value(OFFSET, np.asarray(offset, float))
            )
        if offset is None and rows.offset is not None:
            offset = rows.mean(rows.offset)
        if offset is None:
            return mixture
        return mixture.replaced(Margin.shared({OFFSET: np.array([offset])}, np.ones(1)))


def _in_use(grid: Grid, model: Model, crossing: Crossing) -> Grid:
    """The grid that the notes describe: without the variables that a submodel leaves out."""
    used = {*crossing.positions, *model.outcomes}.union(*model.term_variables or ())
    axes = {name: axis for name, axis in grid.axes.items() if name in used}
    derived = tuple(rule for rule in grid.derived if rule.name in used)
    return dataclasses.replace(grid, axes=axes, derived=derived)


def _with_derived(mixture: Mixture, grid: Grid) -> tuple[Mixture, np.ndarray]:
    """Set each derived covariate in turn, and find the means for which one has no value."""
    unsupported = np.zeros(mixture.count, dtype=bool)
    for derived in grid.derived:
        margin = mixture.joint([*derived.inputs, derived.name])
        values, unknowable = derived.predict(margin.points, len(margin.weights))
        unsupported |= margin.totals(unknowable * np.abs(margin.weights)) > 0
        points = {**margin.points, derived.name: values}
        mixture = mixture.replaced(dataclasses.replace(margin, points=points))
    return mixture, unsupported


def _unshown(model: Model, mixture: Mixture) -> np.ndarray:
    """The means that need a term's value where the data, which explained it, do not show it."""
    unshown = np.zeros(mixture.count, dtype=bool)
    terms = model.predictor.terms.terms if isinstance(model.predictor, LinearPredictor) else ()
    for piece in (piece for term in terms for piece in term.parts):
        if isinstance(piece, Basis) and piece.doubts is not None:
            margin = mixture.joint(piece.variables)
            unshown |= margin.totals(piece.doubts(margin.points) * np.abs(margin.weights)) > 0
    return unshown


def _movable(grid: Grid, name: str) -> str:
    derived = {rule.name for rule in grid.derived}
    covariates = [n for n, axis in grid.axes.items() if axis.levels is None and n not in derived]
    if name not in covariates:
        raise unknown("covariate in over", name, covariates)
    if len(grid.axes[name].values) > 1:
        raise LsmjaxError(
            f"The grid holds several values of {name!r}, so over= cannot set it. Leave it out "
            "of at=, and pass the values to the function."
        )
    return name


def _labels(grid: Grid, crossing: Crossing, mixture: Mixture) -> Labels:
    columns = {}
    for name, positions in crossing.positions.items():
        axis = grid.axes[name]
        columns[name] = Column(axis.labels, positions, axis.is_numeric, control=axis.control)
    for name in (rule.name for rule in grid.derived if rule.name in columns):
        margin = mixture.joint([name])
        values = np.broadcast_to(margin.average(margin.points[name]), crossing.count)
        axis = numbers_axis(cast(Covariate, grid.rows.predictors[name]), values)
        columns[name] = Column.of(axis.labels, axis.is_numeric)
    return Labels(columns, crossing.count)
