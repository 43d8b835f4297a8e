"""Cheap modified copies of frozen dataclasses, which every operation on a result makes."""

from typing import Any, ClassVar, Self


class Replaceable:
    """A base for frozen dataclasses that are often copied with a field or two changed.

    A copy skips `__init__` and takes over every attribute. So a subclass must neither check its
    fields nor cache anything made from them.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which the named fields have new values.

        `dataclasses.replace` does the same, but would take a tenth of the time of a small table.
        """
        assert changes.keys() <= self.__dataclass_fields__.keys()
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy
