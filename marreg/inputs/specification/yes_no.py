"""A yes/no response that is written as two labels."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import as_code, listed
from marreg._notes import Note
from marreg._typing import Floats
from marreg.exceptions import DataWarning, IdentificationError
from marreg.inputs.data import cells
from marreg.inputs.data.columns import Column, holds_numbers, read_labels

# Survey files number their labels, as in "1. Yes", "(2) No" or "Yes (1)", and qualify them.
_NUMBER = r"[\W\d_]*"
_YES = re.compile(rf"{_NUMBER}(?:(?:y|t|true|si|sí|sim){_NUMBER}$|(?:yes|ja|oui)\b)", re.IGNORECASE)
_NEGATION = re.compile(rf"{_NUMBER}(?:no|not|non|none|never|false|nein)\b", re.IGNORECASE)


@dataclass(frozen=True)
class YesNo:
    """The labels that count as 0 and as 1."""

    no: str
    yes: str

    @classmethod
    def of(cls, column: Column, name: str) -> "YesNo | None":
        """The column's two labels, or None for numbers.

        "yes" counts as 1; otherwise the later label does, as in R.
        """
        if holds_numbers(column):
            return None
        labels = list(read_labels(column, name).categories)
        if not all(isinstance(x, str) and cells.number(x) is None for x in labels) or not labels:
            return None
        if len(labels) == 1:
            raise IdentificationError(
                f"{name} is {labels[0]!r} wherever it is observed, which is complete separation. "
                "Check the response, or use more data."
            )
        if len(labels) > 2:
            raise ValueError(
                f'family="binomial" needs two labels, but {name} has {len(labels)}: '
                f"{listed(labels)}. Set those that mean no answer to missing, or write the event "
                f"on the left side, as in I(y == {labels[-1]!r})."
            )
        if not isinstance(column, pd.Categorical):
            labels.sort(key=str.casefold)
        return cls(*sorted(labels, key=lambda label: _YES.match(label) is not None))

    def doubts(self, name: str) -> list[Note]:
        """A warning if the label that counts as 1 may not be the event, as "Not employed"."""
        if not _NEGATION.match(self.yes) or _NEGATION.match(self.no):
            return []
        text = (
            f"In {name!r}, {self.yes!r} counts as 1 and {self.no!r} as 0, because it is the later "
            f"label. To choose, write the event on the left side: I({as_code(name)} == "
            f"{self.no!r})."
        )
        return [Note(text, DataWarning)]

    def numbers(self, column: Column, name: str) -> Floats:
        """NaN for anything but the two labels."""
        labels = read_labels(column, name)
        codes = [{self.no: 0.0, self.yes: 1.0}.get(label, np.nan) for label in labels.categories]
        return np.array([*codes, np.nan])[labels.codes]

    def coded(self, value: Any) -> Any:
        """Labels, alone or in a collection, as 0 and 1; numbers stay as they are."""
        values = np.asarray(list(value) if isinstance(value, set | frozenset) else value)
        if values.dtype.kind not in "OU":
            return values
        codes: dict[Any, float] = {self.no: 0.0, self.yes: 1.0, 0: 0.0, 1: 1.0}
        positions, distinct = pd.factorize(values.ravel())
        if unknown := [label for label in distinct if label not in codes]:
            raise ValueError(
                f"The response is never {listed(unknown)}: its labels are {self.no!r} and "
                f"{self.yes!r}"
            )
        return np.array([*map(codes.get, distinct), np.nan])[positions].reshape(values.shape)

    def as_column(self, rows: int) -> pd.Categorical:
        """Stands for the response while an expression is checked for levels that it never has."""
        levels = pd.Index([self.no, self.yes, 0, 1], dtype=object)
        return pd.Categorical.from_codes(np.arange(rows) % 2, levels)

    def lost_in(self, h: Callable[[Floats], Floats], name: str, rows: int) -> list[Note]:
        """pd.Series(y) == "yes" holds on no row, because that copy of y has lost its labels."""
        with np.errstate(all="ignore"):
            values = np.vstack([h(np.full(rows, code)) for code in (0.0, 1.0)])
        text = (
            f"{name!r} is the same on every row, whether the response is {self.no!r} or "
            f"{self.yes!r}. Only the response itself can be compared with a label; a converted "
            "copy holds 0 and 1."
        )
        return [Note(text, DataWarning)] if (values == values[0]).all(axis=0).any() else []

    def labelled(self, y: Floats) -> "LabelledResponse":
        view = y.view(LabelledResponse)
        view.labels = self
        return view


class LabelledResponse(np.ndarray):
    """0 and 1 in arithmetic, and the labels in comparisons, where NumPy would say False."""

    labels: YesNo
    __pandas_priority__ = 5000  # so that column == y comes here too

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, LabelledResponse):
            self.labels = source.labels

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        compares = ufunc in (np.equal, np.not_equal)
        plain = map(self.labels.coded if compares else np.asarray, inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.isin:
            return np.isin(*map(self.labels.coded, args[:2]), *args[2:], **options)
        return super().__array_function__(function, types, args, options)

    def isin(self, values: Any) -> Any:
        return np.isin(self, values)

    def eq(self, other: Any) -> Any:
        return self == other

    def ne(self, other: Any) -> Any:
        return self != other

    def map(self, values: Mapping[Any, float]) -> Floats:
        by_code = {float(self.labels.coded(label)): value for label, value in values.items()}
        return np.where(self == 1, by_code.get(1.0, np.nan), by_code.get(0.0, np.nan))
