"""A user's own functions and classes. Kept pickles name them, so none may move or change."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.extend import DfRule


def rate(p, rows):
    return p["top"][rows["source"]] * rows["percent"] / (p["half"] + rows["percent"])


def sampled(source, percent, conc=None):
    import numpyro
    import numpyro.distributions as dist

    level = numpyro.sample("level", dist.Normal().expand([3]))
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.sample("conc", dist.Normal(level[source] + slope * percent), obs=conc)


def cube(y):
    return y**3


def cube_root(x):
    return x ** (1 / 3)


def ratio(means):
    return {"ratio": means[1] / means[0]}


def row_df(row):
    return 4 + abs(row).sum()


def decay(phi, times):
    return phi[0] * jnp.exp(-phi[1] * abs(times[:, None] - times))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class HalfDf(DfRule):
    value: float

    def rows(self, variance):
        return jnp.reshape(self.value / 2, 1)

    def joint(self, matrix):
        return float(self.value) / 2, 1.0


class OnDisk:
    """Draws that say, as a lazy DataArray does, that they are not in memory."""

    _in_memory = False

    def __init__(self, values):
        self.values, self.shape = np.asarray(values), np.shape(values)

    def __getitem__(self, index):
        return self.values[index]


def grouped(index, X, group, y):
    import numpyro
    import numpyro.distributions as dist

    level = numpyro.sample("level", dist.Normal().expand([3]))
    beta = numpyro.sample("beta", dist.Normal().expand([X.shape[1]]))
    effect = numpyro.sample("effect", dist.Normal(0, 0.5).expand([group.max() + 1]))
    numpyro.sample("y", dist.Normal(level[index] + X @ beta + effect[group]), obs=y)


def by_farm(farm, soil, height, y):
    import numpyro
    import numpyro.distributions as dist

    beta = numpyro.sample("beta", dist.Normal().expand([2]))
    effect = numpyro.sample("effect", dist.Normal(0, 0.5).expand([len(soil)]))
    numpyro.sample("y", dist.Normal((effect + beta[0] * soil)[farm] + beta[1] * height), obs=y)


def height_from_age(rows):
    return {"height": np.arctan(np.asarray(rows["age"]) / 30)}


def graded(source, percent, group, grade):
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    level = numpyro.sample("level", dist.Normal().expand([3]))
    effect = numpyro.sample("effect", dist.Normal(0, 0.5).expand([4]))
    eta = level[source] + effect[group] + jnp.log(percent)
    numpyro.sample("grade", dist.OrderedLogistic(eta, jnp.array([2.0, 3.0])), obs=grade)
