"""Small jobs leave JAX's backend alone, and a forked worker never hangs on it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.engine import small_jobs

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(os, "fork"), reason="No fork")]


@pytest.fixture(scope="module")
def report():
    command = [sys.executable, "-m", "tests.engine.forking"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return json.loads(
        subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment)
    )


def test_no_small_job_starts_the_backend_or_counts_towards_that(report):
    assert report["started by"] is None


def test_a_worker_that_was_forked_before_the_backend_started_can_compile(report):
    np.testing.assert_allclose(report["before"]["always"], report["parent"]["tukey"], rtol=1e-8)


@pytest.mark.parametrize("name", [*small_jobs.JOBS, "threads", "large batch", "function"])
def test_a_worker_that_inherits_the_backend_gives_the_same_numbers(report, name):
    np.testing.assert_allclose(report["after"][name], report["parent"][name], rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("always", "compile='always'"),
        ("devices", "devices="),
        ("no rule", "cholesky"),
        ("reading", "from_function"),
        ("jax arrays", "This computation"),
    ],
)
def test_it_says_why_it_cannot_do_what_only_jax_can(report, name, cause):
    assert not isinstance(report["parent"][name], str)
    assert all(words in report["after"][name] for words in (cause, "forked", "'spawn'"))


LATE_IMPORT = """
import multiprocessing, sys, jax

def work(starts_backend):
    if starts_backend:
        jax.devices()
    import lsmjax as lsm
    try:
        with lsm.options(compile="always"):
            return float(lsm.from_estimates([2.0], [[1.0]]).summary().estimate[0])
    except lsm.LsmjaxError as error:
        return "forked" in str(error)

for worker_starts_backend in (True, False):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work, [worker_starts_backend]).get(120))
    jax.devices()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lists a process's threads")
def test_a_worker_that_imports_lsmjax_after_the_fork_knows_whose_backend_it_has():
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", LATE_IMPORT], text=True
    )
    assert printed.split() == ["2.0", "True"]
