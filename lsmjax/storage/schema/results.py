"""The stored form of results, their settings and their tables."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import is_traced
from lsmjax.engine.precision import float64
from lsmjax.inference.evaluation_results import marked
from lsmjax.report.table import Summary, legend_of, with_legend
from lsmjax.storage.record import Fields, Record


def _table(table: Summary) -> Fields:
    return {"frame": pd.DataFrame(table).__finalize__(table), "legend": legend_of(table)}


def _evaluation(evaluation: Any) -> Fields:
    # JAX would unpickle its float64 arrays as float32, so they travel as NumPy's.
    columns = evaluation._asdict()
    placed = [k for k, v in columns.items() if isinstance(v, jax.Array) and not is_traced(v)]
    columns |= {name: np.asarray(columns[name]) for name in placed}
    return {"columns": columns, "jax": placed, "shown": getattr(evaluation, "_shown", None)}


def _evaluation_from(cls: type, fields: Fields) -> object:
    columns, shown = fields["columns"], fields["shown"]
    with float64():
        plain = cls(**columns | {name: jax.device_put(columns[name]) for name in fields["jax"]})
    return plain if shown is None else marked(plain, shown["by"], shown["type"])


_EVALUATION: Fields = {"take": _evaluation, "make": _evaluation_from, "subclasses": True}

RECORDS = (
    Record(
        "result",
        "lsmjax.api.result:Result",
        "analysis",
        take=lambda result: {"analysis": result._analysis},
        make=lambda cls, fields: cls(fields["analysis"]),
        subclasses=True,
    ),
    Record("means-and-contrasts", "lsmjax.api.means:MeansAndContrasts", "means contrasts"),
    Record(
        "table",
        "lsmjax.report.table:Summary",
        "frame legend",
        take=_table,
        make=lambda cls, fields: with_legend(fields["frame"], fields["legend"]),
    ),
    Record(
        "evaluation",
        "lsmjax.inference.evaluation_results:Evaluation",
        "columns jax shown",
        **_EVALUATION,
    ),
    Record(
        "posterior-evaluation",
        "lsmjax.inference.evaluation_results:PosteriorEvaluation",
        "columns jax shown",
        **_EVALUATION,
    ),
    Record(
        "analysis", "lsmjax.inference.analysis:Analysis", "estimand estimates kind settings unused"
    ),
    Record(
        "estimates",
        "lsmjax.inference.estimates:Estimates",
        "parameters uncertainty sigma max_df own",
    ),
    Record("kind", "lsmjax.inference.settings:Kind", "infer adjust family"),
    Record(
        "settings",
        "lsmjax.inference.settings:Settings",
        "infer level adjust by type null delta side df bias_adjust sigma interval point "
        "diagnostics cross_adjust counts",
    ),
    Record("legend", "lsmjax.report.legend:Legend", "labels by roles notes"),
)
