"""Figures, colours and text that the plots share. matplotlib is imported only when needed."""

import math
import re
import sys
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from marreg._typing import Floats
from marreg.report.markup import latex_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MOST_PANELS = 9
MOST_IN_LEGEND = 20

_LONG_NUMBER = re.compile(r"(?<![\w.])\d+\.\d{5,}(e[+-]?\d+)?(?![\w.])")


def panels(count: int, width: float, height: float, ax: Any = None) -> tuple["Figure", list[Any]]:
    """`count` axes of this size in inches, in rows of at most three; or the user's `ax`."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install marreg with its plot extra."
        ) from error
    if ax is not None:
        if not isinstance(ax, pyplot.Axes):
            raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
        if count > 1:
            raise ValueError(
                f"This plot has {count} panels, so it cannot be drawn on one ax. Leave ax= out, "
                "or plot one quantity at a time."
            )
        return _shown_once(ax.figure.figure), [ax]  # a subfigure's figure is the whole
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=(columns * width, rows * height), layout="constrained", squeeze=False
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for unused in grid.flat[count:]:
        unused.remove()
    return _shown_once(figure), list(grid.flat[:count])


def _shown_once(figure: Any) -> Any:
    """The figure, arranged so that a notebook shows it once.

    A notebook shows a cell's value, and then every figure that is still open.
    """
    if "IPython" in sys.modules:
        figure._repr_mimebundle_ = partial(_close_if_inline, figure)
    return figure


def _close_if_inline(figure: "Figure", **_: Any) -> None:
    """Called as IPython displays the figure. Returning None leaves the drawing to matplotlib."""
    from matplotlib import pyplot

    if pyplot.get_backend().endswith("inline"):
        pyplot.close(figure)


def colours(count: int, axes: Any) -> list[Any]:
    """Distinct colours. Few continue after those of earlier plots on the same axes."""
    from matplotlib import colormaps, colors

    if count > len(PALETTE):
        return list(map(tuple, colormaps["turbo"](np.linspace(0.04, 0.96, count))))
    used = {colors.to_hex(line.get_color()).upper() for line in axes.lines}
    return sorted(PALETTE, key=lambda colour: colour in used)[:count]


def needs_logarithms(x: Floats) -> bool:
    """Whether the values would crowd the low end of a linear axis, as a series of doses does."""
    positive = np.unique(x[x > 0])
    if x.min() < 0 or len(positive) < 3:
        return False
    return bool(positive[-1] > max(30 * positive[0], 5 * np.median(positive)))


def logarithmic_axis(axes: Any, x: Floats) -> None:
    """Make the x axis logarithmic.

    With zeros, it is linear from 0 to the power of ten below the lowest dose.
    """
    from matplotlib import ticker

    lowest, highest = x[x > 0].min(), x.max()
    if x.min() > 0:
        if axes.get_xscale() != "linear":
            return
        axes.set_xscale("log")
    else:
        threshold = 10.0 ** math.floor(math.log10(lowest))
        width = max(0.5, math.log10(highest / threshold) / 8)  # in decades
        axes.set_xscale("symlog", linthresh=threshold, linscale=width)
    axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    if x.min() > 0 and highest < 30 * lowest:  # too few powers of ten to read the axis by
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def label(text: str, width: int = 44) -> str:
    """A user's words as plain text: matplotlib reads $...$ as mathematics, and TeX much else."""
    from matplotlib import rcParams

    lines = textwrap.wrap(text, width)
    if rcParams["text.usetex"]:
        return "\n".join(map(latex_text, lines))
    return "\n".join(lines).replace("$", r"\$" if rcParams["text.parse_math"] else "$")


def legend(axes: Any, named: Sequence[Any] = ()) -> None:
    """Add a legend for the labelled artists, if they are few enough to tell apart.

    `named` are those labelled with a user's words, which matplotlib drops if they start with _.
    """
    earlier = getattr(axes, "_named_artists", [])  # from other plots on the same axes
    axes._named_artists = named = [one for one in (*earlier, *named) if one.axes is axes]
    handles = [*named, *(one for one in axes.get_legend_handles_labels()[0] if one not in named)]
    if not 0 < len(handles) <= MOST_IN_LEGEND:
        return
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    place = beside if len(handles) > len(PALETTE) + 1 else {"loc": "best"}
    drawn = axes.legend(handles, ["-"] * len(handles), fontsize="small", **place)
    for text, handle in zip(drawn.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())


def shortened(texts: Sequence[str]) -> list[str]:
    """The texts with long decimals cut to four digits, or to as many as keep them distinct."""

    def rounded(match: re.Match[str], digits: int) -> str:
        return f"{float(match[0]):.{max(digits, match[0].index('.'))}g}"

    for digits in range(4, 17):
        short = [_LONG_NUMBER.sub(partial(rounded, digits=digits), text) for text in texts]
        if len(set(short)) == len(set(texts)):
            return short
    return list(texts)


def percent(alpha: float) -> str:
    """The level of an interval, such as 95%."""
    return f"{100 * (1 - alpha):g}%"
