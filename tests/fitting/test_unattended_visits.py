"""A visit that nobody attended is named, wherever the covariance would skip it."""

import numpy as np
import pandas as pd
import pytest

import lsmjax as lsm

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")


def study(times=(1, 2, 3, 4, 5)):
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(range(len(times)), range(len(times))))
    responses = rng.multivariate_normal(np.zeros(len(times)), 0.7**lags, 60)
    subjects = np.repeat(np.arange(60), len(times))
    return pd.DataFrame({"id": subjects, "visit": np.tile(times, 60), "y": responses.ravel()})


def fit(data, covariance="ar1", **options):
    return lsm.fit_gls("y ~ 1", data, "id", "visit", covariance, **options)


def autoregressive(phi, times):
    return phi[0] * phi[1] ** np.abs(times[:, None] - times).astype(int)


SPELLINGS = {
    "3": lambda visit: visit,
    "1.5": lambda visit: visit / 2,
    "'V3'": lambda visit: "V" + visit.astype(str),
    "'c'": lambda visit: pd.Categorical.from_codes(visit - 1, list("abcde")),
    "2024-01-22": lambda visit: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * visit, "D"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_it_is_named_whether_its_rows_are_absent_or_incomplete(name):
    data = study()
    is_third = data.visit == 3
    data["visit"] = SPELLINGS[name](data.visit)
    for rows in (data[~is_third], data.assign(y=data.y.mask(is_third))):
        with pytest.warns(lsm.LsmjaxWarning, match=f"No row of the fit has visit .*{name}"):
            fit(rows)


@pytest.mark.parametrize(
    "covariance", ["ar1-heterogeneous", "toeplitz", "toeplitz-heterogeneous", autoregressive]
)
def test_each_structure_that_counts_lags_warns(covariance):
    data = study().query("visit != 3")
    options = {"start": [1, 0.5]} if callable(covariance) else {}
    with pytest.warns(lsm.LsmjaxWarning, match="'V3'"):
        fit(data.assign(visit="V" + data.visit.astype(str)), covariance, **options)


def test_the_advice_and_the_structures_that_keep_its_place():
    data = study().query("visit != 3")
    by_distance = fit(data, "spatial-exponential").covariance
    by_function = fit(data, autoregressive, start=[1, 0.5]).covariance
    np.testing.assert_allclose(by_function, by_distance, rtol=1e-4)
    for covariance in ("ante-dependence", "unstructured", ["unstructured", "ar1"]):
        assert fit(data, covariance).covariance.loc[2, 4] == pytest.approx(0.49, abs=0.25)
    adjacent = fit(data.assign(visit=data.visit.astype("category"))).covariance
    assert adjacent.loc[2, 4] == pytest.approx(adjacent.loc[1, 2])


@pytest.mark.parametrize("times", [(1, 2, 4, 8), (1, 2, 4, 6), (8, 14, 18, 21), (0.1, 0.2, 0.3)])
def test_a_schedule_without_gaps_is_silent_even_if_an_end_is_missing(times):
    data = study((-7, *times))
    assert list(fit(data.assign(y=data.y.mask(data.visit < 0))).covariance) == list(times)
