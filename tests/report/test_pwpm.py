"""`pwpm`, against the tables of the means and of their pairs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lsmjax as lsm
from tests.fits import notes, ols, warp

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")


@pytest.fixture(scope="module")
def means():
    return lsm.lsmeans(ols("np.log(conc) ~ source + C(percent)", "pigs"), "source")


def cells(table):
    return [line.split() for line in str(table).split("\n\n")[0].splitlines()]


def test_it_prints_what_emmeans_does(means):
    table = means.pwpm(type="response")
    assert cells(table) == [
        ["source", "fish", "soy", "skim"],
        ["fish", "[29.8]", "<.0001", "<.0001"],
        ["soy", "0.761", "[39.1]", "0.0570"],
        ["skim", "0.669", "0.879", "[44.6]"],
    ]
    assert "ratio, column / row" in notes(table) and "tukey" in notes(table)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"adjust": "holm", "side": ">", "null": 2}, {"delta": 9, "df": 5}]
)
def test_each_by_group_holds_its_means_and_pairs(reverse, options):
    means = lsm.lsmeans(warp(), "tension | wool")
    blocks = means.pwpm(reverse=reverse, **options)[["L", "M", "H"]].to_numpy().reshape(2, 3, 3)
    pairs, (earlier, later) = means.pairs(reverse).test(**options), np.triu_indices(3, 1)
    assert_allclose(blocks.diagonal(axis1=1, axis2=2).ravel(), means.predict())
    assert_allclose(blocks[:, earlier, later].ravel(), pairs.p_value)
    assert_allclose(blocks[:, later, earlier].ravel(), pairs.estimate)


def test_by_groups_in_another_order_or_with_other_levels():
    means = lsm.lsmeans(warp(), "tension | wool")
    pd.testing.assert_frame_equal(means[[0, 1, 2, 5, 3, 4]].pwpm(), means.pwpm())
    table = means[[0, 1, 4, 5]].pwpm()
    assert table[["L", "M", "H"]].isna().to_numpy().tolist() == [[0, 0, 1]] * 2 + [[1, 0, 0]] * 2
    assert "non-estimable" not in str(table) and "NaN" not in str(table)


def test_a_row_that_is_not_estimable_has_no_comparisons():
    data = lsm.datasets.load("warpbreaks").iloc[:45]
    table = lsm.lsmeans(ols("breaks ~ wool * tension", data), "tension | wool").pwpm()
    assert cells(table[3:])[-1] == ["H", "non-estimable"]
    assert "family of 2 to 3" in notes(table)


def test_a_posterior_has_probabilities():
    draws = np.random.default_rng(0).normal(size=(400, 2))
    posterior = lsm.from_draws(draws, "~ 0 + wool", lsm.datasets.load("warpbreaks"))
    means, gap = lsm.lsmeans(posterior, "wool"), draws[:, 0] - draws[:, 1]
    middle = np.median(draws, axis=0)
    assert_allclose(
        means.pwpm()[["A", "B"]], [[middle[0], (gap > 0).mean()], [np.median(gap), middle[1]]]
    )
    assert means.pwpm(delta=1).B[0] == pytest.approx((abs(gap) < 1).mean())


def test_cells_keep_their_meaning_when_rows_and_columns_move(means):
    table = means.pwpm(type="response")
    moved = table.iloc[[2, 1]][["source", "skim", "soy"]].rename(columns={"soy": "Soya"})
    assert cells(moved)[1:] == [["skim", "[44.56]", "0.879"], ["soy", "0.0570", "[39.14]"]]
    assert cells(table.set_index("source")) == cells(table)
    assert "[" not in str(table.assign(source=list("xyz"))).split("\n\n")[0]


def test_it_exports_and_is_stored(tmp_path):
    levels = ["estimate", "g", "<b>&"]
    table = lsm.from_estimates([-1000.1, -1000.3, -1000.2], np.eye(3), levels={"g": levels}).pwpm()
    assert list(table) == ["g_", *levels] and "[-1000.100]" in str(table)
    assert r"{[}$-1000.3${]} & 0.9972" in table.to_latex(digits=1)
    assert "&lt;b&gt;&amp;" in table.to_html() and r"\[-1000.100\]" in table.to_markdown()
    lsm.save(table, tmp_path / "matrix.lsm")
    for copy in (lsm.load(tmp_path / "matrix.lsm"), pickle.loads(pickle.dumps(table))):
        assert str(copy) == str(table)


def test_a_covariate_at_one_value_is_no_part_of_the_headers():
    grid = lsm.ref_grid(ols("strength ~ machine + diameter", "fiber"))
    assert list(grid.pwpm()) == ["machine", *grid.summary().machine]


def test_rows_must_differ(means):
    with pytest.raises(lsm.LsmjaxError, match="same labels"):
        means[[0, 0, 1]].pwpm()
    with pytest.raises(lsm.LsmjaxError, match="nothing to contrast"):
        means.pwpm(by="source")


def test_parts_can_be_exchanged_and_left_out(means):
    def numbers(**options):
        return means.pwpm(type="response", **options).iloc[:, 1:].to_numpy()

    whole, below = numbers(), np.tri(3, k=-1, dtype=bool)
    assert_allclose(numbers(flip=True), whole.T)
    for part, place in {"means": np.eye(3), "diffs": below, "pvals": below.T}.items():
        assert_allclose(numbers(**{part: False}), np.where(place, np.nan, whole))
    table = means.pwpm(type="response", flip=True, means=False)
    assert cells(table)[1:3] == [["fish", "0.761", "0.669"], ["soy", "<.0001", "0.879"]]
    assert "Upper triangle: ratio, row / column" in notes(table)
    assert "p-value of row - column" in notes(means.pwpm(diffs=False))
    assert "adjust=: no effect" in notes(means.pwpm(pvals=False, adjust="holm"))


def test_a_normal_approximation_behind_the_tests_is_noted():
    means = lsm.lsmeans(lsm.simulate(warp(), 50), "tension")
    assert "Normal approximation" in notes(means.pwpm(adjust="tukey"))
    assert "Normal approximation" not in notes(means.pwpm())
