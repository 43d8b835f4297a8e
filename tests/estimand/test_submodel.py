"""`submodel=` against refits of the smaller model, type II tables and emmeans 2.0.4."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.fits import notes, ols, quietly, random_frame, table

DATA = random_frame(5, 70, a=3, b=2, c=3)
HOLED = DATA[(DATA.a != "a2") | (DATA.b != "b1")]


def assert_as_refit(full, small, formula, specs="a", verb=lsm.lsmeans, **options):
    """The smaller model's estimates, and its SEs but for the ratio of the two sigmas."""
    ours = verb(full, specs, submodel=formula, **options).summary()
    theirs = verb(small, specs, **options).summary()
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-9)
    np.testing.assert_allclose(ours.se, theirs.se * (full.scale / small.scale) ** 0.5, rtol=1e-9)
    assert ours.df.max() == full.df_resid


@pytest.mark.slow
@pytest.mark.parametrize("data", [DATA, HOLED], ids=["complete", "empty cell"])
@pytest.mark.parametrize(
    ("full", "formula", "small"),
    [
        ("a * b * c", "~ a + b", "a + b"),
        ("a * b * c", "(a + b + c)**2", "(a + b + c)**2"),
        ("a * b + c", "y ~ a:b", "a * b"),
        ("0 + b + a + c", "~ a + c", "a + c"),
        ("0 + a:b", "~ a + b", "a + b"),
        ("C(a, Sum) * C(b, Helmert) + x", "~ C(a, Sum) + x", "a + x"),
        ("a * x + b", "~ . - a:x", "a + x + b"),
        ("a * np.log(x) + b", "~ . - a:x", "a + np.log(x) + b"),
        ("a * b + x + I(x**2)", "~ a + x", "a + x + I(x**2)"),
        ("a * b + x + I(x**2)", "~ . - I(x ** 2) - a:b", "a + b + x"),
        ("a * bs(x, df=4) + b", "~ a + x", "a + bs(x, df=4)"),
        ("a * x + b", "~ a:x", "a:x"),
        ("a * x + b", "minimal", "a"),
    ],
)
def test_the_means_are_those_of_a_refit(data, full, formula, small):
    assert_as_refit(ols(f"y ~ {full}", data), ols(f"y ~ {small}", data), formula, nesting=False)


def test_weights_scales_and_trends_follow():
    full, small = (
        smf.wls(f"np.log(y) ~ {right}", DATA, weights=DATA.x).fit()
        for right in ("a * b * x + c", "a * x + b")
    )
    for options in ({"weights": "cells"}, {"regrid": "response"}, {"weights": "counterfactual"}):
        assert_as_refit(full, small, "~ a * x + b", **options)
    assert_as_refit(full, small, "~ a * x + b", verb=lsm.lstrends, var="x")
    alone = smf.wls("np.log(y) ~ a * x", DATA, weights=DATA.x).fit()
    assert_as_refit(full, alone, "minimal", verb=lsm.lstrends, var="x")


def test_a_sandwich_changes_only_the_errors():
    full, small = ols("y ~ a * b", DATA), ols("y ~ a + b", DATA)
    robust = lsm.lsmeans(full, "a", submodel="~ a + b", vcov="HC3")
    np.testing.assert_allclose(robust.predict(), lsm.lsmeans(small, "a").predict())


def test_a_glm_keeps_its_final_weights_as_in_emmeans():
    pain = table("neuralgia").assign(y=lambda d: (d.Pain == "Yes") * 1)
    fit = smf.glm("y ~ Treatment * Sex + Age", pain, family=sm.families.Binomial()).fit(tol=1e-12)
    found = lsm.lsmeans(fit, "Treatment", submodel="~ Treatment + Age").summary()
    np.testing.assert_allclose(found.estimate, [-1.0270933389, -1.4725534516, 1.2510401888])
    np.testing.assert_allclose(found.se, [0.62380680944, 0.72400117926, 0.65880802563])


def test_a_model_without_an_intercept_keeps_none():
    data = DATA.assign(time=np.exp(-DATA.y / 2))
    fit = quietly(smf.phreg("time ~ a * b", data))
    kept, vcov = np.array([":" not in name for name in fit.model.exog_names]), fit.cov_params()
    # The estimate given that the other coefficients are zero, in the normal approximation.
    shares = np.linalg.solve(vcov[~kept][:, ~kept], fit.params[~kept])
    expected = fit.params[kept] - vcov[kept][:, ~kept] @ shares
    effects = lsm.lsmeans(fit, "a", submodel="~ a + b").contrast("trt.vs.ctrl")
    np.testing.assert_allclose(effects.predict(), expected[:2])


def test_type2_gives_the_type_ii_table():
    fit = ols("y ~ a * b * c + a * x", DATA)
    found = lsm.joint_tests(lsm.ref_grid(fit, submodel="type2")).set_index("term")
    expected = sm.stats.anova_lm(fit, typ=2).loc[found.index.astype(str)]
    assert len(found) == 9
    np.testing.assert_allclose(found[["df1", "statistic"]], expected[["df", "F"]], rtol=1e-8)


def test_type2_with_empty_cells_as_in_emmeans():
    grid = lsm.ref_grid(ols("gain ~ (age + group + race)**2", "nutrition"), submodel="type2")
    found = lsm.joint_tests(grid)
    assert found.df1.tolist() == [3, 1, 2, 3, 3, 2]
    expected = [0.961, 23.044, 0.196, 1.069, 1.019, 1.991]
    np.testing.assert_allclose(found.statistic, expected, atol=5e-4)
    np.testing.assert_allclose(lsm.lsmeans(grid, "group").pairs().predict(), 5.608377846)


def test_type2_takes_a_nested_factor_to_contain_its_parent():
    data = DATA.assign(cell=DATA.a + DATA.b)
    found = lsm.joint_tests(lsm.ref_grid(ols("y ~ a + cell + c", data), submodel="type2"))
    full, with_a, without = (ols(f"y ~ {right}", data) for right in ("cell + c", "a + c", "c"))
    assert found.statistic[0] == pytest.approx((without.ssr - with_a.ssr) / 2 / full.scale)


@pytest.mark.parametrize("data", ["warpbreaks", DATA], ids=["balanced", "unbalanced"])
def test_what_the_submodel_lacks_is_exactly_zero(data):
    if isinstance(data, str):
        data = table(data).set_axis(["y", "b", "a"], axis=1).assign(c=list("uvw") * 18)
    grid = lsm.ref_grid(ols("y ~ a * b * c", data), submodel="~ a + b")
    cells = lsm.lsmeans(grid, "a * b")
    assert not cells.contrast(interaction="pairwise").summary().se.any()
    assert not lsm.lsmeans(grid, "c").pairs().summary().se.any()
    assert cells.contrast("eff").joint_test().df1.tolist() == [3]
    assert lsm.joint_tests(grid).term.tolist() == ["a", "b"]


def test_draws_batches_and_pickles_take_the_full_models_coefficients():
    fit = ols("y ~ a * b", HOLED)
    means = pickle.loads(pickle.dumps(lsm.lsmeans(fit, "a", submodel="minimal")))
    raw = HOLED.groupby("a").y.mean()
    np.testing.assert_allclose(means.evaluate(2 * fit.params, fit.cov_params()).estimate, 2 * raw)
    draws = pd.DataFrame([fit.params, 3 * fit.params])
    posterior = lsm.lsmeans(lsm.from_draws(draws, "~ a * b", HOLED), "a", submodel="minimal")
    np.testing.assert_allclose(posterior.predict(), 2 * raw)


def test_the_notes_describe_the_submodel():
    text = notes(lsm.lsmeans(ols("y ~ a * b + x", DATA), "a", submodel="minimal").summary())
    assert "Submodel: ~ a;" in text
    assert "averaged" not in text
    assert "x =" not in text


@pytest.mark.parametrize(
    ("submodel", "message"),
    [
        ("~ a * c", "no term a:c"),
        ("~ a + z", "Unknown term in submodel 'z'"),
        ("min", "Did you mean 'minimal'"),
        ("~ a +", "Cannot read"),
        ("~ a * (b", "Cannot read"),
        ("~ 0", "has no term"),
        (["a"], "must be a formula"),
    ],
)
def test_bad_submodels_are_named(submodel, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        lsm.ref_grid(ols("y ~ a * b + c", DATA), submodel=submodel)
