import numpy as np
import pytest

from lsmjax.inference.posterior.sorting import sort_tails


@pytest.mark.parametrize("count", [255, 256, 257, 1501, 4000])
@pytest.mark.parametrize("tail", [0.001, 0.05, 0.2, 0.4])
def test_the_tails_and_the_middle_are_exact(count, tail):
    rng = np.random.default_rng(count)
    values = rng.lognormal(size=(30, count))
    values[0] = 3
    values[1] = np.sort(values[1])
    values[2] = values[2].round()
    values[3, 5] = np.nan
    values[4] = np.cumsum(rng.normal(size=count))
    reach = int(tail * count) + 2
    ranks = np.r_[:reach, (count - 1) // 2, (count - 1) // 2 + 1, count - reach : count]
    given, expected = values.copy(), np.sort(values)
    np.testing.assert_array_equal(sort_tails(values, tail)[:, ranks], expected[:, ranks])
    np.testing.assert_array_equal(values, given)
    np.testing.assert_array_equal(
        sort_tails(values, tail, in_place=True)[:, ranks], expected[:, ranks]
    )
    np.testing.assert_array_equal(np.sort(values), expected)
    given.flags.writeable = False
    np.testing.assert_array_equal(
        sort_tails(given, tail, in_place=True)[:, ranks], expected[:, ranks]
    )
