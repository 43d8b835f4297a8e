import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit  # noqa: F401 - logit is named in a formula

import lsmjax as lsm
from lsmjax.transforms.logistic import logistic
from lsmjax.transforms.named import STEPS_BY_NAME
from tests.fits import notes, ols, quietly, random_frame

# The response is constant in a group, so its back-transformed mean is known.
VALUES = [0.2, 0.45, 0.7]
DATA = random_frame(0, 12, g=3).assign(
    y=lambda d: d.g.map({f"g{i}": v for i, v in enumerate(VALUES)})
)
boxcox = lsm.make_tran("boxcox", -0.5, origin=-1)
SHIFT = 3


@pytest.mark.parametrize(
    "response",
    [
        "np.log10(y)",
        "np.log2(y + SHIFT)",
        "np.log1p(y)",
        "I(2 * np.sqrt(y + 0.375))",
        "I(np.sqrt(y) + np.sqrt(y + 1))",
        "np.arcsin(np.sqrt(y / 100))",
        "I(-1 / y)",
        "I((y ** 0.3 - 1) / 0.3)",
        "np.log(y / (1 - y))",
        "logit(y)",
        "np.log(-np.log(1 - y))",
        "boxcox(y)",
    ],
)
def test_a_response_in_the_formula_is_undone(response):
    fit = smf.ols(f"{response} ~ g", DATA).fit()
    np.testing.assert_allclose(lsm.lsmeans(fit, "g").predict("response"), VALUES)


@pytest.mark.parametrize(
    "arguments",
    [
        *((name,) for name in STEPS_BY_NAME),
        ("genlog", 2),
        ("power", -2),
        ("sympower", 0.5),
        ("asin.sqrt",),
    ],
)
def test_each_named_inverse_undoes_its_forward(arguments):
    tran = lsm.make_tran(*arguments)
    np.testing.assert_allclose(tran.inverse(tran(VALUES)), VALUES)


def test_a_users_pair_gets_its_delta_method_from_autodiff():
    fit = ols("y ~ g", random_frame(1, g=3))
    linear = lsm.lsmeans(fit, "g").summary()
    back = lsm.lsmeans(fit, "g", tran=(jnp.cbrt, lambda x: x**3)).summary(type="response")
    np.testing.assert_allclose(back.se, 3 * linear.estimate**2 * linear.se)


def test_an_unknown_response_is_refused_only_when_undone():
    means = lsm.lsmeans(ols("np.tanh(y / 9) ~ g", random_frame(1, g=3)), "g")
    assert np.isfinite(means.summary().se).all()
    with pytest.raises(lsm.LsmjaxError, match="tran="):
        means.summary(type="response")


def test_only_differences_of_logs_become_ratios():
    data = random_frame(1, g=2)
    ratio = np.exp(-np.log(data.y).groupby(data.g).mean().diff().iloc[1])
    for response in ("np.log(y)", "np.log10(y)", "I(3 * np.log2(y / 7))"):
        pairs = lsm.lsmeans(ols(f"{response} ~ g", data), "g").pairs()
        assert pairs.predict("response") == pytest.approx(ratio)
    roots = lsm.lsmeans(ols("np.sqrt(y) ~ g", data), "g").pairs().summary(type="response")
    assert list(roots.contrast) == ["g0 - g1"]
    assert "regrid()" in notes(roots)


def test_ratios_of_a_shifted_log_say_what_they_are_of():
    means = lsm.lsmeans(ols("np.log(y + 1) ~ g", random_frame(1, g=2)), "g")
    first, second = means.predict("response") + 1
    ratios = means.pairs().summary(type="response")
    assert ratios.estimate[0] == pytest.approx(first / second)
    assert "Ratios are of the shifted response" in notes(ratios)


def test_limits_stay_in_range_and_in_order():
    root = lsm.from_estimates([1.0], [[4.0]], tran="sqrt").summary(type="response")
    assert (root.lower[0], root.upper[0]) == pytest.approx((0, (1 + 2 * 1.959964) ** 2))
    pole = lsm.from_estimates([1.0], [[4.0]], tran="inverse").summary(type="response")
    assert (pole.lower[0], pole.upper[0]) == pytest.approx((1 / (1 + 2 * 1.959964), np.inf))
    side = lsm.from_estimates([0.0], [[1.0]], tran="logit").confint(type="response", side=">")
    assert side.upper[0] == 1


def test_regrid_to_log_of_a_log_link_changes_nothing():
    family = sm.families.Gamma(sm.families.links.Log())
    fit = quietly(smf.glm("y ~ g + x", random_frame(1, g=3), family=family))
    assert lsm.lsmeans(fit, "g", regrid="log").linfct.equals(lsm.lsmeans(fit, "g").linfct)


def test_the_logistic_is_accurate_in_both_tails():
    x = np.concatenate(
        [np.linspace(-700, 700, 4001), np.linspace(-9, 9, 4001), [np.inf, -np.inf, np.nan]]
    )
    with jax.enable_x64(True):
        for inverse in (logistic, jax.jit(logistic)):
            np.testing.assert_allclose(inverse(jnp.asarray(x)), expit(x), rtol=3e-15)
