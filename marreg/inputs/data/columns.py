"""One column of any dtype, read as numbers, as labels, or as whichever it holds."""

import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._typing import Bools, Floats
from marreg.inputs.data import cells
from marreg.inputs.data.integers_and_dates import (
    holds_dates,
    holds_integers,
    read_dates,
    read_integers,
)

Column: TypeAlias = Any  # a one-dimensional NumPy or pandas array

_SINGLE_DIGITS = 6  # every decimal of this many digits survives storage as float32
_SEPARATORS = (
    "; for decimal commas or thousands separators, pass decimal= or thousands= to pandas.read_csv"
)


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
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError("The rows of an array must be equally long; these are not.") from None
    # NumPy turns a list of numbers and text into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def read_numbers(column: Column, name: str, advice: str = "", *, if_words: str = "") -> Floats:
    """float64 with NaN where a value is missing; any other text is an error.

    `advice` ends that error. So does `if_words`, if the column holds words alone.
    """
    kind = _kind(column)
    if kind in "fiub":
        if isinstance(column, np.ndarray):
            wide = column.astype(np.float64, copy=False)
        else:
            wide = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if _is_single(column):
            return _as_typed(wide)
        return _with_true_zeros(wide) if kind == "f" else wide
    if kind == "c":
        raise TypeError(f"{name} holds complex numbers. Take their real part or modulus first.")
    if kind in "Mm" and not is_missing(column).all():
        column = column[~is_missing(column)][:1]  # enough for the error below
    codes, values = _distinct(column, name)
    numbers = [cells.number(value) for value in values]
    unread = [value for value, number in zip(values, numbers, strict=True) if number is None]
    if any(cells.is_date(value) for value in unread[:100]):
        raise ValueError(
            f"{name} holds dates or durations, such as {str(unread[0])!r}. Make it a number first, "
            "for example the days since the start: d = pd.to_datetime(column); "
            "(d - d.min()).dt.days."
        )
    if (
        unread
        and if_words
        and cells.are_words([v for v in values if not cells.is_missing_label(v)])
    ):
        raise ValueError(f"{name} holds text that is not a number: {listed(unread)}.{if_words}")
    if unread:
        has_separators = any(re.search(r"\d[,.'\u2019 ]\d", str(value)) for value in unread[:100])
        raise ValueError(
            f"{name} holds text that is not a number: {listed(unread)}. Correct these values or "
            f"set them to missing{_SEPARATORS if has_separators else ''}.{advice}"
        )
    return _with_true_zeros(np.array([*numbers, np.nan], dtype=np.float64))[codes]


def read_labels(column: Column, name: str, *, whole_order: bool = False) -> pd.Categorical:
    """A Categorical with the levels that occur, in their declared or else sorted order.

    With `whole_order`, an ordered column keeps its other levels too, to be compared with.
    """
    if _is_arrow_dictionary(column) and column.dtype.pyarrow_dtype.ordered:
        column = column.__arrow_array__().to_pandas().array
    if _kind(column) == "f":
        numbers = read_numbers(column, name)  # Arrow and nullable floats can hold NaN beside NA
        codes, distinct = pd.factorize(numbers, sort=True)
        distinct = _shortest(distinct) if _is_single(column) else distinct
        levels = list(map(cells.tidy, distinct.tolist()))
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
    declared = isinstance(column, pd.Categorical)
    codes, values = _distinct(column, name, unused=whole_order and declared and column.ordered)
    values = cells.unified(values)
    kept = dict.fromkeys(value for value in values if not cells.is_missing_label(value))
    levels = list(kept) if declared else _sorted(list(kept))
    position = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(position.get(value, -1) for value in values), -1])[codes]
    return pd.Categorical.from_codes(
        recoded, pd.Index(levels, dtype=object), ordered=declared and column.ordered
    )


def read_covariate(column: Column, name: str) -> Column:
    """Numbers as float64, truth values as bool, words as a Categorical, dates as they are."""
    kind = _kind(column)
    if holds_dates(column):
        return read_dates(column, name)
    if isinstance(column, pd.Categorical) or _is_arrow_dictionary(column):
        return _declared_labels(column, name)
    if kind in "fiuc":
        return read_numbers(column, name)
    if isinstance(column, np.ndarray) and kind == "b":
        return column
    values = [value for value in _distinct(column, name)[1] if not cells.is_missing_label(value)]
    if values and all(isinstance(value, bool) for value in values):
        numbers = read_numbers(column, name)
        return numbers if np.isnan(numbers).any() else numbers.astype(bool)
    if values and cells.are_labels(values, len(column)):
        return read_labels(column, name)
    return read_numbers(column, name, " If they are categories, wrap the name in C().")


def read_verbatim(column: Column, name: str) -> Column:
    """As `read_covariate`, but text stays text and integers stay integers."""
    if holds_integers(column):
        return read_integers(column)
    if _is_single(column):
        return _shortest(read_numbers(column, name))
    if _kind(column) in "fbMm":
        return read_covariate(column, name)
    return read_labels(column, name, whole_order=True)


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
    """Which entries of a column that has been read are missing."""
    return np.asarray(pd.isna(column))


def is_blank(column: Column) -> Bools:
    """Which entries of a raw column have nothing entered."""
    blank = is_missing(column)
    if _kind(column) not in "fiubMm":
        blank = blank | np.array([isinstance(v, str) and not v.strip() for v in column], dtype=bool)
    return blank


def distinct_values(column: Column, name: str) -> Any:
    """The distinct values as they are, which is much quicker than reading them."""
    return _factorized(column, name)[1]


def holds_numbers(column: Column) -> bool:
    return _kind(column) in "fiub"


def _kind(column: Column) -> str:
    return "O" if isinstance(column, pd.Categorical) else column.dtype.kind


def _is_arrow_dictionary(column: Column) -> bool:
    return isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary")


def _distinct(column: Column, name: str, unused: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing) and the tidied values that they stand for."""
    if isinstance(column, pd.Categorical):
        used = column if unused else column.remove_unused_categories()
        codes, values = used.codes, used.categories
    else:
        if _is_arrow_dictionary(column):
            column = column.to_numpy(dtype=object, na_value=None)
        codes, values = _factorized(column, name)
    return codes, list(map(cells.tidy, pd.Index(values, tupleize_cols=False).tolist()))


def _factorized(column: Column, name: str) -> tuple[np.ndarray, Any]:
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):  # Stata's missing values cannot be hashed either
        pass
    try:
        return pd.factorize(np.fromiter(map(cells.tidy, column), object, len(column)))
    except TypeError:
        raise TypeError(
            f"{name} holds lists or other containers; give one value for each row."
        ) from None


def _sorted(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda v: (0, v) if isinstance(v, int | float) else (1, str(v)))


def _declared_labels(column: Column, name: str) -> pd.Categorical:
    """read_stata makes a Categorical of a measurement if a single code, such as 99, is labelled."""
    labels = read_labels(column, name, whole_order=True)
    levels = labels.remove_unused_categories().categories
    words = [level for level in levels if isinstance(level, str)]
    if words and any(isinstance(level, int | float) for level in levels):
        raise ValueError(
            f"{name} holds numbers and also the labels {listed(words)}. Give these a number or set "
            "them to missing (read_stata keeps the codes with convert_categoricals=False). If all "
            "are categories, wrap the name in C()."
        )
    return labels


def _is_single(column: Column) -> bool:
    return _kind(column) == "f" and getattr(column.dtype, "itemsize", 8) == 4


def _with_true_zeros(numbers: Floats) -> Floats:
    are_zeros = cells.is_transport_zero(numbers)
    return np.where(are_zeros, 0.0, numbers) if are_zeros.any() else numbers


def _as_typed(widened: Floats) -> Floats:
    """float32 holds 0.1 as 0.100000001, which is above 0.1. Undo that if all are short decimals."""
    for values in (widened[:32], widened):  # the first few rule out most computed columns
        with np.errstate(all="ignore"):
            places = _SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(values)))
            power = 10.0 ** np.clip(np.nan_to_num(places), 0, 22)  # exact up to 22
            decimals = np.round(values * power) / power
        if not np.array_equal(decimals.astype(np.float32), values, equal_nan=True):
            return widened
    return decimals


def _shortest(widened: Floats) -> Floats:
    """The decimals that float32 values print as, so that a level is the same in any company."""
    distinct, codes = np.unique(widened.astype(np.float32), return_inverse=True)
    return distinct.astype(str).astype(np.float64)[codes]
