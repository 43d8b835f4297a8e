"""A program that forks before and after JAX's backend has started, and prints what came of it.

It is run as `python -m tests.engine.forking`, since a test's own process has long used JAX.
"""

import json
import multiprocessing
import pickle
import threading
import warnings

import jax.numpy as jnp
import numpy as np

import lsmjax as lsm
from lsmjax.engine import constants, dispatch, this_thread
from lsmjax.engine.backend import backend_has_started
from lsmjax.estimand.user_function_tracing import TracedUserFunction
from tests.engine import small_jobs

SECONDS = 120


def numbers(table):
    return table.select_dtypes(float).to_numpy().tolist()


def large_batch():
    coefs = np.tile(small_jobs.linear().params, (30_000, 1))
    means = lsm.lsmeans(small_jobs.linear(), "a")
    evaluation = means.evaluate(coefs, small_jobs.linear().cov_params(), 20)
    return np.asarray(pickle.loads(pickle.dumps(evaluation)).se)[-2:].tolist()


def many_pairs_of_draws():
    draws = np.random.default_rng(0).normal(size=(20_000, 12))
    model = lsm.from_draws(draws, "~ many", small_jobs.rows())
    return numbers(lsm.lsmeans(model, "many").pairs().summary())


def curve(p, rows):
    return p[0] * jnp.exp(p[1] * rows["x"])


def read_function():
    return lsm.from_function(curve, small_jobs.rows()[["x"]], coef=np.ones(2), vcov=np.eye(2))


def with_options(job, **options):
    with lsm.options(**options):
        return numbers(job())


def without_numpy_rule():
    means = lsm.lsmeans(small_jobs.linear(), "a")
    return numbers(means.apply(lambda m: jnp.linalg.cholesky(jnp.diag(1 + m**2)).sum()).summary())


def outcome(name):
    try:
        return JOBS[name]()
    except lsm.LsmjaxError as error:
        return str(error)


def in_forked_worker(names):
    """Run jobs in a worker that was forked while another thread held each of lsmjax's locks."""
    locks = [constants._cache._lock, this_thread._lock]
    locks.append(getattr(TracedUserFunction._traces, "lock", threading.Lock()))
    barrier = threading.Barrier(2)

    def hold_locks():
        with locks[0], locks[1], locks[2]:
            barrier.wait()
            barrier.wait()

    threading.Thread(target=hold_locks, daemon=True).start()
    barrier.wait()
    with (
        warnings.catch_warnings(action="ignore"),
        multiprocessing.get_context("fork").Pool(1) as pool,
    ):
        barrier.wait()
        return {name: pool.apply_async(outcome, [name]).get(SECONDS) for name in names}


JOBS = {name: lambda job=job: numbers(job()) for name, job in small_jobs.JOBS.items()}
JOBS["threads"] = many_pairs_of_draws

if __name__ == "__main__":
    report = {"parent": {}, "started by": None}
    for name in JOBS:
        report["parent"][name] = outcome(name)
        # Work that is not tallied on one call is not on any, however often the job is repeated.
        if backend_has_started() or dispatch._work_tallies:
            report["started by"] = report["started by"] or name
    JOBS["always"] = lambda: with_options(small_jobs.JOBS["tukey"], compile="always")
    report["before"] = in_forked_worker(["always"])

    model = read_function()
    means = lsm.lsmeans(small_jobs.linear(), "a")
    coefs, vcov = jnp.ones((50_000, 8)), jnp.eye(8)
    JOBS |= {
        "large batch": large_batch,
        "function": lambda: numbers(lsm.lsmeans(model).summary()),
        "devices": lambda: with_options(small_jobs.JOBS["tukey"], devices=1),
        "no rule": without_numpy_rule,
        "reading": lambda: read_function().parameters.names,
        "jax arrays": lambda: np.asarray(means.evaluate(coefs, vcov).se)[-1].tolist(),
    }
    for name in JOBS.keys() - report["parent"].keys():
        report["parent"][name] = outcome(name)
    report["after"] = in_forked_worker(JOBS.keys())
    print(json.dumps(report))
