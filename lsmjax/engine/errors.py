"""The errors and the warning that lsmjax raises, and the checks that word them."""

import difflib
import functools
import importlib
import inspect
import warnings
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")
Name = TypeVar("Name", bound=str)

_MOST_LISTED = 30
_OWN_FOLDERS = ("lsmjax", "lsmjax_adapters")
# R's keywords whose nearest spelling here means something else: that spelling, and what to use.
_FROM_R = {"transform": ("tran", "regrid="), "joint": ("point", "the method joint_test()")}


class LsmjaxError(ValueError):
    """Input for which lsmjax has no right answer. The message names the cause and the fix.

    Attributes:
        cause: What went wrong, without the advice, for code that catches this error and raises
            another with advice of its own. It is the whole message unless it was given.
    """

    def __init__(self, *args: object, cause: str | None = None) -> None:
        super().__init__(*args)
        self.cause = str(self) if cause is None else cause


class UnsupportedError(LsmjaxError, TypeError):
    """An object or a keyword of a kind that lsmjax does not take."""


class MissingExtraError(LsmjaxError, ImportError):
    """An optional library that is not installed."""


class LsmjaxWarning(UserWarning):
    """A result that is computed as asked, but rests on something doubtful."""


def warn(message: str) -> None:
    """Issue an `LsmjaxWarning` that points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FOLDERS:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, LsmjaxWarning, stacklevel=level)


def first_line(error: BaseException) -> str:
    """Return the first line of another library's error, to quote in a message of ours."""
    return str(error).strip().partition("\n")[0]


def listing(items: Iterable[object]) -> str:
    """Quote items for a message, cutting a long list short."""
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    if len(shown) > _MOST_LISTED:
        shown[_MOST_LISTED:] = [f"and {len(shown) - _MOST_LISTED} more"]
    return ", ".join(shown) or "(none)"


def unknown(
    what: str, given: object, choices: Iterable[object], kind: type[LsmjaxError] = LsmjaxError
) -> LsmjaxError:
    """The error for a misspelt name: it suggests the nearest choice and lists them all."""
    choices = list(choices)
    spelt = {str(choice).lower(): choice for choice in choices}
    wanted = str(given).lower()
    near = [name for name in spelt if wanted and name.startswith(wanted)]
    near = near or difflib.get_close_matches(wanted, spelt, n=1, cutoff=0.5)
    hint = f" Did you mean {listing([spelt[near[0]]])}?" if near else ""
    return kind(f"Unknown {what} {listing([given])}.{hint} Choices: {listing(choices)}.")


def choose(what: str, given: object, choices: Collection[Name]) -> Name:
    """Return `given` if it is one of the choices."""
    if isinstance(given, str) and given in choices:
        return cast(Name, given)
    raise unknown(what, given, choices)


def check_keywords(given: Iterable[str], allowed: Collection[str]) -> None:
    """Refuse the first keyword that is not allowed."""
    for name in given:
        if name in allowed:
            continue
        mistaken, instead = _FROM_R.get(name, (None, ""))
        if mistaken in allowed:
            raise UnsupportedError(f"Unknown keyword {name!r}. For R's {name}=, use {instead}.")
        raise unknown("keyword", name, dict.fromkeys(allowed), UnsupportedError)


@functools.cache
def keyword_names(function: Callable[..., Any]) -> tuple[str, ...]:
    """The parameters of a function that can be given by name."""
    parameters = inspect.signature(function).parameters.values()
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return tuple(p.name for p in parameters if p.kind in named and p.name != "self")


def suggests_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function, so that a misspelt keyword gets a suggestion."""
    allowed = keyword_names(function)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        check_keywords(kwargs, allowed)
        return function(*args, **kwargs)

    return checked


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs {error.name}, which is not installed. Install lsmjax with its "
            f"'{extra}' extra: lsmjax[{extra}]."
        ) from error
