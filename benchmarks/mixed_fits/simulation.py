"""Seeded data for the comparison with glmmTMB, from ordinary to nearly degenerate."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from benchmarks.mixed_fits.models import MODELS, MixedModel

_TRIALS = 12


class Truth(NamedTuple):
    """The size of a data set, and which of the model's parts the data really have.

    Attributes:
        name: What the report calls it.
        rows: The number of rows.
        sites: The number of groups in the main grouping factor.
        effect_sd: The SD of the sites' intercepts. The other random effects are in proportion.
        zero_chance: The typical chance of an excess zero, in a model that allows them.
        is_overdispersed: If not, negative binomial counts are Poisson, and beta-binomial ones are
            binomial.
    """

    name: str
    rows: int = 300
    sites: int = 20
    effect_sd: float = 0.6
    zero_chance: float = 0.25
    is_overdispersed: bool = True


TRUTHS = (
    Truth("ordinary"),
    Truth("no random effects", effect_sd=0.0),
    Truth("no excess zeros or overdispersion", zero_chance=0.0, is_overdispersed=False),
    Truth("48 rows at 4 sites", rows=48, sites=4),
)


class Case(NamedTuple):
    """A model, with data that were simulated for it."""

    seed: int
    model: MixedModel
    truth: Truth
    data: pd.DataFrame

    def __str__(self) -> str:
        return f"seed {self.seed} ({self.model}; {self.truth.name})"


def simulate_case(seed: int) -> Case:
    """Simulate one data set. Successive seeds run through every truth of every model."""
    model = MODELS[seed // len(TRUTHS) % len(MODELS)]
    truth = TRUTHS[seed % len(TRUTHS)]
    rng = np.random.default_rng(seed)
    row_numbers = np.arange(truth.rows)
    site = row_numbers % truth.sites
    plot = row_numbers // truth.sites % 3
    observer = rng.permutation(row_numbers % 6)
    arm = rng.permutation(row_numbers % 3)
    x = rng.normal(size=truth.rows)

    def effects_of(codes: np.ndarray, share: float) -> np.ndarray:
        return rng.normal(0, share * truth.effect_sd, codes.max() + 1)[codes]

    predictor = 0.3 * arm + 0.4 * x + effects_of(site, 1.0)
    if "plot" in model.formula:
        predictor += effects_of(3 * site + plot, 0.6)
    if "observer" in model.formula:
        predictor += effects_of(observer, 0.6)
    if "(x |" in model.formula:
        predictor += x * effects_of(site, 0.5)
    y = _draw_response(rng, model.family, predictor, truth.is_overdispersed)
    if model.zero is not None:
        odds = truth.zero_chance / (1 - truth.zero_chance)
        if "site" in model.zero:
            odds *= np.exp(effects_of(site, 1.0))
        y = np.where(rng.random(truth.rows) < odds / (1 + odds), 0, y)

    factors = {"site": site, "plot": plot, "observer": observer, "arm": arm}
    labels = {name: [f"{name[0]}{code:02d}" for code in codes] for name, codes in factors.items()}
    return Case(seed, model, truth, pd.DataFrame({**labels, "x": x, "trials": _TRIALS, "y": y}))


def _draw_response(
    rng: np.random.Generator, family: str, predictor: np.ndarray, is_overdispersed: bool
) -> np.ndarray:
    """Draw a response for each value of the linear predictor, through the family's usual link."""
    mean = np.exp(0.8 + predictor)
    chance = expit(predictor - 0.5)
    if family == "gaussian":
        return rng.normal(predictor)
    if family == "gamma":
        return rng.gamma(3, mean / 3)
    if family == "beta":
        return rng.beta(12 * chance, 12 * (1 - chance)).clip(1e-9, 1 - 1e-9)
    if family == "beta-binomial" and is_overdispersed:
        chance = rng.beta(6 * chance, 6 * (1 - chance))
    if family.endswith("binomial"):
        return rng.binomial(_TRIALS, chance)

    counts = stats.poisson(mean)
    if "nbinom" in family and is_overdispersed:
        size = mean / 1.5 if family == "nbinom1" else 2.0
        counts = stats.nbinom(size, size / (size + mean))
    # A truncated count is a quantile from above the chance of a zero.
    least_quantile = counts.cdf(0) if family.startswith("truncated") else np.zeros(len(mean))
    return counts.ppf(rng.uniform(least_quantile, 1))
