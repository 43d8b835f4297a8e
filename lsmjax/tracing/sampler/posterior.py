"""From a sliced model and its draws to a `Model`, for the fitted groups or for new ones."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.formulas.explain.explanation import Input
from lsmjax.model.model import FunctionPredictor, Model
from lsmjax.model.parameters import Parameters
from lsmjax.model.rows import Columns, Factor
from lsmjax.population.interface import Population
from lsmjax.population.quadrature import (
    RESIDUAL_LEFT,
    RESIDUAL_TAKEN,
    Rule,
    choose_rule,
    population_note,
    refines,
    residual_draws,
    spread_out,
)
from lsmjax.readers.containers import Chains, side_by_side
from lsmjax.tracing.function.wording import labels_note
from lsmjax.tracing.sampler.fitted_slicer import Renewal
from lsmjax.tracing.sampler.prediction import Prediction
from lsmjax.tracing.sampler.roles import pooling
from lsmjax.tracing.sampler.support import Gradients, Support
from lsmjax.uncertainty.draws import Draws


def model_of(prediction: Prediction, draws: Mapping[str, Chains]) -> Model:
    """The predictions, with nothing yet said of their scale or their outcomes."""
    sliced, explanation = prediction.sliced, prediction.explanation
    if not sliced.latents:
        raise LsmjaxError(
            f"{sliced.subject} depends on no latent: it is a constant, or it does not exist, as "
            "with a Cauchy. Record the location as a deterministic, and name that."
        )
    uncertainty = side_by_side({name: draws[name] for name in sliced.latents})
    sites = sliced.run.sites
    informed = {name for node in sites.elsewhere for name in node.latents}
    informed |= {name for name, prior in sites.priors.items() if prior.linked}
    informed = informed.union(*pooling(sites.value, explanation.count, sites.priors))
    support = Support(_gradients(prediction, uncertainty), _mask(prediction, informed))
    return Model(
        explanation.rows,
        FunctionPredictor(prediction, support),
        prediction.parameters,
        uncertainty,
        notes=_labels_note(prediction),
        origins=explanation.origins,
    )


def _labels_note(prediction: Prediction) -> tuple[str, ...]:
    variables = prediction.explanation.variables
    return labels_note([name for name in variables.level_numbers if name in variables.predictors])


def _gradients(prediction: Prediction, draws: Draws) -> Gradients:
    return Gradients(prediction, np.asarray(draws.source[draws.count - 1 :][0], dtype=float))


def _mask(prediction: Prediction, latents: Collection[str]) -> np.ndarray:
    """The flat parameters of some latents."""
    sizes = [math.prod(shape) for shape in prediction.parameters.shapes]
    return np.repeat([name in latents for name in prediction.sliced.latents], sizes)


@dataclasses.dataclass(frozen=True, eq=False)
class _WithResidual:
    """A prediction plus a normal residual, which takes the last deviate.

    Attributes:
        parameters: The prediction's, and the residual's SD, which is called `name`.
    """

    prediction: Prediction
    parameters: Parameters
    name: str

    def __call__(self, theta: Array, columns: Columns, deviates: Array) -> Array:
        draw = self.parameters.unflatten(theta)
        value = self.prediction(self.prediction.parameters.flatten(draw), columns, deviates[:, :-1])
        return (value.T + draw[self.name].reshape(()) * deviates[:, -1]).T


@dataclasses.dataclass(frozen=True, eq=False)
class _Integrated:
    prediction: Prediction | _WithResidual
    rule: Rule

    def __call__(self, theta: Array, columns: Columns) -> Array:
        count = len(next(iter(columns.values())))
        return self.rule.mean(functools.partial(self.prediction, theta, columns), count)


@dataclasses.dataclass(frozen=True, eq=False)
class NewGroups(Population):
    """What makes a model's population means: its graph, and copies of its draws and its rows."""

    fitted: Prediction
    draws: Mapping[str, Chains]
    frame: pd.DataFrame
    observed: Input | None

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        sliced = self.fitted.sliced
        sites, codes = sliced.run.sites, {name: self._codes(name) for name in groups}
        pooled, _ = pooling(sites.value, len(self.frame), sites.priors)
        sliced = sliced.renewed(Renewal(tuple(codes.values()), pooled))
        indices = [index for _, _, index in sliced.slicer.renewed]
        idle = [name for name in groups if not any(refines(i, codes[name]) for i in indices)]
        if idle or not indices:
            raise LsmjaxError(
                f"{sliced.subject} looks up no effects by {idle[0]!r}, so there is nothing to "
                "integrate over. Name a grouping variable whose codes index a latent."
                if idle
                else f"{sliced.subject} has no group effects whose distribution is estimated. To "
                "integrate over a fixed distribution, name the grouping variable in integrate=."
            )
        prediction = Prediction.of(sliced, self.frame, self.observed, self.fitted.link)
        new = model_of(prediction, self.draws)
        assert isinstance(new.uncertainty, Draws) and isinstance(new.predictor, FunctionPredictor)
        factors = {n: p.values for n, p in new.rows.predictors.items() if isinstance(p, Factor)}
        gradients = _gradients(prediction, new.uncertainty)
        among = _mask(prediction, sliced.latents if groups else pooled)
        for name, values in (codes or factors).items():
            if among.any() and gradients.has_own_effects(values, among):
                raise LsmjaxError(
                    f"Some effects of {name!r} cannot be given to a new group: they are those of "
                    "unpooled subgroups, or enter through a design matrix. Look each one up by "
                    "its group's code, as in slope[group] * x, or name other groups in integrate=."
                )
        rows = spread_out(len(self.frame))
        rows = rows[~pd.DataFrame(prediction.fitted_columns).iloc[rows].duplicated()]
        columns = {name: values[rows] for name, values in prediction.fitted_columns.items()}
        function: Prediction | _WithResidual = prediction
        uncertainty, residual = new.uncertainty, (RESIDUAL_LEFT,) * self._has_residual(model)
        if (sd := residual_draws(model)) is not None:
            (function, uncertainty), residual = (
                self._with_residual(prediction, sd),
                (RESIDUAL_TAKEN,),
            )
        rule, notes = choose_rule(
            lambda theta: functools.partial(function, theta, columns),
            uncertainty,
            (len(rows), sliced.slicer.deviates + (sd is not None)),
            (model.link, model.tran),
        )
        gone = [name for name in model.rows.predictors if name not in new.rows.predictors]
        notes = (population_note(groups or gone or ["group"]), *residual, *notes)
        if fixed := sorted({name for name, _, _ in sliced.slicer.renewed} - pooled):
            notes += (f"The distribution of {listing(fixed)} is a fixed prior, not an estimate",)
        assert new.origins is not None and model.origins is not None
        return dataclasses.replace(
            new,
            predictor=dataclasses.replace(new.predictor, function=_Integrated(function, rule)),
            parameters=function.parameters,
            uncertainty=uncertainty,
            outcomes=model.outcomes,
            notes=(
                *notes,
                *new.notes,
                *(n for n in model.notes if n not in _labels_note(self.fitted)),
            ),
            constant_sum=model.constant_sum,
            origins=dataclasses.replace(new.origins, outcomes=model.origins.outcomes),
        )

    def _has_residual(self, model: Model) -> bool:
        """Whether a transformation is undone on values about which the response still varies."""
        sites = self.fitted.sliced.run.sites
        if model.tran is None or sites.likelihood is None:
            return False
        return sites.is_mean or sites.likelihood.location is not None

    def _with_residual(self, prediction: Prediction, sd: np.ndarray) -> tuple[_WithResidual, Draws]:
        """If the SD is itself a latent it keeps its name, so that `evaluate` finds it."""
        draws = {name: self.draws[name] for name in prediction.sliced.latents}
        same = (
            name
            for name, own in self.draws.items()
            if own.size == sd.size and np.allclose(np.ravel(own), sd.ravel(), 1e-6, 0)
        )
        name = next(same, "residual SD")
        draws = dict(sorted((draws | {name: self.draws.get(name, sd)}).items()))
        function = _WithResidual(prediction, Parameters.like(draws, leading=2), name)
        return function, side_by_side(draws)

    def _codes(self, name: str) -> np.ndarray:
        if name not in self.frame:
            raise unknown("grouping variable", name, self.frame)
        return pd.factorize(self.frame[name], use_na_sentinel=False)[0]
