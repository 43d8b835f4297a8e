"""`fit_mixed`, against other libraries' fits and independent derivations."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import lsmjax as lsm
from lsmjax import LsmjaxError, LsmjaxWarning
from lsmjax.engine.interpreter import jax_function
from lsmjax.fitting.mixed.families import FAMILIES, Probability
from lsmjax.fitting.mixed.log_gamma import log_gamma, log_rising_factorial
from lsmjax.likelihood.sparse_effects import EffectLayout, FactoredHessian

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

_random = np.random.default_rng(0)
N = 360
d = pd.DataFrame({"site": np.arange(N) % 24, "rater": _random.integers(0, 6, N)})
d["arm"], d["x"] = _random.choice(list("abc"), N), _random.normal(size=N)
eta = 0.5 + 0.4 * (d.arm == "b") + 0.3 * d.x + _random.normal(0, 0.6, 24)[d.site]
d["w"], d["n"] = _random.integers(1, 4, N), _random.integers(4, 12, N)
d["y"] = eta + _random.normal(0, 0.5, 24)[d.site] * d.x + _random.normal(size=N)
d["k"] = _random.poisson(np.exp(eta))
d["inflated"] = _random.negative_binomial(3, 3 / (3 + np.exp(1 + eta))) * (_random.random(N) > 0.3)
d["positive"] = _random.gamma(4, np.exp(eta) / 4)
d["wins"] = _random.binomial(d.n, special.expit(eta - 1))
d["grade"] = pd.cut(eta + _random.logistic(size=N), [-99, -0.5, 0.5, 2, 99], labels=list("DCBA"))
d["time"] = np.ceil(10 * _random.exponential(np.exp(-eta)))
d["died"] = _random.random(N) < 0.7


def numbers(result, **options):
    return result.summary(**options).select_dtypes("number").to_numpy()


def same_means(ours, theirs, rtol=1e-6, columns=slice(None), **options):
    tables = (numbers(lsm.lsmeans(fit, "arm", **options))[:, columns] for fit in (ours, theirs))
    np.testing.assert_allclose(*tables, rtol=rtol)


CHANCE = Probability(0.3, 0.7, 9.0)


@pytest.mark.parametrize(
    ("family", "y", "mean", "expected"),
    [
        ("gaussian", 1.2, 0.4, stats.norm(0.4, 2.5).logpdf),
        ("poisson", 3.0, 1.7, stats.poisson(1.7).logpmf),
        ("nbinom2", 3.0, 1.7, stats.nbinom(2.5, 2.5 / 4.2).logpmf),
        ("nbinom1", 3.0, 1.7, stats.nbinom(1.7 / 2.5, 1 / 3.5).logpmf),
        ("gamma", 1.2, 1.7, stats.gamma(2.5, scale=1.7 / 2.5).logpdf),
        ("binomial", 3.0, CHANCE, stats.binom(9, 0.3).logpmf),
        ("beta-binomial", 3.0, CHANCE, stats.betabinom(9, 0.75, 1.75).logpmf),
        ("beta", 0.2, CHANCE, stats.beta(0.75, 1.75).logpdf),
    ],
)
def test_each_density_is_scipys(family, y, mean, expected):
    np.testing.assert_allclose(FAMILIES[family].log_density(y, mean, 2.5), expected(y), rtol=1e-5)


def test_log_gamma_and_its_derivatives_are_scipys():
    x = np.append(np.geomspace(1e-60, 1e60, 41), np.linspace(0.1, 30, 300))
    function = log_gamma
    with jax.enable_x64():
        np.testing.assert_allclose(log_gamma(x), special.gammaln(x), rtol=1e-13, atol=1e-13)
        for order in range(3):
            function = jax.grad(lambda x, function=function: function(x).sum())
            expected = special.polygamma(order, x)
            np.testing.assert_allclose(jax_function(function)(x), expected, rtol=1e-11)


@pytest.mark.parametrize("count", [0, 1, 7, 400])
def test_a_rising_factorial_keeps_its_digits(count):
    x = np.geomspace(1e-70, 1e30, 301)
    expected = np.log(x + np.arange(count)[:, None]).sum(axis=0)
    with jax.enable_x64():
        np.testing.assert_allclose(log_rising_factorial(x, count), expected, rtol=1e-13, atol=1e-12)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([2, 3, 4, 6, 7]), max_size=4), st.integers(0, 99))
def test_the_sparse_hessian_equals_the_dense_one(moduli, seed):
    random = np.random.default_rng(seed)
    layout = EffectLayout([np.arange(30) % modulus for modulus in moduli], 30)
    roots = random.normal(size=(30, len(moduli), 2))
    by_row = roots @ roots.mT
    dense = np.eye(layout.count)
    pairs = layout.indices[:, :, None], layout.indices[:, None, :]
    np.add.at(dense, pairs, by_row)
    hessian = FactoredHessian(layout, by_row)
    right_side = random.normal(size=layout.count)
    np.testing.assert_allclose(hessian.log_determinant, np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(hessian.solve(right_side), np.linalg.solve(dense, right_side))
    np.testing.assert_allclose(hessian.solve(dense), np.eye(layout.count), atol=1e-12)
    np.testing.assert_allclose(hessian.inverse_by_row(), np.linalg.inv(dense)[pairs], atol=1e-12)


def test_without_random_terms_a_poisson_fit_is_the_glm():
    ours = lsm.fit_mixed("k ~ arm * x", d, "poisson", weights="w", offset=np.log(d.n))
    theirs = smf.glm("k ~ arm * x", d, family=sm.families.Poisson(), var_weights=d.w, exposure=d.n)
    same_means(ours, theirs.fit(tol=1e-12), weights="proportional")
    assert ours.log_likelihood == pytest.approx(theirs.fit().llf)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_binomial_responses_in_three_spellings(link):
    family = sm.families.Binomial(
        getattr(sm.families.links, {"cloglog": "CLogLog"}.get(link, link.title()))()
    )
    theirs = smf.glm("wins + I(n - wins) ~ arm + x", d, family=family).fit(method="newton")
    by_trials = lsm.fit_mixed("wins ~ arm + x", d, "binomial", link=link, trials="n")
    by_shares = lsm.fit_mixed("I(wins / n) ~ arm + x", d, "binomial", link=link, weights="n")
    for fit in (by_trials, by_shares):
        same_means(fit, theirs, rtol=1e-5)
        assert fit.log_likelihood == pytest.approx(theirs.llf)


def test_two_classes_name_their_event():
    data = d.assign(ill=np.where(d.k > 1, "yes", "no"))
    fit = lsm.fit_mixed("ill ~ arm", data, "binomial")
    table = lsm.lsmeans(fit, "arm").summary(type="response")
    np.testing.assert_allclose(table.estimate, (d.k > 1).groupby(d.arm).mean())
    assert "probability that ill is yes" in str(table)


def test_without_random_terms_a_normal_fit_is_least_squares():
    ours = lsm.fit_mixed("np.log(positive) ~ arm + x", d, weights="w")
    same_means(ours, smf.wls("np.log(positive) ~ arm + x", d, weights=d.w).fit(), type="response")


def test_unequal_variances_give_welchs_test():
    fit = lsm.fit_mixed("y ~ arm", d[d.arm != "c"], dispersion="~ arm")
    welch = stats.ttest_ind(d.y[d.arm == "a"], d.y[d.arm == "b"], equal_var=False)
    table = lsm.lsmeans(fit, "arm").pairs().summary()
    np.testing.assert_allclose([table.statistic[0], table.df[0]], [welch.statistic, welch.df], 1e-3)
    with pytest.raises(LsmjaxError, match="Pass df='satterthwaite'"):
        lsm.lsmeans(fit, "arm", df="kenward-roger")


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_linear_model_with_slopes_is_statsmodels(method):
    ours = lsm.fit_mixed("y ~ arm + x + (x | site)", d, method=method)
    theirs = smf.mixedlm("y ~ arm + x", d, groups="site", re_formula="~ x").fit(
        reml=method == "reml"
    )
    assert ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-4)
    np.testing.assert_allclose(
        ours.random_covariances["Intercept + x | site"], theirs.cov_re, atol=2e-3
    )
    same_means(ours, theirs, rtol=5e-3, df="kenward-roger" if method == "reml" else "satterthwaite")


def laplace_by_hand(coef, sd, rows):
    """The Laplace approximation for a Poisson model, one site at a time."""
    design = np.column_stack([np.ones(len(rows)), rows.x])
    total = 0.0
    for _, positions in rows.groupby("site").indices.items():
        k, fixed = rows.k.to_numpy()[positions], design[positions] @ coef
        mode = scipy.optimize.brentq(lambda u: (k - np.exp(fixed + u)).sum() - u / sd**2, -9, 9)  # noqa: B023
        mean = np.exp(fixed + mode)
        total += stats.poisson.logpmf(k, mean).sum() - (mode / sd) ** 2 / 2
        total -= np.log1p(sd**2 * mean.sum()) / 2
    return total


def test_the_estimate_and_its_covariance_are_those_of_the_laplace_approximation():
    fit = lsm.fit_mixed("k ~ x + (1 | site)", d, "poisson")
    estimate = np.append(fit.params, np.sqrt(fit.random_covariances["site"].iloc[0, 0]))

    def by_hand(parameters):
        return laplace_by_hand(parameters[:2], parameters[2], d)

    assert fit.log_likelihood == pytest.approx(by_hand(estimate), abs=1e-7)
    np.testing.assert_allclose(
        sm.tools.numdiff.approx_fprime(estimate, by_hand, centered=True), 0, atol=2e-3
    )
    vcov = np.linalg.inv(-sm.tools.numdiff.approx_hess(estimate, by_hand))
    np.testing.assert_allclose(fit.vcov, vcov[:2, :2], rtol=1e-3, atol=1e-7)
    assert fit.aic == pytest.approx(6 - 2 * fit.log_likelihood)

    population = lsm.lsmeans(fit, at={"x": 0}, integrate=True).summary()
    mean = np.exp(estimate[0] + estimate[2] ** 2 / 2)
    slopes = mean * np.array([1, 0, estimate[2]])
    np.testing.assert_allclose(
        [population.estimate[0], population.se[0]],
        [mean, np.sqrt(slopes @ vcov @ slopes)],
        rtol=1e-3,
    )


def test_without_random_terms_an_ordinal_fit_is_statsmodels():
    ours = lsm.fit_mixed("grade ~ arm + x", d, "ordinal", link="probit")
    theirs = OrderedModel.from_formula("grade ~ arm + x", d).fit(method="bfgs", gtol=1e-9, disp=0)
    assert list(ours.params.index[-3:]) == ["D|C", "C|B", "B|A"]
    for mode in ("latent", "linear.predictor", "mean.class"):
        same_means(ours, theirs, rtol=1e-3, mode=mode)
    same_means(ours, theirs, rtol=1e-3, rescale=(1, 2))


def test_an_ordinal_probit_population_mean_has_a_closed_form():
    fit = lsm.fit_mixed("grade ~ x + (1 | site)", d, "ordinal", link="probit")
    spread = np.sqrt(1 + fit.random_covariances["site"].iloc[0, 0])
    result = lsm.lsmeans(fit, "cut", mode="cum.prob", at={"x": 0}, integrate=True)
    np.testing.assert_allclose(result.predict(), special.ndtr(fit.params[1:] / spread), rtol=1e-5)


def test_without_frailties_a_cox_fit_is_statsmodels():
    ours = lsm.fit_mixed("time ~ arm + x", d, "cox", event="died")
    theirs = smf.phreg("time ~ arm + x", d, status=d.died.to_numpy(), ties="efron").fit()
    np.testing.assert_allclose(
        *(numbers(lsm.lsmeans(fit, "arm").pairs()) for fit in (ours, theirs)), 1e-6
    )
    assert ours.log_likelihood == pytest.approx(theirs.llf)


@pytest.mark.slow
def test_both_parts_of_a_hurdle_model_are_integrated():
    data = d.assign(amount=d.positive * (d.k > 0))
    fit = lsm.fit_mixed("amount ~ 1 + (1 | site)", data, "gamma", zero="~ (1 | site)")
    variances = {name: matrix.iloc[0, 0] for name, matrix in fit.random_covariances.items()}
    effects = stats.norm(fit.params["zero: Intercept"], np.sqrt(variances["zero: site"]))
    chance = effects.expect(lambda logit: special.expit(-logit))
    mean = np.exp(fit.params["Intercept"] + variances["site"] / 2)
    np.testing.assert_allclose(lsm.lsmeans(fit, integrate=True).predict(), chance * mean, rtol=1e-5)
    np.testing.assert_allclose(
        lsm.lsmeans(fit, mode="zero", integrate=True).predict(), 1 - chance, 1e-5
    )


MODELS = {
    "linear": ("y ~ arm + {x} + ({x} || site)", {}),
    "inflated": (
        "inflated ~ arm + {x} + (1 | site) + (1 | rater)",
        {"family": "nbinom2", "zero": "~ {x}"},
    ),
    "ordinal": ("grade ~ arm + {x} + (1 | site)", {"family": "ordinal"}),
    "cox": ("time ~ arm + {x} + (1 | site)", {"family": "cox", "event": "died"}),
}


def fitted(name, data=d, x="x"):
    formula, options = MODELS[name]
    options = {key: value.format(x=x) for key, value in options.items()}
    return lsm.fit_mixed(formula.format(x=x), data, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_units_and_the_order_of_rows_do_not_matter(name):
    moved = d.assign(x=1e6 * d.x + (name != "linear") * 2e9).sample(frac=1, random_state=0)
    tables = (numbers(lsm.lsmeans(fitted(name, data), "arm").pairs()) for data in (d, moved))
    np.testing.assert_allclose(*tables, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_verb_takes_the_fit(name, tmp_path):
    fit = fitted(name)
    pairs = lsm.lsmeans(fit, "arm").pairs()
    expected = numbers(pairs)
    lsm.save(fit, tmp_path / "fit.lsm")
    for copy in (lsm.load(tmp_path / "fit.lsm"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        np.testing.assert_allclose(numbers(lsm.lsmeans(copy, "arm").pairs()), expected)
    with pytest.warns(lsm.LsmjaxWarning, match="same estimates"):
        copies = lsm.pool([fit, fit])
    pooled = lsm.lsmeans(copies, "arm").pairs()
    np.testing.assert_allclose(numbers(pooled)[:, :2], expected[:, :2], rtol=1e-6)
    simulated = lsm.lsmeans(lsm.simulate(fit, 4000), "arm").pairs()
    np.testing.assert_allclose(numbers(simulated)[:, 1], expected[:, 1], rtol=0.1)
    assert "arm" in set(lsm.joint_tests(fit)["term"])
    step = lsm.lsmeans(fit, "x", at={"x": [-1e-4, 1e-4]}).pairs(reverse=True).predict() / 2e-4
    np.testing.assert_allclose(lsm.lstrends(fit, var="x", at={"x": 0}).predict(), step, rtol=1e-5)
    assert np.isfinite(lsm.lsmeans(fit, "arm", weights="counterfactual").predict()).all()


def test_a_compiled_fit_agrees():
    with lsm.options(compile="always"):
        compiled = lsm.fit_mixed("k ~ arm + (1 | site)", d, "poisson")
    same_means(compiled, lsm.fit_mixed("k ~ arm + (1 | site)", d, "poisson"), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "limit", "trials"),
    [
        ("nbinom2", "poisson", None),
        ("nbinom1", "poisson", None),
        ("truncated-nbinom2", "truncated-poisson", None),
        ("beta-binomial", "binomial", np.full(N, 30)),
    ],
)
def test_without_overdispersion_a_family_reaches_its_limit(family, limit, trials):
    data = d.assign(k=np.ceil(np.exp(0.7 * eta) + d.w))
    formula = "k ~ arm + x + (1 | site)"
    # A small fit must not wait for a compilation, either.
    with lsm.options(compile="never"), pytest.warns(LsmjaxWarning, match="edge of its range"):
        fit = lsm.fit_mixed(formula, data, family, trials=trials)
    simpler = lsm.fit_mixed(formula, data, limit, trials=trials)
    assert fit.log_likelihood == pytest.approx(simpler.log_likelihood, abs=1e-6)
    same_means(fit, simpler, rtol=1e-4)


def test_nested_terms_in_two_spellings():
    data = d.assign(block=d.site // 4, plot=d.site % 4)
    short = lsm.fit_mixed("k ~ arm + (1 | block / plot)", data, "poisson")
    long = lsm.fit_mixed("k ~ (1 | site) + arm + (1 | block)", data, "poisson")
    assert list(short.random_covariances) == ["block", "block:plot"]
    assert short.log_likelihood == pytest.approx(long.log_likelihood, abs=1e-6)


def test_rows_with_a_missing_value_anywhere_are_left_out():
    gappy = d.assign(
        x=d.x.mask(d.index < 5), site=d.site.mask(d.index == 9), w=d.w.mask(d.index == 20)
    )
    fits = [
        lsm.fit_mixed("inflated ~ arm + (1 | site)", data, "poisson", zero="~ x", weights="w")
        for data in (gappy, gappy.dropna())
    ]
    assert fits[0].nobs == N - 7
    same_means(*fits)


def test_an_empty_cell_is_not_estimable():
    data = d.assign(late=d.x > 0)
    data = data[~(data.late & (data.arm == "c"))]
    fit = lsm.fit_mixed("k ~ arm * late + (1 | site)", data, "poisson")
    assert fit.params.isna().sum() == 1
    assert np.isnan(lsm.lsmeans(fit, "arm").predict()).tolist() == [False, False, True]


def test_a_variance_at_zero_gets_a_note():
    data = pd.DataFrame({"k": np.tile([0, 1, 2, 5], 6), "site": np.repeat(range(6), 4)})
    fit = lsm.fit_mixed("k ~ 1 + (1 | site)", data, "poisson")
    table = lsm.lsmeans(fit).summary()
    assert "singular: in 'site', a variance is estimated as 0" in str(table)
    np.testing.assert_allclose([table.estimate[0], table.se[0]], [np.log(2), 48**-0.5], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        (
            "k ~ arm + (1 | site)",
            {"k": d.k * (d.arm != "c")},
            {"family": "poisson"},
            "separation.*arm",
        ),
        (
            "grade ~ arm + (1 | site)",
            {"grade": d.grade.mask(d.arm == "c", "A")},
            {"family": "ordinal"},
            "separation.*arm",
        ),
        (
            "time ~ arm + (1 | site)",
            {"died": d.died & (d.arm != "c")},
            {"family": "cox", "event": "died"},
            "separation",
        ),
        ("k ~ arm", {"k": d.n % 3 + 2}, {"family": "nbinom2"}, "theta is at the edge"),
        (
            "k ~ x",
            {"k": np.maximum(d.k, d.arm == "c")},
            {"family": "poisson", "zero": "~ arm"},
            "excess zero is at the edge.*arm",
        ),
        (
            "k ~ x + (1 | site)",
            {"k": np.maximum(d.k, 1).mask(d.index == eta.argmin(), 0)},
            {"family": "poisson", "zero": "~ 1 + (1 | rater)"},
            "excess zero is at the edge",
        ),
        (
            "k ~ x + (1 | site) + (1 | twin)",
            {"twin": d.site},
            {"family": "poisson"},
            "singular.*'site', 'twin'",
        ),
    ],
)
def test_a_doubtful_fit_is_named(formula, changes, options, message):
    with pytest.warns(LsmjaxWarning, match=message):
        lsm.fit_mixed(formula, d.assign(**changes), **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ arm", {"family": "poisson"}, r"whole numbers from 0 up, but row 0 has"),
        ("k ~ arm", {"family": "gamma"}, "add zero='~ 1'"),
        ("k ~ arm", {"family": "truncated-poisson"}, "add zero='~ 1'"),
        ("wins ~ arm", {"family": "binomial"}, "totals with trials="),
        ("cbind(wins, n) ~ arm", {"family": "binomial"}, "totals with trials="),
        ("arm ~ x", {"family": "ordinal"}, "order of its classes is not known"),
        ("arm ~ x", {"family": "binomial"}, "family='ordinal'"),
        ("arm ~ x", {}, "one numeric response"),
        ("time ~ arm", {"family": "cox"}, "needs event="),
        ("time ~ arm", {"family": "cox", "event": "w"}, "must be 1 for an event"),
        ("k ~ arm", {"family": "poisson", "dispersion": "~ arm"}, "takes no dispersion="),
        ("k ~ arm", {"family": "poisson", "link": "logit"}, "Unknown link"),
        ("k ~ arm", {"family": "negativebinomial"}, "family='nbinom2'"),
        ("k ~ arm", {"family": "poisson", "method": "reml"}, "REML is for"),
        ("k ~ arm", {"family": "poisson", "zero": "k ~ arm"}, "takes no response"),
        ("n ~ arm", {"family": "poisson", "zero": "~ arm"}, "some responses that are 0"),
        ("y ~ arm + 1 | site", {}, "in brackets"),
        ("y ~ arm + (1 | sight)", {}, "Unknown column 'sight'"),
        ("y ~ arm", {"weights": -d.w}, "cannot be negative"),
        ("y ~ arm", {"offset": [1, 2]}, "one number for each"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.fit_mixed(formula, d, **options)


def test_an_oversized_fit_is_refused_at_once():
    data = d.assign(first=np.arange(N) % 150, second=np.arange(N) % 149)
    with lsm.options(max_entries=10_000), pytest.raises(LsmjaxError, match="Drop a crossed random"):
        lsm.fit_mixed("k ~ 1 + (1 | first) + (1 | second)", data, "poisson")


def test_a_frailty_model_has_no_population_hazard():
    with pytest.raises(LsmjaxError, match="leave out integrate="):
        lsm.lsmeans(fitted("cox"), "arm", integrate=True)


def test_the_data_are_not_changed():
    before = d.copy()
    with warnings.catch_warnings(action="error"):
        fitted("inflated").params[:] = 0
    pd.testing.assert_frame_equal(d, before)
