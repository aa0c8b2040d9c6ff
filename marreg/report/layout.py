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

    @property
    def padded_rows(self) -> list[list[str]]:
        return [row + [""] * (len(self.header) - len(row)) for row in self.rows]
