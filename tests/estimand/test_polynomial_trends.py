"""`lstrends(max_degree=)` against polynomials fitted to the fit's own predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.fits import ols, random_frame

DATA = random_frame(0, 90, g=2)
close = np.testing.assert_allclose


def cubed(x):
    return np.asarray(x) ** 3


def taylor(fit, degree, forward=np.positive, inverse=np.positive):
    steps = 0.05 * np.cos(np.linspace(0, np.pi, 21))
    grid = pd.DataFrame({"g": ["g0", "g1"], "z": DATA.z.mean()})
    values = [fit.predict(grid.assign(x=inverse(forward(1.7) + step))) for step in steps]
    return np.polynomial.polynomial.polyfit(steps, values, 8)[1 : degree + 1].ravel()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "degree"),
    [
        ("g * (x + I(x**2)) + x:np.log(x)", 3),
        ("g * bs(x, df=4)", 3),
        ("g * scale(x) + I(x**2 * z)", 3),
        ("g * cubed(x)", 2),
        ("g * cr(x, df=3, constraints='center')", 2),
    ],
)
def test_the_taylor_coefficients_of_any_term(terms, degree):
    fit = smf.ols(f"y ~ {terms}", DATA).fit()
    trends = lsm.lstrends(fit, "g", var="x", at={"x": 1.7}, max_degree=degree)
    close(trends.predict(), taylor(fit, degree), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("var", "change"), [("x", ()), ("np.log(x)", (np.log, np.exp))], ids=["plain", "chain rule"]
)
def test_on_the_response_scale_and_for_a_function_model(var, change):
    import jax.numpy as jnp

    family = sm.families.Gaussian(sm.families.links.Log())
    fit = smf.glm("y ~ g + I(x**2)", DATA, family=family).fit()
    options = {"var": var, "at": {"x": 1.7}, "max_degree": 3}
    found = lsm.lstrends(fit, "g", regrid="response", **options).summary()
    close(found.estimate, taylor(fit, 3, *change), rtol=1e-6)
    model = lsm.from_function(
        lambda b, rows: jnp.exp(b[0] + b[1] * rows["g"] + b[2] * rows["x"] ** 2),
        DATA[["g", "x"]],
        coef=fit.params.to_numpy(),
        vcov=fit.cov_params().to_numpy(),
    )
    columns = ["estimate", "se"]
    close(lsm.lstrends(model, "g", **options).summary()[columns], found[columns])


def test_a_step_gives_the_divided_differences_of_emmeans():
    fit = ols("conc ~ source * (np.log(percent) + np.sqrt(percent))", "pigs")
    found = lsm.lstrends(fit, var="percent", max_degree=5, delta=1).summary()
    assert found.degree[4] == "quintic"
    expected = [1.2918432609, -6.3275319622e-2, 3.0453590359e-3, -2.0488975354e-4, 1.0761006637e-5]
    close(found.estimate, expected, rtol=1e-6)


@pytest.mark.parametrize("delta", [None, 0.5])
def test_a_parabola_in_the_log_has_no_cubic_trend_in_the_log(delta):
    fit = ols("y ~ np.log(x) + I(np.log(x)**2)", DATA)
    found = lsm.lstrends(fit, var="np.log(x)", max_degree=3, delta=delta)
    close(found.predict()[1:], [fit.params.iloc[2], 0], atol=1e-10)


def test_degree_is_a_variable_like_any_other():
    fit = ols("y ~ g * (x + I(x**2))", DATA)
    trends = lsm.lstrends(fit, "g", var="x", max_degree=3)
    close(trends.pairs().predict()[1:], [-fit.params["g[T.g1]:I(x ** 2)"], 0])
    turned = lsm.lstrends(fit, "degree | g", var="x", max_degree=3).summary(counts=True)
    close(turned.estimate, trends.predict().reshape(3, 2).T.ravel())
    assert turned.n.tolist() == [45] * 6
    close(trends.function(over="x")(fit.params, x=0.0)[0], fit.params["x"])
    close(trends.evaluate(fit.params, fit.cov_params()).se, trends.summary().se)


@pytest.mark.parametrize(
    ("degree", "message"), [(0, "at least 1"), (6, "at most 5"), (3, "delta=")]
)
def test_degrees_out_of_reach(degree, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        lsm.lstrends(smf.ols("y ~ cubed(x)", DATA).fit(), var="x", max_degree=degree)
