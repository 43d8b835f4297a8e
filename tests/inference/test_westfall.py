import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsmjax.engine.dispatch import Kernel
from lsmjax.engine.errors import LsmjaxError
from lsmjax.inference.adjustments.westfall import logical_constraints, westfall_p_values

adjust = Kernel(westfall_p_values)
VARIANCES = np.array([1, 0.5, 0.8, 1.2, 0.6])


def all_pairs(k):
    return np.array([a - b for a, b in itertools.combinations(np.eye(k), 2)])


def adjusted(rows, means, df, two_sided):
    covariance = rows * VARIANCES[: len(means)] @ rows.T
    se = np.sqrt(np.diag(covariance))
    t, corr = rows @ means / se, covariance / np.outer(se, se)
    with jax.enable_x64(True):
        found = adjust(
            np.abs(t) if two_sided else t,
            corr,
            np.array([df], float),
            logical_constraints(rows),
            two_sided,
        )
    return jax.tree.map(np.asarray, found)


# From multcomp's adjusted("Westfall", maxpts = 1e6, abseps = 2e-5).
@pytest.mark.parametrize(
    ("rows", "means", "df", "two_sided", "expected"),
    [
        (
            all_pairs(5),
            [0, 3.4, 1.2, 5.1, 2.6],
            20,
            True,
            np.array([5191, 61208, 1918, 16789, 16789, 36613, 61208, 5362, 36613, 23283]) / 1e5,
        ),
        (
            np.diff(np.eye(5), axis=0),
            [0, 3.4, 3.2, 5.9, 7.1],
            20,
            False,
            [0.02304, 0.56874, 0.10417, 0.34389],
        ),
    ],
    ids=["pairs", "one-sided consecutive"],
)
def test_equals_multcomp(rows, means, df, two_sided, expected):
    p, error = adjusted(rows, means, df, two_sided)
    assert error < 1e-3
    assert_allclose(p, expected, atol=3e-4)
    assert np.isnan(adjusted(rows, means, np.nan, two_sided)[0]).all()


@pytest.mark.parametrize(("k", "partitions"), [(3, 5), (4, 15), (6, 203), (8, 4140)])
def test_closed_sets_of_all_pairs_are_the_partitions(k, partitions):
    assert len(logical_constraints(all_pairs(k)).members) == partitions


def test_closed_sets_do_not_depend_on_coding_or_units():
    rng = np.random.default_rng(0)
    recoded = all_pairs(5) @ rng.normal(size=(5, 7)) * np.geomspace(1e-5, 1e5, 7)
    recoded *= np.geomspace(1e-3, 1e3, 10)[:, None]
    assert (logical_constraints(recoded).members == logical_constraints(all_pairs(5)).members).all()


@pytest.mark.parametrize("rows", [all_pairs(9), all_pairs(14), np.eye(101)])
def test_a_large_family_is_refused_with_the_limit_and_an_alternative(rows):
    with pytest.raises(LsmjaxError, match=r'at most (5,000|100) .*adjust="holm"'):
        logical_constraints(rows)
