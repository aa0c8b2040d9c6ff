"""Private copies of the user's data, with other libraries' frames made pandas."""

import copy
import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from marreg._messages import listed
from marreg.inputs.data import limits
from marreg.inputs.data.columns import as_column, unmasked

COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def snapshot(value: Any) -> Any:
    """A copy that later changes to the user's object cannot reach."""
    if isinstance(value, pd.DataFrame | pd.Series):
        # Deep even under copy-on-write: a frame can be a view of the user's array.
        return value.copy()
    if isinstance(value, np.ma.MaskedArray):
        return unmasked(value)
    if isinstance(value, np.ndarray):
        return np.array(value)
    if sparse.issparse(value):
        limits.check_design(value.shape[0], value.shape[-1], "a sparse matrix")
        return value.toarray()
    if isinstance(value, list | dict | set | pd.api.extensions.ExtensionArray):
        return copy.copy(value)
    if type(value).__module__.partition(".")[0] in ("polars", "pyarrow", "narwhals"):
        return _from_narwhals(value)
    return value


def has_fields(data: Any) -> bool:
    """Whether it is a dict of columns or a structured array."""
    return isinstance(data, Mapping) or (isinstance(data, np.ndarray) and bool(data.dtype.names))


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A private pandas copy of a frame, a table, a dict of columns or a structured array."""
    if isinstance(data, Mapping):
        return _from_mapping(data, name)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({field: data[field] for field in data.dtype.names}, name)
    frame = snapshot(data)
    if not isinstance(frame, pd.DataFrame):
        is_path = isinstance(data, str | os.PathLike)
        raise TypeError(
            f"{name} must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns; "
            f"got {type(data).__name__}." + (" Read the file first." if is_path else "")
        )
    return frame


def align(values: pd.Series | pd.DataFrame, index: pd.Index, name: str) -> Any:
    """Put `values` in the order of `index`, by label."""
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique):
        raise ValueError(
            f"{name} has another index than the data, and repeated labels make the match "
            "ambiguous. Give both the same index, or pass an array in the data's row order."
        )
    comparable = values.index.nlevels == index.nlevels
    positions = values.index.get_indexer(index) if comparable else np.full(len(index), -1)
    if (positions < 0).any():
        raise ValueError(
            f"{name} has no value for the rows labelled {listed(index[positions < 0])}. Give it "
            "the data's index, or pass an array in the data's row order."
        )
    return values.iloc[positions]


def _from_mapping(data: Mapping[Any, Any], name: str) -> pd.DataFrame:
    index = next((v.index for v in data.values() if isinstance(v, pd.Series)), None)
    columns, constants = {}, []
    for key, values in data.items():
        label = f"{name}[{key!r}]"
        if isinstance(values, pd.Series):
            values = align(values, index, label)
        if pd.api.types.is_scalar(values):
            values = pd.Series([values])
            constants.append(key)
        columns[key] = as_column(snapshot(values), label)
    lengths = {key: len(column) for key, column in columns.items() if key not in constants}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {name} must be equally long; they have {lengths} rows.")
    repeated = np.zeros(max(lengths.values(), default=1), dtype=np.intp)
    columns.update({key: columns[key][repeated] for key in constants})
    return pd.DataFrame(columns, index=index)


def _from_narwhals(value: Any) -> Any:
    import narwhals as nw

    if type(value).__name__ == "RecordBatch":
        value = sys.modules["pyarrow"].Table.from_batches([value])
    if hasattr(value, "column_names") and len(set(value.column_names)) < len(value.column_names):
        raise ValueError(f"The data repeat a name among {listed(value.column_names)}. Rename it.")
    native = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(native, nw.LazyFrame):
        native = native.collect()
    if isinstance(native, nw.DataFrame):
        return pd.DataFrame({key: _narwhals_column(native[key]) for key in native.columns})
    if isinstance(native, nw.Series):
        return _narwhals_column(native)
    return np.array(value.to_pylist(), dtype=object) if hasattr(value, "to_pylist") else value


def _declared_levels(native: Any) -> tuple[list[Any] | None, bool]:
    """A column's levels in their declared order.

    That decides the reference level, and narwhals gives only the order of appearance.
    """
    if hasattr(native, "combine_chunks"):  # Arrow
        return native.combine_chunks().dictionary.drop_null().to_pylist(), native.type.ordered
    is_enum = type(native.dtype).__name__ == "Enum"
    return native.dtype.categories.to_list() if is_enum else None, is_enum


def _narwhals_column(series: Any) -> Any:
    """One column, converted by itself because polars needs pyarrow to convert a whole frame."""
    import narwhals as nw

    if series.dtype in (nw.Enum, nw.Categorical):
        levels, ordered = _declared_levels(series.to_native())
        return pd.Categorical(series.to_list(), levels, ordered=ordered)
    if series.dtype == nw.Decimal:
        return np.array(series.to_list(), dtype=np.float64)
    if series.dtype.is_integer() and series.null_count():  # to_numpy() would give floats
        return pd.array(series.to_list())
    if series.dtype == nw.Datetime and series.dtype.time_zone:
        utc = pd.DatetimeIndex(np.array(series.to_numpy()), tz="UTC")
        return utc.tz_convert(series.dtype.time_zone).array
    if series.dtype.is_numeric() or series.dtype in (nw.Datetime, nw.Duration):
        return np.array(series.to_numpy())
    return pd.Series(series.to_list()).to_numpy()
