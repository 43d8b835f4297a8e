"""`at=DataFrame`: each row is a grid, and a by-group."""

import numpy as np
import pandas as pd
import pytest

import lsmjax as lsm
from tests.api.batches import assert_equals_tables, data, fits, posteriors, stacked

GRIDS = pd.DataFrame({"x": [2.5, 1.0, 1.7, 1.0, 3.0], "b": list("vuuvv")})
FORMULA = "y ~ a * b + a:x"


def check(model, make, **options):
    table = make(model, GRIDS).summary(**options)
    each = [make(model, row).summary(**options) for row in GRIDS.to_dict("records")]
    assert table["x"].tolist() == GRIDS.x.repeat(3).tolist()
    assert table["b"].tolist() == GRIDS.b.repeat(3).tolist()
    for name in each[0].select_dtypes("number"):
        np.testing.assert_allclose(table[name], np.ravel([t[name] for t in each]), rtol=1e-9)


def pairs(model, at):
    return lsm.lsmeans(model, "a", at=at).pairs()


def response_pairs(model, at):
    return lsm.lsmeans(model, "a", at=at, tran="log", regrid="response").pairs()


@pytest.mark.parametrize("memory", [2**27, 10_000])
def test_each_grid_is_its_own_family(memory):
    with lsm.options(memory=memory):
        check(fits(2, FORMULA)[0], pairs)
        check(fits(2, FORMULA)[0], response_pairs, infer=False)


def test_grids_of_a_posterior():
    draws = pd.DataFrame(posteriors()[0], columns=fits()[0].params.index)
    with lsm.options(memory=10_000):
        check(lsm.from_draws(draws, "~ a * b + x", data()), response_pairs)


def test_many_fits_by_many_grids():
    models = fits(2, FORMULA)
    with lsm.options(memory=3000):
        batch = pairs(models[0], GRIDS).evaluate(*stacked(models), infer=False)
    assert_equals_tables(batch, [pairs(model, GRIDS).summary(infer=False) for model in models])


def test_equal_rows_stay_separate_grids():
    table = pairs(fits(2, FORMULA)[0], GRIDS.iloc[[0, 0]]).summary()
    assert table["grid"].tolist() == [0, 0, 0, 1, 1, 1]
    once = pairs(fits(2, FORMULA)[0], GRIDS.iloc[:1]).summary()
    np.testing.assert_allclose(table["p_value"], np.tile(once["p_value"], 2), rtol=1e-12)
