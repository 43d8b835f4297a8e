import subprocess
import sys
from contextlib import nullcontext

import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.special import expit

import lsmjax as lsm
from lsmjax.extend import LsmjaxError
from tests.posteriors import (
    assert_agrees_with_ols,
    assert_by_hand,
    fiber,
    pooled,
    prior_draws,
    quick_pytensor,
    values,
)

DATA = fiber().assign(count=np.arange(15) % 3)
CODES, X = DATA.machine.cat.codes.to_numpy(), DATA.diameter.to_numpy()


@pytest.fixture(scope="module")
def fit():
    with quick_pytensor(), pm.Model(coords={"row": range(15), "kind": list("ABC")}) as model:
        machine, diameter = (
            pm.Data("machine", CODES, dims="row"),
            pm.Data("diameter", X, dims="row"),
        )
        level, slope = pm.Flat("level", dims="kind", initval=np.full(3, 40.0)), pm.Flat("slope")
        sigma = pm.HalfFlat("sigma")
        pm.Potential("flat in log sigma", -pm.math.log(sigma))
        eta = pm.Deterministic("eta", level[machine] + slope * diameter, dims="row")
        pm.Normal("strength", eta, sigma, observed=DATA.strength, dims="row")
        idata = pm.sample(
            1500,
            tune=300,
            chains=2,
            nuts_sampler="numpyro",
            progressbar=False,
            random_seed=0,
            compute_convergence_checks=False,
        )
    return model, idata


@pytest.fixture(scope="module")
def posterior(fit):
    return lsm.from_pymc(*fit, DATA, var="eta")


@pytest.mark.slow
def test_draws_equal_those_by_hand(fit, posterior):
    model, idata = fit
    draws = idata["posterior"]
    assert_by_hand(posterior, pooled(draws["level"]), pooled(draws["slope"]), 1e-9)
    # The sampler's own variable is log sigma.
    np.testing.assert_allclose(posterior.sigma.value, pooled(draws["sigma"]))
    assert posterior.uncertainty.chains == 2
    np.testing.assert_array_equal(model["diameter"].get_value(), X)


def test_function_differentiates_in_the_callers_float32(posterior):
    means = lsm.lsmeans(posterior, "machine", at={"diameter": 2.0}).function()
    gradient = jax.grad(lambda p: means(p)[1])({"level": np.ones(3), "slope": 1.0})
    assert (gradient["level"].tolist(), gradient["slope"]) == ([0, 1, 0], 2)


def test_flat_priors_agree_with_ols(posterior):
    assert_agrees_with_ols(posterior)


def test_a_lazy_posterior_and_the_observed_mean(fit, posterior, tmp_path):
    model, idata = fit
    idata.to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as opened:
        result = lsm.lsmeans(lsm.from_pymc(model, opened, DATA), "machine")
        np.testing.assert_allclose(values(result), values(lsm.lsmeans(posterior, "machine")))
        assert not any(array._in_memory for array in opened["posterior"].data_vars.values())


def linear(x=None):
    level, slope = pm.Normal("level", shape=3), pm.Normal("slope", 0, 0.1)
    return level[pm.Data("machine", CODES)] + slope * (pm.Data("diameter", X) if x is None else x)


def eta_of(draws):
    return pooled(draws["level"]) + pooled(draws["slope"])[:, None] * X.mean()


@pytest.mark.parametrize(
    ("likelihood", "options", "share"),
    [
        (pm.NegativeBinomial, {"alpha": 3.0}, 1),
        (pm.Gamma, {"sigma": 2.0}, 1),
        (pm.ZeroInflatedPoisson, {"psi": 0.75}, 0.75),
    ],
)
def test_the_mean_is_that_of_the_response_whatever_the_parameters(likelihood, options, share):
    with quick_pytensor(), pm.Model() as model:
        likelihood("y", mu=pm.math.exp(linear()), observed=DATA["count"] + 1, **options)
    draws = prior_draws(model)
    result = lsm.lsmeans(lsm.from_pymc(model, draws, DATA, link="log"), "machine")
    np.testing.assert_allclose(values(result), eta_of(draws) + np.log(share), atol=1e-9)


def test_classes_give_their_probabilities():
    data = DATA.assign(grade=pd.Categorical.from_codes(DATA["count"], ["low", "mid", "high"]))
    with quick_pytensor(), pm.Model() as model:
        pm.OrderedLogistic("grade", linear(), [-1.0, 1.0], observed=DATA["count"])
    draws = prior_draws(model)
    result = lsm.lsmeans(lsm.from_pymc(model, draws, data), "grade | machine")
    chances = np.diff(expit(np.array([-np.inf, -1, 1, np.inf]) - eta_of(draws)[..., None]))
    np.testing.assert_allclose(values(result), chances.reshape(-1, 9), atol=1e-9)
    assert list(result.summary()["grade"][:3]) == ["low", "mid", "high"]


def test_inputs_integer_covariates_and_data_changed_after_the_fit():
    with quick_pytensor(), pm.Model() as model:
        eta = linear(pm.Data("x", X.astype(int)) * pm.Data("unit", 2.0))
        pm.Normal("y", pm.Deterministic("eta", eta), observed=DATA.strength)
    draws = prior_draws(model)
    recorded = xr.Dataset({"unit": 2.0, "x": ("row", X.astype(int))})
    idata = xr.DataTree.from_dict({"posterior": draws, "constant_data": recorded})
    pm.set_data({"unit": 5.0, "x": [1, 2]}, model)
    data = DATA.astype({"diameter": int})
    posterior = lsm.from_pymc(model, idata, data, "eta", inputs=lambda r: {"x": r["diameter"]})
    assert_by_hand(posterior, pooled(draws["level"]), 2 * pooled(draws["slope"]), 1e-9)
    assert model["x"].get_value().tolist() == [1, 2]
    posterior = lsm.from_pymc(model, idata, data, "eta")
    assert_by_hand(posterior, pooled(draws["level"]), 2 * pooled(draws["slope"]), 1e-9)


def centred():
    x = pm.Data("diameter", X)
    return linear(x - x.mean())


@pytest.mark.parametrize(
    ("make", "shift"),
    [
        (centred, X.mean()),
        (lambda: linear(X), 0),
        (lambda: linear() + pm.math.zeros(pm.modelcontext(None).dim_lengths["row"]), 0),
    ],
)
def test_what_a_model_takes_from_its_data_keeps_its_fitted_value(make, shift):
    with quick_pytensor(), pm.Model(coords={"row": range(15)}) as model:
        pm.Normal("y", pm.Deterministic("eta", make()), observed=DATA.strength)
    draws = prior_draws(model)
    level, slope = pooled(draws["level"]), pooled(draws["slope"])
    posterior = lsm.from_pymc(model, draws, DATA, var="eta")
    assert_by_hand(posterior, level - shift * slope[:, None], slope, 1e-9)


def test_a_latent_for_each_row_is_refused():
    with quick_pytensor(), pm.Model() as model:
        pm.Normal("y", linear() + pm.Normal("noise", shape=15), observed=DATA.strength)
    with pytest.raises(LsmjaxError, match="a latent for each row"):
        lsm.from_pymc(model, prior_draws(model), DATA)


def test_draws_are_read_by_their_coords(fit, posterior):
    model, idata = fit
    draws = xr.Dataset({name: idata["posterior"][name] for name in ("level", "slope", "eta")})
    moved = draws.sortby(["kind", "row"], ascending=False).transpose("kind", ...)
    means = lsm.lsmeans(lsm.from_pymc(model, moved, DATA, var="eta"), "machine")
    np.testing.assert_array_equal(values(means), values(lsm.lsmeans(posterior, "machine")))
    with pytest.raises(LsmjaxError, match="whole posterior"):
        lsm.from_pymc(model, draws.isel(kind=[0, 1]), DATA, var="eta")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "new"), [("diameter", [0.0, 1.0]), ("diameter", X + 10), ("x", X), ("x", X + 10)]
)
def test_predictions_made_after_the_fit_do_not_hide_its_data(name, new):
    with quick_pytensor(), pm.Model() as model:
        x, y = pm.Data(name, X), pm.Data("response", DATA.strength - 40.0)
        pm.Normal("y", linear(x), pm.HalfNormal("sigma"), observed=y, shape=x.shape)
        idata = pm.sample(
            3,
            tune=0,
            step=pm.NUTS(step_scale=0.01, max_treedepth=1),
            chains=1,
            progressbar=False,
            compute_convergence_checks=False,
            random_seed=0,
        )
        if new is not X:
            pm.set_data({name: new, "machine": CODES[: len(new)], "response": np.zeros(len(new))})
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    is_lost = not np.array_equal(idata["constant_data"][name], X)
    level, slope = (pooled(idata["posterior"][latent]) for latent in ("level", "slope"))
    options = {}
    if is_lost and name == "x":
        with pytest.raises(LsmjaxError, match="values of 'x' in the fit are lost"), pytest.warns():
            lsm.from_pymc(model, idata, DATA)
        options = {"inputs": lambda rows: {"x": rows["diameter"]}}
    with pytest.warns(lsm.LsmjaxWarning, match="cannot check") if is_lost else nullcontext():
        posterior = lsm.from_pymc(model, idata, DATA, **options)
    assert_by_hand(posterior, level, slope, 1e-9)


def test_a_named_model():
    with quick_pytensor(), pm.Model("trial") as model:
        pm.Normal("y", pm.Deterministic("eta", linear()), observed=DATA.strength)
    draws = prior_draws(model)
    for var in (None, "eta", "trial::eta"):
        posterior = lsm.from_pymc(model, draws, DATA, var)
        assert_by_hand(
            posterior, pooled(draws["trial::level"]), pooled(draws["trial::slope"]), 1e-9
        )


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_model_with_named_dimensions():
    import pymc.dims as pmd

    with quick_pytensor(), pm.Model(coords={"kind": list("ABC"), "row": range(15)}) as model:
        spread = pmd.HalfNormal("spread")
        level = pmd.Normal("level", 0, spread, dims="kind")
        eta = level.isel(kind=pmd.Data("index", CODES, dims="row"))
        eta = eta + pmd.Normal("slope") * pmd.as_xtensor(X, dims=("row",))
        pmd.Normal("y", eta, 2.0, observed=pmd.as_xtensor(DATA.strength.values, dims=("row",)))
    draws = prior_draws(model)
    posterior, slope = lsm.from_pymc(model, draws, DATA), pooled(draws["slope"])
    assert_by_hand(posterior, pooled(draws["level"]), slope, 1e-9)
    new = lsm.lsmeans(posterior, integrate="machine")
    np.testing.assert_allclose(values(new)[:, 0], slope * X.mean(), atol=1e-9)


def test_bad_input_is_refused(fit):
    model, idata = fit
    draws = xr.Dataset({name: idata["posterior"][name] for name in ("level", "sigma")})
    with pytest.raises(LsmjaxError, match="lack the latent 'slope'"):
        lsm.from_pymc(model, draws, DATA)
    with pytest.raises(LsmjaxError, match="Did you mean 'eta'"):
        lsm.from_pymc(model, idata, DATA, var="etta")
    with pytest.raises(LsmjaxError, match="is a latent"):
        lsm.from_pymc(model, idata, DATA, var="slope")
    with pytest.raises(LsmjaxError, match="never saw, among machine = 'D'"):
        lsm.from_pymc(model, idata, DATA.assign(machine=[*DATA.machine[:-1], "D"]), var="eta")
    with pytest.raises(LsmjaxError, match=r"must be the pm\.Model"):
        lsm.from_pymc(idata, model, DATA)


FRESH = """
import os, jax, pymc as pm, xarray as xr, lsmjax as lsm
before = jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")
with pm.Model() as model:
    pm.Deterministic("eta", pm.Normal("slope") * pm.Data("x", [1.0, 2.0]))
draws = xr.Dataset({"slope": (("chain", "draw"), [[1 + 1e-12, 2.0]])})
result = lsm.lsmeans(lsm.from_pymc(model, draws, {"x": [1.0, 2.0]}, var="eta"))
assert (jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")) == before
assert float(next(iter(result.draws().values())).min()) == 1.5 * (1 + 1e-12)
"""


@pytest.mark.slow
def test_a_fresh_process_keeps_its_jax_settings_and_computes_in_float64():
    done = subprocess.run([sys.executable, "-c", FRESH], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
