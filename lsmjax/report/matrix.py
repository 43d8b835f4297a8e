"""The table of `pwpm`: estimates, their differences and the tests of those, as one matrix."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import check_entries
from lsmjax.estimand.contrast import varying_columns
from lsmjax.estimand.labels import Column
from lsmjax.grid.row_groups import first_rows_of_groups
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.columns import table_columns
from lsmjax.inference.comparisons import split_tests
from lsmjax.inference.contrasts import ContrastRequest
from lsmjax.inference.settings import Settings
from lsmjax.inference.unused_settings import describe_unused_settings, prepare_table
from lsmjax.report import notes
from lsmjax.report.matrix_cells import matrix_role
from lsmjax.report.summaries import value_label
from lsmjax.report.table import Summary, make_summary, with_legend


class Layout(NamedTuple):
    """The arguments of `pwpm` that say what goes where."""

    reverse: bool
    flip: bool
    means: bool
    diffs: bool
    pvals: bool


def matrix_table(result: Analysis, given: Settings, layout: Layout) -> Summary:
    """A row for each of the result's, and a column for each label that its by-groups compare."""
    if not (layout.means or layout.diffs or layout.pvals):
        raise LsmjaxError("The matrix would be empty. Keep one of means, diffs and pvals.")
    own, tests = split_tests(given)
    means = prepare_table(result, own.replace(infer=(False, False)))
    labels, by = means.estimand.labels, means.estimand.by
    names = varying_columns(labels, [name for name in labels.columns if name not in by])
    place, family = labels.groups(names), labels.groups(by)
    # Every by-group takes the order of the columns, so that its triangles are whole.
    order = np.lexsort((place, family))
    means, place = means.take(order), place[order]
    plain = means.replace(
        settings=means.settings.replace(infer=None, bias_adjust=None), unused_settings={}
    )
    pairs = ContrastRequest("revpairwise" if layout.reverse else "pairwise").contrast_within(plain)
    pairs = prepare_table(pairs, tests.replace(infer=(False, True)))
    headers = labels.take(first_rows_of_groups(labels.groups(names)), names).texts(
        means.shows_ratios
    )
    if len(set(headers)) < len(headers) or labels.groups(labels.columns).max() + 1 < labels.count:
        raise LsmjaxError("Some rows have the same labels. Select distinct rows for a matrix.")
    check_entries(labels.count * len(headers), "The matrix")

    (columns, method), (tested, test_method) = table_columns(means), table_columns(pairs)
    test = next(name for name in ("p_value", "prob_within", "prob_greater") if name in tested)
    earlier, later = np.sort(np.array(pairs.estimand.compared_pairs), axis=0)
    sides = [("Upper", (place[later], earlier)), ("Lower", (place[earlier], later))]
    (test_side, of_tests), (diff_side, of_diffs) = sides[::-1] if layout.flip else sides
    ends = ("row", "column") if layout.reverse != layout.flip else ("column", "row")
    sign, scale = " / " if pairs.shows_ratios else " - ", pairs.estimand.scale.name
    cells, remarks = np.full((len(headers), labels.count), np.nan), []
    if layout.means:
        cells[place, np.arange(labels.count)] = columns["estimate"]
        remarks.append("Diagonal: [estimate]")
    if layout.diffs:
        cells[of_diffs] = tested["estimate"]
        remarks.append(f"{diff_side} triangle: {value_label(pairs)}, {sign.join(ends)}")
    if layout.pvals:
        cells[of_tests] = tested[test]
        of = "the cell opposite" if layout.diffs else sign.join(ends[::-1])
        remarks.append(f"{test_side} triangle: {test.replace('p_value', 'p-value')} of {of}")
    remarks += notes.table_notes(means, method)
    if layout.pvals:
        remarks += [f"Tests are performed on the {scale} scale"] * bool(
            means.back_transform.transforms
        )
        remarks += [*pairs.estimand.remarks, *notes.method_notes(pairs, test_method)]
        remarks += describe_unused_settings(pairs.unused_settings)
    else:
        remarks += describe_unused_settings(
            dict.fromkeys(tests.active_names, "no effect without tests")
        )
    groups = means.estimand.labels.take(np.arange(labels.count), by).arrays(means.shows_ratios)
    first = {" * ".join(names): Column(headers, place).array()}
    values = dict(zip(headers, cells, strict=True))
    table = make_summary(first | groups, values, by, list(dict.fromkeys(remarks)))
    roles: dict[Hashable, str] = {
        h: matrix_role(test, i, h, layout.flip, layout.means) for i, h in enumerate(headers)
    }
    return with_legend(table, dataclasses.replace(table._lsmjax_legend, roles=roles))
