"""`evaluate` under jit, vmap and grad, for fits, mixed models and posteriors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads

import lsmjax as lsm
from tests.api.batches import (
    FORMULA,
    assert_equals_tables,
    assert_same,
    data,
    fits,
    posteriors,
    stacked,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def pairs(model):
    return lsm.lsmeans(model, "a").pairs()


def posterior(draws, **settings):
    named = pd.DataFrame(draws, columns=fits()[0].params.index)
    return lsm.from_draws(named, FORMULA, data(), **settings)


@functools.cache
def repeated_measures(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(range(12), 3), "visit": np.tile([1, 2, 3], 12)})
    frame["a"] = np.array(list("pqr"))[frame.id % 3]
    frame["y"] = rng.normal(size=12)[frame.id] + rng.normal(size=36)
    settings = {"groups": "id", "time": "visit", "covariance": "compound-symmetry"}
    return lsm.fit_gls("y ~ a + visit", frame.drop([2, 7, 20]), **settings)


def mixed_batch():
    results = [pairs(repeated_measures(seed)).update(adjust="none") for seed in range(3)]
    coef = np.array([repeated_measures(seed).params for seed in range(3)])
    phi, phi_vcov = map(np.array, zip(*(result.variance for result in results), strict=True))
    return results, coef, phi, phi_vcov


def test_jit_and_vmap_follow_a_float32_caller():
    evaluate = functools.partial(pairs(fits()[0]).evaluate, infer=(False, True), adjust="none")
    found = jax.jit(jax.vmap(evaluate))(*stacked(fits()))
    assert {column.dtype.name for column in jax.tree.leaves(found)} == {"float32"}
    assert_same(found, evaluate(*stacked(fits())), 1e-4)


def test_concrete_arrays_inside_jit():
    result, arrays = pairs(fits()[0]), stacked(fits())

    def se():
        return result.evaluate(*arrays, infer=False).se

    doubled = jax.jit(lambda factor: factor * se())(2.0)
    np.testing.assert_allclose(doubled, 2 * np.asarray(se()), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("adjust", ["scheffe", "fdr", "mvt"])
def test_float32_tracers_stay_float32_with_x64_on(adjust):
    result = lsm.lsmeans(fits()[0], "a", tran="log").regrid().pairs(adjust=adjust)
    arrays = [array.astype(np.float32) for array in stacked(fits())]
    with jax.enable_x64(True):
        shapes = jax.eval_shape(result.evaluate, *arrays)
    assert {(column.shape, column.dtype.name) for column in shapes} == {((5, 3), "float32")}


@pytest.mark.slow
def test_gradients_of_every_column_in_blocks():
    result = lsm.lsmeans(fits()[0], "a", tran="log").regrid().pairs(adjust="sidak")
    with jax.enable_x64(True), lsm.options(memory=8000):
        function = jax.jit(lambda *arrays: jnp.stack(result.evaluate(*arrays)))
        arguments = *stacked(fits()), np.arange(5.0, 10)
        check_grads(function, arguments, order=1, modes=["rev"], eps=1e-6)


def test_a_bad_fit_leaves_shared_gradients_right():
    result = lsm.lsmeans(fits()[0], "a").regrid("log")
    coef, vcov = stacked(fits())

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1))
    def gradient(coef, vcov, weights):
        return jnp.nansum(weights[:, None] * result.evaluate(coef, vcov, infer=False).se ** 2)

    expected = gradient(coef, vcov[0], np.array([0.0, 1, 0, 1, 1]))
    coef[0, 1], coef[2, 0] = np.nan, -50  # The log of a negative mean is not defined.
    for found, wanted in zip(gradient(coef, vcov[0], np.ones(5)), expected, strict=True):
        assert np.abs(wanted).max() > 0
        np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_mixed_models_get_satterthwaite_df():
    results, coef, phi, phi_vcov = mixed_batch()
    batch = results[0].evaluate(coef, variance=(phi, phi_vcov), infer=False)
    assert_equals_tables(batch, [result.summary(infer=False) for result in results])
    phi[1] = np.nan
    spoilt = np.asarray(results[0].evaluate(coef, variance=(phi, phi_vcov), infer=False).df)
    assert np.isnan(spoilt[1]).all()
    np.testing.assert_array_equal(spoilt[::2], np.asarray(batch.df)[::2])


@pytest.mark.slow
def test_gradients_in_the_variance_parameters():
    results, coef, phi, phi_vcov = mixed_batch()

    @jax.jit
    def spread(*variance):
        return results[0].evaluate(coef[0], variance=variance, infer=False)[1:3]

    with jax.enable_x64(True):
        check_grads(spread, (phi[0], phi_vcov[0]), order=1, modes=["rev"], eps=1e-6)


def test_a_mixed_models_df_is_never_replaced_silently():
    results, coef, phi, phi_vcov = mixed_batch()
    with pytest.raises(lsm.LsmjaxError, match="Pass df="):
        results[0].evaluate(coef, np.eye(4))
    with pytest.raises(lsm.LsmjaxError, match="containment"):
        results[0].regrid("link", df="containment").evaluate(coef, variance=(phi, phi_vcov))
    with pytest.raises(lsm.LsmjaxError, match=r"phi has shape \(3, 1\)"):
        results[0].evaluate(coef, variance=(phi[:, :1], phi_vcov))


@pytest.mark.parametrize(
    "options",
    [{"delta": 0.2}, {"type": "response", "adjust": "simultaneous", "point": "mean"}],
    ids=str,
)
def test_a_batch_of_posteriors(options):
    results = [pairs(posterior(draws, link="log")) for draws in posteriors()]
    draws = posteriors()[..., fits()[0].params.index.get_indexer(results[0].linfct.columns)]
    with lsm.options(memory=10_000):
        batch = results[0].evaluate(draws=draws, **options)
    assert_equals_tables(batch, [result.summary(infer=True, **options) for result in results])


def test_each_draw_has_its_own_sigma():
    sigma = np.random.default_rng(3).uniform(0.4, 0.6, (3, 101))
    models = [posterior(d, sigma=s) for d, s in zip(posteriors(), sigma, strict=True)]
    batch = lsm.lsmeans(fits()[0], "a").evaluate(
        draws=posteriors(), sigma=sigma, interval="prediction"
    )
    tables = [lsm.lsmeans(model, "a").summary(interval="prediction") for model in models]
    assert_equals_tables(batch, tables)


def test_posteriors_under_jit_vmap_and_grad():
    result, draws = pairs(fits()[0]), posteriors()
    expected = result.evaluate(draws=draws)
    with jax.enable_x64(True):
        assert_same(jax.jit(jax.vmap(lambda each: result.evaluate(draws=each)))(draws), expected)
        summary = jax.jit(lambda each: result.evaluate(draws=each)[:4])
        check_grads(summary, (draws[0],), order=1, modes=["rev"], eps=1e-7)
    draws[1, 5, 0] = np.inf
    spoilt = np.asarray(result.evaluate(draws=draws).upper)
    assert np.isnan(spoilt[1]).all()
    np.testing.assert_array_equal(spoilt[::2], np.asarray(expected.upper)[::2])


def lowered(function, *arrays):
    """Export refuses host callbacks, so this also shows that there is none."""
    with jax.enable_x64(True), lsm.options(memory=8000):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["tukey", "hommel", "westfall", "mixed", "draws", "function"])
def test_kernels_lower_for_cuda_without_callbacks(kernel):
    result, arrays = lsm.lsmeans(fits()[0], "a", tran="log").regrid().pairs(), stacked(fits())
    if kernel == "mixed":
        results, *arrays = mixed_batch()
        exported = lowered(lambda coef, *v: tuple(results[0].evaluate(coef, variance=v)), *arrays)
    elif kernel == "draws":
        band = functools.partial(result.evaluate, adjust="simultaneous")
        exported = lowered(lambda draws: tuple(band(draws=draws)), posteriors())
    elif kernel == "function":
        exported = lowered(lambda coef, x: result.function("x")(coef, x=x), arrays[0], 1.5)
    else:
        exported = lowered(lambda *a: tuple(result.evaluate(*a, adjust=kernel)), *arrays)
    assert exported.platforms == ("cuda",)
