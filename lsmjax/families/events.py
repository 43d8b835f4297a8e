"""Which of a binary response's two values a model gives the probability of.

Libraries disagree: statsmodels takes the first level, such as "no" or False, and others the second.
So an adapter states the event in a note. A note follows the model through every verb, and into the
files of every release, so a figure reads the event back from it. Both directions are in this file.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_EVENT_NOTES = (
    re.compile(r"The model is for the probability that (?P<variable>.+?) is (?P<level>.*)\.$"),
    re.compile(
        r"The probability modelled is that (?P<variable>.+?) is "
        r"(?P<quote>['\"]?)(?P<level>.*)(?P=quote)$"
    ),
)


class Event(NamedTuple):
    """The response as the formula has it, such as "C(ill)", and the modelled level, as text."""

    variable: str
    level: str


def fitted_event_note(variable: str, level: object) -> str:
    """Write the note that names the event of a frequentist fit."""
    return f"The model is for the probability that {variable} is {level}."


def sampled_event_note(variable: str, level: object) -> str:
    """Write the note that names the event of a posterior."""
    if isinstance(level, np.generic):
        level = level.item()
    return f"The probability modelled is that {variable} is {level!r}"


def find_event(notes: Iterable[str]) -> Event | None:
    """Return the event that some notes name; None if they name none, or several."""
    events = set()
    for note in notes:
        for pattern in _EVENT_NOTES:
            match = pattern.search(note)
            if match:
                events.add(Event(match["variable"], match["level"]))
    return events.pop() if len(events) == 1 else None
