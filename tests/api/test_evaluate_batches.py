"""A batch of fits equals a loop of summaries."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.api.batches import FORMULA, assert_equals_tables, assert_same, data, fits, stacked
from tests.fits import warp

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def pairs(model):
    return lsm.lsmeans(model, "a", by="b").pairs()


def check(make, models, **options):
    batch = make(models[0]).evaluate(*stacked(models), **options)
    tables = [make(model).summary(**{"infer": True, **options}) for model in models]
    assert_equals_tables(batch, tables)


@pytest.mark.parametrize(
    "options",
    [
        {"level": 0.9, "null": [0.1, 0.2, 0.3]},
        {"adjust": "scheffe", "infer": (False, True), "by": "contrast"},
        {"adjust": "hommel", "side": ">", "delta": 0.1, "infer": (False, True)},
        {"adjust": "sidak", "delta": 0.5, "by": [], "infer": (False, True)},
    ],
    ids=str,
)
def test_options_and_adjustments(options):
    check(pairs, fits(), **options)


def test_dunnett_uses_each_fits_own_correlations():
    model = fits()[0].model
    robust = [model.fit(cov_type=kind, use_t=True) for kind in ("HC0", "HC3")]
    check(lambda fit: lsm.lsmeans(fit, "a").contrast("trt.vs.ctrl"), robust, infer=(False, True))


def test_nonlinear_estimands_as_ratios():
    def ratios(fit):
        return lsm.lsmeans(fit, "a", weights="counterfactual").regrid("log").pairs(adjust="none")

    check(ratios, fits(3, "np.log(y) ~ a * b + x"), type="response", infer=False)


@pytest.mark.parametrize("options", [{"bias_adjust": True}, {"interval": "prediction"}], ids=str)
def test_each_fit_has_its_own_sigma(options):
    models = fits(3, "np.log(y) ~ a * b + x")
    sigma = np.sqrt([model.scale for model in models])
    options = {"type": "response", "infer": (True, False), **options}
    batch = lsm.lsmeans(models[0], "a").evaluate(*stacked(models), sigma=sigma, **options)
    assert_equals_tables(batch, [lsm.lsmeans(m, "a").summary(**options) for m in models])


def test_axes_broadcast_in_blocks():
    coef, vcov = stacked(fits())
    df, result = np.array([3.5, 12, np.inf]), pairs(fits()[0]).update(adjust="none")
    with lsm.options(memory=8000):
        batch = result.evaluate(coef[:, None], vcov[0], df)
    assert batch.p_value.shape == (5, 3, 6)
    models = [lsm.from_coefs(fit.params, fits()[0].cov_params(), FORMULA, data()) for fit in fits()]
    tables = [pairs(m).summary(infer=True, adjust="none", df=each) for m in models for each in df]
    assert_equals_tables(batch, tables)


def test_a_design_needs_no_fit_and_labels_are_matched():
    fit = fits()[0]
    result = pairs(lsm.design("~ a * b + x", data()))
    found = result.evaluate(fit.params[::-1], fit.cov_params(), infer=False)
    assert isinstance(found.se, jax.Array)
    assert found.se.dtype == np.float64
    assert_equals_tables(found, [pairs(fit).summary(infer=False, df="asymptotic")])


def test_function_models_take_pytrees():
    def curve(params, rows):
        return params["top"][rows["a"]] * rows["x"] / (params["half"] + rows["x"])

    def means(top, half):
        model = lsm.from_function(curve, data(), coef={"half": half, "top": top}, vcov=vcov)
        return lsm.lsmeans(model, "a")

    vcov, top, half = np.diag([0.1, 0.2, 0.3, 0.4]), np.array([[2.0, 3, 4], [5, 4, 1]]), [1.0, 2.0]
    batch = means(top[0], 1.0).evaluate({"top": top, "half": np.array(half)}, vcov, infer=False)
    assert_equals_tables(
        batch, [means(*each).summary(infer=False) for each in zip(top, half, strict=True)]
    )


def test_rows_that_are_not_estimable_stay_so():
    holed = data().query("not (a == 'p' and b == 'v')")
    with warnings.catch_warnings(action="ignore"):
        models = [smf.ols(FORMULA, holed.assign(y=holed.y**power)).fit() for power in (1, 2)]
    batch = pairs(models[0]).evaluate(*stacked(models), infer=False)
    assert np.isnan(batch.estimate).sum() == 4
    assert_equals_tables(batch, [pairs(model).summary(infer=False) for model in models])


def test_bad_fits_spoil_only_their_own_rows():
    result, (coef, vcov) = pairs(fits()[0]), stacked(fits())
    good = result.evaluate(coef, vcov)
    coef[0, 0], vcov[1, 2, 2], vcov[2, -1, -1] = np.nan, np.inf, -1.0
    vcov[3, 1, 2] = vcov[3, 2, 1] = 50.0  # Only the variance of a difference is negative.
    for column, expected in zip(result.evaluate(coef, vcov), good, strict=True):
        assert np.isnan(np.asarray(column)[:4]).all()
        np.testing.assert_array_equal(np.asarray(column)[4], np.asarray(expected)[4])


def test_a_bad_df_spoils_only_its_own_fit():
    found = pairs(fits()[0]).evaluate(*stacked(fits()), [9, 0, np.nan, -1, 5], infer=False)
    assert np.isnan(np.asarray(found.se)).all(axis=1).tolist() == [False, True, True, True, False]


def test_float32_on_request():
    result, arrays = pairs(fits()[0]), stacked(fits())
    with lsm.options(dtype="float32"):
        rough = result.evaluate(*arrays)
    assert {column.dtype for column in rough} == {np.dtype("float32")}
    assert_same(rough, result.evaluate(*arrays), 1e-4)


def test_float64_survives_being_passed_back_in():
    result, arrays = pairs(fits()[0]), stacked(fits())
    with jax.enable_x64(True):
        on_device = jax.device_put((*arrays, np.int32(26)))
    assert_same(result.evaluate(*on_device), result.evaluate(*arrays), 0)


def test_to_frame_labels_every_fit():
    result = pairs(fits()[0])
    table = result.to_frame(result.evaluate(*stacked(fits())))
    assert table["batch"].tolist() == np.repeat(range(5), 6).tolist()
    last = pd.DataFrame(table).tail(6).drop(columns="batch").reset_index(drop=True)
    expected = pd.DataFrame(pairs(fits()[-1]).summary(infer=True))
    pd.testing.assert_frame_equal(last, expected, rtol=1e-8)
    with pytest.raises(lsm.LsmjaxError, match="of 2 rows"):
        result[:2].to_frame(result.evaluate(*stacked(fits())))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda c, v: {"coef": c, "vcov": v[:3]}, r"\(5, 7\).*\(3, 7, 7\)"),
        (lambda c, v: {"coef": c, "vcov": v, "df": [3, 3]}, r"\(5, 7\).*df has shape \(2,\)"),
        (lambda c, v: {"coef": c[:, :6], "vcov": v}, r"\(5, 6\).*\(7,\)"),
        (lambda c, v: {"coef": c[:0], "vcov": v[0]}, "empty"),
        (lambda c, v: {"coef": c}, "coef and vcov"),
        (lambda c, v: {"coef": c, "vcov": v, "draws": c}, "draws= alone"),
        (lambda c, v: {"coef": c, "vcov": v, "df": "many"}, "df must be numbers"),
        (lambda c, v: {"coef": c, "variance": (c, v)}, "mixed models"),
        (lambda c, v: {"coef": c, "vcov": v, "ajust": "none"}, "Did you mean 'adjust'"),
        (lambda c, v: {"draws": c[0]}, "at least two draws"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        pairs(fits()[0]).evaluate(**arguments(*stacked(fits())))


def test_to_frame_knows_the_order_and_scale_of_an_evaluation():
    fit = warp("np.log(breaks)")
    pairs, options = (
        lsm.lsmeans(fit, "tension | wool").pairs(),
        {"by": "contrast", "type": "response"},
    )
    found = pairs.evaluate(fit.params, fit.cov_params(), infer=False, **options)
    table = pairs.to_frame(pickle.loads(pickle.dumps(jax.jit(lambda same: same)(found))))
    expected = pairs.summary(infer=False, **options)
    assert (list(table.contrast), list(table.wool)) == (
        list(expected.contrast),
        list(expected.wool),
    )
    np.testing.assert_allclose(table.estimate, expected.estimate, rtol=1e-6)
