"""Pooling, against Rubin's rules applied by hand to each fit's own table."""

import pickle

import lifelines
import numpy as np
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from lsmjax import LsmjaxError, LsmjaxWarning
from lsmjax.extend import FixedDf
from lsmjax.resampling.pooling.df import BarnardRubinDf
from tests.responses import DATA, ordered, quietly

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")


def imputed(seed):
    """Two columns, each with a fifth of its values drawn again."""
    rng, data = np.random.default_rng(seed), DATA.copy()
    for name, rest in (("y", 0), ("x", 1)):
        gaps = data.index % 5 == rest
        data.loc[gaps, name] = rng.choice(DATA[name], gaps.sum())
    return data.assign(visit=data.index // 60, subject=data.index % 60)


SETS = [imputed(seed) for seed in range(4)]
FITS = [smf.ols("y ~ a * b + x", data).fit() for data in SETS]
MEAN = {"x": np.mean([data.x for data in SETS])}


def by_hand(tables):
    m = len(tables)
    estimates, se, df = (np.array([t[name] for t in tables]) for name in ("estimate", "se", "df"))
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = (se**2).mean(axis=0) + between
    missing = between / total
    old = (m - 1) / missing**2
    if np.isfinite(df).all():
        complete = scipy.stats.hmean(df)
        observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
        old = old * observed / (old + observed)
    return np.column_stack([estimates.mean(axis=0), np.sqrt(total), old])


def check(fits, data=None, **options):
    pooled = lsm.lsmeans(lsm.pool(fits, data), "a", **options)
    frames = [{} if data is None else {"data": frame} for frame in data or fits]
    each = [lsm.lsmeans(f, "a", at=MEAN, **d, **options) for f, d in zip(fits, frames, strict=True)]
    table = pickle.loads(pickle.dumps(pooled)).summary()
    wanted = by_hand([means.summary() for means in each])
    np.testing.assert_allclose(table[["estimate", "se", "df"]], wanted, rtol=1e-8)
    return pooled


def test_least_squares_at_the_mean_over_all_imputations():
    means = check(FITS)
    assert "4 imputed data sets" in str(means)
    assert lsm.ref_grid(lsm.pool(FITS)).grid.weight.sum() == pytest.approx(len(DATA))
    assert np.isinf(lsm.lsmeans(lsm.pool(FITS), "a", df="asymptotic").summary().df).all()
    assert (lsm.lsmeans(lsm.pool(FITS), "a", df=7).summary().df == 7).all()


@pytest.mark.parametrize("df", [None, "kenward-roger"])
def test_repeated_measures_bring_their_own_complete_data_df(df):
    check([lsm.fit_gls("y ~ a + x", d, "subject", "visit", "ar1") for d in SETS], df=df)


def test_mixed_models():
    models = (smf.mixedlm("y ~ a + x", data, groups="g") for data in SETS)
    check([quietly(model.fit)(method="powell", ftol=1e-12) for model in models])


def test_repeated_measures_of_another_response_are_refused():
    fits = [lsm.fit_gls(f"{y} ~ a + x", SETS[0], "subject", "visit", "ar1") for y in ("y", "y2")]
    with pytest.raises(LsmjaxError, match="in its response"):
        lsm.pool(fits)


def test_fits_that_keep_no_data():
    fit = quietly(lambda d: lifelines.CoxPHFitter().fit(d, "time", "died", formula="a + x"))
    check([fit(data) for data in SETS], SETS)


def test_a_mode_reaches_every_fit():
    fits = [ordered("grade ~ a + x", data) for data in SETS]
    check(fits, rescale=(1, 3))
    table = lsm.lsmeans(lsm.pool(fits), "grade", mode="prob").summary()
    assert table.estimate.sum() == pytest.approx(1)


def test_joint_tests_are_the_d1_tests_of_mice():
    """From mice 3.15 and mitml 0.4-4, with and without the complete-data df."""
    statistics = [1.5285196976, 5.8897131561, 2.3220666055, 0.1469895675]
    small = lsm.joint_tests(lsm.pool(FITS))
    large = lsm.joint_tests(lsm.pool([fit.model.fit(use_t=False) for fit in FITS]))
    for table in (small, large):
        np.testing.assert_allclose(table.statistic, statistics, rtol=1e-7)
    np.testing.assert_allclose(large.df2, [18.48529245, 39.07035323, 44.27098581, 56.23097046])
    np.testing.assert_allclose(small.df2[[0, 3]], [15.8017329, 40.73522])
    assert "D1" in small.notes[0]


def test_one_row_from_few_imputations_has_the_t_test():
    pair = lsm.lsmeans(lsm.pool(FITS), "b").pairs()
    single, joint = pair.summary(), pair.joint_test()
    assert joint.df2.item() == pytest.approx(single.df.item())
    assert joint.p_value.item() == pytest.approx(single.p_value.item())


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_the_joint_test_is_the_same_for_any_basis(seed, count):
    rng = np.random.default_rng(seed)
    within, between = (np.cov(rng.normal(size=(5, n))) for n in (40, 6))
    rule = BarnardRubinDf(within, between, (FixedDf(30.0),) * 6)
    rows = rng.normal(size=(count, 5))
    mixed = scipy.stats.ortho_group.rvs(count + 1, random_state=rng)[:count, :count] + 2 * np.eye(
        count
    )
    assert rule.joint(mixed @ rows) == pytest.approx(rule.joint(rows))
    assert 0 < rule.joint(rows)[0] < 30


@pytest.mark.slow
def test_the_joint_test_keeps_its_level():
    rng, m, runs, odds = np.random.default_rng(0), 10, 3000, np.array([0.3, 0.5, 0.7])
    centres = rng.normal(size=(runs, 1, 3)) * np.sqrt(1 + odds)
    tests, rows = [], np.eye(3)
    for estimates in centres + rng.normal(size=(runs, m, 3)) * np.sqrt(odds):
        between, mean = (1 + 1 / m) * np.cov(estimates.T), estimates.mean(axis=0)
        rule = BarnardRubinDf(rows, between, (FixedDf(),) * m)
        cov = rule.joint_covariance(rows, rows + between)
        tests.append((mean @ np.linalg.solve(cov, mean) / 3, rule.joint(rows)[0]))
    statistic, df = np.array(tests).T
    # Three standard errors of the simulation.
    assert (scipy.stats.f.sf(statistic, 3, df) < 0.05).mean() == pytest.approx(0.05, abs=0.012)


def test_sigma_is_pooled():
    pair = lsm.lsmeans(lsm.pool(FITS), "b")
    sigma = np.sqrt(np.mean([fit.scale for fit in FITS]))
    assert pair.effect_size().predict() == pytest.approx(pair.pairs().predict() / sigma)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: smf.ols("y ~ a + b + x", d), "in its coefficients"),
        (lambda d: smf.ols("y ~ a * b + z", d), "in its predictors"),
        (lambda d: smf.ols("y2 ~ a * b + x", d), "in its response"),
        (lambda d: smf.rlm("y ~ a * b + x", d), "in its class"),
        (lambda d: smf.ols("y ~ a * b + x", d[1:]), "in its number of rows"),
        (
            lambda d: smf.ols("y ~ a * b + x", d.assign(b=d.b.mask(d.a == "hi", "u"))),
            "empty in some imputed data sets",
        ),
    ],
)
def test_fits_that_do_not_match_are_refused(other, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.ref_grid(lsm.pool([FITS[0], quietly(other(SETS[1]).fit)()]))


@pytest.mark.parametrize("term", ["center(x)", "bs(x, df=5)"])
def test_terms_that_learn_from_imputed_values_are_refused(term):
    with pytest.raises(LsmjaxError, match="learn from each data set"):
        lsm.pool(smf.ols(f"y ~ a + {term}", data).fit() for data in SETS)


def test_bad_input():
    with pytest.raises(LsmjaxError, match="at least two"):
        lsm.pool(FITS[:1])
    with pytest.raises(TypeError, match="a list of fits"):
        lsm.pool(FITS[0])
    with pytest.raises(LsmjaxError, match="2 frames for 4 fits"):
        lsm.pool(FITS, SETS[:2])
    with pytest.raises(TypeError, match="frequentist"):
        lsm.pool([lsm.design("~ a", DATA)] * 2)
    with pytest.warns(LsmjaxWarning, match="same estimates"):
        lsm.pool([FITS[0]] * 3)
