"""The table that every summary returns: a DataFrame that prints its by-groups and notes."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from lsmjax.engine.errors import UnsupportedError, check_keywords, keyword_names
from lsmjax.report import excel, html, latex, text
from lsmjax.report.legend import PLAIN, Legend
from lsmjax.report.sheet import Digits, Sheet, make_sheet, one_line

Target: TypeAlias = str | os.PathLike[str] | IO[str] | None

_Cells: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray
_LONGEST_COPIED = 4096


class Summary(pd.DataFrame):
    """A DataFrame of results that prints in by-groups, with the notes that explain it.

    Selecting, sorting, renaming and adding columns keep the notes. Once its numbers are changed,
    or it is reshaped or joined to another, it prints as any DataFrame does and has no notes.

    Examples:
        >>> import lsmjax as lsm
        >>> means = lsm.from_estimates([10.0, 12.5], [[1, 0], [0, 4]], levels={"arm": ["A", "B"]})
        >>> means.summary()[["arm", "estimate", "se"]]
         arm  estimate    se
         A        10.0  1.00
         B        12.5  2.00
        <BLANKLINE>
        Confidence level used: 0.95
    """

    _metadata = ["_lsmjax_legend"]  # noqa: RUF012 (pandas declares it so)
    _lsmjax_legend = PLAIN

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    @property
    def notes(self) -> list[str]:
        """The sentences printed below the table."""
        return list(legend_of(self).notes)

    def __finalize__(self, other: object, method: str | None = None, **kwargs: object) -> "Summary":
        super().__finalize__(other, method, **kwargs)
        if method == "groupby":
            self._lsmjax_legend = PLAIN
        elif method == "rename" and isinstance(other, Summary):
            names = dict(zip(other.columns, self.columns, strict=True))
            self._lsmjax_legend = other._lsmjax_legend.renamed(names)
        return self

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._vouch(self._lsmjax_legend)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_lsmjax_legend": legend_of(self)}

    def _vouch(self, legend: Legend) -> None:
        # A stored legend has no numbers: a few rows should not carry those of their whole table.
        computed = {role: column.copy() for role, column in legend.numbers(self).items()}
        self._lsmjax_legend = dataclasses.replace(legend, computed=computed)

    def __repr__(self) -> str:
        sheet = self._displayed(pd.get_option("display.max_rows"))
        return text.to_text(sheet) if sheet else repr(pd.DataFrame(self))

    def _repr_html_(self) -> str | None:
        if not pd.get_option("display.notebook_repr_html"):
            return None
        sheet = self._displayed(pd.get_option("display.max_rows"))
        return html.to_html(sheet, None) if sheet else pd.DataFrame(self)._repr_html_()

    def to_string(self, buf: Target = None, **options: object) -> str | None:
        """The table as it prints, with every row. pandas' keywords give pandas' layout."""
        sheet = None if options else self._displayed(None)
        if sheet is None:
            return pd.DataFrame(self).to_string(buf, **options)
        return _deliver(text.to_text(sheet), buf)

    def to_latex(
        self,
        buf: Target = None,
        *,
        digits: Digits = None,
        caption: str | None = None,
        label: str | None = None,
        **options: object,
    ) -> str | None:
        """Write the table for LaTeX, with its by-groups and notes. It needs `booktabs`.

        Args:
            buf: A path or an open text file. By default the text is returned.
            digits: The decimals of estimates, standard errors, limits and statistics, or a dict
                of decimals by column. By default they follow the standard errors.
            caption: Plain text. With a caption or a label, the result is a floating `table`.
            label: The key by which the text refers to the table.
            **options: pandas' keywords. With these pandas lays the table out; the notes stay.

        Returns:
            The text, or None if it was written to `buf`.
        """
        own = functools.partial(latex.to_latex, label=label)
        framed = functools.partial(latex.framed_latex, label=label)
        options = {"escape": True, **options}
        return self._export("to_latex", own, framed, buf, digits, caption, options)

    def to_markdown(
        self,
        buf: Target = None,
        *,
        digits: Digits = None,
        caption: str | None = None,
        **options: object,
    ) -> str | None:
        """Write the table as Markdown, with its by-groups and notes. See `to_latex`."""
        writers = text.to_markdown, text.framed_markdown
        return self._export("to_markdown", *writers, buf, digits, caption, options)

    def to_html(
        self,
        buf: Target = None,
        *,
        digits: Digits = None,
        caption: str | None = None,
        **options: object,
    ) -> str | None:
        """Write the table as HTML, with its by-groups and notes. See `to_latex`."""
        writers = html.to_html, html.framed_html
        return self._export("to_html", *writers, buf, digits, caption, options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """Write the table to a workbook, with its notes below. Labels stay text, never formulas.

        Args:
            excel_writer: A path, an open binary file or a `pandas.ExcelWriter`.
            sheet_name: The name of the sheet.
            **options: pandas' keywords.
        """
        check_keywords(options, keyword_names(pd.DataFrame.to_excel))
        excel.write(pd.DataFrame(self), self.notes, excel_writer, sheet_name, options)

    def _export(
        self,
        method: str,
        own: Callable[[Sheet, str | None], str],
        framed: Callable[[str, str | None, list[str]], str],
        buf: Target,
        digits: Digits,
        caption: str | None,
        options: dict[str, object],
    ) -> str | None:
        """Write our `own` layout or, given pandas' keywords, pandas' `framed` by the notes."""
        caption = None if caption is None else one_line(caption)
        if _asks_pandas(options):
            content = framed(self._by_pandas(method, digits, options), caption, self.notes)
        else:
            content = own(make_sheet(pd.DataFrame(self), legend_of(self), digits), caption)
        return _deliver(content, buf)

    def _displayed(self, max_rows: int | None) -> Sheet | None:
        legend = legend_of(self)
        return None if legend is PLAIN else make_sheet(pd.DataFrame(self), legend, None, max_rows)

    def _by_pandas(self, method: str, digits: Digits, options: dict[str, object]) -> str:
        write = getattr(pd.DataFrame(self), method)
        allowed = [*keyword_names(getattr(Summary, method)), *keyword_names(write)]
        if method == "to_markdown":
            allowed += ["tablefmt", "floatfmt", "headers", "numalign", "stralign", "colalign"]
        check_keywords(options, dict.fromkeys(allowed))
        if digits is not None:
            raise UnsupportedError("digits does not go with pandas' keywords: drop it or them.")
        return write(**options)


def make_summary(
    labels: Mapping[str, _Cells],
    values: Mapping[str, np.ndarray],
    by: Sequence[str],
    notes: Sequence[str],
) -> Summary:
    """Assemble a table from label columns and value columns, with by-groups already together.

    A long value column becomes the table's own, without a copy, unless it is read-only.
    """
    names = {name: name for name in labels}
    notes = list(notes)
    for name in labels:
        if name in values:
            while names[name] in values or names[name] in labels:
                names[name] += "_"
            notes.append(f"The variable {name} is in the column {names[name]}.")
    computed = {role: np.asarray(column) for role, column in values.items()}
    columns = [_owned(column) for column in (*labels.values(), *computed.values())]
    table = _assembled(columns, (*names.values(), *values))
    table._lsmjax_legend = Legend(
        labels=tuple(names.values()),
        by=tuple(names[name] for name in by),
        roles={role: role for role in values},
        notes=tuple(notes),
        computed=computed,
    )
    return table


def legend_of(table: Summary) -> Legend:
    """A table's label columns, by columns and notes; `PLAIN` once they no longer hold."""
    legend = table._lsmjax_legend
    return legend if legend.describes(table) else PLAIN


def with_legend(frame: pd.DataFrame, legend: Legend) -> Summary:
    """The table of a frame that a stored legend describes."""
    table = Summary(frame).__finalize__(frame)
    table._vouch(legend)
    return table


def _owned(column: _Cells) -> _Cells:
    """A column that the user can edit without touching the result that it came from."""
    if not isinstance(column, np.ndarray):
        return column.copy()
    if column.dtype.kind in "OU":
        return pd.Series(column).array
    return column if len(column) > _LONGEST_COPIED and column.flags.writeable else column.copy()


def _assembled(columns: list[_Cells], names: tuple[str, ...]) -> Summary:
    # Building a header of strings is half of the constructor's time, so it is cached.
    header, count = _header(names).view(), len(columns[0])
    if count <= _LONGEST_COPIED and hasattr(Summary, "_from_arrays"):
        # The constructor's checks would be a tenth of a small table's time. This copies.
        return Summary._from_arrays(columns, header, _rows(count).view(), verify_integrity=False)
    table = Summary(dict(enumerate(columns)), copy=False)
    table.columns = header
    return table


@functools.lru_cache(maxsize=256)
def _rows(count: int) -> pd.Index:
    return pd.RangeIndex(count)


@functools.lru_cache(maxsize=256)
def _header(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def _asks_pandas(options: Mapping[str, object]) -> bool:
    """Whether there are keywords of pandas, other than those that ask for what we do anyway."""
    return any((k, v) not in (("index", False), ("escape", True)) for k, v in options.items())


def _deliver(content: str, buf: Target) -> str | None:
    if buf is None:
        return content
    if isinstance(buf, str | os.PathLike):
        Path(buf).expanduser().write_text(content, encoding="utf-8")
    elif hasattr(buf, "write"):
        buf.write(content)
    else:
        raise UnsupportedError(f"buf must be a path or an open text file, not {buf!r}.")
    return None
