"""Values from at= or predict, given the type that their column has in the model's data."""

import numpy as np
import pandas as pd

from marreg.inputs.data.cells import tidy
from marreg.inputs.data.columns import Column, as_column, holds_numbers, read_labels, read_numbers
from marreg.inputs.data.integers_and_dates import holds_integers


def typed_like(column: Column, known: Column, name: str) -> Column:
    """With the levels and their order, the time zone, or the kind of number that `known` has.

    Values that this type cannot hold are left as they are.
    """
    if isinstance(known, pd.Categorical):
        return _with_levels(column, known, name)
    if known.dtype.kind == "M" and not holds_numbers(column):
        return _in_zone(column, pd.Series(known[:0]), name)
    if not holds_numbers(known) or (holds_integers(known) and holds_integers(column)):
        return column
    if known.dtype.kind == column.dtype.kind == "f":
        return column
    numbers = read_numbers(column, name)
    if known.dtype.kind == "f":
        return numbers
    with np.errstate(invalid="ignore"):
        converted = numbers.astype(np.int64 if holds_integers(known) else bool)
    return converted if np.array_equal(converted, numbers) else numbers


def _with_levels(column: Column, known: pd.Categorical, name: str) -> Column:
    labels = read_labels(column, name)
    position = {tidy(level): code for code, level in enumerate(known.categories)}
    if not all(level in position for level in labels.categories):
        return column if holds_numbers(column) else labels.as_unordered()
    codes = np.array([*(position[level] for level in labels.categories), -1])[labels.codes]
    return pd.Categorical.from_codes(codes, dtype=known.dtype)


def _in_zone(column: Column, known: pd.Series, name: str) -> Column:
    """A time without a zone is on the data's clock."""
    zone = getattr(getattr(known.dtype, "pyarrow_dtype", known.dtype), "tz", None)
    if zone is None and column.dtype.kind == "M":
        return column
    try:
        times = pd.DatetimeIndex(pd.to_datetime(np.asarray(column)))
        if zone is not None:
            times = times.tz_localize(zone) if times.tz is None else times.tz_convert(zone)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} holds dates in the model's data, and its new values could not be read as "
            f"such: {error}. Pass them as pandas Timestamps."
        ) from None
    return as_column(times, name)
