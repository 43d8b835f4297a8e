"""Splitting formula-like text, and reading the names in it. Nothing here evaluates anything."""

import re

# The ways in which a formula may wrap a name: `name`, Q("name"), Q('name') and C(name).
_WRAPPED_NAME = re.compile(r"""`(.*)`|Q\(\s*"(.*)"\s*\)|Q\(\s*'(.*)'\s*\)|C\((.*)\)""", re.DOTALL)


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split text at any of some characters, except within brackets or quotes, and strip the parts.

    An apostrophe outside brackets is part of a name, and opens no quotation.
    """
    parts = []
    part_start = 0
    bracket_depth = 0
    open_quote = ""
    for position, character in enumerate(text):
        if open_quote:
            if character == open_quote:
                open_quote = ""
        elif character == "`" or (bracket_depth and character in "\"'"):
            open_quote = character
        elif character == "(":
            bracket_depth += 1
        elif character == ")":
            bracket_depth = max(0, bracket_depth - 1)
        elif character in separators and not bracket_depth:
            parts.append(text[part_start:position].strip())
            part_start = position + 1
    return [*parts, text[part_start:].strip()]


def unquoted(text: str) -> str:
    """Return the variable's name in `` `name` ``, `Q("name")` or `C(name)`, or else the text."""
    for _ in range(2):  # C(Q("name")) has two layers.
        match = _WRAPPED_NAME.fullmatch(text)
        if match:
            text = next(name for name in match.groups() if name is not None)
    return text
