import functools
import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.reparam import LocScaleReparam
from scipy.special import expit

import lsmjax as lsm
from lsmjax import LsmjaxWarning
from lsmjax.extend import LsmjaxError
from tests.posteriors import assert_agrees_with_ols, assert_by_hand, fiber, pooled, values
from tests.tracing.trial_data import from_numpyro, numpyro_draws

DATA = fiber()
CODES, X, Y = DATA.machine.cat.codes.to_numpy(), DATA.diameter.to_numpy(), DATA.strength.to_numpy()
RANDOM = np.random.default_rng(0)
DRAWS = {"level": RANDOM.normal(size=(20, 3)), "slope": RANDOM.normal(0, 0.1, 20)}
ETA = DRAWS["level"] + DRAWS["slope"][:, None] * X.mean()


def flat(name, *shape):
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def ancova(machine, diameter, strength=None):
    level, slope, log_sigma = flat("level", 3), flat("slope"), flat("log_sigma")
    eta = numpyro.deterministic("eta", level[machine] + slope * diameter)
    numpyro.factor("nothing", 0.0)
    with numpyro.plate("rows", len(diameter)):
        numpyro.sample("obs", dist.Normal(eta, jnp.exp(log_sigma)), obs=strength)


@numpyro.handlers.reparam(config={"level": LocScaleReparam(0)})
def hierarchical(group, x, groups, y=None):
    spread = numpyro.sample("spread", dist.HalfNormal(2))
    with numpyro.plate("groups", groups):
        level = numpyro.sample("level", dist.Normal(40, spread))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(level[group] + slope * x, 1.5), obs=y)


def sample(model, *args, count, **kwargs):
    mcmc = MCMC(
        NUTS(model),
        num_warmup=200,
        num_samples=count,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *args, **kwargs)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    return sample(ancova, CODES, X, strength=Y, count=1500)


@pytest.fixture(scope="module")
def posterior(mcmc):
    return lsm.from_numpyro(mcmc, DATA, site="eta")


@pytest.mark.slow
def test_float32_draws_equal_those_by_hand_and_not_the_stored_site(mcmc, posterior):
    draws = mcmc.get_samples(group_by_chain=True)
    assert draws["eta"].dtype == np.float32
    assert_by_hand(posterior, pooled(draws["level"]), pooled(draws["slope"]), 1e-6)
    assert posterior.parameters.names == ("level[0]", "level[1]", "level[2]", "slope")
    assert posterior.uncertainty.chains == 2
    np.testing.assert_allclose(posterior.sigma.value, np.exp(pooled(draws["log_sigma"])))
    assert not jax.config.jax_enable_x64


def test_flat_priors_agree_with_ols(posterior):
    assert_agrees_with_ols(posterior)


def test_the_observed_site_gives_its_mean_on_the_scale_asked_for(mcmc, posterior):
    logged = lsm.from_numpyro(mcmc, DATA, link="log")
    wanted = np.log(values(lsm.lsmeans(posterior, "machine")))
    np.testing.assert_allclose(values(lsm.lsmeans(logged, "machine")), wanted)
    assert logged.sigma is None


def test_a_reparameterised_hierarchy_with_renamed_and_rescaled_inputs():
    draws = numpyro_draws(hierarchical, CODES, X / 2, 3, Y)
    fitted = functools.partial(hierarchical, CODES, X / 2, 3, Y)
    level = 40 + draws["spread"][:, None] * draws["level_decentered"]

    def inputs(rows):
        return {"group": rows["machine"], "x": rows["diameter"] / 2}

    model = lsm.from_numpyro(draws, DATA, model=fitted, inputs=inputs)
    assert_by_hand(model, level, draws["slope"] / 2, 1e-9)
    assert set(model.sigma.value) == {1.5}
    with pytest.raises(LsmjaxError, match=r"not the same on these data as in the fit.*'x'"):
        lsm.from_numpyro(
            draws, DATA, model=fitted, inputs=lambda rows: (rows["machine"], rows["diameter"])
        )
    partly = lsm.from_numpyro(
        draws, DATA, model=fitted, inputs=lambda rows: {"group": rows["machine"]}
    )
    assert_by_hand(partly, level, draws["slope"] / 2, 1e-9)


def linear(machine, diameter):
    level = numpyro.sample("level", dist.Normal().expand([3]))
    return level[machine] + numpyro.sample("slope", dist.Normal()) * diameter


def with_likelihood(make):
    def model(machine, diameter, y=None):
        numpyro.sample("y", make(linear(machine, diameter)), obs=y)

    return model


@pytest.mark.slow
def test_svi_draws_and_a_point_estimate():
    model = with_likelihood(dist.Normal)

    def guide(machine, diameter, y=None):
        numpyro.sample("level", dist.Normal(numpyro.param("levels", np.zeros(3)), 0.1))
        numpyro.sample("slope", dist.Normal(numpyro.param("slopes", 0.0), 0.1))

    svi = SVI(model, guide, numpyro.optim.Adam(0.1), Trace_ELBO())
    fit = jax.jit(lambda key: svi.run(key, 50, CODES, X, Y - 40, progress_bar=False).params)
    params = fit(jax.random.key(0))
    draws = jax.jit(Predictive(guide, params=params, num_samples=20))(jax.random.key(1), CODES, X)
    level, slope = np.asarray(draws["level"], float), np.asarray(draws["slope"], float)
    assert_by_hand(lsm.from_numpyro(draws, DATA, model=model), level, slope, 1e-6)
    with pytest.raises(LsmjaxError, match="lack the latent 'level', 'slope'"):
        lsm.from_numpyro({"levels": params["levels"]}, DATA, model=model)
    repeated = {name: np.repeat(array[:1], 5, axis=0) for name, array in DRAWS.items()}
    with pytest.warns(LsmjaxWarning, match="zero width"):
        lsm.from_numpyro(repeated, DATA, model=model)


@pytest.mark.parametrize(
    ("likelihood", "mean"),
    [
        (lambda eta: dist.Binomial(7, logits=eta), 7 * expit(ETA)),
        (lambda eta: dist.ZeroInflatedPoisson(0.25, jnp.exp(eta)), 0.75 * np.exp(ETA)),
        (lambda eta: dist.LogNormal(eta, 1.0), np.exp(ETA + 0.5)),
    ],
)
def test_the_mean_is_that_of_the_response(likelihood, mean):
    model = lsm.from_numpyro(DRAWS, DATA, model=with_likelihood(likelihood))
    np.testing.assert_allclose(values(lsm.lsmeans(model, "machine")), mean)
    assert model.sigma is None


def test_classes_give_their_probabilities():
    model = with_likelihood(lambda eta: dist.OrderedLogistic(eta, jnp.array([-1.0, 1.0])))
    data = DATA.assign(y=pd.Categorical.from_codes(CODES[::-1], ["low", "mid", "high"]))
    result = lsm.lsmeans(lsm.from_numpyro(DRAWS, data, model=model), "y | machine")
    chances = np.diff(expit(np.array([-np.inf, -1, 1, np.inf]) - ETA[..., None]))
    np.testing.assert_allclose(values(result), chances.reshape(20, 9), atol=1e-9)
    assert list(result.summary()["y"][:3]) == ["low", "mid", "high"]


def test_a_scale_that_varies_is_no_sigma():
    model = with_likelihood(lambda eta: dist.Normal(eta, jnp.exp(eta)))
    assert lsm.from_numpyro(DRAWS, DATA, model=model).sigma is None


def test_function_records_means_inside_a_model_without_leaking_sites(posterior):
    pairs = lsm.lsmeans(posterior, "machine").pairs().function()
    means = lsm.lsmeans(lsm.design("~ machine + diameter", DATA), "machine").function()

    def prior():
        level = numpyro.sample("level", dist.Normal().expand([3]))
        numpyro.deterministic("pairs", pairs({"level": level, "slope": 2.0}))
        numpyro.deterministic("means", means(jnp.append(level, 0.0)))

    draws = Predictive(prior, num_samples=8)(jax.random.key(0))
    level = np.asarray(draws["level"])
    assert set(draws) == {"level", "pairs", "means"}
    np.testing.assert_allclose(draws["pairs"], level[:, [0, 0, 1]] - level[:, [1, 2, 2]], atol=1e-5)
    np.testing.assert_allclose(draws["means"], level[:, :1] + level * [0, 1, 1], atol=1e-5)


def centred(machine, diameter):
    numpyro.deterministic("eta", linear(machine, diameter - diameter.mean()))


def baked(machine):
    numpyro.deterministic("eta", linear(machine, X))


def fixed_plate(machine, diameter):
    eta = linear(machine, diameter)
    with numpyro.plate("rows", 15) as rows:
        numpyro.deterministic("eta", eta[rows])


def subsampled(machine, diameter):
    eta = linear(machine, diameter)
    with numpyro.plate("rows", len(diameter), subsample_size=5) as rows:
        numpyro.deterministic("eta", eta[rows])


def by_row(machine, diameter):
    noise = numpyro.sample("noise", dist.Normal().expand([len(diameter)]))
    numpyro.deterministic("eta", linear(machine, diameter) + noise)


def counting(machine, diameter):
    level = numpyro.sample("level", dist.Normal().expand([len(np.unique(machine))]))
    numpyro.deterministic("eta", level[machine])


def with_param(machine, diameter):
    numpyro.deterministic("eta", linear(machine, diameter) + numpyro.param("bias", 0.0))


def running(machine, diameter):
    numpyro.deterministic("eta", jnp.cumsum(linear(machine, diameter)))


def lagged(machine, diameter):
    numpyro.deterministic("eta", linear(machine, jnp.roll(diameter, 1)))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (centred, DRAWS["level"]),
        (baked, ETA),
        (fixed_plate, ETA),
        (subsampled, ETA),
        (counting, DRAWS["level"]),
    ],
)
def test_what_a_model_takes_from_its_data_keeps_its_fitted_value(model, expected):
    posterior = lsm.from_numpyro(DRAWS, DATA, site="eta", model=model)
    np.testing.assert_allclose(values(lsm.lsmeans(posterior, "machine")), expected)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (running, "rows influence one another"),
        (lagged, "a lag"),
        (by_row, "a latent for each row"),
        (with_param, "lack the latent 'bias'"),
    ],
)
def test_a_model_that_would_be_wrong_on_a_grid_is_refused(model, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.from_numpyro({**DRAWS, "noise": np.ones((20, 15))}, DATA, site="eta", model=model)


@pytest.mark.parametrize("likelihood", [dist.Cauchy, lambda eta: dist.StudentT(1.0, eta)])
def test_a_mean_that_does_not_exist_is_refused(likelihood):
    with pytest.raises(LsmjaxError, match="does not exist"):
        lsm.from_numpyro(DRAWS, DATA, model=with_likelihood(likelihood))


NEW_LEVEL = DATA.assign(machine=[*DATA.machine[:-1], "D"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"site": "etta"}, "Did you mean 'eta'"),
        (DATA, {"site": "slope"}, "is a latent"),
        (DATA, {"inputs": lambda rows: {"diametre": rows["diameter"]}}, "Did you mean 'diameter'"),
        (DATA, {"inputs": {"diameter": "diameter"}}, "must be a function"),
        (NEW_LEVEL, {"site": "eta"}, "never saw, among machine = 'D'"),
        (DATA[::-1], {}, "another order"),
        (DATA[5:].astype({"machine": str}), {"site": "eta"}, "fitted to 3 levels"),
        (DATA.drop(columns="diameter"), {"site": "eta"}, "do not explain the model's diameter"),
    ],
)
def test_bad_input_is_refused(mcmc, data, options, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.from_numpyro(mcmc, data, **options)


def test_labels_follow_the_fits_codes_and_not_the_order_of_the_categories(mcmc, posterior):
    data = DATA.assign(machine=DATA.machine.cat.reorder_categories(list("BAC")))
    means = lsm.lsmeans(lsm.from_numpyro(mcmc, data, site="eta"), "machine")
    np.testing.assert_allclose(
        values(means), values(lsm.lsmeans(posterior, "machine"))[:, [1, 0, 2]]
    )


def test_a_model_and_its_results_pickle(posterior):
    trends = lsm.lstrends(posterior, "machine", var="diameter")
    np.testing.assert_array_equal(values(pickle.loads(pickle.dumps(trends))), values(trends))
    assert_by_hand(
        pickle.loads(pickle.dumps(posterior)),
        *np.split(posterior.uncertainty.source, [3], 1)[:1],
        posterior.uncertainty.source[:, 3],
        1e-9,
    )


def test_divergences_and_chains_that_disagree_are_noted(mcmc, posterior):
    assert not posterior.notes
    draws = {name: np.array(a) for name, a in mcmc.get_samples(group_by_chain=True).items()}
    draws["slope"][0] += draws["slope"].std()
    dims = {name: ("chain", "draw", f"{name}_dim_0")[: a.ndim] for name, a in draws.items()}
    diverging = xr.Dataset(
        {"diverging": (("chain", "draw"), draws["slope"] > np.sort(draws["slope"], None)[-4])}
    )
    dataset = xr.Dataset({n: (dims[n], a) for n, a in draws.items() if n != "eta"})
    idata = xr.DataTree.from_dict({"posterior": dataset, "sample_stats": diverging})
    text = str(lsm.lsmeans(lsm.from_numpyro(idata, DATA, model=ancova), "machine").pairs())
    assert "divergences in 3 of 3,000 draws" in text
    assert f"R-hat is {float(az.rhat(draws['slope'])):.3g} for slope" in text


def test_other_rows_than_the_fits_cannot_be_checked(mcmc):
    with pytest.warns(LsmjaxWarning, match="cannot check"):
        assert lsm.from_numpyro(mcmc, DATA[2:], site="eta").rows.count == 13


def test_draws_need_a_model_every_latent_and_one_leading_axis(mcmc):
    with pytest.raises(LsmjaxError, match="model="):
        lsm.from_numpyro(DRAWS, DATA)
    with pytest.raises(LsmjaxError, match="lack the latent 'slope'"):
        lsm.from_numpyro({"level": DRAWS["level"]}, DATA, model=with_likelihood(dist.Normal))
    with pytest.raises(LsmjaxError, match="one leading axis"):
        lsm.from_numpyro(mcmc.get_samples(group_by_chain=True), DATA, model=ancova)
    with pytest.raises(LsmjaxError, match="no draws yet"):
        lsm.from_numpyro(MCMC(NUTS(ancova), num_warmup=1, num_samples=1), DATA)


def test_a_table_a_size_named_like_a_column_and_a_known_error_for_each_row():
    def model(machine, tables, diameter, error, y=None):
        level = numpyro.sample("level", dist.Normal().expand([diameter]))
        numpyro.sample("y", dist.Normal(level[tables["maker"]][machine], error), obs=y)

    arguments = CODES, {"maker": np.array([1, 0, 1])}, 2, 1 + X**2, Y - 40
    posterior, draws = from_numpyro(model, *arguments, data=DATA)
    means, level = lsm.lsmeans(posterior, "machine"), draws["level"].astype(np.float32)
    np.testing.assert_allclose(values(means), draws["level"][:, [1, 0, 1]])
    # The same table is now used in 32-bit mode.
    np.testing.assert_allclose(jax.jit(means.function())({"level": level}), values(means))
    assert posterior.sigma is None
