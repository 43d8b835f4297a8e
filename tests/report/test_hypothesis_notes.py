"""A note gives a null or a margin on the scale of the table."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import lsmjax as lsm

LEVELS = {"arm": ["old", "new"]}
PIGS = lsm.datasets.load("pigs")
NUMBER = r"(-?[\d.]+(?:e[-+]\d+)?)"


def means_on(scale, estimates=(0.5, 0.7)):
    return lsm.from_estimates(estimates, np.diag([0.02, 0.02]), levels=LEVELS, tran=scale)


def posterior_on(link):
    draws = np.random.default_rng(0).normal([0.5, 0.2], 0.05, (400, 2))
    data = {"arm": ["old", "new"]}
    return lsm.lsmeans(lsm.from_draws(draws, "~ arm", data, link=link), "arm")


def notes_of(table):
    return "\n".join(table.notes)


@pytest.mark.parametrize(
    ("scale", "options", "expected"),
    [
        ("log", {"delta": 1.25, "side": "<"}, "a ratio below 3.49 (delta = 1.25 on the log scale)"),
        (
            "log",
            {"delta": np.log(1.25)},
            "equivalence; the alternative is a ratio between 0.8 and 1.25",
        ),
        ("log", {"delta": np.log([0.8, 1.5])}, "a ratio between 0.8 and 1.5 (delta = (-0.223144, "),
        ("log", {"null": 1}, "Null value: a ratio of 2.72 (1 on the log scale)"),
        ("log", {"null": 0.001}, "a ratio of 1.001 "),
        ("log", {"null": 1, "delta": 1, "side": ">"}, "a ratio above 1 ("),
        ("log10", {"delta": 2, "side": ">"}, "a ratio above 0.01 (delta = 2 on the log10 scale)"),
        ("logit", {"null": 1}, "an odds ratio of 2.72 (1 on the log odds ratio scale)"),
        ("sqrt", {"delta": 0.3}, "a threshold of 0.3 on the sqrt scale"),
    ],
)
def test_differences(scale, options, expected):
    assert expected in notes_of(means_on(scale).pairs().test(type="response", **options))


@pytest.mark.parametrize(
    ("scale", "options", "expected"),
    [
        ("logit", {}, "Null value: 0.5 (0 on the logit scale)"),
        ("log", {}, "Null value: 1 (0 on the log scale)"),
        ("log", {"null": [1, 2]}, "2.72 to 7.39 by row (given for each row on the log scale)"),
        ("logit", {"null": 7}, "Null value: 0.9991 "),
        ("inverse", {"null": 0.5, "side": ">"}, "so the alternative is a value below 2"),
        ("inverse", {"null": 0.75, "delta": 0.25}, "a value between 1 and 2"),
        # The range holds the pole of 1 / y, so it is no interval of responses.
        ("inverse", {"null": 0.1, "delta": 0.25}, "a threshold of 0.25 on the inverse scale"),
        ("inverse", {"side": ">"}, "right-tailed on the inverse scale"),
    ],
)
def test_back_transformed_means(scale, options, expected):
    assert expected in notes_of(means_on(scale).test(type="response", **options))


def test_a_table_on_the_linear_scale_gives_the_numbers_as_they_were_given():
    notes = means_on("log").pairs().test(null=1, delta=1.25).notes
    assert "Null value on the scale of the tests: 1" in notes
    assert "Statistics are tests of equivalence with a threshold of 1.25" in notes


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    scale=st.sampled_from(["log", "logit", "probit", "sqrt", "inverse"]),
    null=st.floats(1, 2),
    delta=st.floats(0.01, 0.9),
    side=st.sampled_from([">", "<"]),
    distance=st.sampled_from([-0.05, 0.05]),
)
def test_the_stated_alternative_is_the_one_that_is_tested(scale, null, delta, side, distance):
    inverses = {"log": np.exp, "logit": special.expit, "probit": special.ndtr, "sqrt": np.square}
    inverse = inverses.get(scale, np.reciprocal)
    bound = null - delta if side == ">" else null + delta
    means = means_on(scale, [bound + distance] * 2)
    table = means.test(type="response", null=null, delta=delta, side=side)
    direction, stated = re.search(f"a value (above|below) {NUMBER}", notes_of(table)).groups()
    assert float(stated) == pytest.approx(inverse(bound), rel=5e-3)
    lies_in_alternative = (table.estimate[0] > inverse(bound)) == (direction == "above")
    assert lies_in_alternative == (table.p_value[0] < 0.5)


def test_a_bias_adjusted_null_is_the_estimate_whose_statistic_is_zero():
    means = lsm.lsmeans(smf.ols("np.log(conc) ~ source", PIGS).fit(), "source")
    table = means.test(type="response", bias_adjust=True, null=means.predict()[0])
    assert f"Null value: {table.estimate[0]:.3g} (" in notes_of(table)


def test_posterior_probabilities():
    ratios = posterior_on("log").pairs().test(type="response", delta=1.25, null=0)
    assert "prob_within is that of a ratio between 0.287 and 3.49" in notes_of(ratios)
    table = posterior_on("inverse").test(type="response", null=0.25)
    assert "on the inverse scale, which means a value below 4" in notes_of(table)
    assert (table.estimate < 4).all() and (table.prob_greater == 1).all()


def test_simulations():
    fit = smf.ols("np.log(conc) ~ source", PIGS).fit()
    pairs = lsm.lsmeans(lsm.simulate(fit, 200, seed=0), "source").pairs()
    table = pairs.test(type="response", delta=1.25, side="<", adjust="none")
    assert "non-superiority; the alternative is a ratio below 3.49" in notes_of(table)


@pytest.mark.parametrize("method", ["pwpm", "cld", "pwpp"])
@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        ("log", "a ratio between 0.287 and 3.49"),
        ("probit", "threshold of 1.25 on the probit scale"),
    ],
)
def test_displays_of_all_pairs(method, scale, expected):
    output = getattr(means_on(scale), method)(type="response", delta=1.25)
    text = output.get_xlabel().replace("\n", " ") if method == "pwpp" else notes_of(output)
    assert expected in text


def test_the_tests_behind_letters_are_told_from_the_tables_own():
    notes = notes_of(means_on("log").cld(delta=0.5, infer=True))
    assert "The letters rest on tests of equivalence" in notes
    assert "Statistics are" not in notes and "P values are" not in notes


def test_the_sd_of_a_prediction_names_its_scale():
    means = lsm.lsmeans(smf.ols("np.log(conc) ~ source", PIGS).fit(), "source")
    table = means.confint(type="response", interval="prediction")
    assert re.search(f"residual SD of {NUMBER} on the log scale", notes_of(table))
