"""Reading a public function's signature once, so that each call can be checked quickly."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The annotations of a flag, as objects and as the text that a quoted annotation leaves.
_FLAG_ANNOTATIONS = (bool, bool | None, "bool", "bool | None")


class Signature(NamedTuple):
    """The parameters of a function, by name. A method's include `self`.

    Attributes:
        positional: Those that may be given by position, in order.
        keywords: Those that may be given by keyword, without `self`.
        required: Those that have no default.
        flags: Those that are annotated `bool` or `bool | None`, each with whether it takes None.
            It does if None is in its annotation, or if its default is False and so means the same.
        takes_any_positional: Whether the function has `*args`.
        takes_any_keyword: Whether it has `**kwargs`.
    """

    positional: tuple[str, ...]
    keywords: tuple[str, ...]
    required: tuple[str, ...]
    flags: dict[str, bool]
    takes_any_positional: bool
    takes_any_keyword: bool


@functools.cache
def read_signature(function: Callable[..., Any]) -> Signature:
    """Sort a function's parameters by how they may be given."""
    positional = []
    keywords = []
    required = []
    flags = {}
    kinds = set()
    for name, parameter in inspect.signature(function).parameters.items():
        kinds.add(parameter.kind)
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            positional.append(name)
        if parameter.kind != parameter.POSITIONAL_ONLY and name != "self":
            keywords.append(name)
        if parameter.default is parameter.empty:
            required.append(name)
        if parameter.annotation in _FLAG_ANNOTATIONS:
            is_optional = parameter.annotation not in (bool, "bool")
            flags[name] = is_optional or parameter.default is False
    return Signature(
        tuple(positional),
        tuple(keywords),
        tuple(required),
        flags,
        takes_any_positional=inspect.Parameter.VAR_POSITIONAL in kinds,
        takes_any_keyword=inspect.Parameter.VAR_KEYWORD in kinds,
    )


def as_flag(value: Any) -> bool | None:
    """Return the truth of a Boolean of Python, NumPy or JAX, or of 0 or 1. Else return None."""
    is_scalar_array = getattr(value, "shape", None) == () and hasattr(value, "item")
    if is_scalar_array:
        value = value.item()
    if isinstance(value, numbers.Real | np.bool_) and value in (0, 1):
        return bool(value)
    return None
