"""An object as a tree of JSON values and a list of arrays, and back."""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsmjax.storage.record import check_known
from lsmjax.storage.schema import BY_TAG, RETIRED, record_of, restore_record
from lsmjax.storage.values import VALUES
from lsmjax.uncertainty.draws import Draws

# NumPy's kinds of plain data: numbers, times and text.
PLAIN_KINDS = "biufcmMSU"
_AS_THEY_ARE = (type(None), bool, int, str)


class NotDataError(Exception):
    """Something that only code could make again. The message names it."""


class Encoder:
    """Gathers the arrays of the trees that it makes, each once. Lazy draws are not read yet."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray | Draws] = []
        self._seen: dict[int, tuple[int, object]] = {}

    def tree(self, value: Any) -> object:
        """The value as JSON."""
        if type(value) in _AS_THEY_ARE or (type(value) is float and math.isfinite(value)):
            return value
        if type(value) is list:
            return [self.tree(item) for item in value]
        if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in PLAIN_KINDS:
            return self._array(value, np.asarray(value))
        if (record := record_of(value)) is not None:
            if record.code:
                raise NotDataError(record.code)
            state, done = record.state(value), {}
            if isinstance(value, Draws) and not isinstance(value.source, np.ndarray):
                done["source"] = self._array(state.pop("source"), value)
            return {record.tag: done | {name: self.tree(field) for name, field in state.items()}}
        for tag, kind in VALUES.items():
            if isinstance(value, kind.types) and not _is_users_class(value):
                try:
                    return {tag: self.tree(kind.split(value))}
                except TypeError:
                    break
        raise NotDataError(_described(value))

    def _array(self, owner: object, array: np.ndarray | Draws) -> object:
        # The owner is kept, lest another object get its id.
        if id(owner) not in self._seen:
            self._seen[id(owner)] = len(self.arrays), owner
            self.arrays.append(array)
        return {"array": self._seen[id(owner)][0]}


def _is_users_class(value: object) -> bool:
    """Whether it would come back as a plain number, tuple or array, which prints otherwise."""
    structured = isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "V"
    named = isinstance(value, tuple) and type(value) is not tuple
    return structured or named or isinstance(value, enum.Enum)


def _described(value: object) -> str:
    if callable(value) and hasattr(value, "label"):
        return f"the term {value.label}, which only its formula engine can evaluate"
    if callable(value):
        return f"your own function {getattr(value, '__name__', type(value).__name__)}"
    return f"a value of the class {type(value).__name__} (if it is a label, make it text)"


class Decoder:
    """Makes values from trees: only those that the two tables list, and only so many entries."""

    def __init__(self, array: Callable[[int], np.ndarray], check: Callable[[int], None]) -> None:
        self._array, self._check, self._entries = functools.cache(array), check, 0

    def value(self, tree: Any) -> object:
        """The value of a tree."""
        if isinstance(tree, list):
            return [self.value(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        ((tag, content),) = tree.items()
        if tag == "array":
            return self._counted(self._array(content))
        if tag in VALUES:
            return self._counted(VALUES[tag].join(*map(self.value, content)))
        check_known(
            tag in RETIRED or (tag in BY_TAG and not BY_TAG[tag].code), f"the record {tag!r}"
        )
        return restore_record(tag, {name: self.value(field) for name, field in content.items()})

    def _counted(self, value: object) -> object:
        # pandas may copy a shared array, or spell out a range, wherever it is used.
        if isinstance(value, np.ndarray | range):
            self._entries += len(value) if isinstance(value, range) else value.nbytes // 8
            self._check(self._entries)
        return value
