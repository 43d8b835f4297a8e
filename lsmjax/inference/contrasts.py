"""From the arguments of `contrast` to an analysis of contrasts.

A *family* is a way to make contrasts for any number of levels, such as "pairwise" or "poly".
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.estimand.contrast import take_contrasts, take_interaction_contrasts
from lsmjax.estimand.contrast_families import ContrastMethod, read_contrast_family, takes_keyword
from lsmjax.estimand.inclusion import select_rows_to_compare
from lsmjax.grid.levels import as_list
from lsmjax.inference.adjustments.multiplicity import adjustment_name
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.settings import Names, Reach, Settings, SummaryDefaults

Interaction: TypeAlias = bool | ContrastMethod | Sequence[ContrastMethod]

# The options that a family reads itself.
_FAMILY_OPTIONS = ("ref", "reverse", "max_degree", "scores", "weights", "family")
# The options that are applied around any family, unless it is a user's function that takes them.
_GENERAL_OPTIONS = ("scale", "exclude", "include")
# Contrasts show tests, and no intervals, by default.
_TESTS_ONLY = (False, True)


@dataclasses.dataclass(frozen=True, eq=False)
class ContrastRequest:
    """The contrasts that a user asks for, apart from the result to which they apply.

    Attributes:
        method: The family: its name, its coefficients, or a function that gives them.
        interaction: The families to cross, for interaction contrasts. True uses `method` for each
            variable, and None or False asks for ordinary contrasts.
        offset: What to add to the contrasts.
        simple: The variables to compare, while all the others make the by-groups; or "each".
        options: The family's own options, and `scale`, `exclude` and `include`.
    """

    method: ContrastMethod
    interaction: Interaction | None = None
    offset: ArrayLike | None = None
    simple: Names | None = None
    options: Mapping[str, object] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_arguments(
        cls,
        method: ContrastMethod,
        arguments: Mapping[str, Any],
        extra_options: Mapping[str, object] | None = None,
    ) -> Self:
        """Pick out the request among a function's arguments.

        Args:
            method: The family of contrasts.
            arguments: The arguments by name, usually the function's `locals()`.
            extra_options: Any further keywords, for a user's own family.
        """
        option_names = [*_FAMILY_OPTIONS, *_GENERAL_OPTIONS]
        simple = arguments.get("simple")
        if takes_keyword(method, "simple"):
            option_names.append("simple")
            simple = None
        options = dict(extra_options or {})
        for name in option_names:
            if arguments.get(name) is not None:
                options[name] = arguments[name]
        return cls(method, arguments.get("interaction"), arguments.get("offset"), simple, options)

    def apply_to(
        self, analysis: Analysis, by: Names | None, settings: Settings
    ) -> Analysis | dict[str, Analysis]:
        """Take the contrasts or, for `simple="each"`, those of each variable by its name.

        Args:
            analysis: The rows to contrast.
            by: The by-variables; None for the result's own.
            settings: Summary options for the contrasts.
        """

        def compare(variables: Names | None) -> Analysis:
            by_variables = by
            if variables is not None:
                by_variables = _by_variables_for_simple(analysis, variables, by)
            return self.contrast_within(analysis, by_variables).with_settings(settings)

        # A label column that is really called "each" is compared like any other.
        asks_for_each = isinstance(self.simple, str) and self.simple == "each"
        if asks_for_each and "each" not in analysis.estimand.labels.columns:
            return {name: compare([name]) for name in _comparable_variables(analysis)}
        return compare(self.simple)

    def contrast_within(self, analysis: Analysis, by: Names | None = None) -> Analysis:
        """Take the contrasts in each by-group, and give them their family's defaults."""
        analysis = analysis.on_scale_for_contrasts()
        estimand = analysis.estimand
        by_variables = analysis.read_by(by)
        family_options, general_options = self._split_options()
        scale, exclude, include = (general_options.get(name) for name in _GENERAL_OPTIONS)

        if self.interaction is None or self.interaction is False:
            selection = select_rows_to_compare(estimand.labels, by_variables, exclude, include)
            family = read_contrast_family(self.method, family_options)
            kind = SummaryDefaults(_TESTS_ONLY, adjustment_name(family.adjust), family.name)
            contrasts = take_contrasts(
                estimand, family, by_variables, self.offset, scale=scale, kept=selection
            )
        else:
            selection = select_rows_to_compare(estimand.labels, (), exclude, include)
            interaction = self.method if self.interaction is True else self.interaction
            families = {
                variable: read_contrast_family(method, family_options)
                for variable, method in _methods_by_variable(analysis, interaction, by).items()
            }
            by_variables = tuple(name for name in by_variables if name not in families)
            kind = SummaryDefaults(_TESTS_ONLY, "none", "interaction")
            contrasts = take_interaction_contrasts(
                estimand, families, by_variables, self.offset, scale, selection
            )
        return analysis.after_verb("contrast", Reach.ANY_ROWS, estimand=contrasts, defaults=kind)

    def _split_options(self) -> tuple[dict[str, object], dict[str, Any]]:
        """Return the options to pass to the family, and those to apply around it."""
        family_options = dict(self.options)
        general_options = {}
        for name in _GENERAL_OPTIONS:
            if name in family_options and not takes_keyword(self.method, name):
                general_options[name] = family_options.pop(name)
        return family_options, general_options

    def accept_existing(self, contrasts: Analysis) -> Analysis:
        """Return contrasts that the user gave in place of a family, refusing a family's options."""
        if self.options:
            raise LsmjaxError(
                f"{listing(self.options)} cannot change contrasts that are already made. Pass "
                "that to contrast, or name a family."
            )
        return contrasts


def all_pairs(analysis: Analysis, settings: Settings) -> Analysis:
    """Compare every pair in each by-group on the linear scale, for letters and arrows.

    The pairs take these settings, and of the result's own they keep only `point`.
    """
    means = analysis.replace(settings=Settings(point=analysis.settings.point), unused_settings={})
    return (
        ContrastRequest("pairwise")
        .contrast_within(means)
        .with_settings(settings.replace(type="link"))
    )


def _by_variables_for_simple(analysis: Analysis, simple: Names, by: Names | None) -> list[str]:
    """Return the by-variables that `simple=` implies: all the label columns that it leaves out."""
    if by is not None:
        raise LsmjaxError("simple= puts every other variable in by=. Give one of the two.")
    compared_variables = analysis.read_by(simple)
    return [name for name in analysis.estimand.labels.columns if name not in compared_variables]


def _comparable_variables(analysis: Analysis) -> list[str]:
    """Return the label columns that vary among some rows that agree in all the other columns."""
    labels = analysis.estimand.labels
    variables = []
    for name in labels.columns:
        group_count = labels.groups(labels.columns.keys() - {name}).max() + 1
        if group_count < labels.count:
            variables.append(name)
    if not variables:
        raise LsmjaxError("There is nothing to contrast: no variable has two levels to compare.")
    return variables


def _methods_by_variable(
    analysis: Analysis, interaction: object, by: Names | None
) -> dict[str, ContrastMethod]:
    """Read `interaction=`: one family for all the variables, one for each in order, or a dict."""
    labels = analysis.estimand.labels
    by_variables = analysis.read_by(by)
    if isinstance(interaction, Mapping) and interaction:
        return dict(zip(labels.check(interaction), interaction.values(), strict=True))

    methods = as_list(interaction)
    variables = [name for name, column in labels.columns.items() if np.ptp(column.codes)]
    # A family for every variable crosses even the result's own by-variables.
    crosses_all = by is None and len(methods) == len(variables)
    if not crosses_all:
        variables = [name for name in variables if name not in by_variables]
    if len(methods) == 1:
        methods = methods * len(variables)
    if len(methods) != len(variables) or not variables:
        raise LsmjaxError(
            f"interaction names {len(methods)} families for the variables {listing(variables)}. "
            "Give one family, one for each variable in that order, or a dict by variable."
        )
    return dict(zip(variables, methods, strict=True))
