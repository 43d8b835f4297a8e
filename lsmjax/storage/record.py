"""How an object becomes a tag and named fields, and how it is made again from them."""

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from lsmjax.engine.errors import LsmjaxError

FORMAT = 1
Fields: TypeAlias = dict[str, Any]
# How an error describes the code in a hand-written model, which no file can hold.
MODEL_FUNCTION = "the function that defines its model"


def check_known(known: bool, what: str) -> None:
    """Refuse what only a later release can read, rather than read some of it."""
    if not known:
        raise LsmjaxError(
            f"This was stored by a newer lsmjax: it has {what}, which this one does not know. "
            "Upgrade lsmjax to open it."
        )


def check_format(version: int) -> None:
    """Refuse a later format."""
    check_known(version <= FORMAT, f"format {version}")


def with_defaults(cls: type, attributes: Mapping[str, object]) -> Fields:
    """The attributes, and the default of each field that the class gained after they were kept."""
    filled = dict(attributes)
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if field.default_factory is not dataclasses.MISSING:
            filled.setdefault(field.name, field.default_factory())
        elif field.default is not dataclasses.MISSING:
            filled.setdefault(field.name, field.default)
    return filled


def attributes_of(value: Any) -> Fields:
    """The attributes of an object or a named tuple."""
    return value._asdict() if hasattr(value, "_asdict") else vars(value)


def assembled(cls: Any, attributes: Fields) -> object:
    """The object with these attributes. No constructor runs, so no number changes."""
    if issubclass(cls, tuple):
        return cls(**attributes)
    value = object.__new__(cls)
    vars(value).update(with_defaults(cls, attributes))
    return value


class Record(NamedTuple):
    """The stored form of one class.

    Attributes:
        tag: Its name in files and pickles, which never changes.
        home: Where the class is defined now, as `module:name`.
        fields: The stored names, which never change. `name=attribute` if the class has another.
        take: From an object to its attributes.
        make: From the class and the attributes to an object.
        subclasses: Whether its subclasses are stored as the class itself.
        code: What it holds that is not data, if anything. Only a pickle can then keep it.
    """

    tag: str
    home: str
    fields: str = ""
    take: Callable[[Any], Fields] = attributes_of
    make: Callable[[Any, Fields], object] = assembled
    subclasses: bool = False
    code: str | None = None

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute behind each stored name."""
        pairs = (field.partition("=") for field in self.fields.split())
        return {name: attribute or name for name, _, attribute in pairs}

    def state(self, value: object) -> Fields:
        """An object's fields, by their stored names."""
        taken = self.take(value)
        return {name: taken[attribute] for name, attribute in self.attributes.items()}

    def restored(self, fields: Mapping[str, object]) -> object:
        """The object that had these fields."""
        attributes, cls = self.attributes, pkgutil.resolve_name(self.home)
        for name in fields:
            check_known(name in attributes, f"the field {name!r} of {self.tag!r}")
        value = self.make(cls, {attributes[name]: field for name, field in fields.items()})
        if self.make is assembled and (lost := {*attributes.values()} - {*attributes_of(value)}):
            raise KeyError(f"{self.tag} lacks {sorted(lost)}")
        return value
