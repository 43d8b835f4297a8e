"""The options of contrasts. Figures that are written out come from emmeans 2.0.4."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

import lsmjax as lsm
from tests.fits import notes, ols, same_numbers, table, warp

close = np.testing.assert_allclose


@functools.cache
def means(specs="tension | wool"):
    return lsm.lsmeans(warp(), specs)


@functools.cache
def pigs():
    return lsm.ref_grid(ols("np.log(conc) ~ source + C(percent)", "pigs"))


@functools.cache
def drugs():
    """Two drugs in one route and three in the other."""
    return lsm.lsmeans(ols("resp ~ route + drug", "cows"), "drug | route")


def test_simple_is_the_complement_of_by():
    same_numbers(means().pairs(simple="wool").summary(), means().pairs(by="tension").summary())
    same_numbers(means().pairs(simple="wool * tension").summary(), means().pairs(by=[]).summary())
    each = means().contrast("consec", simple="each", adjust="holm")
    assert list(each) == ["tension", "wool"]
    same_numbers(each["tension"].summary(), means().contrast("consec", adjust="holm").summary())
    assert lsm.concat(each).summary().result.tolist() == ["tension"] * 4 + ["wool"] * 3
    assert list(drugs().pairs(simple="each")) == ["drug"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(
        ["pairwise", "eff", "del.eff", "consec", "helmert", "trt.vs.ctrlk", "mean_chg"]
    ),
    st.sets(st.sampled_from([9, 12, 15, 18]), min_size=2),
)
def test_leaving_levels_out_is_narrowing_the_grid(family, kept):
    whole = lsm.lsmeans(pigs(), "percent | source", type="response", adjust="tukey")
    narrow = lsm.lsmeans(pigs(), "percent | source", at={"percent": sorted(kept)}, type="response")
    expected = narrow.contrast(family, adjust="tukey").summary()
    for chosen in ({"include": kept}, {"exclude": {9, 12, 15, 18} - kept}):
        found = whole.contrast(family, adjust="tukey", **chosen).summary()
        same_numbers(found, expected)
        assert found.contrast.tolist() == expected.contrast.tolist()


def test_labels_to_leave_out_may_span_variables_and_nests():
    cells = means("tension * wool")
    assert len(cells.pairs(exclude="M")) == 6
    assert len(cells.pairs(exclude="M A")) == 10
    assert cells.pairs(include=["L", "H", "B"]).summary().contrast.tolist() == ["L B - H B"]
    assert len(means().pairs(exclude={"wool": "A"})) == 3
    crossed = cells.contrast(interaction="pairwise", exclude="M")
    close(crossed.coef().to_numpy().ravel(), [1, 0, -1, -1, 0, 1])
    levels = drugs().summary().drug
    assert drugs().pairs(exclude=levels[0]).summary().route.nunique() == 1
    close(means().contrast({"c": [1, -1]}, exclude="M").predict(), [20, 85 / 9])
    close(means().contrast({"c": [1, 0, -1]}, exclude="M").predict(), [20, 85 / 9])


def test_polynomials_keep_the_places_of_the_levels_left():
    percent = lsm.lsmeans(pigs(), "percent")
    found = percent.contrast("opoly", exclude=12).summary()
    close(found.estimate, [0.21861637526, -0.01403081447])
    close(found.se, [0.04634674206, 0.04642585079])
    assert "equally spaced" not in notes(found)
    close(percent.contrast("poly", exclude=12).coef().linear, [-5, 0, 1, 4])
    same_numbers(percent.contrast("opoly", exclude=12, scores=[1, 2, 3, 4]).summary(), found)


def test_weighted_effects():
    found = means().contrast("del.eff", weights={"H": 3, "L": 2, "M": 5}).summary()
    close(found.estimate[:3], [20.347222222, -8.555555556, -5.317460317])
    close(found.p_value[:3], [0.0001258513852, 0.0945885583340, 0.2535215133746])
    counted = lsm.lsmeans(pigs(), "percent").contrast("eff", weights="cells")
    close(counted.predict(), [-0.15989757983, 0.01965691797, 0.05750142613, 0.13995167880])
    cells, sizes = lsm.lsmeans(pigs(), "percent | source"), table("pigs").value_counts
    own = sizes(["source", "percent"], sort=False).to_numpy().reshape(3, 4)
    for name, weights in (("cells", own), ("proportional", own.sum(axis=0))):
        effects = cells.contrast("eff", weights=name).predict().reshape(3, 4)
        close((effects * weights).sum(axis=1), 0, atol=1e-12)


def test_weights_by_level_serve_every_nest_and_survive_exclusion():
    sizes = table("cows").drug.value_counts()
    close(*(drugs().contrast("eff", weights=own).predict() for own in (sizes, "cells")))
    found = means().contrast("eff", weights={"L": 1, "M": 9, "H": 3}, exclude="M")
    close(found.coef().iloc[:3, 0], [0.75, 0, -0.75])


def test_summary_statistics_have_no_frequencies():
    with pytest.raises(lsm.LsmjaxError, match="Give a number for each level"):
        lsm.from_estimates([1, 2, 3], np.eye(3))[:].contrast("eff", weights="cells")


def test_scaled_pairs_keep_tukeys_method():
    plain = means().pairs().summary(infer=True)
    for options, factor in (
        ({"method": "pairwise", "scale": -2}, -2),
        ({"method": "tukey", "scale": [1, 2, 3]}, np.tile([1, 2, 3], 2)),
        ({"method": "nrmlz", "family": "pairwise"}, 0.5**0.5),
    ):
        result = means().contrast(**options)
        found = result.summary(infer=True)
        close(found.estimate, plain.estimate * factor)
        close(found.p_value, plain.p_value)
        close(result.coef(), means().pairs().coef() * factor)
        same_numbers(result.joint_test(), means().pairs().joint_test())
    close((means().contrast("nrmlz", family="helmert").coef() ** 2).sum(), 1)


def test_scale_comes_before_offset():
    found = means().contrast("identity", scale=[1, 2, 3], offset=1).summary()
    close(found.estimate[:3], [45.55555556, 49, 74.66666667])
    close(found.se[:3], [3.646761346, 7.293522691, 10.940284037])
    ratios = lsm.lsmeans(pigs(), "source").pairs().regrid()
    percent = ratios.contrast("identity", scale=100, offset=-100)
    close(percent.predict(), 100 * ratios.predict() - 100)


def test_a_users_function_still_gets_the_keywords_that_it_takes():
    def first(levels, scale, weights=1, simple=0):
        return {"first": {levels[0]: scale * weights + simple}}

    close(means().contrast(first, scale=2, weights=3, simple=1).coef().sum(), 7)
    last = means().contrast(lambda levels: {"last": {levels[-1]: 1}}, scale=2, exclude="H")
    close(last.predict(), 2 * means().predict()[[1, 4]])


def test_cross_adjust():
    pairs, fit = means().pairs(), warp()
    holm = [0.0013145489184, 0.0018370969808, 0.993623772208, 0.993623772208, 0.1703517915056]
    close(pairs.test(cross_adjust="holm").p_value[:5], holm, rtol=1e-6)
    both = pairs.test(adjust="sidak", cross_adjust="sidak")
    close(both.p_value, pairs.test(adjust="sidak", by=[]).p_value)
    assert "Cross-group P value adjustment: sidak method for 2 by-groups" in both.notes
    for name in ("bonferroni", "fdr"):
        expected = pairs.test(cross_adjust=name).p_value
        batch = pairs.evaluate(np.tile(fit.params, (2, 1)), fit.cov_params(), cross_adjust=name)
        close(batch.p_value, [expected] * 2)
    single = means("wool | tension").pairs()
    expected = multipletests(single.test().p_value, method="fdr_bh")[1]
    close(single.test(cross_adjust="BH").p_value, expected)


def test_cross_adjust_counts_every_group_that_has_a_test():
    found = drugs().pairs().test(cross_adjust="holm")
    close(found.p_value, np.minimum(2 * drugs().pairs().test().p_value, 1))
    assert "holm needs by-groups of one size" in notes(found)
    holed = lsm.lsmeans(ols("breaks ~ wool * tension", table("warpbreaks")[:45]), "tension | wool")
    expected = [0.0036660364218, 0.0048828124453, 0.9999697586295, 0.9937320556372, np.nan, np.nan]
    close(holed.pairs().test(cross_adjust="sidak").p_value, expected, rtol=1e-6)


@pytest.mark.parametrize("adjust", ["bonferroni", "sidak", "holm", "fdr", "scheffe", "mvt"])
def test_a_row_that_is_zero_by_design_is_not_in_the_family(adjust):
    cells = lsm.lsmeans(ols("breaks ~ wool + tension", "warpbreaks"), "tension * wool")
    real = {"a": [1, -1, 0, 0, 0, 0], "b": [1, 0, -1, 0, 0, 0]}
    found = cells.contrast(real | {"none": [1, -1, 0, -1, 1, 0]}).summary(infer=True, adjust=adjust)
    expected = cells.contrast(real).summary(infer=True, adjust=adjust)
    same_numbers(found[:2], expected)
    assert found.notes == expected.notes


def test_effect_sizes_keep_the_df_of_their_contrasts():
    machines = lsm.lsmeans(ols("strength ~ machine + diameter", "fiber"), "machine")
    found = machines.effect_size(sigma=1.6, sigma_df=4).summary()
    close(found.df, 11)
    close(found.lower, [-2.1298227043, -0.7167489011, -0.3911539748])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simple": "wool", "by": "tension"}, "Give one of the two"),
        ({"simple": "wol"}, "Did you mean 'wool'"),
        ({"exclude": "L", "include": "M"}, "not both"),
        ({"exclude": 2}, "Unknown level of 'tension' 2"),
        ({"include": "L"}, "leaves no by-group two rows"),
        ({"include": []}, "leaves no by-group two rows"),
        ({"method": "trt.vs.ctrl", "ref": "L", "exclude": "L"}, "Unknown level"),
        ({"method": {"c": [1, 1, -2]}, "exclude": "M"}, "needs 2"),
        ({"weights": [1, 2]}, "needs 3"),
        ({"weights": [1, -1, 1]}, "must not be negative"),
        ({"method": "del.eff", "weights": [1, 0, 0]}, "needs one that is positive"),
        ({"weights": "cell"}, "Did you mean 'cells'"),
        ({"method": "pairwise", "weights": [1, 2, 3]}, "for 'eff', 'del.eff'"),
        ({"method": "nrmlz"}, "family="),
        ({"scale": [1, 2]}, "scale must be a number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        means().contrast(**options)
