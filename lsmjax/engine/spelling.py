"""Guessing which of some valid names a user meant to type.

A wrong guess is worse than none, since a user who takes it gets another analysis. So only a slip of
the fingers or an abbreviation is matched, and only if a single choice fits it.
"""

import math
import numbers
import re
from collections.abc import Sequence
from typing import TypeVar

from lsmjax.engine.counterparts import plain_spelling

Choice = TypeVar("Choice")

# A shorter start of a name is not taken as its abbreviation.
_MIN_ABBREVIATION_LENGTH = 3
# In a shorter name, a changed letter makes another name, as from "BH" to "BY".
_MIN_LENGTH_FOR_CHANGED_LETTER = 4
# A name of this length may hold two slips, and a shorter one only one.
_MIN_LENGTH_FOR_TWO_SLIPS = 9


def same_spelling(typed: object, choices: Sequence[Choice]) -> list[Choice]:
    """Return the choices that differ from what was typed only in case and punctuation."""
    spelling = plain_spelling(typed)
    if not spelling or _as_number(typed) is not None:
        return []
    return [choice for choice in choices if plain_spelling(choice) == spelling]


def likely_meanings(typed: object, choices: Sequence[Choice]) -> list[Choice]:
    """Return the choices that best fit what was typed, which is worth suggesting if there is one.

    A number is matched to the nearest number. Text is matched, in order of preference, to the names
    that it abbreviates, those within a slip or two of it, and those that it wraps, as in "C(dose)".
    """
    number = _as_number(typed)
    if number is not None:
        return _nearest_numbers(number, choices)
    spelling = plain_spelling(typed)
    if not isinstance(typed, str) or len(spelling) < 2:
        return []
    candidates = [(choice, plain_spelling(choice)) for choice in choices]
    digits = _digits_of(spelling)
    if digits:
        # "HC4" is no slip for "HC3", nor "week 1" short for "week 12".
        candidates = [(choice, name) for choice, name in candidates if _digits_of(name) == digits]

    if len(spelling) >= _MIN_ABBREVIATION_LENGTH:
        completions = {name: choice for choice, name in candidates if name.startswith(spelling)}
        # "kenward" starts three names, of which the shortest starts the other two.
        shortest = min(completions, key=len, default="")
        if completions and all(name.startswith(shortest) for name in completions):
            return [completions[shortest]]

    max_slips = 2 if len(spelling) >= _MIN_LENGTH_FOR_TWO_SLIPS else 1
    slips = [
        (choice, _count_slips(spelling, name))
        for choice, name in candidates
        if abs(len(name) - len(spelling)) <= max_slips
    ]
    fewest_slips = min((count for _, count in slips), default=math.inf)
    if fewest_slips <= max_slips:
        return _likeliest(spelling, [choice for choice, count in slips if count == fewest_slips])

    wrapped_names = re.findall(r"\(([^(),]+)[),]", typed)
    return [choice for choice in choices if str(choice) in wrapped_names]


def _likeliest(spelling: str, choices: list[Choice]) -> list[Choice]:
    """Among equally near names, prefer a doubled letter's, and then those that start alike."""
    without_doubles = re.sub(r"(.)\1", r"\1", spelling)
    undoubled = [choice for choice in choices if plain_spelling(choice) == without_doubles]
    same_start = [choice for choice in choices if plain_spelling(choice)[:1] == spelling[0]]
    return undoubled or same_start or choices


def _digits_of(text: str) -> list[str]:
    return re.findall(r"\d+", text)


def _as_number(value: object) -> float | None:
    """Return the finite number that a value is or reads as, or else None."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _nearest_numbers(number: float, choices: Sequence[Choice]) -> list[Choice]:
    distances = []
    for choice in choices:
        value = _as_number(choice)
        if value is not None:
            distances.append((choice, abs(value - number)))
    least_distance = min((distance for _, distance in distances), default=None)
    return [choice for choice, distance in distances if distance == least_distance]


def _count_slips(typed: str, name: str) -> int:
    """Count the letters dropped, added, changed, or swapped with a neighbour, in typing a name.

    This is the optimal string alignment distance, but that a change counts twice in a short name.
    """
    change_cost = 1 if len(name) >= _MIN_LENGTH_FOR_CHANGED_LETTER else 2
    # `counts[i][j]` is the answer for the first i letters typed, and the first j of the name.
    counts = [list(range(len(name) + 1))]
    for i in range(1, len(typed) + 1):
        row = [i]
        for j in range(1, len(name) + 1):
            matched = counts[i - 1][j - 1] + (0 if typed[i - 1] == name[j - 1] else change_cost)
            count = min(matched, counts[i - 1][j] + 1, row[j - 1] + 1)
            if i > 1 and j > 1 and typed[i - 2 : i] == name[j - 1] + name[j - 2]:
                count = min(count, counts[i - 2][j - 2] + 1)
            row.append(count)
        counts.append(row)
    return counts[-1][-1]
