"""The bootstrap's loop, against each model fitted by formula to the resampled frame."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson
from statsmodels.othermod.betareg import BetaModel

import lsmjax as lsm
from lsmjax.resampling import refits
from tests import responses
from tests.fits import notes
from tests.responses import NEWTON, TIGHT, quietly

DATA = responses.DATA.assign(pair=np.arange(180) // 12 % 2)
DATA["y2"] = DATA.y + np.random.default_rng(0).normal(size=24)[DATA.index % 24]
RIGHT = " ~ a + x"
FITS = {
    "negative binomial": lambda d: smf.negativebinomial("cases" + RIGHT, d, exposure=d.w).fit(
        **TIGHT
    ),
    "multinomial": lambda d: smf.mnlogit("code" + RIGHT, d).fit(**NEWTON),
    "ordinal": lambda d: responses.ordered("grade" + RIGHT, d),
    "zero-inflated": lambda d: responses.zero_inflated(sm.add_constant(d[["z"]]), data=d),
    "truncated": lambda d: TruncatedLFPoisson.from_formula("cases" + RIGHT, d).fit(**TIGHT),
    "hurdle": lambda d: HurdleCountModel.from_formula("zeros ~ b", d).fit(**TIGHT),
    "beta": lambda d: BetaModel.from_formula("share" + RIGHT, d).fit(**TIGHT),
    "cox": lambda d: smf.phreg("time" + RIGHT, d, status=d.died, strata=d.b, ties="efron").fit(),
    "robust": lambda d: smf.rlm("y" + RIGHT, d, M=sm.robust.norms.TukeyBiweight()).fit(),
    "quantile": lambda d: smf.quantreg("y" + RIGHT, d).fit(0.31),
    "gls": lambda d: smf.gls("y" + RIGHT, d, sigma=d.w.to_numpy()).fit(),
    "gee": lambda d: smf.gee(
        "cases" + RIGHT,
        "g",
        d,
        family=sm.families.Poisson(),
        cov_struct=sm.cov_struct.Exchangeable(),
        exposure=d.w,
    ).fit(),
    "mixed": lambda d: smf.mixedlm("y" + RIGHT, d, groups="g").fit(),
    "components": lambda d: smf.mixedlm(
        "y2" + RIGHT, d, groups="g", re_formula="1", vc_formula={"pair": "0 + C(pair)"}
    ).fit(reml=False),
}


@pytest.fixture(autouse=True)
def few_folds(monkeypatch):
    monkeypatch.setattr(refits, "_MIN_FOLDS", 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_refit_is_the_fit_to_the_resampled_frame(name):
    data = DATA[DATA.cases > 0].reset_index(drop=True) if name == "truncated" else DATA
    fit = quietly(FITS[name])
    replicates = lsm.bootstrap(fit(data), 2).uncertainty
    counts = replicates.resampling(np.ones(1))[0].astype(int)
    frame = data.loc[data.index.repeat(counts)]
    frame = frame.assign(g=frame.g + 100 * frame.groupby(level=0).cumcount()).reset_index(drop=True)
    expected = lsm.simulate(fit(frame), 2).uncertainty
    spread = np.abs(expected.source - expected.anchors).max(axis=0)
    assert (np.abs(replicates.source[0] - expected.anchors[0]) < 0.02 * spread + 1e-4).all()
    assert np.abs(replicates.source[0] - replicates.anchors[0]).max() > 0.01


def test_a_model_with_groups_resamples_them_whole():
    fit = quietly(FITS["mixed"])(DATA)
    assert "the 12 clusters of the fit" in notes(lsm.lsmeans(lsm.bootstrap(fit, 2), "a").summary())
    with pytest.raises(lsm.LsmjaxError, match="split the model's own groups"):
        lsm.bootstrap(fit, 2, cluster="z")


@pytest.mark.parametrize("method", ["newton", "bfgs"])
def test_the_loop_counts_separation_as_the_batch_does(method):
    class Own(sm.Logit):
        """A subclass may fit otherwise, and so loops."""

    data = DATA.assign(rare=(np.arange(180) < 6) * 1, event=np.r_[[0, 1] * 3, DATA.event[6:]])
    fits = (
        m.from_formula("event ~ rare + x", data).fit(method=method, disp=0) for m in (Own, sm.Logit)
    )
    with pytest.warns(lsm.LsmjaxWarning, match="separated"):
        looped, batched = (lsm.bootstrap(fit, 30, seed=1) for fit in fits)
    assert looped.notes == batched.notes
    np.testing.assert_array_equal(looped.uncertainty.numbers, batched.uncertainty.numbers)


def test_what_cannot_be_refitted_is_refused():
    stopped = quietly(smf.negativebinomial("cases" + RIGHT, DATA).fit)(maxiter=1, disp=0)
    with pytest.raises(lsm.LsmjaxError, match="cannot reproduce"), pytest.warns(match="converge"):
        lsm.bootstrap(stopped, 2)
    for fit in (responses.additive(), lsm.design(RIGHT, DATA)):
        with pytest.raises(lsm.LsmjaxError, match="simulate"):
            lsm.bootstrap(fit, 2)


@pytest.mark.parametrize("data", [None, DATA], ids=["without data", "with data"])
def test_a_fit_of_no_refittable_library_is_refused_by_name(data):
    with pytest.raises(lsm.LsmjaxError, match="bootstrap cannot refit a Design"):
        lsm.bootstrap(lsm.design(RIGHT, DATA), 2, data=data)


def test_a_model_that_was_not_fitted_is_told_so():
    with pytest.raises(lsm.LsmjaxError, match="has not been fitted"):
        lsm.bootstrap(smf.ols("cases" + RIGHT, DATA), 2)
