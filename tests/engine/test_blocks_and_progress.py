"""Blocks: their size, their order and their progress bar."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsmjax as lsm
from lsmjax.engine.batches import run_batch
from lsmjax.engine.chunks import apply_in_chunks
from lsmjax.engine.threads import map_in_threads

LEFT, RIGHT = np.arange(14.0).reshape(7, 1, 2), np.arange(6.0).reshape(3, 2)


def products(plan, block):
    values = plan * (block["left"] * block["right"]).sum(axis=-1)
    return values, jnp.full(len(values), len(values))


def run(left):
    return run_batch(products, 2.0, {"left": (left, 1), "right": (RIGHT, 1)}, numbers_each=10)


@pytest.mark.parametrize("route", ["never", "always", "traced"])
def test_blocks_keep_to_the_budget_and_the_order(route):
    with lsm.options(memory=4 * 10 * 8, compile="auto" if route == "traced" else route):
        values, lengths = (jax.jit(run) if route == "traced" else run)(LEFT)
    np.testing.assert_array_equal(values, 2 * (LEFT * RIGHT).sum(axis=-1))
    # Compiled blocks all have one shape; NumPy's last one is what is left.
    assert set(np.ravel(lengths).tolist()) == ({4, 1} if route == "never" else {4})


@pytest.mark.parametrize("shown", [True, False])
def test_long_runs_show_progress(shown, monkeypatch, capsys):
    monkeypatch.setattr("lsmjax.engine.progress._DELAY_SECONDS", 0)
    with lsm.options(memory=4 * 10 * 8, progress=shown):
        run(LEFT)
    assert ("Fits" in capsys.readouterr().err) == shown


def test_runs_within_threads_start_no_threads_of_their_own():
    items = np.arange(200_000.0)

    def in_one_thread(shift):
        seen = set()

        def shifted(run):
            seen.add(threading.get_ident())
            return run + shift

        np.testing.assert_array_equal(apply_in_chunks(np, shifted, items), items + shift)
        return seen == {threading.get_ident()}

    assert map_in_threads(in_one_thread, range(4)) == [True] * 4


@pytest.mark.parametrize("xp", [np, jax.numpy])
def test_runs_keep_the_order_of_the_items_and_of_each_output(xp):
    items = xp.arange(1001)
    lengths = []

    def outputs(run):
        lengths.append(len(run))
        return {"twice": 2 * run, "pair": xp.stack([run, -run], axis=1)}

    found = apply_in_chunks(xp, outputs, items, length=10_000)
    assert max(lengths) < 1001
    np.testing.assert_array_equal(found["twice"], 2 * np.arange(1001))
    np.testing.assert_array_equal(found["pair"], np.arange(1001)[:, None] * [1, -1])
