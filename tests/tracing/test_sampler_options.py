"""The options of a fit mean the same for a hand-written model.

Each model's draws all but sit at the estimates of a statsmodels fit, whose tables they must give.
"""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import lsmjax as lsm
from tests.posteriors import values
from tests.tracing.two_groups import LEVELS, as_dataset, means, numpyro_posterior, pymc_posterior

COUNT = 150
_random = np.random.default_rng(5)
ARM = _random.choice(2, COUNT, p=[0.4, 0.6])
SITE = _random.choice(3, COUNT, p=[0.2, 0.3, 0.5])
X = _random.normal(1, 1, COUNT).round(3)
DAYS = _random.integers(5, 60, COUNT)
TRIALS = _random.integers(3, 40, COUNT)
_ETA = 0.5 * ARM + 0.3 * SITE - 0.4 * X
DATA = pd.DataFrame(
    {
        "arm": np.array(["ctl", "trt"])[ARM],
        "site": np.array(["p", "q", "r"])[SITE],
        "x": X,
        "days": DAYS,
        "trials": TRIALS,
        "events": _random.poisson(DAYS * np.exp(_ETA - 2)),
        "cured": _random.binomial(TRIALS, expit(_ETA)),
        "size": np.exp(_random.normal(_ETA, 0.5)),
        "grade": pd.cut(_random.logistic(_ETA), [-99, -1, 0, 1, 99], labels=list("ABCD")),
    }
)
DATA["sparse"] = DATA["events"] * (_random.uniform(size=COUNT) > 0.3)
EVENTS, CURED, SPARSE = (DATA[name].to_numpy() for name in ("events", "cured", "sparse"))
GRADE = DATA["grade"].cat.codes.to_numpy()
RIGHT = "arm + site + x"
DESIGN = np.c_[np.ones(COUNT), ARM, SITE == 1, SITE == 2, X]


def draws_at(**estimates):
    return {
        name: np.asarray(value, float)
        * (1 + 1e-10 * np.arange(4).reshape(4, *[1] * np.ndim(value)))
        for name, value in estimates.items()
    }


def of_numpyro(likelihood, observed, draws, design=DESIGN, **options):
    def model(design, days, trials, y):
        beta = numpyro.sample("beta", dist.Normal().expand([design.shape[1]]))
        eta = numpyro.deterministic("eta", design @ beta)
        numpyro.sample("y", likelihood(eta, days, trials), obs=y)

    fitted = functools.partial(model, design, DAYS, TRIALS, observed)
    return lsm.from_numpyro(draws, DATA, model=fitted, **options)


def of_pymc(observe, draws, design=DESIGN, **options):
    with pm.Model() as model:
        observe(pm.Deterministic("eta", design @ pm.Normal("beta", shape=design.shape[1])))
    return lsm.from_pymc(model, as_dataset(draws), DATA, **options)


def assert_same_table(posterior, fit, specs="arm", verb=lsm.lsmeans, fit_options=(), **options):
    found = verb(posterior, specs, **options).summary()
    wanted = verb(fit, specs, **options, **dict(fit_options)).summary()
    np.testing.assert_allclose(found["estimate"], wanted["estimate"], 1e-6, 1e-8)
    labels = list(wanted.columns[: wanted.columns.get_loc("estimate")])
    assert found[labels].astype(str).equals(wanted[labels].astype(str))


@functools.cache
def poisson_fit():
    return smf.glm(f"events ~ {RIGHT}", DATA, family=sm.families.Poisson(), exposure=DAYS).fit()


RATES = draws_at(beta=poisson_fit().params)
EXPOSURES = {
    "sum": lambda eta, days, _: dist.Poisson(jnp.exp(eta + jnp.log(days))),
    "constant": lambda eta, *_: dist.Poisson(jnp.exp(np.log(DAYS) + eta)),
    "product": lambda eta, days, _: dist.Poisson(days * jnp.exp(eta)),
    "quotient": lambda eta, days, _: dist.Poisson(jnp.exp(eta) / (1 / days)),
    "difference": lambda eta, days, _: dist.Poisson(jnp.exp(eta - jnp.log(1 / days))),
    "two terms": lambda eta, days, n: dist.Poisson(days * jnp.exp(eta + jnp.log(n))),
    "negative binomial": lambda eta, days, _: dist.NegativeBinomial2(days * jnp.exp(eta), 2.0),
    "gamma": lambda eta, days, _: dist.Gamma(2.0, 2.0 / (days * jnp.exp(eta))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPOSURES)
def test_an_offset_replaces_the_exposure_however_it_is_written(name):
    posterior = of_numpyro(EXPOSURES[name], EVENTS, RATES, link="log")
    assert_same_table(posterior, poisson_fit(), offset=np.log(7), type="response")


@pytest.mark.slow
@pytest.mark.parametrize(
    "observe",
    [
        lambda eta: pm.Poisson("y", pm.math.exp(eta + np.log(DAYS)), observed=EVENTS),
        lambda eta: pm.Poisson("y", pm.Data("t", DAYS) * pm.math.exp(eta), observed=EVENTS),
        lambda eta: pm.NegativeBinomial("y", DAYS * pm.math.exp(eta), 2, observed=EVENTS),
        lambda eta: pm.NegativeBinomial("y", pm.math.exp(eta + np.log(DAYS)), 2, observed=EVENTS),
        lambda eta: pm.Poisson(
            "y", pm.math.exp(eta / 2 - 3 + np.log(DAYS) + eta / 2 + 3), observed=EVENTS
        ),
        lambda eta: pm.Poisson("y", pm.math.exp(eta) / 8 * DAYS * 8, observed=EVENTS),
        lambda eta: pm.Poisson(
            "y", pm.math.exp(eta - 3 + np.log(DAYS)) * np.exp(3), observed=EVENTS
        ),
        lambda eta: pm.Gamma("y", mu=DAYS * pm.math.exp(eta), sigma=2, observed=EVENTS + 1),
    ],
)
def test_an_offset_gives_rates_in_pymc_without_a_link(observe):
    result = lsm.lsmeans(of_pymc(observe, RATES), "arm", offset=0)
    wanted = lsm.lsmeans(poisson_fit(), "arm", offset=0, regrid="response")
    np.testing.assert_allclose(result.predict(), wanted.predict(), 1e-6)
    assert "Offset: 0" in str(result)
    assert f"{np.log(DAYS).mean():.6g}" in str(result)
    assert "days" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "counterfactual"},
        {"weights": "cells", "regrid": "response"},
        {"verb": lsm.lstrends, "var": "x", "regrid": "response"},
        {"type": "response", "bias_adjust": True, "sigma": 0.4},
    ],
)
def test_an_offset_combines_with_other_options(options):
    posterior = of_numpyro(EXPOSURES["sum"], EVENTS, RATES, link="log")
    assert_same_table(posterior, poisson_fit(), offset=1.0, **options)


def test_an_exposure_that_is_also_a_covariate_stays_one():
    fit = smf.glm(
        f"events ~ {RIGHT} + days", DATA, family=sm.families.Poisson(), exposure=DAYS
    ).fit()
    draws = draws_at(beta=fit.params)
    posterior = of_numpyro(EXPOSURES["product"], EVENTS, draws, np.c_[DESIGN, DAYS], link="log")
    assert_same_table(posterior, fit, offset=0, at={"days": 20})


def test_an_offset_is_added_to_a_linear_predictor_that_has_none():
    assert_same_table(
        of_numpyro(EXPOSURES["sum"], EVENTS, RATES, site="eta"),
        poisson_fit(),
        offset=2,
        type="response",
    )
    plain = lambda eta, *_: dist.Poisson(jnp.exp(eta))  # noqa: E731
    with pytest.raises(lsm.LsmjaxError, match=r"has no offset term.*link='log'"):
        lsm.lsmeans(of_numpyro(plain, EVENTS, RATES), "arm", offset=2)
    assert_same_table(of_numpyro(plain, EVENTS, RATES, link="log"), poisson_fit(), offset=2)


def test_an_offset_under_the_complementary_log_log_link():
    def likelihood(eta, days, _):
        return dist.Bernoulli(1 - jnp.exp(-days * jnp.exp(eta - 2)))

    posterior = of_numpyro(likelihood, EVENTS % 2, RATES, link="cloglog")
    found = lsm.lsmeans(posterior, "arm", offset=3).predict()
    np.testing.assert_allclose(found, lsm.lsmeans(poisson_fit(), "arm", offset=1).predict(), 1e-6)


def test_a_rate_that_is_a_deterministic_points_to_the_observed_site():
    def likelihood(eta, days, _):
        return dist.ZeroInflatedPoisson(0.5, days * numpyro.deterministic("rate", jnp.exp(eta)))

    posterior = of_numpyro(likelihood, SPARSE, RATES, site="rate")
    for options in ({"offset": 1}, {"mode": "count"}):
        with pytest.raises(lsm.LsmjaxError, match="Name the observed"):
            lsm.lsmeans(posterior, "arm", **options)
    counts = lsm.lsmeans(of_numpyro(likelihood, SPARSE, RATES), "arm", offset=1, mode="count")
    np.testing.assert_allclose(
        counts.predict(), lsm.lsmeans(poisson_fit(), "arm", offset=1).predict(), 1e-6
    )


def test_a_lone_slope_is_no_exposure():
    posterior = of_numpyro(lambda eta, days, _: dist.Normal(eta * days), EVENTS, RATES)
    shifted, plain = (lsm.lsmeans(posterior, "arm", offset=o).predict() for o in (2, None))
    np.testing.assert_allclose(shifted, plain + 2)


def test_a_hidden_exposure_is_refused_and_at_serves():
    def hidden(eta, days, _):
        return dist.Poisson(jnp.exp(jnp.stack([eta, jnp.log(days)]).sum(axis=0)))

    posterior = of_numpyro(hidden, EVENTS, RATES, link="log")
    with pytest.raises(lsm.LsmjaxError, match=r"'days' without a coefficient.*at="):
        lsm.lsmeans(posterior, "arm", offset=0)
    rates = lsm.lsmeans(posterior, "arm", at={"days": 1}).predict()
    np.testing.assert_allclose(rates, lsm.lsmeans(poisson_fit(), "arm", offset=0).predict(), 1e-6)


def test_a_grid_takes_its_offset_when_it_is_made():
    posterior = of_numpyro(EXPOSURES["sum"], EVENTS, RATES, link="log")
    for grid in (lsm.ref_grid(posterior), lsm.ref_grid(posterior, offset=1)):
        with pytest.raises(lsm.LsmjaxError, match="Pass it with the model"):
            lsm.lsmeans(grid, "arm", offset=0)
    assert_same_table(lsm.ref_grid(posterior, offset=0), poisson_fit(), fit_options={"offset": 0})


@functools.cache
def binomial_fit(link="Logit"):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    return smf.glm(f"cured + I(trials - cured) ~ {RIGHT}", DATA, family=family).fit()


def binomial(eta, days, trials):
    return dist.Binomial(trials, logits=eta)


@pytest.mark.slow
@pytest.mark.parametrize(
    "weights", ["equal", "proportional", "outer", "cells", "flat", "counterfactual"]
)
def test_a_binomials_link_is_of_its_probability_and_its_trials_are_weights(weights):
    draws = draws_at(beta=binomial_fit().params)
    for options in ({"link": "logit"}, {"site": "eta"}):
        posterior = of_numpyro(binomial, CURED, draws, **options)
        assert_same_table(posterior, binomial_fit(), weights=weights, type="response")
    assert "trials" not in lsm.ref_grid(posterior).grid


@pytest.mark.parametrize(
    ("link", "inverse"),
    [("Probit", pm.math.invprobit), ("CLogLog", lambda e: 1 - np.exp(-np.exp(e)))],
)
def test_other_links_of_a_probability_in_pymc(link, inverse):
    draws = draws_at(beta=binomial_fit(link).params)

    def observe(eta):
        p = inverse(eta)
        pm.BetaBinomial("y", n=TRIALS, alpha=5 * p, beta=5 * (1 - p), observed=CURED)

    for options in ({"link": link.lower()}, {"var": "eta"}):
        assert_same_table(of_pymc(observe, draws, **options), binomial_fit(link), type="response")


@pytest.mark.slow
def test_the_trials_are_no_offset():
    draws = draws_at(beta=binomial_fit().params)
    posterior = of_numpyro(lambda eta, days, n: binomial(eta + days / 50, days, n), CURED, draws)
    counts = lsm.lsmeans(posterior, "arm", offset=0, at={"trials": 10}).predict()
    wanted = lsm.lsmeans(binomial_fit(), "arm", regrid="response").predict()
    np.testing.assert_allclose(counts, 10 * wanted, 1e-6)
    probabilities = lsm.lsmeans(posterior, "arm", offset=0, mode="prob").predict()
    np.testing.assert_allclose(probabilities, wanted, 1e-6)


def test_a_truncated_binomial_has_no_logit():
    def observe(m):
        pm.Truncated("y", pm.Binomial.dist(9, logit_p=m), lower=1, observed=np.ones(12))

    with pytest.raises(lsm.LsmjaxError, match="truncated count"):
        pymc_posterior(observe, link="logit")
    np.testing.assert_allclose(
        means(pymc_posterior(observe, var="eta", link="logit")), LEVELS, 1e-7
    )


def test_tran_still_names_the_scale_of_a_deterministic():
    posterior = numpyro_posterior(lambda m: dist.Poisson(jnp.exp(m)), site="eta")
    for options in ({}, {"tran": "log"}):
        found = lsm.lsmeans(posterior, "group", **options).predict(type="response")
        np.testing.assert_allclose(found, np.exp(LEVELS), 1e-7)


def test_a_scale_that_cannot_be_read_gets_a_note():
    posterior = numpyro_posterior(lambda m: dist.Poisson(jax.nn.softplus(m)), site="eta")
    assert "scale of 'eta' is not known" in str(lsm.lsmeans(posterior, "group", type="response"))
    for make, link in ((dist.Normal, None), (lambda m: dist.Poisson(m**2), "identity")):
        assert "scale" not in str(
            lsm.lsmeans(numpyro_posterior(make, site="eta", link=link), "group")
        )


@functools.cache
def ordinal_fit(link):
    return OrderedModel.from_formula(f"grade ~ {RIGHT}", DATA, distr=link).fit(
        disp=0, method="bfgs"
    )


def ordinal_posterior(library, link):
    fit = ordinal_fit(link)
    cuts = fit.model.transform_threshold_params(fit.params)[1:-1]
    draws = draws_at(beta=fit.params[:4], cuts=cuts)
    if library == "pymc":
        family = pm.OrderedLogistic if link == "logit" else pm.OrderedProbit
        return of_pymc(
            lambda eta: family("y", eta, pm.Normal("cuts", shape=3), observed=GRADE),
            draws,
            DESIGN[:, 1:],
        )

    def likelihood(eta, *_):
        cuts = numpyro.sample("cuts", dist.Normal().expand([3]))
        if link == "logit":
            return dist.OrderedLogistic(eta, cuts)
        below = dist.Normal().cdf(cuts - eta[:, None])
        return dist.Categorical(jnp.diff(below, prepend=0.0, append=1.0))

    return of_numpyro(likelihood, GRADE, draws, DESIGN[:, 1:])


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_ordinal_modes(library, link):
    posterior = ordinal_posterior(library, link)
    fit = ordinal_fit(link)
    assert_same_table(posterior, fit, "arm | grade", fit_options={"mode": "prob"})
    assert_same_table(posterior, fit, mode="latent", rescale=(1, 2))
    assert_same_table(posterior, fit, "arm | cut", mode="linear.predictor", type="response")
    assert_same_table(posterior, fit, "arm | cut", mode="cum.prob")
    assert_same_table(posterior, fit, "arm | cut", mode="exc.prob", weights="counterfactual")
    assert_same_table(posterior, fit, mode="mean.class", verb=lsm.lstrends, var="x")
    with pytest.warns(lsm.LsmjaxWarning, match="every level of grade is a constant"):
        lsm.lsmeans(posterior, "arm")


def test_cuts_that_are_not_parallel_have_no_latent_score():
    def unequal(m):
        return dist.OrderedLogistic(m, jnp.array([0.0, 1.0]) * m[:, None])

    posterior = numpyro_posterior(unequal)
    with pytest.raises(lsm.LsmjaxError, match="gaps between the cuts differ"):
        means(posterior, mode="latent")
    np.testing.assert_allclose(means(posterior, mode="mean.class"), 1.5 + expit(LEVELS), 1e-7)


def test_multinomial_modes():
    fit = smf.mnlogit(f"code ~ {RIGHT}", DATA.assign(code=GRADE)).fit(disp=0)

    def model(design, y):
        beta = numpyro.sample("beta", dist.Normal().expand([5, 3]))
        numpyro.sample(
            "y", dist.Categorical(logits=jnp.pad(design @ beta, ((0, 0), (1, 0)))), obs=y
        )

    data = DATA.drop(columns="grade").assign(code=GRADE)
    fitted = functools.partial(model, DESIGN, GRADE)
    posterior = lsm.from_numpyro(draws_at(beta=fit.params), data, model=fitted)
    assert_same_table(posterior, fit, "arm | code", mode="latent", type="response")
    with pytest.raises(lsm.LsmjaxError, match="'prob', 'latent'"):
        lsm.lsmeans(posterior, "arm", mode="mean.class")
    with pytest.raises(lsm.LsmjaxError, match="rescale= applies"):
        lsm.lsmeans(posterior, "arm", rescale=(0, 2))


@pytest.mark.slow
def test_zero_inflated_modes():
    model = sm.ZeroInflatedPoisson.from_formula(f"sparse ~ {RIGHT}", DATA, exposure=DAYS)
    fit = model.fit(disp=0, maxiter=500)
    draws = draws_at(beta=fit.params[1:], gate=fit.params.iloc[0])

    def likelihood(eta, days, _):
        gate = jax.nn.sigmoid(numpyro.sample("gate", dist.Normal()))
        return dist.ZeroInflatedPoisson(gate, days * jnp.exp(eta))

    def observe(eta):
        psi = 1 - pm.math.sigmoid(pm.Normal("gate"))
        pm.ZeroInflatedPoisson("y", psi, DAYS * pm.math.exp(eta), observed=SPARSE)

    for posterior in (of_numpyro(likelihood, SPARSE, draws), of_pymc(observe, draws)):
        assert_same_table(posterior, fit, mode="response", offset=0)
        assert_same_table(posterior, fit, mode="count", offset=1)
        assert_same_table(posterior, fit, None, mode="zero", type="response")


@pytest.mark.slow
def test_hurdle_modes():
    of_numpyro = numpyro_posterior(lambda m: dist.HurdlePoisson(m / 2, jnp.exp(m)))
    of_pymc = pymc_posterior(
        lambda m: pm.HurdlePoisson("y", 1 - m / 2, pm.math.exp(m), observed=np.ones(12))
    )
    rate = np.exp(LEVELS)
    wanted = {"zero": LEVELS / 2, "count": LEVELS, "positive": rate / (1 - np.exp(-rate))}
    for mode, expected in wanted.items():
        for posterior in (of_numpyro, of_pymc):
            np.testing.assert_allclose(means(posterior, mode=mode), expected, 1e-7)


@functools.cache
def weighted_fit():
    return smf.wls(f"np.log(size) ~ {RIGHT}", DATA, weights=DAYS).fit()


@functools.cache
def weighted_posterior():
    def model(design, weights, y):
        beta = numpyro.sample("beta", dist.Normal().expand([5]))
        sigma = numpyro.sample("sigma", dist.HalfNormal())
        with numpyro.handlers.scale(scale=weights):
            numpyro.sample("y", dist.Normal(design @ beta, sigma), obs=y)

    draws = draws_at(beta=weighted_fit().params, sigma=weighted_fit().scale ** 0.5)
    fitted = functools.partial(model, DESIGN, DAYS, np.log(DATA["size"].to_numpy()))
    return lsm.from_numpyro(draws, DATA, model=fitted)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"weights": name}
            for name in ("proportional", "outer", "cells", "flat", "counterfactual")
        ),
        {"weights": [1, 2, 5]},
        {"type": "response", "bias_adjust": True},
        {"type": "response", "bias_adjust": True, "sigma": 0.3},
        {"regrid": "response", "bias_adjust": True},
        {"regrid": "sqrt"},
        {"tran": "log10", "type": "response"},
        {"offset": 1.5, "type": "response"},
        pytest.param({"cov_reduce": np.median}, id="cov_reduce=median"),
        {"at": {"x": [0, 3], "site": ["p", "r"]}},
    ],
    ids=str,
)
def test_the_keywords_of_a_linear_fit(options):
    assert_same_table(weighted_posterior(), weighted_fit(), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": np.eye(5)},
        {"vcov": "HC3"},
        {"df": 5},
        {"submodel": "minimal"},
        {"data": DATA},
        {"mode": "prob"},
    ],
)
def test_the_keywords_that_need_a_fit_are_refused_by_name(options):
    with pytest.raises(lsm.LsmjaxError, match=next(iter(options))):
        lsm.lsmeans(weighted_posterior(), "arm", **options)


def ordered_rates(arm, days, y):
    slope = numpyro.sample("slope", dist.Normal())
    cuts = numpyro.sample("cuts", dist.Normal().expand([3]))
    numpyro.sample("y", dist.OrderedLogistic(slope * arm + jnp.log(days), cuts), obs=y)


def test_modes_and_offsets_survive_pickling():
    draws = draws_at(slope=0.5, cuts=[-1, 0, 4])
    posterior = lsm.from_numpyro(
        draws, DATA, model=functools.partial(ordered_rates, ARM, DAYS, GRADE)
    )
    result = lsm.lsmeans(pickle.loads(pickle.dumps(posterior)), "arm", mode="latent", offset=3)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).predict(), [2, 2.5], 1e-7)


@pytest.mark.slow
def test_rates_of_a_sampled_model():
    def model(arm, log_days, y):
        level = numpyro.sample("level", dist.Normal(0, 3).expand([2]))
        numpyro.sample("y", dist.Poisson(jnp.exp(level[arm] + log_days)), obs=y)

    kernel = numpyro.infer.NUTS(model)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), ARM, np.log(DAYS), EVENTS)
    rates = values(lsm.lsmeans(lsm.from_numpyro(mcmc, DATA), "arm", offset=np.log(365)))
    np.testing.assert_allclose(rates, 365 * np.exp(mcmc.get_samples()["level"]), 1e-5)
