"""The same rows under other labels, the data behind them, and weights of the user's own."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.fits import notes, ols, random_frame, same_numbers, table, warp

close = np.testing.assert_allclose
DATA = random_frame(2, 83, a=5, b=2, c=3).assign(g=lambda d: np.where(d.a < "a2", "g0", "g1"))


@functools.cache
def nested():
    return lsm.ref_grid(ols("np.log(y) ~ g + a * b + c + x", DATA))


@functools.cache
def plain():
    return lsm.ref_grid(ols("np.log(y) ~ a * b + c + x", DATA))


@pytest.mark.parametrize("weights", ["equal", "proportional", "cells", "flat"])
def test_a_grouping_is_as_if_the_model_had_it(weights):
    grouped = plain().add_grouping("g", "a", DATA.groupby("a").g.first())
    for specs in ("g | b", "b", "a"):
        found = lsm.lsmeans(grouped, specs, weights=weights).summary(type="response", counts=True)
        expected = lsm.lsmeans(nested(), specs, weights=weights)
        expected = expected.summary(type="response", counts=True)
        same_numbers(found, expected)
        assert list(found) == list(expected)
        assert found.n.tolist() == expected.n.tolist()


def test_a_grids_cells_hold_a_two_valued_covariate_where_the_grid_does():
    grid = lsm.ref_grid(ols("y ~ c + late", DATA.assign(late=1 * (DATA.x > 2.5))))
    assert len(grid.grid) == 3
    found = lsm.lsmeans(grid.split_factor("c", {"k": [1, 2, 3]}), "k").summary()
    expected = lsm.lsmeans(grid, "c").summary()
    same_numbers(found, expected)
    assert found.notes == expected.notes


def test_groups_are_sorted_unless_categorical():
    means = lsm.lsmeans(warp(), "tension * wool").update(null=np.arange(6.0))
    found = means.add_grouping("k", "tension", ["z", "a", "z"]).test()
    assert "".join(found.tension) == "MMLHLH"
    close(found.estimate - found.statistic * found.se, [1, 4, 0, 2, 3, 5], atol=1e-12)
    ordered = means.add_grouping("k", "tension", pd.Categorical(list("zaz"), ["z", "y", "a"]))
    close(lsm.lsmeans(ordered, "k").predict(), [29.027777778, 26.388888889])
    by = lsm.lsmeans(warp(), "wool | tension").add_grouping("k", "tension", list("zaz"))
    assert list(by.pairs().summary())[:3] == ["contrast", "tension", "k"]


def test_splitting_undoes_combining():
    cells = lsm.lsmeans(plain(), "a * b | c")
    joined = cells.combine_factors(["b", "a"])
    assert joined.summary().b_a[:3].tolist() == ["b0:a0", "b1:a0", "b0:a1"]
    assert len(joined.pairs()) == 3 * 45
    levels = {"b": ["b0", "b1"], "a": sorted(set(DATA.a))}
    back = pickle.loads(pickle.dumps(joined.split_factor("b_a", levels)))
    expected = lsm.lsmeans(plain(), "b * a | c")
    pd.testing.assert_frame_equal(back.summary(counts=True), expected.summary(counts=True))
    assert "interaction with a" in notes(lsm.lsmeans(back, "b").summary())
    assert len(cells.combine_factors("b * c", "bc").pairs()) == 30 * 29 / 2
    assert len(lsm.lsmeans(nested(), "a").combine_factors(["a", "g"])) == 5


def test_reshaped_contrasts_keep_their_ratios_and_adjustment():
    pairs = lsm.lsmeans(plain(), "c | b * a", type="response").pairs()
    same_numbers(pairs.combine_factors(["b", "a"]).summary(), pairs.summary())
    turned = pairs.reorder_levels("contrast", ["c1 - c2", "c0 - c2", "c0 - c1"]).summary()
    assert turned.contrast[0] == "c1 / c2"
    same_numbers(turned[:3], pairs.summary()[:3][::-1])
    assert pairs.combine_factors(["contrast", "b"], "k").summary().k[0] == "c0 / c1:b0"


@pytest.mark.parametrize("specs", ["a | b", "b * a", "c | g"])
def test_reordering_is_at_on_results_and_grids(specs):
    for name, order in (("a", ["a3", "a1", "a4", "a0", "a2"]), ("g", ["g1", "g0"])):
        expected = lsm.lsmeans(nested(), specs, at={name: order}).summary()
        found = [lsm.lsmeans(nested().reorder_levels(name, order), specs)]
        if name in expected:
            found.append(lsm.lsmeans(nested(), specs).reorder_levels(name, order))
        for result in found:
            pd.testing.assert_frame_equal(result.summary(), expected, check_categorical=False)


def test_a_reordered_grid_keeps_each_rows_level_in_counterfactuals():
    turned = plain().reorder_levels("c", ["c2", "c0", "c1"])
    found, expected = (lsm.lsmeans(g, "b", weights="counterfactual") for g in (turned, plain()))
    close(found.predict(), expected.predict())


def test_the_declared_control_follows_its_level():
    means = lsm.lsmeans(ols("y ~ C(c, Treatment('c1')) + b", DATA), "c * b")
    turned = means.reorder_levels("c", ["c1", "c2", "c0"]).reorder_levels("c", ["c2", "c0", "c1"])
    assert turned.contrast("dunnett", by="b").summary().contrast[0] == "c2 - c1"
    assert means.combine_factors("c * b").contrast("dunnett").coef().iloc[1].tolist() == [-1] * 5


def test_counts_are_rows_of_the_data():
    sizes = DATA.groupby("c").size().tolist()
    weighted = smf.wls("y ~ c + b + x", DATA, weights=DATA.x).fit()
    cells = lsm.lsmeans(weighted, "c * b * x", at={"x": [1, 2]}, counts=True)
    assert list(cells.summary())[3:8] == ["estimate", "se", "df", "n", "lower"]
    assert lsm.lsmeans(lsm.lsmeans(cells, "c * x"), "c").cld(sort=False).n.tolist() == sizes
    assert lsm.lsmeans(lsm.lsmeans(cells, "x")).summary().n.tolist() == [83]
    narrowed = lsm.lsmeans(cells.regrid("log"), "c", at={"b": "b0"})[::-1]
    assert narrowed.summary().n.tolist() == DATA[DATA.b == "b0"].groupby("c").size().tolist()[::-1]
    repeated = sm.GLM.from_formula("y ~ c", DATA, freq_weights=np.full(83, 2)).fit()
    assert lsm.lsmeans(repeated, "c").summary(counts=True).n.tolist() == [2 * n for n in sizes]
    contrasts = cells.pairs().summary(counts=True)
    assert "n" not in contrasts
    assert "counts=: no effect" in notes(contrasts)


def test_null_in_the_call_stays_with_the_result():
    means, pairs = lsm.lsmeans(warp(), "pairwise ~ wool", null=3)
    close(means.test().statistic, [13.316, 10.572], atol=5e-4)
    close(pairs.test().statistic, 0.933, atol=5e-4)


def test_own_weights_over_a_nested_factor():
    each = lsm.lsmeans(nested(), "a").predict()
    expected = [each[:2] @ [1, 2] / 3, each[2:] @ [3, 0, 5] / 8]
    by_level = {"a4": 5, "a0": 1, "a1": 2, "a2": 3}
    for weights in ([1, 2, 3, 0, 5], by_level, pd.Series(by_level)):
        close(lsm.lsmeans(lsm.lsmeans(nested(), "a"), "g", weights=weights).predict(), expected)
    named = pd.Series(by_level).rename_axis("a")
    close(lsm.lsmeans(nested(), "g", weights=named).predict(), expected)
    close(lsm.lsmeans(nested(), weights=named).predict(), each @ [1, 2, 3, 0, 5] / 11)
    close(lsm.lsmeans(nested(), "g", weights=np.mean).predict(), [each[:2].mean(), each[2:].mean()])
    sizes = DATA.groupby(["c", "a", "b"]).size()
    for options in ({}, {"regrid": "response"}):
        found, cells = (lsm.lsmeans(nested(), "g", weights=w, **options) for w in (sizes, "cells"))
        same_numbers(found.summary(), cells.summary())
    assert lsm.lsmeans(nested(), "g", weights=named[["a0"]]).estimable().tolist() == [True, False]


def test_nests_of_one_size_may_share_their_weights():
    fit = ols("breaks ~ wool + wool:tension", "warpbreaks")
    found = lsm.lsmeans(fit, "wool", weights=[1, 2, 3]).summary()
    same_numbers(found, lsm.lsmeans(warp(), "wool", weights=[1, 2, 3]).summary())


def test_a_matrix_has_weights_for_each_mean():
    found = lsm.lsmeans(warp(), "tension", weights=[[1, 2], [3, 1], [1, 2]]).summary()
    close(found.estimate, [33.66666667, 25.19444444, 20.70370370])
    close(found.se, [2.718135422, 2.883017984, 2.718135422])
    cells = lsm.lsmeans(plain(), "c * b * a")
    picked = lsm.lsmeans(cells, "b | a", weights=[[1, 0, 0], [0, 0, 2]])
    close(picked.predict(), cells.predict().reshape(5, 6)[:, [0, 5]].ravel())


def test_a_series_of_weights_is_matched_by_label():
    pigs = table("pigs")
    fit = ols("conc ~ source * C(percent)", pigs)
    found = lsm.lsmeans(fit, "source", weights=pigs.percent.value_counts())
    close(found.predict(), lsm.lsmeans(fit, "source", weights="proportional").predict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.add_grouping("b", "c", "xyz"), "not in use; got 'b'"),
        (lambda m: m.add_grouping("k", "c", {"c0": 1, "c1": 1}), "one group for each level"),
        (lambda m: m.add_grouping("k", "c", {"u": ["c0", "c1"]}), "Unknown level of 'c' 'u'"),
        (lambda m: m.add_grouping("k", "d", [1]), "Unknown variable 'd'"),
        (lambda m: m.combine_factors("c"), "two or more"),
        (lambda m: m.split_factor("c", {"u": [1, 2]}), "cross to 3"),
        (lambda m: m.split_factor("c", {"b": [1, 2, 3]}), "not in use"),
        (lambda m: m.split_factor("c", [1, 2, 3]), "must be a dict"),
        (lambda m: m.reorder_levels("c", ["c1", "c1", "c0"]), "each level of 'c' once"),
        (lambda m: lsm.lsmeans(m, "c", weights=np.ones((2, 2))), "2 rows, for 3 means"),
        (lambda m: lsm.lsmeans(m, weights={"c0": 1}), "Give a Series"),
        (lambda m: lsm.lsmeans(m, "c", weights={"c0": 1}), "Unknown level of 'b'"),
        (lambda m: lsm.lsmeans(nested(), "g * b * c", weights=[1, 2]), "together average 5 cells"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        call(lsm.lsmeans(plain(), "c * b"))
