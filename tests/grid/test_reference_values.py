import numpy as np
import pandas as pd
import pytest

import lsmjax as lsm
from tests.fits import ols, random_frame, same_numbers, table

DATA = random_frame(0, a=3, b=2).assign(w=lambda d: d.z**2 + d.x)
FIT = ols("y ~ a * b + x + z + w", DATA)


def test_cov_reduce_by_covariate():
    grid = lsm.ref_grid(FIT, cov_reduce={"x": lambda x: [x.min(), x.max()], "z": False}).grid
    assert list(grid.x.unique()) == [DATA.x.min(), DATA.x.max()]
    assert list(grid.z.unique()) == sorted(DATA.z)
    assert grid.w.unique() == pytest.approx(DATA.w.mean())


def test_cov_reduce_formulas_apply_in_order_and_yield_to_at():
    formulas = ["z ~ a * np.log(x)", "w ~ z + b"]
    grid = pd.DataFrame(lsm.ref_grid(FIT, at={"x": [1, 2]}, cov_reduce=formulas).grid)
    np.testing.assert_allclose(grid.z, ols(formulas[0], DATA).predict(grid))
    np.testing.assert_allclose(grid.w, ols(formulas[1], DATA).predict(grid))
    means = lsm.lsmeans(FIT, "a", at={"x": [1, 2]}, cov_reduce=formulas)
    np.testing.assert_allclose(
        means.predict(), FIT.predict(grid).groupby(grid.a, observed=True).mean()
    )
    assert set(lsm.ref_grid(FIT, at={"z": 7}, cov_reduce=formulas).grid.z) == {7}


def test_at_keeps_its_order_and_finds_levels_written_as_numbers():
    fit = ols("sales1 ~ day", "oranges")
    assert list(lsm.lsmeans(fit, "day", at={"day": [3, "2"]}).summary().day) == ["3", "2"]


def test_the_grid_prints_and_tabulates():
    grid = lsm.ref_grid(ols("np.sqrt(resp) ~ route + drug", "cows"))
    assert "Nesting: drug in route\nTransformation: sqrt" in str(grid)
    assert list(grid.grid.weight) == [3, 2, 4, 2, 3]


def test_nesting_can_be_declared_or_switched_off():
    cows = ols("resp ~ route + drug", "cows")
    assert not lsm.lsmeans(cows, "route", nesting=False).estimable().any()
    data = DATA.query("not (a == 'a2' and b == 'b1')")
    declared = lsm.lsmeans(ols("y ~ a * b", data), "b", nesting={"a": "b"})
    expected = data.groupby(["b", "a"]).y.mean().groupby("b").mean()
    np.testing.assert_allclose(declared.predict(), expected)


def test_nested_means_average_level_by_level():
    data, fit = table("cows"), ols("resp ~ route + drug", "cows")
    cells = data.groupby(["route", "drug"], observed=True).resp.mean()
    assert lsm.lsmeans(fit).predict() == pytest.approx(
        cells.groupby("route", observed=True).mean().mean()
    )
    assert lsm.lsmeans(fit, weights="flat").predict() == pytest.approx(cells.mean())
    for weights in ("proportional", "outer", "cells"):
        means = lsm.lsmeans(fit, "route", weights=weights).predict()
        np.testing.assert_allclose(means, data.groupby("route", observed=True).resp.mean())
    same_numbers(
        lsm.lsmeans(lsm.lsmeans(fit, "drug"), "route").summary(),
        lsm.lsmeans(fit, "route").summary(),
    )


def test_at_fixes_a_variable_on_every_counterfactual_row():
    means = lsm.lsmeans(FIT, "a", weights="counterfactual", at={"x": 2, "b": "b1"})
    assert means.predict()[2] == pytest.approx(FIT.predict(DATA.assign(a="a2", x=2, b="b1")).mean())


def test_a_grid_takes_further_options():
    later = {"at": {"b": "b1"}, "cov_reduce": np.median, "offset": 2, "vcov": 2 * FIT.cov_params()}
    stepwise = lsm.lsmeans(lsm.ref_grid(FIT, at={"x": 1}), "a", **later)
    at_once = lsm.lsmeans(FIT, "a", **{**later, "at": {"x": 1, "b": "b1"}})
    same_numbers(stepwise.summary(), at_once.summary())
