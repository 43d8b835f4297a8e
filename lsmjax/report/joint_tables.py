"""The tables of joint and multivariate tests."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.labels import Column
from lsmjax.estimand.reaverage import label_grid
from lsmjax.estimand.relative import on_scale_for_contrasts
from lsmjax.estimand.term_hypotheses import (
    TermVariables,
    term_means,
    testable_label_terms,
    testable_model_terms,
)
from lsmjax.grid.specs import read_names
from lsmjax.grid.weights import Weights, scheme_name
from lsmjax.inference.adjustments.multiplicity import Adjustment
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.contrasts import ContrastRequest
from lsmjax.inference.grid_analysis import GridAnalysis, average_result
from lsmjax.inference.grid_options import GridOptions
from lsmjax.inference.replicate_fallbacks import (
    approximate_replicated_parameters,
    approximate_replicates,
)
from lsmjax.inference.settings import Names, Reach, Settings
from lsmjax.inference.unused_settings import describe_unused_settings
from lsmjax.inference.wald.hypotheses import hypotheses
from lsmjax.inference.wald.joint import f_test, joint_columns
from lsmjax.inference.wald.multivariate import multivariate_tests
from lsmjax.inference.wald.terms import CONFOUNDED, TermTests, term_tests
from lsmjax.report import notes
from lsmjax.report.table import Summary, make_summary
from lsmjax.uncertainty.df import DfRule, FixedDf

_SUBMODELS = {
    "type2": "Type II tests: each term is adjusted for those that do not contain it",
    "minimal": "Each term is adjusted only for its own margins, with the full fit's error",
}


def joint_table(analysis: Analysis) -> Summary:
    """The table of `joint_test`."""
    analysis = approximate_replicates(analysis)
    estimand, wald = analysis.estimand, analysis.estimates.require_wald("A joint F test")
    tests = [f_test(own, analysis.estimates) for own in hypotheses(estimand, wald, analysis.null)]
    groups = estimand.labels.of_groups(estimand.by)
    method = notes.df_notes(wald.rule, estimand, joint=True)
    remarks = notes.estimand_notes(estimand)
    remarks += notes.joint_notes(tests, groups.texts(), estimand.scale, analysis.null, method)
    return make_summary(
        groups.arrays(),
        joint_columns(tests),
        (),
        remarks + describe_unused_settings(analysis.unused_settings),
    )


def model_terms_table(
    grid: GridAnalysis, by: Names | None, weights: Weights, confounded: bool
) -> Summary:
    """The table of `joint_tests` for a model."""
    estimates, approximation = approximate_replicated_parameters(grid.estimates)
    predictions, wald = (
        grid.on_scale_for_weights(weights).predictions,
        estimates.require_wald("joint_tests"),
    )
    names, submodel = read_names(by, predictions.grid.axes), predictions.submodel
    if submodel == "type2" and scheme_name(weights) != "equal":
        raise LsmjaxError("Type II tests take their weights from the design. Leave weights= out.")
    means_of = functools.partial(term_means, predictions, by=names, weights=weights)
    remarks, whole_of = [*predictions.model.notes, *approximation], None
    if submodel in _SUBMODELS:
        full = dataclasses.replace(predictions, submodel=None)
        whole_of = functools.partial(term_means, full, by=names, weights=weights)
    if submodel is not None:
        remarks.append(_SUBMODELS.get(submodel, f"Submodel: {submodel}, with the full fit's error"))
    terms = testable_model_terms(predictions, names)
    found = term_tests(terms, means_of, estimates, confounded, whole_of)
    return _terms_table(found, wald.rule, remarks)


def result_terms_table(
    result: Analysis, by: Names | None, weights: Weights, confounded: bool, options: GridOptions
) -> Summary:
    """The table of `joint_tests` for a result, whose label columns are the factors."""
    result = approximate_replicates(result)
    result.estimates.require_wald("joint_tests")
    grid = label_grid(result.estimand, options.at, options.nesting)
    names = read_names(by, grid.axes)
    rows = average_result(result, list(grid.axes), None, "equal", options)[0]
    rows = rows.without_settings(
        rows.settings.names_lapsing_at(Reach.ANY_ROWS), "no effect on tests of terms"
    )

    def means_of(term: TermVariables) -> Estimand:
        means, _ = average_result(result, term, names, weights, options)
        return on_scale_for_contrasts(means.estimand)

    found = term_tests(testable_label_terms(grid, names), means_of, rows.estimates, confounded)
    remarks = notes.estimand_notes(rows.estimand) + describe_unused_settings(rows.unused_settings)
    return _terms_table(found, rows.estimates.require_wald("joint_tests").rule, remarks)


def _terms_table(found: TermTests, rule: DfRule, remarks: Sequence[str]) -> Summary:
    tests, terms, groups, means, confounded = found
    order = np.argsort(groups.groups(groups.columns), kind="stable")
    columns = {f"{k}_" if k == "term" else k: v for k, v in groups.take(order).arrays().items()}
    values = {name: column[order] for name, column in joint_columns(tests).items()}
    method = notes.df_notes(rule, means, joint=True)
    own = notes.joint_notes(tests, terms, means.scale, np.zeros(1), method)
    if confounded:
        count = " to ".join(dict.fromkeys(map(str, (min(confounded), max(confounded)))))
        where = " in a by-group" * bool(columns)
        what = f"Estimable effects with {count} df{where} belong to no one term"
        own.append(
            f"{what}, and are tested as {CONFOUNDED}"
            if CONFOUNDED in terms
            else f"{what}; confounded=True tests them"
        )
    labels = {"term": Column.of(terms).take(order).array(), **columns}
    return make_summary(labels, values, list(columns), [*own, *remarks])


def multivariate_table(
    means: Analysis, asked: ContrastRequest, over: Names | None, given: Settings
) -> Summary:
    """The table of `mvcontrast`."""
    found = multivariate_tests(means, asked, over, given)
    analysis, adjustment = found.contrasts, found.adjustment
    estimand, rule = analysis.estimand, analysis.estimates.require_wald("mvcontrast").rule
    method = notes.df_notes(rule, estimand)
    remarks = notes.estimand_notes(estimand)
    across = ", ".join(found.over)
    remarks.append(f"Statistics are Hotelling's T^2, as F, across the levels of: {across}")
    if isinstance(rule, FixedDf) and np.isfinite(rule.value) and analysis.estimates.sigma:
        remarks.append("This model has one error variance, so joint_test() is the more powerful")
    names = found.labels.texts(analysis.shows_ratios)
    remarks += notes.joint_notes(found.tests, names, estimand.scale, analysis.null, method)
    remarks += _adjustment_notes(adjustment) + describe_unused_settings(analysis.unused_settings)
    return make_summary(
        found.labels.arrays(analysis.shows_ratios), found.columns, found.by, remarks
    )


def _adjustment_notes(adjustment: Adjustment) -> list[str]:
    if adjustment.tests == "none":
        return []
    changed = [notes.changed_adjustment(adjustment)] if adjustment.reason else []
    return [notes.adjusted_tests(adjustment.tests, adjustment.sizes), *changed]
