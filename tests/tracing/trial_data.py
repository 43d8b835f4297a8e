"""A table, and cheap draws for the models that the tests write on it."""

import functools

import jax
import numpy as np
import numpyro
import pandas as pd
import xarray as xr

import lsmjax as lsm
from tests.posteriors import values

COUNT, DIETS = 120, ["oat", "rye", "soy"]
_random = np.random.default_rng(3)
d = pd.DataFrame({"id": range(COUNT), "diet": _random.choice(DIETS, COUNT)})
d["age"], d["farm"] = _random.gamma(9, 4, COUNT), _random.integers(0, 12, COUNT)
d["gain"] = _random.normal(3 + (d.diet == "rye") + d.age / 20, 0.5)
d["eggs"], d["clutch"] = _random.poisson(d.gain), 20 + _random.integers(0, 5, COUNT)
d["sex"], d["dose"] = _random.choice(["f", "m"], COUNT), _random.uniform(1, 9, COUNT)
d["week"] = _random.choice(["w1", "w2", "w3", "w4"], COUNT)
age, gain, farm, eggs, dose = (d[n].to_numpy() for n in ("age", "gain", "farm", "eggs", "dose"))
codes, sex, week = (pd.factorize(d[name], sort=True)[0] for name in ("diet", "sex", "week"))
seen, seen_order = pd.factorize(d.diet)
z = (age - age.mean()) / age.std()


def standard(years):
    return (years - age.mean()) / age.std()


def numpyro_draws(model, *args, count=8):
    """Points in the support of each latent. Only the sampler's own tests need a posterior."""
    sites = {}

    def survey():
        sites.update(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(*args))

    jax.eval_shape(survey)
    random = np.random.default_rng(0)
    return {
        name: _in_support(random, repr(type(site["fn"].support)) + _inner(site), site, count)
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def _inner(site):
    return repr(type(getattr(site["fn"].support, "base_constraint", None)))


def _in_support(random, support, site, count):
    normal = random.normal(0, 0.5, (count, *site["value"].shape))
    if "Cholesky" in support:
        lower = np.tril(normal, -1) + np.eye(normal.shape[-1])
        return lower / np.linalg.norm(lower, axis=-1, keepdims=True)
    if "Ordered" in support:
        return np.sort(normal) + np.arange(normal.shape[-1]) - 0.5
    if "Interval" in support:
        return 1 / (1 + np.exp(normal))
    return np.exp(normal / 2 - 0.5) if "Positive" in support or "Greater" in support else normal


def from_numpyro(model, *args, data=d, **options):
    """The model on these arguments, and its draws."""
    draws = numpyro_draws(model, *args)
    return lsm.from_numpyro(draws, data, model=functools.partial(model, *args), **options), draws


def pymc_draws(model, count=8):
    """The same for a PyMC model, as a Dataset with the model's coordinates."""
    random, variables = np.random.default_rng(0), {}
    for latent, shape in model.eval_rv_shapes().items():
        if latent not in {v.name for v in model.free_RVs}:
            continue
        normal = random.normal(0, 0.5, (1, count, *shape))
        transform = type(model.rvs_to_transforms[model[latent]]).__name__
        if "Log" in transform or "Interval" in transform:
            normal = np.exp(normal / 2 - 0.5) / (1 + ("Odds" in transform))
        elif "Ordered" in transform:
            normal = np.sort(normal) + np.arange(shape[-1])
        elif "Cholesky" in transform:
            normal = np.abs(normal) + 0.1
        dims = model.named_vars_to_dims.get(latent) or [
            f"{latent}_dim_{axis}" for axis in range(len(shape))
        ]
        variables[latent] = (("chain", "draw", *dims), normal)
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels and dim in used}
    return xr.Dataset(variables, coords)


def from_pymc(model, data=d, **options):
    dataset = pymc_draws(model)
    draws = {name: array.to_numpy()[0] for name, array in dataset.items()}
    return lsm.from_pymc(model, dataset, data, **options), draws


def agrees(result, expected, rtol=1e-7):
    """`expected` has a row for each draw, and a column for each row of the result."""
    found = values(result)
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol, rtol)
