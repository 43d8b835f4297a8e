"""`save` and `load`."""

import datetime
import decimal
import enum
import fractions
import io
import json
import os
import pickle
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmjax as lsm
from tests.storage import cases, kept
from tests.storage.test_pickles import contents, opened

KEPT = [(version, name) for version in kept.FORMATS for name in kept.names(version, ".lsm")]
REFUSED = {
    "function": "function that defines its model",
    "own-transformation": "your own function cube",
    "own-df": "your own df function",
    "own-rule": "class HalfDf",
    "own-covariance": "your own covariance function",
    "engine-term": "lost in pickling",
}
MEANS = kept.members(1)["means.lsm"]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "value.lsm"

    def from_bytes(content):
        path.write_bytes(content)
        return lsm.load(path)

    return from_bytes


def rewritten(changes, method=zipfile.ZIP_DEFLATED):
    """The file of some means, with other members."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(MEANS)) as old, zipfile.ZipFile(buffer, "w", method) as new:
        for name, content in ({n: old.read(n) for n in old.namelist()} | changes).items():
            new.writestr(name, content)
    return buffer.getvalue()


def holding(value, version=1):
    return rewritten({"lsmjax.json": json.dumps({"format": version, "value": value})})


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), KEPT)
def test_a_kept_file_holds_what_its_pickle_does_and_can_be_saved_again(version, name, load):
    value = load(kept.members(version)[f"{name}.lsm"])
    if name.startswith("lazy") or name == "bootstrap-means":
        kept.assert_same(kept.tables(value), kept.expected(version, name), 1e-7)
    else:
        assert contents(value) == contents(opened(version, name))
    assert contents(load(kept.saved(opened(version, name)))) == contents(value)


WITHOUT_LIBRARIES = """
import json, pathlib, sys
for name in "statsmodels patsy formulaic formulae lifelines bambi pymc numpyro xarray".split():
    sys.modules[name] = None
import lsmjax as lsm
from tests.storage import kept
loaded = {path.stem: lsm.load(path) for path in pathlib.Path(sys.argv[1]).iterdir()}
print(json.dumps({name: kept.tables(loaded[name]) for name in sys.argv[2:]}))
"""


@pytest.mark.slow
def test_files_load_and_work_without_the_libraries_that_fitted(tmp_path):
    for name in kept.names(1, ".lsm"):
        (tmp_path / f"{name}.lsm").write_bytes(kept.members(1)[f"{name}.lsm"])
    used = ["kenward-roger", "negative-binomial", "zero-inflated", "pooled-means", "ar1", "bambi"]
    command = [sys.executable, "-c", WITHOUT_LIBRARIES, tmp_path, *used]
    found = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
    for name in used:
        kept.assert_same(found[name], kept.expected(1, name), 1e-7)


def test_a_loaded_result_can_change_its_df_method_and_join_the_original(load):
    means = cases.CASES["satterthwaite"]()
    again = load(kept.saved(means))
    assert str(again.pairs().summary(df="kenward-roger")) == str(
        means.pairs().summary(df="kenward-roger")
    )
    np.testing.assert_array_equal(lsm.concat([means, again]).predict(), [*means.predict()] * 2)


def test_lazy_draws_are_read_into_the_file_once(tmp_path, load):
    values = np.random.default_rng(0).normal(size=(2, 500, 6))
    xarray.Dataset({"b": (("chain", "draw", "k"), values)}).to_netcdf(tmp_path / "draws.nc")
    with xarray.open_dataset(tmp_path / "draws.nc") as lazy, lsm.options(memory=20_000):
        both = lsm.lsmeans(lsm.from_draws(lazy, cases.RIGHT, cases.PIGS), "pairwise ~ source")
        assert not isinstance(both.means._analysis.estimates.uncertainty.source, np.ndarray)
        content, wanted = kept.saved(both), both.contrasts.draws()
    (tmp_path / "draws.nc").unlink()
    assert len(content) < 1.5 * values.nbytes
    xarray.testing.assert_allclose(load(content).contrasts.draws(), wanted, rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", REFUSED)
def test_what_depends_on_code_says_so_and_offers_what_can_be_saved(name, tmp_path):
    with pytest.raises(lsm.LsmjaxError, match=rf"{REFUSED[name]}.*summary\(\).*draws\(\)"):
        lsm.save(opened(1, name), tmp_path / "refused.lsm")
    assert not list(tmp_path.iterdir())


def test_a_term_that_needs_its_engine_is_named_and_its_means_can_be_saved(load):
    model = cases.CASES["engine-term"]()
    with pytest.raises(lsm.LsmjaxError, match=r"the term cr\(diameter"):
        kept.saved(model)
    means = lsm.lsmeans(model, "machine")
    assert str(load(kept.saved(means))) == str(means)


ZONES = st.sampled_from(
    [None, "UTC", "Europe/Paris", datetime.timezone(datetime.timedelta(hours=-3))]
)
MOMENTS = st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2030, 1, 1))
SIMPLE = [
    st.text(),
    st.integers(),
    st.floats(allow_nan=False),
    st.booleans(),
    st.binary(),
    st.dates(),
    st.times(),
    MOMENTS,
    st.timedeltas(datetime.timedelta(-999), datetime.timedelta(999)),
    st.integers(-9, 9).map(np.int8),
    st.floats(-9, 9, width=32).map(np.float32),
    st.builds(lambda at, zone: pd.Timestamp(at, tz="UTC").tz_convert(zone), MOMENTS, ZONES),
    st.builds(pd.Period, MOMENTS, st.sampled_from(["M", "Q-MAR", "D"])),
    st.integers(0, 10**15).map(pd.Timedelta),
    st.integers(-9, 9).map(lambda left: pd.Interval(left, left + 0.5, "left")),
    st.sampled_from([decimal.Decimal("1.10"), fractions.Fraction(1, 3), uuid.UUID(int=7)]),
]


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.sampled_from([*SIMPLE, st.tuples(st.one_of(SIMPLE), st.text())]).flatmap(
        lambda kind: st.lists(kind, min_size=2, max_size=2, unique=True)
    )
)
def test_labels_keep_their_types(load, labels):
    means = lsm.from_estimates([1.0, 2.0], np.eye(2), levels={"g": labels})
    again = load(kept.saved(means))._analysis.estimand.labels.columns["g"].values
    wanted = means._analysis.estimand.labels.columns["g"].values
    assert [(type(v), v, str(v)) for v in again] == [(type(v), v, str(v)) for v in wanted]
    table = means.summary()
    pd.testing.assert_frame_equal(load(kept.saved(table)), table, check_exact=True)


def test_a_table_keeps_its_notes_and_what_the_user_added(load):
    table = (
        cases.means()
        .summary(type="response")
        .assign(
            count=pd.array([1, None, 3], "Int64"),
            text=pd.array(["a", None, "c"], "string"),
            mixed=[None, np.nan, pd.NaT],
            when=pd.date_range("2021-03-27", periods=3, tz="Europe/Paris"),
            band=pd.cut([1, 5, 9], 2),
        )
    )
    table.attrs["study"] = {"id": 7}
    for each in (table, table.iloc[:0], table[::-1], table.set_index(["source", "band"])):
        again = load(kept.saved(each))
        pd.testing.assert_frame_equal(again, each, check_exact=True)
        assert (again.notes, again.attrs, str(again)) == (each.notes, each.attrs, str(each))
    assert load(kept.saved(table)).notes and not load(kept.saved(table)).round(1).notes


def test_a_label_of_the_users_class_is_refused():
    arms = list(enum.IntEnum("Arm", "A B C"))
    with pytest.raises(lsm.LsmjaxError, match=r"class Arm.*make it text"):
        kept.saved(cases.estimates(levels={"arm": arms}).update(labels={"arm": arms}))


@pytest.mark.parametrize("value", [cases.pigs(), cases.PIGS, "means.lsm", opened(1, "pooled")])
def test_save_names_what_it_takes(value):
    with pytest.raises(lsm.LsmjaxError, match="takes a result, a table"):
        kept.saved(value)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (path := tmp_path / "means.lsm").write_bytes(MEANS)
    lazy = opened(1, "lazy-effect-sizes")
    source = lazy._analysis.estimates.uncertainty.source.source.source
    source.arrays[0].values[-1, -1] = np.nan
    with pytest.raises(lsm.LsmjaxError, match="NaN"):
        lsm.save(lazy, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == MEANS


@pytest.mark.skipif(os.name != "posix", reason="links and modes are POSIX's")
def test_saving_again_keeps_a_link_and_the_files_mode(tmp_path):
    (path := tmp_path / "private.lsm").touch(0o600)
    (link := tmp_path / "link.lsm").symlink_to(path)
    lsm.save(cases.estimates(), str(link))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert lsm.load(path).predict().tolist() == [1, 2, 4]


def test_a_bad_path_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.*folder"):
        lsm.save(cases.estimates(), tmp_path / "absent" / "means.lsm")
    with pytest.raises(lsm.LsmjaxError, match="not a file"):
        lsm.save(cases.estimates(), tmp_path)
    with pytest.raises(lsm.LsmjaxError, match="name of a file"):
        lsm.load(3)
    with pytest.raises(FileNotFoundError, match="absent"):
        lsm.load(tmp_path / "absent.lsm")


def test_a_cut_file_is_called_so(load):
    for length in [*range(50), *range(50, len(MEANS), 37), len(MEANS) - 1]:
        with pytest.raises(lsm.LsmjaxError, match="cut short"):
            load(MEANS[:length])


def test_a_changed_byte_never_changes_a_number(load):
    wanted, refused = contents(load(MEANS)), 0
    for at in range(0, len(MEANS), 17):
        try:
            found = load(MEANS[:at] + bytes([MEANS[at] ^ 4]) + MEANS[at + 1 :])
        except lsm.LsmjaxError:
            refused += 1
        else:
            assert contents(found) == wanted
    assert refused > len(MEANS) / 17 / 2


def npy(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


def test_a_foreign_file_is_called_so(load):
    np.savez(arrays := io.BytesIO(), a=np.ones(3))
    for content in (b"a,b\n1,2\n", arrays.getvalue(), npy(np.ones(3))):
        with pytest.raises(lsm.LsmjaxError, match=r"not a file that lsm\.save wrote\.$"):
            load(content)
    with pytest.raises(lsm.LsmjaxError, match="looks like a pickle"):
        load(pickle.dumps(cases.estimates()))


def test_a_newer_file_is_called_so_and_nothing_that_it_names_is_imported(load):
    for content in (
        holding(None, version=2),
        holding({"this": {}}),
        holding({"this:s": {}}),
        holding({"numpyro-site": {}}),
        holding({"result": {"tomorrow": 1}}),
    ):
        with pytest.raises(lsm.LsmjaxError, match="newer lsmjax"):
            load(content)
    assert "this" not in sys.modules


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_an_array_must_be_plain_and_of_its_stated_size(load, tmp_path):
    trap = npy(np.array([Trap(tmp_path / "ran")]), allow_pickle=True)
    inflated = npy(np.ones(2)).replace(b"(2,), }" + b" " * 12, b"(2000000000000,), }")
    for content in (trap, inflated):
        with pytest.raises(lsm.LsmjaxError, match="not a plain array"):
            load(rewritten({"0.npy": content}))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "content",
    [
        holding([1, 2]),
        holding({"result": {}}),
        holding({"array": 99}),
        holding(None, version="1"),
        rewritten({"lsmjax.json": "[" * 100_000}),
        rewritten({}, zipfile.ZIP_BZIP2),
    ],
    ids=range(6),
)
def test_a_malformed_file_is_called_damaged(content, load):
    with pytest.raises(lsm.LsmjaxError, match="damaged"):
        load(content)


@pytest.mark.parametrize("member", ["0.npy", "lsmjax.json"])
def test_a_file_that_unpacks_past_the_limit_is_refused(member, load):
    content = rewritten({member: b" " * 1_000_000})
    with lsm.options(max_entries=100_000):
        assert len(content) < 10_000 and len(load(MEANS)) == 12
        with pytest.raises(lsm.LsmjaxError, match=r"once unpacked.*max_entries"):
            load(content)


def test_a_range_or_a_repeated_array_counts_towards_the_limit(load):
    repeated = json.dumps({"format": 1, "value": [{"array": 0}] * 200})
    for content in (
        holding({"objects": [[-1], {"range": [0, 200_000, 1]}]}),
        rewritten({"lsmjax.json": repeated, "0.npy": npy(np.ones(1000))}),
    ):
        with lsm.options(max_entries=100_000), pytest.raises(lsm.LsmjaxError, match="unpacked"):
            load(content)


def test_a_file_that_was_zipped_again_still_loads(load):
    assert contents(load(rewritten({"notes.txt": "mine"}))) == contents(load(MEANS))
