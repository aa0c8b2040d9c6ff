"""Reports as plain text."""

import itertools
import textwrap
from collections.abc import Iterator, Sequence

from marreg._messages import WIDTH
from marreg.report.layout import Facts, Grid

_HALF = (WIDTH - 3) // 2


def render(title: str, facts: Facts, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    lines = [title.center(WIDTH).rstrip(), "=" * WIDTH, *_facts(facts)]
    for grid in grids:
        if lines[-1] != "=" * WIDTH:
            lines.append("=" * WIDTH)
        lines += _grid(grid)
    lines.append("=" * WIDTH)
    if notes:
        lines += ["", "Notes:"]
    for number, note in enumerate(notes, 1):
        lines += _wrapped(note, f"[{number}] ")
    return "\n".join(lines)


def _wrapped(text: str, lead: str = "") -> list[str]:
    return textwrap.wrap(
        text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _facts(facts: Facts) -> Iterator[str]:
    """Long facts first, on lines of their own; the rest in two columns."""
    cells = []
    for label, value in facts:
        value = " ".join(value.split())
        if len(label) + len(value) + 2 > _HALF:
            yield from _wrapped(value, f"{label}: ")
        else:
            cells.append(f"{label}:" + value.rjust(_HALF - len(label) - 1))
    half = (len(cells) + 1) // 2
    for left, right in itertools.zip_longest(cells[:half], cells[half:], fillvalue=""):
        yield (left + right.rjust(WIDTH - _HALF)).rstrip()


def _grid(grid: Grid) -> Iterator[str]:
    full = [row for row in (grid.header, *grid.rows) if len(row) > 1]
    name_width, *widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    spare = WIDTH - sum(widths) - name_width
    gap = min(max(spare // len(widths), 2), 5)
    if sum(widths) + gap * len(widths) > WIDTH:
        gap = 1
    room = WIDTH - sum(widths) - gap * len(widths)

    def lines(row: list[str]) -> Iterator[str]:
        name = " ".join(row[0].split())
        if len(row) == 1 or len(name) > room:
            yield from _wrapped(name)
            name = ""
        if len(row) > 1:
            cells = (cell.rjust(width + gap) for cell, width in zip(row[1:], widths, strict=True))
            yield (name.ljust(room) + "".join(cells)).rstrip()

    yield from (line.center(WIDTH).rstrip() for line in _wrapped(grid.title))
    yield from lines(grid.header)
    yield "-" * WIDTH
    for row in grid.rows:
        yield from lines(row)
