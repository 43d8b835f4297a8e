"""Preparing a result for an output, and finding the settings that have no effect on that output.

No option is ignored in silence. A table has a note of each such setting, and an output without
notes, such as a plot or an array, gives a warning.
"""

from collections.abc import Collection, Mapping

from lsmjax.engine.errors import LsmjaxError, warn
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.replicate_fallbacks import approximate_if_adjustment_needs
from lsmjax.inference.settings import ESTIMATES, INTERVALS, SETTING_RULES, TESTS, Settings

# The settings that say what is tested. To lose one changes an answer, and not just how it is shown.
_HYPOTHESIS_SETTINGS = ("null", "delta", "side")
# The settings whose loss gets a warning even if they were chosen in an earlier call.
_SETTINGS_THAT_WARN = (*_HYPOTHESIS_SETTINGS, "bias_adjust", "cross_adjust")
# The settings that change the estimates themselves, and all the others.
_ESTIMATE_SETTINGS = ("type", "bias_adjust", "sigma", "point")
_TABLE_SETTINGS = tuple(name for name in SETTING_RULES if name not in _ESTIMATE_SETTINGS)


def prepare_table(result: Analysis, call_settings: Settings, but: Collection[str] = ()) -> Analysis:
    """Return the analysis behind a table: its rows in order, and its unused settings noted.

    Args:
        result: The result to show.
        call_settings: The settings given in the call that asks for the table.
        but: The names of the settings that this kind of output ignores.
    """
    analysis = approximate_if_adjustment_needs(result.with_settings(call_settings).in_table_order())
    column_groups = _column_groups(analysis)
    expected_names = _settings_expected_to_act(analysis, call_settings)
    unused = {}
    for name in dict.fromkeys([*analysis.settings.active_names, *call_settings.active_names]):
        is_expected = name in expected_names
        affected_groups = SETTING_RULES[name]["affects"]
        if name == "adjust" and analysis.has_draws:
            affected_groups = (INTERVALS,)
        if name in but and (is_expected or name in _HYPOTHESIS_SETTINGS):
            unused[name] = "no effect on this kind of output"
        elif is_expected and column_groups.isdisjoint(affected_groups):
            unused[name] = f"no effect without {' or '.join(affected_groups)}"
        else:
            reason = _why_inapplicable(analysis, name)
            if reason is not None:
                unused[name] = reason
    if not unused:
        return analysis
    return analysis.replace(unused_settings={**analysis.unused_settings, **unused})


def _column_groups(analysis: Analysis) -> set[str]:
    """Return which of estimates, intervals and tests the table has."""
    shows_intervals, shows_tests = analysis.infer
    groups = {ESTIMATES}
    if shows_intervals:
        groups.add(INTERVALS)
    if shows_tests:
        groups.add(TESTS)
    return groups


def _settings_expected_to_act(analysis: Analysis, call_settings: Settings) -> set[str]:
    """Return the names of the settings that the user would expect to act on this very table.

    Those of this call are. So are the result's earlier ones, but for two cases in which they only
    wait for another table: its level, and all of them if `infer` picks the columns.
    """
    names = set(call_settings.chosen)
    if analysis.settings.infer is None:
        names.update(name for name in analysis.settings.active_names if name != "level")
    return names


def _why_inapplicable(analysis: Analysis, name: str) -> str | None:
    """Say why the named setting cannot act on these rows, or return None if it can."""
    estimand = analysis.estimand
    if name == "counts" and not estimand.has_counts:
        return "no effect, as the data behind these rows are not known"
    if name == "cross_adjust" and analysis.has_draws:
        return "no effect on posterior draws, which have no p-values"
    if name == "cross_adjust" and not estimand.labels.groups(estimand.by).any():
        return "no effect without two or more by-groups"
    if name == "bias_adjust" and analysis.back_transform.sigma is None:
        return _why_no_bias_adjustment(analysis)
    if name == "sigma" and analysis.back_transform.sigma is None and analysis.prediction_sd is None:
        return "no effect without bias_adjust or a prediction interval"
    return None


def _why_no_bias_adjustment(analysis: Analysis) -> str:
    scale = analysis.estimand.scale
    if scale.kind != "means":
        return f"no effect on {scale.kind}; for adjusted ones, regrid with bias_adjust=True first"
    if scale.transforms:
        return f"no effect on the {scale.name} scale; add type='response'"
    return "no effect, as nothing here is back-transformed; give it where the scale is changed"


def prepare_output_without_notes(
    result: Analysis, call_settings: Settings, but: Collection[str] = ()
) -> Analysis:
    """Return the analysis behind an output that has no notes, and warn of its unused settings.

    Args:
        result: The result to show.
        call_settings: The settings given in the call that asks for the output.
        but: The names of the settings that this kind of output ignores.
    """
    analysis = prepare_table(result, call_settings, but)
    names_that_warn = (*call_settings.chosen, *_SETTINGS_THAT_WARN)
    unused = {
        name: reason for name, reason in analysis.unused_settings.items() if name in names_that_warn
    }
    scale = analysis.estimand.scale
    if (
        analysis.settings.type
        and scale.transforms_between(analysis.type)
        and not scale.transforms_to_invert(analysis.type)
    ):
        unused["type"] = f"these {scale.kind} stay on the {scale.name} scale; use regrid first"
    _warn_of_unused(unused)
    return analysis


def prepare_estimates(result: Analysis, call_settings: Settings) -> Analysis:
    """Return the analysis behind the estimates alone, with the rows in the result's own order.

    It warns of any setting in the call that cannot change an estimate.
    """
    ignored_names = [name for name in call_settings.active_names if name in _TABLE_SETTINGS]
    if ignored_names:
        # Even a setting that is ignored must be valid, which applying it checks.
        result.with_settings(call_settings.replace(**dict.fromkeys(_ESTIMATE_SETTINGS)))
        _warn_of_unused(dict.fromkeys(ignored_names, "no effect on the estimates alone"))
    no_table_settings = dict.fromkeys(_TABLE_SETTINGS)
    result = result.replace(
        settings=result.settings.replace(**no_table_settings), unused_settings={}
    )
    call_settings = call_settings.replace(**no_table_settings)
    return prepare_output_without_notes(result, call_settings.replace(infer=(False, False), by=()))


def check_sigma_is_used(settings: Settings) -> None:
    """Refuse a `sigma=` that `regrid` would not use, since no sigma is left on the new scale."""
    if settings.sigma is not None and not settings.bias_adjust:
        raise LsmjaxError("regrid uses sigma= only with bias_adjust=True. Add that, or drop sigma.")


def describe_unused_settings(unused: Mapping[str, str]) -> list[str]:
    """Word the reason for each unused setting, such as "null=, side=: no effect without tests"."""
    keywords_by_reason: dict[str, list[str]] = {}
    for name, reason in unused.items():
        keywords_by_reason.setdefault(reason, []).append(f"{name}=")
    return [f"{', '.join(keywords)}: {reason}" for reason, keywords in keywords_by_reason.items()]


def _warn_of_unused(unused: Mapping[str, str]) -> None:
    for sentence in describe_unused_settings(unused):
        warn(sentence + ".")
