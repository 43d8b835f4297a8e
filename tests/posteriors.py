"""What the tests of the posterior adapters share."""

import contextlib
import os
import warnings

import jax
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import lsmjax as lsm


def values(result):
    """A result's draws, of shape (draws, rows), chain after chain."""
    (array,) = result.draws().data_vars.values()
    return np.asarray(array).reshape(array.sizes["chain"] * array.sizes["draw"], -1)


def pooled(array):
    """Draws shaped (chain, draw, ...) as (draws, ...), in float64."""
    array = np.asarray(array, dtype=float)
    return array.reshape(-1, *array.shape[2:])


def fiber():
    """Strength by machine, with a covariate centred so that samplers mix quickly."""
    data = lsm.datasets.load("fiber")
    return data.assign(diameter=data.diameter - 24.0)


def assert_by_hand(posterior, level, slope, tolerance):
    """Means, pairs and trends of `level[machine] + slope * diameter`, given their draws."""
    means = level + slope[:, None] * fiber().diameter.mean()
    result = lsm.lsmeans(posterior, "machine")
    np.testing.assert_allclose(values(result), means, rtol=0, atol=tolerance)
    pairs = means[:, [0, 0, 1]] - means[:, [1, 2, 2]]
    np.testing.assert_allclose(values(result.pairs()), pairs, rtol=0, atol=tolerance)
    trends = values(lsm.lstrends(posterior, "machine", var="diameter"))
    np.testing.assert_allclose(trends, np.tile(slope[:, None], 3), rtol=0, atol=tolerance)


def assert_agrees_with_ols(posterior):
    """With flat priors on the coefficients and on log sigma, a mean's posterior is OLS's t."""
    import arviz as az

    fit = smf.ols("strength ~ machine + diameter", fiber()).fit()
    grid = {"machine": ["A", "B", "C"], "diameter": [fiber().diameter.mean()] * 3}
    ols = fit.get_prediction(pd.DataFrame(grid))
    result = lsm.lsmeans(posterior, "machine")
    draws, df = values(result), fit.df_resid
    (error,) = az.mcse(result.draws()).data_vars.values()
    assert (np.abs(draws.mean(axis=0) - ols.predicted_mean) < 4 * error.values).all()
    assert (error.values < 0.05 * ols.se_mean).all()
    # The second moment about OLS's estimate is a mean too, with a Monte Carlo error of its own.
    squares = (result.draws() - ols.predicted_mean) ** 2
    (error,) = az.mcse(squares).data_vars.values()
    variance = ((draws - ols.predicted_mean) ** 2).mean(axis=0)
    assert (np.abs(variance - ols.se_mean**2 * df / (df - 2)) < 4 * error.values).all()


@contextlib.contextmanager
def quick_pytensor(x64=True, quiet=True):
    """Run PyMC with no compiler, and undo what its JAX samplers do to the process."""
    import pytensor

    jax.devices()  # Once the backend is up, PyMC's request for 100 devices has no effect.
    flags, before = os.environ.get("XLA_FLAGS"), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", x64)
    try:
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), warnings.catch_warnings():
            warnings.simplefilter("ignore" if quiet else "default")
            yield
    finally:
        jax.config.update("jax_enable_x64", before)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})


def prior_draws(model, count=6):
    """A few draws of every variable of a PyMC model, its deterministics included."""
    import pymc as pm

    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    with quick_pytensor():
        prior = pm.sample_prior_predictive(count, model, var_names=names, random_seed=1).prior
    return prior.to_dataset() if hasattr(prior, "children") else prior
