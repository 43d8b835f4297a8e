"""`integrate=` on frequentist mixed models, against closed forms and lme4 1.1-31's Hessian."""

import functools
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
import scipy.stats
import statsmodels.formula.api as smf
from mixedlm import families

import lsmjax as lsm
from tests.crossed_groups import fitted, study
from tests.fits import notes, quietly, same_numbers

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

DATA = study().assign(size=lambda d: np.exp(d.y))


@functools.cache
def binomial():
    return fitted("glmer", "hits / n ~ a + x + (x | subject) + (1 | item)")


def poisson(formula="visits ~ a + x + (1 | subject) + (1 | item)", data=DATA):
    return fitted("glmer", formula, data, family=families.Poisson(), offset="o")


def first(fit, **options):
    return lsm.lsmeans(fit, "a", **options).summary().loc[0, ["estimate", "se"]].tolist()


@pytest.mark.slow
def test_standard_errors_include_the_variances_as_in_r(compilations):
    assert first(binomial(), integrate=True) == pytest.approx([0.4601076, 0.0429242], rel=1e-4)
    counts = poisson()
    assert first(counts, integrate=True) == pytest.approx([1.709410, 0.459163], rel=1e-4)
    assert first(counts, integrate="item") == pytest.approx([1.409757, 0.370850], rel=1e-4)
    said = notes(lsm.lsmeans(counts, "a", integrate="item").summary())
    assert "subject are set to 0" in said
    assert "typical" not in said
    assert not compilations


def test_counterfactual_means_integrate_each_row_with_its_own_variance(tmp_path):
    fit = binomial()
    z = np.column_stack([np.ones(len(DATA)), DATA.x])
    variances = fit.VarCorr()
    sd = np.sqrt((z @ variances.get_cov("subject") * z).sum(axis=1) + variances.get_cov("item")[0])

    def mean(shift):
        eta = fit.beta[0] + shift + fit.beta[3] * DATA.x.to_numpy()
        return scipy.integrate.quad(
            lambda u: (
                np.average(scipy.special.expit(eta + sd * u), weights=DATA.n)
                * scipy.stats.norm.pdf(u)
            ),
            -9,
            9,
        )[0]

    means = lsm.lsmeans(fit, "a", integrate=True, weights="counterfactual")
    lsm.save(means, tmp_path / "means.lsm")
    means = pickle.loads(pickle.dumps(lsm.load(tmp_path / "means.lsm")))
    assert means.pairs().predict()[1] == pytest.approx(mean(0) - mean(fit.beta[2]), rel=1e-6)


@pytest.mark.slow
def test_a_log_response_has_the_log_normal_mean_and_its_slope():
    """The slope has no fixed part here, so its variable joins the grid."""
    fit = fitted("lmer", "y ~ a + (x | subject) + (1 | item)")
    plain, options = lsm.lsmeans(fit, "a"), {"tran": "log", "integrate": True, "at": {"x": 1.5}}
    (phi, phi_vcov), shares = plain.variance, np.array([1, 3, 2.25, 1, 1]) / 2
    mean = np.exp(fit.beta[0] + shares @ phi)
    se = mean * np.sqrt(fit.vcov()[0, 0] + shares @ phi_vcov @ shares)
    assert first(fit, **options) == pytest.approx([mean, se], rel=1e-6)
    slope = lsm.lstrends(fit, "a", var="x", **options).predict()[0]
    assert slope == pytest.approx(mean * (phi[1] + 1.5 * phi[2]), rel=1e-6)
    # A ratio of such means is that of the typical groups, and keeps its df.
    ratios = lsm.lsmeans(fit, "a", regrid="log", df="kenward-roger", **options).pairs().summary()
    same_numbers(ratios, plain.pairs().summary(df="kenward-roger"), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "random", "model"),
    [
        ("a", "(x | subject)", {"groups": "subject", "re_formula": "~x"}),
        (
            "a + x",
            "(1 | item / b)",
            {"groups": DATA.item, "re_formula": "1", "vc_formula": {"side": "0 + b"}},
        ),
    ],
)
def test_statsmodels_agrees_with_mixedlm(right, random, model):
    data = DATA.assign(y=DATA.y + np.sin(7 * DATA.item) * (DATA.b == "p"))
    own = smf.mixedlm(f"np.log(size) ~ {right}", data.assign(size=np.exp(data.y)), **model)
    own, name = quietly(own, method="bfgs", gtol=1e-7), "item" if "item" in random else "subject"
    other = fitted("lmer", f"y ~ {right} + {random}", data)
    wanted = lsm.lsmeans(other, "a", tran="log", integrate=True).summary()
    same_numbers(lsm.lsmeans(own, "a", integrate=name).summary(), wanted, 1e-3)
    assert "typical group" in notes(lsm.lsmeans(own, "a").summary())


def test_statsmodels_groups_keep_their_name_when_rows_are_dropped():
    data = DATA.assign(size=DATA["size"].mask(DATA.index == 3))
    fit = quietly(smf.mixedlm("np.log(size) ~ a", data, groups="item", missing="drop"))
    assert "a new item" in notes(lsm.lsmeans(fit, "a", integrate="item").summary())


def test_a_linear_model_needs_no_integral_and_no_note():
    fit = fitted("lmer", "y ~ a + (1 | subject)")
    plain, integrated = (lsm.lsmeans(fit, "a", integrate=i).summary() for i in (None, True))
    same_numbers(integrated, plain)
    assert "typical" not in notes(plain)
    assert "changes nothing" in notes(integrated)
    with pytest.raises(lsm.LsmjaxError, match="Did you mean 'subject'"):
        lsm.lsmeans(fit, "a", integrate="subjects")


def test_a_variance_of_zero_is_taken_as_known():
    data = DATA.assign(visits=3 + DATA.groupby("subject").cumcount() % 4, o=0.0)
    fit = poisson("visits ~ a + (x | subject)", data)
    assert first(fit, integrate=True) == pytest.approx(first(fit, regrid="response"), rel=1e-3)


@pytest.mark.slow
def test_pooling_takes_in_each_fits_variances():
    frames = [DATA.assign(visits=DATA.visits + (DATA.item == i) * 4) for i in range(3)]
    fits = [poisson("visits ~ a + (1 | item)", frame) for frame in frames]
    variance, intercept = np.mean([[fit.theta[0] ** 2, fit.beta[0]] for fit in fits], axis=0)
    found = first(lsm.pool(fits), integrate=True, offset=0)[0]
    assert found == pytest.approx(np.exp(intercept + variance / 2), rel=1e-6)
    with pytest.raises(lsm.LsmjaxError, match="different random effects"):
        first(lsm.pool([fits[0], poisson("visits ~ a + (1 | subject)")]), integrate=True)


@pytest.mark.parametrize("route", [{"type": "response"}, {"regrid": "response"}])
def test_bias_adjustment_says_which_variances_it_used(route):
    linear = fitted("lmer", "y ~ a + (1 | subject)")
    table = lsm.lsmeans(linear, "a", tran="log", bias_adjust=True, **route).summary()
    assert table.estimate[0] == pytest.approx(np.exp(linear.beta[0]) * (1 + linear.sigma**2 / 2))
    assert "leaves out the random effects" in notes(table)
    fit = poisson("visits ~ a + (1 | subject) + (1 | item)")
    table = lsm.lsmeans(fit, "a", offset=0, bias_adjust=True, **route).summary()
    assert table.estimate[0] == pytest.approx(np.exp(fit.beta[0]) * (1 + fit.theta @ fit.theta / 2))
    assert "from the random effects of item and subject" in notes(table)


def test_a_generalized_model_has_no_residual_sd():
    means = lsm.lsmeans(poisson(), "a")
    for verb in (means.effect_size, lambda: means.confint(interval="prediction")):
        with pytest.raises(lsm.LsmjaxError, match="generalized mixed model has none"):
            verb()
    with pytest.raises(lsm.LsmjaxError, match=r"random slopes.*integrate=True"):
        lsm.lsmeans(binomial(), "a").summary(type="response", bias_adjust=True)


def test_simulation_draws_the_variances_too(tmp_path):
    fit = fitted("lmer", "y ~ a + (1 | subject) + (1 | item)")
    lsm.save(lsm.simulate(fit, 4000), tmp_path / "model.lsm")
    # On the log scale the mean is close to linear, so the draws must match the delta method.
    options = {"integrate": True, "tran": "log", "regrid": "log"}
    found = first(lsm.load(tmp_path / "model.lsm"), **options)
    assert found == pytest.approx(first(fit, **options), rel=0.04)
    assert found[1] > 1.03 * first(fit)[1]
    found = first(lsm.simulate(binomial(), 1000), integrate=True)
    assert found == pytest.approx([0.4601076, 0.0429242], rel=0.08)


def test_simulation_does_not_inflate_a_small_variance():
    within = DATA.y - DATA.groupby("item").y.transform("mean")
    # Between items there is barely more variance than the residual explains.
    between = np.sin(DATA.item) / np.sin(DATA.item).std()
    data = DATA.assign(y=within + between * within.std() * (1.03 * 13 / 246) ** 0.5)
    fit = fitted("lmer", "y ~ 1 + (1 | item)", data)
    assert 0 < fit.theta[0] < 0.05
    options = {"integrate": True, "tran": "log", "regrid": "log"}
    simulated, plain = (lsm.lsmeans(m, **options).summary() for m in (lsm.simulate(fit), fit))
    assert simulated.se[0] == pytest.approx(plain.se[0], rel=0.08)


@pytest.mark.parametrize("levels", [["none", "p", "q"], ["p", "none", "q"]])
def test_an_unused_category_in_a_random_slope_changes_nothing(levels):
    data = DATA.assign(y=DATA.y + np.sin(7 * DATA.item) * (DATA.b == "p"))
    spare = data.assign(b=data.b.astype("category").cat.set_categories(levels))
    plain, other = (fitted("lmer", "y ~ a + (b | item)", frame) for frame in (data, spare))
    for options in ({}, {"tran": "log", "integrate": True}):
        wanted = lsm.lsmeans(plain, "a", **options).summary()
        same_numbers(lsm.lsmeans(other, "a", **options).summary(), wanted, 1e-3)


def test_bias_adjustment_adds_nothing_to_population_means():
    fit, options = poisson(), {"integrate": True, "bias_adjust": True}
    table = lsm.lsmeans(fit, "a", type="response", **options).summary()
    same_numbers(table, lsm.lsmeans(fit, "a", integrate=True).summary())
    with pytest.raises(lsm.LsmjaxError, match="sigma"):
        lsm.lsmeans(fit, "a", regrid="log", **options).summary(type="response")
