"""A sensitivity analysis with a delta for each of two conditions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.sensitivity import SensitivityTable
from marreg.report.canvas import GREY, ORANGE, label, panels, percent, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_SHADING = "#FAE2D0"


def sensitivity_map(
    table: SensitivityTable, labelled: LabelledQuantity, alpha: float, ax: Any
) -> "Figure":
    """The estimate's contours, and shading where the interval holds the null."""
    names = labelled.names
    figure, grid = panels(len(names), 6.0 if len(names) == 1 else 4.8, 4.8, ax)
    nulls = np.broadcast_to(table.null, len(names))
    for axes, name, title, null in zip(grid, names, shortened(names), nulls, strict=True):
        rows = table if len(names) == 1 else table.loc[name]
        estimate, lower, upper = (rows[c].unstack(0) for c in ("estimate", "ci_lower", "ci_upper"))
        x, y = estimate.columns.to_numpy(), estimate.index.to_numpy()
        # Each limit is nearly linear in the deltas, so each is interpolated by itself.
        axes.set_facecolor(_SHADING)
        for distance in (np.asarray(lower - null), np.asarray(null - upper)):
            if np.nanmax(distance) > 0:
                axes.contourf(x, y, distance, [0, np.inf], colors="white")
            if np.nanmin(distance) < 0 < np.nanmax(distance):
                axes.contour(x, y, distance, [0], colors=ORANGE, linewidths=2)
        if np.ptp(estimate.to_numpy()) > 0:
            lines = axes.contour(x, y, estimate, 6, colors=GREY, linewidths=0.7, linestyles="solid")
            axes.clabel(lines, fmt="%.3g", fontsize="small")
        axes.plot(0, 0, "o", color="black", clip_on=False, zorder=5, label="missing at random")
        axes.plot([], color=GREY, linewidth=0.7, label="estimate")
        axes.plot([], color=ORANGE, linewidth=2, label="tipping boundary")
        shading = label(f"{percent(alpha)} interval holds {null:g}")
        axes.fill([], [], color=_SHADING, label=shading)
        across, up = (label(f"delta where {condition}") for condition in rows.index.names)
        axes.set(title=label(title), xlabel=across, ylabel=up)
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15)}
        axes.legend(fontsize="small", ncols=2, frameon=False, **below)
    return figure
