"""The reduced likelihood and its derivatives, against the papers' formulas on n-by-n matrices."""

import itertools
import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from lsmjax.extend import RandomTerm, mixed_fit
from lsmjax.likelihood.boundary import CovarianceCone
from lsmjax.likelihood.derivatives import AutomaticDerivatives


class Problem:
    """A random intercept and slope, and a component nested in the groups."""

    def __init__(self, seed, sizes=None, levels=2):
        rng = np.random.default_rng(seed)
        sizes = np.append(rng.integers(1, 7, 24), 8) if sizes is None else sizes
        self.group = rng.permutation(np.arange(len(sizes)).repeat(sizes))
        count = len(self.group)
        self.z = np.column_stack([np.ones(count), rng.normal(size=count)])
        self.x = np.column_stack([self.z, self.group % 2])
        self.level = rng.integers(np.minimum(levels, sizes[self.group]))
        self.phi = np.array([1.0, 0.2, 0.5, 0.7, 0.9]) * rng.uniform(0.8, 1.2, 5)
        same, (one, slope) = self.group[:, None] == self.group, self.z.T
        self.basis = same * np.array(
            [
                np.outer(one, one),
                np.outer(one, slope) + np.outer(slope, one),
                np.outer(slope, slope),
                self.level[:, None] == self.level,
                np.eye(count),
            ]
        )
        self.y = np.linalg.cholesky(self.covariance(self.phi)) @ rng.normal(size=count)

    def covariance(self, phi):
        return np.tensordot(phi, self.basis, axes=1)

    def fit(self, phi=None, reml=True):
        phi, count = self.phi if phi is None else phi, len(self.y)
        nested = scipy.sparse.coo_array((np.ones(count), (np.arange(count), self.level)))
        terms = [RandomTerm("a", self.z, phi[[[0, 1], [1, 2]]]), RandomTerm("b", nested, phi[3])]
        return mixed_fit(self.x, self.y, self.group, terms, phi[4], reml)

    def dense(self, phi=None):
        inverse = np.linalg.inv(self.covariance(self.phi if phi is None else phi))
        vx = inverse @ self.x
        vcov = np.linalg.inv(self.x.T @ vx)
        projection = inverse - vx @ vcov @ vx.T
        pv, py = projection @ self.basis, projection @ self.y
        expected = np.einsum("iab,jba->ij", pv, pv) / 2
        moved, vvx = self.basis @ py, self.basis @ vx
        p, w = vx.T @ vvx, np.linalg.inv(expected)
        bias = sum(
            w[i, j] * (vvx[i].T @ inverse @ vvx[j] - p[i] @ vcov @ p[j])
            for i, j in itertools.product(range(len(w)), repeat=2)
        )
        return {
            "coef": vcov @ vx.T @ self.y,
            "vcov": vcov,
            "slopes": vcov @ p @ vcov,
            "w": w,
            "adjusted": vcov + 2 * vcov @ bias @ vcov,
            "observed": moved @ projection @ moved.T - expected,
        }


class Crossed(Problem):
    """Weighted rows, with slopes for subjects and items, in independent sites."""

    def __init__(self, seed, subjects, items, each, sites=1):
        rng, count = np.random.default_rng(seed), subjects * each
        self.subject = np.arange(count) // each
        self.item = rng.integers(items // sites, size=count) * sites + self.subject % sites
        self.z = np.column_stack([np.ones(count), rng.normal(size=count)])
        self.x = np.column_stack([self.z, self.item % 2])
        self.weights = rng.uniform(0.5, 2, count)
        self.phi = np.array([1.0, 0.2, 0.5, 0.7, -0.1, 0.3, 0.9]) * rng.uniform(0.8, 1.2, 7)
        one, slope = self.z.T
        mixed = np.outer(one, slope)
        shapes = [np.outer(one, one), mixed + mixed.T, np.outer(slope, slope)]
        basis = [(g[:, None] == g) * shape for g in (self.subject, self.item) for shape in shapes]
        self.basis = np.array([*basis, np.diag(1 / self.weights)])
        self.y = np.linalg.cholesky(self.covariance(self.phi)) @ rng.normal(size=count)

    def fit(self):
        triangle, group = np.array([[0, 1], [1, 2]]), np.zeros(len(self.y), int)
        terms = [
            RandomTerm("subject", self.z, self.phi[triangle], self.subject),
            RandomTerm("item", self.z, self.phi[triangle + 3], self.item),
        ]
        return mixed_fit(self.x, self.y, group, terms, self.phi[6], True, weights=self.weights)


def df_of_coefficients(vcov, slopes, phi_vcov):
    gradients = np.diagonal(slopes, axis1=1, axis2=2)
    return 2 * np.diag(vcov) ** 2 / np.einsum("ia,ij,ja->a", gradients, phi_vcov, gradients)


def check(problem):
    fit, dense = problem.fit(), problem.dense()
    variance = fit.variance
    adjusted, rule = variance.method("kenward-roger")
    np.testing.assert_allclose(fit.coef, dense["coef"], rtol=1e-8)
    np.testing.assert_allclose(rule.vcov, dense["vcov"], rtol=1e-8, atol=1e-13)
    np.testing.assert_allclose(adjusted, dense["adjusted"], rtol=1e-8, atol=1e-13)
    np.testing.assert_allclose(
        [rule.joint(row[None])[0] for row in np.eye(3)],
        df_of_coefficients(dense["vcov"], dense["slopes"], dense["w"]),
        rtol=1e-8,
    )
    derivatives = AutomaticDerivatives(
        variance.likelihood, variance.psi, variance.to_psi.matrix.T, reml=True
    )
    observed = derivatives.expansion().hessian
    np.testing.assert_allclose(observed, dense["observed"], rtol=1e-7, atol=1e-9)
    return variance


@settings(deadline=None, derandomize=True, max_examples=12)
@given(st.integers(0, 10**6))
def test_unbalanced_designs_match_the_dense_formulas(seed):
    check(Problem(seed))


def test_groups_of_very_different_sizes_are_not_padded_to_the_largest():
    variance = check(Problem(0, np.array([150] + [2] * 40), levels=60))
    sizes = [own.rows.shape[1] for own in variance.likelihood.patterns]
    assert sizes[0] > 50
    assert set(sizes[1:]) == {2}


@pytest.mark.parametrize(
    ("design", "links", "shape"),
    [
        ((36, 4, 4), "DenseLinks", (1, 8)),
        ((50, 30, 3), "SparseLinks", (1, 60)),
        ((64, 7, 2, 2), "DenseLinks", (2, 6)),
    ],
)
def test_the_largest_of_crossed_factors_is_eliminated(design, links, shape):
    likelihood = check(Crossed(0, *design)).likelihood
    assert (type(likelihood.links).__name__, likelihood.within.shape[:2]) == (links, shape)


@settings(deadline=None, derandomize=True, max_examples=5)
@given(st.integers(0, 10**6), st.integers(2, 40), st.integers(1, 2))
def test_crossed_designs_match_the_dense_formulas(seed, items, sites):
    check(Crossed(seed, 35, 2 * items, 3, sites))


def test_many_subgroups_of_a_few_groups_are_eliminated():
    likelihood = check(Problem(0, np.array([130, 4, 3, 30]), levels=110)).likelihood
    assert likelihood.within.shape[1] == 2


@pytest.mark.slow
def test_crossed_effects_have_the_same_derivatives_compiled():
    problem = Crossed(0, 50, 30, 3)
    with lsm.options(compile="always"):
        variance = problem.fit().variance
        derivatives = AutomaticDerivatives(
            variance.likelihood, variance.psi, variance.to_psi.matrix.T, reml=True
        )
        observed = derivatives.expansion()
    np.testing.assert_allclose(observed.hessian, problem.dense()["observed"], rtol=1e-8)
    np.testing.assert_allclose(observed.vcov_slopes, problem.dense()["slopes"], rtol=1e-8)
    # A negative variance is admitted for just as long as V stays positive definite.
    for share, definite in ((-0.02, True), (-3, False)):
        phi = problem.phi * [1, 1, 1, share, 0, 1, 1]
        assert (np.linalg.eigvalsh(problem.covariance(phi))[0] > 0) == definite
        with jax.enable_x64(True):
            assert np.isfinite(variance.at(phi, np.eye(7))[0]).all() == definite


def test_groups_of_one_pattern_are_reduced_to_a_few_rows():
    rng, count = np.random.default_rng(0), 5000
    group, x = np.arange(count).repeat(3), np.column_stack([np.ones(3 * count), [0, 1, 2] * count])
    y = rng.normal(size=count)[group] + rng.normal(size=3 * count)
    fit = mixed_fit(x, y, group, [RandomTerm("a", x[:, :1], np.eye(1))], 1.0, True)
    assert sum(own.rows.size for own in fit.variance.likelihood.patterns) < 50
    vcov, rule = fit.variance.method("kenward-roger")
    assert vcov[1, 1] == pytest.approx(1 / (2 * count), rel=1e-10)
    assert rule.joint(np.array([[1.0, 1]]))[0] == pytest.approx(count - 1, rel=1e-8)
    assert rule.joint(np.array([[0.0, 1]]))[0] == pytest.approx(2 * count - 1, rel=1e-8)


def test_a_few_groups_of_very_many_rows_need_no_compilation(compilations):
    """The residual variance is known 10,000 times as well as the groups'."""
    rng, group = np.random.default_rng(0), np.arange(8).repeat(10_000)
    x = np.column_stack([np.ones(len(group)), group % 2])
    y = rng.normal(size=8)[group] + rng.normal(size=len(group))

    def df():
        fit = mixed_fit(x, y, group, [RandomTerm("a", x[:, :1], np.eye(1))], 1.0, True)
        return fit.variance.method("kenward-roger")[1].joint(np.array([[0.0, 1]]))[0]

    in_numpy = df()
    assert compilations == []
    with lsm.options(compile="always"):
        assert in_numpy == pytest.approx(df(), rel=1e-9)


def test_other_variances_are_evaluated_in_a_batch_after_pickling():
    problem = Problem(1)
    variance = pickle.loads(pickle.dumps(problem.fit().variance))
    np.testing.assert_array_equal(variance.estimate[0], problem.phi)
    phis, phi_vcov = problem.phi * np.array([[1, 0, 2, 0, 3], [1, 1, 1, 1, -1]]), np.eye(5) / 9

    def evaluate(variance, phi):
        vcov, rule = variance.at(phi, phi_vcov)
        return vcov, rule.rows(lambda vcov: vcov.diagonal())

    with jax.enable_x64(True):
        vcov, df = map(np.asarray, jax.jit(jax.vmap(evaluate, (None, 0)))(variance, phis))
    dense = problem.dense(phis[0])
    np.testing.assert_allclose(vcov[0], dense["vcov"], rtol=1e-9)
    expected = df_of_coefficients(dense["vcov"], dense["slopes"], phi_vcov)
    np.testing.assert_allclose(df[0], expected, rtol=1e-9)
    assert np.isnan(vcov[1]).all()
    assert np.isnan(df[1]).all()
    with pytest.raises(lsm.LsmjaxError, match="5 variance parameters"):
        variance.at(phis[0, :4], phi_vcov)


def test_the_shortfall_is_the_gain_that_scoring_achieves():
    problem = Problem(3, np.full(40, 6))
    phi = problem.phi
    for _ in range(30):
        inverse = np.linalg.inv(problem.covariance(phi))
        vx = inverse @ problem.x
        py = (inverse - vx @ np.linalg.solve(problem.x.T @ vx, vx.T)) @ problem.y
        dense = problem.dense(phi)
        phi = dense["w"] @ (problem.basis @ py @ py) / 2
    best = problem.fit(phi)
    assert (best.shortfall, best.definite, best.boundary) == (0, True, False)
    np.testing.assert_allclose(
        best.variance.estimate[1], np.linalg.inv(dense["observed"]), rtol=1e-6
    )
    step = phi * 0.01
    loss = step @ dense["observed"] @ step / 2
    assert problem.fit(phi + step).shortfall == pytest.approx(loss, rel=0.05)


@pytest.mark.parametrize(("slope", "gain"), [(3.0, 0.0), (-3.0, 4.5)])
def test_a_variance_at_zero_falls_short_only_if_the_likelihood_rises_from_there(slope, gain):
    found = CovarianceCone([1, 1]).shortfall(
        np.array([0.0, 1.0]), np.array([slope, 0]), np.eye(2), 1e-4
    )
    assert found == pytest.approx(gain, abs=1e-12)


def test_a_design_without_full_rank_is_refused():
    problem = Problem(0)
    problem.x = np.column_stack([problem.x, 1e9 * (1 - problem.x[:, 2])])
    with pytest.raises(lsm.LsmjaxError, match="linearly dependent"):
        problem.fit()
