"""Any frame that fits also saves and loads."""

import datetime as dt
import io
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import marreg
from marreg.storage.values import Encoder, decode
from tests.odd_columns import CELLS, TIMES, columns, objects
from tests.support import REFERENCE, fitted, survey

COLUMNS = columns()
BASE = pd.DataFrame({"y": [1, 2.5, np.nan, 4, 4.5, 7], "x": np.arange(6.0)})


def saved(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    return file


def data_of(results):
    return results.model._spec.arguments.data


def through_a_file(data):
    return data_of(marreg.load(saved(fitted(data, "y ~ x"))))


def shown(values):
    """Each cell's type and value; for a time, its clock time and offset."""
    return [
        (type(cell), cell.isoformat() if isinstance(cell, pd.Timestamp) else repr(cell))
        for cell in values
    ]


@pytest.mark.parametrize("name", COLUMNS)
def test_every_dtype_comes_back(name):
    encode, column = Encoder(), COLUMNS[name]
    found = decode(encode(column), encode.arrays)
    assert shown(found) == shown(column)
    if name.startswith("zone"):  # an equal zone may be another library's
        assert found.dt.unit == column.dt.unit
    else:
        assert found.dtype == column.dtype


any_column = st.one_of(
    st.sampled_from(list(COLUMNS)).map(lambda name: COLUMNS[name].iloc[[0, 1, 2, 3, 1, 0]]),
    st.lists(st.sampled_from(CELLS) | st.text() | st.floats(), min_size=6, max_size=6).map(objects),
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    unused=st.lists(any_column, max_size=3),
    labels=st.lists(st.sampled_from(["u", "", 7, 1.5, ("a", 1), TIMES[0]]), min_size=3, max_size=3),
    levels=st.lists(any_column, max_size=2),
)
def test_any_frame_that_fits_saves_and_loads(unused, labels, levels):
    data = pd.concat([BASE, *(column.reset_index(drop=True) for column in unused)], axis=1)
    data.columns = pd.Index(objects(["y", "x", *labels[: len(unused)]]))
    try:
        if levels:
            data.index = pd.MultiIndex.from_arrays(levels) if levels[1:] else pd.Index(levels[0])
    except (TypeError, ValueError, NotImplementedError):
        pass  # pandas has no index of lists, or of float16
    results = fitted(data, "y ~ x")
    loaded = marreg.load(saved(results))
    pd.testing.assert_frame_equal(loaded.summary_frame(), results.summary_frame())
    found = data_of(loaded)
    assert shown(found.columns) == shown(data.columns)
    for k in range(data.shape[1]):
        assert shown(found.iloc[:, k]) == shown(data.iloc[:, k])
    for k in range(data.index.nlevels):
        assert shown(found.index.get_level_values(k)) == shown(data.index.get_level_values(k))


def test_the_members_of_a_file_do_not_grow_with_its_rows():
    def members(n):
        data = survey(n).assign(mixed=objects(CELLS[k % len(CELLS)] for k in range(n)))
        weights = list(data["w"].to_numpy())  # of NumPy's scalars
        return len(zipfile.ZipFile(saved(fitted(data, sample_weights=weights))).namelist())

    assert members(1100) == members(2200) < 60


def test_other_containers_come_back():
    masked, records = np.ma.array([1, 2], mask=[0, 1]), np.array([(1, "a")], "i4,O")
    lookup = {k: np.float64(k) for k in range(2000)}
    grid = np.array([[1, "a"], [None, 2.5]], dtype=object)
    encode = Encoder()
    found = decode(encode([masked, records, lookup, tuple(lookup), grid]), encode.arrays)
    assert [item.tolist() for item in found[:2]] == [[1, None], [(1, "a")]]
    assert (found[2], found[3], found[4].tolist()) == (lookup, tuple(lookup), grid.tolist())


def test_a_cell_that_cannot_be_saved_costs_that_cell():
    lock = threading.Lock()
    with pytest.warns(marreg.DataWarning, match="1 value of type lock"):
        found = through_a_file(BASE.assign(u=objects([lock, 1, 2, 3, 4, 5])))
    assert found["u"].tolist() == [str(lock), 1, 2, 3, 4, 5]


def test_a_cell_whose_class_is_gone_costs_that_cell(monkeypatch):
    colour = next(cell for cell in CELLS if type(cell).__name__ == "Colour")
    file = saved(fitted(BASE.assign(u=objects([colour, 1, 2, 3, 4, 5])), "y ~ x"))
    monkeypatch.delattr("tests.odd_columns.Colour")
    with pytest.warns(marreg.DataWarning, match="1 value of type Colour"):
        assert data_of(marreg.load(file))["u"].tolist() == [None, 1, 2, 3, 4, 5]


def test_arrow_columns_are_read_without_pyarrow(monkeypatch):
    pytest.importorskip("pyarrow")
    encode = Encoder()
    encoded = encode(COLUMNS["arrow list<item: int8>"].array)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert decode(encoded, encode.arrays).tolist() == [[1, None], None, [1, None], [1, None]]


def test_zones_that_the_release_wrote_and_could_not_read():
    with pytest.warns(marreg.DataWarning, match="'EDT', which is unknown"):
        results = marreg.load(REFERENCE / "format-1-zones.marreg")
    assert_allclose(results.params, np.polyfit(*BASE.dropna()[["x", "y"]].T.values, 1)[::-1])
    data, times = data_of(results), pd.date_range("2020-01-01", periods=6, freq="60D", tz="UTC")
    hours = {"paris": [1, 1, 2, 2, 2, 1], "utc": 0, "offset": 21, "edt": 0}
    for name, hour in hours.items():
        assert list(data[name]) == list(times)
        assert_array_equal(data[name].dt.hour, hour)
    assert data["day"].iloc[1] == dt.date(2020, 3, 1)
