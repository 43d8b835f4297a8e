import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

from lsmjax.extend import LsmjaxError, design, make_tran
from tests.formulas.samples import adapt, sample

DATA = sample()
HOLES = DATA.assign(y=DATA.y.mask(DATA.index == 3), a=DATA.a.mask(DATA.index == 7))
KEPT = np.delete(np.arange(60), [3, 7])


def test_columns_come_in_the_order_of_r():
    made = design("y ~ x * b + a", DATA)
    assert list(made.matrix) == ["Intercept", "x", "b[T.v]", "a[T.lo]", "a[T.mid]", "x:b[T.v]"]
    np.testing.assert_array_equal(made.matrix["x:b[T.v]"], DATA.x * (DATA.b == "v"))
    np.testing.assert_array_equal(made.response, DATA.y)
    assert adapt(made).uncertainty is None


@pytest.mark.parametrize(
    ("formula", "names"),
    [("~ 1", ["Intercept"]), ("y ~ 1", ["Intercept"]), ("y ~ .", ["Intercept", "x", "z"])],
)
def test_short_formulas(formula, names):
    matrix = design(formula, DATA[["y", "x", "z"]]).matrix
    assert (list(matrix), len(matrix)) == (names, 60)


def test_missing_rows_are_dropped_after_the_state_is_learnt():
    data = HOLES.set_axis(np.arange(60) // 2)
    made = design("y ~ a + center(x)", data)
    np.testing.assert_array_equal(made.used, KEPT)
    np.testing.assert_array_equal(made.matrix.index, KEPT // 2)
    np.testing.assert_allclose(made.matrix["center(x)"], (DATA.x - DATA.x.mean())[KEPT])


def test_rows_where_a_term_is_undefined_are_dropped():
    np.testing.assert_array_equal(design("~ a + np.log(z)", DATA).used, np.flatnonzero(DATA.z > 0))


def test_the_callers_names_are_seen_but_do_not_hide_built_in_ones():
    power, scale = 3, 10.0

    def bend(x):
        return x**power

    made = design("~ bend(x) + I(z * power) + scale(w)", DATA)
    wanted = [bend(DATA.x), DATA.z * power, (DATA.w - DATA.w.mean()) / DATA.w.std()]
    np.testing.assert_allclose(made.matrix.iloc[:, 1:] * scale, np.transpose(wanted) * scale)
    assert list(made.rows.predictors) == ["x", "z", "w"]


@pytest.mark.parametrize(
    "make",
    [
        lambda f: patsy.dmatrices(f, HOLES),
        lambda f: patsy.dmatrices(f, HOLES, return_type="dataframe"),
        lambda f: tuple(m.design_info for m in patsy.dmatrices(f, HOLES)),
        lambda f: formulaic.model_matrix(f, HOLES),
        lambda f: formulaic.model_matrix(f, HOLES, output="numpy"),
        lambda f: formulaic.model_matrix(f, HOLES, output="sparse"),
        lambda f: formulaic.model_matrix(f, HOLES).model_spec,
        lambda f: formulaic.Formula(f),
        lambda f: design(f, HOLES),
    ],
)
def test_an_engines_design_stands_in_for_the_formula(make):
    wanted = design("np.log(y) ~ a + x", HOLES)
    made = design(make("np.log(y) ~ a + x"), HOLES)
    pd.testing.assert_frame_equal(made.matrix, wanted.matrix)
    assert made.tran.name == "log"


@pytest.mark.parametrize(
    "make",
    [
        lambda f: patsy.dmatrices(f, HOLES, return_type="dataframe")[1],
        lambda f: formulaic.model_matrix(f, HOLES).rhs,
    ],
)
def test_a_labelled_matrix_brings_its_own_rows(make):
    np.testing.assert_array_equal(design(make("y ~ a + x"), HOLES).used, KEPT)


def test_a_design_refuses_other_data():
    made = design("~ a + x", DATA)
    assert design(made) is made
    with pytest.raises(LsmjaxError, match="not the data that the design was made from"):
        design(made, DATA.assign(x=DATA.z))


@pytest.mark.parametrize("convert", [lambda d: d.to_dict("list"), lambda d: pl.from_pandas(d)])
def test_dicts_and_polars_frames(convert):
    formula = "y ~ a * t + C(k) + `my x`"
    made = design(formula, convert(HOLES))
    pd.testing.assert_frame_equal(made.matrix, design(formula, HOLES).matrix)
    np.testing.assert_array_equal(made.model(None, offset="w").rows.offset, DATA.w[KEPT])


def test_no_view_of_the_data_is_kept():
    data = {name: DATA[name].to_numpy(copy=True) for name in ("x", "y", "w")}
    made = design("y ~ x", data)
    for column in data.values():
        column[:] = 0
    np.testing.assert_array_equal(made.matrix["x"], DATA.x)
    np.testing.assert_array_equal(made.response, DATA.y)
    np.testing.assert_array_equal(made.model(None, offset="w").rows.offset, DATA.w)


@pytest.mark.parametrize(
    "offset", ["w", DATA.w, DATA.w[::-1], DATA.w.to_numpy(), DATA.w.to_numpy()[KEPT]]
)
def test_an_offset_lines_up_with_the_rows_used(offset):
    model = design("y ~ a", HOLES).model(None, offset=offset)
    np.testing.assert_array_equal(model.rows.offset, DATA.w[KEPT])


@pytest.mark.parametrize(
    ("left", "inverse_at_one"),
    [
        ("np.log(y + shift)", np.e - 5),
        ("boxcox(y)", 2.25),
        ("np.log(y / w)", np.e),
        ("np.sqrt(`my x`)", 1.0),
        ("log10(y)", 10.0),
    ],
)
def test_the_response_transformation(left, inverse_at_one):
    shift, boxcox = 5, make_tran("boxcox", 0.5)  # noqa: F841
    assert design(f"{left} ~ a", DATA).tran.inverse(np.array(1.0)) == pytest.approx(inverse_at_one)


def test_a_transformation_that_the_numbers_contradict_is_read_from_them():
    log = np.log10  # noqa: F841
    assert design("log(y) ~ a", DATA).tran.inverse(np.array(1.0)) == pytest.approx(10)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ a + xx", DATA, "Unknown column 'xx'. Did you mean 'x'"),
        ("y ~ np.log(xx)", DATA, "Unknown column 'xx'"),
        ("y ~ nowhere(x)", DATA, "nowhere"),
        ("y ~ a +* (", DATA, "Cannot apply the formula"),
        ("y ~ a | b", DATA, "several parts"),
        ("y ~ a + (1 | b)", DATA, "formula"),
        ("y ~ a + offset(x)", DATA, "offset="),
        ("y ~ 0", DATA, "no terms"),
        ("y ~ a", None, "needs data"),
        ("y ~ a", DATA.to_numpy(), "must be a pandas or polars"),
        ("y ~ a", DATA[:0], "No row"),
        ("y ~ x", DATA.assign(x=np.inf), "infinite"),
        ("y ~ x", DATA[["y", "x", "x"]], "must be one column"),
        ("y ~ x", {"y": [1, 2, 3], "x": [1, 2]}, "must be one column"),
        (3, DATA, "must be text"),
        (DATA, DATA, "must be text"),
    ],
)
def test_bad_input(formula, data, message):
    with pytest.raises(LsmjaxError, match=message):
        design(formula, data)


@pytest.mark.slow
def test_the_engines_load_only_when_needed():
    code = (
        "import sys, lsmjax.extend as e; assert not {'patsy', 'formulaic'} & set(sys.modules);"
        "e.design('~ x', {'x': [1, 2]}); assert 'patsy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
