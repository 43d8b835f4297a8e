"""Phrases that the notes and errors about hand-written models share."""

from collections.abc import Collection, Mapping
from typing import Any

from lsmjax.engine.errors import first_line
from lsmjax.model.rows import Factor


def labels_note(names: Collection[str]) -> tuple[str, ...]:
    """Return the note that lists the numeric columns that became factors, if any did."""
    if not names:
        return ()
    return (f"Treated as factors, as the model uses them as labels: {', '.join(names)}",)


def quote_error(error: Exception) -> str:
    """Return the type and the first line of an error that the user's code raised."""
    return f"{type(error).__name__}: {first_line(error)}"


def describe_row(predictors: Mapping[str, Any], row: int) -> str:
    """Return the predictors' values in one row, such as `diet = 'soy', age = 36`."""
    settings = []
    for name, predictor in predictors.items():
        value = predictor.values[row]
        if isinstance(predictor, Factor):
            settings.append(f"{name} = {predictor.levels[value]!r}")
        else:
            settings.append(f"{name} = {value:g}")
    return ", ".join(settings)
