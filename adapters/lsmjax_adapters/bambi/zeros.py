"""The mean of the response in Bambi's zero-inflated and hurdle families, for `mode="response"`.

In these families a row is zero for certain with probability 1 - psi, and otherwise comes from a
second distribution. The main formula models only that distribution. The response's mean is psi
times its mean, and so needs the posteriors of several parameters side by side.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from lsmjax.extend import (
    Array,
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
from lsmjax.readers.draw_matrices import join_draws
from lsmjax_adapters.bambi import families
from lsmjax_adapters.bambi.groups import GROUPS_AT_ZERO_NOTE, GroupSpecificPopulation
from lsmjax_adapters.bambi.parameter import (
    BambiFit,
    ParameterPosterior,
    read_constant_parameter,
    read_parameter,
)
from lsmjax_adapters.bambi.term_columns import merge_predictors

# The position of the main parameter among those that make the mean, after psi.
_MAIN_POSITION = 1


class _SecondDistribution(NamedTuple):
    """The distribution that a row comes from with probability psi.

    Attributes:
        parameters: The names of the parameters that its mean depends on, the main one first.
        mean: Its mean, as a function of those. A hurdle's counts are truncated, so their mean is
            mu / P(count > 0).
    """

    parameters: tuple[str, ...]
    mean: Callable[..., Array]


_SECOND_DISTRIBUTIONS = {
    "ZeroInflatedPoisson": _SecondDistribution(("mu",), lambda mu: mu),
    "ZeroInflatedNegativeBinomial": _SecondDistribution(("mu",), lambda mu: mu),
    "ZeroInflatedBinomial": _SecondDistribution(("p",), lambda p: p),
    "HurdleGamma": _SecondDistribution(("mu",), lambda mu: mu),
    "HurdleLogNormal": _SecondDistribution(
        ("mu", "sigma"), lambda mu, sigma: jnp.exp(mu + sigma**2 / 2)
    ),
    "HurdlePoisson": _SecondDistribution(("mu",), lambda mu: -mu / jnp.expm1(-mu)),
    "HurdleNegativeBinomial": _SecondDistribution(
        ("mu", "alpha"), lambda mu, alpha: -mu / jnp.expm1(-alpha * jnp.log1p(mu / alpha))
    ),
}


@dataclasses.dataclass(frozen=True, eq=False)
class ResponseMode(ModelSource):
    """What serves `mode="response"` on the model of a family's main parameter.

    Attributes:
        response: The model of the response's mean, zeros included. If there can be none, it is the
            message of the error to raise when that is asked for.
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
    """The function from the parameters' linear predictors to the mean of the response.

    Attributes:
        family: The name of Bambi's class for the family.
        links: The link of psi, and then of each parameter of the second distribution.
    """

    family: str
    links: tuple[Transform | None, ...]

    def __call__(self, linear_predictors: Array) -> Array:
        """Map linear predictors of shape (rows, parameters) to means of shape (rows, 1)."""
        values = []
        for position, link in enumerate(self.links):
            column = linear_predictors[:, position : position + 1]
            values.append(column if link is None else link.inverse(column))
        psi, *distribution_parameters = values
        return psi * _SECOND_DISTRIBUTIONS[self.family].mean(*distribution_parameters)


def add_response_mode(fit: BambiFit, main: ParameterPosterior) -> Model:
    """Return the main parameter's model, able to take `mode="response"` if its family has zeros."""
    matches = [name for name in _SECOND_DISTRIBUTIONS if families.has_family(fit.model, name)]
    if not matches:
        return main.model
    response: Model | str
    try:
        response = _read_response_model(fit, matches[0], main)
    except LsmjaxError as error:  # Means of the main parameter do not need the others.
        response = str(error)
    return dataclasses.replace(main.model, source=ResponseMode(response))


def _read_response_model(fit: BambiFit, family: str, main: ParameterPosterior) -> Model:
    """Read psi and the family's other parameters, and return the model of the response's mean."""
    parameters = families.parameters_of(fit.model)
    posteriors = []
    for name in ("psi", *_SECOND_DISTRIBUTIONS[family].parameters):
        if families.is_main_parameter(fit.model, name):
            posteriors.append(main)
        elif families.has_formula(parameters[name]):
            posteriors.append(read_parameter(fit, name))
        else:
            posteriors.append(read_constant_parameter(fit, name, main.model.rows.count))
    data = parameters[fit.model.family.likelihood.parent].design.data
    model = _combine_parameters(family, posteriors, families.written_transform(fit.model, data))
    return dataclasses.replace(model, notes=model.notes + fit.sampler_notes)


def _combine_parameters(
    family: str, posteriors: Sequence[ParameterPosterior], tran: Transform | None
) -> Model:
    """Return the model of the response's mean, with a linear predictor for each parameter.

    Args:
        family: The name of Bambi's class for the family.
        posteriors: The posteriors of psi, and then of each parameter of the second distribution.
        tran: The transformation on the formula's left side, if there is one.
    """
    models = [posterior.model for posterior in posteriors]
    for position, model in enumerate(models):
        if position != _MAIN_POSITION and model.rows.offset is not None:
            raise LsmjaxError("mode='response' allows an offset in the main formula only.")
    predictor = _side_by_side_predictor(family, models)
    draws = []
    for model in models:
        assert model.uncertainty is not None
        draws.append(model.uncertainty.as_draws("The mean of a Bambi model's response"))
    subject = "the proportion of successes" if family == "ZeroInflatedBinomial" else "the response"
    notes = [f"Predictions are means of {subject}, zeros included"]
    if any(GROUPS_AT_ZERO_NOTE in model.notes for model in models):
        notes.append(GROUPS_AT_ZERO_NOTE)
    return Model(
        merge_predictors(models[_MAIN_POSITION].rows, *(model.rows for model in models)),
        predictor,
        Parameters(predictor.terms.names),
        join_draws(draws),
        tran=tran,
        null_space=_side_by_side_null_space(models),
        notes=tuple(notes),
        population=_population_of_all(posteriors),
    )


def _side_by_side_predictor(family: str, models: Sequence[Model]) -> LinearPredictor:
    """Join the parameters' designs, so that each linear predictor reads only its own columns."""
    terms = Terms((), ())
    for model in models:
        assert isinstance(model.predictor, LinearPredictor)
        terms = terms.beside(model.predictor.terms)
    positions = np.arange(len(models))
    model_of_column = np.repeat(positions, [len(model.parameters.names) for model in models])
    column_masks = (model_of_column == positions[:, None]).astype(float)
    loadings = np.stack([np.diag(mask) for mask in column_masks])
    offset_weights = (positions == _MAIN_POSITION).astype(float)
    head = _ResponseMean(family, tuple(model.link for model in models))
    return LinearPredictor(terms, loadings, offset_weights=offset_weights, head=head)


def _side_by_side_null_space(models: Sequence[Model]) -> NullSpace:
    """Join the null spaces of several models, whose parameters follow one another.

    A null space is the set of directions in the parameters that the design leaves undetermined. The
    joined one is block diagonal, with a block for each part of the model, such as its counts and
    its zeros.

    Each model's own null space covers only its leading parameters. Priors determine the others.
    """
    no_null_space = NullSpace(np.zeros(0), np.zeros((0, 0)), 1.0)
    spaces = [model.null_space or no_null_space for model in models]
    lengths = []
    bases = []
    for model, space in zip(models, spaces, strict=True):
        uncovered_count = len(model.parameters.names) - len(space.lengths)
        lengths.append(np.pad(space.lengths, (0, uncovered_count), constant_values=1))
        bases.append(np.pad(space.basis, [(0, uncovered_count), (0, 0)]))
    condition = max(space.condition for space in spaces)
    return NullSpace(np.concatenate(lengths), scipy.linalg.block_diag(*bases), condition)


def _population_of_all(posteriors: Sequence[ParameterPosterior]) -> GroupSpecificPopulation | None:
    """Gather the parameters' group-specific terms, each adding to its own linear predictor."""
    group_terms = []
    for position, posterior in enumerate(posteriors):
        for term in posterior.group_terms:
            group_terms.append(dataclasses.replace(term, channel=position))
    if not group_terms:
        return None
    return GroupSpecificPopulation(tuple(group_terms), np.eye(len(posteriors)))
