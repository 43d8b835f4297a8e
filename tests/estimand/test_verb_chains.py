"""Any chain of verbs agrees with plain dense matrices."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from tests.fits import ols, random_frame

CELLS = [(a, b) for b in ("b0", "b1") for a in ("a0", "a1", "a2")]


class Dense(NamedTuple):
    """Values and gradients in the six cell means, with two guesses at any empty cell's mean."""

    values: np.ndarray
    gradient: np.ndarray

    def times(self, matrix):
        return Dense(matrix @ self.values, matrix @ self.gradient)

    def exp(self):
        # An unknown gives an unknown that has nothing to do with the others.
        noise = np.random.default_rng(0).uniform(1, 2, self.values.shape) * ~self.known[:, None]
        return Dense(np.exp(self.values) + noise, np.exp(self.values[:, :1]) * self.gradient)

    @property
    def known(self):
        return np.abs(self.values[:, 0] - self.values[:, 1]) < 1e-9


@functools.cache
def problem(empty):
    data = random_frame(5, 48, a=3, b=2)
    data = data.query("not (a == 'a1' and b == 'b1')") if empty else data
    logs = np.log(data.y).groupby([data.a, data.b])
    means, counts = (column.reindex(CELLS).to_numpy() for column in (logs.mean(), logs.size()))
    scale = ((np.log(data.y) - logs.transform("mean")) ** 2).sum() / (len(data) - 6 + empty)
    values = np.where(np.isnan(means)[:, None], [1.0, 3.0], means[:, None])
    variances = np.nan_to_num(scale / counts)
    return ols("np.log(y) ~ a * b", data), Dense(values, np.eye(6)), variances


def coefficients(method, count):
    rows = np.eye(count)
    return {
        "pairwise": np.array([a - b for a, b in itertools.combinations(rows, 2)]),
        "eff": rows - 1 / count,
        "consec": rows[1:] - rows[:-1],
        "trt.vs.ctrlk": rows[:-1] - rows[-1],
    }[method]


AVERAGES = {"a": np.hstack([np.eye(3)] * 2) / 2, "b": np.kron(np.eye(2), np.ones(3)) / 3}
METHODS = st.sampled_from(["pairwise", "eff", "consec", "trt.vs.ctrlk"])


@pytest.mark.slow
@pytest.mark.parametrize("empty", [False, True])
@settings(max_examples=60, deadline=None, derandomize=True)
@given(data=st.data())
def test_a_chain_of_verbs(empty, data):
    fit, dense, variances = problem(empty)
    regrid = data.draw(st.sampled_from(["never", "grid", "cells", "means"]))
    result = lsm.lsmeans(fit, "a * b", regrid="response" if regrid == "grid" else None)
    result = result.regrid() if regrid == "cells" else result
    dense = dense.exp() if regrid in ("grid", "cells") else dense
    if name := data.draw(st.sampled_from([None, "a", "b"])):
        result, dense = lsm.lsmeans(result, name), dense.times(AVERAGES[name])
    if regrid == "means":
        result, dense = result.regrid(), dense.exp()
    for verb in data.draw(st.lists(st.sampled_from(["contrast", "select", "concat"]), max_size=4)):
        count = len(result)
        if verb == "contrast" and 2 <= count <= 8:
            method = data.draw(METHODS)
            result, dense = result.contrast(method), dense.times(coefficients(method, count))
        elif verb != "contrast":
            rows = data.draw(st.lists(st.integers(0, count - 1), min_size=1, unique=True))
            chosen = result[rows] if verb == "select" else lsm.concat([result[i] for i in rows])
            result, dense = chosen, dense.times(np.eye(count)[rows])
    found, known = result.summary(infer=False), dense.known
    np.testing.assert_array_equal(found.estimate.notna(), known)
    np.testing.assert_allclose(found.estimate[known], dense.values[known, 0], atol=1e-10)
    np.testing.assert_allclose(
        found.se[known] ** 2, (dense.gradient**2 @ variances)[known], atol=1e-12
    )
