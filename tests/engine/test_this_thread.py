"""No call changes the warning filters or another library's settings, from any thread."""

import contextlib
import re
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf

import lsmjax as lsm
from lsmjax.engine.this_thread import overriding, silenced_warnings
from tests.engine import small_jobs

ROOT = Path(__file__).parents[2]
PROCESS_WIDE = re.compile(
    r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings|change_flags|validation_enabled"
    r"|enable_validation|rc_context|style\.(use|context)|option_context|set_option|set_options"
    r"|threadpool_limits|random\.(seed|set_state)|seterr|set_printoptions|config\.update"
    r"|redirect_std\w+|chdir|putenv|setlocale|setrecursionlimit)\("
    r"|(rcParams|formulae\.config|environ)(\[.*\] = |\.update\()|warnings\.(filters|showwarning)"
)


def test_no_source_file_sets_the_state_of_the_whole_process():
    """If this fails, use lsmjax/engine/this_thread.py."""
    paths = [*ROOT.glob("lsmjax/**/*.py"), *ROOT.glob("adapters/lsmjax_adapters/**/*.py")]
    assert len(paths) > 100
    uses = [
        f"{path}: {line}"
        for path in paths
        for line in path.read_text(encoding="utf-8").splitlines()
        if PROCESS_WIDE.search(re.sub(r"`[^`]*`", "", line))
    ]
    assert uses == []


@contextlib.contextmanager
def in_another_thread(scope):
    """Have a second thread stay inside a scope for the length of a `with` block."""
    barrier = threading.Barrier(2, timeout=60)

    def stay():
        with scope:
            barrier.wait()
            barrier.wait()

    thread = threading.Thread(target=stay)
    thread.start()
    barrier.wait()
    try:
        yield
    finally:
        barrier.wait()
        thread.join()


def test_silencing_outranks_the_filters_and_lists_each_warning():
    with warnings.catch_warnings(action="error"), silenced_warnings() as categories:
        for _ in range(2):
            warnings.warn("plain", stacklevel=1)
        warnings.warn(FutureWarning("an instance"), stacklevel=1)
        with silenced_warnings(starting_with="Skip") as skipped:
            warnings.warn("Skipping", RuntimeWarning, stacklevel=1)
            warnings.warn("Other", category=ImportWarning, stacklevel=1)
        assert np.isnan(np.log(-1.0))
    assert categories == [UserWarning, UserWarning, FutureWarning, ImportWarning]
    assert skipped == [RuntimeWarning]


SKIPPING = [{"skip_file_prefixes": (prefix,)} for prefix in (str(ROOT / "tests"), "nowhere")]


@pytest.mark.parametrize("options", [{}, *SKIPPING * (sys.version_info >= (3, 12))])
@pytest.mark.parametrize("stacklevel", [0, 1, 2, 3])
def test_another_threads_warnings_still_point_where_they_did(stacklevel, options):
    def inner():
        warnings.warn("mine", stacklevel=stacklevel, **options)

    places = []
    for scope in (contextlib.nullcontext(), silenced_warnings()):
        with in_another_thread(scope), pytest.warns(UserWarning, match="mine") as caught:
            inner()
        places.append((caught[0].filename, caught[0].lineno))
    assert places[0] == places[1]


@pytest.mark.parametrize("scope", [silenced_warnings, warnings.catch_warnings])
def test_scopes_that_overlap_leave_everything_as_it_was(scope):
    before = list(warnings.filters), warnings.warn
    for first, second in ((scope, silenced_warnings), (silenced_warnings, scope)):
        with contextlib.ExitStack() as later:
            with first():
                later.enter_context(in_another_thread(second()))
            assert warnings.filters == before[0]
        assert (warnings.filters, warnings.warn) == before


def test_a_setting_is_overridden_in_one_thread_and_can_be_set_in_another():
    class Settings:
        plain, stored = "plain", "stored"
        managed = property(lambda self: self.stored, lambda self, new: setattr(self, "stored", new))

    settings, before = Settings(), dict(vars(Settings))
    with in_another_thread(overriding(Settings, "managed", "theirs")):
        settings.managed = "set"
        assert settings.managed == settings.stored == "set"
        with overriding(Settings, "managed", "mine"), overriding(Settings, "plain", "mine"):
            assert settings.managed == settings.plain == Settings.plain == "mine"
    assert dict(vars(Settings)) == before
    with in_another_thread(overriding(Settings, "plain", "theirs")):
        assert settings.plain == "plain"
        Settings.plain = "set"
    assert settings.plain == "set"


def test_apply_runs_a_function_under_the_callers_filters():
    seen = []

    def in_double_precision(means):
        seen.append(list(warnings.filters))
        return means.astype(jnp.float64).sum()

    with warnings.catch_warnings(action="error"):
        lsm.from_estimates([1.0, 2.0], np.eye(2)).apply(in_double_precision)
        assert len(seen) > 1 and all(filters == warnings.filters for filters in seen)


@pytest.mark.slow
def test_refits_by_statsmodels_do_not_depend_on_the_filters():
    # With a variance near 0, statsmodels warns of most refits.
    with warnings.catch_warnings(action="ignore"):
        fit = smf.mixedlm("x ~ a", small_jobs.rows(), groups="many").fit()
    tables = []
    for action in ("ignore", "error"):
        with warnings.catch_warnings(action=action):
            warnings.simplefilter("ignore", lsm.LsmjaxWarning)
            tables.append(str(lsm.lsmeans(lsm.bootstrap(fit, 12, seed=0), "a").summary()))
    assert tables[0] == tables[1]


IMPORTING = """
import warnings
import jax, numpy, pandas, scipy.sparse, scipy.special
before = list(warnings.filters)
import lsmjax
assert warnings.filters == before
import statsmodels.formula.api
before = list(warnings.filters)
from tests.engine.small_jobs import JOBS
for name, job in JOBS.items():
    job()
    assert warnings.filters == before, name
"""


@pytest.mark.slow
def test_importing_and_using_lsmjax_adds_no_filter_to_those_of_its_libraries():
    subprocess.run([sys.executable, "-c", IMPORTING], cwd=ROOT, check=True)
