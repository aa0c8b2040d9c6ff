"""A report in statsmodels' style, in which users' text stays text in every format."""

from collections.abc import Sequence
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from marreg.report import markup, text
from marreg.report.layout import Facts, Grid


@dataclass(repr=False)
class Summary(StatsmodelsSummary):
    """A report in statsmodels' style. It prints in 80 columns, and shows as HTML in a notebook.

    Attributes
    ----------
    title : str
        The heading.
    notes : list of str
        The cautions and remarks below the tables.
    """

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
        """Render the report as plain text.

        Returns
        -------
        str
            What ``print`` shows.
        """
        return text.render(self.title, self.facts, self._short_grids, self.notes)

    def as_html(self) -> str:
        """Render the report as HTML.

        Returns
        -------
        str
            A fragment of a page, with users' text escaped.
        """
        return markup.html(self.title, self.facts, self._short_grids, self.notes)

    def as_latex(self) -> str:
        """Render the report as LaTeX.

        Returns
        -------
        str
            LaTeX source that needs no package. A character that pdfLaTeX cannot set is written as
            ``[U+5E74]``.
        """
        return markup.latex(self.title, self.facts, self._short_grids, self.notes)

    def as_csv(self) -> str:
        """Render the report as CSV.

        Returns
        -------
        str
            The CSV text. A name that a spreadsheet would run as a formula gets a leading
            apostrophe.
        """
        return markup.csv(self.title, self.facts, self.grids, self.notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes of your own, in place.

        Parameters
        ----------
        etext : list of str
            The notes, which follow those that are there.
        """
        self.notes = [*self.notes, *etext]

    @property
    def _short_grids(self) -> list[Grid]:
        return [grid.shortened for grid in self.grids]

    def __repr__(self) -> str:
        return self.as_text()

    __str__ = __repr__
