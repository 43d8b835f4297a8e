"""A NumPyro model as older pickles hold it: one that is run on the grid's own columns."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from lsmjax.extend import Array, Transform
from lsmjax.tracing.sampler.run import snapshot
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax_adapters.numpyro import sites
from lsmjax_adapters.numpyro.arguments import ModelFunction, by_name, call, parameters_of


@dataclasses.dataclass(frozen=True, eq=False)
class Arguments:
    """The arguments of a fit, and how a grid makes them."""

    model: ModelFunction
    inputs: Callable[..., Any] | None
    fitted: Mapping[str, Any]
    count: int | None
    withheld: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class SiteValue:
    """A deterministic's value, or the linked mean of an observed site."""

    arguments: Arguments
    name: str
    link: Transform | None

    def __call__(self, draw: Mapping[str, Array], rows: Mapping[str, Array]) -> Array:
        model = call(self.arguments.model, self._values(rows))
        site = sites.run(model, {**draw, ABSENT: jnp.ones(())})[self.name]
        if site["type"] == "deterministic":
            return site["value"]
        return sites.mean_of(site) if self.link is None else self.link.forward(sites.mean_of(site))

    def _values(self, rows: Mapping[str, Array]) -> dict[str, Any]:
        old, count = self.arguments, len(next(iter(rows.values())))
        values = snapshot(dict(old.fitted))
        for name in {*parameters_of(old.model), *values}:
            value = values.get(name)
            by_row = hasattr(value, "shape") and np.shape(value)[:1] == (old.count,)
            if name in rows and (by_row or value is None or old.count is None):
                values[name] = rows[name]
            elif by_row:
                values[name] = jnp.repeat(np.array(values[name][:1]), count, axis=0)
        given = {} if old.inputs is None else old.inputs(dict(rows))
        given = given if isinstance(given, Mapping) else by_name(old.model, given, {})
        return values | dict.fromkeys(old.withheld) | dict(given)
