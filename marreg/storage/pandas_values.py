"""pandas' frames, indexes and arrays, taken apart into plain arrays and put together again.

A dtype that cannot be built when the file is read leaves the same values in a plainer column.
"""

import datetime as dt
import re
from collections.abc import Callable
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from marreg._notes import Note, warn_of
from marreg.exceptions import DataWarning

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
# pyarrow's errors derive from these too.
_UNBUILDABLE = (TypeError, ValueError, ImportError, NotImplementedError, OverflowError)


def encode_pandas(value: Any, encode: Callable[[Any], Any]) -> dict[str, Any] | None:
    """The value's parts; None if it is not one of pandas' containers."""
    if isinstance(value, pd.DataFrame):
        columns = [encode(_values(column)) for _, column in value.items()]
        return {"frame": columns, "columns": encode(value.columns), "index": encode(value.index)}
    parts = _parts(value)
    return parts and {key: encode(part) for key, part in parts.items()}


def _parts(value: Any) -> dict[str, Any] | None:
    if isinstance(value, pd.Series):
        return {"series": _values(value), "name": value.name, "index": value.index}
    if isinstance(value, pd.RangeIndex):
        return {"range": [value.start, value.stop, value.step], "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return {"levels": list(value.levels), "codes": list(value.codes), "names": [*value.names]}
    if isinstance(value, pd.Index):
        return {"labels": _values(value), "name": value.name}
    return _array_parts(value) if isinstance(value, pd.api.extensions.ExtensionArray) else None


def _array_parts(array: Any) -> dict[str, Any]:
    if isinstance(array, pd.Categorical):
        return {
            "codes": array.codes,
            "categories": array.categories,
            "ordered": bool(array.ordered),
        }
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return {"utc": array.tz_convert(None).to_numpy(), "zone": _plain_zone(array.tz)}
    if isinstance(array, _MASKED):
        return {"filled": array.to_numpy(array.dtype.numpy_dtype, na_value=0), "mask": array.isna()}
    if isinstance(array, pd.arrays.PeriodArray):
        return {"periods": array.asi8, "dtype": str(array.dtype)}
    if isinstance(array, pd.arrays.IntervalArray):
        return {"left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(array, pd.arrays.SparseArray):
        return {"dense": array.to_dense(), "fill": array.fill_value, "kind": array.kind}
    if isinstance(array.dtype, pd.ArrowDtype):
        return _arrow_parts(array)
    items = array.to_numpy(dtype=object).copy()
    items[np.asarray(array.isna())] = None
    return {"items": items, "dtype": str(array.dtype)}


def _arrow_parts(array: Any) -> dict[str, Any]:
    """An Arrow array's parts, as plain arrays that can be read without pyarrow."""
    import pyarrow as pa

    column = pa.chunked_array(array.__arrow_array__())
    if array.dtype.kind in "Mm" and not pa.types.is_date(column.type):
        plain = _values(column.to_pandas())
    elif array.dtype.kind in "fiub" and not column.null_count:
        plain = column.to_numpy()
    else:
        plain = np.fromiter(column.to_pylist(), object, len(column))
    schema = pa.schema([("values", column.type)]).serialize()
    return {"plain": plain, "arrow_schema": np.frombuffer(schema, np.uint8)}


def _values(labelled: pd.Series | pd.Index) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def decode_pandas(saved: dict[str, Any], read: Callable[[Any], Any]) -> Any:
    # Each dtype is given, because pandas would infer text or times from an object column.
    match parts := {key: read(part) for key, part in saved.items()}:
        case {"frame": columns, "columns": names, "index": index}:
            series = {k: pd.Series(values, dtype=values.dtype) for k, values in enumerate(columns)}
            frame = pd.DataFrame(series, pd.RangeIndex(len(index)))
            return frame.set_axis(index).set_axis(names, axis=1)
        case {"series": values, "name": name, "index": index}:
            return pd.Series(values, index, values.dtype, name)
        case {"range": limits, "name": name}:
            return pd.RangeIndex(*limits, name=name)
        case {"levels": levels, "codes": codes, "names": names}:
            return pd.MultiIndex(levels, codes, names=names)
        case {"labels": labels, "name": name} | {"levels": [labels], "names": [name]}:
            return pd.Index(labels, labels.dtype, name=name, tupleize_cols=False)
        case {"levels": levels, "names": names}:  # version 1
            return pd.MultiIndex.from_arrays(levels, names=names)
    return _array(parts)


def _array(parts: dict[str, Any]) -> Any:
    match parts:
        case {"codes": codes, "categories": categories, "ordered": ordered}:
            return pd.Categorical.from_codes(codes, categories, ordered=ordered)
        case {"utc": moments, "zone": zone}:
            return _in_zone(pd.DatetimeIndex(moments, tz="UTC"), zone).array
        case {"filled": values, "mask": mask}:
            return _MASKED[{"f": 1, "b": 2}.get(values.dtype.kind, 0)](values, mask)
        case {"periods": ordinals, "dtype": dtype}:
            return _or_plain(_period_array, ordinals, dtype)
        case {"left": left, "right": right, "closed": closed}:
            return pd.arrays.IntervalArray.from_arrays(left, right, closed)
        case {"dense": values, "fill": fill, "kind": kind}:
            return pd.arrays.SparseArray(values, fill_value=fill, kind=kind, dtype=values.dtype)
        case {"plain": values, "arrow_schema": schema}:
            return _or_plain(_arrow_array, values, schema)
        case {"items": items, "dtype": dtype}:
            return _or_plain(_extension_array, items, dtype)
    raise ValueError(f"The file holds a value of an unknown kind: {list(parts)}.")


def _or_plain(build: Callable[[Any, Any], Any], values: Any, dtype: Any) -> Any:
    try:
        return build(values, dtype)
    except _UNBUILDABLE:
        return values


def _period_array(ordinals: np.ndarray, dtype: str) -> Any:
    return pd.arrays.PeriodArray(ordinals, dtype=pd.api.types.pandas_dtype(dtype))


def _arrow_array(values: Any, schema: np.ndarray) -> Any:
    import pyarrow as pa

    kind = pa.ipc.read_schema(pa.py_buffer(schema)).types[0]
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


def _extension_array(items: np.ndarray, dtype: str) -> Any:
    resolved = pd.api.types.pandas_dtype(dtype)
    return items if isinstance(resolved, np.dtype) else pd.array(items, dtype=resolved)


def _plain_zone(zone: dt.tzinfo) -> Any:
    """A name, or (seconds east of UTC, name), or else the zone itself.

    Its text, str(zone), often cannot be read back.
    """
    if isinstance(zone, ZoneInfo) and zone.key:
        return zone.key
    if isinstance(name := getattr(zone, "zone", None), str):  # pytz
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds(), zone.tzname(None)
    return _dateutil_name(str(zone)) or zone


def _in_zone(utc: pd.DatetimeIndex, saved: Any) -> pd.DatetimeIndex:
    """The times in the zone `saved`, which is from `_plain_zone`, or in version 1 its text."""
    try:
        return utc.tz_convert(_zone(saved))
    except (LookupError, ValueError, OSError):
        text = (
            f"The saved data have the time zone {saved!r}, which is unknown here. The times are "
            "the same instants, shown in UTC."
        )
        warn_of([Note(text, DataWarning)])
        return utc


def _zone(saved: Any) -> Any:
    if isinstance(saved, tuple):
        unnamed = dt.timezone(dt.timedelta(seconds=saved[0]))
        is_named = saved[1] not in (None, unnamed.tzname(None))
        return dt.timezone(unnamed.utcoffset(None), saved[1]) if is_named else unnamed
    if not isinstance(saved, str):
        return saved
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz.FixedOffset\((-?\d+)\)", saved):
        seconds, minutes = found.groups("0")
        return dt.timezone(dt.timedelta(seconds=int(seconds), minutes=int(minutes)))
    name = "UTC" if saved == "tzutc()" else _dateutil_name(saved) or saved
    return pd.DatetimeTZDtype(tz=name).tz


def _dateutil_name(text: str) -> str | None:
    """dateutil shows the path of a zone's file, which ends in its name."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(\w[\w/+-]*)'\)", text)
    return found[1] if found else None
