"""Figures and colours that the plots share. matplotlib is imported only here, when needed."""

import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def panels(count: int, width: float, height: float) -> tuple["Figure", list[Any]]:
    """`count` axes of this size in inches, in rows of at most three."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install marreg with its plot extra."
        ) from error
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=(columns * width, rows * height), layout="constrained", squeeze=False
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def label(text: str, width: int = 44) -> str:
    """A user's name as plain text: matplotlib reads $...$ as mathematics."""
    return textwrap.fill(text, width).replace("$", r"\$")
