"""How an object becomes a tag and named fields, and how it is made again from them.

A `Record` describes the stored form of one class. Its tag and its stored field names never change,
so the class and its attributes can be moved and renamed without breaking users' files.
"""

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from lsmjax.engine.errors import LsmjaxError

# The version of the format that this release writes.
FORMAT = 1
# An object's contents by name.
Fields: TypeAlias = dict[str, Any]
# How an error describes the code in a hand-written model, which no file can hold.
MODEL_FUNCTION = "the function that defines its model"


def check_known(is_known: bool, what: str) -> None:
    """Refuse to open something that only a later release knows, rather than read part of it.

    Args:
        is_known: Whether this release knows it.
        what: What the error calls it, such as "the record 'wald'".
    """
    if not is_known:
        raise LsmjaxError(
            f"This was stored by a newer lsmjax: it has {what}, which this one does not know. "
            "Upgrade lsmjax to open it."
        )


def check_format(version: int) -> None:
    """Refuse a file or a pickle whose format is later than this release's."""
    check_known(version <= FORMAT, f"format {version}")


def with_defaults(cls: type, attributes: Mapping[str, object]) -> Fields:
    """Return an object's stored attributes, plus the default of each field that they lack."""
    filled = dict(attributes)
    if not dataclasses.is_dataclass(cls):
        return filled
    for field in dataclasses.fields(cls):
        if field.default_factory is not dataclasses.MISSING:
            filled.setdefault(field.name, field.default_factory())
        elif field.default is not dataclasses.MISSING:
            filled.setdefault(field.name, field.default)
    return filled


def attributes_of(value: Any) -> Fields:
    """Return the attributes of an object, or the fields of a named tuple."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    return vars(value)


def assemble(cls: Any, attributes: Fields) -> object:
    """Make an object that has these attributes. No constructor runs, so no number changes."""
    if issubclass(cls, tuple):
        return cls(**attributes)
    value = object.__new__(cls)
    vars(value).update(with_defaults(cls, attributes))
    return value


class Record(NamedTuple):
    """The stored form of one class.

    Attributes:
        tag: The class's name in files and pickles, which never changes.
        home: Where the class is defined now, as `module:name`.
        fields: The stored names, which never change, with spaces between them. One whose attribute
            has another name is written `stored=attribute`.
        take: The function that gets an object's attributes, for storing.
        make: The function that makes an object from its class and those attributes.
        subclasses: Whether objects of the class's subclasses are stored under this record too.
        code: If the class holds code and not just data, how an error describes that code. Only a
            pickle can then keep it.
    """

    tag: str
    home: str
    fields: str = ""
    take: Callable[[Any], Fields] = attributes_of
    make: Callable[[Any, Fields], object] = assemble
    subclasses: bool = False
    code: str | None = None

    @property
    def attributes(self) -> dict[str, str]:
        """The present name of the attribute behind each stored name."""
        attributes = {}
        for field in self.fields.split():
            stored_name, _, attribute = field.partition("=")
            attributes[stored_name] = attribute or stored_name
        return attributes

    def state(self, value: object) -> Fields:
        """Return an object's contents under their stored names."""
        contents = self.take(value)
        return {name: contents[attribute] for name, attribute in self.attributes.items()}

    def restore(self, fields: Mapping[str, object]) -> object:
        """Make an object again from its contents, which are under their stored names."""
        attributes = self.attributes
        for name in fields:
            check_known(name in attributes, f"the field {name!r} of {self.tag!r}")
        contents = {attributes[name]: field for name, field in fields.items()}
        value = self.make(pkgutil.resolve_name(self.home), contents)
        if self.make is assemble:
            # No constructor ran, so nothing else would notice a field that has no default.
            missing = set(attributes.values()) - set(attributes_of(value))
            if missing:
                raise KeyError(f"{self.tag} lacks {sorted(missing)}")
        return value
