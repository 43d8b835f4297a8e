import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from tests.estimand.full_grid import full_grid_means
from tests.fits import ols, random_frame, same_numbers

SEEDS = st.integers(0, 10_000)
SCALES = st.sampled_from([1e-6, 1e-3, 1.0, 1e4, 1e9])
WEIGHTS = st.sampled_from(["equal", "proportional", "outer", "cells", "flat", "counterfactual"])
SPECS = st.sampled_from([["a"], ["b"], ["b", "a"], ["c", "a"], ["a", "b", "c"]])
FORMULAS = st.sampled_from(
    ["a * b + c + x", "a * b + a * x + c", "(a + b + c) ** 2", "a * b * c", "a + b + c * np.log(x)"]
)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def messy_frame(seed, scale):
    """Unbalanced, often with empty cells, and with some values missing."""
    rng = np.random.default_rng(seed)
    data = random_frame(seed, 120, a=rng.integers(2, 5), b=3, c=2).drop(columns="z")
    for _ in range(rng.integers(0, 3)):
        cell = data.iloc[rng.integers(len(data))]
        emptied = data[(data.a != cell.a) | (data.b != cell.b)]
        data = emptied if emptied.groupby("b").a.nunique().max() > 1 else data
    data = data.sample(frac=0.8, random_state=seed)
    data["x"] = data.x.mask(rng.random(len(data)) < 0.05) * scale
    data["y"] = data.y.mask(rng.random(len(data)) < 0.05)
    return data


@pytest.mark.slow
@seeded(60)
@given(SEEDS, SCALES, FORMULAS, SPECS, WEIGHTS)
def test_means_equal_those_of_the_full_grid(seed, scale, formula, specs, weights):
    data = messy_frame(seed, scale)
    means = lsm.lsmeans(ols(f"y ~ {formula}", data), specs, weights=weights, nesting=False)
    expected = full_grid_means(f"y ~ {formula}", data, specs, weights)
    np.testing.assert_allclose(means.summary()[["estimate", "se"]], expected, rtol=2e-5)


@pytest.mark.slow
@seeded(12)
@given(SEEDS, SPECS, WEIGHTS)
def test_response_scale_means_equal_those_of_the_full_grid(seed, specs, weights):
    data, formula = messy_frame(seed, 1.0), "np.log(y) ~ a * b + c + x"
    options = {"weights": weights, "regrid": "response", "nesting": False}
    means = lsm.lsmeans(ols(formula, data), specs, **options)
    expected = full_grid_means(formula, data, specs, weights, back=(np.exp, np.exp))
    np.testing.assert_allclose(means.summary()[["estimate", "se"]], expected, rtol=1e-8)


def analyses(fit, weights="equal"):
    means = lsm.lsmeans(fit, "a | b", weights=weights)
    return means.summary(), means.pairs().summary(), lsm.joint_tests(fit)


@pytest.mark.slow
@seeded(10)
@given(SEEDS, st.sampled_from(["Sum", "Helmert", "Poly", "Diff", "Treatment(1)"]), WEIGHTS)
def test_results_do_not_depend_on_coding_or_row_order(seed, coding, weights):
    data = random_frame(seed, 70, a=3, b=2, c=3)
    plain = ols("y ~ a * b + c + a * x", data)
    shuffled = data.sample(frac=1, random_state=seed)
    recoded = ols(f"y ~ C(a, {coding}) * C(b, Sum) + C(c, {coding}) + C(a, {coding}) * x", shuffled)
    for left, right in zip(analyses(recoded, weights), analyses(plain, weights), strict=True):
        same_numbers(left, right)


@pytest.mark.slow
@seeded(10)
@given(SEEDS, SCALES)
def test_results_do_not_depend_on_units(seed, scale):
    data = random_frame(seed, 70, a=3, b=2)
    plain, scaled = (ols("y ~ a * b + a * x", data.assign(x=data.x * s)) for s in (1, scale))
    for left, right in zip(analyses(scaled), analyses(plain), strict=True):
        same_numbers(left, right, rtol=1e-4)
    slopes = [lsm.lstrends(fit, "a", var="x").predict() for fit in (plain, scaled)]
    np.testing.assert_allclose(slopes[1] * scale, slopes[0], rtol=1e-5)


@seeded(10)
@given(SEEDS, st.permutations(["a", "b", "c"]), WEIGHTS)
def test_results_do_not_depend_on_the_order_of_specs(seed, specs, weights):
    fit = ols("y ~ a * b + c * d + x", random_frame(seed, 90, a=3, b=2, c=2, d=3))
    tables = [lsm.lsmeans(fit, s, weights=weights).summary() for s in (specs, ["a", "b", "c"])]
    same_numbers(pd.DataFrame(tables[0]).sort_values(["c", "b", "a"]), tables[1])


@seeded(12)
@given(SEEDS, st.sampled_from(["equal", "proportional", "outer", "cells", "flat"]))
def test_averaging_the_rows_of_the_grid_equals_averaging_term_by_term(seed, weights):
    fit = ols("y ~ a * b + b * c + x", messy_frame(seed, 1.0))
    cells = lsm.lsmeans(fit, ["a", "b", "c"], nesting=False)
    direct = lsm.lsmeans(fit, "b", weights=weights, nesting=False)
    same_numbers(lsm.lsmeans(cells, "b", weights=weights).summary(), direct.summary())
