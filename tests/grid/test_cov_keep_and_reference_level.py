"""Covariates whose values are kept, and a factor's declared reference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from tests.fits import notes, ols, random_frame, same_numbers
from tests.formulas.samples import ENGINES, HAS_FORMULAIC, using

DATA = random_frame(1, 50, a=3, b=2)
DATA["w"], DATA["k"] = (DATA.x > 2.4) * 1, np.digitize(DATA.z, [1.2, 3]) * 1.5
FIT = ols("y ~ a * w + b + k + x", DATA)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["equal", "proportional", "outer", "cells", "flat"]),
    st.sampled_from(["a", "k", "a | w"]),
    st.sampled_from([{}, {"k": [0, 3]}, {"b": "b1"}]),
    st.sampled_from([{"cov_keep": 3}, {"cov_keep": ["w", "k"]}, {"cov_reduce": False}]),
)
def test_kept_values_are_weighted_as_a_factors_levels(weights, specs, at, keeping):
    # Each line spans its factor's levels only with these powers.
    as_numbers, as_factors = ols("y ~ a * w + b + k + I(k**2)", DATA), "y ~ a * C(w) + b + C(k)"
    found = lsm.lsmeans(as_numbers, specs, weights=weights, at=at, **keeping).summary()
    same_numbers(found, lsm.lsmeans(ols(as_factors, DATA), specs, weights=weights, at=at).summary())


def test_cell_weights_over_every_value_give_the_raw_means():
    means = lsm.lsmeans(FIT, "a", cov_reduce=False, weights="cells").predict()
    np.testing.assert_allclose(means, DATA.groupby("a").y.mean())


def test_a_two_valued_covariate_that_is_shown_keeps_both():
    for model in (FIT, lsm.ref_grid(FIT)):
        wanted = lsm.lsmeans(FIT, "a | w", at={"w": [0, 1]}).summary()
        same_numbers(lsm.lsmeans(model, "a | w").summary(), wanted)
        assert list(lsm.lsmeans(model, "w").pairs().summary().contrast) == ["0 - 1"]
        assert set(lsm.joint_tests(model, by="w").w) == {0, 1}
    assert f"w = {DATA.w.mean():g}" in notes(lsm.lsmeans(FIT, "a").summary())
    assert list(lsm.lsmeans(FIT, "w", at={"w": 0.5}).summary().w) == [0.5]
    assert list(lsm.lsmeans(FIT, "w", cov_reduce={"w": np.mean}).summary().w) == [DATA.w.mean()]


def test_a_covariate_with_more_values_gets_a_hint():
    assert "use at= or cov_keep=" in notes(lsm.lsmeans(FIT, "a | k").summary())
    with pytest.raises(lsm.LsmjaxError, match=r"k is a covariate.*at= or cov_keep="):
        lsm.lsmeans(FIT, "k").pairs()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_keep": "kk"}, "Unknown covariate in cov_keep"),
        ({"cov_keep": 2.5}, "whole number"),
        ({"cov_keep": True}, "whole number"),
        ({"cov_keep": "k", "cov_reduce": {"k": np.median}}, "both name 'k'"),
    ],
)
def test_bad_cov_keep(options, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        lsm.lsmeans(FIT, "a", **options)


def test_a_result_is_too_late_for_cov_keep():
    with pytest.raises(lsm.LsmjaxError, match="already made"):
        lsm.lsmeans(lsm.lsmeans(FIT, "a * b"), "a", cov_keep="k")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "formula", ["y ~ C(a, Treatment('a1')) * b", "y ~ 0 + C(a, Treatment(reference='a1')) + b"]
)
def test_the_control_is_the_declared_reference(engine, formula, tmp_path):
    with using(engine):
        fit = ols(formula, DATA)

    def names(means, family="trt.vs.ctrl", **options):
        return list(means.contrast(family, **options).summary(adjust="none").contrast.unique())

    means, wanted = lsm.lsmeans(fit, "a"), ["a0 - a1", "a2 - a1"]
    lsm.save(means, tmp_path / "means.lsm")
    again = lsm.lsmeans(lsm.lsmeans(fit, "a * b"), "a")
    for each in (means, lsm.lsmeans(fit, "a | b"), again, lsm.load(tmp_path / "means.lsm")):
        assert names(each) == wanted
    assert names(lsm.lsmeans(fit, "a", at={"a": ["a2", "a1"]})) == ["a2 - a1"]
    assert names(lsm.lsmeans(fit, "a * b"))[0] == "a0 b0 - a1 b0"
    assert names(means.update(labels={"a": ["A", "P", "B"]})) == ["A - P", "B - P"]
    assert names(means, ref="a2") == ["a0 - a2", "a1 - a2"]
    assert names(means, "trt.vs.ctrl1") == ["a1 - a0", "a2 - a0"]


@pytest.mark.skipif(not HAS_FORMULAIC, reason="needs statsmodels 0.15")
def test_formulaics_own_spelling_of_a_reference():
    with using("formulaic"):
        fit = ols("y ~ C(a, contr.treatment(base='a2'))", DATA)
    assert lsm.lsmeans(fit, "a").contrast("trt.vs.ctrl").summary().contrast[0] == "a0 - a2"
