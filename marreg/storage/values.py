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
from scipy import sparse

from marreg._block_matrix import BlockMatrix
from marreg.inputs.formulas.callables import SignatureCurve
from marreg.storage.object_arrays import decode_objects, encode_objects
from marreg.storage.pandas_values import decode_pandas, encode_pandas
from marreg.storage.pickled_parts import load_pickled_part

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
# A longer list or dict holds data, and is written as a column rather than item by item.
_MOST_ITEMS = 1000


class Encoder:
    """A value becomes JSON, in which {"array": k} stands for `arrays[k]`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if value is pd.NA:
            return {"na": None}
        if isinstance(value, np.generic) or type(value) in (np.ndarray, np.memmap):
            return self._array(value)
        if type(value) in (list, tuple):
            return {type(value).__name__: self._items(value)}
        if type(value) is dict and len(value) > _MOST_ITEMS:
            return {"keys": self(list(value)), "values": self(list(value.values()))}
        if type(value) is dict:
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, BlockMatrix):
            own = value.entries
            return {"blocks": self._items([own.data, own.indices, own.indptr, value.u, value.v])}
        if isinstance(value, ModuleType):
            return {"module": value.__name__}
        if isinstance(value, SignatureCurve):
            return {"curve": self(value.function)}
        return encode_pandas(value, self) or self.pickled(value)

    def pickled(self, value: Any) -> dict[str, Any]:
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

    def _items(self, items: Any) -> Any:
        if len(items) <= _MOST_ITEMS:
            return [self(item) for item in items]
        return encode_objects(np.fromiter(items, object, len(items)), self)

    def _array(self, value: Any) -> dict[str, Any]:
        if value.dtype == object:
            return encode_objects(value, self)
        if value.dtype.hasobject:
            return self.pickled(value)
        self.arrays.append(np.asarray(value))
        return {"scalar" if isinstance(value, np.generic) else "array": len(self.arrays) - 1}


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    def read(item: Any) -> Any:
        return list(map(read, item)) if isinstance(item, list) else decode(item, arrays)

    match value:
        case {"na": _}:
            return pd.NA
        case {"array": position}:
            return arrays[position]
        case {"scalar": position}:
            return arrays[position][()]
        case {"objects": items, "shape": shape}:  # version 1
            return np.fromiter(map(read, items), dtype=object, count=len(items)).reshape(shape)
        case {"types": _}:
            return decode_objects(value, read)
        case {"list": items}:
            return list(read(items))
        case {"tuple": items}:
            return tuple(read(items))
        case {"dict": pairs}:
            return dict(read(pairs))
        case {"keys": keys, "values": items}:
            return dict(zip(read(keys), read(items), strict=True))
        case {"blocks": parts}:
            *compressed_rows, u, v = read(parts)
            entries = sparse.csr_array(tuple(compressed_rows), (len(u), v.shape[1]), copy=True)
            return BlockMatrix(entries, u, v)
        case {"module": name}:
            return importlib.import_module(name)
        case {"curve": function}:
            return SignatureCurve(read(function))
        case {"pickle": payload, "python": version}:
            return _unpickled(read(payload).tobytes(), version)
        case dict():
            return decode_pandas(value, read)
    return value


def _unpickled(payload: bytes, version: str | None) -> Any:
    if version not in (None, _PYTHON):
        raise ValueError(
            f"The file holds a lambda or a script's function compiled by Python {version}, which "
            f"Python {_PYTHON} cannot run. Load it with Python {version}. Formulas, and functions "
            "imported from a module, move freely between versions."
        )
    return load_pickled_part(payload)
