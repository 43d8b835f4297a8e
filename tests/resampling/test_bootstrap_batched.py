"""Batched refits against statsmodels' own on the same resamples, and what the bootstrap refuses."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from lsmjax.engine import chunks
from lsmjax.engine.precision import float64
from lsmjax.families.separation import find_strict_conditions
from lsmjax.model.registry import find_adapter
from lsmjax.resampling import newton
from lsmjax.resampling.solved_regression import SolvedRegression
from lsmjax.uncertainty.resampling_scheme import ResamplingScheme
from tests import responses
from tests.fits import notes, quietly, same_numbers, table

DATA = responses.DATA.assign(
    misses=lambda d: d.code + 1, count=np.arange(180) % 3 + 1, big=lambda d: 1e6 + 1e3 * d.x
)
RIGHT, LINKS, FAMILIES = " ~ a * b + x", sm.families.links, sm.families


def glm(left, family, right=RIGHT, **columns):
    @responses.quietly
    def fit(d):
        given = {keyword: d[name].to_numpy() for keyword, name in columns.items()}
        return quietly(smf.glm(left + right, d, family=family(), **given), tol=1e-12)

    return fit


FITS = {
    "ols": lambda d: smf.ols("y ~ a * b + big", d).fit(),
    "wls": lambda d: smf.wls("y" + RIGHT, d, weights=d.w).fit(),
    "rank-deficient": lambda d: quietly(smf.ols("y ~ a + x + I(2 * x)", d)),
    "logit": lambda d: smf.logit("event" + RIGHT, d).fit(disp=0),
    "probit": lambda d: smf.probit("event" + RIGHT, d).fit(disp=0),
    "poisson": lambda d: smf.poisson("cases" + RIGHT, d, exposure=d.w).fit(disp=0),
    "trials": glm("cases + misses", lambda: FAMILIES.Binomial(LINKS.CLogLog())),
    "gamma": glm("time", lambda: FAMILIES.Gamma(LINKS.Log()), var_weights="w"),
    "inverse": glm("time", FAMILIES.Gamma, " ~ a + b"),
    "negative binomial": glm("cases", lambda: FAMILIES.NegativeBinomial(alpha=0.4), offset="z"),
    "tweedie": glm("cases", lambda: FAMILIES.Tweedie(var_power=1.4)),
    "log-normal mean": glm("time", lambda: FAMILIES.Gaussian(LINKS.Log()), " ~ a + x"),
}


def resampled(refits, data=DATA):
    """Each draw's own frame."""
    replicates = refits.uncertainty
    counts = replicates.resampling(replicates.numbers).round().astype(int)
    return [data.loc[data.index.repeat(own)].reset_index(drop=True) for own in counts]


def draws(result):
    return result.draws().estimate.to_numpy()[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_the_batch_equals_statsmodels_on_the_same_resamples(name, compilations):
    refits = lsm.bootstrap(FITS[name](DATA), 3)
    found = draws(lsm.lsmeans(refits, "a", weights="counterfactual"))
    assert not compilations
    for own, frame in zip(found, resampled(refits), strict=True):
        expected = lsm.lsmeans(FITS[name](frame), "a", weights="counterfactual").predict()
        np.testing.assert_allclose(own, expected, rtol=2e-7)


def test_trends_effect_sizes_and_bias_follow_each_refit():
    def results(model):
        means = lsm.lsmeans(model, "a", at={"x": 2})
        slopes = (
            lsm.lstrends(model, "b", var="x", delta=step, weights="counterfactual")
            for step in (None, 0.5)
        )
        return [means.effect_size(), means.regrid(bias_adjust=True), *slopes]

    fit = lambda d: smf.ols("np.log(time) ~ a + b * x", d).fit()  # noqa: E731
    refits = lsm.bootstrap(fit(DATA), 2)
    own = results(fit(resampled(refits)[1]))
    for found, refit, whole in zip(results(refits), own, results(fit(DATA)), strict=True):
        np.testing.assert_allclose(draws(found)[1], refit.predict())
        np.testing.assert_allclose(found.predict(), whole.predict())


def test_frequencies_count_as_observations():
    fit = glm("event", FAMILIES.Binomial, freq_weights="count")
    refits = lsm.bootstrap(fit(DATA), 2)
    counts = refits.uncertainty.resampling(np.ones(1))[0] * DATA["count"]
    assert counts.sum() == pytest.approx(360) and (counts.round() % DATA["count"]).any()
    expected = fit(DATA.assign(count=counts.round())).params
    np.testing.assert_allclose(refits.uncertainty.source[0], expected, rtol=1e-7)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**40), st.integers(2, 9), st.integers(1, 3))
def test_clusters_stay_whole_and_strata_keep_their_sizes(seed, per_stratum, count):
    clusters = np.random.default_rng(seed).permutation(np.arange(100) % (per_stratum * count))
    resampling = ResamplingScheme.of(100, seed, clusters=clusters, strata=clusters % count, folds=5)
    frame = pd.DataFrame(resampling(np.arange(-2.0, 20)).T).groupby(clusters)
    assert (frame.nunique() == 1).all(axis=None)
    drawn = frame.first().groupby(lambda cluster: cluster % count).sum().to_numpy()
    assert (drawn[:, 2:] == per_stratum).all() and (drawn[:, :2].sum(0) < per_stratum * count).all()


def test_resamples_are_multinomial_and_independent():
    counts = ResamplingScheme.of(200, 0)(np.arange(1.0, 1001))
    seen = np.bincount(counts.astype(int).clip(0, 5).ravel())
    law = np.diff(np.r_[0, scipy.stats.binom.cdf(range(5), 200, 1 / 200), 1])
    assert scipy.stats.chisquare(seen, law * counts.size).pvalue > 0.01
    for matrix in (counts, counts.T):
        correlations = np.corrcoef(matrix)[np.triu_indices(len(matrix), 1)]
        assert correlations.std() == pytest.approx(matrix.shape[1] ** -0.5, rel=0.02)


def test_labels_may_be_names_arrays_or_series_and_rows_may_be_missing():
    data = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0), w=DATA.w * (DATA.index % 9 > 0))
    fit = smf.wls("y" + RIGHT, data, weights=data.w).fit()
    ways = "g", ["g"], data.g.to_numpy(), data.g[::-1], data.g[data.y.notna()].tolist()
    first, *others = (lsm.bootstrap(fit, 3, cluster=way) for way in ways)
    for other in others:
        np.testing.assert_array_equal(other.uncertainty.source, first.uncertainty.source)
    frame = resampled(first, data[data.y.notna() & (data.w > 0)])[0]
    expected = smf.wls("y" + RIGHT, frame, weights=frame.w).fit().params
    np.testing.assert_allclose(first.uncertainty.source[0], expected)


def test_a_clustered_fit_is_resampled_by_its_clusters():
    fit = smf.ols("y" + RIGHT, DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.g})
    assert lsm.bootstrap(fit, 2).notes == ("Bootstrap: 2 resamples of the 12 clusters of the fit",)


def test_failed_resamples_are_counted_and_left_out():
    data = DATA.assign(rare=(np.arange(180) < 6) * 1, event=np.r_[[0, 1] * 3, DATA.event[6:]])
    with pytest.warns(lsm.LsmjaxWarning, match="resamples failed"):
        refits = lsm.bootstrap(smf.logit("event ~ rare + x", data).fit(disp=0), 1000)
    counts = refits.uncertainty.resampling(np.arange(1.0, 1001))
    kinds = (counts[:, 0:6:2].sum(axis=1) > 0) * 1 + (counts[:, 1:6:2].sum(axis=1) > 0)
    np.testing.assert_array_equal(refits.uncertainty.numbers, np.flatnonzero(kinds == 2) + 1)
    lost, separated, sound = np.bincount(kinds)
    said = notes(lsm.lsmeans(refits).summary())
    assert f"({lost} lost a level, {separated} separated)" in said
    assert f"SD of {sound} bootstrap refits" in said


@pytest.mark.slow
@pytest.mark.parametrize("link", [LINKS.Probit, LINKS.CLogLog])
def test_just_the_resamples_without_a_maximum_fail(link):
    data = table("neuralgia").assign(pain=lambda d: (d.Pain == "Yes") * 1)
    fit = smf.glm("pain ~ Treatment + Sex + Age", data, family=FAMILIES.Binomial(link())).fit()
    with warnings.catch_warnings(action="ignore"):
        replicates = lsm.bootstrap(fit, 60).uncertainty
    drawn, sides = replicates.resampling(np.arange(1.0, 61)) > 0, 2 * fit.model.endog - 1
    separated = np.array(
        [find_strict_conditions(fit.model.exog[own], sides[own]).any() for own in drawn]
    )
    assert separated.any()
    np.testing.assert_array_equal(replicates.numbers, np.flatnonzero(~separated) + 1)


def test_too_many_failures_are_an_error_and_strata_avoid_them():
    data = DATA.assign(rare=np.arange(180) == 0)
    fit = smf.ols("y ~ rare + x", data).fit()
    with pytest.raises(lsm.LsmjaxError, match=r"lost a level\): too many.*strata="):
        lsm.bootstrap(fit, 100)
    with pytest.warns(lsm.LsmjaxWarning, match="1 alone"):
        assert lsm.bootstrap(fit, 100, strata="rare").uncertainty.count == 100


def test_refits_that_run_out_of_steps_are_failures(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 2)
    with pytest.raises(lsm.LsmjaxError, match="20 did not converge"):
        lsm.bootstrap(FITS["logit"](DATA), 20)


@pytest.mark.slow
def test_blocks_and_compilation_change_nothing(monkeypatch):
    fit = FITS["logit"](DATA)

    def summary():
        refits = lsm.bootstrap(fit, 30, strata="b", seed=4)
        return lsm.lsmeans(refits, "a", weights="counterfactual").summary(
            interval="bca", infer=True
        )

    state, expected = np.random.get_state()[1], summary()
    with lsm.options(compile="always"):
        same_numbers(summary(), expected)
    monkeypatch.setattr(chunks, "_NUMPY_CHUNK_NUMBERS", 2000)
    monkeypatch.setattr(chunks, "_MAX_ONE_THREAD_MULTIPLICATIONS", 8000)
    same_numbers(summary(), expected)
    monkeypatch.setattr(newton, "_MAX_COLUMN_PRODUCTS", 0)
    with lsm.options(memory=200_000):
        same_numbers(summary(), expected)
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_the_refits_lower_for_cuda():
    fit = FITS["probit"](DATA)
    model = find_adapter(fit)(fit, {}, ())
    solved = SolvedRegression.from_model(
        model, model.uncertainty.coef, model.uncertainty.regression
    )
    problem = newton.RefitProblem.from_fit(solved, ResamplingScheme.of(180, 0))
    with float64():
        kernel = jax.jit(lambda numbers: newton.refit_block(problem, {"number": numbers}))
        assert jax.export.export(kernel, platforms=["cuda"])(np.ones(4)).platforms == ("cuda",)
        chain = lsm.lsmeans(
            lsm.bootstrap(fit, 2), weights="counterfactual"
        )._analysis.estimand.chain
        means = jax.export.export(jax.jit(chain.__call__), platforms=["cuda"])(np.ones((8, 4)))
        assert means.platforms == ("cuda",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1}, "n must be"),
        ({"n": 20.5}, "n must be"),
        ({"seed": -1}, "seed must be"),
        ({"cluster": "gg"}, "Did you mean 'g'"),
        ({"cluster": [1, 2]}, "a label for each"),
        ({"cluster": DATA.g.mask(DATA.g == 3)}, "cluster is missing"),
        ({"cluster": "g", "strata": "a"}, "several strata"),
        ({"strata": "x"}, "Each stratum has just one"),
        ({"vcov": "HC3"}, "no meaning"),
        ({"clusters": "g"}, "Did you mean 'cluster'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        lsm.bootstrap(FITS["ols"](DATA), **options)


def test_fits_whose_rows_cannot_be_resampled_are_refused():
    serial = smf.ols("y ~ x", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    with pytest.raises(lsm.LsmjaxError, match="cluster="):
        lsm.bootstrap(serial, 2)
    with warnings.catch_warnings(action="ignore"):
        constrained = smf.glm("y ~ x + z", DATA).fit_constrained("x = z")
    with pytest.raises(lsm.LsmjaxError, match="constraints"):
        lsm.bootstrap(constrained, 2)
    with pytest.raises(lsm.LsmjaxError, match="not whole numbers"):
        lsm.bootstrap(glm("y", FAMILIES.Gaussian, freq_weights="w")(DATA), 2)
