"""Following the unknown level of each stratum, such as a Cox model's baseline, through means.

The fit does not estimate these levels, so a contrast is estimable only if they cancel in it. To see
whether they do, each stratum is given a few arbitrary numbers that stand in for its level, and
those are averaged and contrasted along with the means.
"""

import dataclasses

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.estimand.estimability import Estimability
from lsmjax.estimand.scale import Scale
from lsmjax.estimand.stages import LinearMap
from lsmjax.grid.mixture import Mixture

# One for each stand-in. They are unrelated, so that no two strata look alike at all of them.
_FREQUENCIES = np.sqrt([2.0, 3.0, 5.0, 7.0])
# A mean spans several strata if the stand-ins have a larger variance than this over its cells.
_VARIANCE_TOLERANCE = 1e-10
# The scales on which a baseline hazard is added to every prediction.
_LOG_SCALES = ("log", "log2", "log10")

# It stands under every table with a row in which the baseline has not cancelled.
RELATIVE_REMARK = (
    "These values, and their SEs, intervals and tests, change with a covariate's origin or a "
    "factor's reference level"
)


def check_scale_of_relative_rows(scale: Scale) -> None:
    """Refuse to take relative hazards to a scale where the baseline neither adds nor multiplies."""
    if scale.transforms and scale.name not in _LOG_SCALES:
        raise LsmjaxError(
            f"These hazards are relative to an unspecified baseline, which no contrast on the "
            f"{scale.name} scale would cancel. Use the 'log' or the 'response' scale."
        )


def mixes_strata(estimability: Estimability, averaging: LinearMap) -> np.ndarray:
    """Return a mask of the averages of some rows that draw on several strata."""
    assert estimability.strata is not None
    stand_ins = estimability.strata
    variances = averaging.apply(stand_ins**2) - averaging.apply(stand_ins) ** 2
    return np.asarray((variances > _VARIANCE_TOLERANCE).any(axis=1))


def with_unknown_strata_levels(
    estimability: Estimability,
    strata_variables: tuple[str, ...],
    mixture: Mixture,
    is_additive: bool,
    trend_variable: str | None,
) -> Estimability:
    """Return the estimability of means, given that each stratum has an unknown level.

    Args:
        estimability: The estimability of the means by the design alone.
        strata_variables: The variables whose combinations are the strata. Without any, the whole
            fit is one stratum.
        mixture: The cells that each mean averages, with their weights.
        is_additive: Whether the means are on the scale to which a stratum's level is added.
        trend_variable: The covariate of the trend, if the means are of slopes. They are refused
            unless the level is added, since it would multiply them.
    """
    if trend_variable in strata_variables:
        return estimability.with_unknown_rows(np.ones(mixture.count, dtype=bool))
    if trend_variable is not None and is_additive:
        # A level that is added drops out of a slope.
        return estimability
    if trend_variable is not None:
        raise LsmjaxError(
            "The slope of a relative hazard depends on the model's unspecified baseline, so it "
            "would change with a covariate's origin or a reference level. Take slopes of the log "
            "hazard: leave regrid= out, and use weights='cells' in place of 'counterfactual'."
        )
    if not strata_variables:
        one_stratum = np.ones((mixture.count, 1 + len(_FREQUENCIES)))
        return dataclasses.replace(estimability, strata=one_stratum)

    margin = mixture.joint(strata_variables)
    # The stand-ins depend on the variables' values alone, so separate results can be stacked.
    phase = sum(
        np.sin(position + 1.0 + np.outer(margin.points[name], _FREQUENCIES))
        for position, name in enumerate(strata_variables)
    )
    # The column of ones tracks the sum of each row's coefficients, which is 0 for a contrast.
    stand_ins = np.column_stack([np.ones(len(margin.weights)), np.sin(1e3 * phase)])
    means = np.broadcast_to(margin.average(stand_ins), (mixture.count, stand_ins.shape[1]))
    if not is_additive:
        # On another scale the unknown levels weigh the strata that are averaged.
        variances = margin.average(stand_ins**2) - means**2
        spans_strata = (variances > _VARIANCE_TOLERANCE).any(axis=1)
        estimability = estimability.with_unknown_rows(spans_strata)
    return dataclasses.replace(estimability, strata=np.array(means))
