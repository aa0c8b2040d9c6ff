"""Searches in a sorted array through a table of equal cells, a few times faster than bisection."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats, Ints

# With this many cells for each value, about one search in a hundred ends in a bisection.
_CELLS_PER_VALUE = 8


@dataclass(frozen=True)
class Ranks:
    """Where some intervals fall among the sorted values. Few of them hold any value."""

    certain: Ints  # the number of values below each interval
    undecided: Ints  # (u,), the flat positions of the intervals that hold values
    possible: Ints  # (u,), the number of values below or in those intervals

    def at_undecided(self, array: np.ndarray) -> np.ndarray:
        """The entries of `array`, broadcast like the intervals, at the undecided ones."""
        return np.broadcast_to(array, self.certain.shape).flat[self.undecided]


class SearchTable:
    """Sorted values, with the number of them before each cell."""

    def __init__(self, values: Floats) -> None:
        self._padded = np.append(values, np.inf)
        tail = len(values) // 100
        margin = (values[-1 - tail] - values[tail]) / 2  # outliers do not stretch the cells
        self._origin = max(values[0], values[tail] - margin)
        span = min(values[-1], values[-1 - tail] + margin) - self._origin
        self._last_cell = _CELLS_PER_VALUE * len(values)
        # Any scale gives the right ranks, so long as the cells do not overflow.
        self._cells_per_unit = (self._last_cell - 1) / span if span > 1e-100 else 1.0
        repeats = np.diff(self._cell(values), prepend=-1, append=self._last_cell)
        ranks = np.arange(len(values) + 1, dtype=np.min_scalar_type(len(values)))
        self._before_cell = np.repeat(ranks, repeats)

    def ranks(self, thresholds: Floats, offsets: Floats, slack: float) -> Ranks:
        """Rank the intervals thresholds - offsets +- slack; the arrays broadcast and are finite."""
        limits = np.subtract(thresholds - slack, offsets, order="C")
        # The indices are in range; "clip" only spares NumPy's slower check of them.
        certain = self._before_cell.take(self._cell(limits), mode="clip").astype(np.intp)
        gaps = self._padded.take(certain, mode="clip")
        certain += gaps < limits
        self._padded.take(certain, mode="clip", out=gaps)
        gaps -= limits
        crowded = np.flatnonzero(gaps <= 2 * slack)
        if not len(crowded):
            return Ranks(certain, crowded, crowded)
        limits = limits.ravel()[crowded]
        start, stop = self._padded.searchsorted([limits.min(), limits.max()])
        certain.ravel()[crowded] = found = start + self._padded[start:stop].searchsorted(limits)
        limits += 2 * slack
        close = np.flatnonzero(self._padded[found] <= limits)
        return Ranks(certain, crowded[close], self._padded.searchsorted(limits[close], "right"))

    def _cell(self, values: Floats) -> Ints:
        cells = values - self._origin
        cells *= self._cells_per_unit
        return cells.clip(0, self._last_cell, out=cells).astype(np.intp)
