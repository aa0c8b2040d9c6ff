"""A report in statsmodels' style, in which users' text stays text in every format."""

from collections.abc import Sequence
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from marreg.report import markup, text
from marreg.report.layout import Facts, Grid


@dataclass(repr=False)
class Summary(StatsmodelsSummary):
    """Prints in 80 columns; see `as_text`, `as_html`, `as_latex` and `as_csv`."""

    title: str
    facts: Facts
    grids: Sequence[Grid]
    notes: Sequence[str]

    @property
    def tables(self) -> list[SimpleTable]:
        """The tables as statsmodels' SimpleTable objects."""
        tables = [SimpleTable([list(fact) for fact in self.facts], title=self.title)]
        return tables + [SimpleTable(grid.padded_rows, grid.header) for grid in self.grids]

    def as_text(self) -> str:
        return text.render(self.title, self.facts, self.grids, self.notes)

    def as_html(self) -> str:
        return markup.html(self.title, self.facts, self.grids, self.notes)

    def as_latex(self) -> str:
        """Needs no LaTeX package."""
        return markup.latex(self.title, self.facts, self.grids, self.notes)

    def as_csv(self) -> str:
        return markup.csv(self.title, self.facts, self.grids, self.notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes of your own."""
        self.notes = [*self.notes, *etext]

    def __repr__(self) -> str:
        return self.as_text()

    __str__ = __repr__
