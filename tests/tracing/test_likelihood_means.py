"""The mean of every likelihood is that of its library's own distribution, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats as st
from numpyro.distributions import transforms as tr

import lsmjax as lsm
from lsmjax.tracing.graph import call_in_float64
from lsmjax.tracing.likelihoods.distribution import Distribution
from lsmjax.tracing.likelihoods.means import mean_of, simplified
from tests.tracing.two_groups import (
    COUNT,
    DATA,
    GROUP,
    LEVELS,
    means,
    numpyro_posterior,
    pymc_posterior,
)

SIMULATIONS = 20_000
CUTS = np.array([-0.5, 1.0])
COVARIANCE = np.array([[1.0, 0.3], [0.3, 2.0]])


def assert_simulated(found, simulated):
    """`simulated` has shape (simulations, 2, ...). Five standard errors are allowed."""
    error = simulated.std(axis=0) / np.sqrt(len(simulated))
    assert (np.abs(found - simulated.mean(axis=0)) <= 5 * error + 1e-6).all()


def pair(m, xp=jnp):
    return xp.stack([m, 2 * m + 1], axis=-1)


def shares(m, xp=jnp):
    return xp.stack([m / 2, 1 - m / 2], axis=-1)


def transformed(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


WEIGHTS = dist.Categorical(np.array([0.3, 0.7]))
NUMPYRO = {
    "AsymmetricLaplace": lambda m: dist.AsymmetricLaplace(m, 1.5, 0.6),
    "AsymmetricLaplaceQuantile": lambda m: dist.AsymmetricLaplaceQuantile(m, 1.5, 0.3),
    "Bernoulli": lambda m: dist.Bernoulli(logits=m),
    "BernoulliProbs": lambda m: dist.Bernoulli(m / 2),
    "Beta": lambda m: dist.Beta(m, 2.0),
    "BetaBinomial": lambda m: dist.BetaBinomial(m, 2.0, 9),
    "BetaNegativeBinomial": lambda m: dist.BetaNegativeBinomial(m, 6.0, 3),
    "BetaProportion": lambda m: dist.BetaProportion(m / 2, 5.0),
    "Binomial": lambda m: dist.Binomial(9, logits=m),
    "BinomialProbs": lambda m: dist.Binomial(9, m / 2),
    "CAR": lambda m: dist.CAR(pair(m), 0.5, 2.0, 1 - np.eye(2)),
    "Chi2": dist.Chi2,
    "CirculantNormal": lambda m: dist.CirculantNormal(pair(m), jnp.array([1.0, 0.3])),
    "Dagum": lambda m: dist.Dagum(2.0, 5.0, m),
    "Delta": dist.Delta,
    "Dirichlet": lambda m: dist.Dirichlet(pair(m)),
    "DirichletMultinomial": lambda m: dist.DirichletMultinomial(pair(m), 9),
    "DiscreteUniform": lambda m: dist.DiscreteUniform(0, jnp.floor(5 * m + 0.1).astype(int)),
    "Exponential": dist.Exponential,
    "Folded normal": lambda m: dist.FoldedDistribution(dist.Normal(m, 1.5)),
    "Folded t": lambda m: dist.FoldedDistribution(dist.StudentT(5, m, 1.5)),
    "Gamma": lambda m: dist.Gamma(3.0, m),
    "GammaPoisson": lambda m: dist.GammaPoisson(3.0, m),
    "GaussianCopula": lambda m: dist.GaussianCopula(dist.Normal(pair(m)), np.eye(2)),
    "Geometric": lambda m: dist.Geometric(logits=m),
    "GeometricProbs": lambda m: dist.Geometric(m / 2),
    "Gompertz": lambda m: dist.Gompertz(0.7, m),
    "Gumbel": lambda m: dist.Gumbel(m, 1.5),
    "HalfNormal": dist.HalfNormal,
    "HurdleGamma": lambda m: dist.HurdleGamma(0.3, 2.0, m),
    "HurdleLogNormal": lambda m: dist.HurdleLogNormal(0.3, m, 0.5),
    "HurdleNegativeBinomial": lambda m: dist.HurdleNegativeBinomial2(0.3, m, 2.0),
    "HurdlePoisson": lambda m: dist.HurdlePoisson(0.3, m),
    "InverseGamma": lambda m: dist.InverseGamma(5.0, m),
    "Kumaraswamy": lambda m: dist.Kumaraswamy(m, 2.0),
    "Laplace": lambda m: dist.Laplace(m, 1.5),
    "Logistic": lambda m: dist.Logistic(m, 1.5),
    "LogNormal": lambda m: dist.LogNormal(m, 0.6),
    "LogUniform": lambda m: dist.LogUniform(m, 4.0),
    "LowRankMultivariateNormal": lambda m: dist.LowRankMultivariateNormal(
        pair(m), np.ones((2, 1)), np.ones(2)
    ),
    "MixtureGeneral": lambda m: dist.Mixture(WEIGHTS, [dist.LogNormal(m, 0.5), dist.Gamma(2.0, m)]),
    "MixtureSameFamily": lambda m: dist.Mixture(WEIGHTS, dist.Normal(pair(m))),
    "Mixture of vectors": lambda m: dist.Mixture(
        WEIGHTS, dist.MultivariateNormal(pair(pair(m)), COVARIANCE)
    ),
    "Multinomial": lambda m: dist.Multinomial(9, logits=pair(m)),
    "MultinomialProbs": lambda m: dist.Multinomial(9, shares(m)),
    "MultivariateNormal": lambda m: dist.MultivariateNormal(pair(m), COVARIANCE),
    "MultivariateStudentT": lambda m: dist.MultivariateStudentT(5.0, pair(m), np.eye(2)),
    "NegativeBinomial2": lambda m: dist.NegativeBinomial2(m, 2.0),
    "NegativeBinomialLogits": lambda m: dist.NegativeBinomialLogits(3.0, m),
    "NegativeBinomialProbs": lambda m: dist.NegativeBinomialProbs(3.0, m / 2),
    "Normal": dist.Normal,
    "Pareto": lambda m: dist.Pareto(m, 5.0),
    "Poisson": dist.Poisson,
    "SoftLaplace": lambda m: dist.SoftLaplace(m, 1.5),
    "StudentT": lambda m: dist.StudentT(5, m, 1.5),
    "Shifted gamma": lambda m: transformed(dist.Gamma(2.0, m), tr.AffineTransform(1.0, -2.0)),
    "Shifted log-normal": lambda m: transformed(dist.LogNormal(m, 0.5), tr.AffineTransform(1, 2)),
    "Log-logistic": lambda m: transformed(dist.Logistic(m, 0.2), tr.ExpTransform()),
    "Log-Laplace": lambda m: transformed(dist.Laplace(m, 0.2), tr.ExpTransform()),
    "Weibull from a Gumbel": lambda m: transformed(
        dist.Gumbel(), tr.AffineTransform(m, -0.7), tr.ExpTransform()
    ),
    "Logit-normal": lambda m: transformed(dist.Normal(m, 2.0), tr.SigmoidTransform()),
    "Softplus-normal": lambda m: transformed(dist.Normal(m, 2.0), tr.SoftplusTransform()),
    "TruncatedCauchy": lambda m: dist.TruncatedCauchy(m, 1.5, low=-1.0, high=9.0),
    "TruncatedGamma": lambda m: dist.TruncatedGamma(2.0, m, low=1.0),
    "TruncatedNormal": lambda m: dist.TruncatedNormal(m, 1.5, low=0.0, high=jnp.inf),
    "TruncatedNormal above": lambda m: dist.TruncatedNormal(m, 1.5, high=0.5),
    "Truncated logistic": lambda m: dist.TruncatedDistribution(dist.Logistic(m), low=1.0),
    "Uniform": lambda m: dist.Uniform(m, 4.0),
    "Weibull": lambda m: dist.Weibull(m, 1.5),
    "ZeroInflatedPoisson": lambda m: dist.ZeroInflatedPoisson(0.3, m),
    "Zero-inflated binomial": lambda m: dist.ZeroInflatedDistribution(
        dist.Binomial(9, logits=m), gate_logits=-m
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NUMPYRO)
def test_numpyro_means(name):
    found = means(numpyro_posterior(NUMPYRO[name]))
    example = NUMPYRO[name](jnp.asarray(LEVELS))
    if example.support.is_discrete and not example.event_shape:
        # The samplers of counts take long to compile, and a sum over the counts is exact.
        def mean(levels):
            counts = jnp.arange(2000)[:, None]
            distribution = NUMPYRO[name](levels)
            probabilities = jnp.exp(distribution.log_prob(counts))
            return (counts * jnp.where(distribution.support(counts), probabilities, 0)).sum(axis=0)

        with numpyro.validation_enabled(False):
            np.testing.assert_allclose(found, call_in_float64(mean, LEVELS), 1e-5)
        return
    simulate = jax.jit(lambda key: NUMPYRO[name](jnp.asarray(LEVELS)).sample(key, (SIMULATIONS,)))
    simulated = np.asarray(simulate(jax.random.key(0)), float)
    assert_simulated(found, simulated)


def custom(function):
    return pm.CustomDist, lambda m: ((m,), {"dist": function})


def family(cls, parameters):
    return cls, lambda m: ((), parameters(m))


def truncated(base, **bounds):
    return pm.Truncated, lambda m: ((base(m),), bounds)


PYMC = {
    "AsymmetricLaplace": lambda m: {"mu": m, "b": 1.5, "kappa": 0.6},
    "Bernoulli": lambda m: {"logit_p": m},
    "Beta": lambda m: {"mu": m / 2, "nu": 5},
    "BetaBinomial": lambda m: {"alpha": m, "beta": 2, "n": 9},
    "Binomial": lambda m: {"n": 9, "logit_p": m},
    "ChiSquared": lambda m: {"nu": m},
    "DiracDelta": lambda m: {"c": m},
    "Dirichlet": lambda m: {"a": pair(m, pt)},
    "DirichletMultinomial": lambda m: {"n": 9, "a": pair(m, pt)},
    "DiscreteUniform": lambda m: {"lower": 0, "upper": 5 * m + 0.1},
    "ExGaussian": lambda m: {"mu": m, "sigma": 1.5, "nu": 2},
    "Exponential": lambda m: {"lam": m},
    "Gamma": lambda m: {"mu": m, "sigma": 0.5},
    "Geometric": lambda m: {"p": m / 2},
    "Gumbel": lambda m: {"mu": m, "beta": 1.5},
    "HalfNormal": lambda m: {"sigma": m},
    "HalfStudentT": lambda m: {"nu": 5, "sigma": m},
    "HurdleGamma": lambda m: {"psi": 0.7, "mu": m, "sigma": 0.5},
    "HurdleLogNormal": lambda m: {"psi": 0.7, "mu": m, "sigma": 0.5},
    "HurdleNegativeBinomial": lambda m: {"psi": 0.7, "mu": 3 * m, "alpha": 2},
    "HurdlePoisson": lambda m: {"psi": 0.7, "mu": 3 * m},
    "HyperGeometric": lambda m: {"N": 20, "k": pt.floor(9 * m).astype("int64"), "n": 7},
    "InverseGamma": lambda m: {"alpha": 5, "beta": m},
    "KroneckerNormal": lambda m: {"mu": pair(m, pt), "covs": [np.eye(1), COVARIANCE]},
    "Kumaraswamy": lambda m: {"a": m, "b": 2},
    "Laplace": lambda m: {"mu": m, "b": 1.5},
    "Logistic": lambda m: {"mu": m, "s": 1.5},
    "LogitNormal": lambda m: {"mu": m, "sigma": 2},
    "LogNormal": lambda m: {"mu": m, "sigma": 0.6},
    "Mixture": lambda m: {"w": [0.3, 0.7], "comp_dists": [pm.Normal.dist(m), pm.Wald.dist(m, 3)]},
    "Moyal": lambda m: {"mu": m, "sigma": 1.5},
    "Multinomial": lambda m: {"n": 9, "p": shares(m, pt)},
    "MvNormal": lambda m: {"mu": pair(m, pt), "cov": COVARIANCE},
    "MvStudentT": lambda m: {"nu": 5, "mu": pair(m, pt), "scale": COVARIANCE},
    "NegativeBinomial": lambda m: {"mu": m, "alpha": 2},
    "Normal": lambda m: {"mu": m},
    "NormalMixture": lambda m: {"w": [0.3, 0.7], "mu": pair(m, pt), "sigma": 1},
    "OrderedMultinomial": lambda m: {"eta": m, "cutpoints": CUTS, "n": 9},
    "Pareto": lambda m: {"alpha": 5, "m": m},
    "Poisson": lambda m: {"mu": m},
    "Rice": lambda m: {"nu": 3 * m, "sigma": 1.5},
    "SkewNormal": lambda m: {"mu": m, "sigma": 1.5, "alpha": 2},
    "SkewStudentT": lambda m: {"a": 5, "b": 3, "mu": m, "sigma": 2.5},
    "StickBreakingWeights": lambda m: {"alpha": m, "K": 2},
    "StudentT": lambda m: {"nu": 5, "mu": m},
    "Triangular": lambda m: {"lower": 0, "c": m, "upper": 4},
    "TruncatedNormal": lambda m: {"mu": m, "sigma": 1.5, "lower": 0},
    "Uniform": lambda m: {"lower": m, "upper": 4},
    "Wald": lambda m: {"mu": m, "lam": 3, "alpha": 2},
    "Weibull": lambda m: {"alpha": 1.5, "beta": m},
    "ZeroInflatedBinomial": lambda m: {"psi": 0.7, "n": 9, "p": m / 2},
    "ZeroInflatedNegativeBinomial": lambda m: {"psi": 0.7, "mu": m, "alpha": 2},
    "ZeroInflatedPoisson": lambda m: {"psi": 0.7, "mu": m},
}
PYMC = {name: family(getattr(pm, name), parameters) for name, parameters in PYMC.items()} | {
    "Truncated Poisson": truncated(lambda m: pm.Poisson.dist(3 * m), lower=2, upper=5),
    "Truncated Weibull": truncated(lambda m: pm.Weibull.dist(1.5, m), upper=1),
    "Custom gamma": custom(lambda m, size: pm.Gamma.dist(2, m, size=size)),
    "Custom shifted": custom(lambda m, size: 3 - pm.Exponential.dist(m, size=size) / 2),
    "Custom log-logistic": custom(lambda m, size: pt.exp(1 + 0.2 * pm.Logistic.dist(m, size=size))),
    "Custom folded": custom(lambda m, size: abs(pm.Normal.dist(m, 1.5, size=size))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PYMC)
def test_pymc_means(name):
    cls, arguments = PYMC[name]
    positional, keywords = arguments(pt.as_tensor(np.tile(LEVELS, SIMULATIONS // 4)))
    simulated = pm.draw(cls.dist(*positional, **keywords), random_seed=0)

    def observe(m):
        positional, keywords = arguments(m)
        cls("y", *positional, **keywords, observed=simulated[np.arange(COUNT) // 3])

    assert_simulated(means(pymc_posterior(observe)), simulated.reshape(-1, 2, *simulated.shape[1:]))


TAILS = {
    "normal": ((1.0, 2.0), st.norm(1, 2)),
    "Laplace": ((1.0, 2.0), st.laplace(1, 2)),
    "logistic": ((1.0, 2.0), st.logistic(1, 2)),
    "Student t": ((1.0, 2.0, 4.0), st.t(4, 1, 2)),
    "log-normal": ((0.5, 0.7), st.lognorm(0.7, scale=np.exp(0.5))),
    "gamma": ((0.8, 2.0), st.gamma(0.8, scale=2)),
    "exponential": ((2.0,), st.expon(scale=2)),
    "Weibull": ((1.5, 2.0), st.weibull_min(1.5, scale=2)),
    "half-normal": ((2.0,), st.halfnorm(scale=2)),
    "inverse gamma": ((4.0, 6.0), st.invgamma(4, scale=6)),
    "beta": ((2.0, 3.0), st.beta(2, 3)),
    "Poisson": ((2.5,), st.poisson(2.5)),
    "negative binomial": ((3.0, 2.0), st.nbinom(2, 2 / 5)),
    "binomial": ((6.0, 0.4), st.binom(6, 0.4)),
    "geometric": ((0.3,), st.geom(0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", TAILS)
def test_truncated_and_censored_means_are_scipys_integrals(kind):
    parameters, reference = TAILS[kind]
    is_discrete = hasattr(reference, "pmf")
    low, high, far = reference.ppf([0.2, 0.8, 0.999])
    lower = np.array([low, -np.inf, low, far, -np.inf, 0, 1 if is_discrete else low])
    upper = np.array([high, high, np.inf, np.inf, np.inf, high, np.inf])

    def mean(wrapper, parameters):
        part = Distribution(kind, parameters, is_discrete=is_discrete)
        return mean_of(simplified(Distribution(wrapper, (lower, upper), (part,))))

    def compute(last):
        def of_last(wrapper, last):
            return mean(wrapper, (*parameters[:-1], last))

        slope = jax.grad(lambda last: of_last("truncated", last).sum())(last)
        return of_last("truncated", last), of_last("censored", last), slope

    truncated_means, censored_means, slope = call_in_float64(compute, parameters[-1])
    moved, *_ = call_in_float64(compute, parameters[-1] + 1e-6)
    np.testing.assert_allclose(slope, (moved - truncated_means).sum() / 1e-6, 1e-3)

    first, last = reference.support()
    for a, b, found, clipped in zip(lower, upper, truncated_means, censored_means, strict=True):
        if is_discrete:
            k = np.arange(400)
            inside = reference.pmf(k) * ((k >= a) & (k <= b))
            wanted = np.average(k, weights=inside), np.clip(k, a, b) @ reference.pmf(k)
        else:
            part = reference.expect(lb=max(a, first), ub=min(b, last))
            ends = np.nan_to_num([a, b], posinf=0, neginf=0) @ [reference.cdf(a), reference.sf(b)]
            wanted = part / (reference.sf(a) - reference.sf(b)), part + ends
        np.testing.assert_allclose([found, clipped], wanted, 1e-6)


def test_a_normal_is_truncated_far_out_in_its_tail():
    posterior = numpyro_posterior(lambda m: dist.TruncatedNormal(m, 0.1, low=3.0))
    wanted = st.truncnorm((3 - LEVELS) / 0.1, np.inf, LEVELS, 0.1).mean()
    np.testing.assert_allclose(means(posterior), wanted, 1e-8)
    assert "truncated distribution" in str(lsm.lsmeans(posterior, "group"))
    np.testing.assert_allclose(means(posterior, mode="latent"), LEVELS, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(2.0, 3.0), (2.0, np.inf)])
def test_truncation_that_differs_by_group(limits):
    upper = np.array(limits)[GROUP]
    wanted = st.truncnorm(-LEVELS, limits - LEVELS, LEVELS).mean()
    of_numpyro = numpyro_posterior(lambda m: dist.TruncatedNormal(m, low=0.0, high=upper))
    of_pymc = pymc_posterior(
        lambda m: pm.TruncatedNormal("y", m, 1, lower=0, upper=upper, observed=np.ones(COUNT))
    )
    np.testing.assert_allclose([means(of_numpyro), means(of_pymc)], [wanted, wanted], 1e-6)


TIMES = np.linspace(0.5, 3, COUNT)
IS_CENSORED = np.arange(COUNT) % 5 == 0
SURVIVAL = DATA.assign(time=TIMES, censored=IS_CENSORED)


@pytest.mark.parametrize(
    ("censor", "observed"),
    [
        (lambda base: dist.LeftCensoredDistribution(base, IS_CENSORED), TIMES),
        (lambda base: dist.RightCensoredDistribution(base, IS_CENSORED), TIMES),
        (
            lambda base: dist.IntervalCensoredDistribution(base, IS_CENSORED, 0 * IS_CENSORED),
            np.c_[np.where(IS_CENSORED, -np.inf, TIMES), TIMES + 1],
        ),
    ],
    ids=["left", "right", "interval"],
)
def test_numpyro_censored_means_are_those_before_censoring(censor, observed):
    posterior = numpyro_posterior(lambda m: censor(dist.LogNormal(m, 0.5)), observed, SURVIVAL)
    assert list(lsm.ref_grid(posterior).grid) == ["group", "weight"]
    np.testing.assert_allclose(means(posterior), np.exp(LEVELS + 0.125), 1e-7)
    assert "before censoring" in str(lsm.lsmeans(posterior, "group"))


def test_pymc_censoring_limits_are_no_predictors():
    upper = np.where(IS_CENSORED, np.log(TIMES), np.inf)

    def observe(m):
        pm.Censored("y", pm.Normal.dist(m, 0.5), lower=None, upper=upper, observed=np.log(TIMES))

    posterior = pymc_posterior(observe, SURVIVAL)
    result = lsm.lsmeans(posterior, "group")
    assert list(lsm.ref_grid(posterior).grid) == ["group", "weight"]
    np.testing.assert_allclose(result.predict(type="response"), np.exp(LEVELS), 1e-7)
    np.testing.assert_allclose(result.effect_size().predict(), np.diff(LEVELS) / -0.5, 1e-7)


def test_a_tobit_has_the_mean_of_what_is_recorded_as_a_mode():
    posterior = pymc_posterior(
        lambda m: pm.Censored("y", pm.Normal.dist(m, 2), lower=0, upper=None, observed=TIMES)
    )
    np.testing.assert_allclose(means(posterior), LEVELS, 1e-7)
    recorded = LEVELS * st.norm.cdf(LEVELS / 2) + 2 * st.norm.pdf(LEVELS / 2)
    np.testing.assert_allclose(means(posterior, mode="censored"), recorded, 1e-7)


class GammaByMean(dist.Gamma):
    def __init__(self, mean):
        super().__init__(2.0, 2.0 / mean)


class Shifted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 3)


class ShiftedWithMean(Shifted):
    @property
    def mean(self):
        return self.loc + 3


class BrokenMean(Shifted):
    @property
    def mean(self):
        raise ValueError("no closed form")


class OwnWithMean(dist.Distribution):
    support = dist.constraints.real
    pytree_data_fields = ("centre",)

    def __init__(self, centre):
        self.centre = centre
        super().__init__(jnp.shape(centre))

    def log_prob(self, value):
        return -((value - self.centre - 3) ** 2)

    @property
    def mean(self):
        return self.centre + 3


@pytest.mark.parametrize(
    ("make", "shift"),
    [
        (GammaByMean, 0),
        (ShiftedWithMean, 3),
        (OwnWithMean, 3),
        (lambda m: dist.Mixture(WEIGHTS, [OwnWithMean(m), dist.Normal(m)]), 0.9),
    ],
)
def test_a_users_distribution_is_taken_if_its_mean_is_its_own(make, shift):
    np.testing.assert_allclose(means(numpyro_posterior(make)), LEVELS + shift, 1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (Shifted, "Shifted has its own log_prob, but no `mean`"),
        (lambda m: dist.Mixture(WEIGHTS, [Shifted(m), dist.Normal(m)]), "Shifted has its own"),
        (BrokenMean, "mean raises ValueError"),
        (dist.Cauchy, "mean of the Cauchy does not exist"),
        (lambda m: dist.TruncatedCauchy(m, low=0.0), "does not exist at 4 of the 4 draws"),
        (lambda m: transformed(dist.StudentT(4, m), tr.ExpTransform()), "StudentT is infinite"),
        (lambda m: transformed(dist.Gamma(m), tr.PowerTransform(2.0)), "PowerTransform of a Gamma"),
        (lambda m: dist.RelaxedBernoulli(1.0, logits=m), "sigmoid of a normal variate, but not"),
        (lambda m: dist.TruncatedDistribution(dist.SoftLaplace(m, 1.0), 0.0), "the SoftLaplace"),
        (
            lambda m: dist.SineSkewed(dist.VonMises(m[:, None], 2.0).to_event(1), jnp.array([0.5])),
            "SineSkewed",
        ),
    ],
)
def test_numpyro_refusals_name_the_cause_and_a_deterministic_serves(make, cause):
    with pytest.raises(lsm.LsmjaxError, match=cause):
        numpyro_posterior(make)
    np.testing.assert_allclose(means(numpyro_posterior(make, site="eta")), LEVELS, 1e-7)


class ShiftedRV(type(pm.Normal.rv_op)):
    """It inherits the name "normal" and PyMC's mean, but may have any density."""


class ShiftedNormal(pm.Normal):
    rv_op = ShiftedRV()


@pytest.mark.parametrize(
    ("observe", "cause"),
    [
        (lambda m: pm.Cauchy("y", m, 1, observed=TIMES), "mean of the Cauchy does not exist"),
        (lambda m: pm.StudentT("y", nu=1, mu=m, observed=TIMES), "does not exist"),
        (
            lambda m: pm.DiscreteWeibull("y", m / 2, 2, observed=np.arange(COUNT) // 3),
            "DiscreteWeibull",
        ),
        (lambda m: ShiftedNormal("y", m, observed=TIMES), "knows none for the Shifted"),
        (
            lambda m: pm.DensityDist("y", m, logp=lambda y, m: -((y - m) ** 2), observed=TIMES),
            "given no dist=",
        ),
        (
            lambda m: pm.CustomDist(
                "y", m, dist=lambda m, size: pm.Normal.dist(m, size=size) ** 3, observed=TIMES
            ),
            "it applies Pow",
        ),
    ],
)
def test_pymc_refusals_name_the_cause_and_a_deterministic_serves(observe, cause):
    with pytest.raises(lsm.LsmjaxError, match=cause):
        pymc_posterior(observe)
    np.testing.assert_allclose(means(pymc_posterior(observe, var="eta")), LEVELS, 1e-7)


def test_the_shape_of_a_gamma_is_no_part_of_its_mean():
    def observe(m):
        shape = pm.HalfNormal("without draws")
        pm.Gamma("y", shape, shape / m, observed=TIMES)

    np.testing.assert_allclose(means(pymc_posterior(observe)), LEVELS, 1e-7)


def test_a_t_with_estimated_df_gives_its_centre_in_pymc():
    posterior = pymc_posterior(lambda m: pm.StudentT("y", nu=m, mu=m, observed=TIMES))
    np.testing.assert_allclose(means(posterior), LEVELS, 1e-7)


def test_a_deterministic_needs_nothing_of_a_black_box_likelihood():
    from pytensor.graph import Apply, Op

    class BlackBox(Op):
        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.exp(inputs[0])

    posterior = pymc_posterior(
        lambda m: pm.Poisson("y", BlackBox()(m), observed=np.arange(COUNT) // 3), var="eta"
    )
    np.testing.assert_allclose(means(posterior), LEVELS, 1e-7)


def test_angles_give_their_mean_direction_with_a_note():
    of_numpyro = numpyro_posterior(lambda m: dist.VonMises(m, 2.0))
    of_pymc = pymc_posterior(lambda m: pm.VonMises("y", m, 2, observed=TIMES))
    for posterior in (of_numpyro, of_pymc):
        np.testing.assert_allclose(means(posterior), LEVELS, 1e-7)
        assert "mean directions" in str(lsm.lsmeans(posterior, "group"))
