"""NumPyro and PyMC models as people write them: their inputs, names, classes and empty cells."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import patsy
import pymc as pm
import pytest
import xarray as xr
from numpyro import sample
from numpyro.infer.util import log_density
from scipy.special import expit

import lsmjax as lsm
from lsmjax import LsmjaxError
from tests.posteriors import quick_pytensor, values
from tests.tracing import trial_data
from tests.tracing.trial_data import (
    DIETS,
    age,
    agrees,
    codes,
    d,
    dose,
    eggs,
    gain,
    seen,
    seen_order,
    sex,
    standard,
    z,
)

X = pd.get_dummies(d[["diet", "age"]], drop_first=True, dtype=float).iloc[:, [1, 2, 0]].to_numpy()
SORTED = seen_order.get_indexer(DIETS)


@pytest.fixture(autouse=True)
def no_compiler():
    with quick_pytensor(x64=False, quiet=False):
        yield


def line(index, x, y=None, levels=3):
    level = sample("level", dist.Normal(0, 5).expand([levels]))
    slope = sample("slope", dist.Normal(0, 1))
    with numpyro.plate("rows", len(index)):
        sample("y", dist.Normal(level[index] + slope * x, 0.5), obs=y)


def lines(s, x):
    return s["level"] + s["slope"][:, None] * x


STYLES = {
    "other argument names": (line, codes, z, gain),
    "a closure": (lambda: line(codes, z, gain),),
    "a dict of arrays": (lambda a: line(a["i"], a["x"], a["y"]), {"i": codes, "x": z, "y": gain}),
    "standardised inside": (lambda i, x, y: line(i, (x - x.mean()) / x.std(), y), codes, age, gain),
    "levels counted inside": (lambda i, x, y: line(i, x, y, len(np.unique(i))), codes, z, gain),
    "levels from the largest code": (lambda i, x, y: line(i, x, y, i.max() + 1), codes, z, gain),
    "NumPy inside": (lambda i, x, y: line(i, np.asarray(x - 1) + 1, y), codes, z, gain),
}


@pytest.mark.parametrize("style", STYLES)
def test_a_standardised_covariate_is_in_its_own_units(style):
    model, s = trial_data.from_numpyro(*STYLES[style])
    agrees(lsm.lsmeans(model, "diet", at={"age": 50}), lines(s, standard(50)), 1e-6)
    agrees(lsm.lstrends(model, "diet", var="age"), s["slope"][:, None] / age.std(), 1e-6)


def test_a_closure_over_int64_codes_serves_float32_before_and_after():
    index = seen.copy()

    def model():
        line(index, z, gain)

    s = trial_data.numpyro_draws(line, codes, z, gain)
    lsm.from_numpyro(s, d, model=model)
    # While a float32 trace lives, as a sampler's does, JAX holds the array as int32.
    density = jax.make_jaxpr(lambda draw: log_density(model, (), {}, draw)[0])
    trace = density({name: draws[0] for name, draws in s.items()})
    assert any(array.dtype == np.int32 for array in trace.consts)
    posterior = lsm.from_numpyro(s, d, model=model)
    agrees(lsm.lsmeans(posterior, "diet", at={"age": 50}), lines(s, standard(50))[:, SORTED], 1e-6)
    assert "z = (age - " in str(lsm.ref_grid(posterior))


def test_codes_in_order_of_appearance_beside_a_large_effect():
    model, s = trial_data.from_numpyro(line, seen, 3000 * z, gain)
    agrees(lsm.lsmeans(model, "diet"), s["level"][:, SORTED])
    assert f"index = diet as {{oat: {SORTED[0]}, rye: {SORTED[1]}" in str(lsm.ref_grid(model))


def test_bare_draws_are_checked_against_a_stored_site_beside_a_large_effect():
    def model(diet, age):
        level = sample("level", dist.Normal().expand([3]))
        numpyro.deterministic("mu", level[diet] + sample("slope", dist.Normal()) * age)

    s = {"level": np.array([[0, 0.5, 1], [1, 2, 0.5]]), "slope": np.array([50.0, 51.0])}
    s["mu"] = s["level"][:, seen] + s["slope"][:, None] * age
    with pytest.raises(LsmjaxError, match="'mu' is not the same on these data"):
        lsm.from_numpyro(s, d, site="mu", model=model)


def test_a_logged_covariate_sits_at_the_log_of_its_mean():
    model, s = trial_data.from_numpyro(line, codes, np.log(age), gain)
    agrees(lsm.lsmeans(model, "diet"), lines(s, np.log(age.mean())))


def test_any_function_of_named_columns_is_followed():
    def model(diet, age, dose, y):
        line(diet, jnp.tanh(age / (age + dose**1.3)) + dose, y)

    posterior, s = trial_data.from_numpyro(model, codes, age, dose, gain)
    agrees(lsm.lsmeans(posterior, "diet", at={"age": 1, "dose": 1}), lines(s, np.tanh(0.5) + 1))


def matrix_means(s):
    rows = np.array([[0, 0, age.mean()], [1, 0, age.mean()], [0, 1, age.mean()]])
    return s["intercept"][:, None] + s["beta"] @ rows.T


def regression(X, y=None):
    beta = sample("beta", dist.Normal(0, 1).expand([X.shape[1]]))
    sample("y", dist.Normal(sample("intercept", dist.Normal(0, 5)) + X @ beta, 0.5), obs=y)


def test_a_design_matrix():
    model, s = trial_data.from_numpyro(regression, X, gain)
    agrees(lsm.lsmeans(model, "diet"), matrix_means(s))
    with pm.Model() as other:
        mean = pm.Normal("intercept") + pm.Data("X", X) @ pm.Normal("beta", shape=3)
        pm.Normal("y", mean, 0.5, observed=gain)
    model, s = trial_data.from_pymc(other)
    agrees(lsm.lsmeans(model, "diet"), matrix_means(s))


def test_binomial_trials_under_another_name():
    def hatching(index, n, k=None):
        level = sample("level", dist.Normal(0, 2).expand([3]))
        sample("k", dist.Binomial(n, logits=level[index]), obs=k)

    model, s = trial_data.from_numpyro(hatching, codes, d.clutch.to_numpy(), eggs)
    agrees(lsm.lsmeans(model, "diet", at={"clutch": 20.5}), 20.5 * expit(s["level"]))


@pytest.mark.parametrize("wrap", [lambda name, values: values, pm.Data], ids=["arrays", "pm.Data"])
def test_a_pymc_index(wrap):
    with pm.Model(coords={"diets": list(seen_order)}) as model:
        level, slope = pm.Normal("level", 0, 5, dims="diets"), pm.Normal("slope")
        pm.Normal("y", level[wrap("diet_idx", seen)] + slope * wrap("age_z", z), 0.5, observed=gain)
    posterior, s = trial_data.from_pymc(model)
    agrees(lsm.lsmeans(posterior, "diet", at={"age": 50}), lines(s, standard(50))[:, SORTED])


def test_an_input_that_the_data_do_not_explain_is_named():
    rain = np.random.default_rng(0).normal(size=len(d))
    with pytest.raises(LsmjaxError, match="do not explain the model's rainfall"):
        trial_data.from_numpyro(
            lambda diet, rainfall, y: line(diet, rainfall, y), codes, rain, gain
        )
    with pytest.raises(LsmjaxError, match="have 100 rows but the model was fitted to 120"):
        trial_data.from_numpyro(line, codes, z, gain, data=d[20:])


def test_a_trend_at_the_kink_of_a_softplus():
    posterior, s = trial_data.from_numpyro(
        lambda i, x, y: line(i, jax.nn.softplus(x - 30), y), codes, age, gain
    )
    agrees(lsm.lstrends(posterior, var="age", at={"age": 30}), s["slope"][:, None] / 2)
    means = lsm.lsmeans(posterior, "diet", at={"age": 30}).function()
    gradient = jax.grad(lambda p: means(p)[1])({"level": np.ones(3), "slope": 1.0})
    np.testing.assert_allclose(gradient["slope"], np.log(2), rtol=1e-6)


def test_the_name_that_is_asked_for_decides_labels_and_units():
    data = d.assign(diet_code=seen, age_z=z)
    model, s = trial_data.from_numpyro(line, seen, z, gain, data=data)
    agrees(lsm.lsmeans(model, "diet", at={"age": 50}), lines(s, standard(50))[:, SORTED])
    agrees(lsm.lsmeans(lsm.ref_grid(model), "diet_code", at={"age_z": 2}), lines(s, 2))
    agrees(lsm.lstrends(model, var="age_z"), s["slope"][:, None])
    agrees(lsm.lstrends(model, var="age"), s["slope"][:, None] / age.std())
    for options in ({"var": "age", "at": {"age_z": 1}}, {"var": "age_z", "at": {"age": 50}}):
        with pytest.raises(LsmjaxError, match="are one variable"):
            lsm.lstrends(model, **options)


def test_an_index_of_cells_and_the_days_since_a_date():
    data = d.drop(columns="id").assign(cell=d.diet + d.sex, day=pd.date_range("2020", periods=120))
    index, cells = pd.factorize(data.cell)
    model, s = trial_data.from_numpyro(line, index, np.arange(120) / 10, gain, 6, data=data)
    expected = lines(s, 3.1)[:, np.argsort(cells)].reshape(-1, 3, 2).mean(axis=2)
    agrees(lsm.lsmeans(model, "diet", at={"day": "2020-02-01"}), expected)


def test_a_column_made_from_another_follows_it():
    data = d.assign(age2=age**2)
    model, s = trial_data.from_numpyro(
        regression, data[["age", "age2"]].to_numpy(), gain, data=data
    )
    agrees(lsm.lstrends(model, var="age", at={"age": 5}), s["beta"] @ [[1], [10]])
    both = lsm.lsmeans(model, at={"age": 5, "age2": 7})
    agrees(both, s["intercept"][:, None] + s["beta"] @ [[5], [7]])


GRADES = ["low", "mid", "high"]
GRADED = d.assign(grade=np.take(GRADES, eggs % 3))


def chances(s):
    return np.diff(expit(np.array([-np.inf, -1, 1, np.inf]) - s["level"][..., None])).reshape(-1, 9)


def test_classes_are_labelled_by_matching_the_observed_codes():
    def ordered(diet, y):
        level = sample("level", dist.Normal().expand([3]))
        sample("obs", dist.OrderedLogistic(level[diet], jnp.array([-1.0, 1.0])), obs=y)

    with pm.Model() as model:
        pm.OrderedLogistic("y", pm.Normal("level", shape=3)[codes], [-1.0, 1.0], observed=eggs % 3)
    for posterior, s in (
        trial_data.from_numpyro(ordered, codes, eggs % 3, data=GRADED),
        trial_data.from_pymc(model, GRADED),
    ):
        for name in ("grade", "y"):
            result = lsm.lsmeans(posterior, f"{name} | diet")
            assert list(result.summary()[name][:3]) == GRADES
            agrees(result, chances(s), 1e-6)
    with pytest.warns(lsm.LsmjaxWarning, match="taken in sorted order"):
        draws = trial_data.numpyro_draws(ordered, codes, eggs % 3)
        lsm.from_numpyro(draws, GRADED.rename(columns={"grade": "y"}), model=ordered)


def test_numpyro_draws_are_read_by_their_coords():
    s = trial_data.numpyro_draws(line, seen, z, gain)
    variables = {"level": (("draw", "kind"), s["level"]), "slope": ("draw", s["slope"])}
    dataset = xr.Dataset(variables, {"kind": list(seen_order)}).sortby("kind", ascending=False)
    model = lsm.from_numpyro(dataset, d, model=functools.partial(line, seen, z, gain))
    agrees(lsm.lsmeans(model, "diet"), s["level"][:, SORTED])


def test_a_log_normal_of_a_root_is_undone_twice():
    def model(diet, y):
        eta = numpyro.deterministic("eta", sample("level", dist.Normal().expand([3]))[diet])
        sample("y", dist.LogNormal(eta, 0.2), obs=y)

    posterior, s = trial_data.from_numpyro(model, codes, np.sqrt(gain), site="eta", link="log")
    agrees(lsm.lsmeans(posterior, "diet", regrid="response"), np.exp(2 * s["level"]))


def test_a_declared_link_is_not_undone_again_as_a_transformation():
    def model(diet, y):
        eta = numpyro.deterministic("eta", sample("level", dist.Normal().expand([3]))[diet])
        sample("y", dist.Normal(eta, 0.2), obs=y)

    posterior, s = trial_data.from_numpyro(model, codes, np.log(gain), site="eta", link="log")
    agrees(lsm.lsmeans(posterior, "diet", regrid="response"), np.exp(s["level"]))


def two_way(scale, index=lambda a, b: (a, b), shape=(3, 2)):
    def model(a, b, y):
        cell = sample("cell", dist.Normal().expand(shape)) * scale()
        rows, columns = (
            sample("a", dist.Normal().expand([3])),
            sample("b", dist.Normal().expand([2])),
        )
        sample("y", dist.Poisson(jnp.exp(rows[a] + columns[b] + cell[index(a, b)])), obs=y)

    return model


KEPT = (codes != 2) | (sex != 0)
HOLED = d[KEPT]


@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_an_empty_cell_is_not_estimable_unless_it_is_pooled(flat):
    arguments = codes[KEPT], sex[KEPT], eggs[KEPT]
    cells = (lambda a, b: 2 * codes[KEPT] + sex[KEPT], (6,)) if flat else ()
    fixed, _ = trial_data.from_numpyro(two_way(lambda: 1.0, *cells), *arguments, data=HOLED)
    result = lsm.lsmeans(fixed, "diet")
    assert result.summary().estimate.isna().tolist() == [False, False, True]
    assert result.pairs().summary().estimate.isna().tolist() == [False, True, True]
    assert "cells without data" in str(result)
    assert lsm.lsmeans(fixed, "diet", weights="cells").summary().estimate.notna().all()

    model = two_way(lambda: sample("tau", dist.HalfNormal()), *cells)
    pooled, s = trial_data.from_numpyro(model, *arguments, data=HOLED)
    eta = s["a"][:, :, None] + s["b"][:, None] + (s["cell"].T * s["tau"]).T.reshape(-1, 3, 2)
    result = lsm.lsmeans(pooled, "diet")
    agrees(result, np.exp(eta).mean(axis=2))
    assert "partial pooling" in str(result)
    assert "partial pooling" not in str(lsm.lsmeans(pooled, "diet", at={"sex": "m"}))


@pytest.mark.slow
@pytest.mark.parametrize("diet", DIETS)
@pytest.mark.parametrize("empty", "fm")
@pytest.mark.parametrize("formula", ["diet * sex", "diet + sex"])
def test_a_design_matrix_has_the_estimability_of_its_formula(formula, diet, empty):
    data = d[(d.diet != diet) | (d.sex != empty)]
    matrix = np.asarray(patsy.dmatrix(formula, data))[:, 1:]
    model, s = trial_data.from_numpyro(regression, matrix, data.gain.to_numpy(), data=data)
    reference = lsm.from_draws(np.column_stack([s["intercept"], s["beta"]]), f"~ {formula}", data)
    ours, theirs = (lsm.lsmeans(m, "diet * sex").summary().estimate for m in (model, reference))
    np.testing.assert_allclose(ours, theirs)
    assert ours.isna().sum() == ("*" in formula)


def test_a_slope_in_an_empty_cell_is_not_estimable():
    def model(a, b, x, y):
        sample("y", dist.Normal(sample("slope", dist.Normal().expand([3, 2]))[a, b] * x), obs=y)

    arguments = codes[KEPT], sex[KEPT], age[KEPT] - 30, gain[KEPT]
    posterior, _ = trial_data.from_numpyro(model, *arguments, data=HOLED)
    trends = values(lsm.lstrends(posterior, "diet", var="age", at={"age": 30}))
    assert np.isnan(trends).all(axis=0).tolist() == [False, False, True]
