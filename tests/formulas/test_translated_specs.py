"""Translated specs, against what each engine itself builds on new rows."""

import pickle

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsmjax.extend import Basis, Covariate, Factor, LsmjaxError, float64, read_spec
from tests.formulas.samples import sample

DATA = sample()
SHIFT = 2.5
KNOTS = (2.0, 4.0)
OUTSIDE = np.arange(60.0)
MEANS = DATA.x.groupby(DATA.a, observed=True).mean().to_dict()
both = pytest.mark.parametrize("engine", ["patsy", "formulaic"])


def square(x):
    return x**2


def build(engine, formula, data=DATA):
    if engine == "patsy":
        matrix = patsy.dmatrix(formula, data)
        return matrix.design_info, np.asarray(matrix)
    matrix = formulaic.model_matrix(formula, data, context=globals())
    return matrix.model_spec, np.asarray(matrix, dtype=float)


def translate(engine, formula, data=DATA):
    spec, matrix = build(engine, formula, data)
    return spec, read_spec(spec, data, matrix=matrix)


def new_rows(made):
    """Rows that the data lack, as our columns and as a frame."""
    rng = np.random.default_rng(1)
    columns, frame = {}, pd.DataFrame(index=range(9))
    for name, predictor in made.rows.predictors.items():
        if isinstance(predictor, Factor):
            columns[name] = rng.choice(predictor.observed, 9)
            frame[name] = [predictor.levels[code] for code in columns[name]]
        else:
            low, high = predictor.values.min(), predictor.values.max()
            frame[name] = columns[name] = np.array([low, high, *rng.uniform(low, high, 7)])
    return columns, frame


def check_on_new_rows(engine, formula, traced):
    spec, made = translate(engine, formula)
    columns, frame = new_rows(made)
    if engine == "patsy":
        (wanted,) = patsy.build_design_matrices([spec], frame)
    else:
        wanted = spec.get_model_matrix(frame, context=globals())
    wanted = np.asarray(wanted, dtype=float)
    np.testing.assert_allclose(made.terms.matrix(columns, 9), wanted, atol=1e-12)
    if traced:
        numeric = {name: v for name, v in columns.items() if v.dtype.kind == "f"}
        with float64():
            found = jax.jit(lambda values: made.terms.matrix(columns | values, 9))(numeric)
        np.testing.assert_allclose(found, wanted, atol=1e-12)


@both
@pytest.mark.parametrize(
    "formula",
    [
        "x + a * b",
        "0 + a:b + a:x:z",
        "a / b + t * x",
        "C(k, Sum) * C(a, Helmert) + C(b, Treatment('v'))",
        "C(k, Poly) + C(a, Diff) + k:x",
        "C(a, levels=['mid', 'lo', 'hi']) + a:x",
        "cr(x, df=3):b + square(z)",
        "x.clip(2, 5) + I(x * (a == 'lo')) + I(k**2) + C(k):z",
        "C(pd.cut(x, [0, 3, 9])) + z",
        "C(a == 'lo') + center(square(x))",
    ],
)
def test_new_rows_match_the_engine(engine, formula):
    check_on_new_rows(engine, formula, traced=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "formula"),
    [
        *(
            (engine, formula)
            for engine in ("patsy", "formulaic")
            for formula in (
                "a * np.log(x + SHIFT) + I(x * z) + np.sqrt(Q('my x')) + I(t * z)",
                "center(x) + scale(z) + standardize(w, ddof=1) + I(center(np.log(x)) ** 2)",
                "bs(x, df=5) * b + bs(z, degree=1, df=2) + bs(w, df=4, include_intercept=True)",
                "bs(x, knots=KNOTS, degree=2) + C(x > 3):z + I(w > 1) + C(k) + I(k * w)",
            )
        ),
        ("formulaic", "poly(x, 3) + poly(z, 2, raw=True) + center(`my x`) + {w**2} + log(w)"),
        ("formulaic", "`my x`:a + bs(x, df=4, lower_bound=2, extrapolation='clip')"),
        ("formulaic", "bs(x, df=4, lower_bound=2, upper_bound=5, extrapolation='extend')"),
    ],
)
def test_traced_rows_match_the_engine(engine, formula):
    check_on_new_rows(engine, formula, traced=True)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["patsy", "formulaic"]),
    st.sampled_from(["0", "1"]),
    st.lists(
        st.lists(
            st.sampled_from(["a", "b", "C(k, Sum)", "t", "z", "np.log(w)", "bs(x, df=3)"]),
            min_size=1,
            max_size=3,
            unique=True,
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_random_formulas_match_the_engine(engine, intercept, terms):
    check_on_new_rows(engine, " + ".join([intercept, *map(":".join, terms)]), traced=False)


@both
def test_predictors_follow_the_text(engine):
    _, made = translate(engine, "np.log(x + SHIFT) + z:b + C(k) + t + C(w > 1) + Q('my x')")
    kinds = {name: type(predictor) for name, predictor in made.rows.predictors.items()}
    assert list(kinds) == ["x", "z", "b", "k", "t", "w", "my x"]
    assert [name for name in kinds if kinds[name] is Covariate] == ["x", "z", "w", "my x"]
    assert made.rows.predictors["k"].levels == (9, 12, 15)
    assert made.rows.predictors["t"].levels == (False, True)


@both
@pytest.mark.parametrize("term", ["C(k.astype(str))", "C(k.map({9: 'c', 12: 'b', 15: 'a'}))"])
def test_a_relabelled_number_is_a_factor(engine, term):
    _, made = translate(engine, f"{term} + C(x.astype(int))")
    assert made.rows.predictors["k"].levels == (9, 12, 15)
    assert isinstance(made.rows.predictors["x"], Covariate)


@both
@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "I(x.shift(1).fillna(0))",
        "np.cumsum(x)",
        "I(x * OUTSIDE)",
        "OUTSIDE",
    ],
)
def test_a_term_that_nothing_explains_is_refused(engine, term):
    with pytest.raises(LsmjaxError, match=r"cannot be rebuilt on new rows.*Compute it as a column"):
        translate(engine, f"a + {term}")


@both
@pytest.mark.parametrize(
    ("term", "frozen"),
    [
        ("I(x - np.min(x))", f"I(x - {DATA.x.min()})"),
        ("x.clip(upper=x.quantile(0.8))", f"x.clip(upper={DATA.x.quantile(0.8)})"),
        ("I(x - x.groupby(a).transform('mean'))", "I(x - a.map(MEANS).astype(float))"),
        ("I((x - x.mean()) * (z - z.mean()))", f"I((x - {DATA.x.mean()}) * (z - {DATA.z.mean()}))"),
        ("I(x * DATA.z)", "I(x * z)"),
    ],
)
def test_a_summary_keeps_its_fitted_value_on_new_rows(engine, term, frozen):
    (_, made), (_, wanted) = (translate(engine, f"a + {text}") for text in (term, frozen))
    columns, _ = new_rows(wanted)
    np.testing.assert_allclose(
        made.terms.matrix(columns, 9), wanted.terms.matrix(columns, 9), atol=1e-9
    )


@both
@pytest.mark.parametrize(
    ("column", "value"), [("x", 3.0), ("a", "hi"), ("a", "new"), ("z", 1e-7), ("w", -1.0)]
)
def test_one_edited_value_is_noticed(engine, column, value):
    data = DATA.assign(x=DATA.x * 1e9, z=DATA.z * 1e-6)
    spec, matrix = build(engine, "a * x + z + np.log(w)", data)
    data.loc[30, column] = value
    with pytest.raises(LsmjaxError, match="changed after the fit"):
        read_spec(spec, data, matrix=matrix)


def test_formulaic_needs_the_functions_that_it_forgot():
    matrix = formulaic.model_matrix("curve(x)", DATA, context={"curve": square})
    with pytest.raises(LsmjaxError, match="visible where you call"):
        read_spec(matrix.model_spec, DATA)
    assert read_spec(matrix.model_spec, DATA, matrix=matrix).origins.lines == ("curve(x) = x^2",)
    curve = np.sqrt
    with pytest.raises(LsmjaxError, match="changed after the fit"):
        read_spec(matrix.model_spec, DATA, matrix=matrix)
    curve = square
    made = read_spec(matrix.model_spec, DATA, matrix=matrix)
    np.testing.assert_allclose(made.matrix["curve(x)"], curve(DATA.x))


def test_a_shadowed_function_is_the_users_own():
    def log(x):
        return np.where(x < 100, np.log(x), 0.0)

    matrix = patsy.dmatrix("log(x)", DATA)
    made = read_spec(matrix.design_info, DATA, matrix=matrix)
    assert made.terms.matrix({"x": np.array([200.0])}, 1).tolist() == [[1, 0]]


def basis_of(engine, term):
    _, made = translate(engine, term)
    (basis,) = made.terms.terms[1].parts
    assert isinstance(basis, Basis)
    return basis


@both
def test_a_spline_has_no_value_outside_its_knots(engine):
    basis = basis_of(engine, "bs(x, df=4)")
    with pytest.raises(LsmjaxError, match="not defined at x = 7"):
        basis.values({"x": np.array([3.0, 7.0])})
    traced = np.asarray(jax.jit(basis.values)({"x": jnp.array([3.0, 7.0])}))
    assert np.isnan(traced).tolist() == [[False] * 4, [True] * 4]


@both
def test_slopes_agree_with_and_without_tracing(engine):
    x = {"x": np.array([DATA.x.min(), 3.3, DATA.x.max()])}
    traced, opaque = basis_of(engine, "bs(x, df=5)"), basis_of(engine, "bs(x.abs(), df=5)")
    assert traced.traceable is not None and opaque.traceable is None
    np.testing.assert_allclose(traced.slope(x, "x"), opaque.slope(x, "x"), atol=1e-7)


@both
def test_coinciding_knots_and_single_precision(engine):
    data = DATA.assign(n=np.minimum(DATA.s, 4), x=DATA.x.astype("float32"))
    spec, matrix = build(engine, "bs(n, df=6) + np.log(x) + scale(x)", data)
    np.testing.assert_allclose(read_spec(spec, data, matrix=matrix).matrix, matrix, atol=1e-5)


@both
def test_pickling_keeps_what_needs_no_engine(engine):
    x = {"x": np.array([2.0])}
    own, opaque = basis_of(engine, "bs(center(x), df=4)"), basis_of(engine, "square(x)")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(own)).values(x), own.values(x))
    with pytest.raises(LsmjaxError, match="does not survive pickling"):
        pickle.loads(pickle.dumps(opaque)).values(x)
