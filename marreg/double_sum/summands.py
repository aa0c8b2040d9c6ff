"""The kinds of h. Each is an `Integrand`; the first two have shortcuts through the double sum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from marreg._typing import Floats, Ints, Rows
from marreg._wide_matrix import select_rows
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


@dataclass(frozen=True, eq=False)
class Scaled:
    """h = factors_i (inner(X_i, y - origin_i) - centre_i) in a single group, as in a regression.

    To a law it is any other h. `scaled_sums` is much faster, as it has the law sum `inner` alone.
    """

    inner: "Summand"  # with one component
    factors: Floats  # (rows, k), perhaps wide
    centre: Floats
    origin: Floats | None = None  # only under a law that shifts responses
    exact = is_curve_of_y = False

    @property
    def width(self) -> int:
        return int(self.factors.shape[1])

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        inner, origin = self.inner.on(rows), 0.0 if self.origin is None else self.origin[rows]
        return lambda y: self.scaled(rows, inner(y - origin))

    def scaled(self, rows: Rows, inner: Floats) -> Floats:
        """h from the values of `inner`, (b, 1)."""
        return self.factors[rows] * (inner - self.centre[rows, None])

    def on_rows(self, rows: Ints, inner: "Summand") -> "Scaled":
        """The same h on some rows, to which `inner` is already restricted."""
        origin = None if self.origin is None else self.origin[rows]
        return Scaled(inner, select_rows(self.factors, rows), self.centre[rows], origin)


Summand: TypeAlias = Response | AtMost | General | Scaled
