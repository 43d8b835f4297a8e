"""The convergence diagnostics are ArviZ's."""

import arviz
import numpy as np
import pytest
import xarray
from scipy.signal import lfilter

from lsmjax.uncertainty.diagnostics import diagnose


def awkward_chains(chains, length):
    """Independent, sticky, alternating, skewed, tied, unmixed, unequally spread and tiny draws."""
    noise = np.random.default_rng(length).normal(size=(9, chains, length))
    chain = np.arange(chains)[:, None]
    return np.array(
        [
            noise[0],
            *(lfilter([1], [1, -rho], noise[i + 1]) for i, rho in enumerate((0.6, 0.99, -0.8))),
            np.exp(2 * noise[4]),
            noise[5].round(),
            noise[6] + 3 * chain,
            noise[7] * (1 + 4 * chain),
            noise[8] * 1e-9,
        ]
    )


# No quantile falls exactly on a draw, where the two generations of ArviZ round differently.
@pytest.mark.parametrize("length", [4, 5, 9, 10, 12, 103, 1000])
@pytest.mark.parametrize("chains", [1, 2, 4])
def test_they_agree_with_arviz(chains, length):
    values = awkward_chains(chains, length)
    draws = xarray.Dataset({"value": (("row", "chain", "draw"), values)})
    with np.errstate(all="ignore"):
        expected = {
            "ess_bulk": arviz.ess(draws, method="bulk"),
            "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
            "mcse": arviz.mcse(draws, method="mean"),
        } | ({"r_hat": arviz.rhat(draws)} if chains > 1 else {})
    found = diagnose(values.reshape(len(values), -1), chains)
    for name, column in expected.items():
        np.testing.assert_allclose(found[name], column["value"], rtol=1e-9, err_msg=name)
    assert np.isnan(found["r_hat"]).all() == (chains == 1)


def test_a_constant_has_no_monte_carlo_error():
    found = diagnose(np.full((1, 400), 2.5), 4)
    np.testing.assert_array_equal([*found.values()], [[400], [400], [np.nan], [0]])


def test_chains_of_under_four_draws_have_none():
    assert np.isnan([*diagnose(np.arange(6.0)[None], 2).values()]).all()
