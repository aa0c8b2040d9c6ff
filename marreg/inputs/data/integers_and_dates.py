"""Columns that float64 cannot stand in for, alike from every back end."""

from typing import Any

import numpy as np
import pandas as pd


def holds_integers(column: Any) -> bool:
    return column.dtype.kind in "iu" or _objects_in(column) == "integer"


def holds_long_integers(column: Any) -> bool:
    """Whether the column has integers too long for float64, such as identifiers."""
    return holds_integers(column) and _largest(column) >= 2.0**53


def _largest(column: Any) -> float:
    return float(np.abs(np.array(column[~pd.isna(column)], dtype=np.float64)).max(initial=0))


def holds_dates(column: Any) -> bool:
    """Whether the column holds dates or durations."""
    return column.dtype.kind in "Mm" or _objects_in(column) in ("date", "datetime", "timedelta")


def _objects_in(column: Any) -> str | None:
    return pd.api.types.infer_dtype(column, skipna=True) if column.dtype == object else None


def read_integers(column: Any) -> Any:
    """The integers in 64 bits, since narrow ones overflow and float64 would merge long codes."""
    if column.dtype == np.int64:
        return column
    if pd.isna(column).any() or _largest(column) >= 2.0**63:
        return np.asarray(column.astype(object))
    return np.asarray(column, dtype=np.int64)


def read_dates(column: Any, name: str) -> Any:
    """The dates in pandas' own types, which compare with text and have all of `.dt`."""
    if isinstance(column.dtype, pd.ArrowDtype) and not str(column.dtype).startswith("date"):
        return column.__arrow_array__().to_pandas().array
    if column.dtype != object:
        return column
    is_duration = _objects_in(column) == "timedelta"
    try:
        return (pd.to_timedelta if is_duration else pd.to_datetime)(column).array
    except ValueError as error:
        raise ValueError(f"{name} holds dates that pandas cannot read: {error}") from None


def days_since_first(column: Any) -> Any:
    """Dates or durations as numbers."""
    moments = pd.Series(column)
    return (moments - moments.min()) / pd.Timedelta(days=1)
