"""Untidy columns get a warning that names the cause, and clean ones get none."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lsmjax as lsm
from tests.fits import ols

MEASURED = [f"{value:.2f}" for value in np.linspace(1, 9, 40)]


def means(levels, term="v", specs="v"):
    data = pd.DataFrame({"v": pd.Series(levels).repeat(2).array})
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    return lsm.lsmeans(ols(f"y ~ {term}", data), specs)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["p", "P", "p ", "q"], r"case or spaces: 'P', 'p', 'p '\. They are kept apart"),
        (["Week 2", "Week\xa02", "Week 4"], "case or spaces"),
        (["4,3", "5,1", "6"], r"'v' looks like numbers held as text \('4,3' is not"),
        (["9", "12", "15", "n/a"], r"\('n/a' is not a number\).*pd.to_numeric"),
        ([*MEASURED, "<0.5"], "'<0.5' is not a number"),
        (MEASURED, "such as '9.00'"),
        (pd.Series(np.linspace(1, 9, 12), dtype=object), "numbers held as text"),
    ],
)
def test_an_untidy_column_is_named_and_left_as_it_is(levels, message):
    with pytest.warns(lsm.LsmjaxWarning, match=message):
        assert len(means(levels).summary()) == len(levels)


@pytest.mark.parametrize("family", ["poly", "consec", "mean_chg", "helmert"])
@pytest.mark.parametrize(
    "levels",
    [
        ["Baseline", "Week 2", "Week 4", "Week 12"],
        ["5 mg", "10 mg"],
        ["-2", "-1", "0.5"],
        ["Low", "Medium", "High"],
        ["Jan", "Feb", "Mar"],
    ],
    ids=str,
)
def test_levels_sorted_as_text_are_named_with_their_order(levels, family):
    with pytest.warns(lsm.LsmjaxWarning, match=r"sorted as text.*pd\.Categorical") as caught:
        means(levels).contrast(family)
    assert f"at={{'v': {levels!r}}}" in str(caught[0].message)
    with warnings.catch_warnings(action="error"):
        means(levels).pairs()
        means(pd.Categorical(levels, levels)).contrast(family)


@pytest.mark.parametrize(
    "levels",
    [
        ["AA", "Aa", "aa"],
        ["1", "2", "3+"],
        ["0", "10", "20", "control"],
        ["0", "0.2", "0.4", "0.6"],
        ["T1", "T2", "T3"],
        ["fish", "skim", "soy"],
        ["2023-01", "2023-02", "2023-10"],
        [f"{number:03}" for number in range(30)],
        pd.Categorical(MEASURED),
    ],
    ids=lambda levels: levels[0],
)
def test_a_clean_column_gets_no_warning(levels):
    with warnings.catch_warnings(action="error"):
        assert len(means(levels).contrast("consec").predict()) == len(levels) - 1


def test_whole_numbers_are_flagged_unless_they_repeat_as_subjects_do():
    data = pd.DataFrame({"v": [str(100 + i // 2) for i in range(37)], "y": np.sin(np.arange(37))})
    with warnings.catch_warnings(action="error"):
        lsm.lsmeans(ols("y ~ v", data))
    with pytest.warns(lsm.LsmjaxWarning, match="numbers held as text"):
        lsm.lsmeans(ols("y ~ v", data.assign(v=[str(i % 33) for i in range(37)])))


def test_a_declared_factor_is_not_taken_for_numbers():
    with warnings.catch_warnings(action="error"):
        assert len(means(MEASURED, "C(v)").predict()) == 40
