import pickle

import bambi
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.special import expit, softmax

import lsmjax as lsm
from lsmjax import LsmjaxWarning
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
from tests.tracing.trial_data import pymc_draws

RANDOM, COUNT = np.random.default_rng(0), 60
GRADES = ["low", "mid", "high"]
DATA = pd.DataFrame(
    {
        "a": pd.Categorical(RANDOM.choice(list("pqr"), COUNT), list("rqp")),
        "b": RANDOM.choice(list("uv"), COUNT),
        "g": RANDOM.integers(1, 5, COUNT),
        "wet": RANDOM.random(COUNT) > 0.5,
        "x": RANDOM.uniform(1, 3, COUNT),
        "z": RANDOM.normal(size=COUNT),
        "y": RANDOM.uniform(1, 3, COUNT),
        "k": RANDOM.poisson(2, COUNT),
        "n": RANDOM.integers(10, 14, COUNT),
        "yes": RANDOM.choice(["no", "yes"], COUNT),
        "grade": pd.Categorical(RANDOM.choice(GRADES, COUNT), GRADES, ordered=True),
    }
)


def drawn(formula, data=DATA, alias=None, **options):
    """A model and draws of its own PyMC graph, whose intercept is that of centred predictors."""
    with quick_pytensor():
        model = bambi.Model(formula, data, **options)
        model.set_alias(alias or {})
        model.build()
    return model, prior_draws(model.backend.model)


def on_the_rows(model):
    """The response at each draw and each fitted row, from the adapter's terms."""
    rows = model.rows
    linear = model.uncertainty.source @ model.predictor.terms.matrix(rows.columns, rows.count).T
    linear = linear + (0 if rows.offset is None else rows.offset)
    return linear if model.link is None else model.link.inverse(linear)


@pytest.fixture(scope="module")
def fit():
    flat = bambi.Prior("Flat")
    priors = {
        "Intercept": flat,
        "common": flat,
        "sigma": bambi.Prior("LogNormal", mu=0, sigma=100, initval=1.0),
    }
    with quick_pytensor():
        model = bambi.Model("strength ~ machine + diameter", fiber(), priors=priors)
        idata = model.fit(
            1500,
            300,
            chains=2,
            inference_method="numpyro",
            progressbar=False,
            random_seed=0,
            compute_convergence_checks=False,
        )
    return model, idata


@pytest.mark.slow
def test_draws_equal_those_by_hand(fit):
    draws, posterior = fit[1]["posterior"], lsm.from_bambi(*fit)
    level = pooled(draws["Intercept"])[:, None] + np.insert(pooled(draws["machine"]), 0, 0, axis=1)
    assert_by_hand(posterior, level, pooled(draws["diameter"]), 1e-9)
    np.testing.assert_allclose(posterior.sigma.value, pooled(draws["sigma"]))
    assert posterior.uncertainty.chains == 2
    assert "mu" not in fit[1]["posterior"]


def test_flat_priors_agree_with_ols(fit):
    assert_agrees_with_ols(lsm.from_bambi(*fit))


@pytest.mark.slow
def test_a_variational_fit_has_a_centred_intercept():
    with quick_pytensor():
        model = bambi.Model("y ~ x", DATA)
        approximation = model.fit(inference_method="vi", n=5, progressbar=False)
        idata = approximation.sample(5)
    centred = pooled(idata["posterior"]["Intercept"])
    np.testing.assert_allclose(values(lsm.lsmeans(lsm.from_bambi(model, idata)))[:, 0], centred)
    with pytest.raises(LsmjaxError, match=r"approximation\.sample"):
        lsm.from_bambi(model, approximation)


def test_centring_is_read_from_the_draws_before_their_attributes():
    model, draws = drawn("y ~ a + x")
    signed = draws.assign_attrs(modeling_interface="bambi")
    np.testing.assert_allclose(on_the_rows(lsm.from_bambi(model, signed)), pooled(draws["mu"]))
    with pytest.warns(LsmjaxWarning, match="do not come from MCMC"):
        lsm.from_bambi(model, signed.drop_vars("mu"))
    bare = draws.drop_vars("mu").drop_attrs()
    with pytest.warns(LsmjaxWarning, match="lost the attributes"):
        source = lsm.from_bambi(model, bare).uncertainty.source
    np.testing.assert_array_equal(source[:, 0], pooled(draws["Intercept"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a * b + x:a", {}),
        ("y ~ 0 + a + a:x + wet", {}),
        ("y ~ bs(x, df=4) * b + poly(z, 2) + S(a) + C(g)", {}),
        ("y ~ scale(x) + I((x + 1) * z) + B(a, 'q') + np.log(x)", {}),
        ("y ~ x + (a|g) + (x|b:g)", {}),
        ("y ~ x + (a|g)", {"alias": {"x": "slope", "a|g": "shift", "Intercept": "base"}}),
        ("y ~ offset(z) + hsgp(x, m=5, c=1.5) + a", {}),
        ("y ~ hsgp(x, z, m=2, c=1.5, by=b)", {}),
        ("k ~ a + offset(x) + offset(z)", {"family": "poisson"}),
        ("k ~ a + offset(log(x))", {"family": "negativebinomial"}),
        ("y ~ a + x", {"family": "gamma"}),
        ("p(k, n) ~ a + x", {"family": "binomial", "link": "probit"}),
        ("yes['yes'] ~ a + x", {"family": "bernoulli", "link": "cloglog"}),
    ],
)
def test_the_terms_reproduce_the_likelihoods_own_parameter(formula, options):
    model, draws = drawn(formula, **options)
    name = model.family.likelihood.parent
    posterior = lsm.from_bambi(model, draws.drop_vars(name), group_effects=True)
    np.testing.assert_allclose(on_the_rows(posterior), pooled(draws[name]), atol=1e-8)


def test_group_effects_are_zero_unless_asked_for():
    model, draws = drawn("y ~ x + (a|g)")
    common = lsm.lsmeans(lsm.from_bambi(model, draws))
    np.testing.assert_allclose(values(common)[:, 0], pooled(draws["Intercept"]))
    assert "Group-specific effects are set to zero" in str(common)
    shuffled = draws.isel(g__factor_dim=[2, 0, 3, 1]).transpose("chain", "draw", "a__expr_dim", ...)
    groups = lsm.lsmeans(lsm.from_bambi(model, shuffled, group_effects=True), "g")
    wanted = values(common) + pooled(draws["1|g"]) + pooled(draws["a|g"].sum("a__expr_dim")) / 3
    np.testing.assert_allclose(values(groups), wanted)


def test_a_spline_has_exact_trends_pickles_and_does_not_extrapolate():
    posterior = lsm.from_bambi(*drawn("y ~ bs(x, df=5) + hsgp(z, m=4, c=1.5)"))
    for name in ("x", "z"):
        ends = values(lsm.lsmeans(posterior, name, at={name: [1.5 - 1e-5, 1.5 + 1e-5]}))
        trend = lsm.lstrends(posterior, var=name, at={name: 1.5})
        np.testing.assert_allclose(values(trend), np.diff(ends) / 2e-5, rtol=1e-6)
    np.testing.assert_array_equal(values(pickle.loads(pickle.dumps(trend))), values(trend))
    with pytest.raises(LsmjaxError, match="not defined at x = 9"):
        lsm.lsmeans(posterior, "x", at={"x": 9}).summary()


def test_a_second_parameter_has_its_own_formula_and_link():
    model, draws = drawn(bambi.Formula("log(y) ~ a", "sigma ~ b + x"))
    scale, mean = lsm.from_bambi(model, draws, parameter="sigma"), lsm.from_bambi(model, draws)
    np.testing.assert_allclose(on_the_rows(scale), pooled(draws["sigma"]))
    assert (scale.link.name, scale.tran, list(scale.rows.predictors)) == ("log", None, ["b", "x"])
    assert (mean.link, mean.tran.name, mean.sigma) == (None, "log", None)


def test_rows_levels_and_weights_are_those_of_the_fit():
    gappy = DATA.assign(x=DATA.x.where(DATA.x < 2.5))
    posterior = lsm.from_bambi(*drawn("p(k, n) ~ a + x", gappy, dropna=True, family="binomial"))
    np.testing.assert_array_equal(posterior.rows.predictors["x"].values, gappy.x.dropna())
    np.testing.assert_array_equal(posterior.rows.weights, gappy.dropna().n)
    assert posterior.rows.predictors["a"].levels == ("p", "q", "r")
    with pytest.raises(LsmjaxError, match="Choices: 'p', 'q', 'r'"):
        lsm.lsmeans(posterior, "a", at={"a": "s"})


@pytest.mark.parametrize(
    ("formula", "family", "note"),
    [
        ("yes ~ a", "bernoulli", "that yes is 'no'"),
        ("yes['yes'] ~ a", "bernoulli", "that yes is 'yes'"),
        ("k ~ a", "zero_inflated_poisson", "not the mean of the response"),
    ],
)
def test_the_notes_say_what_is_modelled(formula, family, note):
    assert note in " ".join(lsm.from_bambi(*drawn(formula, family=family)).notes)


def by_level(draws, cell="a"):
    return np.insert(pooled(draws[cell]), 0, 0, axis=1)


def test_the_modes_of_an_ordinal_model():
    model, draws = drawn("grade ~ a + b + offset(z)", family="cumulative")
    posterior, cuts = lsm.from_bambi(model, draws), pooled(draws["threshold"])
    eta = by_level(draws)[:, :, None] + by_level(draws, "b")[:, None, :] + DATA.z.mean()
    linear = cuts[:, None, None, :] - eta[..., None]
    below = expit(linear).mean(axis=2)
    chances = np.diff(below, prepend=0, append=1)
    latent = eta.mean(axis=2) - cuts.mean(axis=1, keepdims=True)
    for specs, options, wanted in [
        ("a", {}, latent),
        ("a", {"rescale": (2, 3)}, 2 + 3 * latent),
        ("cut | a", {"mode": "linear.predictor"}, linear.mean(axis=2)),
        ("cut | a", {"mode": "cum.prob"}, below),
        ("cut | a", {"mode": "exc.prob"}, 1 - below),
        ("grade | a", {"mode": "prob"}, chances),
        ("a", {"mode": "mean.class"}, chances @ [1, 2, 3]),
    ]:
        result = lsm.lsmeans(posterior, specs, **options)
        np.testing.assert_allclose(values(result), wanted.reshape(6, -1), atol=1e-9)
    table = lsm.lsmeans(posterior, "cut", mode="cum.prob").summary()
    assert list(table["cut"]) == ["low|mid", "mid|high"]
    with pytest.raises(LsmjaxError, match="Did you mean 'prob'"):
        lsm.lsmeans(posterior, "a", mode="probs")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("family", ["cumulative", "sratio"])
def test_ordinal_probabilities_equal_bambis_predictions(family):
    with quick_pytensor():
        model = bambi.Model("grade ~ a", DATA, family=family, link="cloglog")
        idata = model.fit(
            4, 0, chains=1, progressbar=False, random_seed=0, compute_convergence_checks=False
        )
        wanted = model.predict(idata, data=pd.DataFrame({"a": list("pqr")}), inplace=False)
    result = lsm.lsmeans(lsm.from_bambi(model, idata), "grade | a", mode="prob")
    np.testing.assert_allclose(
        values(result), pooled(wanted["posterior"]["p"]).reshape(4, 9), atol=1e-9
    )


def test_the_modes_of_a_categorical_model():
    model, draws = drawn("grade ~ a + (1|b)", family="categorical")
    posterior = lsm.from_bambi(model, draws, group_effects=True)
    rows = [DATA.index[(DATA.a == a) & (DATA.b == b)][0] for b in "uv" for a in "pqr"]
    chances = pooled(draws["p"])[:, rows]
    np.testing.assert_allclose(
        values(lsm.lsmeans(posterior, "grade * a * b")), chances.reshape(6, -1)
    )
    latent = values(lsm.lsmeans(posterior, "grade * a * b", mode="latent")).reshape(6, 6, 3)
    np.testing.assert_allclose(softmax(latent, axis=2), chances)
    np.testing.assert_allclose(latent.sum(axis=2), 0, atol=1e-9)


def test_an_empty_cell_is_not_estimable_from_its_prior():
    data = DATA[(DATA.a != "r") | (DATA.b != "v")]
    priors = {"common": bambi.Prior("Normal", mu=0, sigma=1)}
    table = lsm.lsmeans(
        lsm.from_bambi(*drawn("y ~ a * b", data, priors=priors, auto_scale=False)), "a"
    ).summary()
    assert table["estimate"].isna().tolist() == [False, False, True]


def test_bad_input_is_refused(fit):
    model, idata = fit
    with pytest.raises(LsmjaxError, match="has no formula"):
        lsm.from_bambi(model, idata, parameter="sigma")
    with pytest.raises(LsmjaxError, match="Did you mean 'mu'"):
        lsm.from_bambi(model, idata, parameter="muu")
    with pytest.raises(LsmjaxError, match="The draws lack 'x'"):
        lsm.from_bambi(bambi.Model("y ~ x", DATA), idata)
    other = fiber().assign(machine=np.repeat(list("ABD"), 5))
    with pytest.raises(LsmjaxError, match="do not match the model's columns"):
        lsm.from_bambi(bambi.Model("strength ~ machine + diameter", other), idata)


def test_a_mean_in_a_formula_keeps_its_fitted_value():
    model, draws = drawn("y ~ I(x - np.mean(x))")
    means = lsm.lsmeans(lsm.from_bambi(model, draws), at={"x": DATA.x[0]})
    np.testing.assert_allclose(values(means), pooled(draws["mu"])[:, :1])


@pytest.mark.parametrize("group_effects", [False, True])
def test_the_total_sd_has_the_draws_of_the_groups_sd(group_effects):
    model, idata = drawn("y ~ x + (1 | grade)")
    posterior = lsm.from_bambi(model, idata, group_effects=group_effects)
    total = np.sqrt(sum(pooled(idata[name]) ** 2 for name in ("sigma", "1|grade_sigma")))
    means = lsm.lsmeans(posterior, "x", at={"x": [0, 1]})
    np.testing.assert_allclose(
        values(means.effect_size(sigma="total")), values(means.pairs()) / total[:, None]
    )
    slopes = lsm.from_bambi(*drawn("y ~ x + (x | grade)"), group_effects=group_effects)
    with pytest.raises(LsmjaxError, match="sigma='total'"):
        lsm.lsmeans(slopes, "x", sigma="total")


def test_an_effect_size_between_groups_warns():
    means = lsm.lsmeans(lsm.from_bambi(*drawn("y ~ grade + (1 | grade)")), "grade")
    with pytest.warns(LsmjaxWarning, match="sigma='total'"):
        means.effect_size()


def test_a_prediction_is_for_a_new_group():
    model, idata = drawn("y ~ x + (1 | grade)")
    posterior = lsm.from_bambi(model, idata)
    variance = sum(pooled(idata[name]) ** 2 for name in ("sigma", "1|grade_sigma"))
    found, wanted = (
        lsm.lsmeans(posterior).summary(interval="prediction", sigma=sigma)[["lower", "upper"]]
        for sigma in (None, np.sqrt(variance))
    )
    np.testing.assert_allclose(found, wanted)
    with pytest.raises(LsmjaxError, match="new subject"):
        lsm.lsmeans(lsm.from_bambi(*drawn("y ~ x + (x | grade)"))).summary(interval="prediction")


def test_bambis_own_prior_draws_of_classes_are_centred():
    with quick_pytensor():
        model = bambi.Model("grade ~ x", DATA, family="categorical")
        model.build()
        prior = model.prior_predictive(4, random_seed=0)["prior"]
    result = lsm.lsmeans(lsm.from_bambi(model, prior), "grade", at={"x": DATA.x[0]})
    np.testing.assert_allclose(values(result), pooled(prior["p"])[:, 0], atol=1e-9)


def test_a_log_normal_of_a_root_is_undone_twice():
    model, draws = drawn("np.sqrt(y) ~ 0 + b", family="hurdle_lognormal")
    means = lsm.lsmeans(lsm.from_bambi(model, draws), "b")
    np.testing.assert_allclose(values(means.regrid()), np.exp(2 * pooled(draws["b"])))


def made_up(formula, data=DATA, **options):
    """A model with small draws, as `fit` returns them, of its common terms and hyperparameters."""
    with quick_pytensor():
        model = bambi.Model(formula, data, **options)
        model.build()
        draws = pymc_draws(model.backend.model).assign_attrs(modeling_interface="bambi")
    return model, draws, {name: pooled(array) for name, array in draws.items()}


def past_the_hurdle(counts):
    return counts.mean() / counts.sf(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "mean"),
    [
        ("zero_inflated_poisson", lambda eta, s: np.exp(eta)),
        ("zero_inflated_negativebinomial", lambda eta, s: np.exp(eta)),
        ("zero_inflated_binomial", lambda eta, s: expit(eta)),
        ("hurdle_gamma", lambda eta, s: np.exp(eta)),
        ("hurdle_lognormal", lambda eta, s: stats.lognorm(s["sigma"], 0, np.exp(eta)).mean()),
        ("hurdle_poisson", lambda eta, s: past_the_hurdle(stats.poisson(np.exp(eta)))),
        (
            "hurdle_negativebinomial",
            lambda eta, s: past_the_hurdle(
                stats.nbinom(s["alpha"], 1 / (1 + np.exp(eta) / s["alpha"]))
            ),
        ),
    ],
)
def test_the_mean_of_a_response_with_extra_zeros(family, mean):
    response = "p(k, n)" if family.endswith("_binomial") else "k"
    model, draws, s = made_up(bambi.Formula(f"{response} ~ 0 + b", "psi ~ x"), family=family)
    result = lsm.lsmeans(lsm.from_bambi(model, draws), "b", mode="response", at={"x": 2})
    expected = expit(s["psi_Intercept"] + 2 * s["psi_x"]) * mean(s["b"].T, s)
    np.testing.assert_allclose(values(result), expected.T)


def test_a_new_group_with_slopes_offsets_and_extra_zeros():
    formula = "k ~ 0 + b + offset(z) + (x|g) + (1|a)"
    model, draws, s = made_up(formula, family="zero_inflated_poisson", noncentered=False)
    x = DATA.x.to_numpy()[:, None]
    variance = s["1|g_sigma"] ** 2 + (s["x|g_sigma"] * x) ** 2 + s["1|a_sigma"] ** 2
    shift = np.exp(DATA.z.to_numpy()[:, None] + variance / 2).mean(axis=0)
    for group_effects in (False, True):
        posterior = lsm.from_bambi(model, draws, group_effects=group_effects)
        result = lsm.lsmeans(
            posterior, "b", mode="response", integrate=True, weights="counterfactual"
        )
        np.testing.assert_allclose(
            values(result), np.exp(s["b"]) * (s["psi"] * shift)[:, None], rtol=1e-6
        )
    result = lsm.lsmeans(
        pickle.loads(pickle.dumps(posterior)), "a", integrate="g", offset=0, at={"x": 0, "b": "u"}
    )
    expected = np.exp(s["1|a"] + (s["b"][:, 0] + s["1|g_sigma"] ** 2 / 2)[:, None])
    np.testing.assert_allclose(values(result), expected, rtol=1e-6)
    with pytest.raises(LsmjaxError, match="Unknown grouping variable 'b'"):
        lsm.lsmeans(posterior, integrate="b")


@pytest.mark.parametrize(("left", "family"), [("np.log(n)", "gaussian"), ("n", "lognormal")])
def test_a_new_group_takes_in_the_residual_of_a_log(left, family):
    if family == "lognormal" and family not in bambi.defaults.families.BUILTIN_FAMILIES:
        pytest.skip("This Bambi has no log-normal family.")
    model, draws, s = made_up(f"{left} ~ 0 + b + (1|g)", family=family)
    result = lsm.lsmeans(lsm.from_bambi(model, draws), "b", integrate=True)
    variance = s["1|g_sigma"] ** 2 + s["sigma"] ** 2
    np.testing.assert_allclose(values(result), np.exp(s["b"] + variance[:, None] / 2), rtol=1e-6)
    assert "residual is integrated out too" in str(result)


def over_normal(function):
    return integrate.quad_vec(lambda t: function(t) * stats.norm.pdf(t), -9, 9, epsabs=1e-9)[0]


def test_a_new_group_in_models_of_classes():
    model, draws, s = made_up("grade ~ b + (b|g)", family="cumulative")
    result = lsm.lsmeans(
        lsm.from_bambi(model, draws), "cut", mode="cum.prob", integrate="g", at={"b": "v"}
    )
    spread = np.hypot(s["1|g_sigma"][:, None], s["b|g_sigma"])
    expected = over_normal(lambda t: expit(s["threshold"] - s["b"] - spread * t))
    np.testing.assert_allclose(values(result), expected, rtol=1e-6)

    model, draws, s = made_up("grade ~ 1 + (1|g)", family="categorical")
    result = lsm.lsmeans(lsm.from_bambi(model, draws), "grade", integrate=True)
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    both = np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 1, 2)
    chances = softmax(np.pad(s["Intercept"] + s["1|g_sigma"] * both, [(0, 0), (0, 0), (1, 0)]), 2)
    expected = np.average(chances, 0, np.outer(weights, weights).ravel())
    np.testing.assert_allclose(values(result), expected, rtol=1e-6)


def test_chains_that_disagree_are_noted(fit):
    model, idata = fit
    draws = xr.Dataset(dict(idata["posterior"].data_vars), attrs=idata["posterior"].attrs)
    assert not lsm.from_bambi(model, draws).notes
    apart = draws.assign(
        sigma=draws.sigma.copy(data=np.asarray(draws.sigma) + np.arange(2)[:, None])
    )
    assert "for sigma, above 1.05" in str(lsm.lsmeans(lsm.from_bambi(model, apart), "machine"))
