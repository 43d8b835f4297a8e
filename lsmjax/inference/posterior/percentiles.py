"""The summaries of bootstrap refits and simulations, which together are called *replicates*.

The estimate is the fit's own, and its standard error is the SD of the replicates. The limits are
percentiles, plain or bias-corrected and accelerated (BCa; Efron 1987). A p-value is the alpha at
which a limit would reach the null value, so that tests and intervals agree.
"""

import dataclasses
from typing import Self

import numpy as np
import scipy.special

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.blocks import block_length, block_slices
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.operations import special_functions
from lsmjax.engine.precision import cast_floats, float64
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.posterior.description import Description, SummarisedDraws
from lsmjax.inference.posterior.sorting import quantile_of_each_row, sort_tails
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.replicates import Replicates

# A row is constant if its replicates lie within this many machine epsilons of its estimate.
_ROUNDING_EPSILONS = 1e3
# A replicate ties with the estimate if it lies within this share of the replicates' SD.
_TIE_TOLERANCE = 1e-7
# BCa's denominators are kept above this, beyond which its map of percentiles would turn back.
_MIN_DENOMINATOR = 1e-9


def describe(analysis: Analysis, draws: Draws) -> Description:
    """Read what the settings ask of a result's own draws, be they a posterior or replicates."""
    if draws.is_replicated:
        return Percentiles.of(analysis, draws.count)
    return Description.of(analysis, draws.count)


def replicates_of(analysis: Analysis) -> Replicates:
    """Return the uncertainty of an analysis that is known to rest on replicates."""
    replicates = analysis.estimates.uncertainty
    assert isinstance(replicates, Replicates)
    return replicates


@pytree
class Percentiles(Description):
    """What a table is to report of each row's replicates, and the code that computes it.

    The inherited `interval` is "eti" or None. The inherited `tests` is false, since replicates give
    p-values in place of posterior probabilities, and `margins` are those of their tests.

    Attributes:
        corrected: Whether the percentiles are bias-corrected and accelerated (BCa).
        side: The alternative hypothesis: -1 for less, 1 for greater, or 0 for two sides.
        p_values: Whether to report p-values.
    """

    corrected: bool = static_field(default=False)
    side: int = static_field(default=0)
    p_values: bool = static_field(default=False)

    @classmethod
    def of(cls, analysis: Analysis, draw_count: int) -> Self:
        """Read what an analysis's settings ask of `draw_count` replicates.

        Raises:
            LsmjaxError: If a setting has no meaning for these replicates.
        """
        _check_settings_suit_replicates(analysis)
        settings = analysis.settings
        # The other settings are read as a posterior's are, which would refuse these two.
        interval = "prediction" if settings.interval == "prediction" else None
        shared_settings = settings.replace(side=None, interval=interval)
        shared = Description.of(analysis.replace(settings=shared_settings), draw_count)
        return cls(
            back_transform=shared.back_transform,
            noise=shared.noise,
            margins=shared.margins,
            level=shared.level,
            point=shared.point,
            interval=None if shared.interval is None else "eti",
            simultaneous=shared.simultaneous,
            tests=False,
            corrected=settings.interval == "bca",
            side=settings.side or 0,
            p_values=shared.tests,
        )

    def row_constants(self, analysis: Analysis) -> np.ndarray:
        """Return what `summarise` needs of each row besides its replicates, of shape (rows, 5).

        The columns are the null value; the fit's estimate and BCa's acceleration on the linear
        scale; and those two on the scale shown.
        """
        replicates = replicates_of(analysis)
        chain = analysis.estimand.chain
        # The first anchor is the fit's parameters, and the others are the jackknife's refits.
        anchors = replicates.anchors if self.corrected else replicates.anchors[:1]
        # A refit that failed is given no influence.
        has_failed = np.isnan(anchors).any(axis=1)
        anchors = np.where(has_failed[:, None], anchors[0], anchors)
        back_transform = self.back_transform
        sigma = analysis.estimates.sigma
        if back_transform.sigma is not None and sigma is not None:
            back_transform = back_transform.with_sigma(
                np.asarray(replicates.own_sigma(sigma).value)
            )

        blocks = []
        for span in block_slices(chain.size, block_length(chain.size, 8 * len(anchors))):
            block_chain = chain.restrict(np.arange(span.start, span.stop))
            with float64(), np.errstate(all="ignore"):
                if self.corrected:
                    linear = Draws(anchors).values(block_chain).astype(float)
                else:
                    linear = replicates.typical(block_chain)[:, None]
                shown = np.asarray(cast_floats(back_transform, np.float64)(linear))
                columns = [
                    linear[:, 0],
                    _acceleration(linear, replicates),
                    shown[:, 0],
                    _acceleration(shown, replicates),
                ]
            blocks.append(np.column_stack(columns))
        return np.column_stack([super().row_constants(analysis), np.vstack(blocks)])

    def summarise(self, draws: Array, row_constants: Array) -> SummarisedDraws:
        """Compute the table's columns for some rows.

        Args:
            draws: The rows' replicates on the linear scale, of shape (rows, replicates).
            row_constants: These rows' part of what the method `row_constants` returned.
        """
        xp = namespace(draws)
        null, linear_estimate, linear_acceleration, estimate, acceleration = row_constants.T
        columns, shown, ordered = super().summarise(draws, null)
        columns["estimate"] = estimate
        # Plain two-sided limits are the equal-tailed ones that the columns already have.
        if self.interval is not None and (self.corrected or self.side):
            correction = self._correction(shown, estimate, acceleration)
            columns["lower"], columns["upper"] = self._limits(shown, correction)
        if self.p_values:
            correction = self._correction(draws, linear_estimate, linear_acceleration)
            p = self._invert_intervals(draws, null, correction)
            # A row that is the same in every replicate, but for rounding, has nothing to test.
            rounding_error = _ROUNDING_EPSILONS * xp.finfo(draws.dtype).eps * abs(linear_estimate)
            columns["p_value"] = xp.where(xp.ptp(draws, axis=-1) > rounding_error, p, xp.nan)
        return SummarisedDraws(columns, shown, ordered)

    def _correction(self, draws: Array, estimate: Array, acceleration: Array) -> "_BcaCorrection":
        """Return each row's BCa constants on one scale, or zeros for plain percentiles."""
        if self.corrected:
            return _BcaCorrection(_bias_constant(draws, estimate), acceleration)
        zeros = namespace(draws).zeros_like(estimate)
        return _BcaCorrection(bias=zeros, acceleration=zeros)

    def _limits(self, shown: Array, correction: "_BcaCorrection") -> tuple[Array, Array]:
        """Return the lower and upper percentile limits, from replicates on the scale shown."""
        xp = namespace(shown)
        ordered = sort_tails(shown)
        tail = (1 - self.level) / (1 if self.side else 2)
        lower = quantile_of_each_row(ordered, correction.corrected_probability(tail))
        upper = quantile_of_each_row(ordered, correction.corrected_probability(1 - tail))
        if not self.side:
            return lower, upper
        # The side is that of the linear scale, which a falling back-transform reverses. The open
        # end of the interval is the edge of the back-transform's range.
        inverse_link = self.back_transform.with_sigma(None)
        open_end = inverse_link(xp.full(1, self.side * np.inf, shown.dtype))
        probes = inverse_link(xp.asarray([0.5, 0.6], shown.dtype))
        is_rising = probes[1] > probes[0]
        is_open_above = is_rising == (self.side > 0)
        return xp.where(is_open_above, lower, open_end), xp.where(is_open_above, open_end, upper)

    def _invert_intervals(self, draws: Array, null: Array, correction: "_BcaCorrection") -> Array:
        """Return the p-values, from replicates on the linear scale.

        With margins, they are of equivalence or, on one side, of non-inferiority or its mirror.
        """
        xp = namespace(draws)
        count = draws.shape[-1]

        def one_sided_p(side: int, boundary: Array) -> Array:
            """Test against the alternative that the row lies on that side of the boundary."""
            contrary_count = (side * (draws - boundary[:, None]) <= 0).sum(axis=-1)
            # The data count as one more replicate, so that a p-value is never 0.
            share = ((contrary_count + 1) / (count + 1)).astype(draws.dtype)
            if side > 0:
                return correction.nominal_probability(share)
            return 1 - correction.nominal_probability(1 - share)

        lower_margin, upper_margin = (0.0, 0.0) if self.margins is None else self.margins
        if self.side > 0:
            return one_sided_p(1, null + lower_margin)
        if self.side < 0:
            return one_sided_p(-1, null + upper_margin)
        p_above_lower = one_sided_p(1, null + lower_margin)
        p_below_upper = one_sided_p(-1, null + upper_margin)
        if self.margins is not None:
            return xp.maximum(p_above_lower, p_below_upper)
        return xp.minimum(2 * xp.minimum(p_above_lower, p_below_upper), 1)


def _check_settings_suit_replicates(analysis: Analysis) -> None:
    settings = analysis.settings
    replicates = replicates_of(analysis)
    if settings.point or settings.diagnostics or settings.interval == "hdi":
        raise LsmjaxError(
            f"point=, diagnostics= and interval='hdi' have no meaning for {replicates.noun}. "
            "The estimate is the fit's own, and intervals are 'percentile' or 'bca'."
        )
    if settings.interval == "bca" and replicates.resampling is None:
        raise LsmjaxError("interval='bca' needs the refits of one lsm.bootstrap. Leave it out.")
    if analysis.adjust == "simultaneous" and (settings.interval == "bca" or settings.side):
        raise LsmjaxError(
            "A simultaneous band stretches two-sided percentile limits. Leave out side= and "
            "interval='bca', or choose another adjustment."
        )


@dataclasses.dataclass(frozen=True)
class _BcaCorrection:
    """The two constants by which BCa moves each row's percentiles (Efron 1987).

    The percentile at Phi(z) gives way to that at Phi(z0 + (z0 + z) / (1 - a (z0 + z))), where Phi
    is the normal distribution function. If both constants are 0, nothing moves.

    Attributes:
        bias: The bias constant z0 of each row.
        acceleration: The acceleration a of each row.
    """

    bias: Array
    acceleration: Array

    def corrected_probability(self, nominal: float) -> Array:
        """Return, for each row, the probability of the percentile that replaces a nominal one."""
        xp = namespace(self.bias)
        shifted = self.bias + float(scipy.special.ndtri(nominal))
        denominator = xp.maximum(1 - self.acceleration * shifted, _MIN_DENOMINATOR)
        return special_functions(xp).ndtr(self.bias + shifted / denominator)

    def nominal_probability(self, corrected: Array) -> Array:
        """Return the nominal probabilities that `corrected_probability` would move to these."""
        xp = namespace(corrected)
        special = special_functions(xp)
        # The clip keeps probabilities of 0 and 1 finite.
        shifted = xp.clip(special.ndtri(corrected), -8, 8) - self.bias
        denominator = xp.maximum(1 + self.acceleration * shifted, _MIN_DENOMINATOR)
        return special.ndtr(shifted / denominator - self.bias)


def _bias_constant(draws: Array, estimate: Array) -> Array:
    """Return BCa's z0: the normal quantile at the share of replicates that are below the estimate.

    A tie counts as half. A statistic of counts often ties, but for the rounding in the refits.
    """
    xp = namespace(draws)
    count = draws.shape[-1]
    deviations = draws - estimate[:, None]
    tie_width = _TIE_TOLERANCE * draws.std(axis=-1, keepdims=True)
    below_count = (deviations < -tie_width).sum(axis=-1)
    below_or_tied_count = (deviations <= tie_width).sum(axis=-1)
    share = (below_count + below_or_tied_count) / (2 * count)
    share = xp.clip(share, 0.5 / count, 1 - 0.5 / count).astype(draws.dtype)
    return special_functions(xp).ndtri(share)


def _acceleration(anchor_values: np.ndarray, replicates: Replicates) -> np.ndarray:
    """Return BCa's acceleration sum(u^3) / (6 sum(u^2)^1.5), for the jackknife's influences u.

    Args:
        anchor_values: Each row's value at the fit, and then at each of the jackknife's refits, of
            shape (rows, 1 + refits). With no refits the acceleration is 0.
        replicates: The bootstrap, which knows how its jackknife divided the data.
    """
    if anchor_values.shape[1] == 1 or replicates.resampling is None:
        return np.zeros(len(anchor_values))
    influences = replicates.resampling.fold_influences(anchor_values[:, 1:] - anchor_values[:, :1])
    sum_of_cubes = (influences**3).sum(axis=1)
    sum_of_squares = (influences**2).sum(axis=1)
    return np.asarray(np.nan_to_num(sum_of_cubes / (6 * sum_of_squares**1.5)))
