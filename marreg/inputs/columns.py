"""One column of any dtype, read as numbers, as labels, or as whichever it holds."""

import datetime
import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from marreg._typing import Bools, Floats
from marreg.inputs.messages import listed

Column: TypeAlias = Any  # a one-dimensional NumPy or pandas array

# ".a" to ".z" are Stata's and SAS's extended missing values.
_MISSING_LABEL = re.compile(r"|\.[a-z]?|#?n/a", re.IGNORECASE)
# These could be real labels ("NA", "None"), so they count as missing among numbers only.
_MISSING_NUMBER = re.compile(r"na|nan|<na>|null|none", re.IGNORECASE)
# A number as people write it: signs, bounds, currency, separators, per cent, a unit.
_WRITTEN_NUMBER = re.compile(
    r"[<>=~≤≥(+\-\u2212$€£¥'\s]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?([%$€£¥)+*-]*|\s\S{1,6})"
)
_WRITTEN_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)


def as_column(values: Any, name: str) -> Column:
    """A list, array, masked array or Series of any library, without its index."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    array = unmasked(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value for each row; it has shape {array.shape}.")
    return array


def unmasked(values: Any) -> np.ndarray:
    """An array with NaN or None in the place of masked entries."""
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind in "fiub":
            return np.ma.filled(values.astype(float), np.nan)
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    array = np.asarray(values)
    # NumPy turns a list of numbers and text into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def read_numbers(column: Column, name: str, advice: str = "") -> Floats:
    """float64 with NaN where a value is missing; any other text is an error."""
    kind = _kind(column)
    if kind in "fiub":
        if isinstance(column, np.ndarray):
            return column.astype(np.float64, copy=False)
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if kind == "c":
        raise TypeError(f"{name} holds complex numbers. Take their real part or modulus first.")
    codes, values = _distinct(column, name)
    numbers = [_number(value) for value in values]
    unread = [value for value, number in zip(values, numbers, strict=True) if number is None]
    if any(_is_date(value) for value in unread[:100]):
        raise ValueError(
            f"{name} holds dates or durations, such as {str(unread[0])!r}. Make it a number first, "
            "for example the days since the start: d = pd.to_datetime(column); "
            "(d - d.min()).dt.days."
        )
    if unread:
        raise ValueError(
            f"{name} holds text that is not a number: {listed(unread)}. Correct these values or "
            "set them to missing; for decimal commas or thousands separators, pass decimal= or "
            f"thousands= to pandas.read_csv.{advice}"
        )
    return np.array([*numbers, np.nan], dtype=np.float64)[codes]


def read_labels(column: Column, name: str) -> pd.Categorical:
    """A Categorical with only the levels that occur, in their declared or else sorted order."""
    if _kind(column) == "f":
        column = read_numbers(column, name)  # Arrow and nullable floats can hold NaN beside NA
    codes, values = _distinct(column, name)
    kept = dict.fromkeys(value for value in values if not _is_missing_label(value))
    declared = isinstance(column, pd.Categorical)
    levels = list(kept) if declared else sorted(kept, key=lambda v: (isinstance(v, str), v))
    position = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(position.get(value, -1) for value in values), -1])[codes]
    return pd.Categorical.from_codes(
        recoded, pd.Index(levels, dtype=object), ordered=declared and column.ordered
    )


def read_covariate(column: Column, name: str) -> Column:
    """Numbers as float64, truth values as bool, words as a Categorical, dates as they are."""
    kind = _kind(column)
    if kind in "Mm":
        return column
    if isinstance(column, pd.Categorical) or _is_arrow_dictionary(column):
        return read_labels(column, name)
    if kind in "fiuc":
        return read_numbers(column, name)
    if isinstance(column, np.ndarray) and kind == "b":
        return column
    values = [value for value in _distinct(column, name)[1] if not _is_missing_label(value)]
    if values and all(isinstance(value, bool) for value in values):
        numbers = read_numbers(column, name)
        return numbers if np.isnan(numbers).any() else numbers.astype(bool)
    if values and not any(_resembles_number(value) for value in values):
        return read_labels(column, name)
    return read_numbers(column, name, " If they are categories, wrap the name in C().")


def read_verbatim(column: Column, name: str) -> Column:
    """As `read_covariate`, but text stays text even where it looks like numbers."""
    return read_covariate(column, name) if _kind(column) in "fiubMm" else read_labels(column, name)


def read_indicator(column: Column, name: str) -> Bools:
    numbers = read_numbers(column, name)
    other = numbers[(numbers != 0) & (numbers != 1)]
    if len(other):
        raise ValueError(
            f"{name} must be True or False (1 or 0) on every row; it holds "
            f"{listed(np.unique(other))}."
        )
    return numbers == 1


def is_missing(column: Column) -> Bools:
    """Of a column that has been read."""
    return np.asarray(pd.isna(column))


def is_blank(column: Column) -> Bools:
    """Of a raw column: nothing was entered."""
    blank = is_missing(column)
    if _kind(column) not in "fiubMm":
        blank = blank | np.array([isinstance(v, str) and not v.strip() for v in column], dtype=bool)
    return blank


def _kind(column: Column) -> str:
    return "O" if isinstance(column, pd.Categorical) else column.dtype.kind


def _is_arrow_dictionary(column: Column) -> bool:
    return isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary")


def _distinct(column: Column, name: str) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing) and the tidied values that they stand for."""
    if isinstance(column, pd.Categorical):
        used = column.remove_unused_categories()
        codes, values = used.codes, used.categories
    else:
        if _is_arrow_dictionary(column):
            column = column.to_numpy(dtype=object, na_value=None)
        try:
            codes, values = pd.factorize(column)
        except TypeError as error:
            raise TypeError(
                f"{name} holds lists or other containers; give one value a row."
            ) from error
    return codes, [_tidy(value) for value in pd.Index(values, tupleize_cols=False).tolist()]


def _tidy(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, pd.io.stata.StataMissingValue):
        value = value.string
    if isinstance(value, float) and value.is_integer():
        return int(value)  # a level is 6 whether or not a missing value made its column float
    return value.strip() if isinstance(value, str) else value


def _is_missing_label(value: Any) -> bool:
    return isinstance(value, str) and _MISSING_LABEL.fullmatch(value) is not None


def _number(value: Any) -> float | None:
    if isinstance(value, str):
        if _MISSING_LABEL.fullmatch(value) or _MISSING_NUMBER.fullmatch(value):
            return np.nan
        if "_" in value:  # float() would read "1_2" as 12
            return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return _WRITTEN_DATE.fullmatch(value) is not None
    return isinstance(value, _DATES)


def _resembles_number(value: Any) -> bool:
    if isinstance(value, str):
        return _WRITTEN_NUMBER.fullmatch(value) is not None or _is_date(value)
    return _number(value) is not None or _is_date(value)
