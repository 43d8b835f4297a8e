"""Models in the styles of the NumPyro and PyMC tutorials, given with the data frame alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import patsy
import pymc as pm
import pytest
from numpyro import plate, sample
from scipy.special import expit, softmax

import lsmjax as lsm
from tests.posteriors import quick_pytensor
from tests.tracing import trial_data
from tests.tracing.trial_data import (
    DIETS,
    age,
    agrees,
    codes,
    d,
    dose,
    eggs,
    farm,
    gain,
    seen,
    seen_order,
    sex,
    standard,
    week,
    z,
)


@pytest.fixture(autouse=True)
def no_compiler():
    with quick_pytensor(x64=False):
        yield


def column(values):
    return values[:, None]


def test_the_frame_is_the_argument_and_counts_have_an_exposure():
    def model(frame):
        diet = frame["diet"].astype("category").cat.codes.values
        level = sample("level", dist.Normal().expand([frame["diet"].nunique()]))
        male = sample("male", dist.Normal()) * (frame.sex == "m").values
        log_rate = level[diet] + male + np.log(frame.clutch.values)
        sample("obs", dist.NegativeBinomial2(jnp.exp(log_rate), 5.0), obs=frame.eggs.values)

    posterior, s = trial_data.from_numpyro(model, d)
    expected = 10 * np.exp(s["level"]) * column(1 + np.exp(s["male"])) / 2
    agrees(lsm.lsmeans(posterior, "diet", at={"clutch": 10}), expected, 1e-6)


def test_a_patsy_matrix_with_interactions_and_a_square():
    matrix = patsy.dmatrix("C(diet, Sum) * sex + diet:center(age) + I(dose**2) + dose", d)

    def model(X, y):
        beta = sample("beta", dist.Normal(0, 1).expand([X.shape[1]]).to_event(1))
        sample("y", dist.StudentT(4, jnp.dot(X, beta), 1), obs=y)

    posterior, s = trial_data.from_numpyro(
        model, jnp.asarray(np.asarray(matrix)), jnp.asarray(gain)
    )
    grid = pd.DataFrame({"diet": DIETS * 2, "sex": np.repeat(["f", "m"], 3), "age": 50, "dose": 2})
    (rows,) = patsy.build_design_matrices([matrix.design_info], grid)
    result = lsm.lsmeans(posterior, "diet * sex", at={"age": 50, "dose": 2})
    agrees(result, s["beta"] @ np.asarray(rows).T, 1e-5)


@pytest.mark.slow
def test_correlated_intercepts_and_slopes_with_codes_from_one():
    def model(cafe, x, y):
        means = sample("means", dist.Normal().expand([2]))
        scales = sample("scales", dist.Exponential().expand([2]))
        root = scales[:, None] * sample("root", dist.LKJCholesky(2))
        with plate("cafes", cafe.max()):
            both = sample("both", dist.MultivariateNormal(means, scale_tril=root))
        sample("y", dist.Poisson(jnp.exp(both[cafe - 1, 0] + both[cafe - 1, 1] * x)), obs=y)

    posterior, s = trial_data.from_numpyro(model, farm + 1, (age - 30) / 10, eggs)
    agrees(lsm.lsmeans(posterior, "farm", at={"age": 45}), np.exp(s["both"] @ [1, 1.5]), 1e-6)
    spread = [1, 1.5] @ (s["scales"][:, :, None] * s["root"])
    expected = np.exp(s["means"] @ [1, 1.5] + (spread**2).sum(axis=1) / 2)
    agrees(lsm.lsmeans(posterior, at={"age": 45}, integrate="farm"), column(expected), 1e-5)


def test_a_saturating_curve_with_missing_rows_dropped_and_a_logged_response():
    gappy = d.assign(dose=d.dose.mask(d.id % 7 == 0), note=d.sex.mask(d.id % 5 == 0))
    kept = gappy.dropna(subset=["dose"])

    def model(g, x, log_y):
        with plate("diets", 3):
            top, half = sample("top", dist.LogNormal()), sample("half", dist.LogNormal())
        curve = jax.vmap(lambda g, x: jnp.log(top[g] * x / (half[g] + x)))(g, x)
        sample("y", dist.Normal(curve, sample("sigma", dist.HalfNormal())), obs=log_y)

    arguments = codes[kept.index], kept.dose.values / 10, np.log(kept.gain.values)
    posterior, s = trial_data.from_numpyro(model, *arguments, data=gappy)
    x = kept.dose.mean() / 10
    agrees(lsm.lsmeans(posterior, "diet", regrid="response"), s["top"] * x / (s["half"] + x), 1e-6)


def test_a_small_neural_network_classifies():
    features = np.column_stack([z, (dose - dose.min()) / np.ptp(dose), np.eye(3)[seen]])
    labels, order = pd.factorize(d.week)

    def model(X, Y):
        w1 = sample("w1", dist.Normal(jnp.zeros((X.shape[1], 4)), 1))
        w2 = sample("w2", dist.Normal(jnp.zeros((4, 4)), 1))
        with plate("rows", X.shape[0]):
            sample("Y", dist.Categorical(logits=jax.nn.softplus(X @ w1) @ w2), obs=Y)

    posterior, s = trial_data.from_numpyro(model, features, labels)
    row = [standard(50), (3 - dose.min()) / np.ptp(dose), *(seen_order == "rye")]
    hidden = np.logaddexp(0, row @ s["w1"])
    result = lsm.lsmeans(posterior, "week", at={"age": 50, "dose": 3, "diet": "rye"})
    assert list(result.summary()["week"]) == list(order)
    agrees(result, softmax(np.einsum("dh,dhk->dk", hidden, s["w2"]), axis=1), 1e-6)


@pytest.mark.slow
def test_a_spline_basis_and_a_season():
    matrix = patsy.dmatrix("0 + bs(age, df=9, include_intercept=True)", d)

    def model(basis, season, y):
        w = sample("w", dist.Normal().expand([basis.shape[1]]))
        sample("y", dist.Normal(basis @ w + sample("swing", dist.Normal()) * season), obs=y)

    posterior, s = trial_data.from_numpyro(
        model, np.asarray(matrix), np.sin(np.pi * dose / 6), gain
    )
    (rows,) = patsy.build_design_matrices([matrix.design_info], {"age": [25, 50]})
    result = lsm.lsmeans(posterior, "age", at={"age": [25, 50], "dose": 3})
    agrees(result, s["w"] @ np.asarray(rows).T + column(s["swing"]), 1e-6)
    with pytest.raises(lsm.LsmjaxError, match="not finite"):
        lsm.lsmeans(posterior, "age", at={"age": 500}).summary()


@pytest.mark.slow
def test_pymc_radon_with_a_group_level_predictor():
    soil = np.random.default_rng(1).lognormal(size=12)
    data = d.assign(county=[f"c{i}" for i in farm], soil=soil[farm])
    county, names = data.county.factorize()
    u = np.log(data.groupby("county").soil.first()[names].values)
    with pm.Model(coords={"county": names}) as model:
        index = pm.Data("county_idx", county, dims="obs")
        floor = pm.Data("floor_idx", sex, dims="obs")
        g, spread = pm.Normal("g", shape=2), pm.HalfCauchy("spread", 1)
        a = pm.Normal("a", g[0] + g[1] * u, spread, dims="county")
        mean = a[index] + pm.Normal("b") * floor
        pm.LogNormal("y", mean, 0.5, observed=gain, dims="obs")
    posterior, s = trial_data.from_pymc(model, data)
    expected = np.exp(s["a"] + column(s["b"]) + 0.125)[:, np.argsort(names)]
    agrees(lsm.lsmeans(posterior, "county", at={"sex": "m"}), expected)
    new = lsm.lsmeans(posterior, at={"sex": "f", "soil": 2.0}, integrate="county")
    agrees(new, column(np.exp(s["g"] @ [1, np.log(2)] + s["spread"] ** 2 / 2 + 0.125)), 1e-6)


def test_pymc_logistic_with_series_a_threshold_and_a_product():
    answer = np.where(gain > np.median(gain), "yes", "no")
    data = d.drop(columns="gain").assign(answer=answer)
    with pm.Model() as model:
        b = pm.Normal("b", shape=4)
        centred = data.dose - data.dose.mean()
        eta = b[0] + b[1] * centred + b[2] * (data.age > 40) + b[3] * (centred * (data.sex == "m"))
        pm.Bernoulli("y", pm.math.invlogit(eta), observed=data.answer == "yes")
    posterior, s = trial_data.from_pymc(model, data)
    rows = [[1, 2 - dose.mean(), 1, 0], [1, 2 - dose.mean(), 1, 2 - dose.mean()]]
    result = lsm.lsmeans(posterior, "sex", at={"dose": 2, "age": 60})
    agrees(result, expit(s["b"] @ np.transpose(rows)))


def test_pymc_anova_with_zero_sums_and_a_scale_for_each_group():
    with pm.Model(coords={"diet": DIETS, "week": sorted(set(d.week))}) as model:
        a, b = pm.ZeroSumNormal("a", dims="diet"), pm.ZeroSumNormal("b", dims="week")
        ab = pm.ZeroSumNormal("ab", dims=("diet", "week"), n_zerosum_axes=2)
        mean = pm.Normal("grand") + a[codes] + b[week] + ab[codes, week]
        scale = pm.HalfNormal("scale", dims="diet")[codes]
        pm.Normal("y", mean, scale, observed=(gain - gain.mean()) / gain.std())
    posterior, s = trial_data.from_pymc(model)
    expected = column(s["grand"] + s["b"].mean(axis=1)) + s["a"] + s["ab"].mean(axis=2)
    agrees(lsm.lsmeans(posterior, "diet"), expected)
    agrees(lsm.lsmeans(posterior, "diet", regrid="response"), expected * gain.std() + gain.mean())
    assert posterior.sigma is None


@pytest.mark.slow
def test_pymc_cholesky_slopes_with_a_response_that_has_gaps():
    data = d.assign(gain=d.gain.mask(d.id % 9 == 0))
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        both = pm.math.dot(root, pm.Normal("raw", shape=(2, 12))).T
        x = pm.Data("x", age)
        x = (x - x.mean()) / x.std()
        eta = pm.Normal("level", shape=3)[seen] + both[farm, 0] + both[farm, 1] * x
        pm.Gamma("y", mu=pm.math.exp(eta), sigma=1.0, observed=data.gain)
    posterior, s = trial_data.from_pymc(model, data)
    x, (first, below, second) = standard(50), s["root"].T
    variance = (first + below * x) ** 2 + (second * x) ** 2
    expected = np.exp(s["level"] + column(variance) / 2)[:, seen_order.get_indexer(DIETS)]
    agrees(lsm.lsmeans(posterior, "diet", at={"age": 50}, integrate=True), expected, 1e-5)
