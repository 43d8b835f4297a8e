"""JAX's backend: not starting it without need, and not using it after a fork.

The *backend* is the part of JAX that compiles and runs code. It starts with the first JAX array or
compilation, but not with a trace, and it has threads of its own. A forked process inherits the
backend without those threads, so whatever waits for them waits for ever, and it cannot be started
again. Such a process therefore works in NumPy, and gets an error where only JAX would do.
"""

import contextlib
import functools
import importlib.util
import inspect
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from lsmjax.engine.errors import LsmjaxError, is_library_frame

_COMPILATION_EVENT = "/jax/core/compile/backend_compile_duration"

# Whether this process was forked from one whose backend had started.
_is_inherited = False
# Part of the key of each compiled function. It is True only where the backend is inherited.
_inherited_key = jax.make_user_context(default_value=False)


def after_fork(action: Callable[[], None]) -> None:
    """Have each forked process call a function as it begins, on systems that can fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def backend_has_started() -> bool:
    """Tell whether the backend has started, or is starting, without starting it.

    JAX has no public way to ask. If a release moves what is read here, the answer is yes.
    """
    bridge: Any = sys.modules.get("jax._src.xla_bridge")
    try:
        return bool(bridge._backends) or bridge._backend_lock.locked()
    except AttributeError:
        return True


def backend_is_inherited() -> bool:
    """Tell whether this process was forked after the backend had started, and so cannot use it."""
    return _is_inherited


def has_accelerator() -> bool:
    """Tell whether JAX's default device is an accelerator that this process can use.

    Asking JAX starts its backend, so it is not asked if it has nothing but a CPU to choose from.
    """
    if _is_inherited:
        return False
    if not backend_has_started():
        is_limited_to_cpu = getattr(jax.config, "jax_platforms", None) == "cpu"
        if is_limited_to_cpu or not _has_device_plugin():
            return False
    return jax.default_backend() != "cpu"


@functools.cache
def _has_device_plugin() -> bool:
    """Tell whether a driver for any accelerator is installed, in the places where JAX looks."""
    from importlib.metadata import entry_points

    return bool(
        importlib.util.find_spec("jax_plugins")
        or importlib.util.find_spec("libtpu")
        or os.environ.get("PJRT_NAMES_AND_LIBRARY_PATHS")
        or entry_points(group="jax_plugins")
    )


def check_backend_is_usable(needed_by: str) -> None:
    """Raise an error, where using the backend would hang because this process inherited it.

    Args:
        needed_by: What needs the backend, as the subject of the error's sentence.
    """
    if _is_inherited:
        raise LsmjaxError(
            f"{needed_by} needs JAX's backend, which would hang in this process: it was forked "
            "after that backend had started. Start the workers with "
            "multiprocessing.get_context('spawn') or 'forkserver', or fork them before JAX is "
            "first used."
        )


def without_inherited_code() -> contextlib.AbstractContextManager[object]:
    """Return a scope in which a forked process finds none of the code that its parent compiled.

    Running that code could hang. JAX sets out to compile it again, which raises an error.
    """
    if _is_inherited:
        return _inherited_key(True)
    return contextlib.nullcontext()


def _refuse_compilation(event: str, value: object, **details: object) -> None:
    """Raise an error if JAX is about to compile for lsmjax. The user's own JAX is left alone."""
    if event != _COMPILATION_EVENT:
        return
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if is_library_frame(frame):
            check_backend_is_usable("This computation")


def _note_fork() -> None:
    global _is_inherited
    if backend_has_started() and not _is_inherited:
        _is_inherited = True
        jax.monitoring.register_scalar_listener(_refuse_compilation)


def _is_worker_without_backend_threads() -> bool:
    """Tell whether this is a worker of `multiprocessing` in which no thread is the backend's.

    That reveals a fork that came before lsmjax was imported. Only Linux lists threads by name, so
    elsewhere the answer is no.
    """
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None:
        return False
    try:
        names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
    except OSError:  # A thread has just ended.
        return False
    return bool(names) and not any(b"XLA" in name for name in names)


def _renew_property_locks() -> None:
    """Replace the lock of each of lsmjax's cached properties, which another thread may have held.

    Python 3.11 gives each one lock for all instances. Later releases have none.
    """
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("lsmjax")]
    members = [member for module in filter(None, modules) for member in vars(module).values()]
    for cls in {member for member in members if isinstance(member, type)}:
        for attribute in vars(cls).values():
            if isinstance(attribute, functools.cached_property):
                vars(attribute)["lock"] = threading.RLock()


if _is_worker_without_backend_threads():
    _note_fork()
after_fork(_note_fork)
if sys.version_info < (3, 12):
    after_fork(_renew_property_locks)
