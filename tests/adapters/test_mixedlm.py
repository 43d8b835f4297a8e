"""mixedlm's fits. Numbers marked R are from lme4 1.1-31, lmerTest and pbkrtest."""

import copy
import dataclasses
import functools
import pickle

import numpy as np
import polars as pl
import pytest
from mixedlm import families
from mixedlm.formula.parser import set_cov_type

import lsmjax as lsm
from tests.crossed_groups import fitted, study
from tests.fits import notes, same_numbers

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")

DATA = study()
GAPPY = DATA[(DATA.a != "high") | (DATA.b != "q")]
SLOPES = "y ~ a * b + x + (x | subject) + (x | item)"
lmer = functools.partial(fitted, "lmer")


def poisson(formula="visits ~ a + x + (1 | subject)", data=None, **settings):
    return fitted("glmer", formula, data, family=families.Poisson(), **settings)


def first_mean(fit, **options):
    return lsm.lsmeans(fit, "a", **options).summary().loc[0, ["estimate", "se", "df"]].tolist()


@pytest.mark.parametrize(
    ("formula", "settings", "satterthwaite", "kenward_roger"),
    [
        (SLOPES, {}, [0.0674262, 0.2417654, 24.41544], [0.2504636, 23.86283]),
        # pbkrtest ignores weights; tests/likelihood/test_reml.py has the dense formulas.
        (SLOPES, {"weights": "w", "offset": "o"}, [0.0743740, 0.2444531, 22.90021], None),
        (
            "y ~ a + x + I(x**2) + (x || subject) + (1 | item)",
            {"REML": False},
            [-0.0319271, 0.2264301, 24.65794],
            None,
        ),
        (
            "y ~ a + x + (1 | subject / a) + (1 | item)",
            {},
            [0.0286182, 0.2577579, 17.84590],
            [0.2578042, 17.99031],
        ),
        (
            "y ~ a * b + (1 | subject) + (1 | item)",
            {"data": GAPPY},
            [0.0711963, 0.2901430, 15.11947],
            [0.2901505, 16.80391],
        ),
    ],
)
def test_lmer_matches_r_without_compiling(
    formula, settings, satterthwaite, kenward_roger, compilations
):
    fit = lmer(formula, **settings)
    assert first_mean(fit) == pytest.approx(satterthwaite, rel=1e-4)
    if kenward_roger:
        assert first_mean(fit, df="kenward-roger")[1:] == pytest.approx(kenward_roger, rel=1e-4)
    assert not compilations


def test_a_few_large_groups_do_not_compile(compilations):
    data = DATA.sample(2000, replace=True, random_state=0).assign(site=lambda d: d.item % 5)
    assert 4 < first_mean(lmer("y ~ a + (1 | site)", data))[2] < 5
    assert not compilations


def test_glmer_matches_r_and_says_that_its_means_are_for_a_typical_group():
    binomial = fitted("glmer", "hits / n ~ a + x + (x | subject) + (1 | item)")
    assert first_mean(binomial) == pytest.approx([-0.1769178, 0.1901367, np.inf], rel=1e-4)
    counts = poisson("visits ~ a + x + (1 | subject) + (1 | item)", offset="o")
    assert first_mean(counts) == pytest.approx([0.2348623, 0.2590371, np.inf], rel=1e-4)
    assert "typical group" in notes(lsm.lsmeans(counts, "a").summary())
    # The totals are the weights of the cells.
    shares = DATA.groupby("a", observed=True).n.sum() / DATA.n.sum()
    overall = lsm.lsmeans(binomial, weights="proportional").predict()
    assert overall == pytest.approx(lsm.lsmeans(binomial, "a").predict() @ shares)


@pytest.mark.parametrize("function", [lmer, poisson])
def test_a_dropped_column_makes_an_empty_cell_non_estimable(function):
    fit = function("visits ~ a * b + (1 | subject)", GAPPY)
    cells = lsm.lsmeans(fit, ["a", "b"]).summary()
    assert cells.estimate.isna().tolist() == [False] * 5 + [True]
    own = fit.matrices.X @ fit.beta
    np.testing.assert_allclose(np.sort(cells.estimate.dropna()), np.unique(own.round(12)))
    assert lsm.joint_tests(fit).df1.tolist() == [1, 0, 1]


def test_the_coding_the_frame_and_dropped_rows_change_nothing():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 3), w=DATA.w.mask(DATA.index == 8))
    plain = lmer("y ~ a * x + b + (1 | subject)", data.dropna(), weights="w")
    wanted = lsm.lsmeans(plain, "a", weights="proportional").summary()
    unused = data.assign(a=data.a.cat.set_categories(["none", "low", "mid", "high"]))
    flagged = data.assign(a=data.a.cat.codes.astype(str), b=data.b == "q")
    for formula, frame, settings in [
        ("y ~ 0 + a + x + a:x + b", data, {"na_action": "exclude"}),
        ("y ~ b + x * a", data, {"contrasts": {"a": "helmert", "b": "sum"}}),
        ("y ~ a * x + b", unused, {}),
        ("y ~ a * x + b", pl.from_pandas(flagged), {}),
    ]:
        fit = lmer(f"{formula} + (1 | subject)", frame, weights="w", **settings)
        same_numbers(lsm.lsmeans(fit, "a", weights="proportional").summary(), wanted, 1e-5)


def test_data_ties_columns_to_those_that_they_were_made_from():
    fit = lmer("y ~ a + x + I(x**2) + (1 | subject)")
    wanted = lsm.lstrends(fit, "a", var="x", at={"x": 1.5}).summary()
    assert wanted.estimate[0] == pytest.approx(fit.beta[3] + 3 * fit.beta[4])
    made = lmer(
        "logged ~ a + z + z2 + (1 | subject)",
        DATA.assign(logged=DATA.y, z=DATA.x - 1, z2=DATA.x**2),
    )
    raw = DATA[["a", "x"]].assign(size=np.exp(DATA.y))
    found = lsm.lstrends(made, "a", var="x", at={"x": 1.5}, data=raw).summary()
    same_numbers(found, wanted, 1e-5)
    assert "log (not the response) scale" in notes(found)


def test_other_variances_are_evaluated_after_saving(tmp_path):
    fit = lmer(SLOPES)
    lsm.save(lsm.lsmeans(fit, "a").pairs(), tmp_path / "pairs.lsm")
    pairs = pickle.loads(pickle.dumps(lsm.load(tmp_path / "pairs.lsm")))
    (phi, phi_vcov), table = pairs.variance, pairs.summary()
    assert phi[[0, 2, -1]] == pytest.approx(
        [*fit.VarCorr().get_cov("subject").diagonal(), fit.sigma**2]
    )
    found = pairs.evaluate(fit.fixef(), variance=(4 * phi, 16 * phi_vcov))
    np.testing.assert_allclose(found.se, 2 * table.se, rtol=1e-5)
    np.testing.assert_allclose(found.df, table.df, rtol=1e-5)


def test_compound_symmetry_is_the_nested_model_and_ar1_has_asymptotic_df_only():
    formula = "y ~ a + x + (0 + a | subject)"
    data = DATA.assign(y=DATA.y + np.sin(DATA.groupby(["subject", "a"], observed=True).ngroup()))
    nested = first_mean(lmer("y ~ a + x + (1 | subject / a)", data), df="kenward-roger")
    symmetric = first_mean(lmer(set_cov_type(formula, "cs"), data), df="kenward-roger")
    assert symmetric == pytest.approx(nested, rel=1e-4)
    fit = lmer(set_cov_type(formula, "ar1"), data)
    with pytest.raises(lsm.LsmjaxError, match="'ar1' ties them"):
        lsm.ref_grid(fit)
    assert first_mean(fit, df="asymptotic", at={"x": 0})[1] ** 2 == pytest.approx(fit.vcov()[0, 0])


@pytest.mark.parametrize("function", [lmer, poisson])
def test_a_singular_fit_gets_a_note_and_no_warning(function):
    fit = function(
        "n ~ a + (1 | subject)", DATA.assign(n=3 + DATA.groupby("subject").cumcount() % 4)
    )
    assert "singular" in notes(lsm.lsmeans(fit, "a").summary())


def test_a_fit_that_stopped_short_gets_a_warning():
    with pytest.warns(lsm.LsmjaxWarning, match="mixedlm stopped short.*Nelder-Mead"):
        lsm.ref_grid(lmer("y ~ a + (x | subject)", method="Nelder-Mead", maxiter=2))
    fit = poisson()
    moved = dataclasses.replace(fit, beta=fit.beta + fit.vcov()[3] / np.sqrt(fit.vcov()[3, 3]) / 2)
    with pytest.warns(lsm.LsmjaxWarning, match=r"did not converge.* about 0\.5"):
        lsm.ref_grid(moved)
    assert first_mean(poisson(nAGQ=0))[0] == pytest.approx(first_mean(fit)[0], abs=0.05)


def test_a_variance_stuck_at_zero_gets_a_warning():
    flat = copy.copy(poisson("visits ~ a + x"))
    stuck = dataclasses.replace(poisson(), theta=np.zeros(1), beta=flat.beta, u=np.zeros(24))
    with pytest.warns(lsm.LsmjaxWarning, match="did not converge"):
        lsm.ref_grid(stuck)


def test_separation_is_named():
    fit = poisson(data=DATA.assign(visits=DATA.visits * (DATA.a != "mid")))
    with pytest.warns(lsm.LsmjaxWarning, match="separation.*a = mid"):
        lsm.ref_grid(fit)


@pytest.mark.slow
def test_a_dispersion_that_the_data_reject_gets_a_warning_with_a_better_one():
    rng, data = np.random.default_rng(0), DATA.iloc[:150]
    mean = 9 * np.exp(rng.normal(0, 0.5, 14)[data.item])
    data = data.assign(size=mean * rng.gamma(8, 1 / 8, 150))
    data = data.assign(visits=rng.poisson(data["size"]))
    counts = functools.partial(fitted, "glmer_nb", "visits ~ 1 + (1 | item)", data, nAGQ=0)
    with pytest.warns(lsm.LsmjaxWarning, match=r"theta at 1, which the data reject.*theta=[5-9]\."):
        lsm.ref_grid(counts())
    assert "theta at 8" in notes(lsm.lsmeans(counts(theta=8)).summary())
    sizes = fitted("glmer", "size ~ 1 + (1 | item)", data, family=families.Gamma(), nAGQ=0)
    with pytest.warns(lsm.LsmjaxWarning, match=r"dispersion at 1.*every weight times [5-9]\."):
        lsm.ref_grid(sizes)


@pytest.mark.parametrize("term", ["a:x", "a:b"])
def test_an_interaction_that_mixedlm_codes_with_too_few_columns_gets_a_warning(term):
    with pytest.warns(lsm.LsmjaxWarning, match=f"first level out of '{term}'"):
        lsm.ref_grid(lmer(f"y ~ a + {term} + (1 | subject)"))


def test_a_fit_that_lost_a_column_to_its_units_is_refused():
    fit = lmer("y ~ a + x + (1 | subject)", DATA.assign(x=DATA.x * 1e-16))
    with pytest.raises(lsm.LsmjaxError, match="kept 3 columns of a design of rank 4"):
        lsm.ref_grid(fit)
