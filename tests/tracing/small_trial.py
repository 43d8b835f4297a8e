"""A trial of 12 subjects at 4 visits, with helpers for models whose draws are made by hand."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

import lsmjax as lsm

DRAW_COUNT = 5
_random = np.random.default_rng(1)
subject, visit = np.divmod(np.arange(48), 4)
arm_of_subject = np.array([0, 1, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1])
base_of_subject = _random.normal(50, 5, 12) + 6 * arm_of_subject
arm, base = arm_of_subject[subject], base_of_subject[subject]
x, y, count = _random.normal(3, 1, 48), _random.normal(size=48), _random.poisson(2, 48)
DATA = pd.DataFrame(
    {
        "subject": [f"s{number}" for number in subject],
        "visit": [f"v{number}" for number in visit],
        "arm": np.array(["ctl", "trt"])[arm],
        "base": base,
        "x": x,
        "y": y,
    }
)
SHAPES = {"a": (2,), "b": (), "c": (), "sd": (), "u": (12,), "time": (4,), "theta": (48,)}
DRAWS = {name: _random.uniform(0.2, 1.2, (DRAW_COUNT, *shape)) for name, shape in SHAPES.items()}
a, u, time = DRAWS["a"], DRAWS["u"], DRAWS["time"]
b, c = DRAWS["b"][:, None], DRAWS["c"][:, None]
u_by_arm = np.column_stack([u[:, arm_of_subject == code].mean(axis=1) for code in (0, 1)])


def normal(name, mean=0.0):
    return numpyro.sample(name, dist.Normal(mean).expand(SHAPES[name]))


def pooled(name, mean=0.0):
    sd = numpyro.sample("sd", dist.HalfNormal())
    return numpyro.sample(name, dist.Normal(mean, sd).expand(SHAPES[name]))


def observe(mean, values, name="y"):
    numpyro.sample(name, dist.Normal(mean), obs=values)


def from_numpyro(model, *arguments, data=DATA, draws=DRAWS, **options):
    return lsm.from_numpyro(draws, data, model=functools.partial(model, *arguments), **options)


def from_pymc(model, data=DATA, draws=DRAWS, **options):
    """Latents that PyMC adds, such as imputed values, get draws of 1."""
    variables = {}
    for latent in model.free_RVs:
        values = draws.get(latent.name)
        if values is None:
            values = np.ones((DRAW_COUNT, *latent.shape.eval()))
        dims = [f"{latent.name}_dim_{axis}" for axis in range(values.ndim - 1)]
        variables[latent.name] = (("chain", "draw", *dims), values[None])
    return lsm.from_pymc(model, xr.Dataset(variables), data, **options)


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed)
