"""`vcov="HC0"` to `"HC3"`, against R's sandwich package and statsmodels' refits."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import lsmjax as lsm
from tests.fits import notes, ols, quietly, same_numbers, table

KINDS = ("HC0", "HC1", "HC2", "HC3")
DATA = table("warpbreaks").assign(w=1 + np.arange(54) % 3, big=lambda d: (d.breaks > 25) * 1)
RIGHT, LOG = "~ wool + tension", sm.families.links.Log()
# sqrt(vcovHC(fit, kind)["woolB", "woolB"]), for lm and glm.
POISSON = [0.131065979, 0.136207761, 0.135938672, 0.14107407]
IN_R = {
    "weighted": (
        lambda: smf.wls(f"breaks {RIGHT}", DATA, weights=DATA.w).fit(),
        [3.20399707, 3.32969143, 3.35980252, 3.52425189],
    ),
    "gamma": (
        lambda: smf.glm(
            f"breaks {RIGHT}", DATA, family=sm.families.Gamma(LOG), var_weights=DATA.w
        ).fit(tol=1e-14),
        [0.101251235, 0.10522337, 0.106215966, 0.111458653],
    ),
    "poisson": (
        lambda: smf.glm(
            f"breaks {RIGHT}", DATA, family=sm.families.Poisson(), exposure=DATA.w
        ).fit(),
        POISSON,
    ),
    "discrete": (
        lambda: smf.poisson(f"breaks {RIGHT}", DATA, exposure=DATA.w).fit(disp=0),
        POISSON,
    ),
    "probit": (
        lambda: smf.probit(f"big {RIGHT}", DATA).fit(disp=0),
        [0.360282965, 0.374417041, 0.374544006, 0.389371605],
    ),
}


@pytest.mark.parametrize("name", IN_R)
def test_standard_errors_are_rs(name):
    fit = IN_R[name][0]()
    found = [lsm.lsmeans(fit, "wool", vcov=kind).pairs().summary().se[0] for kind in KINDS]
    np.testing.assert_allclose(found, IN_R[name][1], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_it_replaces_clusters_and_their_df_even_with_an_empty_cell(kind):
    data = DATA[9:]
    model = smf.ols("breaks ~ wool * tension", data)
    clustered = quietly(model, cov_type="cluster", cov_kwds={"groups": data.index % 6}, use_t=True)
    found = lsm.lsmeans(clustered, "tension", vcov=kind).summary()
    same_numbers(found, lsm.lsmeans(quietly(model, cov_type=kind, use_t=True), "tension").summary())
    assert f"the {kind} sandwich" in notes(found)


@pytest.mark.parametrize("kind", KINDS)
def test_frequencies_count_as_repeated_rows(kind):
    family, counts = sm.families.Poisson(), DATA.w - 1
    short = smf.glm(f"breaks {RIGHT}", DATA, family=family, freq_weights=counts).fit()
    long = smf.glm(f"breaks {RIGHT}", DATA.loc[DATA.index.repeat(counts)], family=family).fit()
    same_numbers(*(lsm.lsmeans(fit, "wool", vcov=kind).summary() for fit in (short, long)), 1e-6)


def test_a_cell_of_one_row_gets_no_test():
    with pytest.warns(lsm.LsmjaxWarning):
        tests = lsm.lsmeans(
            ols("breaks ~ wool * tension", DATA[8:]), "wool * tension", vcov="HC3"
        ).test()
    assert tests.p_value.isna().tolist() == [True] + [False] * 5


def test_refusals():
    with pytest.raises(lsm.LsmjaxError, match="Did you mean 'HC3'"):
        lsm.lsmeans(ols("breaks ~ wool", DATA), "wool", vcov="hc3")
    with pytest.raises(lsm.LsmjaxError, match="no covariance named 'HC3'"):
        lsm.lsmeans(smf.negativebinomial("breaks ~ wool", DATA).fit(disp=0), "wool", vcov="HC3")
    with pytest.raises(lsm.LsmjaxError, match="fitted model"):
        lsm.lsmeans(lsm.ref_grid(ols("breaks ~ wool", DATA)), "wool", vcov="HC3")
