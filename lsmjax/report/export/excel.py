"""A table in a workbook. Its text stays text, where a writer would take `=1+1` for a formula."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from lsmjax.engine.errors import UnsupportedError, import_extra
from lsmjax.report.formatting import one_line

# The keywords of `DataFrame.to_excel` that belong to the `ExcelWriter`.
_WRITER_KEYWORDS = ("engine", "engine_kwargs", "storage_options")
# Those that pandas passes on, under the same name, to the formatter that places the cells.
_FORMATTER_KEYWORDS = ("header", "index", "index_label", "na_rep", "inf_rep", "merge_cells")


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
    frame = _with_storable_labels(frame)
    layout = {name: value for name, value in options.items() if name not in _WRITER_KEYWORDS}
    first_row = layout.get("startrow", 0)
    first_column = layout.get("startcol", 0)
    with _open_writer(target, options) as writer:
        frame.to_excel(writer, sheet_name=sheet_name, **layout)
        for row, column, text in _text_cells(frame, notes, layout):
            _write_text(writer, sheet_name, first_row + row, first_column + column, text)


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
    with pd.ExcelWriter(target, **keywords) as writer:
        yield writer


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


def _with_storable_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Spell out what a workbook cannot hold: control characters, intervals and time zones."""
    frame = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biuf":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(_storable))
    return frame.rename(columns=_storable, index=_storable)


def _storable(label: object) -> object:
    has_time_zone = getattr(label, "tzinfo", None) is not None
    if has_time_zone or isinstance(label, str | pd.Interval):
        return one_line(label)
    return label
