"""Fits by the glmm library, against R, the library's own numbers and other adapters."""

import pickle
from pathlib import Path

import glmm
import matplotlib.pyplot as plt
import mixedlm
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.special
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lsmjax as lsm
from lsmjax.model.registry import adapt
from tests.responses import DATA as RESPONSES

pytestmark = [
    pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning"),
    pytest.mark.filterwarnings("ignore::glmm.DiagnosticWarning"),
]


def with_more_columns(data):
    rng = np.random.default_rng(7)
    count = len(data)
    effects = rng.normal(0, 0.5, (12, 2))[data.g]
    h = rng.choice(list("pQrs"), count)
    eta = 0.2 * data.x + effects[:, 0] + effects[:, 1] * data.z + 0.5 * (h == "p")
    trials = rng.integers(2, 9, count)
    successes = rng.binomial(trials, scipy.special.expit(eta - 0.5))
    return data.assign(
        h=h,
        flag=rng.random(count) < 0.5,
        dose=pd.Categorical(rng.choice([10.0, 2.5], count), [10.0, 2.5]),
        twice=2 * data.x,
        sloped=eta + rng.normal(0, 0.4, count),
        ticks=rng.poisson(np.exp(eta + 1) * rng.gamma(4, 1 / 4, count)),
        cost=np.exp(eta / 3) * rng.gamma(6, 1 / 6, count),
        successes=successes,
        failures=trials - successes,
    )


DATA = with_more_columns(RESPONSES)


def model_of(fit, data=DATA):
    return adapt(fit, {"data": data}).model


def assert_same_table(found, wanted, rtol=1e-6, columns=("estimate", "se", "df")):
    for column in columns:
        assert_allclose(found[column], wanted[column], rtol=rtol, atol=1e-9, err_msg=column)


# Numbers from R.


def test_salamander_counts_agree_with_glmmtmb():
    data = pd.read_csv(Path(__file__).parents[1] / "conformance" / "data" / "salamanders.csv")
    data["spp"] = pd.Categorical(data.spp, ["GP", "PR", "DM", "EC-A", "EC-L", "DES-L", "DF"])
    fit = glmm.fit(data, "count ~ spp + mined + (1 | site)", "negativebinomial")
    table = lsm.lsmeans(fit, "spp", data=data).summary(type="response")
    wanted = {
        "estimate": [0.576036, 0.153920, 0.832772, 0.283250, 1.020012, 1.272967, 0.786975],
        "se": [0.119274, 0.042121, 0.167587, 0.066810, 0.199365, 0.243526, 0.162386],
        "df": np.inf,
    }
    assert_same_table(table, wanted, rtol=2e-4)


def test_oats_have_the_kenward_roger_df_of_pbkrtest():
    oats = lsm.datasets.load("oats")
    fit = glmm.fit(oats, "harvest ~ Variety + nitro + (1 | Block / Variety)")
    table = lsm.lsmeans(fit, "Variety", data=oats, df="kenward-roger").summary()
    wanted = {"estimate": [104.5, 109.791667, 97.625], "se": 7.797543, "df": 8.868999}
    assert_same_table(table, wanted, rtol=1e-4)


def test_population_means_have_the_delta_method_se_of_glmmtmb():
    # From glmmTMB's estimates and the covariance of all its parameters, by the lognormal's mean.
    fit = glmm.fit(DATA, "ticks ~ b + z + (z | g)", "negativebinomial")
    table = lsm.lsmeans(fit, "b", at={"z": [1.0]}, data=DATA, integrate=True).summary()
    wanted = {"estimate": [4.159425, 3.307397], "se": [0.958332, 0.746877], "df": np.inf}
    assert_same_table(table, wanted, rtol=1e-4)


# Formulas.


@pytest.mark.parametrize(
    "right",
    [
        "a * b",
        "a:b",
        "a + a:x",
        "0 + a + b",
        "x + x:a + flag - 1",
        "b:a + a + b",
        "a * (h + dose)",
        "a:x + a:flag + h:a",
        "I( x ^ 2 ) + sqrt(x) + exp(z) + log(x):a",
        "x + twice + b",
        "1",
    ],
)
@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
def test_the_design_is_the_one_that_glmm_builds(right, random):
    fit = glmm.fit(DATA, f"y ~ {right} {random}")
    model = model_of(fit)
    wanted, names = glmm.model_matrix(DATA, f"~ {right}")
    assert list(model.parameters.names) == names
    assert_allclose(model.predictor.terms.matrix(model.rows.columns, len(DATA)), wanted, 1e-12)
    assert_allclose(np.sqrt(model.uncertainty.vcov.diagonal()), np.nan_to_num(fit.se), 1e-6)


def test_functions_of_a_covariate_follow_it_and_have_exact_trends():
    data = DATA.rename(columns={"x": "lambda"})
    fit = glmm.fit(data, "y ~ log(lambda) + I(lambda^2) + (1 | g)")
    slope = lsm.lstrends(fit, "lambda", var="lambda", at={"lambda": [2.0]}, data=data)
    assert_allclose(slope.predict(), fit.beta[1] / 2 + 4 * fit.beta[2], 1e-12)


def test_an_empty_cell_is_not_estimable_and_an_unused_level_is_dropped():
    data = DATA[(DATA.a != "lo") & ((DATA.a != "hi") | (DATA.b != "v"))]
    fit = glmm.fit(data, "cases ~ a * b + (1 | g)", "poisson")
    table = lsm.lsmeans(fit, ["a", "b"], data=data, nesting={}).summary()
    assert table.a.tolist() == ["mid", "hi"] * 2
    assert table.estimate.isna().tolist() == [False, False, False, True]


def test_data_may_be_a_dict_a_polars_frame_or_hold_numbers_as_objects():
    formula = "y ~ h + flag + x + (1 | g)"
    wanted = lsm.lsmeans(glmm.fit(DATA, formula), "h", data=DATA).summary()
    columns = {name: DATA[name].tolist() for name in ("y", "h", "flag", "x", "g")}
    for data in (columns, pl.DataFrame(columns), pd.DataFrame(columns, dtype=object)):
        assert_same_table(lsm.lsmeans(glmm.fit(data, formula), "h", data=data).summary(), wanted)


# The data must be the fit's.


def test_rows_with_missing_values_may_be_left_in_or_out():
    data = DATA.assign(
        g=DATA.g.where(DATA.g != 3),
        h=DATA.h.where(DATA.h != "Q"),
        flag=DATA.flag.astype("boolean").mask(DATA.index == 1),
        z=DATA.z.where(DATA.index != 2),
        cases=DATA.cases.where(DATA.index != 5),
    )
    formula = "cases ~ h + flag + offset(z) + (1 | g)"
    complete = data.dropna()
    wanted = lsm.lsmeans(
        glmm.fit(complete, formula, "poisson", weights=complete.w), "h", data=complete
    )
    fit = glmm.fit(data, formula, "poisson", weights=data.w)
    for given in (data, complete):
        assert_same_table(lsm.lsmeans(fit, "h", data=given).summary(), wanted.summary())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "does not keep its data"),
        (DATA.drop(columns="x"), "lack the formula's"),
        (DATA.iloc[1:], "179 complete rows, and it has 180"),
        (DATA.sort_values("x"), "rows are in another order"),
        (DATA.assign(cases=DATA.cases + (DATA.index == 4)), "response differs in row 4"),
        (DATA.assign(x=DATA.x + 0.001 * (DATA.index == 9)), "fitted values in row 9"),
        (DATA.assign(x=DATA.x - DATA.x.mean()), "fitted values in 180 rows"),
        (DATA.assign(g=DATA.g[::-1].to_numpy()), "do not give its fitted values"),
        (DATA.assign(g=DATA.g + 1), "no group '12' of g"),
        (DATA.assign(a=DATA.a.astype(str)), "the term a has other columns"),
        (DATA.assign(a=DATA.a.cat.codes), "the term a has other columns"),
    ],
)
def test_other_data_are_refused(data, message):
    fit = glmm.fit(DATA, "cases ~ a + x + (1 | g)", "poisson")
    with pytest.raises(lsm.LsmjaxError, match=message):
        lsm.lsmeans(fit, "a", data=data)


# Linear mixed models.


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    "random", ["(z | g)", "(1 | g / b)", "(1 | g:b)", "(1 | h) + (z | g)", "(z + x | g)"]
)
def test_satterthwaite_df_agree_with_glmms_own(random, reml):
    fit = glmm.fit(
        DATA, f"sloped ~ x + z + {random}", weights=DATA.w, offset=DATA.y2 / 9, reml=reml
    )
    slope = lsm.lstrends(fit, "x", var="z", data=DATA).summary()
    wanted = {"estimate": fit.beta[2], "se": fit.se[2], "df": fit.coef_df[2]}
    assert_same_table(slope, wanted, rtol=1e-3)
    assert model_of(fit).sigma.value == pytest.approx(np.sqrt(fit.dispersion))


def test_a_logged_response_integrates_as_it_does_for_mixedlm():
    formula = "sloped ~ b + z + (z | g)"
    options = {"tran": "log", "integrate": True, "at": {"z": [1.0]}}
    found = lsm.lsmeans(glmm.fit(DATA, formula), "b", data=DATA, **options)
    wanted = lsm.lsmeans(mixedlm.lmer(formula, DATA), "b", **options)
    assert_same_table(found.summary(), wanted.summary(), rtol=1e-3)


@pytest.mark.parametrize(("left", "family"), [("y", "gaussian"), ("cases", "poisson")])
def test_a_covariate_far_from_zero_changes_nothing(left, family):
    formula = f"{left} ~ b + x + I(x^2) + (1 | g)"
    years = DATA.assign(x=5 * DATA.x + 2000)
    found, wanted = (
        lsm.lsmeans(glmm.fit(data, formula, family), "b", data=data).summary()
        for data in (years, DATA)
    )
    assert_same_table(found, wanted, rtol=1e-3)


def test_a_column_that_glmm_dropped_through_rounding_is_refused():
    data = DATA.assign(x=DATA.x + 1e4)
    fit = glmm.fit(data, "y ~ b + x + I(x^2) + (1 | g)")
    with pytest.raises(lsm.LsmjaxError, match="kept 3 columns of a design of rank 4"):
        lsm.lsmeans(fit, "b", data=data)


# Generalised mixed models.

GENERALIZED = {
    "logit": ("cbind(successes, failures) ~ b + z + (z | g)", "binomial", {}),
    "probit": ("event ~ b + (1 | g)", "binomial", {"link": "probit"}),
    "cloglog": ("event ~ b + (1 | g)", "binomial", {"link": "cloglog", "weights": DATA.w}),
    "quadrature": ("event ~ b + (1 | g)", "binomial", {"nagq": 7}),
    "quadrature with slopes": ("ticks ~ b + z + (z | g)", "poisson", {"nagq": 3}),
    "crossed": ("ticks ~ b + offset(log(w)) + (1 | g) + (1 | h)", "poisson", {}),
    "aliased": ("ticks ~ b + x + twice + (1 | g / b)", "poisson", {}),
    "negative binomial": ("ticks ~ b + z + (z | g)", "negativebinomial", {"weights": DATA.w}),
    "gamma": ("cost ~ b + (1 | g)", "gamma", {"weights": DATA.w}),
    "inverse gamma": ("cost ~ b + (1 | g)", "gamma", {"link": "inverse"}),
    "held dispersion": ("cost ~ b + (1 | g)", "gamma", {"dispersion": 0.2}),
}


@pytest.mark.parametrize("name", GENERALIZED)
def test_the_joint_covariance_has_the_blocks_that_glmm_reports(name):
    formula, family, options = GENERALIZED[name]
    fit = glmm.fit(DATA, formula, family, **options)
    joint = model_of(fit).population.evaluate_joint_vcov()
    width = len(fit.beta)
    se = np.sqrt(joint.diagonal())
    assert_allclose(se[:width], np.nan_to_num(fit.se), rtol=2e-4)
    # With at most two effects, a triangle has the same order by rows as by columns.
    is_variance = np.isfinite(fit.stddev_se)
    sds = np.sqrt(np.concatenate(fit.varcorr)[is_variance])
    assert_allclose(se[width:][is_variance] / (2 * sds), fit.stddev_se[is_variance], rtol=1e-3)


def test_integration_does_not_depend_on_the_coding_of_the_intercept():
    fits = [glmm.fit(DATA, f"ticks ~ {one} + z + (z | g)", "poisson") for one in (0, 1)]
    fit = fits[0]
    variance = np.array([1, 4, 4]) @ fit.varcorr[0]
    found = lsm.lsmeans(fit, "z", at={"z": [2.0]}, data=DATA, integrate=True)
    assert_allclose(found.predict(), np.exp(2 * fit.beta + variance / 2), 1e-6)

    fits = [glmm.fit(DATA, f"ticks ~ {one} + b + (b | g)", "poisson") for one in (0, 1)]
    found, wanted = (lsm.lsmeans(fit, "b", data=DATA, integrate=True).summary() for fit in fits)
    assert_same_table(found, wanted, rtol=1e-3)


def test_offsets_trials_and_bias_adjustment():
    fit = glmm.fit(DATA, "ticks ~ b + (1 | g)", "poisson", offset=np.log(DATA.w))
    linear = np.cumsum(fit.beta)
    assert_allclose(lsm.lsmeans(fit, "b", data=DATA).predict(), linear + np.log(DATA.w).mean())
    adjusted = lsm.lsmeans(fit, "b", data=DATA, offset=0).summary(type="response", bias_adjust=True)
    assert_allclose(adjusted.estimate, np.exp(linear) * (1 + fit.varcorr[0][0] / 2))

    fit = glmm.fit(DATA, "cbind(successes, failures) ~ b + x + (1 | g)", "binomial")
    risks = scipy.special.expit(fit.beta[0] + fit.beta[2] * DATA.x)
    found = lsm.lsmeans(fit, "b", data=DATA, weights="counterfactual").predict()[0]
    assert found == pytest.approx(np.average(risks, weights=DATA.successes + DATA.failures))


def test_a_boolean_response_names_its_event():
    data = DATA.assign(ill=DATA.event == 1)
    fit = glmm.fit(data, "ill ~ b + (1 | g)", "binomial")
    assert "probability that ill is True" in str(lsm.lsmeans(fit, "b", data=data))


def test_only_a_linear_mixed_fit_has_the_small_sample_df():
    fit = glmm.fit(DATA, "event ~ b + (1 | g)", "binomial")
    assert lsm.lsmeans(fit, "b", data=DATA, df=7).summary().df.tolist() == [7, 7]
    with pytest.raises(lsm.LsmjaxError, match="needs the variance parameters"):
        lsm.lsmeans(fit, "b", data=DATA, df="satterthwaite")


# Fits without random effects.


@pytest.mark.parametrize(
    ("left", "family", "link", "peer"),
    [
        ("y", "gaussian", None, sm.families.Gaussian()),
        ("event", "binomial", "cloglog", sm.families.Binomial(sm.families.links.CLogLog())),
        ("cases", "poisson", None, sm.families.Poisson()),
        ("cost", "gamma", "log", sm.families.Gamma(sm.families.links.Log())),
        ("cost", "inversegaussian", "inverse_squared", sm.families.InverseGaussian()),
    ],
)
def test_a_glm_agrees_with_statsmodels(left, family, link, peer):
    fit = glmm.fit(DATA, f"{left} ~ a + x", family, link=link, weights=DATA.w)
    peer_fit = smf.glm(f"{left} ~ a + x", DATA, family=peer, var_weights=DATA.w).fit(tol=1e-12)
    found = lsm.lsmeans(fit, "a", data=DATA).summary(type="response")
    assert_same_table(found, lsm.lsmeans(peer_fit, "a").summary(type="response"), rtol=1e-4)


# Doubtful fits.


@pytest.mark.parametrize(("left", "family"), [("y", "gaussian"), ("cases", "poisson")])
def test_a_singular_fit_has_a_note_and_still_integrates(left, family):
    data = pd.concat([DATA.assign(copy=0), DATA.assign(copy=1)], ignore_index=True)
    fit = glmm.fit(data, f"{left} ~ b + (1 | copy)", family)
    typical = lsm.lsmeans(fit, "b", data=data)
    assert "The fit is singular" in str(typical)
    population = lsm.lsmeans(fit, "b", data=data, integrate=True)
    assert_same_table(population.summary(), typical.summary(type="response"), rtol=1e-4)


@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
@pytest.mark.parametrize(
    ("left", "family"), [("event", "binomial"), ("cases", "poisson"), ("cases", "negativebinomial")]
)
def test_separation_is_an_error_that_names_the_level(left, family, random):
    data = DATA.assign(**{left: DATA[left] * (DATA.a != "hi")})
    fit = glmm.fit(data, f"{left} ~ a + x {random}", family)
    with pytest.raises(lsm.LsmjaxError, match=r"separation.*hi"):
        lsm.lsmeans(fit, "a", data=data)


def test_a_failed_fit_is_refused():
    failed = glmm.fit(DATA, "y ~ x + twice + (twice | g)")
    with pytest.raises(lsm.LsmjaxError, match="no standard errors"):
        lsm.lsmeans(failed, "x", data=DATA)


# The other verbs.


@pytest.mark.parametrize(("left", "family"), [("y", "gaussian"), ("ticks", "negativebinomial")])
def test_joint_tests_pooling_simulation_plots_and_saving(left, family, tmp_path):
    formula = f"{left} ~ a + x + (1 | g)"
    fit = glmm.fit(DATA, formula, family)
    before = pickle.dumps(fit)
    joint = lsm.joint_tests(fit, data=DATA).set_index("term")
    own = fit.term_table_type3
    divisor = 1 if family == "gaussian" else own["num_df"][0]
    assert joint.statistic["a"] == pytest.approx(own["statistic"][0] / divisor, rel=1e-5)

    means = lsm.lsmeans(fit, "a", data=DATA, integrate=True)
    lsm.save(means, tmp_path / "means.lsm")
    assert str(lsm.load(tmp_path / "means.lsm").pairs()) == str(means.pairs())
    grid = lsm.ref_grid(fit, data=DATA)
    lsm.save(grid, tmp_path / "grid.lsm")
    assert_same_table(lsm.load(tmp_path / "grid.lsm").summary(), grid.summary())

    simulated = lsm.lsmeans(lsm.simulate(fit, 4000, data=DATA), "a", integrate=True)
    assert_allclose(simulated.summary().se, means.summary().se, rtol=0.15)

    imputations = [DATA.assign(x=DATA.x.mask(DATA.index < 20, value)) for value in (1.0, 2.0, 3.0)]
    fits = [glmm.fit(data, formula, family) for data in imputations]
    pooled = lsm.pool(fits, data=imputations)
    differences = [fit.beta[1] for fit in fits]
    assert lsm.lsmeans(pooled, "a").pairs().predict()[0] == pytest.approx(-np.mean(differences))
    assert np.isfinite(lsm.lsmeans(pooled, "a", integrate=True).summary().se).all()

    means.plot()
    assert plt.gca().has_data()
    plt.close("all")
    assert pickle.dumps(fit) == before
