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
