"""Posterior summaries against the same quantities computed by hand from the draws."""

import numpy as np
import pytest

import lsmjax as lsm
from tests.fits import notes, ols, random_frame, same_numbers

DATA = random_frame(0, a=4, b=2)
FIT = ols("np.log(y) ~ a * b + x", DATA)
RNG = np.random.default_rng(0)
NAMES = list(lsm.design(FIT.model.formula, DATA).matrix)
COEF = RNG.multivariate_normal(FIT.params[NAMES], FIT.cov_params().loc[NAMES, NAMES], 1000)
SIGMA = RNG.uniform(0.1, 0.2, 1000)
MODEL = lsm.from_draws(COEF, FIT.model.formula, DATA, sigma=SIGMA)
MEANS = lsm.lsmeans(MODEL, "a | b")
LINEAR = COEF @ MEANS.linfct.to_numpy().T


def values(result, **options):
    return result.draws(**options).estimate.to_numpy()[0]


def test_hdi_is_the_narrowest_window_of_the_transformed_draws():
    ordered = np.sort(np.exp(LINEAR), axis=0)
    start = (ordered[950:] - ordered[:50]).argmin(axis=0)
    summary = MEANS.summary(type="response")
    np.testing.assert_allclose(summary.lower, ordered[start, range(8)])
    np.testing.assert_allclose(summary.upper, ordered[start + 950, range(8)])
    np.testing.assert_allclose(summary.se, ordered.std(axis=0, ddof=1))


def test_probabilities():
    tests = MEANS.test(null=np.linspace(2, 2.3, 8), delta=0.05)
    distance = LINEAR - np.linspace(2, 2.3, 8)
    np.testing.assert_allclose(tests.prob_greater, (distance > 0).mean(axis=0))
    np.testing.assert_allclose(tests.prob_within, (abs(distance) < 0.05).mean(axis=0))


@pytest.mark.parametrize("by", [None, []])
def test_a_simultaneous_band_holds_its_share_of_whole_draws(by):
    band = MEANS.summary(adjust="simultaneous", level=0.9, by=by)
    inside = (band.lower.to_numpy() - 1e-12 <= LINEAR) & (band.upper.to_numpy() + 1e-12 >= LINEAR)
    shares = inside.reshape(1000, -1, 8 if by == [] else 4).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(shares, 0.9)
    with lsm.options(memory=3 * 64 * 1000):
        same_numbers(MEANS.summary(adjust="simultaneous", level=0.9, by=by), band)


def test_sigma_is_used_draw_by_draw():
    np.testing.assert_allclose(
        values(MEANS.effect_size())[:, 0], (LINEAR @ np.eye(8)[0] - LINEAR[:, 1]) / SIGMA
    )
    adjusted = np.exp(LINEAR) * (1 + SIGMA[:, None] ** 2 / 2)
    np.testing.assert_allclose(values(MEANS, type="response", bias_adjust=True), adjusted)
    spread = np.sqrt(LINEAR.var(axis=0) + np.mean(SIGMA**2))
    np.testing.assert_allclose(MEANS.confint(interval="prediction").se, spread, rtol=0.05)


def test_trends_and_means_on_the_response_scale():
    response = np.exp(LINEAR).reshape(1000, 2, 4).mean(axis=1)
    np.testing.assert_allclose(values(lsm.lsmeans(MODEL, "a", regrid="response")), response)
    slopes = lsm.lstrends(MODEL, "a", var="x", regrid="response")
    np.testing.assert_allclose(values(slopes), response * COEF[:, [NAMES.index("x")]])


def test_wald_takes_the_moments_of_the_draws():
    for result in (MEANS.pairs(), MEANS.regrid().pairs()):
        draws, summary = values(result), result.wald().summary()
        np.testing.assert_allclose(summary.estimate, draws.mean(axis=0))
        np.testing.assert_allclose(summary.se, draws.std(axis=0, ddof=1))
        assert "tukey" in notes(summary)


def test_diagnostics_of_independent_chains():
    model = lsm.from_draws({"b": COEF.reshape(4, 250, -1)}, FIT.model.formula, DATA, coef="b")
    summary = lsm.lsmeans(model, "a").summary(diagnostics=True)
    np.testing.assert_allclose(summary.r_hat, 1, atol=0.02)
    np.testing.assert_allclose(summary[["ess_bulk", "ess_tail"]], 1000, rtol=0.35)
    np.testing.assert_allclose(summary.mcse, summary.se / 1000**0.5, rtol=0.2)
