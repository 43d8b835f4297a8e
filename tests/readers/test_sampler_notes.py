"""The note on a sampler that has not converged uses the R-hat of `diagnostics=True`."""

import arviz as az
import numpy as np
import pytest

import lsmjax as lsm


def means_of(draws):
    return lsm.lsmeans(lsm.from_draws(draws, "~ 0 + g", {"g": ["a", "b"]}), "g")


@pytest.mark.parametrize(("shift", "scale"), [(5, 1), (0, 20)])
def test_a_stray_chain_of_heavy_tailed_draws_gets_its_note(shift, scale):
    draws = np.random.default_rng(0).standard_cauchy((4, 1000, 2))
    draws[0, :, 0] = shift + scale * draws[0, :, 0]
    expected = float(az.rhat(draws[..., 0]))
    assert expected > 1.1
    table = means_of(draws).summary(diagnostics=True)
    assert table.r_hat[0] == pytest.approx(expected, rel=1e-9)
    assert f"R-hat is {expected:.3g}" in str(table)


def test_heavy_tails_and_constants_alone_get_no_note():
    draws = np.random.default_rng(0).standard_cauchy((4, 1000, 2))
    draws[..., 1] = 3.0
    assert "R-hat" not in str(means_of(draws).summary())
