"""Reading a model's response, and refusing one that lies outside its family's range."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.fitting.mixed.families import FAMILIES, POSITIVE, PROPORTIONS, SUCCESSES
from lsmjax.formulas.design import Design
from lsmjax.model.data_frames import is_numeric
from lsmjax.model.rows import Factor, read_predictor

_MOST_ROWS_NAMED = 5
# A proportion times its total may be this far from a whole number, through rounding.
_WHOLE_TOLERANCE = 1e-3


def refuse_rows(
    is_bad: np.ndarray, values: np.ndarray, index: pd.Index, rule: str, fix: str
) -> None:
    """Raise an error that names the first few rows that break a rule, if any does.

    Args:
        is_bad: A mask of those rows.
        values: Each row's value.
        index: The rows' labels in the user's data.
        rule: The rule, as a sentence without its full stop.
        fix: What the user can do, as a sentence.
    """
    rows = np.flatnonzero(is_bad)
    if not len(rows):
        return
    examples = [
        f"row {listing([index[row]])} has {values[row]:g}" for row in rows[:_MOST_ROWS_NAMED]
    ]
    if len(rows) > _MOST_ROWS_NAMED:
        examples.append(f"and so on, {len(rows)} in all")
    raise LsmjaxError(f"{rule}, but {', '.join(examples)}. {fix}")


def check_range(
    family_name: str, y: np.ndarray, trials: np.ndarray, index: pd.Index, has_zeros: bool
) -> None:
    """Refuse responses that a family cannot give. With excess zeros, any family can give 0."""
    family = FAMILIES[family_name]
    with np.errstate(invalid="ignore"):
        is_bad = ~family.support.contains(y, trials)
    if has_zeros:
        is_bad &= y != 0
    fix = "Correct or drop those rows, or choose another family."
    if (y[is_bad] == 0).all() and (
        family.is_truncated or family.support in (POSITIVE, PROPORTIONS)
    ):
        fix = "To model the zeros too, add zero='~ 1'."
    elif family.support is SUCCESSES and (trials == 1).all():
        fix = "Give the number of successes as the response, and the totals with trials=."
    rule = f"The responses of the family {family_name!r} must be {family.support.description}"
    refuse_rows(is_bad, y, index, rule, fix)
    if has_zeros and not 0 < np.count_nonzero(y) < len(y):
        raise LsmjaxError("zero= needs some responses that are 0, and some that are not.")
    if np.ptp(y / trials) == 0:
        raise LsmjaxError(f"Every response is {y[0]:g}, so there is nothing to fit.")


def are_proportions(y: np.ndarray, totals: np.ndarray) -> bool:
    """Tell whether responses are shares of some totals, as a binomial GLM's may be."""
    successes = y * totals
    are_whole = np.allclose(successes, np.rint(successes), rtol=0, atol=_WHOLE_TOLERANCE)
    return bool(
        are_whole and (totals % 1 == 0).all() and ((y > 0) & (y < 1)).any() and y.max() <= 1
    )


def read_classes(column: pd.Series, needs_order: bool) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Return each row's class, numbered from 0, and the classes that occur, in their order.

    Args:
        column: The response.
        needs_order: Whether the order matters, so that text with more than two values is refused.
    """
    levels = np.unique(column).tolist() if is_numeric(column) else None
    factor = read_predictor(column, levels)
    assert isinstance(factor, Factor)
    classes = tuple(factor.levels[code] for code in factor.observed)
    is_text = levels is None and not isinstance(column.dtype, pd.CategoricalDtype)
    if needs_order and is_text and len(classes) > 2:
        raise LsmjaxError(
            f"The response {column.name!r} is text, so the order of its classes is not known. Make "
            "it pd.Categorical(column, categories=[lowest, ..., highest], ordered=True)."
        )
    if len(classes) < 2:
        raise LsmjaxError(f"Every response is {listing(classes)}, so there is nothing to fit.")
    return np.searchsorted(factor.observed, factor.values), classes


def check_numbers(numbers: Mapping[str, np.ndarray], index: pd.Index) -> None:
    """Refuse weights, offsets or trials, given by name, that are not possible in some rows."""
    fix = "Correct or drop those rows."
    for name, values in numbers.items():
        refuse_rows(np.isinf(values), values, index, f"{name}= must be finite", fix)
    if "weights" in numbers:
        weights = numbers["weights"]
        refuse_rows(weights < 0, weights, index, "Weights cannot be negative", fix)
    if "trials" in numbers:
        trials = numbers["trials"]
        is_bad = (trials < 1) | (trials % 1 != 0)
        refuse_rows(is_bad, trials, index, "The trials must be whole numbers from 1 up", fix)


def numeric_response(design: Design) -> np.ndarray:
    """Return the left side of a formula, if it is one column of numbers."""
    if design.response is None or design.response.ndim != 1:
        raise LsmjaxError(
            "This family needs one numeric response. For classes, use family='ordinal' or, if "
            "there are two, 'binomial'."
        )
    return design.response
