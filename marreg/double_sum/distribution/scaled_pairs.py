"""The double sum for h = 1{y <= t} under a location-scale law, by sorting.

Row i counts the standardised residuals up to (t - r_i) / s_i. Rows of unequal spread have no
common order, so every pass searches for each row among the cases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from marreg._limits import require_memory
from marreg._typing import Bools, Floats, Ints, Rows
from marreg.double_sum.derivative_in_y import difference_step
from marreg.double_sum.distribution.cdf import SortedPairs, case_bins
from marreg.double_sum.distribution.pair_counts import RowBlock, row_blocks
from marreg.double_sum.distribution.search import SearchTable
from marreg.double_sum.distribution.segments import (
    cumulated,
    expand_ranges,
    run_starts,
    segment_bounds,
    slices,
)
from marreg.double_sum.distribution.sorted_sides import (
    CaseMass,
    RowMass,
    Runs,
    SortedCases,
    SortedRows,
)
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting

_ROUNDING = 16 * float(np.finfo(np.float64).eps)
_MOST_CELLS = 1 << 20  # of groups by cases, held at a time


class ObservedValues:
    """The responses, on which an imputation lands if its row has the mean and spread of the case.

    It lands there only up to rounding, which must not decide on which side of a threshold a heap
    of responses falls.
    """

    def __init__(self, responses: Floats, fitted: Floats) -> None:
        self._values = np.unique(responses)
        self.rounding = _ROUNDING * float(np.abs(fitted).max() + np.abs(self._values).max())

    @cached_property
    def _table(self) -> SearchTable:
        return SearchTable(self._values)

    def restored(self, y: Floats) -> Floats:
        """y, overwritten with the responses that it equals up to rounding."""
        if len(y) < len(self._values):  # too few to repay the table
            above = self._values.take(self._values.searchsorted(y - self.rounding), mode="clip")
            return np.where(np.abs(above - y) <= self.rounding, above, y)
        ranks = self._table.ranks(y, np.zeros(1), self.rounding)
        y[ranks.undecided] = self._values[ranks.possible - 1]
        return y

    def reach(self, thresholds: Floats) -> Floats:
        """How far up the imputations go that are at most the thresholds once they are restored."""
        following = self._values.searchsorted(thresholds, "right")
        above = np.where(
            following < len(self._values), self._values.take(following, mode="clip"), np.inf
        )
        return np.minimum(thresholds + self.rounding, above - self.rounding)


class ScaledPairs(SortedPairs):
    """The distinct pairs of a mean and a spread in each group, and the standardised residuals."""

    spreads: Floats

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.n_groups, errors = pairs, pairs.n_groups, pairs.errors
        self.rows = _distinct_rows(pairs)
        self.spreads = pairs.spreads[0].values[self.rows.runs.firsts(self.rows.runs.order)]
        self.cases = SortedCases(errors, np.zeros(len(errors)), 0.0)
        self.observed = ObservedValues(pairs.case_response, pairs.fitted)
        lowest, highest = self.rows.fitted + self.spreads * self.cases.residuals[[0, -1], None]
        margin = 4 * (self.observed.rounding + _ROUNDING * max(-lowest.min(), highest.max()))
        self.span = lowest.min() - margin, highest.max() + margin

    @cached_property
    def step(self) -> float:
        """The half-width of the central difference, in the standardised residuals."""
        return difference_step(self.pairs.errors)

    @cached_property
    def binned_rows(self) -> SortedRows:
        return self.rows

    def sweep(self, rows: SortedRows) -> "ScaledSweep":
        return ScaledSweep(rows, self)

    def imputed(self, rows: SortedRows, places: Ints, cases: Ints) -> Floats:
        y = rows.fitted[places] + self.spreads[places] * self.cases.residuals[cases]
        return self.observed.restored(y.ravel()).reshape(y.shape)

    def most_counted(self, mass: RowMass) -> Floats:
        positive = np.maximum(mass.weights, 0)
        return np.bincount(self.rows.groups, positive, self.n_groups).astype(float)

    def counts(self, limits: Floats) -> Ints:
        """The number of sorted cases whose standardised residual lies below each limit."""
        return self.cases.table.ranks(limits, np.zeros(1), 0.0).certain

    def double_sums(self, thresholds: Floats, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        known = np.fmin(np.fmax(thresholds, self.span[0]), self.span[1])
        reach, sums = self.observed.reach(known), []
        gradients = np.stack([self._slopes(column, weightings) for column in reach.T], axis=2)
        for weighting, gradient in zip(weightings, gradients, strict=True):
            rows, cases = self.row_mass(weighting.rows), self.case_mass(weighting.cases)
            everywhere = np.ones(known.shape, dtype=bool)
            total, _, _ = self.sweep(self.rows).counted_total(known, everywhere, rows, cases)
            gradient[known != thresholds] = 0.0
            chi, hbar = partial(self._chi, reach, cases), _ScaledHbar(self, reach, rows)
            sums.append(DoubleSum(total, chi, hbar, gradient, np.zeros_like(total)))
        return sums

    def sorted_limits(self, reach: Floats) -> Floats:
        """(t - r) / s on the sorted rows, from a threshold for each group."""
        return (reach[self.rows.groups] - self.rows.fitted) / self.spreads

    def _chi(self, reach: Floats, mass: CaseMass, rows: Rows) -> Floats:
        pairs = self.pairs
        own = reach if pairs.groups is None else reach[pairs.groups[rows]]
        limits = (own - pairs.fitted[rows, None]) / pairs.spreads[0].values[rows, None]
        return mass.below.take(self.counts(limits), mode="clip")

    def _slopes(self, reach: Floats, weightings: Sequence[Weighting]) -> Floats:
        """The gradients, (weightings, G, p + q), at one threshold in each group.

        They come from the pairs within a step of it.
        """
        pairs, labels, limits = self.pairs, self.rows.runs.labels, self.sorted_limits(reach)
        lower, upper = (self.counts(limits + side) for side in (-self.step, self.step))
        gradients = []
        for weighting in weightings:
            masses = self.cases.runs.sums(weighting.cases)
            shifts, stretches = (
                (running[upper] - running[lower])[labels] * weighting.rows
                for running in (cumulated(masses), cumulated(masses * self.cases.residuals))
            )
            row_term = pairs.spreads[0].gradient(
                pairs.gradient, shifts, stretches, pairs.groups, self.n_groups
            )
            gradients.append(self._case_term(weighting, lower, upper) - row_term)
        return np.array(gradients) / (2 * self.step)

    def _case_term(self, weighting: Weighting, lower: Ints, upper: Ints) -> Floats:
        """The cases' part of the gradient, (G, p + q).

        Each case counts with the weight of the rows whose window holds it.
        """
        pairs, rows, size = self.pairs, self.rows, len(self.cases) + 1
        mass, spread = rows.runs.sums(weighting.rows), pairs.spreads[1]
        stretches = weighting.cases * pairs.errors
        shifts, found = spread.on_mean(weighting.cases, stretches), []
        opened, closed = (
            sparse.csr_array((mass, ends, rows.bounds), (self.n_groups, size))
            for ends in (lower, upper)
        )
        for part in slices(self.n_groups, _MOST_CELLS // size):
            changes = opened[part].toarray() - closed[part].toarray()
            near = changes.cumsum(axis=1).take(self.cases.runs.labels, axis=1)
            in_theta = near * shifts @ pairs.case_gradient
            found.append(np.hstack([in_theta, near * stretches @ spread.terms]))
        return np.vstack(found)


@dataclass(frozen=True)
class ScaledSweep:
    """The methods are `RowSweep`'s."""

    rows: SortedRows
    pairs: ScaledPairs

    def counted_total(
        self, thresholds: Floats, wanted: Bools, rows: RowMass, cases: CaseMass
    ) -> tuple[Floats, Ints, Ints]:
        total, count = np.zeros(thresholds.shape), np.zeros(thresholds.shape, dtype=np.intp)
        reach = self._reach(thresholds)
        for block in row_blocks(self.rows, wanted):
            ends = self._ends(block, reach)
            shares = cases.below.take(ends, mode="clip")
            total[block.cells] += block.sums(shares * rows.weights[block.rows])
            count[block.cells] += block.sums(ends)
        return total, count, count

    def between(
        self, lower: Floats, upper: Floats, wanted: Bools
    ) -> Iterator[tuple[Ints, Ints, Ints]]:
        reaches = self._reach(lower), self._reach(upper)
        for block in row_blocks(self.rows, wanted):
            start, stop = (self._ends(block, reach) for reach in reaches)
            filled = np.flatnonzero((stop > start) & block.per_row(wanted))
            owner, cases = expand_ranges(start.ravel()[filled], stop.ravel()[filled])
            columns, rows = np.divmod(filled[owner], len(block.fitted))
            rows += block.rows.start
            yield rows, cases, self.rows.groups[rows] * lower.shape[1] + block.columns[columns]

    def _reach(self, thresholds: Floats) -> Floats:
        return self.pairs.observed.reach(np.nan_to_num(thresholds))

    def _ends(self, block: RowBlock, reach: Floats) -> Ints:
        limits = (block.per_row(reach) - block.fitted) / self.pairs.spreads[block.rows]
        return self.pairs.counts(limits)


class _ScaledHbar:
    """hbar at any complete cases, from a table over the cases or over bins of them."""

    def __init__(self, pairs: ScaledPairs, reach: Floats, mass: RowMass) -> None:
        self._pairs, self._reach, self._mass = pairs, reach, mass

    def __call__(self, cases: Rows) -> Floats:
        labels, table = self._tabulated
        return table.take(labels[cases], axis=0)

    @cached_property
    def _tabulated(self) -> tuple[Ints, Floats]:
        pairs = self._pairs
        labels, representatives = case_bins(pairs.cases)
        search, size = SearchTable(pairs.cases.residuals[representatives]), len(representatives)
        request = f"The standard errors of {self._reach.size:,} shares or quantiles"
        require_memory(size * self._reach.size, request, "Ask for fewer at a time.")
        table = np.empty((size, *self._reach.shape))
        for column, reach in enumerate(self._reach.T):
            ends = search.ranks(pairs.sorted_limits(reach), np.zeros(1), 0.0).certain
            cells = ends * pairs.n_groups + pairs.rows.groups
            ending = np.bincount(cells, self._mass.weights, (size + 1) * pairs.n_groups)
            table[::-1, :, column] = ending.reshape(size + 1, -1)[:0:-1].cumsum(axis=0)
        return labels, table


def sort_pairs(pairs: Pairs) -> SortedPairs:
    return SortedPairs(pairs) if pairs.spread is None else ScaledPairs(pairs)


def _distinct_rows(pairs: Pairs) -> SortedRows:
    """The distinct rows, sorted by group, then by mean, then by spread."""
    fitted, spreads = pairs.fitted, pairs.spreads[0].values
    rows = SortedRows.of(fitted, pairs.groups, pairs.n_groups)
    if len(rows) == len(fitted):
        return rows
    changes = run_starts(spreads[rows.runs.order])
    changes[rows.runs.bounds[:-1]] = False
    if not changes.any():
        return rows
    labels = rows.runs.labels
    order = np.lexsort((spreads, labels))
    runs = Runs.of_ties(order, labels[order], spreads[order])
    own = labels[runs.firsts(order)]
    groups = rows.groups[own]
    return SortedRows(runs, rows.fitted[own], groups, segment_bounds(groups, pairs.n_groups))
