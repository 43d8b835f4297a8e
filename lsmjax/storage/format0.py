"""Converting what pickles of format 0 hold into the objects of this release.

Format 0 is what commit 90578a1 pickled: plain objects, with their attributes under the names that
they had then. Two of its classes have no counterpart now, and are kept here only to be unpickled.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lsmjax.estimand.estimand import Estimand
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.settings import Settings, SummaryDefaults
from lsmjax.storage.record import Fields, Record

# By record: the attributes of format 0 whose stored name, from format 1 on, is another.
_STORED_NAMES = {
    "likelihood": {"blocks": "patterns"},
    "stack": {"part": "source"},
}


def rename_attributes(record: Record, state: Mapping[str, object]) -> Fields:
    """Return the attributes that format 0 pickled for an object, under their present names."""
    stored_names = _STORED_NAMES.get(record.tag, {})
    present_names = record.attributes
    attributes = {}
    for old_name, value in state.items():
        stored_name = stored_names.get(old_name, old_name)
        attributes[present_names.get(stored_name, old_name)] = value
    return attributes


def update_table_state(state: Fields) -> Fields:
    """Return what pandas pickled of a table, with its notes and roles under their present key.

    The first of the former keys is format 0's. The second is in format 1's pickles of a user's own
    subclass, which pandas stores in its usual way.
    """
    for former_key in ("_lsmjax_layout", "_lsmjax_legend"):
        if former_key in state:
            state = {name: value for name, value in state.items() if name != "_metadata"}
            state["_lsmjax_metadata"] = state.pop(former_key)
    return state


class Defaults:
    """How a result of format 0 was to be summarised.

    Attributes:
        infer: Whether it showed intervals, and whether it showed tests, by default.
        adjust: Its default multiplicity adjustment.
        family: The name of its family of contrasts, if it was one.
        chosen: The options of `summary` that the user had set, as they were given.
    """

    infer: tuple[bool, bool]
    adjust: Any
    family: str | None
    chosen: Mapping[str, object]


class State(NamedTuple):
    """All that a result of format 0 held. Its pickle passes one of these to `Result`.

    Attributes:
        estimand: The result's rows, as a function of the parameters.
        fit: The parameters' estimates or draws.
        defaults: How it was to be summarised.
    """

    estimand: Estimand
    fit: Estimates
    defaults: Defaults

    def analysis(self) -> Analysis:
        """Return the same contents in the form that a `Result` holds."""
        kind = SummaryDefaults(self.defaults.infer, self.defaults.adjust, self.defaults.family)
        user_settings = Settings.from_arguments(self.defaults.chosen)
        return Analysis(self.estimand, self.fit, kind).with_settings(user_settings)
