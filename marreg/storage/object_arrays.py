"""Arrays of Python objects, written one type at a time so that long ones are quick.

A column that the model never reads may hold anything. So a cell that cannot be saved or restored
costs that cell, with a warning, and not the file.
"""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marreg._messages import counted
from marreg._notes import Note, warn_of
from marreg.exceptions import DataWarning

if TYPE_CHECKING:
    from marreg.storage.values import Encoder


def encode_objects(objects: np.ndarray, encode: "Encoder") -> dict[str, Any]:
    """The objects by type: `types` holds the cells of each, and `order` each cell's type."""
    cells = objects.ravel()
    order, types = pd.factorize(np.fromiter(map(type, cells), object, len(cells)))
    order = order.astype(np.min_scalar_type(len(types)))
    return {
        "types": [_encode_type(kind, cells[order == k], encode) for k, kind in enumerate(types)],
        "order": encode(order.reshape(objects.shape)),
    }


def decode_objects(saved: dict[str, Any], read: Callable[[Any], Any]) -> np.ndarray:
    order = read(saved["order"])
    objects = np.empty(order.shape, dtype=object)
    for k, part in enumerate(saved["types"]):
        count = int(np.count_nonzero(order == k))
        cells: np.ndarray = np.fromiter(_decode_type(part, count, read), object, count)
        objects[order == k] = cells
    return objects


def _encode_type(kind: type, cells: np.ndarray, encode: "Encoder") -> dict[str, Any]:
    if kind in (type(None), type(pd.NA)):
        return {"each": encode(cells[0])}
    if kind is type(pd.NaT):
        return {"nat": None}
    if kind in (bool, int, str):
        return {"json": cells.tolist()}
    if kind is float:
        return {"floats": encode(cells.astype(float))}
    if issubclass(kind, np.generic) and np.dtype(kind).kind in "biufc":
        return {"scalars": encode(cells.astype(kind))}
    if kind is dt.date:
        return {"days": encode(np.fromiter(map(dt.date.toordinal, cells), np.int32, len(cells)))}
    if kind is Decimal:
        return {"decimals": list(map(str, cells))}
    try:
        return {"others": encode.pickled(cells.tolist()), "name": kind.__name__}
    except TypeError as error:
        text = (
            f"The data hold {counted(len(cells), 'value')} of type {kind.__name__}, which cannot "
            f"be saved ({error.__cause__}). The file has them as text."
        )
        warn_of([Note(text, DataWarning)])
        return {"json": list(map(str, cells))}


def _decode_type(saved: dict[str, Any], count: int, read: Callable[[Any], Any]) -> Any:
    match saved:
        case {"each": cell}:
            return [read(cell)] * count
        case {"nat": _}:
            return [pd.NaT] * count
        case {"json": cells}:
            return cells
        case {"floats": numbers}:
            return read(numbers).tolist()
        case {"scalars": numbers}:
            return read(numbers)
        case {"days": ordinals}:
            return map(dt.date.fromordinal, read(ordinals).tolist())
        case {"decimals": texts}:
            return map(Decimal, texts)
    try:
        return read(saved["others"])
    except Exception as error:  # unpickling runs the objects' own code
        text = (
            f"The saved data hold {counted(count, 'value')} of type {saved['name']}, which cannot "
            f"be restored here ({error}). They are set to None."
        )
        warn_of([Note(text, DataWarning)])
        return [None] * count
