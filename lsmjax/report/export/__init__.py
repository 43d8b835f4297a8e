"""The output formats of a table. In each, the user's labels stay text and never become markup.

A `FormattedTable` (`report/formatting.py`) comes in, with its cells as unescaped text. The text of
one format goes out. The `to_*` methods of `Summary` (`report/table.py`) are the only callers.

Read `text.py` first: it is how a table prints. `markdown.py`, `html.py` and `latex.py` follow its
pattern. `excel.py` takes the DataFrame itself, since a workbook keeps numbers in full precision.
"""
