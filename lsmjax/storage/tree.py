"""Turning an object into a tree of JSON values and a list of arrays, and back.

A node of the tree is one of:

- null, a Boolean, a finite number, a string, or a list of nodes, which stands for itself;
- `{"array": 3}`, which stands for the array at that position in the list;
- `{"tuple": [node, ...]}`, a plain value of one of the kinds in `values.py`, from its contents;
- `{"wald": {"coef": node, ...}}`, an object of lsmjax's, from its record's tag and fields.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsmjax.inference.analysis import Analysis
from lsmjax.inference.without_code import without_code
from lsmjax.storage.record import Record, check_known
from lsmjax.storage.schema import BY_TAG, RETIRED, record_of, restore_record
from lsmjax.storage.values import VALUES
from lsmjax.uncertainty.draws import Draws

# NumPy's codes for the kinds of array that hold plain data: numbers, times and text.
PLAIN_KINDS = "biufcmMSU"
_JSON_TYPES = (type(None), bool, int, str)
# The option `max_entries` counts numbers of this size.
BYTES_AN_ENTRY = 8


class NotDataError(Exception):
    """A value that only code could make again, and so that no file can hold.

    Attributes:
        description: A phrase that names the value, such as "your own function f".
    """

    def __init__(self, description: str) -> None:
        super().__init__(description)
        self.description = description


class Encoder:
    """Turns objects into JSON trees, and gathers the arrays that those trees refer to.

    Attributes:
        arrays: Each distinct array, once. Draws that are still on disk are listed as their `Draws`,
            so that they can be copied a block at a time.
    """

    def __init__(self, evaluates_code: bool = False) -> None:
        """With `evaluates_code`, each result's function is replaced by the numbers it gives."""
        self._evaluates_code = evaluates_code
        self.arrays: list[np.ndarray | Draws] = []
        # By the id of each array's owner: its position in `arrays`, and the owner itself, which is
        # kept so that no other object can get that id.
        self._positions: dict[int, tuple[int, object]] = {}

    def encode(self, value: Any) -> object:
        """Return the JSON tree of a value, or raise `NotDataError` if it holds code."""
        if type(value) in _JSON_TYPES or (type(value) is float and math.isfinite(value)):
            return value
        if type(value) is list:
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in PLAIN_KINDS:
            return self._array_node(value, np.asarray(value))
        record = record_of(value)
        if record is not None:
            return self._record_node(record, value)
        for tag, kind in VALUES.items():
            if isinstance(value, kind.types) and not _would_lose_its_class(value):
                try:
                    return {tag: self.encode(kind.split(value))}
                except TypeError:
                    break
        raise NotDataError(_describe(value))

    def _record_node(self, record: Record, value: object) -> object:
        """Return the node of one of lsmjax's objects: its record's tag, and its encoded fields."""
        if record.code:
            raise NotDataError(record.code)
        if self._evaluates_code and isinstance(value, Analysis):
            value = without_code(value)
        state = record.state(value)
        fields = {}
        if isinstance(value, Draws) and not isinstance(value.source, np.ndarray):
            # The file holds the values of lazy draws, and not the means of reading them.
            fields["source"] = self._array_node(state.pop("source"), value)
        for name, field in state.items():
            fields[name] = self.encode(field)
        return {record.tag: fields}

    def _array_node(self, owner: object, array: np.ndarray | Draws) -> object:
        """Return the node that refers to an array, listing it unless its owner was met before."""
        if id(owner) not in self._positions:
            self._positions[id(owner)] = (len(self.arrays), owner)
            self.arrays.append(array)
        position, _ = self._positions[id(owner)]
        return {"array": position}


def _would_lose_its_class(value: object) -> bool:
    """Tell whether a value would load as a plain number, tuple or array, and print differently."""
    is_structured = isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "V"
    is_named_tuple = isinstance(value, tuple) and type(value) is not tuple
    return is_structured or is_named_tuple or isinstance(value, enum.Enum)


def _describe(value: object) -> str:
    """Return the phrase by which an error names a value that cannot be stored."""
    if callable(value) and hasattr(value, "label"):
        return f"the term {value.label}, which only its formula engine can evaluate"
    if callable(value):
        return f"your own function {getattr(value, '__name__', type(value).__name__)}"
    return f"a value of the class {type(value).__name__} (if it is a label, make it text)"


class Decoder:
    """Makes objects from JSON trees.

    A file may come from anyone. So only the listed kinds of value and the records without code are
    made, and the total size of what is made is limited.
    """

    def __init__(
        self, read_array: Callable[[int], np.ndarray], check_entries: Callable[[int], None]
    ) -> None:
        """Prepare to decode the trees of one file.

        Args:
            read_array: It returns the array at a position in the file's list.
            check_entries: It raises an error if a running count of numbers is too large.
        """
        self._read_array = functools.cache(read_array)
        self._check_entries = check_entries
        self._entry_count = 0

    def decode(self, node: Any) -> object:
        """Return the value that a node stands for."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "array":
            return self._counted(self._read_array(content))
        if tag in VALUES:
            return self._counted(VALUES[tag].join(*map(self.decode, content)))
        holds_only_data = tag in RETIRED or (tag in BY_TAG and not BY_TAG[tag].code)
        check_known(holds_only_data, f"the record {tag!r}")
        return restore_record(tag, {name: self.decode(field) for name, field in content.items()})

    def _counted(self, value: object) -> object:
        """Return a value, once its size has been added to the running count and checked.

        An array counts each time that it is used, since pandas may copy it, or spell out a range.
        """
        if isinstance(value, range):
            self._entry_count += len(value)
        elif isinstance(value, np.ndarray):
            self._entry_count += value.nbytes // BYTES_AN_ENTRY
        else:
            return value
        self._check_entries(self._entry_count)
        return value
