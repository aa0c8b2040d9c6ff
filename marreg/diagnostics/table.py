"""The checks of a fit, as a report."""

from marreg.quantities.source import Source
from marreg.report import regression
from marreg.report.summary import Summary


class Diagnostics(Summary):
    """A table of checks."""


def diagnostics_table(source: Source) -> Diagnostics:
    notes = [note.text for note in source.notes]
    return Diagnostics("MAR Diagnostics", regression.sample_facts(source), [], notes)
