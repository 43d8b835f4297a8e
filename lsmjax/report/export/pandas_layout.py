"""LaTeX, HTML and Markdown that pandas lays out, for a call that has pandas' own keywords.

pandas escapes only some labels, and with some keywords none. So the labels are escaped first, and
pandas is told to leave them alone. Markup that the user supplies through `formatters=` is kept.
"""

import functools
import html
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from lsmjax.report.export import latex, markdown
from lsmjax.report.export.labels import (
    LabelRewrite,
    follow_column_names,
    holds_labels,
    rewrite_labels,
    rewrite_options,
)
from lsmjax.report.formatting import header_text, one_line

# How to escape a label for each of tabulate's formats that is not written as Markdown. `str` leaves
# it to tabulate, which escapes for those formats itself.
_ESCAPE_BY_TABLE_FORMAT: dict[str, Callable[[str], str]] = {
    "html": str,
    "latex": str,
    "latex_booktabs": str,
    "latex_longtable": str,
    "unsafehtml": html.escape,
    "latex_raw": latex.escape,
}


def to_latex(frame: pd.DataFrame, options: Mapping[str, Any]) -> str:
    """Call `DataFrame.to_latex`. With `escape=False`, the names in `header=` may hold markup."""
    escape_label = _label_escaper(latex.escape)
    options = follow_column_names(options, frame, escape_label)
    if options.get("escape") is not False:
        options = rewrite_options(options, ("header",), _as_latex_alias)
    return rewrite_labels(frame, escape_label).to_latex(**options | {"escape": False})


def _as_latex_alias(name: object) -> str:
    # pandas passes each name in `header=` through `str.format`, which would read its braces.
    return latex.escape(one_line(name)).replace("{", "{{").replace("}", "}}")


def to_html(frame: pd.DataFrame, options: Mapping[str, Any]) -> str:
    """Call `DataFrame.to_html`. With `escape=False`, `formatters=` may return markup."""
    # pandas escapes no quotation marks, which would end the address of a link.
    if options.get("escape", True) and not options.get("render_links"):
        return frame.to_html(**options)
    escape_label = _label_escaper(html.escape)
    options = follow_column_names(options, frame, escape_label)
    return rewrite_labels(frame, escape_label).to_html(**options | {"escape": False})


def to_markdown(frame: pd.DataFrame, options: Mapping[str, Any]) -> str:
    """Call `DataFrame.to_markdown`, which passes its keywords on to tabulate."""
    table_format = str(options.get("tablefmt", "pipe"))
    escape_label = _label_escaper(_ESCAPE_BY_TABLE_FORMAT.get(table_format, markdown.escape))
    frame = frame.set_axis(_flattened(frame.index), axis="index")
    frame = frame.set_axis(_flattened(frame.columns), axis="columns")
    options = dict(options)
    if not isinstance(options.get("headers"), str):
        options = rewrite_options(options, ("headers",), escape_label)

    # tabulate would read the label "007" as a number, and write 7.
    columns = [frame.index] if options.get("index", True) else []
    columns += [column for _, column in frame.items()]
    if len(frame):
        options["disable_numparse"] = [
            position for position, column in enumerate(columns) if holds_labels(column)
        ]
    return rewrite_labels(frame, escape_label).to_markdown(**options)


def _flattened(index: pd.Index) -> pd.Index:
    """Join the levels of a MultiIndex, which tabulate would print as Python's tuples."""
    if not isinstance(index, pd.MultiIndex):
        return index
    return pd.Index([header_text(entry) for entry in index])


def _label_escaper(escape: Callable[[str], str]) -> LabelRewrite:
    return functools.partial(_escaped_label, escape=escape)


def _escaped_label(label: object, escape: Callable[[str], str]) -> object:
    """Escape a label. One that needs nothing, such as a date, stays for pandas to format."""
    escaped = escape(one_line(label))
    return label if escaped == str(label) else escaped
