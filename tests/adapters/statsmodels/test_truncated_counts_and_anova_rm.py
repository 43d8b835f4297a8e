"""Truncated and hurdle counts, and AnovaRM, against statsmodels' own predictions and tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.discrete import truncated_model as tm
from statsmodels.stats.anova import AnovaRM

import lsmjax as lsm
from tests.fits import quietly, random_frame

DATA = random_frame(0, 300, a=3)
_rng = np.random.default_rng(0)
DATA["n"] = _rng.poisson(_rng.gamma(3, DATA.y / 7)) * (_rng.random(300) < 0.4 + DATA.x / 6)
pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
NEW = pd.DataFrame({"a": ["a0", "a1", "a2"], "x": 2.0})
TIGHT = {"method": "bfgs", "maxiter": 500, "gtol": 1e-7, "disp": 0}


def check(fit, which, mode, offset=None):
    table = lsm.lsmeans(fit, "a", at={"x": 2}, mode=mode, offset=offset).summary(type="response")
    rows = np.column_stack([np.ones(3), np.eye(3)[:, 1:], NEW.x])

    def predicted(coef):
        return fit.model.predict(coef, rows, offset=offset, which=which)

    coef = fit.params.to_numpy()
    steps = np.eye(len(coef)) * 1e-6
    slopes = np.array([predicted(coef + step) - predicted(coef - step) for step in steps]) / 2e-6
    np.testing.assert_allclose(table.estimate, predicted(coef), rtol=1e-9)
    np.testing.assert_allclose(
        table.se**2, np.diag(slopes.T @ np.asarray(fit.cov_params()) @ slopes), 1e-6
    )


@pytest.mark.parametrize("truncation", [0, 2])
@pytest.mark.parametrize("cls", [tm.TruncatedLFPoisson, tm.TruncatedLFNegativeBinomialP])
def test_truncated_means(cls, truncation):
    model = cls.from_formula("n ~ a + x", DATA, truncation=truncation, offset=DATA.z.to_numpy() / 9)
    fit = quietly(model, start_params=[1, 0, 0, 0, 0.3][: 4 + model.k_extra], **TIGHT)
    check(fit, "mean", None, offset=0.3)
    check(fit, "mean-main", "count", offset=0.3)
    assert lsm.ref_grid(fit).grid.x[0] == pytest.approx(DATA.x[DATA.n > truncation].mean())


def test_a_truncated_nb1_mean_is_that_of_its_distribution():
    """statsmodels' own prediction has the chance of a zero right only for p = 2."""
    model = tm.TruncatedLFNegativeBinomialP.from_formula("n ~ a + x", DATA, p=1)
    fit = quietly(model, start_params=[1, 0, 0, 0, 1], method="nm", maxiter=3000, disp=0)
    mu, alpha = fit.predict(NEW, which="mean-main"), fit.params.iloc[-1]
    wanted = mu / stats.nbinom.sf(0, mu / alpha, 1 / (1 + alpha))
    np.testing.assert_allclose(lsm.lsmeans(fit, "a", at={"x": 2}).predict(), wanted)


def test_an_exposure_that_statsmodels_logged_twice_is_refused():
    model = tm.TruncatedLFPoisson.from_formula("n ~ a", DATA, exposure=DATA.y.to_numpy())
    if np.allclose(model.model_main.exposure, model.exposure):
        pytest.skip("this statsmodels logs it once")
    with pytest.raises(lsm.LsmjaxError, match=r"offset=np\.log"):
        lsm.lsmeans(quietly(model, **TIGHT), "a")


@pytest.mark.parametrize("dist", ["poisson", "negbin"])
def test_hurdle_means(dist):
    fit = quietly(tm.HurdleCountModel.from_formula("n ~ a + x", DATA, dist=dist), **TIGHT)
    modes = {"mean": None, "mean-main": "count", "mean-nonzero": "positive", "prob-zero": "zero"}
    for which, mode in modes.items():
        check(fit, which, mode)
    rise = fit.predict(NEW.assign(x=2 + 1e-5)) - fit.predict(NEW.assign(x=2 - 1e-5))
    slopes = lsm.lstrends(fit, "a", var="x", at={"x": 2}).predict()
    np.testing.assert_allclose(slopes, rise / 2e-5, rtol=1e-6)


def test_a_group_without_zeros_is_flagged():
    data = DATA.assign(n=DATA.n + (DATA.a == "a1"))
    fit = quietly(tm.HurdleCountModel.from_formula("n ~ a", data), **TIGHT)
    with pytest.warns(lsm.LsmjaxWarning, match="when a group has no zeros"):
        lsm.lsmeans(fit, "a")
    lsm.lsmeans(fit, "a", mode="positive")


def repeated():
    cells = pd.MultiIndex.from_product([range(9), ["on", "off"], [1, 2, 10], range(2)])
    data = cells.to_frame(index=False, name=["id", "drug", "day", "trial"])
    data["y"] = np.random.default_rng(1).normal(size=len(data)) * data.day + data.id
    return data.sample(frac=1, random_state=0)


def test_anova_rm_gives_paired_tests_and_its_own_f_for_two_levels():
    data = repeated()
    model = AnovaRM(data, "y", "id", ["drug", "day"], aggregate_func="mean")
    wide = data.pivot_table("y", "id", "day")
    means = lsm.lsmeans(model, "day")
    assert list(means.summary().day) == [1, 2, 10] and set(means.summary().df) == {8}
    np.testing.assert_allclose(means.summary()[["estimate", "se"]].T, [wide.mean(), wide.sem()])
    paired = stats.ttest_rel(wide[1], wide[10]).pvalue
    assert means.pairs().summary(adjust="none").p_value[1] == pytest.approx(paired)
    joint, own = lsm.joint_tests(model).iloc[0], model.fit().anova_table.loc["drug"]
    np.testing.assert_allclose([joint.statistic, joint.p_value], own.iloc[[0, 3]])
    with pytest.raises(lsm.LsmjaxError, match="Pass the AnovaRM itself"):
        lsm.lsmeans(model.fit(), "day")


def test_anova_rm_with_a_missing_value_is_refused():
    data = repeated().query("trial == 0 and drug == 'on'")
    with pytest.raises(lsm.LsmjaxError, match="fit_gls"):
        lsm.lsmeans(AnovaRM(data.assign(y=data.y.shift()), "y", "id", ["day"]), "day")
