"""Draws are summarised a block of rows at a time, where they are computed."""

import jax
import numpy as np
import pandas as pd
import pytest

import lsmjax as lsm
from lsmjax.engine import devices, dispatch
from lsmjax.inference.posterior.sorting import sort_tails

DATA = pd.DataFrame({"a": list("pqrs") * 3, "x": np.arange(12.0)})


def draws(count):
    return np.random.default_rng(0).lognormal(sigma=0.3, size=(count, 8))


def pairs(count, grids=7, **options):
    at = pd.DataFrame({"x": np.linspace(0, 1, grids)})
    model = lsm.from_draws(draws(count), "~ a * x", DATA, link="log")
    return lsm.lsmeans(model, "a", at=at, **options).pairs()


@pytest.mark.parametrize("regrid", [None, "response"])
@pytest.mark.parametrize("rows", [1, 4, 100])
def test_any_blocks_give_the_columns_of_plain_numpy(rows, regrid):
    result = pairs(500, regrid=regrid)
    values = result.draws().estimate.to_numpy()[0]
    with lsm.options(memory=rows * 500 * 128):
        table, band = result.summary(infer=True), result.summary(adjust="simultaneous")
    ordered, median = np.sort(values, axis=0), np.median(values, axis=0)
    start = (ordered[475:] - ordered[:25]).argmin(axis=0)
    limits = [np.take_along_axis(ordered, start[None] + step, 0)[0] for step in (0, 475)]
    expected = [median, values.std(axis=0, ddof=1), *limits, (values > 0).mean(axis=0)]
    columns = ["estimate", "se", "lower", "upper", "prob_greater"]
    np.testing.assert_allclose(table[columns].T, expected, rtol=1e-10, atol=1e-13)
    # Each by-group's band holds 95% of the draws, however the blocks cut its six rows.
    inside = (values >= band.lower.to_numpy() - 1e-9) & (values <= band.upper.to_numpy() + 1e-9)
    assert inside.reshape(500, 7, 6).all(axis=2).sum(axis=0).tolist() == [475] * 7


@pytest.mark.parametrize("regrid", [None, "response"])
def test_the_bytes_that_reach_the_host_do_not_grow_with_the_draws(regrid, monkeypatch):
    def moved(count):
        """NumPy reads a CPU's buffer directly, so this counts at our one way to the host."""
        sizes, sorted_in = [], set()

        def gathered(array):
            sizes.append(array.nbytes)
            return devices.gather_to_numpy(array)

        def sort(values, *tail):
            sorted_in.add(isinstance(values, jax.core.Tracer))
            return sort_tails(values, *tail)

        monkeypatch.setattr(dispatch, "gather_to_numpy", gathered)
        monkeypatch.setattr("lsmjax.inference.posterior.description.sort_tails", sort)
        result = pairs(count, regrid=regrid)
        with lsm.options(compile="always", memory=count * 64 * 21):
            table = result.summary()
        assert sorted_in <= {True}
        np.testing.assert_allclose(table.upper, result.summary().upper, rtol=1e-9)
        return sum(sizes)

    # Four columns of floats, and one of flags, for each of 42 rows.
    assert moved(40) == moved(400) == 42 * (4 * 8 + 1)


@pytest.mark.slow
@pytest.mark.parametrize("adjust", ["none", "simultaneous"])
def test_a_callers_jit_keeps_to_the_memory_option_and_lowers_for_cuda(adjust):
    result, sample, budget = pairs(2, grids=500), draws(1000), 2**21
    evaluate = jax.jit(lambda each: tuple(result.evaluate(draws=each, adjust=adjust)))
    with jax.enable_x64(True), lsm.options(memory=budget):
        traced = evaluate.trace(sample)
        compiled = traced.lower().compile()
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
        found = compiled(sample)[3]
    # All the values would take 24 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * budget
    np.testing.assert_allclose(found, result.evaluate(draws=sample, adjust=adjust).upper, 1e-9)
