"""Arguments and data as JSON and plain arrays, which any version of pandas can read back.

Only functions and objects with no plain form are pickled.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from marreg.inputs.data.columns import as_column
from marreg.inputs.formulas.callables import SignatureCurve

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Encoder:
    """A value becomes JSON, in which {"array": k} stands for `arrays[k]`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if value is pd.NA:
            return {"na": None}
        if isinstance(value, np.generic | np.ndarray):
            return self._array(value)
        if type(value) in (list, tuple):
            return {type(value).__name__: [self(item) for item in value]}
        if type(value) is dict:
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, ModuleType):
            return {"module": value.__name__}
        if isinstance(value, SignatureCurve):
            return {"curve": self(value.function)}
        return self._pandas(value) or self._pickled(value)

    def _array(self, value: Any) -> dict[str, Any]:
        if value.dtype.hasobject:
            return {"objects": [self(item) for item in value.ravel()], "shape": list(value.shape)}
        self.arrays.append(np.asarray(value))
        return {"scalar" if isinstance(value, np.generic) else "array": len(self.arrays) - 1}

    def _pandas(self, value: Any) -> dict[str, Any] | None:
        if isinstance(value, pd.DataFrame):
            columns = [self(as_column(column, "data")) for _, column in value.items()]
            return {"frame": columns, "columns": self(value.columns), "index": self(value.index)}
        if isinstance(value, pd.Series):
            column = self(as_column(value, "data"))
            return {"series": column, "name": self(value.name), "index": self(value.index)}
        if isinstance(value, pd.RangeIndex):
            return {"range": [value.start, value.stop, value.step], "name": self(value.name)}
        if isinstance(value, pd.Index):
            levels = [as_column(value.get_level_values(k), "index") for k in range(value.nlevels)]
            return {"levels": [self(level) for level in levels], "names": self(list(value.names))}
        if isinstance(value, pd.Categorical):
            codes, categories = self(value.codes), self(value.categories)
            return {"codes": codes, "categories": categories, "ordered": bool(value.ordered)}
        if isinstance(value, pd.arrays.DatetimeArray) and value.tz is not None:
            return {"utc": self(value.tz_convert(None).to_numpy()), "zone": self(str(value.tz))}
        if isinstance(value, pd.api.extensions.ExtensionArray):
            items = value.to_numpy(dtype=object).copy()
            items[np.asarray(value.isna())] = None
            return {"items": self(items), "dtype": str(value.dtype)}
        return None

    def _pickled(self, value: Any) -> dict[str, Any]:
        try:
            payload = cloudpickle.dumps(value, protocol=5)
        except Exception as error:
            raise TypeError(
                f"The model uses {value!r:.60}, which cannot be saved ({error}). Replace it by "
                "plain data or by a function that can be imported."
            ) from error
        holds_bytecode = b"CodeType" in payload
        return {
            "pickle": self(np.frombuffer(payload, np.uint8)),
            "python": _PYTHON if holds_bytecode else None,
        }


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    def read(item: Any) -> Any:
        return decode(item, arrays)

    match value:
        case {"na": _}:
            return pd.NA
        case {"array": position}:
            return arrays[position]
        case {"scalar": position}:
            return arrays[position][()]
        case {"objects": items, "shape": shape}:
            return np.fromiter(map(read, items), dtype=object, count=len(items)).reshape(shape)
        case {"list": items}:
            return list(map(read, items))
        case {"tuple": items}:
            return tuple(map(read, items))
        case {"dict": pairs}:
            return {read(key): read(item) for key, item in pairs}
        case {"module": name}:
            return importlib.import_module(name)
        case {"curve": function}:
            return SignatureCurve(read(function))
        case {"pickle": payload, "python": version}:
            return _unpickled(read(payload).tobytes(), version)
        case dict():
            return _decode_pandas(value, read)
    return value


def _decode_pandas(value: dict[str, Any], read: Any) -> Any:
    match value:
        case {"frame": columns, "columns": names, "index": index}:
            frame = pd.DataFrame(dict(enumerate(map(read, columns))), index=read(index))
            return frame.set_axis(read(names), axis=1)
        case {"series": column, "name": name, "index": index}:
            return pd.Series(read(column), read(index), name=read(name))
        case {"range": limits, "name": name}:
            return pd.RangeIndex(*limits, name=read(name))
        case {"levels": [level], "names": names}:
            return pd.Index(read(level), name=read(names)[0], tupleize_cols=False)
        case {"levels": levels, "names": names}:
            return pd.MultiIndex.from_arrays(list(map(read, levels)), names=read(names))
        case {"codes": codes, "categories": categories, "ordered": ordered}:
            return pd.Categorical.from_codes(read(codes), read(categories), ordered=ordered)
        case {"utc": moments, "zone": zone}:
            return pd.DatetimeIndex(read(moments), tz="UTC").tz_convert(zone).array
        case {"items": items, "dtype": dtype}:
            return _extension_array(read(items), dtype)
    raise ValueError(f"The file holds a value of an unknown kind: {list(value)}.")


def _extension_array(items: np.ndarray, dtype: str) -> Any:
    """A dtype that this pandas lacks leaves the same values in an object column."""
    try:
        resolved = pd.api.types.pandas_dtype(dtype)
    except (TypeError, ImportError, NotImplementedError):
        return items
    return items if isinstance(resolved, np.dtype) else pd.array(items, dtype=resolved)


def _unpickled(payload: bytes, version: str | None) -> Any:
    if version not in (None, _PYTHON):
        raise ValueError(
            f"The file holds a lambda or a script's function compiled by Python {version}, which "
            f"Python {_PYTHON} cannot run. Load it with Python {version}. Formulas, and functions "
            "imported from a module, move freely between versions."
        )
    return cloudpickle.loads(payload)
