"""Named columns on the rows that the model keeps, and side arrays that follow those rows."""

import unicodedata
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import counted, listed, unknown_name
from marreg._typing import Bools, Ints
from marreg.inputs.data.columns import Column, as_column, is_blank
from marreg.inputs.data.frames import align


@dataclass(frozen=True, eq=False)
class Table:
    source: Any  # a DataFrame or a dict of columns, with every row that the user gave
    source_index: pd.Index
    labelled: bool  # whether the index is the user's, so that a Series is aligned on it
    positions: Ints | None = None  # the rows kept; None for all
    added: Mapping[Hashable, Column] = field(default_factory=dict)  # on the rows kept
    aliases: Mapping[Hashable, Hashable] = field(default_factory=dict)
    model: "Table | None" = None  # for other rows or values: the model's own, whose types they take

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        return cls(frame, frame.index, labelled=True)

    def __len__(self) -> int:
        return len(self.source_index if self.positions is None else self.positions)

    @property
    def lengths(self) -> tuple[int, ...]:
        """The lengths at which an array or a Series has a value for each row."""
        return len(self), len(self.source_index)

    @cached_property
    def index(self) -> pd.Index:
        return self.source_index if self.positions is None else self.source_index[self.positions]

    @cached_property
    def names(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.source.keys(), *self.added]))

    @cached_property
    def readings(self) -> dict[Any, Column]:
        """The columns that have been read, by how they were read."""
        return {}

    @cached_property
    def _lookup(self) -> dict[Hashable, Hashable]:
        # Python normalises accents in identifiers, and files do not.
        normalised: dict[Hashable, Hashable] = {_normalised(name): name for name in self.names}
        return {**self.aliases, **normalised, **{name: name for name in self.names}}

    def find(self, name: Hashable) -> Hashable | None:
        """The column that `name` refers to, if any."""
        if not isinstance(name, Hashable):
            raise TypeError(f"Expected the name of a column; got a {type(name).__name__}.")
        return self._lookup.get(name, self._lookup.get(_normalised(name)))

    def require(self, name: Hashable) -> Hashable:
        found = self.find(name)
        if found is None:
            raise unknown_name(name, self.names)
        return found

    def raw(self, name: Hashable) -> Column:
        if name in self.added:
            return self.added[name]
        values = self.source[name]
        if isinstance(values, pd.DataFrame):
            raise ValueError(
                f"The data have {values.shape[1]} columns named {name!r}. Rename them."
            )
        return self._kept(as_column(values, repr(name)))

    def side(self, values: Any, option: str) -> Column:
        """A column name, a Series or an array, on the rows kept."""
        if isinstance(values, str):
            return self.raw(self.require(values))
        if np.isscalar(values) and self.find(values) is not None:
            raise ValueError(f"For the column named {values!r}, pass {option}=data[{values!r}].")
        by_label = self.labelled and isinstance(values, pd.Series | pd.DataFrame)
        if by_label and not values.index.equals(self.source_index):
            return as_column(align(values, self.index, option), option)
        column = as_column(values, option)
        if len(column) == len(self.source_index):
            return self._kept(column)
        if len(column) == len(self):
            return column
        raise ValueError(
            f"{option} has {counted(len(column), 'value')}, but the data have "
            f"{counted(len(self.source_index), 'row')}. Give one value for each row."
        )

    def take(self, rows: Ints) -> "Table":
        positions = rows if self.positions is None else self.positions[rows]
        added = {name: column[rows] for name, column in self.added.items()}
        return replace(self, positions=positions, added=added)

    def with_columns(self, columns: Mapping[Hashable, Column]) -> "Table":
        return replace(self, added={**self.added, **columns}) if columns else self

    def changed_from(self, model: "Table") -> dict[Hashable, Column]:
        """The columns that were set since, as by at=."""
        return {name: new for name, new in self.added.items() if new is not model.added.get(name)}

    def read_like(self, model: "Table") -> "Table":
        return replace(self, model=model)

    def blank_among(self, candidates: Bools) -> Bools:
        """Which of the candidate rows are empty in every column."""
        rows = np.flatnonzero(candidates)
        for _, values in self.source.items():
            if len(rows) == 0:
                break
            rows = rows[is_blank(self._kept(as_column(values, "data"))[rows])]
        blank = np.zeros(len(self), dtype=bool)
        blank[rows] = True
        return blank

    def describe(self, rows: Bools) -> str:
        """The rows in words, such as "3 rows (labelled 4, 9, 12)"."""
        labels = self.index[rows]
        shown = listed(labels[:5]) + (", ..." if len(labels) > 5 else "")
        return f"{counted(len(labels), 'row')} (labelled {shown})"

    def _kept(self, column: Column) -> Column:
        return column if self.positions is None else column[self.positions]


def _normalised(name: Hashable) -> Hashable:
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name
