import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from lsmjax.extend import LsmjaxError
from lsmjax.readers.draw_matrices import _SideBySide
from tests.posteriors import assert_by_hand, fiber, pooled, values

FORMULA = "~ machine + diameter"
NAMES = ["Intercept", "machine[T.B]", "machine[T.C]", "diameter"]
BETA = np.random.default_rng(0).normal([40, 1, -2, 1], 0.5, (2, 60, 4))
SIGMA = np.random.default_rng(1).uniform(1, 2, (2, 60))
FLAT = pooled(BETA)


def dataset(**more):
    variables = {"beta": (("chain", "draw", "term"), BETA), "sigma": (("chain", "draw"), SIGMA)}
    return xr.Dataset(variables | more, {"chain": [0, 1], "draw": range(60)})


def from_arviz():
    groups = {"posterior": {"beta": BETA, "sigma": SIGMA}}
    return az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)


def by_term():
    return xr.Dataset(
        {
            "diameter": (("chain", "draw"), BETA[..., 3]),
            "machine": (("chain", "draw", "level"), BETA[..., [2, 1]]),
            "Intercept": (("chain", "draw"), BETA[..., 0]),
        },
        {"level": ["C", "B"]},
    )


def table():
    named = pd.DataFrame(FLAT, columns=NAMES).assign(chain=np.repeat([1, 2], 60), lp__=0.0)
    return named.iloc[np.arange(120).reshape(2, 60).T.ravel(), ::-1]


CONTAINERS = {
    "matrix": (lambda: FLAT, None, 1),
    "chains": (lambda: BETA, None, 2),
    "dict": (lambda: {"beta": FLAT, "tau": FLAT}, "beta", 1),
    "dict of chains": (lambda: {"b": BETA[..., 1:], "a": BETA[..., 0]}, ["a", "b"], 2),
    "dict by name": (lambda: dict(list(zip(NAMES, FLAT.T, strict=True))[::-1]), None, 1),
    "table with interleaved chains": (table, None, 2),
    "bare table": (lambda: pd.DataFrame(FLAT), None, 1),
    "subscripts": (lambda: pd.DataFrame({f"b[{i + 8}]": FLAT[:, i] for i in (2, 3, 0, 1)}), "b", 1),
    "dataset": (dataset, "beta", 2),
    "transposed": (lambda: dataset().beta.transpose("term", "draw", "chain"), None, 2),
    "labelled": (lambda: dataset().assign_coords(term=NAMES).sel(term=NAMES[::-1]), "beta", 2),
    "by term": (by_term, ["diameter", "machine", "Intercept"], 2),
    "stacked": (lambda: dataset().stack(sample=("chain", "draw")), "beta", 1),
    "tree": (lambda: xr.DataTree.from_dict({"posterior": dataset()}), "beta", 2),
    "arviz": (from_arviz, "beta", 2),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_draws(kind):
    make, coef, chains = CONTAINERS[kind]
    model = lsm.from_draws(make(), FORMULA, fiber(), coef=coef)
    np.testing.assert_array_equal(model.uncertainty.source, FLAT)
    assert model.uncertainty.chains == chains


def assert_matches(model):
    level = FLAT[:, :1] + np.column_stack([0 * FLAT[:, 0], FLAT[:, 1:3]])
    assert_by_hand(model, level, FLAT[:, 3], 1e-9)


def test_means_contrasts_and_trends_equal_those_by_hand():
    assert_matches(lsm.from_draws(BETA, FORMULA, fiber()))


def test_the_users_draws_are_copied():
    draws = FLAT.copy()
    model = lsm.from_draws(draws, FORMULA, fiber())
    draws[:] = 0
    np.testing.assert_array_equal(model.uncertainty.source, FLAT)


@pytest.mark.parametrize("sigma", ["sigma", SIGMA, SIGMA.ravel(), dataset().sigma.T])
def test_sigma_stays_paired_with_its_draw(sigma):
    model = lsm.from_draws(dataset(), FORMULA, fiber(), coef="beta", sigma=sigma)
    np.testing.assert_array_equal(model.sigma.value, SIGMA.ravel())


@pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated")
@pytest.mark.parametrize("engine", ["h5netcdf", "zarr"])
def test_a_lazy_posterior_is_read_in_blocks_and_only_where_needed(engine, tmp_path, monkeypatch):
    tree = xr.DataTree.from_dict({"posterior": dataset(mu=(("chain", "draw", "row"), BETA * 2))})
    tree.to_zarr(tmp_path / "fit") if engine == "zarr" else tree.to_netcdf(
        tmp_path / "fit", engine=engine
    )
    lengths, read = [], _SideBySide.__getitem__

    def counted(self, span):
        lengths.append(len(block := read(self, span)))
        return block

    monkeypatch.setattr(_SideBySide, "__getitem__", counted)
    with xr.open_datatree(tmp_path / "fit", engine=engine) as opened:
        model = lsm.from_draws(opened, FORMULA, fiber(), coef="beta", sigma="sigma")
        assert not lengths
        with lsm.options(memory=4096):
            assert_matches(model)
        assert 0 < max(lengths) < 120
        assert not any(array._in_memory for array in opened["posterior"].data_vars.values())


def test_a_file_opened_without_its_group_says_so(tmp_path):
    xr.DataTree.from_dict({"posterior": dataset()}).to_netcdf(
        tmp_path / "fit.nc", engine="h5netcdf"
    )
    with (
        xr.open_dataset(tmp_path / "fit.nc", engine="h5netcdf") as opened,
        pytest.raises(LsmjaxError, match="group='posterior'"),
    ):
        lsm.from_draws(opened, FORMULA, fiber())


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 120), st.integers(0, 120), st.permutations(range(5)))
def test_any_block_of_draws_crosses_chains_in_order(start, length, order):
    source = _SideBySide((dataset().beta, SIGMA), np.array(order))
    whole = np.column_stack([FLAT, SIGMA.ravel()])[:, order]
    np.testing.assert_array_equal(source[start : start + length], whole[start : start + length])


def test_draws_go_straight_into_arviz():
    result = lsm.lsmeans(lsm.from_draws(BETA, FORMULA, fiber()), "machine").pairs()
    draws = result.draws()
    assert (draws.sizes["chain"], draws.sizes["draw"]) == (2, 60)
    summary = az.summary(draws, round_to="none")
    np.testing.assert_allclose(summary["mean"].astype(float), values(result).mean(axis=0))
    assert all(
        pair in row for pair, row in zip(["A - B", "A - C", "B - C"], summary.index, strict=True)
    )
    assert summary["r_hat"].notna().all()
    before = set(plt.get_fignums())
    az.plot_forest(draws, backend="matplotlib")
    (figure,) = set(plt.get_fignums()) - before
    plt.close(figure)


def test_estimability_comes_from_the_design():
    data = pd.DataFrame({"a": list("ppq"), "b": list("uvu")})
    table = lsm.lsmeans(lsm.from_draws(FLAT, "~ a * b", data), "a").summary()
    assert table["estimate"].isna().tolist() == [False, True]


WITH_NAN = np.where(np.arange(120)[:, None] == 7, np.nan, FLAT)
LARGER = dict(zip([*NAMES, "machine[T.B]:diameter"], [*FLAT.T, FLAT[:, 0]], strict=True))


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (FLAT[:, :3], {}, "hold 3 coefficients, but the design has 4"),
        (BETA[..., :3], {}, "hold 3 coefficients, but the design has 4"),
        (FLAT.T, {}, "one draw a row"),
        (FLAT[:1], {}, "at least two draws"),
        (WITH_NAN, {}, "NaN"),
        ("draws.csv", {}, "must be numbers"),
        (dataset(), {"coef": "bta"}, "Did you mean 'beta'"),
        (dataset(), {}, "list in coef="),
        (dataset().assign_coords(term=list("wxyz")), {"coef": "beta"}, "Unknown coefficient 'w'"),
        (dataset().rename(draw="step"), {}, "'chain' and 'draw'"),
        (LARGER, {}, "coefficients that the formula lacks"),
        ({"b": FLAT[:, 1:], "Intercept": FLAT[:, 0]}, {"coef": ["b", "Intercept"]}, "the order"),
        ({"a": FLAT[:9, 0], "b": FLAT[:, 1:]}, {"coef": ["a", "b"]}, "different numbers of draws"),
        (FLAT, {"sigma": SIGMA[0]}, "each of the 120 draws"),
        (FLAT, {"lnk": "log"}, "Did you mean 'link'"),
    ],
)
def test_bad_draws_are_refused(draws, options, message):
    with pytest.raises(LsmjaxError, match=message):
        lsm.from_draws(draws, FORMULA, fiber(), **options)
