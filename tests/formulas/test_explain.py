import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsmjax.extend import Factor, Input, LsmjaxError, complete_rows, explain


def table(count, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "name": [f"s{i}" for i in range(count)],
            "a": random.permutation(np.resize(list("pqr"), count)),
            "b": random.permutation(np.resize(list("uv"), count)),
            "x": random.uniform(1, 9, count),
            "w": random.gamma(9, 4, count),
            "y": random.normal(5, 1, count),
        }
    )


DATA = table(90)


def on_grid(explanation, grid):
    """The arrays on some new rows."""
    columns = {
        name: np.array([p.levels.index(v) for v in grid[name]], np.int32)
        if isinstance(p, Factor)
        else grid[name].to_numpy(float)
        for name, p in explanation.rows.predictors.items()
    }
    assert not explanation.unknown(columns).any()
    return np.hstack(explanation.arrays(columns))


def explained(values, data=DATA, **options):
    observed = Input("obs", data.y.to_numpy())
    return explain([Input("v", np.asarray(values), **options)], data, observed)


CURVES = [
    lambda x: x,
    np.log,
    np.sqrt,
    np.square,
    np.log1p,
    lambda x: 1 / x,
    lambda x: (x**0.3 - 1) / 0.3,
    lambda x: np.log(x + 2.5),
    lambda x: (x - 4) ** 2,
    lambda x: (x - 4) ** 3 - x,
    lambda x: np.exp(-x / 20),
]
numbers = st.floats(0.05, 20) | st.floats(-20, -0.05)
curves = st.builds(
    lambda name, f, shift, scale: lambda rows: scale * (f(rows[name].to_numpy()) + shift),
    st.sampled_from("xw"),
    st.sampled_from(CURVES),
    numbers | st.just(0.0),
    numbers,
)
codings = st.builds(
    lambda values: lambda rows: rows.a.map(dict(zip("pqr", values, strict=True))).to_numpy(float),
    st.permutations([0, 1, 2]) | st.permutations([0, 0, 1]) | st.permutations([-1, 0.5, 7]),
)
cells = st.builds(
    lambda order: lambda rows: np.take(order, 2 * rows.a.map("pqr".index) + (rows.b == "v")),
    st.permutations(range(6)),
)


@pytest.mark.slow
@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(
    curves | codings | cells, codings, st.booleans(), st.sampled_from([40, 500]), st.integers(0, 9)
)
def test_a_generated_recipe_is_recovered_on_new_rows(first, second, single, count, seed):
    def matrix(rows):
        return np.column_stack([first(rows), second(rows), first(rows) * second(rows)])

    data, grid = (
        table(count, seed),
        table(12, 99).assign(x=np.linspace(2, 8, 12), w=np.linspace(25, 45, 12)),
    )
    found = explained(matrix(data).astype(np.float32 if single else float), data)
    tolerance = (1e-4 if single else 1e-8) * np.abs(matrix(data)).max()
    np.testing.assert_allclose(on_grid(found, grid), matrix(grid), rtol=0, atol=tolerance)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(curves | codings, st.integers(0, 499))
def test_one_wrong_row_spoils_a_match(recipe, row):
    data = table(500)
    values = recipe(data)
    values[row] += 1e-3 * np.abs(values).max()
    with pytest.raises(LsmjaxError, match="do not explain the model's v"):
        explained(values, data)


@pytest.mark.parametrize(
    ("values", "line"),
    [
        ((DATA.x - 3) / 2, "v = (x - 3) / 2"),
        (np.log(DATA.w), "v = log(w)"),
        (DATA.x * DATA.w, "v = x * w"),
        (DATA.x / DATA.w, "v = x * (1 / w)"),
        (DATA.w / DATA.x**2, "v = w * (1 / x^2)"),
        (DATA.a == "q", "v = [a is q]"),
        (DATA.a.map({"p": 2, "q": 0, "r": 1}), "v = a as {p: 2, q: 0, r: 1}"),
        (np.cos(2 * np.pi * DATA.w / 12), "v = cos(2 pi w / 12)"),
    ],
)
def test_what_was_found_is_said(values, line):
    assert explained(values).origins.lines == (line,)


def test_recipes_differentiate():
    found = explained(np.maximum(DATA.x - 4, 0) * 3)
    slopes = jax.grad(lambda x: found.arrays({"x": x})[0].sum())(np.array([2.0, 6.0]))
    np.testing.assert_allclose(slopes, [0, 3], atol=1e-5)


def test_a_stray_value_at_one_end_is_no_hinge():
    with pytest.raises(LsmjaxError, match="do not explain"):
        explained(DATA.x + 0.01 * (DATA.x == DATA.x.max()))


def test_steps_and_months_are_factors():
    thirds = explained(pd.qcut(DATA.x, 3).cat.codes, as_labels=True).rows.predictors["x"]
    assert np.bincount(thirds.values).tolist() == [30, 30, 30]
    data = DATA.assign(sown=pd.Timestamp("2020-03-01") + pd.to_timedelta(DATA.id, "D"))
    months = explained(data.sown.dt.month - 3, data, as_labels=True).rows.predictors
    assert months["sown_month"].levels == (3, 4, 5)


def test_the_cells_of_three_factors_can_be_an_index():
    data = DATA.assign(c=DATA.id % 2 == 0)
    found = explained(data.groupby(["a", "b", "c"]).ngroup(), data, as_labels=True)
    assert list(found.rows.predictors) == ["a", "b", "c"]


def test_a_group_mean_is_taken_out():
    means = DATA.groupby("a").x.mean()
    grid = pd.DataFrame({"a": list("rp"), "x": [2.0, 7.0]})
    found = explained(DATA.x - DATA.a.map(means))
    np.testing.assert_allclose(on_grid(found, grid)[:, 0], grid.x - grid.a.map(means))


RANDOM = np.random.default_rng(5)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (RANDOM.normal(size=90), {}, "came from elsewhere"),
        (RANDOM.integers(0, 3, 90), {"as_labels": True}, "came from elsewhere"),
        (RANDOM.permutation(90), {"as_labels": True}, "identifier"),
        (np.arange(90), {"as_labels": True}, "identifier"),
        (np.arange(90) // 30, {"as_labels": True}, "came from elsewhere"),
        (2 * DATA.y - 1, {}, "the response cannot be a predictor"),
        (DATA.y > 5, {}, "do not explain"),
        (DATA.x.shift(1).fillna(0), {}, "'x' from other rows, a lag"),
        (np.sort(DATA.x), {}, "in another order"),
        (np.ones(90), {"name": "x"}, "1 in every row, while the column 'x' varies"),
    ],
)
def test_an_array_that_the_columns_did_not_make_is_refused(values, options, message):
    with pytest.raises(LsmjaxError, match=message):
        explained(values, **options)


def test_a_factor_with_nearly_a_level_for_each_row_explains_nothing():
    data = DATA.assign(pen=np.minimum(DATA.id, 85).astype(str))
    with pytest.raises(LsmjaxError, match="do not explain"):
        explained(RANDOM.normal(size=86)[np.minimum(DATA.id, 85)], data)


def test_coincidences_in_twelve_rows_are_rare():
    """An array from outside can only be taken for a column that it equals in every row."""
    random, taken = np.random.default_rng(1), 0
    for seed in range(60):
        data = table(12, seed).assign(pair=random.permutation(np.arange(12) // 2))
        values = random.permutation(np.arange(12) % (2 + seed % 2))
        try:
            found = explained(values, data, as_labels=bool(seed % 3))
        except LsmjaxError:
            continue
        (predictor,) = found.rows.predictors.values()
        taken += len(set(zip(values, predictor.values, strict=True))) > len(set(values))
    assert taken == 0


def test_twelve_rows_are_enough_for_codes_and_a_scaled_covariate():
    data = table(12)
    codes = Input("g", pd.factorize(data.a)[0], as_labels=True)
    found = explain([codes, Input("z", (data.x.to_numpy() - 5) / 3)], data)
    assert list(found.rows.predictors) == ["a", "x"]


def test_two_recipes_that_agree_on_the_data_alone_are_both_named():
    data = DATA.assign(site=np.where(DATA.a == "p", "north", RANDOM.choice(["east", "west"], 90)))
    with pytest.raises(LsmjaxError, match=r"both as \[a is p\] and as \[site is north\]"):
        explained(DATA.a == "p", data)


def test_a_step_is_not_known_inside_its_gap():
    data = DATA.assign(x=np.where(DATA.x > 5, DATA.x + 2, DATA.x))
    found = explain([Input("v", data.x.to_numpy() > 6), Input("x", data.x.to_numpy())], data)
    with pytest.raises(LsmjaxError, match="the two differ at 6"):
        found.unknown({"x": np.array([6.0])})


def test_two_points_do_not_choose_a_curve():
    data = DATA.assign(x=np.where(DATA.x > 5, 10.0, 40.0))
    assert isinstance(explained(np.log(data.x) - 3, data).rows.predictors["x"], Factor)


def test_rows_in_another_order_are_refused_although_the_codes_fit():
    data = DATA.sort_values("a")
    inputs = [Input("g", np.arange(90) // 30, as_labels=True)]
    observed = Input("obs", np.log(data.y.to_numpy()))
    with pytest.raises(LsmjaxError, match="those of 'y' in another order"):
        explain(inputs, data[::-1], observed)
    within = data.sort_values(["a", "x"])
    assert list(explain(inputs, within, observed).rows.predictors) == ["a"]


def test_the_rows_that_dropna_left_are_found():
    data = DATA.assign(
        x=DATA.x.mask(DATA.id < 5), w=DATA.w.mask(DATA.id > 82), y=DATA.y.mask(DATA.id == 9)
    )
    (rows,) = complete_rows(data, 84)
    assert rows.tolist() == data.dropna(subset=["x", "y"]).id.tolist()
    assert not list(complete_rows(data, 88))
