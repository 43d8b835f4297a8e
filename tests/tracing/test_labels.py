"""A function and a sampler agree on which columns of whole numbers are labels."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax

import lsmjax as lsm
from lsmjax.extend import Covariate

# The levels of k are unbalanced, so that its mean, 3.1, is not the mean of its levels.
DATA = pd.DataFrame({"k": np.tile([0, 1, 2, 3, 4, 5, 5, 5, 1, 5], 6), "g": np.repeat([0, 1], 30)})
EFFECTS = 10.0 ** np.arange(6)
DRAWS = {"e": np.outer([0.9, 1, 1.1], EFFECTS), "b": np.tile([0.0, 1.0], (3, 1))}


def as_function(term, data):
    return lsm.from_function(
        lambda p, rows: term(p["e"], rows["k"]) + p["b"][rows["g"]], data, draws=DRAWS
    )


def as_sampler(term, data):
    def model(k, g):
        e = numpyro.sample("e", dist.Normal().expand([6]))
        b = numpyro.sample("b", dist.Normal().expand([2]))
        numpyro.deterministic("mu", term(e, k) + b[g])

    return lsm.from_numpyro(DRAWS, data, model=model, site="mu")


both_routes = pytest.mark.parametrize("route", [as_function, as_sampler])


def whole(x):
    return x.astype(int)


def handed_on_by_a_loop(e, k):
    """The index reaches the look-up only in the second pass."""

    def step(carry, _):
        return (e[carry[1]], carry[2], carry[2]), None

    start = (jnp.zeros(len(k)), jnp.zeros(len(k), int), whole(k))
    return lax.scan(step, start, length=2)[0][0]


def added_up_by_a_loop(e, k):
    def step(carry):
        return carry[0] + 1, carry[1] + e[whole(k % 2)] / 2

    return lax.while_loop(lambda carry: carry[0] < 2, step, (0, jnp.zeros(len(k))))[1]


# Each term, and the effect that it picks at k = 0, ..., 5.
INDICES = {
    "remainder": (lambda e, k: e[k % 2], "010101"),
    "remainder of floats": (lambda e, k: e[whole(k * 1.0 % 2)], "010101"),
    "cast then remainder": (lambda e, k: e[whole(k) % 3], "012012"),
    "floor division": (lambda e, k: e[k // 2], "001122"),
    "division then cast": (lambda e, k: e[whole(k / 2)], "001122"),
    "ceiling": (lambda e, k: e[whole(jnp.ceil(k / 2))], "011223"),
    "root": (lambda e, k: e[whole(jnp.sqrt(k + 0.5))], "011122"),
    "distance": (lambda e, k: e[jnp.abs(k - 2)], "210123"),
    "negation": (lambda e, k: e[-k + 5], "543210"),
    "shift": (lambda e, k: e[k >> 1], "001122"),
    "equality": (lambda e, k: e[whole(k == 2)], "001000"),
    "cast to Boolean": (lambda e, k: e[whole(k.astype(bool))], "011111"),
    "where on a remainder": (lambda e, k: jnp.where(k % 2 == 0, e[1], e[0]), "101010"),
    "where in an index": (lambda e, k: e[jnp.where(k > 2, k, 0)], "000345"),
    "clip": (lambda e, k: e[jnp.clip(k, 1, 3)], "112333"),
    "relu": (lambda e, k: e[whole(jax.nn.relu(k - 2))], "000123"),
    "one-hot": (lambda e, k: jax.nn.one_hot(k % 2, 6) @ e, "010101"),
    "take": (lambda e, k: jnp.take(e, k % 3), "012012"),
    "jit": (jax.jit(lambda e, k: e[whole(k % 2)]), "010101"),
    "inside cond": (lambda e, k: lax.cond(e[0] > 0, lambda: e[k % 2], lambda: e[k]), "010101"),
    "made by cond": (lambda e, k: e[lax.cond(e[0] > 0, lambda: k, lambda: 5 - k)], "012345"),
    "scan": (lambda e, k: lax.map(lambda code: e[code // 2], k), "001122"),
    "carry of a scan": (handed_on_by_a_loop, "012345"),
    "while": (added_up_by_a_loop, "010101"),
}
# Each term, and its value at the mean of k.
QUANTITIES = {
    "slope": (lambda e, k: e[1] * k, 31),
    "threshold": (lambda e, k: e[whole(k > 2)], 10),
    "breakpoints": (lambda e, k: e[jnp.digitize(k, jnp.array([1.5, 3.5]))], 10),
    "a control at zero": (lambda e, k: jnp.where(k == 0, e[0], e[1] * k), 31),
    "interp": (lambda e, k: jnp.interp(k, jnp.arange(6.0), e), 1900),
    "interpolation by hand": (
        lambda e, k: e[whole(k / 2)] * (1 - k / 2 % 1) + e[whole(k / 2) + 1] * (k / 2 % 1),
        0.45 * 10 + 0.55 * 100,
    ),
}


def test_a_function_and_a_sampler_agree_on_what_is_a_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"k": np.tile(np.arange(4), 10), "g": np.repeat([0, 1], 20), "y": rng.normal(size=40)}
    )
    draws = {"e": rng.normal([0, 10], 0.01, (200, 2)), "b": rng.normal([0, 1], 0.01, (200, 2))}

    def mean(p, rows):
        return p["e"][(rows["k"] % 2).astype(int)] + p["b"][rows["g"]]

    means = lsm.lsmeans(lsm.from_function(mean, data, draws=draws), "g").predict()
    np.testing.assert_allclose(means, [5, 6], atol=0.01)


@pytest.mark.slow
@both_routes
@pytest.mark.parametrize("name", INDICES)
def test_a_column_that_makes_an_index_is_averaged_over_its_levels(route, name):
    term, picks = INDICES[name]
    mean = EFFECTS[[int(pick) for pick in picks]].mean()
    np.testing.assert_allclose(lsm.lsmeans(route(term, DATA), "g").predict(), [mean, mean + 1])


@pytest.mark.slow
@both_routes
@pytest.mark.parametrize("name", QUANTITIES)
def test_a_quantity_sits_at_its_mean(route, name):
    term, value = QUANTITIES[name]
    np.testing.assert_allclose(lsm.lsmeans(route(term, DATA), "g").predict(), [value, value + 1])


@both_routes
def test_the_remainder_of_a_negative_float_is_a_good_index(route):
    model = route(lambda e, k: e[whole(k % 3)], DATA.assign(k=DATA.k - 3.0))
    np.testing.assert_allclose(lsm.lsmeans(model, "g").predict(), [37, 38])


@both_routes
def test_a_column_with_fractions_is_never_a_factor(route):
    model = route(lambda e, k: e[whole(k % 3)], DATA.assign(k=DATA.k + 0.25))
    assert isinstance(model.rows.predictors["k"], Covariate)


def test_an_exponent_of_a_function_stays_a_covariate():
    model = as_function(lambda e, k: e[0] * 2**k, DATA)
    np.testing.assert_allclose(lsm.lsmeans(model, "g").predict(), [2**3.1, 2**3.1 + 1])
