"""How the data's columns made a model's inputs, where that was worked out from their values."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping

from lsmjax.model.recipes import Recipe
from lsmjax.model.rows import Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class Alias:
    """Other columns in which a user may ask about some of a model's predictors.

    Attributes:
        predictors: The columns.
        gives: The predictors that they replace, each with the recipe of its values or codes.
        is_read: Whether the model reads these columns, so that they can also be set on their own.
    """

    predictors: Mapping[str, Predictor]
    gives: Mapping[str, Recipe]
    is_read: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Origins:
    """How the data's columns made a model's inputs.

    Attributes:
        lines: What was found, for the grid to print.
        aliases: By the name of each other column in which the user may ask.
        outcomes: Other names for the factor of the outcomes, with its levels.
    """

    lines: tuple[str, ...]
    aliases: Mapping[str, Alias]
    outcomes: Mapping[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=dict)

    def replaced_by(self, name: str) -> Collection[str]:
        """The predictors that a column stands for."""
        return self.aliases[name].gives if name in self.aliases else ()
