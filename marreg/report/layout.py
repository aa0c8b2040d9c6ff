"""The parts of a report, before they are rendered."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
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

    def folded(self, terms: Sequence[str | None]) -> "Grid":
        """Shown with one line for each run of rows that have the same term. None is no term."""
        rows: list[list[str]] = []
        for term, run in itertools.groupby(zip(terms, self.rows, strict=True), itemgetter(0)):
            members = [row for _, row in run]
            line = f"{term}: {len(members):,} coefficients; see them in summary_frame()"
            rows += members if term is None else [[line]]
        return replace(self, short_rows=rows)

    @property
    def padded_rows(self) -> list[list[str]]:
        return [row + [""] * (len(self.header) - len(row)) for row in self.rows]
