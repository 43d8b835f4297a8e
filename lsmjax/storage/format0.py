"""The attributes and classes that pickles of format 0 hold, and that have since changed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lsmjax.estimand.estimand import Estimand
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.settings import Kind, Settings
from lsmjax.storage.record import Fields, Record

# The stored name of each attribute that then had another, by tag.
_RENAMED = {
    "likelihood": {"blocks": "patterns"},
    "stack": {"part": "source"},
}


def renamed(record: Record, state: Mapping[str, object]) -> Fields:
    """An object's old attributes, under their present names."""
    stored, present = _RENAMED.get(record.tag, {}), record.attributes
    return {present.get(stored.get(name, name), name): value for name, value in state.items()}


def table_state(state: Fields) -> Fields:
    """What pandas pickled of a table, with its legend under the present name."""
    if "_lsmjax_layout" not in state:
        return state
    state = {name: value for name, value in state.items() if name != "_metadata"}
    state["_lsmjax_legend"] = state.pop("_lsmjax_layout")
    return state


class Defaults:
    """A result's kind, with the user's settings as they were given."""

    infer: tuple[bool, bool]
    adjust: Any
    family: str | None
    chosen: Mapping[str, object]


class State(NamedTuple):
    """What a result was made from."""

    estimand: Estimand
    fit: Estimates
    defaults: Defaults

    def analysis(self) -> Analysis:
        """The same result, as it is held now."""
        kind = Kind(self.defaults.infer, self.defaults.adjust, self.defaults.family)
        return Analysis(self.estimand, self.fit, kind).updated(Settings.read(self.defaults.chosen))
