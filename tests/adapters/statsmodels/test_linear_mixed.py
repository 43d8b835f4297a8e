"""MixedLM. Numbers marked R are from lme4 1.1-31, lmerTest and pbkrtest."""

import copy
import pickle
import warnings
from pathlib import Path

import mixedlm
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.base._penalties import PSD
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

import lsmjax as lsm
from tests.conformance.check import load_table
from tests.fits import same_numbers

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

FOLDER = Path(__file__).parents[2] / "conformance"
METHODS = ("satterthwaite", "kenward-roger")
PLOTS = {"groups": "Block", "re_formula": "1", "vc_formula": {"plot": "0 + Variety"}}
SLOPES = {"groups": "g", "re_formula": "~t"}
# The settings that the warning of a fit that stopped short recommends.
POWELL = {"method": "powell", "ftol": 1e-12, "maxiter": 5000}


def fitted(formula, data, model, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return smf.mixedlm(formula, data, **model).fit(**settings)


def coefficients(fit, df):
    return lsm.linest(lsm.ref_grid(fit, df=df), np.eye(fit.k_fe)).summary()


def growth(seed):
    """Twelve subjects whose slopes hardly vary, so that many fits are singular."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(range(12), 4), "t": np.tile(np.arange(4.0), 12)})
    data["a"] = data.g % 2
    intercepts, slopes = rng.normal(size=(2, 12))[:, data.g] * 0.2
    data["y"] = intercepts + slopes * data.t + rng.normal(size=48)
    return data.sample(frac=0.85, random_state=seed)


@pytest.fixture(scope="module")
def oats():
    return load_table(FOLDER, "oats")


@pytest.fixture(scope="module")
def gappy(oats):
    return oats.drop(index=[0, 1, 2, 4, 7, 12, 20, 33, 54])


@pytest.fixture(scope="module")
def split_plot(oats):
    return fitted("harvest ~ Variety * C(nitro)", oats, PLOTS, **POWELL)


@pytest.fixture(scope="module")
def unbalanced(gappy):
    return fitted("harvest ~ Variety * C(nitro)", gappy, PLOTS, **POWELL)


@pytest.fixture(scope="module")
def singular():
    return fitted("y ~ a * t", growth(5), SLOPES, **POWELL)


@pytest.mark.parametrize("df", METHODS)
def test_a_balanced_split_plot_has_the_classical_df(split_plot, df):
    table = lsm.joint_tests(split_plot, df=df)
    np.testing.assert_allclose(table.df2, [10, 45, 45], rtol=1e-4)
    # Yates's mean squares: varieties over whole plots, the others over subplots.
    classical = [893.18 / 601.33, 6673.5 / 177.08, 53.625 / 177.08]
    np.testing.assert_allclose(table.statistic, classical, rtol=1e-4)
    pairs = lsm.lsmeans(split_plot, "nitro | Variety", df=df).pairs().summary(adjust="none")
    np.testing.assert_allclose(pairs.df, 45, rtol=1e-4)


def test_sigma_has_the_df_of_the_residual_stratum(split_plot):
    sigma = lsm.extend.find_adapter(split_plot).function(split_plot).sigma
    assert (sigma.value**2, sigma.df) == pytest.approx((177.083, 45), rel=1e-4)


@pytest.mark.parametrize(
    ("df", "se", "dfs"),
    [
        ("satterthwaite", [9.344419, 10.451620, 11.013847], [18.57139, 36.81127, 37.67353]),
        ("kenward-roger", [9.376103, 10.498368, 11.099374], [20.31247, 36.96530, 37.77375]),
        ("asymptotic", [9.344419, 10.451620, 11.013847], [np.inf] * 3),
        (7, [9.344419, 10.451620, 11.013847], [7] * 3),
    ],
)
def test_nested_effects_match_r(unbalanced, df, se, dfs):
    table = coefficients(unbalanced, df)[:3]
    np.testing.assert_allclose(table.se, se, rtol=2e-5)
    np.testing.assert_allclose(table.df, dfs, rtol=1e-4)


def test_the_method_comes_from_the_options_or_the_summary_and_survives_pickling(unbalanced):
    expected = lsm.lsmeans(unbalanced, "Variety", df="kenward-roger").summary()
    with lsm.options(df="kenward-roger"):
        by_option = lsm.lsmeans(unbalanced, "Variety").summary()
    default = pickle.loads(pickle.dumps(lsm.lsmeans(unbalanced, "Variety")))
    for table in (by_option, default.summary(df="kenward-roger")):
        np.testing.assert_allclose(table[["se", "df"]], expected[["se", "df"]], rtol=1e-12)
    assert "satterthwaite" in str(default).lower()
    with pytest.raises(lsm.LsmjaxError, match="Did you mean 'kenward-roger'"):
        lsm.lsmeans(unbalanced, "Variety", df="kenward")


def test_a_nonlinear_estimand_has_the_df_of_its_linearization(unbalanced):
    means = lsm.lsmeans(unbalanced, "Variety", df="kenward-roger")
    linear = means.summary()
    logs = means.regrid("log").pairs().summary(adjust="none")
    weights = [1 / linear.estimate[0], -1 / linear.estimate[1], 0]
    tangent = means.contrast({"tangent": weights}).summary()
    assert (logs.se[0], logs.df[0]) == pytest.approx((tangent.se[0], tangent.df[0]), rel=1e-9)


def test_ml_matches_r_and_refuses_kenward_roger(gappy):
    fit = fitted("harvest ~ Variety + nitro", gappy, PLOTS, reml=False, **POWELL)
    fit.model.reml = True  # As another fit of the same model object would leave it.
    table = coefficients(fit, "satterthwaite")
    np.testing.assert_allclose(table.se, [7.129620, 5.756415, 5.880696, 7.683396], rtol=1e-4)
    np.testing.assert_allclose(table.df, [10.97733, 10.79518, 11.00592, 43.90374], rtol=5e-4)
    with pytest.raises(lsm.LsmjaxError, match="fitted by ML"):
        lsm.lsmeans(fit, "Variety", df="kenward-roger")


@pytest.mark.slow
def test_sparse_crossed_effects_match_r():
    data = load_table(FOLDER, "penicillin").drop(index=range(0, 144, 5)).assign(everything=1)
    components = {"plate": "0 + plate", "sample": "0 + sample"}
    model = {"groups": "everything", "vc_formula": components, "use_sparse": True}
    table = lsm.lsmeans(fitted("diameter ~ 1", data, model, **POWELL)).summary()
    assert (table.se[0], table.df[0]) == pytest.approx((0.797079, 5.48894), rel=5e-4)


def test_many_crossed_effects_are_eliminated_and_match_mixedlm():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(210) // 3, "h": rng.integers(9, size=210), "everything": 1})
    data["y"] = rng.normal(size=70)[data.g] + rng.normal(size=9)[data.h] + rng.normal(size=210)
    other = mixedlm.lmer("y ~ 1 + (1 | g) + (1 | h)", data)
    model = {"groups": "everything", "vc_formula": {"g": "0 + C(g)", "h": "0 + C(h)"}}
    start = MixedLMParams.from_components(vcomp=other.theta**2)
    means = lsm.lsmeans(fitted("y ~ 1", data, model, start_params=start), df="kenward-roger")
    same_numbers(means.summary(), lsm.lsmeans(other, df="kenward-roger").summary(), 1e-4)
    assert means._analysis.estimates.uncertainty.mixed.likelihood.within.shape[1] == 9


def test_a_correlation_on_the_boundary_matches_r(singular):
    assert list(coefficients(singular, METHODS[0]).df[[1, 3]]) == pytest.approx(
        [15.3841, 21.9345], rel=1e-3
    )
    adjusted = coefficients(singular, METHODS[1])
    assert (adjusted.se[3], adjusted.df[3]) == pytest.approx((0.277239, 8.99762), rel=1e-4)
    assert "singular" in str(lsm.lsmeans(singular, "a"))


@pytest.mark.parametrize(("y_unit", "t_unit", "t_origin"), [(1e-9, 1e6, 0), (1e12, 1e-3, 2.0)])
@pytest.mark.parametrize("df", METHODS)
def test_units_change_nothing_even_on_the_boundary(singular, df, y_unit, t_unit, t_origin):
    data = growth(5).assign(y=lambda d: d.y * y_unit, t=lambda d: d.t * t_unit + t_origin)
    # statsmodels' own optimiser does depend on units, so the fit is converted, not repeated.
    change = y_unit * np.array([[1, -t_origin / t_unit], [0, 1 / t_unit]])
    moved = copy.copy(singular._results)
    moved.model = smf.mixedlm("y ~ a * t", data, **SLOPES)
    moved.fe_params = np.kron(change, np.eye(2)) @ moved.fe_params
    moved.cov_re, moved.scale = change @ moved.cov_re @ change.T, moved.scale * y_unit**2
    one, other = (lsm.lsmeans(f, "a", at={"a": [0, 1]}, df=df).summary() for f in (singular, moved))
    np.testing.assert_allclose(other.se / y_unit, one.se, rtol=1e-7)
    np.testing.assert_allclose(other.df, one.df, rtol=1e-5)
    assert "singular" in str(other)


def test_a_fit_that_stopped_short_gets_a_warning_with_the_gain(singular):
    short = fitted("y ~ a * t", growth(5), SLOPES)
    assert singular.llf - short.llf == pytest.approx(0.012, abs=0.002)
    with pytest.warns(lsm.LsmjaxWarning, match=r"stopped short.* 0\.01\d more.*method='powell'"):
        lsm.ref_grid(short)


def test_fixed_effects_that_statsmodels_loses_at_a_zero_variance_are_recomputed():
    data = growth(3)
    data["y"] -= data.groupby("g").y.transform("mean") - 5
    fit = fitted("y ~ t", data, {"groups": "g"}, **POWELL)._results
    fit.cov_re = np.zeros((1, 1))
    fit.fe_params = fit.model.get_fe_params(fit.cov_re, fit.vcomp)[0]
    with pytest.warns(lsm.LsmjaxWarning, match="not the GLS estimates"):
        table = coefficients(fit, "satterthwaite")
    ols = smf.ols("y ~ t", data).fit()
    np.testing.assert_allclose(table.estimate, ols.params, rtol=1e-10)
    np.testing.assert_allclose(table.df, ols.df_resid, rtol=1e-5)


def test_free_makes_effects_uncorrelated_as_in_r():
    data = load_table(FOLDER, "chickweight").query("Time in [4, 10, 16, 20]")
    data = data.assign(t=(data.Time - 12) / 8)
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    fit = fitted("np.log(weight) ~ t", data, {**SLOPES, "groups": "Chick"}, free=free, gtol=1e-9)
    table = coefficients(fit, "kenward-roger")
    np.testing.assert_allclose(table.se, [0.03155151, 0.02405168], rtol=1e-4)
    np.testing.assert_allclose(table.df, [47.94252, 47.43138], rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (
            {"free": MixedLMParams.from_components(np.ones(4), np.diag([1.0, 0]))},
            "fixes a variance",
        ),
        ({"cov_pen": PSD(0.1)}, "penalizes"),
    ],
)
def test_a_constrained_fit_has_asymptotic_df_only_on_request(settings, cause):
    fit = fitted("y ~ a * t", growth(3), SLOPES, **settings)
    with pytest.raises(lsm.LsmjaxError, match=cause):
        lsm.ref_grid(fit)
    assert np.isinf(coefficients(fit, "asymptotic").df).all()


@pytest.mark.parametrize(
    ("formula", "groups", "cause"),
    [
        ("y ~ t", "row", "cannot determine '.*', 'residual variance'"),
        ("y ~ t + C(g)", "g", "fixed effects leave nothing to estimate 'g"),
    ],
)
@pytest.mark.parametrize("df", METHODS)
def test_a_singular_information_matrix_is_an_error(formula, groups, cause, df):
    fit = fitted(formula, growth(3).assign(row=range(41)), {"groups": groups}, method="nm")
    with pytest.raises(lsm.LsmjaxError, match=f"singular: .*{cause}"):
        lsm.ref_grid(fit, df=df)


def test_a_regularized_fit_is_refused():
    data = growth(8)
    model = MixedLM(data.y.to_numpy(), np.vander(data.t, 2), data.g.to_numpy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.fit_regularized(alpha=0.1, maxit=2)
    with pytest.raises(lsm.LsmjaxError, match="fit_regularized"):
        lsm.ref_grid(fit)
