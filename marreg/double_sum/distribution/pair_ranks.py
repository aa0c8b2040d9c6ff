"""The mean difference E|T(Y) - T(Y')| over every atom, without holding the atoms all at once.

With the atoms v_i = T(y_i) in increasing order, masses w_i that add up to 1, and F_i the mass
before atom i, it is 2 sum_i w_i v_i (2 F_i + w_i - 1). The line is cut into slabs, which are sorted
in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.distribution.segments import cumulated

_SLAB = 1 << 17  # atoms, which stay in the cache
_DRAWS_PER_SLAB = 16


@dataclass(frozen=True)
class OuterSum:
    """The atoms first[i] + second[j], with the product of their masses. Both sides are sorted."""

    first: Floats
    first_masses: Floats
    second: Floats
    second_masses: Floats
    stretch: Floats | None = None  # if given, the atoms are first[i] + stretch[i] * second[j]

    def __len__(self) -> int:
        return len(self.first) * len(self.second)

    @property
    def mass(self) -> float:
        return float(self.first_masses.sum() * self.second_masses.sum())

    def between(self, lower: float, upper: float) -> tuple[Floats, Floats]:
        """The atoms from `lower` up to, but not at, `upper`; and their masses."""
        if len(self.first) > len(self.second) and self.stretch is None:
            swapped = OuterSum(self.second, self.second_masses, self.first, self.first_masses)
            return swapped.between(lower, upper)
        stretch = 1.0 if self.stretch is None else self.stretch
        starts = self.second.searchsorted((lower - self.first) / stretch)
        counts = self.second.searchsorted((upper - self.first) / stretch) - starts
        j = np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
        values = self.second[j] * (1.0 if self.stretch is None else self.stretch.repeat(counts))
        values += np.repeat(self.first, counts)
        return values, np.repeat(self.first_masses, counts) * self.second_masses[j]

    def drawn(self, count: int) -> Floats:
        rng = np.random.default_rng(0)  # this places the cuts, on which the sum does not depend
        i = rng.choice(len(self.first), count)
        stretch = 1.0 if self.stretch is None else self.stretch[i]
        return self.first[i] + stretch * rng.choice(self.second, count)


def mean_difference(parts: Sequence[OuterSum], to_original: Callable[[Floats], Floats]) -> float:
    """The mean difference on the scale T, `to_original`, which is monotone in y or in |y|."""
    mass = sum(part.mass for part in parts)
    if mass == 0:
        return np.nan
    total, below, origin = 0.0, 0.0, None
    for values, masses in _slabs([part for part in parts if len(part)], to_original):
        order = np.argsort(values)
        values, masses = values[order], masses[order] / mass
        origin = values[0] if origin is None else origin  # so that a distant zero costs no digits
        before = below + cumulated(masses)
        total += (masses * (values - origin)) @ (before[:-1] + before[1:] - 1)
        below = before[-1]
    return 2 * total


def _slabs(
    parts: Sequence[OuterSum], to_original: Callable[[Floats], Floats]
) -> Iterator[tuple[Floats, Floats]]:
    """The values of T with their masses, in batches from the lowest to the highest."""
    at_minus_one, at_zero, at_one = to_original(np.array([-1.0, 0.0, 1.0]))
    is_even = at_minus_one == at_one
    draws = np.concatenate([part.drawn(len(part) * _DRAWS_PER_SLAB // _SLAB) for part in parts])
    cuts = np.sort(np.abs(draws) if is_even else draws)[_DRAWS_PER_SLAB::_DRAWS_PER_SLAB]
    slabs = list(pairwise([0.0 if is_even else -np.inf, *cuts, np.inf]))
    for lower, upper in slabs if at_one > at_zero else slabs[::-1]:
        spans = [(lower, upper), (-upper, -lower)] if is_even else [(lower, upper)]
        found = [part.between(*span) for part in parts for span in spans]
        values, masses = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        if len(values):
            yield to_original(values), masses
