"""The sums of squares over a survey's units, of which its covariances are made.

A unit is a row or a PSU, and z is the sum of psi / n over its rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from marreg._sorting import order_of_codes
from marreg._typing import Bools, Floats, Ints
from marreg.inference.factored import Factored
from marreg.inference.influence import Estimate, View, blocks, group_totals

_MOST_KEPT = 2**22  # sums of PSUs that are held in memory, to spare a second pass over the rows
_MOST_CENTRES = 2**20  # and means of strata


class SquaresOverUnits(Protocol):
    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        """Blocks, (any, q), whose cross-products add up to it."""

    def diagonal(self, factored: Factored) -> Floats:
        """The diagonal times n^2, for influence values that are held in factored form."""


def unit_sums(
    estimate: Estimate, view: View, units: Ints, order: Ints
) -> Iterator[tuple[Ints, Floats]]:
    """Blocks of units, with their sums of psi / n. `order` lists their rows, unit by unit."""
    open_unit, open_sum = units[order[:1]], np.zeros((1, len(estimate.value)))
    for block in blocks(len(order), len(estimate.value)):
        rows = order[block]
        starts = np.flatnonzero(np.diff(units[rows], prepend=-1))
        found = units[rows[starts]]
        sums = np.add.reduceat(estimate.influence.rows(rows, view), starts, axis=0) / estimate.nobs
        if found[0] == open_unit[0]:
            sums[:1] += open_sum
        else:
            yield open_unit, open_sum
        yield found[:-1], sums[:-1]
        open_unit, open_sum = found[-1:], sums[-1:]
    yield open_unit, open_sum


@dataclass(frozen=True, eq=False)
class AboutZero:
    """sum_u c_u z_u z_u'."""

    units: Ints | None  # each row's; None if the rows are the units
    factors: Floats  # each row's c_u

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        if self.units is None:
            for block in blocks(estimate.nobs, len(estimate.value)):
                scale = np.sqrt(self.factors[block, None]) / estimate.nobs
                yield scale * estimate.influence.rows(block, view)
            return
        by_unit = np.bincount(self.units, self.factors) / np.bincount(self.units)
        for units, z in unit_sums(estimate, view, self.units, order_of_codes(self.units)):
            yield np.sqrt(by_unit[units, None]) * z

    def diagonal(self, factored: Factored) -> Floats:
        units = np.arange(len(self.factors)) if self.units is None else self.units
        return _squares(factored, units, np.sqrt(self.factors))


@dataclass(frozen=True, eq=False)
class WithinStrata:
    """sum_h c_h sum_i (z_hi - zbar_h) (z_hi - zbar_h)'. A PSU without rows has z_hi = 0."""

    psu: Ints  # each row's, (n,)
    stratum: Ints  # each PSU's, (P,), in increasing order
    factors: Floats  # c_h, (H,)
    copies: Floats  # how often each PSU counts, (P,)
    per_copy: Floats  # turns a PSU's sum into z_hi, (P,)

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        """A run of strata at a time, so that no array has the size of strata times quantities."""
        count, width = len(self.factors), len(estimate.value)
        grand_mean = np.zeros(width)
        if self._is_lonely.any():
            for units, z in self._sums(estimate, view, self._order):
                grand_mean += self.copies[units] @ z / self.copies.sum()
        step, strata = max(_MOST_CENTRES // width, 1), self.stratum[self.psu[self._order]]
        for first in range(0, count, step):
            run = slice(first, min(first + step, count))
            rows = self._order[slice(*strata.searchsorted([run.start, run.stop]))]
            yield from self._roots_in(run, rows, grand_mean, estimate, view)

    def diagonal(self, factored: Factored) -> Floats:
        """The PSUs' squares less the strata's. Lonely PSUs count as one further stratum."""
        counts, is_lonely = self.factors[self.stratum] * self.copies, self._is_lonely[self.stratum]
        pooled = np.where(is_lonely, len(self.factors), self.stratum)
        masses = np.bincount(pooled, counts)[pooled]

        def squares(units: Ints, weights: Floats) -> Floats:
            return _squares(factored, units[self.psu], (weights * self.per_copy)[self.psu])

        total = squares(np.arange(len(counts)), np.sqrt(counts))
        total -= squares(pooled, counts / np.sqrt(np.where(masses > 0, masses, 1.0)))
        if mass := counts[is_lonely].sum():  # from their own mean to that of all PSUs
            gap = counts * is_lonely / mass - self.copies / self.copies.sum()
            total += mass * squares(np.zeros_like(pooled), gap)
        return np.maximum(total, 0.0)

    def _roots_in(
        self, run: slice, rows: Ints, grand_mean: Floats, estimate: Estimate, view: View
    ) -> Iterator[Floats]:
        psus = np.ptp(self.stratum.searchsorted([run.start, run.stop]))
        fits = psus * len(grand_mean) <= _MOST_KEPT
        kept = list(self._sums(estimate, view, rows)) if fits else None
        centres = np.zeros((run.stop - run.start, len(grand_mean)))
        for units, z in kept or self._sums(estimate, view, rows):
            strata, places = np.unique(self.stratum[units], return_inverse=True)
            centres[strata - run.start] += group_totals(self.copies[units], z, places, len(strata))
        centres /= self._sizes[run, None]
        centres[self._is_lonely[run]] = grand_mean
        for units, z in kept or self._sums(estimate, view, rows):
            strata = self.stratum[units]
            scale = np.sqrt(self.factors[strata] * self.copies[units])
            yield scale[:, None] * (z - centres[strata - run.start])
        absent = self.factors[run] * self._without_rows[run]
        yield np.sqrt(absent[absent > 0, None]) * centres[absent > 0]

    def _sums(self, estimate: Estimate, view: View, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        for units, total in unit_sums(estimate, view, self.psu, rows):
            if len(units):
                yield units, total * self.per_copy[units, None]

    @cached_property
    def _sizes(self) -> Floats:
        return np.bincount(self.stratum, self.copies).astype(float)

    @cached_property
    def _is_lonely(self) -> Bools:
        """The strata whose single PSU is measured from the mean of all PSUs."""
        return (self._sizes == 1) & (self.factors > 0)

    @cached_property
    def _without_rows(self) -> Floats:
        absent = np.bincount(self.psu, minlength=len(self.stratum)) == 0
        return np.bincount(self.stratum, self.copies * absent).astype(float)

    @cached_property
    def _order(self) -> Ints:
        return order_of_codes(self.psu)


def _squares(factored: Factored, units: Ints, weights: Floats) -> Floats:
    return np.asarray(factored.summed(units, weights).power_sums()[0])
