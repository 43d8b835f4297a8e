"""A PyMC model, as the tracing of models needs it."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from pytensor.compile import SharedVariable

from lsmjax.extend import Array, LsmjaxError, listing
from lsmjax.tracing.sampler.sites import (
    ABSENT,
    Likelihood,
    Prior,
    Sites,
    lacking,
    named_inputs,
    prior_of,
)
from lsmjax_adapters.pymc import distributions
from lsmjax_adapters.pymc.graph import Graph, Variable, leaves_of, random_in


def short_name(model: Any, variable: Variable) -> str:
    """A variable's name without that of its model."""
    return variable.name.removeprefix(f"{model.name}::")


def data_variables(model: Any) -> dict[str, Variable]:
    """The `pm.Data` variables."""
    return {short_name(model, v): v for v in model.data_vars if isinstance(v, SharedVariable)}


def observed_variables(model: Any) -> list[Variable]:
    """Each once: PyMC 5 lists them again after it has sampled predictions."""
    return list(dict.fromkeys(model.observed_RVs))


def lengths_for(model: Any, values: Mapping[str, Any]) -> dict[Variable, int]:
    """The length of each dimension that a `pm.Data` variable spans, if it had these values."""
    return {
        model.dim_lengths[dim]: length
        for name, variable in data_variables(model).items()
        for dim, length in zip(
            model.named_vars_to_dims.get(variable.name, ()), np.shape(values[name]), strict=False
        )
        if isinstance(model.dim_lengths.get(dim), SharedVariable)
    }


@dataclasses.dataclass(frozen=True, eq=False)
class PyMCModel:
    """A `Sampler`.

    Attributes:
        target: A deterministic, or an observed variable.
    """

    model: Any
    target: Variable
    fitted: Mapping[str, np.ndarray]
    unfitted: tuple[str, ...]
    is_recorded: bool

    @property
    def advice(self) -> str:
        return (
            f"To say how a pm.Data variable ({listing(data_variables(self.model))}) is made, pass "
            "inputs=, as in inputs=lambda rows: {'x': rows['dose']}."
        )

    def surroundings(self) -> Mapping[str, Any]:
        return {}

    def named(self, given: Any) -> dict[str, Any]:
        if isinstance(given, Mapping):
            given = {str(k).removeprefix(f"{self.model.name}::"): v for k, v in given.items()}
        return named_inputs(given, data_variables(self.model), "pm.Data variable")

    def run(self, values: Mapping[str, Any], draw: Mapping[str, Array]) -> Sites[Array]:
        model, target, observed = self.model, self.target, observed_variables(self.model)
        self._check_not_lost(values)
        graph, is_mean = self._graph(values, draw), target in observed
        response = target if is_mean else observed[0] if len(observed) == 1 else None
        moments: list[Variable] = []
        family, observations = "", []
        if response is not None:
            distribution = graph.rebuilt(response, itself=True)
            family, moments = distributions.likelihood_of(distribution)
            observations = [graph.rebuilt(model.rvs_to_values[response])]
        value = (
            distributions.mean_of(distribution, target.name) if is_mean else graph.rebuilt(target)
        )
        self._check(value, draw)
        latents = {
            latent: distributions.prior_of(graph.rebuilt(latent, itself=True))
            for latent in model.free_RVs
            if latent.name in draw
        }
        wanted = {
            "value": value,
            "likelihood": [*observations, *itertools.takewhile(_is_known, moments)],
            "priors": {
                latent.name: list(parameters)
                for latent, (_, parameters) in latents.items()
                if parameters and draw[latent.name].size > 1 and all(map(_is_known, parameters))
            },
            "stored": {
                v.name: rebuilt
                for v in model.deterministics
                if v.name in draw and (v is target or not self.is_recorded)
                if _is_known(rebuilt := graph.rebuilt(v))
            },
        }
        found, likelihood = graph.values(wanted), None
        if response is not None:
            likelihood = Likelihood(short_name(model, response), family, *found["likelihood"])
        others = [v for v in (*observed, *model.potentials) if v is not response]
        return Sites(
            short_name(model, target) if is_mean else target.name,
            is_mean,
            tuple(v.name for v in model.free_RVs if v.name not in draw),
            _by_row(found["value"], found["likelihood"][0], family) if is_mean else found["value"],
            likelihood,
            {
                latent.name: self._prior(latent, name, found["priors"].get(latent.name), draw)
                for latent, (name, _) in latents.items()
            },
            found["stored"],
            tuple(draw[v.name] for other in others for v in self._parents(other) if v.name in draw),
        )

    def _check_not_lost(self, values: Mapping[str, Any]) -> None:
        """Lost data are blanks, unless `inputs=` has made them."""
        variables = data_variables(self.model)
        needed = leaves_of(self.target.owner.inputs, variables.values(), self.model.basic_RVs)
        blank = (
            n
            for n in self.unfitted
            if not isinstance(values[n], Tracer) and not np.any(np.asarray(values[n]))
        )
        if lost := [name for name in blank if variables[name] in needed]:
            raise lost_error(lost)

    def _graph(self, values: Mapping[str, Any], draw: Mapping[str, Array]) -> Graph:
        arrays = {v: draw[v.name] for v in self.model.free_RVs if v.name in draw}
        constants: dict[Variable, Any] = dict(lengths_for(self.model, values))
        for name, variable in data_variables(self.model).items():
            value = values[name] if hasattr(values[name], "dtype") else np.asarray(values[name])
            is_size = isinstance(value, np.ndarray) and not value.ndim and variable.dtype[0] == "i"
            (constants if is_size and value.dtype.kind == "i" else arrays)[variable] = value
        for variable, array in arrays.items():
            sizes = zip(variable.type.shape, array.shape, strict=False)
            if array.ndim != variable.type.ndim or any(a not in (None, b) for a, b in sizes):
                raise LsmjaxError(
                    f"The model's {variable.name!r} has shape {variable.type.shape}, but is given "
                    f"{array.shape}. Check that the draws and the data are this model's."
                )
        return Graph(arrays, constants)

    def _parents(self, variable: Variable) -> list[Variable]:
        """The random variables that one depends on directly."""
        random = list(dict.fromkeys(self.model.basic_RVs))
        return leaves_of(variable.owner.inputs if variable.owner else [], random, random)

    def _check(self, value: Variable, draw: Mapping[str, Array]) -> None:
        names = [variable.name for variable in random_in(value)]
        if observed := [v.name for v in self.model.observed_RVs if v.name in names]:
            raise LsmjaxError(
                f"The quantity depends on the observed variable {observed[0]!r}, which has no "
                "value on a grid. Use the array that holds its observations instead."
            )
        if names:
            absent = [v.name for v in self.model.free_RVs if v.name not in draw]
            raise lacking([name for name in absent if name in names] or absent, draw)

    def _prior(
        self,
        latent: Variable,
        family: str,
        parameters: Sequence[Array] | None,
        draw: Mapping[str, Array],
    ) -> Prior[Array]:
        transform = self.model.rvs_to_transforms.get(latent)
        is_free = transform is None or type(transform).__name__.startswith(("ZeroSum", "Ordered"))
        parents = [draw.get(v.name, draw[ABSENT]) for v in self._parents(latent)]
        linked = distributions.is_linked(family)
        return prior_of(family, draw[latent.name].shape, parameters, parents, not is_free, linked)


def _is_known(rebuilt: Variable) -> bool:
    """Whether the draws have replaced every random variable in it."""
    return not random_in(rebuilt)


def _by_row(mean: Array, observed: Array, family: str) -> Array:
    """A mean that is the same in every row, repeated."""
    shape = (*observed.shape, mean.shape[-1]) if family == "categorical" else observed.shape
    is_shared = mean.ndim < len(shape) or mean.shape[:1] == (1,)
    return jnp.broadcast_to(mean, shape) if is_shared else mean


def lost_error(names: Collection[str]) -> LsmjaxError:
    """The error for data variables that nothing holds as they were."""
    return LsmjaxError(
        f"The values of {listing(names)} in the fit are lost: pm.set_data replaced them in the "
        "model, and the draws keep no record of them. The data's columns do not give them by name. "
        "Make them with inputs=, or sample predictions with predictions=True."
    )
