"""`at=` can set the columns behind a term that would otherwise be a factor of its own."""

import numpy as np
import pandas as pd
import pytest

import lsmjax as lsm
from tests.fits import ols, random_frame

DATA = random_frame(0, 120, a=3).assign(date=pd.date_range("2020-01-01", periods=120, freq="D"))


@pytest.mark.parametrize(
    ("terms", "at"),
    [
        ("I(x > z)", {"x": 2.0, "z": 1.0}),
        ("I(x > z)", {"x": 2.0, "z": 2.5}),
        ("C(date.dt.month) + C(date.dt.weekday)", {"date": DATA.date[45]}),
    ],
)
def test_means_are_the_fits_own_predictions(terms, at):
    fit = ols(f"y ~ a + {terms}", DATA)
    expected = fit.predict(pd.DataFrame({"a": ["a0", "a1", "a2"], **at}))
    np.testing.assert_allclose(lsm.lsmeans(fit, "a", at=at).predict(), expected)


ROUTES = {
    "simulate": lambda fit, formula: lsm.simulate(fit, 50),
    "bootstrap": lambda fit, formula: lsm.bootstrap(fit, 50),
    "pool": lambda fit, formula: lsm.pool(
        [ols(formula, DATA.assign(y=DATA.y + shift, x=DATA.x + shift / 1e9)) for shift in (-1, 1)]
    ),
    "from_coefs": lambda fit, formula: lsm.from_coefs(fit.params, fit.cov_params(), formula, DATA),
    "from_draws": lambda fit, formula: lsm.from_draws(
        pd.DataFrame([fit.params] * 4), formula, DATA
    ),
    "fit_gls": lambda fit, formula: lsm.fit_gls(
        formula, DATA.assign(subject=range(120), visit=0), "subject", "visit", "diagonal"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("terms", "at"),
    [
        ("I(x > z)", {"x": 1.0, "z": 0.0}),
        ("C(date.dt.quarter) + C(date.dt.weekday)", {"date": DATA.date[45]}),
    ],
)
def test_every_route_takes_those_columns(route, terms, at):
    formula = f"y ~ a + {terms}"
    fit = ols(formula, DATA)
    expected = fit.predict(pd.DataFrame({"a": ["a0", "a1", "a2"], **at}))
    means = lsm.lsmeans(ROUTES[route](fit, formula), "a", at=at)
    np.testing.assert_allclose(means.predict(), expected)


def test_only_the_factor_whose_columns_are_set_gives_way():
    data = DATA.assign(u=DATA.x[::-1].to_numpy(), v=DATA.z[::-1].to_numpy())
    fit = ols("y ~ a + I(x > z) + I(u > v)", data)
    grid = pd.DataFrame({"a": "a0", "x": 1.0, "z": 0.0, "u": [0.0, 1.0], "v": 0.5})
    means = lsm.lsmeans(fit, "a", at={"x": 1.0, "z": 0.0})
    assert means.predict()[0] == pytest.approx(fit.predict(grid).mean())
    assert "Results are averaged over the levels of: u > v" in means.summary().notes
