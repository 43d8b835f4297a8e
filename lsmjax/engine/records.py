"""Frozen records that every verb copies with a field or two changed."""

from typing import Any, ClassVar, Self


class Record:
    """A frozen dataclass that neither checks its fields nor caches anything made from them."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def changed(self, **changes: Any) -> Self:
        """A copy with other fields. `dataclasses.replace` would take a tenth of a small table."""
        assert changes.keys() <= self.__dataclass_fields__.keys()
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy
