import contextlib
import pickle

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from lsmjax.extend import LsmjaxError
from tests.formulas.samples import ENGINES, adapt, matrix_of, sample, using

DATA = sample()
EMPTY_CELL = DATA[(DATA.a != "lo") | (DATA.b != "v")]
pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")


@pytest.fixture(autouse=True, params=ENGINES)
def engine(request):
    with using(request.param):
        yield request.param


def assert_same_inference(model, fit):
    np.testing.assert_allclose(matrix_of(model), fit.model.exog)
    np.testing.assert_allclose(model.uncertainty.coef, fit.params)
    np.testing.assert_allclose(model.uncertainty.vcov, fit.cov_params(), atol=1e-14)


def test_ols():
    fit = smf.ols("np.log(y) ~ x + a * C(k)", DATA).fit()
    model = adapt(fit)
    assert_same_inference(model, fit)
    assert list(model.rows.predictors) == ["x", "a", "k"]
    assert model.parameters.names == tuple(fit.params.index)
    assert (model.uncertainty.rule.value, model.sigma.df) == (50, 50)
    assert model.sigma.value == pytest.approx(np.sqrt(fit.ssr / 50))
    assert (model.tran.name, model.link, model.rows.weights) == ("log", None, None)


def test_the_rows_used_with_a_subset_missing_values_and_a_duplicate_index():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 4)).set_axis(np.arange(60) // 2)
    fit = smf.ols("y ~ np.log(x) * a", data, subset=(data.k > 9).to_numpy()).fit()
    wanted = data.x[data.k > 9].dropna()
    np.testing.assert_array_equal(adapt(fit).rows.predictors["x"].values, wanted)


def test_a_missing_weight_drops_its_row():
    fit = smf.wls(
        "y ~ x", DATA.assign(x=DATA.x.mask(DATA.index == 2)), weights=DATA.w.mask(DATA.index == 5)
    ).fit()
    rows = adapt(fit).rows
    np.testing.assert_array_equal(rows.weights, DATA.w.drop([2, 5]))
    np.testing.assert_array_equal(rows.predictors["x"].values, DATA.x.drop([2, 5]))


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize(
    "edit",
    [
        lambda d: d.__setitem__("x", d.x * 2),
        lambda d: d.__setitem__("x", d.x.astype(str) + "g"),
        lambda d: d.__setitem__("x", d.x.mask(d.index == 1)),
        lambda d: d.__setitem__("a", d.a.str.upper()),
        lambda d: d.sort_values("x", inplace=True),
        lambda d: d.drop(index=3, inplace=True),
        lambda d: d.drop(columns="x", inplace=True),
    ],
)
def test_an_edited_frame_is_refused_until_the_original_is_given(edit):
    data = DATA.copy()
    fit = smf.ols("y ~ a + x", data).fit()
    edit(data)
    with pytest.raises(LsmjaxError, match="data="):
        adapt(fit)
    assert_same_inference(adapt(fit, data=DATA), fit)


def test_data_may_be_the_whole_frame_or_the_rows_used():
    fit = smf.ols("y ~ a + x", DATA, subset=DATA.k > 9).fit()
    for data in (DATA, DATA[DATA.k > 9], pl.from_pandas(DATA[DATA.k > 9])):
        assert_same_inference(adapt(fit, data=data), fit)


def test_a_frame_edited_before_pickling_is_refused():
    data = DATA.copy()
    fit = smf.ols("y ~ a + center(x)", data).fit()
    assert_same_inference(adapt(pickle.loads(pickle.dumps(fit))), fit)
    data["x"] *= 2
    with pytest.raises(LsmjaxError, match="changed after the fit"):
        adapt(pickle.loads(pickle.dumps(fit)))


def test_the_engine_may_change_after_the_fit(engine):
    fit = smf.ols("y ~ a + scale(x)", DATA).fit()
    with using(ENGINES[ENGINES.index(engine) - 1]):
        assert_same_inference(adapt(fit), fit)


@pytest.mark.parametrize("dropped", [["a[T.lo]"], ["x"], ["Intercept"]])
def test_dropped_columns(dropped):
    fit = smf.ols("y ~ a + x + z", DATA, drop_cols=dropped).fit()
    assert_same_inference(adapt(fit), fit)


def test_a_constant_on_the_left_is_never_guessed(engine):
    def fit_elsewhere():
        added = 5  # noqa: F841
        return smf.ols("np.log(y + added) ~ a", DATA).fit()

    added = 1  # noqa: F841
    inverse = adapt(fit_elsewhere()).tran.inverse
    assert inverse(np.array(0.0)) == -4


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC3"])
def test_rows_of_zero_weight_are_not_observations(cov_type):
    weights = DATA.w.mask(DATA.index < 7, 0)
    fit = smf.wls("y ~ a + x", DATA, weights=weights).fit(cov_type=cov_type, use_t=True)
    without = smf.wls("y ~ a + x", DATA[7:], weights=weights[7:]).fit(cov_type=cov_type)
    model = adapt(fit)
    assert_same_inference(model, without)
    assert (model.uncertainty.rule.value, model.sigma.df) == (49, 49)
    assert model.sigma.value**2 == pytest.approx(without.scale)


def test_zero_weights_can_empty_a_cell():
    fit = smf.wls("y ~ a * b", DATA, weights=DATA.index.isin(EMPTY_CELL.index) * 1.0).fit()
    model = adapt(fit)
    assert (model.null_space.nullity, model.sigma.df) == (1, len(EMPTY_CELL) - 5)


@pytest.mark.filterwarnings("ignore:(?i).*weights")
def test_ols_ignores_weights():
    assert adapt(smf.ols("y ~ a", DATA, weights=DATA.w).fit()).rows.weights is None


def test_robust_covariances_keep_their_df():
    ols, groups = smf.ols("y ~ a + x", DATA), {"groups": np.arange(60) % 8}
    for fit, df in [
        (ols.fit(cov_type="HC3"), np.inf),
        (ols.fit().get_robustcov_results("HC1"), 56),
        (ols.fit(cov_type="cluster", cov_kwds=groups, use_t=True), 7),
    ]:
        model = adapt(fit)
        assert_same_inference(model, fit)
        assert (model.uncertainty.rule.value, model.sigma.df) == (df, 56)


def test_a_known_scale():
    fit = smf.wls("y ~ a", DATA, weights=DATA.w).fit(cov_type="fixed scale", cov_kwds={"scale": 4})
    model = adapt(fit)
    assert_same_inference(model, fit)
    assert (model.sigma.value, model.sigma.df) == (2, np.inf)


def test_an_empty_cell_is_in_the_null_space():
    assert adapt(smf.ols("y ~ a * b + x", EMPTY_CELL).fit()).null_space.nullity == 1


def solved_by_qr(**options):
    """Rank-deficient fits that inverted rounding error. Whether one does varies with LAPACK."""
    for seed in range(8):
        data = sample(seed=seed)
        with contextlib.suppress(np.linalg.LinAlgError):
            model = smf.wls("y ~ a + x + z + I(x / 3 + z / 7)", data, weights=data.w)
            if np.abs((fit := model.fit("qr", **options)).params).max() > 1e12:
                return fit, smf.wls("y ~ a + x + z", data, weights=data.w).fit()
    raise AssertionError("No fit was lost to rounding.")


def test_a_solution_lost_to_rounding_is_found_again():
    fit, full_rank = solved_by_qr()
    model = adapt(fit)
    matrix, wald = matrix_of(model), model.uncertainty
    np.testing.assert_allclose(matrix @ wald.coef, full_rank.fittedvalues)
    variances = np.diag(matrix @ wald.vcov @ matrix.T)
    np.testing.assert_allclose(variances, full_rank.get_prediction().var_pred_mean)
    assert "solved again" in model.notes[0]


class Renamed(sm.OLS):
    pass


class Padded(sm.OLS):
    def fit(self):
        fit = super().fit()
        fit._results.params = np.append(fit._results.params, 1.0)
        return fit


def test_a_users_subclass_is_taken():
    fit = Renamed.from_formula("y ~ a", DATA).fit()
    assert_same_inference(adapt(fit), fit)


def emptied():
    fit = smf.ols("y ~ a", DATA).fit()
    fit.remove_data()
    return fit


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smf.ols("y ~ a", DATA), "not been fitted"),
        (lambda: sm.OLS(DATA.y, DATA[["x"]]).fit(), "without a formula"),
        (lambda: smf.ols("y ~ a", DATA).fit_regularized(alpha=0.1), "fit_regularized"),
        (lambda: smf.ols("y ~ a", DATA).fit_regularized(alpha=0.1, refit=True), "fit_regularized"),
        (emptied, "remove_data"),
        (lambda: Padded.from_formula("y ~ a", DATA).fit(), "4 parameters"),
        (lambda: smf.ols("y ~ a", DATA[:3]).fit(), "no residual degrees"),
        (lambda: smf.ols("y ~ a + I(x * 1e15)", DATA).fit(), "rank to be"),
        (lambda: solved_by_qr(cov_type="HC0")[0], "unusable"),
        (lambda: smf.ols("y ~ a + I(x + 1e9)", DATA).fit(), "[Cc]entre"),
        (lambda: smf.wls("y ~ a", DATA, weights=DATA.t * 1.0).fit(cov_type="HC1"), "zero weight"),
    ],
)
def test_a_fit_without_a_right_answer_is_refused(make, message):
    fit = make()
    with pytest.raises(LsmjaxError, match=message):
        adapt(fit)
