import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import lsmjax as lsm
from lsmjax.extend import Covariate, Factor, LsmjaxError
from tests.posteriors import values

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "state": ["off", "on"] * 6,
        "conc": np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2),
        "block": [1, 2, 3] * 4,
        "dose": [0, 0, 1, 4] * 3,
        "wet": [True, False, False] * 4,
        "note": [[]] * 12,
        "gappy": [np.nan, 1.0] * 6,
    }
)
DRAWS = {
    "half": RANDOM.uniform(0.05, 0.07, 50),
    "shift": RANDOM.normal(size=(50, 3)),
    "top": RANDOM.normal([160, 210], 5, (50, 2)),
}
XBAR = DATA.conc.mean()


def rate(p, rows):
    return p["top"][rows["state"]] * rows["conc"] / (p["half"] + rows["conc"])


@pytest.fixture(scope="module")
def posterior():
    return lsm.from_function(rate, DATA, draws=DRAWS)


def test_nonlinear_means_contrasts_and_trends_equal_those_by_hand(posterior):
    half, top = DRAWS["half"][:, None], DRAWS["top"]
    means = lsm.lsmeans(posterior, "state")
    np.testing.assert_allclose(values(means), top * XBAR / (half + XBAR), rtol=1e-12)
    np.testing.assert_allclose(values(means.pairs()), -np.diff(values(means)), rtol=1e-12)
    trends = lsm.lstrends(posterior, "state", var="conc")
    np.testing.assert_allclose(values(trends), top * half / (half + XBAR) ** 2, rtol=1e-12)


def test_counterfactual_means_average_each_draw_over_the_rows(posterior):
    conc = DATA.conc.to_numpy()
    share = (conc / (DRAWS["half"][:, None] + conc)).mean(axis=1, keepdims=True)
    result = lsm.lsmeans(posterior, "state", weights="counterfactual")
    np.testing.assert_allclose(values(result), DRAWS["top"] * share, rtol=1e-12)


def test_only_what_matters_is_kept(posterior):
    assert list(posterior.rows.predictors) == ["state", "conc"]
    assert posterior.parameters.names == ("half", "top[0]", "top[1]")

    def nosy(p, rows):
        unused = rows["gappy"] * p["shift"][0] + len(rows["dose"])
        return (jax.jit(rate)(p, rows), unused)[0]

    other = lsm.from_function(nosy, DATA, draws=DRAWS)
    np.testing.assert_allclose(
        values(lsm.lsmeans(other, "state")), values(lsm.lsmeans(posterior, "state"))
    )
    assert list(other.rows.predictors) == ["state", "conc"]


def test_the_delta_method_matches_a_gradient_by_hand():
    on, conc = (DATA.state == "on").to_numpy(), DATA.conc.to_numpy()
    y = np.where(on, 210, 160) * conc / (0.06 + conc) + RANDOM.normal(0, 5, 12)
    coef, vcov = curve_fit(
        lambda _, a, b, k: np.where(on, b, a) * conc / (k + conc), conc, y, [150, 200, 0.1]
    )
    named = pd.Series(coef, ["off", "on", "half"])

    def curve(p, rows):
        return (
            jnp.where(rows["state"], p["on"], p["off"]) * rows["conc"] / (p["half"] + rows["conc"])
        )

    table = lsm.lsmeans(
        lsm.from_function(curve, DATA, coef=named, vcov=vcov, df=9), "state"
    ).summary()
    share = XBAR / (coef[2] + XBAR)
    gradient = np.column_stack([share * np.eye(2), -coef[:2] * share / (coef[2] + XBAR)])
    np.testing.assert_allclose(table["estimate"], coef[:2] * share)
    np.testing.assert_allclose(table["se"], np.diag(gradient @ vcov @ gradient.T) ** 0.5)
    assert (table["df"] == 9).all()

    top = lsm.from_function(lambda p, rows: p[rows["state"]], DATA, coef=list(coef), vcov=vcov)
    np.testing.assert_allclose(lsm.lsmeans(top, "state").summary()["se"], np.diag(vcov)[:2] ** 0.5)


def test_a_dict_out_of_order_needs_a_labelled_covariance():
    coef, vcov = {"top": np.array([160.0, 210.0]), "half": 0.06}, np.diag([25, 36, 1e-4])
    with pytest.raises(LsmjaxError, match="order of vcov is ambiguous"):
        lsm.from_function(rate, DATA, coef=coef, vcov=vcov)
    names = ["top[0]", "top[1]", "half"]
    model = lsm.from_function(rate, DATA, coef=coef, vcov=pd.DataFrame(vcov, names, names))
    assert np.diag(model.uncertainty.vcov).tolist() == [1e-4, 25, 36]


@pytest.mark.parametrize(
    "function",
    [
        lambda p, rows: p["shift"][rows["block"] - 1],
        lambda p, rows: jnp.take(p["shift"], rows["block"].astype(int) - 1),
        lambda p, rows: jax.nn.one_hot(rows["block"] - 1, 3) @ p["shift"],
        lambda p, rows: sum((rows["block"] == k + 1) * p["shift"][k] for k in range(3)),
    ],
)
def test_integer_labels_are_factors_and_never_averaged(function):
    model = lsm.from_function(function, DATA, draws=DRAWS)
    assert model.rows.predictors["block"].levels == (1, 2, 3)
    np.testing.assert_allclose(values(lsm.lsmeans(model, "block")), DRAWS["shift"])


@pytest.mark.parametrize(
    "function",
    [
        lambda p, rows: p["half"] * rows["dose"],
        lambda p, rows: jnp.where(rows["dose"] == 0, 1.0, p["half"] * rows["dose"]),
        lambda p, rows: jnp.interp(rows["dose"], jnp.array([0.0, 2.0, 4.0]), p["shift"]),
        lambda p, rows: p["top"][(rows["dose"] > 1).astype(int)],
    ],
)
def test_integer_quantities_stay_covariates(function):
    assert isinstance(
        lsm.from_function(function, DATA, draws=DRAWS).rows.predictors["dose"], Covariate
    )


def test_true_is_coded_one_even_if_no_row_is_false():
    model = lsm.from_function(lambda p, rows: p["top"][rows["wet"]], DATA[DATA.wet], draws=DRAWS)
    assert isinstance(model.rows.predictors["wet"], Factor)
    np.testing.assert_allclose(values(lsm.lsmeans(model, "wet")), DRAWS["top"][:, 1:])


def test_a_second_axis_is_an_outcome_and_chains_are_kept():
    draws = xr.Dataset({"shift": (("chain", "draw", "k"), DRAWS["shift"].reshape(2, 25, 3))})
    model = lsm.from_function(lambda p, rows: rows["conc"][:, None] * p["shift"], DATA, draws=draws)
    result = lsm.lsmeans(model, "outcome")
    np.testing.assert_allclose(values(result), XBAR * DRAWS["shift"])
    assert result.draws().sizes["chain"] == 2


def test_discrete_draws_can_index():
    draws = {**DRAWS, "pick": np.arange(50) % 3}
    model = lsm.from_function(
        lambda p, rows: p["shift"][p["pick"]] * rows["conc"], DATA, draws=draws
    )
    wanted = DRAWS["shift"][np.arange(50), draws["pick"]] * XBAR
    np.testing.assert_allclose(values(lsm.lsmeans(model))[:, 0], wanted)


BAKED = DATA.conc.to_numpy()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, r: p["half"] * (r["conc"] - r["conc"].mean()), "rows influence one another"),
        (lambda p, r: p["half"] * r["conc"] / r["conc"].max(), "rows influence one another"),
        (lambda p, r: p["half"] * jnp.cumsum(r["conc"]), "rows influence one another"),
        (lambda p, r: p["half"] * r["conc"] / r["conc"].std(), "rows influence one another"),
        (lambda p, r: p["half"] * BAKED, "baked in"),
        (lambda p, r: p["top"][r["state"]] * BAKED, "baked in"),
        (lambda p, r: (p["half"] * r["conc"]).sum(), "does not follow the rows"),
        (lambda p, r: p["shift"][:, None] * r["conc"], "does not follow the rows"),
        (lambda p, r: 2 * r["conc"], "none of the parameters"),
        (lambda p, r: p["shift"][r["block"]], "never saw, among block = 3"),
        (lambda p, r: p["half"] * jax.lax.mul(r["block"], 2), "make them categorical"),
        (lambda p, r: p["half"] * ~r["wet"], "integer codes 0 and 1"),
        (lambda p, r: p["half"] * np.log(r["conc"]), "jax.numpy in place of NumPy"),
        (lambda p, r: p["half"] * jnp.log(r["dose"]), "infinite at dose = 0"),
        (lambda p, r: p["half"] * r["cnc"], "Did you mean 'conc'"),
        (lambda p, r: p["half"] * r["gappy"], "'gappy' has missing"),
    ],
)
def test_a_function_that_would_be_wrong_on_a_grid_is_refused(function, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.from_function(function, DATA, draws=DRAWS)


def test_the_code_of_a_missing_level_does_not_wrap_round():
    with pytest.raises(LsmjaxError, match="count from the end"):
        lsm.from_function(lambda p, r: p["shift"][r["g"]], {"g": [0, 1, -1]}, draws=DRAWS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either coef= and vcov="),
        ({"draws": DRAWS, "df": 3}, "draws= alone"),
        ({"coef": [1.0, 2.0], "vcov": np.eye(3)}, r"must be \(2, 2\)"),
        ({"draws": {**DRAWS, "half": DRAWS["half"][:9]}}, "different numbers of draws"),
        ({"draws": {**DRAWS, "half": 0.06}}, "leading axis"),
        ({"draw": DRAWS}, "Did you mean 'draws'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.from_function(rate, DATA, **options)


def test_a_coefficient_of_zero_does_not_hide_centring():
    def centred(p, rows):
        return p[0] + p[1] * (rows["conc"] - rows["conc"].mean())

    with pytest.raises(LsmjaxError, match="rows influence one another"):
        lsm.from_function(centred, DATA, coef=[1.0, 0.0], vcov=np.eye(2))


def test_an_index_array_that_jax_has_narrowed_is_named_as_the_cause():
    table = np.array([0, 1, 1])
    # While a float32 trace lives, JAX holds the array as int32.
    trace = jax.make_jaxpr(lambda effects: effects[table])(jnp.ones(2))
    assert any(array.dtype == np.int32 for array in trace.consts)
    with pytest.raises(LsmjaxError, match="Make that array int32"):
        lsm.from_function(lambda p, r: p["top"][table][r["block"] - 1], DATA, draws=DRAWS)

    fixed = table.astype("int32")
    model = lsm.from_function(lambda p, r: p["top"][fixed][r["block"] - 1], DATA, draws=DRAWS)
    np.testing.assert_allclose(values(lsm.lsmeans(model, "block")), DRAWS["top"][:, table])


def test_a_clash_of_float_widths_is_not_blamed_on_an_index():
    def scaled(p, rows):
        return p["half"] * jax.lax.mul(rows["conc"], np.float32(2))

    with pytest.raises(LsmjaxError, match="cannot be evaluated on the data"):
        lsm.from_function(scaled, DATA, draws=DRAWS)


def test_a_look_up_within_a_checkpoint():
    def mean(p, rows):
        return jax.checkpoint(lambda level, index: level[index])(p["level"], rows["g"])

    levels = np.array([[1.0, 2.0], [3.0, 5.0]])
    model = lsm.from_function(mean, {"g": ["a", "b"]}, draws={"level": levels})
    np.testing.assert_allclose(lsm.lsmeans(model, "g").predict(), [2, 3.5])
    with pytest.raises(lsm.LsmjaxError, match="'c'"):
        lsm.from_function(mean, {"g": ["a", "b", "c"]}, draws={"level": levels})
