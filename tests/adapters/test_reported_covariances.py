"""Each adapter's covariance, against a route that does not pass through the library's own."""

import itertools

import lifelines
import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.special
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import lsmjax as lsm
from lsmjax import LsmjaxError
from tests.formulas.samples import adapt
from tests.responses import DATA, TIGHT, quietly

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
FAMILIES, LINKS = sm.families, sm.families.links
RNG = np.random.default_rng(5)
D = DATA.assign(
    k=RNG.integers(1, 4, len(DATA)),
    trials=RNG.integers(3, 12, len(DATA)),
    size=DATA.time + 0.5,
    week=np.ceil(DATA.time / 2) * 2 + 1,
    o=0.2 * DATA.z,
)
D["wins"] = RNG.binomial(D.trials, D.share)
D["losses"] = D.trials - D.wins
D["of7"] = RNG.binomial(7, D.share)
D["rest"] = 7 - D.of7
D["entry"] = np.floor(D.week * RNG.uniform(0, 0.7, len(D))) + 0.5
X = np.asarray(patsy.dmatrix("b + x", D))
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": D.g.to_numpy(), "use_correction": False}}


def numerical(rows, point, clusters=None):
    """The inverse information of the rows' log-likelihoods, or their sandwich over clusters."""
    steps = 1e-4 * np.eye(len(point))

    def scores(at):
        return np.array([rows(at + h) - rows(at - h) for h in steps]).T / 2e-4

    bread = np.linalg.inv([(scores(point - h) - scores(point + h)).sum(0) / 2e-4 for h in steps])
    if clusters is None:
        return bread
    totals = pd.DataFrame(scores(point)).groupby(np.asarray(clusters)).sum().to_numpy()
    return bread @ totals.T @ totals @ bread


def agree(found, wanted, tolerance=1e-4):
    sd = np.sqrt(np.diag(wanted))
    np.testing.assert_allclose(found / np.outer(sd, sd), wanted / np.outer(sd, sd), atol=tolerance)


def negative_binomial(y, mean, size):
    return scipy.stats.nbinom.logpmf(y, size, size / (size + mean))


def generalized_poisson(y, mean, alpha):
    rate = mean + alpha * y
    head = np.log(mean) + (y - 1) * np.log(rate) - y * np.log1p(alpha)
    return head - scipy.special.gammaln(y + 1) - rate / (1 + alpha)


def binary(cdf):
    return lambda t: np.log(cdf((2 * D.event.to_numpy() - 1) * (X @ t + D.o.to_numpy())))


def counted(density, y=D.cases):
    y, shift = y.to_numpy(), (D.o + np.log(D.w)).to_numpy()
    return lambda t: density(y, np.exp(X @ t[:3] + shift), *t[3:])


def inflated(cdf, density):
    z, zero, count = D.z.to_numpy(), D.zeros.to_numpy() == 0, counted(density, D.zeros)

    def rows(t):
        excess = cdf(t[0] + t[1] * z)
        return np.log(excess * zero + (1 - excess) * np.exp(count(t[2:])))

    return rows


def multinomial(t):
    linear = np.column_stack([0 * D.x, X @ t.reshape(3, 3).T])
    return scipy.special.log_softmax(linear, axis=1)[np.arange(len(D)), D.code]


def ordinal(t):
    cuts, linear = np.r_[-np.inf, t[2:], np.inf], X[:, 1:] @ t[:2] + D.o.to_numpy()
    return np.log(
        scipy.special.expit(cuts[D.code + 1] - linear) - scipy.special.expit(cuts[D.code] - linear)
    )


def beta(t):
    mean = scipy.special.ndtr(X @ t[:3])
    return scipy.stats.beta.logpdf(D.share, mean * np.exp(t[3]), (1 - mean) * np.exp(t[3]))


POISSON, EXPIT, NDTR = scipy.stats.poisson.logpmf, scipy.special.expit, scipy.special.ndtr
SHIFTED = {"offset": D.o.to_numpy(), "exposure": D.w.to_numpy()}
INFLATED = {"exog_infl": sm.add_constant(D[["z"]]), **SHIFTED}
LIKELIHOODS = {
    "logit": (sm.Logit, "event", {"offset": D.o}, binary(EXPIT)),
    "probit": (sm.Probit, "event", {"offset": D.o}, binary(NDTR)),
    "poisson": (sm.Poisson, "cases", SHIFTED, counted(POISSON)),
    "nb2": (
        sm.NegativeBinomial,
        "cases",
        SHIFTED,
        counted(lambda y, m, a: negative_binomial(y, m, 1 / a)),
    ),
    "nb1": (
        sm.NegativeBinomial,
        "cases",
        {"loglike_method": "nb1", **SHIFTED},
        counted(lambda y, m, a: negative_binomial(y, m, m / a)),
    ),
    "geometric": (
        sm.NegativeBinomial,
        "cases",
        {"loglike_method": "geometric", **SHIFTED},
        counted(lambda y, m: negative_binomial(y, m, 1)),
    ),
    "nbp": (
        sm.NegativeBinomialP,
        "cases",
        {"p": 1, **SHIFTED},
        counted(lambda y, m, a: negative_binomial(y, m, m / a)),
    ),
    "gp": (sm.GeneralizedPoisson, "cases", SHIFTED, counted(generalized_poisson)),
    "zip": (sm.ZeroInflatedPoisson, "zeros", INFLATED, inflated(EXPIT, POISSON)),
    "zip-probit": (
        sm.ZeroInflatedPoisson,
        "zeros",
        {"inflation": "probit", **INFLATED},
        inflated(NDTR, POISSON),
    ),
    "zinb": (
        sm.ZeroInflatedNegativeBinomialP,
        "zeros",
        INFLATED,
        inflated(EXPIT, lambda y, m, a: negative_binomial(y, m, 1 / a)),
    ),
    "zigp": (
        sm.ZeroInflatedGeneralizedPoisson,
        "zeros",
        {"p": 1, **INFLATED},
        inflated(EXPIT, generalized_poisson),
    ),
    "multinomial": (sm.MNLogit, "code", {}, multinomial),
    "ordinal": (OrderedModel, "grade", {"distr": "logit", "offset": D.o.to_numpy()}, ordinal),
    "beta": (BetaModel, "share", {"link": LINKS.Probit()}, beta),
}


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_fit_has_its_information_or_its_sandwich(name, clustered):
    cls, response, options, rows = LIKELIHOODS[name]
    model = cls.from_formula(f"{response} ~ b + x", D, **options)
    fit = quietly(model.fit)(**TIGHT, **(CLUSTERS if clustered else {}))
    found = adapt(fit).uncertainty
    point = np.append(found.coef, np.ravel(fit.params)[found.width :])
    wanted = numerical(rows, point, D.g if clustered else None)
    agree(found.vcov, wanted[: found.width, : found.width], 1e-3)


@pytest.mark.parametrize(("name", "slope"), [("ordinal", 1), ("zip-probit", 4), ("zinb", 4)])
def test_a_numerical_hessian_does_not_depend_on_units(name, slope):
    cls, response, options, _ = LIKELIHOODS[name]
    plain = quietly(cls.from_formula(f"{response} ~ b + x", D, **options).fit)(**TIGHT)
    units = np.where(np.arange(len(plain.params)) == slope, 2e4, 1)
    model = cls.from_formula(f"{response} ~ b + x", D.assign(x=D.x * 2e4), **options)
    large = quietly(model.fit)(plain.params.to_numpy() / units, method="bfgs", maxiter=1, disp=0)
    found, wanted = (adapt(fit).uncertainty.vcov for fit in (large, plain))
    agree(found * np.outer(units, units)[: len(found), : len(found)], wanted, 1e-3)


def test_a_corrected_covariance_says_so():
    fit = quietly(sm.ZeroInflatedPoisson.from_formula("zeros ~ b + x", D, **INFLATED).fit)(**TIGHT)
    assert "full information" in str(lsm.lsmeans(fit, "b").summary())


GLMS = {
    "gaussian": ("y", FAMILIES.Gaussian()),
    "gamma": ("size", FAMILIES.Gamma(LINKS.Log())),
    "poisson": ("cases", FAMILIES.Poisson()),
    "cloglog": ("event", FAMILIES.Binomial(LINKS.CLogLog())),
    "trials": ("wins + losses", FAMILIES.Binomial()),
}
WEIGHTS = {"plain": {}, "var": {"var_weights": D.w}, "freq": {"freq_weights": D.k}}


def expected_information(fit, matrix, weights, frequency, estimated):
    """McCullagh and Nelder's covariance of a GLM, with Pearson's dispersion."""
    family, mean = fit.model.family, np.asarray(fit.mu)
    precision = np.asarray(weights * frequency / family.variance(mean))
    pearson = precision @ (fit.model.endog - mean) ** 2 / (np.sum(frequency) - matrix.shape[1])
    information = matrix.T * (precision / family.link.deriv(mean) ** 2) @ matrix
    return np.linalg.inv(information) * (pearson if estimated else 1)


def weights_of(name, kind):
    trials = D.trials if name == "trials" else 1
    return trials * (D.w if kind == "var" else 1), D.k if kind == "freq" else np.ones(len(D))


@pytest.mark.parametrize(("name", "kind"), list(itertools.product(GLMS, WEIGHTS)))
def test_a_glm_has_the_expected_information(name, kind):
    response, family = GLMS[name]
    model = smf.glm(f"{response} ~ b + x", D, family=family, offset=D.o, **WEIGHTS[kind])
    for scale, method in itertools.product([None, "X2"], ["IRLS", "newton"]):
        fit = model.fit(scale=scale, method=method, cov_type="eim")
        estimated = scale or name in ("gaussian", "gamma")
        wanted = expected_information(fit, X, *weights_of(name, kind), estimated)
        agree(adapt(fit).uncertainty.vcov, wanted)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_a_gaussian_glm_has_the_sandwiches_of_least_squares(kind):
    counts = D.k - 1
    glm = smf.glm("y ~ b + x", D, var_weights=D.w, freq_weights=counts)
    rows = D.loc[D.index.repeat(counts)]
    if kind == "HC1":
        glm = smf.glm("y ~ b + x", rows, var_weights=rows.w.to_numpy())
    wanted = smf.wls("y ~ b + x", rows, weights=rows.w.to_numpy()).fit(cov_type=kind).cov_params()
    agree(adapt(quietly(glm.fit)(cov_type=kind)).uncertainty.vcov, wanted.to_numpy(), 1e-9)


@pytest.mark.parametrize("kind", ["HC1", "HC3"])
def test_a_sandwich_that_is_not_the_one_asked_for_warns(kind):
    with pytest.warns(lsm.LsmjaxWarning, match=f"HC0 in place of {kind}"):
        adapt(smf.logit("event ~ b", D).fit(disp=0, cov_type=kind))


@pytest.mark.parametrize("method", ["pirls", "newton"])
@pytest.mark.parametrize(("name", "kind"), list(itertools.product(GLMS, WEIGHTS)))
def test_a_gam_without_a_penalty_is_a_glm(name, kind, method):
    response, family = GLMS[name]
    smoother = BSplines(D[["x"]], df=[4], degree=[3])
    given = {key: values.to_numpy() for key, values in WEIGHTS[kind].items()}
    model = GLMGam.from_formula(
        f"{response} ~ b", D, smoother=smoother, alpha=0.0, family=family, offset=D.o, **given
    )
    weights, frequency = weights_of(name, kind)
    options = {"weights": np.asarray(weights * frequency)} if method == "pirls" else {}
    fit = quietly(model.fit)(method=method, **options)
    wanted = expected_information(
        fit, model.exog, weights, frequency, name in ("gaussian", "gamma")
    )
    # Newton's method reports the observed information, which differs for this link.
    observed = (name, method) == ("cloglog", "newton") and kind != "freq"
    if observed:
        wanted = sm.GLM(D.event, model.exog, family, D.o, **given).fit(method=method).cov_params()
    agree(adapt(fit).uncertainty.vcov, np.asarray(wanted), 1e-3)


def test_the_weights_given_to_a_gams_fit_enter_its_scale():
    smoother, weights = BSplines(D[["x"]], df=[4], degree=[3]), 20 * D.w.to_numpy()
    model = GLMGam.from_formula("y ~ b", D, smoother=smoother, alpha=0.0)
    found, wanted = model.fit(weights=weights), sm.WLS(D.y, model.exog, weights).fit()
    table = lsm.lsmeans(found, "b").pairs().summary()
    assert (table.se.item(), table.df.item()) == pytest.approx(
        (wanted.bse.iloc[1], wanted.df_resid)
    )
    assert "computed afresh" in str(table)


def test_a_penalized_gam_has_one_covariance_by_either_method():
    def fitted(method):
        smoother = BSplines(D[["x"]], df=[6], degree=[3])
        model = GLMGam.from_formula("I(10 * y) ~ b", D, smoother=smoother, alpha=3.0)
        return adapt(quietly(model.fit)(method=method)).uncertainty.vcov

    agree(fitted("newton"), fitted("pirls"))


@pytest.mark.parametrize("name", [*GLMS, "sevens"])
def test_an_independence_gee_is_a_glm(name):
    response, family = GLMS.get(name, ("of7 + rest", FAMILIES.Binomial()))
    given = {"formula": f"{response} ~ b + x", "data": D, "family": family, "offset": D.o}
    gee = smf.gee(groups="g", **given).fit()
    found, wanted = adapt(gee, vcov="naive").uncertainty, adapt(smf.glm(**given).fit()).uncertainty
    agree(found.vcov, wanted.vcov)
    np.testing.assert_allclose(found.coef, wanted.coef, rtol=1e-5)
    if name in ("gaussian", "poisson", "sevens"):  # The observed information is the expected.
        agree(adapt(gee).uncertainty.vcov, smf.glm(**given).fit(**CLUSTERS).cov_params())


def test_a_gee_with_weights_that_vary_within_clusters():
    structure, weights = sm.cov_struct.Exchangeable(), D.w.to_numpy()
    fit = smf.gee("y ~ b + x", "g", D, cov_struct=structure, weights=weights).fit()
    bread, scores, residuals = 0, [], D.y.to_numpy() - X @ fit.params.to_numpy()
    for rows in D.groupby("g").indices.values():
        working = structure.dep_params + (1 - structure.dep_params) * np.eye(len(rows))
        left = X[rows].T @ np.linalg.inv(working) * weights[rows]
        bread, scores = bread + left @ X[rows], [*scores, left @ residuals[rows]]
    influence = np.linalg.solve(bread, np.transpose(scores))
    agree(adapt(fit).uncertainty.vcov, influence @ influence.T, 1e-8)


def test_a_gee_covariance_without_a_remedy_is_refused():
    binomial = {"family": FAMILIES.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    with pytest.raises(LsmjaxError, match=r"ignores the numbers of trials.*vcov='robust'"):
        adapt(smf.gee("wins + losses ~ b", "g", D, **binomial).fit(), vcov="naive")
    with pytest.raises(LsmjaxError, match="no valid bias_reduced"):
        paired = smf.gee("y ~ b", D.index // 2, D, weights=D.w.to_numpy())
        adapt(paired.fit(cov_type="bias_reduced"))


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"cov_type": "cluster"}, {}])
def test_a_constrained_fit_is_the_smaller_model(options):
    if options.get("cov_type") == "cluster":
        options = {**options, "cov_kwds": {"groups": np.arange(len(D)) % 30}}
    constrained = smf.glm("y ~ b + x + z", D).fit_constrained("z = 0", **options)
    fits = constrained, smf.glm("y ~ b + x", D).fit(**options)
    found, wanted = (lsm.lsmeans(fit, "b").summary()[["estimate", "se", "df"]] for fit in fits)
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
    assert found.df.iloc[0] == (29 if "cov_kwds" in options else len(D) - 3)


def test_clusters_of_a_glsar_fit_lack_its_first_row():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": D.g.to_numpy()[1:]}}
    fit = sm.GLSAR.from_formula("y ~ b", D, rho=np.array([0.3])).fit(**options)
    whitened = sm.OLS(np.convolve(D.y, [1, -0.3], "valid"), X[1:, :2] - 0.3 * X[:-1, :2])
    agree(adapt(fit).uncertainty.vcov, whitened.fit(**options).cov_params(), 1e-9)


def cox_covariance(coef, data, efron, entry, strata, weights, clusters):
    """From the partial likelihood by its definition; a row's score is a slope in its weight."""
    matrix, died = np.column_stack([data.b == "v", data.x]), data.died.to_numpy() == 1
    time, weights = data.week.to_numpy(), np.asarray(weights, dtype=float)
    events = np.flatnonzero(died)
    same = strata[events, None] == strata
    at_risk = same & (entry < time[events, None]) & (time[events, None] <= time)
    tied = same & died & (time[events, None] == time)
    rank = (tied & (np.arange(len(time)) < events[:, None])).sum(axis=1) / tied.sum(axis=1)
    share = at_risk - efron * rank[:, None] * tied

    def gradient(coef, weights):
        risks = share * weights * np.exp(matrix @ coef)
        means = risks @ matrix / risks.sum(axis=1, keepdims=True)
        return weights[died] @ matrix[died] - (tied @ weights / tied.sum(axis=1)) @ means

    steps = 1e-5 * np.eye(2)
    slopes = [(gradient(coef - h, weights) - gradient(coef + h, weights)) / 2e-5 for h in steps]
    members = [np.asarray(clusters) == cluster for cluster in np.unique(clusters)]
    scores = [gradient(coef, weights * (1 + 1e-20j * own)).imag / 1e-20 for own in members]
    influence = np.linalg.solve(slopes, np.transpose(scores))
    return influence @ influence.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "late", "stratified"),
    [
        *itertools.product(["breslow", "efron"], [False, True], [False, True]),
        ("robust", False, False),
        ("robust", True, False),
        ("cluster_col", True, True),
        ("weights", False, True),
    ],
)
def test_a_cox_sandwich_allows_for_ties_entry_strata_and_weights(route, late, stratified):
    data = D.assign(week=D.week.mask(D.index == 0, 1.0), died=D.died.mask(D.index == 0, 0))
    data = data[:60].copy()
    data["entry"] = data.entry.mask(data.index == 0, 0.5) * late
    strata = data.a.cat.codes.to_numpy() * stratified
    clusters, weights = data.g, np.ones(len(data))
    if route in ("breslow", "efron"):
        given = {"status": "died", "entry": "entry", "strata": strata, "ties": route}
        fit = smf.phreg("week ~ b + x", data, **given).fit(groups=data.g.to_numpy())
        found = adapt(fit).uncertainty
    else:
        options = {"cluster_col": "g"} if route == "cluster_col" else {"robust": True}
        clusters = data.g if route == "cluster_col" else data.index
        options |= {"entry_col": "entry"} if late else {}
        options |= {"strata": "a"} if stratified else {}
        if route == "weights":
            options, weights = options | {"weights_col": "w"}, data.w
        fitter = quietly(lifelines.CoxPHFitter().fit)
        fit = fitter(data, "week", "died", formula="b + x", **options)
        found = adapt(fit, data=data).uncertainty
    outcomes = route != "breslow", data.entry.to_numpy(), strata, weights, clusters
    agree(found.vcov, cox_covariance(found.coef, data, *outcomes))


def test_a_subject_censored_before_the_first_event_changes_nothing():
    data = D.assign(time=D.time.mask(D.index == 0, 1e-9), died=D.died.mask(D.index == 0, 0))
    fits = (smf.phreg("time ~ b", d, status="died").fit(groups=d.g) for d in (data, data[1:]))
    found, wanted = (lsm.lsmeans(fit, "b").pairs().summary() for fit in fits)
    np.testing.assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]])


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_an_aft_fit_with_weights_and_late_entry(robust):
    data = D[:16]
    options = {"weights_col": "k", "entry_col": "entry", "robust": robust, "formula": "b + x"}
    fit = quietly(lifelines.LogNormalAFTFitter().fit)(data, "week", "died", **options)
    found = adapt(fit, data=data).uncertainty

    def rows(t):
        law = scipy.stats.norm(X[:16] @ t[:3], np.exp(t[3]))
        end = np.where(data.died, law.logpdf(np.log(data.week)), law.logsf(np.log(data.week)))
        return data.k.to_numpy() * (end - law.logsf(np.log(data.entry)))

    point = np.append(found.coef, fit.params_["sigma_"])
    agree(found.vcov, numerical(rows, point, data.index if robust else None)[:3, :3], 1e-3)
