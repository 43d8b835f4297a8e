"""Sending an export to where the user asked: a path, an open file, or back to the caller."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import IO, Any, TypeAlias

import pandas as pd

from lsmjax.engine.errors import UnsupportedError
from lsmjax.engine.files import safe_destination

# Where an export goes: a path, an open text file, or None to return the text.
Target: TypeAlias = str | os.PathLike[str] | IO[str] | None


def write_or_return(
    content: str, buf: Target, mode: str | None = None, encoding: str | None = None
) -> str | None:
    """Write text to an open file, or to a path, by default anew and as UTF-8. Else return it."""
    if buf is None:
        return content
    if isinstance(buf, str | os.PathLike):
        mode = mode or "w"
        with (
            safe_destination(buf, mode) as destination,
            open(destination, mode, encoding=encoding or "utf-8") as file,
        ):
            file.write(content)
    elif hasattr(buf, "write"):
        buf.write(content)
    else:
        raise UnsupportedError(f"buf must be a path or an open text file, not {buf!r}.")
    return None


def with_safe_destination(pandas_method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap one of pandas' writers, so that a failure leaves the file that was there whole."""
    signature = inspect.signature(pandas_method)
    # The path follows `self`, under a name that differs from writer to writer.
    path_keyword = list(signature.parameters)[1]

    @functools.wraps(pandas_method)
    def write(table: pd.DataFrame, *args: Any, **options: Any) -> Any:
        if options.get("partition_cols"):
            # Parquet then adds files to a folder, and replaces none.
            return pandas_method(table, *args, **options)
        target = args[0] if args else options.pop(path_keyword, None)
        with safe_destination(target, options.get("mode", "w")) as destination:
            return pandas_method(table, destination, *args[1:], **options)

    return write
