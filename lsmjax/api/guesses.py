"""The errors for an attribute that is not there, such as `lsm.emmip` or `result.eff_size`.

Someone who comes from R or SAS will guess names, and will look for a method among the functions.
Each error says what lsmjax calls the thing, and where it lives. All are `AttributeError`s, so
`hasattr`, copying and pickling work as usual.
"""

import importlib
from collections.abc import Collection

from lsmjax.engine.counterparts import find_counterpart
from lsmjax.engine.errors import UnknownAttributeError
from lsmjax.engine.spelling import likely_meanings, same_spelling
from lsmjax.report.table import Summary

# The functions that take a result as their first argument.
_FUNCTIONS_OF_RESULTS = ("lsmeans", "emmeans", "lsmip", "joint_tests", "save")
_COLUMNS_ALWAYS_SHOWN = ("estimate", "se", "df")
_TABLE_COLUMNS = (*_COLUMNS_ALWAYS_SHOWN, "lower", "upper", "statistic", "p_value")
# A grid's own attribute, which R has for means too.
_GRID_ADVICE = "A lsm.ref_grid has .grid. For the labels of these rows, use .summary()."


def missing_from_package(name: str) -> UnknownAttributeError:
    """Return the error for `lsm.name`."""
    problem = f"module 'lsmjax' has no attribute {name!r}"
    if name.startswith("_"):
        return UnknownAttributeError(problem)
    verb, advice = _find_verb(name, [*_function_names(), *_result_attributes()])
    if verb in _function_names():
        advice = f"Use lsm.{verb}."
    elif verb is not None:
        advice = f"It belongs to a result, as in lsm.lsmeans(fit, 'a').{_as_used(verb)}."
    return UnknownAttributeError(f"{problem}. {advice}".strip())


def missing_from_result(name: str) -> UnknownAttributeError:
    """Return the error for `result.name`."""
    problem = f"A result has no attribute {name!r}"
    if name.startswith("_"):
        return UnknownAttributeError(problem)
    return UnknownAttributeError(f"{problem}. {_advice_for_result(name)}")


def missing_from_pair(name: str) -> UnknownAttributeError:
    """Return the error for an attribute of the means and contrasts that "pairwise ~ a" gives."""
    problem = f"This pair of results has no attribute {name!r}"
    if name.startswith("_"):
        return UnknownAttributeError(problem)
    usage = "summary()"
    verb, _ = _find_verb(name, _result_attributes())
    if verb is not None and name != "contrast":
        usage = _as_used(verb)
    elif hasattr(Summary, name):
        usage = f"summary().{name}"
    return UnknownAttributeError(
        f"{problem}. Specs such as 'pairwise ~ a' give the means and their contrasts, so choose "
        f"one: .means.{usage} or .contrasts.{usage}."
    )


def _advice_for_result(name: str) -> str:
    if name == "grid":
        return _GRID_ADVICE
    column = _find_column(name)
    if column is not None:
        arguments = "" if column in _COLUMNS_ALWAYS_SHOWN else "infer=True"
        return f"The numbers are in its table: use .summary({arguments}).{column}."
    is_foreign_verb = find_counterpart("verb", name) is not None
    if hasattr(Summary, name) and not is_foreign_verb:
        return f"Its table is a DataFrame: use .summary().{name}."
    verb, advice = _find_verb(name, [*_result_attributes(), *_function_names()])
    if verb in _result_attributes():
        return f"Use .{_as_used(verb)}."
    if verb in _FUNCTIONS_OF_RESULTS:
        return f"Use the function lsm.{verb}(result, ...)."
    if verb is not None:
        return f"Use the function lsm.{verb}."
    return advice or "For its labels and numbers, use .summary()."


def _find_verb(name: str, verbs: Collection[str]) -> tuple[str | None, str]:
    """Return the one of our `verbs` that a name stands for, or else None and any advice."""
    matches = same_spelling(name, list(verbs))
    if matches:
        return matches[0], ""
    counterpart = find_counterpart("verb", name)
    if counterpart is not None:
        matches = [verb for verb in counterpart.ours if verb in verbs]
        return (matches[0] if matches else None), counterpart.advice
    matches = likely_meanings(name, list(verbs))
    return (matches[0] if len(matches) == 1 else None), ""


def _find_column(name: str) -> str | None:
    """Return the column of numbers that a name stands for, such as "se" for "SE"."""
    columns = same_spelling(name, _TABLE_COLUMNS)
    counterpart = find_counterpart("table column", name)
    if counterpart is not None:
        columns += [column for column in counterpart.ours if column in _TABLE_COLUMNS]
    return columns[0] if columns else None


def _function_names() -> list[str]:
    """Return the package's public names, but for its classes, which users do not call."""
    # The package imports this module, so it is looked up only when an error is made.
    return [name for name in importlib.import_module("lsmjax").__all__ if name.islower()]


def _result_attributes() -> list[str]:
    result_class = importlib.import_module("lsmjax").Result
    return [name for name in vars(result_class) if not name.startswith("_")]


def _as_used(attribute: str) -> str:
    """Write a result's attribute as it is used: with brackets if it is a method."""
    is_method = callable(getattr(importlib.import_module("lsmjax").Result, attribute))
    return f"{attribute}()" if is_method else attribute
