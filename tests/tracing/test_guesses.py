"""Arrays that several columns could explain, and codings that have to be assumed."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lsmjax as lsm
from benchmarks.generated.answers import Verdict, judge
from lsmjax import LsmjaxError, LsmjaxWarning
from tests.posteriors import quick_pytensor
from tests.tracing.small_trial import (
    DATA,
    DRAWS,
    a,
    arm,
    b,
    base,
    from_numpyro,
    normal,
    observe,
    pooled,
    subject,
    time,
    u_by_arm,
    visit,
    x,
    y,
)
from tests.tracing.trial_data import agrees


def with_baseline(index, treated, z, y):
    observe(normal("a")[treated] + normal("b") * z + pooled("u")[index], y)


@pytest.mark.parametrize("baseline", [base, np.rint(10 * base), 40 + 1.5 * subject])
@pytest.mark.parametrize("columns", [["base", "subject"], ["subject", "base"]])
def test_an_index_is_not_explained_by_a_baseline(baseline, columns):
    data = DATA.assign(base=baseline)[[*columns, "arm", "y"]]
    posterior = from_numpyro(with_baseline, subject, arm, baseline - baseline.mean(), y, data=data)
    agrees(lsm.lsmeans(posterior, "arm"), a + u_by_arm)


def test_an_index_that_only_a_baseline_explains_is_refused():
    with pytest.raises(LsmjaxError, match="Add the groups to the data as a column"):
        from_numpyro(with_baseline, subject, arm, base, y, data=DATA.drop(columns="subject"))


def trend_and_deviations(index, week, y):
    observe(normal("b") * week + normal("time")[index], y)


@pytest.mark.parametrize("labels", [None, ["Week 0", "Week 1", "Week 2", "Week 6"]])
def test_a_time_may_be_both_a_number_and_an_index(labels):
    weeks = np.array([0, 1, 2, 6])
    data = pd.DataFrame({"week": weeks[visit], "y": y})
    if labels:
        data["label"] = np.array(labels)[visit]
    posterior = from_numpyro(trend_and_deviations, visit, weeks[visit], y, data=data)
    agrees(lsm.lsmeans(posterior, "label" if labels else "week"), b * weeks + time)


def test_a_dose_beside_its_label_gets_a_warning_whose_advice_works():
    doses = np.array([0, 5, 20, 50])
    data = DATA.assign(dose=doses[visit])
    with pytest.warns(LsmjaxWarning, match="cov_reduce='dose ~ visit'"):
        posterior = from_numpyro(trend_and_deviations, visit, doses[visit], y, data=data)
    agrees(lsm.lsmeans(posterior, "visit"), b * doses.mean() + time)
    agrees(lsm.lsmeans(posterior, "visit", cov_reduce="dose ~ visit"), b * doses + time)


@pytest.mark.parametrize("partner", ["covariate", "factor"])
@pytest.mark.parametrize("coding", [[0, 1], [-1, 1]])
def test_a_stored_standardised_interaction_follows_its_parts(partner, coding):
    def model(X, y):
        observe(X @ normal("time")[:3], y)

    data = DATA.assign(late=np.where(visit > 1, "yes", "no"))
    other = x if partner == "covariate" else np.take(coding, visit > 1)
    matrix = np.c_[other, np.take(coding, arm), other * np.take(coding, arm)]
    centre, spread = matrix.mean(axis=0), matrix.std(axis=0)
    matrix = (matrix - centre) / spread
    posterior = from_numpyro(model, matrix, y, data=data.assign(stored=matrix[:, 2]))
    at, value = ({"x": 5}, 5) if partner == "covariate" else ({"late": "yes"}, 1)
    grid = np.array([[value, code, value * code] for code in coding])
    agrees(lsm.lsmeans(posterior, "arm", at=at), time[:, :3] @ ((grid - centre) / spread).T)


def by_name(arm, x, y=None):
    observe(normal("a")[arm] + normal("b") * x, y)


def test_an_assumed_coding_is_shown_and_its_advice_works():
    with pytest.warns(LsmjaxWarning, match=r"assumed: arm as \{ctl: 0, trt: 1\}; x as it is"):
        lsm.from_numpyro(DRAWS, DATA, model=by_name)
    with warnings.catch_warnings(action="error", category=LsmjaxWarning):
        posterior = from_numpyro(by_name, 1 - arm, x - 3, y)
    agrees(lsm.lsmeans(posterior, "arm", at={"x": 3}), a[:, ::-1])


def numbered(dim, labels):
    def model(index, y):
        observe(normal("time")[index], y)

    data = pd.DataFrame({"site": np.array([3, 1, 4, 2])[visit], "y": y})
    draws = xr.Dataset({"time": (("chain", "draw", dim), time[None])}, {dim: labels})
    return draws, lambda draws: lsm.lsmeans(
        from_numpyro(model, visit, y, data=data, draws=draws), "site"
    )


@pytest.mark.parametrize("origin", [0, 1])
def test_arvizs_numbering_is_no_label(origin):
    draws, means = numbered("time_dim_0", np.arange(4) + origin)
    agrees(means(draws), time[:, [1, 3, 0, 2]])
    agrees(means(draws.isel(time_dim_0=[2, 0, 3, 1])), time[:, [1, 3, 0, 2]])


def test_numbers_that_may_be_levels_or_positions_are_refused_with_advice_that_works():
    draws, means = numbered("sites", [1, 2, 3, 4])
    with pytest.raises(LsmjaxError, match="codes the levels in the order 3, 1, 4, 2"):
        means(draws)
    agrees(means(draws.drop_vars("sites")), time[:, [1, 3, 0, 2]])
    agrees(means(draws.sel({"sites": [3, 1, 4, 2]})), time)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_a_generated_model_is_right_in_disguise(seed):
    with quick_pytensor(x64=False):
        assert judge(seed, "pymc" if seed % 3 == 0 else "numpyro", seed + 1) == Verdict("right")
