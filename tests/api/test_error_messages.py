import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from tests.fits import ols, random_frame

DATA = random_frame(0, dose=3, sex=2)
FIT = ols("np.sqrt(y) ~ dose * sex + np.log(x) + z", DATA)
MEANS = lsm.lsmeans(FIT, "dose | sex")
DRAWS = np.random.default_rng(0).normal(size=(50, 3))
POSTERIOR = lsm.lsmeans(lsm.from_draws(DRAWS, "~ dose", DATA), "dose")
CASES = {
    "lsm.lsmeans(FIT, 'dos')": "Did you mean 'dose'.*'sex'",
    "lsm.lsmeans(FIT, 'dose', by='sx')": "Did you mean 'sex'",
    "lsm.lsmeans(FIT, 'dose | sex', by='x')": "Use one of them",
    "lsm.lsmeans(FIT, 'dose | sex | x')": "at most one",
    "lsm.lsmeans(FIT, 'pairwse ~ dose')": "Did you mean 'pairwise'",
    "lsm.lsmeans(FIT, 'dose', weigths='cells')": "Did you mean 'weights'",
    "lsm.lsmeans(FIT, 'dose', covreduce=False)": "Did you mean 'cov_reduce'",
    "lsm.lsmeans(FIT, 'dose', mode='prob')": "Unknown keyword 'mode'",
    "lsm.lsmeans(FIT, 'dose', weights='prop')": "Did you mean 'proportional'",
    "lsm.lsmeans(FIT, 'dose', weights=[1, 2, 3])": "averages 2 cells",
    "lsm.lsmeans(FIT, 'dose', weights=[1, -1])": "not negative",
    "lsm.lsmeans(FIT, 'sex', weights=np.median)": "weighted mean",
    "lsm.lsmeans(FIT, 'dose', at={'sex': 'sex3'})": "Choices: 'sex0', 'sex1'",
    "lsm.lsmeans(FIT, 'dose', at={'xx': 1})": "Did you mean 'x'",
    "lsm.lsmeans(FIT, 'dose', at={'x': 'high'})": "finite numbers",
    "lsm.lsmeans(FIT, 'dose', at={'x': [1, 1]})": "repeats",
    "lsm.lsmeans(FIT, 'dose', at={'x': -1})": r"np.log\(x\) is not defined at x = -1",
    "lsm.lsmeans(FIT, 'dose', at=[1, 2])": "dict of values or a DataFrame",
    "lsm.lsmeans(FIT, 'dose', cov_reduce={'x': 2})": "use at=",
    "lsm.lsmeans(FIT, 'dose', cov_reduce='z ~ z')": "from itself",
    "lsm.lsmeans(FIT, 'dose', nesting={'dose': 'sex', 'sex': 'dose'})": "circle",
    "lsm.lsmeans(FIT, 'dose', df='satterthwaite')": "mixed model",
    "lsm.lsmeans(FIT, 'dose', df=-1)": "positive",
    "lsm.lsmeans(FIT, 'dose', vcov=np.eye(2))": r"\(8, 8\)",
    "lsm.lsmeans(FIT, 'dose', vcov=2 * np.eye(8) - 1).summary()": "positive semi-definite",
    "lsm.lsmeans(FIT, 'dose', tran='boxcox')": "parameter",
    "lsm.lsmeans(FIT, 'dose', tran=(np.log, np.exp))": "jax.numpy",
    "lsm.lsmeans(FIT, 'dose', regrid='respons')": "Did you mean 'response'",
    "lsm.lsmeans(FIT, 'dose', mult_name='m')": "several responses",
    "lsm.lsmeans(FIT, 'dose', offset=[1, 2])": "one finite number",
    "lsm.lsmeans(DATA, 'dose')": "no adapter for a DataFrame.*from_coefs.*from_function",
    "lsm.lsmeans(MEANS, 'dose', weights='counterfactual')": "rows of the data",
    "lsm.lsmeans(MEANS[:5], 'dose')": "every combination",
    "lsm.lsmeans(MEANS, 'dose', cov_reduce=False)": "already made",
    "lsm.lstrends(FIT, 'dose', var='sex')": "is a factor",
    "lsm.lstrends(FIT, 'dose')": "must name the covariate",
    "lsm.lstrends(FIT, 'dose', var='x * z')": "several covariates",
    "lsm.lstrends(FIT, 'dose', var='x', delta=0)": "other than 0",
    "lsm.lstrends(FIT, 'dose', var='x', delta=-9)": "not defined",
    "lsm.lstrends(FIT, 'dose', var='z ** 2', at={'z': 0})": "does not change",
    "lsm.lstrends(MEANS, 'dose', var='x')": "not a result",
    "lsm.linest(FIT, [1, 2])": "needs 8 finite numbers",
    "lsm.linest(FIT, {'intercept': 1})": "Did you mean 'Intercept'",
    "lsm.concat([MEANS, POSTERIOR])": "different fits",
    "lsm.concat([MEANS, MEANS.regrid()])": "different scales",
    "lsm.from_estimates([1, 2], np.eye(2), levels='abc')": "2 distinct combinations",
    "lsm.options(levl=0.9)": "Did you mean 'level'",
    "lsm.datasets.load('pig')": "Did you mean 'pigs'",
    "MEANS.summary(level=95)": "between 0 and 1",
    "MEANS.summary(ajust='none')": "Did you mean 'adjust'",
    "MEANS.confint(adjust='tuckey')": "Did you mean 'tukey'",
    "MEANS.summary(type='resp')": "Did you mean 'response'",
    "MEANS.summary(interval='hdi')": "posterior draws",
    "MEANS.summary(adjust='simultaneous')": "posterior draws",
    "MEANS.test(null=[1, 2])": "each of the 6 rows",
    "MEANS.test(side='up')": "Unknown side",
    "MEANS.test(delta=-1)": "0 or more",
    "MEANS.contrast({'a': [1, -1]})": "has 2 numbers, but needs 3",
    "MEANS.contrast('trt.vs.ctrl', ref=0)": "Unknown level",
    "MEANS.contrast('poly', ref='dose0')": "Unknown keyword 'ref'",
    "MEANS.contrast('consec', offset=[1, 2, 3])": "2 contrasts",
    "MEANS.pairs(by=['dose', 'sex'])": "nothing to contrast",
    "MEANS.pairs().regrid()": "cannot be back-transformed",
    "MEANS.pairs().confint(interval='prediction')": "not for contrasts",
    "MEANS.pairs().joint_test(null=1)": "contradict",
    "MEANS.regrid().linfct": "not linear",
    "MEANS.regrid().effect_size()": "sigma=",
    "MEANS.coef()": "not contrasts",
    "MEANS.draws()": "needs posterior draws",
    "MEANS[7]": "none of the 6 rows",
    "MEANS.update(labels={'sex': ['f', 'f']})": "distinct",
    "POSTERIOR.pairs().summary(adjust='tukey')": "no meaning for posterior",
    "POSTERIOR.summary(df=3)": "no meaning for posterior",
    "POSTERIOR.test(side='>')": "no meaning for posterior",
    "POSTERIOR.cld()": "no meaning for posterior",
    "POSTERIOR.joint_test()": r"wald\(\)",
    "POSTERIOR.regrid('log').summary()": "log of a negative",
    "lsm.lsmeans(lsm.design('~ dose', DATA), 'dose').summary()": "no estimates",
}


@pytest.mark.parametrize("call", CASES)
def test_bad_input_names_its_cause(call):
    with pytest.raises(lsm.LsmjaxError, match=CASES[call]):
        eval(call)


def test_a_misspelt_keyword_is_also_a_type_error():
    with pytest.raises(TypeError):
        MEANS.pairs(reversed=True)


def test_text_is_never_evaluated(tmp_path):
    marker = tmp_path / "made"
    code = f"open({str(marker)!r}, 'w')"
    for options in ({"specs": code}, {"var": f"x + {code}"}, {"cov_reduce": f"z ~ {code}"}):
        with pytest.raises(lsm.LsmjaxError):
            lsm.lstrends(FIT, **{"var": "x", **options})
    assert not marker.exists()


WORDS = "x z y dose sex np. log sqrt I C Q pairwise poly 0 1 2.5 1e999 None True ** // == not"
PIECES = [
    *WORDS.split(),
    *"~|*+-/:,.()[]`'\"<>%&@ \n\\\0é",
    *["np.log(x)", "z ~", "C(dose)", "Q('x')", "(x > 2)", "np.where(", "x ** ", "lambda: "],
]
TEXT = st.one_of(st.text(max_size=12), st.lists(st.sampled_from(PIECES), max_size=7).map("".join))
GRID = lsm.ref_grid(FIT)


@pytest.mark.slow
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(TEXT, st.sampled_from(["", "z ~ ", "x + ", "dose "]))
def test_any_text_gives_a_result_or_our_own_error(text, start):
    calls = (
        lambda: lsm.lsmeans(GRID, start + text),
        lambda: lsm.lstrends(GRID, "dose", var=start + text),
        lambda: lsm.lstrends(GRID, "dose", var=start + text, delta=0.1),
        lambda: lsm.lsmeans(GRID, "dose", cov_reduce=start + text),
    )
    for call in calls:
        try:
            result = call()
        except lsm.LsmjaxError:
            continue
        linfct = (result[0] if isinstance(result, tuple) else result).linfct
        assert isinstance(linfct, pd.DataFrame)
        assert np.isfinite(linfct.to_numpy()).all()
