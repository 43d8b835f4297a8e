"""Matching the labels of a user's coefficients to the columns of a design.

patsy, formulaic and R spell the same column differently: `Intercept` or `(Intercept)`, `a[T.x]:b`
or `b:a[T.x]`. Each name is reduced to a key that is the same under all those spellings.
"""

import ast
import contextlib
import functools
import re
from collections.abc import Hashable, Iterable, Sequence

_INTERCEPTS = ("Intercept", "(Intercept)", "intercept", "const", "1")
# Quoted text is one token, so that a colon or a bracket within it means nothing.
_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|.""", re.DOTALL)
_SPLINE_CALL = re.compile(r"(bs|cr|cc)\(")
# patsy's suffixes for polynomial contrasts, and formulaic's.
_POLYNOMIAL_SUFFIXES = {".Linear": "[.L]", ".Quadratic": "[.Q]", ".Cubic": "[.C]"}
# For each factor of an interaction, in sorted order: its expression, such as "C(dose)", and the
# suffix that picks one of its columns, such as "[T.low]". The intercept has no factors.
_ColumnKey = tuple[tuple[str, str], ...]


def match_names(labels: Iterable[Hashable], names: Sequence[str]) -> list[Hashable]:
    """Respell each label as the name of a design's column, where just one column can be meant.

    These may differ: spacing, quotes, the order of an interaction's factors, the numbering of a
    spline's columns, and the spelling of the intercept, of a bool's column and of polynomial
    contrasts. Any other label is returned as it is.

    Args:
        labels: The labels of the user's coefficients.
        names: The names of the design's columns.
    """
    labels = list(labels)
    if set(labels) <= set(names) or not all(isinstance(label, str) for label in labels):
        return labels
    label_keys = [_column_key(label) for label in labels]
    name_keys = [_column_key(name) for name in names]
    # patsy counts a spline's columns from 0, and formulaic mostly from 1.
    splines_to_shift = _splines_counted_from_zero(label_keys) - _splines_counted_from_zero(
        name_keys
    )
    names_by_key: dict[_ColumnKey, list[str]] = {}
    for key, name in zip(name_keys, names, strict=True):
        names_by_key.setdefault(key, []).append(name)
    matched_labels = []
    for label, key in zip(labels, label_keys, strict=True):
        candidates = names_by_key.get(_count_from_one(key, splines_to_shift), [])
        matched_labels.append(candidates[0] if len(candidates) == 1 else label)
    return matched_labels


def _splines_counted_from_zero(keys: list[_ColumnKey]) -> set[str]:
    """Return the expressions of the splines that have a column numbered 0."""
    return {
        expression
        for key in keys
        for expression, suffix in key
        if suffix == "[0]" and _SPLINE_CALL.match(expression)
    }


def _count_from_one(key: _ColumnKey, splines: set[str]) -> _ColumnKey:
    """Add 1 to the column number of each of these splines in a key."""
    factors = []
    for expression, suffix in key:
        if expression in splines:
            suffix = f"[{int(suffix[1:-1]) + 1}]"
        factors.append((expression, suffix))
    return tuple(factors)


@functools.lru_cache(maxsize=4096)
def _column_key(name: str) -> _ColumnKey:
    """Split a column's name at its colons, and each factor into its expression and its suffix."""
    if name in _INTERCEPTS:
        return ()
    factors = []
    expression = suffix = ""
    bracket_depth = 0
    for token in _TOKENS.findall(name):
        if token == ":" and bracket_depth == 0:
            factors.append(_standard_spelling(expression, suffix))
            expression = suffix = ""
            continue
        # patsy writes polynomial contrasts as C(x, Poly).Linear and C(x, Poly)^4.
        starts_polynomial = expression.startswith("C(") and token in ".^"
        starts_suffix = bracket_depth == 0 and (token == "[" or starts_polynomial)
        if suffix or starts_suffix:
            suffix += token
        else:
            expression += token
        if token in "([{":
            bracket_depth += 1
        elif token in ")]}":
            bracket_depth -= 1
    factors.append(_standard_spelling(expression, suffix))
    return tuple(sorted(factors))


def _standard_spelling(expression: str, suffix: str) -> tuple[str, str]:
    """Return one factor's expression and suffix, spelt the same whichever engine wrote them."""
    # A name in backticks must become patsy's Q('name') before Python can parse it.
    expression = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression)
    if "(" in expression:
        with contextlib.suppress(SyntaxError, ValueError):
            expression = ast.unparse(ast.parse(expression.strip(), mode="eval"))
    expression = re.sub(r"\bQ\('([^']*)'\)", r"\1", expression)
    if suffix.startswith("^"):
        return expression, f"[{suffix}]"
    if suffix == "[T.True]":
        # Formulaic takes a bool as a number, in one column that is patsy's level True.
        return expression, ""
    return expression, _POLYNOMIAL_SUFFIXES.get(suffix, suffix)
