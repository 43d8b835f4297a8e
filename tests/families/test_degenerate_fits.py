"""Degenerate fits get NaN or a warning that names the cause, and healthy ones get neither."""

import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import lsmjax as lsm
from lsmjax import LsmjaxError, LsmjaxWarning
from tests.responses import DATA, TIGHT, quietly, responses

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
FAMILIES, LINKS = sm.families, sm.families.links
BINOMIAL, POISSON = {"family": FAMILIES.Binomial()}, {"family": FAMILIES.Poisson()}
QUIET = {"disp": 0}


def statsmodels(cls, response, usual, early, **options):
    def fitted(data, stop=False):
        own = dict(options)
        if cls is GLMGam:
            own |= {"smoother": BSplines(data[["z"]], df=[4], degree=[3]), "alpha": 1.0}
        if cls is sm.GEE:
            own |= {"groups": "g", "cov_struct": sm.cov_struct.Exchangeable() if stop else None}
        model = cls.from_formula(f"{response} ~ a + x", data=data, **own)
        return quietly(model.fit)(**(usual | early if stop else usual)), {}

    return fitted


def survival(cls, **early):
    def fitted(data, stop=False):
        options = early if stop else {}
        return quietly(cls().fit)(data, "time", "died", formula="a + x", **options), {"data": data}

    return fitted


ONCE, COLD = {"maxiter": 1}, {"maxiter": 1, "max_start_irls": 0, "start_params": np.zeros(4)}
FITTERS = {
    "glm": statsmodels(sm.GLM, "event", {}, ONCE, **BINOMIAL),
    "glm-hc0": statsmodels(sm.GLM, "event", {"cov_type": "HC0"}, ONCE, **BINOMIAL),
    "glm-probit": statsmodels(sm.GLM, "event", {}, ONCE, family=FAMILIES.Binomial(LINKS.Probit())),
    "glm-cloglog": statsmodels(
        sm.GLM, "event", {}, ONCE, family=FAMILIES.Binomial(LINKS.CLogLog())
    ),
    "glm-gaussian": statsmodels(sm.GLM, "cases", {}, ONCE, family=FAMILIES.Gaussian(LINKS.Log())),
    "glm-quasi": statsmodels(sm.GLM, "cases", {"scale": "X2"}, ONCE, **POISSON),
    **{
        f"glm-{method}": statsmodels(
            sm.GLM, "cases", {"method": method, "maxiter": 2000}, COLD, **POISSON
        )
        for method in ("newton", "bfgs", "lbfgs", "ncg")
    },
    "gam": statsmodels(GLMGam, "cases", {}, ONCE, **POISSON),
    "gam-newton": statsmodels(
        GLMGam, "cases", {"method": "newton"}, COLD | {"start_params": np.zeros(7)}, **POISSON
    ),
    "gee": statsmodels(sm.GEE, "event", {}, ONCE, **BINOMIAL),
    "logit": statsmodels(sm.Logit, "event", QUIET, ONCE),
    "logit-bfgs": statsmodels(sm.Logit, "event", {"method": "bfgs", **QUIET}, ONCE),
    "probit": statsmodels(sm.Probit, "event", QUIET, ONCE),
    "poisson": statsmodels(sm.Poisson, "cases", QUIET, ONCE),
    "negative-binomial": statsmodels(sm.NegativeBinomial, "cases", TIGHT, ONCE),
    "generalized-poisson": statsmodels(sm.GeneralizedPoisson, "cases", TIGHT, ONCE),
    "zero-inflated": statsmodels(sm.ZeroInflatedPoisson, "zeros", TIGHT, ONCE),
    "multinomial": statsmodels(sm.MNLogit, "code", QUIET, ONCE),
    "ordinal": statsmodels(OrderedModel, "grade", {"method": "bfgs", **QUIET}, ONCE),
    "phreg": statsmodels(sm.PHReg, "time", {}, ONCE, status="died"),
    "cox": survival(lifelines.CoxPHFitter, fit_options={"max_steps": 1}),
    "weibull": survival(lifelines.WeibullAFTFitter),
    "beta": statsmodels(BetaModel, "share", TIGHT, ONCE),
    "rlm": statsmodels(sm.RLM, "time", {}, ONCE),
    "quantile": statsmodels(sm.QuantReg, "y", {}, {"max_iter": 2}),
}
CONTINUOUS = ("beta", "rlm", "quantile")


def pairs(fit, options, name="a"):
    specs = f"{name} | code" if isinstance(getattr(fit, "model", None), sm.MNLogit) else name
    return lsm.lsmeans(fit, specs, **options).pairs().summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTERS)
def test_a_healthy_fit_is_silent(name):
    outlier = DATA.assign(x=DATA.x.mask(DATA.index == DATA.query("event * died == 1").index[0], 12))
    for data in (responses(70, 3), outlier):
        assert pairs(*FITTERS[name](data)).p_value.notna().all()


@pytest.mark.parametrize("name", [name for name in FITTERS if name != "weibull"])
def test_a_fit_that_stopped_early_warns(name):
    fit, options = FITTERS[name](DATA, stop=True)
    with pytest.warns(LsmjaxWarning, match="did not converge"):
        lsm.ref_grid(fit, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FITTERS if name not in CONTINUOUS])
def test_separation_names_the_group(name):
    data = DATA.copy()
    data.loc[data.a == "hi", ["event", "cases", "zeros", "code", "died"]] = 0
    data.loc[data.a == "hi", "grade"] = "poor"
    fit, options = FITTERS[name](data)
    # Warnings are raised here. A fit that separation has left without a covariance is refused.
    with pytest.raises((LsmjaxWarning, LsmjaxError), match=r"separation: .* where a = hi\."):
        lsm.ref_grid(fit, **options)


def test_separation_in_a_cell_or_along_a_covariate():
    cell = DATA.assign(event=DATA.event.mask((DATA.a == "lo") & (DATA.b == "v"), 1))
    assert pairs(smf.glm("event ~ a + b", cell, **BINOMIAL).fit(), {}).p_value.notna().all()
    with pytest.warns(LsmjaxWarning, match=r"where a = lo, b = v\."):
        pairs(smf.glm("event ~ a * b + x", cell, **BINOMIAL).fit(), {})
    fit = quietly(smf.glm("I(1 * (x > 2)) ~ b + x", DATA, **BINOMIAL).fit)()
    with pytest.warns(LsmjaxWarning, match="separation: .*'x' predicts 180 rows perfectly"):
        lsm.ref_grid(fit)


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(0, 4), min_size=3, max_size=3), st.sampled_from([1, 1000]))
def test_exactly_the_groups_with_one_outcome_are_separated(wins, unit):
    data = pd.DataFrame({"g": list("pqr"), "wins": wins}).assign(losses=lambda d: 4 - d.wins)
    data = pd.concat([data, data]).reset_index(drop=True)
    model = smf.glm("wins + losses ~ g", data, freq_weights=np.full(6, unit), **BINOMIAL)
    fit = quietly(model.fit)()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lsm.ref_grid(fit)
    said = " ".join(str(each.message) for each in caught)
    assert [f"g = {g}" in said for g in "pqr"] == [count in (0, 4) for count in wins]


def test_an_inflation_that_has_gone_to_zero():
    data = DATA.assign(zeros=DATA.zeros.mask((DATA.b == "v") & (DATA.zeros == 0), 1))
    matrix = np.column_stack([np.ones(len(data)), data.b == "v"])
    model = sm.ZeroInflatedPoisson.from_formula("zeros ~ b", data, exog_infl=matrix)
    with pytest.warns(LsmjaxWarning, match="separation: no response is 0.* where b = v"):
        lsm.ref_grid(quietly(model.fit)(**TIGHT), mode="zero")


def test_separation_among_many_rows():
    data = responses(2500)
    short = quietly(smf.logit("event ~ a + x", data).fit)(maxiter=1, disp=0)
    with pytest.warns(LsmjaxWarning, match="did not converge"):
        lsm.ref_grid(short)
    data["b"] = data.b.mask(data.index.isin(data.index[data.event == 0][:2]), "rare")
    with pytest.warns(LsmjaxWarning, match=r"separation: .* where b = rare\."):
        lsm.ref_grid(quietly(smf.logit("event ~ b + x", data).fit)(maxiter=2, disp=0))


def test_robust_fits_of_awkward_data():
    wild = DATA.assign(y=DATA.y.mask(DATA.index == 0, 999999))
    for fitter in (smf.rlm, smf.quantreg):
        assert pairs(quietly(fitter("y ~ a + x", wild).fit)(), {}).p_value.notna().all()
    # QuantReg's pseudo-inverse drops a covariate like a year.
    fit = quietly(smf.quantreg("y ~ a + I(2000 + 5 * x)", DATA).fit)()
    with pytest.warns(LsmjaxWarning, match="from the minimum. Centre and scale"):
        lsm.ref_grid(fit)


def test_one_of_several_responses_is_fitted_exactly():
    fit = sm.MANOVA.from_formula("y + flat ~ b", DATA.assign(flat=0.7))
    with pytest.warns(LsmjaxWarning, match="reproduces its response exactly"):
        table = lsm.lsmeans(fit, "b | rep.meas").pairs().summary()
    assert table.p_value.isna().tolist() == [False, True]


def test_a_gee_in_large_units_has_converged():
    fit = quietly(smf.gee("I(1e12 * y) ~ b + x", "g", DATA).fit)(maxiter=5)
    assert not fit.converged
    assert pairs(fit, {}, "b").p_value.notna().all()


ARMS = DATA.assign(arm=(DATA.b == "v") * 1)
BY_ARM = {"cov_type": "cluster", "cov_kwds": {"groups": ARMS.arm.to_numpy()}}


@pytest.mark.parametrize("right", ["b", "b + x"])
@pytest.mark.parametrize(
    "fitter",
    [
        lambda right: smf.ols(f"y ~ {right}", ARMS).fit(**BY_ARM),
        lambda right: smf.wls(f"y ~ {right}", ARMS, weights=ARMS.w).fit(**BY_ARM),
        lambda right: smf.glm(f"cases ~ {right}", ARMS, **POISSON).fit(**BY_ARM),
        lambda right: smf.logit(f"event ~ {right}", ARMS).fit(disp=0, **BY_ARM),
        lambda right: smf.mnlogit(f"code ~ {right}", ARMS).fit(disp=0, **BY_ARM),
        lambda right: smf.gee(f"y ~ {right}", "arm", ARMS).fit(),
        lambda right: smf.phreg(f"time ~ {right}", ARMS, status="died").fit(groups=ARMS.arm),
        lambda right: lifelines.CoxPHFitter().fit(
            ARMS, "time", "died", formula=right, cluster_col="arm"
        ),
    ],
)
def test_one_cluster_in_each_arm_gives_no_test(fitter, right):
    fit = quietly(fitter)(right)
    options = {"data": ARMS} if isinstance(fit, lifelines.CoxPHFitter) else {}
    with pytest.warns(LsmjaxWarning, match=r"no SE, interval or test for 'u - v.*over 2 clusters"):
        table = pairs(fit, options, "b")
    assert table.estimate.notna().all() and table[["se", "p_value"]].isna().all(axis=None)
    assert "degenerate" in str(table)


def test_every_verb_withholds_the_test():
    fit = smf.ols("y ~ b", ARMS).fit(**BY_ARM)
    means = lsm.lsmeans(fit, "b")
    for verb in (
        lambda: means.test().p_value,
        lambda: means.confint().lower,
        lambda: means.pairs().test(adjust="mvt").p_value,
        lambda: means.pairs().test(delta=5).p_value,
        lambda: means.effect_size(sigma=1).summary().lower,
        lambda: lsm.joint_tests(fit).p_value,
    ):
        with pytest.warns(LsmjaxWarning, match="2 clusters"):
            assert verb().isna().all()
    with pytest.warns(LsmjaxWarning, match="own fit gives no variance.*2 clusters"):
        assert np.isnan(means.pairs().evaluate(fit.params, np.eye(2) * 1e-32).p_value).all()


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_a_cell_without_residuals_loses_only_its_own_test(cov_type):
    flat = DATA.assign(y=DATA.y.mask(DATA.a == "lo", 0))
    single = DATA[(DATA.a != "lo") | (DATA.index == (DATA.a == "lo").idxmax())]
    for data in (flat, single):
        fit = quietly(smf.ols("y ~ a", data).fit)(cov_type=cov_type)
        with pytest.warns(LsmjaxWarning, match="test for 'lo':.*one row or equal responses"):
            table = lsm.lsmeans(fit, "a").test()
        rest = data[data.a != "lo"].astype({"a": str})
        wanted = smf.ols("y ~ 0 + a", rest).fit(cov_type=cov_type).bse[["a[mid]", "a[hi]"]]
        assert np.isnan(table.p_value.iloc[0])
        np.testing.assert_allclose(table.se[1:], wanted, rtol=5e-3 if cov_type == "HC1" else 1e-9)


def test_effects_of_the_clusters_leave_contrasts_within_them_alone():
    fit = smf.ols("y ~ C(g) + a", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.g})
    assert "too small" not in str(pairs(fit, {}))
    assert "too small" in str(lsm.lsmeans(fit, "a").summary())


@pytest.mark.parametrize("response", ["I(0.3 + 5 * (b == 'v'))", "I(0.1 + 0.3 * x)"])
@pytest.mark.parametrize("fitter", [smf.ols, smf.gls, smf.glm, smf.rlm])
def test_an_exact_fit_gives_no_test(fitter, response):
    fit = quietly(fitter(f"{response} ~ b + x", DATA).fit)()
    with pytest.warns(LsmjaxWarning, match="reproduces its response exactly"):
        assert pairs(fit, {}, "b").p_value.isna().all()


def test_a_small_variance_is_not_zero():
    data = DATA.assign(y=1e6 + 1e-3 * DATA.y * np.where(DATA.a == "lo", 1e-2, 1), x=DATA.x + 2000)
    for cov_type in ("nonrobust", "HC1"):
        assert pairs(smf.ols("y ~ a + x", data).fit(cov_type=cov_type), {}).p_value.notna().all()


@pytest.mark.parametrize("library", ["statsmodels", "lifelines"])
def test_cox_strata_cannot_be_compared(library):
    data, right = DATA.assign(v=(DATA.b == "v") * 1.0), "v:C(a)"
    if library == "lifelines":
        fit = lifelines.CoxPHFitter().fit(
            data.assign(s=data.a), "time", "died", formula=right, strata="s"
        )
        options, coef = {"data": data.assign(s=data.a)}, fit.params_.to_numpy()
    else:
        fit = smf.phreg(f"time ~ {right}", data, status="died", strata=data.a.cat.codes).fit()
        options, coef = {}, fit.params
    grid = lsm.ref_grid(fit, at={"v": [0, 1]}, **options)
    means = lsm.lsmeans(grid, "v | a")
    np.testing.assert_allclose(means.pairs(reverse=True).predict(), coef)
    both = means.contrast(interaction="consec", by=[])
    np.testing.assert_allclose(both.predict(), np.diff(coef))
    np.testing.assert_allclose(
        lsm.lstrends(grid, "a", var="v").contrast("consec").predict(), np.diff(coef)
    )
    assert lsm.lsmeans(grid, "v").pairs(reverse=True).predict() == pytest.approx(coef.mean())
    for across in (
        means.pairs(by="v"),
        lsm.lsmeans(grid, "a").contrast("eff"),
        means.regrid().pairs(by="v"),
        lsm.concat([means[[1]], means[[3]]]).pairs(),
        lsm.lsmeans(grid, "v", regrid="response"),
    ):
        assert across.summary().estimate.isna().all()
    tests = lsm.joint_tests(grid).set_index("term").p_value
    assert np.isnan(tests["a"]) and tests.drop("a").notna().all()


def two_way():
    rng = np.random.default_rng(0)
    for _ in range(50):
        groups = rng.integers(0, 3, (len(DATA), 2))
        fit = smf.ols("y ~ a + x", DATA).fit(cov_type="cluster", cov_kwds={"groups": groups})
        if np.diag(fit.cov_params()).min() < 0:
            return fit


SMALL = DATA.assign(x=(60 * DATA.x).astype("uint8"))


@pytest.mark.parametrize(
    ("fitter", "cause"),
    [
        (lambda: smf.gee("y ~ b + x", "g", DATA).fit_regularized(0.01, maxiter=2), "regularized"),
        (
            lambda: smf.phreg("time ~ b + x", DATA, status="died").fit_regularized(
                alpha=0.1, maxiter=1
            ),
            "regularized",
        ),
        (lambda: smf.glm("y ~ b + x", DATA).fit_constrained("b[T.v] = 0"), "constraints"),
        (lambda: smf.glm("y ~ a", DATA).fit_constrained("a[T.mid] = a[T.hi]"), "constraints"),
        (lambda: smf.logit("event ~ a", DATA).fit_constrained("a[T.mid] = 1"), "constraints"),
        (lambda: smf.ols("y ~ b + I(x**2)", SMALL).fit(), "'x' has the dtype uint8.*overflow"),
        (lambda: smf.ols("y ~ b + np.log(x)", SMALL).fit(), "'x' has the dtype uint8.*precision"),
        (two_way, "negative variance. Two-way clustering"),
        (
            lambda: smf.ols("y ~ C(g)", DATA).fit(
                cov_type="cluster", cov_kwds={"groups": DATA.index // 60}
            ),
            "singular.*over 3 clusters",
        ),
        (lambda: smf.logit("event ~ a", DATA).fit(skip_hessian=True, **TIGHT), "skip_hessian"),
        (lambda: smf.glm("y ~ a", DATA, freq_weights=DATA.w / 200).fit(), "freq_weights count"),
        (lambda: smf.quantreg("y ~ b", DATA[:20]).fit(q=0.95), "20 rows are too few"),
        (lambda: smf.quantreg("I(1 * (y > 2.5)) ~ a", DATA).fit(), "most of them are equal"),
    ],
)
def test_a_refusal_names_its_true_cause(fitter, cause):
    fit = quietly(fitter)()
    with pytest.raises(LsmjaxError, match=cause):
        lsm.joint_tests(fit)


@pytest.mark.parametrize("columns", [["v"], ["u"], ["u", "v"], ["centred"]])
def test_inflation_columns_follow_the_predictors_that_made_them(columns):
    data = DATA.join(pd.get_dummies(DATA.b, dtype=float)).assign(centred=DATA.x - 2)
    matrix = data[columns] if len(columns) > 1 else sm.add_constant(data[columns])
    model = sm.ZeroInflatedPoisson.from_formula("zeros ~ b + x", data, exog_infl=matrix)
    fit = quietly(model.fit)(**TIGHT)
    rows = pd.DataFrame({"const": 1.0, "u": [1, 0], "v": [0, 1], "centred": 1.5})[matrix.columns]
    wanted = fit.predict(pd.DataFrame({"b": ["u", "v"], "x": 3.5}), exog_infl=rows.to_numpy())
    np.testing.assert_allclose(lsm.lsmeans(fit, "b", at={"x": 3.5}).predict(), wanted)
