"""The right values of options that must outlive a verb, and of tables that were refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lsmjax as lsm
from tests.fits import notes, ols, same_numbers, table

PIGS = table("pigs")
FIT = ols("np.log(conc) ~ source + C(percent)", PIGS)
FACTOR = 1 + FIT.scale / 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: lsm.lsmeans(FIT, "source", regrid="response", bias_adjust=True),
        lambda: lsm.lsmeans(lsm.ref_grid(FIT).regrid(bias_adjust=True), "source"),
        lambda: lsm.lsmeans(lsm.ref_grid(FIT).update(bias_adjust=True).regrid(), "source"),
        lambda: lsm.lsmeans(
            lsm.lsmeans(FIT, "source * percent", bias_adjust=True).regrid(), "source"
        ),
    ],
)
def test_a_regrid_is_adjusted_for_bias(make):
    found, plain = make().summary(), lsm.lsmeans(FIT, "source", regrid="response").summary()
    assert found.estimate[0] == pytest.approx(30.173, abs=5e-4)
    np.testing.assert_allclose(found[["estimate", "se"]], FACTOR * plain[["estimate", "se"]])
    assert "Bias adjustment applied with sigma = 0.11513" in found.notes
    assert "no effect" not in notes(found)


def test_counterfactual_means_are_adjusted_for_bias():
    found = lsm.lsmeans(FIT, "source", weights="counterfactual", bias_adjust=True, sigma=0.5)
    each = [np.exp(FIT.predict(PIGS.assign(source=s))).mean() for s in PIGS.source.cat.categories]
    np.testing.assert_allclose(found.predict(), 1.125 * np.array(each))


def test_differences_of_adjusted_means_can_be_tested():
    means = lsm.lsmeans(FIT, "source")
    found, plain = means.regrid(bias_adjust=True, sigma=0.5).pairs(), means.regrid().pairs()
    np.testing.assert_allclose(found.predict(), 1.125 * plain.predict())
    np.testing.assert_allclose(found.summary().statistic, plain.summary().statistic)
    with pytest.raises(lsm.LsmjaxError, match="only with bias_adjust"):
        means.regrid(sigma=0.5)


@pytest.mark.parametrize("first", [True, False])
def test_each_draw_is_adjusted_by_its_own_sigma(first):
    rng = np.random.default_rng(0)
    draws, sigma = rng.multivariate_normal(FIT.params, FIT.cov_params(), 50), rng.uniform(0, 1, 50)
    draws = pd.DataFrame(draws, columns=FIT.params.index)
    model = lsm.from_draws(draws, "np.log(conc) ~ source + C(percent)", PIGS, sigma=sigma)

    def regridded(**options):
        if first:
            return lsm.lsmeans(model, "source", regrid="response", **options)
        return lsm.lsmeans(model, "source").regrid(**options)

    found, plain = (regridded(bias_adjust=on).pairs().draws().estimate[0] for on in (True, False))
    np.testing.assert_allclose(found, plain * (1 + sigma[:, None] ** 2 / 2))


def test_adjusted_means_stay_so_when_averaged_stacked_saved_or_made_a_function(tmp_path):
    options = {"type": "response", "bias_adjust": True}
    means = lsm.lsmeans(FIT, "source", **options)
    lsm.save(means.regrid(), tmp_path / "means")
    for found in (
        lsm.lsmeans(lsm.lsmeans(FIT, "source * percent", **options), "source").predict(),
        lsm.concat([means[:1], means[1:]]).predict(),
        lsm.load(tmp_path / "means").predict(),
        np.asarray(means.function()(FIT.params)),
    ):
        assert found[0] == pytest.approx(29.997, abs=5e-4)
    np.testing.assert_allclose(np.diag(means.vcov()), means.summary().se ** 2)


def test_stacked_equivalence_tests_stay_so():
    pairs = lsm.lsmeans(FIT, "source").pairs().update(delta=0.2)
    stacked = lsm.concat(list(pairs)).summary()
    assert stacked.statistic[0] == pytest.approx(1.375, abs=5e-4)
    mixed = lsm.concat([pairs[0], pairs[1].update(delta=0.3)]).summary()
    assert "delta=: dropped by concat, as the results differ in this" in mixed.notes


def test_null_values_follow_their_rows():
    means = lsm.lsmeans(FIT, "source")
    stacked = lsm.concat([means[2].update(null=3.7), means[:2]], adjust="none")
    expected = means.test(null=[0, 0, 3.7]).statistic[[2, 0, 1]]
    np.testing.assert_allclose(stacked.test().statistic, expected)
    same_numbers(means.update(null=3.5).joint_test(), means.joint_test(3.5))


def test_a_note_of_a_dropped_setting_goes_when_it_is_set_again():
    pairs = lsm.lsmeans(FIT, "source").update(null=3.5, side=">").pairs()
    assert "null=, side=: dropped by contrast" in notes(pairs.summary())
    assert "dropped" not in notes(pairs.summary(null=0.1, side="<"))


def test_letters_with_a_threshold_are_equivalence_sets():
    means = lsm.lsmeans(FIT, "source")
    pairs = means.pairs().summary(adjust="none")
    p = stats.t.cdf((pairs.estimate.abs() - 0.25) / pairs.se, 23)
    assert (p < 0.05).tolist() == [False, False, True]
    found = means.cld(delta=0.25, adjust="none")
    assert found.group.tolist() == ["a", "b", "b"]
    assert "shown to be equivalent" in notes(found)


def test_a_change_in_logs_gives_ratios():
    data = PIGS.assign(base=np.linspace(20, 30, len(PIGS)))
    tables = [
        lsm.lsmeans(ols(f"{left} ~ source", data), "source", **own).pairs().summary(type="response")
        for left, own in (
            ("I(np.log(conc) - np.log(base))", {}),
            ("I(100 * (np.log10(conc) - np.log10(base)))", {}),
            ("np.log(conc / base)", {"tran": "log"}),
        )
    ]
    same_numbers(tables[0], tables[2])
    same_numbers(tables[1], tables[2])
    roots = lsm.lsmeans(ols("I(np.sqrt(conc) - np.sqrt(base)) ~ source", data), "source")
    with pytest.raises(lsm.LsmjaxError, match="tran="):
        roots.summary(type="response")


@pytest.mark.parametrize("first", [True, False])
def test_an_empty_cell_can_cancel_after_a_regrid(first):
    data = table("warpbreaks").query("not (wool == 'A' and tension == 'L')")
    fit = ols("np.log(breaks) ~ wool * tension", data)
    means = lsm.lsmeans(fit, "wool * tension", regrid="response" if first else None).regrid()
    found = means.contrast("eff").contrast("trt.vs.ctrlk").summary(adjust="none")
    assert np.isnan(found.estimate[0]) and found.estimate[1] == pytest.approx(8.389, abs=5e-4)
    same_numbers(found, means.contrast("trt.vs.ctrlk").summary(adjust="none"))


@pytest.mark.parametrize("way", ["never", "always"])
def test_strict_promotion_changes_no_table(way):
    def tables():
        means = lsm.lsmeans(FIT, "source", regrid="response")
        return means.pairs().summary(), means.to_frame(
            means.evaluate(FIT.params, FIT.cov_params(), infer=False)
        )

    expected = tables()
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with strict[0], strict[1], lsm.options(compile=way):
        for found, wanted in zip(tables(), expected, strict=True):
            same_numbers(found, wanted)


def test_contrasts_that_are_all_zero_claim_no_accuracy():
    zeros = lsm.lsmeans(FIT, "percent | source").pairs().contrast("consec", by="contrast")
    found = zeros.summary(adjust="mvt", infer=True)
    assert (found.se == 0).all() and found.p_value.isna().all()
    np.testing.assert_allclose(found[["lower", "upper"]], 0, atol=1e-12)
    assert "accurate" not in notes(found)
