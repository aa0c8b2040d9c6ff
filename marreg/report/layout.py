"""The parts of a report, before they are rendered."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

Facts: TypeAlias = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Grid:
    """A table whose first column holds names. A row of one cell is a heading."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""
    short_rows: list[list[str]] | None = None  # for people; CSV and `tables` keep every row

    @property
    def shortened(self) -> "Grid":
        return self if self.short_rows is None else Grid(self.header, self.short_rows, self.title)

    @property
    def padded_rows(self) -> list[list[str]]:
        return [row + [""] * (len(self.header) - len(row)) for row in self.rows]
