"""Reading `specs` and `by`, such as "pairwise ~ a * b | c". The text is parsed, never evaluated."""

from collections.abc import Collection
from typing import NamedTuple

from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.formulas.splitting import split_outside_brackets, unquoted
from lsmjax.grid.levels import as_list


class Specs(NamedTuple):
    """The three parts of the text "left ~ names | by".

    Attributes:
        left: What stands before the `~`, such as "pairwise". It may be empty, and it is None if
            there is no `~`.
        names: The variables whose means are wanted.
        by: The variables that define the by-groups.
    """

    left: str | None
    names: list[str]
    by: list[str]


def read_specs(specs: object, variables: Collection[str]) -> Specs:
    """Split `specs` into its parts, checking each name against the grid's variables.

    A list, or text that is itself a variable's name, names variables and nothing else.
    """
    if not isinstance(specs, str) or specs in variables:
        return Specs(None, read_names(specs, variables), [])
    *left_sides, right_side = split_outside_brackets(specs, "~")
    names_text, *by_texts = split_outside_brackets(right_side, "|")
    if len(left_sides) > 1 or len(by_texts) > 1 or by_texts == [""]:
        raise LsmjaxError(
            f"Cannot read the specs {specs!r}. Write 'a', 'a * b | c' or 'pairwise ~ a | c', with "
            "at most one ~ and one |; put an unusual name in backticks."
        )
    left = left_sides[0] if left_sides else None
    by = read_names(by_texts[0], variables) if by_texts else []
    return Specs(left, read_names(names_text, variables), by)


def read_grouped_specs(specs: object, by: object, variables: Collection[str]) -> Specs:
    """Read `specs` together with `by=`. Either may give the by-variables, or both if they agree."""
    left, names, by_in_specs = read_specs(specs, variables)
    by_in_keyword = read_names(by, variables)
    if by_in_specs and by is not None and by_in_keyword != by_in_specs:
        raise LsmjaxError(
            f"specs groups by {listing(by_in_specs)} but by= gives {listing(by_in_keyword)}. Use "
            "one of them."
        )
    return Specs(left, names, by_in_specs or by_in_keyword)


def read_plot_roles(specs: object, by: object, variables: Collection[str]) -> list[list[str]]:
    """Read an interaction plot's "trace ~ x | panel", as the list of variables in each role."""
    trace_text, x_names, panel_names = read_specs(specs, variables)
    trace_names = read_names(trace_text, variables)
    panel_names = [*panel_names, *read_names(by, variables)]
    all_names = [*trace_names, *x_names, *panel_names]
    if not x_names or len(set(all_names)) < len(all_names):
        raise LsmjaxError(
            f"Cannot plot {specs!r}. Write 'trace ~ x | panel', with at least one variable for x "
            "and each variable in one place only."
        )
    return [trace_names, x_names, panel_names]


def read_names(names: object, variables: Collection[str]) -> list[str]:
    """Return the distinct variables in a list, or in text such as "a * b".

    Args:
        names: The list or the text. None, "" and "1" name no variable.
        variables: The names that are allowed. Any other is an error.
    """
    if names is None:
        return []
    if isinstance(names, str) and names not in variables:
        if names.strip() in ("", "1"):
            return []
        parts = split_outside_brackets(names, "*+:,")
        names = [part if part in variables else unquoted(part) for part in parts]
    name_list = as_list(names)
    for name in name_list:
        if not isinstance(name, str) or name not in variables:
            raise unknown("variable", name, variables)
    return list(dict.fromkeys(name_list))
