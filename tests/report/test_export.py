import io
from xml.etree import ElementTree

import markdown
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsmjax.engine.errors import LsmjaxError
from tests.report.tables import NOTES, table_of, wool_table

FORMATS = ("to_latex", "to_markdown", "to_html")
AWKWARD = ["<b>", "a_b & 5%", "a|b", "$x$", "*x*", "a\\b", "a\\|b", "_x_", "`x`", "[a](b)", "&lt;"]
AWKWARD += ["# x", "1. x", "- x", "---", "> x", "~~x~~", "<.5", "x\\", "a\nb", "![a](b)"]


def everywhere(text):
    """A table with the text as a level, a by-group, a header and a note."""
    return table_of({text: [text], "group by": [text]}, [1.0], by=["group by"], notes=[text])


def read_back(markup):
    """The text of every cell and paragraph, as a browser would show it."""
    root = ElementTree.fromstring(f"<div>{markup}</div>")
    plain = {"div", "table", "caption", "thead", "tbody", "tfoot", "tr", "th", "td", "p", "strong"}
    assert {element.tag for element in root.iter()} <= plain
    cells = [element for element in root.iter() if element.tag in ("th", "td", "p", "caption")]
    return ["".join(cell.itertext()) for cell in cells]


def assert_stays_text(text):
    table, expected = everywhere(text), text.replace("\n", "\\n")
    rendered = markdown.markdown(table.to_markdown(caption=text), extensions=["tables"])
    for markup in (table.to_html(caption=text), rendered):
        cells = read_back(markup)
        assert cells[:2] == [expected, expected] and cells[-1] == expected
        assert f"group by = {expected}" in cells
        assert cells[-6:-1] == [expected, "1.00", "0.250", "0.50", "1.50"]


@pytest.mark.parametrize("text", AWKWARD)
def test_labels_stay_text_in_html_and_markdown(text):
    assert_stays_text(text)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.text("ab1\\`*_[]()<>&|$~#+-.!;=", min_size=1, max_size=6))
def test_any_punctuation_stays_text(text):
    assert_stays_text(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a_b & 5%", r"a\_b \& 5\%"),
        ("<b>", r"\textless{}b\textgreater{}"),
        ("a|b", r"a\textbar{}b"),
        ("$x^2$", r"\$x\textasciicircum{}2\$"),
        ("\\input{a}", r"\textbackslash{}input\{a\}"),
        ("[0, 5]", "{[}0, 5{]}"),
        ("a\n\nb", r"a\textbackslash{}n\textbackslash{}nb"),
    ],
)
def test_labels_stay_text_in_latex(text, expected):
    assert everywhere(text).to_latex(caption=text).count(expected) == 5


def test_latex_has_groups_true_minus_signs_and_a_float_on_request():
    text = wool_table().to_latex(caption="Breaks", label="tab:wool_means")
    assert text.startswith("\\begin{table}") and "\\label{tab:wool_means}" in text
    assert r"\multicolumn{7}{l}{\textit{wool = B}} \\" in text
    assert r"M & $-8.8$ & 3.65 & $-16.1$ & $-1.5$ & $\infty$ & 1.0000 \\" in text
    assert wool_table().to_latex().startswith("\\begin{tabular}{lrrrrrr}")
    assert r"$1.00 \times 10^{-9}$" in table_of({}, [1e-9], 1e-10).to_latex()


@pytest.mark.parametrize("method", FORMATS)
def test_exports_go_to_a_path_or_a_buffer(method, tmp_path):
    write = getattr(table_of({"f": ["大豆"]}, [1.0]), method)
    buffer = io.StringIO()
    assert write(buffer) is None and write(tmp_path / "a") is None
    assert buffer.getvalue() == (tmp_path / "a").read_text("utf-8") == write() == write(index=False)


@pytest.mark.parametrize("method", FORMATS)
def test_digits_override_the_choice(method):
    write = getattr(wool_table(), method)
    assert all(part in write(digits=2) for part in ("44.56", "37.26", "0.0123"))
    assert all(part in write(digits={"se": 4, "p_value": 3}) for part in ("3.6468", ".001", "44.6"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"digits": -1}, "count of decimals"),
        ({"digits": 2.5}, "count of decimals"),
        ({"digits": {"estimat": 2}}, "Did you mean 'estimate'"),
        ({"digit": 2}, "Did you mean 'digits'"),
        ({"digits": 2, "na_rep": ""}, "pandas' keywords"),
        ({"label": "a}b"}, "LaTeX key"),
        ({"buf": 3}, "path or an open text file"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(LsmjaxError, match=message):
        wool_table().to_latex(**options)


def test_pandas_keywords_give_its_layout_with_the_notes():
    text = wool_table().to_html(na_rep="missing", caption="Breaks")
    assert all(part in text for part in ("missing", "Breaks", *NOTES))


def test_exports_are_never_cut_short():
    table = table_of({"f": list(range(100))}, range(100))
    assert table.to_html().count("<tr>") == 1 + 100 + len(NOTES)
