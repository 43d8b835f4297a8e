"""One family from several analyses: of one fit, or of fits to separate data."""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError, warn
from lsmjax.estimand.stacking import concatenated, tagged
from lsmjax.grid.reference import unused_name
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.settings import Kind, Settings
from lsmjax.model.parameters import Parameters
from lsmjax.uncertainty.independent import side_by_side
from lsmjax.uncertainty.sigma import Sigma

# A result that leaves one of these unset does not disagree with one that sets it.
_PRESENTATION = ("level", "type", "point", "diagnostics", "counts")


def concat(
    analyses: Sequence[Analysis], keys: Sequence[Hashable] | None, independent: bool
) -> Analysis:
    """Lay the rows end to end. A label column holds any keys; independent fits are numbered."""
    sources, every = [each.estimand for each in analyses], [each.estimates for each in analyses]
    keys = range(1, len(sources) + 1) if keys is None and independent else keys
    if keys is not None:
        taken = [name for source in sources for name in source.labels.columns]
        sources = tagged(sources, unused_name("fit" if independent else "result", taken), keys)
    if independent:
        estimates, remarks = _of_separate_fits(every, keys or ())
        estimand = concatenated(sources, [len(each.parameters.names) for each in every])
        estimand = estimand.changed(remarks=(*estimand.remarks, *remarks))
    else:
        estimates, estimand = _of_one_fit(every), concatenated(sources)
    intervals, tests = map(any, zip(*(each.kind.infer for each in analyses), strict=True))
    settings, differing = _common_settings(analyses)
    if independent and settings.bias_adjust:
        raise LsmjaxError(
            "bias_adjust needs each fit's own sigma, which concat does not keep. Call regrid() on "
            "each result first, which makes the adjustment part of its rows."
        )
    unused = {name: why for each in analyses for name, why in each.unused.items()}
    unused |= dict.fromkeys(differing, "dropped by concat, as the results differ in this")
    return Analysis(estimand, estimates, Kind((intervals, tests), "mvt"), settings, unused)


def _of_one_fit(every: Sequence[Estimates]) -> Estimates:
    widest = next((each for each in every if each.own), every[0])
    first, *others = (each.beside(widest) for each in every)
    if not all(first.matches(other) for other in others):
        raise LsmjaxError(
            "The results come from different fits, covariances or df methods, so their joint "
            "distribution is unknown. Make them all from one ref_grid or, if the fits are to "
            "separate data, pass independent=True."
        )
    same = all(_same_sigma(first.sigma, other.sigma) for other in others)
    return first if same else dataclasses.replace(first, sigma=None)


def _of_separate_fits(
    every: Sequence[Estimates], keys: Sequence[Hashable]
) -> tuple[Estimates, list[str]]:
    for (key, one), (later, other) in itertools.combinations(zip(keys, every, strict=True), 2):
        if one.uncertainty is not None and one.matches(other):
            raise LsmjaxError(
                f"The results {key!r} and {later!r} come from one fit, so they are not "
                "independent. Join those first, with concat and without independent=True."
            )
        if _same_start(one, other):
            warn(
                f"The results {key!r} and {later!r} have identical coefficients. If they come from "
                "one fit they are not independent, and contrasts between them have wrong SEs."
            )
    pairs = zip(keys, every, strict=True)
    names = tuple(f"{key}: {name}" for key, each in pairs for name in each.parameters.names)
    uncertainty, remarks = side_by_side([each.uncertainty for each in every])
    pairs = zip(keys, every, strict=True)
    given = tuple(f"{key}: {name}" for key, e in pairs for name in (e.own or e.parameters).names)
    own = Parameters(given) if any(each.own for each in every) else None
    estimates = Estimates(Parameters(names), uncertainty, None, min(e.max_df for e in every), own)
    return estimates, ["The fits are taken to be independent", *remarks]


def _same_start(one: Estimates, other: Estimates) -> bool:
    """As when one fit is used with two covariances, or with further parameters after its own."""
    if one.uncertainty is None or other.uncertainty is None:
        return False
    names = [(each.own or each.parameters).names for each in (one, other)]
    count = min(map(len, names))
    mine, theirs = (each.fitted.representative_parameters()[:count] for each in (one, other))
    return names[0][:count] == names[1][:count] and np.array_equal(mine, theirs)


def _same_sigma(one: Sigma | None, other: Sigma | None) -> bool:
    return one is other or bool(one and other and np.array_equal(one.value, other.value))


def _common_settings(analyses: Sequence[Analysis]) -> tuple[Settings, list[str]]:
    """The settings that the analyses agree on, and the names of the others."""
    common, differing = {}, []
    for name in dict.fromkeys(name for each in analyses for name in each.settings.chosen):
        values = [getattr(each.settings, name) for each in analyses]
        if name == "null":
            rows = [np.broadcast_to(each.null, each.estimand.labels.count) for each in analyses]
            values = [np.concatenate(rows)]
        elif name in _PRESENTATION:
            values = [value for value in values if value is not None]
        if len(values) == 1 or len(set(values)) == 1:
            common[name] = values[0]
        elif any(name in each.settings.active for each in analyses):
            differing.append(name)
    return Settings(**common), differing
