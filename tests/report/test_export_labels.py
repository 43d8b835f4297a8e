"""Labels stay text in every export, whatever keywords are passed on to pandas."""

import csv
import html
import io
import re

import markdown
import numpy as np
import openpyxl
import pandas as pd
import pytest

import lsmjax as lsm

# Each format would act on this if it were written bare.
LABEL = "=<b>a|*b*_&$%{x}"
OTHER = "007"
MEANS = lsm.from_estimates([1.0, 2, 4, 7], np.eye(4), levels={LABEL: [LABEL, OTHER], "g": [1, 2]})
TABLE = MEANS.summary()
TABLES = {
    "summary": TABLE,
    "slice": TABLE.iloc[:2, :3],
    "indexed": TABLE.set_index(LABEL),
    "doubly indexed": TABLE.set_index([LABEL, "g"]),
    "pivoted": TABLE.pivot(index="g", columns=LABEL, values=["estimate", "se"]),
    "transposed": TABLE.T,
    "rounded": TABLE.round(1),
    "pwpm": MEANS.pwpm(by="g"),
    "cld": MEANS.cld(),
    "joint": lsm.joint_tests(MEANS),
    "averaged": lsm.lsmeans(MEANS, "g").summary(),
}
every_table = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
SELECTING = [
    {"columns": [LABEL, "estimate"]},
    {"formatters": {LABEL: str, "estimate": "{:.1f}".format}},
    {"formatters": [str] * TABLE.shape[1], "escape": False},
]


def assert_text_in_html(markup):
    assert "<b>" not in markup and "<em>" not in markup
    assert LABEL in html.unescape(markup)


def assert_text_in_latex(markup):
    escaped = r"=\textless{}b\textgreater{}a\textbar{}{*}b{*}\_\&\$\%\{x\}"
    assert escaped in markup
    assert not re.search(
        r"[<|%]|b\}?a", markup.replace(escaped, "").replace("$<", "").replace("tab", "")
    )


@every_table
@pytest.mark.parametrize("options", [{"na_rep": ""}, {"escape": False}, {"index": True}])
def test_html_and_latex(table, options):
    assert_text_in_html(table.to_html(**options))
    assert_text_in_latex(table.to_latex(**options))


@pytest.mark.parametrize("options", SELECTING)
def test_keywords_select_columns_by_their_own_names(options):
    assert_text_in_html(TABLE.to_html(**options))
    assert_text_in_html(TABLE.to_html(**options | {"escape": False}))
    assert_text_in_latex(TABLE.to_latex(**options))


def test_markup_that_the_call_supplies_is_kept_when_escaping_is_off():
    table = TABLE[[LABEL, "estimate"]]
    page = table.to_html(escape=False, formatters={LABEL: "<i>{}</i>".format})
    assert f"<i>{html.escape(LABEL)}</i>" in page
    assert r"$\mu$" in table.to_latex(escape=False, header=["arm", r"$\mu$"])
    assert_text_in_latex(table[["estimate"]].to_latex(header=[LABEL]))


def test_a_link_cannot_leave_its_address():
    page = lsm.Summary({"site": ['https://example.org/" title="x']}).to_html(render_links=True)
    assert 'title="x' not in page


@every_table
@pytest.mark.parametrize("options", [{"floatfmt": ".1f"}, {"tablefmt": "github"}])
def test_markdown(table, options):
    assert_text_in_html(markdown.markdown(table.to_markdown(**options), extensions=["tables"]))


@pytest.mark.parametrize("index", [True, False])
def test_markdown_does_not_read_labels_as_numbers(index):
    table = lsm.from_estimates([1.0, 2.0], np.eye(2), levels={"dose": ["007", "1.10"]}).summary()
    text = table.to_markdown(index=index, floatfmt=".3f")
    assert all(part in text for part in ("007", "1.10 ", "2.000"))
    assert "dose" in table.iloc[:0].to_markdown(index=index, floatfmt=".3f")


@pytest.mark.parametrize("table_format", ["html", "unsafehtml"])
def test_tabulates_other_formats_escape_once(table_format):
    assert_text_in_html(TABLE.to_markdown(tablefmt=table_format))


@every_table
def test_csv(table):
    cells = [cell for row in csv.reader(io.StringIO(table.to_csv())) for cell in row]
    assert not any(cell.startswith("=") for cell in cells)
    assert table.to_csv(escape_formulas=False) == pd.DataFrame(table).to_csv()
    assert table.to_csv().replace("'=", "=") == pd.DataFrame(table).to_csv()


@pytest.mark.parametrize(
    "label", ["=1+1", "@SUM(A1)", "+A1", "-1+2", "-2 - 1", " =1", "\t=1", "\r=1", "-x", "=a\nb"]
)
def test_csv_guards_a_label_that_would_run(label):
    table = lsm.Summary({label: [label]})
    text = table.to_csv(columns=[label], header=[label], index_label=label)
    assert text.count("'" + label) == 3 and table.iloc[0, 0] == label


def test_csv_leaves_other_labels_alone():
    labels = ["a", "-1", "+2.5", "-1e-3", "-.5", "-80 °C", "+5%", "-", "+/-", "=", "a - b", "a=1"]
    labels += ["'a", "a@b", None, -3, pd.Timedelta(np.timedelta64(-1, "D")), pd.Interval(-1, 1)]
    table = lsm.Summary({"label": labels, "value": -np.inf, "day": pd.Timestamp("2020-01-01")})
    assert table.to_csv(date_format="%Y") == pd.DataFrame(table).to_csv(date_format="%Y")
    with pytest.raises(lsm.LsmjaxError, match="True or False"):
        table.to_csv(escape_formulas="no")


def workbook_cells(target, sheet="Sheet1"):
    return [cell for row in openpyxl.load_workbook(target)[sheet] for cell in row if cell.value]


@every_table
@pytest.mark.parametrize("options", [{}, {"merge_cells": False, "float_format": "%.1f"}])
def test_excel(table, options):
    table.to_excel(target := io.BytesIO(), **options)
    cells = workbook_cells(target)
    assert "f" not in {cell.data_type for cell in cells}
    assert any(LABEL in str(cell.value) for cell in cells)


@pytest.mark.parametrize("character", ["\x00", "\x1b", "\uffff", "\ufffe", "\ud800"])
def test_excel_spells_out_what_a_workbook_cannot_hold(character):
    label = "=" + character
    table = lsm.Summary({label: [label], "x": [np.nan]}).rename_axis(label)
    for options in ({"columns": [label]}, {"header": [label, "x"], "index_label": label}):
        table.to_excel(target := io.BytesIO(), na_rep=label, **options)
        texts = [cell.value for cell in workbook_cells(target)]
        assert texts.count("=" + repr(character)[1:-1]) >= 3


def test_excel_refuses_a_label_that_it_would_cut_short():
    with pytest.raises(lsm.LsmjaxError, match="40,000 characters"):
        lsm.Summary({"label": ["a" * 40_000]}).to_excel(io.BytesIO())


def test_a_sheet_that_the_writer_renames_gets_the_labels_and_notes(tmp_path):
    path = tmp_path / "book.xlsx"
    pd.DataFrame({"kept": [1]}).to_excel(path, sheet_name="means", index=False)
    with pd.ExcelWriter(path, mode="a", if_sheet_exists="new") as writer:
        TABLE.to_excel(writer, sheet_name="means")
    assert [cell.value for cell in workbook_cells(path, "means")] == ["kept", 1]
    cells = workbook_cells(path, "means1")
    assert "f" not in {cell.data_type for cell in cells} and cells[-1].value == TABLE.notes[-1]
