"""Plots of functionals: estimators side by side, groups, distributions and sensitivity."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marreg._typing import Floats
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.sensitivity import SensitivityTable
from marreg.report import canvas
from marreg.report.canvas import BLUE, GREY, MOST_PANELS, ORANGE, label, panels, percent, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELLED_ROWS = 60


def estimator_figure(
    comparison: pd.DataFrame, labelled: LabelledQuantity, alpha: float, ax: Any
) -> "Figure":
    """A panel for each quantity, with the chosen estimator marked."""
    names = labelled.names
    figure, grid = panels(len(names), 6.0 if len(names) == 1 else 4.6, 3.4, ax)
    for axes, name, title in zip(grid, names, shortened(names), strict=True):
        table = comparison if len(names) == 1 else comparison.loc[name]
        colours = [ORANGE if row in labelled.estimators else BLUE for row in table.index]
        _forest(axes, list(table.index), table, colours, alpha)
        mark_no_effect(axes.axvline, labelled)
        axes.set_title(label(title))
    return figure


def group_figure(
    table: pd.DataFrame, labelled: LabelledQuantity, alpha: float, ax: Any
) -> "Figure":
    """A panel for each kind of quantity, with a row for each group or setting."""
    by_kind: dict[str, list[int]] = {}
    for position, (kind, _) in enumerate(labelled.labels):
        by_kind.setdefault(kind, []).append(position)
    rows = [qualifier or "all rows" for _, qualifier in labelled.labels]
    if len(by_kind) > MOST_PANELS or len(by_kind) == len(rows):
        by_kind, rows = {"": list(range(len(table)))}, labelled.names
    tallest = min(max(map(len, by_kind.values())), _MOST_LABELLED_ROWS)
    figure, grid = panels(
        len(by_kind), 6.0 if len(by_kind) == 1 else 4.6, max(2.6, 1.2 + 0.22 * tallest), ax
    )
    for axes, kind, chosen in zip(grid, shortened(list(by_kind)), by_kind.values(), strict=True):
        _forest(axes, [rows[k] for k in chosen], table.iloc[chosen], [BLUE] * len(chosen), alpha)
        mark_no_effect(axes.axvline, labelled)
        axes.set_title(label(kind))
    return figure


def curve_figure(
    values: Floats, band: Floats, labelled: LabelledQuantity, alpha: float, ax: Any
) -> "Figure":
    """A distribution or quantile function for each group, with a band that holds jointly."""
    assert labelled.axis is not None
    axis, size = labelled.axis, len(labelled.axis.points)
    order = np.argsort(axis.points)
    figure, (axes,) = panels(1, 6.4, 4.2, ax)
    band = np.clip(band, 0, 1) if axis.is_share else band
    names = shortened([qualifier for _, qualifier in labelled.labels[::size]])
    lines = []
    for number, colour in enumerate(canvas.colours(len(names), axes)):
        rows, name = number * size + order, label(names[number])
        lines += axes.plot(axis.points[order], values[rows], color=colour, label=name)
        axes.fill_between(axis.points[order], *band[rows].T, color=colour, alpha=0.2, linewidth=0)
    mark_no_effect(axes.axhline, labelled)
    title = f"With a simultaneous {percent(alpha)} band"
    axes.set(title=label(title), xlabel=label(axis.across), ylabel=label(axis.up))
    canvas.legend(axes, lines if any(names) else [])
    return figure


def sensitivity_figure(
    table: SensitivityTable,
    labelled: LabelledQuantity,
    conditions: list[str],
    alpha: float,
    ax: Any,
) -> "Figure":
    names = labelled.names
    figure, grid = panels(len(names), 6.0 if len(names) == 1 else 4.6, 3.8, ax)
    tipping_points = np.atleast_1d(table.tipping_point)
    nulls, where = (
        np.broadcast_to(table.null, len(names)),
        "".join(f" where {c}" for c in conditions),
    )
    for axes, name, title, tipping, null in zip(
        grid, names, shortened(names), tipping_points, nulls, strict=True
    ):
        rows = (table if len(names) == 1 else table.loc[name]).sort_index()
        axes.plot(rows.index, rows["estimate"], color=BLUE, label="estimate")
        interval = label(f"{percent(alpha)} interval")
        axes.fill_between(
            rows.index,
            rows["ci_lower"],
            rows["ci_upper"],
            color=BLUE,
            alpha=0.2,
            linewidth=0,
            label=interval,
        )
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":", label="missing at random")
        if np.isfinite(tipping):
            axes.axvline(
                tipping, color=ORANGE, linestyle="--", label=f"tipping point, {tipping:.3g}"
            )
        if rows["ci_lower"].min() <= null <= rows["ci_upper"].max():
            axes.axhline(null, color="black", linewidth=0.8)
        spec = labelled.fitted_models[0].spec
        shifted = spec.left.text + (
            f", on the {spec.family.link.name} scale" if spec.family else ""
        )
        axes.set(title=label(title), xlabel=label(f"delta added to each missing {shifted}{where}"))
        axes.legend(fontsize="small")
    return figure


def mark_no_effect(draw_line: Callable[..., Any], labelled: LabelledQuantity) -> None:
    if labelled.no_effect is not None:
        draw_line(labelled.no_effect, color="black", linewidth=0.8)


def _forest(
    axes: Any, names: Sequence[str], table: pd.DataFrame, colours: list[str], alpha: float
) -> None:
    heights, crowded = np.arange(len(names)), len(names) > _MOST_LABELLED_ROWS
    ends = table[["ci_lower", "estimate", "ci_upper"]].to_numpy()
    edge = 1.5 * ends[np.isfinite(ends)].max(initial=1.0)  # a ratio may have no upper limit
    upper = np.where(np.isposinf(ends[:, 2]), edge, ends[:, 2])
    axes.hlines(heights, ends[:, 0], upper, colours, linewidth=0.5 if crowded else 2)
    for height in heights[np.isposinf(ends[:, 2])]:
        axes.plot(edge, height, marker=">", color=colours[height])
    axes.scatter(table["estimate"], heights, s=3 if crowded else 30, c=colours, zorder=3)
    for height in heights[table["estimate"].isna()]:
        axes.text(
            0.02,
            height,
            "unavailable",
            color=GREY,
            va="center",
            transform=axes.get_yaxis_transform(),
        )
    short = shortened(names)
    labelled = heights[:: -(-len(names) // _MOST_LABELLED_ROWS)]
    axes.set_yticks(labelled, [label(short[k], 36) for k in labelled])
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=label(f"estimate and {percent(alpha)} interval"))
    axes.grid(axis="x", alpha=0.3)
