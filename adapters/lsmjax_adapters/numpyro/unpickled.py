"""A NumPyro model as older pickles hold it: one that is run on the grid's own columns.

Nothing makes these classes but unpickling. Such a model is not sliced: each of its arguments that
is named like a column is simply given that column.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from lsmjax.extend import Array, Transform
from lsmjax.tracing.columns import count_rows
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax.tracing.sampler.traced import snapshot
from lsmjax_adapters.numpyro import distributions, sites
from lsmjax_adapters.numpyro.arguments import (
    ModelFunction,
    arguments_by_name,
    bind_arguments,
    named_parameters,
)


@dataclasses.dataclass(frozen=True, eq=False)
class PickledArguments:
    """The arguments of a fit, and how a grid makes them.

    Attributes:
        model: The model function.
        inputs_function: The user's `inputs=`, whose results override any other argument.
        fitted: The arguments of the fit, by name.
        fitted_count: The number of rows in the fit, or None if that is not known.
        withheld: The arguments that get None on a grid, as the response does.
    """

    model: ModelFunction
    inputs_function: Callable[..., Any] | None
    fitted: Mapping[str, Any]
    fitted_count: int | None
    withheld: tuple[str, ...]

    def on_rows(self, rows: Mapping[str, Array]) -> dict[str, Any]:
        """Return the model's arguments by name, for the rows of a grid."""
        arguments = snapshot(dict(self.fitted))
        for name in {*named_parameters(self.model), *arguments}:
            value = arguments.get(name)
            has_rows = hasattr(value, "shape") and np.shape(value)[:1] == (self.fitted_count,)
            if name in rows and (has_rows or value is None or self.fitted_count is None):
                arguments[name] = rows[name]
            elif has_rows:
                # It is no predictor, so any of its rows will do to give it the grid's length.
                first_row = np.array(arguments[name][:1])
                arguments[name] = jnp.repeat(first_row, count_rows(rows), axis=0)
        arguments |= dict.fromkeys(self.withheld)
        if self.inputs_function is None:
            return arguments
        user_inputs = self.inputs_function(dict(rows))
        if not isinstance(user_inputs, Mapping):
            user_inputs = arguments_by_name(self.model, user_inputs, {})
        return arguments | dict(user_inputs)


@dataclasses.dataclass(frozen=True, eq=False)
class PickledSiteFunction:
    """One site of a model, as a function `f(params, rows)` like those of `from_function`.

    Attributes:
        arguments: The model, and how a grid makes its arguments.
        name: The name of the site.
        link: The scale to put an observed site's mean on, if any.
    """

    arguments: PickledArguments
    name: str
    link: Transform | None

    def __call__(self, draw: Mapping[str, Array], rows: Mapping[str, Array]) -> Array:
        """Return a deterministic's value in each row, or the linked mean of an observed site."""
        model = bind_arguments(self.arguments.model, self.arguments.on_rows(rows))
        site = sites.run_at_draw(model, {**draw, ABSENT: jnp.ones(())})[self.name]
        if site["type"] == "deterministic":
            return site["value"]
        mean = distributions.site_mean(site)
        if self.link is None:
            return mean
        return self.link.forward(mean)
