"""Columns of every dtype, and object columns of every kind of cell, each four rows long."""

import datetime as dt
import enum
import uuid
from decimal import Decimal
from fractions import Fraction
from importlib.util import find_spec
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import tz

ZONES = {
    "name": "Europe/Paris",
    "zoneinfo": ZoneInfo("America/New_York"),
    "utc": dt.UTC,
    "offset": dt.timezone(dt.timedelta(hours=5, minutes=30)),
    "named offset": dt.timezone(dt.timedelta(hours=-4), "EDT"),
    "offset named like a zone": dt.timezone(dt.timedelta(hours=1), "CET"),
    "dateutil": tz.gettz("Europe/Paris"),
    "dateutil utc": tz.tzutc(),
    "dateutil offset": tz.tzoffset("BRT", -10800),
    "dateutil local": tz.tzlocal(),
}
TIMES = pd.DatetimeIndex(["2020-01-01", "2020-07-01 12:30:01", None, "2021-10-31 00:30"], tz="UTC")
try:
    list(TIMES.tz_convert(ZONES["dateutil"]))
except AttributeError:  # an old pandas cannot read the zone files of a new dateutil
    del ZONES["dateutil"]


class Colour(enum.Enum):
    RED = 1


CELLS = [
    *(None, pd.NA, pd.NaT, np.nan, np.inf, -0.0, 1.5, 7, 10**30, True, 1j),
    *("", "é\0b", b"\0\xff", np.str_("a"), np.float32(0.1), np.int8(3), np.uint64(2**63), np.True_),
    *(np.datetime64("2020-01-01"), np.timedelta64(3, "h"), Decimal("1.10"), Fraction(1, 3)),
    *(dt.date(1, 1, 1), dt.datetime(2020, 1, 1, 3), dt.time(4, 5), dt.timedelta(3), TIMES[1]),
    *(pd.Period("2020Q1"), pd.Interval(0, 1), uuid.UUID(int=5), Colour.RED, frozenset([1])),
    *((), (1, "a"), [1, [2]], {"a": 1}, np.arange(3)),
]


def objects(cells):
    return pd.Series(np.fromiter(cells, object), dtype=object)


def columns():
    days = TIMES.tz_convert(None)
    plain = [
        "bool",
        "int8",
        "uint64",
        "float16",
        "float32",
        "longdouble",
        "complex128",
        "m8[s]",
        "M8[s]",
        "M8[ms]",
    ]
    found = {
        **{dtype: np.arange(4).astype(dtype) for dtype in plain},
        **{f"zone: {name}": TIMES.tz_convert(zone) for name, zone in ZONES.items()},
        **{d: pd.array([1, None, 0, 1], dtype=d) for d in ("Int8", "Float32", "boolean")},
        **{f"period {freq}": days.to_period(freq) for freq in ("D", "Q-MAR", "W", "2M")},
        "large integers": pd.array([2**64 - 1, None, 0, 1], dtype="UInt64"),
        "text": ["a", None, "", "ü"],
        "string": pd.array(["a", None, "", "ü"], dtype="string"),
        "text as objects": objects("abcd"),
        "times as objects": objects(TIMES),
        "dates": objects(days.date),
        "ordered": pd.Categorical(["b", None, "a", "b"], ["c", "b", "a"], ordered=True),
        "cut": pd.cut([1, 5, np.nan, 9], [0, 3, 10]),
        "categories of times": pd.Categorical(TIMES.tz_convert(ZONES["named offset"])),
        "categories of pairs": pd.Categorical(objects([(1, 2), (1, 3), (1, 2), (0, 0)])),
        "no categories": pd.Categorical([None] * 4),
        "intervals": pd.interval_range(0, 4, closed="both"),
        "intervals of times": pd.interval_range(TIMES[0].tz_convert(ZONES["offset"]), periods=4),
        "sparse": pd.arrays.SparseArray([0, 0, 3, 0]),
        "sparse, filled with 1": pd.arrays.SparseArray([1, np.nan, 1, 2], fill_value=1.0),
        "sparse text": pd.arrays.SparseArray(objects("abaa").to_numpy(), fill_value="a"),
        **(_arrow_columns() if find_spec("pyarrow") else {}),
    }
    return {name: pd.Series(values) for name, values in found.items()}


def _arrow_columns():
    import pyarrow as pa

    kinds = [
        (pa.int64(), 2**62 + 1),
        (pa.float32(), np.nan),
        (pa.bool_(), True),
        (pa.string(), "a"),
        (pa.large_binary(), b"a"),
        (pa.null(), None),
        (pa.decimal128(7, 2), Decimal("1.10")),
        (pa.date32(), dt.date(2020, 1, 1)),
        (pa.time64("us"), dt.time(1, 2)),
        (pa.duration("ms"), dt.timedelta(1)),
        (pa.timestamp("ns", "+01:00"), TIMES[1]),
        (pa.list_(pa.int8()), [1, None]),
        (pa.struct({"a": pa.string()}), {"a": "b"}),
        (pa.map_(pa.string(), pa.int8()), [("a", 1)]),
        (pa.dictionary(pa.int8(), pa.string()), "a"),
    ]
    arrays = [pa.array([value, None, value, value], kind) for kind, value in kinds]
    arrays.append(pa.array([1, 2, 3, 4], pa.uint16()))
    return {f"arrow {array.type}": pd.arrays.ArrowExtensionArray(array) for array in arrays}
