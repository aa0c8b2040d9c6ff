"""The two sides of the double sum, each sorted and with its ties merged: rows and cases.

A pair counts when y_ij = (r_i - r_j) + Y_j <= t, in floating point, as in the plain double sum.
Comparing e_j with t - r_i settles all pairs but those within rounding of the threshold, and for
these y_ij itself is computed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from marreg._sorting import order_of_codes, sort_with_order
from marreg._typing import Floats, Ints
from marreg.double_sum.distribution.search import Ranks, SearchTable
from marreg.double_sum.distribution.segments import (
    RangeSums,
    cumulated,
    expand_ranges,
    prefix_ends,
    run_starts,
    segment_bounds,
    tail_bin_starts,
)

# Five roundings separate y_ij - t from e_j - (t - r_i): under 2.5 eps (max |r| + |t|) in all.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
# Up to this many undecided pairs are computed one by one.
_MOST_LISTED = 1 << 18


@dataclass(frozen=True)
class Runs:
    """A sorting of some elements, cut into runs that are merged."""

    order: Ints  # the elements, sorted
    bounds: Ints  # (runs + 1,): run u is order[bounds[u]:bounds[u + 1]]

    @classmethod
    def of_ties(cls, order: Ints, *sorted_keys: NDArray) -> "Runs":
        return cls(order, np.append(np.flatnonzero(run_starts(*sorted_keys)), len(order)))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def labels(self) -> Ints:
        """The run of each element."""
        labels = np.empty(len(self.order), dtype=np.intp)
        labels[self.order] = np.repeat(np.arange(len(self)), np.diff(self.bounds))
        return labels

    def sums(self, values: Floats) -> Floats:
        """Add up `values`, an entry or a row for each element, within each run."""
        ordered = values.take(self.order, axis=0)
        if len(self) == len(self.order):
            return ordered
        return np.add.reduceat(ordered, self.bounds[:-1], axis=0)

    def firsts(self, ordered: NDArray) -> NDArray:
        """The first of each run, from values in sorted order."""
        return ordered if len(self) == len(self.order) else ordered[self.bounds[:-1]]

    def merged(self, firsts: Ints) -> "Runs":
        """Longer runs, which begin at the runs `firsts`."""
        return Runs(self.order, np.append(self.bounds[firsts], len(self.order)))

    def middles(self, firsts: Ints) -> Ints:
        """The run that holds the middle element of each of the `merged` runs."""
        bounds = self.merged(firsts).bounds
        return np.searchsorted(self.bounds, (bounds[:-1] + bounds[1:]) // 2, side="right") - 1


@dataclass(frozen=True)
class SortedRows:
    """The distinct fitted values (or responses) of each group, or bins of them, in order."""

    runs: Runs
    fitted: Floats
    groups: Ints
    bounds: Ints  # (G + 1,): where each group begins

    @classmethod
    def of(cls, fitted: Floats, groups: Ints | None, n_groups: int) -> "SortedRows":
        order, fitted = sort_with_order(fitted)
        if groups is None:
            runs = Runs.of_ties(order, fitted)
            groups = np.zeros(len(runs), dtype=np.intp)
        else:
            by_group = order_of_codes(groups[order])
            order, fitted = order[by_group], fitted[by_group]
            runs = Runs.of_ties(order, groups[order], fitted)
            groups = groups[runs.firsts(order)]
        fitted = runs.firsts(fitted)
        return cls(runs, fitted, groups, segment_bounds(groups, n_groups))

    def __len__(self) -> int:
        return len(self.fitted)

    @cached_property
    def table(self) -> SearchTable:
        """The search table of the fitted values, for a single group."""
        return SearchTable(self.fitted)

    def binned(self, odds_width: float, width: float) -> "SortedRows":
        """Merge neighbours into bins no wider than `odds_width` in log odds, nor `width`."""
        ranks, sizes = self.runs.bounds.astype(float), np.diff(self.bounds)
        below = ranks[:-1] - np.repeat(ranks[self.bounds[:-1]], sizes)
        above = np.repeat(ranks[self.bounds[1:]], sizes) - ranks[1:]
        starts = tail_bin_starts(below, above, np.diff(ranks), odds_width)
        starts |= run_starts(np.floor((self.fitted - self.fitted[0]) / width))
        firsts = np.flatnonzero(starts)
        groups = self.groups[firsts]
        bounds = segment_bounds(groups, len(sizes))
        fitted = self.fitted[self.runs.middles(firsts)]
        return SortedRows(self.runs.merged(firsts), fitted, groups, bounds)


class RowMass:
    """The weights A_i of the sorted rows, and their running sums."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    @cached_property
    def sums(self) -> RangeSums:
        return RangeSums(self.weights)

    @cached_property
    def below(self) -> Floats:
        return self.sums.between(0, slice(None))


class CaseMass:
    """The weights W_j of the sorted cases, and their running sum.

    They are added as integers, so that the mass of a set of cases does not depend on the order
    of addition and never falls when the set grows.
    """

    def __init__(self, weights: Floats) -> None:
        self.weights, self.total = weights, float(weights.sum())

    @cached_property
    def units(self) -> NDArray[np.int64]:
        return np.rint(self.weights * (2.0**62 / self.total)).astype(np.int64)

    @cached_property
    def units_below(self) -> NDArray[np.int64]:
        return cumulated(self.units)

    @cached_property
    def below(self) -> Floats:
        return self.from_units(self.units_below)

    def from_units(self, units: NDArray[np.int64]) -> Floats:
        return units / float(self.units_below[-1]) * self.total


class SortedCases:
    """The distinct complete cases, in the order of their residuals."""

    def __init__(self, response: Floats, fitted: Floats, largest_fitted: float) -> None:
        residuals = response - fitted
        order, ordered = sort_with_order(residuals)
        if not run_starts(ordered).all():
            order = np.lexsort((fitted, response, residuals))
        response, fitted = response[order], fitted[order]
        self.runs = Runs.of_ties(order, response, fitted)
        self.response, self.fitted = self.runs.firsts(response), self.runs.firsts(fitted)
        self.residuals = self.response - self.fitted
        self._largest_fitted = max(largest_fitted, float(np.abs(fitted).max()))

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def table(self) -> SearchTable:
        return SearchTable(self.residuals)

    def imputed(self, fitted: Floats, cases: Ints) -> Floats:
        """y_ij, in the order of operations that `Pairs` lays down."""
        return (fitted - self.fitted[cases]) + self.response[cases]

    def rounding(self, thresholds: Floats | float) -> float:
        """A bound on the rounding of y_ij - t near any of the thresholds."""
        return _ROUNDING * (self._largest_fitted + float(np.abs(thresholds).max(initial=0)))

    def narrowest_window(self, share: float) -> float:
        """The length of the shortest interval that holds `share` of the complete cases."""
        residuals = np.repeat(self.residuals, np.diff(self.runs.bounds))
        reach = min(int(np.ceil(share * len(residuals))), len(residuals) - 1)
        return float((residuals[reach:] - residuals[: len(residuals) - reach]).min())

    def bin_firsts(self, odds_width: float) -> Ints:
        """The first case of each bin of `odds_width` in log odds."""
        ranks = self.runs.bounds.astype(float)
        starts = tail_bin_starts(ranks[:-1], ranks[-1] - ranks[1:], np.diff(ranks), odds_width)
        return np.flatnonzero(starts)

    def ranks(self, fitted: Floats, thresholds: Floats) -> Ranks:
        """How many cases count for each fitted value and finite threshold, which broadcast."""
        return self.table.ranks(thresholds, fitted, self.rounding(thresholds))

    def shares(
        self, fitted: Floats, thresholds: Floats, ranks: Ranks, masses: Sequence[CaseMass]
    ) -> list[Floats]:
        """chi = sum_j W_j 1{y_ij <= t} for each of `masses`, given the arguments' `ranks`."""
        shares = [mass.below.take(ranks.certain, mode="clip") for mass in masses]
        if len(ranks.undecided):
            fitted, thresholds = ranks.at_undecided(fitted), ranks.at_undecided(thresholds)
            start, stop = ranks.at_undecided(ranks.certain), ranks.possible
            few = (stop - start).sum() <= _MOST_LISTED
            count = self._units_by_listing if few else self._units_by_bisection
            for share, mass in zip(shares, masses, strict=True):
                units = count(fitted, thresholds, start, stop, mass)
                share.ravel()[ranks.undecided] = mass.from_units(units)
        return shares

    def _units_by_listing(
        self, fitted: Floats, thresholds: Floats, start: Ints, stop: Ints, mass: CaseMass
    ) -> NDArray[np.int64]:
        owner, cases = expand_ranges(start, stop)
        counts = self.imputed(fitted[owner], cases) <= thresholds[owner]
        firsts = cumulated(stop - start)[:-1]
        return mass.units_below[start] + np.add.reduceat(mass.units[cases] * counts, firsts)

    def _units_by_bisection(
        self, fitted: Floats, thresholds: Floats, start: Ints, stop: Ints, mass: CaseMass
    ) -> NDArray[np.int64]:
        """The mass of the cases that count, by bisection.

        For a given case y_ij rises with r_i even when rounded, so it counts for a prefix.
        """
        units = np.empty(len(fitted), dtype=np.int64)
        order = np.lexsort((fitted, thresholds))
        for rows in np.split(order, np.flatnonzero(run_starts(thresholds[order]))[1:]):
            cases = np.arange(start[rows].min(), stop[rows].max())
            ends = self.rows_counted(fitted[rows], cases, thresholds[rows[0]], 0, len(rows))
            by_end = np.zeros(len(rows) + 1, dtype=np.int64)
            np.add.at(by_end, ends, mass.units[cases])
            units[rows] = mass.units_below[cases[-1] + 1] - np.cumsum(by_end[:-1])
        return units

    def rows_counted(
        self, fitted: Floats, cases: Ints, thresholds: Floats, start: Ints | int, stop: Ints | int
    ) -> Ints:
        """Where the rows with y_ij <= t end in the sorted fitted[start:stop]; all broadcast."""
        shape = np.broadcast_shapes(cases.shape, thresholds.shape)
        return prefix_ends(
            lambda rows: self.imputed(fitted[rows], cases) <= thresholds,
            np.broadcast_to(start, shape),
            np.broadcast_to(stop, shape),
        )
