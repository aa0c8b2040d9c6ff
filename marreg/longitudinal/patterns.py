"""The patterns of missingness: which subjects were seen at which visits."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marreg._typing import Bools
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.by_where_at import read_groups
from marreg.longitudinal.fitted_visits import FittedVisits
from marreg.longitudinal.mmrm.panel import length_to_last, patterns_of
from marreg.report.canvas import BLUE, MOST_PANELS, ORANGE, label, panels
from marreg.report.layout import Grid
from marreg.report.regression_summary import sample_facts
from marreg.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 30
_GONE = "#DDDDDD"


class Patterns(Summary):
    """The number of subjects with each pattern of missed visits, as ``res.patterns()`` returns it.

    A pattern has a character for each visit: ``X`` if the subject was seen, and ``.`` if not. The
    table prints as a summary does, in the same formats.
    """

    def __init__(self, fitted: FittedVisits, by: Any) -> None:
        groups = read_groups(fitted.long.spec, by, None, Scope.of_caller())
        panel = fitted.scores.model.panel
        codes, seen = patterns_of(panel.seen)
        width, members = len(groups.places), 0 if groups.codes is None else groups.codes
        cells = np.bincount(codes * width + members, minlength=len(seen) * width)
        counts = cells.reshape(-1, width)
        order = np.lexsort((-seen.sum(axis=1), -length_to_last(seen)))
        self._seen, self._visits = seen[order], panel.visits
        self._counts = pd.DataFrame(
            counts[order],
            pd.Index(["".join(np.where(row, "X", ".")) for row in self._seen], name="pattern"),
            [name or "subjects" for name in groups.labels],
        )
        common = np.sort(np.argsort(-counts[order].sum(axis=1), kind="stable")[:_MOST_SHOWN])
        shown, rows = self._counts.iloc[common], []
        for flags, (pattern, *row) in zip(self._seen[common], shown.itertuples(), strict=True):
            shares = zip(row, row / counts.sum(axis=0), strict=True)
            rows.append([pattern, _kind(flags), *(f"{n:,} ({share:.1%})" for n, share in shares)])
        notes = [f"X is seen and . is missing, from {panel.visits[0]} to {panel.visits[-1]}."]
        if len(shown) < len(seen):
            notes.append(f"These are the commonest of {len(seen):,}; summary_frame() has them all.")
        grid = Grid(["pattern", "", *shown.columns], rows)
        super().__init__(
            "Patterns of Attendance", sample_facts(fitted.models[-1].units), [grid], notes
        )

    def summary_frame(self) -> pd.DataFrame:
        """Give the counts as a DataFrame.

        Returns
        -------
        DataFrame
            The number of subjects with each pattern, without survey weights, in a column for each
            group. Those who stayed longest come first.
        """
        return self._counts.copy()

    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot the subjects' attendance, with a band for each pattern and a panel for each group.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot that has one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        if (count := self._counts.shape[1]) > MOST_PANELS:
            raise ValueError(f"At most {MOST_PANELS} groups fit in one figure. Merge some.")
        figure, grid = panels(count, 6.0 if count == 1 else 4.6, 4.0, ax)
        from matplotlib import colors, patches

        visits = np.arange(len(self._visits))
        palette = {"seen": BLUE, "gap": ORANGE, "dropped out": _GONE}
        states = np.where(self._seen, 0, 1 + (visits >= length_to_last(self._seen)[:, None]))
        column, _, _ = self._visits[0].partition("=")
        names = [label(visit.partition("=")[2]) for visit in self._visits]
        for axes, (name, counts) in zip(grid, self._counts.items(), strict=True):
            edges = np.append(visits, len(visits)) - 0.5, np.append(0, counts.cumsum())
            axes.pcolormesh(
                *edges, states, cmap=colors.ListedColormap(list(palette.values())), vmin=0, vmax=2
            )
            is_crowded = sum(map(len, names)) > 35
            axes.set_xticks(
                visits, names, **({"rotation": 45, "ha": "right"} if is_crowded else {})
            )
            title = "" if count == 1 else label(name)
            axes.set(title=title, xlabel=label(column), ylabel="subjects", ylim=(counts.sum(), 0))
        handles = [patches.Patch(color=colour, label=state) for state, colour in palette.items()]
        grid[-1].legend(handles=handles, loc="upper right", fontsize="small", framealpha=1)
        return figure


def _kind(seen: Bools) -> str:
    if seen.all() or not seen.any():
        return "complete" if seen.any() else "never seen"
    if seen[-1]:
        return "gap"
    return "dropout" if seen[: seen.sum()].all() else "gap, dropout"
