"""`sigma="total"` is the SD of a new observation, on every route that has random effects."""

import pickle

import mixedlm
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.responses import quietly

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")


def trial(seed=3):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.repeat(range(40), 3), "visit": np.tile(list("abc"), 40)})
    rows["t"] = np.tile([0.0, 1, 2], 40)
    rows["arm"] = np.where(rows.id < 20, "ctl", "new")
    rows["base"] = rng.normal(size=40)[rows.id]
    rows["y"] = (rows.arm == "new") + 2 * rng.normal(size=40)[rows.id] + rng.normal(size=120)
    rows["growing"] = rows.y + rows.t * rng.normal(size=40)[rows.id]
    rows["size"] = np.exp(rows.y / 4)
    return rows.drop([4, 17, 56, 101])


DATA = trial()
FORMULA = "y ~ arm * visit + base"
FIT = smf.mixedlm(FORMULA, DATA, groups="id").fit()
LOG_FIT = quietly(smf.mixedlm("np.log(size) ~ arm + t", DATA, groups="id").fit)()
ROUTES = {
    "statsmodels": lambda: FIT,
    "mixedlm": lambda: mixedlm.lmer(f"{FORMULA} + (1 | id)", DATA),
    "fit_mixed": lambda: lsm.fit_mixed(f"{FORMULA} + (1 | id)", DATA),
    "pool": lambda: lsm.pool([FIT, imputed(1e-4), imputed(-1e-4)]),
    "simulate": lambda: lsm.simulate(FIT, 4000),
}


def imputed(shift):
    """A fit to data that barely differ, and whose rows come in another order."""
    data = DATA.assign(y=DATA.y + shift * (DATA.index == 0))[::-1]
    return smf.mixedlm(FORMULA, data, groups="id").fit()


def total_sd(fit):
    return np.sqrt(fit.scale + fit.cov_re.iloc[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_random_intercept_gives_the_effect_sizes_of_compound_symmetry(route, tmp_path):
    symmetric = lsm.fit_gls(FORMULA, DATA, groups="id", covariance="compound-symmetry")
    wanted = lsm.lsmeans(symmetric, "arm | visit").effect_size().summary()
    model = ROUTES[route]()
    means = lsm.lsmeans(model, "arm | visit")
    lsm.save(means, tmp_path / "means.lsm")
    chosen = lsm.lsmeans(model, "arm | visit", sigma="total")
    lsm.save(chosen, tmp_path / "chosen.lsm")
    for sizes in (
        means.effect_size(sigma="total"),
        means.pairs().effect_size(sigma="total"),
        means.update(sigma=9).effect_size(sigma="total"),
        chosen.effect_size(),
        lsm.load(tmp_path / "means.lsm").effect_size(sigma="total"),
        lsm.load(tmp_path / "chosen.lsm").effect_size(),
        pickle.loads(pickle.dumps(chosen)).effect_size(),
    ):
        table = sizes.summary()
        np.testing.assert_allclose(table.estimate, wanted.estimate, rtol=1e-3)
        np.testing.assert_allclose(table.se, wanted.se, rtol=0.05 if route == "simulate" else 1e-3)
        assert "includes the random effects" in str(table)
    residual = chosen.effect_size(sigma="residual").predict()
    np.testing.assert_allclose(residual, means.pairs().predict() / FIT.scale**0.5, rtol=1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_only_a_default_effect_size_between_subjects_warns(route, compilations):
    model = ROUTES[route]()
    for between in (lsm.lsmeans(model, "arm | visit"), lsm.lsmeans(model, "arm | visit").pairs()):
        with pytest.warns(lsm.LsmjaxWarning, match="sigma='total'"):
            default = between.effect_size().predict()
        np.testing.assert_array_equal(default, between.effect_size(sigma="residual").predict())
        between.effect_size(sigma=1.0)
    lsm.lsmeans(model, "visit | arm").effect_size()
    lsm.lsmeans(model, ["arm", "visit"]).contrast(interaction="pairwise").effect_size()
    assert compilations == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore", "error::lsmjax.LsmjaxWarning")
def test_a_bootstrap_refits_the_total_sd():
    """In balanced groups, REML's variances are those of the analysis of variance."""
    rng = np.random.default_rng(0)
    responses = 5 + 2 * rng.normal(size=(12, 1)) + 0.5 * rng.normal(size=(12, 3))
    data = pd.DataFrame({"id": np.repeat(range(12), 3), "y": responses.ravel()})
    fit = smf.mixedlm("y ~ 1", data, groups="id").fit()
    model = lsm.bootstrap(fit, 12)
    sizes = lsm.lsmeans(model).effect_size("identity", sigma="total")
    assert sizes.predict() == pytest.approx(responses.mean() / total_sd(fit))
    assert sizes.wald().predict() == pytest.approx(sizes.predict())

    replicates = model.uncertainty
    wanted = []
    for times_drawn in np.asarray(replicates.resampling(replicates.numbers)):
        sample = responses.repeat(times_drawn[::3].astype(int), axis=0)
        within = sample.var(axis=1, ddof=1).mean()
        wanted.append(sample.mean() / np.sqrt(sample.mean(axis=1).var(ddof=1) + 2 * within / 3))
    assert sizes.summary().se.item() == pytest.approx(np.std(wanted, ddof=1), rel=1e-2)


def test_whole_plots_are_subjects_too():
    oats = lsm.datasets.load("oats")
    plots = {"plot": "0 + Variety"}
    fit = smf.mixedlm("harvest ~ Variety + C(nitro)", oats, "1", plots, groups="Block").fit()
    lsm.lsmeans(fit, "nitro").effect_size()
    means = lsm.lsmeans(fit, "Variety")
    with pytest.warns(lsm.LsmjaxWarning, match="sigma='total'"):
        means.effect_size()
    total = np.sqrt(total_sd(fit) ** 2 + fit.vcomp[0])
    sizes = means.effect_size(sigma="total").predict()
    np.testing.assert_allclose(sizes, means.pairs().predict() / total)


@pytest.mark.parametrize("route", [lambda fit: fit, lambda fit: lsm.simulate(fit, 50)])
def test_bias_adjustment_takes_the_total_however_it_is_asked_for(route):
    model = route(LOG_FIT)
    means = lsm.lsmeans(model, "arm")
    wanted = np.exp(means.predict()) * (1 + total_sd(LOG_FIT) ** 2 / 2)
    options = {"bias_adjust": True, "sigma": "total"}
    for table in (
        means.summary(type="response", **options),
        means.regrid(**options).summary(),
        lsm.lsmeans(model, "arm", regrid="response", **options).summary(),
        lsm.lsmeans(model, "arm", type="response", **options).summary(),
        lsm.lsmeans(lsm.ref_grid(model, sigma="total"), "arm").regrid(bias_adjust=True).summary(),
    ):
        np.testing.assert_allclose(table.estimate, wanted)
        assert "includes the random effects" in str(table)


def test_prediction_intervals_and_batches():
    means = lsm.lsmeans(FIT, "visit | arm")
    se = means.summary().se
    for name, sd in {"total": total_sd(FIT), "residual": FIT.scale**0.5}.items():
        table = means.confint(interval="prediction", sigma=name)
        np.testing.assert_allclose(table.se, np.hypot(se, sd))
        batch = means.evaluate(
            FIT.fe_params, np.zeros((7, 7)), df=9, interval="prediction", sigma=name
        )
        np.testing.assert_allclose(batch.se, sd)


def test_without_random_effects_both_names_give_the_ordinary_sd():
    for fit in (smf.ols(FORMULA, DATA).fit(), lsm.fit_gls(FORMULA, DATA, "id", "t", "ar1")):
        means = lsm.lsmeans(fit, "arm | visit")
        for name in ("total", "residual"):
            assert str(means.effect_size(sigma=name)) == str(means.effect_size())


def test_random_slopes_give_each_row_its_own_total():
    fit = quietly(smf.mixedlm("growing ~ arm + t", DATA, "t", groups="id").fit)()
    means = lsm.lsmeans(fit, "arm | t", at={"t": [0, 2]})
    rows = np.array([[1, 0], [1, 0], [1, 2], [1, 2]])
    variances = fit.scale + (rows @ fit.cov_re.to_numpy() * rows).sum(axis=1)
    table = means.confint(interval="prediction", sigma="total")
    np.testing.assert_allclose(table.se**2, means.summary().se ** 2 + variances)
    with pytest.raises(lsm.LsmjaxError, match="random slopes"):
        means.effect_size(sigma="total")
    with pytest.raises(lsm.LsmjaxError, match="random slopes"):
        lsm.lsmeans(lsm.simulate(fit, 20), "arm", sigma="total")
    with pytest.warns(lsm.LsmjaxWarning, match="no single value"):
        means.effect_size()


def test_refusals():
    with pytest.raises(lsm.LsmjaxError, match="'total'"):
        lsm.lsmeans(FIT, "arm").effect_size(sigma="totl")
    logit = smf.logit("event ~ arm", DATA.assign(event=(DATA.y > 0) * 1)).fit(disp=0)
    for result in (lsm.lsmeans(logit, "arm"), lsm.lsmeans(logit, "arm", sigma=2)):
        with pytest.raises(lsm.LsmjaxError, match="has none"):
            result.effect_size(sigma="total")
