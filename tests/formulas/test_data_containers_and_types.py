"""The same table, however the data arrive."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.formulas.samples import ENGINES, HAS_FORMULAIC, sample, using

DATA = sample()[["a", "b", "t", "k", "x", "y"]]
DATA["y"] = DATA.y.mask(DATA.index == 11)
LEVELS = ["hi", "lo", "mid"]
CODES = DATA.a.map(LEVELS.index).to_numpy(dtype=int)
DAYS = pd.to_datetime(["2024-01-05", "2024-02-01", "2025-01-01"])


def by_hand():
    """Means of `a` in `y ~ a * b + x`, and their standard errors, from cell indicators."""
    rows = DATA.dropna()
    cells = np.eye(6)[CODES[rows.index] * 2 + (rows.b == "v")]
    matrix = np.column_stack([cells, rows.x - rows.x.mean()])
    coef, rss, *_ = np.linalg.lstsq(matrix, rows.y)
    linfct = np.column_stack([np.kron(np.eye(3), [0.5, 0.5]), np.zeros(3)])
    vcov = linfct @ np.linalg.inv(matrix.T @ matrix) @ linfct.T * rss / (len(rows) - 7)
    return np.column_stack([linfct @ coef, np.sqrt(np.diag(vcov))])


WANTED = by_hand()


def through_design(formula, data):
    made = lsm.design(formula, data)
    matrix = made.matrix.to_numpy()
    coef, rss, *_ = np.linalg.lstsq(matrix, made.response)
    df = len(matrix) - matrix.shape[1]
    return lsm.from_coefs(coef, np.linalg.inv(matrix.T @ matrix) * rss / df, made, df=df)


def through_statsmodels(formula, data):
    try:
        return smf.ols(formula, data).fit()
    except (TypeError, ValueError):
        pytest.skip("statsmodels itself cannot fit these data with this engine")


@pytest.fixture(params=[*ENGINES, "design"])
def fit(request):
    if request.param == "design":
        yield through_design
    else:
        with using(request.param):
            yield through_statsmodels


def check(model, name="a", levels=LEVELS):
    table = lsm.lsmeans(model, [name]).summary()
    assert list(table.iloc[:, 0]) == list(levels)
    np.testing.assert_allclose(table.iloc[:, 1:3].to_numpy(dtype=float), WANTED, rtol=1e-9)


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string[python]",
        "string[pyarrow]",
        "large_string[pyarrow]",
        "category",
        pd.CategoricalDtype(LEVELS, ordered=True),
    ],
    ids=str,
)
def test_strings(fit, dtype):
    check(fit("y ~ C(a) * b + x", DATA.astype({"a": dtype})))


@pytest.mark.parametrize("dtype", ["string[pyarrow]", "large_string[pyarrow]"])
def test_bare_arrow_strings(dtype):
    check(through_design("y ~ a * b + x", DATA.astype({"a": dtype})))


@pytest.mark.parametrize("dtype", ["int8", "uint64", "Int64", "int32[pyarrow]", "float32", object])
def test_numbers_as_levels(fit, dtype):
    data = DATA.assign(a=pd.Series(CODES * 5 + 2).astype(dtype))
    check(fit("y ~ C(a) * b + x", data), levels=[2, 7, 12])


@pytest.mark.parametrize("dtype", [bool, "boolean", "category", object])
def test_bools(fit, dtype):
    check(fit("y ~ a * b + x", DATA.assign(b=(DATA.b == "v").astype(dtype))))


@pytest.mark.parametrize("dtype", ["Float64", "double[pyarrow]"])
def test_nullable_covariates(fit, dtype):
    check(fit("y ~ a * b + x", DATA.astype({"x": dtype})))


@pytest.mark.parametrize("column", ["a", "b", "x"])
def test_missing_values_in_nullable_columns(column):
    data = DATA.assign(a=CODES, b=DATA.b == "v", y=DATA.y.fillna(0)).convert_dtypes()
    data.loc[11, column] = pd.NA
    check(through_design("y ~ C(a) * b + x", data), levels=[0, 1, 2])


@pytest.mark.parametrize(
    "days",
    [
        DAYS,
        pd.CategoricalIndex(DAYS),
        DAYS.to_period("M"),
        [datetime.date(2024, m, 1) for m in (1, 2, 3)],
    ],
    ids=["timestamp", "categorical", "period", "date"],
)
def test_dates(fit, days):
    check(fit("y ~ C(a) * b + x", DATA.assign(a=pd.Index(days)[CODES])), levels=days)


def test_a_level_without_rows_is_dropped():
    data = DATA.astype({"a": pd.CategoricalDtype(["none", *LEVELS])})
    for engine in ENGINES:
        with using(engine), warnings.catch_warnings(action="ignore"):
            model = smf.ols("y ~ a * b + x", data).fit()
        check(model)


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(LEVELS)], ids=str)
def test_polars(dtype):
    data = pl.from_pandas(DATA).with_columns(pl.col("a").cast(dtype))
    check(through_design("y ~ a * b + x", data))
    check(lsm.ref_grid(smf.ols("y ~ a * b + x", DATA).fit(), data=data))
    if HAS_FORMULAIC and dtype is not pl.Categorical:
        check(smf.ols("y ~ a * b + x", data).fit())


def test_a_dict_of_columns(fit):
    check(fit("y ~ a * b + x", {name: DATA[name].to_numpy() for name in DATA}))


@pytest.mark.parametrize(
    "index",
    [
        np.arange(60) // 7,
        np.random.default_rng(0).permutation(60),
        [f"r{i}" for i in range(60)],
        pd.MultiIndex.from_product([range(6), range(10)]),
    ],
    ids=["duplicate", "unsorted", "text", "multi"],
)
def test_any_index(fit, index):
    check(fit("y ~ a * b + x", DATA.set_axis(index)))


@pytest.mark.parametrize("name", ["my dose", "dosis (µg/l)", "a:b", "1st", "class"])
def test_quoted_names(fit, name):
    data = DATA.rename(columns={"a": name, "x": "x.1", "y": "the yield"})
    check(fit(f"Q('the yield') ~ Q({name!r}) * b + Q('x.1')", data), name)


@pytest.mark.parametrize("name", ["année", "处理", "estimate", "df", "contrast", "scale"])
def test_odd_names_and_levels(fit, name):
    levels = ["<é> & 5%", "a, b - c", "низкий"]
    data = DATA.drop(columns="a").assign(**{name: np.array(levels)[CODES]})
    check(fit(f"y ~ {name} * b + x", data), name, levels)
