"""The kinds of h. Each is an `Integrand`; the first two have shortcuts through the double sum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.distribution.cdf import SortedPairs


class Response:
    """h = y."""

    width = 1

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        return lambda y: y[:, None]


@dataclass(frozen=True)
class AtMost:
    """h = 1{y <= t}."""

    thresholds: Floats  # (G, k)
    groups: Ints | None  # of the rows; None for a single group
    sorted_pairs: SortedPairs | None = None  # if the sorting is done already

    @property
    def width(self) -> int:
        return self.thresholds.shape[1]

    def thresholds_of(self, rows: Rows) -> Floats:
        return self.thresholds if self.groups is None else self.thresholds[self.groups[rows]]

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        own = self.thresholds_of(rows)
        return lambda y: (y[:, None] <= own).astype(float)


@dataclass(frozen=True)
class General:
    """Any h, known only by its values."""

    width: int
    on: Callable[[Rows], Callable[[Floats], Floats]]
    exact: bool = False  # whether the plain double sum was asked for
    # h at the rows' own responses, free of the rounding in a transformed left side
    as_entered: Callable[[Rows], Floats] | None = None
    is_curve_of_y: bool = False  # continuous in y, and the same for all the rows of a group


Summand: TypeAlias = Response | AtMost | General
