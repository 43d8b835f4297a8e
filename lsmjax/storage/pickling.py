"""Making the stored classes pickle as records, and the old names in pickles resolve.

Most adapters are imported on first use, so each module is fitted out as it is imported.
"""

import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from lsmjax.storage import format0
from lsmjax.storage.old_names import MOVED
from lsmjax.storage.record import FORMAT, Fields, Record, check_format, with_defaults
from lsmjax.storage.schema import RECORDS, record_of, restore_record

_BY_MODULE: dict[str, list[Record]] = {module: [] for module in MOVED}
for _record in RECORDS:
    _BY_MODULE.setdefault(_record.home.partition(":")[0], []).append(_record)


def restore(version: int, tag: str, fields: Mapping[str, object]) -> object:
    """Make one object of a pickle from its versioned state. `pickle.load` calls this.

    Args:
        version: The format in which it was stored.
        tag: What kind of object it is.
        fields: Its contents, by name.
    """
    check_format(version)
    return restore_record(tag, dict(fields))


# The one name that a pickle holds.
restore.__module__ = "lsmjax"


def _reduce(value: object, protocol: int) -> str | tuple[Any, ...]:
    record = record_of(value)
    if record is None:  # Someone else's subclass.
        return object.__reduce_ex__(value, protocol)
    return restore, (FORMAT, record.tag, record.state(value))


def _old_state_setter(record: Record, cls: Any) -> Callable[[Any, Fields], None]:
    if record.tag == "table":
        own = cls.__setstate__
        return lambda table, state: own(table, format0.table_state(state))
    return lambda value, state: vars(value).update(
        with_defaults(cls, format0.renamed(record, state))
    )


def _fit_out(module: ModuleType) -> None:
    for record in _BY_MODULE[module.__name__]:
        cls = getattr(module, record.home.partition(":")[2])
        cls.__reduce_ex__, cls.__setstate__ = _reduce, _old_state_setter(record, cls)

    def moved(name: str) -> object:
        if name not in MOVED[module.__name__]:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(MOVED[module.__name__][name])

    if module.__name__ in MOVED:
        vars(module)["__getattr__"] = moved


class _Importer:
    """Imports a listed module as usual, or an empty one if it is gone, and then fits it out."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _BY_MODULE:
            return None
        others = (f for f in sys.meta_path if type(f).__module__ != __name__)
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        spec = spec or ModuleSpec(name, None, is_package=True)
        spec.loader_state, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        if (usual := module.__spec__.loader_state) is not None:
            module.__loader__ = module.__spec__.loader = usual
            usual.exec_module(module)
        _fit_out(module)


def install() -> None:
    """Fit out the modules that are imported already, and the others when they are."""
    sys.meta_path.insert(0, _Importer())
    for name in _BY_MODULE.keys() & sys.modules.keys():
        _fit_out(sys.modules[name])
