"""`fit_nonlinear`, against SciPy's least squares and closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import lsmjax as lsm
from lsmjax import LsmjaxError

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

_random = np.random.default_rng(0)
d = pd.DataFrame({"dose": np.tile([0, 0.1, 0.3, 1, 3, 10], 16), "plate": np.repeat(range(16), 6)})
d["drug"], d["w"] = np.where(d.plate < 8, "old", "new"), _random.integers(1, 4, len(d))
top = 100 + _random.normal(0, 8, 16)[d.plate]
d["alive"] = _random.normal(top / (1 + (d.dose / np.where(d.drug == "old", 2, 0.6)) ** 1.3), 4)
CURVE = "alive ~ top / (1 + (dose / np.exp(log_ed50)) ** hill)"
START = {"top": 90, "log_ed50": 0, "hill": 1}


def curve(dose, top, log_ed50, hill):
    return top / (1 + (dose / np.exp(log_ed50)) ** hill)


@pytest.mark.parametrize(
    "text", [CURVE, "alive ~ top / (1 + np.exp(hill * (np.log(dose) - log_ed50)))"]
)
def test_a_dose_response_curve_with_a_control_is_scipys(text):
    fit = lsm.fit_nonlinear(text, d, start=START, weights="w")
    estimate, vcov = scipy.optimize.curve_fit(
        curve, d.dose, d.alive, [90, 0, 1], d.w**-0.5, xtol=1e-13, ftol=1e-13
    )
    np.testing.assert_allclose(fit.params[:3], estimate, rtol=1e-5)
    np.testing.assert_allclose(fit.vcov.iloc[:3, :3], vcov, rtol=1e-4)
    table = lsm.lsmeans(fit, "dose", at={"dose": [0, 2]}).summary()
    np.testing.assert_allclose(table.estimate, curve(np.array([0, 2]), *estimate), rtol=1e-5)
    np.testing.assert_allclose([table.se[0], table.df[0]], [np.sqrt(vcov[0, 0]), 93], rtol=1e-4)


def mixed(data=d, start=START):
    parameters = {"top": "1 + (1 | plate)", "log_ed50": "drug"}
    return lsm.fit_nonlinear(CURVE, data, parameters, start)


def test_apply_gives_an_ed50():
    fit = mixed()
    logs = lsm.lsmeans(fit, "drug", param="log_ed50")
    np.testing.assert_allclose(logs.predict(), np.log([0.6, 2]), atol=0.1)
    ed50 = logs.apply(lambda values: {"new": np.e ** values[0], "old": np.e ** values[1]}).summary()
    np.testing.assert_allclose(ed50.estimate, np.exp(logs.predict()))
    np.testing.assert_allclose(ed50.se, ed50.estimate * logs.summary().se)


def test_units_do_not_matter():
    rescaled = mixed(
        d.assign(dose=d.dose * 1e-9, alive=d.alive * 1e4), {"top": 9e5, "log_ed50": -21, "hill": 1}
    )
    tables = (
        lsm.lsmeans(fit, "drug", mode="log_ed50").pairs().summary() for fit in (mixed(), rescaled)
    )
    np.testing.assert_allclose(*(table[["estimate", "se"]] for table in tables), rtol=1e-3)


@pytest.mark.slow
def test_a_population_curve_integrates_a_nonlinear_effect(tmp_path):
    data = d.assign(
        y=np.exp(1 + 0.1 * d.dose + 0.3 * np.sin(d.plate)) + _random.normal(0, 0.2, len(d))
    )
    parameters = {"level": "1 + (1 | plate)"}
    fit = lsm.fit_nonlinear(
        "y ~ np.exp(level + rate * dose)", data, parameters, {"level": 1, "rate": 0}
    )
    level, rate = fit.params[:2]
    variance = fit.random_covariances["level: plate"].iloc[0, 0]
    result = lsm.lsmeans(fit, "dose", at={"dose": [0, 5]}, integrate=True)
    lsm.save(result, tmp_path / "curve.lsm")
    expected = np.exp(level + rate * np.array([0, 5]) + variance / 2)
    np.testing.assert_allclose(lsm.load(tmp_path / "curve.lsm").predict(), expected, rtol=1e-6)
    assert "typical group" in str(lsm.lsmeans(fit).summary())
    simulated = lsm.lsmeans(lsm.simulate(fit, 2000), at={"dose": 5}).predict()
    np.testing.assert_allclose(simulated, np.exp(level + 5 * rate), rtol=0.02)
    with pytest.warns(lsm.LsmjaxWarning, match="same estimates"):
        copies = lsm.pool([fit, fit])
    pooled = lsm.lsmeans(copies, "dose", at={"dose": [0, 5]}, integrate=True)
    np.testing.assert_allclose(pooled.predict(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (CURVE, {}, "needs start="),
        (CURVE, {"start": {"top": 1, "hill": 1}}, "give it a value in start="),
        (CURVE, {"start": START, "parameters": {"bottom": "drug"}}, "lacks a value for 'bottom'"),
        (CURVE, {"start": START | {"bottom": 0}}, "does not use the parameter 'bottom'"),
        (CURVE, {"start": START | {"top": [1, 2]}}, "one finite number"),
        ("alive ~ top * drug", {"start": {"top": 1}}, "Put a factor in a parameter's formula"),
        ("alive ~ w * dose", {"start": {"w": 1}}, "both a parameter and a column"),
        (
            "alive ~ np.log(a - dose)",
            {"start": {"a": 5}},
            "finite at the starting values, but row 5",
        ),
        (
            "alive ~ a * b * dose",
            {"start": {"a": 1, "b": 2}},
            "do not determine 'a: Intercept', 'b",
        ),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.fit_nonlinear(formula, d, **options)
