"""From an analysis to the table and arrays that a figure shows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lsmjax.engine.errors import warn
from lsmjax.engine.options import check_probability
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.columns import draw_matrix
from lsmjax.inference.comparisons import Verdicts, arrow_ends, lettered, pair_p_values, split_tests
from lsmjax.inference.contrasts import all_pairs
from lsmjax.inference.settings import Df, Settings
from lsmjax.inference.unused_settings import prepare_output_without_notes
from lsmjax.report.observed import Observed, observed_points
from lsmjax.report.plots.interaction import draw_interaction
from lsmjax.report.plots.intervals import draw_intervals, panels_of
from lsmjax.report.plots.marks import Bracket, p_label
from lsmjax.report.plots.p_values import draw_p_values
from lsmjax.report.summaries import summary_table, value_label
from lsmjax.report.table import legend_of

if TYPE_CHECKING:
    from lsmjax.report.plots import Panels


def interval_figure(
    result: Analysis,
    given: Settings,
    verdicts: Verdicts,
    observed: Observed | None,
    density: bool | None,
    horizontal: bool,
    ax: "Panels | None",
) -> "Panels":
    """The figure of `Result.plot`. Without verdicts, their adjustment is that of the intervals."""
    given = given if verdicts.any_shown else verdicts.tests | given
    analysis = prepare_output_without_notes(result, given, ["delta"] * verdicts.any_shown)
    if density := analysis.has_draws if density is None else density:
        analysis.estimates.require_draws("A density plot")
    table, arrows, letters = summary_table(analysis), None, None
    estimates, panels = table["estimate"].to_numpy(), [panel.rows for panel in panels_of(table)]
    alpha, tests = verdicts.alpha, verdicts.tests
    if verdicts.arrows:
        arrows = arrow_ends(analysis, estimates, panels, tests.replace(level=1 - alpha))
    if verdicts.letters is not False:
        symbols = None if verdicts.letters is True else verdicts.letters
        letters = lettered(analysis, estimates, alpha, tests, True, symbols).letters
    is_difference = analysis.estimand.scale.kind == "differences"
    return draw_intervals(
        table,
        value_label(analysis),
        horizontal=horizontal,
        arrows=arrows,
        draws=draw_matrix(analysis) if density else None,
        reference=float(analysis.shows_ratios) if is_difference else None,
        observed=None if observed is None else observed_points(observed, analysis, estimates),
        letters=letters,
        brackets=_brackets(analysis, verdicts, given.df) if verdicts.brackets else (),
        ax=ax,
    )


def _brackets(analysis: Analysis, verdicts: Verdicts, df: Df | None) -> list[Bracket]:
    wanted, stars, alpha = verdicts.brackets, verdicts.stars, verdicts.alpha
    pairs = wanted if isinstance(wanted, Analysis) else all_pairs(analysis, Settings())
    ends, p, _ = pair_p_values(analysis, _tested(pairs, verdicts.tests.replace(df=df)))
    kept = p < alpha if wanted is True else np.ones(len(p), dtype=bool)
    labelled = zip(ends[kept].tolist(), p[kept].tolist(), strict=True)
    return [Bracket(first, second, p_label(own, stars, alpha)) for (first, second), own in labelled]


def p_value_figure(
    result: Analysis, pairs: Analysis, given: Settings, alpha: float, **looks: Any
) -> "Panels":
    """The figure of `pwpp`, for some pairs of the result's rows."""
    own, tests = split_tests(given)
    analysis = prepare_output_without_notes(result, own.replace(infer=(False, False)))
    ends, p, adjustment = pair_p_values(analysis, _tested(pairs, tests.replace(df=given.df)))
    name = "p-value" if adjustment == "none" else f"p-value, {adjustment} adjustment"
    labels, alpha = (name, value_label(analysis)), check_probability("alpha", alpha)
    return draw_p_values(summary_table(analysis), ends, p, labels, alpha=alpha, **looks)


def _tested(pairs: Analysis, tests: Settings) -> Analysis:
    """With tests alone, which no change of scale bears on."""
    plain = pairs.replace(settings=pairs.settings.replace(type=None, bias_adjust=None))
    return prepare_output_without_notes(plain, tests.replace(infer=(False, True), type="link"))


def interaction_figure(
    analysis: Analysis, roles: Sequence[list[str]], observed: Observed | None, **looks: Any
) -> "Panels":
    """The figure of `lsmip`. The roles are the variables of the traces, x axis and panels."""
    table, labels, (traces, x, by) = summary_table(analysis), analysis.estimand.labels, roles
    if len(x) == 1 and labels.columns[x[0]].numeric and not np.ptp(labels.columns[x[0]].codes):
        warn(f"{x[0]!r} has one value in the grid. For a line, give at={{{x[0]!r}: [...]}}.")
    if labels.groups([*traces, *x, *by]).max() + 1 < labels.count:
        # A nested factor brings its parents, and a table in `at` its other columns.
        by = [name for name in labels.columns if name not in (*traces, *x)]
    columns = dict(zip(labels.columns, legend_of(table).labels, strict=True))
    lines, axis, panels = ([columns[name] for name in role] for role in (traces, x, by))
    if observed is not None:
        along = x[0] if len(x) == 1 and labels.columns[x[0]].numeric else None
        looks["observed"] = observed_points(observed, analysis, table["estimate"].to_numpy(), along)
    return draw_interaction(table, lines, axis, panels, value_label(analysis), **looks)
