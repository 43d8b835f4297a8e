"""`apply` against derivatives by hand, and against the verbs that can give the same rows."""

import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from tests.fits import notes, ols, quietly, random_frame, same_numbers, table, warp


def ratio(m):
    return {"ratio": m[1] / m[0]}


def difference(m):
    return {"difference": m[0] - m[1]}


def means(response="breaks", **options):
    return lsm.lsmeans(warp(response), "tension | wool", **options)


@functools.cache
def with_an_empty_cell():
    data = table("warpbreaks").query("wool == 'A' or tension != 'M'")
    return lsm.lsmeans(ols("breaks ~ wool * tension", data), "tension | wool")


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.5, 9), min_size=2, max_size=2), st.floats(-0.9, 0.9))
def test_a_ratio_has_the_delta_methods_se(values, correlation):
    vcov = np.array([[1, correlation], [correlation, 1]]) / 10
    found = lsm.from_estimates(values, vcov, df=7).apply(ratio).summary()
    gradient = np.array([-values[1] / values[0] ** 2, 1 / values[0]])
    expected = values[1] / values[0], math.sqrt(gradient @ vcov @ gradient), 7
    np.testing.assert_allclose(found[["estimate", "se", "df"]].iloc[0], expected)


def test_names_keep_their_order_and_nothing_compiles(compilations):
    found = means().apply(lambda m: {"z": m[2], "a": 100 * (m[1:] / m[0] - 1)}).summary()
    assert list(found.quantity) == ["z", "a[0]", "a[1]"] * 2
    assert list(found.wool) == ["A"] * 3 + ["B"] * 3
    own = means().predict().reshape(2, 3)
    expected = np.column_stack([own[:, 2], 100 * (own[:, 1:] / own[:, :1] - 1)])
    np.testing.assert_allclose(found.estimate, expected.ravel())
    assert not compilations


def test_the_function_sees_the_scale_that_the_result_shows():
    logs = means("np.log(breaks)")
    assert "on the log (not the response) scale" in notes(logs.apply(ratio).summary())
    expected = logs.pairs(reverse=True)[[0, 3]].summary(type="response")[["estimate", "se"]]
    for shown in (
        logs.apply(ratio, type="response"),
        logs.update(type="response").apply(ratio),
        logs.regrid().apply(ratio),
    ):
        same_numbers(shown.summary(), expected)


def test_satterthwaites_df_follow_the_gradient():
    fit = quietly(smf.mixedlm("harvest ~ Variety + nitro", table("oats")[3:], groups="Block"))
    varieties = lsm.lsmeans(fit, "Variety")
    a, b, _ = varieties.predict()
    linear = varieties.contrast({"tangent": [-b / a**2, 1 / a, 0]}).summary()
    same_numbers(varieties.apply(ratio).summary(), linear[["se", "df"]])


def test_later_verbs_follow():
    own, plain = means().apply(difference), means().contrast({"difference": [1, -1, 0]})
    batch = warp().params.to_numpy() * [[1], [2]], warp().cov_params().to_numpy()
    for then in (
        lambda result: result.summary(infer=True),
        lambda result: result.pairs(by=[]).summary(),
        lambda result: result[1].confint(),
        lambda result: result.joint_test(by=[]),
        lambda result: result.confint(by=[], adjust="mvt"),
        lambda result: result.to_frame(result.evaluate(*batch)),
        lambda result: pickle.loads(pickle.dumps(result)).confint(),
    ):
        same_numbers(then(own), then(plain))
    with lsm.options(compile="always"):
        compiled = own.confint()
    same_numbers(compiled, plain.confint())
    with lsm.options(memory=1000):
        same_numbers(own.confint(), plain.confint())


def test_it_follows_a_callers_precision_and_covariates():
    fit = ols("y ~ a * x", random_frame(0, a=2))
    function = lsm.lsmeans(fit, "a").apply(ratio).function(over="x")
    slope = jax.grad(lambda x: function(fit.params.to_numpy(np.float32), x=x)[0])(2.0)
    b = fit.params.to_numpy()
    expected = (b[3] * (b[0] + 2 * b[2]) - b[2] * (b[1] + 2 * b[3])) / (b[0] + 2 * b[2]) ** 2
    assert slope == pytest.approx(expected, rel=1e-4)


def test_each_draw_is_mapped():
    draws = np.random.default_rng(0).multivariate_normal(warp().params, warp().cov_params(), 50)
    frame = pd.DataFrame(draws, columns=warp().params.index)
    own = lsm.lsmeans(lsm.from_draws(frame, "~ wool * tension", table("warpbreaks")), "wool")
    values = own.draws().estimate.to_numpy()[0]
    ratios = values[:, 1] / values[:, 0]
    assert own.apply(ratio).predict() == pytest.approx(np.median(ratios))
    assert own.apply(ratio).wald().predict() == pytest.approx(ratios.mean())


def test_groups_may_differ_in_size():
    some = means()[[0, 1, 2, 3, 5]]
    own = some.predict()
    shares = some.apply(lambda m: m / m.sum())
    expected = np.r_[own[:3] / own[:3].sum(), own[3:] / own[3:].sum()]
    np.testing.assert_allclose(shares.predict(), expected)
    same_numbers(shares[[4, 1]].summary(), shares.summary().iloc[[4, 1]])


def test_a_row_that_is_not_estimable_spoils_only_what_uses_it():
    def several(m):
        return {
            "ends": m[2] / m[0],
            "weighed": jnp.log(m) @ jnp.array([1, 0, -1]),
            "middle": m[1] / m[0],
            "most": m.max(),
            "chosen": jnp.where(m[1] > 0, m[0], m[2]),
        }

    result = with_an_empty_cell().apply(several)
    assert result.estimable().tolist() == [True] * 7 + [False] * 3
    alone = with_an_empty_cell()[[3, 5]].apply(ratio).summary()
    same_numbers(result.summary().iloc[[5]], alone)
    assert result.pairs(by="quantity").estimable().tolist() == [True, True, False, False, False]


def test_a_position_may_depend_on_the_estimates():
    found = means().apply(lambda m: m[(m < 25).sum()]).predict()
    np.testing.assert_allclose(
        found, [own[(own < 25).sum()] for own in means().predict().reshape(2, 3)]
    )


def test_the_function_may_hold_float64_arrays(recwarn):
    with jax.enable_x64(True):
        coefs = jax.device_put(np.array([0.1, 0.2, 0.7]))
        found = means().apply(lambda m: m.astype(jnp.float64) @ coefs).predict()
    np.testing.assert_allclose(found, means().predict().reshape(2, 3) @ [0.1, 0.2, 0.7], 1e-14)
    assert not recwarn


def test_the_function_is_fixed_when_it_is_applied():
    results = [means().apply(lambda m: {"one": m[i]}) for i in range(3)]  # noqa: B023
    np.testing.assert_allclose([r.predict()[0] for r in results], means().predict()[:3])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m: {"q": np.log(m[0])}, "cannot trace"),
        (lambda m: {"q": m[0] if m[0] > 1 else m[1]}, "cannot trace"),
        (lambda m: {"q": math.exp(m[0])}, "cannot trace"),
        (lambda m: {"q": m["L"]}, "3 estimates"),
        (lambda m: {"q": m[3]}, "past the end"),
        (lambda m: {"q": jnp.exp(m)[np.array([0, 3])]}, "past the end"),
        (lambda m: {"q": jnp.log(-m[0])}, "not finite at the estimates, for 'q A'"),
        (lambda m: {"q": jnp.sqrt(m[0] - jax.lax.stop_gradient(m[0]))}, "no finite derivative"),
        (lambda m: None, "dict of named real numbers"),
        (lambda m: {}, "dict of named real numbers"),
        ("m[0]", "takes a function"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        means().apply(function)


def test_a_file_holds_the_numbers_and_not_the_function(tmp_path):
    lsm.save(means().apply(ratio), tmp_path / "result.lsm")
    assert str(lsm.load(tmp_path / "result.lsm")) == str(means().apply(ratio))
