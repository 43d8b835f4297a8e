"""Whatever is made from a Cox model's means is free of the baseline, or is refused."""

import functools

import jax.numpy as jnp
import lifelines
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lsmjax as lsm
from tests.report.tables import spans


def trial(origin=0):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"arm": np.tile(["a", "b", "c"], 60), "age": rng.normal(65, 8, 180)})
    rows["sex"] = rng.choice(["f", "m"], 180)
    rate = np.exp(0.05 * (rows.age - 65) * (1 + (rows.arm == "c")) - 0.6 * (rows.arm == "b"))
    return rows.assign(
        time=rng.exponential(1 / rate),
        event=1,
        age=rows.age - origin,
        sex=pd.Categorical(rows.sex, ["m", "f"] if origin else ["f", "m"]),
    )


@functools.cache
def cox(origin, route="phreg", terms="arm * age + sex"):
    """Return a fit and its keywords. Another origin comes with another reference level of sex."""
    rows = trial(origin)
    if route == "lifelines":
        fitter = lifelines.CoxPHFitter()
        options = {"precision": 1e-13, "r_precision": 1e-15}
        return fitter.fit(rows, "time", "event", formula=terms, fit_options=options), {"data": rows}
    fit = smf.phreg(f"time ~ {terms}", rows).fit()
    if route == "bootstrap":
        return lsm.bootstrap(fit, 10), {}
    return fit, {}


HAZARDS = {
    "counterfactual": lambda fit, **kw: lsm.lsmeans(fit, "arm", weights="counterfactual", **kw),
    "keyword": lambda fit, **kw: lsm.lsmeans(fit, "arm", regrid="response", **kw),
    "verb": lambda fit, **kw: lsm.lsmeans(fit, "arm", **kw).regrid(),
    "averaged": lambda fit, **kw: lsm.lsmeans(lsm.lsmeans(fit, "arm * sex", **kw).regrid(), "arm"),
}
COMPARISONS = [
    lambda means: means.pairs().summary(infer=True),
    lambda means: means.contrast("eff").summary(),
    lambda means: means.pairs().joint_test(),
    lambda means: means.apply(lambda m: {"reduction": 1 - m[1] / m[0]}).summary(),
    lsm.joint_tests,
]


def numbers(table):
    return table.select_dtypes("number").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    "route", ["phreg", "lifelines", pytest.param("bootstrap", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("hazards", HAZARDS)
def test_comparisons_of_hazards_ignore_origins_and_reference_levels(route, hazards):
    raw, centred = (HAZARDS[hazards](fit, **kw) for fit, kw in (cox(0, route), cox(65, route)))
    for compare in COMPARISONS:
        assert_allclose(numbers(compare(raw)), numbers(compare(centred)), rtol=1e-4, atol=1e-9)


def test_counterfactual_pairs_are_ratios_of_mean_hazards():
    fit, _ = cox(0)
    means = HAZARDS["counterfactual"](fit)
    a, b, c = means.predict()
    table = means.pairs().summary()
    assert table.contrast.tolist() == ["a / b", "a / c", "b / c"]
    assert_allclose(table.estimate, [a / b, a / c, b / c])
    assert "change with a covariate's origin" in str(means.summary())
    assert "change with a covariate's origin" in str(lsm.lsmeans(fit, "arm").summary())
    assert "change with a covariate's origin" not in str(table)


def test_without_interactions_they_are_the_fits_own_hazard_ratios():
    fit, _ = cox(0, terms="arm + age")
    table = HAZARDS["counterfactual"](fit).contrast("trt.vs.ctrl", adjust="none").summary()
    assert_allclose(table.estimate, np.exp(fit.params[:2]))
    assert_allclose(table.p_value, fit.pvalues[:2])


@pytest.mark.parametrize("options", [{"weights": "counterfactual"}, {"regrid": "response"}])
def test_joint_tests_and_letters_ignore_the_origin(options):
    raw, centred = cox(0)[0], cox(65)[0]
    tests = [numbers(lsm.joint_tests(fit, **options)) for fit in (raw, centred)]
    assert_allclose(*tests, rtol=1e-5)
    letters = [lsm.lsmeans(fit, "arm", **options).cld().iloc[:, -1] for fit in (raw, centred)]
    assert letters[0].tolist() == letters[1].tolist()


def test_what_keeps_the_baseline_is_refused_and_the_advice_works():
    fit, _ = cox(0)
    means = lsm.lsmeans(fit, "arm")
    for options in ({"weights": "counterfactual"}, {"regrid": "response"}):
        with pytest.raises(lsm.LsmjaxError, match="weights='cells'"):
            lsm.lstrends(fit, "arm", var="age", **options)
    assert lsm.lstrends(fit, "arm", var="age", weights="cells").estimable().all()
    for call in (lambda: means.regrid("sqrt"), lambda: lsm.lsmeans(fit, "arm", regrid="logit")):
        with pytest.raises(lsm.LsmjaxError, match="unspecified baseline"):
            call()
    with pytest.raises(lsm.LsmjaxError, match=r"regrid\('log'\)"):
        means.regrid().effect_size(sigma=1)
    sizes = means.regrid().regrid("log").effect_size(sigma=1)
    assert_allclose(sizes.predict(), means.pairs().predict())

    with pytest.raises(lsm.LsmjaxError, match="'ratio' depends"):
        means.apply(lambda m: {"difference": m[1] - m[0], "ratio": m[1] / m[0]})
    for origin in (0, 1000):
        with pytest.raises(lsm.LsmjaxError, match="'difference' depends"):
            hazards = lsm.lsmeans(cox(origin)[0], "arm", type="response")
            hazards.apply(lambda m: {"difference": m[1] - m[0]})
    ratio = means.apply(lambda m: {"ratio": jnp.exp(m[0] - m[1])})
    assert_allclose(ratio.predict(), np.exp(means.pairs().predict()[0]))


def test_hazards_cannot_be_averaged_over_strata_after_regrid():
    fit = smf.phreg("time ~ arm + age:sex", trial(), strata="sex").fit()
    cells = lsm.lsmeans(fit, "arm | sex")
    assert lsm.lsmeans(cells, "arm").pairs().estimable().all()
    assert cells.regrid().pairs().estimable().all()
    assert not lsm.lsmeans(cells.regrid(), "arm").pairs().estimable().any()


def test_a_matrix_and_arrows_compare_hazards_by_their_ratios():
    means = HAZARDS["counterfactual"](cox(0)[0])
    assert f"{means.pairs().predict()[0]:.2f}"[:3] in str(means.pwpm())
    as_logs = means.regrid("log").update(type="response")
    arrows = [spans(result.plot(comparisons=True), "comparisons") for result in (means, as_logs)]
    plt.close("all")
    assert_allclose(*arrows)
