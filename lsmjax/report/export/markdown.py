"""A table as Markdown."""

import re
from collections.abc import Sequence

from lsmjax.report.export.text import column_widths, pad_cells
from lsmjax.report.formatting import FormattedTable

# Not every renderer takes a backslash before these, so they are written as HTML entities.
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "~": "&#126;"}
# An underscore between letters or digits never starts emphasis, nor "<.0001" a tag.
_INLINE_MARKUP = re.compile(r"[\\`*\[\]|&>$~]|<(?!\.\d)|(?<![^\W_])_|_(?![^\W_])")
# The start of a list or a heading: any digits of a numbered item, and then the mark to escape.
_BLOCK_MARKUP = re.compile(r"^(\d+(?=[.)](?:\s|$))|(?=[-+#]))(.)")
# The rule under a header needs a colon and two dashes.
_MIN_COLUMN_WIDTH = 3


def to_markdown(table: FormattedTable, caption: str | None) -> str:
    """Write one pipe table, in which a bold row opens each by-group."""
    header = [escape(cell) for cell in table.header]
    body = []
    for heading, rows in table.by_groups:
        if heading:
            empty_cells = [""] * (len(header) - 1)
            body.append([f"**{escape(heading).strip()}**", *empty_cells])
        body += [[escape(cell) for cell in row] for row in rows]

    widths = [max(width, _MIN_COLUMN_WIDTH) for width in column_widths([header, *body])]
    rule = []
    for width, is_numeric in zip(widths, table.is_numeric, strict=True):
        dashes = "-" * (width - 1)
        rule.append(dashes + ":" if is_numeric else ":" + dashes)
    lines = [
        f"| {' | '.join(pad_cells(row, widths, table.is_numeric))} |"
        for row in (header, rule, *body)
    ]
    return add_caption_and_notes("\n".join(lines), caption, table.notes)


def add_caption_and_notes(markup: str, caption: str | None, notes: Sequence[str]) -> str:
    """Put a caption above a Markdown table and the notes below it, each as a paragraph."""
    paragraphs = [_as_paragraph(caption)] if caption else []
    paragraphs.append(markup)
    paragraphs += map(_as_paragraph, notes)
    return "\n\n".join(paragraphs) + "\n"


def escape(text: str) -> str:
    """Escape a line of text, so that Markdown shows it as it stands."""
    return _INLINE_MARKUP.sub(lambda match: _ENTITIES.get(match[0], "\\" + match[0]), text)


def _as_paragraph(text: str) -> str:
    """Escape a line of text, so that it also cannot open a list, a heading or a code block."""
    return _BLOCK_MARKUP.sub(r"\1\\\2", escape(text.strip()))
