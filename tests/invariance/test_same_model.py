"""Changes that leave a model the same leave its tables the same."""

import random
import zlib

import pytest

from tests.invariance.same_model import AGREEMENTS, FITS, QUESTIONS, compare, versions_of


@pytest.mark.slow
@pytest.mark.parametrize("fit_name", FITS)
def test_a_sample_of_the_comparisons(fit_name):
    """Each fit meets calendar years and one other change, under the same three questions."""
    rng = random.Random(zlib.crc32(fit_name.encode()))
    others = [name for name in versions_of(fit_name) if name != "years"]
    questions = rng.sample(QUESTIONS, 3)
    verdicts = {
        (version_name, question): compare(fit_name, version_name, question)
        for version_name in ["years", rng.choice(others)]
        for question in questions
    }
    assert {key: verdict for key, verdict in verdicts.items() if verdict not in AGREEMENTS} == {}


@pytest.mark.slow
@pytest.mark.parametrize("fit_name", ["OLS", "GLM quasi", "GEE", "RLM", "MixedLM KR", "MANOVA"])
def test_calendar_years_are_served_and_not_just_refused(fit_name):
    assert compare(fit_name, "years", ("means", "equal", "link")) == "same"


@pytest.mark.slow
def test_a_covariance_that_statsmodels_spoilt_in_inverting_is_never_shown():
    """After BFGS, this fit's own SEs are out by up to a fifth. In some versions it stops short."""
    assert compare("NegativeBinomial", "far", ("means", "equal", "link")) in AGREEMENTS
