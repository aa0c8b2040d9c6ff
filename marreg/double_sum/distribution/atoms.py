"""Weighted values in groups, sorted so that their distribution function can be read off."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._typing import Floats, Ints
from marreg.double_sum.distribution.segments import RangeSums, search_keys, segment_bounds
from marreg.double_sum.distribution.sorted_sides import SortedRows


@dataclass(frozen=True)
class Atoms:
    """Weighted values, all (d,)."""

    values: Floats
    weights: Floats
    groups: Ints | None  # None for a single group
    ordered: SortedRows | None = None  # if the sorting is done already


class SortedAtoms:
    """The atoms that carry weight, by group and then by value, with ties merged."""

    def __init__(self, atoms: Atoms | None, n_groups: int) -> None:
        atoms = atoms or Atoms(np.empty(0), np.empty(0), None)
        ordered = atoms.ordered or SortedRows.of(atoms.values, atoms.groups, n_groups)
        weights = ordered.runs.sums(atoms.weights)
        kept = slice(None) if weights.all() else weights != 0
        self.values, self.groups = ordered.fitted[kept], ordered.groups[kept]
        self.weights = weights[kept]
        self.bounds = segment_bounds(self.groups, n_groups)

    @cached_property
    def _sums(self) -> RangeSums:
        return RangeSums(self.weights)

    @cached_property
    def cumulated(self) -> Floats:
        """The mass of each atom's group up to and including it."""
        return self._sums.between(self.bounds[self.groups], np.arange(1, len(self.values) + 1))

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
        keys = search_keys(self.groups, self.cumulated)
        if (self.weights < 0).any():
            keys = np.maximum.accumulate(keys)  # by group, then by mass: the highest mass so far
        found = keys.searchsorted(search_keys(np.arange(len(targets))[:, None], targets))
        values = np.append(self.values, np.nan)
        return np.where(found < self.bounds[1:, None], values[found], np.nan)
