"""A table as HTML."""

from collections.abc import Sequence
from html import escape

from lsmjax.report.formatting import FormattedTable, Row

# Notebooks typeset whatever lies between dollar signs, except under the last two classes.
_TABLE_CLASSES = "dataframe lsmjax tex2jax_ignore mathjax_ignore"


def to_html(table: FormattedTable, caption: str | None) -> str:
    """Write one `<table>`, with a body for each by-group and the notes in its foot."""

    def row_of_cells(row: Row, tag: str, attributes: str = "") -> str:
        cells = []
        for text, is_numeric in zip(row, table.is_numeric, strict=True):
            alignment = "right" if is_numeric else "left"
            cells.append(_cell(text, tag, attributes, alignment))
        return f"<tr>{''.join(cells)}</tr>"

    def spanning_row(text: str, tag: str, attributes: str = "") -> str:
        attributes += f' colspan="{len(table.header)}"'
        return f"<tr>{_cell(text, tag, attributes, 'left')}</tr>"

    lines = [f'<table class="{_TABLE_CLASSES}">']
    if caption:
        lines.append(f"<caption>{escape(caption)}</caption>")
    lines += ["<thead>", row_of_cells(table.header, "th", ' scope="col"'), "</thead>"]
    for heading, rows in table.by_groups:
        lines.append("<tbody>")
        if heading:
            lines.append(spanning_row(heading, "th", ' scope="rowgroup"'))
        lines += [row_of_cells(row, "td") for row in rows]
        lines.append("</tbody>")
    if table.notes:
        lines += ["<tfoot>", *(spanning_row(note, "td") for note in table.notes), "</tfoot>"]
    lines.append("</table>")
    return "\n".join(lines) + "\n"


def add_caption_and_notes(markup: str, caption: str | None, notes: Sequence[str]) -> str:
    """Put a caption above a table that pandas wrote and the notes below it, as paragraphs."""
    lines = [f"<p>{escape(caption)}</p>"] if caption else []
    lines.append(markup)
    lines += [f"<p>{escape(note)}</p>" for note in notes]
    return "\n".join(lines) + "\n"


def _cell(text: str, tag: str, attributes: str, alignment: str) -> str:
    return f'<{tag}{attributes} style="text-align: {alignment}">{escape(text)}</{tag}>'
