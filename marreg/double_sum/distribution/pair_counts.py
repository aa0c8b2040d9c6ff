"""One pass over the pairs below some thresholds, along either side of the double sum.

Each element of one side is searched for in the other, so the shorter side is the one to sweep.
With groups it is always the rows, as each of them meets only its own group's thresholds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.double_sum.distribution.segments import expand_ranges, run_starts, slices
from marreg.double_sum.distribution.sorted_sides import CaseMass, RowMass, SortedCases, SortedRows

# Searches made at a time: few enough to stay in the processor's cache.
BLOCK = 1 << 15


class RowBlock(NamedTuple):
    """b consecutive sorted rows, which fall in g groups, and c columns of thresholds."""

    rows: slice
    fitted: Floats  # (b,)
    groups: Ints  # (b,), or (1,) within one group
    firsts: Ints  # (g,): where each group begins
    columns: Ints  # (c,)

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The block's (g, c) places in a (G, k) array."""
        return self.groups[self.firsts, None], self.columns

    def per_row(self, values: np.ndarray) -> np.ndarray:
        """Give each row its group's entries of a (G, k) array; broadcasts to (c, b)."""
        return values.T[self.columns].take(self.groups, axis=1)

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """Add up (c, b, ...) by group, into (g, c, ...)."""
        return np.add.reduceat(terms, self.firsts, axis=1).swapaxes(0, 1)


def row_blocks(rows: SortedRows, wanted: Bools) -> Iterator[RowBlock]:
    """Cover the `wanted` cells. The rows are cut alike for any k, so sums round alike too."""
    for part in slices(len(rows), BLOCK):
        fitted, groups = rows.fitted[part], rows.groups[part]
        groups = groups[:1] if groups[0] == groups[-1] else groups
        firsts = np.flatnonzero(run_starts(groups))
        columns = np.flatnonzero(wanted[groups[firsts]].any(axis=0))
        for some in slices(len(columns), BLOCK // len(fitted)):
            yield RowBlock(part, fitted, groups, firsts, columns[some])


@dataclass(frozen=True)
class RowSweep:
    """For each row, find the cases that count. Thresholds are (G, k) and finite."""

    rows: SortedRows
    cases: SortedCases

    def totals(
        self, thresholds: Floats, row_masses: Sequence[RowMass], case_masses: Sequence[CaseMass]
    ) -> Floats:
        """sum_ij A_i W_j 1{y_ij <= t} for each pair of masses, (weightings, G, k)."""
        totals = np.zeros((len(row_masses), *thresholds.shape))
        distinct = list(dict.fromkeys(case_masses))
        for block in row_blocks(self.rows, np.ones(thresholds.shape, dtype=bool)):
            limits = block.per_row(thresholds)
            ranks = self.cases.ranks(block.fitted, limits)
            shares = self.cases.shares(block.fitted, limits, ranks, distinct)
            for total, rows, cases in zip(totals, row_masses, case_masses, strict=True):
                terms = shares[distinct.index(cases)] * rows.weights[block.rows]
                total[block.cells] += block.sums(terms)
        return totals

    def counted_total(
        self, thresholds: Floats, wanted: Bools, rows: RowMass, cases: CaseMass
    ) -> tuple[Floats, Ints, Ints]:
        """The total where `wanted`, and a lower and an upper bound on its number of pairs."""
        total = np.zeros(thresholds.shape)
        certain, undecided = np.zeros((2, *thresholds.shape), dtype=np.intp)
        for block in row_blocks(self.rows, wanted):
            limits, cells = block.per_row(thresholds), block.cells
            ranks = self.cases.ranks(block.fitted, limits)
            (share,) = self.cases.shares(block.fitted, limits, ranks, [cases])
            total[cells] += block.sums(share * rows.weights[block.rows])
            certain[cells] += block.sums(ranks.certain)
            if len(ranks.undecided):
                at = ranks.at_undecided(block.groups), ranks.at_undecided(block.columns[:, None])
                np.add.at(undecided, at, ranks.possible - ranks.at_undecided(ranks.certain))
        return total, certain, certain + undecided

    def between(
        self, lower: Floats, upper: Floats, wanted: Bools
    ) -> Iterator[tuple[Ints, Ints, Ints]]:
        """The row, case and flat cell index of each pair with lower < y_ij <= upper."""
        for block in row_blocks(self.rows, wanted):
            start = self.cases.ranks(block.fitted, block.per_row(lower)).certain
            ranks = self.cases.ranks(block.fitted, block.per_row(upper))
            stop = ranks.certain
            stop.ravel()[ranks.undecided] = ranks.possible
            filled = np.flatnonzero((stop > start) & block.per_row(wanted))
            owner, cases = expand_ranges(start.ravel()[filled], stop.ravel()[filled])
            columns, rows = np.divmod(filled[owner], len(block.fitted))
            rows += block.rows.start
            cells = self.rows.groups[rows] * lower.shape[1] + block.columns[columns]
            values = self.cases.imputed(self.rows.fitted[rows], cases)
            inside = (lower.take(cells) < values) & (values <= upper.take(cells))
            yield rows[inside], cases[inside], cells[inside]


@dataclass(frozen=True)
class CaseSweep:
    """For each case, find the rows that count, in a single group. The methods are `RowSweep`'s."""

    rows: SortedRows
    cases: SortedCases

    def totals(
        self, thresholds: Floats, row_masses: Sequence[RowMass], case_masses: Sequence[CaseMass]
    ) -> Floats:
        totals = np.zeros((len(row_masses), *thresholds.shape))
        for block, columns in self._blocks(np.ones(thresholds.shape, dtype=bool)):
            ends = self._ends(block, thresholds[0, columns])
            hbar = {rows: rows.below.take(ends, mode="clip") for rows in set(row_masses)}
            for total, rows, cases in zip(totals, row_masses, case_masses, strict=True):
                total[0, columns] += (hbar[rows] * cases.weights[block]).sum(axis=1)
        return totals

    def counted_total(
        self, thresholds: Floats, wanted: Bools, rows: RowMass, cases: CaseMass
    ) -> tuple[Floats, Ints, Ints]:
        total, count = np.zeros(thresholds.shape), np.zeros(thresholds.shape, dtype=np.intp)
        for block, columns in self._blocks(wanted):
            ends = self._ends(block, thresholds[0, columns])
            hbar = rows.below.take(ends, mode="clip")
            total[0, columns] += (hbar * cases.weights[block]).sum(axis=1)
            count[0, columns] += ends.sum(axis=1)
        return total, count, count

    def between(
        self, lower: Floats, upper: Floats, wanted: Bools
    ) -> Iterator[tuple[Ints, Ints, Ints]]:
        for block, columns in self._blocks(wanted):
            start, stop = self._ends(block, lower[0, columns]), self._ends(block, upper[0, columns])
            filled = np.flatnonzero(stop > start)
            owner, rows = expand_ranges(start.ravel()[filled], stop.ravel()[filled])
            column, cases = np.divmod(filled[owner], start.shape[1])
            yield rows, block.start + cases, columns[column]

    def _blocks(self, wanted: Bools) -> Iterator[tuple[slice, Ints]]:
        columns = np.flatnonzero(wanted)
        for block in slices(len(self.cases), BLOCK):
            for some in slices(len(columns), BLOCK // min(len(self.cases), BLOCK)):
                yield block, columns[some]

    def _ends(self, block: slice, thresholds: Floats) -> Ints:
        """The number of rows that count for each threshold and case, (c, b)."""
        residuals, slack = self.cases.residuals[block], self.cases.rounding(thresholds)
        ranks = self.rows.table.ranks(thresholds[:, None], residuals, slack)
        if len(ranks.undecided):
            column, cases = np.divmod(ranks.undecided, len(residuals))
            ends = ranks.certain.ravel()
            ends[ranks.undecided] = self.cases.rows_counted(
                self.rows.fitted,
                block.start + cases,
                thresholds[column],
                ends[ranks.undecided],
                ranks.possible,
            )
        return ranks.certain


class Sweep(Protocol):
    """What the search for a quantile needs of a sweep."""

    @property
    def rows(self) -> SortedRows: ...

    def counted_total(
        self, thresholds: Floats, wanted: Bools, rows: RowMass, cases: CaseMass
    ) -> tuple[Floats, Ints, Ints]: ...

    def between(
        self, lower: Floats, upper: Floats, wanted: Bools
    ) -> Iterator[tuple[Ints, Ints, Ints]]: ...


def shorter_sweep(rows: SortedRows, cases: SortedCases) -> RowSweep | CaseSweep:
    single_group = len(rows.bounds) == 2
    return (CaseSweep if single_group and len(cases) < len(rows) else RowSweep)(rows, cases)
