"""Sections 15 and 16 of "Using lsmeans": messy data and other kinds of model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

import lsmjax as lsm
from tests.published.printed import assert_numbers, assert_printed, assert_same, data, ols


@pytest.fixture(scope="module")
def nutrition():
    return ols("gain ~ (age + group + race)**2", "nutrition")


@pytest.fixture(scope="module")
def middle_ages(nutrition):
    at = {"age": ["2", "3"], "race": ["Black", "White"]}
    return lsm.lsmeans(nutrition, "~ group * race", weights="proportional", at=at)


@pytest.fixture(scope="module")
def housing():
    table = data("housing").assign(Sat=lambda table: table.Sat.cat.as_ordered())
    model = OrderedModel.from_formula("Sat ~ (Infl + Type + Cont)**2", table, distr="probit")
    return model.fit(method="bfgs", gtol=1e-8, maxiter=500, disp=0)


def test_proportional_weights_count_the_rows_within_at(middle_ages):
    assert_printed(
        middle_ages.summary(),
        """
        group      race  estimate  se       df lower    upper
        FoodStamps Black 8.275710  2.917880 92 2.48055  14.070871
        NoAid      Black -2.858277 1.678104 92 -6.19114 0.474582
        FoodStamps White 5.270305  0.868032 92 3.54632  6.994292
        NoAid      White -0.316369 1.010292 92 -2.32290 1.690158
        """,
    )


def test_comparisons_within_rows_and_columns(middle_ages):
    tables = (middle_ages.pairs(by=by).summary(by=[], adjust="none") for by in ("race", "group"))
    assert_printed(
        pd.concat(tables),
        """
        contrast             estimate se      df statistic p_value
        'FoodStamps - NoAid' 11.13399 3.55123 92 3.135     0.0023
        'FoodStamps - NoAid' 5.58667  1.33198 92 4.194     0.0001
        'Black - White'      3.00540  3.01639 92 0.996     0.3217
        'Black - White'      -2.54191 1.95876 92 -1.298    0.1976
        """,
    )


def test_outer_weights_are_proportional_ones_taken_in_turn(nutrition):
    over_age = lsm.lsmeans(nutrition, ["group", "race"], weights="proportional")
    in_turn = lsm.lsmeans(over_age, "race", weights="proportional")
    assert_printed(
        in_turn.summary(),
        """
        race     estimate se       lower     upper
        Black    2.54667  1.431362 -0.296136 5.38948
        Hispanic NA       NA       NA        NA
        White    3.14294  0.749415 1.654536  4.63134
        """,
    )


def test_a_function_in_place_of_weights(nutrition):
    def means(weights):
        return lsm.lsmeans(nutrition, "group * race", weights=weights, at={"age": ["2", "3"]})

    assert_same(means(lambda cells: (cells[0] + 3 * cells[1]) / 4), means([1, 3]))


def test_nesting_is_found_or_declared():
    fit = ols("resp ~ route + drug", "cows")
    assert "Nesting: drug in route" in repr(lsm.ref_grid(fit))
    for nesting in (None, {"drug": "route"}):
        assert_printed(
            lsm.lsmeans(fit, "route", nesting=nesting).pairs(reverse=True).summary(),
            """
            contrast           estimate se       df statistic p_value
            'oral - injection' -10.8889 0.742215 9  -14.671   <.0001
            """,
        )


def test_covariates_are_predicted_in_turn():
    iris, at = data("iris"), {"Petal_Length": [2, 4, 6]}
    fit = ols("Sepal_Length ~ Petal_Length + Petal_Width + Sepal_Width", iris)
    rules = ["Petal_Width ~ Petal_Length", "Sepal_Width ~ Petal_Length + Petal_Width"]
    grid = lsm.ref_grid(fit, at=at, cov_reduce=rules)
    expected = pd.DataFrame(at)
    for rule in rules:
        expected[rule.split()[0]] = ols(rule, iris).predict(expected)
    np.testing.assert_allclose(grid.grid[expected.columns], expected)
    np.testing.assert_allclose(grid.predict(), fit.predict(expected))


@pytest.mark.slow
def test_joint_tests_of_the_latent_variable(housing):
    tables = (lsm.lsmeans(housing, f"{name} | Type").pairs() for name in ("Infl", "Cont"))
    assert_printed(
        pd.concat(pairs.joint_test() for pairs in tables),
        """
        Type      df1 df2 statistic p_value
        Tower     2   Inf 7.938     0.0004
        Apartment 2   Inf 40.041    <.0001
        Atrium    2   Inf 3.135     0.0435
        Terrace   2   Inf 10.823    <.0001
        Tower     1   Inf 8.466     0.0036
        Apartment 1   Inf 13.098    0.0003
        Atrium    1   Inf 1.421     0.2332
        Terrace   1   Inf 0.931     0.3346
        """,
    )


def test_cumulative_probabilities_before_and_after_averaging(housing):
    options = {"specs": "Infl * cut", "at": {"cut": "Medium|High"}, "type": "response"}
    modes = ("cum.prob", "linear.predictor")
    assert_printed(
        pd.concat(lsm.lsmeans(housing, mode=mode, **options).summary() for mode in modes),
        """
        Infl   estimate se        df  lower    upper
        Low    0.704649 0.0178354 Inf 0.669692 0.739605
        Medium 0.606165 0.0197268 Inf 0.567501 0.644828
        High   0.442192 0.0269420 Inf 0.389386 0.494997
        Low    0.716271 0.0185478 Inf 0.678853 0.751465
        Medium 0.609159 0.0202367 Inf 0.568995 0.648191
        High   0.439691 0.0275347 Inf 0.386446 0.494052
        """,
        rtol=1e-5,  # Both fits are iterative, and statsmodels' Hessian is a numerical one.
    )


def test_a_parameter_of_a_nonlinear_mixed_model():
    """Python has no nlme, so each parameter's coefficients come in through `from_coefs`."""
    fitted = pd.read_csv(Path(__file__).parent / "data/chick_logistic.csv", index_col=0)
    coef, vcov = fitted.estimate.to_numpy(), fitted.iloc[:, 1:].to_numpy()
    models = (
        lsm.from_coefs(coef[own], vcov[own, own], "~ Diet", data("chickweight"), df=520)
        for own in (slice(0, 4), slice(4, 8))
    )
    assert_printed(
        pd.concat(lsm.lsmeans(model, "Diet").cld(letters="123") for model in models),
        """
        Diet estimate se       lower   upper   group
        1    221.207  16.8641  188.077 254.338 1
        2    296.443  24.3132  248.679 344.207 2
        4    311.900  24.0879  264.578 359.221 2
        3    419.975  29.4935  362.034 477.916 3
        1    12.2163  0.552564 11.1308 13.3018 1
        4    13.1456  0.598941 11.9690 14.3223 12
        2    14.0864  0.642599 12.8240 15.3488 2
        3    16.6805  0.726923 15.2524 18.1085 3
        """,
    )


def test_the_posterior_sample_of_the_means():
    draws = data("dobson_draws").to_numpy()
    posterior = lsm.from_draws(draws, "~ outcome + treatment", data("dobson"), link="log")
    rows = np.column_stack([np.ones(3), np.full((3, 2), 1 / 3), np.eye(3)[:, 1:]])
    sample = lsm.lsmeans(posterior, "treatment").draws()["estimate"]
    np.testing.assert_allclose(sample.to_numpy()[0], draws @ rows.T)
    assert_numbers(sample.mean(["chain", "draw"]), "2.8 2.8 2.8")
