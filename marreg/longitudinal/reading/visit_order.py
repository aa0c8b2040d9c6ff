"""The column of visits: which visits there are, and in what order."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.exceptions import DataWarning
from marreg.inputs.data import cells
from marreg.inputs.data.columns import Column, read_labels
from marreg.inputs.data.integers_and_dates import holds_dates, read_dates
from marreg.inputs.requests.by_where_at import Coordinate

_NUMBER = re.compile(r"(?:(?<!\S)-)?\d+(?:\.\d+)?")  # in "visit-2" the hyphen is no sign
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?")


@dataclass(frozen=True)
class Visits:
    column: Hashable
    values: list[Any]  # in order of time

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> list[str]:
        """The visits' labels, such as "week=4"."""
        return [f"{self.column}={_text(value)}" for value in self.values]

    @property
    def coordinates(self) -> list[Coordinate]:
        """The visits' places in a plot: evenly spaced, unless they are rising numbers or dates."""
        places: Any = range(len(self))
        if all(isinstance(value, pd.Timestamp | pd.Timedelta) for value in self.values):
            places = [(value - self.values[0]) / pd.Timedelta(days=1) for value in self.values]
        elif all(isinstance(value, Real) for value in self.values) and _rises(self.values):
            places = self.values
        return [
            Coordinate(label, str(self.column), float(place), is_visit=True)
            for label, place in zip(self.labels, places, strict=True)
        ]

    def positions(self, visit: Any) -> list[int]:
        """The positions of the visits in visit=, which is one, a list, or None for all."""
        if visit is None:
            return list(range(len(self)))
        asked = list(visit) if pd.api.types.is_list_like(visit) else [visit]
        if not asked:
            raise ValueError("visit= is an empty list. Name a visit, or leave it out for all.")
        return list(dict.fromkeys(map(self._position, asked)))

    def _position(self, visit: Any) -> int:
        wanted = _text(cells.tidy(visit))
        for position, value in enumerate(self.values):
            if _text(value) == wanted:
                return position
        shown = [value if isinstance(value, Real) else _text(value) for value in self.values]
        raise ValueError(f"visit={visit!r} is none of the visits, which are {listed(shown, 12)}.")


def distinct_visits(column: Column, name: Hashable) -> tuple[Ints, list[Any]]:
    """Each row's code, which is -1 if its visit is missing, and the values behind the codes."""
    if holds_dates(column):
        codes, values = pd.factorize(read_dates(column, repr(name)), sort=True)
        return codes, pd.Index(values).tolist()
    labels = read_labels(column, f"The visit column {name!r}")
    return labels.codes.astype(np.intp), labels.categories.tolist()


def order_in_time(values: list[Any], column: Column, name: Hashable) -> tuple[Ints, list[Note]]:
    """The positions of `values` from the first visit to the last."""
    as_given, evident = np.arange(len(values)), _evident_order(values)
    if _declares_order(column, values):
        if evident is None or _rises(evident):
            return as_given, []
        text = (
            f"The visits follow the declared order of {name!r}, {listed(map(_text, values), 12)}, "
            "although their numbers suggest another. If that is a mistake, reorder its categories."
        )
        return as_given, [Note(text, DataWarning)]
    if evident is None:
        raise ValueError(
            f"The order of the visits {listed(map(_text, values), 12)} cannot be told from their "
            f"labels. Declare it, with data[{name!r}] = pd.Categorical(data[{name!r}], [first, "
            "second, ...], ordered=True), or number the visits."
        )
    return evident, []


def _declares_order(column: Column, values: list[Any]) -> bool:
    """Whether the column declares an order.

    Categories that are merely sorted, as astype("category") leaves them, declare nothing.
    """
    if isinstance(column, pd.Categorical):
        texts = list(map(str, values))
        is_sorted = texts in (sorted(texts), sorted(texts, key=str.casefold))
        return bool(column.ordered) or not is_sorted
    return bool(getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False))


def _evident_order(values: list[Any]) -> Ints | None:
    are_texts = [isinstance(value, str) for value in values]
    if len(values) == 1 or not any(are_texts):
        return np.array(sorted(range(len(values)), key=values.__getitem__))
    if not all(are_texts):
        return None
    if all(map(_ISO_DATE.fullmatch, values)):
        return np.argsort(values)
    # The labels must differ in their numbers alone, and those must agree on the order.
    wordings = {re.sub(r"s\b|[\W_]", "", _NUMBER.sub("0", value).casefold()) for value in values}
    if len(wordings) > 1:
        return None
    numbers: Floats = np.array([_NUMBER.findall(value) for value in values], dtype=float)
    order = np.argsort(numbers.sum(axis=1))
    steps = np.diff(numbers[order], axis=0)
    return order if (steps >= 0).all() and steps.any(axis=1).all() else None


def _rises(numbers: Any) -> bool:
    return bool(np.all(np.diff(np.asarray(numbers, dtype=float)) > 0))


def _text(value: Any) -> str:
    """A visit as text; a date is written without a time of midnight."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    return str(value).removesuffix(" 00:00:00")
