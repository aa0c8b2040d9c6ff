"""From long data to a table with one row for each subject."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import counted, listed
from marreg._typing import Bools, Ints
from marreg.inputs.data import cells
from marreg.inputs.data.columns import Column, as_column
from marreg.inputs.data.table import Table

_FIRST_FEW = 1000  # rows, which show most columns that change
_ROUNDING = 1e-9  # relative; a baseline that was computed on each row may differ by this much


class ChangesWithinSubjectError(ValueError):
    """A column that must describe a subject has several values for one."""


@dataclass(frozen=True, eq=False)
class Subjects:
    """The subjects, in the order of their first rows."""

    long: Table
    codes: Ints  # the subject of each long row
    index: pd.Index  # their ids

    @cached_property
    def first_rows(self) -> Ints:
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.codes), prepend=-1))

    def collapsed(self, column: Column, name: str) -> Column:
        """Each subject's one value. It may be written on some of their rows only."""
        values, present = _comparable(column)
        chosen, given = self.first_rows, slice(None) if present.all() else np.flatnonzero(present)
        if not isinstance(given, slice):
            chosen = chosen.copy()
            chosen[self.codes[given]] = given
        own, others = values[given], values[chosen][self.codes[given]]
        if (differs := own != others).any() and values.dtype.kind == "f":
            with np.errstate(invalid="ignore"):
                differs &= ~(np.abs(own - others) < _ROUNDING * np.abs(own))
        if differs.any():
            subjects = self.codes[given][differs]
            found = pd.unique(pd.Series(column[present & (self.codes == subjects[0])]))
            count = counted(len(pd.unique(subjects)), "subject")
            raise ChangesWithinSubjectError(
                f"{name} changes within {count}: subject {listed(self.index[subjects[:1]])} has "
                f"{listed(found, 3)}."
            )
        return column[chosen]

    def by_subject(self, values: Any, option: str) -> pd.Series:
        """One value for each subject, from one for each long row or a Series indexed by subject."""
        if isinstance(values, pd.Series) and not values.index.equals(self.long.source_index):
            is_named = values.index.name == self.index.name
            if len(values) == len(self.index) and self.index.isin(values.index).all():
                return values
            if is_named and values.index.is_unique:
                return values
        elif np.ndim(values) and len(values) == len(self.index) != len(self.codes):
            if not self.index.is_monotonic_increasing:
                raise ValueError(
                    f"{option} has a value for each subject, but nothing says in which order. "
                    f"Pass a Series that is indexed by {self.index.name!r}, or name a column."
                )
            return pd.Series(as_column(values, option), self.index)
        try:
            return pd.Series(self.collapsed(self.long.side(values, option), option), self.index)
        except ChangesWithinSubjectError as error:
            raise ValueError(
                f"{error} It applies to whole subjects, so give each one value."
            ) from None

    def table(self, visit: Hashable) -> "SubjectTable":
        """The table of the columns that describe subjects."""
        head = Subjects(self.long, self.codes[:_FIRST_FEW], self.index)
        columns = {}
        for name in self.long.names:
            with suppress(TypeError, ValueError):  # `refusal` says why, if the column is asked for
                column = self.long.raw(name)
                head.collapsed(column[:_FIRST_FEW], "")
                columns[name] = self.collapsed(column, "")
        columns.pop(visit, None)
        frame = pd.DataFrame(columns, self.index, copy=False)
        return SubjectTable(frame, self.index, True, subjects=self, visit=visit)

    def refusal(self, name: Hashable) -> ValueError:
        """Why a column of the data does not describe subjects."""
        try:
            self.collapsed(self.long.raw(name), repr(name))
        except ChangesWithinSubjectError as error:
            return ValueError(
                f"{error} Covariates, groups and weights describe a subject at the baseline. Use "
                "its first value. If it is measured at each visit, history= lets it help to impute "
                "the response; to estimate its own mean, make it the response."
            )
        except TypeError:
            pass
        return ValueError(f"{name!r} holds lists or other containers; give one value for each row.")


@dataclass(frozen=True, eq=False)
class SubjectTable(Table):
    """The subjects' table.

    It takes side arrays in long form too, and says why a column of the data is not here.
    """

    subjects: Subjects = field(kw_only=True)
    visit: Hashable = field(kw_only=True)

    @property
    def lengths(self) -> tuple[int, ...]:
        return (*super().lengths, len(self.subjects.long.source_index))

    def with_rows_of(self, table: Table) -> "SubjectTable":
        own = {each.name: getattr(table, each.name) for each in fields(Table)}
        found = SubjectTable(**own, subjects=self.subjects, visit=self.visit)
        found.readings.update(table.readings)
        return found

    def find(self, name: Hashable) -> Hashable | None:
        if (found := super().find(name)) is not None or name not in self.subjects.long.names:
            return found
        if name != self.visit:
            raise self.subjects.refusal(name)
        raise ValueError(
            f"{name!r} is the visit, not a covariate. Every term of the formula already has its "
            "own coefficient at each visit, so leave it out. To choose visits, use visit=."
        )

    def side(self, values: Any, option: str) -> Column:
        # A condition that has been evaluated on this table comes back as a plain array.
        is_own = option == "where" and isinstance(values, np.ndarray) and len(values) == len(self)
        if not (is_own or np.isscalar(values)):
            values = self.subjects.by_subject(values, option)
        return super().side(values, option)

    def describe(self, rows: Bools) -> str:
        return super().describe(rows).replace("row", "subject", 1)


def coded(column: Column) -> tuple[Ints, Any]:
    """Codes in order of appearance, with -1 for an empty cell, and the values behind them."""
    codes, values = pd.factorize(column)
    if column.dtype.kind in "fiubMm":
        return codes, values
    texts = np.asarray(values, dtype=object)
    is_empty = np.array([isinstance(v, str) and cells.is_missing_label(v.strip()) for v in texts])
    if not is_empty.any():
        return codes, values
    return np.append(np.where(is_empty, -1, np.cumsum(~is_empty) - 1), -1)[codes], values[~is_empty]


def _comparable(column: Column) -> tuple[np.ndarray, Bools]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "fiubMm":
        return column, ~pd.isna(column)
    codes, _ = coded(column)
    return codes, codes >= 0
