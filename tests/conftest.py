"""Shared fixtures, and settings that keep the tests quick."""

import gc
import os

import jax
import pytest

from lsmjax.engine import dispatch

SLOWEST = (
    "test_docs",
    "test_numpyro",
    "test_devices",
    "test_evaluate_under_jit_vmap_grad",
    "test_options_on_every_route",
    "test_bambi",
    "test_pymc",
    "test_integrate_posteriors",
    "test_multivariate_t",
    "test_evaluate_batches",
    "test_under_jit_vmap_grad",
    "test_bootstrap_batched",
    "test_hand_written_models",
    "test_plotting",
)


@pytest.fixture(autouse=True)
def nothing_spent():
    """Whether a job compiles depends on the work done before it, which no test is to inherit."""
    dispatch._work_tallies.clear()


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles during a test."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_configure():
    """Where the tests are to compile quickly, JAX 0.10 does so best with its older generator."""
    if os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS") and jax.__version_info__[:2] == (0, 10):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_sessionstart():
    """Collect garbage seldom: a full collection walks every object of JAX, PyMC and pandas."""
    gc.set_threshold(100_000, 20, 100)


def pytest_sessionfinish():
    """Spare pytest and Python the same walk on their way out."""
    gc.freeze()


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that parallel workers finish together."""
    place = {name: position for position, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: place.get(item.path.stem, len(place)))
