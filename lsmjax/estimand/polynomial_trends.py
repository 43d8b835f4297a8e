"""Trends of several degrees as one estimand, for `lstrends(max_degree=)`.

The trend of degree k is the k-th Taylor coefficient of the prediction or, with `delta=`, its k-th
divided difference. A new label column holds the degree.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.estimand.contrast_builtins import DEGREE_NAMES
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.labels import Labels
from lsmjax.estimand.relabel import standard_row_order
from lsmjax.estimand.stacking import concatenate_estimands, tag_estimands
from lsmjax.estimand.trend import Trend


def trends_by_degree(
    means: Callable[[Trend], Estimand],
    trend: Trend,
    max_degree: int,
    column: str,
    specs: Sequence[str],
    by: Sequence[str],
) -> Estimand:
    """Return the trends of degree 1 up to `max_degree`, in one estimand.

    Args:
        means: Computes the marginal means of a trend.
        trend: The trend, of any degree.
        max_degree: The highest degree.
        column: The name of the label column for the degree. It goes where `specs` or `by` has it,
            or else last among the by-variables.
        specs: The user's variables, which may include `column`.
        by: The user's by-variables, which may include `column`.
    """
    if max_degree > len(DEGREE_NAMES):
        raise LsmjaxError(
            f"max_degree can be at most {len(DEGREE_NAMES)} for trends, not {max_degree}."
        )
    degrees = range(1, max_degree + 1)
    trends = [means(dataclasses.replace(trend, degree=degree)) for degree in degrees]
    linear_trend = trends[0]
    all_trends = concatenate_estimands(tag_estimands(trends, column, DEGREE_NAMES[:max_degree]))

    by_names = list(linear_trend.by)
    spec_names = [name for name in linear_trend.labels.columns if name not in by_names]
    if column in by:
        by_names.insert(by.index(column), column)
    elif column in specs:
        spec_names.insert(specs.index(column), column)
    else:
        by_names.append(column)
    columns = {name: all_trends.labels.columns[name] for name in (*spec_names, *by_names)}

    all_trends = all_trends.replace(
        labels=Labels(columns, all_trends.labels.count),
        by=tuple(by_names),
        remarks=(*all_trends.remarks, _degree_remark(trend)),
        nesting=linear_trend.nesting,
        interactions=linear_trend.interactions,
        counts=lambda: np.tile(linear_trend.row_counts, max_degree),
    )
    if column in specs or column in by:
        return all_trends.take(standard_row_order(all_trends))
    # As the last by-variable the degree varies slowest, which is how the rows were stacked.
    return all_trends


def _degree_remark(trend: Trend) -> str:
    if trend.delta is not None:
        return "Trends of higher degree are divided differences"
    return (
        f"Each degree's trend is the coefficient of that power in a Taylor series in {trend.label}"
    )
