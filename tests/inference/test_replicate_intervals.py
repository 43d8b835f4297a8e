"""Tables of bootstrap refits and simulations, against NumPy's percentiles and SciPy's BCa."""

import functools
import types

import matplotlib
import numpy as np
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt

import lsmjax as lsm
from tests import responses
from tests.fits import notes, same_numbers

matplotlib.use("Agg")
DATA = responses.DATA[:45]


@functools.cache
def fit(left="time"):
    return smf.ols(f"{left} ~ a + b", DATA).fit()


@functools.cache
def refits(left="time"):
    return lsm.bootstrap(fit(left), 400)


def draws(result):
    return result.draws().estimate.to_numpy()[0]


def test_the_table_has_the_fits_estimate_and_the_refits_spread(compilations):
    pairs = lsm.lsmeans(refits("np.log(time)"), "a", type="response").pairs()
    table, values = pairs.summary(level=0.9), draws(pairs)
    own = lsm.lsmeans(fit("np.log(time)"), "a", type="response").pairs().predict()
    expected = own, values.std(axis=0, ddof=1), *np.quantile(values, [0.05, 0.95], axis=0)
    np.testing.assert_allclose(table[["estimate", "se", "lower", "upper"]].T, expected)
    assert not compilations


@pytest.mark.parametrize("strata", [None, "b"])
def test_bca_limits_are_scipys(strata):
    model = smf.ols("time ~ " + (strata or "1"), DATA).fit()
    means = lsm.lsmeans(lsm.bootstrap(model, 600, strata=strata), strata)
    result = means.apply(lambda m: m[0] / m[1] if strata else m[0] ** 2)
    samples = [own.time for _, own in DATA.groupby("b")] if strata else [DATA.time]
    expected = scipy.stats.bootstrap(
        samples,
        lambda first, *rest: first.mean() / rest[0].mean() if rest else first.mean() ** 2,
        n_resamples=0,
        bootstrap_result=types.SimpleNamespace(bootstrap_distribution=draws(result)[:, 0]),
    )
    found = result.summary(interval="bca")[["lower", "upper"]].iloc[0]
    np.testing.assert_allclose(found, expected.confidence_interval, rtol=1e-4 if strata else 1e-9)


@pytest.mark.parametrize("interval", ["percentile", "bca"])
@pytest.mark.parametrize(
    ("side", "end"), [("=", "lower"), ("=", "upper"), (">", "lower"), ("<", "upper")]
)
def test_a_p_value_is_the_level_whose_limit_is_the_null(interval, side, end):
    pairs = lsm.lsmeans(refits(), "a").pairs().update(interval=interval, side=side)
    limit = pairs.confint(level=0.8)[end]
    np.testing.assert_allclose(pairs.test(null=limit).p_value, 0.2, atol=0.012)


def test_thresholds_move_the_null():
    pairs = lsm.lsmeans(refits(), "a").pairs()
    above, below = (pairs.test(side=s, null=null).p_value for s, null in ((">", -2), ("<", 2)))
    np.testing.assert_allclose(pairs.test(side=">", delta=2).p_value, above)
    np.testing.assert_allclose(pairs.test(delta=2).p_value, np.maximum(above, below))


def test_a_one_sided_limit_turns_with_a_falling_transformation():
    means = lsm.lsmeans(refits("I(1 / time)"), "b", tran="inverse", type="response")
    table = means.confint(side=">")
    np.testing.assert_allclose(table.upper, np.quantile(draws(means), 0.95, axis=0))
    assert (table.lower == 0).all()


def test_a_band_holds_its_share_of_the_refits():
    means = lsm.lsmeans(refits(), "a * b")
    band, values = means.confint(adjust="simultaneous"), draws(means)
    inside = (values >= band.lower.to_numpy() - 1e-12) & (values <= band.upper.to_numpy() + 1e-12)
    assert inside.all(axis=1).mean() == pytest.approx(0.95)


def test_other_tests_use_the_refits_covariance_and_say_so():
    means = lsm.lsmeans(refits(), "a")
    normal = lsm.lsmeans(fit(), "a", vcov=np.cov(refits().uncertainty.source.T), df="asymptotic")
    for then in (
        lambda result: result.pairs().test(adjust="holm"),
        lambda result: result.pairs().summary(adjust="tukey"),
        lambda result: result.pairs().joint_test(),
        lambda result: result.cld(),
        lsm.joint_tests,
    ):
        same_numbers(then(means), then(normal))
        assert "Normal approximation from the covariance of 400 bootstrap" in notes(then(means))
    same_numbers(lsm.joint_tests(refits())[:1], lsm.joint_tests(normal))
    same_numbers(
        means.regrid("log").wald().summary(), means.regrid("log").summary()[["estimate", "se"]]
    )


def test_refits_to_separate_data_join_as_independent():
    both = [lsm.lsmeans(refits(left), "b", weights="counterfactual") for left in ("time", "y")]
    table = lsm.concat(both, independent=True).pairs(by="b").summary()
    first, second = (each.summary() for each in both)
    np.testing.assert_allclose(table.estimate, first.estimate - second.estimate)
    np.testing.assert_allclose(table.se, np.hypot(first.se, second.se), rtol=0.05)


def test_fixed_covariates_keep_the_datas_rows():
    fixed = lsm.lsmeans(refits(), "a", weights="counterfactual", covariates="fixed")
    same_numbers(fixed.summary(), lsm.lsmeans(refits(), "a", weights="proportional").summary())


@pytest.mark.parametrize("make", [lsm.bootstrap, lsm.simulate])
def test_nothing_speaks_of_a_posterior(make, tmp_path):
    lsm.save(make(fit("np.log(time)"), 50), tmp_path / "model.lsm")
    means = lsm.lsmeans(lsm.load(tmp_path / "model.lsm"), "a")
    said = []
    for options in (
        {"infer": True, "delta": 0.1, "type": "response", "bias_adjust": True},
        {"adjust": "simultaneous"},
        {"adjust": "simultaneous", "infer": True},
        {"adjust": "simultaneous", "side": ">"},
        {"interval": "prediction"},
        {"interval": "bca"},
        {"interval": "hdi"},
        {"point": "mean"},
        {"diagnostics": True},
        {"df": 3},
    ):
        try:
            said.append(str(means.summary(**options)))
        except lsm.LsmjaxError as error:
            said.append(str(error))
    assert sum("estimate " in text and "se " in text for text in said) >= 4
    assert not [text for text in said if "posterior" in text.lower() or "prob_" in text]
    assert means.plot(comparisons=True, letters=True, brackets="all").lines
    plt.close("all")


def test_simulations_give_the_fits_t_intervals():
    small = smf.ols("y ~ b", DATA[:9]).fit()
    found = lsm.lsmeans(lsm.simulate(small, 40_000), "b").summary()
    expected = lsm.lsmeans(small, "b").summary()
    np.testing.assert_allclose(found.estimate, expected.estimate)
    for end in ("lower", "upper"):
        assert (abs(found[end] - expected[end]) < 0.06 * expected.se).all()
    assert "t distribution on 7 df" in notes(found)
    assert "normal distribution" in lsm.simulate(small, 2, df="asymptotic").notes[0]


def test_simulations_take_any_fit_and_its_options():
    ordinal = responses.ordered()
    found = lsm.lsmeans(lsm.simulate(ordinal, 4000, mode="prob"), "grade").summary()
    same_numbers(found, lsm.lsmeans(ordinal, "grade", mode="prob").summary()[["se"]], 0.06)
    later = lsm.lsmeans(lsm.simulate(ordinal, 4000), "grade", mode="prob").summary()
    assert later.equals(found) and later.notes == found.notes
    with pytest.raises(lsm.LsmjaxError, match="draws already"):
        lsm.simulate(refits())
    with pytest.raises(lsm.LsmjaxError, match="needs refits"):
        lsm.lsmeans(fit(), "a").summary(interval="bca")
