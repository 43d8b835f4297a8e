"""Matching coefficients' labels to a design's columns across the engines' spellings."""

import ast
import contextlib
import functools
import re
from collections.abc import Hashable, Iterable, Sequence

_INTERCEPTS = ("Intercept", "(Intercept)", "intercept", "const", "1")
_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|.""", re.DOTALL)
_SPLINE = re.compile(r"(bs|cr|cc)\(")
_POLYNOMIALS = {".Linear": "[.L]", ".Quadratic": "[.Q]", ".Cubic": "[.C]"}
# The expression and the level of each factor of a column.
_Key = tuple[tuple[str, str], ...]


def match_names(labels: Iterable[Hashable], names: Sequence[str]) -> list[Hashable]:
    """Respell labels as the design's column names, where just one column can be meant.

    These may differ: spacing, quotes, the order of an interaction's factors, the numbering of a
    spline's columns, and the spelling of the intercept, of a bool's column and of polynomial
    contrasts. Any other label is returned as it is.
    """
    labels = list(labels)
    if set(labels) <= set(names) or not all(isinstance(label, str) for label in labels):
        return labels
    given, wanted = [_key(label) for label in labels], [_key(name) for name in names]
    # patsy counts a spline's columns from 0, and formulaic mostly from 1.
    shifted = _from_zero(given) - _from_zero(wanted)
    meant: dict[_Key, list[str]] = {}
    for key, name in zip(wanted, names, strict=True):
        meant.setdefault(key, []).append(name)
    matched = []
    for label, key in zip(labels, given, strict=True):
        moved = ((c, f"[{int(level[1:-1]) + 1}]" if c in shifted else level) for c, level in key)
        found = meant.get(tuple(moved), [])
        matched.append(found[0] if len(found) == 1 else label)
    return matched


def _from_zero(keys: list[_Key]) -> set[str]:
    return {code for key in keys for code, level in key if level == "[0]" and _SPLINE.match(code)}


@functools.lru_cache(maxsize=4096)
def _key(name: str) -> _Key:
    if name in _INTERCEPTS:
        return ()
    factors, depth = [["", ""]], 0
    for token in _TOKENS.findall(name):
        if token == ":" and depth == 0:
            factors.append(["", ""])
            continue
        code, level = factors[-1]
        follows_call = code.startswith("C(") and token in ".^"
        factors[-1][bool(level) or (depth == 0 and (token == "[" or follows_call))] += token
        depth += (token in "([{") - (token in ")]}")
    return tuple(sorted(_factor_key(code, level) for code, level in factors))


def _factor_key(code: str, level: str) -> tuple[str, str]:
    code = re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", code)
    if "(" in code:
        with contextlib.suppress(SyntaxError, ValueError):
            code = ast.unparse(ast.parse(code.strip(), mode="eval"))
    level = f"[{level}]" if level.startswith("^") else _POLYNOMIALS.get(level, level)
    # Formulaic takes a bool as a number, in one column that is patsy's level True.
    return re.sub(r"\bQ\('([^']*)'\)", r"\1", code), "" if level == "[T.True]" else level
