"""The errors and the warning that lsmjax raises, and the checks that word common messages."""

import difflib
import functools
import importlib
import inspect
import warnings
from collections.abc import Callable, Collection, Iterable
from types import FrameType, ModuleType
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")
Name = TypeVar("Name", bound=str)

# A message lists at most this many items, so that it stays readable.
_MAX_LISTED_ITEMS = 30
# A warning points past the frames of these packages.
_LIBRARY_PACKAGES = ("lsmjax", "lsmjax_adapters")
# R's keywords whose nearest spelling here means something else, so that suggesting it would
# mislead. Each has that spelling, and what to use instead.
_MISLEADING_R_KEYWORDS = {
    "transform": ("tran", "regrid="),
    "joint": ("point", "the method joint_test()"),
}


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
    """Issue an `LsmjaxWarning` that points at the user's own line, however deep the call is."""
    stack_level = 1
    frame = inspect.currentframe()
    while frame and _is_library_frame(frame):
        stack_level += 1
        frame = frame.f_back
    warnings.warn(message, LsmjaxWarning, stacklevel=stack_level)


def _is_library_frame(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in _LIBRARY_PACKAGES


def first_line(error: BaseException) -> str:
    """Return the first line of another library's error, to quote in a message of ours."""
    return str(error).strip().partition("\n")[0]


def listing(items: Iterable[object]) -> str:
    """Join items with commas for a message, quoting strings and cutting a long list short.

    Examples:
        >>> listing(["soy", 12])
        "'soy', 12"
    """
    texts = [_quote_if_text(item) for item in items]
    if len(texts) > _MAX_LISTED_ITEMS:
        omitted_count = len(texts) - _MAX_LISTED_ITEMS
        texts[_MAX_LISTED_ITEMS:] = [f"and {omitted_count} more"]
    return ", ".join(texts) or "(none)"


def _quote_if_text(item: object) -> str:
    if isinstance(item, str):
        return repr(item)
    return str(item)


def unknown(
    what: str, given: object, choices: Iterable[object], kind: type[LsmjaxError] = LsmjaxError
) -> LsmjaxError:
    """Return the error to raise for a misspelt name. It suggests the nearest choice, and lists all.

    Args:
        what: The sort of thing that was named, such as "variable".
        given: The name that the user wrote.
        choices: The valid names.
        kind: The class of the error.

    Examples:
        >>> print(unknown("level", "soya", ["fish", "soy"]))
        Unknown level 'soya'. Did you mean 'soy'? Choices: 'fish', 'soy'.
    """
    choices = list(choices)
    hint = _suggest_nearest(given, choices)
    cause = f"Unknown {what} {listing([given])}"
    return kind(f"{cause}.{hint} Choices: {listing(choices)}.", cause=cause)


def _suggest_nearest(name: object, choices: list[object]) -> str:
    """Return a sentence that suggests the choice which `name` starts or resembles, or else ""."""
    choice_by_spelling = {str(choice).lower(): choice for choice in choices}
    typed = str(name).lower()
    matches = [spelling for spelling in choice_by_spelling if typed and spelling.startswith(typed)]
    if not matches:
        matches = difflib.get_close_matches(typed, choice_by_spelling, n=1, cutoff=0.5)
    if not matches:
        return ""
    return f" Did you mean {listing([choice_by_spelling[matches[0]]])}?"


def choose(what: str, given: object, choices: Collection[Name]) -> Name:
    """Check that a user's string is one of the choices, and return it.

    Args:
        what: The sort of thing that is chosen, such as "df method", for the error's message.
        given: What the user wrote.
        choices: The valid strings.

    Raises:
        LsmjaxError: If it is none of them. The message suggests the nearest, and lists them all.
    """
    if isinstance(given, str) and given in choices:
        return cast(Name, given)
    raise unknown(what, given, choices)


def check_keywords(keywords: Iterable[str], allowed: Collection[str]) -> None:
    """Raise an `UnsupportedError`, with a suggestion, for the first keyword that is not allowed."""
    for name in keywords:
        if name in allowed:
            continue
        if name in _MISLEADING_R_KEYWORDS:
            lookalike, instead = _MISLEADING_R_KEYWORDS[name]
            if lookalike in allowed:
                raise UnsupportedError(f"Unknown keyword {name!r}. For R's {name}=, use {instead}.")
        raise unknown("keyword", name, dict.fromkeys(allowed), UnsupportedError)


@functools.cache
def keyword_names(function: Callable[..., Any]) -> tuple[str, ...]:
    """Return the names of the parameters that a function takes by keyword, without `self`."""
    keyword_kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return tuple(
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind in keyword_kinds and name != "self"
    )


def suggests_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function, so that the error for a misspelt keyword suggests the nearest."""
    allowed = keyword_names(function)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        check_keywords(kwargs, allowed)
        return function(*args, **kwargs)

    return checked


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or raise an error that says how to install it.

    Args:
        module: The name to import, such as "matplotlib.pyplot".
        extra: The extra of lsmjax that installs it.
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs {error.name}, which is not installed. Install lsmjax with its "
            f"'{extra}' extra: lsmjax[{extra}]."
        ) from error
