"""One small job of each kind, as a program might repeat it in a loop or hand it to workers."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import lsmjax as lsm


@functools.cache
def rows():
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(240), 4)
    frame = pd.DataFrame({"subject": subject, "visit": visit, "x": rng.uniform(1, 3, 240)})
    frame["a"] = np.array(list("ABCD"))[subject % 4]
    frame["many"] = pd.Categorical(subject % 12)
    frame["y"] = np.exp(0.3 * rng.normal(size=60)[subject] + 0.3 * rng.normal(size=240))
    frame["event"] = rng.integers(0, 2, 240)
    return frame


@functools.cache
def fit(kind, formula):
    if kind == "mixed":
        return smf.mixedlm(formula, rows(), groups="subject").fit()
    if kind == "logit":
        return smf.logit(formula, rows()).fit(disp=0)
    return smf.ols(formula, rows()).fit()


def linear():
    return fit("ols", "np.log(y) ~ a * x")


def logistic():
    return fit("logit", "event ~ a * x")


def mixed():
    return fit("mixed", "y ~ a * C(visit)")


def twelve_means():
    return lsm.lsmeans(fit("ols", "y ~ many"), "many")


def repeated(covariance):
    return lsm.fit_gls("y ~ a * C(visit)", rows(), "subject", "visit", covariance=covariance)


def posterior():
    coef = logistic().params
    draws = np.random.default_rng(0).multivariate_normal(coef, logistic().cov_params(), 4000)
    return lsm.from_draws(pd.DataFrame(draws, columns=coef.index), "~ a * x", rows(), link="logit")


def pooled():
    imputations = [rows().assign(y=rows().y + shift * rows().x) for shift in (0, 0.1, 0.2)]
    return lsm.pool([smf.ols("y ~ a + x", imputed).fit() for imputed in imputations])


def ratio(means):
    return jnp.exp(means[0]) / jnp.exp(means[1])


def means(model, specs="a", **options):
    return lsm.lsmeans(model, specs, **options)


JOBS = {
    "table": lambda: means(linear()).summary(type="response", bias_adjust=True),
    "tukey": lambda: twelve_means().pairs().summary(infer=True),
    "dunnett": lambda: twelve_means().contrast("trt.vs.ctrl").summary(infer=True),
    "mvt": lambda: means(linear()).pairs().summary(adjust="mvt", infer=True),
    "mvt of steps": lambda: twelve_means()[:6].contrast("consec").summary(infer=True),
    "satterthwaite": lambda: means(mixed(), "a | visit").pairs().summary(),
    "kenward-roger": lambda: means(mixed(), df="kenward-roger").pairs().summary(),
    "gls": lambda: means(repeated("unstructured"), df="kenward-roger").summary(),
    "gls ar1": lambda: means(repeated("ar1")).summary(),
    "bootstrap": lambda: means(lsm.bootstrap(logistic(), 1000, seed=1)).summary(),
    "bootstrap of risks": lambda: means(
        lsm.bootstrap(logistic(), 1000, seed=1), weights="counterfactual"
    ).summary(),
    "simulate": lambda: means(lsm.simulate(logistic(), 1000, seed=1)).summary(type="response"),
    "pool": lambda: means(pooled()).summary(),
    "posterior": lambda: means(posterior(), regrid="response").pairs().summary(),
    "posterior risks": lambda: means(posterior(), weights="counterfactual").summary(),
    "risks": lambda: means(logistic(), weights="counterfactual").pairs().summary(),
    "trend": lambda: lsm.lstrends(logistic(), "a", var="x", regrid="response").summary(),
    "joint tests": lambda: lsm.joint_tests(mixed()),
    "apply": lambda: means(linear()).apply(ratio).summary(),
    "apply to draws": lambda: means(posterior()).apply(ratio).summary(),
}
