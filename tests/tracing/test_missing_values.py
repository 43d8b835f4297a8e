"""Hand-written models with masked or missing responses, and with imputed or observed predictors."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest

import lsmjax as lsm
from tests.posteriors import quick_pytensor
from tests.tracing.small_trial import (
    DATA,
    DRAW_COUNT,
    DRAWS,
    a,
    arm,
    b,
    c,
    from_numpyro,
    from_pymc,
    normal,
    observe,
    pooled,
    subject,
    time,
    u,
    visit,
    x,
    y,
)
from tests.tracing.trial_data import agrees


@pytest.fixture(autouse=True)
def no_compiler():
    with quick_pytensor(x64=False):
        yield


def by_handler(mean, seen, y):
    with numpyro.handlers.mask(mask=seen):
        observe(mean, y)


def by_obs_mask(mean, seen, y):
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=seen)


def by_imputation(mean, seen, y):
    missing = numpyro.sample("y_unobserved", dist.Normal().expand([48]).mask(False))
    observe(mean, jnp.where(seen, y, missing))


MASKS = {
    "handler": by_handler,
    "obs_mask": by_obs_mask,
    "imputation": by_imputation,
    "method": lambda mean, seen, y: numpyro.sample("y", dist.Normal(mean).mask(seen), obs=y),
    "subset": lambda mean, seen, y: observe(mean[np.asarray(seen)], y[np.asarray(seen)]),
}


def masked(style, seen, response=y, data=DATA, **options):
    def model(treated, when, x, y):
        mean = normal("a")[treated] + normal("time")[when] + normal("b") * x
        MASKS[style](numpyro.deterministic("mean", mean), seen, y)

    data = data.assign(y=data.y.where(seen))
    draws = DRAWS | {"y_unobserved": np.zeros((DRAW_COUNT, 48))}
    values = np.where(seen, response, 0)
    return from_numpyro(model, arm, visit, x, values, data=data, draws=draws, **options)


@pytest.mark.slow
@pytest.mark.parametrize("style", MASKS)
def test_a_wholly_masked_level_is_not_estimable(style):
    seen = visit < 3
    table = lsm.lsmeans(masked(style, seen, site="mean"), "visit").summary(point="mean")
    expected = (time + a.mean(axis=1, keepdims=True) + b * x[seen].mean()).mean(axis=0)
    np.testing.assert_allclose(table.estimate, [*expected[:3], np.nan])
    assert "masked or missing in 12 of the 48 rows" in str(table)


@pytest.mark.slow
@pytest.mark.parametrize(
    "weights", ["equal", "proportional", "outer", "cells", "flat", "counterfactual"]
)
def test_masked_rows_count_as_if_they_were_dropped(weights):
    seen = (x < 4) & ((arm == 0) | (visit < 3))

    def model(treated, when, x, y):
        observe(normal("a")[treated] + normal("time")[when] + normal("b") * x, y)

    dropped = from_numpyro(model, arm[seen], visit[seen], x[seen], y[seen], data=DATA[seen])
    tables = [
        lsm.lsmeans(posterior, "arm", weights=weights, counts=True).summary()
        for posterior in (masked("handler", seen), dropped)
    ]
    np.testing.assert_allclose(*(table.select_dtypes("number") for table in tables))


def test_a_scale_on_the_likelihood_is_a_prior_weight():
    def model(when, weights, y):
        with numpyro.handlers.scale(scale=weights):
            observe(normal("time")[when], y)

    posterior = from_numpyro(model, visit, visit + 1.0, y)
    agrees(lsm.lsmeans(posterior, weights="proportional"), (time @ [0.1, 0.2, 0.3, 0.4])[:, None])


def test_masked_rows_do_not_hide_a_logged_response():
    posterior = masked("handler", x < 4, np.log(x + y + 5), DATA.assign(y=x + y + 5))
    result = lsm.lsmeans(posterior, "arm", at={"x": 0, "visit": "v0"}, regrid="response")
    agrees(result, np.exp(a + time[:, [0]]))


def test_a_masked_subject_rests_on_pooling():
    def model(index, y):
        by_handler(pooled("u")[index], index != 11, y)

    result = lsm.lsmeans(from_numpyro(model, subject, y), "subject", at={"subject": "s11"})
    agrees(result, u[:, [11]])
    assert "partial pooling" in str(result.summary())


def test_masked_rows_may_lack_their_predictors():
    seen = visit > 0

    def model(treated, x, y):
        by_handler(normal("a")[treated] + normal("b") * x, seen, y)

    data = DATA.assign(x=DATA.x.where(seen), y=DATA.y.where(seen))
    posterior = from_numpyro(model, arm, np.where(seen, x, 0), np.where(seen, y, 0), data=data)
    agrees(lsm.lsmeans(posterior, "arm"), a + b * x[seen].mean())


def test_an_outcome_that_one_arm_lacks_is_not_its_prior():
    def model(treated, y):
        mean = normal("time").reshape(2, 2)[treated]
        by_handler(mean, np.c_[arm >= 0, arm == 0], y)

    table = lsm.lsmeans(from_numpyro(model, arm, np.c_[x, y]), "y | arm").summary(point="mean")
    np.testing.assert_allclose(table.estimate[:2], time.mean(axis=0)[:2])
    assert np.isnan(table.estimate[3])


@pytest.mark.parametrize("style", ["masks", "subsets"])
def test_censored_rows_count_though_their_site_leaves_them_out(style):
    event = (x < 3.5) & (visit < 3)

    def model(treated, x, y):
        mean = normal("a")[treated] + normal("b") * x
        survival = jnp.log1p(-dist.Normal(mean).cdf(y))
        if style == "masks":
            by_handler(mean, event, y)
            numpyro.factor("censored", jnp.where(event, 0, survival).sum())
        else:
            observe(mean[event], y[event])
            numpyro.factor("censored", survival[~event].sum())

    posterior = from_numpyro(model, arm, x, y, data=DATA.assign(event=event))
    agrees(lsm.lsmeans(posterior, "arm"), a + b * x.mean())


def test_censored_rows_in_a_pymc_potential():
    event = x < 3.5
    with pm.Model() as model:
        level, slope = pm.Normal("a", shape=2), pm.Normal("b")
        pm.Normal("y", level[arm[event]] + slope * x[event], observed=y[event])
        censored = pm.Normal.dist(level[arm[~event]] + slope * x[~event])
        pm.Potential("censored", pm.math.log1mexp(pm.logcdf(censored, y[~event])))
    agrees(lsm.lsmeans(from_pymc(model, DATA.assign(event=event)), "arm"), a + b * x.mean())


@pytest.mark.parametrize("var", ["mean", "y"])
def test_an_arm_that_pymc_imputes_gets_no_number(var):
    with pm.Model() as model:
        mean = pm.Deterministic("mean", pm.Normal("time", shape=4)[visit])
        pm.Normal("y", mean, observed=np.where(visit < 3, y, np.nan))
    posterior = from_pymc(model, DATA.assign(y=DATA.y.where(visit < 3)), var=var)
    estimates = lsm.lsmeans(posterior, "visit").summary(point="mean").estimate
    np.testing.assert_allclose(estimates.dropna(), time.mean(axis=0)[:3])


GAPS = np.arange(48) % 7 == 0
GAPPY = DATA.assign(x=DATA.x.mask(GAPS))


@pytest.mark.parametrize("style", ["set", "where", "in a matrix"])
def test_a_covariate_that_numpyro_imputes(style):
    def model(treated, z, y):
        imputed = pooled("theta")
        if style == "set":
            z = jnp.asarray(z).at[np.flatnonzero(GAPS)].set(imputed[:7])
        elif style == "where":
            z = jnp.where(jnp.isnan(z), imputed, z)
        else:
            matrix = jnp.column_stack([treated, z])
            z = jnp.where(jnp.isnan(matrix), imputed[:, None], matrix)[:, 1]
        observe(normal("c"), z, "z")
        observe(normal("a")[treated] + normal("b") * z, y)

    posterior = from_numpyro(model, arm, (GAPPY.x.to_numpy() - 3) / 2, y, data=GAPPY, site="y")
    result = lsm.lsmeans(posterior, "arm")
    agrees(result, a + b * (GAPPY.x.mean() - 3) / 2)
    agrees(lsm.lstrends(posterior, var="x"), b / 2)
    assert "imputes some values of 'x'" in str(result.summary())
    assert GAPPY.x.isna().sum() == 7


@pytest.mark.slow
def test_a_covariate_that_pymc_imputes():
    with pm.Model() as model:
        filled = pm.Normal("filled", pm.Normal("c"), observed=GAPPY.x.to_numpy())
        pm.Normal("y", pm.Normal("a", shape=2)[arm] + pm.Normal("b") * filled, observed=y)
    agrees(lsm.lsmeans(from_pymc(model, GAPPY, var="y"), "arm", at={"x": 2}), a + 2 * b)


def test_a_mediator_in_pymc():
    with pm.Model() as model:
        mediator = pm.Normal("m", pm.Normal("c") * arm, observed=x)
        pm.Normal("y", pm.Normal("a", shape=2)[arm] + pm.Normal("b") * mediator, observed=y)
    agrees(lsm.lsmeans(from_pymc(model, var="y"), "arm"), a + b * x.mean())
    agrees(lsm.lsmeans(from_pymc(model, var="m"), "arm"), c * [0, 1])
    with pytest.raises(lsm.LsmjaxError, match="Name the one to predict with var="):
        from_pymc(model)
