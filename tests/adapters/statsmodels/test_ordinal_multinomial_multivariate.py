"""Ordinal, multinomial and multivariate responses."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import lsmjax as lsm
from lsmjax import LsmjaxError, LsmjaxWarning
from tests.responses import DATA, ordered, quietly

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
CELL = {"a": "hi", "b": "v", "x": 2.0}
ROW = np.array([[0, 1, 1, 2.0]])


@pytest.fixture(scope="module")
def grades():
    return ordered()


@pytest.mark.parametrize(
    ("mode", "of_probabilities"),
    [
        ("prob", lambda p: p),
        ("cum.prob", lambda p: p.cumsum()[:-1]),
        ("exc.prob", lambda p: 1 - p.cumsum()[:-1]),
        ("linear.predictor", lambda p: scipy.special.logit(p.cumsum()[:-1])),
        ("latent", lambda p: -scipy.special.logit(p.cumsum()[:-1]).mean(keepdims=True)),
        ("mean.class", lambda p: (p * [1, 2, 3, 4]).sum(keepdims=True)),
    ],
)
def test_each_ordinal_mode_allows_for_the_log_increments(grades, mode, of_probabilities):
    def value(params):
        return of_probabilities(grades.model.predict(params, ROW)[0])

    params = grades.params.to_numpy()
    slopes = np.atleast_2d(sm.tools.numdiff.approx_fprime(params, value, centered=True))
    table = lsm.ref_grid(grades, at=CELL, mode=mode).summary()
    np.testing.assert_allclose(table.estimate, value(params), rtol=1e-9)
    variance = np.diag(slopes @ grades.cov_params().to_numpy() @ slopes.T)
    np.testing.assert_allclose(table.se, np.sqrt(variance), rtol=1e-6)


def test_rescale_moves_the_latent_scale(grades):
    plain, moved = (lsm.lsmeans(grades, "a", rescale=r).summary() for r in (None, (10, -2)))
    np.testing.assert_allclose(moved.estimate, 10 - 2 * plain.estimate)
    np.testing.assert_allclose(moved.se, 2 * plain.se)
    with pytest.raises(LsmjaxError, match="latent"):
        lsm.ref_grid(grades, mode="prob", rescale=(0, 2))


@pytest.mark.parametrize("distr", ["probit", scipy.stats.gumbel_l, scipy.stats.gumbel_r])
def test_an_ordinal_offset_and_distribution(distr):
    fit = ordered("code ~ b", distr=distr, offset=DATA.w)
    found = lsm.lsmeans(fit, "code", mode="prob", weights="counterfactual").summary()
    np.testing.assert_allclose(found.estimate, fit.predict().mean(axis=0))
    assert list(found.code) == [0, 1, 2, 3]


def test_ordinal_fits_that_cannot_be_trusted():
    with pytest.raises(LsmjaxError, match="Gumbel and Cauchy"):
        lsm.ref_grid(ordered("grade ~ b", distr=scipy.stats.laplace))
    with pytest.raises(LsmjaxError, match="has no rows"):
        lsm.ref_grid(ordered("grade ~ b", DATA[DATA.grade != "fair"]))
    short = quietly(OrderedModel.from_formula("grade ~ a + x", DATA).fit)(maxiter=30, disp=0)
    with pytest.warns(LsmjaxWarning, match="short of the maximum"):
        lsm.ref_grid(short)


def test_multinomial_coefficients_are_stacked_by_equation():
    gaps = DATA.assign(code=10 * DATA.code + 5, x=DATA.x.mask(DATA.index < 4))
    fit = smf.mnlogit("code ~ a + b + x", gaps).fit(disp=0)
    each = lsm.linest(fit, np.eye(fit.params.size))
    np.testing.assert_allclose(each.test().statistic, fit.tvalues.to_numpy().ravel("F"))
    assert list(each.linfct.columns[[0, 9, 14]]) == ["15:Intercept", "25:x", "35:x"]
    shares = lsm.lsmeans(fit, "code", weights="counterfactual").summary()
    assert list(shares.code) == [5, 15, 25, 35]
    np.testing.assert_allclose(shares.estimate, np.bincount(DATA.code[4:]) / len(DATA[4:]))


@pytest.mark.parametrize("mode", ["prob", "latent"])
def test_an_average_over_all_classes_is_never_tested(mode):
    fit = smf.mnlogit("code ~ a + x", DATA[DATA.code < 3]).fit(disp=0)
    tests = lsm.joint_tests(fit, mode=mode)
    assert dict(zip(tests.term, tests.df1, strict=True)) == {"code": 2, "a:code": 4, "x:code": 2}
    with pytest.warns(LsmjaxWarning, match="Name code in the specs"):
        lsm.lsmeans(fit, "a", mode=mode)
    lsm.lsmeans(fit, "a", mode=mode, at={"code": [1, 2]})


def test_ordinal_terms_are_tested_only_where_they_have_parameters(grades):
    tests = lsm.joint_tests(grades, mode="linear.predictor")
    assert dict(zip(tests.term, tests.df1, strict=True)) == {"a": 2, "b": 1, "x": 1, "cut": 2}
    assert tests.statistic.iloc[1] == pytest.approx(grades.tvalues["b[T.v]"] ** 2)
    with pytest.raises(LsmjaxError, match="share their coefficients"):
        lsm.joint_tests(grades, mode="prob")


def test_one_transformation_of_every_response_is_undone():
    oranges = lsm.datasets.load("oranges")
    fit = sm.MANOVA.from_formula("np.log(sales1 + 1) + np.log(sales2 + 1) ~ price1 + day", oranges)
    table = lsm.lsmeans(fit, "rep.meas").summary(type="response")
    # From R's emmeans.
    np.testing.assert_allclose(table.estimate, [7.722622, 7.818351], rtol=1e-6)
    np.testing.assert_allclose(table.se, [0.8698149, 1.033424], rtol=1e-6)
    mixed = sm.MANOVA.from_formula("np.log(sales1 + 1) + sales2 ~ day", oranges)
    assert "each stays as it is written" in str(lsm.lsmeans(mixed, "rep.meas"))


def test_responses_as_crossed_factors_give_the_paired_t_test():
    moats = lsm.datasets.load("moats")
    fit = sm.MANOVA.from_formula("n0 + n2 + n4 + n6 ~ 1", moats)
    levels = {"small": ["off", "on"], "large": ["off", "on"]}
    test = lsm.lsmeans(fit, "large", mult_levels=levels).pairs().summary()
    wanted = scipy.stats.ttest_rel(moats.n0 + moats.n2, moats.n4 + moats.n6)
    assert (test.statistic.item(), test.df.item()) == pytest.approx((wanted.statistic, wanted.df))
