"""One estimator's distribution of Y in each group, and its quantiles.

A quantile is bracketed by exact evaluations of the distribution function until few atoms are
left in the bracket. These are then listed, sorted and cumulated.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.double_sum.distribution.atoms import Atoms, SortedAtoms
from marreg.double_sum.distribution.brackets import BracketEnd, narrow
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.first_crossing import SignedDistribution
from marreg.double_sum.distribution.pair_counts import Sweep
from marreg.double_sum.distribution.segments import expand_ranges, slices
from marreg.double_sum.distribution.sorted_sides import CaseMass, RowMass
from marreg.double_sum.interface import Weighting

# A cumulated mass this close below a level has reached it.
_MASS_ROUNDING = 1e-12
# What the sums themselves may lose. The allowance shrinks to this where atoms are tiny.
_SUM_ROUNDING = 1e-14
# Listing an atom costs about as much as evaluating the distribution function on this many rows.
_ROWS_PER_LISTED_ATOM = 8
# Where rows are few, the overhead of a step is worth this many listed atoms.
_FEWEST_LISTED = 1024
# Rows times levels whose atoms are listed at a time.
_LISTING_BLOCK = 1 << 16
# The first guesses come from 144 pairs in each group. As consecutive Fibonacci numbers, 89 and
# 144 spread them evenly over the square of rows and cases.
_PILOT_ROWS = (np.arange(144) + 0.5) / 144
_PILOT_CASES = _PILOT_ROWS[np.arange(144) * 89 % 144]


@dataclass(frozen=True)
class Imputed:
    """The atoms y_ij, with mass A_i W_j."""

    sweep: Sweep
    row_mass: RowMass  # merged like the sweep's rows
    case_mass: CaseMass


class Mixture:
    """Atoms y_ij with mass A_i W_j, and directly weighted responses; either may be absent."""

    def __init__(
        self, pairs: SortedPairs, weighting: Weighting | None, direct: Atoms | None
    ) -> None:
        self.pairs = pairs
        self.direct = SortedAtoms(direct, pairs.n_groups)
        self.imputed: Imputed | None = None
        if weighting is not None and weighting.rows.any():
            masses = pairs.row_mass(weighting.rows), pairs.case_mass(weighting.cases)
            self.imputed = Imputed(pairs.sweep(pairs.rows), *masses)

    def quantiles(self, levels: Floats, *, exact: bool = True) -> Floats:
        """The smallest atom at which group g's mass reaches levels[g, k]; NaN if it does not.

        Levels of 0 or less give the smallest atom that carries weight. With weights of both signs
        the mass may cross a level more than once, and this is the first crossing. Unless `exact`,
        the rows of a large problem are binned, and any crossing will do.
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
            ends = self.direct.ends
            margin *= ends(rough) == ends(np.nextafter(rough, -np.inf))  # a response is not binned
            guesses = [np.nextafter(rough - margin, -np.inf), rough + margin]
        crossings = self._invert(self.imputed, targets, guesses)
        if (self.imputed.row_mass.weights < 0).any() or (self.direct.weights < 0).any():
            return self._first_crossings(self.imputed, targets, crossings)
        return crossings

    @cached_property
    def _binned(self) -> Imputed | None:
        rows = self.pairs.binned_rows
        if self.imputed is None or rows is self.pairs.rows:
            return None
        firsts = self.pairs.rows.runs.bounds.searchsorted(rows.runs.bounds[:-1])
        mass = RowMass(np.add.reduceat(self.imputed.row_mass.weights, firsts))
        return Imputed(self.pairs.sweep(rows), mass, self.imputed.case_mass)

    @cached_property
    def _total_mass(self) -> Floats:
        """Each group's total mass, (G, 1)."""
        total = self.direct.mass(self.direct.bounds[1:, None])
        if self.imputed is not None:
            rows = self.pairs.rows
            present = np.flatnonzero(np.diff(rows.bounds))
            sums = np.add.reduceat(self.imputed.row_mass.weights, rows.bounds[present])
            total[present, 0] += sums * self.imputed.case_mass.total
        return total

    def _atom_counts(self, imputed: Imputed | None) -> Ints:
        """Each group's number of atoms, (G, 1)."""
        pairs = 0 if imputed is None else np.diff(imputed.sweep.rows.bounds) * len(self.pairs.cases)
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
        places = places.astype(np.intp).clip(max=len(rows) - 1)
        chosen = (len(cases) * _PILOT_CASES).astype(np.intp)
        sample = np.sort(self.pairs.imputed(rows, places, chosen), axis=1)
        ranks = (np.nan_to_num(levels).clip(0, 1) * len(chosen)).astype(np.intp)
        return [
            np.take_along_axis(sample, (ranks + offset).clip(0, len(chosen) - 1), axis=1)
            for offset in (-3, 2)
        ]

    def _invert(self, imputed: Imputed, targets: Floats, guesses: list[Floats]) -> Floats:
        most_atoms = np.diff(imputed.sweep.rows.bounds)[:, None] // _ROWS_PER_LISTED_ATOM
        most_atoms = np.maximum(most_atoms, max(_FEWEST_LISTED // len(targets), 32))
        lower, upper, heaped = narrow(
            lambda thresholds, wanted: self._evaluate(imputed, thresholds, wanted),
            self.direct,
            targets,
            self._outer_points(imputed, targets.shape),
            guesses,
            most_atoms,
        )
        quantiles = np.where(np.isnan(targets), np.nan, upper.at)
        wanted, missing_mass = ~heaped & ~np.isnan(targets), targets - lower.mass
        for columns in slices(targets.shape[1], _LISTING_BLOCK // len(imputed.sweep.rows)):
            if not wanted[:, columns].any():
                continue
            ends = lower.at[:, columns], upper.at[:, columns]
            atoms = self._atoms_between(imputed, *ends, wanted[:, columns])
            # The listed atoms round differently from the ends, and must not fall short by that.
            needed = np.minimum(
                missing_mass[:, columns].reshape(-1, 1), atoms.mass(atoms.bounds[1:, None])
            )
            found = atoms.first_reaching(needed).reshape(len(targets), -1)
            np.copyto(quantiles[:, columns], found, where=~np.isnan(found))
        return quantiles

    def _first_crossings(self, imputed: Imputed, targets: Floats, crossings: Floats) -> Floats:
        rows, direct = imputed.sweep.rows, self.direct
        negative_rows = RowMass(np.maximum(-imputed.row_mass.weights, 0))
        negative = SortedAtoms(
            Atoms(direct.values, np.maximum(-direct.weights, 0), direct.groups), len(targets)
        )

        def negative_mass(thresholds: Floats, wanted: Bools) -> Floats:
            mass, _, _ = imputed.sweep.counted_total(
                thresholds, wanted, negative_rows, imputed.case_mass
            )
            return mass + negative.mass(negative.ends(thresholds))

        function = SignedDistribution(
            partial(self._evaluate, imputed), negative_mass, partial(self._atoms_between, imputed)
        )
        start, first = self._before_any_crossing(imputed, targets), np.empty(targets.shape)
        for part in slices(targets.shape[1], _LISTING_BLOCK // len(rows)):
            cells = targets[:, part], start[:, part], crossings[:, part]
            atoms = max(len(rows) * cells[0].shape[1] // _ROWS_PER_LISTED_ATOM, _FEWEST_LISTED)
            first[:, part] = function.first_crossings(*cells, atoms)
        return first

    def _before_any_crossing(self, imputed: Imputed, targets: Floats) -> Floats:
        """The imputed mass is a mean of hbar, so it never exceeds the largest hbar."""
        largest = self.pairs.most_counted(imputed.row_mass) * imputed.case_mass.total
        needed = targets - largest[:, None] - _MASS_ROUNDING
        before = np.nextafter(self.direct.first_reaching(needed), -np.inf)
        lowest, _ = self._outer_points(imputed, targets.shape)
        return np.where((needed > 0) & ~np.isnan(before), before, lowest.at)

    def _outer_points(
        self, imputed: Imputed, shape: tuple[int, ...]
    ) -> tuple[BracketEnd, BracketEnd]:
        """The distribution function below all atoms, and above them."""
        lowest = np.nextafter(self.direct.values.min(initial=self.pairs.span[0]), -np.inf)
        highest = self.direct.values.max(initial=self.pairs.span[1])
        none, every = np.zeros(shape, dtype=np.intp), np.full(shape, self._atom_counts(imputed))
        first, last = none + self.direct.bounds[:-1, None], none + self.direct.bounds[1:, None]
        return (
            BracketEnd(np.full(shape, lowest), np.zeros(shape), none, none, first),
            BracketEnd(
                np.full(shape, highest), np.full(shape, self._total_mass), every, every, last
            ),
        )

    def _evaluate(self, imputed: Imputed, thresholds: Floats, wanted: Bools) -> BracketEnd:
        mass, certain, possible = imputed.sweep.counted_total(
            thresholds, wanted, imputed.row_mass, imputed.case_mass
        )
        ends = self.direct.ends(thresholds)
        direct = ends - self.direct.bounds[:-1, None]
        mass += self.direct.mass(ends)
        return BracketEnd(thresholds, mass, certain + direct, possible + direct, ends)

    def _atoms_between(
        self, imputed: Imputed, lower: Floats, upper: Floats, wanted: Bools
    ) -> SortedAtoms:
        """The atoms in the wanted brackets (lower, upper], grouped by the bracket's flat index."""
        start = self.direct.ends(lower)
        stop = np.where(wanted, self.direct.ends(upper), start)
        brackets, listed = expand_ranges(start.ravel(), stop.ravel())
        parts = [(self.direct.values[listed], self.direct.weights[listed], brackets)]
        for rows, cases, brackets in imputed.sweep.between(lower, upper, wanted):
            values = self.pairs.imputed(imputed.sweep.rows, rows, cases)
            weights = imputed.row_mass.weights[rows] * imputed.case_mass.weights[cases]
            parts.append((values, weights, brackets))
        values, weights, brackets = (np.concatenate(part) for part in zip(*parts, strict=True))
        return SortedAtoms(Atoms(values, weights, brackets), lower.size)
