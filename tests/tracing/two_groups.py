"""Models of two groups whose draws all but sit at known values, for tests of likelihoods."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

import lsmjax as lsm

COUNT = 12
GROUP = np.arange(COUNT) % 2
DATA = pd.DataFrame({"group": np.array(["a", "b"])[GROUP]})
LEVELS = np.array([0.4, 1.1])
DRAWS = {"level": LEVELS + 1e-9 * np.arange(4)[:, None]}


def as_dataset(draws):
    """Draws with one leading axis, as a posterior of one chain."""
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(a.ndim - 1))), a[None])
            for name, a in draws.items()
        }
    )


def numpyro_posterior(make, observed=None, data=DATA, **options):
    """The posterior of `y ~ make(level[group])`."""

    def model(group, y):
        level = numpyro.sample("level", dist.Normal().expand([2]))
        numpyro.sample("y", make(numpyro.deterministic("eta", level[group])), obs=y)

    return lsm.from_numpyro(DRAWS, data, model=functools.partial(model, GROUP, observed), **options)


def pymc_posterior(observe, data=DATA, **options):
    """The posterior of a model whose response `observe(level[group])` declares."""
    import pymc as pm

    with pm.Model() as model:
        observe(pm.Deterministic("eta", pm.Normal("level", shape=2)[GROUP]))
    return lsm.from_pymc(model, as_dataset(DRAWS), data, **options)


def means(posterior, **options):
    """The groups' means, of shape (2,), or (2, outcomes)."""
    outcomes = list(lsm.ref_grid(posterior, **options).grid.columns.difference(["group", "weight"]))
    estimates = np.asarray(lsm.lsmeans(posterior, "group", by=outcomes, **options).predict())
    return estimates.reshape(-1, 2).T.squeeze()
