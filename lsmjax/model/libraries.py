"""The outside libraries whose fits lsmjax reads, and the adapter module of each."""

from typing import NamedTuple


class Library(NamedTuple):
    """An outside library that has built-in adapters.

    Attributes:
        module: The module whose import registers the adapters.
        supports: The kinds of fit that they take, as an error lists them.
    """

    module: str
    supports: str


# Each library, under the top-level package of its fits' classes.
LIBRARIES = {
    "statsmodels": Library(
        "lsmjax_adapters.statsmodels",
        "OLS, WLS, GLS, GLSAR, GLM, MixedLM, GEE, RLM, QuantReg, Logit, Probit, Poisson, "
        "NegativeBinomial, NegativeBinomialP, GeneralizedPoisson, the ZeroInflated models, "
        "the TruncatedLF models, HurdleCountModel, BetaModel, GLMGam, PHReg, OrderedModel, "
        "MNLogit, MultivariateLS, MANOVA, AnovaRM, BinomialBayesMixedGLM and PoissonBayesMixedGLM",
    ),
    "mixedlm": Library("lsmjax_adapters.mixedlm", "lmer, glmer and glmer_nb"),
    "glmm": Library("lsmjax_adapters.glmm", "every result of glmm.fit"),
    "lifelines": Library(
        "lsmjax_adapters.lifelines",
        "CoxPHFitter, WeibullAFTFitter, LogNormalAFTFitter and LogLogisticAFTFitter",
    ),
    "pyfixest": Library(
        "lsmjax_adapters.pyfixest", "feols, fepois, and feglm with a logit or probit link"
    ),
    "linearmodels": Library(
        "lsmjax_adapters.linearmodels", "PanelOLS, PooledOLS, IV2SLS and IVLIML"
    ),
}
