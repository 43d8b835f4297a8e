"""What changes the prior of a new group's effect takes effect in `integrate=`, or is refused."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest
from numpyro import handlers
from numpyro.distributions import transforms as tr
from numpyro.infer.reparam import LocScaleReparam, TransformReparam

import lsmjax as lsm
from tests.tracing.two_groups import as_dataset

FARMS = 10
_random = np.random.default_rng(0)
FARM = np.repeat(np.arange(FARMS), 6)
ARM = np.arange(len(FARM)) % 2
EGGS = _random.poisson(3, len(FARM))
WEIGHT = _random.normal(size=len(FARM)).round(3)
DAYS = _random.integers(5, 60, len(FARM))
DATA = pd.DataFrame({"arm": np.array(["a", "b"])[ARM], "farm": [f"f{i}" for i in FARM]})
DATA = DATA.assign(eggs=EGGS, weight_gain=WEIGHT, days=DAYS)
LEVELS = np.array([0.2, 0.6])
SD = 0.7
EFFECTS = np.sort(_random.uniform(0.1, 1, (4, FARMS)))
DRAWS = {"level": LEVELS + 1e-9 * np.arange(4)[:, None], "sd": np.full(4, SD)}
DRAWS |= dict.fromkeys(("u", "u_decentered", "u_base"), EFFECTS)
POPULATION_MEANS = np.exp(LEVELS + SD**2 / 2)


def of_numpyro(effects, extra=None, exposure=1, drawn="u"):
    """`effects(sd)` gives the farms' effects, and `extra(level, sd, u)` adds to the model."""

    def model(arm, farm, eggs):
        level = numpyro.sample("level", dist.Normal().expand([2]))
        sd = numpyro.sample("sd", dist.HalfNormal())
        u = effects(sd)
        if extra is not None:
            extra(level, sd, u)
        numpyro.sample("y", dist.Poisson(exposure * jnp.exp(level[arm] + u[farm])), obs=eggs)

    draws = {name: DRAWS[name] for name in ("level", "sd", drawn)}
    fitted = functools.partial(model, ARM, FARM, EGGS)
    return lsm.from_numpyro(draws, DATA, model=fitted, site="y", link="log")


def of_pymc(effects, extra=None):
    with pm.Model() as model:
        level = pm.Normal("level", shape=2)
        sd = pm.HalfNormal("sd")
        u = effects(sd)
        if extra is not None:
            extra(level, sd, u)
        pm.Poisson("y", pm.math.exp(level[ARM] + u[FARM]), observed=EGGS)
    draws = as_dataset({name: DRAWS[name] for name in ("level", "sd", "u")})
    return lsm.from_pymc(model, draws, DATA, var="y", link="log")


def sampled(make):
    return lambda sd: numpyro.sample("u", make(sd).expand([FARMS]))


def under(handler, effects):
    return lambda sd: handler(effects)(sd)


centred = sampled(lambda sd: dist.Normal(0, sd))
vague = sampled(lambda sd: dist.Normal(0, 5))
shifted = sampled(lambda sd: dist.TransformedDistribution(dist.Normal(), tr.AffineTransform(0, sd)))


def pymc_centred(sd, **options):
    return pm.Normal("u", 0, sd, shape=FARMS, **options)


class AboutZero(dist.Normal):
    def __init__(self, scale):
        super().__init__(0.0, scale)


class Laplace(dist.Laplace):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


def factor(function):
    return lambda *latents: numpyro.factor("extra", function(*latents))


def potential(function):
    return lambda *latents: pm.Potential("extra", function(*latents))


def assert_population_means(posterior, multiplier=1, **options):
    for groups in ("farm", True):
        found = lsm.lsmeans(posterior, "arm", integrate=groups, **options).predict()
        np.testing.assert_allclose(found, multiplier * POPULATION_MEANS, 1e-5)


TAKEN = {
    "affine": lambda: of_numpyro(shifted),
    "subclass": lambda: of_numpyro(sampled(AboutZero)),
    "true mask": lambda: of_numpyro(sampled(lambda sd: dist.Normal(0, sd).mask(True))),
    "decentred": lambda: of_numpyro(
        under(lambda f: handlers.reparam(f, {"u": LocScaleReparam(0)}), centred),
        drawn="u_decentered",
    ),
    "partly decentred": lambda: of_numpyro(
        under(lambda f: handlers.reparam(f, {"u": LocScaleReparam(0.4)}), centred),
        drawn="u_decentered",
    ),
    "transform reparam": lambda: of_numpyro(
        under(lambda f: handlers.reparam(f, {"u": TransformReparam()}), shifted), drawn="u_base"
    ),
    "factor on others": lambda: of_numpyro(
        centred, factor(lambda level, sd, u: -(level**2).sum() - sd)
    ),
    "second response": lambda: of_numpyro(
        centred, lambda level, sd, u: numpyro.sample("w", dist.Normal(u[FARM]), obs=WEIGHT)
    ),
    "likelihood as a factor": lambda: of_numpyro(
        centred, factor(lambda level, sd, u: dist.Normal(u[FARM]).log_prob(WEIGHT))
    ),
    "potential on others": lambda: of_pymc(
        pymc_centred, potential(lambda level, sd, u: -(level**2).sum() - sd)
    ),
    "likelihood as a potential": lambda: of_pymc(
        pymc_centred, potential(lambda level, sd, u: pm.logcdf(pm.Normal.dist(u[FARM]), WEIGHT))
    ),
    "second observed variable": lambda: of_pymc(
        pymc_centred, lambda level, sd, u: pm.Normal("w", u[FARM], observed=WEIGHT)
    ),
    "custom": lambda: of_pymc(
        lambda sd: pm.CustomDist(
            "u", sd, dist=lambda sd, size: sd * pm.Normal.dist(size=size), shape=FARMS
        )
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TAKEN)
def test_what_leaves_the_prior_normal_is_integrated(name):
    assert_population_means(TAKEN[name]())


@pytest.mark.slow
def test_an_offset_enters_the_integral():
    posterior = of_numpyro(centred, exposure=DAYS)
    assert_population_means(posterior, 100, offset=np.log(100))
    with pytest.raises(lsm.LsmjaxError, match="offset= cannot change a grid"):
        lsm.lsmeans(lsm.ref_grid(of_numpyro(centred), integrate=True), "arm", offset=1)


BY_TERM = "'extra' is a factor, a potential or a constraint"
STEPS = np.diff(np.eye(FARMS), axis=0)
REFUSED = {
    "masked": (
        "a masked Normal",
        lambda: of_numpyro(
            sampled(lambda sd: dist.Normal().mask(False)),
            factor(lambda level, sd, u: dist.Normal(0, sd).log_prob(u).sum()),
        ),
    ),
    "partly masked": (
        "a masked Normal",
        lambda: of_numpyro(under(lambda f: handlers.mask(f, np.arange(FARMS) > 2), centred)),
    ),
    "scaled": (
        "handlers.scale",
        lambda: of_numpyro(under(lambda f: handlers.scale(f, 3.0), centred)),
    ),
    "truncated": (
        "Truncated",
        lambda: of_numpyro(sampled(lambda sd: dist.TruncatedNormal(0, sd, low=0))),
    ),
    "subclass": ("own Laplace", lambda: of_numpyro(sampled(lambda sd: Laplace(0, sd)))),
    "zero-sum": (
        "ZeroSumNormal",
        lambda: of_numpyro(lambda sd: numpyro.sample("u", dist.ZeroSumNormal(sd, (FARMS,)))),
    ),
    "prior as a factor": (
        BY_TERM,
        lambda: of_numpyro(vague, factor(lambda level, sd, u: dist.Normal(0, sd).log_prob(u))),
    ),
    "penalty by row": (
        BY_TERM,
        lambda: of_numpyro(centred, factor(lambda _, sd, u: -(u[FARM] ** 2))),
    ),
    "penalty on steps": (
        BY_TERM,
        lambda: of_numpyro(centred, factor(lambda _, sd, u: -((STEPS @ u) ** 2))),
    ),
    "weighted neighbours": (
        BY_TERM,
        lambda: of_numpyro(
            centred, factor(lambda _, sd, u: -DAYS * (u[FARM] - u[FARM[::-1]]) ** 2)
        ),
    ),
    "soft constraint": (
        BY_TERM,
        lambda: of_numpyro(
            centred, lambda _, sd, u: numpyro.sample("extra", dist.Normal(u.sum(), 0.01), obs=0.0)
        ),
    ),
    "observed latent": (
        BY_TERM,
        lambda: of_numpyro(
            vague, lambda _, sd, u: numpyro.sample("extra", dist.Normal(0, sd), obs=u)
        ),
    ),
    "potential": (
        BY_TERM,
        lambda: of_pymc(
            lambda sd: pymc_centred(2),
            potential(lambda _, sd, u: pm.logp(pm.Normal.dist(0, sd), u)),
        ),
    ),
    "constraint in PyMC": (
        BY_TERM,
        lambda: of_pymc(
            pymc_centred, lambda _, sd, u: pm.Normal("extra", u.sum(), 0.01, observed=0)
        ),
    ),
    "ordered": (
        "transform Ordered",
        lambda: of_pymc(lambda sd: pymc_centred(sd, transform=pm.distributions.transforms.ordered)),
    ),
    "interval": (
        "transform Interval",
        lambda: of_pymc(
            lambda sd: pymc_centred(sd, transform=pm.distributions.transforms.Interval(0, None))
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFUSED)
def test_what_changes_the_prior_is_refused_and_the_fitted_groups_serve(name):
    cause, make = REFUSED[name]
    posterior = make()
    for groups in ("farm", True):
        with pytest.raises(lsm.LsmjaxError, match=cause):
            lsm.lsmeans(posterior, "arm", integrate=groups)
    fitted_groups = lsm.lsmeans(posterior, "arm").summary(point="mean")["estimate"]
    np.testing.assert_allclose(fitted_groups, LEVELS + EFFECTS.mean(), 1e-6)


def test_a_prior_that_is_masked_out_pools_nothing():
    posterior = of_numpyro(sampled(lambda sd: dist.Normal(0, sd).mask(False)))
    with pytest.raises(lsm.LsmjaxError, match="no group effects whose distribution is estimated"):
        lsm.lsmeans(posterior, "arm", integrate=True)


@pytest.mark.parametrize(
    ("log_prior", "is_estimable"),
    [
        (lambda cells, sd: dist.Normal().log_prob(cells).sum(), False),
        (lambda cells, sd: -0.5 * ((cells**2).sum() + sd**2), False),
        (lambda cells, sd: dist.Normal(0, sd).log_prob(cells).sum(), True),
        (lambda cells, sd: -(jnp.diff(cells) ** 2).sum(), True),
    ],
    ids=["fixed", "fixed, with another", "hierarchical", "smoothing"],
)
def test_a_factor_informs_an_empty_cell_only_if_it_pools(log_prior, is_estimable):
    arm = np.where(FARM == 9, 0, ARM)

    def model(arm, farm, eggs):
        cells = numpyro.sample("cells", dist.Normal().expand([2, FARMS]).mask(False))
        numpyro.factor("prior", log_prior(cells, numpyro.sample("sd", dist.HalfNormal())))
        numpyro.sample("y", dist.Poisson(jnp.exp(cells[arm, farm])), obs=eggs)

    draws = {"cells": np.stack([EFFECTS, 2 * EFFECTS], axis=1), "sd": DRAWS["sd"]}
    data = DATA.assign(arm=np.array(["a", "b"])[arm])
    posterior = lsm.from_numpyro(draws, data, model=functools.partial(model, arm, FARM, EGGS))
    assert np.isfinite(lsm.lsmeans(posterior, "arm").predict()).tolist() == [True, is_estimable]
