"""The double sum for h = 1{y <= t}, by sorting.

The total is exact. In large problems what feeds only standard errors (chi, hbar, the gradient)
is computed for bins of rows or of cases, with the other side of the sum left exact.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.derivative_in_y import difference_step
from marreg.double_sum.distribution.pair_counts import (
    BLOCK,
    RowBlock,
    Sweep,
    row_blocks,
    shorter_sweep,
)
from marreg.double_sum.distribution.segments import cumulated, slices
from marreg.double_sum.distribution.sorted_sides import (
    CaseMass,
    RowMass,
    Runs,
    SortedCases,
    SortedRows,
)
from marreg.double_sum.distribution.sparse_sides import SparseSides, is_sparse
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.inference.influence import group_totals

# A side with no more distinct values than this is never binned.
_MOST_UNBINNED = 4096
# A bin holds at most this share of the mass beyond it, so a step of chi or hbar that falls inside
# the bin misplaces at most half of that share: a quarter of it in the standard error.
_ODDS_WIDTH = 0.01
# Bins of rows in each half of the central difference.
_BINS_PER_STEP = 8
# No more than this over sqrt(n) of the residuals fit in the width of a bin of rows. Such a bin then
# moves the distribution function by at most 0.05 of a binomial standard error.
_SMOOTHING = 20
# Entries in a table of chi or hbar (64 MB).
_LARGEST_TABLE = 1 << 23

T = TypeVar("T")


class SortedPairs:
    """Fitted values sorted within groups, and sorted residuals, for any number of thresholds."""

    spreads: Floats | None = None  # of `rows`, under a location-scale law

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        self.n_groups = pairs.n_groups
        self.rows = SortedRows.of(pairs.fitted, pairs.groups, pairs.n_groups)
        lowest, highest = float(pairs.fitted.min()), float(pairs.fitted.max())
        self.cases = SortedCases(pairs.case_response, pairs.case_fitted, max(-lowest, highest))
        lowest, highest = lowest + self.cases.residuals[0], highest + self.cases.residuals[-1]
        margin = 2 * self.cases.rounding(max(-lowest, highest))
        # Every y_ij lies strictly between these.
        self.span = np.nextafter(lowest - margin, -np.inf), np.nextafter(highest + margin, np.inf)

    @cached_property
    def step(self) -> float:
        """The half-width of the central difference; 0 if the residuals are mere rounding."""
        step = difference_step(self.pairs.residuals)
        return step if step > self.cases.rounding(0.0) else 0.0

    @cached_property
    def binned_rows(self) -> SortedRows:
        """Bins of rows, or `rows` itself where bins would save little."""
        if len(self.rows) <= _MOST_UNBINNED:
            return self.rows
        share = _SMOOTHING / np.sqrt(len(self.pairs.fitted))
        width = min(self.step / _BINS_PER_STEP, self.cases.narrowest_window(share))
        if width <= self.cases.rounding(0.0):  # heaped residuals smooth nothing
            return self.rows
        binned = self.rows.binned(_ODDS_WIDTH, width)
        return binned if 2 * len(binned) < len(self.rows) else self.rows

    def double_sums(self, thresholds: Floats, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        """The sums for h = 1{y <= thresholds[g, k]} in group g, one for each weighting.

        Thresholds may be infinite. Nothing lies below a NaN.
        """
        inside = np.fmin(np.fmax(thresholds, self.span[0]), self.span[1])
        row_arrays, case_arrays = [w.rows for w in weightings], [w.cases for w in weightings]
        row_masses = _once_each(self.row_mass, row_arrays)
        case_masses = _once_each(self.case_mass, case_arrays)
        totals = shorter_sweep(self.rows, self.cases).totals(inside, row_masses, case_masses)
        gradients = self._gradients(thresholds, row_arrays, case_arrays)
        chis = _once_each(partial(_Chi, self, inside), case_masses)
        hbars = _once_each(partial(_Hbar, self, inside), row_masses)
        return [
            DoubleSum(total, chi, hbar, gradient, error=np.zeros_like(total))
            for total, chi, hbar, gradient in zip(totals, chis, hbars, gradients, strict=True)
        ]

    def sweep(self, rows: SortedRows) -> Sweep:
        return shorter_sweep(rows, self.cases)

    def imputed(self, rows: SortedRows, places: Ints, cases: Ints) -> Floats:
        """y_ij for some of `rows` and of the sorted cases, which broadcast."""
        return self.cases.imputed(rows.fitted[places], cases)

    def most_counted(self, mass: RowMass) -> Floats:
        """A bound on hbar in each group. A case counts for the first few rows, whatever t is."""
        rows, largest = self.rows, np.zeros(self.n_groups)
        running = mass.sums.between(rows.bounds[rows.groups], slice(1, None))
        np.maximum.at(largest, rows.groups, running)
        return largest

    def row_mass(self, weights: Floats) -> RowMass:
        return RowMass(self.rows.runs.sums(weights))

    def case_mass(self, weights: Floats) -> CaseMass:
        return CaseMass(self.cases.runs.sums(weights))

    def _gradients(
        self,
        thresholds: Floats,
        row_arrays: list[Floats],
        case_arrays: list[Floats],
    ) -> Floats:
        """sum_ij A_i W_j (J_j - J_i) / (2 step) over the pairs within a step of the threshold."""
        pairs, step = self.pairs, self.step
        gradients = np.zeros((len(row_arrays), *thresholds.shape, pairs.gradient.shape[1]))
        if step == 0:
            return gradients
        rows = self.binned_rows
        inside = np.fmin(np.fmax(thresholds, self.span[0] - 2 * step), self.span[1] + 2 * step)
        # The cases between two neighbouring ends of windows always count together.
        is_end = np.zeros(len(self.cases) + 1, dtype=bool)
        for _, lower, upper in self._windows(inside):
            is_end[lower] = is_end[upper] = is_end[0] = True
        cases, place = self.cases.runs.merged(np.flatnonzero(is_end[:-1])), cumulated(1 * is_end)
        if is_sparse(pairs.gradient) and is_sparse(pairs.case_gradient):
            for gradient, a, w in zip(gradients, row_arrays, case_arrays, strict=True):
                sides = SparseSides(rows.runs, a, pairs.gradient, cases, w, pairs.case_gradient)
                for block, lower, upper in self._windows(inside):
                    gradient[block.cells] += sides.cross_sums(block, place[lower], place[upper])
            return gradients / (2 * step)
        # Only differences of J matter, and centring keeps them when a covariate is far from 0.
        centre = pairs.case_gradient[0]
        row_sums = _once_each(
            lambda weights: _moments(rows.runs, weights, pairs.gradient, centre), row_arrays
        )
        case_sums = _once_each(
            lambda weights: cumulated(_moments(cases, weights, pairs.case_gradient, centre)),
            case_arrays,
        )
        for block, lower, upper in self._windows(inside):
            windows = _differences(case_sums, place.take(lower), place.take(upper))
            for gradient, row_sum, window in zip(gradients, row_sums, windows, strict=True):
                gradient[block.cells] += _cross_sums(block, row_sum[block.rows], window)
        return gradients / (2 * step)

    def _windows(self, thresholds: Floats) -> Iterator[tuple[RowBlock, Ints, Ints]]:
        """For blocks of binned rows, the first case within a step of a threshold, and the end."""
        for block in row_blocks(self.binned_rows, np.ones(thresholds.shape, dtype=bool)):
            lower, upper = (
                self.cases.ranks(block.fitted, block.per_row(thresholds) + reach).certain
                for reach in (-self.step, self.step)
            )
            yield block, lower, upper


class _Chi:
    """chi at any rows: from a table over the bins of rows if that fits, else computed anew."""

    def __init__(self, pairs: SortedPairs, thresholds: Floats, mass: CaseMass) -> None:
        self._pairs, self._thresholds, self._mass = pairs, thresholds, mass

    def __call__(self, rows: Rows) -> Floats:
        binned = self._pairs.binned_rows
        bins = binned.runs.labels[rows]
        if len(binned) * self._thresholds.shape[1] <= _LARGEST_TABLE:
            return self._table.take(bins, axis=0)
        return self._at(bins)

    @cached_property
    def _table(self) -> Floats:
        return self._at(np.arange(len(self._pairs.binned_rows)))

    def _at(self, bins: Ints) -> Floats:
        binned, cases = self._pairs.binned_rows, self._pairs.cases
        chi = np.empty((len(bins), self._thresholds.shape[1]))
        for block in slices(len(bins), BLOCK // max(chi.shape[1], 1)):
            fitted = binned.fitted[bins[block], None]
            limits = self._thresholds[binned.groups[bins[block]]]
            chi[block] = cases.shares(fitted, limits, cases.ranks(fitted, limits), [self._mass])[0]
        return chi


class _Hbar:
    """hbar at any complete cases: from a table over the cases, or over bins of them."""

    def __init__(self, pairs: SortedPairs, thresholds: Floats, mass: RowMass) -> None:
        self._pairs, self._thresholds, self._mass = pairs, thresholds, mass

    def __call__(self, cases: Rows) -> Floats:
        labels, representatives = self._bins
        if len(representatives) * self._thresholds.size <= 4 * _LARGEST_TABLE:
            return self._table.take(labels[cases], axis=0)
        needed, inverse = np.unique(labels[cases], return_inverse=True)
        return self._at(representatives[needed]).take(inverse, axis=0)

    @cached_property
    def _bins(self) -> tuple[Ints, Ints]:
        return case_bins(self._pairs.cases)

    @cached_property
    def _table(self) -> Floats:
        return self._at(self._bins[1])

    def _at(self, cases: Ints) -> Floats:
        rows, thresholds = self._pairs.rows, self._thresholds
        hbar = np.empty((len(cases), *thresholds.shape))
        start, stop = rows.bounds[:-1, None], rows.bounds[1:, None]
        for block in slices(len(cases), BLOCK // max(thresholds.size, 1)):
            chosen = cases[block, None, None]
            ends = self._pairs.cases.rows_counted(rows.fitted, chosen, thresholds, start, stop)
            hbar[block] = self._mass.sums.between(start, ends)
        return hbar


def case_bins(cases: SortedCases) -> tuple[Ints, Ints]:
    """The bin of each complete case, and the sorted case that stands for each bin."""
    if len(cases) <= _MOST_UNBINNED:
        return cases.runs.labels, np.arange(len(cases))
    firsts = cases.bin_firsts(_ODDS_WIDTH)
    return cases.runs.merged(firsts).labels, cases.runs.middles(firsts)


def _once_each(function: Callable[..., T], arguments: Sequence[object]) -> list[T]:
    """Map `function` over `arguments`, calling it once for an object that recurs."""
    distinct = {id(argument): argument for argument in arguments}
    results = {key: function(argument) for key, argument in distinct.items()}
    return [results[id(argument)] for argument in arguments]


def _moments(runs: Runs, weights: Floats, gradient: Floats, centre: Floats) -> Floats:
    """The sums of the weights, then of the weighted centred gradient, by run; (runs, 1 + p)."""
    by_run = group_totals(weights, gradient, runs.labels, len(runs))
    sums = np.empty((len(runs), 1 + len(centre)))
    sums[:, 0] = np.bincount(runs.labels, weights)
    np.subtract(by_run, sums[:, :1] * centre, out=sums[:, 1:])
    return sums


def _differences(running_sums: list[Floats], lower: Ints, upper: Ints) -> list[Floats]:
    return _once_each(lambda sums: sums.take(upper, 0) - sums.take(lower, 0), running_sums)


def _cross_sums(block: RowBlock, rows: Floats, windows: Floats) -> Floats:
    """Combine `_moments` of rows, (b, 1 + p), and of cases, (c, b, 1 + p), into (g, c, p)."""
    if len(block.firsts) == 1:
        return (rows[:, 0] @ windows[..., 1:] - windows[..., 0] @ rows[:, 1:])[None]
    return block.sums(rows[:, :1] * windows[..., 1:] - windows[..., :1] * rows[:, 1:])
