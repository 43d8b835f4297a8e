"""Models that hold their rows in matrices, several sites, loops or arrays by group."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest
from numpyro.contrib.control_flow import scan
from scipy.interpolate import BSpline

import lsmjax as lsm
from lsmjax import LsmjaxError
from tests.posteriors import quick_pytensor
from tests.tracing.small_trial import (
    DATA,
    DRAWS,
    a,
    arm,
    arm_of_subject,
    b,
    base,
    base_of_subject,
    c,
    count,
    from_numpyro,
    from_pymc,
    normal,
    observe,
    pooled,
    shuffled,
    subject,
    time,
    u,
    u_by_arm,
    visit,
    x,
    y,
)
from tests.tracing.trial_data import agrees


@pytest.fixture(autouse=True)
def no_compiler():
    with quick_pytensor(x64=False, quiet=False):
        yield


def by_site(x_ctl, x_trt, y_ctl, y_trt):
    level, slope = normal("a"), normal("b")
    observe(level[0] + slope * x_ctl, y_ctl, "first")
    numpyro.sample("second", dist.StudentT(4, level[1] + normal("c") * x_trt), obs=y_trt)


@pytest.mark.slow
@pytest.mark.parametrize("order", [DATA, DATA.sort_values("arm"), shuffled(DATA)])
def test_a_site_for_each_arm(order):
    z = (x - 3) / 2
    posterior = from_numpyro(
        by_site, z[arm == 0], z[arm == 1], y[arm == 0], y[arm == 1], data=order
    )
    slopes = np.hstack([b, c])
    agrees(lsm.lsmeans(posterior, "arm", at={"x": 5}), a + slopes)
    agrees(lsm.lstrends(posterior, "arm", var="x"), slopes / 2)
    counterfactual = lsm.lsmeans(posterior, "arm", weights="counterfactual")
    agrees(pickle.loads(pickle.dumps(counterfactual)), a + slopes * z.mean())


def test_sites_of_tied_counts_for_the_cells_of_two_factors_in_pymc():
    data = DATA.assign(y=count, late=visit > 1)
    with pm.Model() as model:
        level, shift = pm.Normal("a", shape=2), pm.Normal("b")
        for (name, late), rows in data.groupby(["arm", "late"]):
            rate = pm.math.exp(level[int(name == "trt")] + shift * late)
            pm.Poisson(f"{name}_{late}", rate, observed=rows.y)
    result = lsm.lsmeans(from_pymc(model, shuffled(data)), "arm", at={"late": True})
    agrees(result, np.exp(a + b))


@pytest.mark.slow
def test_paired_sites_share_their_subjects():
    def model(before, after):
        effect, level = pooled("u"), normal("a")
        observe(level[0] + effect, before, "before")
        observe(level[1] + effect, after, "after")

    data = shuffled(DATA[visit < 2])
    posterior = from_numpyro(model, y[visit == 0], y[visit == 1], data=data)
    agrees(lsm.lsmeans(posterior, "visit"), a + u.mean(axis=1, keepdims=True))
    agrees(lsm.lsmeans(posterior, "visit", integrate="subject"), a)


def test_sites_with_complementary_masks():
    def model(treated, y):
        level = normal("a")
        for code in (0, 1):
            with numpyro.handlers.mask(mask=treated == code):
                observe(jnp.exp(level[code]), y, f"y{code}")

    agrees(lsm.lsmeans(from_numpyro(model, arm, y), "arm"), np.exp(a))


def test_a_level_that_one_site_lacks_is_unknown_only_there():
    def model(visit_ctl, visit_trt, y_ctl, y_trt):
        observe(normal("time")[visit_ctl], y_ctl, "first")
        observe(normal("u")[visit_trt], y_trt, "second")

    data = DATA[(arm == 0) | (visit < 3)]
    ctl, trt = (data.index[data.arm == name] for name in ("ctl", "trt"))
    posterior = from_numpyro(model, visit[ctl], visit[trt], y[ctl], y[trt], data=data)
    table = lsm.lsmeans(posterior, "visit | arm").summary(point="mean")
    np.testing.assert_allclose(table.estimate, [*time.mean(0), *u.mean(0)[:3], np.nan])


def test_sites_that_do_not_split_the_rows_must_be_named():
    def model(treated, mediator, y_ctl, y_trt):
        observe(normal("c") * treated, mediator, "mediator")
        level = normal("a")
        observe(level[0], y_ctl, "first")
        observe(level[1], y_trt, "second")

    arguments = arm * 1.0, x, y[arm == 0], y[arm == 1]
    with pytest.raises(LsmjaxError, match="do not split the data's rows"):
        from_numpyro(model, *arguments)
    agrees(lsm.lsmeans(from_numpyro(model, *arguments, site=["first", "second"]), "arm"), a)
    agrees(lsm.lsmeans(from_numpyro(model, *arguments, site="mediator"), "arm"), c * [0, 1])


def test_sites_that_no_column_tells_apart():
    def model(y_ctl, y_trt):
        level = normal("a")
        observe(level[0], y_ctl, "first")
        observe(level[1], y_trt, "second")

    with pytest.raises(LsmjaxError, match="no column of the data says which set a row is in"):
        from_numpyro(model, y[arm == 0], y[arm == 1], data=DATA[["x", "y"]])
    with pytest.raises(LsmjaxError, match="no column holds just those"):
        from_numpyro(model, y[arm == 0], y[arm == 1], data=DATA[:40])


def matrix_model(treated, x, y):
    eta = normal("a")[treated][:, None] + normal("time") + pooled("u")[:, None] + normal("b") * x
    numpyro.sample("y", dist.Poisson(jax.nn.softplus(eta)).to_event(1), obs=y)


def softplus_means(x_value):
    eta = (a[:, arm_of_subject] + u + b * x_value)[:, :, None] + time[:, None, :]
    cells = np.logaddexp(0, eta)
    by_arm = [cells[:, arm_of_subject == code].mean(axis=1) for code in (0, 1)]
    return np.stack(by_arm, axis=-1).reshape(len(a), -1)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["as the array", "by visit", "shuffled", "renamed"])
def test_subjects_by_visits_with_tied_counts(order):
    data = DATA.assign(y=count)
    if order == "renamed":
        data["subject"] = np.array(list("qwertyuiopas"))[subject]
    if order != "as the array":
        data = data.sort_values("visit") if order == "by visit" else shuffled(data)
    arrays = arm_of_subject, x.reshape(12, 4), count.reshape(12, 4)
    posterior = from_numpyro(matrix_model, *arrays, data=data)
    agrees(lsm.lsmeans(posterior, "arm | visit", at={"x": 2}), softplus_means(2))


def test_a_matrix_whose_subjects_cannot_be_told_apart():
    data = DATA.assign(y=count > 1, subject=np.array(list("qwertyuiopas"))[subject])
    arrays = arm_of_subject, x.reshape(12, 4), (count > 1).reshape(12, 4) * 1
    with pytest.raises(LsmjaxError, match="sort its rows as the array is"):
        from_numpyro(matrix_model, *arrays, data=shuffled(data))
    posterior = from_numpyro(matrix_model, *arrays, data=data)
    agrees(lsm.lsmeans(posterior, "arm | visit", at={"x": 2}), softplus_means(2))


def test_a_growth_curve_with_dropouts_and_times_given_once():
    weeks = np.array([0.0, 1, 2, 6])

    def model(treated, weeks, y):
        mean = pooled("u")[:, None] + normal("a")[treated][:, None] * weeks
        with numpyro.handlers.mask(mask=~np.isnan(y)):
            observe(mean, y)

    seen = (visit < 3) | (subject % 3 == 0)
    data = shuffled(DATA.assign(week=weeks[visit])[seen])
    matrix = np.where(seen, y, np.nan).reshape(12, 4)
    posterior = from_numpyro(model, arm_of_subject, weeks, matrix, data=data)
    agrees(lsm.lstrends(posterior, "arm", var="week"), a)
    agrees(lsm.lsmeans(posterior, "arm", at={"week": 3.5}), u_by_arm + 3.5 * a)
    agrees(lsm.lsmeans(posterior, "arm", at={"week": 3.5}, integrate="subject"), 3.5 * a)


@pytest.mark.parametrize("flatten", ["reshape", "repeat", "look up"])
def test_a_model_that_makes_its_own_long_form(flatten):
    def model(treated, y):
        by_subject, by_visit = normal("a")[treated] + pooled("u"), normal("time")
        matrix = by_subject[:, None] + by_visit
        if flatten == "repeat":
            observe(jnp.repeat(by_subject, 4) + jnp.tile(by_visit, 12), y)
        else:
            observe(matrix.reshape(-1) if flatten == "reshape" else matrix[subject, visit], y)

    posterior = from_numpyro(model, arm_of_subject, y, data=shuffled(DATA))
    agrees(lsm.lsmeans(posterior, "arm", at={"visit": "v2"}), a + u_by_arm + time[:, [2]])


@pytest.mark.filterwarnings("ignore:Data in")
def test_a_pymc_matrix_of_counts_with_missing_cells():
    seen = (subject + visit) % 7 > 0
    with pm.Model() as model:
        level = pm.Normal("a", shape=2)[pm.Data("treated", arm_of_subject)]
        eta = level[:, None] + pm.Normal("time", shape=4)
        observed = np.ma.masked_array(count, ~seen).reshape(12, 4)
        pm.Poisson("y", pm.math.exp(eta), observed=observed)
    data = shuffled(DATA.assign(y=np.where(seen, count, np.nan)))
    result = lsm.lsmeans(from_pymc(model, data, var="y"), "arm", at={"visit": "v3"})
    agrees(result, np.exp(a + time[:, [3]]))


BY_SUBJECT = {
    "in a table": lambda i, t, z: (normal("a")[t] + normal("b") * z + pooled("u"))[i],
    "looked up": lambda i, t, z: normal("a")[t[i]] + normal("b") * z[i] + pooled("u")[i],
}


@pytest.mark.slow
@pytest.mark.parametrize("style", BY_SUBJECT)
def test_predictors_given_once_for_each_subject(style):
    def model(index, treated, z, y):
        observe(BY_SUBJECT[style](index, treated, z), y)

    z = (base_of_subject - 50) / 10
    posterior = from_numpyro(model, subject, arm_of_subject, z, y)
    agrees(lsm.lsmeans(posterior, "arm"), a + u_by_arm + b * z.mean())
    agrees(lsm.lsmeans(posterior, "arm", at={"base": 60}, integrate="subject"), a + b)
    agrees(lsm.lstrends(posterior, var="base"), b / 10)
    # Until one of the subjects' predictors is named, each subject keeps their own.
    own_means = a[:, arm_of_subject] + b * z + u
    order = np.argsort(DATA.subject.unique())
    agrees(lsm.lsmeans(posterior, "subject"), own_means[:, order])


def test_a_subjects_predictors_in_the_prior():
    def model(index, treated, z, y):
        observe(pooled("u", normal("a")[treated] + normal("b") * z)[index], y)

    z = (base_of_subject - 50) / 10
    data = DATA.assign(base_z=(base - 50) / 10)
    posterior = from_numpyro(model, subject, arm_of_subject, z, y, data=data)
    own_z = np.array([z[arm_of_subject == code].mean() for code in (0, 1)])
    agrees(lsm.lsmeans(posterior, "arm", at={"base": 60}), u_by_arm + b * (1 - own_z))
    by_alias = lsm.lsmeans(posterior, "arm", at={"base_z": 1})
    agrees(by_alias, u_by_arm + b * (1 - own_z))


def test_an_array_by_group_that_no_column_explains_keeps_its_values():
    def model(index, treated, z, y):
        observe((normal("a")[treated] + normal("b") * z)[index], y)

    z = (base_of_subject - 50) / 10
    posterior = from_numpyro(model, subject, arm_of_subject, z, y, data=DATA.drop(columns="base"))
    own_z = np.array([z[arm_of_subject == code].mean() for code in (0, 1)])
    result = lsm.lsmeans(posterior, "arm")
    agrees(result, a + b * own_z)
    assert "z is no column of the data" in str(result.summary())


def test_a_table_of_doses_stays_a_factor():
    def model(index, doses, y):
        observe(normal("b") * doses[index], y)

    doses = np.array([0.0, 1, 3, 10])
    posterior = from_numpyro(model, visit, doses, y, data=DATA.assign(dose=doses[visit]))
    agrees(lsm.lsmeans(posterior, "dose"), b * doses)


def test_a_latent_for_each_row_needs_a_column_that_names_the_rows():
    def model(treated, y):
        observe(normal("a")[treated] + pooled("theta"), y)

    data = DATA.drop(columns="visit")
    with pytest.raises(LsmjaxError, match="no column names the rows"):
        from_numpyro(model, arm, y, data=data)
    posterior = from_numpyro(model, arm, y, data=data.assign(row=range(len(data))))
    theta = DRAWS["theta"]
    agrees(
        lsm.lsmeans(posterior, "arm"),
        a + np.c_[theta[:, arm == 0].mean(1), theta[:, arm == 1].mean(1)],
    )
    agrees(lsm.lsmeans(posterior, "arm", integrate="row"), a)
    by_cell = lsm.lsmeans(from_numpyro(model, arm, y), "visit", at={"subject": "s0"})
    agrees(by_cell, a[:, [0]] + theta[:, :4])


def test_the_eight_schools_in_pymc():
    data = pd.DataFrame({"se": np.arange(9, 21), "school": list("LKJIHGFEDCBA"), "y": y[:12]})
    with pm.Model() as model:
        theta = pm.Normal("b") + pm.HalfNormal("sd") * pm.Normal("u", shape=12)
        pm.Normal("y", theta, data.se, observed=data.y)
    agrees(lsm.lsmeans(from_pymc(model, data), "school"), b + DRAWS["sd"][:, None] * u[:, ::-1])


@pytest.mark.parametrize("loop", ["over the arrays", "over row numbers", "with a latent"])
def test_a_scan_over_independent_rows(loop):
    whole_x = np.rint(3 * x).astype(int)

    def model(treated, x, y):
        level, slope = normal("a"), normal("b")

        def step(carry, row):
            if loop == "over row numbers":
                row = treated[row], x[row], y[row]
            mean = level[row[0]] + slope * row[1]
            if loop == "with a latent":
                mean += numpyro.sample("theta", dist.Normal())
            observe(mean, row[2])
            return carry + 1, None

        scan(step, 0, jnp.arange(48) if loop == "over row numbers" else (treated, x, y))

    data = DATA.assign(x=whole_x, row=range(48))
    posterior = from_numpyro(model, *map(jnp.asarray, (arm, whole_x, y)), data=data)
    theta = DRAWS["theta"] * (loop == "with a latent")
    effects = np.c_[theta[:, arm == 0].mean(1), theta[:, arm == 1].mean(1)]
    agrees(lsm.lsmeans(posterior, "arm"), a + b * whole_x.mean() + effects)


def test_a_scan_that_is_a_recursion_is_refused():
    def model(x, y):
        slope = normal("b")

        def step(level, row):
            level = 0.5 * level + slope * row[0]
            observe(level, row[1])
            return level, None

        scan(step, 0.0, (x, y))

    with pytest.raises(LsmjaxError, match="rows influence one another"):
        from_numpyro(model, jnp.asarray(x), jnp.asarray(y))


@pytest.mark.parametrize("body", ["cond", "xlogy"])
def test_an_integer_covariate_keeps_its_fractions_inside_a_body(body):
    def model(k, y):
        slope = normal("b")
        if body == "cond":
            mean = jax.lax.cond(slope > 0, lambda k: slope * k, lambda k: -slope * k, k)
        else:
            mean = jax.scipy.special.xlogy(k, jnp.exp(slope))
        observe(mean, y)

    posterior = from_numpyro(model, count, y, data=DATA.assign(k=count))
    agrees(lsm.lsmeans(posterior, at={"k": 2.5}), 2.5 * b)


BASIS = BSpline(np.pad([0, 2.5, 3.1, 7.0], 1, mode="edge"), np.eye(4), 1, extrapolate=False)


def spline_model(basis, y):
    observe(basis @ normal("time"), y)


def test_inputs_written_with_scipy_give_means_and_trends():
    def inputs(rows):
        return {"basis": BASIS(rows["x"]) * np.where(rows["arm"] == 1, 2, 1)[:, None]}

    matrix = inputs({"x": x, "arm": arm})["basis"]
    posterior = from_numpyro(spline_model, matrix, y, inputs=inputs)
    agrees(lsm.lsmeans(posterior, "arm", at={"x": 4}), (time @ BASIS(4))[:, None] * [1, 2])
    slopes = time @ BASIS.derivative()(4)
    agrees(lsm.lstrends(posterior, "arm", var="x", at={"x": 4}), slopes[:, None] * [1, 2])
    with pytest.raises(LsmjaxError, match=r"not finite|NaN"):
        lsm.lsmeans(posterior, "arm", at={"x": 40}).summary()


def test_numpy_inputs_take_effect_where_the_data_cannot_show_them():
    def model(capped, y):
        observe(normal("b") * capped, y)

    def inputs(rows):
        return {"capped": np.fmin(np.asarray(rows["x"]), 20)}

    agrees(lsm.lsmeans(from_numpyro(model, x, y, inputs=inputs), at={"x": 50}), 20 * b)


def test_numpy_inputs_that_mix_rows_are_explained_by_their_values():
    def model(z, y):
        observe(normal("b") * z, y)

    def inputs(rows):
        return {"z": np.asarray(rows["base"]) - np.mean(np.asarray(rows["base"]))}

    posterior = from_numpyro(model, base - base.mean(), y, inputs=inputs)
    agrees(lsm.lsmeans(posterior, at={"base": 60}), b * (60 - base.mean()))


@pytest.mark.parametrize("update", ["set", "add"])
def test_rows_that_are_filled_in_part_by_part(update):
    treated = np.flatnonzero(arm)

    def model(x, y):
        mean = normal("b") * x
        if update == "set":
            observe(mean.at[treated].set(normal("c") * x[treated]), y)
        else:
            observe(mean.at[treated].add((normal("c") - b[0, 0]) * x[treated]), y)

    slope = c if update == "set" else b + c - b[0, 0]
    agrees(lsm.lsmeans(from_numpyro(model, x, y), "arm", at={"x": 2}), 2 * np.hstack([b, slope]))


def test_a_matrix_whose_visits_follow_a_random_walk():
    def model(treated, y):
        observe(jnp.cumsum(normal("time")) + normal("u").reshape(3, 4)[treated], y)

    posterior = from_numpyro(model, arm_of_subject, y.reshape(12, 4), data=shuffled(DATA))
    agrees(lsm.lsmeans(posterior, "visit * arm"), np.tile(time.cumsum(axis=1), 2) + u[:, :8])


@pytest.mark.slow
def test_a_site_for_each_subject():
    def model(treated, z, y):
        level, slope, effect = normal("a"), normal("b"), pooled("u")
        for number in range(12):
            rows = subject == number
            baseline = z[rows] if len(z) == 48 else z[number]
            mean = level[treated[rows]] + effect[number] + slope * baseline
            observe(mean, y[rows], f"y{number}")

    with pytest.warns(lsm.LsmjaxWarning, match="repeat it for each of the site's rows"):
        from_numpyro(model, arm, base_of_subject, y)
    agrees(lsm.lsmeans(from_numpyro(model, arm, base, y), "arm"), a + u_by_arm + b * base.mean())
