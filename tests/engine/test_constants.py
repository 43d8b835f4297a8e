"""Constants are computed once, in bounded memory."""

import jax
import numpy as np
import pytest

from lsmjax.engine import constants


def counted():
    calls = []

    @constants.cache_constants
    def filled(value, length):
        calls.append(length)
        return value * np.ones(length, np.float32)

    return filled, calls


def test_only_equal_arguments_share_a_result():
    filled, calls = counted()
    first = filled(np.array([2.0]), 3)
    assert filled(np.array([2.0]), 3) is first
    assert filled(np.array([[2.0]]), 3).shape == (1, 3)
    assert filled(np.array([2.0], np.float32), 3).dtype == np.float32
    np.testing.assert_array_equal(filled(np.array([3.0]), 3), [3, 3, 3])
    assert len(calls) == 4
    with pytest.raises(ValueError, match="read-only"):
        first += 1


def test_a_trace_passes_through():
    filled, _ = counted()
    assert jax.grad(lambda value: filled(value, 3).sum())(2.0) == 3


def test_the_oldest_results_make_room_and_a_huge_one_is_not_kept():
    filled, calls = counted()
    for value in (*range(20), 19):
        filled(value, 2**19)
    assert (len(calls), constants._cache.charged_bytes) == (20, 2**25)
    for value, length in ((0, 2**19), (0, 2**21), (0, 2**21)):
        filled(value, length)
    assert len(calls) == 23
