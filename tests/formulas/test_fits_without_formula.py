"""Fits to matrices, with `data=`, against the same fits by formula."""

import lifelines
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import lsmjax as lsm
from tests.fits import ols, quietly, random_frame, same_numbers

_rng = np.random.default_rng(3)
DATA = random_frame(2, 150, a=3, b=2).assign(id=np.arange(150) // 5)
DATA["y"] += _rng.normal(size=30)[DATA.id] + 2
DATA["n"] = _rng.poisson(DATA.y / 3) * (_rng.random(150) < 0.8)
DATA["won"], DATA["grade"] = _rng.integers(0, 2, 150), _rng.integers(0, 3, 150)
DATA["share"], DATA["w"] = _rng.beta(3, 4, 150), _rng.integers(0, 4, 150)
DUMMIES = pd.get_dummies(DATA[["a", "b", "x"]], drop_first=True, dtype=float).iloc[:, [1, 2, 3, 0]]
X = sm.add_constant(DUMMIES)
QUIET = {"disp": 0, "method": "bfgs", "maxiter": 500, "gtol": 1e-8}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "response", "given", "options"),
    [
        (sm.WLS, "y", {"weights": DATA.w}, {}),
        (sm.GLS, "y", {"sigma": DATA.x}, {}),
        (sm.GLM, "n", {"family": sm.families.Poisson(), "exposure": DATA.y}, {}),
        (sm.RLM, "y", {}, {}),
        (sm.QuantReg, "y", {}, {}),
        (sm.GEE, "y", {"groups": DATA.id}, {}),
        (sm.MixedLM, "y", {"groups": DATA.id}, {}),
        (sm.Logit, "won", {}, QUIET),
        (sm.NegativeBinomial, "n", {}, QUIET),
        (sm.ZeroInflatedPoisson, "n", {}, QUIET),
        (TruncatedLFPoisson, "n", {}, QUIET),
        (HurdleCountModel, "n", {}, QUIET),
        (BetaModel, "share", {}, QUIET),
        (sm.MNLogit, "grade", {}, QUIET),
        (OrderedModel, "grade", {}, QUIET),
        (sm.PHReg, "y", {"status": DATA.won.to_numpy()}, {}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_each_class(cls, response, given, options):
    matrix = DUMMIES if cls in (OrderedModel, sm.PHReg) else X
    fit = quietly(cls(DATA[response], matrix, **given), **options)
    wanted = quietly(cls.from_formula(f"{response} ~ a + b + x", data=DATA, **given), **options)
    specs = "a | grade" if cls is sm.MNLogit else "a"
    found = lsm.lsmeans(fit, specs, data=DATA).summary()
    # Some classes take their Hessian by differences, which the layout of the matrix rounds.
    same_numbers(found, lsm.lsmeans(wanted, specs).summary(), rtol=2e-6)


def test_several_responses():
    found = lsm.lsmeans(sm.MANOVA(DATA[["y", "z"]], X), "a | rep.meas", data=DATA).summary()
    wanted = lsm.lsmeans(sm.MANOVA.from_formula("y + z ~ a + b + x", DATA), "a | rep.meas")
    same_numbers(found, wanted.summary())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dataframe", "array"])
@pytest.mark.parametrize("right", ["a * b + a:x", "C(a, Sum) * np.log(x)", "a + bs(x, df=4)"])
def test_matrices_from_rows_with_gaps(right, kind):
    data = DATA.assign(y=DATA.y.mask(DATA.index % 13 == 2), z=DATA.z.mask(DATA.index < 3))
    formula = f"np.log(y) ~ {right}"
    y, x = patsy.dmatrices(formula, data, return_type="dataframe")
    if kind == "array":
        # Without its spec, a basis is known only if its knots are those of the rows used.
        data = data[data.y.notna()] if "bs" in right else data
        y, x = patsy.dmatrices(formula, data)
    fit, wanted = sm.OLS(y, x).fit(), ols(formula, data)
    for verb, options in ((lsm.lsmeans, {"type": "response"}), (lsm.lstrends, {"var": "x"})):
        found = verb(fit, "a", data=data, **options).summary()
        same_numbers(found, verb(wanted, "a", **options).summary())
    same_numbers(lsm.joint_tests(fit, data=data), lsm.joint_tests(wanted))


def test_rows_in_another_order_are_found_by_their_labels():
    rows = DATA.sample(frac=1, random_state=0).index
    found = lsm.lsmeans(sm.OLS(DATA.y[rows], X.loc[rows]).fit(), "a", data=DATA).summary()
    same_numbers(found, lsm.lsmeans(ols("y ~ a + b + x", DATA), "a").summary())


def test_dummies_that_are_also_columns_follow_their_factor_or_can_be_named():
    fit, data = sm.OLS(DATA.y, X).fit(), DATA.join(DUMMIES.drop(columns="x"))
    wanted = lsm.lsmeans(ols("y ~ a + b + x", DATA), "b").summary()
    same_numbers(lsm.lsmeans(fit, "b", data=data).summary(), wanted)
    same_numbers(lsm.lsmeans(fit, "b_b1", data=data).summary(), wanted)
    wanted = lsm.lsmeans(fit, "b", at={"a": "a1"}, data=data).summary()
    same_numbers(lsm.lsmeans(fit, "b", at={"a_a1": 1, "a_a2": 0}, data=data).summary(), wanted)


def test_a_covariate_is_asked_for_in_either_of_its_units():
    data = DATA.assign(x_z=(DATA.x - 2) / 4)
    fit = sm.OLS(data.y, X.assign(x=data.x_z).rename(columns={"x": "x_z"})).fit()
    for name in ("x", "x_z"):
        wanted = lsm.lstrends(ols(f"y ~ a + b + {name}", data), var=name).summary()
        same_numbers(lsm.lstrends(fit, var=name, data=data).summary(), wanted)


def test_a_square_follows_its_covariate():
    data = DATA.assign(x2=DATA.x**2)
    fit = sm.OLS(data.y, X.assign(x2=data.x2)).fit()
    wanted = ols("y ~ a + b + x + I(x**2)", data)
    same_numbers(lsm.lsmeans(fit, "a", data=data).summary(), lsm.lsmeans(wanted, "a").summary())
    found = lsm.lstrends(fit, var="x", data=data).summary()
    same_numbers(found, lsm.lstrends(wanted, var="x").summary())


@pytest.mark.parametrize("kept", ["all columns", "those with rows"])
def test_an_empty_cell_is_not_estimable(kept):
    data = DATA[(DATA.a != "a2") | (DATA.b != "b1")]
    matrix = np.array(patsy.dmatrix("a * b", data))
    if kept != "all columns":
        matrix = pd.get_dummies(data.a + data.b, dtype=float).to_numpy()
    found = lsm.lsmeans(quietly(sm.OLS(data.y, matrix)), "a", data=data).summary()
    same_numbers(found, lsm.lsmeans(ols("y ~ a * b", data), "a").summary())


def test_refusals_name_the_cause():
    with pytest.raises(lsm.LsmjaxError, match="Pass as data="):
        lsm.lsmeans(sm.OLS(DATA.y, X).fit(), "a")
    with pytest.raises(lsm.LsmjaxError, match="do not explain the model's x"):
        lsm.lsmeans(sm.OLS(DATA.y, X).fit(), "a", data=DATA.drop(columns="x"))
    with pytest.raises(lsm.LsmjaxError, match="cannot be found"):
        lsm.lsmeans(sm.OLS(DATA.y, X).fit(), "a", data=DATA[:90])


@pytest.mark.slow
@pytest.mark.parametrize("cls", [lifelines.CoxPHFitter, lifelines.WeibullAFTFitter])
@pytest.mark.parametrize("holds_dummies", [False, True])
def test_lifelines_on_dummy_columns(cls, holds_dummies):
    frame = DATA[["y", "won", "a", "b", "x"]]
    fitted = pd.get_dummies(frame, drop_first=True)
    fit = cls().fit(fitted, "y", "won", robust=not holds_dummies)
    wanted = cls().fit(frame, "y", "won", formula="a + b + x", robust=not holds_dummies)
    data = frame.join(fitted.filter(like="_")) if holds_dummies else frame
    found = lsm.lsmeans(fit, "a", data=data).pairs().summary()
    same_numbers(found, lsm.lsmeans(wanted, "a", data=frame).pairs().summary(), rtol=1e-3)
    if holds_dummies:
        named = lsm.lsmeans(fit, "b_b1", data=data).pairs().predict()
        assert named == pytest.approx(-fit.params_.filter(like="b_b1").iloc[0])
    assert found.estimate[0] == pytest.approx(-fit.params_.filter(like="a_a1").iloc[0])
