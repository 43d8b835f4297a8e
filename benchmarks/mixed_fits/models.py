"""Mixed models, written so that both lsmjax and glmmTMB can fit them."""

from typing import Any, NamedTuple

import pandas as pd

import lsmjax as lsm


class MixedModel(NamedTuple):
    """The arguments of `fit_mixed`.

    Attributes:
        family: The response's distribution, by lsmjax's name for it.
        formula: The response and its terms. The binomial families' totals are the column `trials`.
        zero: The formula of the excess zeros, if there are any.
        dispersion: The formula of the dispersion, if it differs between rows.
    """

    family: str
    formula: str
    zero: str | None = None
    dispersion: str | None = None

    def __str__(self) -> str:
        options = {"zero": self.zero, "dispersion": self.dispersion}
        texts = [f"{name} {formula}" for name, formula in options.items() if formula]
        return ", ".join([self.family, self.formula, *texts])

    def fit(self, data: pd.DataFrame) -> Any:
        """Fit the model with lsmjax."""
        trials = "trials" if self.family in ("binomial", "beta-binomial") else None
        return lsm.fit_mixed(
            self.formula,
            data,
            self.family,
            zero=self.zero,
            dispersion=self.dispersion,
            trials=trials,
        )


INTERCEPTS = "y ~ arm + x + (1 | site)"
NESTED = "y ~ arm + x + (1 | site / plot)"
CROSSED = "y ~ arm + x + (1 | site) + (1 | observer)"
SLOPES = "y ~ arm + x + (x | site)"
CROSSED_SLOPES = "y ~ arm + x + (x | site) + (1 | observer)"
UNCORRELATED_SLOPES = "y ~ arm + x + (x || site)"

MODELS = (
    MixedModel("gaussian", CROSSED_SLOPES),
    MixedModel("gaussian", NESTED, dispersion="~ arm"),
    MixedModel("binomial", SLOPES),
    MixedModel("binomial", CROSSED, zero="~ 1"),
    MixedModel("beta-binomial", NESTED),
    MixedModel("beta-binomial", INTERCEPTS, zero="~ 1", dispersion="~ x"),
    MixedModel("poisson", CROSSED_SLOPES),
    MixedModel("poisson", NESTED, zero="~ x"),
    MixedModel("poisson", INTERCEPTS, zero="~ 1 + (1 | site)"),
    MixedModel("nbinom2", UNCORRELATED_SLOPES),
    MixedModel("nbinom2", CROSSED, zero="~ 1"),
    MixedModel("nbinom2", INTERCEPTS, zero="~ arm", dispersion="~ x"),
    MixedModel("nbinom1", SLOPES),
    MixedModel("nbinom1", INTERCEPTS, dispersion="~ arm"),
    MixedModel("nbinom1", NESTED, zero="~ 1"),
    MixedModel("truncated-poisson", CROSSED),
    MixedModel("truncated-poisson", SLOPES, zero="~ arm"),
    MixedModel("truncated-nbinom2", NESTED),
    MixedModel("truncated-nbinom2", INTERCEPTS, zero="~ x + (1 | site)"),
    MixedModel("gamma", SLOPES),
    MixedModel("gamma", CROSSED, dispersion="~ arm"),
    MixedModel("gamma", INTERCEPTS, zero="~ x"),
    MixedModel("beta", CROSSED_SLOPES),
    MixedModel("beta", NESTED, dispersion="~ x"),
    MixedModel("beta", INTERCEPTS, zero="~ 1"),
)
