import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from lsmjax.engine.errors import LsmjaxWarning
from lsmjax.extend import LsmjaxError, design
from lsmjax.readers.coefficients import from_coefs
from tests.formulas.samples import matrix_of, sample

DATA = sample()
FIT = smf.ols("y ~ x + a", DATA).fit()
COEF, VCOV = FIT.params, FIT.cov_params()


def assert_predicts_like(model, fit):
    matrix, wald = matrix_of(model), model.uncertainty
    np.testing.assert_allclose(matrix @ wald.coef, fit.fittedvalues)
    se = np.sqrt(np.einsum("ij,jk,ik->i", matrix, wald.vcov, matrix))
    np.testing.assert_allclose(se, fit.get_prediction().se_mean)


@pytest.mark.parametrize(
    "right",
    [
        "x * a + C(k)",
        "x:z + b:x + x + t * a",
        'C(a, Treatment("mid")) + I(x**2) + Q("my x") + I(z>0)',
        "C(a, Sum) * C(b, Helmert) + C(k, Helmert)",
        "C(s, Poly) + standardize(x) + center(z)",
        "bs(x, df=4) * b",
        "0 + cr(x, df=4)",
    ],
)
def test_a_patsy_series_matches_by_name(right):
    data = DATA.assign(y=DATA.y.mask(DATA.index == 5))
    fit = smf.ols(f"y ~ {right}", data).fit()
    assert_predicts_like(from_coefs(fit.params, fit.cov_params(), f"y ~ {right}", data), fit)


@pytest.mark.parametrize("vcov", [VCOV.to_numpy(), VCOV.iloc[::-1, ::-1]])
@pytest.mark.parametrize("coef", [COEF, COEF.to_dict()])
def test_a_bare_covariance_follows_named_coefficients(coef, vcov):
    assert_predicts_like(from_coefs(coef, vcov, "~ x + a", DATA), FIT)


def test_bare_arrays_follow_the_design():
    made = design("~ x + a", DATA)
    order = list(made.matrix)
    model = from_coefs(COEF[order].to_numpy(), VCOV.loc[order, order].to_numpy(), made)
    assert_predicts_like(model, FIT)


def test_the_options_reach_the_model():
    model = from_coefs(COEF, VCOV, "np.sqrt(y) ~ x + a", DATA, df=7, link="log", sigma=2, offset=3)
    assert (model.tran.name, model.link.name) == ("sqrt", "log")
    assert (model.sigma.value, model.sigma.df, model.uncertainty.rule.value) == (2, 7, 7)
    assert (model.rows.offset == 3).all()
    assert from_coefs(COEF, VCOV, "~ x + a", DATA).uncertainty.rule.value == np.inf


def test_nan_marks_only_an_aliased_coefficient():
    data = DATA.assign(twice=2 * DATA.x)
    coef = pd.concat([COEF, pd.Series({"twice": np.nan})])
    vcov = VCOV.reindex(index=coef.index, columns=coef.index)
    assert_predicts_like(from_coefs(coef, vcov, "~ x + a + twice", data), FIT)
    with pytest.raises(LsmjaxError, match="NaN"):
        from_coefs(coef, vcov, "~ x + a + twice", DATA.assign(twice=DATA.z))


def test_scale_differs_between_the_engines():
    fit = smf.ols("y ~ scale(x)", DATA).fit()
    with pytest.warns(LsmjaxWarning, match="patsy's uses n"):
        from_coefs(fit.params, fit.cov_params(), "y ~ scale(x)", DATA)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coef": COEF.to_numpy()[:3]}, "4 parameters"),
        ({"coef": COEF[:3]}, "Missing: 'x'"),
        ({"coef": COEF.rename({"a[T.lo]": "a[T.hi]"})}, r"Unknown coefficient 'a\[T.hi\]'"),
        ({"coef": COEF.rename({"a[T.lo]": "a[lo]"})}, "Unknown coefficient"),
        ({"coef": COEF.to_numpy()}, "in doubt"),
        ({"coef": np.ones((5, 4))}, "from_draws"),
        ({"vcov": np.ones(4)}, "last two axes"),
        ({"vcov": np.triu(VCOV)}, "not symmetric"),
        ({"df": 0}, "positive"),
        ({"sigma": -1}, "positive"),
        ({"link": "logg"}, "Did you mean 'log'"),
        ({"offset": "ww"}, "Did you mean 'w'"),
        ({"offset": [1, 2]}, "each of the 60 rows"),
        ({"lnk": "log"}, "Did you mean 'link'"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(LsmjaxError, match=message):
        from_coefs(**{"coef": COEF, "vcov": VCOV, "formula": "~ x + a", "data": DATA} | change)
