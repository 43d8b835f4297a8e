"""Silencing warnings, or overriding another library's global setting, for the calling thread alone.

`warnings.catch_warnings`, and the like in other libraries, change the whole process and then put
back what they found. In between they affect every thread, and two that overlap put back the wrong
state. So lsmjax never changes such state. It puts a *stand-in* in place of the attribute through
which the state is used. The stand-in acts only in the threads that asked for it, hands every other
thread on to the original, and is taken away when the last of those threads has finished.
"""

import contextlib
import contextvars
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lsmjax.engine.backend import after_fork

# What the running thread has asked for, by the owner and the name of an attribute.
_requests: contextvars.ContextVar[Mapping[tuple[object, str], Any]] = contextvars.ContextVar(
    "lsmjax_overrides"
)
_lock = threading.Lock()


@contextlib.contextmanager
def overriding(owner: type, name: str, value: object) -> Iterator[None]:
    """Make a class's attribute read as `value` inside a `with` block, in this thread alone."""
    with _standing_in(owner, name, value, _AttributeStandIn):
        yield


@contextlib.contextmanager
def silenced_warnings(starting_with: str = "") -> Iterator[list[type[Warning]]]:
    """Hold back this thread's warnings inside a `with` block, and yield a list of their categories.

    The warning filters are neither read nor changed. This covers calls of `warnings.warn`, and
    NumPy's floating-point warnings, which are not listed. It misses any other warning from compiled
    code, and those of a module that ran `from warnings import warn` beforehand.

    Args:
        starting_with: If given, only the warnings whose text begins with this are held back.
    """
    categories: list[type[Warning]] = []
    outer_requests = _requests.get({}).get((warnings, "warn"), ())
    requests = ((starting_with, categories), *outer_requests)
    floating_point = np.errstate() if starting_with else np.errstate(all="ignore")
    with _standing_in(warnings, "warn", requests, _WarnStandIn), floating_point:
        yield categories


class _StandIn:
    """What takes an attribute's place for as long as any thread overrides it.

    Attributes:
        key: The attribute's owner and name.
        original: What the attribute held before.
        user_count: How many `with` blocks, in all threads, need the stand-in.
    """

    def __init__(self, owner: object, name: str) -> None:
        self.key = (owner, name)
        self.original = vars(owner)[name]
        self.user_count = 0


class _AttributeStandIn(_StandIn):
    """A descriptor for a class's attribute, which may be a plain value, a method or a property."""

    def __new__(cls, owner: object, name: str) -> "_AttributeStandIn":
        # Only a descriptor that has `__set__` outranks an instance's own attribute.
        has_setter = hasattr(vars(owner)[name], "__set__")
        return object.__new__(_SettableStandIn if has_setter else cls)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        requests = _requests.get({})
        if self.key in requests:
            return requests[self.key]
        if hasattr(self.original, "__get__"):
            return self.original.__get__(instance, owner)
        return self.original


class _SettableStandIn(_AttributeStandIn):
    """The stand-in for a property, to which it passes on every assignment."""

    def __set__(self, instance: object, value: object) -> None:
        self.original.__set__(instance, value)


class _WarnStandIn(_StandIn):
    """The stand-in for `warnings.warn`."""

    def __call__(
        self,
        message: str | Warning,
        category: type[Warning] | None = None,
        stacklevel: int = 1,
        source: object = None,
        **options: Any,
    ) -> None:
        for prefix, categories in _requests.get({}).get(self.key, ()):
            if str(message).startswith(prefix):
                is_instance = isinstance(message, Warning)
                categories.append(type(message) if is_instance else category or UserWarning)
                return
        # The warning must point where it would have, so this frame is stepped over. With prefixes
        # Python goes at least one frame up, and does not count a caller that they match.
        prefixes = options.get("skip_file_prefixes", ())
        level = max(stacklevel, 2 if prefixes else 1)
        if not sys._getframe(1).f_code.co_filename.startswith(prefixes):
            level += 1
        self.original(message, category, level, source, **options)


@contextlib.contextmanager
def _standing_in(owner: object, name: str, request: object, kind: type[_StandIn]) -> Iterator[None]:
    """Keep a stand-in of some kind in an attribute's place, with a request from this thread."""
    with _lock:
        stand_in = vars(owner)[name]
        if not isinstance(stand_in, _StandIn):
            stand_in = kind(owner, name)
            setattr(owner, name, stand_in)
        stand_in.user_count += 1
    token = _requests.set({**_requests.get({}), stand_in.key: request})
    try:
        yield
    finally:
        _requests.reset(token)
        with _lock:
            stand_in.user_count -= 1
            # If the user has set the attribute meanwhile, their value stays.
            if not stand_in.user_count and vars(owner)[name] is stand_in:
                setattr(owner, name, stand_in.original)


def _renew_lock() -> None:
    """Give a forked process a lock of its own, as another thread may have held the parent's."""
    global _lock
    _lock = threading.Lock()


after_fork(_renew_lock)
