import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsmjax.inference.arrows import comparison_arrows


def all_pairs(count):
    return np.column_stack(np.triu_indices(count, 1))


def disjoint(arrows, pairs):
    return arrows.lower[pairs].max(axis=1) > arrows.upper[pairs].min(axis=1)


def can_be_drawn(estimates, pairs, different):
    """Whether the order that the verdicts and the estimates force on the ends has no cycle."""
    count = len(estimates)
    below = np.zeros((3 * count, 3 * count), bool)  # Lower ends, estimates, upper ends.
    below[count : 2 * count, count : 2 * count] = estimates[:, None] < estimates
    below[np.arange(2 * count), np.arange(count, 3 * count)] = True
    for pair, differs in zip(pairs, different, strict=True):
        low, high = pair[np.argsort(estimates[pair])]
        below[(2 * count + low, high) if differs else (high, 2 * count + low)] = True
    for middle in range(3 * count):
        below |= below[:, [middle]] & below[middle]
    return not below.diagonal().any()


def test_equal_errors_give_half_the_critical_difference_and_no_outward_arrows():
    estimates, pairs = np.array([5.0, 0.0, 1.0, np.nan]), all_pairs(4)
    gaps = np.abs(np.diff(estimates[pairs]))[:, 0]
    arrows = comparison_arrows(estimates, pairs, gaps > 3, np.full(6, 3.0))
    np.testing.assert_allclose(arrows.lower, [3.5, 0, -0.5, np.nan])
    np.testing.assert_allclose(arrows.upper, [5, 1.5, 2.5, np.nan])
    assert not arrows.misjudged.size


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.integers(0, 2**32), st.integers(2, 12), st.integers(-9, 9), st.booleans())
def test_arrows_are_exact_whenever_any_can_be(seed, count, power, stepwise):
    rng = np.random.default_rng(seed)
    estimates, pairs = rng.normal(0, 3, count) * 10.0**power, all_pairs(count)
    critical = rng.lognormal(0.5, 0.6, len(pairs)) * 10.0**power
    different = np.abs(np.diff(estimates[pairs]))[:, 0] > critical * (0.7 if stepwise else 1)
    arrows = comparison_arrows(estimates, pairs, different, critical)
    assert (arrows.lower <= estimates).all() and (estimates <= arrows.upper).all()
    assert len(arrows.misjudged) == (disjoint(arrows, pairs) != different).sum()
    assert (not arrows.misjudged.size) == can_be_drawn(estimates, pairs, different)


def test_impossible_verdicts_are_reported():
    # Two precise means differ from each other, and each from one of two others that overlap.
    estimates, pairs = np.array([0.0, 1.0, 2.0, 3.0]), all_pairs(4)
    different = np.array([False, True, False, False, True, False])
    assert not can_be_drawn(estimates, pairs, different)
    critical = np.where(different, 1.5, 3.5)
    assert len(comparison_arrows(estimates, pairs, different, critical).misjudged) >= 1


@pytest.mark.parametrize("estimates", [[1.0], [1.0, 1.0], [1.0, 1.0, 9.0], [np.nan, np.nan]])
def test_ties_and_lone_rows(estimates):
    estimates, pairs = np.array(estimates), all_pairs(len(estimates))
    different = np.abs(np.diff(estimates[pairs]))[:, 0] > 2
    arrows = comparison_arrows(estimates, pairs, different, np.full(len(pairs), 2.0))
    np.testing.assert_array_equal(disjoint(arrows, pairs), different)
    assert not arrows.misjudged.size
