"""The numbers of a table: the result's own fit or posterior, as a batch of one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsmjax.engine.blocks import block_length, progress, spans
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.options import check_entries
from lsmjax.engine.precision import cast, float64, working_precision
from lsmjax.engine.running import to_host
from lsmjax.inference.adjustments.multiplicity import Adjustment
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.derive import regrid
from lsmjax.inference.estimates import check_defined
from lsmjax.inference.posterior.batch import evaluate_draws
from lsmjax.inference.posterior.description import Description
from lsmjax.inference.posterior.percentiles import describe
from lsmjax.inference.wald.batch import evaluate_fits, plan_inference
from lsmjax.inference.wald.degenerate import degenerate_rows
from lsmjax.inference.wald.frequentist import Inference
from lsmjax.uncertainty.df import FixedDf
from lsmjax.uncertainty.diagnostics import diagnose
from lsmjax.uncertainty.draws import Draws

_ORDER = (
    "estimate", "se", "df", "lower", "upper", "statistic", "p_value", "prob_greater", "prob_within"
)  # fmt: skip


class WaldMethod(NamedTuple):
    """How a fit's columns were made, the error of any integration, and what is doubtful."""

    inference: Inference
    adjustment: Adjustment
    error: float
    doubts: tuple[str, ...] = ()


def table_columns(analysis: Analysis) -> tuple[dict[str, np.ndarray], WaldMethod | Description]:
    """The columns, NaN where a row is not estimable, and their method."""
    fitted = analysis.estimates.fitted
    method: WaldMethod | Description
    if isinstance(fitted, Draws):
        method, what = describe(analysis, fitted), "Some draw"
        with outside_traces(), working_precision() as dtype:
            found = to_host(evaluate_draws(analysis, method, fitted, dtype))
    else:
        inputs, rule = {"coef": (fitted.coef, 1), "vcov": (fitted.vcov, 2)}, fitted.rule
        if (df := analysis.estimates.listed_df(analysis.estimand)) is not None:
            inputs["df"], rule = (df, 1), FixedDf()
        inference, adjustment = plan_inference(analysis, rule, inputs)
        with outside_traces(), float64():
            untestable, withheld, doubts = degenerate_rows(analysis.estimand, fitted)
            if untestable is not None:
                inputs["testable"] = 1.0 - untestable, 1
            found = to_host(evaluate_fits(analysis, inference, rule, inputs, np.dtype(float)))
        if withheld is not None:
            for name in found.columns.keys() & {"se", "lower", "upper"}:
                found.columns[name] = np.where(withheld, np.nan, found.columns[name])
        method = WaldMethod(inference, adjustment, float(np.asarray(found.error)), doubts)
        what = f"The {'back-transformed ' * bool(analysis.back.transforms)}estimate or its SE"
    check_defined(analysis.estimand, np.asarray(found.defined), what)
    columns = {k: np.asarray(found.columns[k], float) for k in _ORDER if k in found.columns}
    if fitted.has_draws and analysis.settings.diagnostics:
        draws = fitted.as_draws("diagnostics=")
        blocks = [diagnose(shown, draws.chains) for shown in _shown_draws(analysis, draws)]
        for name in blocks[0]:
            column = np.concatenate([block[name] for block in blocks])
            columns[name] = np.where(analysis.estimable, column, np.nan)
    if analysis.settings.counts and analysis.estimand.has_counts:
        sizes = analysis.estimand.row_counts[0]
        leading = {name: columns[name] for name in _ORDER[:3] if name in columns}
        columns = leading | {"n": sizes if (sizes % 1).any() else sizes.astype(int)} | columns
    return columns, method


def _shown_draws(analysis: Analysis, draws: Draws) -> Iterator[np.ndarray]:
    """The draws of each block of rows, on the scale shown."""
    chain, description = analysis.estimand.chain, describe(analysis, draws)
    with progress(chain.size * draws.count, "Draws") as advance:
        for span in spans(chain.size, block_length(chain.size, 8 * draws.count)):
            values = draws.values(chain.restrict(np.arange(span.start, span.stop)), advance)
            with working_precision() as dtype:
                shown = np.asarray(cast(description, dtype).shown(values))
            yield shown


def draw_matrix(analysis: Analysis) -> np.ndarray:
    """Every row's draws on the scale shown, of shape (rows, draws); NaN if not estimable."""
    estimand, draws = analysis.estimand, analysis.estimates.draws("draws()")
    check_entries(estimand.labels.count * draws.count, "The draws of these rows")
    matrix, start = np.empty((estimand.labels.count, draws.count)), 0
    for shown in _shown_draws(analysis, draws):
        matrix[start : (start := start + len(shown))] = shown
    check_defined(estimand, np.asarray(np.isfinite(matrix).all(axis=1)), "Some draw")
    matrix[~analysis.estimable] = np.nan
    return matrix


def covariance(analysis: Analysis) -> np.ndarray:
    """The covariance of the rows on the scale shown; NaN for those that are not estimable."""
    estimand, fitted = analysis.estimand, analysis.estimates.fitted
    count = estimand.labels.count
    check_entries(count**2, "The covariance of these rows")
    if fitted.has_draws:
        matrix = np.atleast_2d(np.cov(draw_matrix(analysis)))
    else:
        shown = regrid(analysis, analysis.type).estimand if analysis.back.transforms else estimand
        wald = fitted.as_wald("vcov")
        matrix = wald.covariances(shown.chain, np.arange(count, dtype=np.int32)[None])[0]
    return np.where(np.outer(analysis.estimable, analysis.estimable), matrix, np.nan)
