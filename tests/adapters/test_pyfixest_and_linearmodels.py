"""pyfixest and linearmodels, against their own tests and fits with a dummy for each level."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS, PooledOLS, RandomEffects

import lsmjax as lsm
from tests.fits import notes, ols, random_frame, same_numbers

pytestmark = pytest.mark.filterwarnings(
    "ignore", "error::lsmjax.LsmjaxWarning"
)  # The libraries warn of the columns and rows that they drop.


def _panel():
    rng = np.random.default_rng(2)
    data = random_frame(4, 120, g=3)
    data["firm"], data["year"] = np.divmod(np.arange(120), 6)
    data["treated"], data["post"] = (data.firm % 3 == 0) * 1, (data.year > 2) * 1
    data["y"] += rng.normal(size=20)[data.firm] + data.treated * data.post + 3
    data["n"], data["w"] = rng.poisson(data.y / 2), rng.uniform(1, 3, 120)
    data["q"] = data.x + rng.normal(size=120)
    data.loc[[5, 17, 40], "x"] = np.nan
    return data


DATA = _panel()
ROWS, PANEL = DATA.dropna(), DATA.set_index(["firm", "year"])


def assert_reports(table, estimate, se, p_value):
    found = table[["estimate", "se", "p_value"]].to_numpy().ravel()
    np.testing.assert_allclose(found, [estimate, se, p_value], rtol=1e-7, atol=1e-14)


def against_first(fit, **options):
    return lsm.lsmeans(fit, "g", **options).contrast("trt.vs.ctrl").summary(adjust="none")[:1]


@pytest.mark.slow
@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "firm"}, {"CRV1": "firm + year"}])
@pytest.mark.parametrize(
    ("method", "formula"),
    [
        (pf.feols, "y ~ g + x | firm + year"),
        (pf.feols, "y ~ g + x"),
        (pf.feols, "y ~ g | firm | x ~ q"),
        (pf.fepois, "n ~ g + x | firm"),
    ],
)
def test_pyfixest_contrasts_and_trends_are_its_own(method, formula, vcov):
    fit = method(formula, DATA, vcov=vcov, weights="w")
    tidy = fit.tidy().iloc[:, [0, 1, 3]]
    assert_reports(against_first(fit), *tidy.loc["g[T.g1]"])
    assert_reports(lsm.lstrends(fit, var="x").test(), *tidy.loc["x"])


@pytest.mark.parametrize("weights", [None, "w"])
def test_classical_means_are_those_of_the_fit_with_dummies(weights):
    formula, w = "np.log(y) ~ g * x", ROWS.w if weights else 1.0
    dummies = smf.wls(f"{formula} + C(firm) + C(year)", ROWS, weights=w).fit()
    wanted = lsm.lsmeans(dummies, "g", weights="proportional").summary(type="response")
    fixest = pf.feols(f"{formula} | firm + year", DATA, vcov="iid", weights=weights)
    effects = f"{formula.replace('~', '~ 1 +')} + EntityEffects + TimeEffects"
    panel = PanelOLS.from_formula(effects, PANEL, weights=weights and PANEL.w).fit()
    for means in (lsm.lsmeans(fixest, "g"), lsm.lsmeans(panel, "g", data=DATA)):
        same_numbers(means.summary(type="response"), wanted, rtol=1e-5)
        assert "(firm, year) are held at their average" in notes(means.summary())
    own = lsm.lsmeans(fixest, "g", weights="counterfactual", tran="identity").predict()
    predicted = [fixest.predict(ROWS.assign(g=level)) for level in ("g0", "g1", "g2")]
    np.testing.assert_allclose(own, np.average(predicted, 1, ROWS.w if weights else None), 1e-5)


def test_without_effects_means_are_the_librarys_predictions():
    new = pd.DataFrame({"g": ["g0", "g1", "g2"], "x": 2.0})
    for fit in (pf.feols("y ~ g * x", DATA), pf.fepois("n ~ g * x", DATA)):
        found = lsm.lsmeans(fit, "g", at={"x": 2}).predict()
        np.testing.assert_allclose(found, fit.predict(new, type="link"))
    fit = IV2SLS.from_formula("y ~ 1 + g + [x ~ q]", DATA).fit(
        cov_type="clustered", clusters=ROWS.firm
    )
    found = lsm.lsmeans(fit, "g", at={"x": 2}, data=DATA).predict()
    np.testing.assert_allclose(found, fit.predict(data=new.assign(q=0.0)).to_numpy().ravel())


def test_means_without_a_variance_are_withheld_with_the_reason():
    clustered = pf.feols("y ~ g + x | firm", DATA, vcov={"CRV1": "firm"})
    for fit, reason in (
        (clustered, "CRV1 covariance"),
        (pf.fepois("n ~ g | firm", DATA), "Poisson"),
    ):
        table = lsm.lsmeans(fit, "g").summary()
        assert table.estimate.isna().all() and reason in notes(table)
        assert lsm.joint_tests(fit).df1[0] == 2
    ratio = lsm.lsmeans(fit, "g").pairs(reverse=True).summary(type="response").estimate[0]
    assert ratio == pytest.approx(np.exp(fit.coef().iloc[0]))


@pytest.mark.parametrize("library", ["pyfixest", "linearmodels"])
def test_only_the_difference_in_differences_survives_two_way_effects(library):
    wanted = ols("y ~ treated:post + x + C(firm) + C(year)", DATA)
    fit, data = pf.feols("y ~ C(treated) * C(post) + x | firm + year", DATA, vcov="iid"), None
    if library == "linearmodels":
        formula = "y ~ 1 + C(treated) * C(post) + x + EntityEffects + TimeEffects"
        fit, data = PanelOLS.from_formula(formula, PANEL, drop_absorbed=True).fit(), PANEL
    means = lsm.lsmeans(fit, "treated * post", data=data)
    assert means.pairs().summary().estimate.isna().all()
    table = means.contrast(interaction="pairwise").summary()
    expected = (each["treated:post"] for each in (wanted.params, wanted.bse, wanted.pvalues))
    np.testing.assert_allclose(table[["estimate", "se", "p_value"]].iloc[0], [*expected], 1e-5)


def test_levels_of_an_absorbed_factor_cannot_be_compared():
    fit = pf.feols("y ~ g + x:C(year) | year", DATA, vcov="iid")
    assert lsm.lsmeans(fit, "year").pairs().summary().estimate.isna().all()
    wanted = lsm.lstrends(ols("y ~ g + x:C(year) + C(year)", DATA), "year", var="x").summary()
    same_numbers(lsm.lstrends(fit, "year", var="x").summary(), wanted, rtol=1e-6)


def test_a_column_that_is_collinear_with_others_but_for_the_effects():
    data = DATA.assign(v=DATA.x + DATA.firm)
    fit = pf.feols("y ~ g + x + v | firm", data, vcov="iid")
    assert lsm.lstrends(fit, var="x").summary().estimate.isna().all()
    wanted = lsm.lsmeans(pf.feols("y ~ g + x | firm", data, vcov="iid"), "g").summary()
    same_numbers(lsm.lsmeans(fit, "g").summary(), wanted, rtol=1e-6)


def test_an_event_study_written_with_i():
    fit = pf.feols("y ~ i(year, treated, ref=2) | firm + year", DATA, vcov={"CRV1": "firm"})
    means = lsm.lsmeans(fit, "treated * year", at={"year": [2, 4]})
    table = means.contrast(interaction="pairwise").summary()
    assert_reports(table, *fit.tidy().iloc[:, [0, 1, 3]].loc["year::4:treated"])


def test_the_control_is_the_reference_of_i():
    fit = pf.feols("y ~ i(g, ref='g1') | firm", DATA)
    assert_reports(against_first(fit), *fit.tidy().iloc[0, [0, 1, 3]])


def test_a_summary_over_dropped_rows_needs_the_whole_frame():
    fit = pf.feols("y ~ g * I(z - z.mean()) + x", DATA)
    with pytest.raises(lsm.LsmjaxError, match="pass the whole frame as data="):
        lsm.lsmeans(fit, "g")
    wanted = lsm.lsmeans(ols("y ~ g * z + x", DATA), "g").summary()
    same_numbers(lsm.lsmeans(fit, "g", data=DATA).summary(), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("debiased", [True, False])
@pytest.mark.parametrize("cov_type", ["unadjusted", "robust", "clustered"])
def test_linearmodels_contrasts_and_trends_are_its_own(cov_type, debiased):
    dummies = pd.get_dummies(PANEL[["g", "x"]], drop_first=True, dtype=float)
    models = [
        (PanelOLS.from_formula("y ~ 1 + g + x + EntityEffects", PANEL), PANEL, "g[T.g1]"),
        (PanelOLS(PANEL.y, dummies, time_effects=True, weights=PANEL.w), DATA, "g_g1"),
        (PooledOLS(PANEL.y, sm.add_constant(dummies)), PANEL, "g_g1"),
        (IV2SLS.from_formula("y ~ 1 + g + [x ~ q + z]", DATA), DATA, "g[T.g1]"),
    ]
    for model, data, name in models:
        clusters = (
            {"clusters": ROWS.firm} if isinstance(model, IV2SLS) else {"cluster_entity": True}
        )
        options = clusters if cov_type == "clustered" else {}
        fit = model.fit(cov_type=cov_type, debiased=debiased, **options)
        own = pd.concat([fit.params, fit.std_errors, fit.pvalues], axis=1)
        assert_reports(against_first(fit, data=data), *own.loc[name])
        assert_reports(lsm.lstrends(fit, var="x", data=data).test(), *own.loc["x"])


@pytest.mark.parametrize("library", ["pyfixest", "panel", "iv"])
def test_one_cluster_in_each_arm_gets_no_test(library):
    data, panel = ROWS.assign(arm=ROWS.treated), ROWS.set_index(["firm", "year"], drop=False)
    if library == "pyfixest":
        fit, data = pf.feols("y ~ C(treated) | year", data, vcov={"CRV1": "arm"}), None
    elif library == "panel":
        model = PanelOLS.from_formula("y ~ 1 + C(treated)", panel)
        fit, data = model.fit(cov_type="clustered", clusters=panel.treated), panel
    else:
        model = IV2SLS.from_formula("y ~ 1 + C(treated)", data)
        fit = model.fit(cov_type="clustered", clusters=data.arm)
    with pytest.warns(lsm.LsmjaxWarning, match="2 clusters"):
        assert lsm.lsmeans(fit, "treated", data=data).pairs().test().p_value.isna().all()


def test_refusals_name_the_cause():
    panel = PanelOLS.from_formula("y ~ 1 + g + x + EntityEffects", PANEL)
    for fit, options, message in [
        (panel, {}, "has not been fitted"),
        (panel.fit(), {}, "Pass them as data="),
        (panel.fit(), {"data": PANEL[:50]}, "cannot be found"),
        (panel.fit(), {"data": PANEL.assign(x=PANEL.w)}, "do not explain"),
        (RandomEffects.from_formula("y ~ 1 + g", PANEL).fit(), {}, "no adapter"),
        (pf.feols("y ~ g", DATA, lean=True), {}, "lean=False"),
        (pf.feols("y + z ~ g", DATA), {}, "fetch_model"),
    ]:
        with pytest.raises(lsm.LsmjaxError, match=message):
            lsm.lsmeans(fit, "g", **options)


PYFIXEST_OPTIONS = [
    {"ssc": pf.ssc(k_adj=False)},
    {"ssc": pf.ssc(k_fixef="none")},
    {"ssc": pf.ssc(k_fixef="full", G_adj=False), "vcov": {"CRV1": "firm"}},
    {"vcov": "hetero"},
    {"fixef_rm": "none"},
    {"copy_data": False},
    {"drop_intercept": True},
]


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "aweights", "fweights"])
def test_no_reporting_option_changes_sigma(weights):
    data = DATA.assign(w=1 + DATA.year % 2 * (DATA.firm % 5 == 0))
    data.loc[0, "firm"] = 99  # A singleton, which pyfixest drops by default.
    weighting = {"weights": "w", "weights_type": weights} if weights else {}
    rows = data.loc[data.index.repeat(data.w)] if weights == "fweights" else data
    precisions = rows.w if weights == "aweights" else 1.0
    dummies = smf.wls("y ~ g + x + C(firm) + C(year)", rows, weights=precisions).fit()
    wanted = lsm.lsmeans(dummies, "g").effect_size().predict()
    formula = "y ~ g + x | firm + year"
    fits = [pf.feols(formula, data.copy(), **weighting, **options) for options in PYFIXEST_OPTIONS]
    fits.append(pf.feols(formula, data, **weighting).vcov({"CRV1": "year"}))
    for fit in fits:
        np.testing.assert_allclose(lsm.lsmeans(fit, "g").effect_size().predict(), wanted, 1e-5)
        assert against_first(fit).se.item() == pytest.approx(fit.se().iloc[0])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [{}, {"debiased": False}, {"cov_type": "robust"}])
def test_no_reporting_option_of_linearmodels_changes_sigma(weighted, options):
    panel = PANEL.dropna().assign(w=lambda rows: rows.w / rows.w.mean() if weighted else 1.0)
    for terms, model in {
        "+ C(firm)": PanelOLS.from_formula("y ~ 1 + g + x + EntityEffects", panel, weights=panel.w),
        "": IV2SLS.from_formula("y ~ 1 + g + x", panel, weights=panel.w),
    }.items():
        dummies = smf.wls(f"y ~ g + x {terms}", ROWS, weights=panel.w.to_numpy()).fit()
        sizes = lsm.lsmeans(model.fit(**options), "g", data=panel).effect_size()
        np.testing.assert_allclose(
            sizes.predict(), lsm.lsmeans(dummies, "g").effect_size().predict()
        )


@pytest.mark.parametrize("keyword", ["split", "fsplit"])
@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ g + I(z - z.mean()) + x | firm"])
def test_a_split_fit_takes_the_whole_frame_or_its_own_part(keyword, formula):
    data = DATA.set_axis(DATA.index[::-1] + 7)
    for fit in pf.feols(formula, data, **{keyword: "post"}).to_list():
        part = data[data.post == fit._sample_split_value] if fit._N < 100 else data
        wanted = lsm.lsmeans(pf.feols(formula, part), "g", data=part).summary()
        for given in (data, part):
            same_numbers(lsm.lsmeans(fit, "g", data=given).summary(), wanted)


@pytest.mark.parametrize(("method", "response"), [(pf.feols, "y"), (pf.fepois, "n")])
def test_drop_intercept_gives_the_fits_predictions(method, response):
    fit = method(f"{response} ~ g + x", DATA, drop_intercept=True)
    *levels, slope = fit.coef()
    means = lsm.lsmeans(fit, "g", at={"x": 2})
    np.testing.assert_allclose(means.predict(), 2 * slope + np.array([0, *levels]))
    assert means.summary().se[0] == pytest.approx(2 * fit.se().iloc[-1])


@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.parametrize("effects", [False, True])
def test_feglm_agrees_with_a_glm(family, effects):
    data = ROWS.assign(event=(ROWS.q > ROWS.q.median()) * 1)
    formula = "event ~ g + z" + " | year" * effects
    fit = pf.feglm(formula, data, family, ssc=pf.ssc(k_adj=False), iwls_tol=1e-12)
    link = sm.families.links.Logit() if family == "logit" else sm.families.links.Probit()
    glm = smf.glm(formula.replace("| year", "+ C(year)"), data, family=sm.families.Binomial(link))
    found, wanted = (lsm.lsmeans(model, "g") for model in (fit, glm.fit()))
    if effects:
        found, wanted = found.pairs(), wanted.pairs()
    columns = ["estimate", "se", "df"]
    np.testing.assert_allclose(
        found.summary(type="response")[columns], wanted.summary(type="response")[columns], 1e-4
    )
