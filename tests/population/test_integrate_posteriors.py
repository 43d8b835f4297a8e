"""`integrate=`: means over a new group's effects, against closed forms and SciPy's quadrature."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from numpyro import plate, sample
from numpyro.infer.reparam import LocScaleReparam
from scipy import integrate, stats
from scipy.special import expit

import lsmjax as lsm
from lsmjax import LsmjaxError
from tests.posteriors import quick_pytensor, values
from tests.tracing import trial_data
from tests.tracing.trial_data import age, agrees, codes, d, eggs, farm, standard, week, z


def levels():
    return sample("level", dist.Normal(1, 1).expand([3]))


def scale(name="spread"):
    return sample(name, dist.LogNormal(-0.7, 0.1))


def non_centred(diet, farm, y):
    effect = scale() * sample("effect", dist.Normal().expand([12]))
    sample("y", dist.Poisson(jnp.exp(levels()[diet] + effect[farm])), obs=y)


def centred(diet, farm, y):
    spread = scale()
    with plate("farms", 12):
        effect = sample("effect", dist.Normal(0, spread))
    eta = numpyro.deterministic("eta", levels()[diet] + effect[farm])
    sample("y", dist.Poisson(jnp.exp(eta)), obs=y)


def by_dummies(diet, farm, y):
    effect = np.eye(12)[farm] @ sample("effect", dist.Normal().expand([12]))
    sample("y", dist.Poisson(jnp.exp(levels()[diet] + scale() * effect)), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (non_centred, {}),
        (centred, {"site": "eta", "link": "log"}),
        (numpyro.handlers.reparam(centred, {"effect": LocScaleReparam(0)}), {"link": "log"}),
        (by_dummies, {}),
    ],
)
def test_a_new_farm_centred_or_not(model, options):
    posterior, s = trial_data.from_numpyro(model, codes, farm, eggs, **options)
    expected = np.exp(s["level"] + s["spread"][:, None] ** 2 / 2)
    for groups in ("farm", True):
        result = lsm.lsmeans(posterior, "diet", integrate=groups)
        agrees(result, expected)
        assert "effects of a new farm are integrated out" in str(result)
    agrees(lsm.lsmeans(posterior, "diet", integrate="farm", regrid="log"), np.log(expected))


def test_population_means_pickle():
    posterior, _ = trial_data.from_numpyro(non_centred, codes, farm, eggs)
    result = lsm.lsmeans(pickle.loads(pickle.dumps(posterior)), "diet", integrate="farm")
    np.testing.assert_array_equal(values(pickle.loads(pickle.dumps(result))), values(result))


@pytest.mark.slow
def test_slopes_and_two_groupings_with_counterfactual_weights_and_trends():
    def model(diet, farm, week, x, y):
        eta = levels()[diet] + 4 * scale("a") * sample("za", dist.Normal().expand([12]))[farm]
        eta += (scale("b") * sample("zb", dist.Normal().expand([12])) + 0.5)[farm] * x
        eta += sample("c", dist.Normal(0, scale("s")).expand([4]))[week]
        sample("y", dist.Bernoulli(logits=eta), obs=y)

    posterior, s = trial_data.from_numpyro(model, codes, farm, week, z, eggs % 2)

    def mean(x, weekly=True):
        spread = np.sqrt(16 * s["a"] ** 2 + weekly * s["s"] ** 2 + (s["b"] * x[:, None]) ** 2)
        centre = s["level"] + 0.5 * x[:, None, None] + (0 if weekly else s["c"][:, :1])
        return integrate.quad_vec(
            lambda t: expit(centre + spread[..., None] * t) * stats.norm.pdf(t), -10, 10
        )[0].mean(axis=0)

    agrees(lsm.lsmeans(posterior, "diet", integrate=True, weights="counterfactual"), mean(z), 1e-6)
    x = np.array([standard(50)])
    one = lsm.lsmeans(posterior, "diet", integrate=["farm"], at={"age": 50, "week": "w1"})
    agrees(one, mean(x, weekly=False), 1e-6)
    trend = lsm.lstrends(posterior, "diet", var="age", integrate=True, at={"age": 50})
    agrees(trend, (mean(x + 1e-4) - mean(x - 1e-4)) / 2e-4 / age.std(), 1e-6)


def test_a_new_region_has_new_farms():
    region = np.arange(12) // 4

    def model(farm, y):
        regions = sample("regions", dist.Normal(0, scale("outer")).expand([3]))
        farms = sample("farms", dist.Normal(regions[region], scale("inner")))
        sample("y", dist.Poisson(jnp.exp(farms[farm])), obs=y)

    posterior, s = trial_data.from_numpyro(model, farm, eggs, data=d.assign(region=region[farm]))
    within = s["inner"][:, None] ** 2 / 2
    agrees(lsm.lsmeans(posterior, "region", integrate="farm"), np.exp(s["regions"] + within))
    agrees(
        lsm.lsmeans(posterior, integrate="region"), np.exp(s["outer"][:, None] ** 2 / 2 + within)
    )


FAMILIES = {
    "StudentT": (
        lambda s: (4.0, 1.0, s),
        {"nu": 4.0, "mu": 1.0},
        "sigma",
        lambda s: stats.t(4, 1, s),
    ),
    "Laplace": (lambda s: (1.0, s), {"mu": 1.0}, "b", lambda s: stats.laplace(1, s)),
    "Logistic": (lambda s: (1.0, s), {"mu": 1.0}, "s", lambda s: stats.logistic(1, s)),
    "LogNormal": (
        lambda s: (0.3, s),
        {"mu": 0.3},
        "sigma",
        lambda s: stats.lognorm(s, 0, np.e**0.3),
    ),
    "HalfNormal": (lambda s: (s,), {}, "sigma", lambda s: stats.halfnorm(0, s)),
    "Exponential": (lambda s: (s,), {}, "lam", lambda s: stats.expon(0, 1 / s)),
    "Gamma": (lambda s: (2.0, s), {"alpha": 2.0}, "beta", lambda s: stats.gamma(2, 0, 1 / s)),
    "Beta": (lambda s: (2.0, s), {"alpha": 2.0}, "beta", lambda s: stats.beta(2, s)),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_effects_follow_the_models_own_distribution(family):
    arguments, fixed, keyword, reference = FAMILIES[family]

    def model(farm, y):
        effect = sample("effect", getattr(dist, family)(*arguments(scale())).expand([12]))
        sample("y", dist.Bernoulli(logits=effect[farm]), obs=y)

    with quick_pytensor(), pm.Model() as other:
        effect = getattr(pm, family)(
            "effect", **fixed, **{keyword: pm.HalfNormal("spread")}, shape=12
        )
        pm.Bernoulli("y", logit_p=effect[farm], observed=eggs % 2)
    for posterior, s in (
        trial_data.from_numpyro(model, farm, eggs % 2),
        trial_data.from_pymc(other),
    ):
        found = values(lsm.lsmeans(posterior, integrate="farm"))[0, 0]
        assert found == pytest.approx(reference(s["spread"][0]).expect(expit), rel=1e-5)


@pytest.mark.slow
def test_many_effects_that_enter_apart_are_sampled_with_a_stated_error():
    def model(farm, y):
        effects = sample("effects", dist.Normal(0, scale()).expand([12, 5]))[farm]
        sample("y", dist.Normal((effects**2).sum(axis=1)), obs=y)

    posterior, s = trial_data.from_numpyro(model, farm, d.gain.to_numpy())
    first, second = (lsm.lsmeans(posterior, integrate="farm") for _ in range(2))
    agrees(first, 5 * s["spread"][:, None] ** 2, 2e-3)
    np.testing.assert_allclose(values(first), values(second), rtol=1e-14)
    assert "quasi-random points; its relative error is about" in str(first)


def heavy(diet, farm, y):
    effect = sample("effect", dist.StudentT(3, 0, scale()).expand([12]))
    sample("y", dist.Poisson(jnp.exp(effect[farm])), obs=y)


def walking(diet, farm, y):
    effect = sample("effect", dist.GaussianRandomWalk(scale(), 12))
    sample("y", dist.Poisson(jnp.exp(effect[farm])), obs=y)


def slopes_in_a_matrix(diet, farm, y):
    a, b = (sample(name, dist.Normal(0, scale(f"s{name}")).expand([12])) for name in "ab")
    sample("y", dist.Poisson(jnp.exp(a[farm] + (np.eye(12)[farm] * z[:, None]) @ b)), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "groups", "message"),
    [
        (heavy, "farm", "may not exist"),
        (walking, "farm", "its prior is GaussianRandomWalk"),
        (slopes_in_a_matrix, "farm", "through a design matrix"),
        (slopes_in_a_matrix, True, "through a design matrix"),
        (centred, "week", "looks up no effects by 'week'"),
        (centred, "farms", "Did you mean 'farm'"),
        (centred, 3, "must name grouping variables"),
    ],
)
def test_what_cannot_be_integrated_is_refused(model, groups, message):
    posterior, _ = trial_data.from_numpyro(model, codes, farm, eggs)
    with pytest.raises(LsmjaxError, match=message):
        lsm.lsmeans(posterior, integrate=groups)


def test_integrate_is_never_ignored():
    with pytest.raises(LsmjaxError, match="needs the distribution of the group effects"):
        lsm.lsmeans(lsm.design("~ diet", d), "diet", integrate=True)
    posterior, s = trial_data.from_numpyro(centred, codes, farm, eggs, site="eta")
    with pytest.raises(LsmjaxError, match="already made"):
        lsm.lsmeans(lsm.ref_grid(posterior), "diet", integrate=True)
    declared = lsm.lsmeans(posterior, "diet", integrate=True, tran="log")
    agrees(declared, np.exp(s["level"] + s["spread"][:, None] ** 2 / 2))


def test_a_hierarchical_normal_model_says_what_its_residual_sd_covers():
    def model(diet, farm, y, pooled=True):
        effect = sample("effect", dist.Normal(0, scale() if pooled else 1).expand([12]))
        sample("y", dist.Normal(levels()[diet] + effect[farm], scale("sigma")), obs=y)

    for pooled in (False, True):
        posterior, _ = trial_data.from_numpyro(model, codes, farm, d.gain.to_numpy(), pooled)
        table = lsm.lsmeans(posterior, "diet").confint(interval="prediction")
        assert ("leaves out the effects of a new one" in str(table)) == pooled
    with pytest.raises(LsmjaxError, match=r"sigma='total'.*hand-written"):
        lsm.lsmeans(posterior, "diet", sigma="total")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["latent", "computed", "log-normal", "Student"])
def test_the_residual_of_a_transformed_response_is_integrated_out(kind):
    def model(diet, farm, y):
        effect = sample("effect", dist.Normal(0, scale()).expand([12]))
        mu, noise = numpyro.deterministic("mu", levels()[diet] + effect[farm]), scale("noise")
        likelihood = {
            "latent": lambda: dist.Normal(mu, noise),
            "computed": lambda: dist.Normal(mu, noise**0.5),
            "log-normal": lambda: dist.LogNormal(mu, noise),
            "Student": lambda: dist.StudentT(4, mu, noise),
        }
        sample("y", likelihood[kind](), obs=y)

    y, options = np.log(trial_data.gain), {}
    if kind == "log-normal":
        y, options = trial_data.gain, {"site": "mu", "link": "log"}
    posterior, s = trial_data.from_numpyro(model, codes, farm, y, **options)
    variance = s["spread"] ** 2 + {"computed": s["noise"], "Student": 0}.get(kind, s["noise"] ** 2)
    means = lsm.lsmeans(posterior, "diet", integrate=True)
    agrees(means, np.exp(s["level"] + variance[:, None] / 2))
    assert ("residual is not integrated out" in str(means)) == (kind == "Student")
    if kind == "latent":
        expected = np.exp(s["level"][0] + variance[0] / 2)
        draw = {name: draws[0] for name, draws in s.items()}
        np.testing.assert_allclose(means.function()(draw), expected, rtol=1e-5)
        with pytest.warns(lsm.LsmjaxWarning, match="no effect"):
            np.testing.assert_array_equal(means.predict(bias_adjust=True), means.predict())
