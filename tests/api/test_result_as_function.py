"""`function`: results as JAX functions of the parameters and of covariates."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from jax.test_util import check_grads

import lsmjax as lsm
from tests.api.batches import data, fits, stacked

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
DOSES = np.array([1.4, 2.0, 2.7])


def check_over(make, params, **options):
    """At each dose the function equals a result made at that dose."""
    found = make({}).function("x", **options)(params, x=DOSES)
    expected = [make({"x": dose}).predict(**options) for dose in DOSES]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_parameters_broadcast_in_float64():
    found = lsm.lsmeans(fits()[0], "a").pairs().function()(stacked(fits())[0][:, None])
    assert found.shape == (5, 1, 3)
    expected = [[lsm.lsmeans(fit, "a").pairs().predict()] for fit in fits()]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("terms", ["a * np.log(x) + I(x**2)", "a * center(x)", "a + bs(x, df=4)"])
def test_means_and_trends_over_a_covariate(terms):
    fit = smf.ols(f"y ~ b + {terms}", data()).fit()

    def both(at):
        return lsm.concat([lsm.lsmeans(fit, "a", at=at), lsm.lstrends(fit, "a", var="x", at=at)])

    check_over(both, fit.params)


def test_formulaic_terms_and_the_response_scale():
    made = lsm.design("~ a * poly(x, 2) + b:scale(x**3)", data())
    coef = np.linspace(-0.5, 0.5, made.matrix.shape[1])
    model = lsm.from_coefs(coef, np.eye(len(coef)), made, link="log")
    check_over(lambda at: lsm.lsmeans(model, "a", at=at).pairs(), coef, type="response")
    check_over(lambda at: lsm.lsmeans(model, "a", at=at, regrid="response").pairs(), coef)


def test_function_models_and_their_gradients():
    def curve(params, rows):
        return params["top"][rows["a"]] * rows["x"] / (params["half"] + rows["x"])

    params = {"half": 1.5, "top": np.array([2.0, 3, 4])}
    model = lsm.from_function(curve, data(), coef=params, vcov=np.eye(4))
    check_over(lambda at: lsm.lstrends(model, "a", var="x", at=at), params)
    function = lsm.lsmeans(model, "a").function("x")
    slope = jax.grad(lambda x: function(params, x=x)[0])(2.0)
    assert slope.dtype == np.float32
    assert slope == pytest.approx(2 * 1.5 / 3.5**2, rel=1e-6)
    with jax.enable_x64(True):
        check_grads(jax.jit(lambda params, x: function(params, x=x)), (params, 2.0), order=1)


def test_estimability_is_judged_at_each_value():
    # Level p was seen at one dose only, so it has no slope, and a mean at that dose alone.
    frame = data().assign(x=data().x.where(data().a != "p", 2.0))
    with warnings.catch_warnings(action="ignore"):
        fit = smf.ols("y ~ a * x", frame).fit()
    check_over(lambda at: lsm.lsmeans(fit, "a", at=at), fit.params)
    function = lsm.lsmeans(fit, "a", at={"x": 2}, tran="log").regrid().function("x")
    hidden = np.isnan(np.asarray(function(fit.params, x=DOSES)))
    assert hidden.tolist() == [[True, False, False], [False] * 3, [True, False, False]]


def test_it_runs_inside_a_numpyro_model():
    import numpyro

    function = lsm.lsmeans(fits()[0], "a").function("x")

    def model():
        coef = numpyro.sample("coef", numpyro.distributions.Normal(jnp.zeros(7)))
        numpyro.deterministic("means", function(coef, x=2.0))

    sample = numpyro.infer.Predictive(model, num_samples=4)(jax.random.key(0))
    matrix = lsm.lsmeans(fits()[0], "a", at={"x": 2}).linfct.to_numpy()
    np.testing.assert_allclose(sample["means"], np.asarray(sample["coef"]) @ matrix.T, atol=1e-5)


def test_a_term_that_cannot_be_traced_is_named():
    fit = smf.ols("y ~ a + cr(x, df=3) - 1", data())
    with warnings.catch_warnings(action="ignore"), pytest.raises(lsm.LsmjaxError, match=r"cr\(x"):
        lsm.lsmeans(fit.fit(), "a").function("x")


def test_bad_input():
    means, coef = lsm.lsmeans(fits()[0], "a"), stacked(fits())[0]
    for call, message in [
        (lambda: means.function("a"), "Choices: 'x'"),
        (lambda: means.function("x")(coef), "Give a value for 'x'"),
        (lambda: means.function("x")(coef, x=1, z=1), "Unknown keyword 'z'"),
        (lambda: means.function("x")(coef, x="low"), "x must be numbers"),
        (lambda: means.function("x")(coef, x=DOSES), r"\(3,\).*\(5, 7\)"),
        (lambda: lsm.lsmeans(fits()[0], "a", at={"x": [1, 2]}).function("x"), "several values"),
        (lambda: pickle.loads(pickle.dumps(means)).function("x"), "unpickled"),
    ]:
        with pytest.raises(lsm.LsmjaxError, match=message):
            call()
