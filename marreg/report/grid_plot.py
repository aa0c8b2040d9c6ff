"""Estimates along a numeric at= grid or an ordered numeric by=, as lines with bands."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marreg._typing import Floats
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.report import canvas
from marreg.report.canvas import label
from marreg.report.functional_plots import mark_no_effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_POINTS = 3
_MOST_MARKED = 15
_MOST_LETTERS = 45  # that fit along an axis


def grid_column(labelled: LabelledQuantity) -> str | None:
    """The column along which every estimate lies: of at= if possible, with the most values."""
    places = [labelled.places.get(qualifier, ()) for _, qualifier in labelled.labels]
    values: dict[tuple[bool, str], list[float]] = {}
    for place in places:
        for one in place:
            if one.number is not None:
                values.setdefault((one.is_set, one.name), []).append(one.number)
    # A distribution function is already a curve, unless the grid is the finer of the two.
    fewest = max(_FEWEST_POINTS, 0 if labelled.axis is None else len(labelled.axis.points) + 1)
    choices = [
        (is_set, len(set(numbers)), name)
        for (is_set, name), numbers in values.items()
        if len(numbers) == len(places) and len(set(numbers)) >= fewest
    ]
    return max(choices)[2] if choices else None


def grid_figure(
    table: pd.DataFrame, labelled: LabelledQuantity, column: str, alpha: float, ax: Any
) -> "Figure":
    """A panel for each kind of quantity, and a line for each of the other settings and groups."""
    x, lines = _lines(labelled, column)
    width = 6.4 if len(lines) == 1 else 4.6
    figure, grid = canvas.panels(len(lines), width, width * 2 / 3, ax)
    for axes, kind, named in zip(grid, canvas.shortened(list(lines)), lines.values(), strict=True):
        drawn = []
        names, colours = canvas.shortened(list(named)), canvas.colours(len(named), axes)
        for name, rows, colour in zip(names, named.values(), colours, strict=True):
            ordered = sorted(rows, key=x.__getitem__)
            line = _draw(axes, x[ordered], table.iloc[ordered], colour)
            if name:
                line.set_label(label(name))
                drawn.append(line)
        mark_no_effect(axes.axhline, labelled)
        if visits := _visits(labelled, column):
            _mark_visits(axes, visits)
        elif ax is None:
            _fit_axis(axes, np.unique(x))
        title = f"With pointwise {canvas.percent(alpha)} intervals"
        axes.set(title=label(title), xlabel=label(column), ylabel=label(kind, 36))
        canvas.legend(axes, drawn)
    return figure


def _lines(
    labelled: LabelledQuantity, column: str
) -> tuple[Floats, dict[str, dict[str, list[int]]]]:
    """Each estimate's place on the axis, and the estimates of each line, by panel and legend."""
    kinds = {kind for kind, _ in labelled.labels}
    share_a_panel = labelled.axis is not None or len(kinds) > canvas.MOST_PANELS
    x, seen = [], Counter[tuple[str, str]]()
    lines: dict[str, dict[str, list[int]]] = {}
    for position, (kind, qualifier) in enumerate(labelled.labels):
        place = labelled.places[qualifier]
        along = [one for one in place if one.name == column and one.number is not None][-1]
        x.append(along.number)
        words = [kind] if share_a_panel else []
        words += [one.text for one in place if one is not along]
        seen[kind, qualifier] += 1
        if seen[kind, qualifier] > 1:  # a stack of the same quantity by two estimators, say
            words.append(f"({seen[kind, qualifier]})")
        panel = (labelled.axis.up if labelled.axis else "estimate") if share_a_panel else kind
        lines.setdefault(panel, {}).setdefault(", ".join(words), []).append(position)
    return np.array(x, dtype=np.float64), lines


def _draw(axes: Any, x: Floats, rows: pd.DataFrame, colour: Any) -> Any:
    band = rows["ci_lower"].to_numpy(), rows["ci_upper"].to_numpy()
    axes.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)
    # A band has no width at a point that stands alone.
    known = np.pad(rows["estimate"].notna().to_numpy(), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        axes.vlines(x[alone], band[0][alone], band[1][alone], color=colour, alpha=0.4)
    marker = "o" if len(x) <= _MOST_MARKED or alone.any() else None
    return axes.plot(x, rows["estimate"].to_numpy(), color=colour, marker=marker, markersize=4)[0]


def _visits(labelled: LabelledQuantity, column: str) -> dict[float, str]:
    """Their names by their places on the axis; none if the column holds no visits."""
    return {
        one.number: one.text.removeprefix(f"{column}=")
        for place in labelled.places.values()
        for one in place
        if one.is_visit and one.name == column and one.number is not None
    }


def _mark_visits(axes: Any, visits: dict[float, str]) -> None:
    places = sorted(visits)[:: -(-len(visits) // _MOST_MARKED)]
    names = [label(visits[place]) for place in places]
    is_crowded = len(names) * max(map(len, names)) > _MOST_LETTERS
    axes.set_xticks(places, names, **({"rotation": 45, "ha": "right"} if is_crowded else {}))


def _fit_axis(axes: Any, x: Floats) -> None:
    """Logarithmic for doses; whole ticks for whole numbers."""
    from matplotlib import ticker

    if canvas.needs_logarithms(x):
        canvas.logarithmic_axis(axes, x)
        return
    if np.all(x == np.round(x)):
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", useOffset=False)
