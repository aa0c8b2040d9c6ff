"""Values from at= or predict, given the type that their column has in the model's data."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from marreg.inputs.data.cells import tidy
from marreg.inputs.data.columns import Column, as_column, holds_numbers, read_labels, read_numbers
from marreg.inputs.data.integers_and_dates import holds_integers

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")  # the one order of day and month that is not in doubt
_UTC_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$")
_INTERVAL = re.compile(r"([(\[])([^,]+),([^,]+)([)\]])")


def typed_like(column: Column, known: Column, name: str) -> Column:
    """The column with the ordered levels, the time zone or the kind of number that `known` has.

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


def as_levels(values: Iterable[Any], levels: Collection[Any]) -> list[Any]:
    """Each value, or the one level that it spells in another way, as "(0,1]" does an Interval."""
    values = list(values)
    if all(value in levels for value in values):
        return values
    spelt = defaultdict(list)
    for level in levels:
        for meaning in set(_meanings(level)):
            spelt[meaning].append(level)
    found = [[value] if value in levels else spelt[_meanings(value)[0]] for value in values]
    return [each[0] if len(each) == 1 else value for value, each in zip(values, found, strict=True)]


def _meanings(value: Any) -> list[Any]:
    """What its text stands for. A time with a zone also answers to the time on its clock."""
    text = str(value)
    with suppress(ValueError):
        if match := _INTERVAL.fullmatch(text):
            ends = zip(_end(match[2]), _end(match[3]), strict=True)
            return [(match[1], *pair, match[4]) for pair in ends]
        if _ISO_DATE.match(text):
            return [pd.Timestamp(text), pd.Timestamp(text).tz_localize(None)]
        if re.match(r"-?\d+ days?\b", text):
            return [pd.Timedelta(text)]
    return [text if isinstance(value, pd.Period) else value]


def _end(text: str) -> list[Any]:
    """The meanings of an interval's end. pd.qcut's print with or without rounding."""
    try:
        return [f"{float(text):.14g}"]
    except ValueError:
        return _meanings(text.strip())


def _with_levels(column: Column, known: pd.Categorical, name: str) -> Column:
    labels = read_labels(column, name)
    position = {tidy(level): code for code, level in enumerate(known.categories)}
    levels = as_levels(labels.categories, position)
    if not all(level in position for level in levels):
        return column if holds_numbers(column) else labels.as_unordered()
    codes = np.array([*(position[level] for level in levels), -1])[labels.codes]
    return pd.Categorical.from_codes(codes, dtype=known.dtype)


def _in_zone(column: Column, known: pd.Series, name: str) -> Column:
    """The times in the data's time zone. A time without a zone is taken to be in that one."""
    zone = getattr(getattr(known.dtype, "pyarrow_dtype", known.dtype), "tz", None)
    if zone is None and column.dtype.kind == "M":
        return column
    try:
        times = _read_times(np.asarray(column), has_zone=zone is not None)
        if zone is not None and times.tz is None:
            local = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
            if len(lost := times[local.isna() & times.notna()]):
                raise ValueError(f"the clocks of {zone} skip or repeat {lost[0]}")
            times = local
    except (TypeError, ValueError) as error:
        reason = re.split(r"\.(?:\s|$)", str(error))[0]  # the rest is about pandas' own options
        offset = "" if zone is None else ' or, with the offset from UTC, "2021-11-07 01:30-05:00"'
        raise ValueError(
            f"{name} holds dates in the model's data, and its new values could not be read as "
            f'such: {reason}. Write them all as "2021-11-07 01:30"{offset}.'
        ) from None
    return as_column(times if zone is None else times.tz_convert(zone), name)


def _read_times(values: np.ndarray, has_zone: bool) -> pd.DatetimeIndex:
    """The values as times. Their offsets from UTC may differ, as across daylight saving."""
    texts = [value for value in values if isinstance(value, str)] if values.dtype == object else []
    offsets = {_UTC_OFFSET.search(text) is not None for text in texts}
    if len(offsets) > 1:
        raise ValueError("only some have an offset from UTC")
    layout = "ISO8601" if texts and all(map(_ISO_DATE.match, texts)) else None
    utc = has_zone and offsets == {True} and len(texts) == pd.notna(values).sum()
    return pd.DatetimeIndex(pd.to_datetime(values, format=layout, utc=bool(utc)))
