"""The first point at which a distribution function with weights of both signs reaches a level.

Such a function F is P - N for rising P and N, so on (a, b] it stays below P(b) - N(a). The search
moves up to a known crossing through intervals in which that bound rules out an earlier one. An
interval that it cannot rule out is shortened, until its atoms are few enough to be listed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from marreg._typing import Bools, Floats
from marreg.double_sum.distribution.atoms import SortedAtoms
from marreg.double_sum.distribution.brackets import BracketEnd

_CAUTION = 0.8  # of the step that would just be ruled out, if P were straight


@dataclass(frozen=True)
class SignedDistribution:
    """A distribution function with weights of both signs.

    Each function takes thresholds, (G, k), and last which of them are wanted.
    """

    evaluate: Callable[[Floats, Bools], BracketEnd]  # F
    negative_mass: Callable[[Floats, Bools], Floats]  # N
    atoms_between: Callable[[Floats, Floats, Bools], SortedAtoms]

    def first_crossings(
        self, targets: Floats, start: Floats, crossings: Floats, atoms_a_step: int
    ) -> Floats:
        """F is below the `targets` up to `start`, and reaches them at the `crossings`.

        Listing `atoms_a_step` costs as much as evaluating F. The longer the search has taken, the
        more are listed, so that a function that stays just below its target cannot hold it up.
        """
        first, last = crossings.copy(), np.nextafter(crossings, -np.inf)
        active = start < last
        if not active.any():
            return first
        lower, lost = self.evaluate(start, active), self.negative_mass(start, active)
        width = (last - start) / 2
        for step in count(8):
            nearest = np.nextafter(lower.at, np.inf)
            trial = np.where(active, np.minimum(np.maximum(lower.at + width, nearest), last), start)
            upper, lost_by_upper = self.evaluate(trial, active), self.negative_mass(trial, active)
            rise = upper.mass - lower.mass + lost_by_upper - lost
            atoms, most_atoms = upper.possible - lower.certain, step * atoms_a_step / active.sum()

            is_clear = lower.mass + rise < targets
            is_single = active & (trial == nearest)
            found = np.where(is_single & (upper.mass >= targets), trial, np.nan)
            if (is_listed := active & ~is_clear & ~is_single & (atoms <= most_atoms)).any():
                listed = self.atoms_between(lower.at, trial, is_listed)
                reached = listed.first_reaching((targets - lower.mass).reshape(-1, 1))
                found = np.fmin(found, reached.reshape(targets.shape))
            first = np.fmin(first, found)
            is_passed = active & (is_clear | is_single | is_listed)
            active &= np.isnan(found) & ~(is_passed & (trial == last))
            if not active.any():
                break

            width = trial - lower.at
            lower, lost = lower.replaced(is_passed, upper), np.where(is_passed, lost_by_upper, lost)
            with np.errstate(all="ignore"):
                factor = _CAUTION * np.fmax((targets - lower.mass) / rise, most_atoms / atoms)
            width *= np.fmin(factor, np.where(is_passed, 4.0, 0.5))
        return first
