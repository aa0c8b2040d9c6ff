"""The summary of results that were pooled over imputations."""

import math
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from marreg._notes import Note
from marreg.report import numbers
from marreg.report.layout import Facts, Grid
from marreg.report.regression_summary import estimate_grid
from marreg.report.summary import Summary

_MOST_CARRIED = 8
_RULES = (
    "Rubin's rules, with Barnard and Rubin's degrees of freedom. They assume that the imputations "
    "were drawn from a model with the response and every term of the analysis in it."
)


def pooled_summary(
    table: pd.DataFrame,
    fixed_effects: Sequence[str | None],
    facts: Facts,
    own: Sequence[Note],
    carried: Sequence[Sequence[Note]],
    alpha: float,
) -> Summary:
    """The summary. `carried` holds each copy's notes, and `fixed_effects` the terms to fold."""
    copies, costs = len(carried), table[["df", "frac_miss_info"]]
    rows = [
        [name, numbers.statistic(df), numbers.probability(share)]
        for name, df, share in costs.itertuples()
    ]
    grids = [
        estimate_grid(table.drop(columns=costs.columns), "estimate", alpha),
        Grid(["", "df", "missing information"], rows, "What the imputations cost"),
    ]
    grids = [grid.folded(fixed_effects) for grid in grids]
    main = table[[term is None for term in fixed_effects]]
    notes = [note.text for note in own] + _carried(carried) + _too_few(main, copies) + [_RULES]
    return Summary("MAR Pooled Results", [*facts, ("Imputations", f"{copies:,}")], grids, notes)


def _carried(carried: Sequence[Sequence[Note]]) -> list[str]:
    counts = Counter(note.text for notes in carried for note in dict.fromkeys(notes))
    texts = [
        text if count == len(carried) else f"In {count} of {len(carried)} copies: {text}"
        for text, count in counts.most_common(_MOST_CARRIED)
    ]
    more = len(counts) - len(texts)
    return [*texts, f"The copies' own summaries have {more} more notes."] if more else texts


def _too_few(table: pd.DataFrame, copies: int) -> list[str]:
    """A note if there are too few imputations, by White, Royston and Wood's rule (2011).

    It asks for a copy for each percent of missing information.
    """
    wanted = 100 * (table["frac_miss_info"] - 2 / (table["df"] + 3)).max()
    if not wanted > copies:
        return []
    return [f"Use about {math.ceil(wanted)} imputations for results that another run would repeat."]
