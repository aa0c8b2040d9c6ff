"""One estimator's distribution of Y in each group, and its quantiles.

A quantile is bracketed by exact evaluations of the distribution function until few atoms are
left in the bracket. These are then listed, sorted and cumulated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.estimation.summation.brackets import Point, narrow
from marreg.estimation.summation.segments import (
    RangeSums,
    expand_ranges,
    order_within,
    run_starts,
    search_keys,
    segment_bounds,
    slices,
)
from marreg.estimation.summation.sides import CaseMass, SortedRows
from marreg.estimation.summation.sorted import SortedPairs
from marreg.estimation.summation.terms import Weighting

# A cumulated mass this close below a level has reached it.
_MASS_ROUNDING = 1e-12
# What the sums themselves may lose. The allowance shrinks to this where atoms are tiny.
_SUM_ROUNDING = 1e-14
# Listing an atom costs about as much as evaluating the distribution function on this many rows.
_ROWS_PER_LISTED_ATOM = 8
# Rows times levels whose atoms are listed at a time.
_LISTING_BLOCK = 1 << 16
# The first guesses come from 144 pairs in each group. As consecutive Fibonacci numbers, 89 and
# 144 spread them evenly over the square of rows and cases.
_PILOT_ROWS = (np.arange(144) + 0.5) / 144
_PILOT_CASES = _PILOT_ROWS[np.arange(144) * 89 % 144]


@dataclass(frozen=True)
class Atoms:
    """Weighted values, all (d,)."""

    values: Floats
    weights: Floats
    groups: Ints | None  # None for a single group


class SortedAtoms:
    """The atoms that carry weight, by group and then by value, with ties merged."""

    def __init__(self, atoms: Atoms | None, n_groups: int) -> None:
        atoms = atoms or Atoms(np.empty(0), np.empty(0), None)
        kept = np.flatnonzero(atoms.weights != 0)
        groups = np.zeros(len(kept), dtype=np.intp) if atoms.groups is None else atoms.groups[kept]
        values = atoms.values[kept]
        order = order_within(groups, values)
        groups, values = groups[order], values[order]
        firsts = np.flatnonzero(run_starts(groups, values))
        self.values, self.groups = values[firsts], groups[firsts]
        self.weights = np.add.reduceat(atoms.weights[kept[order]], firsts)
        self.bounds = segment_bounds(self.groups, n_groups)

    @cached_property
    def _sums(self) -> RangeSums:
        return RangeSums(self.weights)

    @cached_property
    def _keys(self) -> np.ndarray:
        return search_keys(self.groups, self.values)

    def ends(self, thresholds: Floats) -> Ints:
        """Where the atoms up to thresholds[g, k] end."""
        if len(thresholds) == 1:
            return self.values.searchsorted(thresholds, "right")
        keys = search_keys(np.arange(len(thresholds))[:, None], thresholds)
        return self._keys.searchsorted(keys, "right")

    def mass(self, ends: Ints) -> Floats:
        """The mass of group g before ends[g, k]."""
        return self._sums.between(self.bounds[:-1, None], ends)

    def first_reaching(self, targets: Floats) -> Floats:
        """The first value at which group g's mass reaches targets[g, k]; NaN if there is none."""
        mass = self._sums.between(self.bounds[self.groups], np.arange(1, len(self.values) + 1))
        keys = search_keys(self.groups, mass)
        if (self.weights < 0).any():
            keys = np.maximum.accumulate(keys)  # by group, then by mass: the highest mass so far
        found = keys.searchsorted(search_keys(np.arange(len(targets))[:, None], targets))
        values = np.append(self.values, np.nan)
        return np.where(found < self.bounds[1:, None], values[found], np.nan)


@dataclass(frozen=True)
class Imputed:
    """The atoms y_ij, with mass A_i W_j."""

    rows: SortedRows
    weights: Floats  # A, merged like `rows`
    mass: CaseMass


class Mixture:
    """Atoms y_ij with mass A_i W_j, and directly weighted responses; either may be absent."""

    def __init__(
        self, pairs: SortedPairs, weighting: Weighting | None, direct: Atoms | None
    ) -> None:
        self.pairs = pairs
        self.direct = SortedAtoms(direct, pairs.n_groups)
        self.imputed: Imputed | None = None
        if weighting is not None and weighting.rows.any():
            weights = pairs.rows.runs.sums(weighting.rows)
            self.imputed = Imputed(pairs.rows, weights, pairs.case_mass(weighting.cases))

    def quantiles(self, levels: Floats, *, exact: bool = True) -> Floats:
        """The smallest atom at which group g's mass reaches levels[g, k]; NaN if it does not.

        Levels of 0 or less give the smallest atom that carries weight. With weights of both signs
        the mass may cross a level more than once, and this is one of the crossings. Unless
        `exact`, the rows of a large problem are binned.
        """
        targets = self._targets(levels)
        if self.imputed is None:
            return self.direct.first_reaching(targets)
        guesses = self._pilot(levels)
        if self._binned is not None:
            rough = self._invert(self._binned, targets, guesses)
            if not exact:
                return rough
            # Half the atoms that a bracket may hold lie this close, if the errors are normal.
            margin = self.pairs.step * len(self.pairs.cases) ** (-2 / 3) / _ROWS_PER_LISTED_ATOM
            guesses = [np.nextafter(rough - margin, -np.inf), rough + margin]
        return self._invert(self.imputed, targets, guesses)

    @cached_property
    def _binned(self) -> Imputed | None:
        rows = self.pairs.binned_rows
        if self.imputed is None or rows is self.pairs.rows:
            return None
        firsts = self.pairs.rows.runs.bounds.searchsorted(rows.runs.bounds[:-1])
        return Imputed(rows, np.add.reduceat(self.imputed.weights, firsts), self.imputed.mass)

    @cached_property
    def _total_mass(self) -> Floats:
        """(G, 1)."""
        total = self.direct.mass(self.direct.bounds[1:, None])
        if self.imputed is not None:
            rows = self.imputed.rows
            present = np.flatnonzero(np.diff(rows.bounds))
            sums = np.add.reduceat(self.imputed.weights, rows.bounds[present])
            total[present, 0] += sums * self.imputed.mass.below[-1]
        return total

    def _atom_counts(self, imputed: Imputed | None) -> Ints:
        """(G, 1)."""
        pairs = 0 if imputed is None else np.diff(imputed.rows.bounds) * len(self.pairs.cases)
        return (np.diff(self.direct.bounds) + pairs)[:, None]

    def _targets(self, levels: Floats) -> Floats:
        """The levels less an allowance for rounding, which stays far below an atom's mass."""
        total = self._total_mass
        allowance = 1e-3 / np.maximum(self._atom_counts(self.imputed), 1)
        targets = np.minimum(levels, total) - allowance.clip(_SUM_ROUNDING, _MASS_ROUNDING)
        reached = (levels <= total + _MASS_ROUNDING) & (total > 0)
        return np.where(reached, np.maximum(targets, np.finfo(np.float64).tiny), np.nan)

    def _pilot(self, levels: Floats) -> list[Floats]:
        """Two guesses on either side of each quantile, from a few unweighted pairs."""
        rows, cases = self.pairs.rows, self.pairs.cases
        places = rows.bounds[:-1, None] + np.diff(rows.bounds)[:, None] * _PILOT_ROWS
        residuals = cases.residuals[(len(cases) * _PILOT_CASES).astype(np.intp)]
        sample = np.sort(rows.fitted.take(places.astype(np.intp), mode="clip") + residuals, axis=1)
        ranks = (np.nan_to_num(levels).clip(0, 1) * len(residuals)).astype(np.intp)
        return [
            np.take_along_axis(sample, (ranks + offset).clip(0, len(residuals) - 1), axis=1)
            for offset in (-3, 2)
        ]

    def _invert(self, imputed: Imputed, targets: Floats, guesses: list[Floats]) -> Floats:
        # Where rows are few, the overhead of a step is worth a thousand listed atoms.
        most_atoms = np.diff(imputed.rows.bounds)[:, None] // _ROWS_PER_LISTED_ATOM
        most_atoms = np.maximum(most_atoms, max(1024 // len(targets), 32))
        lower, upper, heaped = narrow(
            lambda thresholds: self._evaluate(imputed, thresholds),
            targets,
            self._outer_points(imputed, targets.shape),
            guesses,
            most_atoms,
        )
        quantiles = np.where(np.isnan(targets), np.nan, upper.at)
        wanted, missing_mass = ~heaped & ~np.isnan(targets), targets - lower.mass
        for columns in slices(targets.shape[1], _LISTING_BLOCK // len(imputed.rows)):
            ends = lower.at[:, columns], upper.at[:, columns]
            atoms = self._atoms_between(imputed, *ends, wanted[:, columns])
            # The listed atoms round differently from the ends, and must not fall short by that.
            needed = np.minimum(
                missing_mass[:, columns].reshape(-1, 1), atoms.mass(atoms.bounds[1:, None])
            )
            found = atoms.first_reaching(needed).reshape(len(targets), -1)
            np.copyto(quantiles[:, columns], found, where=~np.isnan(found))
        return quantiles

    def _outer_points(self, imputed: Imputed, shape: tuple[int, ...]) -> tuple[Point, Point]:
        """The distribution function below all atoms, and above them."""
        lowest = np.nextafter(self.direct.values.min(initial=self.pairs.span[0]), -np.inf)
        highest = self.direct.values.max(initial=self.pairs.span[1])
        none, every = np.zeros(shape, dtype=np.intp), np.full(shape, self._atom_counts(imputed))
        return (
            Point(np.full(shape, lowest), np.zeros(shape), none, none),
            Point(np.full(shape, highest), np.full(shape, self._total_mass), every, every),
        )

    def _evaluate(self, imputed: Imputed, thresholds: Floats) -> Point:
        (mass,), certain, possible = self.pairs.totals(
            imputed.rows, thresholds, [imputed.weights], [imputed.mass]
        )
        if not len(self.direct.values):
            return Point(thresholds, mass, certain, possible)
        ends = self.direct.ends(thresholds)
        direct = ends - self.direct.bounds[:-1, None]
        return Point(thresholds, mass + self.direct.mass(ends), certain + direct, possible + direct)

    def _atoms_between(
        self, imputed: Imputed, lower: Floats, upper: Floats, wanted: Bools
    ) -> SortedAtoms:
        """The atoms in the wanted brackets (lower, upper], grouped by the bracket's flat index."""
        start = self.direct.ends(lower)
        stop = np.where(wanted, self.direct.ends(upper), start)
        brackets, listed = expand_ranges(start.ravel(), stop.ravel())
        parts = [(self.direct.values[listed], self.direct.weights[listed], brackets)]
        for block in slices(len(imputed.rows), _LISTING_BLOCK):
            parts.append(self._imputed_between(imputed, block, lower, upper, wanted))
        values, weights, brackets = (np.concatenate(part) for part in zip(*parts, strict=True))
        return SortedAtoms(Atoms(values, weights, brackets), lower.size)

    def _imputed_between(
        self, imputed: Imputed, block: slice, lower: Floats, upper: Floats, wanted: Bools
    ) -> tuple[Floats, Floats, Ints]:
        cases = self.pairs.cases
        fitted, groups = imputed.rows.fitted[block], imputed.rows.groups[block]
        spread = groups if len(lower) > 1 else groups[:1]
        start = cases.ranks(fitted, lower.T.take(spread, axis=1)).certain
        ranks = cases.ranks(fitted, upper.T.take(spread, axis=1))
        stop = ranks.certain
        stop.ravel()[ranks.undecided] = ranks.possible
        filled = np.flatnonzero((stop > start) & wanted.T.take(spread, axis=1))
        owner, listed = expand_ranges(start.ravel()[filled], stop.ravel()[filled])
        column, row = np.divmod(filled[owner], len(fitted))
        brackets = groups[row] * lower.shape[1] + column
        values = cases.imputed(fitted[row], listed)
        inside = (lower.ravel()[brackets] < values) & (values <= upper.ravel()[brackets])
        weights = imputed.weights[block][row] * imputed.mass.weights[listed]
        return values, weights * inside, brackets
