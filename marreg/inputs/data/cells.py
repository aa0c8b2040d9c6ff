"""What one entry of a text or object column stands for: a number, a date, a label or nothing."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

# ".a" to ".z" are Stata's and SAS's extended missing values.
_MISSING_LABEL = re.compile(r"|\.[a-z]?|#?n/a", re.IGNORECASE)
# These could be real labels ("NA", "None"), so they count as missing among numbers only.
_MISSING_NUMBER = re.compile(r"na|nan|<na>|null|none", re.IGNORECASE)
# A number as people write it: signs, bounds, currency, separators, per cent, a unit.
_WRITTEN_NUMBER = re.compile(
    r"(?:USD|EUR|GBP|CHF|[A-Z]{1,2}\$)?[<>=~≤≥(+\-\u2013\u2212$€£¥₹'\"\s]*"
    r"[.,]?\d[\d.,'\u2019_/\s]*(?:[eE][+-]?\d+)?(?:[%$€£¥)+*\"-]*|\s\S{1,6})"
)
_NUMBER_AND_UNIT = re.compile(r"[+-]?\d[\d.,]*(?!st|nd|rd|th)([^\d\s.,]{1,6})")
_FIRST_NUMBER = re.compile(r"\d[\d,]*\.?\d*")
# "18-24", "0 to 5 yrs", "65+", "3 or more"
_BAND = re.compile(
    r"[$€£]?\d[\d.,]*k? ?(?:(?:[-\u2013]|to) ?[$€£]?\d[\d.,]*|\+|plus|(?:or|and) \w+)\D*",
    re.IGNORECASE,
)
# "4WD", "2A", "1b", "1. White", "1977 Q1"; but not "72KG" or "10K"
_CODE = re.compile(
    r"\d+(?!(?:[KMC]?[GLM]|K|[KMGT]B|LBS?)$)(?:[A-Z]+|[abc]|[.)] \D+| ?Q[1-4])",
)
_UP_TO = re.compile(r"less|fewer|under|below|younger", re.IGNORECASE)
_BELOW, _ABOVE = tuple("<≤"), tuple(">≥")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WRITTEN_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d\d?[-/. ]*{_MONTH}[-/, ]*\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}|\d\d?:\d\d(?::\d\d)?)(?:[ T].*)?",
    re.IGNORECASE,
)
_SPACE, _INVISIBLE = re.compile(r"\s"), re.compile("[\0\u200b\ufeff]")
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
_MOST_LABELS_WITH_DIGITS = 50
_MOST_JUDGED = 20_000  # distinct values; a column with more is too wide for a design anyway


def tidy(value: Any) -> Any:
    """A plain Python value, without padding."""
    if type(value) is str:
        return _visible(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, StataMissingValue):
        value = value.string
    if isinstance(value, float) and (value.is_integer() or is_transport_zero(value)):
        return int(value)  # a level is 6 whether or not a missing value made its column float
    return _visible(value) if isinstance(value, str) else value


def is_transport_zero(values: Any) -> Any:
    """pandas reads the 0 of a SAS transport file as 16**-65, which a CSV may round to 5.4e-79."""
    return (values > 5.39e-79) & (values < 5.41e-79)


def _visible(text: str) -> str:
    """The text with its spaces and accents normalised, so that lookalikes are one level."""
    if not (text.isascii() and text.isprintable()):
        text = _SPACE.sub(" ", _INVISIBLE.sub("", unicodedata.normalize("NFC", text)))
    return text.strip()


def is_missing_label(value: Any) -> bool:
    return isinstance(value, str) and len(value) < 5 and bool(_MISSING_LABEL.fullmatch(value))


def number(value: Any) -> float | None:
    """NaN for a marker of a missing value, and None for anything else that is not a number."""
    if isinstance(value, str) and "_" in value:  # float() would read "1_2" as 12
        return None
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        is_marker = isinstance(value, str) and _MISSING_NUMBER.fullmatch(value)
        return np.nan if is_marker or is_missing_label(value) else None


def is_date(value: Any) -> bool:
    if isinstance(value, str):
        return _WRITTEN_DATE.fullmatch(value) is not None
    return isinstance(value, _DATES)


def are_labels(values: Sequence[Any], rows: int) -> bool:
    """Whether the distinct values of so many rows are categories."""
    if are_words(values):
        return True
    if len(values) > min(_MOST_LABELS_WITH_DIGITS, rows / 2) or any(map(is_date, values)):
        return False
    texts = [str(value) for value in values]
    amounts = [text for text in texts if _is_amount(text)]
    return 2 * len(amounts) < len(texts) or _are_bands(texts, amounts)


def _is_amount(text: str) -> bool:
    if _BAND.fullmatch(text) or _CODE.fullmatch(text):
        return False
    return bool(_WRITTEN_NUMBER.fullmatch(text) or _NUMBER_AND_UNIT.fullmatch(text))


def _are_bands(texts: list[str], amounts: list[str]) -> bool:
    """Whether the texts are bands, such as "2-3" and "4+", and not stray limits among numbers."""
    bands = [text for text in texts if _BAND.fullmatch(text)]
    starts = [np.inf if _UP_TO.search(band) else _first_number(band) for band in bands]
    single = [_first_number(text) for text in amounts if not text.startswith(_BELOW + _ABOVE)]
    if all(text.endswith("-") for text in texts):  # "50-", "55-"
        return True
    if starts:
        return all(value < min(starts) for value in single)
    return not single and len({text.startswith(_BELOW) for text in amounts}) == 2


def _first_number(text: str) -> float:
    return float(_FIRST_NUMBER.findall(text)[0].replace(",", ""))


def are_words(values: Sequence[Any]) -> bool:
    """Whether none of the distinct values is a number or a date, however badly typed."""
    units = set()
    for value in values[:_MOST_JUDGED]:
        if not isinstance(value, str):
            if number(value) is not None or is_date(value):
                return False
        elif _WRITTEN_NUMBER.fullmatch(value) or is_date(value):
            return False
        elif match := _NUMBER_AND_UNIT.fullmatch(value):
            if match[1] in units:  # "72kg" and "80kg"
                return False
            units.add(match[1])
    return True


def unified(values: list[Any]) -> list[Any]:
    """Make "7" the same level as 7: read_csv types a long column piece by piece."""
    if len(set(map(type, values))) < 2:
        return values
    numbers = {value for value in values if isinstance(value, int | float)}
    return [
        tidy(number(value)) if isinstance(value, str) and number(value) in numbers else value
        for value in values
    ]
