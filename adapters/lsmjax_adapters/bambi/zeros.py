"""The mean of the response in Bambi's zero-inflated and hurdle families."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from lsmjax.extend import (
    Array,
    Draws,
    LinearPredictor,
    LsmjaxError,
    Model,
    ModelSource,
    NullSpace,
    Parameters,
    Terms,
    Transform,
    choose,
)
from lsmjax.readers.containers import joined
from lsmjax_adapters.bambi.blocks import merged_rows
from lsmjax_adapters.bambi.groups import AT_ZERO, NewGroups

# For each family, its parameters after psi, and the mean of the part whose chance psi is.
PARTS: dict[str, tuple[tuple[str, ...], Callable[..., Array]]] = {
    "ZeroInflatedPoisson": (("mu",), lambda mu: mu),
    "ZeroInflatedNegativeBinomial": (("mu",), lambda mu: mu),
    "ZeroInflatedBinomial": (("p",), lambda p: p),
    "HurdleGamma": (("mu",), lambda mu: mu),
    "HurdleLogNormal": (("mu", "sigma"), lambda mu, sigma: jnp.exp(mu + sigma**2 / 2)),
    "HurdlePoisson": (("mu",), lambda mu: -mu / jnp.expm1(-mu)),
    "HurdleNegativeBinomial": (
        ("mu", "alpha"),
        lambda mu, alpha: -mu / jnp.expm1(-alpha * jnp.log1p(mu / alpha)),
    ),
}


@dataclasses.dataclass(frozen=True, eq=False)
class ResponseMode(ModelSource):
    """What serves `mode="response"` on the model of a family's main parameter.

    Attributes:
        response: The model of the response's mean, zeros included, or the reason why there is none.
    """

    keywords = ("mode",)

    response: Model | str

    def read(self, **keywords: Any) -> Model:
        """Return the model of the response's mean, which is the only other mode."""
        choose("mode", keywords["mode"], ["response"])
        if isinstance(self.response, str):
            raise LsmjaxError(self.response)
        return self.response


@dataclasses.dataclass(frozen=True)
class _ResponseMean:
    family: str
    links: tuple[Transform | None, ...]

    def __call__(self, linear: Array) -> Array:
        psi, *others = (
            linear[:, j : j + 1] if link is None else link.inverse(linear[:, j : j + 1])
            for j, link in enumerate(self.links)
        )
        return psi * PARTS[self.family][1](*others)


def response_model(family: str, parts: Mapping[str, Model], tran: Transform | None) -> Model:
    """The mean of the response, from the models of psi and of the family's other parameters."""
    models = list(parts.values())
    offsets = np.array([model.rows.offset is not None for model in models], dtype=float)
    if offsets[0] or offsets[2:].any():
        raise LsmjaxError("mode='response' allows an offset in the main formula only.")
    terms, spreads = Terms((), ()), []
    for channel, model in enumerate(models):
        assert isinstance(model.predictor, LinearPredictor)
        terms = terms.beside(model.predictor.terms)
        if isinstance(model.population, NewGroups):
            spreads += [dataclasses.replace(s, channel=channel) for s in model.population.spreads]
    owner = np.repeat(np.arange(len(models)), [len(model.parameters.names) for model in models])
    loadings = np.stack([np.diag(1.0 * (owner == j)) for j in range(len(models))])
    head = _ResponseMean(family, tuple(model.link for model in models))
    draws = [model.uncertainty for model in models if isinstance(model.uncertainty, Draws)]
    unit = "the proportion of successes" if family.endswith("dBinomial") else "the response"
    notes = [f"Predictions are means of {unit}, zeros included"]
    return Model(
        merged_rows(models[1].rows, *(model.rows for model in models)),
        LinearPredictor(
            terms, loadings, offset_weights=1.0 * (np.arange(len(models)) == 1), head=head
        ),
        Parameters(terms.names),
        joined(draws),
        tran=tran,
        null_space=_null_space(models),
        notes=(*notes, *[AT_ZERO] * any(AT_ZERO in model.notes for model in models)),
        population=NewGroups(tuple(spreads), np.eye(len(models))) if spreads else None,
    )


def _null_space(models: Sequence[Model]) -> NullSpace:
    """That of the models' parameters side by side. Priors determine those that each leaves out."""
    nothing = NullSpace(np.zeros(0), np.zeros((0, 0)), 1.0)
    spaces, lengths, bases = [model.null_space or nothing for model in models], [], []
    for model, space in zip(models, spaces, strict=True):
        rest = len(model.parameters.names) - len(space.lengths)
        lengths.append(np.pad(space.lengths, (0, rest), constant_values=1))
        bases.append(np.pad(space.basis, [(0, rest), (0, 0)]))
    condition = max(space.condition for space in spaces)
    return NullSpace(np.concatenate(lengths), scipy.linalg.block_diag(*bases), condition)
