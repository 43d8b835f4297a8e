"""One table with a response of every kind, for the tests of the model families."""

import functools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel

TIGHT = {"method": "bfgs", "gtol": 1e-8, "maxiter": 500, "disp": 0}
NEWTON = {"method": "newton", "disp": 0}


def responses(n=180, seed=1):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {
            "a": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"]),
            "b": rng.choice(["u", "v"], n),
            "x": rng.uniform(1, 4, n),
            "z": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "g": np.arange(n) % 12,
        }
    )
    eta = 0.3 * d.a.cat.codes + 0.5 * (d.b == "v") + 0.25 * d.x - 1
    shared = rng.normal(0, 0.6, 12)[d.g]
    d["y"] = eta + shared + rng.normal(size=n)
    d["y2"] = 0.5 * d.y + d.x + rng.normal(size=n)
    d["event"] = (eta + 2 * shared + rng.logistic(size=n) > 0).astype(int)
    d["cases"] = rng.poisson(d.w * np.exp(eta + 1) * rng.gamma(3, 1 / 3, n))
    d["zeros"] = d.cases * (rng.logistic(size=n) > 0.8 * d.z - 0.7)
    d["share"] = rng.beta(8 / (1 + np.exp(-eta)), 8 / (1 + np.exp(eta)))
    d["code"] = np.digitize(eta + rng.logistic(size=n), [-0.8, 0.3, 1.4])
    d["grade"] = pd.Categorical.from_codes(d.code, ["poor", "fair", "good", "best"], ordered=True)
    d["time"] = rng.weibull(1.4, n) * np.exp(2 - eta)
    d["died"] = (rng.random(n) < 0.8).astype(int)
    return d


DATA = responses()


def quietly(function):
    """Keep a library's own warnings out of a fit."""

    @functools.wraps(function)
    def quiet(*args, **kwargs):
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("ignore")
            return function(*args, **kwargs)

    return quiet


@quietly
def ordered(formula="grade ~ a + b + x", data=DATA, distr="logit", **options):
    return OrderedModel.from_formula(formula, data, distr=distr, **options).fit(**TIGHT)


@quietly
def zero_inflated(matrix, cls=sm.ZeroInflatedPoisson, data=DATA, **options):
    return cls.from_formula("zeros ~ a + b + x", data, exog_infl=matrix, **options).fit(**TIGHT)


@quietly
def additive(formula="y ~ a + b", data=DATA, smoother=None, alpha=2.0, **options):
    smoother = smoother or BSplines(data[["x"]], df=[6], degree=[3], constraints="center")
    return GLMGam.from_formula(formula, data, smoother=smoother, alpha=alpha, **options).fit()


@quietly
def posterior_mode(model, **options):
    """`fit_map` starts at random, from NumPy's global state in statsmodels 0.14."""
    if "rng" in model.fit_map.__code__.co_varnames:
        return model.fit_map(rng=np.random.default_rng(0), **options)
    state = np.random.get_state()
    np.random.seed(0)
    try:
        return model.fit_map(**options)
    finally:
        np.random.set_state(state)
