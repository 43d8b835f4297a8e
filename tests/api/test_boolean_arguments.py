"""A Boolean argument takes only a Boolean, in every public function and method."""

import inspect

import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import lsmjax as lsm
from tests.api.public_calls import public_callables
from tests.fits import ols, random_frame

matplotlib.use("agg")
FIT = ols("np.log(y) ~ a * b + x", random_frame(0, a=3, b=2))
MEANS = lsm.lsmeans(FIT, "a | b")
NOT_BOOLEANS = ["no", "False", "descending", "", 2, -1, 0.5, np.nan, [], [False], np.array([1, 0])]
# The other exports are pandas' own, with pandas' keywords.
EXPORTS = {
    f"Summary.{name}": method
    for name, method in vars(lsm.Summary).items()
    if name in ("to_csv", "to_excel", "to_html", "to_latex", "to_markdown", "to_string")
}
CALLABLES = public_callables() | EXPORTS
# Arguments that may be a Boolean or something else, with a call that takes each.
MIXED = {
    "infer": MEANS.summary,
    "letters": MEANS.plot,
    "brackets": MEANS.plot,
    "intervals": lambda **options: lsm.lsmip(FIT, "b ~ a", **options),
    "interaction": MEANS.contrast,
    "nesting": lambda **options: lsm.lsmeans(FIT, "a", **options),
    "cov_reduce": lambda **options: lsm.lsmeans(FIT, "a", **options),
}


def flags():
    for label, function in CALLABLES.items():
        for name, parameter in inspect.signature(function).parameters.items():
            is_flag = parameter.annotation in (bool, bool | None, "bool", "bool | None")
            if is_flag or (isinstance(parameter.default, bool) and name not in MIXED):
                yield label, name


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_sweep_finds_the_flags():
    expected = {("Result.cld", "sort"), ("lsmeans", "counts"), ("options", "progress")}
    assert expected < set(flags())


@pytest.mark.parametrize(("label", "name"), list(flags()))
def test_a_flag_refuses_all_but_booleans(label, name):
    function = CALLABLES[label]
    parameters = inspect.signature(function).parameters.values()
    # A flag is checked before any other argument is looked at.
    required = [
        None for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]
    for value in NOT_BOOLEANS:
        with pytest.raises(lsm.LsmjaxError, match=f"{name} must be True or False"):
            function(*required, **{name: value})


@pytest.mark.parametrize("name", MIXED)
def test_an_argument_that_may_be_a_boolean_refuses_words_for_one(name):
    for value in ("no", "False", "yes", 2):
        with pytest.raises(lsm.LsmjaxError):
            MIXED[name](**{name: value})
    MIXED[name](**{name: np.False_})


def test_a_flag_is_checked_by_position_too():
    with pytest.raises(lsm.LsmjaxError, match="reverse must be True or False, not 'tukey'"):
        MEANS.pairs("tukey")


@pytest.mark.parametrize("truth", [False, True])
def test_booleans_of_numpy_and_jax_and_0_and_1_are_taken(truth):
    expected = MEANS.pairs(reverse=truth).summary(infer=truth)
    for value in (np.bool_(truth), int(truth), np.int64(truth), np.array(truth), jnp.array(truth)):
        pd.testing.assert_frame_equal(MEANS.pairs(reverse=value).summary(infer=value), expected)


def test_none_is_taken_only_where_it_can_mean_the_default():
    pd.testing.assert_frame_equal(MEANS.pairs(reverse=None).summary(), MEANS.pairs().summary())
    with pytest.raises(lsm.LsmjaxError, match="sort must be True or False"):
        MEANS.cld(sort=None)


def test_reversed_letters_start_from_the_highest_mean():
    means = lsm.from_estimates([5.0, 9.0, 1.0, 4.9], np.eye(4) / 100, levels=list("wxyz"))
    table = means.cld(reverse=True)
    assert list(zip(table["level"], table["group"], strict=True)) == list(
        zip("xwzy", "abbc", strict=True)
    )
    unsorted = means.cld(reverse=True, sort=False)
    assert list(unsorted["level"]) == list("wxyz")
    assert list(unsorted["group"]) == list("bacb")
