"""From an analysis to a finished table: numbers, labels and notes."""

from collections.abc import Sequence

import numpy as np

from lsmjax.engine.arrays import is_traced
from lsmjax.engine.devices import gather_to_numpy, outside_traces
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import check_probability, check_rows
from lsmjax.grid.reference import unused_name
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.columns import table_columns
from lsmjax.inference.comparisons import lettered
from lsmjax.inference.evaluation_results import (
    Evaluation,
    PosteriorEvaluation,
    settings_of_evaluation,
)
from lsmjax.inference.replicate_fallbacks import approximate_replicates
from lsmjax.inference.settings import Settings
from lsmjax.report import notes
from lsmjax.report.table import Summary, make_summary


def summary_table(analysis: Analysis) -> Summary:
    """The table of `summary`."""
    (columns, method), estimand = table_columns(analysis), analysis.estimand
    labels = estimand.labels.arrays(analysis.shows_ratios)
    return make_summary(labels, columns, estimand.by, notes.table_notes(analysis, method))


def letters_table(
    analysis: Analysis, alpha: float, tests: Settings, sort: bool, symbols: Sequence[str] | None
) -> Summary:
    """The table of `cld`: the summary with a column of letters, from `tests` of all pairs."""
    analysis = approximate_replicates(analysis)
    alpha, estimand = check_probability("alpha", alpha), analysis.estimand
    columns, method = table_columns(analysis)
    found = lettered(analysis, columns["estimate"], alpha, tests, sort, symbols)
    columns["group"], order, pairs, test_method = found
    remarks, more = notes.table_notes(analysis, method), notes.method_notes(pairs, test_method)
    if analysis.infer[1]:  # The table's p-values are its own, not those behind the letters.
        more = [note.replace("P value adjustment", "Adjustment for the letters") for note in more]
    remarks += [note for note in more if note not in remarks]
    claim = "are shown to be equivalent" if tests.delta else "are not shown to differ"
    remarks.append(f"Rows that share a letter {claim} at alpha = {alpha:g}")
    labels = estimand.labels.take(order).arrays(analysis.shows_ratios)
    return make_summary(labels, {k: v[order] for k, v in columns.items()}, estimand.by, remarks)


def evaluation_table(result: Analysis, evaluation: Evaluation | PosteriorEvaluation) -> Summary:
    """One row for each item of the batch and row of the result."""
    analysis = result.with_settings(settings_of_evaluation(evaluation)).in_table_order()
    labels = analysis.estimand.labels
    known = isinstance(evaluation, Evaluation | PosteriorEvaluation)
    if not known or is_traced(evaluation) or evaluation.estimate.shape[-1:] != (labels.count,):
        raise LsmjaxError(
            f"Pass what evaluate returned for this result, of {labels.count} rows, outside any "
            "jit, vmap or grad."
        )
    check_rows(evaluation.estimate.size, "The table")
    with outside_traces():
        columns = {k: gather_to_numpy(v) for k, v in evaluation._asdict().items() if v is not None}
    *item, row = (index.ravel() for index in np.indices(evaluation.estimate.shape))
    table, batch = labels.take(row).arrays(analysis.shows_ratios), []
    for index in item:
        batch.append(unused_name("batch", [*table, *columns]))
        table[batch[-1]] = index
    values = {name: column.ravel().astype(float) for name, column in columns.items()}
    by = (*analysis.estimand.by, *batch)
    return make_summary(table, values, by, notes.estimand_notes(analysis.estimand))


def value_label(analysis: Analysis) -> str:
    """What the estimates are, and their scale if it is not the response's."""
    estimand, scale = analysis.estimand, analysis.estimand.scale
    undone = scale.transforms_to_invert(analysis.type)
    if analysis.shows_ratios:
        return "odds ratio" if "odds" in undone[0].name else "ratio"
    what = "slope" if scale.kind == "trends" else "estimate"
    if estimand.contrasted is not None:
        what = "contrast" if estimand.compared_pairs is None else "difference"
        what += " of slopes" * (scale.kind == "trends")
    left = " of ".join(transform.name for transform in scale.transforms[len(undone) :])
    return f"{what} ({left} scale)" if left else what
