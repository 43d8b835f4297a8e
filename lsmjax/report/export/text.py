"""A table as plain text, as it prints in a terminal."""

import unicodedata
from collections.abc import Sequence

from lsmjax.report.formatting import FormattedTable, Row

# Unicode's categories of combining marks and of format characters, which take no room.
_ZERO_WIDTH_CATEGORIES = ("Mn", "Me", "Cf")


def to_text(table: FormattedTable) -> str:
    """Write a paragraph for each by-group, all with the same column widths, and then the notes."""
    all_rows = [row for by_group in table.by_groups for row in by_group.rows]
    widths = column_widths([table.header, *all_rows])

    def format_line(row: Row) -> str:
        cells = pad_cells(row, widths, table.is_numeric)
        return (" " + "  ".join(cells)).rstrip()

    header = format_line(table.header)
    paragraphs = []
    for heading, rows in table.by_groups:
        lines = [f"{heading}:"] if heading else []
        lines.append(header)
        lines += map(format_line, rows)
        paragraphs.append("\n".join(lines))
    if table.notes:
        paragraphs.append("\n".join(table.notes))
    return "\n\n".join(paragraphs)


def column_widths(rows: Sequence[Row]) -> list[int]:
    """Return the width of each column's widest cell, in a fixed-width font."""
    return [max(map(_display_width, column)) for column in zip(*rows, strict=True)]


def pad_cells(row: Row, widths: Sequence[int], is_numeric: Sequence[bool]) -> list[str]:
    """Pad a row's cells to their columns' widths: numbers to the right, and labels to the left."""
    padded = []
    for cell, width, aligns_right in zip(row, widths, is_numeric, strict=True):
        padding = " " * (width - _display_width(cell))
        padded.append(padding + cell if aligns_right else cell + padding)
    return padded


def _display_width(text: str) -> int:
    """Count the terminal cells of a text: two for an East Asian character, none for an accent."""
    if text.isascii():
        return len(text)
    width = 0
    for character in text:
        if unicodedata.category(character) not in _ZERO_WIDTH_CATEGORIES:
            is_wide = unicodedata.east_asian_width(character) in ("W", "F")
            width += 2 if is_wide else 1
    return width
