"""Reports as HTML, LaTeX and CSV. statsmodels' own renderers do not escape names."""

import csv as csv_module
import io
import re
import unicodedata
from collections.abc import Sequence
from html import escape

from marreg.report.layout import Facts, Grid

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*(e[+-]?\d+)?|inf)")
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # after \\ these would be read as its options
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "€": r"\texteuro{}",
}
_LONGEST_LATEX_NAME = 24
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "GAMMA DELTA THETA LAMDA XI PI SIGMA UPSILON PHI PSI OMEGA"
# The letters and signs that LaTeX's default font encoding can set.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_PLAIN_SIGNS = "ßæÆøØœŒłŁ°µ±²³£§"


def html(title: str, facts: Facts, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    def text(value: str) -> str:
        return escape(value).replace("$", "<span>$</span>")  # or a notebook starts mathematics

    def row(cells: Sequence[str], tag: str = "td", span: int = 1) -> str:
        first = f'<th colspan="{span}" style="text-align: left">{text(cells[0])}</th>'
        return f"<tr>{first}{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in cells[1:])}</tr>"

    def table(caption: str, rows: list[str]) -> list[str]:
        heading = [f"<caption>{text(caption)}</caption>"] if caption else []
        return ['<table class="simpletable">', *heading, *rows, "</table>"]

    lines = table(title, [row([f"{label}:", value]) for label, value in facts])
    for grid in grids:
        body = [row(cells, span=len(grid.header) + 1 - len(cells)) for cells in grid.rows]
        lines += table(grid.title, [row(grid.header, "th"), *body])
    if notes:
        lines += ["<p>Notes:</p>", "<ol>", *(f"<li>{text(note)}</li>" for note in notes), "</ol>"]
    return "\n".join(lines)


def latex(title: str, facts: Facts, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    def row(cells: Sequence[str], width: int) -> str:
        if len(cells) < width:
            return rf"\multicolumn{{{width}}}{{l}}{{\textit{{{latex_text(cells[0])}}}}} \\"
        return (
            " & ".join(
                f"${c}$" if c[:1] == "-" and c[1:].replace(".", "").isdigit() else latex_text(c)
                for c in cells
            )
            + r" \\"
        )

    def table(caption: str, columns: str, rows: list[str]) -> list[str]:
        heading = (
            [rf"\textbf{{{latex_text(caption)}}}\par\nopagebreak\smallskip"] if caption else []
        )
        tabular = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
        ]
        return [
            r"\begin{center}\small\setlength{\tabcolsep}{4pt}",
            *heading,
            *tabular,
            r"\end{center}",
        ]

    lines = table(
        title, r"lp{0.6\linewidth}", [row([f"{label}:", value], 2) for label, value in facts]
    )
    for grid in grids:
        width, caption = len(grid.header), grid.title
        longest = max((len(cells[0]) for cells in grid.rows if len(cells) > 1), default=0)
        names = "l" if longest <= _LONGEST_LATEX_NAME else r"p{0.3\linewidth}"
        for page in _pages(grid.rows):
            rows = [row(grid.header, width), r"\hline", *(row(cells, width) for cells in page)]
            lines += table(caption, names + "r" * (width - 1), rows)
            caption = ""
    if notes:
        items = [rf"\item {latex_text(note)}" for note in notes]
        lines += [r"\noindent Notes:", r"\begin{enumerate}", *items, r"\end{enumerate}"]
    return "\n".join(lines)


def _pages(rows: list[list[str]]) -> list[list[list[str]]]:
    """The table cut into pages, by preference at a heading, since a tabular cannot break."""
    pages: list[list[list[str]]] = [[]]
    for cells in rows:
        if len(pages[-1]) >= (10 if len(cells) == 1 else 20):
            pages.append([])
        pages[-1].append(cells)
    return pages


def latex_text(text: str) -> str:
    return "".join(map(_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _latex_character(char: str) -> str:
    if char in _LATEX:
        return _LATEX[char]
    base, *accents = list(unicodedata.normalize("NFD", char))
    is_accented = (
        base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS and char < "\u0180"
    )
    if (char.isascii() and char.isprintable()) or is_accented or char in _PLAIN_SIGNS:
        return char
    if greek := _GREEK.fullmatch(unicodedata.name(char, "")):
        case, name = greek.groups()
        command = name.lower().replace("lamda", "lambda")
        if case == "SMALL" and name != "OMICRON" and "\u03b1" <= char <= "\u03c9":
            return f"$\\{command}$"
        if name in _GREEK_CAPITALS.split():
            return f"$\\{command.capitalize()}$"
    return f"{{[}}U+{ord(char):04X}{{]}}"


def csv(title: str, facts: Facts, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    rows: list[Sequence[str]] = [[title], *facts]
    for grid in grids:
        rows += [[], *([[grid.title]] if grid.title else []), grid.header, *grid.padded_rows]
    rows += [[], *([note] for note in notes)] if notes else []
    output = io.StringIO()
    csv_module.writer(output, lineterminator="\n").writerows(
        [_csv_text(c) for c in row] for row in rows
    )
    return output.getvalue()


def _csv_text(cell: str) -> str:
    """The cell, with an apostrophe first if a spreadsheet would run it (= + - or @)."""
    cell = " ".join(cell.split())
    return f"'{cell}" if cell.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(cell) else cell
