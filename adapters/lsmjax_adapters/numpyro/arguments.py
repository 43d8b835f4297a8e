"""A NumPyro model's arguments, kept by name however they were passed.

An argument that fills `*args` has no name of its own, so it is named by position: `*2`, `*3`, ...
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

ModelFunction: TypeAlias = Callable[..., Any]

_VARIADIC_KINDS = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def unwrap_handlers(model: ModelFunction) -> ModelFunction:
    """Return the function inside any handlers, such as `reparam`, which pass its arguments on."""
    while hasattr(model, "process_message") and getattr(model, "fn", None) is not None:
        model = model.fn  # type: ignore[attr-defined]
    return model


def named_parameters(model: ModelFunction) -> dict[str, inspect.Parameter]:
    """Return the parameters in a model's signature, apart from `*args` and `**kwargs`."""
    parameters = inspect.signature(unwrap_handlers(model)).parameters
    return {
        name: parameter
        for name, parameter in parameters.items()
        if parameter.kind not in _VARIADIC_KINDS
    }


def is_variadic(model: ModelFunction) -> bool:
    """Return whether a model takes `*args` or `**kwargs`."""
    parameters = inspect.signature(unwrap_handlers(model)).parameters
    return any(parameter.kind in _VARIADIC_KINDS for parameter in parameters.values())


def arguments_by_name(
    model: ModelFunction, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the arguments of the call `model(*args, **kwargs)` as one dict."""
    names = [
        name
        for name, parameter in named_parameters(model).items()
        if parameter.kind != inspect.Parameter.KEYWORD_ONLY
    ]
    names += [f"*{position}" for position in range(len(names), len(args))]
    return {**dict(zip(names, args, strict=False)), **kwargs}


def bind_arguments(model: ModelFunction, arguments: Mapping[str, Any]) -> Callable[[], Any]:
    """Return the model ready to run with these arguments, and None for any other that it needs."""
    parameters = named_parameters(model)
    required = [name for name in parameters if parameters[name].default is inspect.Parameter.empty]
    kwargs = dict.fromkeys(required) | dict(arguments)

    star_names = [name for name in kwargs if name.startswith("*")]
    positional_kinds: list[Any] = [inspect.Parameter.POSITIONAL_ONLY]
    if star_names:
        # Whatever comes before `*args` must be passed by position too.
        positional_kinds.append(inspect.Parameter.POSITIONAL_OR_KEYWORD)
    leading_names = [
        name
        for name, parameter in parameters.items()
        if parameter.kind in positional_kinds and name in kwargs
    ]
    args = [kwargs.pop(name) for name in (*leading_names, *star_names)]
    return functools.partial(model, *args, **kwargs)
