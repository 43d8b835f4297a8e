"""How the data's columns made a model's inputs, where that was worked out from their values.

A hand-written model, or a fit to a bare matrix, has no formula to say that an input is
`(age - 50) / 10`. lsmjax finds such recipes by comparing the inputs with the data. What it found is
kept here, to be printed, and so that a user may ask about a variable under any of its names.
"""

import dataclasses
from collections.abc import Collection, Hashable, Mapping

from lsmjax.model.recipes import Recipe
from lsmjax.model.rows import Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class Alias:
    """Other columns in which a user may ask about some of a model's predictors.

    If the model's predictor is the column `log_dose`, and the data also have `dose`, then
    `at={"dose": 2}` puts `dose` in the grid in its place, and computes `log_dose` from it.

    Attributes:
        predictors: The other columns, by name.
        replaced_predictors: The predictors that they replace, each with the recipe that computes
            its values or codes from them.
        is_read_by_model: Whether the model also reads these columns itself, so that they can be set
            without replacing anything.
    """

    predictors: Mapping[str, Predictor]
    replaced_predictors: Mapping[str, Recipe]
    is_read_by_model: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Origins:
    """What was worked out about the inputs of one model.

    Attributes:
        lines: A line of text on each input and its recipe, which the reference grid prints.
        aliases: The `Alias` of each other column that a user may name.
        outcomes: Other names for the factor that indexes a row's several predictions, such as the
            classes of a categorical response, each with its levels.
    """

    lines: tuple[str, ...]
    aliases: Mapping[str, Alias]
    outcomes: Mapping[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=dict)

    def replaced_by(self, name: str) -> Collection[str]:
        """Return the names of the predictors that a column would replace in the grid."""
        if name not in self.aliases:
            return ()
        return self.aliases[name].replaced_predictors
