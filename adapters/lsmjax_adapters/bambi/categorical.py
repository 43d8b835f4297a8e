"""The posterior of a Bambi model whose response is ordinal or categorical.

Such a model can predict several things, such as a latent score or each level's probability, and the
user chooses among them later with `mode=`. So the posterior is kept in a form that can be read in
any mode.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lsmjax.extend import (
    Draws,
    LinearPredictor,
    Model,
    ModelSource,
    Parameters,
    Rows,
    Terms,
    make_tran,
)
from lsmjax.families.categories import ModePredictor, ModePredictorFactory
from lsmjax.readers.draw_matrices import Chains, side_by_side
from lsmjax_adapters.bambi.families import has_family, link_of, parameters_of, response_of
from lsmjax_adapters.bambi.groups import GroupSpecificPopulation, GroupSpecificTerm
from lsmjax_adapters.bambi.term_columns import draws_of_variable


@dataclasses.dataclass(frozen=True, eq=False)
class CategoricalPosterior(ModelSource):
    """The posterior of a categorical or ordinal model, which becomes a `Model` in each mode.

    Attributes:
        predictor_of_mode: The function from `mode` and, for an ordinal model, `rescale`, to what
            the model then predicts.
        rows: The fitted rows.
        parameters: The names of the thresholds, if any, and of the coefficients.
        draws: Their draws.
        fixed_count: How many leading parameters the design must determine.
        notes: The notes that hold in every mode.
        group_terms: The group-specific terms, for `integrate=`.
    """

    keywords = ("mode", "rescale")

    predictor_of_mode: Callable[..., ModePredictor]
    rows: Rows
    parameters: Parameters
    draws: Draws
    fixed_count: int
    notes: tuple[str, ...]
    group_terms: tuple[GroupSpecificTerm, ...] = ()

    def read(self, **keywords: Any) -> Model:
        """Return the model of this posterior in one mode, by default its family's first."""
        mode = self.predictor_of_mode(**keywords)
        model = mode.model(self.rows, self.parameters, self.draws, self.fixed_count)
        population = None
        if self.group_terms:
            channel_loadings = self._channel_loadings(mode.predictor)
            population = GroupSpecificPopulation(self.group_terms, channel_loadings)
        return dataclasses.replace(model, notes=model.notes + self.notes, population=population)

    def default_model(
        self, notes: tuple[str, ...], group_terms: tuple[GroupSpecificTerm, ...]
    ) -> Model:
        """Add notes and group-specific terms, and return a model that can change its mode."""
        source = dataclasses.replace(self, notes=notes, group_terms=group_terms)
        return dataclasses.replace(source.read(), source=source)

    def _channel_loadings(self, predictor: LinearPredictor) -> np.ndarray:
        """Return the multiple of each group effect in each of one mode's linear predictors.

        An ordinal model has one effect, which enters as an offset does. A categorical model has one
        for each class but the first, which enters as that class's first coefficient does.
        """
        assert predictor.loadings is not None and predictor.offset_weights is not None
        # Only an old pickle holds another kind of function, and it has no group-specific terms.
        assert isinstance(self.predictor_of_mode, ModePredictorFactory)
        if self.predictor_of_mode.ordered:
            return predictor.offset_weights[None]
        class_count = len(predictor.loadings)
        return predictor.loadings[:, 0, : class_count - 1].T

    def __repr__(self) -> str:
        return repr(self.read())


def read_ordinal(
    model: Any,
    terms: Terms,
    rows: Rows,
    term_draws: Mapping[str, Chains],
    posterior: Mapping[str, Chains],
    fixed_count: int,
) -> CategoricalPosterior:
    """Read a cumulative or stopping-ratio model. Its thresholds come before its coefficients.

    Args:
        model: The `bambi.Model`.
        terms: Its design, which has no intercept.
        rows: The fitted rows.
        term_draws: The draws of each term's coefficients, in the design's order.
        posterior: The draws of all the model's variables.
        fixed_count: How many leading columns of the design the data must determine.
    """
    response = response_of(model)
    threshold = parameters_of(model)["threshold"].alias or "threshold"
    draws = side_by_side({threshold: draws_of_variable(posterior, threshold), **term_draws})
    cut_count = draws.width - len(terms.names)
    slope_positions = np.arange(cut_count, draws.width)
    cut_positions = np.arange(cut_count)
    predictor_of_mode = ModePredictorFactory(
        ordered=True,
        arguments=(terms, slope_positions, cut_positions, draws.width),
        keywords={
            "link": link_of(model, "p") or make_tran("identity"),
            "response": response.name,
            "levels": response.levels,
            "stopping": has_family(model, "StoppingRatio"),
        },
    )
    predictor_of_mode()  # A posterior of another model should fail now.
    cut_names = tuple(f"{threshold}[{cut}]" for cut in range(cut_count))
    parameters = Parameters(cut_names + terms.names)
    return CategoricalPosterior(
        predictor_of_mode, rows, parameters, draws, cut_count + fixed_count, notes=()
    )


def read_nominal(
    model: Any, terms: Terms, rows: Rows, draws: Draws, fixed_count: int
) -> CategoricalPosterior:
    """Read a categorical or multinomial model, whose first level is the baseline.

    Args:
        model: The `bambi.Model`.
        terms: Its design.
        rows: The fitted rows.
        draws: The draws of each column's coefficient for each later level, the levels fastest.
        fixed_count: How many leading columns of the design the data must determine.
    """
    response = response_of(model)
    levels = list(response.levels)
    names = tuple(f"{column}: {level}" for column in terms.names for level in levels[1:])
    slope_positions = np.arange(draws.width).reshape(len(terms.names), -1)
    # A multinomial response is several columns of counts, and has no name unless it has an alias.
    axis_name = response.name if has_family(model, "Categorical") else response.alias or "outcome"
    predictor_of_mode = ModePredictorFactory(
        ordered=False,
        arguments=(terms, slope_positions, draws.width),
        keywords={"response": axis_name, "levels": levels},
    )
    fixed_parameter_count = fixed_count * slope_positions.shape[1]
    return CategoricalPosterior(
        predictor_of_mode, rows, Parameters(names), draws, fixed_parameter_count, notes=()
    )
