"""Hundreds of coefficients of one term, as one line of a summary."""

import itertools
import re
from dataclasses import replace

from marreg.report.layout import Grid

_FEWEST_FOLDED = 100
_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # as in C(firm)[T.7]:x and Vm[treated]


def folded(grid: Grid) -> Grid:
    """The grid of estimates, with shorter rows for people to read."""
    rows: list[list[str]] = []
    for term, run in itertools.groupby(grid.rows, key=lambda row: _LEVEL.sub("", row[0])):
        members = list(run)
        if len(members) < _FEWEST_FOLDED:
            rows += members
        else:
            rows.append([f"{term}: {len(members):,} coefficients; see them in summary_frame()"])
    return replace(grid, short_rows=rows)
