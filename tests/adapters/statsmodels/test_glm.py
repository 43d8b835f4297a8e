import contextlib

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.genmod.families import links

from lsmjax.engine.errors import LsmjaxWarning
from lsmjax.extend import LsmjaxError, float64
from lsmjax_adapters.statsmodels.glm import adapt_glm
from lsmjax_adapters.statsmodels.links import read_link
from tests.formulas.samples import ENGINES, adapt, matrix_of, sample, using

DATA = sample()
families = sm.families
pytestmark = pytest.mark.filterwarnings(
    "ignore:The design matrix is rank-deficient", "ignore:The .* link function does not respect"
)


@pytest.fixture(params=ENGINES)
def engine(request):
    with using(request.param):
        yield request.param


def means(model):
    offset = 0 if model.rows.offset is None else model.rows.offset
    linear = matrix_of(model) @ model.uncertainty.coef + offset
    with float64():
        return linear if model.link is None else np.asarray(model.link.inverse(linear))


def assert_same(model, other):
    np.testing.assert_allclose(model.uncertainty.coef, other.uncertainty.coef, rtol=1e-6)
    np.testing.assert_allclose(
        model.uncertainty.vcov, other.uncertainty.vcov, rtol=1e-5, atol=1e-12
    )
    assert model.uncertainty.rule.value == other.uncertainty.rule.value


class StillLogit(links.Logit):
    pass


class Doubled(links.Logit):
    def __call__(self, p):
        return 2 * super().__call__(p)


@pytest.mark.parametrize(
    "link",
    [
        *(
            getattr(links, name)()
            for name in ("Logit", "Probit", "Cauchy", "CLogLog", "LogLog", "Log", "LogC", "Sqrt")
        ),
        links.InversePower(),
        links.InverseSquared(),
        links.Power(0.3),
        links.CDFLink(scipy.stats.logistic),
        links.NegativeBinomial(0.7),
        StillLogit(),
    ],
    ids=lambda link: type(link).__name__,
)
def test_links(link):
    mean, found = np.array([0.03, 0.4, 0.95]), read_link(link)
    np.testing.assert_allclose(found(mean), link(mean))
    with float64():
        np.testing.assert_allclose(found.inverse(link(mean)), mean)


@pytest.mark.parametrize(
    "link", [Doubled(), links.CDFLink(scipy.stats.t(3)), links.CDFLink(scipy.stats.norm(0, 2))]
)
def test_an_unknown_link_is_not_taken_for_its_parent(link):
    with pytest.raises(LsmjaxError, match="from_coefs"):
        read_link(link)


@pytest.mark.parametrize(
    ("left", "family", "df"),
    [
        ("y", families.Gaussian(), 56),
        ("y", families.Gaussian(links.Log()), 56),
        ("y", families.Gamma(), 56),
        ("y", families.InverseGaussian(), np.inf),
        ("y", families.Tweedie(var_power=1.5), np.inf),
        ("s", families.Poisson(), np.inf),
        ("s", families.NegativeBinomial(alpha=0.5), np.inf),
        ("s + f", families.Binomial(links.CLogLog()), np.inf),
    ],
)
def test_families(engine, left, family, df):
    fit = smf.glm(f"{left} ~ a + x", DATA, family=family).fit()
    model = adapt(fit)
    np.testing.assert_allclose(means(model), fit.fittedvalues)
    np.testing.assert_allclose(model.uncertainty.vcov, fit.cov_params())
    assert (model.uncertainty.rule.value, model.tran, model.notes) == (df, None, ())
    assert (model.sigma is None) == (model.link is not None)


def test_a_gaussian_glm_is_weighted_least_squares():
    model = adapt(smf.glm("y ~ a + x", DATA, var_weights=DATA.w).fit())
    other = adapt(smf.wls("y ~ a + x", DATA, weights=DATA.w).fit())
    assert_same(model, other)
    assert (model.sigma.value, model.sigma.df) == pytest.approx((other.sigma.value, 56))


def test_a_known_scale_is_asymptotic_even_after_a_refit():
    glm = smf.glm("y ~ a", DATA)
    known, estimated = glm.fit(scale=4.0), glm.fit()
    assert (adapt(known).uncertainty.rule.value, adapt(known).sigma.value) == (np.inf, 2)
    assert adapt(estimated).uncertainty.rule.value == 57


def test_offset_and_exposure_follow_the_rows_used(engine):
    data = DATA.assign(x=DATA.x.mask(DATA.index == 3))
    fit = smf.glm(
        "s ~ a + x", data, family=families.Poisson(), offset=data.z, exposure=data.w
    ).fit()
    model = adapt(fit)
    np.testing.assert_allclose(model.rows.offset, (data.z + np.log(data.w)).drop(3))
    np.testing.assert_allclose(means(model), fit.fittedvalues)


def test_frequency_weights_are_repeated_rows():
    model = adapt(smf.glm("y ~ a + x", DATA, freq_weights=DATA.s - 1).fit())
    other = adapt(smf.glm("y ~ a + x", DATA.loc[DATA.index.repeat(DATA.s - 1)]).fit())
    assert_same(model, other)
    means_of_x = [m.rows.mean(m.rows.columns["x"]) for m in (model, other)]
    assert means_of_x[0] == pytest.approx(means_of_x[1])


@pytest.mark.parametrize("scale", [None, "X2", "dev"])
def test_two_columns_are_a_proportion_weighted_by_trials(engine, scale):
    model = adapt(smf.glm("s + f ~ a + x", DATA, family=families.Binomial()).fit(scale=scale))
    weighted = smf.glm(
        "I(s / (s + f)) ~ a + x", DATA, var_weights=DATA.s + DATA.f, family=families.Binomial()
    )
    fit = weighted.fit(scale=scale)
    np.testing.assert_allclose(model.uncertainty.vcov, fit.cov_params(), rtol=1e-5)
    assert_same(model, adapt(fit))
    np.testing.assert_array_equal(model.rows.weights, DATA.s + DATA.f)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_a_robust_covariance_of_two_columns(cov_type):
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": np.arange(60) % 8} if cov_type == "cluster" else None,
    }
    binomial = families.Binomial()
    two = smf.glm("s + f ~ a + x", DATA, family=binomial).fit(**options)
    one = smf.glm(
        "I(s / (s + f)) ~ a + x", DATA, family=families.Binomial(), var_weights=DATA.s + DATA.f
    )
    np.testing.assert_allclose(
        adapt(two).uncertainty.vcov, one.fit(**options).cov_params(), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("family", "scale"),
    [
        (families.Gamma(), None),
        (families.Poisson(), "X2"),
        (families.Poisson(), "dev"),
        (families.Poisson(), None),
    ],
)
@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")
def test_rows_of_zero_weight_are_not_observations(family, scale):
    weights = DATA.w.mask(DATA.index < 7, 0)
    model = adapt(smf.glm("s ~ a + x", DATA, family=family, var_weights=weights).fit(scale=scale))
    without = smf.glm("s ~ a + x", DATA[7:], family=family, var_weights=weights[7:])
    assert_same(model, adapt(without.fit(scale=scale)))
    assert model.rows.count == 53


def test_zero_weights_can_empty_a_cell():
    kept = (DATA.a != "lo") | (DATA.b != "v")
    model = adapt(smf.glm("y ~ a * b", DATA, var_weights=kept * 1.0).fit())
    without = smf.ols("y ~ a * b", DATA[kept]).fit()
    assert (model.null_space.nullity, model.sigma.df) == (1, without.df_resid)
    assert model.sigma.value**2 == pytest.approx(without.scale)


@pytest.mark.parametrize("left", ["b", "t"])
def test_a_note_names_the_success(engine, left):
    model = adapt(smf.glm(f"{left} ~ 1", DATA, family=families.Binomial()).fit())
    (note,) = model.notes
    level = note.removeprefix(f"The model is for the probability that {left} is ")[:-1]
    assert means(model)[0] == pytest.approx((DATA[left].astype(str) == level).mean())


def test_clusters_set_the_df_of_a_gaussian_glm():
    fit = smf.glm("y ~ a", DATA).fit(cov_type="cluster", cov_kwds={"groups": np.arange(60) % 8})
    model = adapt(fit)
    np.testing.assert_allclose(model.uncertainty.vcov, fit.cov_params())
    assert model.uncertainty.rule.value == 7


def test_a_constrained_fit():
    model = adapt(smf.glm("y ~ a + x", DATA).fit_constrained("x = 0"))
    without = smf.ols("y ~ a", DATA).fit()
    np.testing.assert_allclose(model.uncertainty.vcov[:3, :3], without.cov_params())
    assert (model.uncertainty.rule.value, model.sigma.df) == (57, 57)


def test_an_unconverged_fit_warns():
    fit = smf.glm("s ~ a + x", DATA, family=families.Poisson()).fit(maxiter=1)
    with pytest.warns(LsmjaxWarning, match="did not converge"):
        adapt(fit)


def sandwich_of_a_singular_design():
    """Whether statsmodels inverts a singular Hessian without complaint is a matter of rounding."""
    for divisor in range(3, 30):
        with contextlib.suppress(np.linalg.LinAlgError):
            return smf.glm(f"y ~ x + z + I(x / {divisor} + z / 7)", DATA).fit(cov_type="HC0")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smf.gee("y ~ a", "k", DATA).fit(), "no adapter"),
        (lambda: smf.glm("y ~ a", DATA).fit_regularized(alpha=0.1), "fit_regularized"),
        (lambda: smf.glm("y ~ a + I(x * 1e14)", DATA).fit(), "rank to be"),
        (sandwich_of_a_singular_design, "unusable"),
        (
            lambda: smf.glm("s ~ a + C(a)", DATA, family=families.Poisson()).fit(maxiter=1),
            "wls_method",
        ),
        (lambda: smf.glm("y ~ a", DATA[:3]).fit(), "no residual degrees"),
    ],
)
def test_a_fit_without_a_right_answer_is_refused(make, message):
    fit = make()
    with pytest.raises(LsmjaxError, match=message):
        adapt_glm(fit)
