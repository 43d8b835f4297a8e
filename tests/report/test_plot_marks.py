"""Letters, brackets, observations, p-value plots and legends: what is drawn, and where."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import lsmjax as lsm
from lsmjax.report.plots.verdicts import p_value_label
from tests.fits import ols, warp
from tests.report.tables import drawn

pytestmark = pytest.mark.filterwarnings("error::lsmjax.LsmjaxWarning")
PIGS, BREAKS = lsm.datasets.load("pigs"), lsm.datasets.load("warpbreaks")


@pytest.fixture(scope="module")
def means():
    return lsm.lsmeans(ols("np.log(conc) ~ source + C(percent)", PIGS), "source")


def texts(ax, gid):
    return [text for text in ax.texts if text.get_gid() == gid]


def brackets(ax):
    """Each bracket's label, by the two positions that it joins in a vertical plot."""
    lines = [line for line in ax.lines if line.get_gid() == "brackets"]
    ends = [tuple(np.round(line.get_xdata()[1:3]).astype(int)) for line in lines]
    return dict(zip(ends, (text.get_text() for text in texts(ax, "brackets")), strict=True))


def test_letters_are_those_of_cld_and_skip_what_is_not_estimable():
    means = lsm.lsmeans(ols("breaks ~ wool * tension", BREAKS.iloc[:45]), "tension | wool")
    axes = means.plot(letters="XYZ", alpha=0.2, adjust="none")
    table = means.cld(0.2, "none", letters="XYZ").sort_values(["wool", "tension"]).dropna()
    assert [text.get_text() for ax in axes for text in texts(ax, "letters")] == list(table.group)


def test_brackets_have_the_p_values_of_their_pairs(means):
    upright = {"horizontal": False, "type": "response"}
    assert brackets(means.plot(brackets=True, stars=True, **upright)) == {
        (0, 1): "***",
        (0, 2): "***",
    }
    assert brackets(means.plot(brackets="all", **upright))[1, 2] == "p = 0.057"
    # Other rows, in another order, than those that the contrasts were taken of.
    own = means.contrast("trt.vs.ctrl", ref="soy", adjust="none")[1]
    label = f"p = {own.test().p_value.item():.3f}"
    assert brackets(means[[2, 1]].plot(brackets=own, **upright)) == {(0, 1): label}


def test_a_p_value_is_never_rounded_across_alpha():
    labels = [p_value_label(p, False, 0.05) for p in (0.04996, 0.0501, 0.9999)]
    assert labels == ["p = 0.04996", "p = 0.050", "p > 0.999"]


@pytest.mark.parametrize("horizontal", [True, False])
def test_marks_stay_inside_the_panel_and_clear_of_the_data_and_each_other(horizontal):
    ax = lsm.lsmeans(warp(), "wool * tension").plot(
        letters=True, brackets="all", observed=(BREAKS, "breaks"), horizontal=horizontal
    )
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 6 + 15
    points = ax.transData.transform(drawn(ax, "observed")[0].get_xydata())
    for box in boxes:
        assert ax.bbox.count_contains(box.corners()) == 4
        assert box.count_overlaps(boxes) == 1 and not box.count_contains(points)


def test_observations_stand_by_their_means_on_the_scale_shown(means):
    data = PIGS.assign(conc=PIGS.conc.mask(PIGS.index == 0))
    for response in ("conc", data.conc[::-1]):
        x, y = drawn(means[[2, 0]].plot(observed=(data, response)), "observed")[0].get_data()
        for position, level in enumerate(["skim", "fish"]):
            wanted = np.log(data.conc[data.source == level].dropna())
            assert_allclose(x[np.round(y) == position], wanted)
    ax = means.plot(observed=(PIGS.to_dict("list"), "conc"), type="response")
    assert_allclose(drawn(ax, "observed")[0].get_xdata(), PIGS.conc)
    with pytest.warns(lsm.LsmjaxWarning, match="before any transformation"):
        means.plot(observed=(PIGS, np.log(PIGS.conc)))


def test_an_interaction_plot_has_each_lines_observations():
    fiber = lsm.datasets.load("fiber")
    fit, at = ols("strength ~ machine * diameter", fiber), {"diameter": [15, 32]}
    ax = lsm.lsmip(fit, "machine ~ diameter", at=at, observed=(fiber, "strength"))
    lines = zip(drawn(ax, "observed"), drawn(ax, "estimates"), "ABC", strict=True)
    for points, line, machine in lines:
        assert points.get_color() == line.get_color()
        assert_allclose(
            points.get_xydata(), fiber[fiber.machine == machine][["diameter", "strength"]]
        )
    axes = lsm.lsmip(warp(), "~ tension | wool", observed=(BREAKS, "breaks"))
    x, y = drawn(axes[1], "observed")[0].get_data()
    assert_allclose(
        pd.Series(y).groupby(np.round(x)).mean(), drawn(axes[1], "estimates")[0].get_ydata()
    )


@pytest.mark.parametrize(("method", "options"), [("pairwise", {}), ("consec", {"side": "<"})])
def test_a_segment_joins_each_pair_at_its_p_value(method, options):
    means = lsm.lsmeans(warp(), "tension | wool")
    wanted = means.contrast(method).test(**options).query("wool == 'B'")
    ax = means.pwpp(method, **options)[1]
    levels = [tick.get_text() for tick in ax.get_yticklabels()]
    assert levels == ["M", "L", "H"]
    starts = np.array(drawn(ax, "comparisons")[0].get_segments())[:, 0].reshape(-1, 2, 2)
    assert_allclose(starts[:, 0, 0], wanted.p_value)
    assert [" - ".join(levels[int(y)] for y in own) for own in starts[..., 1]] == list(
        wanted.contrast
    )


def test_tiny_p_values_keep_their_order_in_their_own_zone(means):
    p = np.array(drawn(means.pwpp(), "comparisons")[0].get_segments())[::2, 0, 0]
    assert 0 < p[1] < p[0] < 1e-4 < p[2]


@pytest.mark.parametrize("layout", [None, "constrained", "own"])
def test_a_legend_covers_no_panel_and_stays_in_the_figure(layout):
    fit = ols("noise ~ size * type * side", "auto_noise")
    given = None if layout == "own" else pyplot.subplots(1, 3, layout=layout)[1][:2]
    figure = lsm.lsmip(fit, "type ~ size | side", ax=given)[0].figure
    figure.draw_without_rendering()
    box = (figure.legends[0] if given is None else given[1].get_legend()).get_window_extent()
    assert not box.count_overlaps([ax.bbox for ax in figure.axes])
    assert figure.bbox.count_contains(box.corners()) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.plot(brackets="some"), "brackets must be"),
        (lambda m: m.plot(stars=True), "Add brackets=True"),
        (lambda m: m.plot(brackets=m.contrast("eff")), "difference of two rows"),
        (lambda m: m[:2].plot(brackets=m.pairs()), "not of the rows plotted"),
        (lambda m: m.pwpp(lsm.lsmeans(ols("conc ~ source", PIGS), "source").pairs()), "not of the"),
        (lambda m: lsm.lsmeans(m, "source").plot(brackets=m.pairs(), by="source"), "across panels"),
        (
            lambda m: lsm.ref_grid(ols("conc ~ source + C(percent)", PIGS)).plot(brackets="all"),
            "66 br",
        ),
        (lambda m: m.plot(observed=PIGS), "the data and their response"),
        (lambda m: m.plot(observed=(PIGS, "source")), "must be a number"),
        (lambda m: m.plot(observed=(BREAKS, "breaks")), "no column 'source'"),
        (lambda m: m.plot(observed=(PIGS.assign(source="oats"), "conc")), "No observation"),
        (lambda m: m.plot(observed=(PIGS, 0 * PIGS.conc)), "no finite value"),
        (lambda m: m.pairs().plot(observed=(PIGS, "conc")), "go with means"),
        (lambda m: m.pwpp(m.pairs(), reverse=True), "already made"),
        (lambda m: m.pwpp(adjusts="holm"), "Did you mean 'adjust'"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(means, call, message):
    with pytest.raises(lsm.LsmjaxError, match=message):
        call(means)
    assert not pyplot.get_fignums()


def test_a_posterior_has_observations_but_no_p_values():
    draws = np.random.default_rng(0).normal(28, 2, size=(200, 2))
    means = lsm.lsmeans(lsm.from_draws(draws, "~ 0 + wool", BREAKS), "wool")
    assert len(drawn(means.plot(observed=(BREAKS, "breaks")), "observed")[0].get_xdata()) == 54
    for call in (means.pwpp, lambda: means.plot(letters=True), lambda: means.plot(brackets=True)):
        with pytest.raises(lsm.LsmjaxError, match=r"wald\(\)"):
            call()
