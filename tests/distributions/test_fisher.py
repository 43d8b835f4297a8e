import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from lsmjax.distributions.fisher import f_isf, f_sf
from lsmjax.engine.dispatch import Kernel
from tests.distributions.references import f_tail

sf, isf = Kernel(f_sf), Kernel(f_isf)
DF1 = np.array([1, 2, 7.5, 100, 5000])[:, None, None]
DF2 = np.array([0.5, 1, 1.5, 12, 1e3, 1e6, np.inf])[:, None]


def test_tail_matches_mpmath():
    cases = [(0.2, 1, 1), (3, 4, 17.5), (1e40, 3, 2), (40, 9, np.inf), (1.3, 3000, np.inf)]
    assert_allclose(sf(*np.transpose(cases)), [f_tail(*case) for case in cases], rtol=1e-11)


def test_tail_matches_scipy():
    f = np.r_[0, np.geomspace(1e-6, 1e4, 41), 0.97, 1.03, 1e200, np.inf]
    expected = np.where(np.isinf(DF2), stats.chi2.sf(f * DF1, DF1), stats.f.sf(f, DF1, DF2))
    assert_allclose(sf(f, DF1, DF2), expected, rtol=1e-9, atol=1e-250)


def test_quantile_inverts_the_tail():
    p = np.r_[np.geomspace(1e-50, 0.5, 41), 0.9, 1 - 1e-9, 0, 1]
    f = np.asarray(isf(p, DF1, DF2))
    assert_allclose(sf(f, DF1, DF2), np.broadcast_to(p, f.shape), rtol=1e-10)
    assert_allclose(f[:, -1, -3], stats.chi2.isf(p[-3], DF1[:, 0, 0]) / DF1[:, 0, 0], rtol=1e-9)
    assert (f[..., -2] == np.inf).all() and (f[..., -1] == 0).all()
