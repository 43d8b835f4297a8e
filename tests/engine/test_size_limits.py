"""Each limit from both sides. Growth in time and memory is shown in the benchmarks."""

import tracemalloc

import numpy as np
import pytest

import lsmjax as lsm
from lsmjax.distributions.multivariate_t import MAX_TESTS
from lsmjax.engine.progress import progress_bar
from tests.fits import ols, random_frame, warp


def independent_means(count):
    return lsm.from_estimates(np.linspace(0, 4, count), np.eye(count))


def test_a_huge_result_is_refused_before_it_is_allocated():
    names = {f"f{i}": 4 for i in range(20)}
    fit = ols("np.log(y) ~ " + " + ".join(names), random_frame(0, 200, **names))
    many = lsm.lsmeans(fit, list(names)[:7])
    tracemalloc.start()
    for call in (lsm.ref_grid(fit).summary, lambda: lsm.lsmeans(fit, list(names)[:12]), many.pairs):
        with pytest.raises(lsm.LsmjaxError, match=r"10,000,000.*max_rows"):
            call()
    with pytest.raises(lsm.LsmjaxError, match="max_entries"):
        lsm.lsmeans(fit, "f0", regrid="response")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_the_row_limit_is_exact():
    with lsm.options(max_rows=15):
        assert len(lsm.ref_grid(warp()).pairs().summary()) == 15
    with lsm.options(max_rows=14), pytest.raises(lsm.LsmjaxError, match="15 rows"):
        lsm.ref_grid(warp()).pairs()


def test_the_entry_limit_is_exact():
    means = lsm.lsmeans(warp(), "tension * wool")
    with lsm.options(max_entries=36):
        assert means.vcov().shape == (6, 6)
    with lsm.options(max_entries=35), pytest.raises(lsm.LsmjaxError, match="36 numbers"):
        means.vcov()


def test_a_large_mvt_family():
    large = independent_means(300)
    np.testing.assert_allclose(
        large.test(adjust="mvt").p_value, large.test(adjust="sidak").p_value, atol=1e-6
    )
    with pytest.raises(lsm.LsmjaxError, match=f"at most {MAX_TESTS} tests.*holm"):
        independent_means(101).pairs().test(adjust="mvt")


def test_westfall_refuses_large_families():
    for family in (independent_means(101), independent_means(9).pairs()):
        with pytest.raises(lsm.LsmjaxError, match=r"at most.*holm"):
            family.test(adjust="westfall")


def test_all_pairs_of_many_means_need_no_matrix():
    variances = np.linspace(1, 2, 400)
    means = lsm.from_estimates(np.arange(400.0), np.diag(variances))
    first, second = np.triu_indices(400, 1)
    with lsm.options(max_entries=1_000_000):
        np.testing.assert_allclose(
            means.pairs().summary().se ** 2, variances[first] + variances[second]
        )
        assert means.pairs().joint_test().df1[0] == 399


def test_a_progress_bar_appears_only_after_the_delay(monkeypatch, capsys):
    def printed(**options):
        with lsm.options(**options), progress_bar(10, "Work") as advance:
            advance(4)
        return capsys.readouterr().err

    assert not printed()
    monkeypatch.setattr("lsmjax.engine.progress._DELAY_SECONDS", 0)
    assert "Work" in printed()
    assert not printed(progress=False)
