"""A table in a workbook. Its text stays text, where a writer would take `=1+1` for a formula."""

import contextlib
import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, import_extra
from lsmjax.engine.files import safe_destination
from lsmjax.report.export.labels import follow_column_names, rewrite_labels, rewrite_options
from lsmjax.report.formatting import one_line

# The keywords of `DataFrame.to_excel` that belong to the `ExcelWriter`.
_WRITER_KEYWORDS = ("engine", "engine_kwargs", "storage_options")
# Those that pandas passes on, under the same name, to the formatter that places the cells.
_FORMATTER_KEYWORDS = ("header", "index", "index_label", "na_rep", "inf_rep", "merge_cells")
# Those that supply text for cells.
_TEXT_KEYWORDS = ("header", "index_label", "na_rep", "inf_rep")
_MAX_CELL_LENGTH = 32_767


def to_excel(
    frame: pd.DataFrame,
    notes: Sequence[str],
    target: Any,
    sheet_name: str,
    options: Mapping[str, Any],
) -> None:
    """Write a frame to a sheet as pandas does, mark its text as text, and put the notes below.

    Args:
        frame: The table.
        notes: The sentences that go below it.
        target: A path, an open binary file or a `pandas.ExcelWriter`.
        sheet_name: The name of the sheet.
        options: Keywords of `DataFrame.to_excel`.
    """
    options = follow_column_names(options, frame, _storable)
    options = rewrite_options(options, _TEXT_KEYWORDS, _storable)
    frame = rewrite_labels(frame, _storable)
    layout = {name: value for name, value in options.items() if name not in _WRITER_KEYWORDS}
    first_row = layout.get("startrow", 0)
    first_column = layout.get("startcol", 0)
    with _open_writer(target, options) as writer:
        earlier_sheets = set(writer.sheets)
        frame.to_excel(writer, sheet_name=sheet_name, **layout)
        # Under `if_sheet_exists="new"`, the writer chooses another name for the sheet.
        (written_name,) = set(writer.sheets) - earlier_sheets or {sheet_name}
        for row, column, text in _text_cells(frame, notes, layout):
            _write_text(writer, written_name, first_row + row, first_column + column, text)


def _text_cells(
    frame: pd.DataFrame, notes: Sequence[str], layout: Mapping[str, Any]
) -> list[tuple[int, int, str]]:
    """List the row, column and text of each cell that holds text, and then of each note."""
    from pandas.io.formats.excel import ExcelFormatter

    keywords = {name: value for name, value in layout.items() if name in _FORMATTER_KEYWORDS}
    keywords.setdefault("merge_cells", True)
    formatter = ExcelFormatter(frame, cols=layout.get("columns"), **keywords)
    cells = list(formatter.get_formatted_cells())
    texts = [
        (cell.row, cell.col, cell.val) for cell in cells if isinstance(cell.val, str) and cell.val
    ]
    # One empty row parts the notes from the table.
    first_note_row = max((cell.row + 2 for cell in cells), default=0)
    for row, note in enumerate(notes, start=first_note_row):
        texts.append((row, 0, one_line(note)))
    return texts


@contextlib.contextmanager
def _open_writer(target: Any, options: Mapping[str, Any]) -> Iterator[Any]:
    """Yield an `ExcelWriter` for the target. One that the user opened is left open."""
    if isinstance(target, pd.ExcelWriter):
        _check_engine(target.engine)
        yield target
        return
    keywords = {name: options[name] for name in _WRITER_KEYWORDS if options.get(name) is not None}
    _check_engine(keywords.setdefault("engine", "openpyxl"))
    with safe_destination(target) as destination:
        writer = pd.ExcelWriter(destination, **keywords)
        try:
            yield writer
        except BaseException:
            # Closing a workbook that has no sheet yet fails too, which would hide the true cause.
            with contextlib.suppress(Exception):
                writer.close()
            raise
        writer.close()


def _check_engine(engine: str) -> None:
    if engine not in ("openpyxl", "xlsxwriter"):
        raise UnsupportedError(
            f"The {engine} engine cannot keep labels as text. Use openpyxl or xlsxwriter."
        )
    if engine == "openpyxl":
        import_extra("openpyxl", "excel")


def _write_text(writer: Any, sheet_name: str, row: int, column: int, text: str) -> None:
    """Overwrite a cell, counted from 0, with text that a spreadsheet will not evaluate."""
    sheet = writer.sheets[sheet_name]
    if writer.engine == "xlsxwriter":
        sheet.write_string(row, column, text)
        return
    cell = sheet.cell(row + 1, column + 1, text)
    cell.data_type = "s"
    # The prefix keeps it text when someone edits the cell.
    cell.quotePrefix = text.startswith(("=", "+", "-", "@"))


def _storable(label: object) -> object:
    """Return a label as one line of text, unless it is a time that a workbook can hold."""
    is_time = isinstance(label, datetime.date | datetime.time | datetime.timedelta)
    if is_time and getattr(label, "tzinfo", None) is None:
        return label
    text = one_line(label)
    if len(text) > _MAX_CELL_LENGTH:
        raise LsmjaxError(
            f"The label {text[:30]!r}... has {len(text):,} characters, and a workbook's cell holds "
            f"{_MAX_CELL_LENGTH:,}. Shorten it, or use to_csv."
        )
    return text
