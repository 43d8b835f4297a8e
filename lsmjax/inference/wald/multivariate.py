"""Hotelling's test of each contrast across the levels of some variables."""

from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.engine.precision import float64
from lsmjax.estimand.labels import Labels
from lsmjax.grid.specs import read_names
from lsmjax.inference.adjustments.adjusted import adjusted_p
from lsmjax.inference.adjustments.multiplicity import Adjustment, for_p_values
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.contrasts import ContrastRequest
from lsmjax.inference.replicate_fallbacks import approximate_replicates
from lsmjax.inference.settings import Names, Settings
from lsmjax.inference.unused_settings import prepare_table
from lsmjax.inference.wald.hypotheses import hypotheses
from lsmjax.inference.wald.joint import JointTest, hotelling_test, joint_columns

_RESPONSES = "rep.meas"


class Multivariate(NamedTuple):
    """The tests, by-group after by-group.

    Attributes:
        contrasts: The rows tested, one for each test and each level of `over`.
        columns: The table's numbers, with adjusted p-values.
    """

    contrasts: Analysis
    over: list[str]
    by: list[str]
    labels: Labels
    tests: list[JointTest]
    columns: dict[str, np.ndarray]
    adjustment: Adjustment


def multivariate_tests(
    analysis: Analysis,
    asked: ContrastRequest,
    over: Names | None,
    given: Settings,
) -> Multivariate:
    """Test the contrasts asked for, which are taken within each level of `over`."""
    over = _read_over(analysis, over)
    by = [name for name in analysis.read_by(given.by) if name not in over]
    tests_only = given.replace(by=None, null=None, infer=(False, True))
    contrasts = prepare_table(
        approximate_replicates(asked.contrast_within(analysis, [*over, *by])),
        tests_only,
        but=["bias_adjust"],
    )
    estimand = contrasts.estimand
    each = tuple(name for name in estimand.labels.columns if name not in over)
    contrasts = contrasts.with_settings(Settings(by=each, null=given.null))
    estimand, wald = contrasts.estimand, contrasts.estimates.require_wald("Hotelling's test")
    test_of, df = estimand.labels.groups(each), contrasts.estimates.row_df(estimand)
    counted = contrasts.estimable | (np.bincount(test_of, contrasts.estimable) == 0)[test_of]
    mean_df = np.bincount(test_of[counted], df[counted]) / np.bincount(test_of[counted])
    found = zip(hypotheses(estimand, wald, contrasts.null), mean_df.tolist(), strict=True)
    tests = [hotelling_test(hypothesis, wald, own) for hypothesis, own in found]

    labels = estimand.labels.of_groups(each)
    order = np.argsort(labels.groups(by), kind="stable")
    labels, tests = labels.take(order), [tests[row] for row in order]
    columns = joint_columns(tests)
    tested = ~np.isnan(columns["p_value"])
    adjustment = for_p_values(contrasts.adjust or "sidak", labels.groups(by), tested)
    with float64():
        p = adjusted_p(
            adjustment.tests, np.where(tested, columns["p_value"], 1), adjustment.families
        )
    columns["p_value"] = np.where(tested, p, np.nan)
    return Multivariate(contrasts, over, by, labels, tests, columns, adjustment)


def _read_over(analysis: Analysis, over: Names | None) -> list[str]:
    columns = analysis.estimand.labels.columns
    names = read_names(_RESPONSES if over is None and _RESPONSES in columns else over, columns)
    if not names:
        raise LsmjaxError(
            "Name with over= the variable whose levels are the several responses, and keep it in "
            f"the specs. This result has {listing(columns)}."
        )
    return names
